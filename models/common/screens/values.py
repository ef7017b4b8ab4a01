"""Values that are not measurements: codes for missing ones, totals, and the edges of a trimming."""

from collections.abc import Collection, Iterable, Iterator, Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtri

from demandzoo.models.common.screens.findings import Finding
from demandzoo.models.common.screens.groupings import Grouping
from demandzoo.models.tables.files.cells import best_numbers, is_missing_code
from demandzoo.models.tables.table import Table

_EDGE = 25  # rows, whose spacing measures the density at a tail's end
_FEWEST_FOR_TAILS = 150
# The density at a tail's end, times the sd. A normal has this where about 1% has been cut off.
STEEP = 0.025
_FEWEST_ADDED = 3  # rows that a total must add up, since fewer often agree by chance


def numbers_in(table: Table, columns: Iterable[str | None]) -> dict[str, np.ndarray]:
    """Those of the columns that hold numbers, as the table has them."""
    found = {}
    for column in dict.fromkeys(filter(None, map(table.header, columns))):
        cells = table[column]
        if cells.dtype.kind in "iuf":
            found[column] = cells.to_numpy(float, na_value=np.nan)
        elif cells.dtype.kind == "O" and np.isfinite(best_numbers(cells.dropna()[:50])).all():
            found[column] = best_numbers(cells)
    return found


def _codes_among(values: np.ndarray, is_price: bool) -> list[float]:
    """The codes such as 9999 that lie far beyond the other values, or that far too many rows have.

    Real prices often end in nines, so only the first counts for them.
    """
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    is_short = np.abs(distinct * 100 - np.round(distinct * 100)) < 1e-6
    is_code = is_short & ((np.abs(distinct) >= 77) | (distinct <= -9))
    digits = np.abs(distinct) / 10 ** np.floor(np.log10(np.maximum(np.abs(distinct), 1)))
    is_code &= (digits >= 7.7) | (np.abs(distinct) > 2e9)
    is_code[is_code] = list(map(is_missing_code, distinct[is_code]))
    rest, rest_counts = distinct[~is_code], counts[~is_code]
    if len(rest) < 2:
        return []
    reach = rest[-1] - rest[0]
    found = []
    for code, count in zip(distinct[is_code], counts[is_code], strict=True):
        is_far = code > rest[-1] + reach or code < rest[0] - reach or code < 0 <= rest[0]
        place = np.searchsorted(rest, code)
        nearby = rest_counts[max(place - 5, 0) : place + 5]
        is_heaped = count >= max(5, len(values) / 500) and count > 6 * nearby.mean()
        if is_far or (is_heaped and not is_price):
            found.append(float(code))
    return found


def sentinels(
    table: Table, columns: Mapping[str, np.ndarray], prices: Collection[str | None] = ()
) -> Finding | None:
    price_columns = set(map(table.header, prices))
    places = []
    count = 0
    for column, values in columns.items():
        if codes := _codes_among(values, column in price_columns):
            rows = np.flatnonzero(np.isin(values, codes))
            places.append(table.place_of(rows, column))
            count += len(rows)
    if not places:
        return None
    return Finding(
        f"{'; and '.join(places[:3])}: this looks like a code for a missing value, and is being "
        "read as a number.",
        "Fill in the real values, or leave those rows out with `where`.",
        count,
    )


def _agree(total: np.ndarray, parts: np.ndarray) -> np.ndarray:
    return (total > 0) & (np.abs(total - parts) <= 5e-4 * total)


def _running_totals(values: np.ndarray) -> np.ndarray:
    """The rows that add up all others, or those since the last such row, or until the next."""
    total = values.sum()
    grand = np.flatnonzero(_agree(values, total - values) & (np.count_nonzero(values) > 4))
    found = list(grand if len(grand) == 1 else ())
    large = np.flatnonzero(values > 3 * np.quantile(values[:100_000], 0.8))
    sums = np.append(0, np.cumsum(values))
    for neighbours in (np.append(-1, large[:-1]), np.append(large[1:], len(values))):
        start = np.minimum(large, neighbours[: len(large)]) + 1
        stop = np.maximum(large, neighbours[: len(large)])
        adds_up = _agree(values[large], sums[stop] - sums[start]) & (stop - start >= _FEWEST_ADDED)
        if adds_up.sum() >= max(2, len(large) / 2):
            found += list(large[adds_up])
    return np.unique(found).astype(int)


def _group_totals(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The rows that add up the rest of their group, if most groups have one or theirs is large."""
    sums = np.bincount(codes, values)
    parts = np.bincount(codes, values > 0) - 1
    rows = np.flatnonzero(_agree(values, sums[codes] - values))
    rows = rows[parts[codes[rows]] >= _FEWEST_ADDED]
    if len(rows) >= max(2, (parts >= _FEWEST_ADDED).sum() / 2):
        return rows
    return rows[parts[codes[rows]] >= 30]


def _mean_at_an_end(values: np.ndarray) -> np.ndarray:
    """A first or last row that is the mean of the others, to more digits than chance gives."""
    ends = np.array([0, len(values) - 1])
    means = (values.sum() - values[ends]) / (len(values) - 1)
    is_whole = np.count_nonzero(values % 1) == 1
    tolerance = np.where(is_whole & (values[ends] % 1 > 0), 0.0501, 2e-5 * values.std())
    return ends[(np.abs(values[ends] - means) < tolerance) & (is_whole | (values[ends] % 1 > 0))]


def totals(
    table: Table, columns: Mapping[str, np.ndarray], groupings: list[Grouping]
) -> Finding | None:
    """Rows that are the sum or the mean of others, whatever their label."""

    def candidates() -> Iterator[tuple[str, np.ndarray, str]]:
        for column, cells in columns.items():
            values = np.nan_to_num(cells)
            yield column, _running_totals(values), "the sum of other rows"
            for each in groupings:
                yield column, _group_totals(values, each.codes), f"the sum for its '{each.column}'"
        for column, cells in columns.items():
            yield column, _mean_at_an_end(np.nan_to_num(cells)), "the mean of the other rows"

    if len(table) <= _FEWEST_ADDED:
        return None
    for column, rows, what in candidates():
        if len(rows):
            return Finding(
                f"{table.place_of(rows, column)}: the value is {what}, so this is probably a "
                "summary, and not an observation.",
                "Delete such rows, or leave them out with `where`.",
                len(rows),
                fails="sum" in what or len(table) < 100,
            )
    return None


def _density_at_top(ordered: np.ndarray, count: int, sd: float) -> float:
    """That at the last of these values, times the sd. It is zero if they thin out as a tail does.

    In a normal tail the last 25 values spread about twice as wide as the 75 before them. Before a
    cliff they spread a third to a half as wide.
    """

    def ratio(outermost: float, middle: float, innermost: float) -> float:
        return (outermost - middle) / max(middle - innermost, 1e-300)

    places = np.array([0, _EDGE, 4 * _EDGE])
    ends = ordered[-1 - places]
    last = ends[0] - ends[1]
    if ratio(*ends) > min(0.43 * ratio(*-ndtri((places + 0.6) / count)), 0.8):
        return 0.0
    return min(_EDGE / count * sd / max(last, 1e-12), 1.0)


def steepness(values: np.ndarray, step: float) -> dict[str, float]:
    """How abruptly the "lower" and the "upper" tail end. Zeros and NaN are passed over.

    `step` is that to which the values are rounded. A light upper tail looks steep in logs, so it
    must also be steep in levels.
    """
    positive = values[values > step / 2]
    if len(positive) < _FEWEST_FOR_TAILS or len(pd.unique(positive[:10_000])) < 10:
        return {"lower": 0.0, "upper": 0.0}
    spread = np.sort(positive + step * np.random.default_rng(0).uniform(-0.5, 0.5, len(positive)))
    logs = np.log(spread)
    size = len(logs), logs.std()
    is_meters_end = positive.min() < 2.5 * step
    return {
        "lower": 0.0 if is_meters_end else _density_at_top(-logs[::-1], *size),
        "upper": _density_at_top(logs, *size) * bool(_density_at_top(spread, *size)),
    }


def cliff(place: str, what: str, edges: list[float], steep: float, fails: bool) -> Finding:
    at = " and ".join(f"{edge:.4g}" for edge in edges)
    return Finding(
        f"{place}: {what} stop at a cliff, at {at}, where a real tail would thin out. So the table "
        "was probably trimmed or capped, which hides part of the response to prices.",
        "Fit the whole table, with the rows or the values that were cut off.",
        steep,
        fails,
    )


def cliffs(
    table: Table,
    column: str,
    values: np.ndarray,
    step: float,
    tails: Collection[str],
    relative_sd: float = 0.0,
) -> Finding | None:
    """Those of the "lower" and "upper" `tails` that end while values are still dense.

    Cutting off a normal's tail flattens a slope by about twice the steepness. That fails if it is
    over a twentieth, and over twice the slope's `relative_sd`.
    """
    found = {x: steep for x, steep in steepness(values, step).items() if x in tails}
    if not (cut := [tail for tail in found if found[tail] > STEEP / 2]):
        return None
    edges = [values[values > 0].min() if tail == "lower" else values.max() for tail in cut]
    place = table.place_of(np.flatnonzero(np.isin(values, edges)), column)
    steep = sum(found.values())
    return cliff(place, "the values", edges, steep, fails=steep > max(STEEP, relative_sd))
