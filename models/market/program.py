"""The market model, as a NumPyro program. Edit a copy and pass it as `program=`."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from demandzoo.models.common.priors import RootInverseGamma
from demandzoo.models.market.inputs.data import Markets
from demandzoo.models.market.outcomes import (
    bertrand,
    implied_by,
    log_multinomial,
    mean_utilities,
    moments_of,
    tastes_of,
    with_conduct,
    with_nesting,
    with_shifts,
)


def market(data: Markets) -> None:
    """Yonetani, Kanazawa, Myojo and Turnbull (2010), equation (18), for many markets."""
    typical = data.typical
    arrays = data.arrays
    random = len(data.on_price)
    observed = data.shares is not None or data.sales is not None
    if data.conduct == "estimate":
        data = with_conduct(data, numpyro.sample("conduct", dist.Uniform(0.0, 1.0)))
    elif data.conduct:
        data = with_conduct(data, float(data.conduct))

    # Consumers' tastes.
    width = 3 if data.instruments is None else 10
    price_taste = numpyro.sample("price_taste", dist.Normal(0.0, width * typical.price_taste))
    root = jnp.zeros((0, 0))
    nodes = arrays.nodes
    if random and data.correlated:
        wishart = dist.InverseWishart(random + 0.5, jnp.diag(0.2 * typical.taste_sd**2))
        root = jnp.linalg.cholesky(numpyro.sample("taste_covariance", wishart))
        numpyro.deterministic("taste_sd", jnp.linalg.norm(root, axis=1))
    elif random:
        prior = RootInverseGamma(0.75, 0.1 * typical.taste_sd**2)
        if data.instruments is not None:
            prior = dist.HalfNormal(3 * typical.taste_sd)
        root = jnp.diag(numpyro.sample("taste_sd", prior.to_event(1)))
    if data.latent_nodes:
        nodes = numpyro.sample("nodes", dist.Normal().expand(nodes.shape).to_event(3))
    tastes = tastes_of(price_taste, root, nodes, data)
    if data.shifts is not None:
        law = dist.MultivariateNormal(0.0, scale_tril=30 * data.shifts.typical)
        tastes = with_shifts(tastes, numpyro.sample("taste_shift", law), data)
    if arrays.nests is not None:
        nesting = numpyro.sample(
            "nesting", dist.Uniform().expand(arrays.nests.shape[2:]).to_event(1)
        )
        numpyro.factor(
            "inner_nests_are_closer", jnp.where(nesting[-1] >= nesting[0], 0.0, -jnp.inf)
        )
        tastes = with_nesting(tastes, nesting)
    numpyro.deterministic("tastes", tastes)

    # What the data say of each product's mean utility and cost, with the change of variables.
    if data.sales is not None:
        flat = dist.ImproperUniform(dist.constraints.real, (), data.slots.shape)
        mean_utility = numpyro.sample("mean_utility", flat)  # its law is in "shocks", below
    elif data.shares is not None:
        mean_utility = numpyro.deterministic(
            "mean_utility", mean_utilities(data.shares, tastes, data)
        )
    taste_mean = jnp.zeros(0)
    if data.instruments is not None:
        # Demand alone, from E[Z'ξ] = 0 (Chernozhukov and Hong 2003). This generates no data.
        if len(typical.taste_mean):
            wide = dist.Normal(0.0, 30 * typical.taste_mean)
            taste_mean = numpyro.sample("taste_mean", wide.to_event(1))
        if observed:
            moments = moments_of(
                mean_utility - data.rows(arrays.characteristics @ taste_mean), data
            )
            law = dist.MultivariateNormal(0.0, scale_tril=data.instruments.root)
            numpyro.sample("moments", law, obs=moments)
        return
    numpyro.factor("demand_slopes_down", jnp.where(price_taste > 0, 0.0, -jnp.inf))
    if observed:
        implied = numpyro.deterministic("implied", implied_by(mean_utility, tastes, data))
        demand = (
            implied.share_jacobian if data.sales is None else log_multinomial(implied.shares, data)
        )
        numpyro.factor("outcome", demand + implied.price_jacobian)

    # The two regressions, whose errors are the demand shock ξ and the cost shock η.
    taste_mean = numpyro.sample("taste_mean", dist.Normal(0.0, 10 * typical.taste_mean).to_event(1))
    cost_prior = dist.Normal(typical.cost_centre, 3 * typical.cost_effect)
    cost_effect = numpyro.sample("cost_effect", cost_prior.to_event(1))
    demand_sd = numpyro.sample("demand_shock_sd", RootInverseGamma(0.25, 1e-4))
    cost_sd = numpyro.sample("cost_shock_sd", RootInverseGamma(0.25, 1e-4))
    corr = numpyro.sample("shock_corr", dist.Uniform(-1.0, 1.0)) if data.correlated_shocks else 0.0
    means = data.rows(
        jnp.stack([arrays.characteristics @ taste_mean, arrays.costs @ cost_effect], -1)
    )
    shock_root = jnp.array([[demand_sd, 0], [corr * cost_sd, (1 - corr**2) ** 0.5 * cost_sd]])
    shocks = dist.MultivariateNormal(means, scale_tril=shock_root, validate_args=False)
    if data.student:
        freedom = numpyro.sample("shock_freedom", dist.Gamma(2.0, 0.1))
        by_row = jnp.full(len(means), freedom)  # with one number, NumPyro scales all rows alike
        shocks = dist.MultivariateStudentT(by_row, means, shock_root, validate_args=False)
    shocks = shocks.to_event(1)

    if observed:
        numpyro.sample("shocks", shocks, obs=jnp.column_stack([mean_utility, implied.log_cost]))
    else:
        mean_utility, log_cost = numpyro.sample("shocks", shocks).T
        prices, shares = bertrand(mean_utility, log_cost, tastes, data)
        numpyro.deterministic("prices", prices)
        numpyro.deterministic("shares", shares)
