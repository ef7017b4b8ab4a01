"""Options that are given twice, and ids in options."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from checks import run

import demandzoo as dz
from demandzoo.models.market.questions.scenarios import Scenario
from demandzoo.models.tables.ids import amounts_by

SAVED = Path(__file__).parents[1] / "saved-v1"
CHECK = ["check", "block-rate", "bills.csv", "--tariffs", "a.csv"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("bills.csv").write_text("quantity,income\n4,3000\n12,2800\n")
    Path("a.csv").write_text("upper,price\n10,2\n,3\n")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([*CHECK, "--tariffs", "b.csv"], "--tariffs is given more than once, as 'a.csv', 'b.csv'"),
        ([*CHECK, "--tariffs=b.csv", "--tariffs=a.csv"], "--tariffs is given more than once"),
        ([*CHECK, "--decimal", ".", "--decimal", ","], "--decimal is given more than once"),
        (["check", "block-rate-panel", "x", "--no-lag", "--lag"], "--lag and --no-lag are both"),
        (["fit", *CHECK[1:], "--out", "a", "--out", "b"], "--out is given more than once"),
        (["simulate", "two-block", "--seed", 1, "--seed", 2], "--seed is given more than once"),
        (["counterfactual", SAVED / "market", "--merge", "1,2", "--merge", "3,4"], "--merge is"),
        (["demo", "--seed", 1, "--seed", 2], "--seed is given more than once"),
        (["compare", "a", "--draws", 5, "b", "--draws", 6], "--draws is given more than once"),
        (["replicate", "market", "--out", "a", "--out", "b"], "--out is given more than once"),
        (
            [*CHECK, "--priors", "noise_sd=HalfNormal(1)", "--priors", "noise_sd=HalfNormal(2)"],
            "--priors gives noise_sd both HalfNormal(1) and HalfNormal(2)",
        ),
    ],
)
def test_two_values_for_one_option_are_refused(words, message):
    result = run(*words)
    assert result.exit_code == 2
    assert message in result.stderr
    assert "keep one" in result.stderr.lower()


@pytest.mark.parametrize(
    "more",
    [
        ["--tariffs", "a.csv"],
        ["--rounding", "1", "--rounding", "1.0"],
        ["--priors", "noise_sd=HalfNormal(1)", "--priors", "heterogeneity_sd=HalfNormal(2)"],
    ],
)
def test_the_same_value_twice_and_several_priors_are_fine(more):
    assert "The bills add up to 34.00." in run(*CHECK, *more).stdout


def test_the_same_flag_twice_is_fine():
    Path("bills.csv").write_text("household,period,quantity\n1,1,4\n1,2,12\n")
    result = run("check", "block-rate-panel", *CHECK[2:], "--no-lag", "--no-lag")
    assert "The bills add up to 34.00." in result.stdout


@pytest.mark.parametrize("words", [["--help"], [*CHECK, "--tariffs", "a.csv"]])
def test_help_and_check_do_not_load_jax(words):
    program = (
        "import sys; from demandzoo.cli import main; "
        "main(sys.argv[1:], standalone_mode=False); print('jax' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", program, *words], capture_output=True, text=True)
    assert done.stdout.splitlines()[-1] == "False"


def test_amounts_match_other_spellings_and_prefer_the_exact_one():
    notes = []
    amounts = amounts_by("MEAT.=0.1,a=0.2,A=0.3", ["meat", "A", "a"], "tax", notes)
    assert list(amounts) == [0.1, 0.3, 0.2]
    assert notes == ["`tax`: read 1 ids in another spelling: 'MEAT.' as 'meat'."]
    with pytest.raises(dz.DataError, match=r"`tax` gives 'meat' both 0\.1 and 0\.2"):
        amounts_by("meat=0.1,Meat.=0.2", ["meat"], "tax", [])


def test_firms_in_a_merger_or_a_sale_match_other_spellings():
    products = dz.load(SAVED / "market").model.tables["products"]
    names = products["firm_ids"].map(lambda firm: f"Firm {firm} Inc")
    model = dz.Market(products.assign(firm_ids=names))
    fitted, notes = model.inputs.products, []
    merge, owners = "firm 1 inc.,Ｆｉｒｍ 3 Inc", {"P1.": "Firm 1 Inc."}
    merged = Scenario.of(fitted, None, merge, None, {}, None, None, notes)
    np.testing.assert_array_equal(merged.owner, names.replace("Firm 3 Inc", "Firm 1 Inc"))
    sold = Scenario.of(fitted, None, None, owners, {}, None, None, notes)
    np.testing.assert_array_equal(sold.owner, names)
    assert "'Firm 1 Inc.' as 'Firm 1 Inc'" in notes[-1]

    typed = pd.concat([names[:1], names[1:] + "."])
    np.testing.assert_array_equal(
        pd.factorize(dz.Market(products.assign(firm_ids=typed)).inputs.products.firm)[0],
        pd.factorize(names)[0],
    )
