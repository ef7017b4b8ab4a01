"""NUTS on the parameters, with the gaps carried along. It keeps moving where coherency binds."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.cores import compiled
from demandzoo.kernels.samplers.density import LogDensity, Position
from demandzoo.kernels.samplers.modes import (
    NO_START,
    Mode,
    climb,
    feasible,
    normal_root,
    scatter,
    slope_of,
)
from demandzoo.kernels.samplers.sampler import Sampler, start_of
from demandzoo.kernels.samplers.transition import NutsState, nuts_init, nuts_step
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.common.programs import recorded
from demandzoo.models.common.target import Target
from demandzoo.models.tables.errors import DataError
from demandzoo.models.translog.coordinates import shares_per_gap


def holding(target: Target, held: Any) -> Target:
    """The posterior of the other sites, given the gaps measured in shares."""
    sites = tuple(s._replace(free_shape=(0,)) if s.name == "gap" else s for s in target.sites)
    return dataclasses.replace(target, sites=sites, tuning=target.tuning | {"held": held})


def redraw(key: PRNGKeyArray, target: Target, position: Position, sweeps: int = 1) -> Array:
    trace, zeros = target.trace(position)[0], target.data.zeros
    law, keys = trace["shares"]["fn"], jax.random.split(key, sweeps)
    gaps = jax.lax.fori_loop(0, sweeps, lambda i, gaps: law.next_gaps(keys[i], gaps), law.gaps)
    return (gaps * shares_per_gap(recorded(trace), target.data)[None])[zeros.row, zeros.good]


_redraw = compiled(redraw, "sweeps")


def settle(
    target: Target, position: np.ndarray, rng: np.random.Generator, redrawing: bool
) -> tuple[Target, Mode]:
    """Stochastic EM: climb given the gaps, draw the gaps again, and repeat."""
    if (found := feasible(slope_of(target), position, rng)) is None:
        raise DataError(NO_START)
    for _ in range(12 if redrawing else 1):
        if redrawing:
            target = holding(
                target, np.asarray(_redraw(jax.random.key(rng.integers(2**31)), target, found, 3))
            )
        found, value = climb(slope_of(target), found, steps=40 if redrawing else 200)
    return target, Mode(found, value, normal_root(slope_of(target), found))


class Frame(NamedTuple):
    """One chain's coordinates, with its gaps."""

    tuning: Values
    centre: Any
    root: Any


@pytree
class NutsWithGaps(Sampler):
    """Chains are dealt among separate searches, so that R-hat sees any rival modes they found."""

    name = "nuts"
    default_warmup = 500
    first_draws = 2400

    target: Any
    frames: Frame  # by start
    starts: Any

    @classmethod
    def around(cls, found: list[tuple[Target, Mode]], rng: np.random.Generator) -> "NutsWithGaps":
        frames, starts = [], []
        for target, mode in found:
            frames.append(Frame(target.tuning, mode.position, mode.root))
            starts.append(LogDensity(target, *frames[-1][1:]).point(scatter(target, [mode], rng)))
        stacked = jax.tree.map(lambda *parts: np.stack(parts), *frames)
        return cls(found[0][0], stacked, np.stack(starts, axis=1).reshape(-1, len(mode.position)))

    def _density(self, frame: Frame) -> LogDensity:
        return LogDensity(dataclasses.replace(self.target, tuning=frame.tuning), *frame[1:])

    def init(self, key: PRNGKeyArray, chain: Array) -> tuple[NutsState, Frame]:
        start, frame = start_of(chain, (self.starts, self.frames))
        return nuts_init(start), frame

    def step(
        self, key: PRNGKeyArray, state: tuple[NutsState, Frame], iteration: Array, warmup: int
    ) -> tuple[NutsState, Frame]:
        (nuts_key, gap_key), frame = jax.random.split(key), state[1]
        density, walls = self._density(frame), not self.target.data.tobit
        moved = nuts_step(nuts_key, density, state[0], iteration, warmup, 0.8, walls, depth=6)
        held = redraw(gap_key, density.target, density.position(moved.point), sweeps=3)
        return moved, frame._replace(tuning=frame.tuning | {"held": held})

    def report(self, state: tuple[NutsState, Frame]) -> tuple[Values, Values]:
        return self._density(state[1]).constrain(state[0].point), state[0].stats
