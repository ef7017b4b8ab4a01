"""The columns of a table of bills that the checks compare groups by."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.block_rate.inputs.amounts import ADDED_UP
from demandzoo.models.block_rate.inputs.arguments import BlockRateInputs

_LEAST_BILLS = 10  # in a group, on average
_TIME_WORDS = {"period", "date", "day", "week", "month", "quarter", "year", "time", "wave", "fy"}


class Column(NamedTuple):
    name: str
    codes: np.ndarray  # each bill's place among the labels
    labels: pd.Index
    is_time: bool


def _is_time(name: str, cells: pd.Series) -> bool:
    words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)}
    return bool(words & _TIME_WORDS) or pd.api.types.is_datetime64_any_dtype(cells)


def shared_columns(inputs: BlockRateInputs) -> list[Column]:
    """Those whose values many bills share, with text first.

    Use, the household and the absorbed columns are left out.
    """
    table = inputs.households.table
    options = inputs.options
    left_out = {table.header(options.get(key)) for key in ("quantity", "household")}
    left_out.add(ADDED_UP)
    left_out |= {table.header(factor.name) for factor in inputs.absorbed}
    times = {table.header(options.get(key)) for key in ("period", "date")}
    found = []
    for name in sorted(table.frame, key=lambda name: pd.api.types.is_numeric_dtype(table[name])):
        if name in left_out:
            continue
        cells = table[name].astype(str) if table[name].dtype == object else table[name]
        codes, labels = pd.factorize(cells, use_na_sentinel=False)
        if 1 < len(labels) <= len(table) / _LEAST_BILLS:
            is_time = name in times or _is_time(name, cells)
            found.append(Column(name, codes.astype(np.int32), labels, is_time))
    return found


def not_set_by_use(columns: list[Column], tariff: np.ndarray, use: np.ndarray) -> list[Column]:
    """Leave out the columns that are worked out from use, such as a bill's block or its amount.

    Among one tariff's bills in order of use, such a column changes far less often than by chance.
    """
    shuffled = np.random.default_rng(0).permutation(len(use))
    by_use = shuffled[np.lexsort((use[shuffled], tariff[shuffled]))]
    by_chance = shuffled[np.argsort(tariff[shuffled], kind="stable")]
    same_tariff = np.diff(tariff[by_use]) == 0

    def changes(column: Column, order: np.ndarray) -> int:
        return int(np.count_nonzero(np.diff(column.codes[order])[same_tariff]))

    return [x for x in columns if changes(x, by_use) >= 0.25 * changes(x, by_chance)]
