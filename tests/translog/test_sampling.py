import re

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from checks import (
    Z,
    assert_recovers,
    assert_same_draws,
    assert_same_posterior,
    draws_of,
    edited,
    full_conditional,
    run,
    z_scores,
)
from jax.flatten_util import ravel_pytree
from numpyro.infer import MCMC, NUTS, Predictive, init_to_value
from scipy import stats

import demandzoo as dz
from demandzoo.kernels.samplers.conjugate import Covariance
from demandzoo.models.common.inference.gibbs import log_prior_of
from demandzoo.models.common.programs import log_joint, trace_at
from demandzoo.models.translog.inference import coefficients, coordinates
from demandzoo.models.translog.replicate import ZEROS

long = pytest.mark.long


@pytest.mark.parametrize("design", ZEROS)
def test_simulator_gives_the_published_zero_rates(design):
    rates = (dz.simulate(design, households=50_000).households.iloc[:, :6] == 0).mean().to_numpy()
    error = np.sqrt(rates * (1 - rates) * (1 / 5000 + 1 / 50_000))
    assert (np.abs(rates - np.array(ZEROS[design][:6]) / 100) < Z * error).all()


@long
@pytest.mark.parametrize("households", [5000, 50_000])
@pytest.mark.parametrize("design", ["linear-3", "nonlinear-3"])
def test_design_three_recovers_the_truth(design, households):
    made = dz.simulate(design, households=households)
    fit = dz.fit(made.model)
    assert_recovers(fit, made.truth)
    # The 48 parameters have at least 35 degrees of freedom, unevenly weighted; allow for 20.
    low, high = stats.chi2.ppf([1e-4, 1 - 1e-4], 20) / 20
    assert low < (z_scores(fit, made.truth) ** 2).mean() < high


@pytest.mark.parametrize("kind", ["linear", "nonlinear", "tobit"])
def test_conditionals_agree_with_the_joint(three_goods, kind, x64):
    model, rng = three_goods(kind).model, np.random.default_rng(0)
    one, other = (coordinates.start(model.data, rng) for _ in range(2))
    other["centred_effect"] += 0.01

    @jax.jit
    def gaps_between(data, one, other):
        def joint(*names):
            return log_joint(trace_at(model.program, data, one | {n: other[n] for n in names}))

        prior = log_prior_of(model.program, data, ["shares", "gap"])
        law = trace_at(model.program, data, one)["shares"]["fn"]
        block = coefficients.Conditional(
            prior, one, law.gaps, law.system.whitener(), data, None, np.ones(len(law.gaps))
        )
        moved = [name for name in coefficients.COEFFICIENTS if name in one]
        old, new = (ravel_pytree({n: each[n] for n in moved})[0] for each in (one, other))
        height = lambda theta: block.gaussian.log_kernel(theta) + block.remainder(theta)  # noqa: E731
        errors, name = law.system.errors(data.shares, law.gaps)[0], "centred_covariance"
        wishart = full_conditional(prior, one, name, Covariance.of(errors[:, :-1]))
        return (
            (joint(*moved) - joint(), joint(name) - joint()),
            (
                height(new) - height(old),
                wishart.log_kernel(other[name]) - wishart.log_kernel(one[name]),
            ),
        )

    exact, claimed = gaps_between(model.data, one, other)
    assert np.isfinite(exact).all()
    np.testing.assert_allclose(claimed, exact, rtol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["linear", "nonlinear", "tobit"])
def test_gibbs_agrees_with_nuts(fitted, kind):
    assert fitted(kind).run["sampler"]["name"] == "gibbs"
    assert_same_posterior(fitted(kind), dz.fit(fitted(kind).model, sampler="nuts"))


@long
@pytest.mark.parametrize("kind", ["linear", "tobit"])
@jax.numpy_rank_promotion("allow")
def test_gibbs_agrees_with_numpyros_own_nuts(fitted, kind, x64):
    model = fitted(kind).model
    start = init_to_value(values=coordinates.start(model.data, np.random.default_rng(0)))
    mcmc = MCMC(
        NUTS(model.program, init_strategy=start),
        num_warmup=500,
        num_samples=2000,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), model.data)
    draws = {k: x for k, x in mcmc.get_samples(group_by_chain=True).items() if k != "gap"}
    assert_same_draws(draws_of(fitted(kind)), model.parameters(draws))


@long
@pytest.mark.parametrize("coherency", ["local", "global"])
def test_samplers_agree_where_coherency_binds(coherency):
    made = dz.simulate("nonlinear-1", households=150)
    model = dz.Translog(made.households, **made.options, coherency=coherency)
    slow = dz.fit(model, sampler="gibbs", draws=2000, thin=30)
    assert slow.coherency()["rejected_share"] > 0.1
    # No coordinates remove the boundary of local coherency, and NUTS takes short steps along it.
    draws = 30_000 if coherency == "local" else 3000
    assert_same_posterior(slow, dz.fit(model, sampler="nuts", draws=draws))


@pytest.mark.long
def test_order_of_goods_and_units_of_prices_do_not_matter(three_goods, fitted):
    made = three_goods("nonlinear")
    table = made.households.eval("p1 = p1 * 1.3\np3 = p3 / 1.2")
    options = made.options | {"shares": "s3,s1,s2", "prices": "p3,p1,p2"}
    other = dz.fit(dz.Translog(table, **options), draws=2000, seed=1)

    # α and β are in the user's units, so compare what is free of them.
    def free_of_units(fit, order):
        posterior = fit.idata.posterior.sel(good=order, other_good=order)
        scaled = (posterior["beta"] / posterior["error_sd"]).to_numpy().reshape(4, 2000, 9)
        correlation = posterior["error_corr"].to_numpy()[..., 0, 1]
        return {"correlation": correlation} | {str(i): scaled[..., i] for i in range(9)}

    assert_same_draws(
        *(free_of_units(fit, ["s1", "s2", "s3"]) for fit in (fitted("nonlinear"), other))
    )


@long
def test_a_swapped_prior_is_obeyed(three_goods):
    made = three_goods("linear")
    tight = dz.Translog(
        made.households, **made.options, priors={"centred_beta": dist.Normal(0.15, 1e-3)}
    )
    assert dz.fit(tight, draws=100).summary().loc["beta[s1,s3]", "mean"] == pytest.approx(
        0.15, abs=2e-3
    )


@long
def test_a_prior_that_gibbs_cannot_mix_under_is_handed_to_nuts(three_goods):
    made = three_goods("linear")
    program = edited(dz.Translog, "Normal(0.0, 1.0)", "Uniform(0.1, 0.12)")
    fit = dz.fit(dz.Translog(made.households, **made.options, program=program), checks=False)
    assert fit.run["sampler"]["name"] == "nuts"
    assert any("gibbs sampler gave way to nuts" in warning for warning in fit.warnings)
    assert 0.1 < fit.summary().loc["beta[s1,s3]", "mean"] < 0.12


@pytest.mark.long
@jax.numpy_rank_promotion("allow")
def test_the_pipeline_interface_in_single_precision(fitted):
    model = fitted("linear").model
    mcmc = MCMC(model.kernel("gibbs"), num_warmup=200, num_samples=15_000, progress_bar=False)
    mcmc.run(jax.random.key(0), model.data)
    assert_same_draws(draws_of(fitted("linear")), model.parameters(mcmc.get_samples(True)))
    few = {name: x[:5] for name, x in mcmc.get_samples().items()}
    shares = Predictive(model.program, few)(jax.random.key(1), model.data._replace(shares=None))[
        "shares"
    ]
    np.testing.assert_allclose(shares.sum(-1), np.ones((5, 120)), atol=1e-5)
    logp, start = model.log_density()
    assert len(start) == 10 + len(model.data.zeros.row)
    assert np.isfinite(jax.jit(jax.grad(logp))(start)).all()


MEXICO = (
    "--shares",
    "s1,s2,s3,s4,s5,s6",
    "--prices",
    "lnp1,lnp2,lnp3,lnp4,lnp5,lnp6",
    "--budget",
    "lnw",
    "--log-prices",
)


@long
def test_mexico_contradicts_virtual_prices_and_converges_under_tobit(public_data, tmp_path):
    table = public_data / "mexico-food" / "households.csv"
    checked = run("check", "translog", table, *MEXICO).stdout
    assert re.search("the shares of s1, (s2, )?s3, s6 rise", checked)  # s2 has a slope of 0.03
    assert "tobit" in checked
    assert (
        run("fit", "translog", table, *MEXICO, "--corners", "tobit", "--out", tmp_path).exit_code
        == 0
    )
    result = run("counterfactual", tmp_path, "--tax", "s3=0.1", "--draws", 10)
    assert result.exit_code == 0
    assert "no utility function" in result.stdout
