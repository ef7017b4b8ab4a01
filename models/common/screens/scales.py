"""Rows that are in another unit, or another currency, than the rest."""

import re
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.common.screens.findings import Finding
from demandzoo.models.common.screens.groupings import Grouping
from demandzoo.models.tables.errors import first_few
from demandzoo.models.tables.files.cells import currency_in, folded, is_number
from demandzoo.models.tables.files.units import is_currency, is_unit
from demandzoo.models.tables.ids import as_label
from demandzoo.models.tables.table import Table

NEAR = 2.5  # the least factor that can be told from a real difference, among many groups
FAR = 8.0  # the same, among a few
_ABSURD = 30.0  # a factor that no real difference explains
_FEW_GROUPS = 5
_NAMES_A_UNIT = re.compile(r"currenc|(?<![a-z])(curr?|ccy|units?|uom)(?![a-z])", re.I)


class Amount(NamedTuple):
    """A column of positive amounts."""

    column: str
    logs: np.ndarray  # NaN where there is none
    least_factor: float = NEAR
    is_term: bool = False  # of a formula. One that describes a whole group may differ at will

    @classmethod
    def of(cls, column: str, values: np.ndarray, least_factor: float = NEAR) -> "Amount":
        return cls(column, np.log(np.where(values > 0, values, np.nan)), least_factor)


def terms_of(table: Table, columns: Iterable[str]) -> list[Amount]:
    """Those of a formula's columns that hold positive measurements."""
    found = []
    for column in columns:
        if column in table and table[column].dtype.kind in "iuf":
            values = table[column].to_numpy(float, na_value=np.nan)
            if (values > 0).all():
                found.append(Amount.of(column, values, FAR)._replace(is_term=True))
    return found


class _Apart(NamedTuple):
    amount: Amount
    rows: np.ndarray
    log_factor: float  # of those rows over the rest
    whose: str
    groups: int  # how many the rows make up, or none if no column names them

    def clarity(self) -> float:
        """Of the ways to name the same rows, the best has the largest factor and fewest names."""
        return abs(self.log_factor) * (1.1 + 0.1 / self.groups if self.groups else 1)


def _robust_sd(values: np.ndarray) -> float:
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def _groups_apart(amount: Amount, grouping: Grouping, least_factor: float) -> _Apart | None:
    """The groups whose means lie beyond the widest gap between all groups' means."""
    has_value = ~np.isnan(amount.logs)
    codes, logs = grouping.codes, amount.logs
    if not has_value.all():
        codes, logs = codes[has_value], logs[has_value]
    sizes = np.bincount(codes, minlength=len(grouping.labels))
    present = np.flatnonzero(sizes >= 2)
    if len(present) < 2:
        return None
    means = np.bincount(codes, logs, len(sizes)) / np.maximum(sizes, 1)
    order = present[np.argsort(means[present])]
    gaps = np.diff(means[order])
    split = int(gaps.argmax()) + 1
    if len(order) < _FEW_GROUPS:
        least_factor = max(least_factor, FAR)
    if gaps.max() < np.log(least_factor):
        return None
    odd, rest = sorted((order[:split], order[split:]), key=lambda side: sizes[side].sum())
    within = _robust_sd(logs - means[codes])
    between = _robust_sd(means[rest]) if len(rest) > 2 else 0.0
    noise = within / np.sqrt(sizes[order[split - 1 : split + 1]].min())
    if gaps.max() < 3 * max(within + noise, between) or (amount.is_term and within < 0.02):
        return None
    names = first_few(f"'{as_label(label)}'" for label in grouping.labels[np.sort(odd)])
    log_factor = np.average(means[odd], weights=sizes[odd]) - np.median(means[rest])
    rows = np.flatnonzero(np.isin(grouping.codes, odd) & has_value)
    return _Apart(amount, rows, log_factor, f"where '{grouping.column}' is {names}, ", len(odd))


def _rows_apart(amount: Amount) -> _Apart | None:
    """The rows beyond a wide gap in the values, where no column says what they share."""
    logs = amount.logs
    if np.count_nonzero(~np.isnan(logs)) < 20 or np.nanmax(logs) - np.nanmin(logs) < np.log(FAR):
        return None
    ordered = np.sort(logs[~np.isnan(logs)])
    gaps = np.diff(ordered)
    split = int(gaps.argmax()) + 1
    odd, rest = sorted((ordered[:split], ordered[split:]), key=len)
    log_factor = np.median(odd) - np.median(rest)
    spread = _robust_sd(rest)
    # A long tail has gaps by chance, so a few rows must lie much further out.
    is_few = len(odd) < (3 if log_factor > 0 else max(5, len(ordered) / 100))
    least_gap, least_factor = np.log([FAR, 300] if is_few else [NEAR, _ABSURD])
    is_wide = gaps.max() > max(least_gap, spread) and len(np.unique(rest)) >= 10
    if not is_wide or abs(log_factor) < max(least_factor, 6 * spread):
        return None
    rows = np.flatnonzero((logs >= odd[0]) & (logs <= odd[-1]))
    return _Apart(amount, rows, log_factor, "", groups=0)


def scales(
    table: Table, amounts: list[Amount], groupings: list[Grouping], with_effects: Collection[str]
) -> Finding | None:
    """Groups or rows whose amounts are far from the rest.

    The model gives each value of the columns `with_effects` a level of its own.
    """
    allowed = set(map(table.header, with_effects))

    def candidates() -> Iterator[_Apart | None]:
        for amount in amounts:
            for grouping in groupings:
                least = _ABSURD if grouping.column in allowed else amount.least_factor
                if grouping.column != table.header(amount.column):
                    yield _groups_apart(amount, grouping, least)
            yield _rows_apart(amount)

    found = max(filter(None, candidates()), key=_Apart.clarity, default=None)
    if found is None:
        return None
    factor = float(np.exp(abs(found.log_factor)))
    times = f"{float(f'{factor:.2g}'):,g} times {'larger' if found.log_factor > 0 else 'smaller'}"
    return Finding(
        f"{table.place_of(found.rows, found.amount.column)}: {found.whose}the values are about "
        f"{times} than the rest, so they are probably mistyped, or in another unit or currency.",
        "Correct them. If they are right, they are another population: leave them out with "
        "`where`, and fit them separately.",
        factor,
        fails=found.groups > 0 or len(found.rows) >= len(table) / 200,
    )


def _named_in_cells(cells: pd.Series) -> pd.Series:
    named = {x: currency_in(x) for x in cells.dropna().unique() if isinstance(x, str)}
    return cells.astype(object).map({x: code for x, code in named.items() if is_number(x)})


def _named_by_column(cells: pd.Series) -> pd.Series:
    def is_known(text: str) -> bool:
        is_code = "unit" not in folded(cells.name) and re.fullmatch("[A-Z]{3}", text)
        return bool(is_code) or is_currency(text) or is_unit(text)

    texts = [x for x in cells.dropna().unique() if isinstance(x, str)]
    named = {x: currency_in(x.upper()) or folded(x) for x in texts if is_known(x)}
    return cells.astype(object).map(named if len(named) == len(texts) else {})


def currencies(
    table: Table, amounts: Iterable[str | None], within: np.ndarray | None = None
) -> Finding | None:
    """Amounts whose own signs, or a column such as `currency`, name several currencies or units.

    Rows whose codes `within` differ, such as those of different goods, may have different units.
    """
    read = set(map(table.header, amounts))
    for column in table.frame:
        if table[column].dtype.kind != "O" or not (column in read or _NAMES_A_UNIT.search(column)):
            continue
        names = (_named_in_cells if column in read else _named_by_column)(table[column])
        names = names.reset_index(drop=True)
        counts = names.value_counts()
        is_money = column in read or all(map(is_currency, counts.index))
        by_part = names.groupby(within).nunique() if within is not None and not is_money else None
        if len(counts) < 2 or (by_part is not None and by_part.max() < 2):
            continue
        rows = np.flatnonzero(names.notna() & (names != counts.index[0]))
        then = "" if column in read else f", and then delete the column '{column}'"
        return Finding(
            f"{table.place_of(rows, column)}: the table mixes {first_few(counts.index)}, and "
            "nothing is converted.",
            f"Convert every amount to {counts.index[0]}{then}.",
            len(rows) / len(table),
        )
    return None
