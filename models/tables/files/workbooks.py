"""Excel workbooks as rows of cells."""

import datetime
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from demandzoo.models.tables.errors import DataError, Routine, first_few
from demandzoo.models.tables.files.cells import MERGED, NO_SAVED_VALUE, folded, is_number
from demandzoo.models.tables.files.dates import date_text
from demandzoo.models.tables.files.grids import SPLIT, Cell, Grid
from demandzoo.models.tables.limits import within

Rows = dict[int, list[Cell]]
"""By line number."""

_ABOUT = re.compile(r"read ?_?me|notes?|about|info(rmation)?|cover|contents|instructions|metadata")
_FORMULA_OR_MERGE = re.compile(rb"<(\w+:)?(f|mergeCell)[ />]")


def _cell(value: object) -> Cell:
    if isinstance(value, datetime.date):
        return date_text(value)
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    return "" if value is None else str(value)


def _rows_of(page: Any) -> Rows:
    page.reset_dimensions()  # a file's own idea of its size is often wrong
    rows = enumerate(([*map(_cell, row)] for row in page.iter_rows(values_only=True)), 1)
    return {line: row for line, row in rows if any(str(cell).strip() for cell in row)}


def _holds_a_table(title: str, rows: Rows) -> bool:
    """A read-me has no column of numbers, or only stray ones under such a title."""
    top = list(rows.values())[:200]
    least = 0.8 if _ABOUT.fullmatch(folded(title)) else 0.2
    return any(
        sum(is_number(cell) for row in top for cell in row[place : place + 1])
        >= max(least * (len(top) - 1), 1)
        for place in range(max(map(len, top), default=0))
    )


def _elements(page: Any) -> Iterator[ElementTree.Element]:
    """The sheet's XML, since openpyxl's quick reader shows neither formulas nor merges."""
    with page._get_source() as source:
        if not _FORMULA_OR_MERGE.search(source.read()):
            return
    with page._get_source() as source:
        for _, element in ElementTree.iterparse(source):
            yield element
            if element.tag.endswith("}row"):
                element.clear()


def _put(rows: Rows, line: int, column: int, cell: Cell) -> None:
    row = rows.setdefault(line, [])
    row += [""] * (column - len(row))
    row[column - 1] = cell


def _unmerge(rows: Rows, left: int, top: int, right: int, bottom: int) -> bool:
    """Give a merged cell's value to each of its rows. Returns whether that changed any.

    A number that spans columns could be meant for each or for all together, so it is not spread.
    """
    value = rows.get(top, [])[left - 1 : left] or [""]
    span = range(top, bottom + 1)
    lines = [x for x in (span if len(span) < len(rows) else rows) if x in span and x in rows]
    for line in lines if value != [""] else ():
        _put(rows, line, left, value[0])
        if not isinstance(value[0], str):
            for column in range(left + 1, min(right, left + 50) + 1):
                _put(rows, line, column, MERGED)
    return value != [""] and len(lines) > 1


def _restore_hidden_cells(page: Any, rows: Rows) -> list[str]:
    """Fill in what reads as blank and is not. Returns the merged ranges that were filled."""
    from openpyxl.utils import coordinate_to_tuple, range_boundaries

    filled = []
    for element in _elements(page):
        tag = element.tag.rpartition("}")[2]
        if tag == "c" and element.find("{*}f") is not None and element.get("r"):
            saved = element.findtext("{*}v")
            is_empty_text = saved == "" and element.get("t") == "str"
            if not (saved or is_empty_text or element.find("{*}is") is not None):
                line, column = coordinate_to_tuple(element.get("r"))
                _put(rows, line, column, NO_SAVED_VALUE)
        elif tag == "mergeCell" and _unmerge(rows, *range_boundaries(element.get("ref"))):
            filled.append(str(element.get("ref")))
    return filled


def _first_table(pages: list[Any]) -> tuple[Any, Rows]:
    """Or, if no sheet looks like one, the first that is not empty."""
    found: tuple[Any, Rows] = pages[0], {}
    for page in pages:
        rows = _rows_of(page)
        if _holds_a_table(page.title, rows):
            return page, rows
        found = found if found[1] else (page, rows)
    return found


def sheet_grid(path: Path, sheet: str | None, notes: list[str]) -> Grid:
    """The rows of the named sheet of a workbook, or else of its first sheet that holds a table."""
    import openpyxl

    with path.open("rb") as file:
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(file).infolist())
        within("bytes in a table's file", unpacked, path, SPLIT)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        pages = [
            page for page in book.worksheets if sheet is None or folded(page.title) == folded(sheet)
        ]
        if not pages:
            raise DataError(
                f"{path}: there is no sheet '{sheet}'. It has: {first_few(book.sheetnames, 15)}."
            )
        page, rows = _first_table(pages)
        merged = _restore_hidden_cells(page, rows)
    if len(pages) > 1:
        notes.append(
            f"{path} has several sheets, and '{page.title}' was read. Name another as "
            f"{path.name}#SHEET."
        )
    if merged:
        notes.append(
            Routine(f"{path}: a merged cell counts in each of its rows: {first_few(merged)}.")
        )
    return sorted(rows.items())
