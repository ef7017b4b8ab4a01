"""The paper's scheme on the exact density: gaps, coefficients, covariance."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.samplers.conjugate import Covariance, Gaussian
from demandzoo.kernels.samplers.metropolis import metropolis
from demandzoo.kernels.samplers.sampler import Sampler, start_of
from demandzoo.kernels.translog.conditionals import completed, squared_errors, symmetric
from demandzoo.kernels.translog.density import (
    Goods,
    determinant_curvature,
    free_shares,
    log_determinants,
)
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.common.gibbs import log_prior_of, update
from demandzoo.models.common.programs import recorded, trace_at
from demandzoo.models.translog.data import Survey

COEFFICIENTS = ("centred_alpha", "centred_effect", "centred_beta")
FAMILIES = dict.fromkeys(COEFFICIENTS, Gaussian) | {"centred_covariance": Covariance}
_LEAST_ACCEPTANCE = 0.15


class State(NamedTuple):
    values: Values
    gaps: Goods
    curvature: Array  # of the determinants and the powers of D; fixed once warm-up is half done
    stats: Values


class Conditional(NamedTuple):
    """The coefficients' density given the gaps and Σ: a Gaussian times what remains."""

    gaussian: Gaussian
    remainder: Callable[[Array], Array]
    curvature: Callable[[Array], Array]


def coefficient_conditional(
    log_prior: Callable[[Values], Array], values: Values, gaps: Goods, whitener: Array, data: Survey
) -> Conditional:
    flat, unravel = ravel_pytree({name: values[name] for name in COEFFICIENTS if name in values})
    goods, scaled = gaps.shape[1], not data.linear
    response, prices = data.shares, data.log_prices - gaps
    if data.tobit:
        response, prices = data.shares * (1 + gaps.sum(1, keepdims=True)) - gaps, data.log_prices
    regressors = jnp.column_stack([jnp.ones(len(gaps)), data.demographics, prices])
    squares = squared_errors(response, regressors, whitener, scaled)

    def beta_of(theta: Array) -> Array:
        return symmetric(unravel(theta)["centred_beta"], goods, data.linear)

    def prior(theta: Array) -> Array:
        return log_prior(values | unravel(theta))

    def likelihood(theta: Array) -> Array:
        parts = unravel(theta)
        effect = completed(parts.get("centred_effect", jnp.zeros((0, goods - 1))))
        return -squares(
            jnp.vstack([completed(parts["centred_alpha"], 1.0), effect, beta_of(theta)])
        )

    read = Gaussian.read(prior, flat)

    def remainder(theta: Array) -> Array:
        total, beta = prior(theta) - read.log_kernel(theta), beta_of(theta)
        if not data.tobit:
            total += log_determinants(beta, data.zeros.regimes)
        if scaled:
            total += free_shares(data.shares) @ jnp.log1p(prices @ beta.sum(1))
        return total

    def curvature(theta: Array) -> Array:
        beta, to_beta = beta_of(theta), jax.jacfwd(beta_of)(theta)
        along = to_beta.reshape(goods**2, -1)
        total = (
            along.T @ determinant_curvature(beta, () if data.tobit else data.zeros.regimes) @ along
        )
        weighted = prices * (free_shares(data.shares) / (1 + prices @ beta.sum(1)) ** 2)[:, None]
        return total + to_beta.sum(1).T @ (weighted.T @ prices) @ to_beta.sum(1)

    return Conditional(read.times(Gaussian.read(likelihood, flat)), remainder, curvature)


def newton_proposal(
    key: PRNGKeyArray, conditional: Conditional, curvature: Array, theta: Array, keep: Array
) -> tuple[Array, Array]:
    """A normal draw about one Newton step from θ, and its Metropolis–Hastings log ratio.

    The draw keeps this share of θ's distance from the centre. A negative share over-relaxes.
    """
    gaussian = conditional.gaussian
    root = jnp.linalg.cholesky(gaussian.precision + curvature)

    def survey(point: Array) -> tuple[Array, Array]:
        value, slope = jax.value_and_grad(conditional.remainder)(point)
        slope += gaussian.linear - gaussian.precision @ point
        return value, point + (1 - keep) * cho_solve((root, True), slope)

    normal, spread = jax.random.normal(key, theta.shape), 1 - keep**2
    old_value, forward = survey(theta)
    new = forward + spread**0.5 * solve_triangular(root.T, normal)
    new_value, backward = survey(new)
    change = (new - theta) @ (gaussian.linear - gaussian.precision @ (new + theta) / 2)
    hastings = (normal @ normal - ((root.T @ (theta - backward)) ** 2).sum() / spread) / 2
    return new, change + new_value - old_value + hastings


@pytree
class Gibbs(Sampler):
    """For the first half of warm-up every coherent proposal is taken, to reach the posterior."""

    name = "gibbs"
    default_warmup = 300

    target: Any
    starts: Values  # each site's start, by chain

    def _law(self, values: Values) -> Any:
        return trace_at(self.target.program, self.target.data, values)["shares"]["fn"]

    def _with_gap(self, values: Values) -> Values:
        return values | {"gap": jnp.ones(len(self.target.data.zeros.row))}

    def init(self, key: PRNGKeyArray, chain: Array) -> State:
        values = start_of(chain, self.starts)
        gaps = self._law(values).gaps
        size = sum(values[name].size for name in COEFFICIENTS if name in values)
        stats = {"acceptance_rate": jnp.zeros(()), "incoherent_proposal": jnp.array(False)}
        del values["gap"]
        return State(values, gaps, jnp.zeros((size, size)), stats)

    def step(self, key: PRNGKeyArray, state: State, iteration: Array, warmup: int) -> State:
        keys = jax.random.split(key, 5)
        data = self.target.data
        values = self._with_gap(state.values)
        log_prior = log_prior_of(self.target.program, data, ["shares", "gap"])
        law = self._law(values)
        gaps = law.next_gaps(keys[0], state.gaps)

        theta, unravel = ravel_pytree({k: values[k] for k in COEFFICIENTS if k in values})
        conditional = coefficient_conditional(log_prior, values, gaps, law.system.whitener(), data)
        climbing = iteration < warmup // 2
        refresh = (iteration == 0) | (climbing & ((iteration < 20) | (iteration % 16 == 0)))
        curvature = jax.lax.cond(refresh, conditional.curvature, lambda _: state.curvature, theta)
        # On few rows the conditional is skewed, and only short steps get a chain out of its tail.
        keeps = (-0.6, -0.6, -0.6, -0.6, 0.7) if len(gaps) > 2000 else (-0.3, 0.0, 0.5, 0.9)
        keep = jax.random.choice(keys[4], jnp.array(keeps))
        new, log_ratio = newton_proposal(
            keys[1], conditional, curvature, theta, jnp.where(climbing, 0, keep)
        )

        def shorten(tried: tuple[Array, Array]) -> tuple[Array, Array]:
            point = theta + tried[0] / 2 * (new - theta)
            allowed = self._law(values | unravel(point)).coherent(gaps, data.shares)
            return tried[0] / 2, allowed & jnp.isfinite(log_prior(values | unravel(point)))

        length, coherent = jax.lax.while_loop(
            lambda tried: ~tried[1] & (tried[0] > jnp.where(climbing, 1e-3, 1.5)),
            shorten,
            (jnp.array(2.0), jnp.array(False)),
        )
        log_ratio = jnp.where(coherent, jnp.where(climbing, 0, log_ratio), -jnp.inf)
        theta, chance = metropolis(keys[2], log_ratio, theta + length * (new - theta), theta)
        values |= unravel(theta)

        errors, _ = self._law(values).system.errors(data.shares, gaps)
        values = update(
            keys[3], log_prior, values, "centred_covariance", Covariance.of(errors[:, :-1])
        )
        stats = {"acceptance_rate": chance, "incoherent_proposal": ~coherent}
        return State({name: values[name] for name in state.values}, gaps, curvature, stats)

    def report(self, state: State) -> tuple[Values, Values]:
        trace = trace_at(self.target.program, self.target.data, self._with_gap(state.values))
        return recorded(trace, without=["gap"]), state.stats

    def failure(self, stats: dict[str, np.ndarray]) -> str | None:
        worst = stats["acceptance_rate"].mean(1).min()
        if worst < _LEAST_ACCEPTANCE:
            incoherent = stats["incoherent_proposal"].mean()
            return (
                f"a chain accepted {worst:.0%} of its proposals ({incoherent:.0%} were incoherent)"
            )
        return None
