"""Households on one or several records of the Utility Rate Database."""

import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from demandzoo.models.block_rate.tariffs.formats.frequency import disagreement
from demandzoo.models.block_rate.tariffs.formats.urdb import Length, Rate, Record, read_records
from demandzoo.models.block_rate.tariffs.periods import DAYS_IN_A_MONTH, Periods, day_text
from demandzoo.models.block_rate.tariffs.schedules import Book, Terms
from demandzoo.models.tables.errors import DataError, Routine, first_few
from demandzoo.models.tables.files.cells import id_key
from demandzoo.models.tables.table import Table

_SLACK_DAYS = 6  # by which a meter may be read early or late, for a whole number of months
_STANDARD = Length(days=30, months=1)


def read_urdb(
    files: Table, households: Table, column: str, periods: Periods
) -> tuple[Book, np.ndarray]:
    """Each distinct tariff that the bills face, and the id of each one's."""
    records = [x for text, name in files.frame.to_numpy() for x in read_records(str(text), name)]
    notes = households.problems.notes
    choices = _choices(records, households, column)
    households.problems.raise_any()
    book: Book = {}
    ids = np.empty(len(households), object)
    for name, (candidates, rows) in choices.items():
        its_periods = periods.take(rows)
        versions = _versions(candidates, its_periods, column, notes)
        rates = {start: record.rate(notes) for start, record in versions.items()}
        units = {unit for rate in rates.values() for unit in rate.units()}
        title = candidates[-1].title
        if its_periods.days is None:
            _check_without_days(title, units, its_periods, notes)
        if its_periods.days is None or "months" not in units:
            per_days = np.nan if its_periods.days is None else _STANDARD.days
            book[name] = [x._replace(per_days=per_days) for x in _terms(rates, _STANDARD)]
            ids[rows] = name
            continue
        months = _months_in(its_periods.days)
        if uneven := (months != 1).sum():
            notes.append(
                f"{title}: {uneven:,} bills do not last about a month, so monthly tiers and "
                "charges are scaled to their length."
            )
        unit = "days" if "days" in units else "months"
        sizes, which = np.unique(
            its_periods.days if unit == "days" else months, return_inverse=True
        )
        names = [name if len(sizes) == 1 else f"{name} ({unit}: {size:.10g})" for size in sizes]
        for each, row in zip(names, np.unique(which, return_index=True)[1], strict=True):
            book[each] = _terms(rates, Length(its_periods.days[row], months[row]))
        ids[rows] = np.array(names, object)[which]
    return book, ids


def split_by_length(ids: Iterable[str]) -> list[str]:
    """The rates that `read_urdb` wrote for several lengths of bill, among these distinct ids."""
    rates = Counter(re.sub(r" \((days|months): [^()]*\)$", "", name) for name in ids)
    return [f"'{name}'" for name, count in rates.items() if count > 1]


def _months_in(days: np.ndarray) -> np.ndarray:
    """The months that each bill counts as: a whole number if it is near one, or else its share."""
    whole = np.maximum(np.round(days / DAYS_IN_A_MONTH), 1)
    is_regular = np.abs(days - whole * DAYS_IN_A_MONTH) <= _SLACK_DAYS
    return np.where(is_regular, whole, days / DAYS_IN_A_MONTH)


def _terms(rates: dict[float, Rate], length: Length) -> list[Terms]:
    return [x._replace(start=start) for start, rate in rates.items() for x in rate.terms(length)]


def _check_without_days(title: str, units: set[str], periods: Periods, notes: list[str]) -> None:
    remedy = "Name the column of each period's length with `days`."
    if "days" in units:
        raise DataError(f"{title}: it has tiers in kWh daily, or a charge in $/day. {remedy}")
    if units and (found := disagreement("monthly", periods)):
        notes.append(f"{title}: each bill is taken to be for a month, but {found}. {remedy}")


def _choices(
    records: list[Record], households: Table, column: str
) -> dict[str, tuple[list[Record], np.ndarray]]:
    """By tariff id: the records that it names, and the bills that are on it."""
    by_name: dict[str, list[Record]] = {}
    for record in records:
        path = Path(record.file)
        names = (record.label, record.name, record.utility, record.file, path.name, path.stem)
        for name in {id_key(name) for name in names if name}:
            by_name.setdefault(name, []).append(record)
    if column in households:
        labels = households.labels(column, "tariff")
        bills = pd.Series(labels).groupby(labels, sort=False).indices
        named = {str(x): rows for x, rows in bills.items() if id_key(x) in by_name}
        if named:
            unknown = ~pd.Index(labels).isin([*named, ""])
            known = dict.fromkeys(x.label or x.name or x.file for x in records)
            remedy = f"Give one of: {first_few(known, 10)}."
            households.refuse(unknown, column, "this is no record's `label` or `name`", remedy)
            return {label: (by_name[id_key(label)], rows) for label, rows in named.items()}
        if len(bills) > 1:
            households.problems.notes.append(
                f"The column '{column}' names no record's `label` or `name`, so it is not used."
            )
    return {records[0].name or records[0].file: (records, np.arange(len(households)))}


def _versions(
    records: list[Record], periods: Periods, column: str, notes: list[str]
) -> dict[float, Record]:
    """The records that are in force for some bill, by first day. A lone one serves every bill."""
    if len(records) == 1:
        _note_lapse(records[0], records[0].day("startdate"), np.inf, periods, notes)
        return {-np.inf: records[0]}
    listed = first_few(record.title for record in records)
    by_label = f"Put each bill's `label` or `name` in the column '{column}'"
    if len({(id_key(x.utility), id_key(x.name)) for x in records}) > 1:
        raise DataError(f"Some bills could be on any of these rates: {listed}. {by_label}.")
    starts = np.array([record.day("startdate") for record in records])
    if periods.last is None or np.isnan(starts).any() or len(set(starts)) < len(starts):
        raise DataError(
            f"Some bills could be on any of {listed}. To choose by date, give each its own "
            "`startdate`, and name the column of each period's last day with `date`. Or put each "
            f"bill's `label` in the column '{column}'."
        )
    order = np.argsort(starts)
    in_force = periods.shares(starts[order]).sum(0) > 0
    in_force[0] |= not in_force.any()  # bills that are too early are refused later, by name
    following = np.append(starts[order][1:], np.inf)
    for place, until in zip(order[in_force], following[in_force], strict=True):
        notes.append(Routine(f"{records[place].title} applies from {day_text(starts[place])}."))
        _note_lapse(records[place], np.nan, until, periods, notes)
    return {starts[place]: records[place] for place in order[in_force]}


def _note_lapse(
    record: Record, start: float, until: float, periods: Periods, notes: list[str]
) -> None:
    """Note the bills that end before `start`, or between the record's `enddate` and `until`."""
    if periods.last is None:
        return
    lapsed = (periods.last > record.day("enddate")) & (periods.last < until)
    if outside := (lapsed | (periods.last < start)).sum():
        notes.append(
            f"{record.title}: {outside:,} bills end before its `startdate` or after its `enddate`, "
            "and are billed on it all the same."
        )
