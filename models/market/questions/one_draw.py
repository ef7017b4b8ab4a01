"""What a market posterior says about substitution, costs and new equilibria.

Each function of a `program` works on one draw, and gives arrays that start with the market.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from demandzoo.kernels.market.nests import Square
from demandzoo.kernels.market.supply import costs_for, equilibrium, quantity_slopes
from demandzoo.kernels.trees import Values
from demandzoo.models.common.inputs import Program
from demandzoo.models.market.drawn import Drawn, Run, generated, observed, run
from demandzoo.models.market.inputs.data import Arrays, Markets
from demandzoo.models.market.outcomes import cost_of_log, log_of_cost, spread

Elasticities = Callable[[Program, Values, Run], Array]


class Policy(NamedTuple):
    """What `model.scenario()` gives. Rows are those of the products table."""

    cost: Float[Array, " row"]  # a multiple of the marginal cost that the draw implies
    ownership: Float[Array, "market product product"]  # one where two products share an owner
    tax: Float[Array, " row"]  # for each unit sold


class Change(NamedTuple):
    """A counterfactual. Each field runs over markets, and then over their products."""

    ownership: Array
    sold: Array
    cost: Array
    tax: Array
    tax_rate: Array
    held: Array
    prices: Array  # those that are set, and NaN for the rest
    redesigned: Arrays | None = None  # with new characteristics


def table_ownership(data: Markets) -> Array:
    return jnp.einsum("tjf,tkf->tjk", data.arrays.firms, data.arrays.firms)


def by_price_term(program: Program, values: Values, done: Run) -> Array:
    """∂log q_j/∂log p_k, where prices enter through the price term alone."""

    def one(drawn: Drawn) -> Square:
        u, chosen = drawn.choosing
        slopes = quantity_slopes(chosen, u, drawn.consumers.weight, drawn.prices, drawn.form)
        return slopes * drawn.prices[None] / drawn.quantities[:, None]

    return jax.lax.map(one, observed(done))


def by_program(program: Program, values: Values, done: Run) -> Array:
    """The same for one market, through whatever the program does with prices, at fixed shocks."""
    data = done.data
    mean_utility = done.demand.mean_utility

    def log_quantities(log_change: Array) -> Array:
        arrays = data.arrays.but(prices=data.arrays.prices * jnp.exp(log_change)[None])
        repriced = data._replace(arrays=arrays)
        moved = run(program, values, jax.random.key(0), repriced, mean_utilities=mean_utility)
        drawn = observed(moved)
        shocks = spread(moved.residuals[:, 0], data)
        drift = jnp.where(arrays.sold, jax.lax.stop_gradient(shocks) - shocks, 0)
        drawn = dataclasses.replace(drawn, mean_utility=drawn.mean_utility + drift)
        return jnp.log(jax.tree.map(lambda x: x[0], drawn).quantities)

    return jax.jacfwd(log_quantities)(jnp.zeros(len(data.slots)))[None]


def _state_of(drawn: Drawn, weights: Square) -> Values:
    """Surplus is expected utility over the marginal utility of income, if price is disliked."""
    consumers = drawn.consumers
    shares = drawn.shares
    value = drawn.choosing[1].value
    marginal = consumers.price_taste / (consumers.income if "income" in drawn.form else 1)
    together = shares @ weights @ shares / (shares @ jnp.diag(weights) * shares.sum())
    return {
        "price": jnp.where(consumers.sold, drawn.prices, jnp.nan),
        "share": shares,
        "profit": (drawn.prices - drawn.costs) * drawn.quantities,
        "concentration": 1e4 * together,
        "consumer_surplus": consumers.weight @ jnp.where(marginal > 0, value / marginal, 0),
    }


def _perverse(drawn: Drawn) -> Array:
    return jnp.average(drawn.tastes.price <= 0, -1, jnp.asarray(drawn.arrays.weight))


def describe(
    program: Program, values: Values, key: PRNGKeyArray, data: Markets, elasticities: Elasticities
) -> Values:
    done = run(program, values, key, data)
    drawn = observed(done)
    now = jax.lax.map(lambda one: _state_of(one, one.firms @ one.firms.T), drawn)
    return {
        "own_elasticities": jnp.diagonal(elasticities(program, values, done), 0, 1, 2),
        "costs": drawn.costs,
        "markups": 1 - drawn.costs / drawn.prices,
        "profits": now["profit"],
        "concentration": now["concentration"],
        "consumer_surplus": now["consumer_surplus"],
        "perverse": _perverse(drawn),
    }


def substitution(
    program: Program, values: Values, key: PRNGKeyArray, data: Markets, elasticities: Elasticities
) -> Values:
    done = run(program, values, key, data)
    quantities = jax.lax.map(lambda drawn: drawn.quantities, observed(done))
    return {"elasticities": elasticities(program, values, done), "quantities": quantities}


def forecast(program: Program, values: Values, key: PRNGKeyArray, data: Markets) -> Values:
    return {"shares": jax.lax.map(lambda one: one.shares, generated(program, values, key, data))}


def forecast_prices(program: Program, values: Values, key: PRNGKeyArray, data: Markets) -> Values:
    trace = run(program, values, key, data).trace
    return {name: spread(trace[name]["value"], data) for name in ("shares", "prices")}


def _conduct(drawn: Drawn, owned: Square, change: Change) -> tuple[Square, Array]:
    """The weights on profits under new owners, and whether the program leaves those in doubt.

    Rivals keep the weights that the program gives them. An entrant, or a product that leaves its
    owner, gets the least of those.
    """
    weights = drawn.firms @ drawn.firms.T
    sold = drawn.consumers.sold
    known = jnp.outer(sold, sold)
    later = jnp.outer(change.sold, change.sold)
    rivals = known & (owned == 0)
    full = jnp.where(known, weights, 0).max()
    least = jnp.where(rivals.any(), jnp.where(rivals, weights, full).min(), 0)
    apart = jnp.where(rivals, weights, least)
    together = jnp.where(known & ~rivals, weights, full)
    new = apart + change.ownership * (together - apart)

    members = change.ownership * later
    average = members @ new / jnp.maximum(members.sum(1), 1)[:, None]
    torn = (later & ~jnp.isclose(average, new)).any()  # one owner's products have different aims
    split = (later & known & (change.ownership < owned)).any()
    moved = (later & ((change.ownership != owned) | ~known)).any()
    return new, moved & (torn | (split & (rivals & ~jnp.isclose(weights, least)).any()))


def _settled(drawn: Drawn, owned: Square, change: Change) -> tuple[Values, Values]:
    """One market in its new equilibrium, and what else is known of that."""
    weights, in_doubt = _conduct(drawn, owned, change)
    costs = drawn.costs * change.cost + change.tax
    start = jnp.where(drawn.consumers.sold | change.held | ~change.sold, drawn.prices, costs)
    start = jnp.where(jnp.isnan(change.prices), start, change.prices)
    consumers = drawn.consumers._replace(sold=change.sold)
    rate = change.tax_rate
    new = equilibrium(
        consumers, drawn.mean_utility, costs, weights, start, drawn.form, change.held, rate
    )
    levy = new.prices * rate / (1 + rate)
    arrays = drawn.arrays.but(sold=change.sold, prices=new.prices)
    after = dataclasses.replace(drawn, arrays=arrays, costs=costs + levy)
    return _state_of(after, weights), {
        "tax_revenue": after.quantities @ (levy + change.tax),
        "converged": new.converged,
        "maximum": new.maximum,
        "in_doubt": in_doubt,
    }


def _offsetting(drawn: Drawn, owned: Square, change: Change) -> Values:
    """The costs at which the new owners would keep the old prices (Werden 1996)."""
    weights, in_doubt = _conduct(drawn, owned, change)
    needed = costs_for(drawn.consumers, drawn.mean_utility, drawn.prices, weights, drawn.form)
    found = {"cost": drawn.costs, "saving": drawn.costs - needed, "quantity": drawn.quantities}
    return found | {"in_doubt": in_doubt}


def offsetting(
    program: Program, values: Values, key: PRNGKeyArray, data: Markets, change: Change
) -> Values:
    drawn = observed(run(program, values, key, data))
    return jax.lax.map(lambda x: _offsetting(*x), (drawn, table_ownership(data), change))


def _redesigned(program: Program, values: Values, done: Run, drawn: Drawn, arrays: Arrays) -> Drawn:
    """With other characteristics, and the same shocks."""
    data = done.data
    steps = {"mean_utilities": done.demand.mean_utility}
    if supply := done.only("implied_by"):
        steps["implied_by"] = supply.result
    moved = run(program, values, jax.random.key(0), data._replace(arrays=arrays), **steps)
    drift = spread(done.residuals - moved.residuals, data)
    costs = drawn.costs
    if drift.shape[2] > 1:
        dearer = cost_of_log(log_of_cost(costs, data)[0] + drift[..., 1], data)
        costs = jnp.where(data.arrays.sold, dearer, costs)
    new = Drawn.of(moved.demand, costs, drawn.firms)
    return dataclasses.replace(new, mean_utility=new.mean_utility + drift[..., 0])


def changed(
    program: Program,
    values: Values,
    key: PRNGKeyArray,
    data: Markets,
    change: Change,
    added: Array | None,
) -> Values:
    """`added` marks the slots of any new products, which are not `sold` in `data`."""
    done = run(program, values, key, data)
    later = drawn = observed(done)
    if change.redesigned is not None:
        later = _redesigned(program, values, done, drawn, change.redesigned)
    if added is not None:
        arrays = data.arrays.but(sold=added | data.arrays.sold)
        fresh = generated(program, values, key, data._replace(arrays=arrays))
        mean_utility = jnp.where(added, fresh.mean_utility, later.mean_utility)
        costs = jnp.where(added, fresh.costs, later.costs)
        later = dataclasses.replace(later, mean_utility=mean_utility, costs=costs)

    def one(market: tuple[Drawn, Drawn, Square, Change]) -> Values:
        before = _state_of(market[0], market[0].firms @ market[0].firms.T)
        after, flags = _settled(*market[1:])
        results = {"tax_revenue": flags.pop("tax_revenue")}
        for name, old in before.items():
            results |= {f"{name}_before": old, f"{name}_after": after[name]}
            results[f"{name}_change"] = after[name] - old
        solved = flags["converged"] & flags["maximum"]
        return (
            {name: jnp.where(solved, x, jnp.nan) for name, x in results.items()}
            | flags
            | _offsetting(market[0], *market[2:])
        )

    results = jax.lax.map(one, (drawn, later, table_ownership(data), change))
    if data.sales is not None:
        results["size"] = (done.only("log_multinomial") or done).data.market_size
    return results | {"perverse": _perverse(drawn)}


def response(program: Program, values: Values, data: Markets, policy: Policy) -> Values:
    drawn = observed(run(program, values, jax.random.key(0), data))
    sold = data.arrays.sold
    cost = spread(policy.cost, data)
    tax = spread(policy.tax, data)
    none = jnp.zeros(sold.shape)
    change = Change(policy.ownership, jnp.asarray(sold), cost, tax, none, none > 0, none * jnp.nan)
    new, flags = jax.lax.map(lambda x: _settled(*x), (drawn, table_ownership(data), change))
    # The likelihood takes the observed prices for an equilibrium, whatever the second derivatives.
    unmoved = (jnp.isclose(new["price"], drawn.prices, rtol=1e-4) | ~sold).all(1)
    missing = jnp.where(flags["converged"] & (flags["maximum"] | unmoved), 0, jnp.nan)
    by_row = {f"{x}s": data.rows(new[x] + missing[:, None]) for x in ("price", "share", "profit")}
    return by_row | {"surplus": new["consumer_surplus"] + missing}
