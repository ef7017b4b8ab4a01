"""NUTS on the parameters, with the gaps carried along. It keeps moving where coherency binds."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.approximations.climbing import climb
from demandzoo.kernels.approximations.modes import Mode, feasible, normal_root, scatter
from demandzoo.kernels.cores import compiled
from demandzoo.kernels.posterior import LogDensity, Position
from demandzoo.kernels.samplers.held import HeldNuts, Paths
from demandzoo.kernels.samplers.sampler import start_of
from demandzoo.kernels.samplers.transition import NutsState, Point
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.common.programs import recorded
from demandzoo.models.common.surveys.cluster_coordinates import (
    expanded_at,
    has_clusters,
    parameter_count,
)
from demandzoo.models.common.target import Target
from demandzoo.models.translog.inference.coordinates import held_of


def holding(target: Target, held: Array) -> Target:
    """The posterior of the other sites, given the gaps as `coordinates.held_of` has them."""
    sites = tuple(s._replace(free_shape=(0,)) if s.name == "gap" else s for s in target.sites)
    return dataclasses.replace(target, sites=sites, tuning=target.tuning | {"held": held})


def next_held(key: PRNGKeyArray, target: Target, position: Position, sweeps: int) -> Array:
    """The gaps after that many Gibbs sweeps at this position, in the form that is held."""
    trace = target.trace(position)[0]
    distribution = trace["shares"]["fn"]
    data = target.data
    gaps = distribution.gaps.at[data.zeros[:2]].set(distribution.next_gap(key, sweeps))
    return held_of(gaps, recorded(trace), target.tuning, data)


_next_held = compiled(next_held, "sweeps")


def settle(
    target: Target, position: np.ndarray, rng: np.random.Generator, redrawing: bool
) -> tuple[Target, Mode]:
    """Find a mode by stochastic EM: climb given the gaps, draw the gaps again, and repeat.

    Without `redrawing`, the gaps keep the values that the target holds.
    """
    [point] = feasible(target, [position], rng)
    size = parameter_count(target) if has_clusters(target) else None
    for _ in range(12 if redrawing or size else 1):
        if redrawing:
            held = _next_held(jax.random.key(rng.integers(2**31)), target, point, 3)
            target = holding(target, jax.device_get(held))
        if size:
            target, point = expanded_at(target, point)
        [point], [log_density], _ = climb(target, [point], steps=40 if redrawing else 200)
    return target, Mode(point, float(log_density), normal_root(target, point, size))


class Frame(NamedTuple):
    """One chain's coordinates, with its gaps."""

    tuning: Values
    centre: np.ndarray
    root: np.ndarray


@pytree
class NutsWithGaps(HeldNuts[Frame]):
    """Chains are dealt among separate searches, so that R-hat sees any rival modes they found."""

    default_warmup = 500
    first_draws = 2400

    target: Target
    frames: Frame  # by start
    starts: np.ndarray

    @classmethod
    def around(cls, settled: list[tuple[Target, Mode]], rng: np.random.Generator) -> Self:
        frames = []
        starts = []
        for target, mode in settled:
            frames.append(Frame(target.tuning, mode.position, mode.root))
            density = LogDensity(target, mode.position, mode.root)
            starts.append(density.point(scatter(target, [mode], rng)))
        stacked = jax.tree.map(lambda *parts: np.stack(parts), *frames)
        return cls(settled[0][0], stacked, np.stack(starts, axis=1).reshape(-1, len(mode.position)))

    @property
    def paths(self) -> Paths:
        accept = 0.9 if "quantiles" in self.target.tuning else 0.8
        return Paths(accept=accept, walls=not self.target.data.tobit, depth=6)

    def first(self, chain: Array) -> tuple[Point, Frame]:
        return jnp.asarray(start_of(chain, self.starts)), start_of(chain, self.frames)

    def _target(self, held: Frame) -> Target:
        return dataclasses.replace(self.target, tuning=held.tuning)

    def given(self, held: Frame) -> LogDensity:
        return LogDensity(self._target(held), held.centre, held.root)

    def redraw(
        self, key: PRNGKeyArray, inner: NutsState, held: Frame, iteration: Array, warmup: int
    ) -> tuple[NutsState, Frame]:
        gaps = next_held(key, self._target(held), self.given(held).position(inner.point), 3)
        return inner, held._replace(tuning=held.tuning | {"held": gaps})
