"""Supply moments and micro moments: against pyblp, and on markets with known conduct."""

import numpy as np
import pyblp
import pytest
from checks import Z, assert_same_posterior
from market.markets import changed_program, draws_at

import demandzoo as dz
from benchmarks import mergers, minivans, peers
from demandzoo.models.market.outcomes import cost_of_log, log_of_cost
from demandzoo.models.market.tracing.runs import run

long = pytest.mark.long
AS_GIVEN = {
    "method": "1s",
    "optimization": pyblp.Optimization("return"),
    "check_optimality": "gradient",
}
PRODUCTS = mergers.with_conduct(0.6, seed=0, count=60)
TRUTH = {
    "price_taste": mergers.ALPHA,
    "nesting": np.array([mergers.NESTING]),
    "conduct": 0.6,
    "taste_mean": np.ones(2),
    "cost_effect": np.array([0.4, 0.1, 0.2]),
}


def assert_same_moments(model, values, theirs):
    """pyblp's moments are means over rows of the instruments as given, and ours are rotated."""
    reader = model.inputs.reader
    for site, formula, labels, effects in (
        ("taste_mean", "characteristics", theirs.beta_labels, theirs.beta),
        ("cost_effect", "costs", theirs.gamma_labels, theirs.gamma),
    ):
        by_term = {frozenset(x.split("*")): y for x, y in zip(labels, effects.ravel(), strict=True)}
        terms = [name.replace("Intercept", "1").split(":") for name in reader.names(formula)]
        values = values | {site: np.array([by_term[frozenset(term)] for term in terms])}
    traced = run(model.program, values, None, model.definition.as_read)
    shocks = np.hstack([theirs.xi, theirs.omega])
    np.testing.assert_allclose(traced.residuals, shocks, rtol=1e-6, atol=1e-8)
    ours = np.split(traced.trace["moments"]["value"], [theirs.problem.MD])
    expected = np.split(theirs.moments.ravel(), np.cumsum([theirs.problem.MD, theirs.problem.MS]))
    given = theirs.problem.products.ZD, theirs.problem.products.ZS
    for side, regression in enumerate(model.inputs.regressions):
        rotated = given[side].T @ regression.basis @ ours[side] / len(shocks)
        np.testing.assert_allclose(rotated, expected[side], rtol=1e-6, atol=1e-8)
    return traced.trace


@long
def test_the_cars_have_the_supply_moments_of_pyblp(x64):
    theirs = peers.pyblp_cars_results(**AS_GIVEN, initial_update=False)
    values = {"price_taste": 43.501, "taste_sd": np.array([3.612, 4.628, 1.818, 1.050, 2.056])}
    assert_same_moments(peers.cars_with_supply(), values, theirs)


@long
def test_the_minivans_have_the_supply_and_micro_moments_of_pyblp(x64):
    theirs = minivans.pyblp_results(**AS_GIVEN, initial_update=False, W=np.eye(73))
    model = minivans.model()
    trace = assert_same_moments(model, minivans.PUBLISHED, theirs)
    figures = trace["fitted_evidence"]["value"]
    np.testing.assert_allclose(figures, theirs.micro_values.ravel(), rtol=1e-6)


def test_the_quantity_sold_is_no_cost_shifter():
    warnings = minivans.model().inputs.warnings
    assert [line.split()[3] for line in warnings if "quantity sold" in line] == ["log(q)"]


@pytest.fixture(scope="module")
def fit():
    return dz.fit(dz.Market(PRODUCTS, **mergers.SUPPLY))


def test_conduct_is_recovered_with_nests(fit):
    truth = fit.model.parameters({name: np.array(x)[None, None] for name, x in TRUTH.items()})
    summary = fit.summary()
    assert fit.converged
    assert set(summary.index) == set(truth)
    for name, value in truth.items():
        assert abs(summary.loc[name, "mean"] - value.item()) < Z * summary.loc[name, "sd"], name
    assert summary.loc["conduct", "sd"] < 0.1
    assert fit.checks().loc[["supply instruments", "supply moments"], "passed"].all()


def test_cost_follows_its_equation_in_a_counterfactual(fit, x64):
    ask = fit.model.economics.counterfactual
    changed = ask(draws_at(TRUTH), characteristics={"3:w": PRODUCTS["w"][3] + 1}, markets=[0])
    dearer = ask(draws_at(TRUTH), cost_change={3: np.exp(0.2) - 1}, markets=[0])
    np.testing.assert_allclose(changed.by_product, dearer.by_product, atol=1e-9)


def test_a_cost_that_is_not_positive_is_no_wall(fit, x64):
    costs = np.linspace(-2, 2, 4001)
    log_cost, log_slope = log_of_cost(costs, fit.model.data)
    np.testing.assert_allclose(cost_of_log(log_cost, fit.model.data), costs, atol=1e-12)
    np.testing.assert_allclose(np.gradient(log_cost, costs), np.exp(log_slope), rtol=0.05)


def test_what_cannot_give_supply_moments_is_refused():
    demand_alone = changed_program({"(shocks, data, cost_shocks)": "(shocks, data)"})
    for changes, words in (
        ({"supply_instruments": None}, "needs `supply_instruments`"),
        ({"supply_instruments": "w"}, "adds nothing to `costs`"),
        ({"supply_instruments": "columns"}, "has no supply_instruments0"),
        ({"supply_instruments": "shares"}, "so on the supply shock"),
        ({"estimator": "likelihood"}, "takes no `supply_instruments`"),
        ({"costs": "nest + w", "absorb": "product_ids"}, "Drop it from `costs`"),
        ({"program": demand_alone}, "would ignore `supply_instruments`"),
    ):
        with pytest.raises(dz.DataError, match=words):
            dz.Market(PRODUCTS, **mergers.SUPPLY | changes)


@long
def test_questions_follow_the_firms_that_an_edit_gives_to_supply(x64):
    call = "log_costs(mean_utility, tastes, data))"
    cartel = changed_program({call: call.replace("data)", "with_conduct(data, 1.0))")})
    edited = dz.Market(PRODUCTS, **mergers.SUPPLY | {"conduct": 0}, program=cartel)
    costs = edited.economics.costs(draws_at(TRUTH), markets=[0])["mean"]
    first = PRODUCTS[:12]
    markups = mergers.markups_at(first["shares"].to_numpy(), np.ones((12, 12)))
    np.testing.assert_allclose(costs, first["prices"] - markups)


@long
def test_nuts_agrees_with_absorbed_effects():
    model = dz.Market(PRODUCTS, **mergers.SUPPLY, absorb="product_ids")
    assert_same_posterior(dz.fit(model), dz.fit(model, sampler="nuts", seed=1))


@long
def test_the_checks_see_wrong_conduct_and_idle_instruments():
    table = mergers.with_conduct(0.6, seed=0)
    checks = dz.fit(dz.Market(table, **mergers.SUPPLY | {"conduct": 0})).checks()
    assert "doubt on Bertrand pricing" in checks.loc["supply moments", "meaning"]
    table["noise"] = np.random.default_rng(1).normal(size=len(table))
    checks = dz.fit(dz.Market(table, **mergers.SUPPLY | {"supply_instruments": "noise"})).checks()
    assert not checks.loc["supply instruments", "passed"]


@long
def test_intervals_for_conduct_cover():
    covered = []
    alarms = 0
    for seed in range(40):
        conduct = np.random.default_rng([1, seed]).uniform(0.1, 0.9)
        model = dz.Market(mergers.with_conduct(conduct, seed), **mergers.SUPPLY)
        fit = dz.fit(model, seed=seed, progress=False)
        assert fit.converged
        alarms += not fit.checks()["passed"].all()
        low, high = fit.summary().loc["conduct", ["q2.5", "q97.5"]]
        covered.append(low < conduct < high)
    print(f"{sum(covered)} of 40 covered, with {alarms} alarms")
    assert np.mean(covered) >= 0.85
    assert alarms <= 4
