"""Households that follow the average price, against their definition worked out by brute force."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import demandzoo as dz
from demandzoo.kernels.block_rate import welfare
from demandzoo.models.block_rate.readings import reading_distribution
from demandzoo.models.block_rate.tariffs.schedules import Tariff, stack

TARIFFS = {
    "rising": Tariff(np.array([1.0, 2.5, 4.0]), np.array([8.0, 20.0]), 5.0),
    "lifeline": Tariff(np.array([0.2, 3.0]), np.array([10.0]), 0.0),
    "free": Tariff(np.array([0.0, 2.0, 3.0]), np.array([9.0, 25.0]), 12.0),
    "flat": Tariff(np.array([2.0]), np.empty(0), 3.0),
    "falling": Tariff(np.array([3.0, 1.5]), np.array([12.0]), 0.0),
}
INCOME = 300.0
VALUES = {
    "price_elasticity": -0.6,
    "income_elasticity": 0.2,
    "effect": np.array([1.7]),
    "noise_sd": 0.12,
    "heterogeneity_sd": 0.45,
}
READINGS = np.array([1.0, 4, 8, 9, 10, 13, 21, 60])


def blocks_of(*names):
    rows = [
        (name, upper, price, TARIFFS[name].fixed)
        for name in names
        for price, upper in zip(TARIFFS[name].price, [*TARIFFS[name].upper, np.nan], strict=True)
    ]
    return pd.DataFrame(rows, columns=["tariff", "upper", "price", "fixed"])


def distribution(name, weight, readings=READINGS, values=VALUES, **options):
    bills = pd.DataFrame({"quantity": readings, "income": INCOME})
    perception = "average" if weight == 1 else "estimate"
    model = dz.BlockRate(bills, blocks_of(name), perception=perception, **options)
    values = jax.tree.map(jnp.asarray, values | {"average_price_weight": weight})
    return reading_distribution(model.program, model.data, values)


def intended_by_bisection(name, weight, v):
    """The log use at which a household wants just what it uses, at the price that it then sees."""
    price, upper, fixed = TARIFFS[name]
    price = np.where(price > 0, price, price[1:2].sum() / 1000)
    schedule = stack([Tariff(price, upper, fixed)], np.zeros(len(v), int))
    low, high = np.full((2, len(v)), [[-20.0], [20.0]])
    for _ in range(60):
        y = (low + high) / 2
        use = np.exp(y)
        block = (use > schedule.upper).sum(0)
        average = (schedule.bill(use) - fixed) / use
        virtual = INCOME - stack([TARIFFS[name]], np.zeros(1, int)).intercept[block, 0]
        log_price = (1 - weight) * np.log(schedule.price[block, 0]) + weight * np.log(average)
        log_income = (1 - weight) * np.log(virtual) + weight * np.log(INCOME - fixed)
        wants_more = 1.7 - 0.6 * log_price + 0.2 * log_income + v > y
        low, high = np.where(wants_more, y, low), np.where(wants_more, high, y)
    return y


CASES = [(name, weight) for name in list(TARIFFS)[:4] for weight in (0.03, 0.5, 1)]


@pytest.mark.parametrize(("name", "weight"), [*CASES[1::3], *CASES[6:9:2], ("falling", 1)])
def test_the_distribution_is_that_of_the_definition(name, weight, x64):
    """A free block's virtual income is off by a thousandth of its price, hence the tolerance."""
    v = np.linspace(-9, 9, 40_001) * VALUES["heterogeneity_sd"]
    chance = stats.norm.pdf(v, scale=VALUES["heterogeneity_sd"]) * (v[1] - v[0])
    y = intended_by_bisection(name, weight, v)
    noise = stats.norm(y[:, None], VALUES["noise_sd"])
    density = chance @ noise.pdf(np.log(READINGS)) / READINGS
    rounded = chance @ (noise.cdf(np.log(READINGS + 0.5)) - noise.cdf(np.log(READINGS - 0.5)))

    @jax.jit
    def answers(exact, whole_units, v):
        use = exact.expected()[0]
        return exact.log_prob(READINGS), whole_units.log_prob(READINGS), use, exact.intended(v)

    pair = distribution(name, weight), distribution(name, weight, rounding=1)
    found = answers(*pair, v[5000::4000][:8])
    np.testing.assert_allclose(found[0], np.log(density), atol=2e-3)
    np.testing.assert_allclose(found[1], np.log(rounded), atol=2e-3)
    mean = chance @ np.exp(y + VALUES["noise_sd"] ** 2 / 2)
    np.testing.assert_allclose(found[2], mean, rtol=2e-4)
    np.testing.assert_allclose(found[3], y[5000::4000][:8], atol=1e-4)


@pytest.mark.parametrize("rounding", [None, 1])
@pytest.mark.parametrize("sds", [(0.12, 0.45), (0.4, 0.05), (0.02, 0.6)])
def test_a_weight_of_zero_gives_the_closed_forms(rounding, sds, x64):
    readings = np.array([1.0, 4, 8, 9, 13, 20, 21, 60, 900] + [0.0] * bool(rounding))
    values = VALUES | dict(zip(("noise_sd", "heterogeneity_sd"), sds, strict=True))
    bills = pd.DataFrame({"quantity": readings, "income": INCOME})
    marginal = dz.BlockRate(bills, blocks_of("rising"), rounding=rounding)
    expected = reading_distribution(marginal.program, marginal.data, values)
    blended = distribution("rising", 0.0, readings, values, rounding=rounding)
    log_prob = jax.jit(lambda distribution: distribution.log_prob(readings))
    np.testing.assert_allclose(log_prob(blended), log_prob(expected), atol=1e-4)


def test_the_gradient_is_that_of_finite_differences(x64):
    bills = pd.DataFrame({"quantity": np.tile(READINGS, 2), "income": INCOME})
    bills["tariff"] = np.repeat(["rising", "free"], 8)
    model = dz.BlockRate(bills, blocks_of("rising", "free"), perception="estimate", rounding=1)
    target = model.sampling.target()
    both = jax.jit(jax.value_and_grad(target.log_density))
    position = target.join({"price_elasticity": -0.7, "income_elasticity": 0.1, "noise_sd": -0.5})
    steps = 1e-5 * np.eye(len(position))
    differences = [(both(position + x)[0] - both(position - x)[0]) / 2e-5 for x in steps]
    np.testing.assert_allclose(both(position)[1], differences, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("income", [None, INCOME])
def test_a_chosen_use_is_valued_by_the_true_demand_curve(income, x64):
    """Along an indifference curve, other spending falls at the price that would demand this use."""
    before, after = (stack([TARIFFS[name]], np.zeros(1, int)) for name in ("rising", "lifeline"))
    old, new = np.array([[18.0], [12.0]])
    taste = 3.3 if income is None else 2.2
    on_income = 0.0 if income is None else 0.2

    def price(use, other_spending):
        def excess(p):
            return (
                taste - 0.6 * np.log(p) + on_income * np.log(other_spending + p * use) - np.log(use)
            )

        return optimize.brentq(excess, 1e-3, 30)

    start = INCOME - before.bill(old)
    path = integrate.solve_ivp(lambda q, x: -price(q, x[0]), (old[0], new[0]), start, rtol=1e-10)
    expected = path.y[0, -1] - (INCOME - after.bill(new))
    utility = welfare.Utility(jnp.full(1, taste), -0.6, on_income, income and jnp.full(1, income))
    found = welfare.loss_at_chosen_use(welfare.Change(before, after, old, new, False), utility)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_blend_refuses_prices_that_fall():
    bills = pd.DataFrame({"quantity": READINGS})
    with pytest.raises(dz.DataError, match='with "average", and compare'):
        dz.BlockRate(bills, blocks_of("falling"), perception="estimate")
