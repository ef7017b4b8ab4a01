"""Keeping a run's progress, so that it can be resumed or extended with the same draws."""

import contextlib
import hashlib
import inspect
import json
import os
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from demandzoo.models.answers.folders import current, explained
from demandzoo.models.common.definition import alike
from demandzoo.models.common.model import Model
from demandzoo.models.tables.errors import DataError
from demandzoo.results import saving
from demandzoo.results.saving import Record
from demandzoo.run.chains import Chains
from demandzoo.run.devices import leads

FILE = "checkpoint.npz"
SECONDS = 3.0
"""The least time between checkpoints. Writing them takes at most a twentieth of the run."""
_ADDED: Record = {
    "`heterogeneity`": "normal",
    "`estimator`": "likelihood",
    "`shocks`": "normal",
    "`conduct`": 0.0,
    "`errors`": "normal",
}
"""Options that demandzoo 0.1.0 lacked, at the values that give its models. Others are None."""
_SAME_CHAINS = ("0.1.0",)
"""Versions of demandzoo whose saved chains this one carries on."""


class Progress(NamedTuple):
    """Where a run had got to."""

    identity: Record  # what must not change
    handover: str | None  # why the first sampler gave way, if it did
    seconds: dict[str, float]
    arrays: dict[str, np.ndarray]
    reports: tuple[dict[str, np.ndarray], dict[str, np.ndarray]]

    def keeps_chains_apart(self, chains: int) -> bool:
        """Whether each chain's state is saved by itself. A state has at least one scalar."""
        return sum(x.ndim == 0 for x in self.arrays.values()) > chains

    def packed(self, with_reports: bool) -> dict[str, np.ndarray]:
        arrays = self.arrays | {"about": np.frombuffer(json.dumps(self[:3]).encode(), np.uint8)}
        for group, values in zip(
            ("draw", "stat"), self.reports if with_reports else (), strict=False
        ):
            arrays |= {f"{group}.{name}": x for name, x in values.items()}
        return arrays

    @classmethod
    def unpacked(cls, arrays: dict[str, np.ndarray]) -> "Progress":
        identity, handover, seconds = json.loads(arrays["about"].tobytes())
        draws, stats = (
            {k[5:]: x for k, x in arrays.items() if k.startswith(g)} for g in ("draw.", "stat.")
        )
        kept = {k: x for k, x in arrays.items() if k.startswith(("state.", "steps", "warp"))}
        return cls(identity, handover, seconds, kept, (draws, stats))


def identity_of(model: Model, record: Record) -> Record:
    """The data, the program and the options, as things to compare."""
    data = hashlib.sha256()
    for leaf in jax.tree.leaves(model.definition.as_read):
        data.update(np.ascontiguousarray(leaf).tobytes())
    source = ""
    with contextlib.suppress(OSError, TypeError):
        source = inspect.getsource(model.definition.function) if model.definition.edited else ""
    found = {
        "the data": data.hexdigest(),
        "the program": hashlib.sha256(source.encode()).hexdigest(),
    }
    found |= {"the model": record["model"], "the priors": record["priors"]}
    found |= {"fingerprint": record["fingerprint"]} if "fingerprint" in record else {}
    found |= {f"`{name}`": value for name, value in record["options"].items()}
    versions = {name: record["versions"][name] for name in ("demandzoo", "jax", "numpyro")}
    return json.loads(json.dumps(found | {"the package versions": versions}))


def _changes(before: Record, now: Record) -> list[str]:
    """What differs between two identities. `checks` has no bearing on the draws."""
    before = _ADDED | before
    now = _ADDED | now
    versions = before.get("the package versions", {})
    if versions.get("demandzoo") in _SAME_CHAINS:
        before["the package versions"] = versions | {
            "demandzoo": now["the package versions"]["demandzoo"]
        }
    prints = [side.pop("fingerprint", None) for side in (before, now)]
    changed = [
        name for name in now | before if name != "`checks`" and now.get(name) != before.get(name)
    ]
    if all(prints) and not alike(*prints):
        changed.append("the program or its priors")
    return changed


def require_same(progress: Progress, identity: Record, finished: bool) -> None:
    free = ("`draws`", "`max_draws`") if finished else ()
    if changed := [name for name in _changes(progress.identity, identity) if name not in free]:
        raise DataError(
            f"The run cannot be carried on, because these have changed: {', '.join(changed)}. "
            "Put them back, or start afresh without `resume`."
        )


def find(folder: Path) -> tuple[Progress, bool] | None:
    """An unfinished run in this folder, or else its finished fit, and whether it is the latter."""
    if (folder / FILE).is_file():
        with saving.opened(folder, FILE) as path, np.load(path, allow_pickle=False) as arrays:
            return Progress.unpacked(dict(arrays)), False
    if current(folder, "run.json").is_file():
        return of_finished(saving.read(folder)), True
    return None


def of_finished(saved: saving.Saved) -> Progress:
    draws, stats = (
        {str(k): x.to_numpy() for k, x in saved.groups[g].items()}
        for g in ("posterior", "sample_stats")
    )
    return Progress.unpacked(saved.chains)._replace(reports=(draws, stats))


def discard(folder: Path, chains: dict[str, np.ndarray]) -> None:
    """Remove the checkpoint of this very run, now that it is saved. Another run's stays."""
    with contextlib.suppress(DataError, OSError):
        found = find(folder) if (folder / FILE).is_file() else None
        if found and not _changes(found[0].identity, Progress.unpacked(chains).identity):
            (folder / FILE).unlink()


class Keeper:
    """Writes a checkpoint now and then. Each replaces the last in one rename."""

    def __init__(self, folder: Path | None, identity: Record, seconds: dict[str, float]) -> None:
        self.folder = folder
        self.identity = identity
        self.seconds = seconds
        self.handover: str | None = None
        self.due = time.monotonic() + SECONDS

    def progress(self, run: Chains) -> Progress:
        seconds = {phase: spent + run.seconds[phase] for phase, spent in self.seconds.items()}
        return Progress(self.identity, self.handover, seconds, run.snapshot(), run.collected())

    def keep(self, run: Chains, now: bool = False) -> None:
        if self.folder is None or not leads() or not (now or time.monotonic() > self.due):
            return
        began = time.monotonic()
        partial = self.folder / f".{FILE}.partial"
        with explained(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            try:
                with partial.open("wb") as file:
                    np.savez(
                        file, allow_pickle=False, **self.progress(run).packed(with_reports=True)
                    )
                    file.flush()
                    os.fsync(file.fileno())
                partial.replace(self.folder / FILE)
            finally:
                partial.unlink(missing_ok=True)
        self.due = time.monotonic() + max(SECONDS, 20 * (time.monotonic() - began))
