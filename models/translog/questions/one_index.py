"""Demand under `slopes="one-index"`, from each household's own cost function, in one draw."""

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.households import Goods, Rows
from demandzoo.kernels.translog.one_index import Consumers
from demandzoo.kernels.trees import Values
from demandzoo.models.common.programs import Program
from demandzoo.models.common.surveys.questions.economics import Simulators
from demandzoo.models.common.surveys.questions.policies import Change, Losses, Reaction, outcomes_of
from demandzoo.models.common.surveys.questions.population import Population
from demandzoo.models.translog.distribution import distribution_at
from demandzoo.models.translog.inputs.data import Survey
from demandzoo.models.translog.questions.demand import replicated


def expected_shares(
    program: Program,
    values: Values,
    key: PRNGKeyArray,
    people: Population,
    shift: Array | None = None,
) -> Values:
    """Each group's mean shares and chances of zero, once log(price/budget) has shifted."""
    distribution = distribution_at(program, people.data, values)
    shares = people.for_each_copy(lambda key: distribution.consumers(key).shares(shift), key)
    outcomes = {"share": shares, "probability_of_zero": shares == 0}
    return people.averages(outcomes, jnp.isfinite(shares).all(2))


def elasticities(program: Program, values: Values, key: PRNGKeyArray, people: Population) -> Values:
    """Those of each group's total demand."""
    distribution = distribution_at(program, people.data, values)
    budget = jnp.asarray(people.budget)
    responses = people.for_each_copy(lambda key: distribution.consumers(key).response(budget), key)
    return people.elasticities(responses)


def changes(
    program: Program, values: Values, key: PRNGKeyArray, people: Population, change: Change
) -> Values:
    """What each household spends, pays in tax and loses."""
    today = distribution_at(program, people.data, values)
    new_tastes = distribution_at(program, change.after, values).intercept - today.intercept
    budget = jnp.asarray(people.budget)
    shift = jnp.log(change.prices.factor)
    observed = None if change.observed is None else jnp.asarray(change.observed.shares)
    each = people.copied(lambda key: today.consumers(key, observed), key)

    def changed(consumers: Consumers) -> Consumers:
        return consumers._replace(latent=consumers.latent + new_tastes)

    def with_rebate(rebate: Rows) -> Goods:
        return shift - jnp.log1p(rebate / budget)[:, None]

    def spending(consumers: Consumers, rebate: Rows) -> Goods:
        return (budget + rebate)[:, None] * changed(consumers).shares(with_rebate(rebate))

    def losses(consumers: Consumers, rebate: Rows) -> Losses:
        """At the old prices, the log cost of a standard of living is its log real spending."""
        consumers = changed(consumers)
        gain = consumers.real_spending_after(with_rebate(rebate)) - consumers.real_spending
        needed = budget * jnp.expm1(consumers.log_compensation(shift))
        return Losses(needed - rebate, -budget * jnp.expm1(gain))

    reaction = Reaction(
        each(lambda consumers: budget[:, None] * consumers.shares()),
        lambda rebate: each(lambda consumers: spending(consumers, rebate)),
        lambda rebate: each(lambda consumers: losses(consumers, rebate)),
    )
    return outcomes_of(reaction, people, change)


def gaps(program: Program, values: Values, key: PRNGKeyArray, data: Survey, zeros: Array) -> Array:
    """For each of the `zeros`, as [row or good, zero], the log of market over virtual price."""
    every_good = distribution_at(program, data, values).draw_gaps(key, jnp.asarray(data.shares))
    return every_good[zeros[0], zeros[1]]


SIMULATORS = Simulators(expected_shares, elasticities, changes, replicated)
