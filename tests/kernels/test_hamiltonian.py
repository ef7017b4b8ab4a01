import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_mean
from scipy import stats

from demandzoo.kernels.cores import compiled
from demandzoo.kernels.samplers.hamiltonian import propose

pytestmark = pytest.mark.usefixtures("x64")
CHAINS, MOVES, NECK_SD = 20_000, 10, 1.2


def funnel(point):
    """The first coordinate is the log sd of the other two."""
    log_sd, rest = point[0], point[1:]
    return -((log_sd / NECK_SD) ** 2 + rest @ rest * jnp.exp(-2 * log_sd)) / 2 - 2 * log_sd


def chain(key, start):
    def move(point, key):
        path_key, accept_key = jax.random.split(key)
        proposal = propose(path_key, funnel, point, 0.7, 4)
        log_ratio = funnel(proposal.point) - funnel(point) + proposal.log_ratio
        accepted = jnp.log(jax.random.uniform(accept_key)) < log_ratio
        return jnp.where(accepted, proposal.point, point), (accepted, proposal)

    return jax.lax.scan(move, start, jax.random.split(key, MOVES))


def test_exact_draws_from_a_funnel_stay_exact():
    start = np.random.default_rng(0).normal(size=(CHAINS, 3))
    start[:, 0] *= NECK_SD
    start[:, 1:] *= np.exp(start[:, :1])
    keys = jax.random.split(jax.random.key(0), CHAINS)
    end, (accepted, proposals) = jax.device_get(compiled(jax.vmap(chain))(keys, start))

    scores = np.column_stack([end[:, 0] / NECK_SD, end[:, 1:] * np.exp(-end[:, :1])])
    assert_mean(scores, 0)
    assert_mean(scores**2, 1)
    cuts = np.array([-2, -1, 0, 1])
    assert_mean(scores[:, :1] < cuts, stats.norm.cdf(cuts))

    assert (accepted & proposals.refined).mean() > 0.1
    neck = start[:, 0] < -1.5  # where a coarse step is unstable
    assert (accepted & proposals.refined)[neck, 0].mean() > 0.3
    assert not (accepted & proposals.diverging).any()


def test_a_path_that_fails_at_both_sizes_is_refused():
    def wall(point):
        return jnp.where(point @ point > 1e-12, jnp.nan, 0.0)

    proposal = propose(jax.random.key(0), wall, jnp.zeros(2), 0.5, 4)
    assert proposal.diverging
    assert proposal.log_ratio == -np.inf
