"""Each market's likelihood: the density of its prices and of its shares or sales."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from demandzoo.kernels.market.demand import share_root
from demandzoo.kernels.memory import map_rows
from demandzoo.kernels.trees import Values
from demandzoo.models.common.inputs import Program
from demandzoo.models.market.inputs.data import Markets
from demandzoo.models.market.outcomes import (
    Padded,
    implied_by_market,
    log_multinomial_by_market,
    log_of_cost,
    spread,
)
from demandzoo.models.market.tracing.drawn import Drawn, observed
from demandzoo.models.market.tracing.runs import Run, run

ByMarket = Float[Array, " market"]
_PAIRS = 12  # of antithetic draws of a market's mean utilities


def _log_density(traced: Run) -> ByMarket:
    """Each market's log density. With sales, it is joint with the mean utilities."""
    data = traced.data
    (call,) = traced.calls["implied_by"]
    implied = implied_by_market(call.mean_utility, call.tastes, call.data)
    demand = (
        -implied.log_share_jacobian
        if data.sales is None
        else log_multinomial_by_market(implied.shares, data)
    )
    rows = traced.log_shock_density + log_of_cost(data.rows(implied.costs), data)[1]
    total = demand + implied.log_cost_jacobian + spread(rows, data).sum(1)
    return jnp.where(jnp.isnan(total), -jnp.inf, total)


def _precision_root(traced: Run) -> Float[Array, "market product product"]:
    """The Cholesky factor of the mean utilities' precision, from the counts and their prior."""
    site = traced.regressions[0]
    along = jnp.zeros_like(site["value"]).reshape(len(traced.data.slots), -1).at[:, 0].set(1)
    gradient = jax.grad(lambda value: site["fn"].log_prob(value).sum())
    curvature = jax.jvp(gradient, (site["value"],), (along.reshape(site["value"].shape),))[1]
    prior = spread(jnp.abs(curvature.reshape(along.shape)[:, 0]), traced.data)

    def one(market: tuple[Drawn, Array, Array]) -> Array:
        drawn, prior, size = market
        sold = drawn.consumers.sold
        shares = drawn.shares
        root = share_root(drawn.choice.probabilities, drawn.consumers.weight, sold)
        jacobian = root @ root.T * jnp.outer(sold, sold)
        counts = size * (jnp.diag(1 / jnp.where(sold, shares, 1)) + 1 / (1 - shares.sum()))
        return jnp.linalg.cholesky(jacobian @ counts @ jacobian + jnp.diag(prior + ~sold))

    return map_rows(one, (observed(traced), prior, traced.data.market_size))


def by_market(program: Program, values: Values, key: PRNGKeyArray, data: Markets) -> ByMarket:
    """Each market's log likelihood. Importance sampling integrates latent mean utilities out."""
    traced = run(program, values, key, data)
    sold = data.arrays.sold
    if data.sales is None:
        return _log_density(traced)

    def log_density(delta: Padded) -> ByMarket:
        return _log_density(run(program, values | {"mean_utility": data.rows(delta)}, key, data))

    def newton_step(delta: Padded, _: None) -> tuple[Padded, None]:
        gradient = jax.grad(lambda x: log_density(x).sum())(delta)
        step = cho_solve((root, True), gradient[..., None])[..., 0]
        return delta + jnp.clip(jnp.nan_to_num(step), -1, 1), None

    def log_weight(standard: Padded) -> ByMarket:
        shift = solve_triangular(root, standard[..., None], trans=1, lower=True)[..., 0]
        return log_density(centre + shift) + ((standard**2 + jnp.log(2 * jnp.pi)) * sold).sum(1) / 2

    root = _precision_root(traced)
    centre = jax.lax.scan(newton_step, spread(values["mean_utility"], data), length=2)[0]
    standard = jax.random.normal(jax.random.fold_in(key, 1), (_PAIRS, *sold.shape))
    log_mean = jax.nn.logmeanexp(map_rows(log_weight, jnp.concatenate([standard, -standard])), 0)
    return log_mean - jnp.log(jnp.diagonal(root, 0, 1, 2)).sum(1)
