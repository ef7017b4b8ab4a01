"""The tables and warnings of a design: each target beside what the chosen tariff does."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.answers.checks import UNMET
from demandzoo.models.answers.results import Draws, Groups, intervals, stacked
from demandzoo.models.block_rate.design.levers import Levers
from demandzoo.models.block_rate.design.result import Design
from demandzoo.models.block_rate.design.targets import Caps, Request, Targets, class_names
from demandzoo.models.block_rate.design.trials import Trial
from demandzoo.models.block_rate.inputs.households import Households
from demandzoo.models.block_rate.questions.baseline import Baseline
from demandzoo.models.block_rate.questions.totals import FIXED, Evaluation, in_words
from demandzoo.models.tables.errors import Routine, first_few

_SIZES = {"small": 0.15, "middling": 0.5, "large": 0.85}  # quantiles of use
_SLACK = 0.005  # by which rounding and other draws may miss a target with no warning
_BASIS = (
    "A gain is the money that a household would give up to have the new tariff. It counts the use "
    "that it forgoes, as well as its bill. Intervals cover doubt about the response to price, and "
    "not weather or growth."
)


class Outcome(NamedTuple):
    """What the search was given, and how it ended."""

    request: Request
    targets: Targets
    classes: Groups
    levers: Levers
    entries: np.ndarray  # the chosen tariffs
    unmet: str  # "caps", "fixed share", "revenue" or "use", if one cannot be met
    overshoots: bool  # whether revenue cannot be brought down to its target
    caps: Caps
    protected: np.ndarray
    least_fixed: np.ndarray  # [tariff]
    if_average_price: Trial | None  # for a fit of households that follow the marginal price

    def room(self) -> np.ndarray:
        """Under each cap."""
        return self.caps.room(self.levers, self.entries, np.arange(len(self.caps.rows)))


def by_size(households: Households, use: np.ndarray, protected: np.ndarray) -> Groups:
    """The protected bills, and the others by thirds of use."""
    use = use / (1 if households.length is None else households.length)
    third = (use[:, None] > np.quantile(use, [1 / 3, 2 / 3])).sum(1)
    present, codes = np.unique(np.where(protected, -1, third), return_inverse=True)
    prefix = "other " if protected.any() else ""
    names = np.array([*(f"{prefix}{size} users" for size in _SIZES), "protected"])
    return Groups(codes, pd.Index(names[present], name="group"))


def _side_by_side(levers: Levers, entries: np.ndarray) -> pd.DataFrame:
    rows = {}
    new = levers.terms(entries)
    for name, old in levers.terms(levers.today).items():
        rows[name, FIXED] = old.fixed, new[name].fixed
        for block in range(len(old.price)):
            rows[name, f"price in block {block + 1}"] = old.price[block], new[name].price[block]
            if block < len(old.upper):
                rows[name, f"top of block {block + 1}"] = old.upper[block], new[name].upper[block]
    index = pd.MultiIndex.from_tuples(rows, names=["tariff", "item"])
    table = pd.DataFrame(list(rows.values()), index, ["today", "designed"])
    return table.droplevel(0) if len(new) == 1 else table


def _typical_bills(found: Evaluation, use: np.ndarray) -> pd.DataFrame:
    """Means over the twentieth of bills nearest to each size."""
    means = found.result.tables["by_household"]["mean"]
    bills = pd.DataFrame(
        {
            "use": means["use_before"].to_numpy(),
            "bill today": means["bill_before"].to_numpy(),
            "new bill, same use": found.bill_at_same_use,
            "new use": means["use_after"].to_numpy(),
            "new bill": means["bill_after"].to_numpy(),
        }
    )
    order = np.argsort(use, kind="stable")
    rows = {}
    for size, place in _SIZES.items():
        middle = int(place * len(use))
        reach = len(use) // 40
        rows[size] = bills.iloc[order[middle - reach : middle + reach + 1]].mean()
    table = pd.DataFrame(rows).T.rename_axis("user")
    today = table["bill today"].where(table["bill today"] > 0)
    return table.assign(**{"change, %": 100 * (table["new bill"] / today - 1)})


def _class_changes(by_class: Draws) -> np.ndarray:
    return by_class["bill_after"] / by_class["bill_before"] - 1


def _targets(found: Evaluation, targets: Targets) -> pd.DataFrame:
    """The target for all revenue is the sum of the classes'."""
    names = ["use_change_percent", "revenue_change_percent"]
    index = pd.Index(["use", "revenue"], name="change_percent")
    table = found.result.tables["total"].loc[names].set_axis(index)
    today = found.by_class["bill_before"].mean(0)
    overall = targets.revenue @ (today / today.sum())
    table.insert(0, "target", [100 * targets.use, 100 * overall])
    use, revenue = (found.totals[name] / 100 for name in names)
    misses = [(use > targets.use + 1e-9).mean(), (revenue < overall - 1e-9).mean()]
    return table.assign(chance_of_missing=misses)


def _class_targets(by_class: Draws, outcome: Outcome) -> pd.DataFrame:
    changes = _class_changes(by_class)
    table = intervals(100 * changes, outcome.classes.index)
    table.insert(0, "target", 100 * outcome.targets.revenue)
    table.insert(0, "revenue_today", by_class["bill_before"].mean(0))
    return table.assign(chance_of_missing=(changes < outcome.targets.revenue - 1e-9).mean(0))


def _binding(outcome: Outcome, fixed_share: float) -> str:
    """In words, the limits that keep the search from its target."""
    request = outcome.request
    tight = outcome.caps.rows[outcome.room() < 0.002]
    at_floor = (outcome.entries[-1] < outcome.least_fixed + request.step) & (
        outcome.least_fixed > 0
    )
    pairs = np.unique([outcome.levers.which, outcome.classes.codes], axis=1)
    limits = {
        "the cap on protected bills (`protect_rise`)": outcome.protected[tight].any(),
        "the cap on every bill (`max_rise`)": not outcome.protected[tight].all(),
        "the floor on the fixed charge (`min_fixed`)": at_floor.any(),
        "the floor on the fixed charges' share (`min_fixed_share`)": (
            abs(fixed_share - outcome.targets.fixed_share) < _SLACK
        ),
        "that some classes share a tariff": pairs.shape[1] > len(outcome.levers.ids),
    }
    binding = " and ".join(words for words, binds in limits.items() if binds)
    return binding or f"what may vary ({', '.join(request.vary)}), within its range"


def _asked(outcome: Outcome, gaps: np.ndarray) -> str:
    """The revenue target. Of several, it is those of the classes with the widest `gaps`."""
    targets = outcome.targets.revenue
    if outcome.classes.index is None:
        return f"{targets[0]:+.1%}"
    names = class_names(outcome.classes)
    worst = np.flatnonzero(gaps >= min(_SLACK, gaps.max()))
    return first_few(f"{targets[place]:+.1%} for '{names[place]}'" for place in worst)


def _shortfalls(found: Evaluation, outcome: Outcome) -> list[str]:
    """Warnings of any target that the designed tariff misses."""
    targets = outcome.targets
    use = found.totals["use_change_percent"] / 100
    revenue = found.totals["revenue_change_percent"].mean() / 100
    fixed = found.result.tables["by_block"].loc[("revenue_after", FIXED), "mean"]
    fixed_shares = fixed / found.totals["revenue_after"]
    changes = _class_changes(found.by_class)
    assured = changes.mean(0)
    if targets.probability is not None:
        assured = np.quantile(changes, 1 - targets.probability, axis=0)
    short = targets.revenue - assured
    binding = f"What limits the design is {_binding(outcome, fixed_shares.mean())}"
    nearest = (
        f"The nearest tariff, shown here, changes use by {use.mean():+.1%} and revenue by "
        f"{revenue:+.1%}."
    )
    if outcome.unmet == "caps" or (outcome.room() < -1e-4).any():
        reason = f"{UNMET}: no tariff was found that keeps every bill under its cap."
        floor = " lower `min_fixed`," if (outcome.least_fixed > 0).any() else ""
        return [f"{reason} {nearest} Loosen the caps,{floor} or let more vary."]
    if outcome.unmet:
        cutting = (
            ", with this cut in use"
            if abs(use.mean() - targets.use) < _SLACK < -targets.use
            else ""
        )
        what = {
            "fixed share": f"fixed charges cannot bring in {targets.fixed_share:.1%} of revenue",
            "revenue": f"revenue cannot change by {_asked(outcome, short)}{cutting}",
            "use": f"use cannot change by {targets.use:+.1%}, while revenue is kept",
        }[outcome.unmet]
        return [
            f"{UNMET}: {what}. {binding}. {nearest} Ease the target, loosen a cap, or let more "
            "vary."
        ]
    notes: list[str] = []
    if outcome.overshoots:
        notes.append(
            f"{UNMET} exactly: with this cut in use, revenue cannot be held down to "
            f"{_asked(outcome, -short)}. {binding}, and a design makes no fixed charge negative. "
            f"{nearest} Return the excess, or let more vary."
        )

    def noise(draws: np.ndarray, errors: int) -> np.ndarray:
        return errors * draws.std(0) / len(draws) ** 0.5 + _SLACK

    if (
        use.mean() > targets.use + noise(use, 3)
        or (short > noise(changes, 6)).any()
        or fixed_shares.mean() < targets.fixed_share - noise(fixed_shares, 3)
    ):
        notes.append(
            f"{UNMET} once the tariff is rounded. {nearest} Give a finer `step`, or let more vary."
        )
    elif use.mean() < targets.use - noise(use, 3):
        notes.append(Routine("Use comes out below its target, which therefore does not bind."))
    return notes


def _if_average_price(trial: Trial, warnings: list[str]) -> pd.DataFrame | None:
    """Its table, or None if the fitted demand cannot be that of such households."""
    undefined = np.isnan(trial.use).mean()
    if undefined:
        what = (
            "the average-price results are not given"
            if undefined > 0.5
            else "the average-price results leave those draws out"
        )
        warnings.append(
            f"In {undefined:.0%} of draws, a household that followed the average price would have "
            f"no single use under these tariffs, so {what}."
        )
    changes = {"use_change_percent": trial.use, "revenue_change_percent": trial.revenue}
    return None if undefined > 0.5 else stacked({name: 100 * x for name, x in changes.items()})


def design_of(found: Evaluation, baseline: Baseline, use: np.ndarray, outcome: Outcome) -> Design:
    """The counterfactual of the designed tariff, with the tables and warnings of a design."""
    result = found.result
    levers = outcome.levers
    named = not baseline.households.assignment.from_rate_files
    tables = result.tables | {
        "tariffs": levers.table(outcome.entries, named),
        "comparison": _side_by_side(levers, outcome.entries),
        "targets": _targets(found, outcome.targets),
        "typical_bills": _typical_bills(found, use),
    }
    if outcome.classes.index is not None:
        tables["class_targets"] = _class_targets(found.by_class, outcome)
    warnings = [*_shortfalls(found, outcome), *result.warnings]
    chance = tables["targets"].loc["revenue", "chance_of_missing"]
    headline = (
        f"{result.headline} The chance that revenue falls short of its target is {chance:.0%}."
    )
    trial = outcome.if_average_price
    if trial is not None and (table := _if_average_price(trial, warnings)) is not None:
        tables["if_average_price"] = table
        headline += (
            " If households follow the average price, and not the price of their last unit, use "
            "changes by {} and revenue by {}."
        ).format(*in_words(table))
    by_tariff = pd.Series(use).groupby(np.array(levers.ids, object)[levers.which])
    reach = pd.DataFrame({"bills": by_tariff.size(), "large use": by_tariff.quantile(0.97)})
    where = f" where {baseline.picked_by}" if baseline.picked_by else ""
    return Design(
        tables,
        warnings,
        result.failed_share,
        result.gains,
        headline,
        _BASIS,
        _currency=outcome.request.currency,
        _reach=reach,
        _scope=f"The figures are for {len(use):,} bills{where}.",
    )
