"""Saving a set of files in a folder, all or nothing, and never over a file of the user's.

Each folder that demandzoo saves to has a hidden manifest, with the SHA-256 digest of each file
that demandzoo wrote there. A file may be replaced or deleted only while it still has that digest.
A file that the manifest does not list may be from a release that kept none: see `recognising`.

The new files are written to a staging folder, which one rename commits. From then on they are the
result: they are moved into place one by one, and a reader takes any that a crash left behind from
the committed folder.
"""

import contextlib
import hashlib
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path

from demandzoo.models.answers.recognising import looks_like_ours
from demandzoo.models.tables.errors import DataError

MANIFEST = ".demandzoo.json"
_COMMITTED = ".demandzoo-commit"
_RELEASED_COMMITTED = ".commit"  # its name in the releases that kept no manifest
_PLAN = ".demandzoo-plan.json"  # among committed files: the digest of each file that they replace


@dataclass
class Manifest:
    """What demandzoo wrote in a folder. Paths are relative to it, so that it may be moved."""

    files: dict[str, str | None] = field(default_factory=dict)  # each file's digest
    fit: str | None = None  # the id of the fit that is saved here
    answers: list[str] = field(default_factory=list)  # other folders that hold this fit's answers
    answer_from_fit: str | None = None  # the id of the fit behind the answer that is saved here
    answer_from_folder: str | None = None  # where that fit was saved


@dataclass(frozen=True)
class Staging:
    """Where to write the new files, as in `staging / "total.csv"`, and the manifest to be."""

    path: Path
    manifest: Manifest

    def __truediv__(self, name: str) -> Path:
        return self.path / name


@contextlib.contextmanager
def explained(folder: Path) -> Iterator[None]:
    """Turn a failure to write in this folder into a DataError."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise DataError(
            f"{folder}: cannot write here ({reason}). Any earlier result is unchanged. "
            "Free some space, or choose another folder."
        ) from None


def current(folder: Path, name: str) -> Path:
    """Where to read a saved file from, even if a crash interrupted its save."""
    released = folder / _RELEASED_COMMITTED
    if looks_like_ours(released / "run.json") and manifest_of(folder).fit is None:
        return released / name if (released / name).exists() else folder / name
    return _newest(folder, name)


def _newest(folder: Path, name: str) -> Path:
    committed = folder / _COMMITTED / name
    return committed if committed.exists() else folder / name


def manifest_of(folder: Path) -> Manifest:
    """The folder's manifest, which is empty if it has none."""
    path = _newest(folder, MANIFEST)
    if not os.path.lexists(path):
        return Manifest()
    with contextlib.suppress(OSError, ValueError, TypeError, KeyError):
        stored = json.loads(path.read_text(encoding="utf-8"))
        known = {key: stored[key] for key in asdict(Manifest()) if key in stored}
        manifest = Manifest(**known)
        if isinstance(stored["files"], dict) and isinstance(manifest.answers, list):
            return manifest
    raise DataError(_refusal(path))


def is_ours(path: Path, manifest: Manifest) -> bool:
    """Whether demandzoo wrote this file, and no one has changed it since."""
    if path.is_symlink() or not path.is_file():
        return False
    if path.name in manifest.files:
        return manifest.files[path.name] == _digest(path)
    return looks_like_ours(path)


def require_ours(folder: Path, names: Iterable[str]) -> None:
    """Refuse if any of these files is in the folder and is the user's."""
    manifest = manifest_of(folder)
    paths = [_newest(folder, name) for name in dict.fromkeys(names)]
    theirs = [path for path in paths if os.path.lexists(path) and not is_ours(path, manifest)]
    if theirs:
        raise DataError(*map(_refusal, theirs))


def require_writable(folder: Path, names: Iterable[str]) -> None:
    """Refuse now, and not after the work, if these files could not be saved. Nothing is written."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    with explained(folder):
        with tempfile.TemporaryFile(dir=nearest) as probe:
            probe.write(b"0")
            probe.flush()
        _plan_of(folder)
        require_ours(folder, names)


@contextlib.contextmanager
def replacing(folder: Path, removing: Iterable[str] = ()) -> Iterator[Staging]:
    """Gives a place to write files, which replace those in `folder` if the block succeeds.

    Args:
        folder: It is made if need be.
        removing: Files to delete in the same step, unless the block writes them again.
    """
    with explained(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with _locked(folder):
            _finish(folder)
            path = Path(tempfile.mkdtemp(prefix=".staging-", dir=folder))
            try:
                staging = Staging(path, manifest_of(folder))
                yield staging
                _commit(staging, folder, removing)
            finally:
                shutil.rmtree(path, ignore_errors=True)
            _finish(folder)


def _commit(staging: Staging, folder: Path, removing: Iterable[str]) -> None:
    new = {path.name: _digest(path) for path in sorted(staging.path.iterdir())}
    touched = [name for name in (*new, *removing) if os.path.lexists(folder / name)]
    old = {name: _digest(folder / name) for name in touched}
    # Whoever wrote it, a file loses nothing by being replaced with the same bytes.
    require_ours(folder, [name for name in old if name not in new or old[name] != new[name]])
    manifest = staging.manifest
    manifest.files = {name: x for name, x in manifest.files.items() if name not in old} | new
    text = json.dumps(asdict(manifest), indent=2, sort_keys=True)
    (staging / MANIFEST).write_text(f"{text}\n", encoding="utf-8")
    plan: dict[str, dict[str, str | None]] = {"replace": {}, "remove": {}}
    for name, digest in old.items():
        plan["replace" if name in new else "remove"][name] = digest
    (staging / _PLAN).write_text(json.dumps(plan), encoding="utf-8")
    for path in staging.path.iterdir():
        with path.open("rb+") as file:
            os.fsync(file.fileno())
    staging.path.rename(folder / _COMMITTED)


def _plan_of(folder: Path) -> tuple[list[str], list[str]] | None:
    """The names that a committed save has still to move, and those that it has still to remove.

    It is None if there is no such save. It refuses if the user has changed one of those files
    since the save was interrupted.
    """
    committed = folder / _COMMITTED
    if not os.path.lexists(committed):
        return None
    try:
        if committed.is_symlink():
            raise ValueError
        names = [path.name for path in committed.iterdir()]
        if not names:
            return [], []
        plan = json.loads((committed / _PLAN).read_text(encoding="utf-8"))
        digests = dict(plan["replace"]) | dict(plan["remove"])
    except (OSError, ValueError, TypeError, KeyError):
        raise DataError(_refusal(committed)) from None
    to_move = sorted(set(names) - {_PLAN}, key=lambda name: (name == MANIFEST, name == "run.json"))
    to_remove = [name for name in os.listdir(folder) if name in plan["remove"]]
    for name in {*to_move, *to_remove} - {MANIFEST}:
        path = folder / name
        if os.path.lexists(path) and (name not in digests or _digest(path) != digests[name]):
            raise DataError(_refusal(path))
    return to_move, to_remove


def _finish(folder: Path) -> None:
    """Move the files of a committed save into place."""
    if (plan := _plan_of(folder)) is None:
        return
    to_move, to_remove = plan
    committed = folder / _COMMITTED
    for name in to_remove:
        (folder / name).unlink()
    for name in to_move:
        (committed / name).replace(folder / name)
    (committed / _PLAN).unlink(missing_ok=True)
    committed.rmdir()


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Make saves to one folder take turns, where the system can lock a folder."""
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with contextlib.suppress(OSError):
                descriptor = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def _digest(path: Path) -> str | None:
    """The SHA-256 digest of a plain file. A link or a folder has none."""
    if path.is_symlink() or not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _refusal(path: Path) -> str:
    return (
        f"{path} is in the way: demandzoo did not write it, or it has been changed since. "
        "Move, rename or delete it, or save somewhere else."
    )
