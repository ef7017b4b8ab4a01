import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_mean
from scipy import integrate, stats

from demandzoo.kernels.block_rate.demand import Demand, expected_use
from demandzoo.kernels.block_rate.density import log_density, regimes
from demandzoo.kernels.block_rate.rounded import rounded_regimes
from demandzoo.kernels.block_rate.tastes import Components
from demandzoo.kernels.cores import compiled
from demandzoo.kernels.layouts import FAR
from demandzoo.models.block_rate.distribution import BlockDemand
from demandzoo.models.block_rate.panel.distribution import RandomChoice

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


@compiled
def log_prob_of(bills, readings):
    return bills.log_prob(readings)


@compiled
def expected_of(bills):
    return bills.expected()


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
    bills = BlockDemand(*demand[:4], free=np.zeros(len(y), bool), rounding=0.25)
    assert np.exp(log_prob_of(bills, 0.25 * np.arange(len(y)))).sum() == pytest.approx(1, abs=1e-7)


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
        compiled(jax.grad(lambda *given, f=f: weights @ f(*given), (0, 1)))
        for f in (log_density, lambda *given: regimes(*given).log_total())
    )
    for sds in SDS:
        both = (jax.tree.leaves(f(y, demand_of(name, sds, 5))) for f in (closed, automatic))
        for one, other in zip(*both, strict=True):
            np.testing.assert_allclose(one, other, 1e-8, 1e-9, equal_nan=False)


def test_simulated_readings_follow_the_density():
    bills = BlockDemand(
        *demand_of("four blocks", SDS[0], 5)[:4], free=np.zeros(5, bool), rounding=0.5
    )
    readings = 0.5 * np.arange(1, 6)
    draws = np.asarray(compiled(lambda key: bills.sample(key, (40_000,)))(jax.random.key(0)))
    assert_mean(draws == readings, np.exp(log_prob_of(bills, readings)))


def test_density_is_zero_without_separability():
    m, upper = jnp.array([[0.0, 0.0], [-0.1, 0.1]]), jnp.zeros((1, 2))
    bills = BlockDemand(m, upper, 0.3, 0.2, free=np.zeros(2, bool))
    assert list(np.isfinite(bills.log_prob(jnp.ones(2)))) == [True, False]


WEIGHT, MEAN, SD = np.array([[0.1, 0.6, 0.3], [-1.8, 0.05, 0.5], [0.6, 0.08, 0.3]])
TASTE_SD, ZERO_SHARE = np.sqrt(WEIGHT @ (MEAN**2 + SD**2)), 0.07  # the mean is zero


def mixed_distribution(name, rows, noise_sd, rounding, family=BlockDemand):
    """The components go in shifted and stretched, which the distribution must undo."""
    mixture = Components(*map(jnp.asarray, (np.log(WEIGHT), 3 * MEAN + 1, 3 * SD)))
    demand, free = demand_of(name, (noise_sd, TASTE_SD), rows), np.zeros(rows, bool)
    return family(*demand[:4], free=free, rounding=rounding, mixture=mixture, zero_share=ZERO_SHARE)


def over_mixture(name, function):
    """The mean of function(v, intended log use), by the trapezoid rule on a fine grid."""
    m, upper = (np.array(part)[:, None] for part in TARIFFS[name])
    v = np.linspace(-7, 4, 110_001)
    best = np.minimum(m + v, np.vstack([upper, [FAR]])).max(0)
    return np.trapezoid(function(v, best) * (stats.norm.pdf(v[:, None], MEAN, SD) @ WEIGHT), v)


def chance_of(readings, best, noise_sd, rounding):
    """An occupied home's density or probability of each reading, as [reading, node]."""
    use = stats.lognorm(noise_sd, scale=np.exp(best))
    if rounding is None:
        return use.pdf(readings[:, None])
    return use.cdf(readings[:, None] + rounding / 2) - use.cdf(readings[:, None] - rounding / 2)


@pytest.mark.parametrize("rounding", [None, 0.25])
@pytest.mark.parametrize("noise_sd", [0.3, 0.02])
@pytest.mark.parametrize("name", TARIFFS)
def test_mixture_equals_integration_over_heterogeneity(name, noise_sd, rounding):
    readings, bills = (
        0.25 * np.array([0, 1, 2, 3, 4, 5, 8, 14]),
        mixed_distribution(name, 8, noise_sd, rounding),
    )
    occupied = over_mixture(name, lambda _, best: chance_of(readings, best, noise_sd, rounding))
    exact = (1 - ZERO_SHARE) * occupied + ZERO_SHARE * (readings == 0)
    np.testing.assert_allclose(np.exp(log_prob_of(bills, readings)), exact, 1e-5, 1e-12)

    mean = over_mixture(name, lambda _, best: np.exp(best + noise_sd**2 / 2))
    np.testing.assert_allclose(expected_of(bills), (1 - ZERO_SHARE) * mean, 1e-7)


@pytest.mark.parametrize("family", [BlockDemand, RandomChoice])
def test_a_mixture_adds_to_one_and_its_draws_follow_it(family):
    readings = 0.25 * np.arange(400)  # many batches of rows need the slow rule
    bills = mixed_distribution("four blocks", 400, 0.02, 0.25, family)
    chance = np.exp(log_prob_of(bills, readings))
    assert chance.sum() == pytest.approx(1, abs=1e-6)
    draws = np.ravel(compiled(lambda key: bills.sample(key, (250,)))(jax.random.key(0)))
    assert_mean(draws[:, None] <= readings[:9], chance.cumsum()[:9])

    bills = mixed_distribution("four blocks", 400, 0.2, None, family)
    y = np.linspace(-7, 5, 400)
    density = np.exp(log_prob_of(bills, np.exp(y)) + y)
    assert np.trapezoid(density, y) == pytest.approx(1 - ZERO_SHARE, abs=1e-8)
    assert np.trapezoid(density * np.exp(y), y) == pytest.approx(expected_of(bills)[0])


@pytest.mark.parametrize("rounding", [None, 0.25])
def test_a_mixtures_derivatives_equal_finite_differences(rounding):
    """Zeros, readings on a kink, a far outlier, and a free block for every other bill."""
    readings = 0.25 * np.array([0, 0, 1, 3, 4, 4, 5, 8, 14, 200])

    def each(theta):
        m, upper, sds, log_weight, mean, sd, zero_share = jnp.split(theta, [4, 7, 9, 12, 15, 18])
        return BlockDemand(
            jnp.tile(m[:, None], 10),
            jnp.tile(upper[:, None], 10),
            *sds,
            free=np.arange(10) % 2 == 1,
            rounding=rounding,
            mixture=Components(jax.nn.log_softmax(log_weight), mean, sd),
            zero_share=zero_share[0],
        ).log_prob(readings)

    @compiled
    def with_slope(theta, row):
        return jax.value_and_grad(lambda theta: each(theta)[row])(theta)

    for noise_sd in (0.3, 0.04):
        rest = [noise_sd, 0.6], np.log(WEIGHT), MEAN, SD, [ZERO_SHARE]
        theta = np.concatenate([*TARIFFS["four blocks"], *rest])
        for row in range(10):
            ends = [
                [with_slope(theta + h, row)[0] for h in side * np.eye(19)] for side in (1e-6, -1e-6)
            ]
            differences = np.subtract(*ends) / 2e-6
            slope = with_slope(theta, row)[1]
            np.testing.assert_allclose(slope, differences, 1e-4, 1e-5, equal_nan=False)


@pytest.mark.parametrize("rounding", [None, 0.25])
def test_heterogeneity_given_a_reading_follows_bayes_rule(rounding):
    """The noise is narrow beside the meter's step, so a reading's midpoint will not do."""
    readings, count = 0.25 * np.array([0, 1, 3, 4, 5, 8]), 20_000
    bills = mixed_distribution("four blocks", 6 * count, 0.04, rounding)

    @compiled
    def draw(bills, use_key, taste_key):
        log_use, empty = bills.log_use_given(use_key, jnp.tile(readings, count))
        return bills.heterogeneity_given(taste_key, log_use), empty

    v, empty = (
        np.reshape(x, (count, 6)) for x in draw(bills, *jax.random.split(jax.random.key(0)))
    )

    def occupied(power):
        def weighted(v, best):
            return v**power * chance_of(readings, best, 0.04, rounding)

        return (1 - ZERO_SHARE) * over_mixture("four blocks", weighted)

    total = occupied(0) + ZERO_SHARE * (readings == 0)
    for power in range(3):
        assert_mean(~empty * v**power, occupied(power) / total)
