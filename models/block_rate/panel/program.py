"""The panel models, as one NumPyro program. Edit a copy and pass it as `program=`."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from demandzoo.models.block_rate.distribution import BlockDemand
from demandzoo.models.block_rate.panel.distribution import RandomChoice, household_law, white_share
from demandzoo.models.block_rate.panel.inputs.data import Panel
from demandzoo.models.block_rate.program import (
    absorbed_effects,
    behaviour,
    effect_prior,
    elasticity_by_level,
    group_effects,
    income_response,
    mixed_tastes,
    normal_tastes,
    perceived_price,
    price_and_income_terms,
    weak_sd_prior,
)


def block_rate_panel(data: Panel) -> None:
    """Miyawaki, Omori and Hibiki's panel models M1 to M4.

    On bill t and in block k, with price P and virtual income Q, household i's conditional log
    demand is

        m_itk = price_elasticity·log P_itk + income_elasticity·log Q_itk + (effect + δ_i)'z_it.

    With its unobserved taste v, it intends   y*_it = max_k min(m_itk + v_it, log upper_k),
    and its meter reads                       y_it  = y*_it + u_it.

    δ_i is `household_effect`, which is zero but for the terms of `varying`. It is random in M1 and
    M3, and fixed in M2 and M4. In M3 and M4 the block is chosen at random, and not by utility.
    """
    tastes = normal_tastes(data) if data.components is None else mixed_tastes(data)
    noise_sd = numpyro.sample("noise_sd", weak_sd_prior(data))
    heterogeneity_sd = numpyro.sample("heterogeneity_sd", tastes.sd_prior)
    autocorrelation = serial_correlation(data)
    average_price_weight = perceived_price(data)
    income_elasticity = income_response(data)
    price_elasticity = numpyro.sample("price_elasticity", dist.Normal(0.0, 2.0))
    effect = numpyro.sample("effect", effect_prior(data, price_elasticity, income_elasticity))

    conditional = price_and_income_terms(data, price_elasticity, income_elasticity)
    if data.group is not None:
        conditional += group_effects(data)
    if data.level is not None:
        price_elasticity, departures = elasticity_by_level(data, price_elasticity)
        conditional += departures
    if data.absorbed is not None:
        conditional += absorbed_effects(data)
    covariance = fixed_effects(data) if data.kind.fixed_effects else random_effects(data)
    population = household_law(covariance, heterogeneity_sd, autocorrelation, data)
    household_effect = numpyro.sample("household_effect", population)
    conditional += (effect @ data.covariates + data.shift(household_effect))[None]

    choice = RandomChoice if data.kind.random_choice else BlockDemand
    demand = choice(
        conditional,
        data.log_upper,
        noise_sd,
        independent_taste_sd(data, heterogeneity_sd, autocorrelation),
        free=data.free,
        rounding=data.rounding,
        mixture=tastes.mixture,
        zero_share=tastes.zero_share,
    )
    demand = behaviour(demand, data, price_elasticity, income_elasticity, average_price_weight)
    with numpyro.plate("bill", len(data.free)):
        numpyro.sample("quantity", demand, obs=data.quantity)


def random_effects(data: Panel) -> Array:
    """The covariance of δ, which is learnt from the households."""
    scale = 0.3**2 * unit_covariance(data)
    covariance = numpyro.sample("effect_covariance", dist.InverseWishart(len(scale) + 1.0, scale))
    numpyro.deterministic("effect_sd", jnp.sqrt(jnp.diag(covariance)))
    return covariance


def fixed_effects(data: Panel) -> Array:
    """effects="fixed": the covariance of δ is set wide, so that no household informs another."""
    return 2.5**2 * unit_covariance(data)


def unit_covariance(data: Panel) -> Array:
    """That of effects which each move log use by about its own spread."""
    return jnp.diag((data.typical.spread / data.varying_size) ** 2)


def serial_correlation(data: Panel) -> Array | float:
    """With `serial`, v follows an AR(1) process within each household."""
    return numpyro.sample("autocorrelation", dist.Uniform(-1.0, 1.0)) if data.kind.serial else 0.0


def independent_taste_sd(
    data: Panel, heterogeneity_sd: Array, autocorrelation: Array | float
) -> Array:
    """The sd of v's part that is new on each bill. `household_effect` holds any that persists."""
    if not data.kind.serial:
        return heterogeneity_sd
    return heterogeneity_sd * white_share(autocorrelation) ** 0.5
