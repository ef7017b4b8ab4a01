"""Whole fits of the mixture, on simulated and on real bills."""

import numpy as np
import pandas as pd
import pytest
from checks import Z, assert_same_posterior

import demandzoo as dz
from benchmarks.bills import ELASTICITY, bills

SINGLE_FAMILY = {"quantity": "usage_ccf", "rounding": 1, "heterogeneity": "mixture"}


def elasticity(fit):
    assert fit.converged, fit.warnings
    return fit.summary().loc["price_elasticity"]


@pytest.mark.long
def test_the_mixture_sees_through_empty_homes(tmp_path):
    households, tariffs = bills("away", 1500, 0)
    households.loc[:59, "quantity"] = 0
    fit = dz.fit(dz.BlockRate(households, tariffs, covariates="members", heterogeneity="mixture"))
    row, zeros = elasticity(fit), fit.summary().loc["zero_share"]
    assert fit.run["sampler"]["name"] == "guided"
    assert abs(row["mean"] - ELASTICITY) < Z * row["sd"] < 0.3
    assert abs(zeros["mean"] - 61 / 1505) < Z * zeros["mcse"]  # its posterior is a Beta
    assert not fit.summary().index.str.contains("component").any()
    assert fit.run["checks_passed"]
    fit.save(tmp_path)
    assert "could not be made" not in (tmp_path / "report.html").read_text()
    assert dz.load(tmp_path).elasticities(draws=20).loc["all_prices", "mean"] < 0


@pytest.mark.long
def test_the_guided_sampler_agrees_with_nuts():
    tables = bills("away", 300, 0)
    model = dz.BlockRate(*tables, covariates="members", heterogeneity="mixture", components=3)
    guided, nuts = (dz.fit(model, sampler=x, draws=1500, checks=False) for x in ("auto", "nuts"))
    assert guided.run["sampler"]["name"] == "guided"
    assert_same_posterior(guided, nuts)


@pytest.mark.long
def test_the_mixture_costs_little_precision_on_normal_data():
    tables = bills("normal", 6000, 0)
    normal, mixed = (
        elasticity(dz.fit(dz.BlockRate(*tables, covariates="members", heterogeneity=kind)))
        for kind in ("normal", "mixture")
    )
    widths = [row["q97.5"] - row["q2.5"] for row in (normal, mixed)]
    print(f"\nWidths of the interval, normal and mixture: {np.round(widths, 3)}")
    assert widths[1] <= 2 * widths[0]


@pytest.mark.long
def test_compare_prefers_the_mixture_where_homes_are_away():
    tables = bills("away", 1500, 0)
    fits = {
        kind: dz.fit(dz.BlockRate(*tables, covariates="members", heterogeneity=kind))
        for kind in ("normal", "mixture")
    }
    normal = dz.compare(fits, draws=300).loc["normal"]
    assert normal["elpd_diff"] > Z * normal["diff_se"]
    assert normal["dic_rank"] == 2
    assert "failed a check" in normal["warning"]


@pytest.mark.long
def test_santa_monica_gets_an_honest_interval(public_data):
    folder, where = public_data / "santa-monica", "cust_class == 'RESIDENTIAL_SINGLE'"
    fit = dz.fit(
        dz.BlockRate(folder / "bills.csv", folder / "tariff.owrs", where=where, **SINGLE_FAMILY)
    )
    print(f"\n{fit}")
    assert -2 < elasticity(fit)["mean"] < 0
    assert "functional form" in fit.checks().loc["second opinion", "meaning"]


@pytest.mark.long
def test_three_years_of_santa_monica_converge_as_a_panel(public_data):
    folder = public_data / "santa-monica"
    tables = folder / "single-family-2014-2016.csv", folder / "tariff.owrs"
    ids = {"household": "cust_id", "period": "usage_date", "repeats": "sum"}
    fit = dz.fit(dz.BlockRatePanel(*tables, **ids, **SINGLE_FAMILY))
    print(f"\n{fit}")
    assert elasticity(fit)["mean"] < 0
    assert "functional form" in " ".join(fit.warnings)


@pytest.mark.long
@pytest.mark.parametrize("rounding", [None, 1])
def test_zeros_do_not_move_the_elasticity_in_colombia(public_data, rounding):
    tables = [
        pd.read_csv(public_data / "colombia-water" / f"{x}.csv") for x in ("households", "tariffs")
    ]
    options = {"covariates": "members + rooms + high_altitude", "rounding": rounding}
    whole, occupied = (
        elasticity(dz.fit(dz.BlockRate(*tables, where=where, heterogeneity="mixture", **options)))
        for where in (None, "quantity > 0")
    )
    print(f"\nWith and without zeros:\n{pd.DataFrame([whole, occupied])[['mean', 'sd']]}")
    assert abs(whole["mean"] - occupied["mean"]) < whole["sd"]
