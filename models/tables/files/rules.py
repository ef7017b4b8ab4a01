"""The rules by which tables are read, and the earlier rules, which fits saved under them keep.

Under the second rules, a tariff's `months` does not count, and a rate file's field beats a
household's column. `where` compares a constant as it is typed, and ids such as 2020.1 and 2020.10
are numbers in a formula and as a panel's periods.

The first rules are those too. Besides, only letter case and stray spaces make two spellings one id,
and not even those in `by` or in a categorical column. Of a tariff's charges, only a column named
`fixed` counts.
"""

from collections.abc import Iterable

import pandas as pd

from demandzoo.models.tables.errors import Problems

FIRST_RULES = 1
SECOND_RULES = 2
CURRENT_RULES = 3


class SecondRulesFrame(pd.DataFrame):
    """A table that was fitted under the second rules. A frame made from it is a plain one."""


class FirstRulesFrame(SecondRulesFrame):
    """A table that was fitted under the first rules."""


class SecondRulesProblems(Problems):
    """What tables that are read together under the second rules share.

    `left_out` holds what the fitted tables state and the fit did not count.
    `fitting` is false for the tables of a question.
    """

    frame_type: type[SecondRulesFrame] = SecondRulesFrame

    def __init__(self, fitted: "SecondRulesProblems | None" = None) -> None:
        super().__init__(None if fitted is None else fitted.spellings)
        self.left_out: set[str] = set() if fitted is None else set(fitted.left_out)
        self.fitting = fitted is None


class FirstRulesProblems(SecondRulesProblems):
    """What tables that are read together under the first rules share."""

    frame_type = FirstRulesFrame


EARLIER_FRAMES = {FIRST_RULES: FirstRulesFrame, SECOND_RULES: SecondRulesFrame}


def problems_for(source: object) -> Problems:
    """An empty list of problems, under the rules of the first table that is read."""
    if isinstance(source, FirstRulesFrame):
        return FirstRulesProblems()
    return SecondRulesProblems() if isinstance(source, SecondRulesFrame) else Problems()


def keeps_old_reading(frame: pd.DataFrame, problems: Problems, item: str) -> bool:
    """Whether to leave out an `item` of a table, which only the current rules count.

    A fitted table does. A later one does if the fitted one did, so that like is compared with like.
    """
    if not isinstance(problems, SecondRulesProblems):
        return False
    if isinstance(frame, SecondRulesFrame):
        problems.left_out.add(item)
    return item in problems.left_out


class Outdated(str):
    """A warning that the current rules would read a table otherwise."""

    __slots__ = ()


def note_outdated(notes: list[str], difference: str, rules: int = FIRST_RULES) -> None:
    """Add a warning of one `difference` from the current rules. `rules` are the last to have it."""
    whose = "demandzoo 0.1.0" if rules == FIRST_RULES else "an earlier demandzoo"
    note = Outdated(
        f"{difference}, because the fit was made under the table rules of {whose}. "
        "Fit again from the original tables to use the current rules."
    )
    if note not in notes:
        notes.append(note)


def rules_of(tables: Iterable[pd.DataFrame]) -> int:
    """The number of the rules by which these tables are read."""
    kinds = set(map(type, tables))
    earlier = (rules for rules, kind in EARLIER_FRAMES.items() if kind in kinds)
    return min(earlier, default=CURRENT_RULES)
