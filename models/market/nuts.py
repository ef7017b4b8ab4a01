"""NUTS on the parameters, with Metropolis on the simulated consumers' standard normal nodes."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.samplers.density import LogDensity
from demandzoo.kernels.samplers.held import HeldNuts, Paths
from demandzoo.kernels.samplers.metropolis import metropolis
from demandzoo.kernels.samplers.sampler import start_of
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
class NutsWithNodes(HeldNuts[Nodes]):
    default_warmup = 300

    target: Target
    centre: np.ndarray
    root: np.ndarray
    starts: np.ndarray

    @property
    def paths(self) -> Paths:
        """Longer steps diverge in the long tail of a taste's spread, under a diffuse prior."""
        return Paths(accept=0.95)

    def first(self, chain: Array) -> tuple[Point, Nodes]:
        held = Nodes(self.target.tuning["nodes"], jnp.zeros(()), jnp.zeros(()))
        return jnp.asarray(start_of(chain, self.starts)), held

    def given(self, held: Nodes) -> LogDensity:
        tuning = self.target.tuning | {"nodes": held.nodes}
        return LogDensity(dataclasses.replace(self.target, tuning=tuning), self.centre, self.root)

    def redraw(
        self, key: PRNGKeyArray, inner: NutsState, held: Nodes, iteration: Array, warmup: int
    ) -> tuple[NutsState, Nodes]:
        propose_key, accept_key = jax.random.split(key)
        proposed, log_ratio = rotated(propose_key, held.nodes, jnp.exp(held.log_angle))
        log_ratio += self.given(held._replace(nodes=proposed))(inner.point) - inner.stats["lp"]
        nodes, chance = metropolis(accept_key, log_ratio, proposed, held.nodes)
        tuned = held.log_angle + (iteration < warmup) * (chance - 0.4) / jnp.sqrt(iteration + 1.0)
        return inner, Nodes(nodes, jnp.minimum(tuned, jnp.log(jnp.pi / 2)), chance)

    def statistics(self, held: Nodes) -> Values:
        return {"taste_acceptance_rate": held.acceptance}
