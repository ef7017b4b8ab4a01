"""The model in a user's own code, in JAX's default single precision."""

import blackjax
import jax
import numpy as np
import optax
import pytest
from checks import assert_mean, assert_same_draws, draws_of
from numpyro.infer import MCMC, Predictive

import demandzoo as dz


@pytest.mark.parametrize(
    ("sampler", "method", "thinning"),
    [
        ("auto", "vectorized", 1),
        pytest.param("gibbs", jax.vmap, 10, marks=pytest.mark.long),
        pytest.param("nuts", "sequential", 1, marks=pytest.mark.long),
    ],
)
def test_kernels_run_under_numpyro(awkward_fit, sampler, method, thinning):
    model = awkward_fit.model
    mcmc = MCMC(
        model.kernel(sampler),
        num_warmup=500,
        num_samples=3000 * thinning,
        thinning=thinning,
        num_chains=2,
        chain_method=method,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), model.data)
    draws = mcmc.get_samples(group_by_chain=True)
    assert draws["effect"].dtype == np.float32
    assert_same_draws(draws_of(awkward_fit), model.parameters(draws))


@pytest.mark.long
@jax.numpy_rank_promotion("allow")
def test_log_density_serves_blackjax_and_optax(awkward_fit):
    logp, start = awkward_fit.model.log_density()
    nuts = blackjax.nuts(logp, 0.15, np.ones(len(start)))

    def step(state, key):
        state, _ = nuts.step(key, state)
        return state, logp.constrain(state.position)

    _, draws = jax.lax.scan(step, nuts.init(start), jax.random.split(jax.random.key(0), 2000))
    chains = {name: values.reshape(2, 1000, *values.shape[1:]) for name, values in draws.items()}
    assert_same_draws(draws_of(awkward_fit), awkward_fit.model.parameters(chains))

    descent, point, slope = optax.sgd(0.1), start + 0.5, jax.jit(jax.grad(lambda x: -logp(x)))
    for _ in range(200):
        point = optax.apply_updates(point, descent.update(slope(point), descent.init(point))[0])
    np.testing.assert_allclose(point, start, atol=0.02)


def test_predictive_generates_data_like_the_simulator():
    made = dz.simulate("tokyo", households=4000)
    truth = made.truth
    values = {name: truth[name] * np.ones(1) for name in truth.index if "[" not in name}
    values["effect"] = truth.filter(like="effect[").to_numpy()[None]
    data = made.model.data._replace(quantity=None)
    generated = Predictive(made.model.program, values)(jax.random.key(0), data)["quantity"][0]
    observed = made.households["quantity"].to_numpy()
    for power in (1, 2):
        assert_mean(np.log(generated) ** power - np.log(observed) ** power, 0)
    prior = Predictive(made.model.program, num_samples=3)(jax.random.key(0), data)
    assert prior["quantity"].shape == (3, 4000)
