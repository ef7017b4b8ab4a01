"""Expected demand, its elasticities and its response to a policy, in one posterior draw."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from demandzoo.kernels.households import Goods
from demandzoo.kernels.kuhn_tucker.demand import compensating_variation, demand, response
from demandzoo.kernels.trees import Values
from demandzoo.models.common.programs import Program
from demandzoo.models.common.surveys.economics import Simulators
from demandzoo.models.common.surveys.policies import Change, Reaction, outcomes_of
from demandzoo.models.common.surveys.population import Population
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
    observed = None if change.observed is None else jnp.asarray(change.observed)

    def react(key: PRNGKeyArray) -> Reaction:
        before = today.consumers(key, observed)
        after = before._replace(worth=before.worth + shift, offer=offer_in(change.after))
        old = before.offer.price * demand(before).quantity
        new = after.offer.price * demand(after).quantity
        solved = jnp.isfinite(old + new).all(1)
        return Reaction(old, new, compensating_variation(before, after), solved)

    return outcomes_of(people.for_each_copy(react, key), people, change, people.data.price)


def replicated(program: Program, values: Values, key: PRNGKeyArray, blank: Purchases) -> Goods:
    return distribution_at(program, blank, values).sample(key)


SIMULATORS = Simulators(expected, elasticities, changes, replicated)
