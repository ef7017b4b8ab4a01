"""Cells as people type them: numbers, missing values and names."""

import re
import string
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.tables.files.dates import iso_dates

NO_SAVED_VALUE = "#FORMULA!"  # in a workbook, a formula that was never worked out
MERGED = "#MERGED!"  # a cell that is merged with the number on its left
_RARER_ERRORS = {"??", "#ref!", "#name?", "#num!", "#spill!", "#calc!", "#error!"}
_STATA_BLANKS = {f".{letter}" for letter in string.ascii_lowercase}
LATER_BLANKS = _RARER_ERRORS | _STATA_BLANKS  # the earlier table rules took these for categories
# These stand for a value that could not be had. That is not the same as having none.
ERRORS = {"?", "#n/a", "#na", "#null!", "#div/0!", "#value!", *_RARER_ERRORS}
ERRORS |= {NO_SAVED_VALUE.casefold(), MERGED.casefold()}
UNKNOWN_NUMBER = {"missing", "unknown", "n/d", "k.a."}
MISSING = {"", "na", "n/a", "n.a.", "n.a", "nan", "null", "<na>", "nat", "\\n", *ERRORS}
MISSING |= {".", "..", "...", "-", "--", "–", "—"}
MISSING_NUMBER = {"none", "nil", *UNKNOWN_NUMBER, *_STATA_BLANKS}  # these could be categories

_TO_ASCII = str.maketrans("−－０１２３４５６７８９．，％￥", "--0123456789.,%¥")
_CURRENCY = r"(?:[A-Z]{0,2}[$€£¥₹₩₱]|USD|EUR|GBP|JPY|CAD|AUD|CHF|MXN|kr\.?|円)"
# A number with any brackets, signs, currency or per cent sign round it.
_FORMATTED_NUMBER = re.compile(
    rf"(?P<bracket>\()?(?P<first_sign>[-+]?)\s*{_CURRENCY}?\s*(?P<second_sign>[-+]?)\s*"
    r"(?P<digits>[\d.,][\d.,' ’]*?(?:[eE][-+]?\d+)?)"
    rf"(?P<last_sign>-?)\s*(?:{_CURRENCY}|(?P<per_cent>%))?(?(bracket)\))",
    re.ASCII,
)
# Digits with valid thousands separators, for each decimal mark.
_DIGITS = {
    point: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}(?P<mark>[{other}' ’])(?:\d{{2,3}}(?P=mark))*\d{{3}})"
        rf"(?:[{point}]\d*)?(?:[eE][-+]?\d+)?"
    )
    for point, other in (".,", ",.")
}
_IDENTIFIER = re.compile(r"0\d+|\d{16,}")  # as a number it would lose zeros, or its last digits
_NUMBERED = re.compile(r"\d+\.[1-9]\d*")  # as in 2020.9, 2020.10 and 2020.11
_YEAR_AND_MONTH = re.compile(r"(19|20)\d\d\.(1[0-2]|[1-9])")
_ACCOUNTING_ZERO = re.compile(rf"{_CURRENCY} ?[-–—]|[-–—] ?{_CURRENCY}")
_MISSING_CODE = re.compile(r"-?9+[5-9](\.9+)?|-9(\.9+)?|-?(8{3,}|7{3,})|-88|-77|-?2147483647")
_SIGNS = {"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP", "¥": "JPY", "円": "JPY", "kr.": "kr"}
_OTHER_WIDTH = re.compile("[\uff01-\uffee]+")
_LAST_STOP = re.compile(r"(?<=[^.。 ]) ?[.。]$")


def tidy(text: str) -> str:
    """Without stray spaces or invisible marks, and with accents in one form."""
    if text.isascii():
        return " ".join(text.split())
    return " ".join(re.sub("[\ufeff\u200b]", "", unicodedata.normalize("NFC", text)).split())


def folded(name: object) -> str:
    """What two spellings of one name have in common."""
    return tidy(str(name)).casefold()


def id_key(name: object) -> str:
    """What two spellings of one id have in common.

    Letter case, stray spaces, full-width letters and a last full stop do not tell ids apart.
    """
    text = str(name)
    if not text.isascii():  # NFKC on the whole would also turn x² into x2
        text = _OTHER_WIDTH.sub(lambda run: unicodedata.normalize("NFKC", run[0]), text)
    return _LAST_STOP.sub("", folded(text))


def number(text: str, point: str) -> float | None:
    """The number in a cell whose decimal mark is `point`, if it holds one."""
    match = _FORMATTED_NUMBER.fullmatch(text.translate(_TO_ASCII)) if len(text) < 400 else None
    if not match:
        return 0.0 if _ACCOUNTING_ZERO.fullmatch(text) else None
    if not _DIGITS[point].fullmatch(match["digits"]):
        return None
    try:
        value = float(re.sub(rf"[^\d{point}eE+-]", "", match["digits"]).replace(",", "."))
    except ValueError:
        return None
    negative = match["bracket"] or "-" in match.group("first_sign", "second_sign", "last_sign")
    return (-value if negative else value) / (100 if match["per_cent"] else 1)


def currency_in(text: str) -> str | None:
    """The code of the currency that a formatted number names, if it names one."""
    match = re.search(_CURRENCY, text.translate(_TO_ASCII))
    return _SIGNS.get(match[0], match[0]) if match else None


def is_missing_code(value: object) -> bool:
    """Whether a number is one that surveys and old systems put in place of a missing value."""
    is_numeric = isinstance(value, int | float | np.number)
    return is_numeric and _MISSING_CODE.fullmatch(f"{value:.12g}") is not None


def is_number(cell: object) -> bool:
    """Whether a cell is a number under either decimal mark. One that is not text always is."""
    return not isinstance(cell, str) or any(number(tidy(cell), mark) is not None for mark in ".,")


def marks_that_fit(texts: list[str]) -> set[str]:
    """The decimal marks under which every cell is a number."""
    return {point for point in ".," if all(number(text, point) is not None for text in texts)}


def best_numbers(cells: pd.Series) -> np.ndarray:
    """Text as numbers, under the decimal mark that fits most of it. The rest is NaN."""
    codes, distinct = pd.factorize(cells)

    def read_with(point: str) -> np.ndarray:
        numbers = [
            number(tidy(cell), point) if isinstance(cell, str) else number(str(cell), ".")
            for cell in distinct
        ]
        return np.array([*numbers, None], float)  # a missing cell has the code -1

    return max(map(read_with, ".,"), key=lambda values: np.isfinite(values).sum())[codes]


def is_identifier(texts: list[str]) -> bool:
    """Whether these are ids that reading them as numbers would spoil."""
    return any(map(_IDENTIFIER.fullmatch, texts))


def are_months(texts: list[str]) -> bool:
    """Whether these are written as in 2020.9 and 2020.10."""
    return all(map(_YEAR_AND_MONTH.fullmatch, texts))


def are_numbered(texts: list[str]) -> bool:
    """Whether these are ids with two parts, in which a last zero counts."""
    if not all(map(_NUMBERED.fullmatch, texts)):
        return False
    shortened = {text.rstrip("0") for text in texts if text.endswith("0")}
    return bool(shortened) and (not shortened.isdisjoint(texts) or are_months(texts))


class Doubt(NamedTuple):
    """Why a column could be read in two ways."""

    cells: np.ndarray  # true for each cell that is in doubt
    reason: str
    remedy: str


def doubt(cells: pd.Series) -> Doubt | None:
    """The doubt about a column's decimal mark or its order of day and month, if there is one."""
    if pd.api.types.is_numeric_dtype(cells):
        return None
    texts = [
        tidy(x)
        for x in cells.dropna().unique()
        if isinstance(x, str) and folded(x) not in MISSING_NUMBER
    ]
    if texts and len(marks_that_fit(texts)) == 2:
        unsure = [text for text in texts if number(text, ".") != number(text, ",")]
        if any("," in text for text in unsure) or (unsure and not is_identifier(texts)):
            rule = f"this could be {number(unsure[0], '.'):g} or {number(unsure[0], ','):g}"
            remedy = 'Name the decimal mark: --decimal "." or ",", or dz.read(path, decimal=...).'
            return Doubt(cells.isin(unsure).to_numpy(), rule, remedy)
    if texts and iso_dates(texts, None) is None and iso_dates(texts, "dmy"):
        remedy = "Name the order: --dates dmy or mdy, or dz.read(path, dates=...)."
        return Doubt(cells.notna().to_numpy(), "the day could come first or second", remedy)
    return None
