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
from demandzoo.kernels.cores import across_cores, compiled
from demandzoo.kernels.posterior import LogDensity, Posterior
from demandzoo.kernels.samplers.metropolis import metropolis
from demandzoo.kernels.samplers.nuts import Nuts
from demandzoo.kernels.samplers.sampler import Plan, Sampler
from demandzoo.kernels.trees import Values, pytree

_LEAST_EFFICIENCY = 0.1
_MOST_COORDINATES = 80
_PIECE = 10


class State(NamedTuple):
    values: Values
    log_density: Array
    log_weight: Array


def _standard_normal_kernel(tail: Array | np.ndarray) -> Array | np.ndarray:
    return -(tail**2).sum(-1) / 2


@pytree
class Independence(Sampler):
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

    def step(
        self, key: PRNGKeyArray, state: tuple[State, Values], iteration: Array, warmup: int
    ) -> tuple[State, Values]:
        head_key, tail_key, accept_key = jax.random.split(key, 3)
        plain = self.proposal.sample(head_key)
        head, log_jacobian = self.warp.bend(plain)
        rest = len(self.target.centre) - len(head)
        tail = jax.random.normal(tail_key, (rest,)) if rest else jnp.zeros(0)
        log_density, values = self.target.evaluate(jnp.concatenate([head, tail]))
        proposed = self.proposal.log_prob(plain) - log_jacobian + _standard_normal_kernel(tail)
        new = State(
            values, log_density, jnp.where(log_density > -jnp.inf, log_density - proposed, -jnp.inf)
        )
        kept, chance = metropolis(accept_key, new.log_weight - state[0].log_weight, new, state[0])
        return kept, {"acceptance_rate": chance, "proposal_log_weight": new.log_weight}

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
def _log_densities(density: LogDensity, points: Array) -> Array:
    return jax.lax.map(density, points)


def prepare_log_densities(target: Posterior, size: int) -> None:
    """Start to compile for a proposal in `size` coordinates, while the modes are being found."""
    density = LogDensity(target, np.zeros(size), np.eye(size))
    _log_densities.ahead(jax.device_put(density), np.zeros((_PIECE, size)))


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
    placed = jax.device_put(density)
    size = head or whole

    def log_densities(heads: np.ndarray) -> np.ndarray:
        tails = rng.normal(size=(len(heads), whole - size))
        pieces = np.hstack([heads, tails]).reshape(-1, _PIECE, whole)
        found = [_log_densities(placed, pieces[0])]  # compile once, before the threads start
        found += across_cores(lambda piece: _log_densities(placed, piece), pieces[1:])
        return np.concatenate(found) - _standard_normal_kernel(tails)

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
