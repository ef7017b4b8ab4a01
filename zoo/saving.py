"""A fit's files. Reading them runs no code from them."""

import contextlib
import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from demandzoo import frames
from demandzoo.folders import current
from demandzoo.models.common.errors import DataError
from demandzoo.models.common.model import Model
from demandzoo.models.common.priors import to_text
from demandzoo.models.common.results import write_csv

FORMAT_VERSION = 1


def describe_model(model: Model) -> dict[str, Any]:
    """The part of run.json that builds the model again. A prior with no text is null."""
    priors: Any = model.priors or "default"
    if isinstance(priors, Mapping):
        priors = {site: to_text(prior) for site, prior in priors.items()}
    return {
        "format_version": FORMAT_VERSION,
        "model": model.name,
        "options": json.loads(json.dumps(model.options, default=lambda value: value.tolist())),
        "model_options": list(model.options),
        "priors": priors,
        "program": model.program_name,
    }


def write(
    folder: Path,
    record: dict[str, Any],
    groups: dict[str, xr.Dataset],
    summary: pd.DataFrame,
    tables: dict[str, pd.DataFrame],
) -> None:
    arrays: frames.Arrays = {}
    layout = {name: frames.pack(frame, name, arrays) for name, frame in tables.items()}
    arrays["layout"] = np.frombuffer(json.dumps(layout).encode(), np.uint8)
    np.savez_compressed(folder / "inputs.npz", allow_pickle=False, **arrays)
    xr.DataTree.from_dict(groups).to_netcdf(folder / "posterior.nc", engine="h5netcdf")
    write_csv(summary.reset_index(), folder / "summary.csv")
    (folder / "run.json").write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")


@contextlib.contextmanager
def _opened(folder: Path, name: str) -> Iterator[Path]:
    path = current(folder, name)
    if not path.is_file():
        raise DataError(f"{folder}: there is no {name}. Give the folder that a fit was saved to.")
    try:
        yield path
    except DataError:
        raise
    except (
        OSError,
        ValueError,
        LookupError,
        TypeError,
        EOFError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise DataError(
            f"{path} is damaged ({type(error).__name__}: {error}). Restore it, or fit again."
        ) from None


_REQUIRED = {
    "model": str,
    "options": dict,
    "model_options": list,
    "priors": str | dict,
    "program": str | None,
    "sampler": dict,
    "converged": bool,
    "warnings": list,
}


def read_record(folder: Path) -> dict[str, Any]:
    with _opened(folder, "run.json") as path:
        record = json.loads(path.read_text(encoding="utf-8"))
        if record["format_version"] > FORMAT_VERSION:
            raise DataError(
                f"{path} has format_version {record['format_version']}, and this demandzoo reads "
                f"up to {FORMAT_VERSION}. Upgrade demandzoo."
            )
        for key, kind in _REQUIRED.items():
            if not isinstance(record[key], kind):
                raise TypeError(key)
    return record


def read(
    folder: Path,
) -> tuple[dict[str, Any], dict[str, xr.Dataset], pd.DataFrame, dict[str, pd.DataFrame]]:
    """What `write` was given."""
    record = read_record(folder)
    with _opened(folder, "posterior.nc") as path, xr.open_datatree(path, engine="h5netcdf") as tree:
        groups = {name: tree[name].to_dataset().load() for name in ("posterior", "sample_stats")}
    with _opened(folder, "summary.csv") as path:
        summary = pd.read_csv(path, index_col="parameter")
    with _opened(folder, "inputs.npz") as path, np.load(path, allow_pickle=False) as arrays:
        layout = json.loads(arrays["layout"].tobytes())
        tables = {name: frames.unpack(each, name, arrays) for name, each in layout.items()}
    return record, groups, summary, tables
