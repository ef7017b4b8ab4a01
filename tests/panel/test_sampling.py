import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from checks import (
    assert_mean,
    assert_recovers,
    assert_same_draws,
    assert_same_posterior,
    draws_of,
    edited,
    full_conditional,
    run,
)
from numpyro.infer import MCMC
from scipy import stats

import demandzoo as dz
from demandzoo.kernels.block_rate.demand import intended_use
from demandzoo.kernels.normal import normal_logpdf
from demandzoo.models.block_rate.panel.distribution import RandomChoice, household_law, white_share
from demandzoo.models.block_rate.panel.inference import coordinates, gibbs
from demandzoo.models.block_rate.panel.inference.lattice import (
    Lattice,
    initial_household_means,
)
from demandzoo.models.block_rate.panel.inputs.data import one_shift_each
from demandzoo.models.common.inference.gibbs import log_prior_of
from demandzoo.models.common.programs import log_joint, recorded, trace_at

long, EFFECT = pytest.mark.long, "household_effect"
MODELS = {
    "M1": {},
    "M2": {"effects": "fixed"},
    "M3": {"choice": "random"},
    "M4": {"effects": "fixed", "choice": "random"},
}


@pytest.mark.parametrize(
    ("name", "priors"),
    [
        ("M1", "paper"),
        pytest.param("M2", "paper", marks=long),
        pytest.param("M3", None, marks=long),
        ("M4", None),
    ],
)
def test_every_full_conditional_agrees_with_the_joint(small, name, priors, x64):
    model = dz.BlockRatePanel(
        *small, covariates="z + period", varying="z", priors=priors, **MODELS[name]
    )
    values = {
        "price_elasticity": -0.6,
        "effect": np.array([0.1, 0.2, 0]),
        "noise_sd": 0.4,
        "heterogeneity_sd": 0.3,
    }
    values[EFFECT] = np.random.default_rng(0).normal(0, 0.2, (12, 2))
    if "effects" not in MODELS[name]:
        values["effect_covariance"] = np.array([[0.1, 0.02], [0.02, 0.05]])

    @jax.jit
    def gaps(data, values):
        y, keys = jnp.log(data.quantity), jax.random.split(jax.random.key(0), 3)
        trace = trace_at(model.program, data, values)
        log_prior = log_prior_of(model.program, data, ["quantity"])
        latent = gibbs.augment(keys[0], trace["quantity"]["fn"], values, y, data)

        def joint(values):  # the program's prior, times the densities of w* and of the noise
            own = (
                values["effect"][:, None]
                + jnp.pad(values[EFFECT], ((0, 0), (0, 1)))[data.household].T
            )
            v = latent.taste - (own * data.covariates).sum(0)
            best = intended_use(trace_at(model.program, data, values)["quantity"]["fn"].demand, v)
            if data.kind.random_choice:
                in_block = (
                    values["price_elasticity"] * latent.regime_terms.regressors[0] + latent.taste
                )
                best = jnp.where(latent.regime_terms.on_kink, latent.regime_terms.ceiling, in_block)
            densities = normal_logpdf(v, 0, values["heterogeneity_sd"]) + normal_logpdf(
                y, best, values["noise_sd"]
            )
            return log_prior(values) + densities.sum()

        normal = gibbs.effects_given(trace[EFFECT]["fn"], values, latent, data)
        standard = jax.random.normal(keys[1], (2, 12, 2))
        points = [values | {EFFECT: normal.at(each)} for each in standard]
        claimed = list(-(standard**2).sum((1, 2)) / 2)
        for site in gibbs.families(data):
            prior = gibbs.prior_for(site, log_prior, values, data, name == "M1")
            distribution = full_conditional(
                prior, values, site, gibbs.evidence(site, values, latent, data)
            )
            for new in (values[site], distribution.sample(keys[2])):
                points.append(gibbs.moved_to(values, site, new, data, name == "M1"))
                # With Σ_δ held, the three elements of σ_v²·Σ_δ bring a Jacobian of σ_v⁶.
                held = name == "M1" and site == "heterogeneity_sd"
                claimed.append(distribution.log_kernel(new) - (6 * jnp.log(new) if held else 0))
        exact = jax.lax.map(joint, jax.tree.map(lambda *x: jnp.stack(x), *points))
        return jnp.diff(exact.reshape(-1, 2)), jnp.diff(jnp.stack(claimed).reshape(-1, 2))

    exact, claimed = gaps(model.data, values)
    assert np.isfinite(exact).all()
    np.testing.assert_allclose(claimed, exact, atol=1e-8)


@long
@pytest.mark.parametrize("name", MODELS)
def test_gibbs_agrees_with_auto(small, name):
    model = dz.BlockRatePanel(*small, covariates="z", **MODELS[name])
    fast = dz.fit(model)
    assert_same_posterior(fast, dz.fit(model, sampler="gibbs", draws=2000, thin=10))


@long
def test_joint_nuts_agrees_with_auto_when_slopes_vary_under_ar1(small):
    model = dz.BlockRatePanel(*small, covariates="z", varying="z", serial="ar1")
    assert_same_posterior(dz.fit(model, draws=2000), dz.fit(model, sampler="nuts", draws=2000))


@long
@pytest.mark.parametrize(
    ("design", "sizes"),
    [
        ("tokyo-panel", {}),
        ("utility-panel", {}),
        ("utility-panel", {"households": 100, "autocorrelation": 0.6}),
    ],
)
def test_designs_recover_their_true_values(design, sizes):
    made = dz.simulate(design, **sizes)
    assert_recovers(dz.fit(made.model), made.truth)


@long
def test_comparison_prefers_utility_and_random_choice_shrinks_the_elasticity():
    made = dz.simulate("tokyo-panel")
    fits = {
        choice: dz.fit(dz.BlockRatePanel(**made.tables, **made.options, choice=choice))
        for choice in ("random", "utility")
    }
    table = dz.compare(fits)
    assert table.index[0] == table["dic"].idxmin() == "utility"
    means = {name: abs(fit.summary().loc["price_elasticity", "mean"]) for name, fit in fits.items()}
    assert means["random"] < means["utility"]


@pytest.mark.parametrize("rho", [-0.9, 0.0, 0.7])
def test_persistent_and_white_parts_add_up_to_an_ar1(small, rho, x64):
    bills = small[0]
    data = dz.BlockRatePanel(*small, serial="ar1").data
    distribution = household_law(jnp.full((1, 1), 0.25), 0.3, rho, data).base_dist
    value = np.random.default_rng(0).normal(size=distribution.shape())
    first = stats.multivariate_normal(cov=distribution.covariance_matrix[0]).logpdf(value[0])
    np.testing.assert_allclose(distribution.log_prob(value)[0], first)
    rows = bills.index[bills["household"] == bills["household"][0]]
    loading, time = data.loading[:, rows], bills["period"][rows].to_numpy()
    whole = loading.T @ distribution.covariance_matrix[0] @ loading + 0.09 * white_share(
        rho
    ) * np.eye(len(rows))
    np.testing.assert_allclose(whole, 0.25 + 0.09 * rho ** np.abs(time[:, None] - time), atol=1e-12)


@pytest.mark.parametrize("rounding", [None, 0.5])
def test_random_choice_is_an_even_mixture(rounding, x64):
    m, upper = jnp.tile(jnp.array([[0.4], [0.1], [0.1]]), 3), jnp.tile(jnp.array([[0.5], [1e8]]), 3)
    distribution = RandomChoice(m, upper, 0.3, 0.4, free=np.zeros(3, bool), rounding=rounding)
    parts = stats.lognorm([0.5, 0.5, 0.3], scale=np.exp([0.4, 0.1, 0.5]))
    use = np.array([[0.5], [1], [2]])
    expected = parts.cdf(use + 0.25) - parts.cdf(use - 0.25) if rounding else parts.pdf(use)
    np.testing.assert_allclose(np.exp(distribution.log_prob(use[:, 0])), expected.mean(1))
    draws = distribution.sample(jax.random.key(0), (20_000,))
    assert_mean(draws == use.T, expected.mean(1)) if rounding else assert_mean(
        draws, distribution.expected()
    )


@functools.partial(jax.jit, static_argnums=0)
def integrated_by_brute_force(program, target, position):
    """The log posterior of the parameters, with one effect summed over a fine grid."""
    trace, total = coordinates.without_effects(target).trace(position)
    values, data = recorded(trace), target.data
    loading = data.loading[:, data.rows[:, 0]].T
    sd = jnp.sqrt(jnp.einsum("hi,ij,hj->h", loading, values["effect_covariance"], loading))

    def at(level):  # the intercept carries each household's whole shift
        own = jnp.zeros_like(loading).at[:, 0].set(level)
        distribution = trace_at(program, data, values | {EFFECT: own})["quantity"]["fn"]
        bills = jax.ops.segment_sum(distribution.log_prob(data.quantity), data.household, len(sd))
        return bills + normal_logpdf(level, 0, sd)

    log_densities = jax.lax.map(at, jnp.linspace(-5, 5, 501)) + jnp.log(0.02)
    return total + log_joint(trace, ("quantity", EFFECT)), jax.nn.logsumexp(log_densities, 0)


@pytest.mark.parametrize("nodes", [1, 3])
def test_a_lattice_of_any_size_is_unbiased(small, nodes, x64):
    bills = small[0].assign(size=small[0]["household"] % 3)
    model = dz.BlockRatePanel(bills, small[1], covariates="size + z", varying="size")
    target = model.sampling.target()
    position = np.linspace(-0.7, 0.1, target.size)
    prior, households = integrated_by_brute_force(model.program, target, position)
    lattice = Lattice(
        coordinates.without_effects(target), initial_household_means(model.data), nodes
    )
    scores = np.linspace(-7, 7, 701)[:, None] * np.ones(12)

    @jax.jit
    def estimates(lattice):
        trace = lattice.inner.trace(position)[0]
        each = jax.lax.map(lambda x: jax.nn.logsumexp(lattice.terms(trace, x)[1], 0), scores)
        return each, lattice.log_density(np.append(position, scores[400]))

    each, whole = estimates(lattice)
    mean = jax.nn.logsumexp(each + stats.norm.logpdf(scores) + np.log(0.02), 0)
    np.testing.assert_allclose(mean, households, atol=1e-6)
    np.testing.assert_allclose(whole, prior + (each[400] - scores[400] ** 2 / 2).sum())


def test_a_lattice_is_used_only_where_each_household_has_one_shift(small):
    bills = small[0].assign(size=small[0]["household"] % 3)
    for varying, expected in (("1", True), ("size", True), ("z", False)):
        model = dz.BlockRatePanel(bills, small[1], covariates="size + z", varying=varying)
        assert one_shift_each(model.data) == expected


def test_edits_that_the_samplers_cannot_follow_are_refused(small):
    coupled = edited(
        dz.BlockRatePanel, "household_effect))", "household_effect - household_effect.mean()))"
    )
    with pytest.raises(dz.DataError, match="enters its own bills alone"):
        dz.fit(dz.BlockRatePanel(*small, program=coupled), sampler="blocked-nuts")
    with pytest.raises(dz.DataError, match="no step for 'autocorrelation'"):
        dz.BlockRatePanel(*small, serial="ar1").kernel("gibbs")


@long
def test_santa_monica_fits_as_a_panel(public_data, tmp_path):
    pd.DataFrame({"upper": [14, 40, 148, None], "price": [2.87, 4.29, 6.44, 10.07]}).to_csv(
        tmp_path / "t.csv"
    )
    words = [
        *("fit", "block-rate-panel", public_data / "santa-monica" / "bills.csv"),
        *("--tariffs", tmp_path / "t.csv", "--quantity", "usage_ccf", "--rounding", 1),
        *("--household", "cust_id", "--period", "usage_date", "--out", tmp_path),
        *("--where", "cust_class == 'RESIDENTIAL_SINGLE'"),
    ]
    assert run(*words).exit_code == 2
    result = run(*words, "--repeats", "sum")
    assert result.exit_code == 0, result.output


@long
def test_the_kernel_runs_under_numpyro_in_single_precision(small_fit):
    model = small_fit.model
    mcmc = MCMC(model.kernel(), num_warmup=300, num_samples=3000, progress_bar=False)
    mcmc.run(jax.random.key(0), model.data)
    assert_same_draws(draws_of(small_fit), model.parameters(mcmc.get_samples(True)))
    assert mcmc.get_samples()[EFFECT].shape == (3000, 12, 1)


def test_a_large_panel_calls_no_batched_lapack(x64):
    """Such a call deadlocks when every core runs a chain."""
    made = dz.simulate("utility-panel", households=77, autocorrelation=0.5)
    target = dz.BlockRatePanel(made.households[5:], made.tariffs, serial="ar1").sampling.target()
    text = jax.jit(jax.grad(target.log_density)).lower(np.zeros(target.size)).as_text()
    assert [line for line in text.splitlines() if "@lapack" in line and "tensor<77x" in line] == []
