"""The tables of a change of tariff: by bill, by group and by block, and how far bills move."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.answers.counterfactual import Counterfactual
from demandzoo.models.answers.draws import Parts
from demandzoo.models.answers.pages import with_interval
from demandzoo.models.answers.results import STATISTICS, Draws, Groups, by_outcome, stacked
from demandzoo.models.block_rate import claims
from demandzoo.models.block_rate.definition import BlockRateDefinition
from demandzoo.models.block_rate.questions import changes
from demandzoo.models.block_rate.questions.baseline import Baseline
from demandzoo.models.block_rate.questions.changes import INTENDED_LOSS, LOSS
from demandzoo.models.block_rate.questions.predictions import NEEDS_UTILITY, tiles
from demandzoo.models.block_rate.questions.responses import Situation
from demandzoo.models.block_rate.tariffs.schedules import Piece
from demandzoo.models.tables.errors import DataError
from demandzoo.models.tables.ids import Names, names_in
from demandzoo.models.tables.table import Table

TABLES = ("total", "by_household", "bill_impacts", "by_block")
"""Those that every change of tariff has."""
BANDS = ("falls", "stays the same", "rises 0-5%", "rises 5-10%", "rises over 10%")
FIXED = "fixed charge"
_EDGES = np.array([0, 0, 0.05, 0.1]) + 1e-9 * np.array([-1, 1, 1, 1])  # between the bands
_MOST_TARIFFS = 24  # for a table of each one's blocks
_ACCOUNTS = ("household", "household_id", "account", "account_id", "customer", "customer_id")


def id_columns(table: Table, ids: Names | None, options: Mapping[str, Any]) -> pd.DataFrame:
    """The columns that say whose each bill is: those of `ids`, or else its account and period."""
    table = table.afresh()
    if ids is None:
        names = [options["household"]] if "household" in options else _ACCOUNTS
        accounts = [name for name in names if name in table][:1]
        period = options.get("period") or options["date"]
        ids = [*accounts, period] if accounts and period else accounts
    for column in (columns := names_in(ids)):
        table.has(column, "ids")
    table.problems.raise_any()
    headers = dict.fromkeys(map(table.header, columns))
    if taken := headers.keys() & {"outcome", *STATISTICS}:
        raise DataError(f"`by_household` has a column '{taken.pop()}' of its own. Rename that id.")
    headers.pop(table.index.name, None)  # it is in the index already
    return table.frame[list(headers)].astype("category")


def _bills_by_band(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """[draw, band]: how many bills move so far."""
    rise = (new - old) / np.maximum(np.abs(old), 1e-6)
    beyond = [np.count_nonzero(rise > edge, axis=1) for edge in _EDGES]
    return -np.diff(np.column_stack(beyond), prepend=old.shape[1], append=0)


class _Blocks:
    """Sales and revenue in each block of each of today's tariffs, added up tile by tile.

    A bill that spans seasons or versions counts in the blocks of each, by its share of the days.
    """

    def __init__(
        self, ids: np.ndarray, before: list[Piece], after: list[Piece], draws: int
    ) -> None:
        self.codes, self.ids = pd.factorize(ids)
        if len(self.ids) > _MOST_TARIFFS:
            self.codes = np.zeros(len(ids), int)
        self.pieces = {"before": before, "after": after}
        blocks = 1 + np.max([np.isfinite(x.schedule.upper).sum(0) for x in (*before, *after)], 0)
        self.blocks = pd.Series(blocks).groupby(self.codes).max().to_numpy()  # [tariff]
        self.labels = [FIXED, *(f"block {k + 1}" for k in range(blocks.max()))]
        shape = (draws, len(self.blocks), len(self.labels))
        names = [f"{name}_{side}" for name in ("use", "revenue") for side in self.pieces]
        self.sums = {name: np.zeros(shape) for name in names}

    def add(self, rows: np.ndarray, by_bill: Draws) -> None:
        is_member = self.codes[rows, None] == np.arange(len(self.blocks))
        pieces = [(side, piece) for side, each in self.pieces.items() for piece in each]
        for side, (share, schedule) in pieces:
            members = is_member * share[rows, None]
            price, upper, intercept = (np.asarray(part)[:, rows] for part in schedule)
            use = beyond = by_bill[f"use_{side}"]
            self.sums[f"revenue_{side}"][..., 0] += intercept[0] @ members
            for k, top in enumerate([*upper, np.inf][: self.blocks.max()]):
                above = np.maximum(use - top, 0)
                inside = beyond - above
                self.sums[f"use_{side}"][..., k + 1] += inside @ members
                self.sums[f"revenue_{side}"][..., k + 1] += inside @ (price[k, :, None] * members)
                beyond = above

    def tables(self) -> dict[str, pd.DataFrame]:
        overall = {name: x.sum(1) for name, x in self.sums.items()}
        tables = {"by_block": stacked(overall, pd.Index(self.labels, name="block"))}
        if len(self.blocks) > 1:
            exists = np.arange(len(self.labels)) <= self.blocks[:, None]
            index = pd.MultiIndex.from_product([self.ids, self.labels], names=["tariff", "block"])
            each = {name: x[:, exists] for name, x in self.sums.items()}
            tables["by_tariff_and_block"] = stacked(each, index[exists.ravel()])
        return tables


def _with_per_cents(outcomes: Draws, *names: str) -> Draws:
    """The outcomes with each named change as a per cent. A change from nothing has none."""
    per_cents = {}
    for name in names:
        base = outcomes[f"{name}_before"]
        base = np.where(base > 0, base, np.nan)
        per_cents[f"{name}_change_percent"] = 100 * outcomes[f"{name}_change"] / base
    return outcomes | per_cents


def _with_averages(sums: Draws, bills: np.ndarray) -> Draws:
    averages = {f"{name}_per_bill": x / bills for name, x in sums.items() if name != INTENDED_LOSS}
    return _with_per_cents(sums, "use", "revenue") | averages


def in_words(total: pd.DataFrame) -> tuple[str, str]:
    """The changes in use and in revenue, each with its interval."""
    use, revenue = (
        with_interval(total.loc[f"{name}_change_percent"], lambda x: f"{x:+z.1f}%")
        for name in ("use", "revenue")
    )
    return use, revenue


def _warnings(failed: float, undefined: int, welfare: bool) -> list[str]:
    warnings = []
    if failed:
        warnings.append(
            f"{failed:.1%} of draws break the new tariff's separability condition for some "
            "household. They are kept, but their use need not maximise utility."
        )
    if undefined:
        warnings.append(
            f"Compensating variation is undefined for {undefined:,} pairs of a household and a "
            "draw, where bills are very large against income. The totals leave them out."
        )
    if not welfare:
        warnings.append(f"There is no compensating variation: {NEEDS_UTILITY}")
    return warnings


def _outcomes(by_bill: Draws) -> Draws:
    outcomes: Draws = {}
    for name in ("use", "bill"):
        old = by_bill[f"{name}_before"]
        new = by_bill[f"{name}_after"]
        outcomes |= {f"{name}_before": old, f"{name}_after": new, f"{name}_change": new - old}
    return outcomes | {name: by_bill[name] for name in (LOSS, INTENDED_LOSS) if name in by_bill}


def _with_ids(by_household: pd.DataFrame, ids: pd.DataFrame) -> pd.DataFrame:
    bill = np.arange(len(by_household)) % len(ids)
    for name, column in ids.items():
        by_household[name] = column.array.take(bill)
    return by_household


class Evaluation(NamedTuple):
    result: Counterfactual
    totals: Draws  # behind the table `total`
    by_class: Draws  # "bill_before" and "bill_after", as [draw, class]
    bill_at_same_use: np.ndarray  # each bill's mean under the new tariff


def evaluate(
    definition: BlockRateDefinition,
    draws: Draws,
    seed: int,
    baseline: Baseline,
    after: Situation,
    groups: Groups,
    ids: pd.DataFrame,
    pieces: tuple[list[Piece], list[Piece]],
    classes: Groups | None = None,
) -> Evaluation:
    """What a change of tariff does to these bills.

    Args:
        definition: That of the proposal.
        draws: Draws of every site that these bills need.
        seed: For the heterogeneity.
        baseline: The bills, under today's tariffs.
        after: The same, under the new ones.
        groups: Those of the table `by_group`.
        ids: Columns to add to the table `by_household`.
        pieces: What the old schedule and the new are averages of. Either may be empty.
        classes: Those whose revenue is wanted in each draw.
    """
    before = baseline.situation
    index = baseline.households.table.index
    welfare = definition.claims.holds(claims.HAS_UTILITY)
    if definition.claims.holds(claims.SHIPPED_SHOCKS):
        change = changes.change_with_welfare if welfare else changes.use_and_bill
        by_tile = tiles(change, definition, draws, seed, before, after, first=changes.shocks)
    else:
        by_tile = tiles(changes.simulated_change, definition, draws, seed, before, after)
    count = len(next(iter(draws.values())))
    old = pieces[0] or [Piece(np.ones(len(index)), before.schedule)]
    new = pieces[1] or [Piece(np.ones(len(index)), after.schedule)]
    blocks = _Blocks(baseline.households.tariff, old, new, count)
    bands = {name: np.zeros((count, len(BANDS))) for name in ("bill_at_same_use", "bill_after")}
    same_use = np.zeros(len(index))
    is_broken = np.zeros(count, bool)
    parts = Parts()
    undefined = 0
    sums: Draws = {}
    by_class: Draws = {}
    for rows, by_bill in by_tile:
        outcomes = _outcomes(by_bill)
        parts.append(stacked(_with_per_cents(outcomes, "use", "bill"), index[rows]))
        undefined += int(np.isnan(by_bill[LOSS]).sum()) if welfare else 0
        defined = {name: np.where(np.isnan(x), 0, x) for name, x in outcomes.items()}
        groups.add(sums, rows, {name.replace("bill", "revenue"): x for name, x in defined.items()})
        if classes is not None:
            classes.add(by_class, rows, {x: by_bill[x] for x in ("bill_before", "bill_after")})
        blocks.add(rows, by_bill)
        for name, counts in bands.items():
            counts += _bills_by_band(by_bill["bill_before"], by_bill[name])
        same_use[rows] = by_bill["bill_at_same_use"].mean(0)
        is_broken |= by_bill["broken"].any(1)

    bills = np.bincount(groups.codes)
    totals = _with_averages({name: x.sum(1) for name, x in sums.items()}, bills.sum())
    tables = {"total": stacked(totals), "by_household": _with_ids(by_outcome(parts), ids)}
    if groups.index is not None:
        tables["by_group"] = stacked(_with_averages(sums, bills), groups.index)
    impacts = {
        "percent_at_same_use": 100 * bands["bill_at_same_use"] / len(index),
        "percent_at_new_use": 100 * bands["bill_after"] / len(index),
    }
    tables["bill_impacts"] = stacked(impacts, pd.Index(BANDS, name="bill"))
    tables |= blocks.tables()
    measure = LOSS if welfare else "bill_change"
    title = "Gain for each bill" if welfare else "Fall in each bill"
    gains = -tables["by_household"].loc[measure, "mean"].rename(title)
    failed = float(is_broken.mean())
    headline = "Use changes by {}, and revenue by {}.".format(*in_words(tables["total"]))
    result = Counterfactual(tables, _warnings(failed, undefined, welfare), failed, gains, headline)
    return Evaluation(result, totals, by_class, same_use)
