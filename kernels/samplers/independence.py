"""Independence Metropolis from a fitted mixture: one density evaluation a draw, no gradient."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.approximations.mixture import Mixture
from demandzoo.kernels.approximations.modes import Mode
from demandzoo.kernels.approximations.proposal import GOOD, efficiency, fit_proposal
from demandzoo.kernels.approximations.warp import Warp
from demandzoo.kernels.cores import compiled
from demandzoo.kernels.memory import Index, in_calls, map_some_rows
from demandzoo.kernels.posterior import LogDensity, Posterior
from demandzoo.kernels.samplers.metropolis import acceptance_chance
from demandzoo.kernels.samplers.nuts import Nuts
from demandzoo.kernels.samplers.sampler import BlockSampler, Plan
from demandzoo.kernels.trees import Values, pytree

_LEAST_EFFICIENCY = 0.1
_MOST_COORDINATES = 80
_MOST_POINTS = 256  # whose densities one call evaluates


class State(NamedTuple):
    values: Values
    log_density: Array
    log_weight: Array


class _Proposed(NamedTuple):
    point: Array
    log_prob: Array  # under the proposal
    uniform: Array  # which decides whether it is accepted


def _standard_normal_kernel(tail: Array | np.ndarray) -> Array | np.ndarray:
    return -(tail**2).sum(-1) / 2


@pytree
class Independence(BlockSampler):
    """The warped mixture proposes the first coordinates. Any others are standard normals."""

    name = "independence"
    default_warmup = 50
    first_draws = 2400
    suits_other_data = False

    target: LogDensity
    proposal: Mixture
    warp: Warp

    def init(self, key: PRNGKeyArray, chain: Array) -> tuple[State, Values]:
        # A start of no weight gives way to the first proposal that has any. Until then it is NaN,
        # which no diagnostic lets pass.
        shapes = jax.eval_shape(self.target.constrain, self.target.centre)
        nothing = jnp.array(-jnp.inf)
        values = jax.tree.map(lambda x: jnp.full(x.shape, jnp.nan).astype(x.dtype), shapes)
        stats = {"acceptance_rate": jnp.zeros(()), "proposal_log_weight": nothing}
        return State(values, nothing, nothing), stats

    def _proposed(self, key: PRNGKeyArray) -> _Proposed:
        head_key, tail_key, accept_key = jax.random.split(key, 3)
        plain = self.proposal.sample(head_key)
        head, log_jacobian = self.warp.bend(plain)
        rest = len(self.target.centre) - len(head)
        tail = jax.random.normal(tail_key, (rest,)) if rest else jnp.zeros(0)
        log_prob = self.proposal.log_prob(plain) - log_jacobian + _standard_normal_kernel(tail)
        return _Proposed(jnp.concatenate([head, tail]), log_prob, jax.random.uniform(accept_key))

    def steps(
        self, keys: PRNGKeyArray, state: tuple[State, Values], start: Index, stop: Index
    ) -> tuple[State, Values]:
        """No proposal depends on the state, so only the decisions are made in turn."""
        proposed = jax.vmap(self._proposed)(keys)
        log_density, values = map_some_rows(self.target.evaluate, proposed.point, start, stop)
        places = jnp.arange(len(keys))
        possible = (start <= places) & (places < stop) & (log_density > -jnp.inf)
        log_weight = jnp.where(possible, log_density - proposed.log_prob, -jnp.inf)
        candidates = jax.tree.map(
            lambda new, old: jnp.concatenate([new, old[None]]),
            State(values, log_density, log_weight),
            state[0],
        )

        def decide(kept: Array, place: Array) -> tuple[Array, tuple[Array, Array]]:
            chance = acceptance_chance(log_weight[place] - candidates.log_weight[kept])
            kept = jnp.where(proposed.uniform[place] < chance, place, kept)
            return kept, (kept, chance)

        kept, chance = jax.lax.scan(decide, jnp.array(len(keys), places.dtype), places)[1]
        stats = {"acceptance_rate": chance, "proposal_log_weight": log_weight}
        return jax.tree.map(lambda rows: rows[kept], candidates), stats

    def report(self, state: tuple[State, Values]) -> tuple[Values, Values]:
        kept, stats = state
        return kept.values, stats | {"lp": kept.log_density}

    def failure(self, stats: dict[str, np.ndarray]) -> str | None:
        log_weights = stats["proposal_log_weight"].ravel()
        proposal_efficiency = efficiency(log_weights[~np.isnan(log_weights)])
        if proposal_efficiency < _LEAST_EFFICIENCY:
            return (
                f"its proposal misses part of the posterior ({proposal_efficiency:.1%} efficient)"
            )
        return None


@compiled
def _log_densities(density: LogDensity, points: Array, count: Array) -> Array:
    return map_some_rows(density, points, 0, count)


def prepare_log_densities(target: Posterior, size: int) -> None:
    """Start to compile for a proposal in `size` coordinates, while the modes are being found."""
    density = LogDensity(target, np.zeros(size), np.eye(size))
    _log_densities.ahead(density, np.zeros((_MOST_POINTS, size)), 0)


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
    whole = len(density.centre)
    size = head or whole

    def log_densities(heads: np.ndarray) -> np.ndarray:
        tails = rng.normal(size=(len(heads), whole - size))
        points = np.hstack([heads, tails])
        found = in_calls(_log_densities, density, points, _MOST_POINTS, is_slow=True)
        return np.asarray(found) - _standard_normal_kernel(tails)

    def nuts() -> Nuts:
        return Nuts.around(target, modes, rng)

    if size <= _MOST_COORDINATES:
        points = density.point(np.array([mode.position for mode in modes]))[:, :size]
        roots = [np.linalg.solve(density.root, mode.root)[:size, :size] for mode in modes]
        white = [
            Mode(x, mode.log_density, root)
            for x, mode, root in zip(points, modes, roots, strict=True)
        ]
        mixture, warp, proposal_efficiency = fit_proposal(log_densities, white, rng)
        if proposal_efficiency > 1.5 * _LEAST_EFFICIENCY:
            # A good proposal reaches a thousand effective draws sooner.
            first_draws = None if proposal_efficiency < GOOD else 1200 if costly else 1600
            return Plan(Independence(density, mixture, warp), [], nuts, first_draws=first_draws)
    return Plan(nuts(), [])
