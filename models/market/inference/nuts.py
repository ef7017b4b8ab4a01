"""NUTS on the parameters, in turn with Metropolis on the simulated consumers' nodes."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.posterior import LogDensity
from demandzoo.kernels.samplers.held import HeldNuts, Paths
from demandzoo.kernels.samplers.metropolis import metropolis
from demandzoo.kernels.samplers.sampler import start_of
from demandzoo.kernels.samplers.transition import NutsState, Point
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.common.target import Target
from demandzoo.models.market.inference.migration import from_short_paths

_ACCEPTANCE = 0.4  # that warm-up tunes the nodes' proposal to


class Nodes(NamedTuple):
    nodes: Array
    log_angle: Array  # see `rotated`
    acceptance: Array


def rotated(key: PRNGKeyArray, standard: Array, angle: Array) -> tuple[Array, Array]:
    """A preconditioned Crank-Nicolson proposal, and its log Hastings term.

    It leaves N(0, 1) unchanged, and at a right angle it is an independent draw.
    """
    proposed = jnp.cos(angle) * standard + jnp.sin(angle) * jax.random.normal(key, standard.shape)
    return proposed, (proposed**2 - standard**2).sum() / 2


@pytree
class NutsWithNodes(HeldNuts[Nodes]):
    """It is exact under any prior on the nodes, and mixes best under the standard normal."""

    default_warmup = 300
    replaces = ("hmc",)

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
        proposed, log_hastings = rotated(propose_key, held.nodes, jnp.exp(held.log_angle))
        log_density = self.given(held._replace(nodes=proposed))(inner.point)
        log_ratio = log_hastings + log_density - inner.stats["lp"]
        nodes, chance = metropolis(accept_key, log_ratio, proposed, held.nodes)
        learning_rate = (iteration < warmup) / jnp.sqrt(iteration + 1.0)
        log_angle = held.log_angle + learning_rate * (chance - _ACCEPTANCE)
        return inner, Nodes(nodes, jnp.minimum(log_angle, jnp.log(jnp.pi / 2)), chance)

    def statistics(self, held: Nodes) -> Values:
        return {"taste_acceptance_rate": held.acceptance}

    def adopt(
        self, saved: Mapping[str, np.ndarray], unstarted: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray] | None:
        return from_short_paths(saved, unstarted)
