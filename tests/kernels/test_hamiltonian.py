import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_mean
from scipy import stats

from demandzoo.kernels.cores import compiled
from demandzoo.kernels.samplers.hamiltonian import path_init, path_step, propose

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


def test_tuned_paths_find_a_skewed_law_from_afar():
    scales = np.array([0.5, 1.0, 3.0])

    def log_gamma(point):
        return (4 * point / scales - jnp.exp(point / scales)).sum()

    def last_state(key):
        def step(i, state):
            return path_step(jax.random.fold_in(key, i), log_gamma, state, i, 100)

        return jax.lax.fori_loop(0, 130, step, path_init(jnp.zeros(3)))

    end = compiled(jax.vmap(last_state))(jax.random.split(jax.random.key(0), 3000))
    shares = np.array([0.05, 0.5, 0.95])
    assert_mean(
        np.exp(np.asarray(end.point) / scales)[..., None] < stats.gamma.ppf(shares, 4), shares
    )
    assert end.stats["acceptance_rate"].mean() > 0.7
