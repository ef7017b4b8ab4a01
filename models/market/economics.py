"""What a market posterior says about substitution, costs and new equilibria.

Each function works on one market and one draw. They are mapped over draws in turn, and the markets
are looped over outside, so memory holds one market's results.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.market.demand import Consumers, choices, inclusive_value, invert, utility
from demandzoo.kernels.market.supply import equilibrium, implied_costs, price_slopes
from demandzoo.kernels.trees import Values
from demandzoo.models.common.programs import Program, trace_at
from demandzoo.models.market.data import Markets
from demandzoo.models.market.outcomes import consumers_in


class Drawn(NamedTuple):
    """One market in one draw. New products have shocks from the population."""

    arrays: Any
    consumers: Consumers
    mean_utility: Array
    costs: Array


class Change(NamedTuple):
    """A counterfactual in one market. Each field runs over its products."""

    old: Any  # whether it is sold now
    new: Any  # whether it is sold afterwards
    firms: Any  # the owners afterwards
    cost_change: Any
    tax: Any
    tax_rate: Any
    held: Any


def _drawn(program: Program, values: Values, key: PRNGKeyArray, data: Markets, old: Any) -> Drawn:
    """`data` is one market, with a slot for every product. Those in `old` were observed."""
    trace = trace_at(program, data._replace(shares=None, sales=None, latent_nodes=False), values)
    arrays, tastes = jax.tree.map(lambda x: x[0], (data.arrays, trace["tastes"]["value"]))
    consumers = consumers_in(arrays, tastes)
    mean_utility, log_cost = trace["shocks"]["fn"].sample(key).T
    if old is None:
        return Drawn(arrays, consumers, mean_utility, jnp.exp(log_cost))
    now = consumers._replace(sold=old)
    u = utility(now, arrays.prices, data.price_term)
    if data.shares is None:
        delta = values["mean_utility"]
    else:
        delta = invert(u.level, jnp.log(jnp.where(old, data.shares[0], 1)), arrays.weight, old)
    costs, _ = implied_costs(choices(u.level, delta), u, now, arrays.prices, arrays.firms)
    return Drawn(
        arrays, now, jnp.where(old, delta, mean_utility), jnp.where(old, costs, jnp.exp(log_cost))
    )


def _surplus(drawn: Drawn, prices: Array, form: str) -> Array:
    """Expected utility over the marginal utility of income, for agents who dislike price."""
    consumers = drawn.consumers
    value = inclusive_value(utility(consumers, prices, form).level, drawn.mean_utility)
    marginal = consumers.price_taste / (1 if form == "linear" else consumers.income)
    return consumers.weight @ jnp.where(marginal > 0, value / marginal, 0)


def _concentration(shares: Array, firms: Array) -> Array:
    return 1e4 * ((shares @ firms / shares.sum()) ** 2).sum()


def describe(program: Program, values: Values, key: PRNGKeyArray, data: Markets) -> Values:
    drawn = _drawn(program, values, key, data, data.arrays.sold[0])
    prices, firms, weight = drawn.arrays.prices, drawn.arrays.firms, drawn.arrays.weight
    u = utility(drawn.consumers, prices, data.price_term)
    p = choices(u.level, drawn.mean_utility)
    shares = weight @ p
    return {
        "shares": shares,
        "own_elasticities": weight @ (p * u.slope * (1 - p)) * prices / shares,
        "costs": drawn.costs,
        "markups": 1 - drawn.costs / prices,
        "profits": (prices - drawn.costs) * shares,
        "concentration": _concentration(shares, firms),
        "consumer_surplus": _surplus(drawn, prices, data.price_term),
        "perverse": weight @ (drawn.consumers.price_taste <= 0) / weight.sum(),
    }


def _slopes(
    program: Program, values: Values, key: PRNGKeyArray, data: Markets
) -> tuple[Array, Array]:
    drawn = _drawn(program, values, key, data, data.arrays.sold[0])
    u = utility(drawn.consumers, drawn.arrays.prices, data.price_term)
    p = choices(u.level, drawn.mean_utility)
    return price_slopes(p, u, drawn.arrays.weight), drawn.arrays.weight @ p


def elasticities(program: Program, values: Values, key: PRNGKeyArray, data: Markets) -> Values:
    slopes, shares = _slopes(program, values, key, data)
    return {"pairs": slopes * data.arrays.prices / shares[:, None]}


def diversion(program: Program, values: Values, key: PRNGKeyArray, data: Markets) -> Values:
    """From the row's product to the column's. As in pyblp, the diagonal is to the outside good."""
    slopes, _ = _slopes(program, values, key, data)
    ratios = -slopes.T / jnp.diag(slopes)[:, None]
    return {"pairs": ratios - jnp.diag(ratios.sum(1) - 1)}


def forecast(program: Program, values: Values, key: PRNGKeyArray, data: Markets) -> Values:
    drawn = _drawn(program, values, key, data, None)
    level = utility(drawn.consumers, drawn.arrays.prices, data.price_term).level
    return {"shares": drawn.arrays.weight @ choices(level, drawn.mean_utility)}


def forecast_prices(program: Program, values: Values, key: PRNGKeyArray, data: Markets) -> Values:
    arrays, consumers, delta, costs = _drawn(program, values, key, data, None)
    found = equilibrium(consumers, delta, costs, arrays.firms, costs, data.price_term)
    missing = jnp.where(found.converged & found.maximum, 0, jnp.nan)
    return {"shares": found.shares + missing, "prices": found.prices + missing}


def changed(
    program: Program, values: Values, key: PRNGKeyArray, data: Markets, change: Change
) -> Values:
    before, form = _drawn(program, values, key, data, change.old), data.price_term
    arrays, delta = before.arrays, before.mean_utility
    shares = arrays.weight @ choices(utility(before.consumers, arrays.prices, form).level, delta)
    after = before._replace(consumers=before.consumers._replace(sold=change.new))
    costs = before.costs * (1 + change.cost_change) + change.tax
    start = jnp.where(change.old | change.held, arrays.prices, costs)
    new = equilibrium(
        after.consumers, delta, costs, change.firms, start, form, change.held, change.tax_rate
    )
    received = new.prices / (1 + change.tax_rate)
    found = {"tax_revenue": new.shares @ (new.prices - received + change.tax)}
    for name, (old_value, new_value) in {
        "price": (
            jnp.where(change.old, arrays.prices, jnp.nan),
            jnp.where(change.new, new.prices, jnp.nan),
        ),
        "share": (shares, new.shares),
        "profit": ((arrays.prices - before.costs) * shares, (received - costs) * new.shares),
        "concentration": (
            _concentration(shares, arrays.firms),
            _concentration(new.shares, change.firms),
        ),
        "consumer_surplus": (
            _surplus(before, arrays.prices, form),
            _surplus(after, new.prices, form),
        ),
    }.items():
        found |= {f"{name}_before": old_value, f"{name}_after": new_value}
        found[f"{name}_change"] = new_value - old_value
    solved = new.converged & new.maximum
    found = {name: jnp.where(solved, value, jnp.nan) for name, value in found.items()}
    perverse = arrays.weight @ (before.consumers.price_taste <= 0) / arrays.weight.sum()
    return found | {"unconverged": ~new.converged, "failed": ~solved, "perverse": perverse}
