"""NUTS on the parameters, with the gaps carried along. It keeps moving where coherency binds."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.nuts import NutsState, nuts_init, nuts_step
from demandzoo.models.common.errors import DataError
from demandzoo.models.common.modes import (
    NO_START,
    Mode,
    climb,
    feasible,
    normal_root,
    scatter,
    slope_of,
)
from demandzoo.models.common.programs import Values, recorded
from demandzoo.models.common.sampler import Sampler
from demandzoo.models.common.target import LogDensity, Position, Target, pytree
from demandzoo.models.translog.coordinates import shares_per_gap


def holding(target: Target, held: Any) -> Target:
    """The posterior of the other sites, given the gaps measured in shares."""
    sites = tuple(s._replace(free_shape=(0,)) if s.name == "gap" else s for s in target.sites)
    return dataclasses.replace(target, sites=sites, tuning={"held": held})


def redraw(key: PRNGKeyArray, target: Target, position: Position, sweeps: int = 1) -> Array:
    trace, zeros = target.trace(position)[0], target.data.zeros
    law, keys = trace["shares"]["fn"], jax.random.split(key, sweeps)
    gaps = jax.lax.fori_loop(0, sweeps, lambda i, gaps: law.next_gaps(keys[i], gaps), law.gaps)
    return (gaps * shares_per_gap(recorded(trace), target.data)[None])[zeros.row, zeros.good]


_redraw = jax.jit(redraw, static_argnames="sweeps")


def settle(
    target: Target, position: np.ndarray, rng: np.random.Generator, redrawing: bool
) -> tuple[Target, Mode]:
    """Stochastic EM: climb given the gaps, draw the gaps again, and repeat."""
    if (found := feasible(slope_of(target), position, rng)) is None:
        raise DataError(NO_START)
    for number in range(12 if redrawing else 1):
        if redrawing:
            target = holding(target, np.asarray(_redraw(jax.random.key(number), target, found, 3)))
        found, value = climb(slope_of(target), found, steps=40 if redrawing else 200)
    return target, Mode(found, value, normal_root(slope_of(target), found))


@pytree
class NutsWithGaps(Sampler):
    name = "nuts"
    default_warmup = 600

    target: Any
    centre: Any
    root: Any
    starts: Any

    @classmethod
    def around(cls, target: Target, mode: Mode, rng: np.random.Generator) -> "NutsWithGaps":
        starts = np.linalg.solve(mode.root, (scatter(target, [mode], rng) - mode.position).T).T
        return cls(target, mode.position, mode.root, starts)

    def _density(self, held: Array) -> LogDensity:
        return LogDensity(holding(self.target, held), self.centre, self.root)

    def init(self, key: PRNGKeyArray, chain: Array) -> tuple[NutsState, Array]:
        start = jnp.take(self.starts, chain, axis=0, mode="wrap")
        return nuts_init(key, start), self.target.tuning["held"]

    def step(
        self, key: PRNGKeyArray, state: tuple[NutsState, Array], iteration: Array, warmup: int
    ) -> tuple[NutsState, Array]:
        nuts_key, gap_key = jax.random.split(key)
        density, walls = self._density(state[1]), not self.target.data.tobit
        moved = nuts_step(nuts_key, density, state[0], iteration, warmup, 0.8, walls, depth=7)
        return moved, redraw(gap_key, density.target, density.position(moved.point), sweeps=2)

    def report(self, state: tuple[NutsState, Array]) -> tuple[Values, Values]:
        return self._density(state[1]).constrain(state[0].point), state[0].stats
