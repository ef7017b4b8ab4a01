"""Who pays for a change of prices: its totals, by good, by household and by size of budget."""

import numpy as np
import pandas as pd

from demandzoo.models.answers.counterfactual import Counterfactual
from demandzoo.models.answers.pages import with_interval
from demandzoo.models.answers.results import Draws, Groups, stacked
from demandzoo.models.translog.inputs.arguments import TranslogInputs
from demandzoo.models.translog.questions.demand import Change

_APPROXIMATE = (
    "Compensating variation is approximate: tobit corners have no utility function, so it is the "
    "area under compensated demand along one path of prices."
)
_NO_WELFARE = (
    "There is no compensating variation: it needs a translog utility, in which prices and the "
    "budget act only through the symmetric `beta` of BudgetShares."
)


def quantile_groups(values: np.ndarray, weights: np.ndarray, count: int, name: str) -> Groups:
    """Groups of about equal weight, numbered from one. Equal values stay together."""
    _, place = np.unique(values, return_inverse=True)
    mass = np.bincount(place, weights)
    ranks = ((mass.cumsum() - mass / 2) / mass.sum() * count).astype(int)[place]
    present, codes = np.unique(ranks, return_inverse=True)
    return Groups(codes, pd.Index(present + 1, name=name))


def _sums(
    money: Draws, budget: np.ndarray, weights: np.ndarray, groups: Groups
) -> tuple[Draws, Draws]:
    """Each group's weighted totals and their shares of its budget, and its means."""
    sums: Draws = {}
    parts = money | {"budget": budget, "count": np.where(np.isnan(budget), np.nan, 1.0)}
    groups.add(
        sums, np.arange(len(weights)), {k: np.nan_to_num(x) * weights for k, x in parts.items()}
    )
    shares = {f"{name}_share": sums[name] / sums["budget"] for name in money}
    means = {f"mean_{name}": sums[name] / sums["count"] for name in ("budget", *money)}
    return {name: sums[name] for name in money} | shares, means


def _by_good(
    means: Draws, factor: np.ndarray, weights: np.ndarray, goods: pd.Index
) -> pd.DataFrame:
    """Shares, quantities and zeros, when each price is multiplied by its `factor`."""

    def total(name: str) -> np.ndarray:
        return np.einsum("dhg,h->dg", np.nan_to_num(means[name]), weights)

    before = total("spending_before")
    after = total("spending_after")
    budget = total("budget")
    count = np.isfinite(means["budget"][..., 0]) @ weights
    outcomes = {
        "share_before": before / budget,
        "share_after": after / budget,
        "share_change": (after - before) / budget,
        "relative_quantity_change": after / before / factor - 1,
        "zeros_before": total("zero_before") / count[:, None],
        "zeros_after": total("zero_after") / count[:, None],
    }
    return stacked(outcomes, goods)


def _headline(tables: dict[str, pd.DataFrame], approximate: bool) -> str:
    def per_cent(row: pd.Series) -> str:
        return with_interval(row, lambda x: f"{x:.2%}")

    name = "compensating_variation_share"
    cost = per_cent(tables["total"].loc[name])
    headline = (
        f"The change costs households {'about ' if approximate else ''}{cost} of their budgets."
    )
    if "by_decile" in tables:
        deciles = tables["by_decile"].loc[name]
        poorest = per_cent(deciles.iloc[0])
        richest = per_cent(deciles.iloc[-1])
        headline += (
            f" It costs those with the smallest budgets {poorest}, and the largest {richest}."
        )
    return headline


def counterfactual_of(
    means: Draws, change: Change, inputs: TranslogInputs, groups: Groups, notes: list[str]
) -> Counterfactual:
    """The tables of a counterfactual, from each household's `means` in `demand.changes`."""
    table, data, log_budget, weights, _ = inputs.households
    factor = (1 + change.price) * (1 + change.tax)
    budget = means["budget"][..., 0]
    money = {"tax_revenue": means["tax_revenue"]}
    loss = means["spending_before"] @ (factor - 1)  # what the old purchases would now cost
    if change.welfare:
        loss = means["compensating_variation"]
        money["compensating_variation"] = loss
    if not change.welfare:
        notes = [*notes, _NO_WELFARE]
    elif data.tobit:
        notes = [*notes, _APPROXIMATE]
    tables = {
        "total": stacked(_sums(money, budget, weights, Groups.of(table, None))[0]),
        "by_good": _by_good(means, factor, weights, inputs.goods),
        "by_household": stacked(
            money | {f"{k}_share": x / budget for k, x in money.items()}, table.index
        ),
    }
    splits = {"by_group": groups} if groups.index is not None else {}
    if np.ptp(log_budget):
        splits["by_decile"] = quantile_groups(log_budget, weights, 10, "decile")
    for name, split in splits.items():
        totals, averages = _sums(money, budget, weights, split)
        tables[name] = stacked(totals | averages, split.index)
    title = "Gain for each household" if change.welfare else "Saving on today's purchases"
    column = inputs.options["weights"]
    basis = f"Totals are weighted by '{column}'." if column else "Totals are over the sample."
    if inputs.options["form"] == "linear":
        basis += " In the linear form, shares do not change with the budget."
    return Counterfactual(
        tables,
        notes,
        float((means["unsolved"] > 0).mean()),
        pd.Series(-np.nanmean(loss, 0), table.index, name=title),
        _headline(tables, data.tobit) if change.welfare else "",
        basis,
    )
