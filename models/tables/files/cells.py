"""Cells as people type them: numbers, dates, missing values and names."""

import datetime
import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd

MISSING = {"", "na", "n/a", "n.a.", "n.a", "nan", "null", "#n/a", "#na", "<na>", "nat", "\\n"}
MISSING |= {".", "..", "...", "-", "--", "–", "—", "?", "#null!", "#div/0!", "#value!"}
MISSING_NUMBER = {"none", "missing", "nil", "unknown", "n/d", "k.a."}  # these could be categories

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
_NUMERIC_DATE = re.compile(r"(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d{2})((?:[ T]\d.*)?)")
_OTHER_DATE = re.compile(
    r"\d{4}[/.]\d\d?[/.]\d\d?( .*)?|(?=.*\b\d{4}\b|\d+-.*-\d\d$)[\w ,./-]*", re.I
)
_OTHER_WIDTH = re.compile("[\uff01-\uffee]+")
_LAST_STOP = re.compile(r"(?<=[^.。 ]) ?[.。]$")
_MONTH = re.compile(r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", re.I)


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
    if not match or not _DIGITS[point].fullmatch(match["digits"]):
        return None
    try:
        value = float(re.sub(rf"[^\d{point}eE+-]", "", match["digits"]).replace(",", "."))
    except ValueError:
        return None
    negative = match["bracket"] or "-" in match.group("first_sign", "second_sign", "last_sign")
    return (-value if negative else value) / (100 if match["per_cent"] else 1)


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


def iso_dates(texts: list[str], order: str | None) -> list[str] | None:
    """The cells as ISO dates, if all are dates and it is clear which part is the day.

    `order` is "dmy" or "mdy", and is used only if the cells allow both.
    """
    if not texts:
        return None
    if not all(map(_NUMERIC_DATE.fullmatch, texts)):
        return _parsed_dates(texts) if all(map(_is_unambiguous_date, texts)) else None
    readings = {}
    for name, month_place, month_first in (("dmy", 1, r"\2/\1/\3\4"), ("mdy", 0, r"\1/\2/\3\4")):
        if all(int(re.split("[/.-]", text)[month_place]) <= 12 for text in texts):
            readings[name] = _parsed_dates([_NUMERIC_DATE.sub(month_first, text) for text in texts])
    agree = len({tuple(dates or ()) for dates in readings.values()}) == 1
    return next(iter(readings.values())) if agree else readings.get(order or "")


def _is_unambiguous_date(text: str) -> bool:
    """Whether the text looks like a date that starts with its year, or names its month."""
    if not 7 < len(text) < 40 or not _OTHER_DATE.fullmatch(text):
        return False
    return text[4] in "/." or _MONTH.search(text) is not None


def _parsed_dates(texts: list[str]) -> list[str] | None:
    stamps = pd.to_datetime(pd.Series(texts), format="mixed", errors="coerce", utc=True)
    return None if stamps.isna().any() else [date_text(stamp) for stamp in stamps]


def date_text(stamp: datetime.date) -> str:
    """An ISO date, with its time of day unless that is midnight."""
    return pd.Timestamp(stamp).tz_localize(None).isoformat(" ").removesuffix(" 00:00:00")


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
