"""The translog model, as a NumPyro program. Edit a copy and pass it as `program=`."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from demandzoo.kernels.translog.conditionals import completed, symmetric
from demandzoo.models.translog.distribution import BudgetShares, in_users_units
from demandzoo.models.translog.inputs.data import Survey


def translog(data: Survey) -> None:
    """Millimet and Tchernis (2008), equation (11), at centred prices.

    Adding up fixes the last good, so the sites leave it out. The priors treat all goods alike.
    """
    goods = data.log_prices.shape[1]
    demographics = data.demographics.shape[1]
    alike = jnp.eye(goods - 1) - 1 / goods

    alpha = numpyro.sample(
        "centred_alpha", dist.MultivariateNormal(jnp.full(goods - 1, 1 / goods), alike)
    )
    effect = jnp.zeros((0, goods - 1))
    if demographics:  # the effect of one standard deviation
        shift = dist.MultivariateNormal(jnp.zeros((demographics, goods - 1)), 0.5**2 * alike)
        effect = numpyro.sample("centred_effect", shift.to_event(1))
    # The upper triangle, row by row. The linear form leaves out the diagonal.
    free = goods * (goods - 1 if data.linear else goods + 1) // 2
    slopes = numpyro.sample("centred_beta", dist.Normal(0.0, 1.0).expand([free]).to_event(1))
    covariance = numpyro.sample(
        "centred_covariance", dist.InverseWishart(goods + 1.0, 0.1 * data.typical.share_spread)
    )
    engel = freedom = None
    if data.engel_scales is not None:  # EASI: the effects of real spending's powers, in its sds
        bend = dist.MultivariateNormal(
            jnp.zeros((len(data.engel_scales), goods - 1)), 0.2**2 * alike
        )
        engel = (
            completed(numpyro.sample("centred_engel", bend.to_event(1)))
            * data.engel_scales[:, None]
        )
        numpyro.deterministic("engel", engel.T)
    if data.student:
        freedom = numpyro.sample("error_freedom", dist.Gamma(2.0, 0.1))

    alpha = completed(alpha, 1.0)
    effect = completed(effect)
    beta = symmetric(slopes, goods, data.linear)
    for name, value in in_users_units(alpha, effect, beta, covariance, data).items():
        numpyro.deterministic(name, value)

    gap = None
    if data.shares is not None:  # for each zero, log market price less log virtual price
        flat = dist.ImproperUniform(dist.constraints.positive, (), (len(data.zeros.row),))
        gap = numpyro.sample("gap", flat)
    # The density is zero where the system is not coherent.
    intercept = alpha[None] + data.demographics @ effect
    law = BudgetShares(intercept, beta, covariance, data, gap, engel, freedom)
    numpyro.sample("shares", law, obs=data.shares)
