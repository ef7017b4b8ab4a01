"""Demand under `slopes="one-index"`, from each household's own cost function, in one draw."""

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.trees import Values
from demandzoo.models.common.programs import Program
from demandzoo.models.common.surveys.economics import Simulators
from demandzoo.models.common.surveys.policies import Change, Reaction, outcomes_of
from demandzoo.models.common.surveys.population import Population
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
    distribution = distribution_at(program, people.data, values)
    budget = jnp.asarray(people.budget)
    shift = jnp.log(change.prices.factor)
    observed = None if change.observed is None else jnp.asarray(change.observed)

    def react(key: PRNGKeyArray) -> Reaction:
        consumers = distribution.consumers(key, observed)
        old = budget[:, None] * consumers.shares()
        new = budget[:, None] * consumers.shares(shift)
        compensation = budget * jnp.expm1(consumers.log_compensation(shift))
        return Reaction(old, new, compensation, jnp.isfinite(old + new).all(1))

    return outcomes_of(people.for_each_copy(react, key), people, change)


def gaps(program: Program, values: Values, key: PRNGKeyArray, data: Survey, zeros: Array) -> Array:
    """For each of the `zeros`, as [row or good, zero], the log of market over virtual price."""
    every_good = distribution_at(program, data, values).draw_gaps(key, jnp.asarray(data.shares))
    return every_good[zeros[0], zeros[1]]


SIMULATORS = Simulators(expected_shares, elasticities, changes, replicated)
