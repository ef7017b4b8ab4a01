"""Hamiltonian moves of the parameters, with Metropolis on the simulated consumers' normal nodes."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.posterior import LogDensity
from demandzoo.kernels.samplers.hamiltonian import PathState, path_init, path_step
from demandzoo.kernels.samplers.held import HeldNuts, Paths
from demandzoo.kernels.samplers.metropolis import metropolis
from demandzoo.kernels.samplers.sampler import Report, Sampler, start_of
from demandzoo.kernels.samplers.transition import NutsState, Point
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.common.target import Target


class Nodes(NamedTuple):
    nodes: Array
    log_angle: Array  # of the rotation towards fresh nodes
    acceptance: Array


def rotated(key: PRNGKeyArray, white: Array, angle: Array) -> tuple[Array, Array]:
    """A proposal that keeps N(0, 1), and its log Hastings term. A right angle draws afresh."""
    proposed = jnp.cos(angle) * white + jnp.sin(angle) * jax.random.normal(key, white.shape)
    return proposed, (proposed**2 - white**2).sum() / 2


@pytree
class WithNodes(Sampler):
    """What the two samplers share."""

    target: Target
    centre: np.ndarray
    root: np.ndarray
    starts: np.ndarray

    def first(self, chain: Array) -> tuple[Point, Nodes]:
        held = Nodes(self.target.tuning["nodes"], jnp.zeros(()), jnp.zeros(()))
        return jnp.asarray(start_of(chain, self.starts)), held

    def given(self, held: Nodes) -> LogDensity:
        tuning = self.target.tuning | {"nodes": held.nodes}
        return LogDensity(dataclasses.replace(self.target, tuning=tuning), self.centre, self.root)

    def moved(
        self, key: PRNGKeyArray, inner: NutsState | PathState, held: Nodes, tuning: Array
    ) -> tuple[Nodes, Array]:
        """The next nodes, and the log density with them. `tuning` is how far the angle may move."""
        propose_key, accept_key = jax.random.split(key)
        proposed, log_ratio = rotated(propose_key, held.nodes, jnp.exp(held.log_angle))
        new = proposed, self.given(held._replace(nodes=proposed))(inner.point)
        old = held.nodes, inner.stats["lp"]
        (nodes, log_density), chance = metropolis(accept_key, log_ratio + new[1] - old[1], new, old)
        log_angle = jnp.minimum(held.log_angle + tuning * (chance - 0.4), jnp.log(jnp.pi / 2))
        return Nodes(nodes, log_angle, chance), log_density

    def statistics(self, held: Nodes) -> Values:
        return {"taste_acceptance_rate": held.acceptance}


def _tuning(iteration: Array, warmup: int) -> Array:
    return (iteration < warmup) / jnp.sqrt(iteration + 1.0)


@pytree
class NutsWithNodes(WithNodes, HeldNuts[Nodes]):
    default_warmup = 300

    @property
    def paths(self) -> Paths:
        """Longer steps diverge in the long tail of a taste's spread, under a diffuse prior."""
        return Paths(accept=0.95)

    def redraw(
        self, key: PRNGKeyArray, inner: NutsState, held: Nodes, iteration: Array, warmup: int
    ) -> tuple[NutsState, Nodes]:
        return inner, self.moved(key, inner, held, _tuning(iteration, warmup))[0]


@pytree
class PathsWithNodes(WithNodes):
    """Short paths, whose steps shrink only in the tails that need it."""

    name = "hmc"
    default_warmup = 150
    suits_other_data = False

    def init(self, key: PRNGKeyArray, chain: Array) -> tuple[PathState, Nodes]:
        point, held = self.first(chain)
        return path_init(point), held

    def step(
        self, key: PRNGKeyArray, state: tuple[PathState, Nodes], iteration: Array, warmup: int
    ) -> tuple[PathState, Nodes]:
        inner, held = state
        path_key, held_key = jax.random.split(key)
        inner = path_step(path_key, self.given(held), inner, iteration, warmup)
        held, log_density = self.moved(held_key, inner, held, _tuning(iteration, warmup))
        return inner._replace(stats=inner.stats | {"lp": log_density}), held

    def report(self, state: tuple[PathState, Nodes]) -> Report:
        inner, held = state
        return self.given(held).constrain(inner.point), inner.stats | self.statistics(held)
