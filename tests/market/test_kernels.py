import jax
import jax.numpy as jnp
import numpy as np
import pytest

from demandzoo.kernels.market.demand import Consumers, choices, invert, log_share_jacobian, utility
from demandzoo.kernels.market.supply import equilibrium, implied_costs

pytestmark = pytest.mark.usefixtures("x64")
FORMS = {"log-income": 9.0, "over-income": 12.0, "linear": 2.5}
FIRMS = np.eye(3)[[0, 0, 1, 1, 1, 2, 0]]
SOLD = np.arange(7) < 6  # the last is padding


def market(form, spread=1.0):
    """Unequal weights that do not add to one, and some agents who cannot afford some products."""
    rng = np.random.default_rng(0)
    alpha, deviation = FORMS[form] * rng.lognormal(0, 0.2, 30), spread * rng.normal(size=(30, 7))
    consumers = Consumers(alpha, deviation, rng.uniform(2.2, 9, 30), rng.uniform(0, 0.05, 30), SOLD)
    return jax.device_put((consumers, rng.normal(3, 0.5, 7), rng.uniform(1.5, 3, 7)))


def costs_at(form, consumers, delta, prices):
    u = utility(consumers, prices, form)
    return implied_costs(choices(u.level, delta), u, consumers, prices, FIRMS)


def shares_at(form, consumers, delta, prices):
    return consumers.weight @ choices(utility(consumers, prices, form).level, delta)


@pytest.mark.parametrize("form", FORMS)
def test_costs_and_their_jacobian_equal_autodiff(form):
    consumers, delta, prices = market(form)

    def by_autodiff(prices):
        slopes = jax.jacfwd(lambda p: shares_at(form, consumers, delta, p))(prices)[:6, :6]
        shares = shares_at(form, consumers, delta, prices)[:6]
        return prices[:6] + jnp.linalg.solve(slopes.T * (FIRMS @ FIRMS.T)[:6, :6], shares)

    costs, log_slope = jax.jit(costs_at, static_argnums=0)(form, consumers, delta, prices)
    np.testing.assert_allclose(costs[:6], jax.jit(by_autodiff)(prices), rtol=1e-11)
    jacobian = jax.jit(jax.jacfwd(by_autodiff))(prices)[:, :6]
    np.testing.assert_allclose(log_slope, np.linalg.slogdet(jacobian)[1], atol=1e-11)


@pytest.mark.parametrize("spread", [1.0, 12.0])
def test_inversion_with_its_gradient_and_its_jacobian(spread):
    consumers, delta, prices = market("log-income", spread)
    level, weight = utility(consumers, prices, "log-income").level, consumers.weight
    log_shares = jnp.log(weight @ choices(level, delta) + ~SOLD)
    np.testing.assert_allclose(invert(level, log_shares, weight, SOLD)[:6], delta[:6], atol=1e-8)

    @jax.jit
    def total(t):
        found = invert(level + t * consumers.deviation, log_shares - t, weight, SOLD)
        return found.sum() + sum(
            jnp.sum(x) for x in costs_at("log-income", consumers, found, prices)
        )

    np.testing.assert_allclose(jax.grad(total)(0.0), (total(1e-6) - total(-1e-6)) / 2e-6, rtol=1e-5)
    slopes = jax.jacfwd(lambda d: weight @ choices(level, d))(delta)[:6, :6]
    ours = log_share_jacobian(choices(level, delta), weight, SOLD)
    np.testing.assert_allclose(ours, np.linalg.slogdet(slopes)[1])
    assert np.isnan(invert(level, log_shares + 3, weight, SOLD)).all()


@pytest.mark.parametrize("form", FORMS)
def test_no_firm_gains_by_moving_from_equilibrium(form):
    consumers, delta, start = market(form)
    costs = np.linspace(0.6, 1.2, 7)
    rate = np.array([0.2, 0, 0, 0.1, 0, 0, 0])
    held = np.arange(7) == 2
    found = equilibrium(consumers, delta, costs, FIRMS @ FIRMS.T, start, form, held, rate)
    assert found.converged
    assert found.maximum
    assert found.prices[2] == start[2]

    def profits(prices):
        return ((prices / (1 + rate) - costs) * shares_at(form, consumers, delta, prices)) @ FIRMS

    own = (jax.jacfwd(profits)(found.prices).T * FIRMS).sum(1)
    np.testing.assert_allclose(own[~held], 0, atol=1e-10)


def test_a_stationary_point_that_is_no_maximum_is_caught():
    """Two very different groups make profit dip between a low price and a high one."""
    consumers = Consumers(
        jnp.array([5.0, 0.4]),
        jnp.array([[6.0], [2.0]]),
        jnp.ones(2),
        jnp.array([0.85, 0.15]),
        jnp.ones(1, bool),
    )
    one, verdicts = jnp.ones((1, 1)), []
    for price in (1.0, 2.2):
        prices = jnp.array([price])
        u = utility(consumers, prices, "linear")
        costs, _ = implied_costs(choices(u.level, jnp.zeros(1)), u, consumers, prices, one)
        found = equilibrium(consumers, jnp.zeros(1), costs, one, prices, "linear")

        def profit(p, costs=costs):
            return ((p - costs) * shares_at("linear", consumers, jnp.zeros(1), p[None]))[0]

        assert found.converged
        assert found.maximum == (jax.grad(jax.grad(profit))(prices[0]) < 0)
        verdicts.append(bool(found.maximum))
    assert verdicts == [True, False]
