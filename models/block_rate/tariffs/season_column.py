"""Reading the column `months` of a table of tariff blocks."""

from collections import Counter

import numpy as np
import pandas as pd

from demandzoo.models.block_rate.tariffs.months import (
    ALL_YEAR,
    UnreadableMonths,
    months_text,
    read_months,
)
from demandzoo.models.block_rate.tariffs.periods import day_text
from demandzoo.models.block_rate.tariffs.schedules import Book
from demandzoo.models.tables.errors import first_few
from demandzoo.models.tables.files.rules import SECOND_RULES, keeps_old_reading, note_outdated
from demandzoo.models.tables.ids import as_label
from demandzoo.models.tables.table import Table

MONTHS = "months"
_HOW_TO_WRITE = "Write the months by name, such as Jun-Sep, Nov-Mar or Jun,Jul,Aug."


def read_seasons(table: Table, ids: np.ndarray, starts: np.ndarray, dated: bool) -> np.ndarray:
    """Each row's set of months. `starts` has its first day, and `dated` says that bills have dates.

    The column is set aside, with a note, where it divides no tariff and cannot be seasons.
    """
    all_year = np.full(len(table), ALL_YEAR)
    if MONTHS in table:
        table.refuse_errors(MONTHS)
    if MONTHS not in table or table[MONTHS].isna().all():
        return all_year
    notes = table.problems.notes
    texts = table[MONTHS].astype(object).map(as_label, na_action="ignore").fillna("").to_numpy()
    cells = pd.Series(texts, dtype=object)
    is_last_block = table["upper"].isna().to_numpy() if "upper" in table else cells.notna()
    last_blocks = pd.Series(is_last_block).groupby([ids, starts]).sum()
    divides = (last_blocks > 1).any() and cells.nunique() > 1
    unused = f"{table.name}: the column '{MONTHS}' is not used"
    if not divides:
        if not dated:
            notes.append(f"{unused}, since the bills have no dates. Each tariff applies all year.")
            return all_year
        if cells.str.fullmatch(r"\d*").all() and (cells.groupby(ids).nunique() == 1).all():
            notes.append(
                f"{unused}, since one number for a tariff may be the length of its period. Each "
                "tariff applies all year. If it is a season of one month, write its name."
            )
            return all_year
        if keeps_old_reading(table.frame, table.problems, MONTHS):
            note_outdated(
                notes, f"{table.name}: the bills leave out the column '{MONTHS}'", SECOND_RULES
            )
            return all_year

    known = len(table.problems)
    seasons = all_year.copy()
    unreadable: dict[str, np.ndarray] = {}
    for text in filter(None, cells.unique()):
        try:
            seasons[texts == text] = read_months(text)
        except UnreadableMonths as error:
            unreadable[str(error)] = unreadable.get(str(error), False) | (texts == text)
    for reason, rows in unreadable.items():
        table.refuse(rows, MONTHS, reason, _HOW_TO_WRITE)
    if len(table.problems) == known:
        _refuse_overlaps(table, seasons, texts == "", ids, starts)
    return seasons


def _refuse_overlaps(
    table: Table, seasons: np.ndarray, blank: np.ndarray, ids: np.ndarray, starts: np.ndarray
) -> None:
    """Refuse a version of a tariff that has a month in two of its seasons."""
    unstated = np.zeros(len(table), bool)
    overlapping = np.zeros(len(table), bool)
    twice = set[int]()
    for rows in pd.Series(ids).groupby([ids, starts]).indices.values():
        stated = set(seasons[rows[~blank[rows]]])
        unstated[rows] = blank[rows] & bool(stated - {ALL_YEAR})
        counts = Counter(month for months in stated for month in months)
        repeated = {month for month, count in counts.items() if count > 1}
        overlapping[rows] = ~blank[rows] & [bool(months & repeated) for months in seasons[rows]]
        twice |= repeated
    rule = "the months are missing, and other rows of the tariff have them"
    table.refuse(unstated, MONTHS, rule, "Give them on every row of a seasonal tariff.")
    remedy = "Put each month in one season, and give each season all of its blocks."
    table.refuse(overlapping, MONTHS, f"two seasons share {months_text(twice)}", remedy)


def note_gaps(book: Book, name: str, notes: list[str]) -> None:
    """Note the months that a tariff lacks, and those that a later version leaves as they were."""
    lacking = []
    inherited = []
    for tariff, versions in book.items():
        owner = f" in tariff '{tariff}'" if tariff else ""
        covered = set[int]()
        for start in dict.fromkeys(terms.start for terms in versions):
            listed = {month for x in versions if x.start == start for month in x.months}
            if covered - listed:
                inherited.append(f"{months_text(covered - listed)} from {day_text(start)}{owner}")
            covered |= listed
        if covered != ALL_YEAR:
            lacking.append(f"{months_text(ALL_YEAR - covered)}{owner}")
    if lacking:
        notes.append(f"{name}: no season covers {first_few(lacking, 3)}.")
    if inherited:
        notes.append(
            f"{name}: a new version leaves out some months, which keep their earlier prices: "
            f"{first_few(inherited, 3)}."
        )
