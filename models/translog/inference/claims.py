"""What the translog's samplers need of a program, and how each need is tested."""

from collections.abc import Callable
from typing import Any

import numpy as np
import numpyro.distributions as dist

from demandzoo.kernels.households import Goods
from demandzoo.kernels.trees import Values
from demandzoo.models.common.claims import (
    Claim,
    agrees,
    same_computation,
)
from demandzoo.models.common.definition import Definition
from demandzoo.models.common.identities import (
    SAME_LIKELIHOOD,
    ask_of_structure,
    other_terms_ignore,
    same_prior,
)
from demandzoo.models.common.inference.gibbs import (
    USE_AUTO,
    shipped_conditional_prior,
    shipped_likelihood,
)
from demandzoo.models.common.programs import Program, Trace, trace_at
from demandzoo.models.common.surveys.cluster_coordinates import EFFECTS
from demandzoo.models.translog.claims import about_distribution, compiled_test
from demandzoo.models.translog.distribution import BudgetShares, distribution_at
from demandzoo.models.translog.inference.coefficients import COEFFICIENTS
from demandzoo.models.translog.inputs.data import Survey, site_shapes

_GIBBS = "the Gibbs sampler"
_DIRECT_GAPS = "the direct draws of the gaps, in the Gibbs sampler and between steps of NUTS"

SHIPPED_LIKELIHOOD = shipped_likelihood(["shares"], fast_path=_GIBBS)


def _has_shipped_sites(definition: Definition, values: Values) -> bool:
    shapes = {name: value.shape for name, value in values.items()}
    return site_shapes(definition.as_read).items() <= shapes.items()


SHIPPED_SITES = Claim(
    "shipped_sites",
    "each of the shipped sites is sampled, in its shipped shape",
    _has_shipped_sites,
    fast_path=_GIBBS,
    remedy=USE_AUTO,
    exact=True,
)


def _has_shipped_beta(definition: Definition, values: Values) -> bool:
    def beta_in(program: Program) -> Callable[[Values, Any], object]:
        return lambda values, data: distribution_at(program, data, values).system.beta

    return definition.claims.holds(SHIPPED_SITES, _IS_BUDGET_SHARES_ITSELF) and same_computation(
        beta_in(definition.shipped), beta_in(definition.program), values, definition.as_read
    )


# It is exact, because those coordinates would never reach a β at which it failed.
SHIPPED_BETA = Claim(
    "shipped_beta",
    "BudgetShares is given the β that the shipped program makes from 'centred_beta'",
    _has_shipped_beta,
    fast_path="the coordinates in which NUTS keeps β coherent",
    follows_from=(SAME_LIKELIHOOD, SHIPPED_SITES),
    exact=True,
)


def _with_other_gaps(values: Values, data: object) -> tuple[Values, object]:
    return values | {"gap": 2 * values["gap"]}, data


def _gaps_are_flat(definition: Definition, values: Values) -> bool:
    """It is exact, because a fit keeps no draws of the gaps at which to repeat a test."""
    if "gap" not in values or (
        definition.only_priors_are_swapped and "gap" not in definition.swapped_sites
    ):
        return True

    def has_flat_prior(trace: Trace) -> bool:
        prior = trace["gap"]["fn"]
        while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
            prior = prior.base_dist
        return type(prior) is dist.ImproperUniform

    return (
        any(site.name == "gap" and site.support == "positive" for site in definition.sites)
        and ask_of_structure(definition, has_flat_prior)
        and other_terms_ignore(
            definition, values, _with_other_gaps, apart_from=("shares", "gap"), recorded=False
        )
    )


FLAT_GAPS = Claim(
    "flat_gaps",
    "there is a flat prior on 'gap', and no other prior or factor reads it",
    _gaps_are_flat,
    fast_path=_DIRECT_GAPS,
    remedy=USE_AUTO,
    exact=True,
)


def _system_ignores_gaps(definition: Definition, values: Values) -> bool:
    def system(values: Values, data: Any) -> object:
        return distribution_at(definition.program, data, values).system

    def system_at_other_gaps(values: Values, data: Any) -> object:
        return system(*_with_other_gaps(values, data))

    return same_computation(system, system_at_other_gaps, values, definition.as_read)


_SYSTEM_IGNORES_GAPS = Claim(
    "system_ignores_gaps",
    "no other argument of BudgetShares is made from 'gap'",
    _system_ignores_gaps,
    exact=True,
)


@compiled_test()
def _site_and_rebuilt(program: Program, data: Survey, values: Values) -> tuple[object, object]:
    """The site 'shares', and what it would be if its system were given the survey and `gap`."""
    site = trace_at(program, data, values)["shares"]
    system = site["fn"].system
    rebuilt = BudgetShares(
        system.intercept,
        system.beta,
        system.covariance,
        data._replace(log_prices=system.log_prices),
        values["gap"],
        None if system.engel is None else system.engel.coefficients,
        system.freedom,
    )
    scale = 1.0 if site["scale"] is None else site["scale"]
    found = site["fn"], site["value"], scale, site["fn"].keeps_its_form()
    return found, (rebuilt, data.shares, 1.0, True)


_IS_BUDGET_SHARES_ITSELF = about_distribution(
    "budget_shares_itself", "'shares' is BudgetShares itself", lambda fn: type(fn) is BudgetShares
)


def _has_gap_for_each_zero(definition: Definition, values: Values) -> bool:
    return "gap" in values and values["gap"].shape == definition.as_read.zeros.row.shape


_GAP_FOR_EACH_ZERO = Claim(
    "gap_for_each_zero", "'gap' has an entry for each zero", _has_gap_for_each_zero, exact=True
)


def _has_gap_density(definition: Definition, values: Values) -> bool:
    data = definition.as_read
    structure = _GAP_FOR_EACH_ZERO, _IS_BUDGET_SHARES_ITSELF, _SYSTEM_IGNORES_GAPS
    if not definition.claims.holds(*structure):
        return False
    scaled = (values | {"gap": scale * np.asarray(values["gap"])} for scale in (1e-3, 1.0, 1e3))
    return all(agrees(*_site_and_rebuilt(definition.program, data, each)) for each in scaled)


GAP_DENSITY = Claim(
    "gap_density",
    "'shares' is BudgetShares itself, and is given the survey and the site 'gap' unchanged",
    _has_gap_density,
    fast_path=_DIRECT_GAPS,
    remedy=USE_AUTO,
    follows_from=(SAME_LIKELIHOOD, _GAP_FOR_EACH_ZERO),
)


@compiled_test()
def _prices_given(program: Program, data: Survey, values: Values) -> Goods:
    return distribution_at(program, data, values).system.log_prices


def _has_survey_prices(definition: Definition, values: Values) -> bool | None:
    data = definition.as_read
    return agrees(_prices_given(definition.program, data, values), data.log_prices)


SURVEY_PRICES = Claim(
    "survey_prices",
    "BudgetShares is given `data.log_prices` unchanged",
    _has_survey_prices,
    fast_path=_DIRECT_GAPS,
    follows_from=(SAME_LIKELIHOOD,),
)


def _has_shipped_shifts(definition: Definition, values: Values) -> bool:
    if not definition.claims.holds(SAME_LIKELIHOOD):
        return False
    if EFFECTS not in values:
        return True

    def with_other_effects(values: Values, data: object) -> tuple[Values, object]:
        return values | {EFFECTS: 2 * values[EFFECTS]}, data

    return definition.claims.holds(same_prior(EFFECTS)) and other_terms_ignore(
        definition, values, with_other_effects, apart_from=("shares", EFFECTS), recorded=False
    )


SHIPPED_SHIFTS = Claim(
    "shipped_shifts",
    f"the budget's equation and the prior of '{EFFECTS}' are the shipped ones, and no factor reads "
    "those effects",
    _has_shipped_shifts,
    fast_path=_GIBBS,
    remedy=USE_AUTO,
    exact=True,
)


NORMAL_COEFFICIENTS = shipped_conditional_prior(COEFFICIENTS, ("shares", "gap"))
INVERSE_WISHART = shipped_conditional_prior(["centred_covariance"], ("shares", "gap"))

SHIPPED_MODEL = (SHIPPED_LIKELIHOOD, SHIPPED_SITES)
"""What the parameters' Gibbs moves need."""
DIRECT_GAPS = (GAP_DENSITY, FLAT_GAPS, SURVEY_PRICES)
"""What drawing the gaps from their conditionals needs. Otherwise NUTS moves them with the rest."""
