"""Expected demand, its elasticities and its response to a change of prices, by simulation.

It runs the program at the new prices, and so follows any edit. The errors of BudgetShares come in
antithetic pairs.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from demandzoo.kernels.households import Goods, Rows
from demandzoo.kernels.normal import open_uniform
from demandzoo.kernels.translog.slopes import times
from demandzoo.kernels.trees import Values
from demandzoo.models.common.programs import Program
from demandzoo.models.common.surveys.questions.economics import Simulators
from demandzoo.models.common.surveys.questions.policies import Change, Losses, Reaction, outcomes_of
from demandzoo.models.common.surveys.questions.population import Population
from demandzoo.models.translog.distribution import BudgetShares, distribution_at, inherits
from demandzoo.models.translog.inputs.data import Survey
from demandzoo.models.translog.questions.welfare import compensation

Standard = Float[Array, "household copy good-1"]
"""The errors, before the program's covariance is applied to them."""


def _new_errors(distribution: BudgetShares, key: PRNGKeyArray, copies: int) -> Standard:
    """Each household's copies come in opposite pairs."""
    rows, goods = distribution.event_shape
    half = ndtri(open_uniform(key, ((rows * copies + 1) // 2, goods - 1)))
    # Gamma draws are slow, and a few thousand serve any number of households.
    half *= jnp.resize(distribution.spreads(key, min(len(half), 2003)), (len(half), 1))
    normal = jnp.stack([half, -half], axis=1).reshape(-1, goods - 1)[: rows * copies]
    return normal.reshape(rows, copies, -1)


def _errors_behind(program: Program, observed: Survey, values: Values) -> Standard:
    """Those that give the observed shares. `values` holds the gaps."""
    distribution = distribution_at(program, observed, values)
    errors, _ = distribution.system.errors(jnp.asarray(observed.shares), distribution.gaps)
    return (errors @ distribution.system.whitener())[:, None]


def _numerators(
    distribution: BudgetShares, key: PRNGKeyArray, copies: int, given: Standard | None
) -> Goods:
    """The shares' numerators at market prices, with each household's copies together."""
    standard = _new_errors(distribution, key, copies) if given is None else given
    errors = jax.vmap(distribution.errors_from, 1, 1)(standard)
    return (distribution.system.at_market_prices()[:, None] + errors).reshape(-1, errors.shape[2])


def _choices(
    program: Program,
    values: Values,
    key: PRNGKeyArray,
    people: Population,
    shift: Array | float,
    given: Standard | None = None,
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
    choice = distribution.choice_at(_numerators(distribution, key, people.copies, given), prices)[0]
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


def _rises_that_count(shift: Goods, observed: Survey | None) -> Goods:
    """The rise in an unbought good's price counts only up to the largest among those bought.

    Nobody starts to buy a good because it alone got dearer, but a tobit's latent share can rise
    with its price. Virtual prices need no such rule.
    """
    if observed is None or not observed.tobit:
        return shift
    return jnp.minimum(shift, jnp.where(observed.shares > 0, shift, -jnp.inf).max(1, keepdims=True))


def changes(
    program: Program, values: Values, key: PRNGKeyArray, people: Population, change: Change
) -> Values:
    """What each household spends, pays in tax and loses."""
    observed = change.observed
    given = None if observed is None else _errors_behind(program, observed, values)
    shift = _rises_that_count(jnp.log(change.prices.factor), observed)
    budget = jnp.asarray(people.budget)
    changed = replace(people, data=change.after)

    def spending(who: Population, moved: Array | float, money: Rows) -> Array:
        shares, solved = _choices(program, values, key, who, moved, given)
        return jnp.where(solved[..., None], money[:, None, None] * shares, jnp.nan)

    def with_rebate(rebate: Rows) -> Goods:
        return shift - jnp.log1p(rebate / budget)[:, None]

    def losses(rebate: Rows) -> Losses:
        distribution = distribution_at(program, change.after, values)
        market = _numerators(distribution, key, people.copies, given)
        prices, rise, moved = (
            jnp.repeat(x, people.copies, 0)
            for x in (distribution.system.log_prices, shift, with_rebate(rebate))
        )
        after = market + times(moved, distribution.slopes_for(market)), prices + moved, -rise
        both = jax.tree.map(lambda *ways: jnp.stack(ways), (market, prices, rise), after)
        forth, back = jax.lax.map(lambda way: compensation(distribution, *way), both)
        old = budget[:, None]
        new = old + rebate[:, None]
        shape = (len(budget), people.copies)
        return Losses(
            old * jnp.exp(forth.reshape(shape)) - new, old - new * jnp.exp(back.reshape(shape))
        )

    if observed is None:
        before = spending(people, 0.0, budget)
    else:
        before = (budget[:, None] * observed.shares)[:, None]
    reaction = Reaction(
        before, lambda rebate: spending(changed, with_rebate(rebate), budget + rebate), losses
    )
    return outcomes_of(reaction, people, change)


def replicated(program: Program, values: Values, key: PRNGKeyArray, blank: Survey) -> Goods:
    """One new survey's shares. A household that has no coherent choice gets NaN."""
    return distribution_at(program, blank, values).sample(key)


SIMULATORS = Simulators(expected_shares, elasticities, changes, replicated)
