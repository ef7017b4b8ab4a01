"""Rows that were entered twice, and outcomes that were copied or filled in from other rows."""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.common.screens.findings import Finding
from demandzoo.models.common.screens.groupings import Grouping
from demandzoo.models.tables.table import Table

_MANY = 0.05  # of the rows. So many repeats bias an answer, or narrow its interval by a twentieth
_SOME = 0.01
_MOST_COLUMNS = 40
_SHORTEST_SERIES = 6
_LEAST_IN_GROUP = 20  # rows, on average
_LEAST_STEPS = 10  # of the meter. Smaller readings often tie
_MOST_COMPARED = 200_000  # rows, in the search for the lag at which values repeat
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Sequence(NamedTuple):
    """An order of the rows, in which a value may have been copied from an earlier row."""

    rows: np.ndarray
    series: np.ndarray | None  # for each of those. Only rows of one series are compared
    earlier: str  # names the row that is `{lag}` before
    lags: int = 1


def _hashes(columns: Iterable[np.ndarray], rows: int) -> np.ndarray:
    """One number for each row, which is the same for equal rows."""
    mixed = np.zeros(rows, np.uint64)
    for column in columns:
        mixed = mixed * _MIXER + pd.util.hash_array(column)
    return mixed


def _repeats(keys: np.ndarray) -> np.ndarray:
    return pd.Series(keys).duplicated().to_numpy()


def other_columns(table: Table, modelled: Iterable[str | None]) -> list[np.ndarray]:
    """The rest of a table, without any column that only numbers its rows."""
    skipped = set(map(table.header, modelled))
    found = []
    for name in [name for name in table.frame if name not in skipped][:_MOST_COLUMNS]:
        cells = table[name]
        if cells.dtype.kind == "f":
            found.append(cells.to_numpy(float, na_value=np.nan))
            continue
        try:
            codes, distinct = pd.factorize(cells)
        except TypeError:  # its cells are lists
            continue
        found += [codes] if len(distinct) < len(table) else []
    return found


def duplicated_rows(
    outcome: np.ndarray, rest: list[np.ndarray], others: Collection[np.ndarray] = ()
) -> np.ndarray:
    """The rows that equal an earlier one, or none if chance could explain as many.

    Chance is judged by shuffling the outcome, with a wide margin for what the `rest` predict of it.
    `others` may be worked out from the outcome, as an amount billed is, and then do not count.
    """
    rows = len(outcome)
    least = max(_SOME * rows, 3)
    own = _hashes([outcome], rows)
    beside = _hashes(rest, rows) * _MIXER
    repeats = _repeats(own + beside + _hashes(others, rows))
    if repeats.sum() < least:
        return np.zeros(0, int)
    alike = _repeats(own + beside).sum() if others else 0
    for column in others:
        refined = (beside + _hashes([column], rows)) * _MIXER
        if (still_alike := _repeats(own + refined).sum()) < 0.9 * alike:
            beside, alike = refined, still_alike
    counts = np.bincount(pd.factorize(own + beside)[0])
    all_repeat_alike = len(counts) >= 20 and np.gcd.reduce(counts) > 1
    by_chance = 4 * _repeats(np.random.default_rng(0).permutation(own) + beside).sum()
    is_beyond_chance = repeats.sum() >= by_chance + 2 * np.sqrt(by_chance) + least
    return np.flatnonzero(repeats & (all_repeat_alike or is_beyond_chance))


def duplicated_series(values: np.ndarray, sequence: Sequence) -> np.ndarray:
    """The rows of the series, such as a household's bills, whose values all equal another's."""
    assert sequence.series is not None
    starts = np.flatnonzero(np.diff(sequence.series, prepend=-1))
    lengths = np.diff(starts, append=len(sequence.rows))
    place = np.arange(len(sequence.rows)) - np.repeat(starts, lengths)
    ordered = values[sequence.rows]
    hashes = pd.util.hash_array(_hashes([ordered, place], len(place)))
    halves = [np.add.reduceat(hashes * (place % 2 == half), starts) for half in (0, 1)]
    varies = np.maximum.reduceat(ordered, starts) > np.minimum.reduceat(ordered, starts)
    judged = np.flatnonzero((lengths >= _SHORTEST_SERIES) & varies)
    is_copy = np.zeros(len(starts), bool)
    is_copy[judged[duplicated_rows(halves[0][judged], [halves[1][judged]])]] = True
    return np.sort(sequence.rows[np.repeat(is_copy, lengths)])


def duplicates(table: Table, rows: np.ndarray, what: str = "rows") -> Finding | None:
    """`rows` are those that `duplicated_rows` found."""
    if not len(rows):
        return None
    share = len(rows) / len(table)
    return Finding(
        f"{table.place_of(rows)}: these {what} are duplicates of earlier ones. They are "
        f"{share:.0%} of the table, and each counts as new evidence, so the intervals are too "
        "narrow.",
        "Keep one of each. A join, or a file that was appended twice, is the usual cause.",
        share,
        fails=share >= _MANY,
    )


def _excess_ties(later: np.ndarray, earlier: np.ndarray, step: float) -> float:
    """How many more pairs are equal than rounding explains, less four standard errors.

    Rounding alone makes a difference of none about as likely as one of a step.
    """

    def counts(gaps: np.ndarray) -> tuple[Any, Any]:
        return np.count_nonzero(gaps == 0), np.count_nonzero((gaps > 0) & (gaps < 1.5 * step)) / 2

    ties, near = counts(np.abs(later - earlier))
    if not ties:
        return 0.0
    shuffled_ties, shuffled_near = counts(np.abs(later - np.roll(earlier, len(earlier) // 3)))
    heaped = max(shuffled_ties - shuffled_near, 0)  # as when some readings are in tens
    expected = 1.3 * near + 5 * heaped
    return ties - expected - 4 * np.sqrt(2 * expected + 1)


def _is_sorted(values: np.ndarray) -> bool:
    steps = np.diff(values)
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(min(rises, falls) < 0.2 * (rises + falls))


def resolution_of(values: np.ndarray) -> float:
    """The least difference between the values that are not rare, such as a meter's step."""
    distinct, counts = np.unique(values[:_MOST_COMPARED], return_counts=True)
    gaps = np.diff(distinct)
    if not len(gaps) or counts.mean() < 2:
        return float(gaps.min()) if len(gaps) else 0.0
    return float(np.quantile(gaps, 0.1))


def copies(
    table: Table, column: str, values: np.ndarray, step: float, sequences: Iterable[Sequence]
) -> Finding | None:
    """Outcomes that repeat an earlier row's exactly. `step` is that to which they are rounded."""
    large = np.where(values > _LEAST_STEPS * step, values, np.nan)

    def pairs(sequence: Sequence, lag: int, most: int | None) -> tuple[np.ndarray, np.ndarray]:
        rows = sequence.rows[:most]
        kept = ~np.isnan(large[rows[lag:]])
        if sequence.series is not None:
            kept &= sequence.series[:most][lag:] == sequence.series[:most][:-lag]
        return rows[lag:][kept], rows[:-lag][kept]

    def excess_share(candidate: tuple[Sequence, int]) -> float:
        later, earlier = pairs(*candidate, _MOST_COMPARED)
        judged = np.count_nonzero(~np.isnan(large[candidate[0].rows[:_MOST_COMPARED]]))
        return _excess_ties(values[later], values[earlier], step) / max(int(judged), 1)

    unsorted = [x for x in sequences if x.series is not None or not _is_sorted(values[x.rows])]
    candidates = [(x, lag + 1) for x in unsorted for lag in range(min(x.lags, len(x.rows) - 1))]
    shares = list(map(excess_share, candidates))
    if max(shares, default=0) < _SOME:
        return None
    sequence, lag = candidates[int(np.argmax(shares))]
    later, earlier = pairs(sequence, lag, None)
    rows = np.sort(later[values[later] == values[earlier]])
    return Finding(
        f"{table.place_of(rows, column)}: the value is exactly that of "
        f"{sequence.earlier.format(lag=lag)}, in {len(rows) / len(later):.0%} of such pairs. That "
        "is far more than chance, so many were probably copied, or estimated and not measured. "
        "A copy cannot respond to a price.",
        "Leave out the rows that were not measured, with `where`.",
        max(shares),
        fails=max(shares) >= _MANY / 2,
    )


def fillings(
    table: Table, column: str, values: np.ndarray, step: float, groupings: list[Grouping]
) -> Finding | None:
    """Outcomes that are exactly the mean of the table, or of a group, far too often."""
    whole = Grouping("", np.zeros(len(values), int), pd.Index([0]))
    best, rows, where = _SOME, np.zeros(0, int), ""
    for name, codes, labels in (whole, *groupings):
        if len(values) < _LEAST_IN_GROUP * len(labels):
            continue
        means = np.bincount(codes, values) / np.bincount(codes)
        steps_away = np.abs(values - means[codes]) / max(step, 1e-9 * means.max())
        is_mean = steps_away <= 0.5
        expected = 1.15 * (np.count_nonzero(steps_away < 1.5) - is_mean.sum()) / 2
        excess = (is_mean.sum() - expected - 4 * np.sqrt(1.5 * expected + 1)) / len(values)
        if excess > best and np.median(means) > _LEAST_STEPS * step:
            best, rows = excess, np.flatnonzero(is_mean)
            where = f"for its '{name}'" if name else "of the table"
    if not len(rows):
        return None
    return Finding(
        f"{table.place_of(rows, column)}: the value is the mean {where}, in far more rows than "
        "chance gives. So blanks were probably filled in, and those cannot respond to a price.",
        "Leave out the rows that were not measured, with `where`.",
        best,
        fails=best >= _MANY / 2,
    )
