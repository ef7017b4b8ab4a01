"""Expected demand, its elasticities and its response to a change of prices, by simulation.

Expectations over the errors are simulated anew in each draw, in antithetic pairs, and one draw at
a time, so that memory does not grow with draws × households.
"""

import math
from collections.abc import Callable
from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from demandzoo.kernels.layouts import STATIC
from demandzoo.kernels.normal import open_uniform
from demandzoo.kernels.translog.density import Goods
from demandzoo.kernels.trees import Values, new_views, pytree
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.programs import Program, each_draw
from demandzoo.models.tables.errors import DataError
from demandzoo.models.translog.distribution import BudgetShares, distribution_at, inherits
from demandzoo.models.translog.inputs.arguments import Households
from demandzoo.models.translog.inputs.data import Survey
from demandzoo.models.translog.questions.welfare import compensation

_SIMULATED = 10_000  # households in each draw, at least
_MOST_CELLS = 60_000_000


@pytree
class Population:
    """Households to simulate, each with `copies` sets of errors."""

    data: Survey
    budget: np.ndarray  # [household]
    weight: np.ndarray  # [household]
    group: np.ndarray  # [household]
    groups: int = field(metadata=STATIC)
    copies: int = field(metadata=STATIC)


@pytree
class Change:
    """Proportional changes of price, and tax rates, by good."""

    price: np.ndarray
    tax: np.ndarray
    welfare: bool = field(metadata=STATIC)


def population(households: Households, codes: np.ndarray, least: int = 2) -> Population:
    """`codes` gives each household's group. Each gets at least `least` sets of errors."""
    copies = max(math.ceil(_SIMULATED / len(codes)), least)
    budget = np.exp(households.log_budget)
    return Population(
        new_views(households.data), budget, households.weights, codes, int(codes.max()) + 1, copies
    )


def _numerators(distribution: BudgetShares, key: PRNGKeyArray, copies: int) -> Goods:
    """The shares' numerators at market prices.

    Each household's copies are together, and their errors come in opposite pairs.
    """
    rows, goods = distribution.event_shape
    half = ndtri(open_uniform(key, ((rows * copies + 1) // 2, goods - 1)))
    # Gamma draws are slow, and a few thousand serve any number of households.
    half *= jnp.resize(distribution.spreads(key, min(len(half), 2003)), (len(half), 1))
    normal = jnp.stack([half, -half], axis=1).reshape(-1, goods - 1)[: rows * copies]
    errors = jax.vmap(distribution.errors_from, 1, 1)(normal.reshape(rows, copies, -1))
    return (distribution.system.at_market_prices()[:, None] + errors).reshape(-1, goods)


def _choices(
    program: Program, values: Values, key: PRNGKeyArray, people: Population, shift: Array
) -> tuple[Float[Array, "household copy good"], Bool[Array, "household copy"]]:
    """The program's shares once log(price/budget) has shifted, and which could be solved.

    Every answer about demand comes from here. The program runs on the households as they are, so
    that any values of its own still line up with them.
    """
    data = people.data._replace(log_prices=people.data.log_prices + jnp.atleast_2d(shift))
    distribution = distribution_at(program, data, values)
    shape = (len(people.budget), people.copies)
    if not inherits(distribution, "choice", "sample"):
        shares = jax.vmap(distribution.sample, out_axes=1)(jax.random.split(key, people.copies))
        return shares, jnp.isfinite(shares).all(2)
    prices = jnp.repeat(distribution.system.log_prices, people.copies, 0)
    choice = distribution.choice_at(_numerators(distribution, key, people.copies), prices)[0]
    return choice.shares.reshape(*shape, -1), choice.solved.reshape(shape)


def _averages(outcomes: Values, solved: Array, people: Population) -> Values:
    """Each group's weighted mean of [household, copy, ...] arrays, over the solved choices."""

    def by_group(by_household: Array) -> Array:
        return jax.ops.segment_sum(by_household, people.group, people.groups)

    means = {"unsolved": (~solved).mean(dtype=float)}
    for name, outcome in outcomes.items():
        kept = solved.reshape(*solved.shape, *[1] * (outcome.ndim - 2))
        weight = jnp.reshape(people.weight, (-1, *[1] * (outcome.ndim - 2)))
        totals = weight * jnp.where(kept, outcome, 0).sum(1, float)
        counts = weight * kept.sum(1, float)
        means[name] = by_group(totals) / by_group(counts)
    return means


def expected_shares(
    program: Program, values: Values, key: PRNGKeyArray, people: Population, shift: Array
) -> Values:
    """Each group's mean shares and chances of zero, once log(price/budget) has shifted."""
    shares, solved = _choices(program, values, key, people, shift)
    return _averages({"share": shares, "probability_of_zero": shares == 0}, solved, people)


def elasticities(program: Program, values: Values, key: PRNGKeyArray, people: Population) -> Values:
    """Those of each group's total demand. The Hicksian ones are from the Slutsky equation."""

    def demand(shift: Array) -> tuple[Array, tuple[Array, Array]]:
        choices = _choices(program, values, key, people, shift)
        return choices[0], choices

    goods = people.data.log_prices.shape[1]
    derivatives, (shares, solved) = jax.jacfwd(demand, has_aux=True)(jnp.zeros(goods))
    budget = jnp.asarray(people.budget)[:, None, None]
    marginal = budget * (
        shares - derivatives.sum(3)
    )  # a rise in the budget is a fall in every price
    outcomes = {
        "spending": budget * shares,
        "derivatives": budget[..., None] * derivatives,
        "compensation": marginal[..., None] * shares[:, :, None],
    }
    means = _averages(outcomes, solved, people)
    spending = means["spending"][..., None]
    marshallian = means["derivatives"] / spending - jnp.eye(goods)[None]
    return {
        "marshallian": marshallian,
        "hicksian": marshallian + means["compensation"] / spending,
        "budget": -marshallian.sum(2),
        "unsolved": means["unsolved"],
    }


def changes(
    program: Program, values: Values, key: PRNGKeyArray, people: Population, change: Change
) -> Values:
    """Each group's mean spending, zeros, tax and loss, with the same errors before and after."""
    shift = jnp.log1p(change.price) + jnp.log1p(change.tax)
    old, solved = _choices(program, values, key, people, jnp.zeros_like(shift))
    new, still_solved = _choices(program, values, key, people, shift)
    budget = jnp.asarray(people.budget)[:, None, None]
    solved = solved & still_solved
    outcomes = {
        "budget": budget,
        "spending_before": budget * old,
        "spending_after": budget * new,
        "zero_before": old == 0,
        "zero_after": new == 0,
        "tax_revenue": (budget * new) @ (change.tax / (1 + change.tax)),
    }
    if change.welfare:
        distribution = distribution_at(program, people.data, values)
        market = _numerators(distribution, key, people.copies)
        prices = jnp.repeat(distribution.system.log_prices, people.copies, 0)
        rise = compensation(distribution, market, prices, shift).reshape(solved.shape)
        outcomes["compensating_variation"] = budget[..., 0] * jnp.expm1(rise)
        solved &= jnp.isfinite(rise)
    return _averages(outcomes, solved, people)


def simulate(
    work: Callable[..., Values],
    cells: int,
    program: Program,
    draws: Draws,
    seed: int,
    people: Population,
    *rest: object,
) -> Draws:
    """`work(program, values, key, people, *rest)` in each draw, stacked.

    `cells` is about how many numbers it gives for each group. Too many in all are refused.
    """
    if cells * people.groups * len(next(iter(draws.values()))) > _MOST_CELLS:
        raise DataError(
            f"{people.groups:,} sets of results are too many. Ask for fewer, or lower `draws`."
        )
    return jax.device_get(each_draw(work, program, draws, jax.random.key(seed), people, *rest))


def replicated(program: Program, values: Values, key: PRNGKeyArray, blank: Survey) -> Goods:
    """One new survey's shares. A household that has no coherent choice gets NaN."""
    return distribution_at(program, blank, values).sample(key)
