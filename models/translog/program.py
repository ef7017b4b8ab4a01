"""The translog model, as a NumPyro program. Edit a copy and pass it as `program=`."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from demandzoo.kernels.translog.restrictions import completed, symmetric
from demandzoo.kernels.translog.slopes import own
from demandzoo.models.common.surveys.program import with_taste_shifts
from demandzoo.models.translog.distribution import BudgetShares, in_users_units
from demandzoo.models.translog.inputs.data import OneIndex, Survey
from demandzoo.models.translog.one_index import OneIndexShares, for_all_goods, in_users_terms


def translog(data: Survey) -> None:
    """Millimet and Tchernis (2008), equation (11), at centred prices.

    With x = log(price/budget), demographics d, and e a vector of ones, budget shares s satisfy

        s·D = α + Γd + β(x − z) + ε,      D = 1 + e'β(x − z),      ε ~ N(0, Σ).

    The gap z is zero for a good that is bought. For one that is not, it is the log of the market
    price over the virtual price, at which the household would just start to buy.

    α adds to one and ε to zero, so the sites leave out the last good. β is symmetric, and in the
    linear form its rows add to zero. The density is zero where the system is not coherent.
    """
    if data.one_index is not None:
        return one_index(data, data.one_index)
    goods = data.log_prices.shape[1]

    equal_shares = jnp.full(goods - 1, 1 / goods)
    alpha = numpyro.sample(
        "centred_alpha", dist.MultivariateNormal(equal_shares, exchangeable(goods))
    )
    effect = demographic_effects(data)
    # The upper triangle of β, row by row. The linear form leaves out the diagonal.
    free = goods * (goods - 1 if data.linear else goods + 1) // 2
    shape = (*data.structure.group_shape, free)  # `slopes_by` gives each group its own
    slopes = numpyro.sample("centred_beta", dist.Normal(0.0, 1.0).expand(shape).to_event())
    covariance = numpyro.sample(
        "centred_covariance", dist.InverseWishart(goods + 1.0, 0.1 * data.typical.share_spread)
    )
    engel = None if data.engel_scales is None else engel_curves(goods, data.engel_scales)
    freedom = student_freedom() if data.student else None

    alpha = completed(alpha, 1.0)
    effect = completed(effect)
    beta = symmetric(slopes, goods, data.linear)
    for name, value in in_users_units(alpha, effect, beta, covariance, data).items():
        numpyro.deterministic(name, value)

    intercept = with_taste_shifts(alpha[None] + data.demographics @ effect, data.structure)
    gap = None if data.shares is None else price_gaps(data)
    shares = BudgetShares(intercept, beta, covariance, data, gap, engel, freedom)
    numpyro.sample("shares", shares, obs=data.shares)


def exchangeable(goods: int) -> Array:
    """A covariance for all goods but the last, under which all goods are alike and add to zero."""
    return jnp.eye(goods - 1) - 1 / goods


def demographic_effects(data: Survey) -> Array:
    """Γ', as [demographic, good]: the effect on the shares of one standard deviation."""
    goods = data.log_prices.shape[1]
    no_effect = jnp.zeros((data.demographics.shape[1], goods - 1))
    if not len(no_effect):
        return no_effect
    prior = dist.MultivariateNormal(no_effect, 0.5**2 * exchangeable(goods))
    return numpyro.sample("centred_effect", prior.to_event(1))


def engel_curves(goods: int, scales: ArrayLike) -> Array:
    """EASI (Lewbel and Pendakur 2009) adds Σ b_r·y^r to the shares, where y is log real spending.

    Returns b as [power, good]. The site measures y in standard deviations, which `scales` undo.
    """
    scales = jnp.asarray(scales)
    flat_curves = jnp.zeros((len(scales), goods - 1))
    prior = dist.MultivariateNormal(flat_curves, 0.2**2 * exchangeable(goods))
    engel = completed(numpyro.sample("centred_engel", prior.to_event(1))) * scales[:, None]
    numpyro.deterministic("engel", engel.T)
    return engel


def student_freedom() -> Array:
    """The degrees of freedom of Student errors, whose scale matrix is then Σ."""
    return numpyro.sample("error_freedom", dist.Gamma(2.0, 0.1))


def price_gaps(data: Survey) -> Array:
    """z, for each zero. Its prior is flat, because its density is part of that of the shares."""
    flat = dist.ImproperUniform(dist.constraints.positive, (), (len(data.zeros.row),))
    return numpyro.sample("gap", flat)


def one_index(data: Survey, layout: OneIndex) -> None:
    """The linear form with β = dd'/Σd − diag(d), and an independent error for each good. Then

        s_k = max(0, α_k + Γ_k·demographics − d_k·(x_k − λ) + σ_k·ε_k),

    where λ, an index of log virtual prices, makes the shares add to one. d is `slope`. `taste_sd`
    is σ/d, the spread of the log price at which households start to buy.

    The sites for α, Γ and EASI's curves leave out the largest good, and measure each other good in
    its buyers' median share. Student errors have two degrees of freedom.
    """
    goods = len(layout.buyers_share)

    def shifts(name: str, sd: float, *shape: int) -> Array:
        prior = dist.Normal(0.0, sd).expand([*shape, goods - 1]).to_event()
        return numpyro.sample(name, prior)

    alpha = for_all_goods(shifts("centred_alpha", 20.0), layout, total=1.0)
    shape = (*data.structure.group_shape, goods)  # `slopes_by` gives each group its own
    typical_slope = jnp.broadcast_to(layout.buyers_share, shape)
    slope = numpyro.sample("slope", dist.LogNormal(jnp.log(typical_slope), 1.5).to_event())
    taste_sd = numpyro.sample("taste_sd", dist.LogNormal(-0.7, 1.0).expand(shape).to_event())
    effect = jnp.zeros((data.demographics.shape[1], goods))
    if len(effect):
        effect = for_all_goods(shifts("centred_effect", 2.0, len(effect)), layout)
    engel = None
    if data.engel_scales is not None:
        curves = for_all_goods(shifts("centred_engel", 2.0, len(data.engel_scales)), layout)
        engel = curves * data.engel_scales[:, None]
        numpyro.deterministic("engel", engel.T)

    for name, value in in_users_terms(alpha, effect, slope, slope * taste_sd, data).items():
        numpyro.deterministic(name, value)
    intercept = with_taste_shifts(alpha[None] + data.demographics @ effect, data.structure)
    slope, scale = (own(x, data.structure.group) for x in (slope, slope * taste_sd))
    with numpyro.plate("household", len(intercept)):
        shares = OneIndexShares(intercept, slope, scale, data, engel)
        numpyro.sample("shares", shares, obs=data.shares)
