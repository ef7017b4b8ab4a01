"""Expected demand, its elasticities and its response to a change of prices, by simulation.

It runs the program at the new prices, and so follows any edit. The errors of BudgetShares come in
antithetic pairs.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from demandzoo.kernels.households import Goods
from demandzoo.kernels.normal import open_uniform
from demandzoo.kernels.trees import Values
from demandzoo.models.common.programs import Program
from demandzoo.models.common.surveys.economics import Simulators
from demandzoo.models.common.surveys.policies import Change, Reaction, outcomes_of
from demandzoo.models.common.surveys.population import Population
from demandzoo.models.translog.distribution import BudgetShares, distribution_at, inherits
from demandzoo.models.translog.inputs.data import Survey
from demandzoo.models.translog.questions.welfare import compensation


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
    program: Program, values: Values, key: PRNGKeyArray, people: Population, shift: Array | float
) -> tuple[Float[Array, "household copy good"], Bool[Array, "household copy"]]:
    """The program's shares once log(price/budget) has shifted, and which could be solved.

    Every answer about demand comes from here. The program runs on the households as they are, so
    that any values of its own still line up with them.
    """
    data = people.data._replace(log_prices=people.data.log_prices + jnp.atleast_2d(shift))
    distribution = distribution_at(program, data, values)
    shape = (len(people.budget), people.copies)
    if not inherits(distribution, "choice", "sample"):
        shares = people.for_each_copy(distribution.sample, key)
        return shares, jnp.isfinite(shares).all(2)
    prices = jnp.repeat(distribution.system.log_prices, people.copies, 0)
    choice = distribution.choice_at(_numerators(distribution, key, people.copies), prices)[0]
    return choice.shares.reshape(*shape, -1), choice.solved.reshape(shape)


def expected_shares(
    program: Program,
    values: Values,
    key: PRNGKeyArray,
    people: Population,
    shift: Array | float = 0.0,
) -> Values:
    """Each group's mean shares and chances of zero, once log(price/budget) has shifted."""
    shares, solved = _choices(program, values, key, people, shift)
    return people.averages({"share": shares, "probability_of_zero": shares == 0}, solved)


def elasticities(program: Program, values: Values, key: PRNGKeyArray, people: Population) -> Values:
    """Those of each group's total demand. The Hicksian ones are from the Slutsky equation."""

    def demand(shift: Array) -> tuple[Array, tuple[Array, Array]]:
        choices = _choices(program, values, key, people, shift)
        return choices[0], choices

    goods = people.data.log_prices.shape[1]
    derivatives, (shares, solved) = jax.jacfwd(demand, has_aux=True)(jnp.zeros(goods))
    budget = jnp.asarray(people.budget)[:, None, None]
    # A rise in the budget is a fall in every price.
    marginal = budget * (shares - derivatives.sum(3))
    outcomes = {
        "spending": budget * shares,
        "derivatives": budget[..., None] * derivatives,
        "compensation": marginal[..., None] * shares[:, :, None],
    }
    means = people.averages(outcomes, solved)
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
    """What each household spends, pays in tax and loses."""
    shift = jnp.log(change.prices.factor)
    old, solved = _choices(program, values, key, people, 0.0)
    new, still_solved = _choices(program, values, key, people, shift)
    budget = jnp.asarray(people.budget)[:, None]
    money = None
    if change.welfare:
        distribution = distribution_at(program, people.data, values)
        market = _numerators(distribution, key, people.copies)
        prices = jnp.repeat(distribution.system.log_prices, people.copies, 0)
        rise = compensation(distribution, market, prices, jnp.repeat(shift, people.copies, 0))
        money = budget * jnp.expm1(rise.reshape(solved.shape))
    spending = budget[..., None] * old, budget[..., None] * new
    return outcomes_of(Reaction(*spending, money, solved & still_solved), people, change)


def replicated(program: Program, values: Values, key: PRNGKeyArray, blank: Survey) -> Goods:
    """One new survey's shares. A household that has no coherent choice gets NaN."""
    return distribution_at(program, blank, values).sample(key)


SIMULATORS = Simulators(expected_shares, elasticities, changes, replicated)
