"""The markets as the program has them in one draw, after whatever it does to tastes and data."""

from dataclasses import field

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.layouts import STATIC
from demandzoo.kernels.market.demand import Choice, Consumers, Square, Utility, utility
from demandzoo.kernels.market.supply import quantity_slopes, units_of
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.common.inputs import Program
from demandzoo.models.market.inputs.data import Arrays, Markets
from demandzoo.models.market.messages import Call
from demandzoo.models.market.outcomes import (
    Tastes,
    consumers_in,
    cost_of_log,
    marginal_costs,
    spread,
)
from demandzoo.models.market.tracing.runs import Run, run


@pytree
class Drawn:
    """All markets in one draw. Its properties are for one market, as `map_rows` gives it."""

    arrays: Arrays
    tastes: Tastes
    mean_utility: Array
    costs: Array
    firms: Array  # as the program prices, which may not be as the table has them
    form: str = field(metadata=STATIC)  # the price term

    @classmethod
    def of(cls, call: Call, costs: Array, firms: Array) -> "Drawn":
        """With the demand that a step was given."""
        mean_utility = spread(call.mean_utility, call.data)
        form = call.data.price_term
        drawn = cls(call.data.arrays, call.tastes, mean_utility, costs, firms, form)
        return jax.tree.map(jnp.asarray, drawn)

    @property
    def consumers(self) -> Consumers:
        return consumers_in(self.arrays, self.tastes)

    @property
    def prices(self) -> Array:
        return jnp.asarray(self.arrays.prices)

    @property
    def profit_weights(self) -> Array:
        """The weight that the seller of the row's product puts on the column's profit."""
        return self.firms @ self.firms.T

    @property
    def utility(self) -> Utility:
        return utility(self.consumers, self.prices, self.form)

    @property
    def choice(self) -> Choice:
        return self.consumers.choice_model.choose(self.utility.level, self.mean_utility)

    @property
    def shares(self) -> Array:
        return self.consumers.weight @ self.choice.probabilities

    @property
    def quantities(self) -> Array:
        return self.shares * units_of(self.prices, self.form)

    @property
    def quantity_slopes(self) -> Square:
        weight = self.consumers.weight
        return quantity_slopes(self.choice, self.utility, weight, self.prices, self.form)


def observed(traced: Run) -> Drawn:
    """The markets with the mean utilities and costs that the data imply. A cost may be negative."""
    supply = traced.supply
    if supply is None:
        firms = jnp.asarray(traced.data.arrays.firms)
        return Drawn.of(traced.demand, jnp.full(firms.shape[:2], jnp.nan), firms)

    if "implied_by" not in traced.calls or traced.log_cost is supply.result.log_cost:
        costs = marginal_costs(supply.mean_utility, supply.tastes, supply.data)
    else:
        costs = spread(cost_of_log(traced.log_cost, traced.data), traced.data)
    return Drawn.of(traced.demand, costs, supply.data.arrays.firms)


def generated(program: Program, values: Values, key: PRNGKeyArray, data: Markets) -> Drawn:
    """The markets at their given prices, with new shocks from the population."""
    unsolved = jnp.ones(len(data.slots))
    traced = run(program, values, key, data.without_outcomes, bertrand=(unsolved, unsolved))
    (call,) = traced.calls["bertrand"]
    return Drawn.of(call, spread(cost_of_log(call.log_cost, data), data), call.data.arrays.firms)
