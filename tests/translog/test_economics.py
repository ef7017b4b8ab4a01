import dataclasses

import numpy as np
import pandas as pd
import pytest
from checks import Z

import demandzoo as dz
from demandzoo.models.common.surveys.questions.population import population, simulate
from demandzoo.models.translog.questions import demand

KINDS = ["nonlinear", pytest.param("tobit", marks=pytest.mark.long)]


@pytest.mark.parametrize("kind", KINDS)
def test_elasticities_add_up_and_match_a_small_price_change(fitted, kind):
    fit = fitted(kind)
    table = fit.elasticities(draws=2)["mean"]
    marshallian, budget = table["marshallian"].unstack(), table["budget"].unstack()["budget"]
    np.testing.assert_allclose(marshallian.sum(axis=1), -budget)
    np.testing.assert_allclose(table["hicksian"].unstack().sum(axis=1), 0, atol=1e-10)
    # The same draws and errors, through the corner solver alone.
    change = fit.counterfactual(price_change={"s2": 1e-7}, given_shares=False, draws=2)
    by_good = change.by_good["mean"]
    np.testing.assert_allclose(
        by_good["relative_quantity_change"] / 1e-7, marshallian["s2"], atol=1e-4
    )


def test_engel_and_cournot_aggregation_and_slutsky_symmetry(fitted, x64):
    fit = fitted("nonlinear")
    model, draws = fit.model, {name: x[:2] for name, x in fit._draws().items()}
    people = population(model.inputs.households, np.zeros(120, int))
    found = simulate(demand.elasticities, 1, model.program, draws, 0, people)
    by_spending = dataclasses.replace(people, weight=people.budget)
    shares = simulate(demand.expected_shares, 1, model.program, draws, 0, by_spending)["share"][
        0, 0
    ]
    assert shares @ found["budget"][0, 0] == pytest.approx(1)
    np.testing.assert_allclose(shares @ found["marshallian"][0, 0], -shares)
    slutsky = shares[:, None] * found["hicksian"][0, 0]
    np.testing.assert_allclose(slutsky, slutsky.T)


def test_a_uniform_tax_is_a_loss_of_budget(fitted):
    fit = fitted("nonlinear")
    budget = fit.model.tables["households"]["budget"]
    result = fit.counterfactual(tax="s1=0.25,s2=0.25,s3=0.25", draws=2)
    np.testing.assert_allclose(
        result.by_household.loc["compensating_variation", "mean"], budget / 4, 1e-6
    )
    assert result.total.loc["tax_revenue", "mean"] == pytest.approx(budget.sum() / 5)


@pytest.mark.parametrize("kind", KINDS)
def test_predictions_reproduce_the_data(fitted, kind):
    fit = fitted(kind)
    predicted, observed = fit.predict().groupby("good").mean(), fit.model.data.shares
    for column, values in (("share", observed), ("probability_of_zero", observed == 0)):
        assert (abs(predicted[column] - values.mean(0)) < Z * values.std(0) / 120**0.5).all()
    assert fit.predictive_check()["p_value"].between(0.001, 0.999).all()


def test_a_saved_fit_answers_for_new_households(fitted, tmp_path):
    fit = fitted("nonlinear")
    fit.save(tmp_path)
    new = fit.model.tables["households"].drop(columns=["s1", "s2", "s3"])[:2]
    table = dz.load(tmp_path).elasticities(new, each=True, draws=5)
    pd.testing.assert_frame_equal(table, fit.elasticities(new, each=True, draws=5))
    assert table.index.names == ["elasticity", "row", "good", "with_respect_to"]
    prices = fit.virtual_prices(draws=20)
    assert len(prices) == (fit.model.data.shares == 0).sum()
    assert (prices["q97.5"] < prices["market_price"]).all()
    row, good = prices.index[0]
    assert prices["market_price"].iloc[0] == pytest.approx(
        fit.model.tables["households"].loc[row, f"p{good[1]}"]
    )


@pytest.mark.parametrize(
    "options", [{}, {"tax": "s9=1"}, {"tax": "s1"}, {"price_change": {"s1": -1}}]
)
def test_bad_scenarios_are_refused(fitted, options):
    with pytest.raises(dz.DataError):
        fitted("nonlinear").counterfactual(**options)
