"""Tariffs, and each household's schedule."""

from typing import NamedTuple

import numpy as np

from demandzoo.kernels.layouts import Numbers, Schedule
from demandzoo.models.block_rate.tariffs.months import ALL_YEAR, Months
from demandzoo.models.tables.limits import require_memory

UNNAMED = ""
JUMPS = (
    "A bill that jumps at a threshold, as it does under all-units pricing, cannot be modelled: "
    "leave out the households on such a tariff."
)
FREE_LATER = (
    "Demand at a price of zero has no bound, so only a first block may be free. Give the price "
    "that is really paid there, or leave out the households on that tariff."
)


class Tariff(NamedTuple):
    """A piecewise linear bill: a price for each block, the thresholds, and a fixed charge."""

    price: np.ndarray
    upper: np.ndarray  # one shorter than `price`
    fixed: float


class Terms(NamedTuple):
    """A tariff as it is written. A charge that it does not state is NaN."""

    price: np.ndarray
    upper: np.ndarray
    fixed: float
    minimum: float = np.nan
    per_days: float = np.nan  # the period that the thresholds and the charges are written for
    start: float = -np.inf  # its first day, counted from 1970
    months: Months = ALL_YEAR  # its season

    def over(self, days: float) -> "Terms":
        """These terms, prorated to a period of this length."""
        if np.isnan(stretch := days / self.per_days):
            return self
        upper = stretch * self.upper
        fixed = stretch * self.fixed
        minimum = stretch * self.minimum
        return self._replace(upper=upper, fixed=fixed, minimum=minimum, per_days=days)

    def tariff(self) -> Tariff:
        """The bill max(minimum, bill): the minimum is a fixed charge that buys a free block."""
        price = self.price
        upper = self.upper
        fixed = float(np.nan_to_num(self.fixed))
        if not self.minimum > fixed:
            return Tariff(price, upper, fixed)
        starts = np.append(0, upper)
        bill_at_start = fixed + np.append(0, np.cumsum(price[:-1] * np.diff(starts)))
        # A minimum that is a threshold's bill, but for rounding, leaves no sliver of a block.
        reached = bill_at_start <= self.minimum + 1e-12 * abs(self.minimum)
        block = np.flatnonzero(reached)[-1]
        covered = starts[block] + max(self.minimum - bill_at_start[block], 0) / price[block]
        return Tariff(np.append(0, price[block:]), np.append(covered, upper[block:]), self.minimum)


Book = dict[str, list[Terms]]
"""Tariffs by id, each with its versions in order of date. A version has terms for each season.

On any day, the terms in force are the last that have started and that list the day's month.
"""


def is_seasonal(versions: list[Terms]) -> bool:
    return any(terms.months != ALL_YEAR for terms in versions)


def latest_seasons(versions: list[Terms]) -> list[Terms]:
    """The terms that no later ones replace, each with the months that are left to it."""
    seasons = list[Terms]()
    left = ALL_YEAR
    for terms in reversed(versions):
        if terms.months & left:
            seasons.insert(0, terms._replace(months=terms.months & left))
            left -= terms.months
    return seasons


def is_revised(versions: list[Terms]) -> bool:
    """Whether some month has several versions."""
    months = [month for terms in versions for month in terms.months]
    return len(set(months)) < len(months)


class Piece(NamedTuple):
    """A version or season that bills have days in. Each bill is its pieces' weighted average."""

    share: np.ndarray  # of each bill's days
    schedule: Schedule  # for each bill's whole period


def added(one: Tariff, other: Tariff) -> Tariff:
    """The tariff whose bill is the sum of these two's."""
    upper = np.union1d(one.upper, other.upper)
    ends = np.append(upper, np.inf)
    price = sum(each.price[np.searchsorted(each.upper, ends)] for each in (one, other))
    return Tariff(np.asarray(price), upper, one.fixed + other.fixed)


def scaled(charge: Tariff, factor: float) -> Tariff:
    return Tariff(charge.price * factor, charge.upper, charge.fixed * factor)


def greater(one: Tariff, other: Tariff) -> Tariff:
    """The tariff whose bill is the greater of these two's, at every use."""
    gap = added(one, scaled(other, -1))
    starts = np.append(0, gap.upper)
    ends = np.append(gap.upper, np.inf)
    gap_at_start = gap.fixed + np.append(0, np.cumsum(gap.price[:-1] * np.diff(starts)))
    slope = gap.price.round(12)
    crossing = starts - gap_at_start / np.where(slope == 0, np.nan, gap.price)
    # Bills that meet at a threshold, but for rounding, leave no sliver of a block.
    inside = (crossing > starts * (1 + 1e-10) + 1e-10) & (crossing < ends * (1 - 1e-10))
    upper = np.union1d(gap.upper, crossing[inside])
    lower = np.append(0, upper)
    middle = (lower + np.append(upper, 2 * lower[-1] + 1)) / 2
    block = np.searchsorted(gap.upper, middle)
    is_above = gap_at_start[block] + slope[block] * (middle - starts[block]) > 0
    prices = [each.price[np.searchsorted(each.upper, middle)] for each in (one, other)]
    return Tariff(np.where(is_above, *prices), upper, max(one.fixed, other.fixed))


def lesser(one: Tariff, other: Tariff) -> Tariff:
    """The tariff whose bill is the lesser of these two's, at every use."""
    return scaled(greater(scaled(one, -1), scaled(other, -1)), -1)


def merged(tariff: Tariff) -> Tariff:
    """With neighbouring blocks of equal price as one."""
    price = tariff.price.round(12)
    changes = np.diff(price) != 0
    return Tariff(price[np.append(changes, True)], tariff.upper[changes], tariff.fixed)


def schedule_of(price: Numbers, upper: Numbers, fixed: Numbers) -> Schedule:
    """From [block, household] prices and thresholds, and each household's fixed charge."""
    arrays = price.__array_namespace__()  # NumPy's or JAX's
    rebates = arrays.diff(price, axis=0) * arrays.where(arrays.isfinite(upper), upper, 0)
    return Schedule(price, upper, arrays.cumsum(arrays.vstack([fixed, -rebates]), axis=0))


def stack(tariffs: list[Tariff], which: np.ndarray) -> Schedule:
    """The schedule of households on `tariffs[which]`, padded to one length of two or more."""
    used, which = np.unique(which, return_inverse=True)
    tariffs = [tariffs[index] for index in used]
    blocks = max(2, *(len(tariff.price) for tariff in tariffs))
    require_memory(60 * blocks * len(which), "These bills", "Fit a sample of them.")
    price = np.empty((blocks, len(tariffs)))
    upper = np.full((blocks - 1, len(tariffs)), np.inf)
    for index, tariff in enumerate(tariffs):
        price[:, index] = tariff.price[-1]
        price[: len(tariff.price), index] = tariff.price
        upper[: len(tariff.upper), index] = tariff.upper
    whole = schedule_of(price, upper, np.array([tariff.fixed for tariff in tariffs]))
    return Schedule(*(np.take(part, which, axis=1) for part in whole))


def block_of(use: np.ndarray, schedule: Schedule) -> np.ndarray:
    """The number of the block that each use falls in, from zero."""
    return (use > schedule.upper).sum(0)
