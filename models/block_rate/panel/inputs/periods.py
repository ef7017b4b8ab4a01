"""Households and periods: which bills belong together, and in what order."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.block_rate.inputs.amounts import ADDED_UP
from demandzoo.models.block_rate.inputs.data import Bills, log_reading
from demandzoo.models.block_rate.panel.inputs.data import Kind, Panel
from demandzoo.models.block_rate.tariffs.periods import DAYS_IN_A_MONTH, read_periods
from demandzoo.models.tables.errors import DataError, Routine
from demandzoo.models.tables.files.cells import are_months, are_numbered
from demandzoo.models.tables.limits import require_memory
from demandzoo.models.tables.table import Table

LAGS = ("lagged_log_quantity", "initial_log_quantity")


class Calendar(NamedTuple):
    household: np.ndarray  # each row's id
    time: np.ndarray  # each row's period, as a number
    ordered: bool  # whether those numbers measure time
    unit_days: float = np.nan  # the days in one unit of them, if that is known

    def gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows in order of household and time, and the time since each one's previous bill."""
        codes = pd.factorize(self.household)[0]
        order = np.lexsort((self.time, codes))
        same = np.append(False, np.diff(codes[order]) == 0)
        return order, np.where(same, np.diff(self.time[order], prepend=0), np.nan)

    def spacing(self) -> np.ndarray:
        """For each row, the days since the household's previous bill. NaN where it is unknown."""
        order, gaps = self.gaps()
        return gaps[np.argsort(order)] * self.unit_days

    def step(self) -> float:
        """One period: the usual time between a household's bills."""
        gaps = self.gaps()[1]
        return float(np.nanquantile(gaps, 0.5, method="lower")) if np.isfinite(gaps).any() else 1.0


def read_calendar(table: Table, household: str, period: str, needs_time: bool) -> Calendar:
    """Each row's household and period. With `needs_time`, mere labels will not do as periods."""
    ids = table.labels(household, "household")
    labels = table.labels(period, "period")
    table.problems.raise_any()
    if table.has_current_rules and are_numbered(distinct := list(pd.unique(labels))):
        return _numbered_calendar(ids, labels, are_months(distinct))
    numbers = pd.to_numeric(pd.Series(labels), errors="coerce").to_numpy(float)
    if np.isfinite(numbers).all():
        year, month = np.divmod(numbers, 100)
        monthly = ((year > 1900) & (year < 2200) & (month >= 1) & (month <= 12)).all()  # 201603
        if monthly:
            return Calendar(ids, 12 * year + month, True, DAYS_IN_A_MONTH)
        return Calendar(ids, numbers, True)
    dates = table.dates(period)
    if dates.notna().all():
        days = (dates - dates.min()).dt.total_seconds().to_numpy() / 86_400
        return Calendar(ids, days, True, 1.0)
    if needs_time and table.in_doubt(period):
        table.problems.raise_any()
    if needs_time:
        remedy = "`serial` and `lag` need numbers, or dates such as 2016-03-01."
        table.refuse(dates.isna().to_numpy(), period, "this is neither a number nor a date", remedy)
        table.problems.raise_any()
    return Calendar(ids, pd.factorize(labels)[0].astype(float), False)


def _numbered_calendar(ids: np.ndarray, labels: np.ndarray, monthly: bool) -> Calendar:
    """Periods such as 2020.9 and 2020.10. A year has as many as the highest number says."""
    year, part = pd.Series(labels).str.split(".", expand=True).to_numpy(float).T
    if monthly:
        return Calendar(ids, 12 * year + part, True, DAYS_IN_A_MONTH)
    return Calendar(ids, part.max() * year + part, True)


def without_repeats(
    table: Table, calendar: Calendar, options: dict[str, Any], notes: list[str]
) -> tuple[Table, Calendar]:
    """Refuse a household's second bill for a period, or add its use to the first."""
    groups = pd.MultiIndex.from_arrays([calendar.household, calendar.time]).factorize()[0]
    repeated = np.bincount(groups)[groups] > 1
    if not repeated.any():
        return table, calendar
    if options["repeats"] != "sum":
        together = np.argsort(groups, kind="stable")
        table.take(together).refuse(
            repeated[together],
            options["household"],
            f"a household has several bills for one '{options['period']}'",
            'Set `repeats` to "sum" to add up their quantities, or leave the extra rows out.',
        )
        table.problems.raise_any()
    use = table.numbers(options["quantity"], "quantity")
    table.refuse(use < 0, options["quantity"], "the quantity is negative", "Correct it first.")
    for key in ("tariff", "date", "days"):
        if options[key] and options[key] in table:
            mixed = table[options[key]].groupby(groups).transform("nunique").to_numpy() > 1
            table.refuse(mixed, options[key], f"bills to be added up differ in {key}", "Keep one.")
    first = np.unique(groups, return_index=True)[1]
    notes.append(
        Routine(
            f"Added up {repeated.sum():,} bills that share a household and a period into "
            f"{repeated[first].sum():,}. Other columns come from the first of each."
        )
    )
    summed = table.take(first).with_column(options["quantity"], np.bincount(groups, use))
    summed = summed.with_column(ADDED_UP, repeated[first])
    return summed, Calendar(calendar.household[first], calendar.time[first], calendar.ordered)


def with_lags(
    table: Table,
    calendar: Calendar,
    use: np.ndarray,
    rounding: float | None,
    days: str | None,
    step: float,
    notes: list[str],
) -> tuple[Table, Calendar]:
    """Add the `LAGS` columns, and keep the bills that follow another by one period.

    With `days`, they are of use in thirty days.
    """
    lengths = read_periods(table, None, days).days
    table.problems.raise_any()
    order, gaps = calendar.gaps()
    y = log_reading(use, rounding)
    y = y if lengths is None else y - np.log(lengths / 30)
    lagged, initial = np.full((2, len(y)), np.nan)
    lagged[order] = np.where(np.round(gaps / step) <= 1, np.roll(y[order], 1), np.nan)
    initial[order] = pd.Series(np.where(np.isnan(gaps), y[order], np.nan)).ffill()
    keep = np.flatnonzero(~np.isnan(lagged))
    if not len(keep):
        raise DataError(f"{table.name}: `lag` needs households with bills in consecutive periods.")
    firsts = len(y) - len(keep)
    notes.append(
        Routine(f"{firsts:,} bills have no bill in the period before, and serve only as lags.")
    )
    if after_zero := (use == 0).any() and np.isin(lagged, y[use == 0]).sum():
        notes.append(
            f"{after_zero:,} bills follow a reading of zero, or the smallest positive reading. A "
            "zero has no logarithm, so as a lag it counts as the smallest positive use, which may "
            "distort the lag's effect."
        )
    table = table.with_column(LAGS[0], lagged).with_column(LAGS[1], initial).take(keep)
    return table, Calendar(calendar.household[keep], calendar.time[keep], True)


def panel_of(
    bills: Bills, calendar: Calendar, step: float, varying: np.ndarray, kind: Kind
) -> Panel:
    """The bills with the arrays that tie them to households.

    `step` is the length of one period, and `varying` has the varying terms' places among the
    covariates.
    """
    household = pd.factorize(calendar.household)[0]
    order, gaps = calendar.gaps()
    place = pd.Series(household[order]).groupby(household[order]).cumcount().to_numpy()
    latent = len(varying) + (place.max() + 1 if kind.serial else 0)
    require_memory(
        40 * (household.max() + 1.0) * latent * (place.max() + 1 + latent),
        "This panel",
        "Use fewer `varying` terms, or leave out the households with the most bills.",
    )
    rows = np.full((household.max() + 1, place.max() + 1), len(household))
    rows[household[order], place] = order
    steps = np.ones(rows.shape, int)  # padding carries on, a period at a time
    steps[household[order], place] = np.maximum(np.round(np.nan_to_num(gaps) / step), 1)
    loading = bills.covariates[varying]
    size = np.sqrt((loading**2).mean(1))
    if kind.serial:
        loading = np.vstack(
            [loading, np.arange(rows.shape[1])[:, None] == place[np.argsort(order)]]
        )
    periods = steps.cumsum(1) - 1
    if not kind.serial or (periods == periods[:1]).all():
        periods = periods[:1]
    return Panel(
        **bills._asdict(),
        household=household,
        loading=loading,
        rows=rows,
        periods=periods,
        varying=varying,
        varying_size=size,
        kind=kind,
    )
