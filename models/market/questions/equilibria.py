"""New Bertrand equilibria, in one draw. Results are arrays that start with the market."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from demandzoo.kernels.market.conduct import NewConduct, Owners, conduct_after
from demandzoo.kernels.market.demand import Square
from demandzoo.kernels.market.supply import costs_for, equilibrium, pricing_pressure
from demandzoo.kernels.memory import map_rows
from demandzoo.kernels.trees import Values
from demandzoo.models.common.inputs import Program
from demandzoo.models.market.inputs.data import Arrays, Markets
from demandzoo.models.market.outcomes import cost_of_log, log_of_cost, spread
from demandzoo.models.market.questions.one_draw import outcomes_of, share_liking_prices
from demandzoo.models.market.tracing.drawn import Drawn, generated, observed
from demandzoo.models.market.tracing.runs import Run, run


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
    conduct: Array | None = None  # the new weight on rivals' profits, for each market


class Entry(NamedTuple):
    """Where entrants get their mean utilities and costs. Each field is [market, product]."""

    added: Array  # marks their slots, which are not `sold` before the change
    like: Array  # the slot of the product whose shocks it takes, or −1
    mean_utility: Array  # as the user gave it, or NaN
    cost: Array
    from_population: Array | None  # those that need new shocks, or None if none does


def _conduct(drawn: Drawn, ownership: Square, change: Change) -> NewConduct:
    """The weights on profits after the change. `ownership` is the table's."""
    before = Owners(ownership, drawn.consumers.sold)
    return conduct_after(drawn.profit_weights, before, Owners(change.ownership, change.sold))


def _solved(drawn: Drawn, ownership: Square, change: Change) -> tuple[Values, Values]:
    """One market's outcomes in its new equilibrium, and flags on how far to trust them."""
    weights, in_doubt = _conduct(drawn, ownership, change)
    if change.conduct is not None:
        weights = jnp.where(change.ownership, 1, change.conduct)
        in_doubt = jnp.array(False)
    # A proportional saving would raise a negative cost, so such a cost stays as it is.
    costs = jnp.where(drawn.costs > 0, drawn.costs * change.cost, drawn.costs) + change.tax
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
    outcomes = outcomes_of(after, weights) | {"tax_revenue": after.quantities @ (levy + change.tax)}
    return outcomes, {"converged": new.converged, "maximum": new.maximum, "in_doubt": in_doubt}


def _screens(drawn: Drawn, ownership: Square, change: Change) -> Values:
    """What the new ownership means at today's prices and shares.

    `saving` is the fall in cost at which the new owners would keep those prices (Werden 1996).
    """
    weights, in_doubt = _conduct(drawn, ownership, change)
    needed = costs_for(drawn.consumers, drawn.mean_utility, drawn.prices, weights, drawn.form)
    gained = (weights - drawn.profit_weights) / jnp.diag(weights).max()
    inside = drawn.shares / drawn.shares.sum()
    return {
        "guppi": pricing_pressure(drawn.quantity_slopes, drawn.prices, drawn.costs, gained),
        "pro_forma": 1e4 * inside @ (change.ownership - ownership) @ inside,
        "today": drawn.prices,
        "cost": drawn.costs,
        "saving": drawn.costs - needed,
        "quantity": drawn.quantities,
        "in_doubt": in_doubt,
    }


def offsetting(
    program: Program, values: Values, key: PRNGKeyArray, data: Markets, change: Change
) -> Values:
    drawn = observed(run(program, values, key, data))
    return map_rows(lambda x: _screens(*x), (drawn, data.arrays.ownership, change))


def _redesigned(
    program: Program, values: Values, traced: Run, drawn: Drawn, arrays: Arrays
) -> Drawn:
    """The markets with other characteristics, and the same shocks."""
    data = traced.data
    stand_ins = {"mean_utilities": traced.demand.mean_utility}
    for name in ("implied_by", "log_costs"):
        if supply := traced.only(name):
            stand_ins[name] = supply.result
    moved = run(program, values, jax.random.key(0), data._replace(arrays=arrays), **stand_ins)
    shift = spread(traced.residuals - moved.residuals, data)
    costs = drawn.costs
    if shift.shape[2] > 1:
        shifted_costs = cost_of_log(log_of_cost(costs, data)[0] + shift[..., 1], data)
        costs = jnp.where(data.arrays.sold, shifted_costs, costs)
    new = Drawn.of(moved.demand, costs, drawn.firms)
    return dataclasses.replace(new, mean_utility=new.mean_utility + shift[..., 0])


def _with_shocks_of(like: Array, traced: Run, before: Drawn) -> tuple[Array, Array]:
    """Each slot's mean utility and cost, if it had the shocks of the slot that it is `like`."""
    data = traced.data

    def of_other(values: Array) -> Array:
        return jnp.take_along_axis(values, jnp.maximum(like, 0), 1)

    shocks = spread(traced.residuals, data)
    mean_utility = before.mean_utility - shocks[..., 0] + of_other(shocks[..., 0])
    if shocks.shape[2] == 1:  # nothing explains costs
        return mean_utility, of_other(before.costs)
    explained = log_of_cost(before.costs, data)[0] - shocks[..., 1]
    return mean_utility, cost_of_log(explained + of_other(shocks[..., 1]), data)


def _with_entrants(
    after: Drawn, entry: Entry, copied: tuple[Array, Array], population: Drawn | None
) -> Drawn:
    """What the user gave comes first, then what is copied, and then the population's shocks."""
    drawn = (population.mean_utility, population.costs) if population else copied

    def chosen(given: Array, copy: Array, new: Array, old: Array) -> Array:
        otherwise = jnp.where(entry.like >= 0, copy, new)
        return jnp.where(entry.added, jnp.where(jnp.isnan(given), otherwise, given), old)

    mean_utility, costs = map(
        chosen, (entry.mean_utility, entry.cost), copied, drawn, (after.mean_utility, after.costs)
    )
    return dataclasses.replace(after, mean_utility=mean_utility, costs=costs)


def _compared(before: Drawn, after: Drawn, ownership: Square, change: Change) -> Values:
    """One market's outcomes before and after the change. They are NaN if it was not solved."""
    new, flags = _solved(after, ownership, change)
    results = {"tax_revenue": new["tax_revenue"]}
    for name, old in outcomes_of(before, before.profit_weights).items():
        results[f"{name}_before"] = old
        results[f"{name}_after"] = new[name]
        results[f"{name}_change"] = new[name] - old
    is_solved = flags["converged"] & flags["maximum"]
    results = {name: jnp.where(is_solved, x, jnp.nan) for name, x in results.items()}
    return results | flags | _screens(before, ownership, change)


def changed(
    program: Program,
    values: Values,
    key: PRNGKeyArray,
    data: Markets,
    change: Change,
    entry: Entry | None,
) -> Values:
    """A counterfactual."""
    traced = run(program, values, key, data)
    before = observed(traced)
    after = before
    if change.redesigned is not None:
        after = _redesigned(program, values, traced, before, change.redesigned)
    if entry is not None:
        population = None
        if entry.from_population is not None:
            arrays = data.arrays.but(sold=entry.added | data.arrays.sold)
            population = generated(program, values, key, data._replace(arrays=arrays))
        after = _with_entrants(
            after, entry, _with_shocks_of(entry.like, traced, before), population
        )
    results: dict[str, Any] = map_rows(
        lambda x: _compared(*x), (before, after, data.arrays.ownership, change)
    )
    if data.sales is not None:
        results["size"] = (traced.only("log_multinomial") or traced).data.market_size
    return results | {"liking_prices": share_liking_prices(before)}


def response(program: Program, values: Values, data: Markets, policy: Policy) -> Values:
    """What `model.respond` returns."""
    drawn = observed(run(program, values, jax.random.key(0), data))
    sold = data.arrays.sold
    change = Change(
        ownership=policy.ownership,
        sold=jnp.asarray(sold),
        cost=spread(policy.cost, data),
        tax=spread(policy.tax, data),
        tax_rate=jnp.zeros(sold.shape),
        held=jnp.zeros(sold.shape, bool),
        prices=jnp.full(sold.shape, jnp.nan),
    )
    new, flags = map_rows(lambda x: _solved(*x), (drawn, data.arrays.ownership, change))
    # The likelihood takes the observed prices for an equilibrium, whatever the second derivatives.
    unmoved = (jnp.isclose(new["price"], drawn.prices, rtol=1e-4) | ~sold).all(1)
    missing = jnp.where(flags["converged"] & (flags["maximum"] | unmoved), 0, jnp.nan)
    by_row = {f"{x}s": data.rows(new[x] + missing[:, None]) for x in ("price", "share", "profit")}
    return by_row | {"surplus": new["consumer_surplus"] + missing}
