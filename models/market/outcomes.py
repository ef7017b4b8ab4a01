"""The kernels, applied to every market. These are the steps that the program is written in."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, Float

from demandzoo.kernels.market.demand import (
    ChoiceModel,
    Consumers,
    Logit,
    choices,
    log_share_jacobian,
    utility,
)
from demandzoo.kernels.market.evidence import FIGURES, Market, Picked, Ratio
from demandzoo.kernels.market.nests import NestedLogit
from demandzoo.kernels.market.supply import costs_for, equilibrium, implied_costs
from demandzoo.kernels.memory import map_rows
from demandzoo.models.market.inputs.data import Arrays, Evidence, Markets
from demandzoo.models.market.messages import step
from demandzoo.models.tables.errors import DataError

jax.tree_util.register_dataclass(Markets)
jax.tree_util.register_dataclass(Evidence)

T = TypeVar("T")
Rows = Float[Array, " row"]
Padded = Float[Array, "market product"]
_CHECKPOINT_CELLS = 2_000_000  # beyond this, a gradient works each market out twice to save memory


class Tastes(NamedTuple):
    """How each agent differs from the mean, and how closely any nests bind."""

    price: Float[Array, "market agent"]  # α_i
    deviations: Float[Array, "market agent random"]
    shifts: Float[Array, "market agent shift"] | None = None
    nesting: Float[Array, "market level"] | None = None


def tastes_of(
    price_taste: Array, root: Array | np.ndarray, nodes: Array | np.ndarray, data: Markets
) -> Tastes:
    """Normal tastes, from standard normal `nodes` and a `root` of their covariance.

    As in pyblp, a node shifts the coefficient on price, which is −α.
    """
    deviations = jnp.einsum("tik,rk->tir", nodes, root)
    return Tastes(price_taste - deviations @ data.on_price, deviations)


@step
def with_shifts(tastes: Tastes, taste_shift: Array, data: Markets) -> Tastes:
    """Tastes moved by demographics. Like a node, each shifts the coefficient on price, or −α."""
    assert data.shifts is not None
    shifts = jnp.asarray(data.arrays.demographics) * taste_shift[None, None]
    return tastes._replace(price=tastes.price - shifts @ data.shifts.on_price, shifts=shifts)


@step
def with_nesting(tastes: Tastes, nesting: Array) -> Tastes:
    """Tastes under a nested logit, with one parameter for each level of nests."""
    return tastes._replace(nesting=jnp.tile(nesting, (len(tastes.price), 1)))


@step
def with_conduct(data: Markets, conduct: Array | float) -> Markets:
    """Data whose firms put the weight `conduct` on their rivals' profits."""
    firms = jnp.asarray(data.arrays.firms)
    parts = firms * jnp.sqrt(1 - conduct), firms.sum(2, keepdims=True) * jnp.sqrt(conduct)
    return data._replace(arrays=data.arrays.but(firms=jnp.concatenate(parts, 2)))


def _choice_model(arrays: Arrays, tastes: Tastes) -> ChoiceModel:
    if tastes.nesting is None:
        return Logit()
    return NestedLogit(jnp.asarray(arrays.nests), tastes.nesting)


def consumers_in(arrays: Arrays, tastes: Tastes) -> Consumers:
    """One market's consumers, from its part of the arrays and of the tastes."""
    deviation = tastes.deviations @ arrays.random.T
    if tastes.shifts is not None:
        deviation += tastes.shifts @ jnp.asarray(arrays.shifted).T
    return Consumers(
        tastes.price,
        deviation,
        jnp.asarray(arrays.income),
        jnp.asarray(arrays.weight),
        jnp.asarray(arrays.sold),
        _choice_model(arrays, tastes),
    )


def spread(rows: Array | np.ndarray, data: Markets) -> Array:
    """From [row, ...] to [market, product, ...]."""
    whole = jnp.zeros((data.arrays.sold.size, *rows.shape[1:])).at[data.slots].set(rows)
    return whole.reshape(*data.arrays.sold.shape, *rows.shape[1:])


def each_market(
    work: Callable[..., T],
    data: Markets,
    tastes: Tastes,
    *padded: Padded | np.ndarray,
    by_agent: Sequence[np.ndarray] = (),
) -> T:
    """Stack `work(consumers, prices, firms, *padded, *by_agent)` over `data.groups`' markets."""

    def one(market: tuple[Arrays, Tastes, Sequence[Array], Sequence[Array]]) -> T:
        arrays, tastes, rest, traits = market
        return work(consumers_in(arrays, tastes), arrays.prices, arrays.firms, *rest, *traits)

    inputs = jax.tree.map(jnp.asarray, (data.arrays, tastes, padded, by_agent))
    if len(data.arrays.sold) == 1:
        return jax.tree.map(lambda x: x[None], one(jax.tree.map(lambda x: x[0], inputs)))
    large = data.arrays.sold.size * data.arrays.income.shape[1] > _CHECKPOINT_CELLS

    def group(size: int, markets: tuple[int, ...]) -> T:
        arrays, tastes, rest, traits = jax.tree.map(lambda x: x[np.array(markets)], inputs)
        narrow = arrays.narrowed(size), tastes, [x[:, :size] for x in rest], traits
        results = map_rows(jax.checkpoint(one) if large else one, narrow)
        padding = ((0, 0), (0, data.arrays.sold.shape[1] - size), (0, 0))
        return jax.tree.map(lambda x: jnp.pad(x, padding[: x.ndim]), results)

    parts = [group(size, markets) for size, markets in data.groups]
    order = np.argsort(np.concatenate([markets for _, markets in data.groups]))
    return jax.tree.map(lambda *x: jnp.concatenate(x)[order], *parts)


@step
def mean_utilities(shares: Padded | np.ndarray, tastes: Tastes, data: Markets) -> Rows:
    """The mean utilities at which the markets have these shares."""

    def one(consumers: Consumers, prices: Array, firms: Array, shares: Array) -> Array:
        level = utility(consumers, prices, data.price_term).level
        return consumers.choice_model.mean_utility_for(
            level, shares, consumers.weight, consumers.sold
        )

    return data.rows(each_market(one, data, tastes, jnp.asarray(shares)))


@step
def moments_of(
    shocks: Rows, data: Markets, cost_shocks: Rows | None = None
) -> Float[Array, " moment"]:
    """Z'ξ: the demand shocks, summed against each instrument. Any cost shocks' sums follow."""
    assert data.instruments is not None
    demand = jnp.einsum("tj,tjm->m", spread(shocks, data), data.instruments.basis)
    if (basis := data.instruments.supply_basis) is None:
        return demand
    if cost_shocks is None:
        raise DataError(
            "This program gives `moments_of` no cost shocks, so it would ignore "
            "`supply_instruments`. Start from the one that `demandzoo source market` prints."
        )
    return jnp.append(demand, jnp.einsum("tj,tjm->m", spread(cost_shocks, data), basis))


@step
def figures_of(mean_utility: Rows, tastes: Tastes, data: Markets) -> Float[Array, " figure"]:
    """What the model gives for each row of the evidence."""
    evidence = data.evidence
    assert evidence is not None
    kinds = np.array(evidence.kinds)
    columns = {kind: np.flatnonzero(kinds == kind) for kind in dict.fromkeys(evidence.kinds)}

    def one(
        consumers: Consumers, prices: Array, firms: Array, delta: Array, *picks: Array
    ) -> list[Ratio]:
        market = Market(consumers, delta, prices, firms @ firms.T, data.price_term)
        return [
            FIGURES[kind](market, Picked(*(each[:, its_columns] for each in picks)))
            for kind, its_columns in columns.items()
        ]

    spanned = data._replace(groups=evidence.groups)
    by_product = spread(mean_utility, data), evidence.products, evidence.others
    terms = each_market(one, spanned, tastes, *by_product, by_agent=[evidence.agents])
    pooled = jax.tree.map(lambda x: evidence.sizes @ x.sum(1), terms)
    by_kind = jnp.concatenate([numerator / denominator for numerator, denominator in pooled])
    figures = by_kind[np.argsort(np.concatenate(list(columns.values())))]
    return jnp.where(evidence.to_outside, 1 - figures, figures)


def log_of_cost(costs: Array, data: Markets) -> tuple[Array, Array]:
    """Log costs, and the log of their derivative.

    Under Student shocks the density of a cost would be unbounded at zero, and one wrong price would
    still force α up until its cost was positive. So the logarithm turns linear near `cost_floor`.
    Under supply moments it does so only below that floor, which leaves the usual moments as they
    are.
    """
    if (floor := data.cost_floor) is None:
        return jnp.log(costs), -jnp.log(costs)
    if data.student:
        log_cost = jnp.arcsinh(costs / (2 * floor)) + jnp.log(floor)
        return log_cost, -jnp.log(jnp.hypot(costs, 2 * floor))
    above = jnp.where(costs > floor, costs, floor)
    log_cost = jnp.log(above) + jnp.arcsinh((costs - above) / floor)
    return log_cost, -jnp.log(jnp.hypot(above, costs - above))


def cost_of_log(log_cost: Array, data: Markets) -> Array:
    """The inverse of `log_of_cost`."""
    if (floor := data.cost_floor) is None:
        return jnp.exp(log_cost)
    if data.student:
        return jnp.exp(log_cost) - floor**2 * jnp.exp(-log_cost)
    above = jnp.maximum(log_cost, jnp.log(floor))
    return jnp.exp(above) + floor * jnp.sinh(log_cost - above)


def marginal_costs(mean_utility: Rows, tastes: Tastes, data: Markets) -> Padded:
    """The costs at which the observed prices meet the firms' first-order conditions."""

    def one(consumers: Consumers, prices: Array, firms: Array, delta: Array) -> Array:
        return costs_for(consumers, delta, prices, firms @ firms.T, data.price_term)

    return each_market(one, data, tastes, spread(mean_utility, data))


@step
def log_costs(mean_utility: Rows, tastes: Tastes, data: Markets) -> Rows:
    """The log of `marginal_costs`, for supply moments."""
    return log_of_cost(data.rows(marginal_costs(mean_utility, tastes, data)), data)[0]


def share_of_sensible_costs(log_cost: Rows, data: Markets) -> Array:
    """The share of products whose costs lie between zero and their prices."""
    costs = cost_of_log(log_cost, data)
    is_sensible = (costs > 0) & (costs < data.rows(data.arrays.prices))
    return data.total(1.0 * is_sensible) / data.total(jnp.ones(len(costs)))


class Implied(NamedTuple):
    """What the observed prices imply at given mean utilities."""

    shares: Padded
    log_cost: Rows  # NaN where a cost is not positive
    price_jacobian: Array  # log|∂η/∂p|
    share_jacobian: Array  # log|∂ξ/∂s|


class ImpliedByMarket(NamedTuple):
    """The same before markets are added up. Each array starts with the market."""

    shares: Array
    costs: Array
    log_cost_jacobian: Array  # log|∂c/∂p|
    log_share_jacobian: Array  # log|∂s/∂ξ|


def implied_by_market(mean_utility: Rows, tastes: Tastes, data: Markets) -> ImpliedByMarket:
    def one(consumers: Consumers, prices: Array, firms: Array, delta: Array) -> ImpliedByMarket:
        if not consumers.choice_model.has_closed_form_curvature or data.price_term == "log":
            raise DataError('`implied_by` has no density of prices under nests or price="log".')
        u = utility(consumers, prices, data.price_term)
        weight = consumers.weight
        p = choices(u.level, delta)
        costs, cost_jacobian = implied_costs(p, u, consumers, prices, firms)
        shares = weight @ p
        return ImpliedByMarket(
            shares, costs, cost_jacobian, log_share_jacobian(p, weight, consumers.sold)
        )

    return each_market(one, data, tastes, spread(mean_utility, data))


@step
def implied_by(mean_utility: Rows, tastes: Tastes, data: Markets) -> Implied:
    """Shares, the costs that make the observed prices a Bertrand equilibrium, and Jacobians."""
    markets = implied_by_market(mean_utility, tastes, data)
    log_cost, log_derivative = log_of_cost(data.rows(markets.costs), data)
    price_jacobian = markets.log_cost_jacobian.sum() + data.total(log_derivative)
    return Implied(markets.shares, log_cost, price_jacobian, -markets.log_share_jacobian.sum())


def log_multinomial_by_market(shares: Padded, data: Markets) -> Float[Array, " market"]:
    sales, size = data.counts
    others = size - sales.sum(1)
    inside = xlogy(sales, jnp.where(sales > 0, shares, 1)) - gammaln(sales + 1)
    outside = others * jnp.log1p(-shares.sum(1)) - gammaln(others + 1)
    return inside.sum(1) + outside + gammaln(size + 1)


@step
def log_multinomial(shares: Padded, data: Markets) -> Array:
    """The log probability of the observed sales, if consumers choose with these shares."""
    return log_multinomial_by_market(shares, data).sum()


@step
def bertrand(
    mean_utility: Rows, log_cost: Rows, tastes: Tastes, data: Markets
) -> tuple[Rows, Rows]:
    """Equilibrium prices and shares. They are NaN in a market where none is found."""

    def one(
        consumers: Consumers, _: Array, firms: Array, delta: Array, costs: Array
    ) -> tuple[Array, Array]:
        start = jnp.where(consumers.sold, costs, 1)
        new = equilibrium(consumers, delta, costs, firms @ firms.T, start, data.price_term)
        missing = jnp.where(new.converged & new.maximum, 0, jnp.nan)
        return new.prices + missing, new.shares + missing

    padded = spread(mean_utility, data), spread(cost_of_log(log_cost, data), data)
    prices, shares = each_market(one, data, tastes, *padded)
    return data.rows(prices), data.rows(shares)
