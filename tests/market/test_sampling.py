import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from checks import (
    Z,
    assert_mean,
    assert_recovers,
    assert_same_draws,
    assert_same_posterior,
    draws_of,
    full_conditional,
)
from market.markets import TABLES
from numpyro.infer import MCMC, Predictive
from scipy import stats

import demandzoo as dz
from benchmarks.markets import OPTIONS, counted, markets
from demandzoo.kernels.approximations.modes import constrain
from demandzoo.models.common.inference.gibbs import log_prior_of
from demandzoo.models.common.programs import log_joint, trace_at
from demandzoo.models.market.inference import gibbs
from demandzoo.models.market.posterior import search
from demandzoo.models.market.replicate import diffuse_priors

long = pytest.mark.long


def test_many_markets_recover_the_truth(many, many_fit):
    assert_recovers(many_fit, many.truth)
    assert many_fit.run["sampler"]["name"] == "independence"


@long
def test_independence_agrees_with_nuts(many, many_fit):
    assert_same_posterior(many_fit, dz.fit(many.model, sampler="nuts", draws=500))


@long
@pytest.mark.parametrize("size", [100, 300, 10**8])
def test_counts_recover_the_truth_with_and_without_zeros(size):
    made = dz.simulate("many-markets", markets=20, market_size=size)
    assert (made.products["sales"] == 0).any() == (size <= 300)
    assert_recovers(dz.fit(made.model), made.truth)


def test_noisy_counts_do_not_start_where_the_shocks_vanish(x64):
    """In the program's own coordinates the density peaks where noise explains every shock."""
    made = dz.simulate("many-markets", markets=20, market_size=300)
    target, modes = made.model.sampling.given_nodes
    noise = np.mean(1 / (made.products["sales"] + 0.5))
    expected = made.truth["demand_shock_sd"]
    error = (expected + noise / expected) / (2 * len(made.products)) ** 0.5
    found = constrain(target, modes[0].position)["demand_shock_sd"]
    assert found == pytest.approx(expected, abs=Z * error)


@long
@pytest.mark.parametrize("seed", [0, 1])
def test_counts_with_a_quarter_zeros_converge(seed):
    products = counted(markets("bertrand", 15, seed, quality=-0.9, spread=3), 150, seed)
    assert (products["sales"] == 0).mean() > 0.25
    fit = dz.fit(dz.Market(products, **OPTIONS), checks=False)
    assert fit.converged, fit.warnings


@long
def test_correlated_shocks_and_tastes(many):
    model = dz.Market(
        many.products, many.agents, **many.options, correlated_shocks=True, correlated=True
    )
    assert_recovers(dz.fit(model), pd.concat([many.truth, pd.Series({"shock_corr": 0.0})]))


@pytest.mark.parametrize(
    ("count", "size"),
    [(2, None), *(pytest.param(*x, marks=long) for x in ((3, 10**6), (2, 40), (3, 100)))],
)
def test_each_set_of_coordinates_carries_its_jacobian(count, size, x64):
    made = dz.simulate("many-markets", markets=count, market_size=size)
    model = made.model
    target = search.target_of(model.program, model.definition.sites, model.data)

    def values(position):
        trace = target.trace(position)[0]
        return jax.numpy.concatenate([trace[site.name]["value"].ravel() for site in target.sites])

    both = jax.jit(lambda x: (jax.jacfwd(values)(x), target.trace(x)[1]))
    gaps = []
    for seed in (0, 1):
        position = target.join({"price_taste": 0.7}) + np.random.default_rng(seed).normal(
            0, 0.2, target.size
        )
        matrix, claimed = both(position)
        gaps.append(np.linalg.slogdet(matrix)[1] - float(claimed))
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-7)


def test_density_of_one_product_matches_its_simulator(x64):
    """For a monopolist, the density adds to one and gives the simulated means."""
    products = {"market_ids": [1], "firm_ids": [1], "prices": [2.0], "shares": [0.3]}
    model = dz.Market(
        products, {"market_ids": 1, "income": [6.0, 9.0, 14.0]}, correlated_shocks=True
    )
    values = {"price_taste": 9.0, "taste_mean": np.ones(1), "cost_effect": np.zeros(1)}
    values |= {"demand_shock_sd": 0.4, "cost_shock_sd": 0.15, "shock_corr": 0.5}
    data = model.data

    def height(share, price):
        at = data._replace(
            shares=share[None, None], arrays=data.arrays._replace(prices=price[None, None])
        )
        trace = trace_at(model.program, at, values)
        return jax.numpy.nan_to_num(jax.numpy.exp(log_joint(trace, without=[*values])))

    share, price = (
        x.ravel() for x in np.meshgrid(np.linspace(0.005, 0.7, 140), np.linspace(1.3, 3.8, 126))
    )
    mass = np.asarray(jax.jit(jax.vmap(height))(share, price)) * 0.005 * 0.02
    assert mass.sum() == pytest.approx(1, abs=1e-4)
    many = {name: np.broadcast_to(x, (20_000, *np.shape(x))) for name, x in values.items()}
    drawn = Predictive(model.program, many)(jax.random.key(0), data._replace(shares=None))
    assert_mean(drawn["shares"], mass @ share)
    assert_mean(drawn["prices"], mass @ price)


@pytest.fixture(scope="module")
def paper():
    return dz.simulate("one-market")


@pytest.mark.parametrize("correlated", [True, pytest.param(False, marks=long)])
def test_gibbs_conditionals_agree_with_the_joint(paper, correlated, x64):
    model = dz.Market(paper.products, paper.agents, **paper.options | {"correlated": correlated})
    order, rng = np.array([5, 0, 1, 2, 3, 4]), np.random.default_rng(0)

    def some_values():
        sd = rng.uniform(0.2, 0.4, 6)
        spread = {"taste_covariance": np.diag(sd**2) + 0.01} if correlated else {"taste_sd": sd}
        means = {
            "price_taste": rng.normal(3, 0.05),
            "taste_mean": rng.normal(2, 0.1, 5),
            "cost_effect": rng.normal(1, 0.1, 5),
        }
        return (
            spread
            | means
            | {name: rng.uniform(0.02, 0.1) for name in ("demand_shock_sd", "cost_shock_sd")}
        )

    one, other = some_values(), some_values()
    tastes = np.array([-3, 2, 2, 2, 2, 2]) + rng.normal(0, 0.3, (1, 1000, 6))

    @jax.jit
    def changes(data, one, other):
        scheme = gibbs.Scheme(model.program, data, order)
        latent = scheme.latent_at(tastes, 0.01 * np.arange(10))

        def sites(values):  # the program's own variables, for these tastes and shocks
            gaps = tastes[0] - scheme.centre(values)[None]
            nodes = jax.numpy.linalg.solve(gibbs.root_of(values), gaps.T).T[None]
            return values | {
                "nodes": nodes,
                "mean_utility": data.arrays.characteristics[0] @ values["taste_mean"]
                + latent.shocks,
            }

        def joint(values):
            jacobian = 1000 * jax.numpy.log(jax.numpy.diag(gibbs.root_of(values))).sum()
            return log_joint(trace_at(model.program, data, sites(values))) - jacobian

        prior = log_prior_of(model.program, data, gibbs.LIKELIHOOD)
        laws = {
            name: full_conditional(
                lambda v: prior(sites(v)), one, name, scheme.evidence(name, one, latent)
            )
            for name in one
        }
        moved = jax.tree.map(
            lambda *x: jax.numpy.stack(x), one, *(one | {name: other[name]} for name in one)
        )
        heights = jax.lax.map(joint, moved)
        return heights[1:] - heights[0], [
            law.log_kernel(other[n]) - law.log_kernel(one[n]) for n, law in laws.items()
        ]

    exact, claimed = changes(model.data, one, other)
    assert np.isfinite(exact).all()
    np.testing.assert_allclose(claimed, exact, rtol=1e-6)


@pytest.mark.parametrize("site", ["taste_covariance", "taste_sd"])
def test_the_papers_priors_treat_all_random_tastes_alike(site, x64):
    options = {"random": "x + I(x**2) + I(x**3) + I(x**4) + prices", "priors": "paper"}
    options["correlated"] = site == "taste_covariance"
    model = dz.Market(**TABLES, **options)
    prior = model.definition.paper_priors()[site]
    sd = np.linspace(0.2, 0.7, 6)
    heights = [prior.log_prob(np.diag(x) if options["correlated"] else x) for x in (sd, sd[::-1])]
    assert heights[0].sum() == pytest.approx(float(heights[1].sum()))


@long
def test_gibbs_agrees_with_auto_on_a_small_market(paper):
    """With 30 consumers the paper's sampler mixes well enough to compare."""
    model = dz.Market(paper.products, paper.agents[:30], **paper.options, consumers=30)
    assert_same_posterior(dz.fit(model), dz.fit(model, sampler="gibbs", draws=4000, thin=30))


@long
def test_the_papers_design_resembles_its_tables(paper):
    fit = dz.fit(paper.model)
    assert fit.converged
    table = fit.summary()
    published = {
        "taste_mean[price]": (3.05, 0.056),
        "taste_mean[x1]": (1.84, 0.44),
        "cost_effect[x1]": (1.0, 0.056),
    }
    for name, (mean, sd) in published.items():  # Table 1 is of another data set of this design
        assert abs(table.loc[name, "mean"] - mean) < Z * sd
        assert 0.5 < table.loc[name, "sd"] / sd < 2
    priors = diffuse_priors()
    fit = dz.fit(dz.Market(paper.products, paper.agents, **paper.options | {"priors": priors}))
    assert fit.converged
    diffuse = fit.summary()
    variances = diffuse.index.str.contains("_sd")
    assert (diffuse["q2.5"] > paper.truth[diffuse.index])[variances].all()  # Table 11


@long
def test_a_swapped_prior_is_obeyed(many, many_fit):
    """A normal prior on a nearly normal posterior moves its mean by a known amount."""
    name, base = "cost_effect[w]", draws_of(many_fit)
    loc, scale = np.array([0, 0, base[name].mean() + 0.02]), np.array([9, 9, 0.02])
    fit = dz.fit(
        dz.Market(
            many.products,
            many.agents,
            **many.options,
            priors={"cost_effect": dist.Normal(loc, scale)},
        )
    )
    weight = stats.norm.pdf(base[name], loc[2], scale[2])
    row, before = fit.summary().loc[name], many_fit.summary().loc[name]
    error = np.hypot(
        row["mcse"], 1.5 * before["mcse"]
    )  # the weights halve the effective draws at most
    assert (
        abs(row["mean"] - np.average(base[name], weights=weight))
        < Z * error
        < row["mean"] - before["mean"]
    )


def test_gibbs_refuses_what_it_cannot_follow(many):
    with pytest.raises(dz.DataError, match="needs sales counts"):
        many.model.kernel("gibbs")


@pytest.mark.long
def test_the_kernel_runs_under_numpyro_in_single_precision(many_fit):
    model = many_fit.model
    mcmc = MCMC(model.kernel(), num_warmup=50, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(0), model.data)
    assert_same_draws(draws_of(many_fit), model.parameters(mcmc.get_samples(True)))
