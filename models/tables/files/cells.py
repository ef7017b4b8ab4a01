"""Cells as people type them: numbers, dates, missing values and names."""

import datetime
import re
import unicodedata

import numpy as np
import pandas as pd

MISSING = {"", "na", "n/a", "n.a.", "n.a", "nan", "null", "#n/a", "#na", "<na>", "nat", "\\n"}
MISSING |= {".", "..", "...", "-", "--", "–", "—", "?", "#null!", "#div/0!", "#value!"}
MISSING_NUMBER = {"none", "missing", "nil", "unknown", "n/d", "k.a."}  # these could be categories

_PLAIN = str.maketrans("−－０１２３４５６７８９．，％￥", "--0123456789.,%¥")
_CURRENCY = r"(?:[A-Z]{0,2}[$€£¥₹₩₱]|USD|EUR|GBP|JPY|CAD|AUD|CHF|MXN|kr\.?|円)"
_DRESSED = re.compile(
    rf"(\()?([-+]?)\s*{_CURRENCY}?\s*([-+]?)\s*"
    r"([\d.,][\d.,' ’]*?(?:[eE][-+]?\d+)?)"
    rf"(-?)\s*(?:{_CURRENCY}|(%))?(?(1)\))",
    re.ASCII,
)
_BODY = {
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
    match = _DRESSED.fullmatch(text.translate(_PLAIN)) if len(text) < 400 else None
    if not match or not _BODY[point].fullmatch(match[4]):
        return None
    try:
        value = float(re.sub(rf"[^\d{point}eE+-]", "", match[4]).replace(",", "."))
    except ValueError:
        return None
    negative = match[1] or "-" in match[2] + match[3] + match[5]
    return (-value if negative else value) / (100 if match[6] else 1)


def is_number(cell: object) -> bool:
    """Under either decimal mark. A workbook's cell that is not text is a number."""
    return not isinstance(cell, str) or any(number(tidy(cell), mark) is not None for mark in ".,")


def marks_that_fit(texts: list[str]) -> set[str]:
    """The decimal marks under which every cell is a number."""
    return {point for point in ".," if all(number(text, point) is not None for text in texts)}


def best_numbers(cells: pd.Series) -> np.ndarray:
    """Text as numbers, under the decimal mark that fits most of it. The rest is NaN."""
    codes, distinct = pd.factorize(cells)
    both = [
        np.array(
            [
                number(tidy(x), point) if isinstance(x, str) else number(str(x), ".")
                for x in distinct
            ]
            + [None],
            float,
        )
        for point in ".,"
    ]
    return max(both, key=lambda values: np.isfinite(values).sum())[codes]


def is_identifier(texts: list[str]) -> bool:
    return any(map(_IDENTIFIER.fullmatch, texts))


def iso_dates(texts: list[str], order: str | None) -> list[str] | None:
    """The cells as ISO dates, if all are dates and it is clear which part is the day."""
    if texts and all(map(_NUMERIC_DATE.fullmatch, texts)):
        found = {
            each: _stamps([_NUMERIC_DATE.sub(layout, text) for text in texts])
            for each, layout in (("dmy", r"\2/\1/\3\4"), ("mdy", r"\1/\2/\3\4"))
            if all(int(re.split("[/.-]", text)[each == "dmy"]) <= 12 for text in texts)
        }
        same = len({tuple(dates or ()) for dates in found.values()}) == 1
        return next(iter(found.values())) if same else found.get(order or "")
    dated = all(
        len(t) < 40 and _OTHER_DATE.fullmatch(t) and (t[4:5] in "/." or _MONTH.search(t))
        for t in texts
    )
    return _stamps(texts) if texts and dated and all(len(text) > 7 for text in texts) else None


def _stamps(texts: list[str]) -> list[str] | None:
    stamps = pd.to_datetime(pd.Series(texts), format="mixed", errors="coerce", utc=True)
    return None if stamps.isna().any() else [date_text(stamp) for stamp in stamps]


def date_text(stamp: datetime.date) -> str:
    return pd.Timestamp(stamp).tz_localize(None).isoformat(" ").removesuffix(" 00:00:00")


def doubt(cells: pd.Series) -> tuple[np.ndarray, str, str] | None:
    """For a column that could be read two ways: the cells in doubt, why, and what settles it."""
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
            return cells.isin(unsure).to_numpy(), rule, remedy
    if texts and iso_dates(texts, None) is None and iso_dates(texts, "dmy"):
        remedy = "Name the order: --dates dmy or mdy, or dz.read(path, dates=...)."
        return cells.notna().to_numpy(), "the day could come first or second", remedy
    return None
