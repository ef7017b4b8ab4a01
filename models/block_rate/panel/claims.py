"""What the panel's samplers and questions need of a program, beyond the cross-section's claims."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from demandzoo.kernels.trees import Values
from demandzoo.models.block_rate.distribution import BlockDemand
from demandzoo.models.block_rate.panel.distribution import (
    household_log_prob,
    is_normal,
)
from demandzoo.models.block_rate.panel.inputs.data import EFFECT, Panel
from demandzoo.models.common.claims import Claim, agrees, row_gradients
from demandzoo.models.common.definition import Definition
from demandzoo.models.common.identities import SAME_LIKELIHOOD, other_terms_ignore, same_prior
from demandzoo.models.common.programs import Program, site_log_prob, trace_at

SAME_EFFECT_PRIOR = same_prior(EFFECT)
_AS_SHIPPED = (SAME_LIKELIHOOD, SAME_EFFECT_PRIOR)
_APART = "updating or integrating out each household's effects by themselves"
_INTEGRATING = "integrating the household effects out"


READINGS_ARE_BLOCK_DEMAND = Claim(
    "readings_are_block_demand",
    "the site 'quantity' is a `BlockDemand`, or a subclass, with no wrapper",
    lambda definition, values: isinstance(definition.trace(values)["quantity"]["fn"], BlockDemand),
    remedy="Run other programs with NumPyro's NUTS on `model.program`.",
    follows_from=(SAME_LIKELIHOOD,),
)


def _without_effects(values: Values, data: Panel) -> tuple[Values, Panel]:
    return values | {EFFECT: jnp.zeros_like(values[EFFECT])}, data


def _others_ignore_effects(definition: Definition, values: Values, recorded: bool) -> bool:
    return other_terms_ignore(
        definition, values, _without_effects, apart_from=["quantity", EFFECT], recorded=recorded
    )


PRIORS_IGNORE_EFFECTS = Claim(
    "priors_ignore_effects",
    f"no other prior or factor reads '{EFFECT}'",
    functools.partial(_others_ignore_effects, recorded=False),
    fast_path=_APART,
    exact=True,
)

EFFECTS_ARE_NOT_RECORDED = Claim(
    "effects_are_not_recorded",
    f"no deterministic site reads '{EFFECT}'",
    functools.partial(_others_ignore_effects, recorded=True),
    fast_path=_INTEGRATING,
    exact=True,
)


@functools.partial(jax.jit, static_argnums=0)
def _household_gradients(program: Program, data: Panel, values: Values) -> tuple[Array, ...]:
    """Each household's log density, and the two gradients of `row_gradients`."""

    def by_household(effects: Array) -> Array:
        trace = trace_at(program, data, values | {EFFECT: effects})
        bills = data.by_household(site_log_prob(trace["quantity"])).sum(1)
        return bills + household_log_prob(trace[EFFECT]["fn"], effects)

    return by_household(values[EFFECT]), *row_gradients(by_household, values[EFFECT])


def _households_are_independent(definition: Definition, values: Values) -> bool | None:
    """The samplers also call the two distributions directly, so neither site may be rescaled."""
    data = definition.data
    trace = definition.trace(values)
    scaled = any(trace[name]["scale"] is not None for name in ("quantity", EFFECT))
    unbounded = next(site.support for site in definition.sites if site.name == EFFECT) == "real"
    if scaled or not unbounded or not np.array_equal(trace["quantity"]["value"], data.quantity):
        return False
    log_density, *gradients = _household_gradients(definition.program, data, values)
    return agrees(*gradients) if np.isfinite(log_density).all() else None


HOUSEHOLDS_ARE_INDEPENDENT = Claim(
    "households_are_independent",
    f"each household's '{EFFECT}' is unbounded, is independent of the others', and enters its own "
    "bills alone",
    _households_are_independent,
    fast_path=_APART,
    follows_from=_AS_SHIPPED,
)


@functools.partial(jax.jit, static_argnums=0)
def _shifted_and_direct(program: Program, data: Panel, values: Values) -> tuple[object, object]:
    """The bills' likelihood as the integrals work it out, and as the program does."""
    direct = trace_at(program, data, values)["quantity"]["fn"]
    at_zero = trace_at(program, data, _without_effects(values, data)[0])["quantity"]["fn"]
    shifted = at_zero.shifted(data.shift(values[EFFECT]))
    if type(direct) is BlockDemand:  # its arrays settle its density
        return jax.tree.leaves(shifted), jax.tree.leaves(direct)
    return shifted.log_prob(data.quantity), direct.log_prob(data.quantity)


def _effects_only_shift(definition: Definition, values: Values) -> bool | None:
    prior = definition.trace(values)[EFFECT]["fn"]
    if not is_normal(prior) or np.any(prior.mean):
        return False
    return agrees(*_shifted_and_direct(definition.program, definition.data, values))


EFFECTS_ONLY_SHIFT = Claim(
    "effects_only_shift",
    f"'{EFFECT}' is normal with mean zero, and only adds to its own household's log demand",
    _effects_only_shift,
    fast_path=_INTEGRATING,
    follows_from=_AS_SHIPPED,
)


SEPARABLE = (PRIORS_IGNORE_EFFECTS, HOUSEHOLDS_ARE_INDEPENDENT)
"""Given the parameters, the posterior is then a product over households."""

INTEGRABLE = (*SEPARABLE, EFFECTS_ONLY_SHIFT, EFFECTS_ARE_NOT_RECORDED)
