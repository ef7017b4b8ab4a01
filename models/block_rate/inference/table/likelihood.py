"""A cross-section's likelihood from a table, and the choice of that table's resolution."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from demandzoo.kernels.block_rate.demand import Row
from demandzoo.kernels.block_rate.tastes import Components
from demandzoo.kernels.cores import with_static
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.block_rate.inference.table.cells import Shapes, shapes_of
from demandzoo.models.block_rate.inference.table.lookup import Resolution, Table
from demandzoo.models.block_rate.inputs.data import BillData, log_reading
from demandzoo.models.common.programs import Program, Trace, recorded, trace_at

_LEAST_WEIGHT = 0.02  # of a component that the table must resolve


class Likelihood(Protocol):
    """The likelihood of independent units, which are bills or households, read from a table."""

    @classmethod
    def anywhere(cls, data: Any) -> Self:
        """A coarse one that serves any plausible parameters, for a first search."""

    @classmethod
    def around(cls, program: Program, data: Any, points: Sequence[Values], fineness: float) -> Self:
        """One that serves parameters like these. Its steps are `fineness` times the usual ones."""

    @property
    def units(self) -> int: ...

    @property
    def table(self) -> Table: ...

    def by_unit(self, program: Program, data: Any, trace: Trace) -> Array:
        """Each unit's log likelihood, from the program's trace on these data."""

    def error(self, program: Program, data: Any, trace: Trace) -> Array:
        """How far the program's own log likelihood is above the sum of those."""


class Sketch(NamedTuple):
    """What sets a table's resolution, at one value of the parameters."""

    noise_sd: Array
    tastes: Components
    bulk_sd: Array  # of v + u
    level: Row  # each bill's


@with_static("program")
def sketch(program: Program, data: BillData, values: Values, block: Array) -> Sketch:
    readings = trace_at(program, data, values)["quantity"]["fn"]
    noise_sd = jnp.reshape(readings.demand.noise_sd, ())
    centre, bulk_sd = readings.components.bulk(noise_sd)
    level = jnp.take_along_axis(readings.demand.conditional, block[None], 0)[0] + centre
    return Sketch(noise_sd, readings.components, bulk_sd, level)


def sketches_at(
    program: Program, data: BillData, points: Sequence[Values], shapes: Shapes
) -> list[Sketch]:
    block = shapes.usual_block[shapes.of_bill]
    placed = jax.device_put(data)
    found = [jax.device_get(sketch(program, placed, values, block)) for values in points]
    return [each._replace(level=each.level - shapes.offset) for each in found]


def incomes_for(fineness: float) -> int:
    return round(2 + 1 / fineness)


def resolution_for(sketches: list[Sketch], fineness: float, reach: float = 0.0) -> Resolution:
    """A resolution for the narrowest features at any of these points, with levels to spare.

    `reach` is how far household effects may move a bill's level.
    """
    noise_sd = min(float(each.noise_sd) for each in sketches)
    taste_sd = min(
        float(each.tastes.sd[np.exp(each.tastes.log_weight) > _LEAST_WEIGHT].min())
        for each in sketches
    )
    is_mixture = len(sketches[0].tastes.sd) > 1
    if is_mixture and taste_sd < noise_sd / 2:
        # The data can hardly tell such an sd from zero. The table widens any below about this.
        taste_sd = 0.22 * noise_sd
    spacing = 0.7 / np.hypot(1 / noise_sd, 1 / taste_sd)
    if is_mixture:  # a spare component may be narrower elsewhere
        spacing = min(spacing, 0.4 * noise_sd)
    step = 0.42 * np.hypot(taste_sd, noise_sd / 2)
    levels = np.array([each.level for each in sketches])
    reach += (np.ptp(levels, axis=0).max() + 3 * step) / fineness
    margin = 6 * max(float(each.noise_sd) for each in sketches)
    ends = (levels.min() - reach, levels.max() + reach)
    return Resolution(
        fineness * spacing, fineness * 0.25 * noise_sd, fineness * step, *ends, margin
    )


def coarse_resolution(data: BillData, shapes: Shapes, sd: float) -> Resolution:
    """One that covers all the readings, for shocks whose sd may be as small as `sd`."""
    y = log_reading(data.quantity, data.rounding) - shapes.offset
    spread = float(data.typical.spread)
    sd = max(sd, 0.2 * spread)
    return Resolution(0.2 * sd, 0.2 * sd, 0.35 * sd, y.min() - spread, y.max() + spread, 3 * sd)


@pytree
class Bills:
    """A `Likelihood` whose units are the bills."""

    table: Table

    @classmethod
    def anywhere(cls, data: BillData) -> Self:
        shapes = shapes_of(data, incomes=2)
        sd = 0.6 * float(data.typical.spread)
        return cls(Table.of(data, shapes, coarse_resolution(data, shapes, sd)))

    @classmethod
    def around(
        cls, program: Program, data: BillData, points: Sequence[Values], fineness: float
    ) -> Self:
        shapes = shapes_of(data, incomes_for(fineness))
        resolution = resolution_for(sketches_at(program, data, points, shapes), fineness)
        return cls(Table.of(data, shapes, resolution))

    @property
    def units(self) -> int:
        return len(self.table.cells.offset)

    def by_unit(self, program: Program, data: BillData, trace: Trace) -> Array:
        evaluated = self.table.at(program, recorded(trace), trace["quantity"]["fn"])
        return jnp.where(evaluated.allowed, self.table.by_bill(evaluated), -jnp.inf)

    def error(self, program: Program, data: BillData, trace: Trace) -> Array:
        exact = trace["quantity"]["fn"].log_prob(data.quantity)
        return (exact - self.by_unit(program, data, trace)).sum()
