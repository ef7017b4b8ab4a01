"""Keeping a run's progress, so that it can be resumed or extended with the same draws."""

import contextlib
import functools
import hashlib
import json
import os
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from demandzoo.models.answers.folders import current, explained, require_ours
from demandzoo.models.common.definition import alike
from demandzoo.models.common.model import Model
from demandzoo.models.common.snapshots import Snapshot, source_of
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
    "`perception`": "marginal",
    "`estimator`": "likelihood",
    "`shocks`": "normal",
    "`conduct`": 0.0,
    "`errors`": "normal",
    "`slopes`": "free",
}
"""Options that demandzoo 0.1.0 lacked, at the values that give its models. Others are None."""
_FUNCTIONS = "the functions that the program calls"  # releases up to 0475cfc did not record this
_SAME_CHAINS = ("0.1.0",)
"""Versions of demandzoo whose saved chains this one carries on."""


class Progress(NamedTuple):
    """Where a run had got to."""

    identity: Record  # what must not change
    handover: str | None  # why the first sampler gave way, if it did
    seconds: dict[str, float]
    arrays: dict[str, np.ndarray]
    reports: tuple[dict[str, np.ndarray], dict[str, np.ndarray]]
    failed_claims: tuple[str, ...] = ()  # those that passed at first, and failed at the draws
    finished: bool = False  # whether this is a saved fit, and not an interrupted run
    sampler: str | None = None  # the name of a saved fit's sampler

    @property
    def is_from_a_release(self) -> bool:
        """Whether it was saved by a release up to 0475cfc, which numbered the arrays."""
        return any(name.startswith("state.") for name in self.arrays)

    def keeps_chains_apart(self, chains: int) -> bool:
        """Whether each chain's state is saved by itself. A state has at least one scalar."""
        return sum(x.ndim == 0 for x in self.arrays.values()) > chains

    def on_its_own_tables(self) -> "Progress":
        """For a model that was built from the fit's saved tables, so that its data are the same.

        Their digest need not be, since the last digit of a logarithm differs between processors.
        """
        return self._replace(identity=self.identity | {"the data": None})

    def packed(self, with_reports: bool) -> dict[str, np.ndarray]:
        about = json.dumps([self.identity, self.handover, self.seconds, *self.failed_claims])
        arrays = self.arrays | {"about": np.frombuffer(about.encode(), np.uint8)}
        for group, values in zip(
            ("draw", "stat"), self.reports if with_reports else (), strict=False
        ):
            arrays |= {f"{group}.{name}": x for name, x in values.items()}
        return arrays

    @classmethod
    def unpacked(cls, arrays: dict[str, np.ndarray]) -> "Progress":
        identity, handover, seconds, *failed_claims = json.loads(arrays["about"].tobytes())
        draws, stats = (
            {k[5:]: x for k, x in arrays.items() if k.startswith(g)} for g in ("draw.", "stat.")
        )
        kept = {
            k: x
            for k, x in arrays.items()
            if k.startswith(("sampler.", "states[", "steps", "state.", "warp"))
        }
        return cls(identity, handover, seconds, kept, (draws, stats), tuple(failed_claims))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def identity_of(model: Model, record: Record) -> Record:
    """The data, the program and the options, as things to compare."""
    data = hashlib.sha256()
    for leaf in jax.tree.leaves(model.definition.as_read):
        data.update(np.ascontiguousarray(leaf).tobytes())
    definition = model.definition
    main = "" if definition.only_priors_are_swapped else source_of(definition.function)
    found = {"the data": data.hexdigest(), "the program": _digest(main)}
    if isinstance(definition.program, Snapshot):
        found[_FUNCTIONS] = _digest("".join(definition.program.sources))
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
    ignored = {"`checks`", *([] if _FUNCTIONS in before else [_FUNCTIONS])}
    if before.get("the data") is None:
        ignored.add("the data")
    changed = [
        name for name in now | before if name not in ignored and now.get(name) != before.get(name)
    ]
    if all(prints) and not alike(*prints):
        changed.append("the program or its priors")
    return changed


def require_same(progress: Progress, identity: Record) -> None:
    free = ("`draws`", "`max_draws`") if progress.finished else ()
    if changed := [name for name in _changes(progress.identity, identity) if name not in free]:
        raise DataError(
            f"The run cannot be carried on, because these have changed: {', '.join(changed)}. "
            "Put them back, or start afresh without `resume`."
        )


def find(folder: Path) -> Progress | None:
    """An unfinished run in this folder, or else its finished fit."""
    if (folder / FILE).is_file():
        with saving.opened(folder, FILE) as path, np.load(path, allow_pickle=False) as arrays:
            return Progress.unpacked(dict(arrays))
    if current(folder, "run.json").is_file():
        return of_finished(saving.read(folder))
    return None


def of_finished(saved: saving.Saved) -> Progress:
    draws, stats = (
        {str(k): x.to_numpy() for k, x in saved.groups[g].items()}
        for g in ("posterior", "sample_stats")
    )
    sampler = saved.record["sampler"]["name"]
    progress = Progress.unpacked(saved.chains)
    return progress._replace(reports=(draws, stats), finished=True, sampler=sampler)


def discard(folder: Path, chains: dict[str, np.ndarray]) -> None:
    """Remove the checkpoint of this very run, now that it is saved. Another run's stays."""
    with contextlib.suppress(DataError, OSError):
        found = find(folder) if (folder / FILE).is_file() else None
        if found and not _changes(found.identity, Progress.unpacked(chains).identity):
            (folder / FILE).unlink()


class Keeper:
    """Writes a checkpoint now and then. Each replaces the last in one rename."""

    def __init__(self, folder: Path | None, identify: Callable[[], Record]) -> None:
        self.folder = folder
        self._identify = identify
        self.seconds = dict.fromkeys(("compile", "warmup", "sampling"), 0.0)  # before these chains
        self.handover: str | None = None
        self.failed_claims: list[str] = []
        self.due = time.monotonic() + SECONDS

    @functools.cached_property
    def identity(self) -> Record:
        """Worked out late, so that a fingerprint can compile during the search for a start."""
        return self._identify()

    def resume_from(self, earlier: Progress) -> None:
        self.seconds |= earlier.seconds
        self.handover = earlier.handover
        self.failed_claims = list(earlier.failed_claims)

    def seconds_with(self, run: Chains) -> dict[str, float]:
        return {phase: spent + run.seconds[phase] for phase, spent in self.seconds.items()}

    def progress(self, run: Chains) -> Progress:
        return Progress(
            self.identity,
            self.handover,
            self.seconds_with(run),
            run.snapshot(),
            run.collected(),
            tuple(self.failed_claims),
        )

    def keep(self, run: Chains, now: bool = False) -> None:
        if self.folder is None or not leads() or not (now or time.monotonic() > self.due):
            return
        began = time.monotonic()
        partial = self.folder / f".{FILE}.{uuid.uuid4().hex}.partial"
        with explained(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            try:
                with partial.open("xb") as file:
                    np.savez(
                        file, allow_pickle=False, **self.progress(run).packed(with_reports=True)
                    )
                    file.flush()
                    os.fsync(file.fileno())
                require_ours(self.folder, [FILE])
                partial.replace(self.folder / FILE)
            finally:
                partial.unlink(missing_ok=True)
        self.due = time.monotonic() + max(SECONDS, 20 * (time.monotonic() - began))
