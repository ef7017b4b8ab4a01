"""A policy: what it does to each household's prices, and what follows in one posterior draw."""

from dataclasses import field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from demandzoo.kernels.layouts import STATIC
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.common.surveys.households import SurveyInputs
from demandzoo.models.common.surveys.population import Population
from demandzoo.models.tables.errors import DataError, first_few
from demandzoo.models.tables.ids import Amounts, amounts_by


class NewPrices(NamedTuple):
    factor: np.ndarray  # [household, good]: the new price over the old
    taxed: np.ndarray  # [household, good]: the share of the new price that is tax


def new_prices(
    inputs: SurveyInputs,
    notes: list[str],
    *,
    price_change: Amounts | None,
    tax: Amounts | None,
    unit_tax: Amounts | None,
) -> NewPrices:
    """A tax rate applies to the price with its change and with any tax for each unit."""
    goods = inputs.goods
    rises = amounts_by(price_change, goods, "price_change", notes, above=-1)
    rates = amounts_by(tax, goods, "tax", notes, above=-1)
    charges = amounts_by(unit_tax, goods, "unit_tax", notes)
    factor = (1 + rises + charges * np.exp(-inputs.households.log_prices)) * (1 + rates)
    if (free := (factor <= 0).any(0)).any():
        raise DataError(
            f"`unit_tax` takes some households' price of {first_few(goods[free])} to zero or "
            "below. Give a smaller subsidy, or a rate as `tax`."
        )
    return NewPrices(factor, 1 - (1 + rises) / factor)


@pytree
class Change:
    """A policy, as a family's simulation takes it."""

    prices: NewPrices
    observed: np.ndarray | None  # the outcomes, if errors are drawn given them
    welfare: bool = field(metadata=STATIC)  # whether demand comes from a utility function
    after: Any = None  # the program's data under the policy, if more than prices can change


class Reaction(NamedTuple):
    """What households do, with the same errors before and after."""

    spending_before: Float[Array, "household copy good"]
    spending_after: Float[Array, "household copy good"]
    compensation: Float[Array, "household copy"] | None  # in money
    solved: Bool[Array, "household copy"]


def outcomes_of(
    reaction: Reaction, people: Population, change: Change, unit_value: Array | float = 1.0
) -> Values:
    """Each household's mean sums of money, and weighted totals by good.

    `people` has a group for each household. Quantities are counted in units that each cost
    `unit_value` at the old prices.
    """
    before, after, compensation, solved = reaction
    factor, taxed = change.prices
    budget = jnp.asarray(people.budget)[:, None]
    money = {
        "budget": budget,
        "tax_revenue": (after * taxed[:, None]).sum(2),
        "cost_of_old_purchases": (before * (factor - 1)[:, None]).sum(2),
    }
    if compensation is not None:
        money["compensating_variation"] = compensation
        solved &= jnp.isfinite(compensation)
    unit_value = jnp.broadcast_to(unit_value, factor.shape)
    by_good = {
        "spending_before": before,
        "spending_after": after,
        "quantity_before": before / unit_value[:, None],
        "quantity_after": after / (unit_value * factor)[:, None],
        "zero_before": before == 0,
        "zero_after": after == 0,
    }
    means = people.averages(money | by_good, solved)
    return means | {name: people.weight @ jnp.nan_to_num(means[name]) for name in by_good}
