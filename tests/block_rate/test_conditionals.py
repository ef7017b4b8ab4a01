"""Each Gibbs step against the augmented joint density, which is written out again here."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_mean, full_conditional
from scipy import stats

import demandzoo as dz
from demandzoo.kernels.block_rate.conditionals import (
    RegimeTerms,
    draw_heterogeneity,
    scale_evidence,
)
from demandzoo.kernels.block_rate.demand import intended_use
from demandzoo.models.block_rate.inference import gibbs
from demandzoo.models.common.inference.gibbs import log_prior_of
from demandzoo.models.common.programs import trace_at

pytestmark = pytest.mark.usefixtures("x64")
VALUES = {
    "price_elasticity": np.float64(-0.7),
    "income_elasticity": np.float64(0.05),
    "effect": np.array([-0.3, 0.2]),
    "noise_sd": np.float64(0.35),
    "heterogeneity_sd": np.float64(0.3),
}


def reading(model, values):
    return trace_at(model.program, model.data, values)["quantity"]["fn"]


def joint(model, values, taste, regime):
    """The program's prior, times the density of w* and of the noise, in the given regimes."""
    distribution, data = reading(model, values), model.data
    v = taste - values["effect"] @ data.covariates
    wanted, (lower, upper) = distribution.demand.conditional + v[None], distribution.demand.bounds()
    block = (wanted > lower).sum(0) - 1
    on_kink = np.take_along_axis(np.asarray(wanted > upper), np.asarray(block)[None], 0)[0]
    if (
        not distribution.allowed.all()
        or (block != regime.block).any()
        or (on_kink != regime.on_kink).any()
    ):
        return -np.inf
    return float(
        log_prior_of(model.program, data, ["quantity"])(values)
        + stats.norm.logpdf(v, 0, values["heterogeneity_sd"]).sum()
        + stats.norm.logpdf(
            np.log(data.quantity), intended_use(distribution.demand, v), values["noise_sd"]
        ).sum()
    )


@pytest.fixture(params=["default", "paper"])
def state(request, awkward, x64):
    model = dz.BlockRate(*awkward, covariates="z", priors=request.param)
    values, data = jax.device_put(VALUES), model.data
    demand, y = reading(model, values).demand, np.log(data.quantity)
    regime, v = draw_heterogeneity(jax.random.key(1), y, demand)
    placed = RegimeTerms.at(regime, demand, list(gibbs.regressors(data).values()))
    return model, values, regime, gibbs.Augmented(placed, VALUES["effect"] @ data.covariates + v, y)


@pytest.mark.parametrize("name", VALUES)
def test_full_conditional_agrees_with_the_joint(state, name):
    model, values, regime, latent = state
    log_prior = log_prior_of(model.program, model.data, ["quantity"])
    distribution = full_conditional(
        log_prior, values, name, gibbs.evidence(name, values, latent, model.data)
    )

    def at(value):
        return joint(model, values | {name: value}, latent.taste, regime)

    one, other = (distribution.sample(jax.random.key(seed)) for seed in (0, 1))
    change = float(distribution.log_kernel(one) - distribution.log_kernel(other))
    assert np.isfinite(change)
    assert at(one) - at(other) == pytest.approx(change, abs=1e-8)
    if name.endswith("elasticity"):
        for end, outward in ((distribution.lower, -1e-8), (distribution.upper, 1e-8)):
            assert at(end - outward) > -np.inf == at(end + outward)


def test_scale_move_agrees_with_the_joint(state):
    model, values, regime, latent = state
    log_prior = log_prior_of(model.program, model.data, ["quantity"])
    distribution = scale_evidence(
        gibbs.elasticities_in(values, model.data), *latent, values["noise_sd"]
    )

    def at(t):  # 40 tastes and 6 parameters are divided by t; the Haar measure is dt/t
        scaled = {name: value / t for name, value in values.items()}
        return joint(model, scaled, latent.taste / t, regime) - 47 * np.log(t)

    t = distribution.sample(jax.random.key(0))
    claimed = (
        distribution.log_kernel(t)
        - distribution.log_kernel(1.0)
        + gibbs.scale_log_ratio(t, log_prior, values, 40)
    )
    assert at(t) - at(1.0) == pytest.approx(float(claimed), abs=1e-8)
    for end, outward in ((distribution.lower, -1e-8), (distribution.upper, 1e-8)):
        assert at(end - outward) > -np.inf == at(end + outward)


def test_heterogeneity_draws_follow_their_posterior(awkward):
    model = dz.BlockRate(*awkward, covariates="z")
    demand, y = reading(model, jax.device_put(VALUES)).demand, np.log(model.data.quantity)
    keys = jax.random.split(jax.random.key(0), 20_000)
    draws = jax.jit(jax.vmap(lambda key: draw_heterogeneity(key, y, demand)[1]))(keys)
    grid = np.linspace(-2.5, 2.5, 5001)
    best = jax.vmap(lambda v: intended_use(demand, jnp.full(40, v)))(grid)
    weight = stats.norm.pdf(y, best, 0.35) * stats.norm.pdf(grid, 0, 0.3)[:, None]
    for power in (1, 2):
        assert_mean(draws**power, grid**power @ weight / weight.sum(0))
