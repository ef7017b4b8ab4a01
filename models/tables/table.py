"""A user's table, which knows where it came from and can say where a problem is."""

import functools
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from demandzoo.models.tables.errors import DataError, Problems, Routine, first_few, suggestion
from demandzoo.models.tables.expressions import matching_rows
from demandzoo.models.tables.files.cells import (
    best_numbers,
    date_text,
    doubt,
    folded,
    id_key,
    iso_dates,
    tidy,
)
from demandzoo.models.tables.files.reading import read_file
from demandzoo.models.tables.files.rules import FirstRulesFrame, FirstRulesProblems, note_outdated
from demandzoo.models.tables.files.units import has_no_figures
from demandzoo.models.tables.limits import within

Source: TypeAlias = pd.DataFrame | str | os.PathLike[str]
_TIME = r"[T ]\d{1,2}:\d\d.*$"
Names = str | Sequence[str]
Amounts = str | Mapping[str, float] | Mapping[int, float]
ById = str | Mapping[str, object] | Mapping[int, object]


def names_in(names: Names | None) -> list[str]:
    """A list of names, given as a list or as comma-separated text."""
    if isinstance(names, str):
        return [name.strip() for name in names.split(",")]
    return [] if names is None else list(np.atleast_1d(np.array(names, object)))


def as_label(value: object) -> str:
    """An id as text, so that 7, 7.0 and '7' in two tables are one id."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return date_text(value) if isinstance(value, pd.Timestamp) else tidy(str(value))


def _note_spellings(place: str, given: list[str], known: list[str], notes: list[str]) -> None:
    changed = {a: f"'{a}' as '{b}'" for a, b in zip(given, known, strict=True) if a != b}
    note = f"{place}: read {len(changed):,} ids in another spelling: "
    note += f"{first_few(changed.values(), 3)}."
    if changed and note not in notes:
        notes.append(note)


def spelt_as(names: Iterable[str], ids: Iterable[str], keyword: str, notes: list[str]) -> list[str]:
    """An option's names, as `ids` spell them. One that matches no single id stays as it is."""
    given = list(names)
    spellings = dict[str, list[str]]()
    for each in dict.fromkeys(ids) if given else ():
        spellings.setdefault(id_key(each), []).append(each)
    matches = [spellings.setdefault(id_key(name), [name]) for name in given]
    known = [
        found[0] if len(found) == 1 else name for name, found in zip(given, matches, strict=True)
    ]
    _note_spellings(f"`{keyword}`", given, known, notes)
    return known


def pairs_in(given: ById | None, keyword: str) -> list[tuple[str, object]]:
    """Values by id, given as a mapping or as text like `a=1,b=2`."""
    if not isinstance(given, str):
        return [] if given is None else [(as_label(key), value) for key, value in given.items()]
    parts = [part.rpartition("=") for part in names_in(given)]
    if not all(equals for _, equals, _ in parts):
        raise DataError(f"`{keyword}` cannot be read: {given!r}. Write it like a=0.1,b=0.2.")
    return [(key.strip(), value.strip()) for key, _, value in parts]


def values_by_id(
    given: ById | None, ids: Iterable[str], keyword: str, notes: list[str]
) -> dict[str, object]:
    """`pairs_in`, under the spellings of `ids`. Two values for one id are an error."""
    pairs = pairs_in(given, keyword)
    values = dict[str, object]()
    keys = spelt_as((key for key, _ in pairs), ids, keyword, notes)
    for key, (_, value) in zip(keys, pairs, strict=True):
        if str(values.setdefault(key, value)) != str(value):
            raise DataError(f"`{keyword}` gives '{key}' both {values[key]} and {value}. Keep one.")
    return values


def amounts_by(
    given: ById | float | np.generic | None,
    ids: ArrayLike,
    keyword: str,
    notes: list[str],
    above: float = -np.inf,
) -> np.ndarray:
    """A number for each of `ids`: the one given, or zero. A lone number is for all."""
    ids = np.asarray(ids)
    if (
        given is None
        or isinstance(given, Mapping | pd.Series)
        or (isinstance(given, str) and "=" in given)
    ):
        values = values_by_id(given, ids, keyword, notes)
    elif np.ndim(given) == 0:
        values = dict.fromkeys(ids, np.asarray(given).item())
    else:
        raise DataError(f"`{keyword}` is {given!r}. Give one number, or a dictionary by id.")
    amounts = np.zeros(len(ids))
    places = pd.Series(ids).groupby(ids).indices
    for key, value in values.items():
        if key not in places:
            raise DataError(
                f"`{keyword}` names '{key}', which is unknown.{suggestion(key, ids)} "
                f"Choose among: {first_few(dict.fromkeys(ids), 20)}."
            )
        amounts[places[key]] = number = pd.to_numeric(value, errors="coerce")
        if not above < number < np.inf:
            raise DataError(f"`{keyword}` is {value!r} for '{key}'. Give a number above {above:g}.")
    return amounts


def _header_key(name: object) -> str:
    return folded(name).replace(" ", "_")


@dataclass(frozen=True)
class Table:
    """Column getters add to `problems` and carry on, so that all problems are found at once."""

    frame: pd.DataFrame
    name: str
    places: np.ndarray  # for each row, its line in the file or its label in the frame
    unit: str
    problems: Problems

    @classmethod
    def open(cls, source: Source, role: str, problems: Problems | None = None) -> "Table":
        """The first of the tables that share `problems` sets the rules for them all."""
        first_rules = isinstance(source, FirstRulesFrame)
        lines = None
        if problems is None:
            problems = FirstRulesProblems() if first_rules else Problems()
        if isinstance(source, str | os.PathLike):
            frame, lines = read_file(source, problems.notes)
            name = os.fspath(source)
        elif isinstance(source, pd.DataFrame | dict | np.ndarray):
            frame = pd.DataFrame(source).rename(columns=str).copy()
            name = f"the {role} table"
            problems.notes += getattr(source, "attrs", {}).get("notes", [])
        else:
            raise DataError(f"`{role}` is {type(source).__name__}. Give a DataFrame or a path.")
        if isinstance(problems, FirstRulesProblems) and (first_rules or problems.fitting):
            frame = FirstRulesFrame(frame)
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
        known = self.problems
        if isinstance(known, FirstRulesProblems):
            return replace(self, problems=FirstRulesProblems(known))
        return replace(self, problems=Problems(known.spellings))

    def optional(self, column: str | None, default: str, warnings: list[str]) -> str | None:
        """None for a column that was not asked for by name and is not there."""
        if column != default or column in self:
            return column or None
        if hint := suggestion(default, (name for name in self.frame if default in name.lower())):
            warnings.append(f"There is no column '{default}', so the model has none.{hint}")
        return None

    def _for_where(self, column: str) -> pd.Series:
        if column not in self:
            hint = suggestion(column, self.frame) or " Put quotes round text."
            raise DataError(f"{self.name}: `where` names '{column}', which is no column.{hint}")
        if self.in_doubt(column):
            self.problems.raise_any()
        return self[column]

    def in_doubt(self, column: str) -> bool:
        """Whether the column could be read in two ways, which is a problem."""
        if found := doubt(self[column]):
            self.refuse(found[0], column, *found[1:])
        return bool(found)

    def matching(self, expression: str, keyword: str) -> np.ndarray:
        """The rows that an option picks, in the language of `where`."""
        try:
            chosen = matching_rows(self._for_where, expression, self.name, id_key).to_numpy()
        except DataError as error:
            raise DataError(str(error).replace("`where`", f"`{keyword}`")) from None
        if not chosen.any():
            raise DataError(f"{self.name}: no row matches {expression!r}. Check `{keyword}`.")
        return chosen

    def where(self, expression: str | None, warnings: list[str]) -> "Table":
        if expression is None:
            return self
        keep = np.flatnonzero(matching_rows(self._for_where, expression, self.name, id_key))
        if isinstance(self.problems, FirstRulesProblems):
            then = np.flatnonzero(matching_rows(self._for_where, expression, self.name, folded))
            if differing := len(np.setxor1d(keep, then)):
                note_outdated(
                    warnings,
                    f"{self.name}: `where` tells spellings of one id apart in {differing:,} rows",
                )
            keep = then
        if not len(keep):
            raise DataError(f"{self.name}: no row matches {expression!r}. Check its spelling.")
        if len(keep) < len(self):
            left_out = len(self) - len(keep)
            warnings.append(Routine(f"`where` kept {len(keep):,} rows and left out {left_out:,}."))
        return self.take(keep)

    def refuse(self, bad: np.ndarray, column: str, rule: str, remedy: str) -> None:
        """Record a problem with the rows where `bad` holds, if there are any."""
        if not len(rows := np.flatnonzero(bad)):
            return
        shown = [str(place) for place in self.places[rows[:5]]]
        if column in self:
            cells = self[column].iloc[rows[:5]]
            shown = [
                place if pd.isna(cell) else f"{place} ({str(cell)[:40]})"
                for place, cell in zip(shown, cells, strict=True)
            ]
        more = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
        self.problems.append(
            f"{self.name}, column '{column}', {self.unit}{'s' * (len(rows) > 1)} "
            f"{', '.join(shown)}{more}: {rule}. {remedy}"
        )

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
        remedy = "Fill it in, or leave the row out."
        self.refuse(self[column].isna().to_numpy(), column, "the value is missing", remedy)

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
        if not blanks:
            self.complete(column)
        return np.where(bad, np.nan, values)

    def dates(self, column: str) -> pd.Series:
        """A column of dates. A cell that is not one comes back as NaT."""
        texts = self[column].astype(object).map(as_label).reset_index(drop=True)
        distinct = list(texts.unique())
        texts = texts.map(dict(zip(distinct, iso_dates(distinct, None) or distinct, strict=True)))
        return pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)

    def day_numbers(
        self, column: str, keyword: str | None = None, blanks: bool = False
    ) -> np.ndarray:
        """A column of dates, as days since 1970. Each cell with a problem comes back as NaN."""
        if not self.has(column, keyword) or self.in_doubt(column):
            return np.full(len(self), np.nan)
        # A time of day or a time zone does not move the day that was written.
        texts = self[column].astype(object).map(as_label).str.replace(_TIME, "", regex=True)
        dates = self.with_column(column, texts).dates(column)
        whole = texts.str.count(r"\w+").ge(3) | texts.str.fullmatch(r"\d{8}")
        days = (dates - pd.Timestamp(0, tz="UTC")).dt.days.to_numpy(float, na_value=np.nan)
        days = np.where(whole, days, np.nan)
        bad = np.isnan(days) & self[column].notna().to_numpy()
        self.refuse(bad, column, "this is not a day's date", "Write it like 2024-03-31.")
        if not blanks:
            self.complete(column)
        return days

    def labels(self, column: str, keyword: str | None = None) -> np.ndarray:
        """A column of ids, as text. A missing one comes back empty.

        Ids that differ only in letter case, spaces, full-width letters or a last full stop are
        one id, under its first spelling.
        """
        if not self.has(column, keyword):
            return np.full(len(self), "", dtype=object)
        self.complete(column)
        codes, distinct = pd.factorize(self[column])
        known = self._first_spellings(list(map(as_label, distinct)), column, keyword or column)
        return np.array([*known, ""], dtype=object)[codes]

    def categories(self, column: str) -> pd.Series:
        """A column with its text spelt as in `labels`. Other values, blanks and the type stay."""
        cells = self[column]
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
        """Ids of one `kind` are matched across the tables that are read together."""
        spellings = self.problems.spellings
        first_rules = isinstance(self.problems, FirstRulesProblems)
        key = folded if first_rules else id_key
        known = [spellings.setdefault((kind, key(text)), text) for text in given]
        if first_rules:
            self._note_apart(known, column, (x for (of, _), x in spellings.items() if of == kind))
        _note_spellings(f"{self.name}, column '{column}'", given, known, self.problems.notes)
        return known

    def _note_apart(self, ids: list[str], column: str, earlier: Iterable[str] = ()) -> None:
        """Warn of the ids that the current rules would read as another."""
        first: dict[str, str] = {}
        for text in (*earlier, *ids):
            first.setdefault(id_key(text), text)
        if apart := {x: f"'{x}' from '{one}'" for x in ids if (one := first[id_key(x)]) != x}:
            note_outdated(
                self.problems.notes,
                f"{self.name}, column '{column}': spellings of one id are kept apart "
                f"({first_few(apart.values(), 3)})",
            )
