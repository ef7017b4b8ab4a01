"""A whole tariff, household, market or village that carries the answer is named."""

import numpy as np
import pytest

import demandzoo as dz
from benchmarks import markets
from benchmarks.bills import bills
from benchmarks.histories import history
from benchmarks.villages import villages

long = pytest.mark.long


def carried_by(model):
    row = dz.fit(model, chains=2).checks().loc["group influence"]
    assert not row["passed"], row["meaning"]
    return row["meaning"]


def test_a_tariff_whose_prices_are_wrong():
    table, tariffs = bills("normal", 1000, 0)
    tariffs.loc[tariffs["tariff"] == "town 7", "price"] *= 5
    assert "of tariff 'town 7'" in carried_by(dz.BlockRate(table, tariffs, covariates="members"))


@long
def test_a_few_bills_that_tip_the_balance_between_two_modes_are_no_alarm():
    """This sound panel has a mode with little noise, and one with little heterogeneity."""
    fit = dz.fit(dz.simulate("tokyo-panel", seed=0).model, sampler="independence", draws=200)
    assert any("2 separate modes" in warning for warning in fit.warnings)
    row = fit.checks().loc["influence"]
    assert row["meaning"].startswith("Without rows")
    assert row["passed"], row["meaning"]


@long
def test_a_mode_that_a_coarse_lattice_makes_is_not_believed():
    """Six nodes put half the mass near an elasticity of -2.2, where no draw goes."""
    model = dz.BlockRatePanel(*bills("normal", 600, 36, periods=6), covariates="members")
    fit = dz.fit(model, seed=36)
    assert (fit.idata.posterior["price_elasticity"] < -2).mean() < 0.005
    assert not any("separate modes" in warning for warning in fit.warnings)
    assert fit.run["checks_passed"], fit.warnings


@long
def test_a_household_whose_meter_changed_with_its_prices():
    made = history(24, 0, periods=24, rounded=False)
    table = made.bills
    is_new = table["tariff"].str.endswith("new")
    odd = table["household"][is_new].iloc[0]
    table["quantity"] *= np.where(is_new & (table["household"] == odd), 20, 1)
    model = dz.BlockRatePanel(table, made.tariffs, covariates="members + C(season)")
    town = table["town"][table["household"] == odd].iloc[0]
    assert any(name in carried_by(model) for name in (f"household '{odd}'", f"tariff '{town} "))


@pytest.mark.parametrize("estimator", [pytest.param("likelihood", marks=long), "moments"])
def test_a_market_whose_prices_are_doubled(estimator):
    products = markets.markets("bertrand", 12, 0)
    products.loc[products["market_ids"] == 7, "prices"] *= 2.2
    options = {"instruments": "w + I(market_ids == 7)"} if estimator == "moments" else {}
    model = dz.Market(products, **markets.OPTIONS, estimator=estimator, **options)
    assert "Without market 7" in carried_by(model)


@long
def test_a_village_whose_price_is_wrong():
    made = villages("villages", 800, 0)
    made.table.loc[made.table["village"] == 7, "p1"] *= 12
    assert "whose 'village' is 7" in carried_by(made.model())
