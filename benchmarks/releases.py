"""What a user waits for, beside the last release. Each entry times a process of its own."""

import functools
import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from benchmarks.measure import Row, Runner, Settings

RELEASE = "0475cfc"
_LOOP = """
import sys, time, demandzoo as dz
models = [dz.simulate("two-block", seed=seed).model for seed in range(1, 201)]
began = time.perf_counter()
fits = dz.fit_many(models, progress=False, checks=False)
print(time.perf_counter() - began, sum(fit.converged for fit in fits))
"""
_MILLION = """
import time, demandzoo as dz
model, began = dz.simulate("tokyo", households=1_000_000).model, time.perf_counter()
fit = dz.fit(model, progress=False)
print(time.perf_counter() - began, int(fit.converged))
"""


@functools.cache
def environment(released: bool) -> dict[str, str]:
    """With the release, or this checkout, first on the path.

    Both are installed as a user would, since an editable copy may have no compiled bytecode.
    """
    variables = {name: x for name, x in os.environ.items() if not name.startswith("JAX_")}
    folder = Path("build", RELEASE if released else "checkout").absolute()
    is_running_it = os.environ.get("PYTHONPATH") == str(folder)
    if not folder.exists() or not (released or is_running_it):
        shutil.rmtree(folder, ignore_errors=True)
        shutil.rmtree(Path("build", "lib"), ignore_errors=True)  # it keeps deleted modules
        source = f"git+{Path.cwd().as_uri()}@{RELEASE}" if released else "."
        words = ["-m", "pip", "install", "--quiet", "--no-deps", "--target", folder, source]
        subprocess.run([sys.executable, *words], check=True)
    return variables | {"PYTHONPATH": str(folder)}


@functools.cache
def released_checkout() -> Path:
    """A folder with the release's own benchmarks, which import its modules by their paths."""
    folder = Path("build", f"{RELEASE}-benchmarks").absolute()
    archive = subprocess.run(
        ["git", "archive", RELEASE, "benchmarks"], capture_output=True, check=True
    )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def command_line(released: bool, after_another: bool) -> Runner:
    """`demandzoo fit` of `tokyo` with an empty cache, or after a fit with five rows more."""

    def run(settings: Settings) -> Row:
        with tempfile.TemporaryDirectory() as folder:
            variables = environment(released) | {"XDG_CACHE_HOME": str(Path(folder, "first"))}

            def timed(line: str) -> float:
                began = time.perf_counter()
                words = [sys.executable, "-m", "demandzoo", *line.split()]
                subprocess.run(words, cwd=folder, env=variables, check=True, capture_output=True)
                return time.perf_counter() - began

            timed("simulate tokyo --out .")
            lines = Path(folder, "households.csv").read_text().splitlines()
            Path(folder, "fewer.csv").write_text("\n".join(lines[:-5]))
            options = "--tariffs tariffs.csv --covariates members+rooms+floor"
            variables["XDG_CACHE_HOME"] = str(Path(folder, "empty"))
            seconds = timed(f"fit block-rate households.csv {options} --out one")
            if after_another:
                seconds = timed(f"fit block-rate fewer.csv {options} --out other")
        return {"converged": True, "cold": seconds}

    return run


def _script(code: str, fits: int, released: bool) -> Runner:
    def run(settings: Settings) -> Row:
        words = [sys.executable, "-c", code]
        variables = environment(released)
        done = subprocess.run(words, env=variables, check=True, capture_output=True, text=True)
        seconds, converged = done.stdout.split()
        return {"converged": int(converged) == fits, "cold": float(seconds)}

    return run


def many_fits(released: bool) -> Runner:
    """200 data sets of `two-block`. The time includes compiling."""
    return _script(_LOOP, 200, released)


def million_bills(released: bool) -> Runner:
    """A default fit, with any checks."""
    return _script(_MILLION, 1, released)
