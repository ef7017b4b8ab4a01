"""A panel in a user's own code: `respond`, Gibbs steps, and what ArviZ is given."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from checks import assert_mean, assert_same_draws, draws_of, edited
from numpyro.infer import MCMC, NUTS, SVI, HMCGibbs, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoNormal
from scipy import stats
from scipy.special import logsumexp

import demandzoo as dz
from demandzoo.models.block_rate.questions.predictions import log_likelihood

long, EFFECT = pytest.mark.long, "household_effect"
VALUES = {"price_elasticity": -0.6, "effect": np.array([0.1, 0.2]), "noise_sd": 0.4}
VALUES |= {"heterogeneity_sd": 0.35, "effect_covariance": np.array([[0.16]])}
SLOPES = {"effect_covariance": np.array([[0.16, 0.03], [0.03, 0.05]])}


def repeated(values, draws=2):
    return {name: np.repeat(np.array(x)[None], draws, 0) for name, x in values.items()}


def by_household(model, values, effects):
    """Each household's log likelihood, as [point, household], with all of them at each point."""
    draws = repeated(values, len(effects)) | {EFFECT: np.repeat(effects[:, None], 12, 1)}
    by_bill = log_likelihood(model.program, draws, model.data)
    return by_bill @ (model.data.household[:, None] == np.arange(12))


@pytest.mark.long
def test_respond_without_effects_averages_over_the_population(small, x64):
    model = dz.BlockRatePanel(*small, covariates="z", varying="z")
    values, now = VALUES | SLOPES, model.scenario()
    dearer = now._replace(price=1.4 * now.price)
    own = np.random.default_rng(0).multivariate_normal(
        [0, 0], values["effect_covariance"], (400, 12)
    )
    given = jax.lax.map(lambda effects: model.respond(values | {EFFECT: effects}, dearer), own)
    for name, mean in model.respond(values, dearer).items():
        assert_mean(given[name].sum(1), mean.sum())
        assert_mean(
            given[name] @ model.data.covariates[1] ** 2, mean @ model.data.covariates[1] ** 2
        )


@pytest.mark.long
def test_an_edited_panel_is_tested_on_other_households_and_tariffs(small, x64):
    price = "price_elasticity * data.log_price"
    program = edited(dz.BlockRatePanel, price, f"{price} - jnp.clip(data.log_price - 3, 0).mean()")
    model = dz.BlockRatePanel(*small, covariates="z", program=program)
    draws = repeated(VALUES, 2)
    model.definition.claims.learn_from(draws)
    assert np.isfinite(model.economics.predict(draws, small[0][:5])["mean"]).all()
    assert "compensating_variation" in model.economics.counterfactual(draws, small[1]).total.index
    with pytest.raises(dz.DataError, match="prices or incomes of other bills"):
        model.economics.counterfactual(draws, uniform_price=100)


@pytest.mark.long
def test_respond_refuses_effects_that_it_cannot_average_over(small, x64):
    doubled = edited(
        dz.BlockRatePanel, "data.shift(household_effect)", "2 * data.shift(household_effect)"
    )
    for options in ({"effects": "fixed"}, {"program": doubled}):
        model = dz.BlockRatePanel(*small, covariates="z", **options)
        with pytest.raises(dz.DataError, match="lacks 'household_effect'"):
            model.respond(VALUES, model.scenario())
    model = dz.BlockRatePanel(*small, covariates="z", choice="random")
    with pytest.raises(dz.DataError, match="Random choice does not say"):
        model.respond(VALUES, model.scenario())


@long
def test_household_effects_follow_an_edit(small, x64):
    """Doubled terms at half the values are the same model."""
    terms = "(effect @ data.covariates + data.shift(household_effect))"
    program = edited(dz.BlockRatePanel, terms, f"2 * {terms}")
    doubled = dz.BlockRatePanel(*small, covariates="z", program=program)
    half = VALUES | {"effect": VALUES["effect"] / 2, "effect_covariance": [[0.04]]}
    table = doubled.economics.household_effects(repeated(half, 4000), draws=4000)
    grid = np.linspace(-2.5, 2.5, 201)
    log_densities = by_household(dz.BlockRatePanel(*small, covariates="z"), VALUES, grid[:, None])
    exact = 0.1 + grid @ jax.nn.softmax(
        log_densities + stats.norm.logpdf(grid, 0, 0.4)[:, None], axis=0
    )
    # Four Metropolis passes between draws leave over a quarter of them effective.
    assert (abs(table["mean"] - exact) < 4 * table["sd"] / np.sqrt(1000)).all()


@pytest.mark.parametrize("varying", ["1", pytest.param("z", marks=long)])
def test_the_likelihood_of_a_household_has_its_effects_integrated_out(small, varying, x64):
    model = dz.BlockRatePanel(*small, covariates="z", varying=varying)
    values = VALUES | SLOPES if varying == "z" else VALUES
    size, axis = len(values["effect_covariance"]), np.linspace(-2.5, 2.5, 101)
    grid = np.stack(np.meshgrid(*[axis] * size), -1).reshape(-1, size)
    prior = stats.multivariate_normal(cov=values["effect_covariance"]).logpdf(grid)
    exact = logsumexp(by_household(model, values, grid) + prior[:, None], 0) + size * np.log(0.05)
    ours = model.economics.log_likelihood(repeated(values), 0)
    np.testing.assert_allclose(ours[1], exact, atol=1e-5 if size == 1 else 0.02)


def test_observed_and_replicated_bills_go_by_household_in_time_order(small, x64):
    model = dz.BlockRatePanel(*small, covariates="z")
    observed, first = model.economics.observed().values, small[0]["household"][0]
    own = small[0].query(f"household == {first}").sort_values("period")["quantity"]
    np.testing.assert_array_equal(pd.Series(observed[0]).dropna(), own)
    replicated = model.economics.replicated(repeated(VALUES, 3000), 0)
    assert (np.isnan(replicated) == np.isnan(observed)).all()
    expected = model.respond(VALUES, model.scenario())["use"]
    assert_mean(np.nansum(replicated, 2), np.bincount(model.data.household, expected))


def with_gardens(data):
    """A second outcome bears on each household's effect."""
    with numpyro.handlers.trace() as trace:
        dz.BlockRatePanel.default_program(data)
    distribution = dist.Normal(trace[EFFECT]["value"][:, 0], 0.3)
    numpyro.sample("garden", distribution, obs=jnp.linspace(-1, 1, 12))


@long
def test_the_step_for_effects_counts_another_outcome(small, x64):
    model = dz.BlockRatePanel(*small, covariates="z", program=with_gardens)
    step, grid = model.gibbs_steps[EFFECT], np.linspace(-2.5, 2.5, 501)

    def chain(key):
        def move(number, sites):
            return step(jax.random.fold_in(key, number), sites, VALUES)

        return jax.lax.fori_loop(0, 40, move, {EFFECT: jnp.zeros((12, 1))})[EFFECT][:, 0]

    ends = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 1000))
    log_densities = (
        by_household(model, VALUES, grid[:, None]) + stats.norm.logpdf(grid, 0, 0.4)[:, None]
    )
    log_densities += stats.norm.logpdf(np.linspace(-1, 1, 12), grid[:, None], 0.3)
    for power in (1, 2):
        assert_mean(ends**power, grid**power @ jax.nn.softmax(log_densities, axis=0))


@long
@jax.numpy_rank_promotion("allow")  # for NumPyro's own draws from the priors
def test_steps_run_under_hmc_gibbs_in_single_precision(small_fit):
    model, values = small_fit.model, small_fit.model.start()
    sites = [EFFECT, "effect", "effect_covariance"]

    def in_turn(rng_key, gibbs_sites, hmc_sites):
        moved = gibbs_sites | hmc_sites
        for name, key in zip(sites, jax.random.split(rng_key, 3), strict=True):
            moved |= model.gibbs_steps[name](key, {name: moved[name]}, moved)
        return {name: moved[name] for name in sites}

    kernel = HMCGibbs(
        NUTS(model.program, init_strategy=init_to_value(values=values)), in_turn, sites
    )
    mcmc = MCMC(
        kernel,
        num_warmup=300,
        num_samples=6000,
        num_chains=2,
        chain_method=jax.vmap,
        progress_bar=False,
    )
    first = {site: np.stack([values[site]] * 2) for site in sites}
    mcmc.run(jax.random.key(0), model.data, init_params=first)
    assert_same_draws(draws_of(small_fit), model.parameters(mcmc.get_samples(True)))


@long
def test_svi_on_the_reparametrised_program_has_a_finite_loss(small_fit):
    model = small_fit.model
    program, _ = model.reparametrised()
    svi = SVI(program, AutoNormal(program), numpyro.optim.Adam(0.02), Trace_ELBO())
    losses = svi.run(jax.random.key(0), 300, model.data, progress_bar=False).losses
    assert np.isfinite(losses).all()
    assert losses[-50:].mean() < losses[:50].mean()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('sample("household_effect"', 'sample("own"', "must keep the site 'household_effect'"),
        (
            '"quantity", demand',
            '"quantity", dist.StudentT(4.0, conditional[-1])',
            "a `BlockDemand`",
        ),
    ],
)
def test_a_panel_without_its_sites_is_refused(small, old, new, message):
    with pytest.raises(dz.DataError, match=message):
        dz.fit(dz.BlockRatePanel(*small, program=edited(dz.BlockRatePanel, old, new)))
