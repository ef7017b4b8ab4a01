"""The public Gibbs steps, against the program's density on a grid and against another sampler."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from checks import assert_mean, assert_same_draws, draws_of, edited
from numpyro.infer import MCMC, NUTS, SVI, CustomGibbs, Gibbs, HMCGibbs, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import log_density

import demandzoo as dz
from demandzoo.models.block_rate.inference.gibbs import draw_log_use
from demandzoo.models.block_rate.readings import reading_distribution

long = pytest.mark.long
VALUES = {"price_elasticity": -0.7, "income_elasticity": 0.05, "effect": np.array([-0.3, 0.2])}
VALUES |= {"noise_sd": 0.45, "heterogeneity_sd": 0.4}


def larger(data):
    dz.BlockRate.default_program(data)
    numpyro.sample("extra", dist.Normal(1.0, 0.5))


def with_a_survey(data):
    """Another outcome bears on two of the paper's sites, through a site of its own."""
    with numpyro.handlers.trace() as trace:
        larger(data)
    slope, sd, extra = (trace[name]["value"] for name in ("price_elasticity", "noise_sd", "extra"))
    numpyro.sample("survey", dist.StudentT(3.0, extra * slope, 0.3 * sd), obs=-0.3)


def assert_keeps_the_conditional(model, name, grid, chains=1000, steps=20):
    """Chains that start from the conditional, found on a grid, move and still follow it."""
    values = jax.device_put(VALUES | {"extra": 1.2})
    step, others = model.gibbs_steps[name], {k: x for k, x in values.items() if k != name}

    def log_density_at(x):
        return log_density(model.program, (model.data,), {}, values | {name: x})[0]

    chance = np.asarray(jax.nn.softmax(jax.jit(jax.vmap(log_density_at))(grid)))
    starts = np.random.default_rng(0).choice(grid, chains, p=chance)

    def chain(key, start):
        def move(number, x):
            return step(jax.random.fold_in(key, number), {name: x}, others)[name]

        return jax.lax.fori_loop(0, steps, move, start)

    ends = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), chains), starts)
    mean = chance @ grid
    assert_mean(ends, mean)
    assert_mean((ends - mean) ** 2, chance @ (grid - mean) ** 2)
    assert np.corrcoef(starts, ends)[0, 1] < 0.7


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("noise_sd", {"priors": {"noise_sd": dist.HalfNormal(0.15)}}),
        pytest.param("price_elasticity", {"program": with_a_survey}, marks=long),
        pytest.param("income_elasticity", {}, marks=long),
        pytest.param("heterogeneity_sd", {"priors": "paper"}, marks=long),
    ],
)
def test_a_step_keeps_its_conditional(awkward, name, options, x64):
    model = dz.BlockRate(*awkward, covariates="z", **options)
    grid = np.linspace(0.02, 1.5, 2000) if name.endswith("sd") else np.linspace(-2, 1, 4000)
    assert_keeps_the_conditional(model, name, grid, steps=60)


@long
def test_the_use_behind_a_rounded_reading_follows_the_density(awkward, x64):
    coarse = awkward[0][:8].assign(quantity=[0, 1, 2, 1, 1, 0, 1, 3])
    model = dz.BlockRate(coarse, awkward[1], covariates="z", rounding=1)
    reading, data = (
        reading_distribution(model.program, model.data, VALUES | {"noise_sd": 0.1}),
        model.data,
    )
    keys = jax.random.split(jax.random.key(0), 400)
    draws = jnp.exp(jax.lax.map(lambda key: draw_log_use(key, reading, data), keys))
    ends = np.maximum(data.quantity - 0.5, 1e-6), data.quantity + 0.5
    grid = np.linspace(*ends, 1001)
    chance = jax.nn.softmax(jax.lax.map(reading.rounded_to(None).log_prob, grid), axis=0)
    for power in (1, 2):
        assert_mean(draws**power, (chance * grid**power).sum(0))


@jax.numpy_rank_promotion("allow")  # for NumPyro's own draws from the priors
def run(kernel, model, sites, draws):
    values = model.start()
    mcmc = MCMC(
        kernel,
        num_warmup=300,
        num_samples=draws,
        num_chains=2,
        chain_method=jax.vmap,
        progress_bar=False,
    )
    first = {site: np.stack([values[site]] * 2) for site in sites}
    mcmc.run(jax.random.key(0), model.data, init_params=first)
    return mcmc.get_samples(group_by_chain=True)


@long
def test_a_sweep_runs_under_hmc_gibbs_in_a_larger_program(awkward, awkward_fit):
    model = dz.BlockRate(*awkward, covariates="z", program=larger)
    step = model.gibbs_steps["sweep"]
    inner = NUTS(model.program, init_strategy=init_to_value(values=model.start()))
    draws = run(HMCGibbs(inner, step, list(step.sites)), model, step.sites, 40_000)
    assert draws["effect"].dtype == np.float32
    assert_same_draws(draws_of(awkward_fit), model.parameters(draws))


@long
def test_steps_are_blocks_of_numpyros_gibbs(awkward_fit):
    model, sites = awkward_fit.model, ["price_elasticity", "income_elasticity"]
    blocks = [(CustomGibbs(model.gibbs_steps[name]), [name]) for name in sites]
    inner = NUTS(model.program, init_strategy=init_to_value(values=model.start()))
    draws = run(Gibbs([*blocks, (inner, None)]), model, sites, 40_000)
    assert_same_draws(draws_of(awkward_fit), model.parameters(draws))


@pytest.mark.parametrize(
    ("old", "new", "site"),
    [
        ("+= (effect @", "+= 2 * (effect @", "quantity"),
        ('numpyro.sample("price_elasticity", dist.Normal(0.0, 2.0))', "-0.5", "price_elasticity"),
    ],
)
def test_steps_refuse_another_likelihood(awkward, old, new, site):
    with pytest.raises(dz.DataError, match=f"`gibbs_steps` .* '{site}'"):
        _ = dz.BlockRate(*awkward, program=edited(dz.BlockRate, old, new)).gibbs_steps


@long
def test_the_reparametrised_program_suits_plain_nuts_and_svi(awkward_fit):
    model = awkward_fit.model
    program, start = model.reparametrised()
    kernel = NUTS(program, init_strategy=init_to_value(values=start))
    mcmc = MCMC(kernel, num_warmup=500, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(0), model.data)
    draws = mcmc.get_samples(group_by_chain=True)
    del draws["standard"]
    assert_same_draws(draws_of(awkward_fit), model.parameters(draws))
    svi = SVI(program, AutoNormal(program), numpyro.optim.Adam(0.05), Trace_ELBO())
    assert np.isfinite(svi.run(jax.random.key(0), 200, model.data, progress_bar=False).losses).all()
