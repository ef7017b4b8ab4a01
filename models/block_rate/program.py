"""The block-rate model, as a NumPyro program. Edit a copy and pass it as `program=`."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from demandzoo.models.block_rate.distribution import BlockDemand, Components, Tastes
from demandzoo.models.block_rate.inputs.data import BillData, Bills
from demandzoo.models.common.priors import RootInverseGamma


def block_rate(data: Bills) -> None:
    """Miyawaki, Omori and Hibiki (2010), equations (12) to (16).

    In block k, with price P_k and virtual income Q_k, a household's conditional log demand is

        m_k = price_elasticity·log P_k + income_elasticity·log Q_k + effect'z.

    With its unobserved taste v, it intends   y* = max_k min(m_k + v, log upper_k),
    and its meter reads                       y  = y* + u.

    v has `heterogeneity_sd` and u has `noise_sd`. The density is zero unless m_k falls as the price
    rises, which is the paper's separability condition.
    """
    tastes = normal_tastes(data) if data.components is None else mixed_tastes(data)
    noise_sd = numpyro.sample("noise_sd", weak_sd_prior(data))
    heterogeneity_sd = numpyro.sample("heterogeneity_sd", tastes.sd_prior)
    average_price_weight = perceived_price(data)
    income_elasticity = income_response(data)
    price_elasticity = numpyro.sample("price_elasticity", dist.Normal(0.0, 2.0))
    effect = numpyro.sample("effect", effect_prior(data, price_elasticity, income_elasticity))

    conditional = price_and_income_terms(data, price_elasticity, income_elasticity)
    conditional += (effect @ data.covariates)[None]
    if data.group is not None:
        conditional += group_effects(data)
    if data.level is not None:
        price_elasticity, departures = elasticity_by_level(data, price_elasticity)
        conditional += departures
    if data.absorbed is not None:
        conditional += absorbed_effects(data)

    demand = BlockDemand(
        conditional,
        data.log_upper,
        noise_sd,
        heterogeneity_sd,
        free=data.free,
        rounding=data.rounding,
        mixture=tastes.mixture,
        zero_share=tastes.zero_share,
    )
    demand = behaviour(demand, data, price_elasticity, income_elasticity, average_price_weight)
    with numpyro.plate("household", len(data.free)):
        numpyro.sample("quantity", demand, obs=data.quantity)


def price_and_income_terms(
    data: BillData, price_elasticity: Array, income_elasticity: Array
) -> Array:
    """Their part of conditional log demand, as [block, bill]."""
    conditional: Array | float = 0.0
    if data.log_income is not None:
        conditional += income_elasticity * data.log_income
    conditional += price_elasticity * data.log_price
    if data.log_length is not None:  # days="COLUMN". Income has grown with the period already
        conditional += (1 - income_elasticity) * data.log_length[None]
    return jnp.asarray(conditional)


def income_response(data: BillData) -> Array:
    """The income elasticity, which is zero for bills with no income column."""
    if data.log_income is None:
        return jnp.asarray(0.0)
    return numpyro.sample("income_elasticity", dist.Normal(0.0, 1.0))


def effect_prior(
    data: BillData, price_elasticity: Array, income_elasticity: Array
) -> dist.Distribution:
    """A wide prior for the covariates' effects, centred on the intercept that fits average use."""
    typical = data.typical
    intercept = typical.log_quantity - income_elasticity * typical.log_income
    intercept -= price_elasticity * typical.log_price
    centre = jnp.zeros(len(data.covariates)).at[0].set(intercept)
    root = 2.5 * typical.effect_root
    return dist.MultivariateNormal(centre, scale_tril=root, validate_args=False)


def weak_sd_prior(data: BillData) -> dist.Distribution:
    """A conjugate prior for a standard deviation, scaled to the spread of log use."""
    return RootInverseGamma(0.5, 0.02 * data.typical.spread**2)


def normal_tastes(data: BillData) -> Tastes:
    """The paper's normal v."""
    return Tastes(sd_prior=weak_sd_prior(data))


def mixed_tastes(data: BillData) -> Tastes:
    """heterogeneity="mixture": v is a mixture of normals, and a share of homes is empty.

    The mixture gives v its shape. `BlockDemand` centres it, and scales it to `heterogeneity_sd`.
    """
    spread = data.typical.spread
    zero_share = numpyro.sample("zero_share", dist.Beta(1.0, 4.0))
    weight = numpyro.sample("component_weight", dist.Dirichlet(data.components))
    with numpyro.plate("component", len(weight)):
        mean = numpyro.sample("component_mean", dist.Normal(0.0, 1.25 * spread))
        sd = numpyro.sample("component_sd", dist.Gamma(3.0, 6 / spread))
    mixture = Components(jnp.log(weight), mean, sd)
    return Tastes(dist.LogNormal(jnp.log(mixture.overall_sd()), 0.2), mixture, zero_share)


def group_effects(data: BillData) -> Array:
    """groups="COLUMN": a normal effect for each group, such as a town, as [1, bill]."""
    group_sd = numpyro.sample("group_sd", dist.HalfNormal(data.typical.spread))
    with numpyro.plate("group", len(data.group_size)):
        group_effect = numpyro.sample("group_effect", dist.Normal(0.0, group_sd))
    return jnp.asarray(group_effect)[data.group][None]


def absorbed_effects(data: BillData) -> Array:
    """absorb="town,period": a free effect for each level of each factor, as [1, bill].

    They are centred on their mean over the fitted bills, so the intercept keeps its meaning.
    """
    with numpyro.plate("absorbed", len(data.absorbed_share)):
        effect = numpyro.sample("absorbed_effect", dist.Normal(0.0, 2.5 * data.typical.spread))
    return (jnp.asarray(effect)[data.absorbed].sum(0) - effect @ data.absorbed_share)[None]


def elasticity_by_level(data: BillData, common: Array) -> tuple[Array, Array]:
    """elasticity_by="COLUMN": a price elasticity for each level, drawn about the common one.

    Returns each bill's elasticity, and what its departure from the common one adds to demand.
    """
    sd = numpyro.sample("price_elasticity_sd", dist.LogNormal(jnp.log(0.2), 0.75))
    with numpyro.plate("level", len(data.level_share)):
        by_level = numpyro.sample("level_price_elasticity", dist.Normal(common, sd))
    by_bill = jnp.asarray(by_level)[data.level]
    return by_bill, (by_bill - common)[None] * (data.log_price - data.typical.log_price)


def perceived_price(data: BillData) -> Array | float:
    """With `perception`, households see the log price (1 − λ)·log marginal + λ·log average.

    This is λ, which is one under perception="average".
    """
    if data.perception is not None and data.perception.estimated:
        return numpyro.sample("average_price_weight", dist.Uniform(0.0, 1.0))
    return 0.0 if data.perception is None else 1.0


def behaviour(
    demand: BlockDemand,
    data: BillData,
    price_elasticity: Array,
    income_elasticity: Array,
    average_price_weight: Array | float,
) -> BlockDemand:
    """How households choose, where that is not by the marginal price of a rising tariff."""
    if data.perception is not None:
        return demand.perceiving(data, price_elasticity, income_elasticity, average_price_weight)
    if data.falls is not None:  # where a price falls, households compare utility across blocks
        return demand.choosing(data, price_elasticity, income_elasticity)
    return demand
