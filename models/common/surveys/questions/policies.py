"""A policy, and what follows from it in one posterior draw."""

from collections.abc import Callable
from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from demandzoo.kernels.households import Rows
from demandzoo.kernels.layouts import STATIC
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.common.surveys.questions.population import Population
from demandzoo.models.common.surveys.questions.taxes import NewPrices

Spending = Float[Array, "household copy good"]
Money = Float[Array, "household copy"]
_MOST_ROUNDS = 30  # of the search for a rebate


@pytree
class Change:
    """A policy, as a family's simulation takes it."""

    prices: NewPrices
    after: Any  # the program's data at the old prices, with any other change made
    observed: Any  # its data with the outcomes, if errors are drawn given those
    rebate: np.ndarray | None  # [household]: the revenue is returned in proportion to this
    old_prices: np.ndarray  # [household, good], in the units of the table
    contents: np.ndarray  # [good, content], in one unit of each good
    welfare: bool = field(metadata=STATIC)  # whether demand comes from a utility function


class Losses(NamedTuple):
    """In money, and net of any rebate. A gain is negative."""

    compensating_variation: Money
    equivalent_variation: Money


class Reaction(NamedTuple):
    """What households do, with the same errors throughout. An unsolved choice is NaN.

    The functions take the sum that is added to each household's budget.
    """

    before: Spending
    after: Callable[[Rows], Spending]
    losses: Callable[[Rows], Losses]


def _revenue(before: Spending, after: Spending, prices: NewPrices) -> Money:
    return (after * prices.taxed[:, None] - before * prices.taxed_before[:, None]).sum(2)


class _Search(NamedTuple):
    rounds: Array
    rebate: Array  # for a household with a share of one
    surplus: Array  # what that leaves of the revenue, in the same unit
    next_rebate: Array
    spending: Spending


def _balanced(reaction: Reaction, people: Population, change: Change) -> tuple[Rows, Spending]:
    """The rebates that use up the revenue, which they themselves add to, by the secant method."""
    shares = jnp.asarray(change.rebate)
    typical_budget = people.weight @ people.budget / (people.weight @ shares)
    tolerance = jnp.finfo(shares.dtype).eps ** 0.7 * typical_budget

    def attempt(last: _Search) -> _Search:
        rebate = last.next_rebate
        spending = reaction.after(rebate * shares)
        revenue = jnp.nanmean(_revenue(reaction.before, spending, change.prices), 1)
        weight = people.weight * jnp.isfinite(revenue)
        surplus = weight @ jnp.nan_to_num(revenue) / (weight @ shares) - rebate
        slope = jnp.where(last.rounds, (surplus - last.surplus) / (rebate - last.rebate), -1)
        step = surplus / jnp.clip(-slope, 0.1, 10)
        return _Search(last.rounds + 1, rebate, surplus, rebate + step, spending)

    zero = jnp.zeros(())
    found = jax.lax.while_loop(
        lambda last: (last.rounds < _MOST_ROUNDS) & (jnp.abs(last.surplus) > tolerance),
        attempt,
        _Search(jnp.array(0), zero, zero + jnp.inf, zero, reaction.before),
    )
    return found.rebate * shares, found.spending


def outcomes_of(reaction: Reaction, people: Population, change: Change) -> Values:
    """Each household's mean sums of money and changes in contents, and weighted totals by good.

    `people` has a group for each household.
    """
    before = reaction.before
    prices = change.prices
    rebate = jnp.zeros(len(people.budget))
    if change.rebate is None:
        after = reaction.after(rebate)
    else:
        rebate, after = _balanced(reaction, people, change)
    solved = jnp.isfinite(before + after).all(2)
    at_old_prices = after / prices.factor[:, None]
    old_prices = change.old_prices[:, None]
    by_household = {
        "budget": jnp.asarray(people.budget)[:, None],
        "tax_revenue": _revenue(before, after, prices),
        "rebate": rebate[:, None],
        "paid_by_sellers": (after * prices.from_sellers[:, None]).sum(2),
        "cost_of_old_purchases": (before * (prices.factor - 1)[:, None]).sum(2) - rebate[:, None],
        "contents": jnp.einsum(
            "hsg,gc->hsc", (at_old_prices - before) / old_prices, change.contents
        ),
    }
    if change.welfare:
        losses = reaction.losses(rebate)
        by_household |= losses._asdict()
        solved &= jnp.isfinite(sum(losses))
    by_good = {
        "spending_before": before,
        "spending_after": after,
        "after_at_old_prices": at_old_prices,
        "quantity_before": before / old_prices,
        "quantity_after": at_old_prices / old_prices,
        "zero_before": before == 0,
        "zero_after": after == 0,
    }
    means = people.averages(by_household | by_good, solved)
    return means | {name: people.weight @ jnp.nan_to_num(means[name]) for name in by_good}
