"""The table for a set of bills, worked out from the program's own distribution of readings."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from demandzoo.kernels.block_rate.demand import Row
from demandzoo.kernels.block_rate.interpolation import interpolated_sums
from demandzoo.kernels.block_rate.table import PANEL_NODES, Nodes, probabilities
from demandzoo.kernels.layouts import FAR
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.block_rate.distribution import BlockDemand
from demandzoo.models.block_rate.inference.table.cells import Cells, Shapes, cells_of
from demandzoo.models.block_rate.inputs.data import BillData, take_rows
from demandzoo.models.common.programs import Program, trace_at

_LEAST_PROBABILITY = 1e-280


class Resolution(NamedTuple):
    """How fine and how wide a table is. All are in logs of use, scaled to one length of period."""

    spacing: float  # the mean gap between the nodes for intended use
    reading_step: float  # between readings that are interpolated
    step: float  # between the levels of demand
    lowest: float  # level of demand
    highest: float
    margin: float  # how far the nodes reach beyond the readings


class Evaluated(NamedTuple):
    """A table at one value of the parameters."""

    log_probability: Array  # [row, level]
    place: Row  # each bill's level of demand, in steps from the first
    allowed: Array  # whether the parameters meet the separability condition


@pytree
class Table:
    """A bill's level is its conditional log demand in its shape's usual block, at a typical taste.

    That stays close to its readings whatever the parameters, so one range of levels serves.
    """

    cells: Cells
    anchors: BillData  # the bill of each slab
    edges: np.ndarray  # of the panels of nodes
    levels: np.ndarray

    @classmethod
    def of(cls, data: BillData, shapes: Shapes, resolution: Resolution) -> Self:
        spacing, reading_step, step, lowest, highest, margin = resolution
        cells = cells_of(data, shapes, reading_step)
        ends = cells.ends[cells.ends > -FAR]
        first_threshold = (data.log_upper[0] - cells.offset).min()
        low = min(ends.min() - margin, first_threshold, max(lowest, ends.min() - 3 * margin))
        high = max(ends.max() + margin, min(highest, ends.max() + 3 * margin))
        width = PANEL_NODES * spacing
        edges = np.arange(low, high + width, width)
        levels = np.arange(lowest, highest + step, step)
        return cls(cells, take_rows(data, cells.anchor), edges, levels)

    @property
    def step(self) -> Array:
        return self.levels[1] - self.levels[0]

    @property
    def spacing(self) -> Array:
        """The mean gap between the nodes."""
        return (self.edges[1] - self.edges[0]) / PANEL_NODES

    @property
    def entries(self) -> int:
        return self.cells.is_zero.size * len(self.levels)

    def at(self, program: Program, values: Values, readings: BlockDemand) -> Evaluated:
        """`readings` is the program's distribution of all the bills, at these values."""
        cells = self.cells
        anchors: BlockDemand = trace_at(program, self.anchors, values)["quantity"]["fn"]
        demand = anchors.demand
        tastes = anchors.components
        noise_sd = jnp.reshape(demand.noise_sd, ())
        last = demand.conditional[-1]
        pivot = demand.conditional[cells.usual_block, cells.first_slab] - last[cells.first_slab]
        pivot += tastes.bulk(noise_sd)[0]
        offset = jnp.asarray(cells.offset)[cells.anchor]
        choices = anchors.rule.choices(demand.shifted(offset - pivot - last))
        by_slab = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(x), len(last))).T, choices)
        zero_share = 0.0 if anchors.zero_share is None else anchors.zero_share

        edges = self.edges[None] + offset[:, None]
        nodes = jax.vmap(Nodes.of, (0, 0, None))(by_slab, edges, demand.turns is not None)

        @jax.checkpoint
        def slab(parts: tuple[Nodes, Array]) -> Array:
            return probabilities(*parts, self.levels, noise_sd, tastes, self.spacing)

        occupied = jax.lax.map(slab, (nodes, cells.ends + offset[:, None, None]))
        chance = (1 - zero_share) * occupied + zero_share * cells.is_zero[..., None]
        table = jnp.log(jnp.maximum(chance, _LEAST_PROBABILITY))
        slab_of_bill = cells.rows[0] // cells.is_zero.shape[1]
        level = readings.demand.conditional[-1] - cells.offset + pivot[slab_of_bill]
        place = (level - self.levels[0]) / self.step
        return Evaluated(table.reshape(-1, len(self.levels)), place, anchors.allowed.all())

    def by_bill(self, evaluated: Evaluated, shift: "Row | float" = 0.0) -> Row:
        """Each bill's log likelihood, with its log demand moved by `shift`."""
        cells = self.cells
        place = evaluated.place + shift / self.step
        terms = (cells.rows[None], cells.weights[None], place[None])
        return interpolated_sums(evaluated.log_probability, *terms, 1)[:, 0] + cells.constant
