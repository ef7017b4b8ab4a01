"""The amounts that bills charged, beside those that their tariffs give."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from demandzoo.models.block_rate.inputs.households import Households
from demandzoo.models.block_rate.tariffs.schedules import stack
from demandzoo.models.block_rate.tariffs.table import words_of
from demandzoo.models.common.screens.findings import Finding
from demandzoo.models.common.screens.values import numbers_in
from demandzoo.models.tables.errors import first_few
from demandzoo.models.tables.table import Table

ADDED_UP = "bills added up"
"""The column that marks a panel's rows that stand for several bills, and so have no one amount."""

_AMOUNT_WORDS = "amount|amt|bill|billed|charged?|charges|cost|paid|payment|invoiced?|due|total"
_NAMED_LIKE_ONE = re.compile(rf"((net|gross|water|energy) )?({_AMOUNT_WORDS})( ({_AMOUNT_WORDS}))*")
_CLOSE = 0.015  # as a share of the bill, which allows for rounding and small levies
_MANY = 0.02  # of the bills
_MOST_TRIED = 300  # bills and tariffs, in the search for the tariff that bills were really on


def amount_columns(table: Table, options: Mapping[str, Any]) -> list[str]:
    """That which `billed` names, or else those whose headers suggest the amount charged."""
    if options["billed"] is not None:
        return [options["billed"]]
    read = {table.header(options[key]) for key in ("quantity", "income", "tariff", "days")}
    return [x for x in table.frame if x not in read and _NAMED_LIKE_ONE.fullmatch(words_of(x))]


def _follows_use(charged: np.ndarray, use: np.ndarray, tariff: np.ndarray) -> bool:
    """A column such as `bill` may only number the bills."""
    ranks = pd.DataFrame({"charged": charged, "use": use}).groupby(tariff).rank(pct=True)
    return bool((ranks.std() > 0).all() and ranks["charged"].corr(ranks["use"]) > 0.6)


def _differ(charged: np.ndarray, expected: np.ndarray, slack: np.ndarray | float) -> np.ndarray:
    return np.abs(charged - expected) > _CLOSE * np.abs(expected) + slack


def _other_tariff(households: Households, rows: np.ndarray, charged: np.ndarray) -> str | None:
    """A sentence, if most of these bills are what another of the tariffs would charge."""
    assignment = households.assignment
    assert households.quantity is not None
    rows = rows[:_MOST_TRIED]
    matches = {}
    places, first_rows = np.unique(assignment.which, return_index=True)
    for place, first in zip(places[:_MOST_TRIED], first_rows, strict=False):
        schedule = stack(assignment.billed, np.full(len(rows), place))
        gaps = np.abs(schedule.bill(households.quantity[rows]) - charged[rows])
        matches[assignment.ids[first]] = gaps < 0.011
    if np.any(list(matches.values()), 0).mean() < 0.6:
        return None
    row = int(np.any(list(matches.values()), 0).argmax())
    name = next(name for name, found in matches.items() if found[row])
    place = f"{households.table.unit} {households.table.places[rows[row]]}"
    return f"Most are what another tariff would charge, as '{name}' would on {place}."


def _pattern(households: Households, rows: np.ndarray, charged: np.ndarray, due: np.ndarray) -> str:
    """A sentence on what the differences have in common, if anything."""
    if sentence := _other_tariff(households, rows, charged):
        return sentence
    assert households.quantity is not None
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = charged / due
        for_each_unit = (charged - due) / households.quantity
    patterns = {
        "Most are out by {:+,.2f}, as if by a fixed charge.": charged - due,
        "Most are {:.3g} times as large, as a tax or another unit would make them.": ratio,
        "Most are out by {:+.3g} for each unit used.": for_each_unit,
    }
    for sentence, values in patterns.items():
        middle = np.nanmedian(values[rows])
        if np.mean(np.abs(values[rows] - middle) < 0.01 * abs(middle)) > 0.7:
            return sentence.format(middle)
    return (
        f"The median one is {np.median(charged[rows]):,.2f}, against {np.median(due[rows]):,.2f}."
    )


def billed_amounts(households: Households, options: Mapping[str, Any]) -> Finding | None:
    """Bills whose amount is not what their tariff gives for their use."""
    table = households.table
    use = households.quantity
    assert use is not None
    columns = numbers_in(table, amount_columns(table, options))
    if options["billed"] is None:
        some = slice(0, 5000)
        columns = {
            name: x
            for name, x in columns.items()
            if _follows_use(x[some], use[some], households.assignment.which[some])
        }
    if not columns:
        return None
    if ADDED_UP in table:
        columns = {name: np.where(table[ADDED_UP], np.nan, x) for name, x in columns.items()}
    due = np.asarray(households.schedule.bill(use))
    # An amount may be rounded to whole money, and may come from a reading before it was rounded.
    of_reading = (options["rounding"] or 0) / 2 * np.max(households.schedule.price, 0)
    wrong = {
        name: _differ(x, due, of_reading + (0.011 if (np.nan_to_num(x) % 1).any() else 0.5))
        for name, x in columns.items()
    }
    column = min(wrong, key=lambda name: wrong[name].sum())
    if not len(rows := np.flatnonzero(wrong[column])):
        return None
    share = len(rows) / np.count_nonzero(~np.isnan(columns[column]))
    by_tariff = pd.Series(wrong[column]).groupby(households.tariff).mean()
    worst = by_tariff[by_tariff > 0].sort_values(ascending=False, kind="stable")
    named = first_few((f"'{name}' ({part:.0%})" for name, part in worst.items() if name), 4)
    return Finding(
        f"{table.place_of(rows, column)}: {share:.1%} of the amounts billed are not what the "
        f"tariff gives, which is {due[rows[0]]:,.2f} for the first. "
        + (f"They are on the tariffs {named}. " if named else "")
        + _pattern(households, rows, columns[column], due),
        "Correct those bills' tariff, or the tariffs' prices, charges and units. If "
        f"'{column}' is not the whole amount for that use, rename it or name another as `billed`.",
        share,
        fails=bool(share >= _MANY),
    )
