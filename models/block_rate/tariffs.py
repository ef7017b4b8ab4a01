"""A table of tariff blocks, checked and turned into each household's schedule."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.kernels.layouts import Schedule
from demandzoo.models.common.errors import first_few
from demandzoo.models.common.limits import require_memory, within
from demandzoo.models.common.tables import Table

UNNAMED = ""


class Tariff(NamedTuple):
    price: np.ndarray
    upper: np.ndarray  # one shorter than `price`
    fixed: float


def read_tariffs(table: Table, column: str, warnings: list[str]) -> dict[str, Tariff]:
    """The tariffs by id. A table with no id column is one tariff, `UNNAMED`."""
    known = len(table.problems)
    column = column if column in table else "tariff"
    ids = (
        table.labels(column, "tariff")
        if column in table
        else np.full(len(table), UNNAMED, dtype=object)
    )
    price, upper = table.numbers("price"), table.numbers("upper", blanks=True)
    fixed = table.numbers("fixed", blanks=True) if "fixed" in table else np.zeros(len(table))
    table.refuse(price < 0, "price", "a price is negative", "Give zero or more.")
    table.refuse(upper <= 0, "upper", "a threshold is not positive", "Remove the empty block.")
    if len(table.problems) > known:
        return {}

    tariffs, merged = {}, 0
    broken = {rule: np.zeros(len(table), bool) for rule in _RULES}
    for name, rows in pd.Series(ids).groupby(ids, sort=False).indices.items():
        within("blocks in a tariff", len(rows), table.name, "Check the tariff ids.")
        rows = rows[np.argsort(upper[rows], kind="stable")]  # an empty `upper` sorts last
        charges = fixed[rows][~np.isnan(fixed[rows])]
        if np.isnan(upper[rows]).sum() != 1:
            broken["open"][rows] = True
            continue
        broken["repeat"][rows[1:]] = np.diff(upper[rows]) == 0
        broken["falls"][rows[1:]] = np.diff(price[rows]) < 0
        broken["free"][rows] = not price[rows].any()
        broken["fixed"][rows] = (charges != charges[:1]).any()
        kept = rows[np.append(np.diff(price[rows]) != 0, True)]
        merged += len(rows) - len(kept)
        tariffs[name] = Tariff(price[kept], upper[kept[:-1]], charges[:1].sum())
    for rule, (place, text, remedy) in _RULES.items():
        names = first_few(f"'{name}'" for name in dict.fromkeys(ids[broken[rule]]) if name)
        table.refuse(broken[rule], place, f"{text} in tariff {names}" if names else text, remedy)
    if merged:
        warnings.append(f"Merged {merged:,} tariff blocks into neighbours of equal price.")
    return tariffs if len(table.problems) == known else {}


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
}


def schedule_of(price: np.ndarray, upper: np.ndarray, fixed: np.ndarray) -> Schedule:
    """From [block, household] prices and thresholds, and each household's fixed charge."""
    rebates = np.diff(price, axis=0) * np.where(np.isfinite(upper), upper, 0)
    return Schedule(price, upper, np.cumsum(np.vstack([fixed, -rebates]), axis=0))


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


def tariff_ids(households: Table, tariffs: dict[str, Tariff], column: str) -> np.ndarray:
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
