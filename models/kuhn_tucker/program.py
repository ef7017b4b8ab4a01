"""The Kuhn–Tucker model, as a NumPyro program. Edit a copy and pass it as `program=`."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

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

    curvature = numpyro.sample("outside_curvature", dist.TruncatedNormal(0.0, 2.0, high=1.0))
    scale = error_scales(goods) if data.scale_by_good else error_scale()
    with numpyro.plate("good", goods):
        centred_appeal = numpyro.sample("centred_appeal", dist.Normal(0.0, 5.0))
        satiation = numpyro.sample("satiation", dist.LogNormal(jnp.log(typical.quantity), 2.0))
    effect = covariate_effects(data)

    typical_taste = centred_appeal + typical.log_price + (curvature - 1) * typical.log_outside
    numpyro.deterministic(
        "appeal", typical_taste - typical.covariates @ (effect / typical.covariate_sd)
    )
    taste = typical_taste[None] + data.covariates @ effect
    with numpyro.plate("household", households):
        quantities = Quantities(taste, satiation, curvature, scale, data)
        numpyro.sample("quantity", quantities, obs=data.quantity)


def error_scale() -> Array:
    """σ, when all goods share it."""
    return numpyro.sample("error_scale", dist.LogNormal(0.0, 1.0))


def error_scales(goods: int) -> Array:
    """A σ for each good, with the outside good's first."""
    return numpyro.sample("error_scale", dist.LogNormal(0.0, 1.0).expand([goods + 1]).to_event(1))


def covariate_effects(data: Purchases) -> Array:
    """δ, as the effect on log ψ of one standard deviation of each term."""
    terms = data.covariates.shape[2]
    if not terms:
        return jnp.zeros(0)
    effect = numpyro.sample("centred_effect", dist.Normal(0.0, 2.0).expand([terms]).to_event(1))
    numpyro.deterministic("effect", effect / data.typical.covariate_sd)
    return effect
