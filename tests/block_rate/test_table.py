"""The table of the bills' probabilities, against the program's own density."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import demandzoo as dz
from demandzoo.models.block_rate.inference.table.likelihood import Bills
from demandzoo.models.block_rate.panel.inference.windows import Households
from demandzoo.models.block_rate.panel.inputs.data import EFFECT
from demandzoo.models.common.programs import trace_at

TARIFFS = pd.DataFrame(
    {
        "tariff": ["a", "a", "a", "b", "b", "c"],
        "upper": [10, 25, None, 8, None, None],
        "price": [1.0, 2.0, 3.5, 0.0, 2.5, 1.8],
        "fixed": 5.0,
    }
)
FALLING = TARIFFS.assign(price=[2.0, 3.0, 1.0, 2.5, 1.2, 1.8])
VALUES = {
    "price_elasticity": -0.5,
    "price_elasticity_sd": 0.2,
    "level_price_elasticity": [-0.3, -0.8],
    "average_price_weight": 0.6,
    "income_elasticity": 0.15,
    "noise_sd": 0.15,
    "heterogeneity_sd": 0.5,
    "zero_share": 0.03,
    "component_weight": [0.85, 0.15],
    "component_mean": [0.0, -1.2],
    "component_sd": [0.3, 0.6],
    "absorbed_effect": [0.1, -0.1],
}
MIXTURE = {"heterogeneity": "mixture", "components": 2}
CASES = {
    "exact": {},
    "whole units": {"rounding": 1, **MIXTURE},
    "exact with empty homes and incomes": {"income": "pay", **MIXTURE},
    "days and incomes": {"rounding": 1, "days": "days", "income": "pay"},
    "a fine meter": {"rounding": 0.01, "days": "days"},
    "falling": {"rounding": 1, "income": "pay", "tariffs": FALLING},
    "a blend": {"rounding": 1, "perception": "estimate", "income": "pay", "days": "days"},
    "levels": {"elasticity_by": "season"},
}


def bills_for(count, options):
    rng = np.random.default_rng(0)
    use = rng.lognormal(2.6, 0.6, count)
    if step := options.get("rounding"):
        use = (use / step).round() * step
    if "components" in options:
        use[:8] = 0
    return pd.DataFrame(
        {
            "quantity": use,
            "tariff": rng.choice(["a", "b", "c"], count, p=[0.6, 0.1, 0.3]),
            "pay": 150 + rng.lognormal(7, 0.8, count),
            "days": rng.integers(26, 36, count),
            "season": rng.choice(["summer", "winter"], count),
            "z": rng.normal(size=count),
        }
    )


def model_and_values(family, bills, options):
    options = dict(options)
    tariffs = options.pop("tariffs", TARIFFS)
    tariffs = tariffs.assign(per_days=30) if "days" in options else tariffs
    model = family(bills, tariffs, covariates="z", **options)
    values = VALUES | {"effect": [1.9 if "income" in options else 2.9, 0.2]}
    values |= {
        "effect_covariance": [[0.16]],
        EFFECT: np.zeros((len(getattr(model.data, "rows", [])), 1)),
    }
    return model, {site.name: jnp.asarray(values[site.name]) for site in model.definition.sites}


@pytest.mark.parametrize("case", CASES)
def test_each_bill_reads_its_own_density(case, x64):
    model, values = model_and_values(dz.BlockRate, bills_for(500, CASES[case]), CASES[case])
    likelihood = Bills.around(model.program, model.data, [values], 0.6)

    @jax.jit
    def both(likelihood, data, values):
        trace = trace_at(model.program, data, values)
        exact = trace["quantity"]["fn"].log_prob(data.quantity)
        return likelihood.by_unit(model.program, data, trace), exact

    found, exact = both(likelihood, model.data, values)
    assert np.isfinite(exact).all()
    np.testing.assert_allclose(found, exact, atol=2e-3)
    assert np.abs(found - exact).mean() < 1e-4


def unbalanced(options):
    bills = bills_for(300, options)
    household = np.sort(np.random.default_rng(1).geometric(0.04, 300))
    period = pd.Series(household).groupby(household).cumcount()
    return bills.assign(household=household, period=period).sample(frac=1, random_state=0)


def on_a_fine_grid(model, values, count=401):
    """The shifts, and each household's joint log density at each."""
    data = model.data
    shifts = jnp.linspace(-4, 4, count)

    def at(shift):
        moved = values | {EFFECT: values[EFFECT] + shift}
        by_bill = trace_at(model.program, data, moved)["quantity"]["fn"].log_prob(data.quantity)
        return data.by_household(by_bill).sum(1) + jax.scipy.stats.norm.logpdf(shift, 0, 0.4)

    return shifts, jax.lax.map(at, shifts)


@pytest.mark.parametrize("case", ["whole units", "exact with empty homes and incomes"])
def test_each_household_has_its_effect_integrated_out_and_drawn(case, x64):
    model, values = model_and_values(dz.BlockRatePanel, unbalanced(CASES[case]), CASES[case])
    program, data = model.program, model.data
    likelihood = Households.around(program, data, [values], 1.0)
    shifts, joint = on_a_fine_grid(model, values)

    @jax.jit
    def answers(likelihood, data):
        trace = trace_at(program, data, values)
        keys = jax.random.split(jax.random.key(0), 2000)
        drawn = jax.lax.map(lambda key: likelihood.draw_shifts(key, program, data, trace), keys)
        return (
            likelihood.by_unit(program, data, trace),
            likelihood.error(program, data, trace),
            drawn,
        )

    found, error, drawn = answers(likelihood, data)
    exact = jax.nn.logsumexp(joint, 0) + np.log(0.02)
    np.testing.assert_allclose(found, exact, atol=3e-3)
    assert abs(error - (exact - found).sum()) < 0.01
    for power in (1, 2):
        gaps = np.asarray(drawn**power) - np.asarray(shifts**power @ jax.nn.softmax(joint, 0))
        assert (np.abs(gaps.mean(0)) < 4.5 * gaps.std(0) / len(gaps) ** 0.5).all()


def test_a_component_may_be_narrower_than_the_grid(x64):
    """A grid that could not resolve a component gave real bills a false mode, 20 units high."""
    options = CASES["whole units"]
    model, values = model_and_values(dz.BlockRatePanel, unbalanced(options), options)
    program, data = model.program, model.data
    planned = values | {"component_sd": jnp.array([0.04, 0.6])}
    likelihood = Households.around(program, data, [planned], 1.0)
    narrow = values | {"component_sd": jnp.array([0.005, 0.6])}
    exact = jax.nn.logsumexp(on_a_fine_grid(model, narrow, 2001)[1], 0) + np.log(0.004)
    found = jax.jit(lambda x: x.by_unit(program, data, trace_at(program, data, narrow)))(likelihood)
    np.testing.assert_allclose(found, exact, atol=0.01)
