"""Small models with priors firm enough that data drawn from them look like real data."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import demandzoo as dz

TARIFFS = pd.DataFrame(
    {
        "tariff": ["a", "a", "b", "b", "b", "c"],
        "upper": [1.2, None, 0.7, 1.8, None, None],
        "price": [0.5, 1.0, 0.0, 1.2, 2.0, 1.6],
    }
)
BLOCK_PRIORS = {
    "price_elasticity": "Normal(-0.6, 0.3)",
    "effect": "Normal(0, 0.3)",
    "noise_sd": "RootInverseGamma(5, 0.5)",
    "heterogeneity_sd": "RootInverseGamma(5, 0.5)",
}


def _bills(rows):
    rng = np.random.default_rng(0)
    table = {"tariff": np.resize(["a", "b", "c"], rows), "z": rng.normal(size=rows)}
    table["season"] = np.resize(["summer", "winter"], rows)
    table["town"] = np.resize(["east", "east", "north", "west", "west"], rows)
    return pd.DataFrame(
        table | {"quantity": rng.integers(1, 6, rows) / 2, "income": rng.lognormal(0.5, 0.4, rows)}
    )


FALLING = TARIFFS.assign(price=[1.0, 0.5, 0.6, 2.0, 1.2, 1.6], fixed=-3)


def _block_priors(options):
    absorbs = options.keys() & {"absorb", "elasticity_by"}
    return BLOCK_PRIORS | ({"absorbed_effect": "Normal(0, 0.3)"} if absorbs else {})


def tariffs(rows, blocks=TARIFFS, **options):
    priors = _block_priors(options) | {"income_elasticity": "Normal(0.2, 0.2)"}
    return dz.BlockRate(_bills(rows), blocks, covariates="z", priors=priors, **options)


def panel(households, **options):
    household, period = np.divmod(np.arange(4 * households), 4)
    bills = _bills(len(period)).drop(columns="income").assign(household=household, period=period)
    priors = _block_priors(options) | (
        {}
        if options.get("effects") == "fixed"
        else {"effect_covariance": dist.InverseWishart(10.0, np.eye(1 + ("varying" in options)))}
    )
    return dz.BlockRatePanel(bills, TARIFFS, covariates="z", priors=priors, **options)


def translog(households, slopes=None, **options):
    rng = np.random.default_rng(0)
    shares = rng.dirichlet(np.ones(3), households) * (
        np.arange(3) != np.arange(households)[:, None] % 5
    )
    table = np.hstack(
        [shares / shares.sum(1, keepdims=True), rng.lognormal(0, 0.4, (households, 3))]
    )
    beta = (
        np.array([-0.5, 0.15, 0.15, -0.5, 0.15, -0.5])
        if options.get("form") == "nonlinear"
        else 0.2
    )
    priors = {
        "centred_alpha": dist.Normal(1 / 3, 0.1),
        "centred_beta": dist.Normal(beta, 0.08) if slopes is None else slopes,
        "centred_covariance": dist.InverseWishart(12.0, np.array([[0.8, -0.4], [-0.4, 0.8]])),
    }
    if options.get("form") == "easi":  # small enough that cost rises with real spending
        sds = np.array([[0.02, 0.02], [0.003, 0.003]])
        priors["centred_engel"], options["degree"] = dist.Normal(0 * sds, sds), 2
    if options.get("errors") == "student":
        priors["error_freedom"] = dist.Gamma(8.0, 1.5)
    table = pd.DataFrame(table, columns=[*"abcpqr"])
    if "clusters" in options:
        table = table.assign(village=table.index % 6, group=table.index // 5 % 2)
        priors["centred_cluster_sd"] = dist.LogNormal(-0.7, 0.4)
    return dz.Translog(table, shares="a,b,c", prices="p,q,r", priors=priors, **options)


def concave_tobit(households, coherency="mean", **options):
    """Concavity cuts off most of β's prior, which is also far from normal."""
    slopes = dist.Laplace(-1 / 9 if coherency == "mean" else 0.0, 0.06)
    return translog(households, slopes, corners="tobit", coherency=coherency, **options)


def one_index(households, **options):
    """Every site's prior is in units of the goods' median shares, which are near a half."""
    table = translog(households).tables["households"].assign(z=np.arange(households) % 2)
    priors = {
        "centred_alpha": "Normal(0.6, 0.3)",
        "slope": "LogNormal(-0.9, 0.3)",
        "taste_sd": "LogNormal(-0.5, 0.3)",
    }
    if options.get("form") == "easi":
        priors |= {"centred_engel": "Normal(0, 0.1)", "centred_effect": "Normal(0, 0.2)"}
        options |= {"degree": 1, "demographics": "z"}
    columns = {"shares": "a,b,c", "prices": "p,q,r", "slopes": "one-index"}
    return dz.Translog(table, **columns, priors=priors, **options)


def kuhn_tucker(households, **options):
    table = dz.simulate("recreation", goods=3, households=households).purchases
    table["quantity"] = np.resize([2.0, 0.0, 5.0, 0.0], len(table))
    priors = {
        "centred_appeal": "Normal(0, 0.5)",
        "centred_effect": "Normal(0, 0.3)",
        "satiation": "LogNormal(1.5, 0.5)",
        "outside_curvature": "Uniform(-0.5, 0.7)",
        "error_scale": "LogNormal(-0.5, 0.3)",
    }
    if "clusters" in options:
        table["village"] = pd.factorize(table["household"])[0] % 6
        priors["centred_cluster_sd"] = "LogNormal(-1, 0.4)"
    return dz.KuhnTucker(table.drop(index=1), covariates="quality", priors=priors, **options)


def market(markets, size=None, **options):
    rng, rows = np.random.default_rng(0), 4 * markets
    products = pd.DataFrame(
        {"market_ids": np.arange(rows) // 4, "firm_ids": np.resize([1, 1, 2, 3], rows)}
    )
    products = products.assign(x=rng.normal(1, 0.5, rows), prices=rng.uniform(1.5, 2, rows))
    shares = rng.uniform(0.05, 0.15, rows)
    products = products.assign(
        **(
            {"shares": shares}
            if size is None
            else {"sales": (shares * size).round(), "market_size": size}
        )
    )
    priors = {
        "price_taste": "Normal(2, 0.2)",
        "taste_mean": "Normal(1.5, 0.3)",
        "cost_effect": "Normal(0, 0.2)",
    }
    priors |= {
        "taste_sd": "RootInverseGamma(8, 0.4)",
        "demand_shock_sd": "RootInverseGamma(5, 0.5)",
    }
    priors["cost_shock_sd"] = "RootInverseGamma(5, 0.1)"
    formulas = {"characteristics": "0 + x", "random": "0 + prices + x", "consumers": 16}
    return dz.Market(products, priors=priors, **formulas | options)


def gaps_as_printed(key, system, shares, gaps, *_):
    """Gaps from a zero-mean normal, whatever the household's prices and shares."""
    sd = jnp.sqrt(jnp.append(jnp.diag(system.covariance), system.covariance.sum())) / -jnp.diag(
        system.beta
    )
    return jnp.abs(jax.random.normal(key, gaps.shape)) * sd[None] * (shares == 0)
