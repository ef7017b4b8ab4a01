"""Which tariff each bill faces, from a table of blocks or from rate files."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.kernels.layouts import Schedule
from demandzoo.models.block_rate.tariffs.formats.urdb_bills import read_urdb
from demandzoo.models.block_rate.tariffs.months import ALL_YEAR, months_text
from demandzoo.models.block_rate.tariffs.periods import (
    Mix,
    Periods,
    day_text,
    mix_of,
    month_number,
    prorated,
)
from demandzoo.models.block_rate.tariffs.rate_files import read_rates
from demandzoo.models.block_rate.tariffs.schedules import (
    Book,
    Piece,
    Tariff,
    Terms,
    is_seasonal,
    stack,
)
from demandzoo.models.block_rate.tariffs.table import read_book, tariff_ids
from demandzoo.models.tables.errors import Routine, first_few
from demandzoo.models.tables.table import Table


class Assignment(NamedTuple):
    """The tariffs, and which of them each bill is on."""

    book: Book
    ids: np.ndarray  # each bill's id in the book
    periods: Periods
    billed: list[Tariff]  # the distinct tariffs, once dates, seasons and lengths are allowed for
    which: np.ndarray  # each bill's place among those
    from_rate_files: bool = False
    mixes: tuple[Mix, ...] = ()  # what each of `billed` is the average of, if bills have dates

    def schedule(self) -> Schedule:
        return stack(self.billed, self.which)

    def pieces(self) -> list[Piece]:
        """The versions and seasons that the bills are averages of. Empty if none spans a change."""
        count = max(map(len, self.mixes), default=1)
        pieces = []
        for place in range(count if count > 1 else 0):
            padded = [mix[place] if place < len(mix) else (0.0, mix[0][1]) for mix in self.mixes]
            shares, tariffs = zip(*padded, strict=True)
            pieces.append(Piece(np.array(shares)[self.which], stack(list(tariffs), self.which)))
        return pieces

    def stated(self, field: str) -> np.ndarray:
        """A field of the latest version of each bill's tariff, in the season of its last day."""
        by_month = np.full((len(self.book), 12), np.nan)
        for row, versions in zip(by_month, self.book.values(), strict=True):
            for terms in versions:
                row[[month - 1 for month in terms.months]] = getattr(terms, field)
        month = 1 if self.periods.last is None else month_number(np.nan_to_num(self.periods.last))
        return by_month[pd.Index(list(self.book)).get_indexer(self.ids), month - 1]

    def stretch(self) -> np.ndarray:
        """The factor by which each bill's period scales its thresholds and fixed charge."""
        days = np.nan if self.periods.days is None else self.periods.days
        return np.nan_to_num(days / self.stated("per_days"), nan=1)

    def take(self, rows: np.ndarray) -> "Assignment":
        periods = self.periods.take(rows)
        return self._replace(ids=self.ids[rows], periods=periods, which=self.which[rows])

    def standard_days(self) -> float:
        """The period that income and the effects are for."""
        if self.periods.days is None or not self.billed:
            return np.nan
        written = self.stated("per_days")
        usual = self.periods.days if np.isnan(written).all() else written
        return float(pd.Series(usual[usual > 0]).quantile(0.5, "lower"))


def is_rate_file(tariffs: Table) -> bool:
    return list(tariffs.frame) in (["owrs", "file"], ["urdb", "file"])


def assign(tariffs: Table, households: Table, column: str, periods: Periods) -> Assignment:
    """Read the tariffs, and put each bill on the one that `column` names."""
    if is_rate_file(tariffs):
        is_urdb = "urdb" in tariffs
        book, ids = (read_urdb if is_urdb else read_rates)(tariffs, households, column, periods)
        assignment = billing(book, ids, periods, households, fit_to_lengths=is_urdb)
        return assignment._replace(from_rate_files=True)
    book = read_book(tariffs, column, dated=periods.last is not None)
    return billing(book, tariff_ids(households, book, column), periods, households)


def _version_shares(book: Book, place: np.ndarray, periods: Periods, table: Table) -> np.ndarray:
    """[bill, terms]: the share of each bill's period under each version and season."""
    shares = np.zeros((len(place), max(map(len, book.values()))))
    shares[:, 0] = 1
    if periods.last is None:
        return shares
    tariffs = list(book.values())
    early = np.zeros(len(place), bool)
    unseasoned = np.zeros(len(place), bool)
    firsts = []
    lacking = []
    for number, rows in pd.Series(place).groupby(place).indices.items():
        versions = tariffs[number]
        shares[rows, : len(versions)] = periods.take(rows).shares_under(versions)
        if not len(rows := rows[_falls_short(shares[rows])]):
            continue
        undated = [terms._replace(start=-np.inf) for terms in versions]
        if months := ALL_YEAR.difference(*(terms.months for terms in versions)):
            unseasoned[rows] = _falls_short(periods.take(rows).shares_under(undated))
            lacking += [months_text(months)] * int(unseasoned[rows].any())
        early[rows] = ~unseasoned[rows]
        firsts += _first_dates(versions) * int(early[rows].any())
    if early.any():
        table.problems.append(
            f"{table.name}, {table.unit}(s) {first_few(table.places[early])}: the period begins "
            f"before its tariff's first date, {first_few(dict.fromkeys(firsts))}. Add the earlier "
            "tariff, or leave those bills out with `where`."
        )
    if unseasoned.any():
        table.problems.append(
            f"{table.name}, {table.unit}(s) {first_few(table.places[unseasoned])}: the period has "
            f"days in a month that its tariff does not cover: {first_few(dict.fromkeys(lacking))}. "
            "Add that season to the tariff's `months`, or leave those bills out with `where`."
        )
    if spanning := ((shares > 0).sum(1) > 1).sum():
        change = "tariff or season" if any(map(is_seasonal, tariffs)) else "tariff"
        note = f"{spanning:,} bills span a change of {change}, and are prorated by their days."
        table.problems.notes.append(Routine(note))
    return shares


def _falls_short(shares: np.ndarray) -> np.ndarray:
    return shares.sum(1) < 1 - 1e-9


def _first_dates(versions: list[Terms]) -> list[str]:
    """The day on which a tariff begins, or each season's if they begin on different days."""
    first = {month: terms.start for terms in reversed(versions) for month in terms.months}
    dates = []
    for start in sorted(set(first.values()) - {-np.inf}):
        months = {month for month, day in first.items() if day == start}
        dates.append(
            day_text(start) + ("" if months == ALL_YEAR else f" for {months_text(months)}")
        )
    return dates


def _note_lengths(book: Book, periods: Periods, notes: list[str]) -> None:
    stated = [not np.isnan(terms.per_days) for versions in book.values() for terms in versions]
    if periods.days is None and any(stated):
        notes.append(
            "The tariffs have `per_days`, but the bills have no lengths, so nothing is prorated. "
            "If periods differ, name their column with `days`."
        )
    if periods.days is not None and not all(stated):
        notes.append(
            "A tariff with no `per_days` is not prorated: its thresholds and fixed charge are the "
            "same however long the period."
        )


def billing(
    book: Book, ids: np.ndarray, periods: Periods, households: Table, fit_to_lengths: bool = False
) -> Assignment:
    """The bills on these tariffs. Any problem goes on the households' list.

    `fit_to_lengths` says that each tariff was already written for its bills' length.
    """
    place = pd.Index(list(book)).get_indexer(ids)
    tariffs = list(book.values())
    as_written = Assignment(book, ids, periods, [x[-1].tariff() for x in tariffs], place.clip(0))
    if (place < 0).any() or not periods.is_readable():
        return as_written  # which serves to find any further problems
    if periods.last is None and any(is_seasonal(tariffs[number]) for number in np.unique(place)):
        households.problems.append(
            f"{households.name}: a tariff has prices that differ by month, and the bills have no "
            "dates to choose by. Name the column of each period's last day with `date`."
        )
        return as_written
    if not fit_to_lengths:
        _note_lengths(book, periods, households.problems.notes)
    if periods.last is None and periods.days is None:
        return as_written
    shares = _version_shares(book, place, periods, households)
    if _falls_short(shares).any():
        return as_written
    days = np.ones(len(ids)) if periods.days is None else periods.days
    sign = np.where(list(map(is_seasonal, tariffs)), -1, 1)[place, None]  # seasons in their order
    keys = np.column_stack([place, days, sign * shares])
    kinds, which = np.unique(keys, axis=0, return_inverse=True)
    mixes = tuple(
        mix_of(tariffs[int(kind[0])], abs(kind[2:]), np.nan if periods.days is None else kind[1])
        for kind in kinds
    )
    return Assignment(book, ids, periods, list(map(prorated, mixes)), which.ravel(), mixes=mixes)
