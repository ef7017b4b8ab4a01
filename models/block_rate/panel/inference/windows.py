"""A panel's likelihood from a table, with each household's effect integrated out.

A household's effects act as one shift in the log demand of all its bills. The integral over that
shift is a trapezoid rule, whose error falls faster than any power of its step. The step is the
table's own, so each bill reads one strip of its row. The nodes are levels of the household's
demand, and not values of its effect, so they stay on its posterior as the parameters move.

A household needs only the nodes where that posterior has mass. They are covered by *windows* of one
length: one window for most households, and several for one with few bills or erratic ones.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import field
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from demandzoo.kernels.block_rate.interpolation import TAPS, interpolated_sums
from demandzoo.kernels.cores import across_cores, with_static
from demandzoo.kernels.layouts import STATIC
from demandzoo.kernels.memory import map_rows
from demandzoo.kernels.normal import normal_logpdf
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.block_rate.inference.table.cells import Shapes, shapes_of
from demandzoo.models.block_rate.inference.table.costs import table_pays
from demandzoo.models.block_rate.inference.table.likelihood import (
    coarse_resolution,
    incomes_for,
    resolution_for,
    sketches_at,
)
from demandzoo.models.block_rate.inference.table.lookup import Evaluated, Resolution, Table
from demandzoo.models.block_rate.inputs.data import block_of_reading, log_level
from demandzoo.models.block_rate.panel.distribution import shift_variance
from demandzoo.models.block_rate.panel.inputs.data import EFFECT, Panel
from demandzoo.models.common.programs import Program, Trace, recorded, trace_at

_SCAN_LENGTH = 32
_NEGLIGIBLE = 1e-4  # a node's share of its household's likelihood
_PRIOR_REACH = 5.5  # sds of the effects


def lattice_is_slower(data: Panel) -> bool:
    """Whether a table pays, against about ten evaluations of each bill's own density."""
    return table_pays(data, 10 * len(data.free), integrating=True)


class Bundles(NamedTuple):
    """The bills of each window, in bundles of one size so that they add up as arrays."""

    bill: np.ndarray  # [slot, bundle]
    present: np.ndarray  # [slot, bundle]: False for padding
    window: np.ndarray  # [bundle]


def _bundled(household: np.ndarray, owner: np.ndarray) -> Bundles:
    """`household` is each bill's, and `owner` is each window's."""
    counts = np.bincount(household)
    order = np.argsort(household, kind="stable")
    bills = counts[owner]
    sizes = range(1, min(bills.max(), 36) + 1)
    size = min(sizes, key=lambda size: (-(-bills // size)).sum() * (size + 1))
    bundles = -(-bills // size)
    window = np.repeat(np.arange(len(owner)), bundles)
    rank = np.arange(len(window)) - (bundles.cumsum() - bundles)[window]
    place = size * rank + np.arange(size)[:, None]
    first = (counts.cumsum() - counts)[owner][window]
    bill = order[first + np.minimum(place, bills[window] - 1)]
    return Bundles(bill.astype(np.int32), place < bills[window], window.astype(np.int32))


@pytree
class Windows:
    bundles: Bundles
    owner: np.ndarray  # [window]: its household
    first: np.ndarray  # [window]: the level of its first node, in steps
    length: int = field(metadata=STATIC)

    @classmethod
    def covering(cls, household: np.ndarray, low: np.ndarray, high: np.ndarray) -> Self:
        """The cheapest windows that cover each household's nodes from `low` to `high`."""
        needed = high - low + 1
        bills = np.bincount(household)

        def cost(length: int) -> int:
            return -(-needed // length) @ (bills + 4) * (length + 2 * TAPS)

        length = min(range(8, 65, 2), key=cost)
        counts = -(-needed // length)
        owner = np.repeat(np.arange(len(low)), counts)
        rank = np.arange(len(owner)) - (counts.cumsum() - counts)[owner]
        first = (low - (counts * length - needed) // 2)[owner] + length * rank
        return cls(_bundled(household, owner), owner.astype(np.int32), first * 1.0, length)


class _Terms(NamedTuple):
    """Each node's shift, and the log of its part of the household's likelihood."""

    shift: Float[Array, "window node"]
    log_term: Float[Array, "window node"]


class _AtValues(NamedTuple):
    """What the integrals need of the program, at one value of the parameters."""

    table: Evaluated
    place: Array  # [household]: its level without its effect, in steps
    prior_sd: Array  # [household]: of its shift


@pytree
class Households:
    """A `Likelihood` whose units are the households. The trace must have their effects at zero."""

    table: Table
    windows: Windows
    scan: Windows  # one window each, which is moved over all the levels
    household: np.ndarray  # [bill], numbered among these bills
    first_bill: np.ndarray  # [household]
    block: np.ndarray  # [bill]: that of its reading
    bill_share: np.ndarray  # [bill]: one over its household's count

    @classmethod
    def _everywhere(cls, data: Panel, shapes: Shapes, resolution: Resolution) -> Self:
        table = Table.of(data, shapes, resolution)
        first_bill, household = np.unique(data.household, True, True)[1:]
        zeros = np.zeros(len(first_bill), int)
        owner = np.arange(len(first_bill))
        scan = Windows(_bundled(household, owner), owner, zeros * 1.0, _SCAN_LENGTH)
        share = 1 / np.bincount(household)[household]
        return cls(table, scan, scan, household, first_bill, block_of_reading(data), share)

    def _with_windows(self, low: np.ndarray, high: np.ndarray) -> Self:
        return dataclasses.replace(self, windows=Windows.covering(self.household, low, high))

    @classmethod
    def anywhere(cls, data: Panel) -> Self:
        shapes = shapes_of(data, incomes=2)
        by_household = pd.Series(log_level(data)).groupby(data.household)
        sd = float(np.nan_to_num(by_household.std().median(), nan=data.typical.spread))
        resolution = coarse_resolution(data, shapes, sd)
        step = min(resolution.step, 1.2 * sd / by_household.size().median() ** 0.5)
        step = max(step, resolution.step / 2)
        whole = cls._everywhere(data, shapes, resolution._replace(step=step))
        zeros = np.zeros(whole.units, int)
        return whole._with_windows(zeros, zeros + len(whole.table.levels) - 1)

    @classmethod
    def around(
        cls, program: Program, data: Panel, points: Sequence[Values], fineness: float
    ) -> Self:
        points = [x | {EFFECT: jnp.zeros((len(data.rows), len(data.loading)))} for x in points]
        shapes = shapes_of(data, incomes_for(fineness))
        sketches = sketches_at(program, data, points, shapes)
        placed = jax.device_put(data)
        prior_sds = np.array([_prior_sd_range(program, placed, values) for values in points])
        resolution = resolution_for(sketches, fineness, _PRIOR_REACH * prior_sds.max())
        # The step must also resolve the posterior of a household with many bills.
        bills = np.quantile(np.bincount(data.household)[data.household], 0.9)
        bill_sd = min(float(each.bulk_sd) for each in sketches)
        posterior_sd = 1 / np.hypot(bills**0.5 / bill_sd, 1 / prior_sds.min())
        medians = pd.Series(log_level(data)).groupby(data.household).median()
        resolution = resolution._replace(
            step=min(resolution.step, 0.9 * fineness * posterior_sd),
            lowest=min(resolution.lowest, medians.min() - 2 * bill_sd),
            highest=max(resolution.highest, medians.max() + 2 * bill_sd),
        )
        whole = cls._everywhere(data, shapes, resolution)
        arguments = (jax.device_put(whole), placed)
        support = _support.ready(*arguments, points[0], program=program)
        low, high = np.swapaxes(across_cores(lambda x: support(*arguments, x), points), 0, 1)
        spare = round(1 / fineness**2)
        return whole._with_windows(low.min(0) - spare, high.max(0) + spare)

    @property
    def units(self) -> int:
        return len(self.first_bill)

    def _mean(self, by_bill: Array) -> Array:
        return jax.ops.segment_sum(by_bill * self.bill_share, self.household, self.units)

    def _at(self, program: Program, data: Panel, trace: Trace) -> _AtValues:
        readings = trace["quantity"]["fn"]
        table = self.table.at(program, recorded(trace), readings)
        demand = readings.demand
        in_block = jnp.take_along_axis(demand.conditional, self.block[None], 0)[0]
        centre = readings.components.bulk(jnp.reshape(demand.noise_sd, ()))[0]
        level = self._mean(in_block - self.table.cells.offset) + centre
        variance = shift_variance(trace[EFFECT]["fn"], data, self.first_bill)
        return _AtValues(table, (level - self.table.levels[0]) / self.table.step, variance**0.5)

    def _terms(self, at: _AtValues, windows: Windows, moved: "Array | float" = 0.0) -> _Terms:
        """`moved` is added to the windows' levels, in steps."""
        cells = self.table.cells
        bundles = windows.bundles
        start = windows.first + moved - at.place[windows.owner]
        place = at.table.place[bundles.bill] + start[None, bundles.window]
        rows, weights = (
            jnp.take(x, bundles.bill, axis=1).swapaxes(0, 1) for x in (cells.rows, cells.weights)
        )
        weights *= bundles.present[:, None]
        bills = interpolated_sums(at.table.log_probability, rows, weights, place, windows.length)
        if len(bundles.window) > len(windows.owner):
            bills = jax.ops.segment_sum(bills, bundles.window, len(windows.owner), True)
        shift = self.table.step * (start[:, None] + jnp.arange(windows.length)[None])
        prior = normal_logpdf(shift, 0, at.prior_sd[windows.owner, None])
        return _Terms(shift, bills + prior + jnp.log(self.table.step))

    def _scanned(self, at: _AtValues, moved: float) -> _Terms:
        """The terms at all the table's levels, as [household, node]."""
        firsts = moved + jnp.arange(0, len(self.table.levels), self.scan.length)
        parts = map_rows(lambda first: self._terms(at, self.scan, first), firsts)
        return _Terms(*(jnp.moveaxis(part, 0, 1).reshape(self.units, -1) for part in parts))

    def _greatest(self, by_window: Array) -> Array:
        return jax.ops.segment_max(by_window, self.windows.owner, self.units, True)

    def _integrals(self, at: _AtValues) -> Array:
        owner = self.windows.owner
        terms = self._terms(at, self.windows).log_term
        top = jax.lax.stop_gradient(self._greatest(terms.max(1)))
        by_window = jnp.exp(terms - top[owner, None]).sum(1)
        return top + jnp.log(jax.ops.segment_sum(by_window, owner, self.units, True))

    def by_unit(self, program: Program, data: Panel, trace: Trace) -> Array:
        at = self._at(program, data, trace)
        constant = jax.ops.segment_sum(self.table.cells.constant, self.household, self.units)
        return jnp.where(at.table.allowed, self._integrals(at) + constant, -jnp.inf)

    def error(self, program: Program, data: Panel, trace: Trace) -> Array:
        """The rule is tested against one on all the levels, halfway between its own nodes.

        The table is tested against the program's density, at a draw of each household's shift from
        each half of its posterior. One draw is too noisy where a component is narrow.
        """
        at = self._at(program, data, trace)
        shifts, terms = self._scanned(at, 0.5)
        of_rule = logsumexp(terms, 1) - self._integrals(at)
        below = jax.nn.softmax(terms, 1).cumsum(1)
        within = jax.random.uniform(jax.random.key(0), (self.units,))

        def add(half: Array, total: Array) -> Array:
            quantile = (half + within) / 2
            shift = jax.vmap(jnp.interp)(quantile, below, shifts + self.table.step / 2)
            shift = shift[self.household]
            exact = trace["quantity"]["fn"].shifted(shift).log_prob(data.quantity)
            gap = exact - self.table.by_bill(at.table, shift)
            return total + jnp.exp(jax.ops.segment_sum(gap, self.household, self.units))

        of_table = jnp.log(jax.lax.fori_loop(0, 2, add, jnp.zeros(self.units)) / 2)
        return (of_rule + of_table).sum()

    def draw_shifts(self, key: PRNGKeyArray, program: Program, data: Panel, trace: Trace) -> Array:
        """A draw of each household's shift. Its nodes get a random offset, so it may be any."""
        offset_key, pick_key = jax.random.split(key)
        owner = self.windows.owner
        moved = jax.random.uniform(offset_key, (self.units,), minval=-0.5, maxval=0.5)[owner]
        shifts, terms = self._terms(self._at(program, data, trace), self.windows, moved)
        top = self._greatest(terms.max(1))
        weights = jnp.exp(terms - top[owner, None]).cumsum(1)
        within_key, between_key = jax.random.split(pick_key)
        level = jax.random.uniform(within_key, owner.shape) * weights[:, -1]
        picked = jnp.take_along_axis(shifts, (weights < level[:, None]).sum(1)[:, None], 1)[:, 0]
        score = jnp.log(weights[:, -1]) + jax.random.gumbel(between_key, owner.shape)
        return self._greatest(jnp.where(score == self._greatest(score)[owner], picked, -jnp.inf))


@with_static("program")
def _prior_sd_range(program: Program, data: Panel, values: Values) -> Array:
    prior = trace_at(program, data, values)[EFFECT]["fn"]
    variance = shift_variance(prior, data, jnp.arange(len(data.free)))
    return jnp.stack([variance.min(), variance.max()]) ** 0.5


@with_static("program")
def _support(likelihood: Households, data: Panel, values: Values, *, program: Program) -> Array:
    """The first and the last node at which each household's posterior has mass."""
    at = likelihood._at(program, data, trace_at(program, data, values))
    terms = likelihood._scanned(at, 0.0).log_term
    matters = terms > terms.max(1, keepdims=True) + np.log(_NEGLIGIBLE)
    return jnp.stack([matters.argmax(1), terms.shape[1] - 1 - matters[:, ::-1].argmax(1)])
