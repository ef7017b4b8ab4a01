"""`respond`, against simulated households and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from checks import Z, assert_mean
from jax.flatten_util import ravel_pytree

import demandzoo as dz
from demandzoo.kernels.block_rate.demand import Demand, expected_use, intended_use

VALUES = {"price_elasticity": -0.7, "income_elasticity": 0.05, "effect": np.array([0.1, 0.2])}
VALUES |= {"noise_sd": 0.15, "heterogeneity_sd": 0.4}
MIXED = {"component_weight": [0.3, 0.7], "component_mean": [-1.0, 0.2], "component_sd": [0.5, 0.2]}
MIXED |= {"zero_share": 0.1, "group_sd": 0.3, "group_effect": [0.3, -0.2, 0.0, 0.1]}


@pytest.fixture(scope="module")
def tables(awkward):
    """Incomes large enough for welfare to exist, and bills in another order than the tariffs."""
    return awkward[0][::-1].eval("income = 30 * income"), awkward[1]


@pytest.fixture(scope="module")
def model(tables):
    return dz.BlockRate(*tables, covariates="z")


def proposal(now):
    return now._replace(price=1.3 * now.price, upper=0.8 * now.upper, fixed=now.fixed + 0.05)


def test_a_scenario_has_a_row_for_each_tariff_in_the_tables_order(model):
    now = model.scenario()
    assert now._fields == ("price", "upper", "fixed")
    np.testing.assert_array_equal(now.fixed, [0.02, 0.1, 0, 0.04])
    np.testing.assert_array_equal(now.price[1:3], [[0, 0.9, 1.5, 1.5], [0.4, 1, 1, 1]])
    np.testing.assert_array_equal(now.upper[1], [0.7, 1.6, 1e30])


@pytest.mark.parametrize("mixed", [pytest.param(False, marks=pytest.mark.long), True])
def test_outcomes_are_the_means_of_simulated_households(tables, mixed, x64):
    options = {"heterogeneity": "mixture", "components": 2, "groups": "tariff", "income": None}
    model = dz.BlockRate(*tables, covariates="z", **options if mixed else {})
    values = {name: np.array(x) for name, x in (VALUES | MIXED).items()}
    outcomes = model.respond(values, proposal(model.scenario()))
    table = tables[1].eval("price = 1.3 * price\nfixed = fixed + 0.05")
    table["upper"] = 0.8 * table["upper"].astype(float)
    draws = {name: np.repeat(x[None], 20_000, 0) for name, x in values.items()}
    result = model.economics.counterfactual(draws, table, given_use=False, draws=20_000)
    names = {"use": "use_after", "revenue": "bill_after", "surplus": "compensating_variation"}
    assert outcomes.keys() == names.keys()
    for name, outcome in names.items():
        simulated = result.by_household.loc[outcome]
        ours = -outcomes[name] if name == "surplus" else outcomes[name]
        assert (abs(simulated["mean"] - ours) < Z * simulated["sd"] / 20_000**0.5).all(), name


@pytest.mark.long
def test_gradients_in_both_arguments_match_finite_differences(awkward, x64):
    """These incomes are so low that some tastes have no utility function."""
    model = dz.BlockRate(*awkward, covariates="z")
    now = proposal(model.scenario())
    point, unravel = ravel_pytree((VALUES | {"price_elasticity": -1.0}, now))
    movable = (point != 0) & (point < 1e20)

    def totals(point):
        return jnp.stack([x.sum() for x in model.respond(*unravel(point)).values()])

    slopes = jax.jit(jax.jacrev(totals))(point)
    assert np.isfinite(slopes).all()
    steps = 1e-5 * np.eye(len(point))[movable]
    up, down = jax.jit(jax.vmap(totals))(point[None] + np.vstack([steps, -steps])).reshape(2, -1, 3)
    np.testing.assert_allclose(slopes.T[movable], (up - down) / 2e-5, rtol=1e-4, atol=1e-4)


@pytest.mark.long
def test_it_runs_in_single_precision_and_inside_a_users_model(model):
    now = model.scenario()

    def gain(charge):
        return model.respond(VALUES, now._replace(fixed=now.fixed + charge))["surplus"].sum()

    with numpyro.handlers.trace() as outer:
        level, slope = jax.value_and_grad(gain)(0.0)
    assert not outer
    assert (level, slope) == pytest.approx((0, -40), abs=1e-3)


def test_bad_arguments_are_refused_and_an_unforeseen_fall_is_nan(model, tables, x64):
    now = model.scenario()
    with pytest.raises(dz.DataError, match="needs 'noise_sd'"):
        model.respond({name: x for name, x in VALUES.items() if name != "noise_sd"}, now)
    with pytest.raises(dz.DataError, match="They must have"):
        model.respond(VALUES, now._replace(fixed=0.0))
    falling = now._replace(price=jnp.asarray(now.price).at[3, 2].set(0.1))
    assert np.isfinite(model.respond(VALUES, falling)["use"]).all()
    use = jax.jit(lambda traced: model.respond(VALUES, traced)["use"])(falling)
    np.testing.assert_array_equal(np.isnan(use), tables[0]["tariff"] == "four")


def test_mean_use_holds_where_separability_fails(x64):
    demand = Demand(jnp.array([[0.0], [0.4], [-0.3]]), jnp.array([[-0.1], [0.5]]), 1e-9, 0.5)
    v = 0.5 * jax.random.normal(jax.random.key(0), (50_000, 1))
    assert_mean(jnp.exp(jax.vmap(intended_use, (None, 0))(demand, v)), expected_use(demand))
