"""Independence Metropolis from a fitted mixture: one density evaluation a draw, no gradient."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.cores import across_cores, compiled
from demandzoo.kernels.samplers.density import LogDensity, Posterior
from demandzoo.kernels.samplers.metropolis import metropolis
from demandzoo.kernels.samplers.mixture import Mixture
from demandzoo.kernels.samplers.modes import Mode
from demandzoo.kernels.samplers.nuts import Nuts
from demandzoo.kernels.samplers.proposal import efficiency, fit_proposal
from demandzoo.kernels.samplers.sampler import Plan, Sampler
from demandzoo.kernels.trees import Values, pytree

_LEAST_EFFICIENCY = 0.1
_MOST_COORDINATES = 80
_PIECE = 10


class State(NamedTuple):
    values: Values
    log_density: Array
    log_weight: Array


def _tail_height(tail: Array | np.ndarray) -> Array | np.ndarray:
    return -(tail**2).sum(-1) / 2


@pytree
class Independence(Sampler):
    """The mixture proposes the first coordinates. Any others are proposed as standard normals."""

    name = "independence"
    default_warmup = 50
    first_draws = 2400
    suits_other_data = False

    target: LogDensity
    proposal: Mixture

    def init(self, key: PRNGKeyArray, chain: Array) -> tuple[State, Values]:
        # A start of no weight gives way to the first proposal that has any. Until then it is NaN,
        # which no diagnostic lets pass.
        shapes = jax.eval_shape(self.target.constrain, self.target.centre)
        nothing = jnp.array(-jnp.inf)
        values = jax.tree.map(lambda x: jnp.full(x.shape, jnp.nan).astype(x.dtype), shapes)
        stats = {"acceptance_rate": jnp.zeros(()), "proposal_log_weight": nothing}
        return State(values, nothing, nothing), stats

    def step(
        self, key: PRNGKeyArray, state: tuple[State, Values], iteration: Array, warmup: int
    ) -> tuple[State, Values]:
        head_key, tail_key, accept_key = jax.random.split(key, 3)
        head = self.proposal.sample(head_key)
        tail = jax.random.normal(tail_key, (len(self.target.centre) - len(head),))
        height, values = self.target.evaluate(jnp.concatenate([head, tail]))
        new = State(values, height, height - self.proposal.log_prob(head) - _tail_height(tail))
        kept, chance = metropolis(accept_key, new.log_weight - state[0].log_weight, new, state[0])
        return kept, {"acceptance_rate": chance, "proposal_log_weight": new.log_weight}

    def report(self, state: tuple[State, Values]) -> tuple[Values, Values]:
        kept, stats = state
        return kept.values, stats | {"lp": kept.log_density}

    def failure(self, stats: dict[str, np.ndarray]) -> str | None:
        share = efficiency(stats["proposal_log_weight"].ravel())
        if share < _LEAST_EFFICIENCY:
            return f"its proposal misses part of the posterior ({share:.1%} efficient)"
        return None


@pytree
class BriefIndependence(Independence):
    """For a costly density whose proposal is so good that half the usual draws should do."""

    first_draws = 1200


@compiled
def _heights(density: LogDensity, points: Array) -> Array:
    return jax.lax.map(density, points)


def independence_or_nuts(
    target: Posterior,
    modes: list[Mode],
    rng: np.random.Generator,
    head: int | None = None,
    costly: bool = False,
) -> Plan:
    """Independence Metropolis where a good proposal can be fitted, and NUTS otherwise.

    With `head`, only that many coordinates are fitted. The rest must be close to the normal
    approximation, given those. A `costly` density is first tried with fewer draws.
    """
    density = LogDensity(target, modes[0].position, modes[0].root)
    whole, placed = len(density.centre), jax.device_put(density)
    size = head or whole

    def heights(heads: np.ndarray) -> np.ndarray:
        tails = rng.normal(size=(len(heads), whole - size))
        pieces = np.hstack([heads, tails]).reshape(-1, _PIECE, whole)
        found = [_heights(placed, pieces[0])]  # compile once, before the threads start
        found += across_cores(lambda piece: _heights(placed, piece), pieces[1:])
        return np.concatenate(found) - _tail_height(tails)

    def nuts() -> Nuts:
        return Nuts.around(target, modes, rng)

    if size <= _MOST_COORDINATES:
        points = density.point(np.array([mode.position for mode in modes]))[:, :size]
        roots = [np.linalg.solve(density.root, mode.root)[:size, :size] for mode in modes]
        white = [
            Mode(x, mode.log_density, root)
            for x, mode, root in zip(points, modes, roots, strict=True)
        ]
        proposal, quality = fit_proposal(heights, white, 50 * (4 + size), rng)
        if quality > 1.5 * _LEAST_EFFICIENCY:
            kind = BriefIndependence if costly and quality > 0.8 else Independence
            return Plan(kind(density, proposal), [], nuts)
    return Plan(nuts(), [])
