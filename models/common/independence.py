"""Independence Metropolis from a fitted mixture: one density evaluation a draw, no gradient."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.metropolis import metropolis
from demandzoo.kernels.mixture import Mixture
from demandzoo.models.common.cores import across_cores
from demandzoo.models.common.modes import Mode, scatter
from demandzoo.models.common.nuts import Nuts
from demandzoo.models.common.programs import Values
from demandzoo.models.common.proposal import efficiency, fit_proposal
from demandzoo.models.common.sampler import Plan, Sampler
from demandzoo.models.common.target import Position, pytree

_LEAST_EFFICIENCY = 0.1
_MOST_COORDINATES = 80
_PIECE = 50


class State(NamedTuple):
    position: Position
    log_density: Array
    log_weight: Array


@pytree
class Independence(Sampler):
    name = "independence"
    default_warmup = 100

    target: Any
    proposal: Mixture
    starts: Any

    def init(self, key: PRNGKeyArray, chain: Array) -> tuple[State, Values]:
        # A start of no weight gives way to the first proposal that has any.
        start, nothing = jnp.take(self.starts, chain, axis=0, mode="wrap"), jnp.array(-jnp.inf)
        stats = {"acceptance_rate": jnp.zeros(()), "proposal_log_weight": nothing}
        return State(start, nothing, nothing), stats

    def step(
        self, key: PRNGKeyArray, state: tuple[State, Values], iteration: Array, warmup: int
    ) -> tuple[State, Values]:
        draw_key, accept_key = jax.random.split(key)
        position = self.proposal.sample(draw_key)
        height = self.target.log_density(position)
        new = State(position, height, height - self.proposal.log_prob(position))
        kept, chance = metropolis(accept_key, new.log_weight - state[0].log_weight, new, state[0])
        return kept, {"acceptance_rate": chance, "proposal_log_weight": new.log_weight}

    def report(self, state: tuple[State, Values]) -> tuple[Values, Values]:
        kept, stats = state
        return self.target.constrain(kept.position), stats | {"lp": kept.log_density}

    def failure(self, stats: dict[str, np.ndarray]) -> str | None:
        share = efficiency(stats["proposal_log_weight"].ravel())
        if share < _LEAST_EFFICIENCY:
            return f"its proposal misses part of the posterior ({share:.1%} efficient)"
        return None


@jax.jit
def _heights(target: Any, positions: Array) -> Array:
    return jax.lax.map(target.log_density, positions)


def independence_or_nuts(target: Any, modes: list[Mode], rng: np.random.Generator) -> Plan:
    """Independence Metropolis where a good proposal can be fitted, and NUTS otherwise."""
    size, placed = len(modes[0].position), jax.device_put(target)

    def heights(positions: np.ndarray) -> np.ndarray:
        pieces = positions.reshape(-1, _PIECE, size)
        found = [_heights(placed, pieces[0])]  # compile once, before the threads start
        found += across_cores(lambda piece: _heights(placed, piece), pieces[1:])
        return np.concatenate(found)

    def nuts() -> Nuts:
        return Nuts.around(target, modes, rng)

    if size <= _MOST_COORDINATES:
        proposal, quality = fit_proposal(heights, modes, _PIECE * (4 + size), rng)
        if quality > 1.5 * _LEAST_EFFICIENCY:
            return Plan(Independence(target, proposal, scatter(target, modes, rng)), [], nuts)
    return Plan(nuts(), [])
