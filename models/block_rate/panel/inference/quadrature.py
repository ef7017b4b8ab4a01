"""One varying effect, integrated out on a grid. It pays when many bills are identical."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array

from demandzoo.kernels.approximations.modes import (
    Mode,
    comparable,
    find_modes,
    value_and_gradient_of,
    within_reach,
)
from demandzoo.kernels.cores import compiled
from demandzoo.kernels.normal import normal_logpdf
from demandzoo.kernels.posterior import Position
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.block_rate.heterogeneity import heterogeneity_of
from demandzoo.models.block_rate.inference.search import relabelled
from demandzoo.models.block_rate.inputs.data import distinct_bills, take_rows
from demandzoo.models.block_rate.panel.distribution import normal_root
from demandzoo.models.block_rate.panel.inference.coordinates import without_effects
from demandzoo.models.block_rate.panel.inputs.data import EFFECT, Panel, as_one_household
from demandzoo.models.common.programs import log_joint
from demandzoo.models.common.target import Target
from demandzoo.models.tables.errors import DataError


@pytree
class Integrated:
    """A `Target` without the effects. The program runs on each distinct bill at each node."""

    inner: Target
    nodes: np.ndarray  # evenly spaced multiples of the prior's sd: the trapezoid rule
    which: np.ndarray  # [bill, household]: places among the distinct bills, padded past the end
    repeats: np.ndarray  # [household]: how many households have these same bills

    @classmethod
    def of(cls, target: Target) -> "Integrated":
        data: Panel = target.data
        rows, places = distinct_bills(data)
        which = np.sort(np.append(places, len(rows))[data.rows], axis=1)
        which, repeats = np.unique(which, axis=0, return_counts=True)
        few = take_rows(data, rows)
        assert isinstance(few, Panel)
        inner = dataclasses.replace(without_effects(target), data=as_one_household(few))
        return cls(inner, np.linspace(-6.5, 6.5, 66), which.T.copy(), repeats * 1.0)

    def refined(self) -> "Integrated":
        """A wider grid with twice as many nodes."""
        reach = self.nodes[-1] + 1
        return dataclasses.replace(self, nodes=np.linspace(-reach, reach, 2 * len(self.nodes)))

    def on(self, data: object) -> "Integrated":
        raise DataError(
            "This grid has grouped the identical bills of `model.data`, and takes no other data."
        )

    def _table(self, position: Position) -> Array:
        """Each distinct bill's log likelihood at each node, from one pass over all the pairs."""
        bills = len(self.inner.data.free)
        nodes = len(self.nodes)
        pairs = take_rows(self.inner.data, np.repeat(np.arange(bills), nodes))
        trace = dataclasses.replace(self.inner, data=pairs).trace(position)[0]
        sd = normal_root(trace[EFFECT]["fn"])[0, 0, 0]
        shifts = sd * self.inner.data.loading[0][:, None] * jnp.asarray(self.nodes)[None]
        readings = trace["quantity"]["fn"].shifted(shifts.ravel())
        return readings.log_prob(pairs.quantity).reshape(bills, nodes)

    @property
    def size(self) -> int:
        return self.inner.size

    @property
    def unit_counts(self) -> np.ndarray:
        return self.repeats

    def by_unit(self, position: Position) -> tuple[Array, Array]:
        table = jnp.pad(self._table(position), ((0, 1), (0, 0)))
        weights = normal_logpdf(self.nodes, 0, 1) + jnp.log(self.nodes[1] - self.nodes[0])
        start = jnp.broadcast_to(weights, (len(self.repeats), len(weights)))
        log_terms, _ = jax.lax.scan(
            lambda total, rows: (total + table[rows], None), start, self.which
        )
        trace, total = self.inner.trace(position)
        total += log_joint(trace, without=("quantity", EFFECT))
        households = logsumexp(log_terms, 1)
        total += self.repeats @ households
        return jnp.where(jnp.isnan(total), -jnp.inf, total), households

    def log_density(self, position: Position) -> Array:
        return self.by_unit(position)[0]

    def constrain(self, position: Position) -> Values:
        return self.inner.constrain(position)

    def evaluate(self, position: Position) -> tuple[Array, Values]:
        return self.log_density(position), self.constrain(position)


_log_density = compiled(Integrated.log_density)


def integrate(
    target: Target, starts: list[np.ndarray], rng: np.random.Generator
) -> tuple[Integrated, list[Mode]] | None:
    """The integrated posterior and its modes, or None if no grid of a useful size is accurate.

    The grid is refined until a finer and wider one changes the log posterior by less than a
    tolerance, at the modes and at some points around them.
    """
    grid = Integrated.of(target)
    root = None
    tolerance = heterogeneity_of(target.data).settings.grid_tolerance
    while len(grid.nodes) < 600:
        modes = relabelled(grid.inner, find_modes(grid, starts, rng, root=root), grid)
        finer = grid.refined()
        starts = [mode.position for mode in comparable(modes)]
        value_and_gradient = value_and_gradient_of(grid)
        root = modes[0].root
        steps = 2 * rng.normal(size=(4, grid.size)) @ root.T
        points = [within_reach(value_and_gradient, modes[0], step) for step in steps]
        if all(
            abs(value_and_gradient(x)[0] - _log_density(finer, x)) < tolerance
            for x in starts + points
        ):
            return grid, modes
        grid = finer
    return None
