"""What the Kuhn–Tucker questions need of a program, and how each need is tested.

The samplers need nothing. Every claim here follows from identity for a copy of the shipped program,
and for any edit of its priors.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from demandzoo.kernels.cores import compiled
from demandzoo.kernels.trees import Values
from demandzoo.models.common.claims import Claim, agrees, same_computation
from demandzoo.models.common.definition import Definition
from demandzoo.models.common.identities import SAME_GENERATION, SAME_LIKELIHOOD, ask_of_structure
from demandzoo.models.common.programs import Program, Trace, trace_at
from demandzoo.models.kuhn_tucker.distribution import Quantities, distribution_at
from demandzoo.models.kuhn_tucker.inputs.data import Purchases

_SAME_MODEL = (SAME_LIKELIHOOD, SAME_GENERATION)


def _exact(name: str, statement: str, test: Callable[..., bool], remedy: str = "") -> Claim:
    return Claim(name, statement, test, remedy=remedy, follows_from=_SAME_MODEL, exact=True)


def _observes_quantities(definition: Definition, values: Values) -> bool:
    def observed(values: Values, data: Purchases) -> Array:
        return trace_at(definition.program, data, values)["quantity"]["value"]

    def by_household(trace: Trace) -> bool:
        site = trace["quantity"]
        return site["is_observed"] and site["fn"].batch_shape == site["value"].shape[:1]

    return ask_of_structure(definition, by_household) and same_computation(
        observed, lambda _, data: data.quantity, values, definition.as_read
    )


OBSERVES_QUANTITIES = _exact(
    "observes_quantities",
    "the site 'quantity' has obs=data.quantity, and a density for each household",
    _observes_quantities,
)


def _draws_match_density(definition: Definition, _: Values) -> bool:
    def matches(trace: Trace) -> bool:
        kind = type(trace["quantity"]["fn"])
        if not issubclass(kind, Quantities):
            return True
        same_draws = kind.sample is Quantities.sample and kind.consumers is Quantities.consumers
        return same_draws == (kind.log_prob is Quantities.log_prob)

    return ask_of_structure(definition, matches)


DRAWS_MATCH_DENSITY = _exact(
    "draws_match_density",
    "the draws of 'quantity' match its `log_prob`",
    _draws_match_density,
    "In a subclass of Quantities, override both `log_prob` and `sample`.",
)


def _ignores(
    definition: Definition,
    values: Values,
    part: Callable[[Quantities], object],
    change: Callable[[Purchases], Purchases],
) -> bool:
    """Whether this part of the distribution is the same computation after a change to the data."""

    def before(values: Values, data: Purchases) -> object:
        return part(distribution_at(definition.program, data, values))

    def after(values: Values, data: Purchases) -> object:
        return before(values, change(data))

    return same_computation(before, after, values, definition.as_read)


def _generates_quantities(definition: Definition, values: Values) -> bool:
    return _ignores(
        definition,
        values,
        lambda distribution: distribution.sample(jax.random.key(0)),
        lambda data: data._replace(quantity=None),
    )


GENERATES_QUANTITIES = _exact(
    "generates_quantities",
    "each household's 'quantity' is drawn without reading `data.quantity`",
    _generates_quantities,
)


def _maximises_utility(definition: Definition, values: Values) -> bool:
    given_data = []

    def ask(values: Values, data: Purchases) -> None:
        distribution = distribution_at(definition.program, data, values)
        given_data.append(type(distribution) is Quantities and distribution.data is data)

    def other_offers(data: Purchases) -> Purchases:
        return data._replace(
            price=2 * data.price, budget=2 * data.budget, available=~data.available
        )

    jax.eval_shape(ask, values, definition.as_read)
    return given_data[0] and _ignores(definition, values, lambda x: x.preferences, other_offers)


MAXIMISES_UTILITY = _exact(
    "maximises_utility",
    "'quantity' is Quantities itself, given `data`, and its other arguments read no price, budget "
    "or availability",
    _maximises_utility,
    "In this one, tastes would move with the offer, so there is no one utility function.",
)


def _covariates_shift_taste(definition: Definition, values: Values) -> bool:
    return _ignores(
        definition,
        values,
        lambda distribution: distribution.preferences._asdict() | {"taste": None},
        lambda data: data._replace(covariates=data.covariates + 1),
    )


COVARIATES_SHIFT_TASTE = _exact(
    "covariates_shift_taste",
    "the covariates enter only the `taste` of Quantities",
    _covariates_shift_taste,
)


def _preferences(program: Program, data: Purchases, values: Values) -> list[Array]:
    distribution = distribution_at(program, data, values)
    if not isinstance(distribution, Quantities):
        raise TypeError("'quantity' is not a Quantities")
    return [jnp.reshape(part, (len(part), -1)) for part in distribution.preferences]


_preferences_at = compiled(_preferences, "program", brief=True)


def _rows_are_separate(definition: Definition, values: Values) -> bool | None:
    """Whether each household keeps its preferences in a smaller survey, in another order."""
    data = definition.blank
    rows = np.random.default_rng(0).permutation(len(data.budget))[: len(data.budget) // 2 + 1]
    sample = data.take(rows)
    everyone = _preferences_at(definition.program, data, values)
    return agrees(_preferences_at(definition.program, sample, values), [x[rows] for x in everyone])


ROWS_ARE_SEPARATE = Claim(
    "rows_are_separate",
    "each household's preferences are made from its own row of `data`",
    _rows_are_separate,
    remedy="This one holds values for the fitted households, or mixes their rows.",
    follows_from=_SAME_MODEL,
)
