"""Which tariff each bill faces, from a table of blocks or from rate files."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.kernels.layouts import Schedule
from demandzoo.models.block_rate.tariffs.periods import Periods, day_text, prorated
from demandzoo.models.block_rate.tariffs.rate_files import read_rates
from demandzoo.models.block_rate.tariffs.schedules import Book, Tariff, stack
from demandzoo.models.block_rate.tariffs.table import read_book, tariff_ids
from demandzoo.models.tables.errors import Routine, first_few
from demandzoo.models.tables.table import Table


class Assignment(NamedTuple):
    """The tariffs, and which of them each bill is on."""

    book: Book
    ids: np.ndarray  # each bill's id in the book
    periods: Periods
    billed: list[Tariff]  # the distinct tariffs, once dates and lengths are allowed for
    which: np.ndarray  # each bill's place among those
    from_rate_files: bool = False

    def schedule(self) -> Schedule:
        return stack(self.billed, self.which)

    def stated(self, field: str) -> np.ndarray:
        """A field of the latest version of each bill's tariff."""
        by_tariff = np.array([getattr(versions[-1], field) for versions in self.book.values()])
        return by_tariff[pd.Index(list(self.book)).get_indexer(self.ids)]

    def stretch(self) -> np.ndarray:
        """The factor by which each bill's period scales its thresholds and fixed charge."""
        days = np.nan if self.periods.days is None else self.periods.days
        return np.nan_to_num(days / self.stated("per_days"), nan=1)

    def standard_days(self) -> float:
        """The period that income and the effects are for."""
        if self.periods.days is None or not self.billed:
            return np.nan
        written = self.stated("per_days")
        usual = self.periods.days if np.isnan(written).all() else written
        return float(pd.Series(usual[usual > 0]).quantile(0.5, "lower"))


def is_rate_file(tariffs: Table) -> bool:
    return list(tariffs.frame) == ["owrs", "file"]


def assign(tariffs: Table, households: Table, column: str, periods: Periods) -> Assignment:
    """Read the tariffs, and put each bill on the one that `column` names."""
    if is_rate_file(tariffs):
        book, ids = read_rates(tariffs, households, column, periods)
        return billing(book, ids, periods, households)._replace(from_rate_files=True)
    book = read_book(tariffs, column, dated=periods.last is not None)
    return billing(book, tariff_ids(households, book, column), periods, households)


def _version_shares(book: Book, place: np.ndarray, periods: Periods, table: Table) -> np.ndarray:
    """[bill, version]: the share of each bill's period under each version of its tariff."""
    shares = np.zeros((len(place), max(map(len, book.values()))))
    shares[:, 0] = 1
    if periods.last is None:
        return shares
    tariffs = list(book.values())
    firsts = []
    for number, rows in pd.Series(place).groupby(place).indices.items():
        starts = np.array([terms.start for terms in tariffs[number]])
        shares[rows, : len(starts)] = periods.take(rows).shares(starts)
        if (shares[rows].sum(1) < 1 - 1e-9).any():
            firsts.append(day_text(starts[0]))
    if len(early := np.flatnonzero(shares.sum(1) < 1 - 1e-9)):
        table.problems.append(
            f"{table.name}, {table.unit}(s) {first_few(table.places[early])}: the period begins "
            f"before its tariff's first date, {first_few(dict.fromkeys(firsts))}. Add the earlier "
            "tariff, or leave those bills out with `where`."
        )
    if spanning := ((shares > 0).sum(1) > 1).sum():
        note = f"{spanning:,} bills span a change of tariff, and are prorated by their days."
        table.problems.notes.append(Routine(note))
    return shares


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


def billing(book: Book, ids: np.ndarray, periods: Periods, households: Table) -> Assignment:
    """The bills on these tariffs. Any problem goes on the households' list."""
    place = pd.Index(list(book)).get_indexer(ids)
    tariffs = list(book.values())
    as_written = Assignment(book, ids, periods, [x[-1].tariff() for x in tariffs], place.clip(0))
    unread = any(part is not None and not np.isfinite(part).all() for part in periods)
    if (place < 0).any() or unread or (periods.days is not None and periods.days.min() <= 0):
        return as_written  # which serves to find any further problems
    _note_lengths(book, periods, households.problems.notes)
    if periods.last is None and periods.days is None:
        return as_written
    shares = _version_shares(book, place, periods, households)
    if (shares.sum(1) < 1 - 1e-9).any():
        return as_written
    days = np.ones(len(ids)) if periods.days is None else periods.days
    kinds, which = np.unique(np.column_stack([place, days, shares]), axis=0, return_inverse=True)
    billed = [
        prorated(tariffs[int(kind[0])], kind[2:], np.nan if periods.days is None else kind[1])
        for kind in kinds
    ]
    return Assignment(book, ids, periods, billed, which.ravel())
