"""Replacing a set of files in a folder, all or nothing.

The new files are written to a hidden folder, which one rename turns into `.commit`. From then on
they are the result: they are moved into place one by one, and a reader takes any that a crash
left behind from `.commit`. Other files in the folder are never touched.
"""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from demandzoo.models.tables.errors import DataError

_COMMIT = ".commit"


@contextlib.contextmanager
def explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise DataError(
            f"{folder}: cannot write here ({reason}). Any earlier result is unchanged. "
            "Free some space, or choose another folder."
        ) from None


def require_writable(folder: Path) -> None:
    """Fail now, not after sampling. Nothing is left behind."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    with explained(folder), tempfile.TemporaryFile(dir=nearest) as probe:
        probe.write(b"0")
        probe.flush()


def _finish(folder: Path) -> None:
    if (commit := folder / _COMMIT).is_dir():
        for path in sorted(commit.iterdir(), key=lambda path: path.name == "run.json"):
            path.replace(folder / path.name)
        commit.rmdir()


@contextlib.contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """Gives a folder to write in. Its files replace those in `folder` if the block succeeds."""
    with explained(folder):
        folder.mkdir(parents=True, exist_ok=True)
        _finish(folder)
        staging = Path(tempfile.mkdtemp(prefix=".staging-", dir=folder))
        try:
            yield staging
            for path in staging.iterdir():
                with path.open("rb+") as file:
                    os.fsync(file.fileno())
            staging.rename(folder / _COMMIT)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
        _finish(folder)


def current(folder: Path, name: str) -> Path:
    pending = folder / _COMMIT / name
    return pending if pending.exists() else folder / name
