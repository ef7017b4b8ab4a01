"""Numbers that know how they are written: as money, as use, or as per cents."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

_MOST_DECIMALS = 6


@dataclass(frozen=True)
class Style:
    """How to write a number, on a page and in a workbook. Calling it gives an `Amount`."""

    decimals: int
    currency: str = ""
    is_percent: bool = False  # so 0.5 is 50%
    is_signed: bool = False  # so a gain has a plus

    @classmethod
    def of_money(cls, typical: float, currency: str) -> "Style":
        return cls(0 if typical >= 1000 else 2 if typical >= 1 else 4, currency)

    @classmethod
    def of_use(cls, typical: float) -> "Style":
        return cls(0 if typical >= 100 else 1 if typical >= 5 else 3)

    @classmethod
    def exact(cls, values: ArrayLike, least: int, currency: str = "") -> "Style":
        """With as many decimals as these values have, and at least `least`."""
        numbers = np.asarray(values, float)
        for decimals in range(least, _MOST_DECIMALS):
            if np.allclose(numbers.round(decimals), numbers, rtol=0, atol=1e-9):
                return cls(decimals, currency)
        return cls(_MOST_DECIMALS, currency)

    def with_sign(self) -> "Style":
        return replace(self, is_signed=True)

    def __call__(self, value: float) -> "Amount":
        return Amount(float(value), self)

    def each(self, values: pd.Series) -> pd.Series:
        return pd.Series([self(value) for value in values], values.index, object)

    @property
    def number_format(self) -> str:
        """As a spreadsheet takes it. Each character of the currency is escaped."""
        currency = "".join(f"\\{letter}" for letter in self.currency if letter.isprintable())
        digits = f"{currency}#,##{0:.{self.decimals}f}{'%' if self.is_percent else ''}"
        return f"+{digits};-{digits};{digits}" if self.is_signed else digits


CHANGE = Style(1, is_percent=True, is_signed=True)
SHARE = Style(1, is_percent=True)
WHOLE_SHARE = Style(0, is_percent=True)


@dataclass(frozen=True)
class Amount:
    value: float
    style: Style

    def __str__(self) -> str:
        if not math.isfinite(self.value):
            return "–"
        style = self.style
        shown = round(self.value * (100 if style.is_percent else 1), style.decimals)
        sign = "-" if shown < 0 else "+" if shown > 0 and style.is_signed else ""
        suffix = "%" if style.is_percent else ""
        return f"{sign}{style.currency}{abs(shown):,.{style.decimals}f}{suffix}"
