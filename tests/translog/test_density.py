import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_mean
from jax.test_util import check_grads

from demandzoo.kernels.translog.choice import choose, log_compensation
from demandzoo.kernels.translog.coherency import locally_coherent
from demandzoo.kernels.translog.density import (
    System,
    determinant_curvature,
    log_determinants,
    log_rows,
)
from demandzoo.kernels.translog.gaps import draw_gaps
from demandzoo.kernels.translog.marginal import log_marginals
from demandzoo.kernels.translog.restrictions import completed
from demandzoo.models.translog.inputs.data import zeros_of

pytestmark = pytest.mark.usefixtures("x64")
X = np.array([0.2, -0.3, 0.1])
NODES, WEIGHTS = (part / 2 for part in np.polynomial.legendre.leggauss(60))
NODES = NODES + 0.5


def one_household(system, rows=1):
    alpha, beta, covariance, tobit = system
    return System(
        np.tile(alpha, (rows, 1)),
        beta,
        covariance,
        np.tile(X, (rows, 1)),
        -np.eye(3) if tobit else beta,
    )


def density(system, shares, gaps):
    """At points that share one regime."""
    one = one_household(system)
    rows = jax.vmap(lambda s, z: log_rows(one, s[None], z[None]))(shares, gaps)
    return np.exp(rows + log_determinants(one.response, zeros_of(shares[:1]).regimes))


def regime_grid(zero):
    """Gauss–Legendre points over a regime's two free coordinates, with their weights."""
    a, b = (part.ravel() for part in np.meshgrid(NODES, NODES))
    weight, shares, gaps = np.outer(WEIGHTS, WEIGHTS).ravel(), *np.zeros((2, len(a), 3))
    if zero.sum() == 0:
        return np.column_stack([a, (1 - a) * b, (1 - a) * (1 - b)]), gaps, weight * (1 - a)
    if zero.sum() == 1:
        shares[:, ~zero], gaps[:, zero] = np.column_stack([a, 1 - a]), 9 * b[:, None]
        return shares, gaps, weight * 9
    shares[:, ~zero], gaps[:, zero] = 1, 9 * np.column_stack([a, b])
    return shares, gaps, weight * 81


@pytest.mark.parametrize("skew", [0.0, 0.1])
def test_density_adds_to_one_and_matches_simulated_regimes(system, skew):
    alpha, beta, covariance, tobit = system
    beta = beta + skew * np.array([[0, 1, -1], [-1, 0, 1], [1, -1, 0]])
    system = alpha, beta, covariance, tobit
    errors = completed(np.random.default_rng(0).multivariate_normal([0, 0], covariance, 200_000))
    simulated = np.asarray(choose((alpha + X @ beta)[None] + errors, beta, tobit).shares) == 0
    total = 0
    for zero in map(np.array, list(itertools.product([False, True], repeat=3))[:-1]):
        shares, gaps, weight = regime_grid(zero)
        mass = density(system, shares, gaps) @ weight
        assert_mean((simulated == zero).all(1), mass)
        total += mass
    assert total == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("zero", [[True, False, False], [True, True, False]])
def test_gap_draws_follow_the_density(system, zero):
    zero, rows = np.array(zero), 20_000
    shares, gaps, weight = regime_grid(zero)
    same = (shares == shares[20]).all(1)
    weight = weight[same] * density(system, shares[same], gaps[same])
    shares, many = np.tile(shares[20], (rows, 1)), one_household(system, rows)
    exact = not system[3] and abs(system[1].sum()) < 1e-9

    def sweep(z, key):
        return draw_gaps(key, many, shares, z, zeros_of(shares).by_good, exact), None

    drawn, _ = jax.lax.scan(sweep, 0.1 * (shares == 0), jax.random.split(jax.random.key(0), 25))
    for power in (1, 2):
        assert_mean(drawn**power, weight @ gaps[same] ** power / weight.sum())


def random_system(rng, goods, linear):
    root = rng.normal(size=(goods, goods))
    root -= linear * root.mean(0)
    return -root @ root.T / goods, np.asarray(
        completed(rng.normal(0.2, 0.4, (300, goods - 1)), 1.0)
    )


@pytest.mark.parametrize("linear", [True, False])
def test_corner_solver_agrees_with_trying_every_regime(linear):
    beta, market = random_system(np.random.default_rng(1), 5, linear)
    expected = np.full(market.shape, np.nan)
    for zero in map(np.array, list(itertools.product([False, True], repeat=5))[:-1]):
        gaps = np.linalg.solve(beta[np.ix_(zero, zero)], market[:, zero].T).T
        bought = np.where(zero, 0, market - gaps @ beta[zero])
        fits = (gaps >= 0).all(1) & (bought >= 0).all(1)
        expected[fits] = (bought / bought.sum(1, keepdims=True))[fits]
    choice = choose(market, beta, tobit=False)
    assert (np.asarray(choice.solved) == np.isfinite(expected[:, 0])).all()
    np.testing.assert_allclose(choice.shares[choice.solved], expected[choice.solved], atol=1e-9)
    assert choice.solved.mean() > 0.8


def test_the_solved_shares_have_the_right_derivatives(system):
    _, beta, _, tobit = system
    market, skew = random_system(np.random.default_rng(2), 3, True)[1], np.triu(beta) / 10
    solve = jax.jit(lambda market, beta: choose(market, beta, tobit)[:3])
    check_grads(solve, (market, beta + skew), order=1, eps=1e-7)


def test_marginal_densities_are_the_joint_summed_over_the_gaps(system):
    for zero in np.array([[False] * 3, [False, True, False], [True, False, True]]):
        shares, gaps, weight = regime_grid(zero)
        same = (shares == shares[2000]).all(1)
        span = 9.0 ** zero.sum()  # the gaps' weights add up to the volume that they cover
        expected = (
            span * weight[same] @ density(system, shares[same], gaps[same]) / weight[same].sum()
        )
        unbought = np.tile(np.sort(np.where(zero, np.arange(3), 3))[:2], (500, 1))
        simulated = jax.jit(log_marginals)(
            jax.random.key(0), one_household(system, 500), np.tile(shares[2000], (500, 1)), unbought
        )
        assert_mean(np.exp(simulated), expected)
        assert simulated.std() < 0.05


@pytest.mark.parametrize("curved", [0.0, 0.1])
def test_compensation_is_the_integral_of_hicksian_shares(curved):
    beta, market = random_system(np.random.default_rng(3), 4, True)
    beta, change = beta - curved * np.eye(4), np.tile([0.4, -0.2, 0, 0.1], (300, 1))

    def step(rise, t):  # Shephard's lemma, by the midpoint rule
        def slope(rise, t):
            return (
                choose(market + (t * change - rise[:, None]) @ beta, beta, False).shares * change
            ).sum(1)

        return rise + slope(rise + slope(rise, t) / 800, t + 1 / 800) / 400, None

    expected, _ = jax.lax.scan(step, jnp.zeros(300), jnp.arange(400) / 400)
    np.testing.assert_allclose(
        log_compensation(market, change, beta, not curved), expected, atol=1e-5
    )


def test_determinants_of_many_regimes_and_their_derivatives():
    rng = np.random.default_rng(4)
    beta = random_system(rng, 10, False)[0] - 0.1 * np.eye(10)
    zero = rng.random((600, 10)) < 0.4
    regimes = zeros_of(1.0 - zero).regimes
    assert len(regimes) > 1

    def direct(beta):
        return jnp.linalg.slogdet(
            jnp.where(zero[:, :, None] & zero[:, None], -beta[None], jnp.eye(10)[None])
        )[1].sum()

    ours, theirs = (
        jax.jit(jax.value_and_grad(f))(beta + np.triu(beta) / 50)
        for f in (lambda b: log_determinants(b, regimes), direct)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-8), ours, theirs)
    way = random_system(rng, 10, False)[0]
    bend = (jax.jvp(jax.grad(direct), (beta,), (way,))[1] * way).sum()
    np.testing.assert_allclose(
        way.ravel() @ determinant_curvature(beta, regimes) @ way.ravel(), -bend
    )


def test_local_coherency_is_the_sign_of_the_slutsky_matrix():
    rng = np.random.default_rng(5)
    beta = random_system(rng, 4, False)[0] + 0.25 * np.eye(4)
    shares, total = rng.dirichlet(np.ones(4), 500), rng.uniform(0.3, 3, 500)
    expected = []
    for s, d in zip(shares, total, strict=True):
        side = np.eye(4) - np.outer(s, np.ones(4))
        slutsky = np.outer(s, s) - np.diag(s) + side @ beta @ side.T / d
        expected.append(np.linalg.eigvalsh(slutsky).max() < 1e-12)
    assert 0.1 < np.mean(expected) < 0.9
    np.testing.assert_array_equal(locally_coherent(beta, shares, total, linear=False), expected)
