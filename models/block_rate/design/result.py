"""A designed tariff, and its page for the board."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.answers import pages
from demandzoo.models.answers.checks import UNMET, is_alarm
from demandzoo.models.answers.counterfactual import Counterfactual, gains_and_losses
from demandzoo.models.answers.drawing import BLUE, GREY, axes
from demandzoo.models.answers.results import Draws, Groups
from demandzoo.models.block_rate.design.levers import Levers
from demandzoo.models.block_rate.design.targets import Caps, Targets
from demandzoo.models.block_rate.inputs.households import Households
from demandzoo.models.block_rate.questions.changes import LOSS
from demandzoo.models.tables.errors import Routine

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIZES = {"small": 0.15, "middling": 0.5, "large": 0.85}  # quantiles of use
_SLACK = 0.005  # by which rounding and other draws may miss a target with no warning


class Outcome(NamedTuple):
    """How the search ended."""

    unmet: str  # "use", "revenue" or "caps", if one cannot be met
    overshoots: bool  # whether revenue cannot be brought down to its target
    totals: Draws
    caps: Caps
    room: np.ndarray  # under each cap
    protected: np.ndarray
    vary: list[str]


def by_size(households: Households, protected: np.ndarray) -> Groups:
    """The protected bills, and the others by thirds of use."""
    assert households.quantity is not None
    use = households.quantity / (1 if households.length is None else households.length)
    third = (use[:, None] > np.quantile(use, [1 / 3, 2 / 3])).sum(1)
    present, codes = np.unique(np.where(protected, -1, third), return_inverse=True)
    prefix = "other " if protected.any() else ""
    names = np.array([*(f"{prefix}{size} users" for size in _SIZES), "protected"])
    return Groups(codes, pd.Index(names[present], name="group"))


def _side_by_side(levers: Levers, entries: np.ndarray) -> pd.DataFrame:
    rows = {}
    new = levers.terms(entries)
    for name, old in levers.terms(levers.today).items():
        rows[name, "fixed charge"] = old.fixed, new[name].fixed
        for block in range(len(old.price)):
            rows[name, f"price in block {block + 1}"] = old.price[block], new[name].price[block]
            if block < len(old.upper):
                rows[name, f"top of block {block + 1}"] = old.upper[block], new[name].upper[block]
    index = pd.MultiIndex.from_tuples(rows, names=["tariff", "item"])
    table = pd.DataFrame(list(rows.values()), index, ["today", "designed"])
    return table.droplevel(0) if len(new) == 1 else table


def _typical_bills(
    result: Counterfactual, households: Households, levers: Levers, entries: np.ndarray
) -> pd.DataFrame:
    """Means over the twentieth of bills nearest to each size."""
    assert households.quantity is not None
    use = households.quantity
    means = result.tables["by_household"]["mean"]
    columns = {"use": use, "bill today": means["bill_before"].to_numpy()}
    columns["new bill, same use"] = levers.schedule(entries, np.arange(len(use))).bill(use)
    columns |= {
        "new use": means["use_after"].to_numpy(),
        "new bill": means["bill_after"].to_numpy(),
    }
    bills = pd.DataFrame(columns)
    order = np.argsort(use, kind="stable")
    rows = {}
    for size, place in _SIZES.items():
        middle = int(place * len(use))
        reach = len(use) // 40
        rows[size] = bills.iloc[order[middle - reach : middle + reach + 1]].mean()
    table = pd.DataFrame(rows).T.rename_axis("user")
    today = table["bill today"].where(table["bill today"] > 0)
    return table.assign(**{"change, %": 100 * (table["new bill"] / today - 1)})


def _targets(total: pd.DataFrame, targets: Targets, totals: Draws) -> pd.DataFrame:
    names = ["use_change_percent", "revenue_change_percent"]
    table = total.loc[names].set_axis(pd.Index(["use", "revenue"], name="change_percent"))
    table.insert(0, "target", [100 * targets.use, 100 * targets.revenue])
    use, revenue = (totals[name] / 100 for name in names)
    misses = [(use > targets.use + 1e-9).mean(), (revenue < targets.revenue - 1e-9).mean()]
    return table.assign(chance_of_missing=misses)


def _binding(outcome: Outcome) -> str:
    """In words, the limit that keeps the search from its target."""
    tight = outcome.caps.rows[outcome.room < 0.002]
    limits = []
    if outcome.protected[tight].any():
        limits.append("the cap on protected bills (`protect_rise`)")
    if not outcome.protected[tight].all():
        limits.append("the cap on every bill (`max_rise`)")
    return " and ".join(limits) or f"what may vary ({', '.join(outcome.vary)}), within its range"


def _shortfalls(table: pd.DataFrame, targets: Targets, outcome: Outcome) -> list[str]:
    """Warnings of any target that the designed tariff misses."""
    use, revenue = table["mean"] / 100
    draws = outcome.totals["revenue_change_percent"] / 100
    assured = (
        revenue if targets.probability is None else np.quantile(draws, 1 - targets.probability)
    )
    nearest = (
        f"The nearest tariff, shown here, changes use by {use:+.1%} and revenue by {revenue:+.1%}."
    )
    if outcome.unmet == "caps" or (outcome.room < -1e-4).any():
        reason = f"{UNMET}: no tariff was found that keeps every bill under its cap."
        return [f"{reason} {nearest} Loosen the caps, or let more vary."]
    if outcome.unmet:
        asked = targets.use if outcome.unmet == "use" else targets.revenue
        keeping = ", while revenue is kept" if outcome.unmet == "use" else ""
        return [
            f"{UNMET}: {outcome.unmet} cannot change by {asked:+.1%}{keeping}. What binds is "
            f"{_binding(outcome)}. {nearest} Ease the target, loosen a cap, or let more vary."
        ]
    notes: list[str] = []
    if outcome.overshoots:
        notes.append(
            f"{UNMET} exactly: with this cut in use, revenue cannot be held down to "
            f"{targets.revenue:+.1%}. What binds is {_binding(outcome)}, since a design makes no "
            f"fixed charge negative. {nearest} Return the excess, or let more vary."
        )
    noise = 3 * table["sd"].to_numpy() / 100 / len(draws) ** 0.5 * (1, 2) + _SLACK
    if use > targets.use + noise[0] or assured < targets.revenue - noise[1]:
        notes.append(
            f"{UNMET} once the tariff is rounded. {nearest} Give a finer `step`, or let more vary."
        )
    elif use < targets.use - noise[0]:
        notes.append(Routine("Use comes out below its target, which therefore does not bind."))
    return notes


@dataclass(frozen=True, repr=False)
class Design(Counterfactual):
    """A counterfactual of the tariff that was chosen.

    `tariffs` is that tariff, as a table that `counterfactual` reads. `targets` has each target
    beside its outcome, `comparison` has the old and new tariffs, and `typical_bills` has small,
    middling and large users'. `met` says whether the targets could be met.
    """

    @property
    def met(self) -> bool:
        return not any(line.startswith(UNMET) for line in self.warnings)

    def _by_group(self) -> pd.DataFrame:
        means = self.tables["by_group"]["mean"]
        losses = self.tables["by_group"].loc[f"{LOSS}_per_bill"]
        return pd.DataFrame(
            {
                "mean bill today": means["revenue_before_per_bill"],
                "use, % change": means["use_change_percent"],
                "bill, % change": means["revenue_change_percent"],
                "gain a bill": -losses["mean"],
                "95% interval, from": -losses["q97.5"],
                "to": -losses["q2.5"],
            }
        )

    def _shown(self) -> dict[str, pd.DataFrame]:
        targets = self.tables["targets"].drop(columns="sd").rename_axis("change, %")
        names = {"mean": "expected", "q2.5": "95% interval, from", "q97.5": "to"}
        outcomes = {
            "Use and revenue": targets.rename(
                columns=names | {"chance_of_missing": "chance of missing"}
            ),
            "Typical bills": self.tables["typical_bills"],
            "Who gains and who loses": self._by_group(),
        }
        if self.tables["comparison"].index.nlevels > 1:  # a long table would bury the outcomes
            return outcomes | {"The tariffs": self.tables["comparison"]}
        return {"The tariff": self.tables["comparison"]} | outcomes

    def __repr__(self) -> str:
        parts = [
            f"{title}\n{table.to_string(float_format=pages.plain, max_rows=80, index_names=False)}"
            for title, table in self._shown().items()
        ]
        return pages.among_notices([self.headline, *parts, self.basis], self.warnings)

    def _prices(self, ax: "Axes") -> None:
        table = self.tables["comparison"]
        table = table.loc[table.index[0][0]] if table.index.nlevels > 1 else table
        price, upper = (table[table.index.str.startswith(word)] for word in ("price", "top"))
        top = 2 * self.tables["typical_bills"]["use"].max()
        axes(ax, "Use", "Price of one more unit")
        for side, colour in (("today", GREY), ("designed", BLUE)):
            edges = np.minimum([0, *upper[side], np.inf], top)
            ax.stairs(price[side], edges, baseline=None, color=colour, linewidth=2, label=side)
        ax.set_ylim(bottom=0)
        ax.legend(frameon=False)

    def report(self) -> str:
        """One self-contained HTML page for the board."""
        alarms = [line for line in self.warnings if is_alarm(line)]
        doubted = any(not line.startswith(UNMET) for line in alarms)
        headline = f"{pages.DOUBTFUL} {self.headline}" if doubted else self.headline
        parts = [pages.notices(alarms), pages.paragraph(headline, "note" if doubted else "answer")]
        parts.append(
            pages.notices(
                x for x in self.warnings if not is_alarm(x) and not isinstance(x, Routine)
            )
        )
        for title, table in self._shown().items():
            parts += [pages.heading(title), pages.table(table)]
        first = " This is the first tariff." if self.tables["comparison"].index.nlevels > 1 else ""
        pictures = [
            pages.figure(self._prices, f"Prices today and as designed.{first}"),
            pages.figure(lambda ax: gains_and_losses(self, ax), "Each bill's expected gain."),
        ]
        parts += [pages.paragraph(self.basis, "note"), pages.figures(pictures)]
        parts.append(pages.notices(x for x in self.warnings if isinstance(x, Routine)))
        return self._page("A tariff for the targets", parts)


def design_of(
    result: Counterfactual,
    households: Households,
    levers: Levers,
    entries: np.ndarray,
    targets: Targets,
    outcome: Outcome,
) -> Design:
    """The counterfactual of the designed tariff, with the tables and warnings of a design."""
    against = _targets(result.tables["total"], targets, outcome.totals)
    tables = result.tables | {
        "tariffs": levers.table(entries, named=not households.assignment.from_rate_files),
        "comparison": _side_by_side(levers, entries),
        "targets": against,
        "typical_bills": _typical_bills(result, households, levers, entries),
    }
    chance = against.loc["revenue", "chance_of_missing"]
    headline = (
        f"{result.headline} The chance that revenue falls short of its target is {chance:.0%}."
    )
    basis = (
        "A gain is the money that a household would give up to have the new tariff. It counts the "
        "use that it forgoes, as well as its bill. Intervals cover doubt about the response to "
        "price, and not weather or growth."
    )
    warnings = [*_shortfalls(against, targets, outcome), *result.warnings]
    return Design(tables, warnings, result.failed_share, result.gains, headline, basis)
