"""Running samplers on the fixed posteriors, one at a time and each in a new process.

So every run compiles afresh, and one that crashes or hangs spoils no other.
"""

import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from demandzoo.benchmarks import catalogue
from demandzoo.models.tables.errors import DataError, one_of, suggestion, whole_number
from demandzoo.registry import FAMILIES, model_class

Row = dict[str, Any]
NUTS = "nuts"
_MEASURES = [
    "passed",
    "ess",
    "seconds",
    "ess_per_second",
    "whole_seconds",
    "compile_seconds",
    "draws",
    "ms_per_draw",
    "evaluations",
    "worst_z",
    "r_hat",
    "reason",
]


class Entry(NamedTuple):
    posterior: str
    sampler: str  # one of ours, "nuts" for NumPyro's, or FILE.py:FUNCTION
    chains: int
    coordinates: str | None  # None for our samplers, which find their own
    seed: int

    @property
    def is_users(self) -> bool:
        return ".py:" in self.sampler


def _require_sampler(sampler: str) -> None:
    if ".py:" in sampler:
        path = sampler.rpartition(":")[0]
        if not Path(path).is_file():
            raise DataError(f"--samplers: there is no file {path}. Give FILE.py:FUNCTION.")
    elif sampler not in ("auto", NUTS):  # the others' names are known only once JAX has loaded
        ours = {name for each in FAMILIES for name in model_class(each).parts.sampling.samplers}
        names = ["auto", *sorted(ours)]
        if sampler not in names:
            raise DataError(
                f"--samplers: there is no sampler {sampler!r}.{suggestion(sampler, names)} Give "
                f"FILE.py:FUNCTION, or one of: {', '.join(names)}."
            )


def entries_for(
    posteriors: Sequence[str],
    samplers: Sequence[str],
    chains: Sequence[int],
    coordinates: Sequence[str],
    seed: int,
) -> list[Entry]:
    """Every combination, once. Whatever is known to be wrong is refused before any is run."""
    for name in posteriors:
        catalogue.require_known(name)
    for sampler in samplers:
        _require_sampler(sampler)
    for count in chains:
        whole_number("--chains", count, 1)
    for kind in coordinates:
        one_of("--coordinates", kind, catalogue.COORDINATES)
    whole_number("--seed", seed, 0)
    entries = []
    for name, sampler, kind, count in itertools.product(posteriors, samplers, coordinates, chains):
        entry = Entry(name, sampler, count, kind, seed)
        takes_points = entry.is_users or sampler == NUTS
        entries.append(entry if takes_points else entry._replace(coordinates=None))
    return list(dict.fromkeys(entries))


def _process(
    module: str, words: Sequence[str], device: str | None, limit: float | None = None
) -> subprocess.CompletedProcess[str]:
    variables = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    if device:
        variables["JAX_PLATFORMS"] = "cuda" if device == "gpu" else device
    return subprocess.run(
        # -P keeps a file in the working folder from standing in for a package of its name.
        [sys.executable, "-P", "-m", f"demandzoo.benchmarks.{module}", *words],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
        env=variables,
        timeout=limit,
    )


def _last_line(text: str) -> str:
    return (text.strip().splitlines() or [""])[-1][:500]


def machine(device: str | None) -> dict[str, str]:
    """The machine's description. It refuses a device that JAX cannot use."""
    done = _process("machine", [], device)
    if done.returncode:
        raise DataError(
            f"--device: JAX cannot use {device or 'its default device'}. Give --device cpu, or "
            f"install JAX for that device, as with pip install 'jax[cuda13]'. "
            f"({_last_line(done.stderr)})"
        )
    return json.loads(_last_line(done.stdout))


def row_for(entry: Entry, device: str | None, limit: float) -> Row:
    """The entry's results. If it fails in any way, they say why."""
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder, "row.json")
        words = [json.dumps(entry), repr(time.time()), str(answer)]
        try:
            done = _process("entry", words, device, limit)
            reason = f"Its process ended with status {done.returncode}. {_last_line(done.stderr)}"
        except subprocess.TimeoutExpired:
            reason = f"It had not finished after {limit:,.0f} seconds."
        found = json.loads(answer.read_bytes()) if answer.exists() else {"reason": reason.strip()}
    return entry._asdict() | {"passed": False} | found


def table_of(rows: list[Row], device: str) -> pd.DataFrame:
    """The table of results.csv."""
    columns = ["posterior", "sampler", "coordinates", "chains", *_MEASURES, "seed"]
    table = pd.DataFrame(rows).reindex(columns=columns).assign(device=device)
    return table.astype({"evaluations": float, "draws": "Int64"})
