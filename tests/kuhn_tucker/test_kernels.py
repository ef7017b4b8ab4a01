"""The density against quadrature and simulation, and demand and welfare against an optimiser."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_mean
from scipy.optimize import brentq, minimize

from demandzoo.kernels.corners.censored import Rule
from demandzoo.kernels.corners.shocks import SHOCKS
from demandzoo.kernels.kuhn_tucker import demand as kernel
from demandzoo.kernels.kuhn_tucker.density import (
    Offer,
    Preferences,
    gumbel_log_density,
    log_density,
)

pytestmark = pytest.mark.usefixtures("x64")
PRICE = np.array([1.5, 0.7])
BUDGET = 10.0
SCALES = {"common": [0.6, 0.6, 0.6], "by-good": [0.4, 0.7, 0.55]}


def household(rows, scale, available=(True, True)):
    """The same household, this many times."""

    def repeated(value):
        return jnp.array([value]).repeat(rows, 0)

    preferences = Preferences(*map(repeated, ([-1.4, -2.0], [0.8, 2.0], 0.3, scale)))
    return preferences, Offer(*map(repeated, (list(PRICE), BUDGET, list(available))))


def regimes():
    """For each set of goods that is bought, quantities and weights that integrate over it."""
    u, weight = np.polynomial.legendre.leggauss(70)
    u, weight = (u + 1) / 2, weight / 2
    most = BUDGET / PRICE
    first, second = (x.ravel() for x in np.meshgrid(u, u))
    both = np.column_stack([first, second * (1 - first)]) * most
    return {
        (False, False): (np.zeros((1, 2)), np.ones(1)),
        (True, False): (np.outer(u, [most[0], 0]), weight * most[0]),
        (False, True): (np.outer(u, [0, most[1]]), weight * most[1]),
        (True, True): (both, np.outer(weight, weight).ravel() * (1 - first) * most.prod()),
    }


@jax.jit(static_argnums=0)
def drawn(shocks, preferences, offer):
    worth = kernel.draw_worth(jax.random.key(0), shocks, preferences)
    consumers = kernel.Consumers(worth, preferences.satiation, preferences.curvature, offer)
    return worth, kernel.demand(consumers).quantity


@pytest.mark.parametrize(
    ("errors", "scales"), [("gumbel", "common"), ("gumbel", "by-good"), ("normal", "by-good")]
)
def test_the_density_adds_to_one_and_matches_simulated_choices(errors, scales):
    rule = Rule(SHOCKS[errors])
    simulated = np.asarray(drawn(rule.shocks, *household(100_000, SCALES[scales]))[1])
    parts = regimes()
    quantity = np.vstack([points for points, _ in parts.values()])
    given = household(len(quantity), SCALES[scales])
    density = np.exp(jax.jit(log_density, static_argnums=0)(rule, quantity, *given))
    mass = density * np.concatenate([weights for _, weights in parts.values()])
    assert mass.sum() == pytest.approx(1, abs=5e-4)
    for bought in parts:
        assert_mean(((simulated > 0) == bought).all(1), mass @ ((quantity > 0) == bought).all(1))
    assert_mean(simulated, mass @ quantity)
    if scales == "common":
        exact = np.exp(jax.jit(gumbel_log_density)(quantity, *given))
        np.testing.assert_allclose(density, exact, rtol=5e-4)


def test_an_unavailable_good_drops_out_of_the_density():
    quantity = jnp.array([[0.0, 0.0], [2.0, 0.0]])
    preferences, offer = household(2, SCALES["common"], (True, False))
    unwanted = preferences._replace(taste=preferences.taste.at[:, 1].set(-60.0))
    on_offer = offer._replace(available=jnp.ones((2, 2), bool))
    for density in (gumbel_log_density, lambda *x: log_density(Rule(SHOCKS["normal"]), *x)):
        compiled = jax.jit(density)
        np.testing.assert_allclose(
            compiled(quantity, preferences, offer), compiled(quantity, unwanted, on_offer)
        )


@pytest.mark.parametrize("errors", ["gumbel", "normal"])
def test_errors_drawn_given_the_choices_have_the_right_distribution(errors):
    """They must reproduce the choices, and over many choices be distributed as new errors are."""
    rule = Rule(SHOCKS[errors])
    preferences, offer = household(40_000, SCALES["by-good"])
    worth, quantity = drawn(rule.shocks, preferences, offer)
    again = jax.jit(kernel.draw_worth_given, static_argnums=1)(
        jax.random.key(1), rule, quantity, preferences, offer
    )
    consumers = kernel.Consumers(again, preferences.satiation, preferences.curvature, offer)
    np.testing.assert_allclose(jax.jit(kernel.demand)(consumers).quantity, quantity, atol=1e-8)
    for moment in (lambda w: w, lambda w: w**2, lambda w: w[:, :1] * w[:, 1:]):
        assert_mean(moment(again) - moment(worth), 0)


def greatest_utility(worth, satiation, curvature, price, budget, available):
    """The utility and the quantities that a general optimiser finds."""

    def loss(spent):
        rest = budget - spent.sum()
        outside = np.log(rest) if curvature == 0 else rest**curvature / curvature
        value = outside + (satiation * np.exp(worth) * np.log1p(spent / price / satiation)).sum()
        slope = np.exp(worth) / (price + spent / satiation) - rest ** (curvature - 1)
        return -value, -slope

    found = minimize(
        loss,
        np.zeros(len(price)),
        jac=True,
        method="SLSQP",
        bounds=[(0, 0.99 * budget * each) for each in available],
        constraints={"type": "ineq", "fun": lambda spent: 0.99 * budget - spent.sum()},
        options={"ftol": 1e-15, "maxiter": 500},
    )
    return -found.fun, found.x / price


def consumers_of(worth, satiation, curvature, price, budget, available):
    one = [jnp.asarray(x)[None] for x in (worth, satiation, 1.0 * curvature)]
    return kernel.Consumers(
        *one, Offer(*(jnp.asarray(x)[None] for x in (price, budget, available)))
    )


@pytest.mark.parametrize("curvature", [-1, 0, 0.6])
def test_demand_and_welfare_are_those_of_a_numerical_maximum(curvature):
    rng = np.random.default_rng(0)
    corners = 0
    for _ in range(8):
        price = rng.uniform(0.5, 2, 5)
        worth = (curvature - 1) * np.log(10) + rng.normal(0.2, 0.6, 5)
        tastes = rng.uniform(0.5, 3, 5), curvature
        before = (worth, *tastes, price, 20.0, np.ones(5, bool))
        utility, quantity = greatest_utility(*before)
        found = jax.jit(kernel.demand)(consumers_of(*before)).quantity[0]
        np.testing.assert_allclose(found, quantity, atol=2e-4)
        corners += (found == 0).sum()

        changed = (worth + np.eye(5)[2] / 3, *tastes, price * [1.3, 0.8, 1, 1, 1])
        open_goods = np.arange(5) != 3

        def gain(budget, changed=changed, open_goods=open_goods, utility=utility):
            return greatest_utility(*changed, budget, open_goods)[0] - utility

        after = consumers_of(*changed, 20.0, open_goods)
        needed = jax.jit(kernel.compensating_variation)(consumers_of(*before), after)[0]
        assert needed == pytest.approx(brentq(gain, 10, 60) - 20, abs=1e-5)
    assert 5 < corners < 35


def test_no_sum_of_money_may_make_up_for_a_closure():
    """With α < 0 the utility of money is bounded."""
    tastes = np.array([0.0]), np.array([2.0]), -2, np.ones(1), 10.0
    before, after = (consumers_of(*tastes, np.array([each])) for each in (True, False))
    assert np.isnan(jax.jit(kernel.compensating_variation)(before, after)[0])
