"""Households on one or several rate files."""

import functools
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from demandzoo.models.block_rate.tariffs.formats.frequency import disagreement
from demandzoo.models.block_rate.tariffs.formats.owrs import RateFile
from demandzoo.models.block_rate.tariffs.formats.owrs_bills import Cell, Household, tariff_of
from demandzoo.models.block_rate.tariffs.periods import Periods, day_text
from demandzoo.models.block_rate.tariffs.schedules import Book, Terms
from demandzoo.models.block_rate.tariffs.season_column import MONTHS
from demandzoo.models.tables.errors import DataError, Routine, first_few
from demandzoo.models.tables.files.cells import folded, id_key
from demandzoo.models.tables.files.dates import iso_dates
from demandzoo.models.tables.files.reading import RATE_FILES, read_file
from demandzoo.models.tables.files.rules import (
    SECOND_RULES,
    FirstRulesProblems,
    keeps_old_reading,
    note_outdated,
)
from demandzoo.models.tables.ids import names_in
from demandzoo.models.tables.table import Source, Table

DEFAULT_CLASS = "RESIDENTIAL_SINGLE"
Tariffs = Source | Sequence[str | os.PathLike[str]]


def as_one_table(tariffs: Tariffs) -> Source:
    """Several rate files, in a list or separated by commas, are one table with a row for each."""
    if isinstance(tariffs, str) and "," in tariffs and not os.path.exists(tariffs):
        if not tariffs.lower().endswith(RATE_FILES):
            return tariffs
        tariffs = names_in(tariffs)
    if isinstance(tariffs, pd.DataFrame):
        return _lists_as_text(tariffs)
    if not isinstance(tariffs, list | tuple):
        return tariffs
    if len(tariffs) == 1:
        return tariffs[0]
    if not tariffs or not all(str(path).lower().endswith(RATE_FILES) for path in tariffs):
        raise DataError(
            "Only rate files can be given together. Put other tariffs in one table, with a column "
            "`tariff` or `valid_from`."
        )
    notes: list[str] = []
    table = pd.concat([read_file(path, notes)[0] for path in tariffs], ignore_index=True)
    if list(table) not in (["owrs", "file"], ["urdb", "file"]):
        raise DataError(
            "Rate files that are given together must all be OWRS files, or all records of the "
            "Utility Rate Database. Give one kind."
        )
    if table["file"].duplicated().any():  # as the public collection's are, in a folder a utility
        table["file"] = ["/".join(Path(path).parts[-2:]) for path in tariffs]
    table.attrs["notes"] = notes
    return table


def _lists_as_text(tariffs: pd.DataFrame) -> pd.DataFrame:
    """A data frame may hold a season's months as a list or a range, which could not be saved."""
    if list(tariffs).count(MONTHS) != 1 or not any(map(pd.api.types.is_list_like, tariffs[MONTHS])):
        return tariffs
    texts = [" ".join(map(str, x)) if pd.api.types.is_list_like(x) else x for x in tariffs[MONTHS]]
    return tariffs.assign(**{MONTHS: texts})


def _names(file: RateFile) -> set[str]:
    """What a household may call this file."""
    path = Path(file.name)
    utility = file.metadata("utility_name")
    names = [file.name, path.name, path.stem, path.parent.name, utility.value if utility else ""]
    return {id_key(name) for name in names if name}


def _first_day(file: RateFile, notes: list[str]) -> float:
    """The file's `effective_date`, in days since 1970. The format puts the month before the day."""
    node = file.metadata("effective_date")
    dates = iso_dates([node.value.strip()], "mdy") if node else None
    date = pd.to_datetime(
        dates[0] if dates else node and node.value, format="ISO8601", errors="coerce"
    )
    if pd.isna(date):
        raise DataError(
            f"{file.name}: to choose among rate files by date, its `metadata` needs an "
            "`effective_date`, such as 2017-07-01."
        )
    day = float((date.tz_localize(None) - pd.Timestamp(0)).days)
    if (note := Routine(f"{file.name} applies from {day_text(day)}.")) not in notes:
        notes.append(note)
    return day


def _choices(files: list[RateFile], households: Table, column: str) -> tuple[np.ndarray, bool]:
    """[bill, file]: the files that each bill may be on, and whether `column` said so."""
    names = list(map(_names, files))
    if len(files) > 1 and column in households:
        codes, labels = pd.factorize(households.labels(column, "tariff"))
        named = np.array([[id_key(label) in each for each in names] for label in labels])
        if named.any():
            remedy = f"Give one of: {first_few((file.name for file in files), 10)}."
            unknown = named.sum(1)[codes] == 0
            households.refuse(unknown, column, "this names no rate file or utility", remedy)
            return named[codes], True
    utilities = {id_key(x.value) for file in files if (x := file.metadata("utility_name"))}
    if len(utilities) > 1:
        raise DataError(
            f"The rate files are of several utilities: {first_few(sorted(utilities))}. Put each "
            f"bill's utility, or its file's name, in the column '{column}'."
        )
    return np.ones((len(households), len(files)), bool), False


def _in_force(
    files: list[RateFile], choices: np.ndarray, periods: Periods, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The choices that are in force in each bill's period, and each file's first day."""
    starts = np.full(len(files), -np.inf)
    in_force = choices.copy()
    for chosen in np.unique(choices[choices.sum(1) > 1], axis=0):
        places = np.flatnonzero(chosen)
        rows = np.flatnonzero((choices == chosen).all(1))
        listed = first_few(files[place].name for place in places)
        if periods.last is None:
            raise DataError(
                f"Some bills could be on any of {listed}. Choose by their effective dates, by "
                "naming the column of each period's last day with `date`, or name each bill's "
                "file in the column `tariff`."
            )
        starts[places] = [_first_day(files[place], notes) for place in places]
        places = places[np.argsort(starts[places])]
        if not np.diff(starts[places]).all():
            raise DataError(f"Two of {listed} have the same `effective_date`. Leave one out.")
        shares = periods.take(rows).shares(starts[places])
        shares[:, 0] += shares.sum(1) == 0  # a bill that is too early is refused later, by name
        in_force[np.ix_(rows, places)] = shares > 0
    return in_force, starts


def _classes(file: RateFile, households: Table, columns: list[str]) -> np.ndarray:
    """Each household's customer class, from the first of these columns that the table has."""
    column = next((each for each in columns if each in households), "")
    kinds = households.labels(column) if column else np.full(len(households), DEFAULT_CLASS, object)
    note = f"There is no column 'cust_class', so all households are {DEFAULT_CLASS}."
    if not column and len(file.classes) == 1:
        kinds[:] = next(iter(file.classes)).upper()
    elif not column and note not in households.problems.notes:
        households.problems.notes.append(note)
    households.problems.raise_any()
    if unknown := [kind for kind in pd.unique(kinds) if file.listed_as(kind, file.classes) is None]:
        file.refuse(
            file.top["rate_structure"],
            f"there is no class {first_few(unknown)}. Put one of these in the households' column "
            f"'cust_class', or leave them out: {first_few(map(str.upper, file.classes), 12)}.",
        )
    return kinds


def _on_file(
    file: RateFile, rates: Table, households: Table, kinds: np.ndarray, start: float
) -> tuple[list[Terms], np.ndarray]:
    """Each distinct tariff that these households face, and each one's place among them."""
    used = {word: households[word].to_numpy() for word in sorted(file.words) if word in households}
    for word in used:  # a blank cell takes the file's value, and an error must not
        if households.refuse_errors(word).any():
            households.problems.raise_any()
    alike = pd.DataFrame({"": kinds, **used}).groupby(["", *used], sort=False, dropna=False)
    rows = alike.ngroup().to_numpy()
    places = dict[tuple[float, ...], int]()
    terms = list[Terms]()
    chosen = list[int]()

    @functools.cache
    def beats_field(column: str) -> bool:
        if not keeps_old_reading(rates.frame, households.problems, f"field {column}"):
            return True
        difference = f"{file.name}: its own `{column}` is used, and not the households' column"
        note_outdated(households.problems.notes, difference, SECOND_RULES)
        return False

    for row in np.unique(rows, return_index=True)[1]:

        def cell(wanted: str, row: int = row) -> Cell | None:
            if folded(wanted) in used and pd.isna(used[folded(wanted)][row]):
                households.complete(folded(wanted))
                households.problems.raise_any()
            return used[folded(wanted)][row] if folded(wanted) in used else None

        filled = {word for word, cells in used.items() if not pd.isna(cells[row])}
        price, upper, fixed = tariff_of(file, kinds[row], Household(cell, filled, beats_field))
        chosen.append(places.setdefault((*price, *upper, fixed), len(places)))
        if chosen[-1] == len(terms):  # a formula with no constant term states no fixed charge
            terms.append(Terms(price, upper, fixed or np.nan, start=start))
    return terms, np.array(chosen)[rows]


def _note_reading(file: RateFile, periods: Periods, notes: list[str]) -> None:
    name = file.name
    unit = file.metadata("bill_unit")
    if unit and folded(unit.value) != "ccf":
        note = f"{name} bills by the {unit.value}, so the quantities must be in that unit."
        notes.append(Routine(note))
    frequency = file.metadata("bill_frequency")
    if frequency and (found := disagreement(frequency.value, periods)):
        notes.append(
            f"{name}: `bill_frequency` is {frequency.value}, but {found}. Its tiers and fixed "
            "charges apply to each bill as they are written. If that is wrong, rewrite them for "
            "the bills' period."
        )
    for column in sorted(file.from_columns):
        notes.append(
            f"{name}: the households' column '{column}' replaces the file's field, except where it "
            "is blank. To use the file's, rename the column."
        )
    for column in sorted(file.despite_columns):
        notes.append(
            f"{name}: the households' column '{column}' is not used. The file's field is, since "
            "it says how the bill changes with use."
        )
    if file.respelt:
        pairs = first_few((f"'{value}' as '{key}'" for value, key in file.respelt.items()), 3)
        notes.append(f"{name}: read {len(file.respelt):,} ids in another spelling: {pairs}.")
    for charge, nil in file.unbilled().items():
        note = f"{name}: `{charge}` is defined and not billed"
        notes.append(
            Routine(f"{note}. It is zero.") if nil else f"{note}. If it is paid, add it to `bill`."
        )
    if file.budgets_differ and not file.round_budgets:
        note_outdated(notes, f"{name}: the terms of a budget are not rounded")


def read_rates(
    rates: Table, households: Table, column: str, periods: Periods
) -> tuple[Book, np.ndarray]:
    """Each distinct tariff that the bills face, and the id of each one's."""
    notes = households.problems.notes
    rounding = not isinstance(rates.problems, FirstRulesProblems)
    files = [RateFile(str(text), str(name), rounding) for text, name in rates.frame.to_numpy()]
    choices, named = _choices(files, households, column)
    households.problems.raise_any()
    in_force, starts = _in_force(files, choices, periods, notes)
    places = np.full(in_force.shape, -1)
    terms = {}
    for number in np.flatnonzero(in_force.any(0)):
        file = files[number]
        rows = np.flatnonzero(in_force[:, number])
        on_file = households.take(rows)
        kinds = _classes(file, on_file, ["cust_class"] if named else [column, "cust_class"])
        terms[number], places[rows, number] = _on_file(file, rates, on_file, kinds, starts[number])
        _note_reading(file, periods.take(rows), notes)
    units = {folded(x.value) for file in files if (x := file.metadata("bill_unit"))}
    if len(units) > 1:
        raise DataError(
            f"The rate files bill in different units: {first_few(sorted(units))}. Convert them and "
            "the quantities to one."
        )
    book: Book = {}
    distinct, which = np.unique(places, axis=0, return_inverse=True)
    for chosen in distinct:
        numbers = sorted(np.flatnonzero(chosen >= 0), key=lambda number: starts[number])
        label = f"{files[numbers[-1]].name} #{len(book) + 1}"
        book[label] = [terms[number][chosen[number]] for number in numbers]
    return book, np.array(list(book), object)[which.ravel()]
