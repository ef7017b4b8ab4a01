"""R's data files: .rda and .RData, which hold named objects, and .rds, which holds one."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from demandzoo.models.tables.errors import DataError, first_few

SUFFIXES = (".rda", ".rdata", ".rds")


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values, float), np.nan)


def _days(values: Any, _: Mapping[str, Any]) -> pd.DatetimeIndex:
    return pd.to_datetime(_floats(values), unit="D")


def _times(values: Any, attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    """As the clock read in their time zone, or in UTC if they name none."""
    zone = str(np.ravel(attributes.get("tzone", [""]))[0]) or "UTC"
    return pd.to_datetime(_floats(values), unit="s", utc=True).tz_convert(zone).tz_localize(None)


def _with_numpy_type(column: pd.Series) -> pd.Series:
    """R's integers and logicals arrive in pandas' own types, which allow for blanks."""
    if isinstance(column.dtype, np.dtype) or column.dtype.kind not in "biuf":
        return column
    if column.isna().any():
        return pd.Series(column.to_numpy(float, na_value=np.nan), column.index)
    return column.astype({"b": bool, "f": float}.get(column.dtype.kind, int))


def read_r(path: Path, wanted: str | None, notes: list[str]) -> pd.DataFrame:
    """The data frame named `wanted`, or else the first. No R code in the file is run."""
    import rdata

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _days, "POSIXct": _times}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of each class, such as a tibble's, that it passes over
        found = rdata.read_rds(path, constructor_dict=classes, default_encoding="utf-8")
    objects = {path.stem: found} if not isinstance(found, dict) else found
    tables = {str(name): x for name, x in objects.items() if isinstance(x, pd.DataFrame)}
    if not tables:
        raise DataError(f"{path}: it holds no data frame. Save one in R, with as.data.frame.")
    if wanted is not None and wanted not in tables:
        raise DataError(f"{path}: there is no data frame '{wanted}'. It has: {first_few(tables)}.")
    name = wanted or next(iter(tables))
    if wanted is None and len(tables) > 1:
        notes.append(
            f"{path} has several data frames, and '{name}' was read. Name another as "
            f"{path.name}#NAME."
        )
    table = tables[name]
    has_row_names = not all(str(label).isdecimal() for label in table.index)
    columns = {column: _with_numpy_type(table[column]) for column in table}
    return pd.DataFrame(columns).rename_axis("row_name" if has_row_names else None)
