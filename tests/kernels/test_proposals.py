"""The search for a mode, and the proposals that are fitted about it."""

import jax
import numpy as np
import pytest
from checks import assert_mean
from scipy import stats

from demandzoo.kernels.approximations.modes import Mode
from demandzoo.kernels.approximations.proposal import efficiency, fit_proposal
from demandzoo.kernels.approximations.warp import MOST_WARPED, Warp

pytestmark = pytest.mark.usefixtures("x64")


def bent_funnel(points):
    """Normalised. The first coordinate bends the second, and scales the third."""
    first, second, third = points.T
    second, third = (
        stats.norm(0.3 * first**2).logpdf(second),
        stats.norm(0, np.exp(0.3 * first)).logpdf(third),
    )
    return stats.norm.logpdf(first) + second + third


@pytest.fixture(scope="module")
def fitted():
    return fit_proposal(bent_funnel, [Mode(np.zeros(3), 0.0, np.eye(3))], np.random.default_rng(0))


def test_a_warp_carries_its_jacobian_on_the_device_and_on_the_host(fitted):
    warp, plain = jax.device_put(fitted.warp), 3 * np.random.default_rng(1).normal(size=(20, 3))
    points, log_jacobians = jax.vmap(warp.bend)(plain)
    slopes = jax.vmap(jax.jacfwd(lambda x: warp.bend(x)[0]))(plain)
    assert np.ptp(log_jacobians) > 1
    np.testing.assert_allclose(log_jacobians, np.linalg.slogdet(slopes)[1], atol=1e-10)
    on_host = fitted.warp.bend_rows(plain)
    np.testing.assert_allclose(np.column_stack(on_host), np.column_stack([points, log_jacobians]))


def test_a_warp_fits_a_bent_funnel(fitted):
    mixture = jax.device_put(fitted.mixture)
    plain = jax.vmap(mixture.sample)(jax.random.split(jax.random.key(0), 20_000))
    points, log_jacobians = fitted.warp.bend_rows(np.array(plain))
    log_weights = bent_funnel(points) + log_jacobians - np.array(jax.vmap(mixture.log_prob)(plain))
    assert_mean(np.exp(log_weights), 1)
    assert efficiency(log_weights) > 0.85


@pytest.mark.parametrize("size", [1, MOST_WARPED + 1])
def test_no_warp_moves_nothing(size):
    plain = np.linspace(-30, 2, size)
    point, log_jacobian = Warp.none(size).bend(jax.numpy.array(plain))
    np.testing.assert_allclose(np.append(point, log_jacobian), np.append(plain, 0), atol=1e-12)
