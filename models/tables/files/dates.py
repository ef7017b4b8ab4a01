"""Dates as people type them."""

import datetime
import re

import numpy as np
import pandas as pd

ISO = re.compile(r"(1[89]|2[01])\d\d-(0[1-9]|1[0-2])(-[0-3]\d([ T]\d\d:\d\d.*)?)?")
_NUMERIC_DATE = re.compile(r"(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d{2})((?:[ T]\d.*)?)")
_OTHER_DATE = re.compile(
    r"\d{4}[/.]\d\d?[/.]\d\d?( .*)?|(?=.*\b\d{4}\b|\d+-.*-\d\d$)[\w ,./:-]*", re.I
)
_MONTH_NAME = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_RUN_TOGETHER = re.compile(rf"(\d\d?)({_MONTH_NAME})(\d{{4}})(?:[: ](\d\d:.*))?", re.I)
_MONTH = re.compile(
    rf"{_MONTH_NAME}[a-z]*\.?[ ,/-]+\d{{4}}|\d{{4}}[ /-]{_MONTH_NAME}[a-z]*|\d{{4}}-\d\d", re.I
)
_TIME = r"(?:[T ]|(?<=\d{4}):)\d{1,2}:\d\d.*$"
_YEARS = (1800, 2200)  # a date beyond them, such as 9999-12-31, stands for none
_EXCEL_1970 = 25_569  # its serial number
# Excel's serial numbers for 1990 to 2099. Lower ones are as likely Stata's days since 1960.
_SERIALS = (32_874, 73_050)


def _spaced(text: str) -> str:
    """Stata's 14mar2024 and SAS's 14MAR2024:00:00:00, with spaces between their parts."""
    match = _RUN_TOGETHER.fullmatch(text)
    return " ".join(filter(None, match.groups())) if match else text


def orders_that_fit(texts: list[str]) -> list[str]:
    """Which of "dmy" and "mdy" would make every cell, written as in 03/04/2016, a month's date."""
    if not all(map(_NUMERIC_DATE.fullmatch, texts)):
        return []
    return [
        order
        for order, month_place in (("dmy", 1), ("mdy", 0))
        if all(int(re.split("[/.-]", text)[month_place]) <= 12 for text in texts)
    ]


def style_of(texts: list[str], order: str | None) -> str | None:
    """ "month" if these dates name no day, and otherwise any order of day and month they have."""
    if all(map(is_month, texts)):
        return "month"
    orders = orders_that_fit(texts)
    return orders[0] if len(orders) == 1 else order if orders else None


def is_month(text: str) -> bool:
    return _MONTH.fullmatch(text) is not None


def iso_dates(texts: list[str], order: str | None) -> list[str] | None:
    """The cells as ISO dates, if all are dates and it is clear which part is the day.

    `order` is "dmy" or "mdy", and is used only if the cells allow both.
    """
    if not texts:
        return None
    if not all(map(_NUMERIC_DATE.fullmatch, texts)):
        if not all(_is_unambiguous_date(_spaced(text)) for text in texts):
            return None
        return _parsed_dates(list(map(_spaced, texts)))
    month_first = {"dmy": r"\2/\1/\3\4", "mdy": r"\1/\2/\3\4"}
    readings = {
        name: _parsed_dates([_NUMERIC_DATE.sub(month_first[name], text) for text in texts])
        for name in orders_that_fit(texts)
    }
    agree = len({tuple(dates or ()) for dates in readings.values()}) == 1
    return next(iter(readings.values())) if agree else readings.get(order or "")


def _is_unambiguous_date(text: str) -> bool:
    """Whether the text looks like a date that starts with its year, or names its month."""
    if not 7 < len(text) < 40 or not _OTHER_DATE.fullmatch(text):
        return False
    starts_with_year = text[:4].isdigit() and text[4] in "/."
    return starts_with_year or re.search(rf"\b{_MONTH_NAME}", text, re.I) is not None


def _parsed_dates(texts: list[str]) -> list[str] | None:
    stamps = pd.to_datetime(pd.Series(texts), format="mixed", errors="coerce", utc=True)
    return None if stamps.isna().any() else [date_text(stamp) for stamp in stamps]


def date_text(stamp: datetime.date) -> str:
    """An ISO date, with its time of day unless that is midnight."""
    return pd.Timestamp(stamp).tz_localize(None).isoformat(" ").removesuffix(" 00:00:00")


def stamps_of(texts: list[str]) -> pd.Series:
    """A text that is not a date comes back as NaT."""
    iso = pd.Series(iso_dates(texts, None) or texts, dtype=object)
    return pd.to_datetime(iso, format="ISO8601", errors="coerce", utc=True)


def days_of(cells: list[str], were_months: bool, ends: bool) -> tuple[np.ndarray, bool]:
    """Days since 1970, with NaN for what is no day or month, and whether any cell is a month.

    A month stands for its first day or, with `ends`, for its last. `were_months` says that the file
    named months, which reading it turned into their first days.
    """
    # A time of day or a time zone does not move the day that was written.
    texts = pd.Series(cells, dtype=object).str.replace(_TIME, "", regex=True)
    stamps = stamps_of(list(texts)).dt.tz_localize(None)
    months = texts.map(is_month).astype(bool)
    months |= were_months and bool((stamps.dt.day == 1).all())
    names_a_day = texts.str.count(r"[^\W\d]+|\d+").ge(3) | texts.str.fullmatch(r"\d{8}")
    is_real = stamps.dt.year.between(_YEARS[0] if ends else 1, _YEARS[1])
    stamps = stamps.where((months | names_a_day) & is_real)
    days = np.where(stamps.isna(), np.nan, stamps.to_numpy("M8[D]").astype(float))
    if ends:
        days = days + months.to_numpy() * (stamps.dt.days_in_month.to_numpy(float) - 1)
    return days, bool(months.any())


def serial_days(cells: pd.Series) -> np.ndarray | None:
    """Days since 1970, if these are all Excel's serial numbers for plausible dates."""
    if cells.dtype.kind not in "iuf" or not cells.dropna().between(*_SERIALS).all():
        return None
    days = np.floor(cells.to_numpy(float, na_value=np.nan)) - _EXCEL_1970
    return days if np.isfinite(days).any() else None
