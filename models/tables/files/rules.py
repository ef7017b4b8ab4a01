"""The rules by which tables are read, and the first rules, which fits saved under them keep.

Under the first rules, only letter case and stray spaces make two spellings one id, and not even
those in `by` or in a categorical column. Of a tariff's charges, only a column named `fixed` counts.
"""

from collections.abc import Iterable

import pandas as pd

from demandzoo.models.tables.errors import Problems

FIRST_RULES = 1
CURRENT_RULES = 2


class FirstRulesFrame(pd.DataFrame):
    """A table that was fitted under the first rules. A frame made from it is a plain one."""


class FirstRulesProblems(Problems):
    """What tables that are read together under the first rules share.

    `left_out` holds the charges that the fitted tariffs state and the fit did not count.
    `fitting` is false for the tables of a question.
    """

    def __init__(self, fitted: "FirstRulesProblems | None" = None) -> None:
        super().__init__(None if fitted is None else fitted.spellings)
        self.left_out: set[str] = set() if fitted is None else set(fitted.left_out)
        self.fitting = fitted is None


class Outdated(str):
    """A warning that the current rules would read a table otherwise."""

    __slots__ = ()


def note_outdated(notes: list[str], difference: str) -> None:
    """Add a warning of one `difference` between the first rules and the current ones."""
    note = Outdated(
        f"{difference}, because the fit was made under the table rules of demandzoo 0.1.0. "
        "Fit again from the original tables to use the current rules."
    )
    if note not in notes:
        notes.append(note)


def rules_of(tables: Iterable[pd.DataFrame]) -> int:
    """The number of the rules by which these tables are read."""
    return FIRST_RULES if any(isinstance(x, FirstRulesFrame) for x in tables) else CURRENT_RULES
