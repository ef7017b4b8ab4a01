"""Billing periods, and the tariff that each is billed on."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.block_rate.tariffs.schedules import (
    Tariff,
    Terms,
    added,
    is_seasonal,
    merged,
    scaled,
)
from demandzoo.models.tables.table import Table

DAYS_IN_A_MONTH = 365.25 / 12
_MOST_DAYS = 36_525  # of one bill that are shared out among seasons


class Periods(NamedTuple):
    last: np.ndarray | None  # each bill's last day, counted from 1970
    days: np.ndarray | None
    spacing: np.ndarray | None = None  # in a panel, the days since the household's previous bill

    def take(self, rows: np.ndarray) -> "Periods":
        return Periods(*(None if part is None else part[rows] for part in self))

    def shares(self, starts: np.ndarray) -> np.ndarray:
        """[bill, version]: how much of each period falls under versions with these first days."""
        assert self.last is not None
        days = np.ones(len(self.last)) if self.days is None else self.days
        since = np.clip((self.last[:, None] + 1 - starts) / days[:, None], 0, 1)
        return -np.diff(since, append=0)

    def shares_under(self, versions: list[Terms]) -> np.ndarray:
        """[bill, terms]: how much of each period falls under each of a tariff's terms."""
        assert self.last is not None
        starts = np.array([terms.start for terms in versions])
        if not is_seasonal(versions):
            return self.shares(starts)
        ends = self.last + 1
        days = 1.0 if self.days is None else np.minimum(self.days, _MOST_DAYS)
        # Between two edges, neither the month nor the version changes.
        first, last = _month_of(np.array([(ends - days).min(), ends.max()]))
        calendar = np.arange(first, last + 2)
        edges = np.union1d(calendar.astype("datetime64[D]").astype(float), starts[starts > -np.inf])
        month = month_number(edges[:-1])
        in_force = np.full(len(month), -1)
        for place, terms in enumerate(versions):
            in_force[(edges[:-1] >= terms.start) & np.isin(month, list(terms.months))] = place
        shares = np.empty((len(ends), len(versions)))
        for place in range(len(versions)):
            so_far = np.append(0, np.cumsum(np.diff(edges) * (in_force == place)))
            within = np.interp(ends, edges, so_far) - np.interp(ends - days, edges, so_far)
            shares[:, place] = within / days
        return shares.round(12)

    def is_readable(self) -> bool:
        """Whether no date or length was refused."""
        has_dates = self.last is None or np.isfinite(self.last).all()
        return bool(has_dates and (self.days is None or (self.days > 0).all()))


def _month_of(day: np.ndarray) -> np.ndarray:
    return np.floor(day).astype(int).astype("datetime64[D]").astype("datetime64[M]")


def month_number(day: np.ndarray) -> np.ndarray:
    """The month, from 1 to 12, of each day counted from 1970."""
    return _month_of(day).astype(int) % 12 + 1


def read_periods(table: Table, date: str | None, days: str | None) -> Periods:
    last = None if date is None else table.day_numbers(date, "date", ends=True)
    lengths = None if days is None else table.numbers(days, "days")
    if lengths is not None and days is not None:
        remedy = "Give the days from the last reading to this one."
        table.refuse(lengths <= 0, days, "the period is not positive", remedy)
    return Periods(last, lengths)


Mix = list[tuple[float, Tariff]]
"""The tariffs that a period has days under, each after its share of them."""


def mix_of(versions: list[Terms], shares: np.ndarray, days: float) -> Mix:
    pairs = zip(shares, versions, strict=False)
    return [(share, terms.over(days).tariff()) for share, terms in pairs if share]


def prorated(mix: Mix) -> Tariff:
    """Each version or season bills the whole use, and the bill is their average, by days."""
    parts = [scaled(tariff, share) for share, tariff in mix]
    return parts[0] if len(parts) == 1 else merged(functools.reduce(added, parts))


def day_text(day: float) -> str:
    return str(pd.Timestamp(day, unit="D").date())
