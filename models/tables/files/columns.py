"""Deciding whether a file's column holds numbers, dates or text, and converting it."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.tables.files import cells
from demandzoo.models.tables.files.dates import iso_dates, style_of
from demandzoo.models.tables.files.written import Written

_GUARDED = re.compile(r"'\s*[=+@-]")  # a label that a writer kept from being run as a formula
_MOST_ERRORS = 10_000  # whose rows are remembered, in a column


class Typed(NamedTuple):
    values: pd.Series
    written: Written


class _Column(NamedTuple):
    """A column's distinct cells, and how its text could be read as numbers."""

    codes: np.ndarray  # each row's place in `values`, or -1 if it is missing
    typed: list[str | float]  # the cells, tidied
    values: list[str | float | None]  # the same, with None for a missing value
    texts: list[str]  # the values that are text, less words such as "unknown"
    marks: set[str]  # the decimal marks under which all of `texts` are numbers
    is_plain: bool  # whether Python reads all of `texts` as numbers


def typed(
    raw: dict[int, pd.Series], decimal: str | None, dates: str | None, semicolons: bool
) -> dict[int, Typed]:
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
            errors = _errors(column, cells.ERRORS | cells.UNKNOWN_NUMBER)
            found[place] = Typed(_as_numbers(column, point), Written(errors=errors))
        else:
            found[place] = _as_text(column, dates)
    return found


def unguarded(text: str) -> str:
    return text[1:] if _GUARDED.match(text) else text


def _errors(column: _Column, marks: set[str]) -> tuple[tuple[int, str], ...]:
    typed = column.typed
    places = [k for k, x in enumerate(typed) if isinstance(x, str) and x.casefold() in marks]
    rows = np.flatnonzero(np.isin(column.codes, places))[:_MOST_ERRORS] if places else ()
    return tuple((int(row), str(typed[column.codes[row]])) for row in rows)


def _examined(column: pd.Series) -> _Column:
    codes, distinct = pd.factorize(column)
    tidied = [unguarded(cells.tidy(x)) if isinstance(x, str) else x for x in distinct]
    values = [None if isinstance(x, str) and x.casefold() in cells.MISSING else x for x in tidied]
    texts = [x for x in values if isinstance(x, str) and x.casefold() not in cells.MISSING_NUMBER]
    is_plain = not pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").isna().any()
    if cells.is_identifier(texts) or cells.are_numbered(texts):
        marks = set[str]()
    elif is_plain:  # the usual case, which spares a slow look at every cell
        comma_fits = all(cells.number(text, ",") is not None for text in texts)
        marks = {".", ","} if comma_fits else {"."}
    else:
        marks = cells.marks_that_fit(texts)
        if marks and len(set(map(cells.currency_in, texts)) - {None}) > 1:
            marks = set()  # it stays text, so that its currencies can still be seen
    return _Column(codes, tidied, values, texts, marks, is_plain)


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


def _as_text(column: _Column, dates: str | None) -> Typed:
    """ISO dates if every cell is a date, and otherwise the text as it is."""
    as_dates = iso_dates(column.texts, dates)
    by_text: dict[object, str] = dict(zip(column.texts, as_dates or column.texts, strict=True))
    labels = [np.nan if x is None else str(by_text.get(x, x)) for x in column.values]
    blanks = {x for x, value in zip(column.typed, column.values, strict=True) if value is None}
    written = Written(
        dates=style_of(column.texts, dates) if as_dates else None,
        blanks_were_na=blanks == {"NA"} and _are_codes(column.texts),
        errors=_errors(column, cells.ERRORS),
    )
    values = pd.Series(np.array([*labels, np.nan], object)[column.codes], dtype=object)
    return Typed(values, written)


def _are_codes(texts: list[str]) -> bool:
    """Whether NA would be at home among these, as among EU and APAC. Elsewhere it is R's blank."""
    return 2 * sum(text.isalpha() and text.isupper() for text in texts) >= len(texts) > 0
