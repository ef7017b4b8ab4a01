import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_mean
from scipy import integrate, stats

from demandzoo.kernels.block_rate.density import (
    Demand,
    expected_use,
    log_density,
    regimes,
)
from demandzoo.kernels.block_rate.rounded import rounded_regimes
from demandzoo.kernels.layouts import FAR
from demandzoo.models.block_rate import distribution
from demandzoo.models.block_rate.distribution import BlockDemand

pytestmark = pytest.mark.usefixtures("x64")
TARIFFS = {
    "four blocks": ([0.9, 0.5, 0.4, -0.3], [-0.4, 0.0, 0.7]),
    "free first block": ([FAR, 0.2, -0.1, -0.1], [0.1, 0.6, FAR]),
    "flat": ([0.3] * 4, [FAR] * 3),
}
SDS = [(0.3, 0.2), (0.05, 0.9), (0.8, 0.03)]


def demand_of(name, sds, rows):
    m, upper = (jnp.tile(jnp.array(part)[:, None], rows) for part in TARIFFS[name])
    return Demand(m, upper, *map(jnp.asarray, sds))


def over_heterogeneity(name, sd, function):
    m, upper = map(np.array, TARIFFS[name])
    bends = [v for v in [*(upper - m[:-1]), *(upper - m[1:])] if abs(v) < 9 * sd]

    def integrand(v):
        return function(np.minimum(m + v, [*upper, FAR]).max()) * stats.norm.pdf(v, 0, sd)

    return integrate.quad_vec(integrand, -9 * sd, 9 * sd, points=bends, epsabs=1e-13)[0]


@pytest.mark.parametrize("sds", SDS)
@pytest.mark.parametrize("name", TARIFFS)
def test_density_equals_integration_over_heterogeneity(name, sds):
    y, demand = np.array([-0.9, -0.4, 0.0, 0.35, 1.2]), demand_of(name, sds, 5)
    exact = over_heterogeneity(name, sds[1], lambda best: stats.norm.pdf(y, best, sds[0]))
    np.testing.assert_allclose(np.exp(regimes(y, demand).log_total()), exact, 1e-7, 1e-12)
    np.testing.assert_allclose(np.exp(log_density(y, demand)), exact, 1e-7, 1e-12)

    low, high = np.array([-FAR, -0.45, -0.01, 0.0, 1.0]), y + 0.01
    exact = over_heterogeneity(
        name, sds[1], lambda best: np.subtract(*stats.norm.cdf([high, low], best, sds[0]))
    )
    ours = np.exp(rounded_regimes(low, high, demand).log_total())
    np.testing.assert_allclose(ours, exact, 1e-6, 1e-12)

    mean = over_heterogeneity(name, sds[1], np.exp) * np.exp(sds[0] ** 2 / 2)
    np.testing.assert_allclose(expected_use(demand), mean, 1e-8)


@pytest.mark.parametrize("name", TARIFFS)
def test_density_and_rounded_probabilities_add_to_one(name):
    y = np.linspace(-5, 5, 2001)
    demand = demand_of(name, SDS[0], len(y))
    assert np.trapezoid(np.exp(regimes(y, demand).log_total()), y) == pytest.approx(1, abs=1e-10)
    law = BlockDemand(*demand, free=np.zeros(len(y), bool), rounding=0.25)
    assert np.exp(law.log_prob(0.25 * np.arange(len(y)))).sum() == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("rounded", [False, True])
@pytest.mark.parametrize("name", TARIFFS)
def test_gradient_is_right_forty_sds_out(name, rounded):
    y = np.array([-40, 40]) * np.hypot(0.3, 0.2)

    @jax.jit
    def total(theta):
        demand = demand_of(name, theta[1:], 2)
        demand = demand._replace(conditional=demand.conditional + theta[0])
        if rounded:
            return rounded_regimes(y, y + 0.01, demand).log_total().sum()
        return log_density(y, demand).sum()

    theta = np.array([0, 0.3, 0.2])
    differences = [(total(theta + h) - total(theta - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert total(theta) < -1000
    np.testing.assert_allclose(jax.grad(total)(theta), differences, 1e-5, equal_nan=False)


@pytest.mark.parametrize("name", TARIFFS)
def test_closed_form_derivatives_equal_automatic_ones(name):
    y, weights = np.array([-0.9, -0.4, 0.0, 0.35, 1.2]), np.arange(1.0, 6)
    closed, automatic = (
        jax.jit(jax.grad(lambda *given, f=f: weights @ f(*given), (0, 1)))
        for f in (log_density, lambda *given: regimes(*given).log_total())
    )
    for sds in SDS:
        both = (jax.tree.leaves(f(y, demand_of(name, sds, 5))) for f in (closed, automatic))
        for one, other in zip(*both, strict=True):
            np.testing.assert_allclose(one, other, 1e-8, 1e-9, equal_nan=False)


@pytest.mark.parametrize("rounding", [None, 0.25])
def test_tiles_change_no_value_or_derivative(rounding, monkeypatch):
    readings, theta = 0.25 * np.arange(1, 30), np.array([0.1, 0.3, 0.2])

    def found(tile):
        monkeypatch.setattr(distribution, "_TILE", tile)

        def each(theta):
            m, *rest = demand_of("four blocks", theta[1:], 29)
            m += theta[0] * np.linspace(-1, 1, 29)[None]
            return BlockDemand(m, *rest, free=readings > 6, rounding=rounding).log_prob(readings)

        def all_of(theta):
            slopes = jax.grad(lambda theta: readings @ each(theta))
            return jax.vmap(each)(jnp.stack([theta, 2 * theta])), jax.jvp(slopes, [theta], [theta])

        return jax.tree.leaves(jax.jit(all_of)(theta))

    for tiled, whole in zip(found(12), found(1000), strict=True):
        np.testing.assert_allclose(tiled, whole, 1e-10, equal_nan=False)


def test_simulated_readings_follow_the_density():
    law = BlockDemand(*demand_of("four blocks", SDS[0], 5), free=np.zeros(5, bool), rounding=0.5)
    readings = 0.5 * np.arange(1, 6)
    draws = np.asarray(law.sample(jax.random.key(0), (40_000,)))
    assert_mean(draws == readings, np.exp(law.log_prob(readings)))


def test_density_is_zero_without_separability():
    m, upper = jnp.array([[0.0, 0.0], [-0.1, 0.1]]), jnp.zeros((1, 2))
    law = BlockDemand(m, upper, 0.3, 0.2, free=np.zeros(2, bool))
    assert list(np.isfinite(law.log_prob(jnp.ones(2)))) == [True, False]
