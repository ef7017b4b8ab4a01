"""The model inside a user's own JAX and NumPyro code."""

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from checks import Z, assert_same_draws, draws_of, edited
from jax.test_util import check_grads
from numpyro import handlers
from numpyro.infer import (
    MCMC,
    NUTS,
    SVI,
    CustomGibbs,
    Gibbs,
    HMCGibbs,
    Trace_ELBO,
    init_to_value,
)
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import log_density

import demandzoo as dz
from demandzoo.models.translog.inference import coordinates
from demandzoo.models.translog.program import translog

long = pytest.mark.long
numpyros_own = jax.numpy_rank_promotion("allow")


def sampled(kernel, model, draws, start=None, warmup=300):
    """Two vmapped chains."""
    mcmc = MCMC(
        kernel,
        num_warmup=warmup,
        num_samples=draws,
        num_chains=2,
        chain_method=jax.vmap,
        progress_bar=False,
    )
    twice = start and {name: jnp.stack([value] * 2) for name, value in start.items()}
    mcmc.run(jax.random.key(0), model.data, init_params=twice)
    return mcmc


def larger(data):
    """It adds a site, and a factor that ties that site to the gaps and to β."""
    with handlers.trace() as sites:
        translog(data)
    if data.shares is not None:
        rate = numpyro.sample("rate", dist.Gamma(20.0, 10.0))
        numpyro.factor("small gaps", dist.Exponential(rate).log_prob(sites["gap"]["value"]).sum())
        slope = sites["centred_beta"]["value"][0]
        numpyro.sample("study", dist.StudentT(4.0, slope * rate, 0.1), obs=0.5)


def test_respond_is_in_the_users_units_and_differentiable(three_goods, x64):
    made = three_goods("nonlinear", 30)
    model, table = made.model, made.households
    now, values = model.scenario(), coordinates.start(model.data, np.random.default_rng(0))
    prices, budget = table[["p1", "p2", "p3"]].to_numpy(), table["budget"].to_numpy()
    np.testing.assert_allclose(np.exp(now.log_prices), prices)
    np.testing.assert_allclose(np.exp(now.log_budget), budget)

    dearer = now._replace(log_prices=np.log(prices * [1.5, 1, 1]), log_budget=np.log(2 * budget))
    answer = model.respond(values, dearer)
    np.testing.assert_allclose((answer["quantities"] * prices) @ np.array([1.5, 1, 1]), 2 * budget)
    x = dearer.log_prices - np.log(2 * budget)[:, None] - model.data.typical.log_prices
    generate = handlers.substitute(handlers.seed(model.program, 0), values)
    law = handlers.trace(generate).get_trace(model.data._replace(shares=None, log_prices=x))
    simulated = np.asarray(law["shares"]["fn"].sample(jax.random.key(1), (2000,)))
    error = simulated.std(0) * (1 / 2000 + 1 / 334) ** 0.5  # `respond` has 334 errors a household
    assert (np.abs(answer["shares"] - simulated.mean(0)) < Z * error + 1 / 334).all()

    @jax.jit
    def demand(values, scenario):
        return model.respond(values, scenario)["quantities"].sum(0)

    check_grads(demand, (values, now), order=1, modes=["rev"], eps=1e-7)
    with pytest.raises(dz.DataError, match="lacks 'centred_alpha'"):
        model.respond({}, now)
    with pytest.raises(dz.DataError, match=r"`log_prices` of shape \(30, 3\)"):
        model.respond(values, now._replace(log_prices=now.log_prices.T))


@long
def test_an_edited_model_first_responds_inside_jit_and_vmap_in_single_precision(three_goods):
    made = three_goods("linear", 30)
    program = edited(dz.Translog, "alpha[None] +", "alpha[None] + 0 * data.log_prices +")
    model = dz.Translog(made.households, **made.options, program=program)
    now, values = model.scenario(), coordinates.start(model.data, np.random.default_rng(0))

    def quantities(step):
        return model.respond(values, now._replace(log_budget=now.log_budget + step))["quantities"]

    before, after = jax.jit(jax.vmap(quantities))(jnp.log(jnp.array([1.0, 2.0])))
    np.testing.assert_allclose(after, 2 * before, atol=1e-5)  # the linear form is homothetic


def test_shares_with_other_zeros_have_no_density(three_goods, x64):
    model = three_goods("linear", 30).model
    values = coordinates.start(model.data, np.random.default_rng(0))

    @jax.jit
    def height(shares):
        program = handlers.condition(model.program, {"shares": shares})
        return log_density(program, (model.data,), {}, values)[0]

    assert np.isfinite(height(model.data.shares))
    assert height(model.data.shares[::-1]) == -np.inf


@long
@numpyros_own
def test_the_gap_step_runs_under_hmc_gibbs_in_single_precision(fitted):
    fit = fitted("nonlinear")
    model, step, values = fit.model, fit.model.gibbs_steps["gap"], fit.model.start()
    inner = NUTS(model.program, init_strategy=init_to_value(values=values), dense_mass=True)
    mcmc = sampled(HMCGibbs(inner, step, list(step.sites)), model, 1500, {"gap": values["gap"]})
    assert_same_draws(draws_of(fit), model.parameters(mcmc.get_samples(True)))


@long
@numpyros_own
@pytest.mark.parametrize("kind", ["linear", "nonlinear", "tobit"])
def test_all_steps_agree_with_plain_nuts_inside_a_larger_program(three_goods, kind):
    made = three_goods(kind, 60)
    model = dz.Translog(made.households, **made.options, program=larger)
    values, steps = model.start(), model.gibbs_steps.values()
    nuts = NUTS(model.program, init_strategy=init_to_value(values=values), target_accept_prob=0.9)
    blocks = [(CustomGibbs(step), list(step.sites)) for step in steps]
    start = {site: values[site] for step in steps for site in step.sites}
    sides = []
    for mcmc in (
        sampled(Gibbs([*blocks, (nuts, None)]), model, 5000, start),
        sampled(nuts, model, 1500),
    ):
        draws = mcmc.get_samples(True)
        sides.append(model.parameters(draws) | {"gap": np.asarray(draws["gap"]).mean(2)})
    assert_same_draws(*sides)


@long
def test_only_the_gap_step_follows_a_new_intercept(three_goods):
    made = three_goods("linear", 30)
    program = edited(dz.Translog, "alpha[None] +", "alpha[None] + 2 *")
    model = dz.Translog(made.households, **made.options, program=program)
    values, key = coordinates.start(model.data, np.random.default_rng(0)), jax.random.key(0)
    moved = model.gibbs_steps["gap"](key, {"gap": values["gap"]}, values)
    assert (moved["gap"] != values["gap"]).all()
    for name in ("coefficients", "centred_covariance"):
        step = model.gibbs_steps[name]
        with pytest.raises(dz.DataError, match="distribution of 'shares' is the shipped one"):
            step(key, {site: values[site] for site in step.sites}, values)


@long
@numpyros_own
@pytest.mark.parametrize("sampler", ["gibbs", "nuts"])
def test_a_kernel_keeps_its_gaps(fitted, sampler):
    fit = fitted("nonlinear")
    model, kernel = fit.model, fit.model.kernel(sampler)
    mcmc = MCMC(kernel, num_warmup=200, num_samples=400, progress_bar=False)
    mcmc.run(jax.random.key(0), model.data)
    data = az.from_numpyro(mcmc, log_likelihood=True)
    assert np.isfinite(data.log_likelihood["shares"]).all()
    table = fit.virtual_prices(draws=400)
    ours = np.exp(-data.posterior["gap"].to_numpy()).mean(2)
    error = np.hypot(az.mcse(ours).item(), (table["sd"] / table["market_price"]).mean() / 20)
    assert abs(ours.mean() - (table["mean"] / table["market_price"]).mean()) < Z * error
    fewer = np.where(np.arange(120)[:, None] < 60, 1 / 3, model.data.shares)
    with pytest.raises(dz.DataError, match="Build another model"):
        MCMC(kernel, num_warmup=1, num_samples=1).run(
            jax.random.key(0), model.data._replace(shares=fewer)
        )


@long
@numpyros_own
def test_the_reparametrised_program_suits_nuts(fitted):
    fit = fitted("nonlinear")
    program, start = fit.model.reparametrised()
    mcmc = MCMC(
        NUTS(program, init_strategy=init_to_value(values=start)),
        num_warmup=300,
        num_samples=2000,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), fit.model.data)
    draws = {name: x for name, x in mcmc.get_samples(True).items() if name != "standard"}
    assert_same_draws(draws_of(fit), fit.model.parameters(draws))


@long
@numpyros_own
def test_the_reparametrised_program_suits_svi_under_global_coherency(three_goods):
    """Local coherency leaves a hard constraint, which a normal guide crosses now and then."""
    made = three_goods("linear")
    model = dz.Translog(made.households, **made.options | {"coherency": "global"})
    program, start = model.reparametrised()
    guide = AutoNormal(program, init_loc_fn=init_to_value(values=start))
    svi = SVI(program, guide, numpyro.optim.Adam(0.01), Trace_ELBO())
    losses = svi.run(jax.random.key(0), 1000, model.data, progress_bar=False).losses
    assert np.isfinite(losses).all()
    assert losses[-100:].mean() < losses[:100].mean()


def test_arviz_gets_a_likelihood_by_household_and_new_shares(fitted):
    data = fitted("nonlinear").to_arviz(log_likelihood=True, posterior_predictive=True)
    pointwise = data.log_likelihood["shares"].to_numpy()
    assert pointwise.shape == (4, 2000, 120)
    # The effective number of parameters is near the count of 13, not that plus one for each gap.
    assert 13 / 2 < az.loo(data).p_loo < 13 * 1.5
    shares = data.posterior_predictive["shares"].to_numpy()
    np.testing.assert_allclose(np.nanmean(shares.sum(3)), 1)
