"""What a tariff design may vary, as one vector that is zero at today's tariffs."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from demandzoo.kernels.layouts import Numbers, Schedule
from demandzoo.models.block_rate.tariffs.assignment import Assignment
from demandzoo.models.block_rate.tariffs.schedules import Piece, Terms, schedule_of, stack
from demandzoo.models.block_rate.tariffs.seasons import Seasons, seasons_of

PARTS = ("prices", "thresholds", "fixed")
MOST_APART = 3
"""More tariffs than this move together, block by block."""
MANY = 24
"""More than this are too many to sample or to round one by one."""
_PRICE_RANGE = 20.0  # times today's, either way
_THRESHOLD_RANGE = 5.0
_PRICE, _UPPER, _FIXED = range(3)


def _numbered(today: np.ndarray, scale: np.ndarray, family: np.ndarray) -> np.ndarray:
    """The lever of each entry. The tariffs of one `family` share a lever for each row."""
    blocks = len(today) // 2
    row = np.indices(today.shape)[0]
    row[:blocks] = np.minimum(row[:blocks], np.isfinite(today[blocks:-1]).sum(0))
    label = row + len(today) * family
    lever = np.zeros(today.shape, int)
    lever[scale > 0] = pd.factorize(label[scale > 0])[0]
    return lever


def _families(count: int, which: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Which tariffs move together: none of a few, and else those of one class of bills."""
    if count <= MOST_APART:
        return np.arange(count)
    bills = np.zeros((count, classes.max() + 1), int)
    np.add.at(bills, (which, classes), 1)
    return bills.argmax(1)


@dataclass(frozen=True)
class Levers:
    """The tariffs are one table of entries: rows of prices, of thresholds, and of fixed charges.

    A shorter tariff repeats its last price, and its missing thresholds are infinite. Each season
    of a tariff counts as a tariff here.
    """

    ids: list[str]
    seasons: Seasons
    today: np.ndarray  # [row, tariff]
    lever: np.ndarray  # [row, tariff]: the place in the vector that moves each entry
    scale: np.ndarray  # [row, tariff]: how far a unit of it does. Zero for an entry that stays
    which: np.ndarray  # each bill's tariff, or one of them if it spans seasons
    stretch: np.ndarray  # each bill's period over its tariff's

    @classmethod
    def of(
        cls, assignment: Assignment, vary: list[str], mean_bill: float, classes: np.ndarray
    ) -> "Levers":
        """From the latest version of each tariff that some bill is on.

        `classes` has each bill's place among the classes that have a revenue target.
        """
        seasons = seasons_of(assignment)
        (which,), _, (stretch,) = seasons.parts.one_each()
        ids = [season.label for season in seasons.billed]
        latest = [season.terms for season in seasons.billed]
        price, upper, intercept = stack([terms.tariff() for terms in latest], np.arange(len(ids)))
        blocks = len(price)
        today = np.vstack([price, upper, intercept[:1]])
        kinds = np.repeat([_PRICE, _UPPER, _FIXED], [blocks, blocks - 1, 1])[:, None]
        scale = np.where(kinds == _FIXED, mean_bill, np.where(np.isfinite(today), today, 0))
        scale *= np.isin(kinds, [PARTS.index(part) for part in vary])
        lever = _numbered(today, scale, _families(len(ids), which, classes))
        return cls(ids, seasons, today, lever, scale, which, stretch)

    def apart(self) -> "Levers":
        """The same tariffs, with a lever for each entry of each."""
        return replace(self, lever=_numbered(self.today, self.scale, np.arange(len(self.ids))))

    @property
    def size(self) -> int:
        return int(self.lever.max()) + 1 if self.scale.any() else 0

    @property
    def blocks(self) -> int:
        return len(self.today) // 2

    @property
    def many(self) -> bool:
        return len(self.ids) > MANY

    @property
    def is_threshold(self) -> np.ndarray:
        rows = np.indices(self.today.shape)[0]
        return (rows >= self.blocks) & (rows < len(self.today) - 1)

    def entries(self, x: Numbers) -> Numbers:
        """The table of entries at this vector of levers."""
        return self.today + self.scale * x[self.lever]

    def by_lever(self, by_entry: np.ndarray, how: str) -> np.ndarray:
        """The "min", "max" or "first" over the entries that each lever moves."""
        moved = self.scale > 0
        return pd.Series(by_entry[moved]).groupby(self.lever[moved]).agg(how).to_numpy()

    def vector(self, entries: np.ndarray, how: str = "first") -> np.ndarray:
        """The inverse of `entries`. `how` settles between entries that share a lever."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return self.by_lever((entries - self.today) / self.scale, how)

    def schedule(self, entries: np.ndarray, rows: np.ndarray) -> Schedule:
        """The schedules of these bills, under a table of entries."""
        price, upper, (fixed,) = np.split(entries, [self.blocks, -1])
        return self.seasons.parts.take(rows).schedule(price, upper, fixed)

    def pieces(self, entries: np.ndarray) -> list[Piece]:
        """The seasons that each bill's schedule is the average of."""
        price, upper, (fixed,) = np.split(entries, [self.blocks, -1])
        return self.seasons.parts.pieces(price, upper, fixed)

    def fixed_revenue(self, entries: np.ndarray) -> float:
        return self.seasons.parts.fixed(entries[-1]).sum()

    def schedule_by_bill(self, by_bill: Numbers, rows: np.ndarray) -> Schedule:
        """The schedules of these bills, each under its own column of entries."""
        stretch = self.stretch[rows][None]
        price = by_bill[: self.blocks]
        upper = by_bill[self.blocks : -1]
        fixed = by_bill[-1:]
        return schedule_of(price, upper * stretch, (fixed * stretch)[0])

    def bounds(
        self, step: float, unit: float, least_fixed: np.ndarray, most_fixed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each lever's range: no price under a `step`, and no threshold under a `unit`."""
        reach = np.where(self.is_threshold, _THRESHOLD_RANGE, _PRICE_RANGE)
        least = np.maximum(self.today / reach, np.where(self.is_threshold, unit, step))
        most = np.maximum(self.today * reach, least)
        least[-1] = least_fixed
        most[-1] = np.maximum(most_fixed, self.today[-1])
        low = self.vector(least, "max")
        return low, np.maximum(self.vector(most, "min"), low)

    def order(self, unit: float) -> tuple[np.ndarray, np.ndarray]:
        """A and b such that A·x ≥ b keeps each step in price its way, and thresholds apart."""
        rows = []
        exists = np.isfinite(self.today[self.blocks : -1])
        for row in (*range(self.blocks - 1), *range(self.blocks, len(self.today) - 2)):
            is_price = row < self.blocks
            tariffs = np.flatnonzero(exists[row if is_price else row + 1 - self.blocks])
            gap = self.today[row + 1, tariffs] - self.today[row, tariffs]
            coefficients = np.zeros((len(tariffs), self.size))
            for other, sign in ((row, -1), (row + 1, 1)):
                moved = sign * np.sign(gap) * self.scale[other, tariffs]
                coefficients[np.arange(len(tariffs)), self.lever[other, tariffs]] += moved
            least = 0 if is_price else np.minimum(unit, gap)
            both = np.column_stack([coefficients, least - np.abs(gap)])[coefficients.any(1)]
            both /= np.abs(both[:, :-1]).max(1, keepdims=True, initial=0)
            rows.append(both[np.argsort(-both[:, -1])[:MANY]])  # the nearest to binding
        whole = np.vstack(rows)
        return whole[:, :-1], whole[:, -1]

    def terms(self, entries: np.ndarray) -> dict[str, Terms]:
        tariffs = {}
        for name, column, season in zip(self.ids, entries.T, self.seasons.billed, strict=True):
            upper = column[self.blocks : -1][np.isfinite(column[self.blocks : -1])]
            tariffs[name] = season.terms._replace(
                price=column[: len(upper) + 1], upper=upper, fixed=column[-1], minimum=np.nan
            )
        return tariffs

    def table(self, entries: np.ndarray, named: bool) -> pd.DataFrame:
        """The entries as a table that `tariffs` reads. `named` keeps a lone tariff's id."""
        return self.seasons.table(list(self.terms(entries).values()), named)
