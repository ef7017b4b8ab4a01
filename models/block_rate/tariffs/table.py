"""Reading a table of tariff blocks."""

import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from demandzoo.models.block_rate.tariffs.months import ALL_YEAR
from demandzoo.models.block_rate.tariffs.schedules import FREE_LATER, JUMPS, UNNAMED, Book, Terms
from demandzoo.models.block_rate.tariffs.season_column import MONTHS, note_gaps, read_seasons
from demandzoo.models.tables.errors import Routine, first_few
from demandzoo.models.tables.files.cells import id_key
from demandzoo.models.tables.files.rules import FirstRulesFrame, FirstRulesProblems, note_outdated
from demandzoo.models.tables.files.units import is_currency
from demandzoo.models.tables.ids import as_label
from demandzoo.models.tables.limits import within
from demandzoo.models.tables.table import Table


def read_book(table: Table, column: str, dated: bool) -> Book:
    """The tariffs in a table of blocks, or none if it has problems, which go on its list.

    A table with no id column is one tariff, `UNNAMED`. `dated` says that the bills have dates.
    """
    table = _with_open_ends_blank(table)
    known = len(table.problems)
    notes = table.problems.notes
    column = column if column in table else "tariff"
    ids = (
        table.labels(column, "tariff")
        if column in table
        else np.full(len(table), UNNAMED, dtype=object)
    )
    starts = _starts(table, ids, dated)
    seasons = np.full(len(table), ALL_YEAR)
    if table.header(MONTHS) != table.header(column):
        seasons = read_seasons(table, ids, starts, dated)
    season = pd.factorize(seasons)[0]
    columns = {name: _charge_column(table, name, [ids, season]) for name in _CHARGES}
    unused = _unused(
        table, [column, "price", "upper", "valid_from", MONTHS, *filter(None, columns.values())]
    )
    columns |= dict.fromkeys(_left_out(table, columns, ids))
    notes += [
        f"{table.name}: read the column '{found}' as `{name}`."
        for name, found in columns.items()
        if found and found != name
    ]
    notes += unused
    _refuse_all_units(table, column)
    price = table.numbers("price")
    upper = table.with_errors_as_blanks().numbers("upper", blanks=True)
    charges = {
        name: table.numbers(found, blanks=True) if found else np.full(len(table), np.nan)
        for name, found in columns.items()
    }
    table.refuse(price < 0, "price", "a price is negative", "Give zero or more.")
    table.refuse(upper <= 0, "upper", "a threshold is not positive", "Remove the empty block.")
    table.refuse(
        charges["per_days"] <= 0, "per_days", "the period is not positive", "Give its days."
    )
    for charge, found in columns.items():
        if found:
            _refuse_partly_stated(table, found, charges[charge], [ids, starts], season)
    if len(table.problems) > known:
        return {}

    book: Book = {}
    merged = 0
    broken = {rule: np.zeros(len(table), bool) for rule in _RULES}
    versions = pd.Series(ids).groupby([ids, starts, season], sort=False).indices
    for (name, start, _), rows in sorted(versions.items(), key=lambda version: version[1][0]):
        within("blocks in a tariff", len(rows), table.name, "Check the tariff ids.")
        rows = rows[np.argsort(upper[rows], kind="stable")]  # an empty `upper` sorts last
        if np.isnan(upper[rows]).sum() != 1:
            broken["open"][rows] = True
            continue
        broken["repeat"][rows[1:]] = np.diff(upper[rows]) == 0
        broken["free later"][rows] = (price[rows] == 0) & (price[rows].cumsum() > 0)
        broken["free"][rows] = not price[rows].any()
        stated = {}
        for charge, amounts in charges.items():
            given = amounts[rows][~np.isnan(amounts[rows])]
            broken[charge][rows] = (given != given[:1]).any()
            stated[charge] = given[0] if len(given) else np.nan
        kept = rows[np.append(np.diff(price[rows]) != 0, True)]
        merged += len(rows) - len(kept)
        book.setdefault(name, []).append(
            Terms(price[kept], upper[kept[:-1]], **stated, start=start, months=seasons[rows[0]])
        )
        book[name].sort(key=lambda terms: terms.start)
    for rule, (place, text, remedy) in _RULES.items():
        names = first_few(f"'{name}'" for name in dict.fromkeys(ids[broken[rule]]) if name)
        table.refuse(broken[rule], place, f"{text} in tariff {names}" if names else text, remedy)
    if broken["open"].any():  # dates or seasons are the likely cause, and an error shows no notes
        table.problems.extend(note for note in unused if ", name it `" in note)
    note_gaps(book, table.name, notes)
    terms = [each for versions in book.values() for each in versions]
    if merged:
        notes.append(Routine(f"Merged {merged:,} tariff blocks into neighbours of equal price."))
    if floored := sum(each.minimum > np.nan_to_num(each.fixed) for each in terms):
        notes.append(
            f"{table.name}: in {floored:,} of {len(terms):,} tariffs, the minimum bill counts as a "
            "fixed charge with a free first block, up to the use that it pays for."
        )
    return book if len(table.problems) == known else {}


def _with_open_ends_blank(table: Table) -> Table:
    """A last block's `upper` may say in words that it has none."""
    if "upper" not in table:
        return table
    upper = table["upper"].astype(object)
    is_open = upper.map(lambda cell: bool(_NO_LIMIT.fullmatch(id_key(cell))))
    return table.with_column("upper", upper.mask(is_open)) if is_open.any() else table


def _starts(table: Table, ids: np.ndarray, dated: bool) -> np.ndarray:
    """Each row's first day. A blank one has always been in force."""
    always = np.full(len(table), -np.inf)
    if "valid_from" not in table:
        return always
    if dated:
        return np.fmax(table.day_numbers("valid_from", blanks=True), always)
    opened = table["upper"].isna() if "upper" in table else np.zeros(len(table), bool)
    versions = table["valid_from"][opened].groupby(ids[opened]).nunique(dropna=False)
    if (versions > 1).any():
        table.problems.append(
            f"{table.name}: a tariff has several versions in 'valid_from', and the bills have no "
            "dates to choose by. Name the column of each period's last day with `date`."
        )
    table.problems.notes.append(
        f"{table.name}: the column 'valid_from' is not used, so each tariff applies to all of its "
        "bills, whatever their dates."
    )
    return always


def _refuse_partly_stated(
    table: Table, column: str, amounts: np.ndarray, version: list[np.ndarray], season: np.ndarray
) -> None:
    """Refuse a charge that one season states and another does not. It may be meant for both."""
    stated = pd.Series(~np.isnan(amounts))
    in_version = stated.groupby(version).transform("any")
    in_season = stated.groupby([*version, season]).transform("any")
    rule = "this season has no value, but another season of the tariff has one"
    remedy = "Give one for each season. A charge may be 0."
    table.refuse((in_version & ~in_season).to_numpy(), column, rule, remedy)


def _refuse_all_units(table: Table, id_column: str) -> None:
    """Refuse a column that says that all use is priced at the price of its last block."""
    for header in table.frame:
        named = re.search(_ALL_UNITS, words_of(header))
        if header == table.header(id_column) or (table[header].dtype.kind in "if" and not named):
            continue
        codes, cells = pd.factorize(table[header])
        words = [words_of(as_label(cell)) for cell in cells]
        marked = [x not in _NO if named else bool(re.search(_ALL_UNITS, x)) for x in words]
        table.refuse(np.array([*marked, False])[codes], header, "this is all-units pricing", JUMPS)


# Each optional column, with the other headers that can mean nothing else.
_CHARGES = {
    "fixed": re.compile(r"fixed ?(charge|fee|cost|amount)?s?|standing ?charges?"),
    "minimum": re.compile(r"minimum|min(imum)? ?(bill|charge|fee|payment)s?"),
    "per_days": re.compile(r"per ?days"),
}
_NO_LIMIT = re.compile(
    r"\+?inf(inity|inite)?|∞|\+|>|((and|&|or) )?(above|over|more|up|upwards?|beyond|higher)"
    r"|unlimited|no (upper )?limit|none|open|max|rest|remainder|thereafter"
)
_ALL_UNITS = r"\ball ?units?\b|volume differentiated"
_NO = ("", "0", "no", "n", "false")
_DATED = re.compile(r"\b(valid|effective|date|since)\b")
_SEASONAL = re.compile(r"\b(months?|seasons?)\b")
_ABOUT_MONEY = re.compile(
    r"fix|charge|price|cost|discount|rebate|subsid|credit|sewer|allowance|minim|maxim|surch|fee"
    r"|[$€£¥%]|\b(tax(es)?|vat|gst|levy|rates?|min|max|cap|base|basic|standing|service|meter"
    r"|bill|free|rent(al)?|amount|wastewater|upper)\b"
)


def words_of(header: str) -> str:
    """A header in lower-case words: `FixedCharge` and `fixed_charge (EUR)` are `fixed charge`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header)
    words = re.findall(r"[^\W_]+", id_key(spaced))
    return " ".join(word for word in words if not is_currency(word))


def _charge_column(table: Table, charge: str, tariff: list[np.ndarray]) -> str | None:
    """The column of that name, or else the only one that means it and has one amount a tariff."""
    if charge in table:
        return charge
    alike = [x for x in table.frame if _CHARGES[charge].fullmatch(words_of(x)) and "%" not in x]
    if len(alike) != 1:
        return None
    trial = table.afresh()
    amounts = pd.Series(trial.numbers(alike[0], blanks=True))
    if trial.problems or amounts.groupby(tariff).nunique().max() > 1:
        return None
    return alike[0]


def _left_out(table: Table, columns: Mapping[str, str | None], ids: np.ndarray) -> list[str]:
    """The charges in this table that do not count, because its fit keeps the first rules.

    A later table leaves out only what the fitted one did, so that the two compare like with like.
    """
    problems = table.problems
    if not isinstance(problems, FirstRulesProblems):
        return []
    newer = {
        name: found
        for name, found in columns.items()
        if found not in (None, "fixed") and name != "per_days"
    }
    fitted = isinstance(table.frame, FirstRulesFrame)
    for name, found in newer.items():
        if (
            found
            and (fitted or name in problems.left_out)
            and _changes_bills(table, name, found, ids)
        ):
            problems.left_out.add(name)
            note_outdated(problems.notes, f"{table.name}: the bills leave out the column '{found}'")
    return [name for name in newer if fitted or name in problems.left_out]


def _changes_bills(table: Table, charge: str, column: str, ids: np.ndarray) -> bool:
    """Whether the column may add to the bills that `fixed` and the prices make."""
    trial = table.afresh()
    amounts = trial.numbers(column, blanks=True)
    if charge == "fixed":
        return bool(np.nan_to_num(amounts).any())
    fixed = trial.numbers("fixed", blanks=True) if "fixed" in trial else np.zeros(len(trial))
    least = pd.Series(fixed).groupby(ids).transform("max").fillna(0).to_numpy()
    return bool(trial.problems) or bool((amounts > least).any())


def _unused(table: Table, used: list[str]) -> list[str]:
    """A note for each other column."""
    headers = set(map(table.header, used))
    notes = []
    for header in (each for each in table.frame if each not in headers):
        words = words_of(header)
        note = f"{table.name}: the column '{header}' is not used"
        if _DATED.search(words):
            note += ". If it is the first day of a tariff's version, name it `valid_from`."
        elif _ABOUT_MONEY.search(f"{words} {header}"):
            note += (
                ", though it looks as if it changes the bill. If it does, put a charge for each "
                "bill in `fixed`, a charge for each unit in `price`, or a minimum bill in "
                "`minimum`. Otherwise delete it."
            )
        elif _SEASONAL.search(words):
            note += ". If it lists the months of a season, such as Jun-Sep, name it `months`."
        else:
            note += ". A bill comes from `upper`, `price`, `fixed` and `minimum` alone."
        notes.append(note)
    return notes


_RULES = {
    "open": (
        "upper",
        "there is not exactly one open last block",
        "Leave `upper` empty on each tariff's last block, and on no other.",
    ),
    "repeat": ("upper", "a threshold repeats", "Give each block its own upper end."),
    "free later": ("price", "a block is free after one that is not", FREE_LATER),
    "free": ("price", "every block is free", "Leave out the households on that tariff."),
    "fixed": (
        "fixed",
        "the fixed charge differs between blocks",
        f"Give one for each tariff. {JUMPS}",
    ),
    "per_days": ("per_days", "the period differs between blocks", "Give one for each tariff."),
    "minimum": (
        "minimum",
        "the minimum bill differs between blocks",
        "Give one for each tariff. If these are the blocks' lower ends, delete the column.",
    ),
}


def tariff_ids(households: Table, tariffs: Collection[str], column: str) -> np.ndarray:
    """The id of each household's tariff. One tariff needs no column."""
    if len(tariffs) <= 1 and (column not in households or UNNAMED in tariffs):
        return np.full(len(households), next(iter(tariffs), UNNAMED), dtype=object)
    ids = households.labels(column, "tariff")
    if tariffs:
        unknown = ~pd.Index(ids).isin(list(tariffs)) & (ids != "")
        remedy = f"Add it to the tariffs, which are: {first_few(tariffs, 10)}."
        households.refuse(unknown, column, "the tariff is unknown", remedy)
    return ids
