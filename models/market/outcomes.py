"""The kernels, applied to every market. These are the steps that the program is written in."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, Float

from demandzoo.kernels.market.demand import Consumers, choices, invert, log_share_jacobian, utility
from demandzoo.kernels.market.supply import equilibrium, implied_costs
from demandzoo.models.market.data import Markets

Rows = Float[Array, " row"]
_CHECKPOINT_CELLS = 2_000_000  # beyond this, a gradient works each market out twice to save memory


class Tastes(NamedTuple):
    price: Float[Array, "market agent"]  # α_i
    deviations: Float[Array, "market agent random"]


def tastes_of(price_taste: Array, root: Any, nodes: Array, data: Markets) -> Tastes:
    """As in pyblp, a node shifts the coefficient on price, which is −α."""
    deviations = jnp.einsum("tik,rk->tir", nodes, root)
    return Tastes(price_taste - deviations @ data.on_price, deviations)


def consumers_in(arrays: Any, tastes: Tastes) -> Consumers:
    """One market's, from its part of the arrays and of the tastes."""
    deviation = tastes.deviations @ arrays.random.T
    return Consumers(tastes.price, deviation, arrays.income, arrays.weight, arrays.sold)


def spread(rows: Rows, data: Markets) -> Float[Array, "market product"]:
    shape = data.arrays.sold.shape
    return jnp.zeros(shape[0] * shape[1]).at[data.slots].set(rows).reshape(shape)


def _each_market(work: Callable[..., Any], data: Markets, tastes: Tastes, *given: Any) -> Any:
    """`work(arrays, consumers, *given)`. Markets go in turn, so memory is that of one market."""

    def one(each: Any) -> Any:
        return work(each[0], consumers_in(each[0], each[1]), *each[2:])

    inputs = jax.tree.map(jnp.asarray, (data.arrays, tastes, *given))
    if len(data.arrays.sold) == 1:
        return jax.tree.map(lambda x: x[None], one(jax.tree.map(lambda x: x[0], inputs)))
    large = data.arrays.sold.size * data.arrays.income.shape[1] > _CHECKPOINT_CELLS
    width, parts = data.arrays.sold.shape[1], []
    for size, markets in data.groups:
        arrays, tastes, *rest = jax.tree.map(
            lambda x, markets=markets: x[np.array(markets)], inputs
        )
        narrow = arrays._replace(
            **{name: getattr(arrays, name)[:, :size] for name in arrays._fields[:6]}
        )
        found = jax.lax.map(
            jax.checkpoint(one) if large else one, (narrow, tastes, *(x[:, :size] for x in rest))
        )
        padding = ((0, 0), (0, width - size))
        parts.append(jax.tree.map(lambda x, padding=padding: jnp.pad(x, padding[: x.ndim]), found))
    order = np.argsort(np.concatenate([markets for _, markets in data.groups]))
    return jax.tree.map(lambda *x: jnp.concatenate(x)[order], *parts)


def mean_utilities(shares: Float[Array, "market product"], tastes: Tastes, data: Markets) -> Rows:
    """The mean utilities at which the markets have these shares."""

    def one(arrays: Any, consumers: Consumers, shares: Array) -> Array:
        level = utility(consumers, arrays.prices, data.price_term).level
        return invert(level, jnp.log(jnp.where(arrays.sold, shares, 1)), arrays.weight, arrays.sold)

    return data.rows(_each_market(one, data, tastes, shares))


class Implied(NamedTuple):
    """What the observed prices imply at given mean utilities."""

    shares: Float[Array, "market product"]
    log_cost: Rows  # NaN where a cost is not positive
    price_jacobian: Array  # log|∂η/∂p|
    share_jacobian: Array  # log|∂ξ/∂s|


def implied_by(mean_utility: Rows, tastes: Tastes, data: Markets) -> Implied:
    def one(arrays: Any, consumers: Consumers, delta: Array) -> tuple[Array, ...]:
        u = utility(consumers, arrays.prices, data.price_term)
        p = choices(u.level, delta)
        costs, log_slope = implied_costs(p, u, consumers, arrays.prices, arrays.firms)
        return (
            arrays.weight @ p,
            costs,
            log_slope,
            log_share_jacobian(p, arrays.weight, arrays.sold),
        )

    shares, costs, slopes, volumes = _each_market(one, data, tastes, spread(mean_utility, data))
    log_cost = jnp.log(data.rows(costs))
    return Implied(shares, log_cost, slopes.sum() - log_cost.sum(), -volumes.sum())


def log_multinomial(shares: Float[Array, "market product"], data: Markets) -> Array:
    others = data.market_size - data.sales.sum(1)
    inside = xlogy(data.sales, jnp.where(data.sales > 0, shares, 1)) - gammaln(data.sales + 1)
    outside = others * jnp.log1p(-shares.sum(1)) - gammaln(others + 1)
    return inside.sum() + (outside + gammaln(data.market_size + 1)).sum()


def bertrand(
    mean_utility: Rows, log_cost: Rows, tastes: Tastes, data: Markets
) -> tuple[Rows, Rows]:
    """Equilibrium prices and shares. They are NaN in a market where none is found."""

    def one(arrays: Any, consumers: Consumers, delta: Array, costs: Array) -> tuple[Array, Array]:
        start = jnp.where(arrays.sold, costs, 1)
        found = equilibrium(consumers, delta, costs, arrays.firms, start, data.price_term)
        missing = jnp.where(found.converged & found.maximum, 0, jnp.nan)
        return found.prices + missing, found.shares + missing

    given = spread(mean_utility, data), spread(jnp.exp(log_cost), data)
    prices, shares = _each_market(one, data, tastes, *given)
    return data.rows(prices), data.rows(shares)
