"""A fit's files. Reading them runs no code from them."""

import contextlib
import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from demandzoo.models.answers import origins
from demandzoo.models.answers.checks import all_passed
from demandzoo.models.answers.folders import current, manifest_of
from demandzoo.models.answers.results import write_csv
from demandzoo.models.common.model import Model
from demandzoo.models.common.priors import to_text
from demandzoo.models.tables.errors import DataError
from demandzoo.models.tables.files.rules import CURRENT_RULES, FIRST_RULES, rules_of
from demandzoo.results import frames

FORMAT_VERSION = 1
REPORT = "report.html"
FILES = ("summary.csv", "posterior.nc", "run.json", REPORT, "inputs.npz", "chains.npz")
Record = dict[str, Any]
"""JSON, such as that of run.json."""
SUMMARY = [
    "mean",
    "sd",
    "q2.5",
    "q97.5",
    "mcse",
    "ess_bulk",
    "ess_tail",
    "r_hat",
    "inefficiency",
    "geweke_p",
]


def describe_model(model: Model) -> Record:
    """The part of run.json that builds the model again. A prior with no text is null."""
    priors = model.definition.priors or "default"
    if isinstance(priors, Mapping):
        priors = {site: to_text(prior) for site, prior in priors.items()}
    return {
        "format_version": FORMAT_VERSION,
        "table_rules": rules_of(model.tables.values()),
        "model": model.name,
        "options": json.loads(json.dumps(model.options, default=lambda value: value.tolist())),
        "model_options": list(model.options),
        "priors": priors,
        "program": model.definition.program_name,
    }


class Saved(NamedTuple):
    """Everything that a fit keeps."""

    record: Record  # run.json
    groups: dict[str, xr.Dataset]  # ArviZ's `posterior` and `sample_stats`
    summary: pd.DataFrame
    tables: dict[str, pd.DataFrame]  # the model's input, by keyword
    chains: dict[str, np.ndarray]  # the chains' last states


def dataset(model: Model, arrays: dict[str, np.ndarray]) -> xr.Dataset:
    """[chain, draw, ...] arrays, with the model's labels."""
    variables = {}
    coords = dict[str, object]()
    for name, values in arrays.items():
        axes = model.inputs.site_axes(name, values.shape[2:])
        variables[name] = (("chain", "draw", *axes), values)
        coords |= {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1]), **axes}
    return xr.Dataset(variables, coords, {"inference_library": "demandzoo"})


def id_of(posterior: xr.Dataset) -> str:
    """A short name for the fit that has these draws."""
    return origins.fit_id({str(name): draws.to_numpy() for name, draws in posterior.items()})


def id_of_fit_in(folder: Path) -> str | None:
    """The id of the fit that is saved in this folder, or None if no fit can be read there."""
    if recorded := manifest_of(folder).fit:
        return recorded
    with contextlib.suppress(DataError):
        return id_of(_read_groups(folder)["posterior"])
    return None


def write(folder: Path, saved: Saved) -> None:
    """Write every one of `FILES` but the report."""
    np.savez_compressed(folder / "chains.npz", allow_pickle=False, **saved.chains)
    arrays: frames.Arrays = {}
    layout = {name: frames.pack(frame, name, arrays) for name, frame in saved.tables.items()}
    arrays["layout"] = np.frombuffer(json.dumps(layout).encode(), np.uint8)
    np.savez_compressed(folder / "inputs.npz", allow_pickle=False, **arrays)
    # Through memory, since HDF5 does not recover from a full disk.
    (folder / "posterior.nc").write_bytes(
        xr.DataTree.from_dict(saved.groups).to_netcdf(engine="h5netcdf")
    )
    write_csv(saved.summary.reset_index(), folder / "summary.csv")
    (folder / "run.json").write_text(json.dumps(saved.record, indent=2) + "\n", encoding="utf-8")


@contextlib.contextmanager
def opened(folder: Path, name: str) -> Iterator[Path]:
    """Gives a saved file's path. A failure to read it in the block becomes a DataError."""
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
        AttributeError,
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
    "table_rules": int,
    "checks": list,
    "checks_passed": bool | None,
    "notes": list,
}


def read_record(folder: Path) -> Record:
    """A fit's run.json, with defaults for the keys that an earlier release did not write."""
    with opened(folder, "run.json") as path:
        record = json.loads(path.read_text(encoding="utf-8"))
        if record["format_version"] > FORMAT_VERSION:
            raise DataError(
                f"{path} has format_version {record['format_version']}, and this demandzoo reads "
                f"up to {FORMAT_VERSION}. Upgrade demandzoo."
            )
        added = {"table_rules": FIRST_RULES, "checks": [], "checks_passed": None, "notes": []}
        added |= {"claims": []}
        record |= {key: value for key, value in added.items() if key not in record}
        for key, kind in _REQUIRED.items():
            if not isinstance(record[key], kind):
                raise TypeError(key)
        if record["table_rules"] > CURRENT_RULES:
            raise DataError(
                f"{path} has table_rules {record['table_rules']}, and this demandzoo knows up to "
                f"{CURRENT_RULES}. Upgrade demandzoo."
            )
        if record["table_rules"] < FIRST_RULES:
            raise ValueError("table_rules")
        if record["checks_passed"]:  # release 0475cfc let a check that could not be run pass
            record["checks_passed"] = all_passed(record["checks"])
    return record


def _read_groups(folder: Path) -> dict[str, xr.Dataset]:
    with opened(folder, "posterior.nc") as path, xr.open_datatree(path, engine="h5netcdf") as tree:
        return {name: tree[name].to_dataset().load() for name in ("posterior", "sample_stats")}


def read(folder: Path) -> Saved:
    record = read_record(folder)
    groups = _read_groups(folder)
    with opened(folder, "summary.csv") as path:
        summary = pd.read_csv(path, index_col="parameter")[SUMMARY].astype(float)
        if len(summary) != record["sampler"]["parameters"] or not path.read_bytes().endswith(b"\n"):
            raise ValueError("it is cut short")
    with opened(folder, "inputs.npz") as path, np.load(path, allow_pickle=False) as arrays:
        layout = json.loads(arrays["layout"].tobytes())
        tables = {name: frames.unpack(each, name, arrays) for name, each in layout.items()}
    with opened(folder, "chains.npz") as path, np.load(path, allow_pickle=False) as arrays:
        return Saved(record, groups, summary, tables, dict(arrays))
