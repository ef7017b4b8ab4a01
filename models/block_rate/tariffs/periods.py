"""Billing periods, and the tariff that each is billed on."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.block_rate.tariffs.schedules import Tariff, Terms, added, merged, scaled
from demandzoo.models.tables.table import Table


class Periods(NamedTuple):
    last: np.ndarray | None  # each bill's last day, counted from 1970
    days: np.ndarray | None

    def take(self, rows: np.ndarray) -> "Periods":
        return Periods(*(None if part is None else part[rows] for part in self))

    def shares(self, starts: np.ndarray) -> np.ndarray:
        """[bill, version]: how much of each period falls under versions with these first days."""
        assert self.last is not None
        days = np.ones(len(self.last)) if self.days is None else self.days
        since = np.clip((self.last[:, None] + 1 - starts) / days[:, None], 0, 1)
        return -np.diff(since, append=0)


def read_periods(table: Table, date: str | None, days: str | None) -> Periods:
    last = None if date is None else table.day_numbers(date, "date")
    lengths = None if days is None else table.numbers(days, "days")
    if lengths is not None and days is not None:
        remedy = "Give the days from the last reading to this one."
        table.refuse(lengths <= 0, days, "the period is not positive", remedy)
    return Periods(last, lengths)


def prorated(versions: list[Terms], shares: np.ndarray, days: float) -> Tariff:
    """Each version bills the whole period's use, and the bill is the average of those, by days."""
    parts = [
        scaled(terms.over(days).tariff(), share)
        for terms, share in zip(versions, shares, strict=False)
        if share
    ]
    return parts[0] if len(parts) == 1 else merged(functools.reduce(added, parts))


def day_text(day: float) -> str:
    return str(pd.Timestamp(day, unit="D").date())
