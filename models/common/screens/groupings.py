"""The ways in which a table's columns divide its rows."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.tables.table import Table

_MOST_TRIED = 12  # columns
_GLANCE = 5_000  # rows, which show whether a column is worth coding in full


class Grouping(NamedTuple):
    column: str
    codes: np.ndarray
    labels: pd.Index

    @classmethod
    def of(cls, table: Table, column: str) -> "Grouping":
        codes, labels = pd.factorize(table[column], use_na_sentinel=False)
        return cls(str(table.header(column)), codes, labels)


def groupings_in(
    table: Table, first: Iterable[str | None], left_out: Iterable[str | None]
) -> list[Grouping]:
    """The columns whose values several rows share, such as markets, regions and periods."""
    skipped = set(map(table.header, left_out))
    named = [table.header(column) for column in first]
    text_first = sorted(table.frame, key=lambda name: table.frame[name].dtype.kind in "iuf")
    found: list[Grouping] = []
    for column in dict.fromkeys([*filter(None, named), *text_first]):
        if column in skipped or len(found) == _MOST_TRIED:
            continue
        try:
            glance = table[column].iloc[:_GLANCE]
            if len(table) > _GLANCE and glance.nunique() > 0.9 * _GLANCE:
                continue
            grouping = Grouping.of(table, column)
        except TypeError:  # its cells are lists
            continue
        if 1 < len(grouping.labels) <= len(table) / 3:
            found.append(grouping)
    return found
