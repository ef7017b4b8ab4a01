import numpy as np
import pandas as pd
import pytest
from checks import assert_recovers, assert_same_draws, assert_same_posterior, draws_of, run

import demandzoo as dz


@pytest.mark.parametrize("design", ["two-block", pytest.param("tokyo", marks=pytest.mark.long)])
def test_designs_recover_their_true_values(design):
    made = dz.simulate(design, seed=0)
    fit = dz.fit(made.model)
    assert_recovers(fit, made.truth)
    assert fit.predictive_check()["p_value"].between(0.001, 0.999).all()
    assert not fit.warnings


@pytest.mark.parametrize(
    "options",
    [
        {"sampler": "nuts"},
        pytest.param({"sampler": "gibbs", "thin": 10, "draws": 2000}, marks=pytest.mark.long),
        pytest.param(
            {"sampler": "gibbs", "thin": 10, "draws": 2000, "scale_move": False},
            marks=pytest.mark.long,
        ),
    ],
    ids=str,
)
def test_samplers_agree(awkward_fit, options):
    assert_same_posterior(awkward_fit, dz.fit(awkward_fit.model, **options))


@pytest.mark.long
def test_samplers_agree_on_rounded_readings_without_income(awkward):
    households, tariffs = awkward
    coarse = households.drop(columns="income").assign(quantity=households["quantity"].round())
    assert (coarse["quantity"] == 0).any()
    model = dz.BlockRate(coarse, tariffs, rounding=1, priors="paper")
    assert_same_posterior(dz.fit(model), dz.fit(model, sampler="gibbs", thin=10, draws=3000))


def test_units_change_no_elasticity(awkward, awkward_fit):
    households, tariffs = awkward
    money, volume = 100.0, 748.0
    model = dz.BlockRate(
        households.eval(
            f"quantity = quantity * {volume}\nincome = income * {money}\nz = z * 9 + 4"
        ),
        tariffs.assign(
            upper=tariffs["upper"] * volume,
            price=tariffs["price"] * money / volume,
            fixed=tariffs["fixed"] * money,
        ),
        covariates="z",
    )
    one, other = draws_of(awkward_fit), draws_of(dz.fit(model, draws=4000, seed=1))
    assert_same_draws({name: one[name] for name in one if "effect" not in name}, other)


@pytest.mark.long
def test_flat_tariffs_warn_of_what_they_cannot_tell(awkward):
    households, _ = awkward
    model = dz.BlockRate(households, pd.DataFrame({"upper": [None], "price": [2.0]}), income=None)
    fit = dz.fit(model)
    assert "posterior is its prior" in fit.warnings[0]
    assert "Every tariff is flat" in fit.warnings[1]
    row = fit.summary().loc["price_elasticity"]
    assert abs(row["mean"]) < 4 * row["mcse"]
    assert abs(row["sd"] - 2) < 4 * 2 / np.sqrt(2 * row["ess_tail"])


def test_santa_monica_fits_from_the_command_line(public_data, tmp_path):
    (tmp_path / "tariff.csv").write_text("upper,price\n14,2.87\n40,4.29\n148,6.44\n,10.07\n")
    result = run(
        *("fit", "block-rate", public_data / "santa-monica" / "bills.csv"),
        *("--tariffs", tmp_path / "tariff.csv", "--quantity", "usage_ccf", "--rounding", 1),
        *("--where", "cust_class == 'RESIDENTIAL_SINGLE'", "--out", tmp_path / "fit"),
    )
    assert result.exit_code == 0, result.output
    fit = dz.load(tmp_path / "fit")
    assert "functional form" in " ".join(fit.warnings)
    assert "far in the tail of its prior" in " ".join(fit.warnings)
    assert not fit.checks().loc[["shape", "sense"], "passed"].any()
    # The other mode, 1,700 log units lower, has heterogeneity_sd near 0.1.
    assert fit.summary().loc["heterogeneity_sd", "q2.5"] > 1
