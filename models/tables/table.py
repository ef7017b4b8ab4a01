"""A user's table, which knows where it came from and can say where a problem is."""

import functools
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from demandzoo.models.tables.errors import DataError, Problems, Routine, first_few, suggestion
from demandzoo.models.tables.files import written
from demandzoo.models.tables.files.cells import (
    MERGED,
    NO_SAVED_VALUE,
    best_numbers,
    doubt,
    folded,
    id_key,
    is_missing_code,
)
from demandzoo.models.tables.files.dates import days_of, serial_days, stamps_of
from demandzoo.models.tables.files.reading import read_file
from demandzoo.models.tables.files.rules import (
    FirstRulesProblems,
    SecondRulesFrame,
    SecondRulesProblems,
    note_outdated,
    problems_for,
)
from demandzoo.models.tables.files.units import has_no_figures
from demandzoo.models.tables.ids import as_label, note_spellings
from demandzoo.models.tables.limits import within

Source: TypeAlias = pd.DataFrame | str | os.PathLike[str]
_ERRORS = {
    NO_SAVED_VALUE: (
        "this is a formula with no saved value",
        "Open the workbook in a spreadsheet and save it, so that its formulas are worked out.",
    ),
    MERGED: ("this cell is merged with the number on its left", "Give it a value of its own."),
}


def _header_key(name: object) -> str:
    return folded(name).replace(" ", "_")


def _shortened(cell: object) -> str:
    return f"{cell:.7g}" if isinstance(cell, float) and len(str(cell)) > 12 else str(cell)[:40]


@dataclass(frozen=True)
class Table:
    """A data frame whose columns are read as numbers, dates or ids.

    Those methods add to `problems` and carry on, so that the user hears of all problems at once.
    """

    frame: pd.DataFrame
    name: str  # the path, or a phrase such as "the tariffs table"
    places: np.ndarray  # for each row, its line in the file or its label in the frame
    unit: str  # what messages call a place: "line" or "row"
    problems: Problems

    @classmethod
    def open(cls, source: Source, role: str, problems: Problems | None = None) -> "Table":
        """Read a file, or copy a data frame.

        Args:
            source: The path or the data frame.
            role: The keyword that gave it, such as "tariffs".
            problems: Those of the tables that are read with it. The first of them decides which
                rules (see `files.rules`) they are all read by.
        """
        fitted = isinstance(source, SecondRulesFrame)
        lines = None
        if problems is None:
            problems = problems_for(source)
        if isinstance(source, str | os.PathLike):
            frame, lines = read_file(source, problems.notes)
            name = os.fspath(source)
            kept = frame.attrs
        elif isinstance(source, pd.DataFrame | dict | np.ndarray):
            frame = pd.DataFrame(source).rename(columns=str).copy()
            name = f"the {role} table"
            kept = getattr(source, "attrs", {})
            problems.notes += kept.get("notes", [])
        else:
            raise DataError(f"`{role}` is {type(source).__name__}. Give a DataFrame or a path.")
        if isinstance(problems, SecondRulesProblems) and (fitted or problems.fitting):
            frame = problems.frame_type(frame)
        frame.attrs = {written.KEY: kept[written.KEY]} if written.KEY in kept else {}
        if len(repeated := frame.columns[frame.columns.duplicated()]):
            raise DataError(f"{name}: columns repeat: {first_few(repeated)}. Rename them.")
        if not len(frame):
            raise DataError(f"{name}: there are no rows. Put them under the header.")
        within("rows", len(frame), name, "Fit a sample of them.")
        if lines is None:
            return cls(frame, name, frame.index.to_numpy(), "row", problems)
        return cls(frame, name, lines, "line", problems)

    def beside(self, source: Source, role: str) -> "Table":
        """Open a table for a new question. Its ids are matched to this one's."""
        return Table.open(source, role, self.afresh().problems)

    def __len__(self) -> int:
        return len(self.frame)

    @functools.cached_property
    def _headers(self) -> dict[str, str | None]:
        found: dict[str, str | None] = {}
        for name in self.frame:
            key = _header_key(name)
            found[key] = None if key in found else name  # two spellings: only an exact name will do
        return found

    def header(self, column: object) -> str | None:
        """The column's name as the table spells it, or None."""
        return str(column) if column in self.frame else self._headers.get(_header_key(column))

    def __contains__(self, column: object) -> bool:
        return self.header(column) is not None

    def __getitem__(self, column: str) -> pd.Series:
        """A column, whatever the letter case and the spaces in its header."""
        return self.frame[self.header(column)]

    def as_written(self, column: str) -> written.Written:
        """What the file's text said of a column, beyond its values."""
        return written.written_in(self.frame, self.header(column))

    @property
    def has_current_rules(self) -> bool:
        return not isinstance(self.problems, SecondRulesProblems)

    def note(self, text: str) -> None:
        if text not in self.problems.notes:
            self.problems.notes.append(text)

    @property
    def index(self) -> pd.Index:
        """The rows' labels, as one named level."""
        index = self.frame.index
        return index.to_flat_index().rename(index.name or "row")

    def take(self, rows: np.ndarray) -> "Table":
        return Table(self.frame.iloc[rows], self.name, self.places[rows], self.unit, self.problems)

    def with_column(self, column: str, values: ArrayLike) -> "Table":
        return replace(self, frame=self.frame.assign(**{self.header(column) or column: values}))

    def afresh(self) -> "Table":
        """The same table with no problems on record, for a new question."""
        if isinstance(self.problems, SecondRulesProblems):
            return replace(self, problems=type(self.problems)(self.problems))
        return replace(self, problems=Problems(self.problems.spellings))

    def optional(self, column: str | None, default: str, warnings: list[str]) -> str | None:
        """The column's name, or None if the option is at its `default` and that is no column."""
        if column != default or column in self:
            return column or None
        if hint := suggestion(default, (name for name in self.frame if default in name.lower())):
            warnings.append(f"There is no column '{default}', so the model has none.{hint}")
        return None

    def in_doubt(self, column: str) -> bool:
        """Whether the column could be read in two ways, which is a problem."""
        found = doubt(self[column])
        if found is not None:
            self.refuse(found.cells, column, found.reason, found.remedy)
        return found is not None

    def place_of(self, rows: np.ndarray, column: str | None = None) -> str:
        """Where these rows are, with the first few cells of any `column`."""
        shown = [str(place) for place in self.places[rows[:5]]]
        if column is not None and column in self:
            shown = [
                place if pd.isna(cell) else f"{place} ({_shortened(cell)})"
                for place, cell in zip(shown, self[column].iloc[rows[:5]], strict=True)
            ]
        more = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
        unit = f"{self.unit}s" if len(rows) > 1 else self.unit
        named = "" if column is None else f"column '{column}', "
        return f"{self.name}, {named}{unit} {', '.join(shown)}{more}"

    def refuse(self, bad: np.ndarray, column: str, rule: str, remedy: str) -> None:
        """Record a problem with the rows where `bad` holds, if there are any."""
        if not len(rows := np.flatnonzero(bad)):
            return
        if column in self and all(map(is_missing_code, self[column].iloc[rows[:5]])):
            remedy = f"If that is a code for a missing value, leave those rows out. {remedy}"
        self.problems.append(f"{self.place_of(rows, column)}: {rule}. {remedy}")

    def refuse_errors(self, column: str) -> np.ndarray:
        """Record a problem for cells such as #N/A, which read as blank. Returns their rows."""
        errors = dict(self.as_written(column).errors)
        if not errors:
            return np.zeros(len(self), bool)
        texts = pd.Series(self.frame.index.map(errors.get)).where(self[column].isna().to_numpy())
        for text in texts.dropna().unique():
            usual = f"{text} stands for a value that is not known", "Give the value."
            self.refuse((texts == text).to_numpy(), column, *_ERRORS.get(text, usual))
        return texts.notna().to_numpy()

    def has(self, column: str, keyword: str | None = None) -> bool:
        """Whether the column is there. Its absence is a problem."""
        if column not in self:
            remedy = f"Add it, or name another with `{keyword}`." if keyword else "Add it."
            self.problems.append(
                f"{self.name}: there is no column '{column}'.{suggestion(column, self.frame)} "
                f"{remedy} The columns are: {first_few(self.frame, 15)}."
            )
        return column in self

    def complete(self, column: str) -> None:
        """Record a problem if the column has empty cells."""
        remedy = "Fill it in, or leave the row out."
        is_blank = self[column].isna().to_numpy() & ~self.refuse_errors(column)
        self.refuse(is_blank, column, "the value is missing", remedy)

    def with_errors_as_blanks(self) -> "Table":
        """For a column in which a value that is not known is as good as none."""
        frame = self.frame.copy(deep=False)
        frame.attrs = {}
        return replace(self, frame=frame)

    def with_na_as_a_name(self, column: str) -> "Table":
        """Among codes such as EU and APAC, the cells that said NA are a name, and not blank."""
        if not (self.as_written(column).blanks_were_na and self[column].isna().any()):
            return self
        self.note(f"{self.name}, column '{column}': read NA as a name, and not as a missing value.")
        return self.with_column(column, self[column].astype(object).fillna("NA"))

    def numbers(self, column: str, keyword: str | None = None, blanks: bool = False) -> np.ndarray:
        """A column of finite numbers. Each cell with a problem comes back as NaN."""
        if not self.has(column, keyword):
            return np.full(len(self), np.nan)
        cells = self[column]
        if pd.api.types.is_numeric_dtype(cells):
            values = cells.to_numpy(float, na_value=np.nan)
        elif self.in_doubt(column):
            return np.full(len(self), np.nan)
        else:
            values = best_numbers(cells)
        bad = ~np.isfinite(values) & cells.notna().to_numpy()
        remedy = "Write plain digits, as in 1234.5."
        if bad[:1].any() and has_no_figures(self.frame.iloc[0].dropna().tolist()):
            remedy = f"If {self.unit} {self.places[0]} is a row of units, delete it. {remedy}"
        self.refuse(bad, column, "this is not a finite number", remedy)
        (self.refuse_errors if blanks else self.complete)(column)
        return np.where(bad, np.nan, values)

    def dates(self, column: str) -> pd.Series:
        """A column of dates. A cell that is not one comes back as NaT."""
        codes, distinct = pd.factorize(self[column])
        return stamps_of(list(map(as_label, distinct))).reindex(codes).reset_index(drop=True)

    def day_numbers(
        self, column: str, keyword: str | None = None, blanks: bool = False, ends: bool = False
    ) -> np.ndarray:
        """A column of dates, as days since 1970. Each cell with a problem comes back as NaN.

        A month stands for its first day or, with `ends`, for its last.
        """
        if not self.has(column, keyword) or self.in_doubt(column):
            return np.full(len(self), np.nan)
        if (days := serial_days(self[column])) is None:
            days = self._written_days(column, ends)
        else:
            first = np.nanargmin(days)
            self.note(
                f"{self.name}, column '{column}': read numbers as Excel's dates, so that "
                f"{self[column].iloc[first]:g} is {np.datetime64(int(days[first]), 'D')}."
            )
        bad = np.isnan(days) & self[column].notna().to_numpy()
        self.refuse(bad, column, "this is not a day's date", "Write it like 2024-03-31.")
        (self.refuse_errors if blanks else self.complete)(column)
        return days

    def _written_days(self, column: str, ends: bool) -> np.ndarray:
        codes, distinct = pd.factorize(self[column])
        were_months = self.as_written(column).dates == "month"
        days, has_months = days_of(list(map(as_label, distinct)), were_months, ends)
        if ends and has_months:
            self.note(Routine(f"{self.name}, column '{column}': a month stands for its last day."))
        return np.append(days, np.nan)[codes]

    def labels(self, column: str, keyword: str | None = None) -> np.ndarray:
        """A column of ids, as text. A missing one comes back empty.

        Ids that differ only in letter case, spaces, full-width letters or a last full stop are
        one id, under its first spelling.
        """
        if not self.has(column, keyword):
            return np.full(len(self), "", dtype=object)
        named = self.with_na_as_a_name(column)
        named.complete(column)
        codes, distinct = pd.factorize(named[column])
        known = self._first_spellings(list(map(as_label, distinct)), column, keyword or column)
        return np.array([*known, ""], dtype=object)[codes]

    def categories(self, column: str) -> pd.Series:
        """A column with its text spelt as in `labels`. Other values, blanks and the type stay."""
        cells = self.with_na_as_a_name(column)[column]
        texts = [cell for cell in cells.dropna().unique() if isinstance(cell, str)]
        if isinstance(self.problems, FirstRulesProblems):
            self._note_apart(texts, column)
            return cells
        known = self._first_spellings(list(map(as_label, texts)), column, column)
        as_typed = {as_label(text): text for text in reversed(texts)}
        spelling = {text: as_typed.get(one, one) for text, one in zip(texts, known, strict=True)}
        if all(text == one for text, one in spelling.items()):
            return cells
        respelt = cells.astype(object).map(lambda cell: spelling.get(cell, cell))
        if not isinstance(cells.dtype, pd.CategoricalDtype):
            return respelt
        order = dict.fromkeys(spelling.get(level, level) for level in cells.cat.categories)
        return respelt.astype(pd.CategoricalDtype(list(order), cells.cat.ordered))

    def _first_spellings(self, given: list[str], column: str, kind: str) -> list[str]:
        """Each id as it was first spelt among those of its `kind`, in any table read with this."""
        spellings = self.problems.spellings
        first_rules = isinstance(self.problems, FirstRulesProblems)
        key = folded if first_rules else id_key
        known = [spellings.setdefault((kind, key(text)), text) for text in given]
        if first_rules:
            earlier = (text for (its_kind, _), text in spellings.items() if its_kind == kind)
            self._note_apart(known, column, earlier)
        note_spellings(f"{self.name}, column '{column}'", given, known, self.problems.notes)
        return known

    def _note_apart(self, ids: list[str], column: str, earlier: Iterable[str] = ()) -> None:
        """Warn of the ids that the current rules would read as another."""
        first: dict[str, str] = {}
        for text in (*earlier, *ids):
            first.setdefault(id_key(text), text)
        matches = {text: first[id_key(text)] for text in ids}
        apart = [f"'{text}' from '{match}'" for text, match in matches.items() if match != text]
        if apart:
            note_outdated(
                self.problems.notes,
                f"{self.name}, column '{column}': spellings of one id are kept apart "
                f"({first_few(apart, 3)})",
            )
