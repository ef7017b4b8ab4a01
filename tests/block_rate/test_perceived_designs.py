"""Designs and predictions for households that follow the marginal or average price, or a blend."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from checks import Z

import demandzoo as dz
from benchmarks.bills import ELASTICITY
from benchmarks.histories import history

long = pytest.mark.long
WEIGHTS = {"marginal": 0.0, "average": 1.0, "estimate": 0.5}
COVARIATES = "members"


def cross_section(weight, bills=2400, **options):
    return history(bills, seed=0, periods=1, average_price_weight=weight, **options)


def true_changes(made, tariffs):
    """In use and in revenue, in per cent."""
    return 100 * (made.under(tariffs).sum() / made.under(made.tariffs).sum() - 1).to_numpy()


def true_values(weight):
    values = {"price_elasticity": ELASTICITY, "effect": [2.6, 0.12], "noise_sd": 0.15}
    values |= {"heterogeneity_sd": np.hypot(0.4, 0.25)}
    values |= {"average_price_weight": weight} if 0 < weight < 1 else {}
    return {name: np.array(x) for name, x in values.items()}


def repeated(values, count):
    return {name: np.repeat(x[None], count, 0) for name, x in values.items()}


def assert_near(table, truth):
    assert (np.abs(table["mean"] - truth) < Z * table["sd"]).all(), (table, truth)


@pytest.mark.parametrize("perception", [pytest.param("average", marks=long), "estimate"])
def test_respond_and_predict_give_the_true_households_means(perception, x64):
    weight = WEIGHTS[perception]
    made = cross_section(weight, 300, rounded=False)
    model = dz.BlockRate(made.bills, made.tariffs, covariates=COVARIATES, perception=perception)
    now = model.scenario()
    steeper = now._replace(price=now.price * np.array([0.5, 1, 2, 3]))
    tariffs = made.tariffs.assign(price=steeper.price.ravel())
    values = true_values(weight)
    outcomes = model.respond(values, steeper)
    predicted = model.economics.predict(repeated(values, 2), tariffs=tariffs, draws=2)
    np.testing.assert_allclose(predicted["mean"], outcomes["use"], rtol=1e-8)

    rng = np.random.default_rng(1)
    totals = []
    for _ in range(40):
        taste = rng.normal(2.6 + 0.12 * made.bills["members"], values["heterogeneity_sd"])
        totals.append(
            replace(made, taste=taste, noise=rng.normal(0, 0.15, 300)).under(tariffs).sum()
        )
    error = np.std(totals, axis=0) / 40**0.5
    expected = [outcomes["use"].sum(), outcomes["revenue"].sum()]
    assert (np.abs(np.mean(totals, axis=0) - expected) < Z * error).all()


@long
def test_responds_gradient_and_surplus_hold_under_a_blend(x64):
    made = cross_section(0.5, 60, rounded=False)
    model = dz.BlockRate(made.bills, made.tariffs, covariates=COVARIATES, perception="estimate")
    values = true_values(0.5)
    now = model.scenario()

    def totals(factor):
        found = model.respond(values, now._replace(price=factor ** np.arange(4)[None] * now.price))
        return jax.numpy.stack([found[name].sum() for name in ("use", "revenue", "surplus")])

    difference = (totals(1.2 + 1e-5) - totals(1.2 - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.jacrev(totals)(1.2), difference, rtol=1e-4)
    tariffs = made.tariffs.assign(price=(1.2 ** np.arange(4) * now.price).ravel())
    draws = repeated(values, 4000)
    simulated = model.economics.counterfactual(draws, tariffs, given_use=False, draws=4000)
    loss = simulated.total.loc["compensating_variation"]
    assert abs(loss["mean"] + totals(1.2)[2]) < Z * loss["sd"] / 4000**0.5


@long
@pytest.mark.parametrize("perception", WEIGHTS)
def test_a_fitted_design_meets_its_targets_among_the_true_households(perception):
    made = cross_section(WEIGHTS[perception], rounded=False)
    model = dz.BlockRate(made.bills, made.tariffs, covariates=COVARIATES, perception=perception)
    plan = dz.fit(model, checks=False).design(use=-0.05, revenue=0.05, draws=200)
    assert plan.met
    np.testing.assert_allclose(plan.targets["mean"], [-5, 5], atol=0.3)
    assert_near(plan.targets, true_changes(made, plan.tariffs))
    assert ("if_average_price" in plan.tables) == (perception == "marginal")


@long
@pytest.mark.parametrize("perception", WEIGHTS)
def test_at_the_true_parameters_a_design_meets_its_targets_closely(perception, x64):
    """Only each household's own taste is in doubt, so a wrong rule of behaviour would show."""
    weight = WEIGHTS[perception]
    made = cross_section(weight)
    options = {"covariates": COVARIATES, "perception": perception, "rounding": 1}
    model = dz.BlockRate(made.bills, made.tariffs, **options)
    draws = repeated(true_values(weight), 200)
    plan = model.economics.design(draws, use=-0.05, revenue=0.05, draws=100)
    assert plan.met
    assert (plan.targets["sd"] < 0.2).all()
    assert_near(plan.targets, true_changes(made, plan.tariffs))
    other = replace(made, average_price_weight=weight + (0.5 if weight < 1 else -0.5))
    assert abs(true_changes(other, plan.tariffs)[0] + 5) > Z * plan.targets["sd"].iloc[0]


@long
def test_a_marginal_fit_says_what_households_that_follow_the_average_price_do():
    """Small users are protected, so the design raises the top blocks, and saves less than said."""
    made = cross_section(1.0, 6000, rounded=False)
    fit = dz.fit(dz.BlockRate(made.bills, made.tariffs, covariates=COVARIATES), checks=False)
    plan = fit.design(use=-0.08, vary="prices", protect="quantity <= 15", draws=200)
    truth = true_changes(made, plan.tariffs)
    assert_near(plan.if_average_price, truth)
    assert (np.abs(plan.targets["mean"] - truth) > Z * plan.targets["sd"]).all()
    assert f"use changes by {plan.if_average_price['mean'].iloc[0]:+.1f}%" in plan.headline


@long
def test_a_design_follows_each_seasons_elasticity_in_a_panel_with_absorbed_effects():
    made = history(
        400, seed=0, summer_elasticity=-0.6, winter_elasticity=-0.2, drought=0.15, rounded=False
    )
    options = {"elasticity_by": "season", "absorb": "town,period", "covariates": COVARIATES}
    fit = dz.fit(dz.BlockRatePanel(made.bills, made.tariffs, **options), checks=False)
    plan = fit.design(use=-0.05, revenue=0.05, where="period >= 7", by="season", draws=200)
    assert plan.met
    year = made.bills.query("period >= 7")
    before, after = (
        made.under(tariffs)["use"].groupby(year["season"]).sum()
        for tariffs in (made.tariffs, plan.tariffs)
    )
    assert_near(plan.by_group.loc["use_change_percent"], 100 * (after / before - 1))
