"""The Kuhn–Tucker model, as a NumPyro program. Edit a copy and pass it as `program=`."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from demandzoo.models.common.surveys.program import with_taste_shifts
from demandzoo.models.kuhn_tucker.distribution import Quantities
from demandzoo.models.kuhn_tucker.inputs.data import Purchases


def kuhn_tucker(data: Purchases) -> None:
    """Bhat's (2008) gamma profile, with an outside good. A household maximises

        ψ₀·r^α/α + Σ_k γ_k·ψ_k·log(1 + q_k/γ_k),      r = budget − Σ_k p_k·q_k,

    where log ψ_k = appeal_k + z'δ + σ·ε_k and log ψ₀ = σ·ε₀. It buys good k if ψ_k/p_k exceeds the
    marginal utility of money, ψ₀·r^(α − 1). γ is `satiation`, α is `outside_curvature`, σ is
    `error_scale`, and δ is `effect`.

    `centred_appeal` is zero for a good that the typical household is just about to buy. So its
    prior does not depend on the units of prices, budgets or covariates.
    """
    typical = data.typical
    households, goods = data.price.shape
    groups = data.structure.group_shape  # `slopes_by` gives each group its own γ, σ and appeal

    def by_good(values: ArrayLike) -> Array:
        return jnp.broadcast_to(values, (*groups, goods))

    curvature = numpyro.sample("outside_curvature", dist.TruncatedNormal(0.0, 2.0, high=1.0))
    scale = error_scale(data)
    centred_appeal = numpyro.sample("centred_appeal", dist.Normal(by_good(0.0), 5.0).to_event())
    log_typical = by_good(jnp.log(typical.quantity))
    satiation = numpyro.sample("satiation", dist.LogNormal(log_typical, 2.0).to_event())
    effect = covariate_effects(data)

    appeal = centred_appeal + by_good(typical.log_price + (curvature - 1) * typical.log_outside)
    of_typical_covariates = typical.covariates @ (effect / typical.covariate_sd)
    numpyro.deterministic("appeal", appeal - by_good(of_typical_covariates))
    if groups:
        group = data.structure.group
        appeal, satiation, scale = (
            x[group] for x in (appeal, satiation, scale.reshape(*groups, -1))
        )
    taste = with_taste_shifts(jnp.atleast_2d(appeal) + data.covariates @ effect, data.structure)
    with numpyro.plate("household", households):
        quantities = Quantities(taste, satiation, curvature, scale, data)
        numpyro.sample("quantity", quantities, obs=data.quantity)


def error_scale(data: Purchases) -> Array:
    """σ. Under scales="by-good" there is one for each good, with the outside good's first."""
    by_good = (data.price.shape[1] + 1,) if data.scale_by_good else ()
    shape = (*data.structure.group_shape, *by_good)
    return numpyro.sample("error_scale", dist.LogNormal(0.0, 1.0).expand(shape).to_event())


def covariate_effects(data: Purchases) -> Array:
    """δ, as the effect on log ψ of one standard deviation of each term."""
    terms = data.covariates.shape[2]
    if not terms:
        return jnp.zeros(0)
    effect = numpyro.sample("centred_effect", dist.Normal(0.0, 2.0).expand([terms]).to_event(1))
    numpyro.deterministic("effect", effect / data.typical.covariate_sd)
    return effect
