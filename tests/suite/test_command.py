"""`demandzoo benchmark`."""

import pandas as pd
import pytest
from checks import run

import demandzoo as dz

SAMPLERS = """
import os, time
import numpy as np

def raises(target, key, chains):
    raise ValueError("<b>no</b> step size")

def gives_nan(target, key, chains):
    return np.full((chains, 100, target.dimension), np.nan)

def flat(target, key, chains):
    return np.zeros((100, target.dimension))

def one_chain(target, key, chains):
    return np.zeros((1, 100, target.dimension))

def dies(target, key, chains):
    os._exit(7)

def hangs(target, key, chains):
    time.sleep(600)
"""


def benchmark(folder, samplers, *options):
    (folder / "mine.py").write_text(SAMPLERS)
    listed = ",".join(x if x in ("auto", "nuts") else f"{folder}/mine.py:{x}" for x in samplers)
    done = run("benchmark", "two-block", "--samplers", listed, "--out", folder / "out", *options)
    assert done.exit_code == 0, done.output
    return pd.read_csv(folder / "out" / "results.csv")


def test_the_list_names_every_posterior():
    lines = run("benchmark", "--list").stdout.splitlines()
    assert [line.split()[0] for line in lines[1:]] == list(dz.posteriors().index)


def test_a_sampler_that_raises_gets_its_reason_and_the_next_is_run(tmp_path):
    table = benchmark(tmp_path, ["raises", "auto"], "--device", "cpu")
    assert list(table["passed"]) == [False, True]
    assert table["reason"][0] == "It raised ValueError in mine.py, line 6: <b>no</b> step size"
    ours = table.iloc[1]
    assert ours["ess"] > 400
    assert 0 < ours["seconds"] < ours["whole_seconds"]
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;no" in page
    assert "<b>no" not in page
    assert page.count("<figure") == 2
    assert "Processor" in page


@pytest.mark.long
def test_every_kind_of_failure_is_a_row(tmp_path):
    reasons = {
        "gives_nan": "NaN",
        "flat": "Give (chains, draws, 6)",
        "one_chain": "has 1 chains",
        "dies": "status 7",
        "hangs": "not finished after 25 seconds",
        "absent": "no function `absent`",
    }
    table = benchmark(tmp_path, reasons, "--time-limit", "25")
    assert not table["passed"].any()
    for expected, reason in zip(reasons.values(), table["reason"], strict=True):
        assert expected in reason


@pytest.mark.long
def test_nuts_and_auto_pass_with_few_chains_and_with_many(tmp_path):
    table = benchmark(tmp_path, ["auto", "nuts"], "--chains", "4,64")
    assert list(table["chains"]) == [4, 64, 4, 64]
    assert table["passed"].all(), table["reason"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["tokio"], "Did you mean 'tokyo'"),
        (["tokyo", "--samplers", "nut"], "Did you mean 'nuts'"),
        (["tokyo", "--samplers", "absent.py:f"], "no file absent.py"),
        (["tokyo", "--chains", "4;64"], "as in 4,64,1024"),
        (["tokyo", "--chains", "0"], "--chains"),
        (["tokyo", "--coordinates", "raw"], "plain"),
        (["tokyo", "--device", "abacus"], "Give --device cpu"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_run(tmp_path, words, message):
    done = run("benchmark", *words, "--out", tmp_path / "out")
    assert done.exit_code == 2
    assert message in done.stderr
    assert not (tmp_path / "out" / "results.csv").exists()


def test_a_users_own_results_file_is_not_replaced(tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    assert run("benchmark", "tokyo", "--out", tmp_path).exit_code == 2
    assert (tmp_path / "results.csv").read_text() == "mine"
