import jax
import numpy as np
import pandas as pd
import pytest
from checks import Z
from scipy import optimize

import demandzoo as dz
from demandzoo.kernels.block_rate.welfare import compensating_variation
from demandzoo.models.block_rate.questions import predictions
from demandzoo.models.block_rate.tariffs.schedules import Tariff, stack

BEFORE = Tariff(np.array([0.0, 1.0, 2.0]), np.array([1.0, 3.0]), 2.0)
AFTER = Tariff(np.array([0.6, 1.5, 3.0]), np.array([2.0, 4.0]), 1.0)


def best_utility(tariff, income, taste, beta):
    """Solve the consumer's problem by search, with the direct utility that the indirect implies."""

    def power(x, exponent):
        return np.log(x) if exponent == 0 else x**exponent / exponent

    def direct(use):
        rest = income - stack([tariff], np.zeros(1, int)).bill(np.array([use]))[0]

        def indirect(log_price):
            price = np.exp(log_price)
            return power(rest + price * use, 1 - beta[1]) - np.exp(taste) * power(
                price, 1 + beta[0]
            )

        return optimize.minimize_scalar(indirect, bounds=(-12, 2), options={"xatol": 1e-10}).fun

    inside = optimize.minimize_scalar(
        lambda x: -direct(x), bounds=(0.01, 12), options={"xatol": 1e-9}
    )
    return max(-inside.fun, *map(direct, tariff.upper))


@pytest.mark.parametrize("beta", [(-0.6, 0.3), (-1.0, 0.2), (-1.7, 1.0), (-0.5, 0.0)])
def test_compensating_variation_solves_the_consumers_problem(beta, x64):
    tastes = np.linspace(-0.5, 2.2, 7) - beta[1] * np.log(60)
    schedules = [stack([each], np.zeros(7, int)) for each in (BEFORE, AFTER)]
    income = np.full(7, 60.0) if beta[1] else None
    ours = compensating_variation(*schedules, tastes, *map(np.float64, beta), income)
    for taste, payment in zip(tastes, np.asarray(ours), strict=True):
        before = best_utility(BEFORE, 60, taste, beta)
        short, over = (best_utility(AFTER, 60 + payment + e, taste, beta) for e in (-1e-4, 1e-4))
        assert short < before < over


def test_all_price_elasticity_matches_a_finite_difference(awkward, awkward_fit):
    households, tariffs = awkward
    table = awkward_fit.elasticities(draws=8)
    posterior = {
        k: v[np.linspace(0, 15999, 8).round().astype(int)] for k, v in awkward_fit._draws().items()
    }

    def total(draw, price=1.0, income=1.0):
        one = {name: values[[draw, draw]] for name, values in posterior.items()}
        changed = households.assign(income=households["income"] * income)
        with jax.enable_x64(True):
            found = awkward_fit.model.economics.predict(
                one, changed, tariffs.assign(price=tariffs["price"] * price)
            )
        return np.log(found["mean"].sum())

    for row, keyword in (("all_prices", "price"), ("income", "income")):
        slopes = [(total(d, **{keyword: 1 + 1e-6}) - total(d)) / 1e-6 for d in range(8)]
        assert table.loc[row, "mean"] == pytest.approx(np.mean(slopes), abs=1e-5)
    assert table.loc["price_within_block", "mean"] < table.loc["all_prices", "mean"] < 0


def test_an_unchanged_tariff_changes_nothing(awkward, awkward_fit):
    result = awkward_fit.counterfactual(awkward[1], draws=50)
    changes = result.by_household.loc[["use_change", "bill_change", "compensating_variation"]]
    np.testing.assert_allclose(changes, 0, atol=1e-8)
    assert result.total.loc["use_before", "mean"] == pytest.approx(awkward[0]["quantity"].sum())
    assert result.failed_share == 0


def test_a_higher_fixed_charge_costs_just_that(awkward, awkward_fit):
    tariffs = awkward[1].assign(fixed=awkward[1]["fixed"] + 0.03)
    result = awkward_fit.counterfactual(tariffs, by="tariff", draws=50)
    np.testing.assert_allclose(result.by_household.loc["compensating_variation", "mean"], 0.03)
    totals = awkward[0].groupby("tariff")["quantity"].sum()
    np.testing.assert_allclose(result.by_group.loc["use_before", "mean"], totals)
    assert "undefined" in " ".join(result.warnings)  # some households spend their whole income


def test_tiles_add_up_and_match_the_prediction(awkward, awkward_fit, monkeypatch):
    monkeypatch.setattr(predictions, "_TILE_CELLS", 4000 * 15)
    result = awkward_fit.counterfactual(uniform_price=1.1, fixed=0.1, given_use=False, draws=4000)
    total = result.total["mean"]
    assert result.by_household.loc["use_after", "mean"].sum() == pytest.approx(total["use_after"])
    assert total["revenue_after"] == pytest.approx(40 * 0.1 + 1.1 * total["use_after"])
    flat = pd.DataFrame({"upper": [None], "price": [1.1], "fixed": [0.1]})
    expected = awkward_fit.predict(awkward[0].drop(columns="quantity"), flat, draws=4000)[
        "mean"
    ].sum()
    assert abs(total["use_after"] - expected) < Z * result.total.loc["use_after", "sd"] / 4000**0.5


def test_the_marginal_line_keeps_the_bill_at_observed_use(awkward_fit):
    """It touches the tariff from below, so nobody can lose by it."""
    table = awkward_fit.counterfactual(uniform_price="marginal", draws=50).by_household
    for loss in ("compensating_variation", "compensating_variation_at_intended_use"):
        assert (table.loc[loss, "q97.5"] < 1e-8).all()
        assert table.loc[loss, "mean"].min() < -1e-3


def test_draws_that_break_the_new_separability_are_counted(awkward_fit):
    steep = pd.DataFrame({"upper": [3000, None], "price": [1.0, 1.01]})
    result = awkward_fit.counterfactual(steep, draws=16_000)
    draws, income = awkward_fit._draws(), awkward_fit.model.tables["households"]["income"]
    gain = np.log1p(30 / income.to_numpy())[:, None] * draws["income_elasticity"]
    expected = (gain + np.log(1.01) * draws["price_elasticity"] > 0).any(0).mean()
    assert result.failed_share == pytest.approx(expected)
    assert "separability" in " ".join(result.warnings)


@pytest.mark.parametrize(
    "options", [{}, {"uniform_price": -1}, {"uniform_price": "x"}, {"uniform_price": 1, "by": "zz"}]
)
def test_bad_scenarios_are_refused(awkward_fit, options):
    with pytest.raises(dz.DataError):
        awkward_fit.counterfactual(**options)
