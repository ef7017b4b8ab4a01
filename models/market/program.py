"""The market model, as a NumPyro program. Edit a copy and pass it as `program=`."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from demandzoo.models.common.priors import RootInverseGamma
from demandzoo.models.market.inputs.data import Markets
from demandzoo.models.market.outcomes import (
    Implied,
    Tastes,
    bertrand,
    figures_of,
    implied_by,
    log_costs,
    log_multinomial,
    mean_utilities,
    moments_of,
    share_of_sensible_costs,
    tastes_of,
    with_conduct,
    with_nesting,
    with_shifts,
)


def market(data: Markets) -> None:
    """Yonetani, Kanazawa, Myojo and Turnbull (2010), equation (18), for many markets.

    Consumer i's utility from product j is   δ_j − α_i p_j + x_j'(β_i − β) + a logit error,
    where mean utility is                    δ_j = x_j'β + ξ_j.
    Firms set Bertrand prices, with costs    log c_j = z_j'γ + η_j.

    The shocks (ξ, η) are normal. Shares s give δ, and the firms' first-order conditions give c, so

        p(s, p) = p(ξ, η) |∂ξ/∂s| |∂η/∂p|.

    With counts of sales, δ is latent and a multinomial takes the place of |∂ξ/∂s|. The option
    `price` chooses another term than −α_i p_j. Data without shares or sales get new ones.
    """
    if data.instruments is not None:
        return demand_from_moments(data)
    typical = data.typical
    arrays = data.arrays
    data = with_weight_on_rivals(data)

    # Consumers' tastes.
    price_taste = numpyro.sample("price_taste", dist.Normal(0.0, 3 * typical.price_taste))
    tastes = consumer_tastes(price_taste, RootInverseGamma(0.75, 0.1 * typical.taste_sd**2), data)
    mean_utility = observed_mean_utility(tastes, data)
    numpyro.factor("demand_slopes_down", jnp.where(price_taste > 0, 0.0, -jnp.inf))
    weigh_evidence(mean_utility, tastes, data)

    # The costs that prices imply, and the change of variables from outcomes to shocks.
    if mean_utility is not None:
        implied = numpyro.deterministic("implied", implied_by(mean_utility, tastes, data))
        demand = demand_term(implied, data)
        numpyro.factor("outcome", demand + implied.price_jacobian)

    # The two regressions, whose errors are the demand shock ξ and the cost shock η.
    taste_mean = numpyro.sample("taste_mean", dist.Normal(0.0, 10 * typical.taste_mean).to_event(1))
    cost_prior = dist.Normal(typical.cost_centre, 3 * typical.cost_effect)
    cost_effect = numpyro.sample("cost_effect", cost_prior.to_event(1))
    demand_sd = numpyro.sample("demand_shock_sd", RootInverseGamma(0.25, 1e-4))
    cost_sd = numpyro.sample("cost_shock_sd", RootInverseGamma(0.25, 1e-4))
    means = jnp.stack([arrays.characteristics @ taste_mean, arrays.costs @ cost_effect], -1)
    shocks = shock_distribution(data.rows(means), demand_sd, cost_sd, data)

    if mean_utility is not None:
        numpyro.sample("shocks", shocks, obs=jnp.column_stack([mean_utility, implied.log_cost]))
    else:
        mean_utility, log_cost = numpyro.sample("shocks", shocks).T
        prices, shares = bertrand(mean_utility, log_cost, tastes, data)
        numpyro.deterministic("prices", prices)
        numpyro.deterministic("shares", shares)


def demand_from_moments(data: Markets) -> None:
    """estimator="moments": demand from instruments Z (Chernozhukov and Hong 2003).

    Utility is as in `market`. Shares give δ, and so the demand shocks ξ = δ − x'β. In large samples

        Z'ξ ~ N(0, Ω),

    where Ω is estimated in a first step. With `supply_instruments`, the moments of the cost shocks
    η = log c − z'γ are stacked under those. No shock has a distribution, so this generates no data.
    """
    typical = data.typical
    arrays = data.arrays
    data = with_weight_on_rivals(data)

    price_taste = numpyro.sample("price_taste", dist.Normal(0.0, 10 * typical.price_taste))
    tastes = consumer_tastes(price_taste, dist.HalfNormal(3 * typical.taste_sd), data)
    mean_utility = observed_mean_utility(tastes, data)
    weigh_evidence(mean_utility, tastes, data)
    if not data.has_moments:
        return

    log_cost = None
    if mean_utility is not None and data.has_supply_moments:
        log_cost = numpyro.deterministic("log_cost", log_costs(mean_utility, tastes, data))
        # As α nears zero, all log costs become alike, which would satisfy any instruments.
        is_sensible = share_of_sensible_costs(log_cost, data) > 0.5
        numpyro.factor("most_costs_are_sensible", jnp.where(is_sensible, 0.0, -jnp.inf))

    # Absorbed effects may leave an equation with no term of its own.
    taste_mean = cost_effect = jnp.zeros(0)
    if len(typical.taste_mean):
        wide = dist.Normal(0.0, 30 * typical.taste_mean)
        taste_mean = numpyro.sample("taste_mean", wide.to_event(1))
    if data.has_supply_moments and len(typical.cost_effect):
        wide = dist.Normal(typical.cost_centre, 30 * typical.cost_effect)
        cost_effect = numpyro.sample("cost_effect", wide.to_event(1))

    if mean_utility is not None and data.instruments is not None:
        shocks = mean_utility - data.rows(arrays.characteristics @ taste_mean)
        cost_shocks = None if log_cost is None else log_cost - data.rows(arrays.costs @ cost_effect)
        moments = moments_of(shocks, data, cost_shocks)
        normal = dist.MultivariateNormal(0.0, scale_tril=data.instruments.root)
        numpyro.sample("moments", normal, obs=moments)


def weigh_evidence(mean_utility: Array | None, tastes: Tastes, data: Markets) -> None:
    """`evidence`: each measured figure is normal about the one that the model gives."""
    if data.evidence is not None and mean_utility is not None:
        figures = numpyro.deterministic("fitted_evidence", figures_of(mean_utility, tastes, data))
        errors = dist.Normal(figures, data.evidence.sd, validate_args=False)
        numpyro.sample("evidence", errors.to_event(1), obs=data.evidence.value)


def with_weight_on_rivals(data: Markets) -> Markets:
    """`conduct`: the weight that a firm puts on its rivals' profits."""
    if data.conduct == "estimate":
        return with_conduct(data, numpyro.sample("conduct", dist.Uniform(0.0, 1.0)))
    return with_conduct(data, float(data.conduct)) if data.conduct else data


def consumer_tastes(price_taste: Array, sd_prior: dist.Distribution, data: Markets) -> Tastes:
    """Each consumer's tastes, which are normal about their means."""
    root = taste_root(sd_prior, data)
    nodes = data.arrays.nodes
    if data.latent_nodes:
        nodes = numpyro.sample("nodes", dist.Normal().expand(nodes.shape).to_event(3))
    tastes = tastes_of(price_taste, root, nodes, data)
    tastes = with_demographics(tastes, data)
    tastes = with_nests(tastes, data)
    return numpyro.deterministic("tastes", tastes)


def taste_root(sd_prior: dist.Distribution, data: Markets) -> Array:
    """`random` and `correlated`: the Cholesky factor of the tastes' covariance."""
    random = len(data.on_price)
    if not random:
        return jnp.zeros((0, 0))
    if not data.correlated:
        return jnp.diag(numpyro.sample("taste_sd", sd_prior.to_event(1)))
    wishart = dist.InverseWishart(random + 0.5, jnp.diag(0.2 * data.typical.taste_sd**2))
    root = jnp.linalg.cholesky(numpyro.sample("taste_covariance", wishart))
    numpyro.deterministic("taste_sd", jnp.linalg.norm(root, axis=1))
    return root


def with_demographics(tastes: Tastes, data: Markets) -> Tastes:
    """`demographics`: tastes shift with what is known of each consumer."""
    if data.shifts is None:
        return tastes
    prior = dist.MultivariateNormal(0.0, scale_tril=30 * data.shifts.typical)
    return with_shifts(tastes, numpyro.sample("taste_shift", prior), data)


def with_nests(tastes: Tastes, data: Markets) -> Tastes:
    """`nests`: logit errors are correlated within a nest, and more so within an inner one."""
    if data.arrays.nests is None:
        return tastes
    levels = data.arrays.nests.shape[2:]
    nesting = numpyro.sample("nesting", dist.Uniform().expand(levels).to_event(1))
    numpyro.factor("inner_nests_are_closer", jnp.where(nesting[-1] >= nesting[0], 0.0, -jnp.inf))
    return with_nesting(tastes, nesting)


def observed_mean_utility(tastes: Tastes, data: Markets) -> Array | None:
    """δ: latent under sales, implied by exact shares, and None if the data have neither."""
    if data.sales is not None:
        flat = dist.ImproperUniform(dist.constraints.real, (), data.slots.shape)
        return numpyro.sample("mean_utility", flat)  # the site "shocks" holds its density
    if data.shares is not None:
        return numpyro.deterministic("mean_utility", mean_utilities(data.shares, tastes, data))
    return None


def demand_term(implied: Implied, data: Markets) -> Array:
    """log|∂ξ/∂s| for exact shares, or the multinomial log probability of the sales."""
    return implied.share_jacobian if data.sales is None else log_multinomial(implied.shares, data)


def shock_distribution(
    means: Array, demand_sd: Array, cost_sd: Array, data: Markets
) -> dist.Distribution:
    """`correlated_shocks` and `shocks`: the distribution of each product's δ and log cost."""
    corr = numpyro.sample("shock_corr", dist.Uniform(-1.0, 1.0)) if data.correlated_shocks else 0.0
    shock_root = jnp.array([[demand_sd, 0], [corr * cost_sd, (1 - corr**2) ** 0.5 * cost_sd]])
    shocks = dist.MultivariateNormal(means, scale_tril=shock_root, validate_args=False)
    if data.student:
        freedom = numpyro.sample("shock_freedom", dist.Gamma(2.0, 0.1))
        by_row = jnp.full(len(means), freedom)  # with one number, NumPyro scales all rows alike
        shocks = dist.MultivariateStudentT(by_row, means, shock_root, validate_args=False)
    return shocks.to_event(1)
