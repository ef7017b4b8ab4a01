"""Text files as rows of cells, and finding the table among such rows."""

import codecs
import csv
import io
import itertools
import math
import re
from collections import Counter
from collections.abc import Sequence

from demandzoo.models.tables.errors import DataError, first_few
from demandzoo.models.tables.files.cells import folded, is_number, number, tidy
from demandzoo.models.tables.files.units import is_row_of_units
from demandzoo.models.tables.limits import within

Cell = str | float
Grid = list[tuple[int, Sequence[Cell]]]
"""Each row that is not empty, with its line number."""

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_TOTALS = {"total", "totals", "grand total", "sum", "subtotal"}
_TOTAL_WORDS = re.compile(r"total|\bsum|somme|gesamt|totaal|итого|合計|\ball\b|overall", re.I)
SPLIT = "Split the data, or keep the rows and columns that you need."


def decoded(content: bytes, name: str, encoding: str | None, notes: list[str]) -> str:
    """A file's text. It is UTF-8, `encoding` or cp1252, unless its first bytes show otherwise."""
    marked = next((codec for mark, codec in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    start = content[:400]
    if not marked and start.count(0) > len(start) / 3:  # UTF-16 has a zero in each Latin letter
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    for codec in [marked] if marked else ["utf-8", encoding or "cp1252"]:
        try:
            text = content.decode(codec)
        except UnicodeError:
            continue
        except LookupError:
            raise DataError(
                f"`encoding` is {encoding!r}. Give one such as cp1252 or shift_jis."
            ) from None
        if "\0" in text:
            break
        if codec == "cp1252" and not encoding:
            notes.append(
                f"{name} is not UTF-8, and was read as cp1252. If labels look wrong, set "
                "--encoding."
            )
        return text.rstrip("\x1a")
    raise DataError(
        f"{name}: this is not text in a known encoding. Save it as CSV in UTF-8, or name its code "
        "page with --encoding or dz.read(path, encoding=...)."
    )


def _delimiter(sample: str) -> str:
    """The mark that splits most lines into the same number of cells, counting the header."""

    def score(mark: str) -> tuple[int, bool]:
        try:
            reader = csv.reader(io.StringIO(sample, newline=""), delimiter=mark)
            rows = list(itertools.islice(reader, 200))
        except csv.Error:
            return 0, False
        widths = Counter(len(row) for row in rows if len(row) > 1)
        return max(widths.values(), default=0), mark != ","  # commas also occur inside numbers

    best = max(",;\t|", key=score)
    return best if score(best)[0] else ","


def text_grid(text: str, name: str) -> tuple[Grid, str]:
    """The rows of delimited text, and its delimiter, which a first line like `sep=;` declares."""
    declared = text[:4].lower() == "sep=" and text[4:5] in (*",;\t|",)
    mark = text[4] if declared else _delimiter(text[:200_000])
    within("rows", text.count("\n"), name, SPLIT)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=mark, skipinitialspace=True)
    try:
        grid = [(reader.line_num, row) for row in reader if "".join(row).strip()]
    except csv.Error as error:
        raise DataError(
            f"{name}, line {reader.line_num}: {error}. Look for an unclosed quote."
        ) from None
    for (above, _), (line, row) in itertools.pairwise([(0, []), *grid]):
        marks_in_a_row = max(len(grid[0][1]) - 1, 1)
        spans_lines = line > above + 1
        if spans_lines and any("\n" in cell and cell.count(mark) >= marks_in_a_row for cell in row):
            raise DataError(
                f"{name}, line {above + 1}: a quoted cell runs on over other rows. Close its quote."
            )
    return list(grid[1:] if declared else grid), mark


def _holds_units(grid: Grid, place: int) -> bool:
    rows = [row for _, row in grid[place : place + 60]]
    return len(rows) > 1 and is_row_of_units(rows[0], rows[1:])


def _filled(row: Sequence[Cell]) -> set[int]:
    return {place for place, cell in enumerate(row) if str(cell).strip()}


def _number_at(row: Sequence[Cell], place: int) -> float | None:
    cell = row[place] if place < len(row) else ""
    return number(tidy(cell), ".") if isinstance(cell, str) else cell


def _ends_in_total(body: Grid) -> bool:
    """Whether the last row says that it is a total, or has a label and adds up the rows above."""
    last = body[-1][1]
    label = last[min(_filled(last))]
    if folded(label).rstrip(":") in _TOTALS:
        return True
    if is_number(label) or len(body) < 4 or not _TOTAL_WORDS.search(str(label)):
        return False
    return any(
        math.isclose(sum(_number_at(row, place) or 0 for _, row in body[:-1]), total, rel_tol=1e-3)
        for place in _filled(last)
        if (total := _number_at(last, place))
    )


def _header_place(grid: Grid) -> int:
    """The header is the fullest row above the first row of data. Rows above it are a title."""
    top = [row for _, row in grid[:60]]
    filled = list(map(_filled, top))
    counts = list(map(len, filled))
    last_columns = list(map(max, filled))
    has_number = [any(is_number(cell) for cell in row if str(cell).strip()) for row in top]
    # pandas and R leave the cells above their row labels blank. Such a header is still full.
    for place in range(len(top) - 1):
        is_above_data = has_number[place + 1] and counts[place + 1] >= max(counts) - 1
        if is_above_data and not has_number[place] and last_columns[place] == max(last_columns):
            counts[place] = max(counts)

    fullest = max(counts)
    least_for_header = max(fullest - 1, 0.7 * fullest, min(2, fullest))

    def is_data(place: int) -> bool:
        return has_number[place] and max(counts[:place]) >= least_for_header

    first_data = next(filter(is_data, range(1, len(top))), len(top))
    place = counts.index(max(counts[:first_data]))
    if place and _holds_units(grid, place) and filled[place] <= filled[place - 1]:
        return place - 1  # the units passed for the header, which has blanks above row labels
    return place


def split_header(grid: Grid, name: str, notes: list[str]) -> tuple[list[str], Grid]:
    """The header and the rows of data. A title, units and a total are skipped, with a note."""
    if not grid:
        raise DataError(f"{name}: the file is empty. Give a header and then the rows.")
    place = _header_place(grid)
    if place:
        notes.append(
            f"{name}: the header is on line {grid[place][0]}; the {place} lines of text above it "
            "were skipped."
        )
    header = [tidy(str(cell)) for cell in grid[place][1]]
    body = grid[place + 1 :]
    within("columns", len(header), name, SPLIT)
    if _holds_units(body, 0):
        line, row = body.pop(0)
        units = first_few(tidy(str(cell)) for cell in row if str(cell).strip())
        notes.append(
            f"{name}: line {line} holds units ({units}), and was skipped. No number is converted."
        )
    if body and _ends_in_total(body):
        line, _ = body.pop()
        notes.append(f"{name}: line {line} is a total, and was skipped.")
    return header, body
