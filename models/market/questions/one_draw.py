"""What one draw says about substitution, costs and shares at the given prices.

Each function of a `program` returns arrays that start with the market.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.market.demand import Square
from demandzoo.kernels.memory import map_rows
from demandzoo.kernels.trees import Values
from demandzoo.models.common.inputs import Program
from demandzoo.models.market.inputs.data import Markets
from demandzoo.models.market.outcomes import spread
from demandzoo.models.market.tracing.drawn import Drawn, generated, observed
from demandzoo.models.market.tracing.runs import Run, run

Elasticities = Callable[[Program, Values, Run], Array]
"""A way to find ∂log q_j/∂log p_k, as [market, j, k]."""


def by_price_term(program: Program, values: Values, traced: Run) -> Array:
    """Elasticities in closed form, where prices enter through the price term alone."""

    def one(drawn: Drawn) -> Square:
        return drawn.quantity_slopes * drawn.prices[None] / drawn.quantities[:, None]

    return map_rows(one, observed(traced))


def by_program(program: Program, values: Values, traced: Run) -> Array:
    """One market's elasticities at fixed shocks, through whatever the program does with prices."""
    data = traced.data
    mean_utility = traced.demand.mean_utility

    def log_quantities(log_change: Array) -> Array:
        arrays = data.arrays.but(prices=data.arrays.prices * jnp.exp(log_change)[None])
        repriced = data._replace(arrays=arrays)
        moved = run(program, values, jax.random.key(0), repriced, mean_utilities=mean_utility)
        drawn = observed(moved)
        shocks = spread(moved.residuals[:, 0], data)
        # This is zero, and its derivative moves mean utility so as to hold the shocks still.
        offset = jnp.where(arrays.sold, jax.lax.stop_gradient(shocks) - shocks, 0)
        drawn = dataclasses.replace(drawn, mean_utility=drawn.mean_utility + offset)
        return jnp.log(jax.tree.map(lambda x: x[0], drawn).quantities)

    return jax.jacfwd(log_quantities)(jnp.zeros(len(data.slots)))[None]


def outcomes_of(drawn: Drawn, profit_weights: Square) -> Values:
    """One market's prices, shares, profits, concentration and consumer surplus.

    Surplus is expected utility over the marginal utility of income, for agents who dislike prices.
    """
    consumers = drawn.consumers
    shares = drawn.shares
    marginal_utility = consumers.price_taste / (consumers.income if "income" in drawn.form else 1)
    surplus = jnp.where(marginal_utility > 0, drawn.choice.expected_utility / marginal_utility, 0)
    hhi = shares @ profit_weights @ shares / (shares @ jnp.diag(profit_weights) * shares.sum())
    return {
        "price": jnp.where(consumers.sold, drawn.prices, jnp.nan),
        "share": shares,
        "profit": (drawn.prices - drawn.costs) * drawn.quantities,
        "concentration": 1e4 * hhi,
        "consumer_surplus": consumers.weight @ surplus,
    }


def share_liking_prices(drawn: Drawn) -> Array:
    """In each market, the share of consumers whose utility does not fall with price."""
    return jnp.average(drawn.tastes.price <= 0, -1, jnp.asarray(drawn.arrays.weight))


def describe(
    program: Program, values: Values, key: PRNGKeyArray, data: Markets, elasticities: Elasticities
) -> Values:
    """The draw behind each table by product or by market."""
    traced = run(program, values, key, data)
    drawn = observed(traced)
    outcomes = map_rows(lambda market: outcomes_of(market, market.profit_weights), drawn)
    return {
        "own_elasticities": jnp.diagonal(elasticities(program, values, traced), 0, 1, 2),
        "costs": drawn.costs,
        "markups": 1 - drawn.costs / drawn.prices,
        "profits": outcomes["profit"],
        "concentration": outcomes["concentration"],
        "consumer_surplus": outcomes["consumer_surplus"],
        "liking_prices": share_liking_prices(drawn),
    }


def substitution(
    program: Program, values: Values, key: PRNGKeyArray, data: Markets, elasticities: Elasticities
) -> Values:
    """The draw behind each table by pair of products."""
    traced = run(program, values, key, data)
    quantities = map_rows(lambda drawn: drawn.quantities, observed(traced))
    return {"elasticities": elasticities(program, values, traced), "quantities": quantities}


def forecast(program: Program, values: Values, key: PRNGKeyArray, data: Markets) -> Values:
    """Shares at the given prices, with new demand shocks."""
    return {"shares": map_rows(lambda one: one.shares, generated(program, values, key, data))}


def forecast_prices(program: Program, values: Values, key: PRNGKeyArray, data: Markets) -> Values:
    """Equilibrium prices and shares, with new demand and cost shocks."""
    trace = run(program, values, key, data).trace
    return {name: spread(trace[name]["value"], data) for name in ("shares", "prices")}
