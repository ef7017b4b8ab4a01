"""NUTS on the parameters, with Metropolis on the simulated consumers' standard normal nodes."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.samplers.density import LogDensity
from demandzoo.kernels.samplers.metropolis import metropolis
from demandzoo.kernels.samplers.nuts import Nuts
from demandzoo.kernels.samplers.transition import NutsState, nuts_step
from demandzoo.kernels.trees import Values, pytree


class State(NamedTuple):
    inner: NutsState
    nodes: Array
    log_angle: Array  # of the rotation towards fresh nodes; a right angle redraws them
    acceptance: Array


@pytree
class NutsWithNodes(Nuts):
    default_warmup = 300

    def _given(self, nodes: Array) -> LogDensity:
        target = dataclasses.replace(self.target, tuning=self.target.tuning | {"nodes": nodes})
        return LogDensity(target, self.centre, self.root)

    def init(self, key: PRNGKeyArray, chain: Array) -> State:  # type: ignore[override]
        nodes = self.target.tuning["nodes"]
        return State(Nuts.init(self, key, chain), nodes, jnp.zeros(()), jnp.zeros(()))

    def step(  # type: ignore[override]
        self, key: PRNGKeyArray, state: State, iteration: Array, warmup: int
    ) -> State:
        keys = jax.random.split(key, 3)
        # Longer steps diverge in the long tail of a taste's spread, under a diffuse prior.
        inner = nuts_step(keys[0], self._given(state.nodes), state.inner, iteration, warmup, 0.95)
        angle, fresh = jnp.exp(state.log_angle), jax.random.normal(keys[1], state.nodes.shape)
        proposed = jnp.cos(angle) * state.nodes + jnp.sin(angle) * fresh
        log_ratio = self._given(proposed)(inner.point) - inner.stats["lp"]
        log_ratio += (proposed**2 - state.nodes**2).sum() / 2  # the proposal keeps N(0, 1)
        nodes, chance = metropolis(keys[2], log_ratio, proposed, state.nodes)
        tuned = state.log_angle + (iteration < warmup) * (chance - 0.4) / jnp.sqrt(iteration + 1.0)
        return State(inner, nodes, jnp.minimum(tuned, jnp.log(jnp.pi / 2)), chance)

    def report(self, state: State) -> tuple[Values, Values]:  # type: ignore[override]
        stats = state.inner.stats | {"taste_acceptance_rate": state.acceptance}
        return self._given(state.nodes).constrain(state.inner.point), stats
