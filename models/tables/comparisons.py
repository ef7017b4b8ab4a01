"""Comparing a column with a constant in a filter. The constant is read as the column was."""

import functools
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.tables.errors import DataError
from demandzoo.models.tables.files import dates
from demandzoo.models.tables.files.cells import best_numbers, id_key, number, tidy
from demandzoo.models.tables.files.written import Written
from demandzoo.models.tables.ids import as_label

Form = str | int
"""How cells are compared: as "text", as "numbers", or by so many characters of an ISO date."""


class Constant(NamedTuple):
    value: object
    source: str  # as it was typed, which tells 2020.10 from 2020.1

    @property
    def text(self) -> str:
        return tidy(self.value if isinstance(self.value, str) else self.source)


class Compared:
    """A column in a filter. `place` names it in messages."""

    def __init__(self, cells: pd.Series, written: Written, place: str) -> None:
        self.cells = cells
        self.written = written
        self.place = place
        self._codes, self._distinct = pd.factorize(cells)
        self._is_numeric = pd.api.types.is_numeric_dtype(cells)

    @functools.cached_property
    def _labels(self) -> list[str]:
        return list(map(as_label, self._distinct))

    @functools.cached_property
    def _keys(self) -> list[str]:
        return list(map(id_key, self._labels))

    @functools.cached_property
    def _key_set(self) -> set[str]:
        return set(self._keys)

    @functools.cached_property
    def _dates(self) -> list[str] | None:
        """The distinct cells as ISO dates, if all are dates."""
        if self._is_numeric:
            days = dates.serial_days(pd.Series(self._distinct))
            return None if days is None else list(days.astype(int).astype("M8[D]").astype(str))
        if self._labels and all(map(dates.ISO.fullmatch, self._labels)):
            return [label.replace("T", " ") for label in self._labels]
        return dates.iso_dates(self._labels, None)

    @functools.cached_property
    def _holds_numbers(self) -> bool:
        return self._is_numeric or bool(np.isfinite(best_numbers(pd.Series(self._distinct))).all())

    def as_form(self, form: Form) -> pd.Series:
        if form == "numbers":
            numbers = self.cells if self._is_numeric else best_numbers(self.cells)
            return pd.Series(numbers, self.cells.index)
        texts = self._keys if isinstance(form, str) else [x[:form] for x in self._dates or ()]
        blank = "na" if self.written.blanks_were_na and form == "text" else np.nan
        return pd.Series(np.array([*texts, blank], object)[self._codes], self.cells.index, object)

    def _as_date(self, text: str) -> str | None:
        """An ISO date, month or year."""
        if re.fullmatch(r"\d{4}", text):
            return text
        if dates.ISO.fullmatch(text) or re.fullmatch(r"\d{4}-\d\d?-\d\d?", text):
            stamp = pd.to_datetime(text, format="ISO8601", errors="coerce")
            found = [] if pd.isna(stamp) else [dates.date_text(stamp)]
        else:
            order = self.written.dates or dates.style_of(self._labels, None)
            if order in ("dmy", "mdy") and order not in (dates.orders_that_fit([text]) or [order]):
                return None
            found = dates.iso_dates([text], order) or []
        if not found:
            return None
        return found[0][:7] if dates.is_month(text) else found[0]

    def reading_of(self, constant: Constant, is_ordering: bool) -> tuple[Form, object]:
        """The form in which to compare, and the constant in that form."""
        text = constant.text
        is_text = isinstance(constant.value, str)
        if self._is_numeric and not is_text:
            return "numbers", constant.value
        if self._is_numeric and (value := number(text, ".")) is not None:
            return "numbers", int(text) if text.isdecimal() else value
        if self._dates is not None:
            if (date := self._as_date(text)) is None:
                raise self._mismatch(text, "dates", "Write a date in quotes, like '2024-03-31'.")
            return len(date), date
        if self._is_numeric and self.cells.dtype.kind != "b":
            raise self._mismatch(text, "numbers", "Compare it with a number.")
        if not is_ordering and (is_text or id_key(text) in self._key_set):
            return "text", id_key(text)
        if not is_text:
            return "numbers", constant.value
        if self._holds_numbers and (value := number(text, ".")) is not None:
            return "numbers", value
        # Among such as "2016-03-01" and "pending", ISO dates still sort as text does.
        is_sortable = dates.ISO.fullmatch(text) and any(map(dates.ISO.match, self._labels))
        is_date = dates.ISO.fullmatch(text) or dates.iso_dates([text], "dmy")
        if is_date and not is_sortable:
            remedy = "Write every cell of it as a date, or leave the cell empty."
            raise self._mismatch(text, "text that is not all dates", remedy)
        return "text", id_key(text)

    def _mismatch(self, text: str, kind: str, remedy: str) -> DataError:
        return DataError(f"{self.place}, which holds {kind}, with {text!r}. {remedy}")
