"""Expected demand, its elasticities and its response to a policy, in one posterior draw."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from demandzoo.kernels.households import Goods, Rows
from demandzoo.kernels.kuhn_tucker.demand import Consumers, compensating_variation, demand, response
from demandzoo.kernels.trees import Values
from demandzoo.models.common.programs import Program
from demandzoo.models.common.surveys.questions.economics import Simulators
from demandzoo.models.common.surveys.questions.policies import Change, Losses, Reaction, outcomes_of
from demandzoo.models.common.surveys.questions.population import Population
from demandzoo.models.kuhn_tucker.distribution import distribution_at, offer_in
from demandzoo.models.kuhn_tucker.inputs.data import Purchases


def expected(program: Program, values: Values, key: PRNGKeyArray, people: Population) -> Values:
    """Each group's mean quantities, and chances of zero."""
    quantity = people.for_each_copy(distribution_at(program, people.data, values).sample, key)
    outcomes = {"quantity": quantity, "probability_of_zero": quantity == 0}
    return people.averages(outcomes, jnp.isfinite(quantity).all(2))


def elasticities(program: Program, values: Values, key: PRNGKeyArray, people: Population) -> Values:
    """Those of each group's total quantities."""
    distribution = distribution_at(program, people.data, values)
    responses = people.for_each_copy(lambda key: response(distribution.consumers(key)), key)
    return people.elasticities(responses)


def changes(
    program: Program, values: Values, key: PRNGKeyArray, people: Population, change: Change
) -> Values:
    """What each household spends, pays in tax and loses."""
    today = distribution_at(program, people.data, values)
    shift = distribution_at(program, change.after, values).preferences.taste
    shift -= today.preferences.taste
    observed = None if change.observed is None else jnp.asarray(change.observed.quantity)
    each = people.copied(lambda key: today.consumers(key, observed), key)
    offer = offer_in(change.after)

    def changed(before: Consumers, rebate: Rows) -> Consumers:
        new = offer._replace(price=offer.price * change.prices.factor, budget=offer.budget + rebate)
        return before._replace(worth=before.worth + shift, offer=new)

    def spending(consumers: Consumers) -> Goods:
        return consumers.offer.price * demand(consumers).quantity

    def losses(before: Consumers, rebate: Rows) -> Losses:
        after = changed(before, rebate)
        forth = compensating_variation(before, after)
        return Losses(forth - rebate, -compensating_variation(after, before) - rebate)

    reaction = Reaction(
        each(spending),
        lambda rebate: each(lambda before: spending(changed(before, rebate))),
        lambda rebate: each(lambda before: losses(before, rebate)),
    )
    return outcomes_of(reaction, people, change)


def replicated(program: Program, values: Values, key: PRNGKeyArray, blank: Purchases) -> Goods:
    return distribution_at(program, blank, values).sample(key)


SIMULATORS = Simulators(expected, elasticities, changes, replicated)
