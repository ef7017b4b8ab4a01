"""A table of tariff blocks, checked and turned into each household's schedule."""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.kernels.layouts import Numbers, Schedule
from demandzoo.models.tables.errors import Routine, first_few
from demandzoo.models.tables.files.cells import id_key
from demandzoo.models.tables.files.rules import FirstRulesFrame, FirstRulesProblems, note_outdated
from demandzoo.models.tables.files.units import is_currency
from demandzoo.models.tables.limits import require_memory, within
from demandzoo.models.tables.table import Table

UNNAMED = ""


class Tariff(NamedTuple):
    price: np.ndarray
    upper: np.ndarray  # one shorter than `price`
    fixed: float


class Terms(NamedTuple):
    """A tariff as it is written. A charge that it does not state is NaN."""

    price: np.ndarray
    upper: np.ndarray
    fixed: float
    minimum: float = np.nan

    def tariff(self) -> Tariff:
        """The bill max(minimum, bill): the minimum is a fixed charge that buys a free block."""
        price, upper, fixed = self.price, self.upper, float(np.nan_to_num(self.fixed))
        if not self.minimum > fixed:
            return Tariff(price, upper, fixed)
        starts = np.append(0, upper)
        bill_at_start = fixed + np.append(0, np.cumsum(price[:-1] * np.diff(starts)))
        # A minimum that is a threshold's bill, but for rounding, leaves no sliver of a block.
        reached = bill_at_start <= self.minimum + 1e-12 * abs(self.minimum)
        block = np.flatnonzero(reached)[-1]
        covered = starts[block] + max(self.minimum - bill_at_start[block], 0) / price[block]
        return Tariff(np.append(0, price[block:]), np.append(covered, upper[block:]), self.minimum)


def tariffs_of(terms: Mapping[str, Terms]) -> dict[str, Tariff]:
    return {name: each.tariff() for name, each in terms.items()}


def read_terms(table: Table, column: str) -> dict[str, Terms]:
    """The tariffs by id. A table with no id column is one tariff, `UNNAMED`."""
    known, notes = len(table.problems), table.problems.notes
    column = column if column in table else "tariff"
    ids = (
        table.labels(column, "tariff")
        if column in table
        else np.full(len(table), UNNAMED, dtype=object)
    )
    columns = {name: _charge_column(table, name, ids) for name in _CHARGES}
    unused = _unused(table, [column, "price", "upper", *filter(None, columns.values())])
    columns |= dict.fromkeys(_left_out(table, columns, ids))
    notes += [
        f"{table.name}: read the column '{found}' as `{name}`."
        for name, found in columns.items()
        if found and found != name
    ]
    notes += unused.values()
    price, upper = table.numbers("price"), table.numbers("upper", blanks=True)
    charges = {
        name: table.numbers(found, blanks=True) if found else np.full(len(table), np.nan)
        for name, found in columns.items()
    }
    table.refuse(price < 0, "price", "a price is negative", "Give zero or more.")
    table.refuse(upper <= 0, "upper", "a threshold is not positive", "Remove the empty block.")
    if len(table.problems) > known:
        return {}

    terms, merged = {}, 0
    broken = {rule: np.zeros(len(table), bool) for rule in _RULES}
    for name, rows in pd.Series(ids).groupby(ids, sort=False).indices.items():
        within("blocks in a tariff", len(rows), table.name, "Check the tariff ids.")
        rows = rows[np.argsort(upper[rows], kind="stable")]  # an empty `upper` sorts last
        if np.isnan(upper[rows]).sum() != 1:
            broken["open"][rows] = True
            continue
        broken["repeat"][rows[1:]] = np.diff(upper[rows]) == 0
        broken["falls"][rows[1:]] = np.diff(price[rows]) < 0
        broken["free"][rows] = not price[rows].any()
        stated = {}
        for charge, amounts in charges.items():
            given = amounts[rows][~np.isnan(amounts[rows])]
            broken[charge][rows] = (given != given[:1]).any()
            stated[charge] = given[0] if len(given) else np.nan
        kept = rows[np.append(np.diff(price[rows]) != 0, True)]
        merged += len(rows) - len(kept)
        terms[name] = Terms(price[kept], upper[kept[:-1]], **stated)
    for rule, (place, text, remedy) in _RULES.items():
        names = first_few(f"'{name}'" for name in dict.fromkeys(ids[broken[rule]]) if name)
        table.refuse(broken[rule], place, f"{text} in tariff {names}" if names else text, remedy)
    if broken["open"].any():  # dates are then the likely cause, and an error shows no notes
        table.problems.extend(note for x, note in unused.items() if _words(x) == "valid from")
    if merged:
        notes.append(Routine(f"Merged {merged:,} tariff blocks into neighbours of equal price."))
    if floored := sum(each.minimum > np.nan_to_num(each.fixed) for each in terms.values()):
        notes.append(
            f"{table.name}: in {floored:,} of {len(terms):,} tariffs, the minimum bill counts as a "
            "fixed charge with a free first block, up to the use that it pays for."
        )
    return terms if len(table.problems) == known else {}


# Each optional column, with the other headers that can mean nothing else.
_CHARGES = {
    "fixed": re.compile(r"fixed ?(charge|fee|cost|amount)?s?|standing ?charges?"),
    "minimum": re.compile(r"minimum|min(imum)? ?(bill|charge|fee|payment)s?"),
}
_NOT_SUPPORTED = {
    "valid from": "Dated tariffs are not supported, so every row applies to every bill. Give each "
    "version of a tariff its own id, and put that id on its bills.",
    "per days": "Bills are not prorated by their length. Give `upper`, `fixed` and `minimum` for "
    "one billing period, with a tariff id for each length of period.",
}
_ABOUT_MONEY = re.compile(
    r"fix|charge|price|cost|discount|rebate|subsid|credit|sewer|allowance|minim|maxim|surch|fee"
    r"|[$€£¥%]|\b(tax(es)?|vat|gst|levy|rates?|min|max|cap|base|basic|standing|service|meter"
    r"|bill|free|rent(al)?|amount|wastewater|upper)\b"
)


def _words(header: str) -> str:
    """A header in lower-case words: `FixedCharge` and `fixed_charge (EUR)` are `fixed charge`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header)
    words = re.findall(r"[^\W_]+", id_key(spaced))
    return " ".join(word for word in words if not is_currency(word))


def _charge_column(table: Table, charge: str, ids: np.ndarray) -> str | None:
    """The column of that name, or else the only one that means it and has one amount a tariff."""
    if charge in table:
        return charge
    alike = [x for x in table.frame if _CHARGES[charge].fullmatch(_words(x)) and "%" not in x]
    if len(alike) != 1:
        return None
    trial = table.afresh()
    amounts = pd.Series(trial.numbers(alike[0], blanks=True))
    if trial.problems or amounts.groupby(ids).nunique().max() > 1:
        return None
    return alike[0]


def _left_out(table: Table, columns: Mapping[str, str | None], ids: np.ndarray) -> list[str]:
    """The charges in this table that do not count, because its fit keeps the first rules.

    A later table leaves out only what the fitted one did, so that the two compare like with like.
    """
    problems = table.problems
    if not isinstance(problems, FirstRulesProblems):
        return []
    newer = {name: found for name, found in columns.items() if found not in (None, "fixed")}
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


def _unused(table: Table, used: list[str]) -> dict[str, str]:
    """A note for each other column, by its header."""
    headers, notes = set(map(table.header, used)), {}
    for header in (each for each in table.frame if each not in headers):
        words, note = _words(header), f"{table.name}: the column '{header}' is not used"
        if words in _NOT_SUPPORTED:
            note += f", though it changes the bill. {_NOT_SUPPORTED[words]}"
        elif _ABOUT_MONEY.search(f"{words} {header}"):
            note += (
                ", though it looks as if it changes the bill. If it does, put a charge for each "
                "bill in `fixed`, a charge for each unit in `price`, or a minimum bill in "
                "`minimum`. Otherwise delete it."
            )
        else:
            note += ". A bill comes from `upper`, `price`, `fixed` and `minimum` alone."
        notes[header] = note
    return notes


_RULES = {
    "open": (
        "upper",
        "there is not exactly one open last block",
        "Leave `upper` empty on each tariff's last block, and on no other.",
    ),
    "repeat": ("upper", "a threshold repeats", "Give each block its own upper end."),
    "falls": (
        "price",
        "the price falls from one block to the next",
        "The model needs increasing blocks: correct the price, or leave that tariff out.",
    ),
    "free": ("price", "every block is free", "Leave out the households on that tariff."),
    "fixed": ("fixed", "the fixed charge differs between blocks", "Give one for each tariff."),
    "minimum": (
        "minimum",
        "the minimum bill differs between blocks",
        "Give one for each tariff. If these are the blocks' lower ends, delete the column.",
    ),
}


def schedule_of(price: Numbers, upper: Numbers, fixed: Numbers) -> Schedule:
    """From [block, household] prices and thresholds, and each household's fixed charge."""
    arrays = price.__array_namespace__()  # NumPy's or JAX's
    rebates = arrays.diff(price, axis=0) * arrays.where(arrays.isfinite(upper), upper, 0)
    return Schedule(price, upper, arrays.cumsum(arrays.vstack([fixed, -rebates]), axis=0))


def stack(tariffs: list[Tariff], which: np.ndarray) -> Schedule:
    """The schedule of households on `tariffs[which]`, padded to one length of two or more."""
    used, which = np.unique(which, return_inverse=True)
    tariffs = [tariffs[index] for index in used]
    blocks = max(2, *(len(tariff.price) for tariff in tariffs))
    require_memory(60 * blocks * len(which), "These bills", "Fit a sample of them.")
    price = np.empty((blocks, len(tariffs)))
    upper = np.full((blocks - 1, len(tariffs)), np.inf)
    for index, tariff in enumerate(tariffs):
        price[:, index] = tariff.price[-1]
        price[: len(tariff.price), index] = tariff.price
        upper[: len(tariff.upper), index] = tariff.upper
    whole = schedule_of(price, upper, np.array([tariff.fixed for tariff in tariffs]))
    return Schedule(*(np.take(part, which, axis=1) for part in whole))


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


def schedule_for(ids: np.ndarray, tariffs: dict[str, Tariff]) -> Schedule:
    return stack(list(tariffs.values()), pd.Index(list(tariffs)).get_indexer(ids))


def block_of(use: np.ndarray, schedule: Schedule) -> np.ndarray:
    return (use > schedule.upper).sum(0)
