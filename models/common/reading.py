"""Files to data frames."""

import csv
import io
import os
from pathlib import Path

import pandas as pd

from demandzoo.models.common.errors import DataError, first_few

_MISSING = ["", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "None", "#N/A"]
_IDENTIFIER = r"0\d+|\d{16,}"  # a number would lose its leading zeros, or its last digits


def read_file(path: str | os.PathLike[str]) -> tuple[pd.DataFrame, list[int]]:
    """Read a comma-separated UTF-8 file. Also give the line on which each row ends."""
    remedy = "Save the table as comma-separated UTF-8 text with one header line."
    try:
        text = Path(path).read_bytes().decode("utf-8-sig")
        reader = csv.reader(io.StringIO(text, newline=""), strict=True)
        records = [(reader.line_num, row) for row in reader if any(map(str.strip, row))]
    except OSError as error:
        raise DataError(f"{path}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise DataError(f"{path}: this is not UTF-8 text. {remedy}") from None
    except csv.Error as error:
        raise DataError(f"{path}, line {reader.line_num}: {error}. {remedy}") from None
    if not records:
        raise DataError(f"{path}: the file is empty. {remedy}")
    (_, header), *body = records
    if len(header) == 1 and any(mark in header[0] for mark in ";\t|\0"):
        raise DataError(f"{path}: the columns are not separated by commas. {remedy}")
    if ragged := [line for line, row in body if any(map(str.strip, row[len(header) :]))]:
        raise DataError(
            f"{path}, lines {first_few(ragged)}: more cells than the header's {len(header)}. "
            "Put quotes round cells that hold a comma."
        )
    padding = [""] * len(header)
    cells = pd.DataFrame([(row + padding)[: len(header)] for _, row in body], dtype=object)
    cells = cells.reindex(columns=range(len(header)))
    frame = pd.DataFrame({place: _typed(cells[place]) for place in cells})
    frame.columns = [name.strip() or f"column {place + 1}" for place, name in enumerate(header)]
    return frame, [line for line, _ in body]


def _typed(cells: pd.Series) -> pd.Series:
    text = cells.astype(object).str.strip()
    text = text.mask(text.isin(_MISSING))
    present = text.dropna()
    numbers = pd.to_numeric(text, errors="coerce")
    if numbers.count() < len(present) or present.str.fullmatch(_IDENTIFIER).any():
        return text
    # `to_numeric` is off by one in the last place for some decimals; `float` is not.
    return numbers if numbers.dtype.kind in "iu" else text.astype(float)
