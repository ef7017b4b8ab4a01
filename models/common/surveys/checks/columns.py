"""The columns of a survey that an option could name, and that its checks therefore try."""

import contextlib
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.common.surveys.checks.regression import Likeness
from demandzoo.models.common.surveys.inputs.groupings import (
    BY_PRICES,
    MOST_SLOPE_GROUPS,
    Levels,
    price_sets,
)
from demandzoo.models.common.surveys.inputs.households import SurveyInputs
from demandzoo.models.tables.errors import DataError

_MOST_TRIED = 20
_FEWEST_CLUSTERS = 8
_LEAST_IN_GROUP = 50  # households
_INCOME = re.compile(r"income|earning|wage|salar|(?<![a-z])inc(?![a-z])", re.IGNORECASE)
_MADE_FROM_PURCHASES = 0.5  # the share of the variance in who buys some good that a column explains


class Division(NamedTuple):
    column: str
    codes: np.ndarray
    labels: list[str]


def _usable(inputs: SurveyInputs) -> list[str]:
    """The complete columns by household, but for the model's own. The formula's come first."""
    table = inputs.situation.table
    left_out = {*map(table.header, inputs.modelled_columns), *inputs.households.varying}
    read = set(map(table.header, inputs.design.columns))
    names = [name for name in table.frame if name not in left_out and table[name].notna().all()]
    return sorted(names, key=lambda name: name not in read)


def _is_made_from_purchases(codes: np.ndarray, inputs: SurveyInputs) -> bool:
    return Likeness.of(1.0 * (inputs.shares > 0), codes).correlation.max() > _MADE_FROM_PURCHASES


def clusterings(inputs: SurveyInputs) -> list[Division]:
    """What `clusters` could name. The sets of nearly equal prices come last."""
    table = inputs.situation.table
    most = len(table) / 2.5
    found: list[Division] = []
    for name in _usable(inputs):
        codes = pd.factorize(
            table[name].astype(str) if table[name].dtype == object else table[name]
        )[0]
        if _FEWEST_CLUSTERS <= codes.max() + 1 <= most and len(found) < _MOST_TRIED:
            found.append(Division(name, codes, []))
    by_prices = price_sets(inputs.households.log_prices)
    if _FEWEST_CLUSTERS <= by_prices.max() + 1 <= most and BY_PRICES not in table:
        found.append(Division(BY_PRICES, by_prices, []))
    return found


def slope_groups(inputs: SurveyInputs) -> list[Division]:
    """What `slopes_by` could name: a few categories, or thirds of a number that the model uses."""
    table = inputs.situation.table
    budget = inputs.options["budget"] or "budget"
    numbers = {*map(table.header, [*inputs.design.columns, budget, *incomes(inputs)])}
    found = []
    for name in _usable(inputs):
        with contextlib.suppress(DataError, TypeError):
            if name not in numbers and table[name].nunique() > MOST_SLOPE_GROUPS:
                continue
            levels = Levels.learn(table.afresh(), name, "slopes_by")
            codes = levels.codes(table.afresh())
            is_large = np.bincount(codes) >= _LEAST_IN_GROUP
            if is_large.sum() < 2 or len(is_large) > MOST_SLOPE_GROUPS:
                continue
            if name in numbers or not _is_made_from_purchases(codes, inputs):
                found.append(Division(name, codes, levels.labels))
    return found[:_MOST_TRIED]


def incomes(inputs: SurveyInputs) -> list[str]:
    """The columns of numbers that are named like income, and that the model does not read."""
    table = inputs.situation.table
    read = set(map(table.header, [*inputs.design.columns, inputs.options["budget"]]))
    return [
        name
        for name in _usable(inputs)
        if _INCOME.search(name) and name not in read and table[name].dtype.kind in "iuf"
    ]
