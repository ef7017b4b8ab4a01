"""The rows of a table that `where`, or another option in its language, picks."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from demandzoo.models.tables.comparisons import Compared
from demandzoo.models.tables.errors import DataError, Problems, Routine, suggestion
from demandzoo.models.tables.expressions import Columns, matching_rows
from demandzoo.models.tables.files.cells import folded, id_key
from demandzoo.models.tables.files.rules import SECOND_RULES, FirstRulesProblems, note_outdated
from demandzoo.models.tables.table import Table


def _passing(table: Table, expression: str, key: Callable[[str], str] = id_key) -> np.ndarray:
    def cells(column: str) -> pd.Series:
        if column not in table:
            hint = suggestion(column, table.frame) or " Put quotes round text."
            raise DataError(f"{table.name}: `where` names '{column}', which is no column.{hint}")
        if table.in_doubt(column):
            table.problems.raise_any()
        return table[column]

    def compared(column: str) -> Compared:
        place = f"{table.name}: `where` compares '{column}'"
        return Compared(cells(column), table.as_written(column), place)

    columns = Columns(cells, key, compared if table.has_current_rules else None)
    return matching_rows(columns, expression, table.name).to_numpy()


def _passes_the_same_now(table: Table, expression: str, passing: np.ndarray) -> bool:
    """Whether the current rules, which read a constant as its column was, keep these rows."""
    try:
        return np.array_equal(_passing(replace(table, problems=Problems()), expression), passing)
    except DataError:
        return False


def picked_rows(table: Table, expression: str, keyword: str) -> np.ndarray:
    """Whether the option `keyword` picks each row."""
    try:
        chosen = _passing(table, expression)
    except DataError as error:
        raise DataError(str(error).replace("`where`", f"`{keyword}`")) from None
    if not chosen.any():
        raise DataError(f"{table.name}: no row matches {expression!r}. Check `{keyword}`.")
    return chosen


def filtered(table: Table, expression: str | None, warnings: list[str]) -> Table:
    """The rows that pass `where`. `warnings` gets a count of those left out."""
    if expression is None:
        return table
    passing = _passing(table, expression)
    keep = np.flatnonzero(passing)
    if isinstance(table.problems, FirstRulesProblems):
        by_first_rules = np.flatnonzero(_passing(table, expression, folded))
        if differing := len(np.setxor1d(keep, by_first_rules)):
            note_outdated(
                warnings,
                f"{table.name}: `where` tells spellings of one id apart in {differing:,} rows",
            )
        keep = by_first_rules
    if not (table.has_current_rules or _passes_the_same_now(table, expression, passing)):
        difference = f"{table.name}: `where` compares dates or numbers as text"
        note_outdated(warnings, difference, SECOND_RULES)
    if not len(keep):
        raise DataError(f"{table.name}: no row matches {expression!r}. Check its spelling.")
    if len(keep) < len(table):
        left_out = len(table) - len(keep)
        warnings.append(Routine(f"`where` kept {len(keep):,} rows and left out {left_out:,}."))
    return table.take(keep)
