"""Telling a row of units, such as `m3, EUR`, from a first row of data."""

import re
import unicodedata
from collections.abc import Sequence

from demandzoo.models.tables.files.cells import MISSING, MISSING_NUMBER, folded, is_number

_CURRENCY = (
    r"[a-z]{0,2}[$€£¥₹₩₱¢]|usd|eur|gbp|jpy|cad|aud|nzd|chf|mxn|brl|cny|inr|krw|zar|sek|nok|dkk|pln"
    r"|czk|kr|円|yen|(?:euro|dollar|pound|peso|cent)s?"
)
_MEASURE = (
    r"[ck]?m\^?[23]?|ft\^?[23]|(?:sq|cu)\.? ?(?:m|ft)|(?:cubic|square) (?:met(?:er|re)s?|feet)|ha"
    r"|[chm]?cf|[km]?gal|[kmh]?l|[kmg]wh?|[mg]j|k?g|t|lbs?|oz|mm|°[cf]|%|pct|per ?cent|yrs?|mo"
    r"|(?:gallon|lit(?:er|re)|therm|acre|ton|tonne|unit|person|day|week|month|quarter|year|bill)s?"
    r"|people|count|number"
)
_MULTIPLE = r"(?:1[,. ]?000|100|'?000)s? ?|(?:thousand|million)s? (?:of )?"
_TERM = rf"(?:{_MULTIPLE})?(?:{_CURRENCY}|{_MEASURE})\.?"
_UNIT = re.compile(rf"(?:in |per )?{_TERM}(?:(?: ?/ ?| per | a ){_TERM})*")
_LEADING_DIGIT = re.compile(r"\W*\d")
_BLANK = MISSING | MISSING_NUMBER


def _bare(cell: object) -> str:
    """A cell in lower case, without its brackets, and with m³ as m3."""
    return folded(unicodedata.normalize("NFKC", str(cell))).strip("()[]{} ")


def is_currency(text: str) -> bool:
    return re.fullmatch(_CURRENCY, _bare(text)) is not None


def is_unit(cell: object) -> bool:
    """Whether a cell is a known unit.

    A lone `l` is not, since it is as likely a mistyped 1. Nor is `100 m3`, which may be a reading.
    """
    text = folded(cell)
    doubtful = re.fullmatch(r"[a-z]|[1-9].*", text)
    return not doubtful and _UNIT.fullmatch(_bare(cell)) is not None


def has_no_figures(row: Sequence[object]) -> bool:
    """Whether no cell is a number, a date, or a mistyped one such as `4x`."""
    return all(
        _bare(cell) in _BLANK
        or _UNIT.fullmatch(_bare(cell))
        or not (is_number(cell) or _LEADING_DIGIT.match(str(cell)))
        for cell in row
    )


def is_row_of_units(row: Sequence[object], below: Sequence[Sequence[object]]) -> bool:
    """Whether a row has no figures, no label of the rows below, and a known unit above numbers.

    A dash stands for no unit, so a row of nothing but dashes is a row of units too.
    """
    filled = [text for text in map(_bare, row) if text]
    if len(filled) > 1 and not "".join(filled).strip("-–—"):
        return True
    if not has_no_figures(row):
        return False
    unit_above_numbers = False
    for place, cell in enumerate(row):
        column = [x for other in below for x in other[place : place + 1] if folded(x) not in _BLANK]
        if 2 * sum(map(is_number, column)) > len(column):
            unit_above_numbers |= is_unit(cell)
        elif folded(cell) in map(folded, column):
            return False
    return unit_above_numbers
