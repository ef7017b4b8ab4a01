"""Deciding whether a file's column holds numbers, dates or text, and converting it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.tables.files import cells


class _Column(NamedTuple):
    """A column's distinct cells, and how its text could be read as numbers."""

    codes: np.ndarray  # each row's place in `values`, or -1 if it is missing
    values: list[str | float | None]  # tidied, with None for a missing value
    texts: list[str]  # the values that are text, less words such as "unknown"
    marks: set[str]  # the decimal marks under which all of `texts` are numbers
    is_plain: bool  # whether Python reads all of `texts` as numbers


def typed(
    raw: dict[int, pd.Series], decimal: str | None, dates: str | None, semicolons: bool
) -> dict[int, pd.Series]:
    """Columns of numbers, of ISO dates or of tidy text. One that is in doubt stays text.

    A column's decimal mark is the only one that fits it, or else the one that is asked for, or the
    one that the file's other columns need.

    Args:
        raw: The cells of each column of one file.
        decimal: The decimal mark that the user named, if any.
        dates: The order of day and month that the user named, if any.
        semicolons: Whether semicolons part the file's cells, which suggests decimal commas.
    """
    columns = {place: _examined(column) for place, column in raw.items()}
    needed = {
        mark for column in columns.values() if len(column.marks) == 1 for mark in column.marks
    }
    found = {}
    for place, column in columns.items():
        point = _decimal_mark(column, decimal, needed, semicolons)
        has_numbers = column.texts or any(not isinstance(x, str | None) for x in column.values)
        if point and has_numbers:
            found[place] = _as_numbers(column, point)
        else:
            found[place] = _as_text(column, dates)
    return found


def _examined(column: pd.Series) -> _Column:
    codes, distinct = pd.factorize(column)
    tidied = [cells.tidy(x) if isinstance(x, str) else x for x in distinct]
    values = [None if isinstance(x, str) and x.casefold() in cells.MISSING else x for x in tidied]
    texts = [x for x in values if isinstance(x, str) and x.casefold() not in cells.MISSING_NUMBER]
    is_plain = not pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").isna().any()
    if cells.is_identifier(texts):
        marks = set[str]()
    elif is_plain:  # the usual case, which spares a slow look at every cell
        comma_fits = all(cells.number(text, ",") is not None for text in texts)
        marks = {".", ","} if comma_fits else {"."}
    else:
        marks = cells.marks_that_fit(texts)
    return _Column(codes, values, texts, marks, is_plain)


def _decimal_mark(
    column: _Column, decimal: str | None, needed: set[str], semicolons: bool
) -> str | None:
    """None if the column is not numbers, or is in doubt. Other columns need the `needed` marks."""
    if len(column.marks) < 2:
        return next(iter(column.marks), None)
    if decimal:
        return decimal
    if len(needed) == 1:
        return next(iter(needed))
    stop_is_doubtful = semicolons or "," in needed
    in_doubt = any("," in text or ("." in text and stop_is_doubtful) for text in column.texts)
    return None if in_doubt else "."


def _as_numbers(column: _Column, point: str) -> pd.Series:
    """Integers if every cell is one, and otherwise floats."""
    is_plain = column.is_plain and point == "."
    by_text = {x: float(x) if is_plain else cells.number(x, point) for x in column.texts}
    distinct = [by_text.get(x) if isinstance(x, str) else x for x in column.values]
    numbers = np.array([*distinct, None], float)[column.codes]
    whole = np.isfinite(numbers).all() and (numbers % 1 == 0).all() and (abs(numbers) < 2**53).all()
    return pd.Series(numbers.astype(int) if whole else numbers)


def _as_text(column: _Column, dates: str | None) -> pd.Series:
    """ISO dates if every cell is a date, and otherwise the text as it is."""
    spellings = cells.iso_dates(column.texts, dates) or column.texts
    by_text: dict[object, str] = dict(zip(column.texts, spellings, strict=True))
    labels = [np.nan if x is None else str(by_text.get(x, x)) for x in column.values]
    return pd.Series(np.array([*labels, np.nan], object)[column.codes], dtype=object)
