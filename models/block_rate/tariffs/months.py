"""The months of a season, as people write them."""

import re
from collections.abc import Iterable

Months = frozenset[int]
"""Numbered from 1."""
ALL_YEAR: Months = frozenset(range(1, 13))

_NAMES = (
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
)
_WHOLE_YEAR = re.compile(r"all([ -](year|months))?([ -]round)?|year[ -]?round|whole year")
_RANGE_MARK = re.compile(r"\s*(?:[-‐‑–—−~]|\.\.+|\b(?:to|through|thru)\b)\s*")
_LIST_MARK = re.compile(r"(?:[\s,;/|&+]|\band\b)+")
# What a spreadsheet makes of 6-9: 9-Jun, Jun-09, 06. Sep, 6/9/2024 or 2024-06-09.
_DATE = re.compile(r"\d+[-./ ]+[^\W\d]+\.?(-\d+)?|[^\W\d]+[-./ ]+\d+|.*\d{4}.*|\d+/\d+/[2-9]\d")


class UnreadableMonths(ValueError):
    """Text that names no months. Its message says what the text looks like instead."""


def _month(word: str) -> int:
    if re.fullmatch(r"0?[1-9]|1[0-2]", word):
        return int(word)
    stem = word.removesuffix(".")
    for number, name in enumerate(_NAMES, 1):
        if len(stem) >= 3 and name.startswith(stem):
            return number
    raise UnreadableMonths("these are not months")


def read_months(text: str) -> Months:
    """The months in text such as `6-9`, `Nov-Mar`, `6,7,8` or `Jan-Mar, Dec`.

    A range includes both ends, and may run on through December.
    """
    text = text.casefold().strip(" '\"[]()")
    if _WHOLE_YEAR.fullmatch(text):
        return ALL_YEAR
    if _DATE.fullmatch(text):
        raise UnreadableMonths("this looks like a date, which is what a spreadsheet makes of 6-9")
    if re.fullmatch(r"\d+\.\d+", text):
        raise UnreadableMonths("this is a decimal number, which is how 6,7 can be read")
    months = set[int]()
    for part in _LIST_MARK.split(_RANGE_MARK.sub("-", text).strip(",;")):
        ends = part.split("-")
        if len(ends) > 2 or ends[0].isdigit() != ends[-1].isdigit():
            raise UnreadableMonths("these are not months")
        first = _month(ends[0])
        length = (_month(ends[-1]) - first) % 12 + 1
        months.update((first - 1 + step) % 12 + 1 for step in range(length))
    return frozenset(months)


def months_text(months: Iterable[int]) -> str:
    """Ranges of names, such as `Oct-Jun`. No spreadsheet takes those for dates."""
    months = set(months)
    if months == ALL_YEAR:
        return "Jan-Dec"
    ranges = []
    for first in sorted(month for month in months if (month - 2) % 12 + 1 not in months):
        last = first
        while last % 12 + 1 in months:
            last = last % 12 + 1
        ends = dict.fromkeys(_NAMES[month - 1][:3].title() for month in (first, last))
        ranges.append("-".join(ends))
    return ", ".join(ranges)
