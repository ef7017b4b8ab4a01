"""R's data files: .rda and .RData, which hold named objects, and .rds, which holds one."""

import functools
import warnings
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.tables.errors import DataError, first_few

SUFFIXES = (".rda", ".rdata", ".rds")
_DAYS_IN = {"secs": 1 / 86_400, "mins": 1 / 1440, "hours": 1 / 24, "days": 1, "weeks": 7}
_CLASSES = ("data.frame", "Date", "POSIXct", "difftime", "integer64", "haven_labelled")


class _Classed(NamedTuple):
    """An R object as it is stored, for a class that changes what its values mean."""

    name: str
    values: Any
    attributes: Mapping[str, Any]

    def text(self, attribute: str) -> str:
        return str(np.ravel(self.attributes.get(attribute, [""]))[0])


class _Column(NamedTuple):
    values: Any
    caveat: str = ""  # it follows the column's name in a note


def _decoded(column: _Classed) -> _Column:
    if column.name == "integer64":  # the bits of integers, stored as if they were doubles
        numbers = np.asarray(column.values, float).view(np.int64)
        missing = numbers == np.iinfo(np.int64).min
        return _Column(np.where(missing, np.array(None), numbers.astype(str)))
    if column.name == "haven_labelled":
        return _Column(
            column.values,
            "has value labels, and was read as its codes. If any code means that a value is "
            "missing, set it to NA in R. For categories, use as_factor.",
        )
    values: np.ndarray = np.ma.filled(np.ma.asarray(column.values, float), np.nan)
    values = np.where(np.isnan(values), np.nan, values)  # arithmetic on R's own NA would warn
    if column.name == "Date":
        return _Column(pd.to_datetime(values, unit="D"))
    if column.name == "difftime":
        unit = column.text("units")
        caveat = "" if unit == "days" else f"is in {unit}, and was converted to days."
        return _Column(values * _DAYS_IN[unit], caveat)
    zone = column.text("tzone")
    times = pd.to_datetime(values, unit="s", utc=True).tz_convert(zone or "UTC").tz_localize(None)
    caveat = (
        "names no time zone, and was read in UTC, which can move a date by a day. In R, convert "
        "it with as.Date(format(...))."
    )
    return _Column(times, "" if zone else caveat)


def _with_numpy_type(column: pd.Series) -> pd.Series:
    """R's integers and logicals arrive in pandas' own types, which allow for blanks."""
    if isinstance(column.dtype, np.dtype) or column.dtype.kind not in "biuf":
        return column
    if column.isna().any():
        return pd.Series(column.to_numpy(float, na_value=np.nan), column.index)
    return column.astype({"b": bool, "f": float}.get(column.dtype.kind, int))


def _is_a_frame(found: object) -> bool:
    return isinstance(found, _Classed) and found.name == "data.frame"


def _table_of(frame: _Classed, path: Path, notes: list[str]) -> pd.DataFrame:
    import rdata

    counts = Counter(map(str, frame.attributes["names"]))
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise DataError(f"{path}: several columns are named {first_few(repeated)}. Rename them.")
    columns = {}
    for name, values in frame.values.items():
        stored = values.values if isinstance(values, _Classed) else values
        if getattr(stored, "ndim", None) != 1:
            raise DataError(
                f"{path}: the column '{name}' is a list, a matrix or a POSIXlt time. In R, drop "
                "it, or convert it to one number, text or date a row."
            )
        column = _decoded(values) if isinstance(values, _Classed) else _Column(values)
        columns[name] = column.values
        if column.caveat:
            notes.append(f"{path}: the column '{name}' {column.caveat}")
    table = rdata.conversion.dataframe_constructor(columns, frame.attributes)
    has_row_names = not all(str(label).isdecimal() for label in table.index)
    columns = {column: _with_numpy_type(table[column]) for column in table}
    return pd.DataFrame(columns).rename_axis("row_name" if has_row_names else None)


def read_r(path: Path, wanted: str | None, notes: list[str]) -> pd.DataFrame:
    """The data frame named `wanted`, or else the first. No R code in the file is run."""
    import rdata

    classes = {name: functools.partial(_Classed, name) for name in _CLASSES}
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, **classes}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of each class, such as a tibble's, that it passes over
        found = rdata.read_rds(path, constructor_dict=classes, default_encoding="utf-8")
    objects = {path.stem: found} if not isinstance(found, dict) else found
    frames = {str(name): x for name, x in objects.items() if _is_a_frame(x)}
    if not frames:
        raise DataError(f"{path}: it holds no data frame. Save one in R, with as.data.frame.")
    if wanted is not None and wanted not in frames:
        raise DataError(f"{path}: there is no data frame '{wanted}'. It has: {first_few(frames)}.")
    name = wanted or next(iter(frames))
    if wanted is None and len(frames) > 1:
        notes.append(
            f"{path} has several data frames, and '{name}' was read. Name another as "
            f"{path.name}#NAME."
        )
    return _table_of(frames[name], path, notes)
