"""Today's tariffs season by season, which is how a design varies them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.kernels.layouts import Schedule
from demandzoo.models.block_rate.tariffs.assignment import Assignment
from demandzoo.models.block_rate.tariffs.formats.urdb_bills import split_by_length
from demandzoo.models.block_rate.tariffs.months import ALL_YEAR, months_text
from demandzoo.models.block_rate.tariffs.schedules import (
    UNNAMED,
    Piece,
    Terms,
    is_seasonal,
    latest_seasons,
    schedule_of,
)
from demandzoo.models.tables.errors import DataError, first_few

_GOLDEN_RATIO = (1 + 5**0.5) / 2  # whose multiples' fractional parts are evenly spread


class Season(NamedTuple):
    """The latest terms of a tariff in some months, which may be all twelve."""

    tariff: str
    terms: Terms

    @property
    def label(self) -> str:
        months = "" if self.terms.months == ALL_YEAR else months_text(self.terms.months)
        return ", ".join(filter(None, (self.tariff, months)))


class Parts(NamedTuple):
    """[part, bill]: the seasons that each bill's days fall in. A spare part has a share of zero."""

    season: np.ndarray
    share: np.ndarray
    stretch: np.ndarray  # the bill's whole period over the season's `per_days`

    @property
    def any_span(self) -> bool:
        """Whether any bill has days in several seasons."""
        return len(self.season) > 1

    def take(self, rows: np.ndarray) -> "Parts":
        return Parts(*(field[:, rows] for field in self))

    def one_each(self) -> "Parts":
        """Each bill wholly in one of its seasons, so that each season keeps its share of them."""
        bills = np.arange(self.share.shape[1])
        part = (self.share.cumsum(0)[:-1] < (bills * _GOLDEN_RATIO + 0.5) % 1).sum(0)[None]
        return Parts(self.season[part, bills], np.ones(part.shape), self.stretch[part, bills])

    def fixed(self, fixed: np.ndarray) -> np.ndarray:
        """Each bill's fixed charge, from each season's."""
        return (self.share * self.stretch * fixed[self.season]).sum(0)

    def pieces(self, price: np.ndarray, upper: np.ndarray, fixed: np.ndarray) -> list[Piece]:
        """What `schedule` is the average of."""
        return [
            Piece(share, schedule_of(price[:, x], upper[:, x] * stretch, fixed[x] * stretch))
            for x, share, stretch in zip(*self, strict=True)
        ]

    def schedule(self, price: np.ndarray, upper: np.ndarray, fixed: np.ndarray) -> Schedule:
        """The bills' schedules, from [block, season] prices and thresholds.

        It is `periods.prorated` for all bills at once, with a number of blocks that does not depend
        on the thresholds. Where two of them coincide, the empty block has the next one's price.
        """
        if not self.any_span:
            return self.pieces(price, upper, fixed)[0].schedule
        prices = price[:, self.season]  # [block, part, bill]
        uppers = np.where(self.share > 0, upper[:, self.season] * self.stretch, np.inf)
        thresholds = np.sort(np.concatenate(uppers), axis=0)
        exists = np.isfinite(thresholds)
        lower = np.maximum.accumulate(np.where(exists, thresholds, 0), axis=0)
        blocks = [np.zeros(self.season.shape, int), *((uppers <= end).sum(0) for end in lower)]
        averages = (self.share * np.take_along_axis(prices, np.stack(blocks), axis=0)).sum(1)
        return schedule_of(averages, thresholds, self.fixed(fixed))


class Seasons(NamedTuple):
    billed: list[Season]  # those that some bill has days in
    parts: Parts
    unbilled: list[Season]  # the other seasons of the same tariffs

    def table(self, terms: list[Terms], named: bool) -> pd.DataFrame:
        """A table that `tariffs` reads, with new `terms` for the billed seasons.

        `named` keeps a lone tariff's id. Thresholds that coincide leave no empty block.
        """
        changed = [Season(old.tariff, new) for old, new in zip(self.billed, terms, strict=True)]
        rows = []
        for name, season in (*changed, *self.unbilled):
            price, upper, fixed = season.tariff()
            wide = np.diff([0, *upper, np.inf]) > 0
            for end, each in zip(np.append(upper, np.nan)[wide], price[wide], strict=True):
                rows.append((name, months_text(season.months), end, each, fixed, season.per_days))
        columns = ["tariff", "months", "upper", "price", "fixed", "per_days"]
        table = pd.DataFrame(rows, columns=columns)
        ids = set(table["tariff"])
        is_idle = {
            "tariff": len(ids) == 1 and (not named or ids == {UNNAMED}),
            "months": all(season.terms.months == ALL_YEAR for season in self.billed),
            "per_days": table["per_days"].isna().all(),
        }
        return table.drop(columns=[column for column, idle in is_idle.items() if idle])

    def notes(self) -> list[str]:
        if not self.unbilled:
            return []
        labels = first_few(f"'{season.label}'" for season in self.unbilled)
        return [f"None of these bills has a day in {labels}, so the design leaves that as it is."]


def seasons_of(assignment: Assignment) -> Seasons:
    """The seasons of the latest version of each tariff that some bill is on."""
    place, ids = pd.factorize(assignment.ids)
    if assignment.from_rate_files and (rates := split_by_length(ids)):
        raise DataError(
            f"The rate {first_few(rates)} has monthly amounts, and differs with these bills' "
            "lengths in a way that a designed table could not state. Pick bills of one length with "
            "`where`, or fit with the tariff as a table that has `per_days`."
        )
    latest = [latest_seasons(assignment.book[name]) for name in ids]
    every = [Season(name, x) for name, terms in zip(ids, latest, strict=True) for x in terms]
    counts = np.array(list(map(len, latest)))
    shares = np.zeros((counts.max(), len(place)))
    shares[0] = 1
    for number in np.flatnonzero(list(map(is_seasonal, latest))):
        rows = np.flatnonzero(place == number)
        undated = [terms._replace(start=-np.inf) for terms in latest[number]]
        shares[: counts[number], rows] = assignment.periods.take(rows).shares_under(undated).T
    order = np.argsort(-shares, axis=0, kind="stable")[: (shares > 0).sum(0).max()]
    share = np.take_along_axis(shares, order, axis=0)
    first_of_tariff = (counts.cumsum() - counts)[place]
    used, season = np.unique(
        first_of_tariff + np.where(share > 0, order, order[0]), return_inverse=True
    )
    season = season.reshape(share.shape)
    billed = [every[number] for number in used]
    per_days = np.array([each.terms.per_days for each in billed])
    days = np.nan if assignment.periods.days is None else assignment.periods.days
    stretch = np.nan_to_num(days / per_days[season], nan=1)
    unbilled = [every[number] for number in np.setdiff1d(np.arange(len(every)), used)]
    return Seasons(billed, Parts(season, share, stretch), unbilled)
