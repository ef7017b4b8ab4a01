"""The block-rate model, as a NumPyro program. Edit a copy and pass it as `program=`."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from demandzoo.models.block_rate.distribution import BlockDemand, Components
from demandzoo.models.block_rate.inputs.data import Bills
from demandzoo.models.common.priors import RootInverseGamma


def block_rate(data: Bills) -> None:
    """Miyawaki, Omori and Hibiki (2010), equations (12) to (16)."""
    typical = data.typical
    scale_prior = taste_prior = RootInverseGamma(0.5, 0.02 * typical.spread**2)
    mixture = zero_share = None
    if data.components is not None:  # heterogeneity="mixture"
        zero_share = numpyro.sample("zero_share", dist.Beta(1.0, 4.0))
        weight = numpyro.sample("component_weight", dist.Dirichlet(data.components))
        with numpyro.plate("component", len(weight)):
            mean = numpyro.sample("component_mean", dist.Normal(0.0, 1.25 * typical.spread))
            sd = numpyro.sample("component_sd", dist.Gamma(3.0, 6 / typical.spread))
        mixture = Components(jnp.log(weight), mean, sd)  # centred, then scaled to heterogeneity_sd
        taste_prior = dist.LogNormal(jnp.log(mixture.overall_sd()), 0.2)
    noise_sd = numpyro.sample("noise_sd", scale_prior)
    heterogeneity_sd = numpyro.sample("heterogeneity_sd", taste_prior)

    # Conditional log demand in each block, and the intercept that would match average use.
    conditional = 0.0
    intercept = typical.log_quantity
    income_elasticity = 0.0
    if data.log_income is not None:
        income_elasticity = numpyro.sample("income_elasticity", dist.Normal(0.0, 1.0))
        conditional += income_elasticity * data.log_income
        intercept -= income_elasticity * typical.log_income
    price_elasticity = numpyro.sample("price_elasticity", dist.Normal(0.0, 2.0))
    conditional += price_elasticity * data.log_price
    intercept -= price_elasticity * typical.log_price
    if data.log_length is not None:  # days="COLUMN". Income has grown with the period already
        conditional += (1 - income_elasticity) * data.log_length[None]

    centre = jnp.zeros(len(data.covariates)).at[0].set(intercept)
    wide = dist.MultivariateNormal(
        centre, scale_tril=2.5 * typical.effect_root, validate_args=False
    )
    effect = numpyro.sample("effect", wide)
    conditional += (effect @ data.covariates)[None]
    if data.group is not None:  # groups="COLUMN"
        group_sd = numpyro.sample("group_sd", dist.HalfNormal(typical.spread))
        with numpyro.plate("group", len(data.group_size)):
            group_effect = numpyro.sample("group_effect", dist.Normal(0.0, group_sd))
        conditional += jnp.asarray(group_effect)[data.group][None]

    # The density is zero unless `conditional` falls as the price rises: separability.
    demand = BlockDemand(
        conditional,
        data.log_upper,
        noise_sd,
        heterogeneity_sd,
        free=data.free,
        rounding=data.rounding,
        mixture=mixture,
        zero_share=zero_share,
    )
    if data.falls is not None:  # some price falls
        demand = demand.choosing(data, price_elasticity, income_elasticity)
    with numpyro.plate("household", len(data.free)):
        numpyro.sample("quantity", demand, obs=data.quantity)
