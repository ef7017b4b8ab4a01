import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_mean
from scipy import stats

from demandzoo.kernels.approximations.mixture import Mixture
from demandzoo.kernels.normal import log_mass, truncated_normal, truncated_quantile

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.stack]
INTERVALS = [(-1, 2), (0.5, 0.6), (7, 9), (8.5, np.inf), (40, 41), (-np.inf, -40), (-300, -299.99)]


@pytest.mark.parametrize(("lower", "upper"), INTERVALS)
def test_quantiles_and_mass_match_scipy_in_the_far_tails(lower, upper):
    u = np.array([1e-6, 0.01, 0.3, 0.5, 0.9, 1 - 1e-6])
    law = stats.truncnorm(lower, upper)
    ours = truncated_quantile(u, *np.clip([lower, upper], -1e8, 1e8))
    np.testing.assert_allclose(ours, law.ppf(u), rtol=1e-8)
    mass = stats.norm.logpdf(law.median()) - law.logpdf(law.median())
    np.testing.assert_allclose(log_mass(float(lower), float(upper)), mass, rtol=1e-9)


def test_draws_forty_sds_out_have_the_right_mean():
    draws = truncated_normal(jax.random.key(0), jnp.ones(20_000), 0.5, 21.0, jnp.inf)
    assert draws.min() >= 21
    assert_mean(draws, stats.truncnorm(40, np.inf, 1, 0.5).mean())


def test_mixture_draws_follow_its_density():
    root = np.array([[[1, 0], [0.5, 2]], [[0.3, 0], [-0.2, 0.4]]])
    mean, weight, freedom = np.array([[0.0, 1], [2, -1]]), np.array([0.3, 0.7]), np.array([4.0, 16])
    mixture = jax.device_put(Mixture(np.log(weight), mean, root, np.linalg.inv(root), freedom))
    draws = jax.vmap(mixture.sample)(jax.random.split(jax.random.key(0), 50_000))
    heights = np.exp(jax.vmap(mixture.log_prob)(draws))
    parts = [
        stats.multivariate_t(m, r @ r.T, f) for m, r, f in zip(mean, root, freedom, strict=True)
    ]
    np.testing.assert_allclose(heights, weight @ [part.pdf(draws) for part in parts], rtol=1e-10)
    assert_mean(stats.multivariate_normal([1, 0]).pdf(draws) / heights, 1)
