"""EASI's density, choices and welfare, and Student errors, against brute force."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_mean
from jax.test_util import check_grads
from scipy import optimize, stats
from translog.conftest import ALPHA, COVARIANCE, LINEAR
from translog.test_density import regime_grid

import demandzoo as dz
from demandzoo.kernels.translog.density import Engel, log_determinants, log_rows
from demandzoo.kernels.translog.marginal import log_marginals
from demandzoo.kernels.translog.restrictions import completed
from demandzoo.models.translog.distribution import BudgetShares
from demandzoo.models.translog.inputs.data import Survey, zeros_of
from demandzoo.models.translog.questions.welfare import compensation

pytestmark = pytest.mark.usefixtures("x64")
X = np.array([0.3, 0.4, 0.5])
ENGEL = np.array([[0.1, -0.15, 0.05], [-0.01, 0.005, 0.005]])
both_corners = pytest.mark.parametrize("tobit", [False, True])


def law_of(tobit, rows=1, shares=None, freedom=None, engel=ENGEL):
    """Of identical households."""
    shares = None if shares is None else np.tile(shares, (rows, 1))
    zeros = None if shares is None else zeros_of(shares)
    data = Survey(shares, np.tile(X, (rows, 1)), None, zeros, None, True, tobit, True)
    return BudgetShares(
        jnp.tile(ALPHA, (rows, 1)), jnp.array(LINEAR), COVARIANCE, data, None, engel, freedom
    )


def density(law, shares, gaps):
    """At points that share one regime."""
    rows = jax.jit(jax.vmap(lambda s, z: log_rows(law.system, s[None], z[None])))(shares, gaps)
    determinants = log_determinants(law.system.response, zeros_of(shares[:1]).regimes)
    return np.nan_to_num(np.exp(rows + determinants))


@both_corners
@pytest.mark.parametrize("freedom", [None, 4.0])
def test_the_density_is_that_of_the_errors_times_a_numerical_jacobian(tobit, freedom):
    law = law_of(tobit, freedom=freedom)
    errors = stats.multivariate_t([0, 0], COVARIANCE, df=freedom or np.inf)
    seen = set()
    for error in np.array([[0.3, -0.3], [-0.3, 0.0], [-0.5, -0.9]]):

        def chosen(error):
            market = law.system.at_market_prices(completed(error)[None])
            return law.choice_at(market, law.system.log_prices)[0]

        choice = jax.jit(chosen)(error)
        shares, gaps = np.array(choice.shares), np.array(choice.gaps)
        zero = shares[0] == 0
        free = np.delete(np.arange(3), np.flatnonzero(~zero)[-1])
        moved = [jax.jit(chosen)(error + step) for step in (*1e-6 * np.eye(2), *-1e-6 * np.eye(2))]
        moved = np.array([(each.shares + each.gaps)[0, free] for each in moved])
        volume = abs(np.linalg.det((moved[:2] - moved[2:]) / 2e-6))
        assert density(law, shares, gaps)[0] == pytest.approx(errors.pdf(error) / volume, rel=1e-6)
        seen.add(zero.sum())
    assert seen == {0, 1, 2}


@both_corners
def test_the_density_adds_to_one_and_matches_simulated_regimes(tobit):
    simulated, total = np.asarray(law_of(tobit, 100_000).sample(jax.random.key(0))) == 0, 0
    for zero in map(np.array, list(itertools.product([False, True], repeat=3))[:-1]):
        shares, gaps, weight = regime_grid(zero)
        mass = density(law_of(tobit), shares, gaps / 1.5) @ weight / 1.5 ** zero.sum()
        assert_mean((simulated == zero).all(1), mass)
        total += mass
    assert total == pytest.approx(1, abs=1e-5)


@both_corners
def test_gap_draws_and_marginal_densities_follow_the_density(tobit):
    zero, rows, freedom = np.array([True, False, False]), 4000, jnp.array(12.0)
    shares, gaps, weight = regime_grid(zero)
    same, share = (shares == shares[20]).all(1), shares[20]
    weight = 9 * weight[same] / weight[same].sum()
    weight = weight * density(law_of(tobit, freedom=freedom), shares[same], gaps[same])
    law = law_of(tobit, rows, share, freedom)
    keys = jax.random.split(jax.random.key(0), 25)
    drawn, _ = jax.lax.scan(
        lambda z, key: (law.next_gaps(key, z), None), 0.1 * law.gaps + 0.1 * zero[None], keys
    )
    for power in (1, 2):
        assert_mean(drawn**power, weight @ gaps[same] ** power / weight.sum())
    unbought = np.zeros((rows, 1), int)
    marginal = jax.jit(log_marginals)(keys[0], law.system, law.data.shares, unbought)
    assert_mean(np.exp(marginal), weight.sum())


@both_corners
def test_choices_have_the_right_derivatives(tobit):
    errors = completed(np.random.default_rng(0).multivariate_normal([0, 0], COVARIANCE, 20))

    def shares(prices, engel):
        law = law_of(tobit, 20, engel=engel)
        return law.choice_at(ALPHA[None] + prices @ LINEAR + errors, prices)[0].shares

    check_grads(jax.jit(shares), (np.tile(X, (20, 1)), ENGEL), order=1, eps=1e-7)


def test_compensating_variation_solves_the_consumers_problem():
    """Since no quantity is negative, cost is the most over virtual prices up to the market's."""
    errors = np.asarray(
        completed(np.random.default_rng(1).multivariate_normal([0, 0], COVARIANCE, 12))
    )
    change, prices = np.array([0.2, 0.0, -0.1]), np.tile(X, (12, 1))

    def log_cost(y, market, error):
        def at(faced):
            level = ALPHA + error + y * ENGEL[0] + y**2 * ENGEL[1]
            return -(y + faced @ level + faced @ LINEAR @ faced / 2)

        bounds = [(None, price) for price in market]
        return -optimize.minimize(at, market - 0.1, bounds=bounds, tol=1e-14).fun

    expected = []
    for error in errors:
        utility = optimize.brentq(log_cost, -2, 2, (X, error))
        expected.append(log_cost(utility, X + change, error))
    law = law_of(False, 12)
    market = law.system.at_market_prices(errors)
    ours = compensation(law, market, prices, change[None])
    np.testing.assert_allclose(ours, expected, atol=1e-6)

    # Where no corner is met, the path integral that tobit uses is the same thing.
    path = (X + time * change for time in np.linspace(0, 1, 5))
    inside = [
        law.choice_at(ALPHA + p @ LINEAR + errors, 0 * prices + p)[0].shares.min(1) for p in path
    ]
    inside = np.min(inside, 0) > 0.05
    assert 0 < inside.sum() < 12
    by_path = compensation(law_of(True, 12), market, prices, change[None])
    np.testing.assert_allclose(by_path[inside], ours[inside], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"degree": 2, "form": "linear"}, "`degree` is for"),
        ({"coherency": "mean"}, 'is for corners="tobit"'),
        ({"weights": "s1"}, "the weight is not positive"),
        ({"errors": "t"}, "Choose one of: normal, student"),
    ],
)
def test_options_that_cannot_work_are_refused(options, words):
    made = dz.simulate("easi", households=50)
    with pytest.raises(dz.DataError, match=words):
        dz.Translog(made.households, **made.options | options)


@both_corners
def test_the_curves_along_one_gap_are_those_of_the_whole_system(tobit):
    rng, engel = np.random.default_rng(0), Engel(jnp.array(ENGEL), jnp.array(1.0 - tobit))
    prices, shares, gaps = jnp.array(rng.uniform(size=(3, 5, 3)))
    beta, whitener = jnp.array(LINEAR), jnp.array(rng.normal(size=(3, 2)))
    for good in range(3):
        along = engel.along(good, beta, prices, shares, gaps.at[:, good].set(0), whitener)
        curves, rise = engel.implied(beta, prices, shares, gaps)
        expected = np.column_stack([curves @ whitener, rise])
        np.testing.assert_allclose(np.column_stack(along(gaps[:, good])), expected, rtol=1e-10)
