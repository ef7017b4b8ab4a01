"""Which rows a table needs, and which of them each bill reads. This runs once, on the host.

Bills have one *shape* if their demand differs only in level: they share their prices, their
elasticity and, once scaled to one length of period, their thresholds. A *cell* is a reading on a
shape, and is one row of the table. Two things vary too finely for that, and are interpolated.

- Exact readings, and those of a fine meter, read the four nearest rows of an even grid.
- Income changes a shape a little, through the virtual incomes. So each shape is tabulated at a few
  of its bills' incomes, and each bill reads the polynomial through those.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.kernels.block_rate.interpolation import TAPS, cubic_weights
from demandzoo.kernels.layouts import FAR
from demandzoo.models.block_rate.inputs.data import BillData, block_of_reading

_MOST_READINGS = 300  # distinct ones. With more, it pays to interpolate between them
_SLAB_COST = 30  # what starting a slab costs, in rows


class Shapes(NamedTuple):
    """The bills' shapes, and the bills that stand for each."""

    of_bill: np.ndarray  # [bill]
    offset: np.ndarray  # [bill]: the log length by which its use and thresholds are scaled
    usual_block: np.ndarray  # [shape]: the block of the median reading
    anchors: np.ndarray  # [income, shape]: bills at a few incomes. Spare places repeat the first
    weights: np.ndarray  # [income, bill]: Lagrange's, for those incomes


def _numbered(columns: list[np.ndarray]) -> np.ndarray:
    """A number for each distinct combination of these columns, from zero."""
    codes = np.zeros(len(columns[0]), int)
    for column in columns:
        each, distinct = pd.factorize(column)
        codes = pd.factorize(codes * len(distinct) + each)[0]
    return codes


def _shape_numbers(data: BillData, offset: np.ndarray) -> np.ndarray:
    upper = np.where(data.log_upper < FAR, data.log_upper - offset, FAR)
    level = [] if data.level is None else [data.level]
    return _numbered([*data.log_price.round(9), *upper.round(9), data.free, *level])


def _incomes(shape: np.ndarray, x: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Leja's points among each shape's values of x, and each bill's Lagrange weights for them.

    The first is the least. Each next one is farthest from those before, by the product of gaps.
    """
    anchors = [pd.Series(x).groupby(shape).idxmin().to_numpy()]
    distance = np.ones(len(x))
    while len(anchors) < count:
        gap = np.abs(x - x[anchors[-1]][shape])
        distance *= np.where(gap > 1e-9 * x, gap, 0)
        if not distance.any():
            break
        farthest = pd.Series(distance).groupby(shape).idxmax().to_numpy()
        anchors.append(np.where(distance[farthest] > 0, farthest, anchors[0]))
    spare = np.array(
        [np.zeros_like(anchors[0], bool), *(each == anchors[0] for each in anchors[1:])]
    )
    nodes = x[np.array(anchors)][:, shape]
    spare = spare[:, shape]
    weights = 1.0 * ~spare
    for one, other in np.argwhere(~np.eye(len(anchors), dtype=bool)):
        both = ~spare[one] & ~spare[other]
        weights[one, both] *= (x - nodes[other])[both] / (nodes[one] - nodes[other])[both]
    return np.array(anchors), weights


def shapes_of(data: BillData, incomes: int) -> Shapes:
    """`incomes` is the most incomes at which a shape is tabulated."""
    offsets = [np.zeros(len(data.free))] + ([] if data.log_length is None else [data.log_length])
    shape, offset = min(
        ((_shape_numbers(data, offset), offset) for offset in offsets), key=lambda x: x[0].max()
    )
    blocks = pd.Series(block_of_reading(data)).groupby(shape)
    usual_block = blocks.quantile(0.5, interpolation="lower").to_numpy(int)
    # The steps in log virtual income are nearly linear in the reciprocal of income.
    x = np.ones(len(shape)) if data.log_income is None else np.exp(offset - data.log_income[-1])
    return Shapes(shape, offset, usual_block, *_incomes(shape, x, incomes))


class _Readings(NamedTuple):
    """Intervals of scaled log use, and how each bill's likelihood comes from theirs."""

    ends: np.ndarray  # [2, interval]
    is_zero: np.ndarray  # [interval]
    taps: np.ndarray  # [tap, bill]: the intervals that it reads
    weights: np.ndarray  # [tap, bill]
    constant: np.ndarray  # [bill]: what is added to their weighted log probabilities


def _readings(data: BillData, offset: np.ndarray, step: float) -> _Readings:
    use = data.quantity
    half = 0.0 if data.rounding is None else data.rounding / 2
    with np.errstate(divide="ignore"):
        ends = np.maximum(np.log(np.maximum([use - half, use + half], 0)) - offset, -FAR)
    width = ends[1] - ends[0]
    on_grid = (use > 0) & (width < step / 4)
    on_grid &= half == 0 or len(np.unique(use[on_grid])) > _MOST_READINGS

    own = _numbered([np.where(on_grid, 0, use), np.where(on_grid, 0, offset)])
    firsts = np.unique(own, return_index=True)[1]
    own_ends = np.where(on_grid, -FAR, ends)[:, firsts]
    is_zero = use[firsts] == 0 if half else np.ones(len(firsts), bool)
    if not on_grid.any():
        return _Readings(own_ends, is_zero, own[None], np.ones((1, len(use))), np.zeros(len(use)))

    place = np.where(on_grid, ends.mean(0), ends[1, on_grid].min()) / step
    below = np.floor(place).astype(int)
    grid = step * np.arange(below.min() - 1, below.max() + TAPS - 1)
    grid_width = 2 * half * np.exp(-grid) if half else np.full(len(grid), step / 1000)
    points = below - below.min() + np.arange(TAPS)[:, None]
    weights = np.where(on_grid, cubic_weights(place - below), np.eye(TAPS)[:, :1])
    with np.errstate(divide="ignore"):
        scale = np.log(width) if half else -np.log(use)  # an exact reading has a density of use
    constant = np.where(on_grid, scale - (weights * np.log(grid_width)[points]).sum(0), 0)
    return _Readings(
        np.hstack([own_ends, [grid - grid_width / 2, grid + grid_width / 2]]),
        np.append(is_zero, np.zeros(len(grid), bool)),
        np.where(on_grid, len(firsts) + points, own),
        weights,
        constant,
    )


class Cells(NamedTuple):
    """The rows come in slabs of one size. Each slab is of one shape, at one income."""

    ends: np.ndarray  # [slab, 2, row]: the least and the greatest scaled log use of each reading
    is_zero: np.ndarray  # [slab, row]
    anchor: np.ndarray  # [slab]: the bill whose tariff and income it has
    first_slab: np.ndarray  # [slab]: the first of its shape
    usual_block: np.ndarray  # [slab]
    rows: np.ndarray  # [tap, bill]: the rows that each bill reads, numbered through all slabs
    weights: np.ndarray  # [tap, bill]
    constant: np.ndarray  # [bill]
    offset: np.ndarray  # [bill]


def _slab_size(counts: np.ndarray) -> int:
    sizes = np.unique(np.geomspace(4, max(counts.max(), 4), 30).round().astype(int))
    return min(sizes, key=lambda size: (-(-counts // size)).sum() * (size + _SLAB_COST))


def cells_of(data: BillData, shapes: Shapes, step: float) -> Cells:
    """`step` is that of the grid of readings, in log use."""
    readings = _readings(data, shapes.offset, step)
    intervals = len(readings.is_zero)
    incomes = len(shapes.anchors)
    is_spare = shapes.anchors == shapes.anchors[:1]
    income = np.where(is_spare, 0, np.arange(incomes)[:, None])[:, shapes.of_bill]
    wanted = (shapes.of_bill * incomes + income)[:, None] * intervals + readings.taps[None]
    cell_of_tap, cells = pd.factorize(wanted.ravel(), sort=True)
    kind, interval = np.divmod(cells, intervals)
    kinds, firsts, counts = np.unique(kind, return_index=True, return_counts=True)

    size = _slab_size(counts)
    slabs = -(-counts // size)
    row = np.arange(len(cells)) + np.repeat(size * (slabs.cumsum() - slabs) - firsts, counts)
    in_row = np.full(slabs.sum() * size, interval[0])
    in_row[row] = interval
    in_row = in_row.reshape(-1, size)
    shape, income = np.divmod(np.repeat(kinds, slabs), incomes)
    bills = len(shapes.of_bill)
    return Cells(
        np.moveaxis(readings.ends[:, in_row], 0, 1).copy(),
        readings.is_zero[in_row],
        shapes.anchors[income, shape],
        np.searchsorted(shape, shape),
        shapes.usual_block[shape],
        row[cell_of_tap].reshape(-1, bills).astype(np.int32),
        (shapes.weights[:, None] * readings.weights[None]).reshape(-1, bills),
        readings.constant,
        shapes.offset,
    )
