"""An answer as an Excel workbook. It holds numbers and text, and never a formula."""

import hashlib
import io
import math
import re
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from demandzoo.models.answers.amounts import Amount

_UNWRITABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")  # in XML
_TEXT_WIDTH = 110  # characters


def _write(cell: Any, content: object) -> None:
    if isinstance(content, Amount):
        cell.value = content.value if math.isfinite(content.value) else None
        cell.number_format = content.style.number_format
    elif content is not None and (text := _UNWRITABLE.sub("\ufffd", str(content))):
        cell.value = text
        cell.data_type = "s"  # whatever it begins with
        cell.quotePrefix = True  # and it stays text when the cell is edited


def _fill(sheet: Any, table: pd.DataFrame) -> None:
    from openpyxl.styles import Alignment, Font
    from openpyxl.utils import get_column_letter

    levels = table.index.nlevels
    rows: list[list[object]] = [[*table.index.names, *table.columns]]
    rows += [[*(label if levels > 1 else [label]), *cells] for label, *cells in table.itertuples()]
    for number, row in enumerate(rows, 1):
        for place, content in enumerate(row, 1):
            _write(sheet.cell(number, place), content)
    for place, column in enumerate(zip(*rows, strict=True), 1):
        width = max(len(str(content)) for content in column)
        sheet.column_dimensions[get_column_letter(place)].width = min(width, 50) + 3
        sheet.cell(1, place).font = Font(bold=True)
        sheet.cell(1, place).alignment = Alignment("left" if place <= levels else "right")
    sheet.freeze_panes = f"{get_column_letter(levels + 1)}2"


def _seal(archive: zipfile.ZipFile) -> bytes:
    digest = hashlib.sha256()
    for name in archive.namelist():
        digest.update(archive.read(name))
    return f"demandzoo {digest.hexdigest()}".encode()


def workbook(title: str, paragraphs: Iterable[str], tables: Mapping[str, pd.DataFrame]) -> bytes:
    """A sheet of words, and a sheet for each table. A cell is an `Amount`, or else it is text."""
    import openpyxl  # slow to import, and not needed to fit
    from openpyxl.styles import Alignment, Font

    book = openpyxl.Workbook()
    summary = book.active
    summary.title = "Summary"
    summary.column_dimensions["A"].width = _TEXT_WIDTH
    for number, text in enumerate([title, *paragraphs], 1):
        _write(summary.cell(number, 1), text)
        summary.cell(number, 1).alignment = Alignment(vertical="top", wrap_text=True)
        summary.row_dimensions[number].height = 6 + 15 * math.ceil(len(text) / _TEXT_WIDTH)
    summary["A1"].font = Font(bold=True, size=14)
    for name, table in tables.items():
        _fill(book.create_sheet(name), table)
    content = io.BytesIO()
    book.save(content)
    with zipfile.ZipFile(content, "a") as archive:
        archive.comment = _seal(archive)
    return content.getvalue()


def is_as_written(path: Path) -> bool:
    """Whether `workbook` made this file. Its archive's comment is then its contents' digest."""
    with zipfile.ZipFile(path) as archive:
        return archive.comment == _seal(archive)
