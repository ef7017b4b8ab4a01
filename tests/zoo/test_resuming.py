import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from checks import Toy, draws_of

import demandzoo as dz
from demandzoo.run import chains, checkpoints


def interrupted(monkeypatch, counted, *arguments, **options):
    """Stop a fit after 24 "steps" or "draws". Its pieces stay short, however fast the machine."""
    take = chains.Chains.record

    def take_or_stop(self, *given, **keywords):
        if getattr(self, counted) >= 24:
            raise KeyboardInterrupt
        take(self, *given, **keywords)

    with monkeypatch.context() as patch:
        patch.setattr(chains.Chains, "record", take_or_stop)
        patch.setattr(chains.Pace, "took", lambda *_: None)
        with pytest.raises(KeyboardInterrupt):
            dz.fit(*arguments, **options)


@pytest.mark.stack
@pytest.mark.parametrize(("sampler", "counted"), [("nuts", "steps"), ("auto", "draws")])
def test_a_resumed_run_has_the_draws_of_an_unbroken_one(tmp_path, monkeypatch, sampler, counted):
    options = {"sampler": sampler, "checkpoint": tmp_path, "thin": 2}
    whole = dz.fit(Toy(), sampler=sampler, thin=2)
    interrupted(monkeypatch, counted, Toy(), **options)
    assert 0 < checkpoints.find(tmp_path).arrays["steps"] < 1000
    with pytest.raises(dz.DataError, match="have changed: `seed`"):
        dz.fit(Toy(), **options, resume=True, seed=1)
    with pytest.raises(dz.DataError, match="have changed: the data"):
        dz.fit(Toy(rate=3.0), **options, resume=True)
    resumed = dz.fit(Toy(), **options, resume=True)
    np.testing.assert_array_equal(draws_of(resumed)["x"], draws_of(whole)["x"])
    resumed.save(tmp_path)
    assert not (tmp_path / checkpoints.FILE).exists()


def test_a_finished_fit_is_extended():
    short, whole = (dz.fit(Toy(), sampler="nuts", draws=draws) for draws in (50, 300))
    np.testing.assert_array_equal(draws_of(short.extend(300))["x"], draws_of(whole)["x"])
    with pytest.raises(dz.DataError, match="50 draws a chain already"):
        short.extend(10)


def test_an_unwritable_folder_is_found_before_sampling(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(Toy.parts.sampling, "plan", None)
    with pytest.raises(dz.DataError, match="cannot write here"):
        dz.fit(Toy(), checkpoint=tmp_path / "file" / "run")


@pytest.mark.long
def test_the_command_line_resumes_after_kill_9(tmp_path):
    made = dz.simulate("two-block")
    for name, table in made.tables.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    options = ["fit", "block-rate", "households.csv", "--tariffs", "tariffs.csv"]
    options += ["--draws", "600", "--thin", "25", "--out", "run"]
    # A fast machine would otherwise finish before its first checkpoint was due.
    eager = (
        "import runpy; from demandzoo.run import checkpoints; checkpoints.SECONDS = 0; "
        "runpy.run_module('demandzoo', run_name='__main__')"
    )
    words = [sys.executable, "-c", eager, *options]
    with subprocess.Popen(words, cwd=tmp_path, stderr=subprocess.DEVNULL) as process:
        while not (tmp_path / "run" / checkpoints.FILE).exists() and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(signal.SIGKILL)
    assert process.returncode == -signal.SIGKILL
    words = [sys.executable, "-m", "demandzoo", *options, "--resume"]
    subprocess.run(words, cwd=tmp_path, check=True, capture_output=True)
    model = dz.BlockRate(tmp_path / "households.csv", tmp_path / "tariffs.csv")
    whole = dz.fit(model, draws=600, thin=25)
    np.testing.assert_array_equal(
        *(fit.idata.posterior["noise_sd"] for fit in (dz.load(tmp_path / "run"), whole))
    )

    record = json.loads((tmp_path / "run" / "run.json").read_text())
    (tmp_path / "run" / "run.json").write_text(json.dumps(record | {"format_version": 2}))
    with pytest.raises(dz.DataError, match="Upgrade demandzoo"):
        dz.load(tmp_path / "run")
