import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from checks import run

import demandzoo as dz
from demandzoo.models.common.priors import from_text, to_text
from demandzoo.results import frames, saving
from demandzoo.results.arviz_data import arviz


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """The folder that `simulate` wrote, and the `fit` command that it printed, which has run."""
    folder = tmp_path_factory.mktemp("a folder")
    words = shlex.split(run("simulate", "two-block", "--out", folder).stdout)[1:]
    assert run(*words).exit_code == 0
    return folder, words[:-1]


@pytest.mark.stack
def test_fit_writes_the_files_of_the_contract(fitted):
    out = fitted[0] / "fit"
    summary = pd.read_csv(out / "summary.csv")
    assert ",".join(summary) == (
        "parameter,mean,sd,q2.5,q97.5,mcse,ess_bulk,ess_tail,r_hat,inefficiency,geweke_p"
    )
    assert list(summary["parameter"]) == list(pd.read_csv(fitted[0] / "truth.csv")["parameter"])
    record = json.loads((out / "run.json").read_text())
    assert (record["format_version"], record["converged"], record["seed"]) == (1, True, 0)
    assert set(record["seconds"]) == {"compile", "warmup", "sampling"}
    opened = arviz().from_netcdf(out / "posterior.nc")
    assert float(opened.posterior["effect"].sel(covariate="z").mean()) == pytest.approx(
        summary["mean"][3]
    )
    assert len(arviz().summary(dz.load(out).idata)) == 6


@pytest.mark.parametrize("sampler", ["auto", "gibbs"])  # the second records no statistics
def test_a_loaded_fit_answers_as_the_first_did(sampler, tmp_path):
    made = dz.simulate("two-block")
    households = made.households.assign(kind=pd.Categorical(["b", "=a"] * 500, ["b", "=a"]))
    priors = {"price_elasticity": dist.Normal(-0.4, 0.2)}
    model = dz.BlockRate(households, made.tariffs, covariates="kind", priors=priors)
    fit = dz.fit(model, sampler=sampler, draws=50, warmup=50)
    fit.save(tmp_path)
    again = dz.load(tmp_path)
    pd.testing.assert_frame_equal(again.summary(), fit.summary(), check_index_type=False)
    pd.testing.assert_frame_equal(again.predict(households[:3]), fit.predict(households[:3]))
    assert again.run["priors"] == {"price_elasticity": "Normal(loc=-0.4, scale=0.2)"}
    assert again.warnings == fit.warnings
    with pytest.raises(dz.DataError, match="only categories"):
        again.predict(households[:3].assign(kind="c"))

    result = run("counterfactual", tmp_path, "--uniform-price", 1, "--by", "kind", "--draws", 9)
    assert result.exit_code == 3  # the fit behind it has not converged
    assert "use_change,'=a," in (tmp_path / "counterfactual" / "by_group.csv").read_text()


@pytest.mark.long
def test_an_edited_program_runs_from_the_command_line(fitted, tmp_path):
    source = run("source", "block-rate").stdout.replace("Normal(0.0, 2.0)", "Normal(-1.5, 0.001)")
    (tmp_path / "mine.py").write_text(source)
    result = run(*fitted[1], tmp_path, "--program", tmp_path / "mine.py", "--draws", 20)
    assert result.exit_code == 3
    assert dz.load(tmp_path).summary()["mean"].iloc[0] == pytest.approx(-1.5, abs=0.01)
    result = run("counterfactual", tmp_path, "--uniform-price", 1)
    assert result.exit_code == 2
    assert "--program" in result.stderr


@pytest.mark.parametrize(
    "extra", [("--quantity", "use"), ("--priors", "x=Normal(0,1)"), ("--chains", 0)]
)
def test_bad_input_exits_2_and_keeps_the_earlier_result(fitted, extra):
    before = {path: path.read_bytes() for path in (fitted[0] / "fit").iterdir()}
    result = run(*fitted[1], fitted[0] / "fit", *extra)
    assert result.exit_code == 2
    assert "Error: " in result.stderr
    assert {path: path.read_bytes() for path in (fitted[0] / "fit").iterdir()} == before


def test_check_describes_without_fitting(fitted):
    result = run("check", *fitted[1][1:-1])
    assert result.exit_code == 0
    assert "1,000 bills" in result.stdout


@pytest.mark.parametrize("design", ["two-block", "tokyo-panel", "linear-1", "many-markets"])
def test_check_and_help_do_not_load_jax(design, tmp_path):
    words = ["check", *shlex.split(run("simulate", design, "--out", tmp_path).stdout)[2:-2]]
    for given in (words, [*words[:2], "--help"], ["--help"]):
        command = [sys.executable, "-X", "importtime", "-m", "demandzoo", *given]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        assert "click" in done.stderr
        assert not re.search(r"\| +jax$", done.stderr, re.MULTILINE)
    wrong = run(*words, "--priors", "x=Normal(0,1)")
    assert "is not a site" in wrong.stderr


def test_a_failed_save_leaves_the_earlier_result_whole(fitted, tmp_path, monkeypatch):
    fit = dz.load(fitted[0] / "fit")
    fit.save(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(saving, "write_csv", full_disk)
    with pytest.raises(dz.DataError, match="No space left"):
        fit.save(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_crash_while_moving_files_leaves_the_new_result_whole(fitted, tmp_path, monkeypatch):
    fit = dz.load(fitted[0] / "fit")
    fit.save(tmp_path)
    fit.run["warnings"] = ["the second"]

    def crash(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", crash)
        with pytest.raises(KeyboardInterrupt):
            fit.save(tmp_path)
    assert dz.load(tmp_path).warnings == ["the second"]


@pytest.mark.parametrize("name", ["run.json", "posterior.nc", "inputs.npz"])
def test_a_damaged_file_is_named(fitted, tmp_path, name):
    dz.load(fitted[0] / "fit").save(tmp_path)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:200])
    with pytest.raises(dz.DataError, match=f"{name} is damaged"):
        dz.load(tmp_path)


def test_frames_survive_packing():
    frame = pd.DataFrame(
        {
            "id": ["007", None],
            "n": [1, 2],
            "x": [0.1, np.nan],
            "on": pd.to_datetime(["2016-03-01"] * 2),
        },
        index=pd.Index(["a", "b"], name="account"),
    )
    arrays = {}
    layout = json.loads(json.dumps(frames.pack(frame, "t", arrays)))
    pd.testing.assert_frame_equal(frames.unpack(layout, "t", arrays), frame)


@pytest.mark.parametrize(
    "prior",
    [dist.TruncatedNormal(-0.5, 0.25, high=0.0), dist.StudentT(4, 0, 2), dist.Uniform(-2, 0)],
)
def test_priors_survive_as_text(prior):
    assert from_text(to_text(prior), "x").log_prob(-0.3) == pytest.approx(prior.log_prob(-0.3))
