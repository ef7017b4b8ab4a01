"""The screens of a table, and what a fit makes of them."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from checks import run
from scipy import stats

import demandzoo as dz
from benchmarks import faults, surveys, utilities, villages
from benchmarks.bills import bills
from demandzoo.models.common.checks.influence import most_influential
from demandzoo.models.common.screens.zeros import _chance_of_so_many
from demandzoo.registry import inputs_class

BlockRate = inputs_class("block-rate")


@pytest.mark.parametrize("table", faults.SOUND)
def test_a_sound_table_passes(table):
    assert [faults.screened(table, seed) for seed in range(2)] == [[], []]


@pytest.mark.parametrize("name", faults.FAULTS)
def test_a_fault_is_named_by_its_cause(name):
    assert faults.is_named(faults.FAULTS[name], seed=1)


@pytest.mark.long
@pytest.mark.parametrize("name", faults.FAULTS)
def test_nine_in_ten_are_named(name):
    assert sum(faults.is_named(faults.FAULTS[name], seed) for seed in range(40)) >= 36


def test_a_village_that_may_only_dislike_a_good_gets_a_caution():
    made = villages.villages("shared tastes", 800, seed=22)
    assert (made.table.groupby("village")["s2"].sum() == 0).sum() == 1
    [zeros] = inputs_class("translog")(made.table, **made.options).screened
    assert (zeros.name, zeros.passed, zeros.caution) == ("false zeros", True, True)
    assert zeros.remedy.startswith("Keep those households")

    spoil = faults.FAULTS["an unasked good as zero"].spoil
    unasked = spoil(made.table, np.random.default_rng(0))
    [zeros] = inputs_class("translog")(unasked, **made.options).screened
    assert (zeros.name, zeros.passed) == ("false zeros", False)
    assert "column 's3'" in zeros.meaning


@pytest.mark.parametrize("shape", [(9, 1), (4.5, 0.5)])
def test_the_chance_of_a_village_with_no_buyer_is_the_beta_binomials(shape):
    """The villages have its exact frequencies, apart from rounding and the one that is empty."""
    chances = stats.betabinom.pmf(np.arange(17), 16, *shape)
    counts = [1, *np.round(20_000 * chances[1:]).astype(int)]
    buyers = np.repeat(np.arange(17), counts)
    chance = _chance_of_so_many(buyers, np.full(len(buyers), 16), buyers == 0)
    assert chance == pytest.approx(1 - (1 - chances[0]) ** len(buyers), rel=0.02)


def test_no_public_table_fails(public_data):
    def market(name, **options):
        return inputs_class("market")(public_data / name / "products.csv", **options)

    read = [
        surveys.canada_spending(weights="wgt").inputs,
        surveys.mexico_food().inputs,
        surveys.recreation_kuhn_tucker().inputs,
        utilities.santa_monica_bills().inputs,
        market("europe-cars", characteristics="horsepower + fuel + weight"),
        market("tuna"),
        market("painkillers", where="shares > 0 and prices > 0 and firm_ids.notna()"),
    ]
    assert {check.name for each in read for check in each.screened} == {"table"}
    folder = public_data / "colombia-water"
    water = BlockRate(folder / "households.csv", folder / "tariffs.csv", rounding=1)
    [cut_off] = water.screened  # the source has no reading of 60 or more
    assert (cut_off.name, cut_off.passed) == ("trimmed tails", True)


@pytest.fixture(scope="module")
def with_amounts():
    table, tariffs = bills("normal", 1000, 0, rounded=True)
    households = BlockRate(table, tariffs).households
    return table.assign(amount=households.schedule.bill(households.quantity).round(2)), tariffs


def test_a_column_that_follows_from_use_makes_no_duplicates(with_amounts):
    table, tariffs = with_amounts
    assert BlockRate(table.drop(columns="household"), tariffs).screened[0].name == "table"


def test_billed_amounts_name_the_tariff_and_the_missing_charge(with_amounts):
    table, tariffs = with_amounts
    wrong = tariffs.assign(fixed=np.where(tariffs["tariff"] == "town 5", 4, 10))
    [found] = BlockRate(table, wrong).screened
    first = table.index[table["tariff"] == "town 5"][0]
    for words in (f"rows {first} (", "tariffs 'town 5' (100%).", "out by +6.00"):
        assert words in found.meaning
    renamed = table.rename(columns={"amount": "importe"})
    assert BlockRate(renamed, wrong).screened[0].name == "table"
    assert BlockRate(renamed, wrong, billed="importe").screened[0].passed is False
    assert BlockRate(renamed.assign(bill=renamed.index), tariffs).screened[0].name == "table"


def test_a_column_of_currencies_or_units_must_name_one(with_amounts):
    table, tariffs = with_amounts
    for column, names in (("currency", ["USD", "CAD"]), ("unit", ["m3", "ccf"])):
        mixed = table.assign(**{column: np.resize(names, len(table))})
        assert BlockRate(mixed, tariffs).screened[0].name == "currencies"
    assert BlockRate(table.assign(current_class="RES"), tariffs).screened[0].name == "table"


def test_check_screens_without_jax_and_can_be_strict(with_amounts, tmp_path):
    table, tariffs = with_amounts
    pd.concat([table, table]).to_csv(tmp_path / "bills.csv", index=False)
    tariffs.to_csv(tmp_path / "tariffs.csv", index=False)
    words = ["check", "block-rate", f"{tmp_path}/bills.csv", "--tariffs", f"{tmp_path}/tariffs.csv"]
    code = f"import sys; sys.modules['jax'] = None; from demandzoo.cli import main; main({words})"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "Failed check (duplicates)" in done.stdout
    assert "lines 1002, 1003" in done.stdout
    assert run(*words, "--strict").exit_code == 4


def test_a_faulty_table_comes_first_and_every_answer_says_so():
    table, tariffs = bills("normal", 250, 0)
    model = dz.BlockRate(pd.concat([table] * 4, ignore_index=True), tariffs, covariates="members")
    fit = dz.fit(model, checks=False, chains=2)
    assert fit.run["checks_passed"] is False
    assert fit.warnings[0].startswith("Failed check (duplicates)")
    failed = fit.checks().query("passed == False")
    assert failed.index[0] == "duplicates"
    assert len(failed) > 1
    assert failed["remedy"][1:].str.startswith("Mend the table first").all()
    with pytest.warns(UserWarning, match="Failed check"):
        answer = fit.elasticities(draws=10)
    assert answer.attrs["warnings"][0] == fit.summary().attrs["warnings"][0] == fit.warnings[0]
    with pytest.raises(dz.DataError, match=r"no keyword `tarifs`. Did you mean 'tariffs'"):
        fit.counterfactual(tarifs=tariffs)
    with pytest.raises(dz.DataError, match=r"below 2\*\*63"):
        fit.predict(seed=2**64)


def test_the_jackknife_is_that_of_a_regression_without_each_group():
    rng = np.random.default_rng(0)
    codes = np.arange(60) % 6
    x = rng.normal(size=60) * np.where(codes == 4, 5, 1)
    y = rng.normal(size=60) + x * (codes == 4)
    slope = x @ y / (x @ x)
    found = most_influential(x / (x @ x), y - slope * x, codes)
    rest = codes != 4
    assert found.group == 4
    assert found.change == pytest.approx(x[rest] @ y[rest] / (x[rest] @ x[rest]) - slope)
    assert found.widening == pytest.approx(np.linalg.norm(x) / np.linalg.norm(x[rest]))
