"""Each market's likelihood: the density of its prices and of its shares or sales."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from demandzoo.kernels.market.demand import share_root
from demandzoo.kernels.trees import Values
from demandzoo.models.common.inputs import Program
from demandzoo.models.market.drawn import Drawn, Run, observed, run
from demandzoo.models.market.inputs.data import Markets
from demandzoo.models.market.outcomes import (
    Padded,
    implied_by_market,
    log_multinomial_by_market,
    log_of_cost,
    spread,
)

ByMarket = Float[Array, " market"]
_PAIRS = 12  # of antithetic draws of a market's mean utilities


def _log_density(done: Run) -> ByMarket:
    """With sales, it is joint with the mean utilities."""
    data = done.data
    (call,) = done.calls["implied_by"]
    shares, costs, slopes, volumes = implied_by_market(call.mean_utility, call.tastes, call.data)
    demand = -volumes if data.sales is None else log_multinomial_by_market(shares, data)
    rows = done.log_shock_density + log_of_cost(data.rows(costs), data)[1]
    total = demand + slopes + spread(rows, data).sum(1)
    return jnp.where(jnp.isnan(total), -jnp.inf, total)


def _precision_root(done: Run) -> Float[Array, "market product product"]:
    """Of the mean utilities: the counts' Fisher information, and the curvature of their law."""
    site = done.regressions[0]
    along = jnp.zeros_like(site["value"]).reshape(len(done.data.slots), -1).at[:, 0].set(1)
    slope = jax.grad(lambda value: site["fn"].log_prob(value).sum())
    bend = jax.jvp(slope, (site["value"],), (along.reshape(site["value"].shape),))[1]
    prior = spread(jnp.abs(bend.reshape(along.shape)[:, 0]), done.data)

    def one(market: tuple[Drawn, Array, Array]) -> Array:
        drawn, prior, size = market
        sold = drawn.consumers.sold
        shares = drawn.shares
        root = share_root(drawn.choosing[1].probabilities, drawn.consumers.weight, sold)
        slopes = root @ root.T * jnp.outer(sold, sold)
        counts = size * (jnp.diag(1 / jnp.where(sold, shares, 1)) + 1 / (1 - shares.sum()))
        return jnp.linalg.cholesky(slopes @ counts @ slopes + jnp.diag(prior + ~sold))

    return jax.lax.map(one, (observed(done), prior, done.data.market_size))


def by_market(program: Program, values: Values, key: PRNGKeyArray, data: Markets) -> ByMarket:
    """With sales, mean utilities are integrated out by importance sampling about their mode."""
    done = run(program, values, key, data)
    sold = data.arrays.sold
    if data.sales is None:
        return _log_density(done)

    def height(delta: Padded) -> ByMarket:
        return _log_density(run(program, values | {"mean_utility": data.rows(delta)}, key, data))

    def climb(delta: Padded, _: None) -> tuple[Padded, None]:
        step = cho_solve((root, True), jax.grad(lambda x: height(x).sum())(delta)[..., None])[
            ..., 0
        ]
        return delta + jnp.clip(jnp.nan_to_num(step), -1, 1), None

    def log_weight(white: Padded) -> ByMarket:
        shift = solve_triangular(root, white[..., None], trans=1, lower=True)[..., 0]
        return height(centre + shift) + ((white**2 + jnp.log(2 * jnp.pi)) * sold).sum(1) / 2

    root = _precision_root(done)
    centre = jax.lax.scan(climb, spread(values["mean_utility"], data), length=2)[0]
    white = jax.random.normal(jax.random.fold_in(key, 1), (_PAIRS, *sold.shape))
    log_mean = jax.nn.logmeanexp(jax.lax.map(log_weight, jnp.concatenate([white, -white])), 0)
    return log_mean - jnp.log(jnp.diagonal(root, 0, 1, 2)).sum(1)
