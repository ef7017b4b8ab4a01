import numpy as np
import pandas as pd
import pytest
from checks import Z, run
from scipy.special import logsumexp

import demandzoo as dz
from demandzoo.models.block_rate.questions.predictions import log_likelihood


def test_household_effects_follow_their_posterior(small_fit, x64):
    model, values = small_fit.model, {name: x[0] for name, x in small_fit._draws().items()}
    repeated = {name: np.broadcast_to(x, (4000, *x.shape)) for name, x in values.items()}
    table = model.economics.household_effects(repeated, draws=4000)
    grid = np.linspace(-2.5, 2.5, 201)
    levels = {name: x[:201] for name, x in repeated.items()} | {
        "household_effect": np.tile(grid[:, None, None], (1, 12, 1))
    }
    log_densities = (
        pd.DataFrame(log_likelihood(model.program, levels, model.data).T)
        .groupby(model.data.household)
        .sum()
    )
    weight = np.exp(log_densities.to_numpy() - (grid / values["effect_sd"]) ** 2 / 2)
    expected = values["effect"][0] + weight @ grid / weight.sum(1)
    # Four Metropolis passes between draws leave well over half of them effective.
    assert (abs(table["mean"] - expected) < Z * table["sd"] / np.sqrt(2000)).all()


@pytest.mark.long
def test_known_households_use_their_own_effects(small, small_fit, tmp_path):
    small_fit.save(tmp_path)
    effects = small_fit.household_effects()["mean"].droplevel(1)
    new = pd.DataFrame(
        {
            "household": [effects.idxmin(), "new", effects.idxmax()],
            "period": 9,
            "tariff": "c",
            "z": 0.0,
        }
    )
    predicted = dz.load(tmp_path).predict(new)
    assert predicted["mean"].is_monotonic_increasing
    d = small_fit._draws()  # on a flat tariff, use is log-normal
    variance = d["effect_sd"][:, 0] ** 2 + d["noise_sd"] ** 2 + d["heterogeneity_sd"] ** 2
    expected = np.exp(d["effect"][:, 0] + d["price_elasticity"] * np.log(1.6) + variance / 2).mean()
    assert abs(predicted["mean"][1] - expected) < Z * predicted["sd"][1] / np.sqrt(1000)
    result = small_fit.counterfactual(
        small[1].assign(price=small[1]["price"] * 1.2), by="household", draws=50
    )
    assert (
        result.total.loc["use_change", "q97.5"]
        < 0
        < result.total.loc["compensating_variation", "q2.5"]
    )
    assert "household_effect" not in small_fit.idata.posterior


def test_comparison_with_the_cross_section(small, small_fit, tmp_path, x64):
    pooled = dz.fit(dz.BlockRate(*small, covariates="z"))
    table = dz.compare({"panel": small_fit, "pooled": pooled})
    assert table.loc["panel", "likelihood"] == "each bill, given its household's effects"
    draws = pooled.model.economics.pointwise(pooled._draws(), 4000, 0).draws
    plain = -(logsumexp(-draws, 0) - np.log(len(draws))).sum()  # importance sampling, unsmoothed
    assert abs(table.loc["pooled", "elpd_loo"] - plain) < Z * draws.sum(1).std() / np.sqrt(250)
    assert 2 < table.loc["pooled", "p_dic"] < 5 < table.loc["panel", "p_dic"]

    pooled.save(tmp_path / "a")
    small_fit.save(tmp_path / "b")
    assert "elpd_loo" in run("compare", tmp_path / "a", tmp_path / "b").stdout
    other = dz.fit(dz.BlockRate(small[0][::-1], small[1], covariates="z"), draws=50)
    with pytest.raises(dz.DataError, match="different data"):
        dz.compare({"pooled": pooled, "other": other})
    with pytest.raises(dz.DataError, match="offers no likelihood"):
        dz.simulate("many-markets", markets=3).model.economics.pointwise({}, 100, 0)


def test_repeated_periods_are_listed_or_added_up(small):
    twice = pd.concat([small[0], small[0][3:4]], ignore_index=True)
    with pytest.raises(dz.DataError, match=r'rows 3 \(\d+\), 48 \(\d+\).*"sum"'):
        dz.BlockRatePanel(twice, small[1])
    model = dz.BlockRatePanel(twice, small[1], repeats="sum")
    assert model.data.quantity[3] == 2 * small[0]["quantity"][3]
    assert "Added up 2 bills" in model.warnings[0]


def test_dates_are_periods_and_gaps_break_lags(small):
    bills = small[0]
    dated = bills.assign(
        period=pd.date_range("2015-11-01", periods=5, freq="2MS")[bills["period"]].astype(str)
    )
    one, other = (dz.BlockRatePanel(each, small[1], serial="ar1").data for each in (bills, dated))
    np.testing.assert_array_equal(one.periods, other.periods)

    lagged = dz.BlockRatePanel(dated, small[1], lag=True)
    earlier = bills.assign(period=bills["period"] + 1)
    expected = bills.merge(earlier, on=["household", "period"], suffixes=("", "_before"))
    np.testing.assert_allclose(lagged.data.covariates[1], np.log(expected["quantity_before"]))
    assert f"{48 - len(expected)} bills have no bill in the period before" in lagged.warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"varying": "z"}, "which `covariates` lacks"),
        ({"household": "account"}, "no column 'account'"),
        ({"period": "tariff", "serial": "ar1"}, "neither a number nor a date"),
        ({"effects": "mixed"}, "Choose one of"),
    ],
)
def test_bad_options_are_explained(small, options, message):
    with pytest.raises(dz.DataError, match=message):
        dz.BlockRatePanel(*small, **options)
