"""Files to data frames. Every path that a model is given comes through here."""

import contextlib
import contextvars
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.tables.errors import DataError, first_few, one_of
from demandzoo.models.tables.files import cells, r_data
from demandzoo.models.tables.files.binary import read_parquet, read_stata
from demandzoo.models.tables.files.columns import Typed, typed, unguarded
from demandzoo.models.tables.files.dates import date_text
from demandzoo.models.tables.files.grids import SPLIT, Grid, decoded, split_header, text_grid
from demandzoo.models.tables.files.workbooks import sheet_grid
from demandzoo.models.tables.files.written import Written, keep_with
from demandzoo.models.tables.limits import within

_YAML = (".owrs", ".yaml", ".yml")
RATE_FILES = (*_YAML, ".json")
_JSON = re.compile(r"""^\s*(\[\s*\]|\[\s*\{)|(^\s*)?\{\s*["'}]""")


class Dialect(NamedTuple):
    """What settles an ambiguous file."""

    decimal: str | None = None
    dates: str | None = None
    encoding: str | None = None


_DIALECT = contextvars.ContextVar("dialect", default=Dialect())  # noqa: B039 (it is immutable)


@contextlib.contextmanager
def dialect(decimal: str | None, dates: str | None, encoding: str | None) -> Iterator[None]:
    """Read every file in this block with these settings."""
    one_of("decimal", decimal or ".", (".", ","))
    one_of("dates", dates or "dmy", ("dmy", "mdy"))
    token = _DIALECT.set(Dialect(decimal, dates, encoding))
    try:
        yield
    finally:
        _DIALECT.reset(token)


def read(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata or R file as a model would.

    Args:
        path: The file. FILE.xlsx#SHEET picks a sheet, and FILE.rda#NAME a data frame.
        decimal: The decimal mark, "." or ",", where 1,234 could be either.
        dates: "dmy" or "mdy", where 03/04/2016 could be either.
        encoding: The code page of text that is not Unicode, such as "cp1250".

    Examples:
        >>> bills = dz.read("bills.csv", decimal=",")
    """
    notes: list[str] = []
    with dialect(decimal, dates, encoding):
        frame, _ = read_file(path, notes)
    frame.attrs["notes"] = notes
    return frame


def read_file(
    source: str | os.PathLike[str], notes: list[str]
) -> tuple[pd.DataFrame, np.ndarray | None]:
    """The table, and each row's line if the file has lines. A rate file is one cell of text."""
    name = os.fspath(source)
    stem, _, ending = name.rpartition("#")
    names_sheet = stem.lower().endswith((".xlsx", ".xlsm", *r_data.SUFFIXES))
    path = Path(stem if names_sheet else name)
    sheet = ending if names_sheet else None
    try:
        with path.expanduser().open("rb") as file:
            is_yaml = path.suffix.lower() in _YAML
            limit = "bytes of YAML" if is_yaml else "bytes in a table's file"
            within(limit, os.fstat(file.fileno()).st_size, name, SPLIT)
            content = file.read()
    except OSError as error:
        raise DataError(f"{name}: {error.strerror}. Check the path.") from None
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{name}: this is an old or locked Excel file. Save it as .xlsx or CSV.")
    if kind := _typed_kind(content, path.suffix.lower()):
        return _typed_file(path.expanduser(), kind, sheet, notes), None
    if content.startswith(b"PK\x03\x04"):
        with _refusing_damage(name, "Excel"):
            grid = sheet_grid(path.expanduser(), sheet, notes)
            mark = None
    else:
        text = decoded(content, name, _DIALECT.get().encoding, notes)
        is_json = _JSON.search(text) if path.suffix.lower() == ".json" else _JSON.match(text)
        if is_yaml or is_json:
            return pd.DataFrame({"owrs" if is_yaml else "urdb": [text], "file": [path.name]}), None
        grid, mark = text_grid(text, name)
    del content
    return _frame_of(grid, mark, name, notes)


def _frame_of(
    grid: Grid, mark: str | None, name: str, notes: list[str]
) -> tuple[pd.DataFrame, np.ndarray]:
    """The table among a file's rows, and each row's line. A workbook has no delimiter, `mark`."""
    header, body = split_header(grid, name, notes)
    width = len(header)
    if mark and (ragged := [line for line, row in body if "".join(map(str, row[width:])).strip()]):
        raise DataError(
            f"{name}, lines {first_few(ragged)}: there are more cells than the header's "
            f"{len(header)}. Put quotes round cells that hold '{mark}'."
        )
    rows = [row if len(row) == width else [*row, *[""] * width][:width] for _, row in body]
    raw = pd.DataFrame(rows, columns=range(width), dtype=object)
    columns = _typed({place: raw[place] for place in raw}, semicolons=mark == ";")
    kept = [k for k, title in enumerate(header) if title or columns[k].values.notna().any()]
    frame = pd.DataFrame({place: columns[place].values for place in kept}, index=raw.index)
    frame.columns = [unguarded(header[place]) or f"column {place + 1}" for place in kept]
    keep_with(frame, {x: columns[place].written for x, place in zip(frame, kept, strict=True)})
    return frame, np.array([line for line, _ in body])


@contextlib.contextmanager
def _refusing_damage(name: object, kind: str) -> Iterator[None]:
    """Turn a library's failure to read a file of this `kind` into a DataError."""
    try:
        yield
    except DataError:
        raise
    except ImportError:
        extra = "parquet" if kind == "Parquet" else "data"
        raise DataError(f"{name}: to read {kind}, run: pip install 'demandzoo[{extra}]'") from None
    except Exception as error:  # each library has its own errors for a damaged file, and many
        raise DataError(
            f"{name}: this cannot be read as {kind} ({error}). Save it again."
        ) from None


def _typed_kind(content: bytes, suffix: str) -> str | None:
    """The kind of file, if it is one whose columns have types already."""
    if content.startswith(b"PAR1") or suffix == ".parquet":
        return "Parquet"
    if content.startswith(b"<stata_dta>") or suffix == ".dta":
        return "Stata"
    return "R data" if suffix in r_data.SUFFIXES else None


def _typed_file(path: Path, kind: str, part: str | None, notes: list[str]) -> pd.DataFrame:
    with _refusing_damage(path, kind):
        months: list[str] = []
        if kind == "Stata":
            frame, months = read_stata(path, notes)
        else:
            frame = read_parquet(path) if kind == "Parquet" else r_data.read_r(path, part, notes)
        written = dict.fromkeys(months, Written(dates="month"))
        frame = frame.reset_index(drop=not any(frame.index.names))
        frame = frame.rename(columns=lambda header: cells.tidy(str(header)))
        for place in range(frame.shape[1]):
            column = frame.iloc[:, place]
            if column.dtype == np.float32:  # as the digits that were typed: 2.87, not 2.8699999
                frame.isetitem(place, column.astype(str).astype(float))
            elif column.dtype.kind == "M":
                frame.isetitem(place, column.map(date_text, na_action="ignore"))
            elif column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
                found = _typed({0: column.map(str, na_action="ignore")})[0]
                frame.isetitem(place, found.values)
                written[frame.columns[place]] = found.written
    keep_with(frame, written)
    return frame


def _typed(raw: dict[int, pd.Series], semicolons: bool = False) -> dict[int, Typed]:
    settings = _DIALECT.get()
    return typed(raw, settings.decimal, settings.dates, semicolons)
