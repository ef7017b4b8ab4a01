"""A fit's answers, against sums by hand and against each other."""

import jax
import numpy as np
import pandas as pd
import pytest
from checks import Z, run

import demandzoo as dz


def test_a_fit_of_the_model_converges_and_passes_its_checks(fit):
    assert fit.converged
    assert fit.checks()["passed"].all()
    assert {"participation", "total quantity"} <= set(fit.checks().index)
    names = {name.partition("[")[0] for name in fit.summary().index}
    assert names == {"appeal", "satiation", "outside_curvature", "error_scale", "effect"}


def test_before_is_the_survey_itself(fit, trips):
    before = fit.counterfactual(tax={"site1": 0.1}, draws=2).by_good.loc["quantity_before", "mean"]
    by_hand = (trips["quantity"] * trips["weight"]).groupby(trips["good"]).sum()
    np.testing.assert_allclose(before, by_hand)


def test_a_small_fee_costs_what_it_raises(fit, trips):
    """By Shephard's lemma."""
    total = fit.counterfactual(unit_tax={"site2": 1e-4}, draws=2).total["mean"]
    by_hand = 1e-4 * trips.eval("quantity * weight * (good == 'site2')").sum()
    assert total["tax_revenue"] == pytest.approx(by_hand, rel=1e-4)
    assert total["compensating_variation"] == pytest.approx(by_hand, rel=1e-4)


def test_closing_a_good_is_a_prohibitive_price_and_costs_only_its_buyers(fit, trips):
    closed = fit.counterfactual(close="site1", by="region", draws=2)
    dear = fit.counterfactual(price_change={"site1": 1e9}, by="region", draws=2)
    for name in ("by_group", "by_household"):
        pd.testing.assert_frame_equal(closed.tables[name], dear.tables[name], atol=1e-6)
    loss = closed.by_household.loc["compensating_variation", "mean"]
    buyers = trips.query("good == 'site1'").set_index("household")["quantity"] > 0
    assert (loss[buyers] > 0).all()
    np.testing.assert_allclose(loss[~buyers], 0, atol=1e-6)


def test_a_better_site_gains_visits_as_a_cheaper_one_would(fit):
    """Only ψ/p decides who takes part, so a rise of δ in log ψ is a fall of δ in the log price."""
    draws = fit._draws()
    same_draw = {name: x[[0, 0]] for name, x in draws.items()}
    factor = np.exp(-2 * draws["effect"][0, 0])
    with jax.enable_x64(True):
        ask = fit.model.economics.counterfactual
        better = ask(same_draw, covariate_change="quality=2", covariate_where="good == 'site2'")
        cheaper = ask(same_draw, price_change={"site2": factor - 1})
    zeros = [each.by_good.loc["zeros_after", "mean"]["site2"] for each in (better, cheaper)]
    assert zeros[0] == pytest.approx(zeros[1], abs=2e-3)
    assert zeros[0] < better.by_good.loc["zeros_before", "mean"]["site2"] - 0.03
    assert better.total.loc["compensating_variation", "mean"] < 0


def test_elasticities_are_the_derivatives_of_the_counterfactual(fit):
    table = fit.elasticities(draws=2)["mean"]
    change = fit.counterfactual(price_change={"site2": 1e-7}, given_shares=False, draws=2)
    by_difference = change.by_good.loc["relative_quantity_change", "mean"] / 1e-7
    marshallian = table["marshallian"].unstack()
    np.testing.assert_allclose(by_difference, marshallian["site2"], atol=1e-4)
    assert (np.diag(marshallian) < -1).all()


def test_respond_has_each_households_elasticities(fit, trips, x64):
    """Its derivatives come from JAX, and the elasticities from formulas, with other errors."""
    values = {name: x[0] for name, x in fit._draws().items()}
    now = fit.model.scenario()
    weight = fit.model.inputs.households.weights

    def log_totals(log_factors):
        factors = jax.numpy.exp(log_factors)
        asked = now._replace(price=now.price * factors[None, :3], budget=now.budget * factors[3])
        return jax.numpy.log(weight @ fit.model.respond(values, asked)["quantities"])

    derivatives = jax.jit(jax.jacfwd(log_totals))(np.zeros(4))
    table = fit.model.economics.elasticities({k: np.stack([x] * 30) for k, x in values.items()})
    for kind, expected in (("marshallian", derivatives[:, :3]), ("budget", derivatives[:, 3])):
        found = table.loc[kind]
        assert (np.abs(found["mean"] - expected.ravel()) < Z * found["sd"] / 5**0.5).all()
    assert not fit.model.respond(values, now)["quantities"][~now.available].any()


def test_predictions_for_other_households_leave_out_the_goods_that_they_lack(fit, trips):
    others = trips.query("household <= 3 and good != 'site1'").drop(columns="quantity")
    predicted = fit.predict(others, draws=2)
    np.testing.assert_allclose(predicted.xs("site1", level="good"), [[0, 1]] * 3)
    assert (predicted.xs("site2", level="good")["quantity"] > 0).all()
    with pytest.raises(dz.DataError, match="no such good"):
        fit.predict(others.replace("site2", "site9"))


def test_zeros_are_counted_among_those_who_could_buy(fit, trips):
    observed = fit.predictive_check(draws=20).loc["zeros", "observed"]
    np.testing.assert_allclose(observed, (trips["quantity"] == 0).groupby(trips["good"]).mean())


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "Give `price_change`"),
        ({"close": "site9"}, "`close` names 'site9'"),
        ({"close": "site1", "by": "quality"}, "differs between the rows of one household"),
        ({"covariate_change": {"region": 1}}, "Choose among: quality, urban"),
        ({"close": "site1", "covariate_where": "urban == 1"}, "Give both"),
        ({"unit_tax": {"site1": -1000}}, "to zero or below"),
    ],
)
def test_a_bad_question_is_refused(fit, keywords, message):
    with pytest.raises(dz.DataError, match=message):
        fit.counterfactual(**keywords)


def test_a_saved_fit_has_a_whole_report_and_answers_on_the_command_line(fit, tmp_path):
    fit.save(tmp_path / "fit")
    assert "could not be made" not in (tmp_path / "fit" / "report.html").read_text("utf-8")
    result = run("counterfactual", tmp_path / "fit", "--close", "site1", "--draws", 2)
    assert result.exit_code == 0
    saved = pd.read_csv(tmp_path / "fit" / "counterfactual" / "total.csv", index_col=0)
    np.testing.assert_allclose(saved, fit.counterfactual(close="site1", draws=2).total)
