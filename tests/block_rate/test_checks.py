"""The checks pass on bills that obey the model, and name the fault in those that do not."""

import json

import numpy as np
import pandas as pd
import pytest
from checks import edited, run

import demandzoo as dz
from benchmarks.bills import ELASTICITY, bills
from demandzoo.models.block_rate.checks import statistics
from demandzoo.models.block_rate.questions.replicated_bills import Replicates

ROWS = 2000  # one size, so that the fits share their compilations


def fitted(households, tariffs, **options):
    return dz.fit(dz.BlockRate(households, tariffs, covariates="members", **options))


def failed(fit):
    return list(fit.checks().query("passed == False").index)


@pytest.fixture(scope="module")
def sound():
    return fitted(*bills("normal", ROWS, 0))


@pytest.fixture(scope="module")
def away():
    return fitted(*bills("away", ROWS, 0))


def test_bills_from_the_model_pass(sound):
    table = sound.checks()
    assert list(table.index[:5]) == ["shape", "second opinion", "groups", "influence", "sense"]
    assert list(table.index[5:8]) == ["confounding", "equal elasticities", "perceived price"]
    assert list(table.index[8:]) == ["group influence", "table"]
    assert table["passed"].all()
    assert sound.run["checks_passed"] is True
    assert not sound.warnings
    assert "passed its checks" in repr(sound).splitlines()[1]
    assert abs(table.loc["second opinion", "figure"] - ELASTICITY) < 0.2


def test_empty_homes_fail_and_name_the_mixture(away):
    assert away.converged
    assert away.summary().loc["price_elasticity", "q97.5"] < 2 * ELASTICITY
    assert {"shape", "second opinion"} <= set(failed(away))
    assert 'heterogeneity="mixture"' in away.checks().loc["shape", "remedy"]
    assert away.run["checks_passed"] is False


def test_a_failure_comes_before_every_number(away, tmp_path):
    away.save(tmp_path)
    assert json.loads((tmp_path / "run.json").read_text())["checks"][0]["passed"] is False
    page = (tmp_path / "report.html").read_text()
    assert page.index("Do not rely") < page.index("Failed check (shape)") < page.index("A 1% rise")
    assert 'class="good' not in page
    assert 'class="answer"' not in page
    assert "could not be made" not in page
    assert repr(away).index("Failed check") < repr(away).index("q97.5")

    change = dz.load(tmp_path).counterfactual(uniform_price=2.0, draws=10)
    assert repr(change).startswith("Warning: Failed check (shape)")
    assert change.report().index("Failed check") < change.report().index("Total use changes")
    words = "counterfactual", tmp_path, "--uniform-price", 2, "--draws", 10
    assert [run(*words).exit_code, run(*words, "--strict").exit_code] == [0, 4]


def between_towns(households, tariffs):
    """The standard error of the instrumented slope in a regression on the twelve towns' means."""
    prices = tariffs.pivot_table("price", "tariff", tariffs.groupby("tariff").cumcount())
    upper = tariffs.pivot_table("upper", "tariff", tariffs.groupby("tariff").cumcount())
    town, use = households["town"], households["quantity"]
    block = (use.to_numpy()[:, None] > upper.loc[town].to_numpy()).sum(1)
    own = pd.Series(np.log(prices.loc[town].to_numpy()[np.arange(len(use)), block]))
    y, x = ((side - side.mean()).groupby(town).mean() for side in (np.log(use), own))
    z = np.log(prices[1]) - np.log(prices[1]).mean()
    errors = y - x * (z @ y) / (z @ x)
    return errors.std(ddof=2) * np.linalg.norm(z) / abs(z @ x)


def test_towns_that_differ_fail_and_get_a_robust_sd():
    tables = bills("towns", ROWS, 0)
    plain, grouped = fitted(*tables), fitted(*tables, groups="town")
    row = plain.checks().loc["groups"]
    assert not row["passed"]
    assert row["remedy"] == 'Fit again with groups="town".'
    assert grouped.converged
    assert not failed(grouped)
    robust = row["figure"] * plain.summary().loc["price_elasticity", "sd"]
    # `groups` weighs kinks and towns best, and a regression between towns ignores the kinks.
    assert grouped.summary().loc["price_elasticity", "sd"] < robust < between_towns(*tables)


def test_misread_meters_are_named():
    households, tariffs = bills("normal", ROWS, 1)
    households.loc[[17, 400, 1203], "quantity"] /= 1000
    row = fitted(households, tariffs).checks().loc["influence"]
    assert not row["passed"]
    assert {"17", "400", "1203"} <= set(row["meaning"].replace(",", "").split())


def test_use_that_rises_with_price_makes_no_sense():
    rng, price = np.random.default_rng(0), np.linspace(1, 3, 12)
    town = rng.integers(12, size=300)
    households = pd.DataFrame(
        {"tariff": town, "quantity": price[town] * rng.lognormal(2, 0.3, 300)}
    )
    tariffs = pd.DataFrame({"tariff": range(12), "upper": np.nan, "price": price})
    assert (
        "use rises with price"
        in dz.fit(dz.BlockRate(households, tariffs)).checks().meaning["sense"]
    )


def test_tariffs_that_differ_by_a_hair_rest_on_functional_form():
    households, tariffs = bills("normal", 15 * ROWS, 0)
    households = households[households["town"] == "town 0"][:ROWS]
    households = households.assign(tariff=np.resize(tariffs["tariff"].unique(), ROWS))
    first = tariffs[tariffs["tariff"] == "town 0"]
    copies = [first.assign(tariff=f"town {i}", price=first["price"] + i / 1e4) for i in range(12)]
    fit = dz.fit(dz.BlockRate(households, pd.concat(copies), covariates="members"), draws=600)
    assert "functional form" in fit.checks().loc["second opinion", "meaning"]
    assert sum("functional form" in line for line in fit.warnings) == 1
    assert fit.run["checks"][1]["caution"]


def test_checks_can_be_left_out_and_run_later(away, tmp_path):
    fit = dz.fit(away.model, checks=False)
    assert (fit.run["checks"], fit.run["checks_passed"], fit.warnings) == ([], None, [])
    assert "was not checked" in repr(fit)
    fit.save(tmp_path)
    later = dz.load(tmp_path)
    # A figure in sds from two searches for a mode is only as exact as they are.
    pd.testing.assert_frame_equal(later.checks(), away.checks(), atol=0.01)
    assert later.warnings == away.warnings


def test_strict_changes_only_the_status_of_a_failed_check(tmp_path):
    for name, table in zip(("bills", "tariffs"), bills("towns", ROWS, 0), strict=True):
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    words = "fit", "block-rate", tmp_path / "bills.csv", "--tariffs", tmp_path / "tariffs.csv"
    words += "--covariates", "members", "--out", tmp_path / "fit"
    extras = ["--strict"], [], ["--strict", "--groups", "town"], ["--strict", "--no-checks"]
    assert [run(*words, *extra).exit_code for extra in extras] == [4, 0, 0, 2]


def test_routine_counts_are_shown_quietly(tmp_path):
    households, tariffs = bills("normal", ROWS + 1, 0)
    fitted(households, tariffs, where="household > 0").save(tmp_path)
    fit = dz.load(tmp_path)
    assert fit.warnings == ["`where` kept 2,000 rows and left out 1."]
    assert '<p class="note">`where` kept' in fit.report()
    assert "Note: `where` kept" in repr(fit)
    assert "Warning" not in repr(fit)


def test_checks_follow_an_edited_program():
    halved = edited(dz.BlockRate, "+= price_elasticity * ", "+= price_elasticity / 2 * ")
    fit = fitted(*bills("normal", ROWS, 0), program=halved)
    assert not failed(fit)
    site = fit.summary().loc["price_elasticity"]
    reported = float(fit.checks().loc["sense", "meaning"].split()[4].rstrip("."))
    assert abs(reported - site["mean"] / 2) < site["sd"] / 2


@pytest.mark.long
def test_a_panel_with_empty_homes_fails_and_the_mixture_mends_it():
    tables = bills("empty", 1500, 0, periods=6)
    plain, mixed = (
        dz.fit(dz.BlockRatePanel(*tables, covariates="members", heterogeneity=kind))
        for kind in ("normal", "mixture")
    )
    assert "shape" in failed(plain)
    assert mixed.converged
    assert not failed(mixed)
    row = mixed.summary().loc["price_elasticity"]
    assert abs(row["mean"] - ELASTICITY) < 4 * row["sd"] < 0.6


def test_noise_in_a_large_groups_pull_raises_no_alarm():
    """The answer has nothing to do with the bills here, so no group can move it."""
    rng, codes = np.random.default_rng(0), np.minimum(np.arange(4000) // 20, 5)
    level = rng.normal(0, 0.01, (101, 1))
    logs = [level + rng.normal(0, 0.6, shape) for shape in ((101, 4000), (1, 4000))]
    logs[0][0] += np.array([1, -1, 0.5, -0.5, 1, 0])[codes]
    replicates = Replicates(*np.exp(logs, dtype=np.float32), None, False, None)
    found = statistics.grouping(replicates, rng.normal(-0.4, 0.15, 100), codes)
    assert found.p_value < 1e-6
    assert found.extra_sd < 0.05
