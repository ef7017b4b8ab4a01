"""The block-rate model, as a NumPyro program. Edit a copy and pass it as `program=`."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from demandzoo.models.block_rate.data import Bills
from demandzoo.models.block_rate.distribution import BlockDemand
from demandzoo.models.common.priors import RootInverseGamma


def block_rate(data: Bills) -> None:
    """Miyawaki, Omori and Hibiki (2010), equations (12) to (16)."""
    typical = data.typical
    scale_prior = RootInverseGamma(0.5, 0.02 * typical.spread**2)
    noise_sd = numpyro.sample("noise_sd", scale_prior)
    heterogeneity_sd = numpyro.sample("heterogeneity_sd", scale_prior)

    # Conditional log demand in each block, and the intercept that would match average use.
    conditional, intercept = 0.0, typical.log_quantity
    if data.log_income is not None:
        income_elasticity = numpyro.sample("income_elasticity", dist.Normal(0.0, 1.0))
        conditional += income_elasticity * data.log_income
        intercept -= income_elasticity * typical.log_income
    price_elasticity = numpyro.sample("price_elasticity", dist.Normal(0.0, 2.0))
    conditional += price_elasticity * data.log_price
    intercept -= price_elasticity * typical.log_price

    centre = jnp.zeros(len(data.covariates)).at[0].set(intercept)
    effect = numpyro.sample(
        "effect", dist.MultivariateNormal(centre, scale_tril=2.5 * typical.effect_root)
    )
    conditional += (effect @ data.covariates)[None]

    # The density is zero unless `conditional` falls from block to block: separability.
    demand = BlockDemand(
        conditional,
        data.log_upper,
        noise_sd,
        heterogeneity_sd,
        free=data.free,
        rounding=data.rounding,
    )
    with numpyro.plate("household", len(data.free)):
        numpyro.sample("quantity", demand, obs=data.quantity)
