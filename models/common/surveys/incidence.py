"""Who pays for a policy: its totals, by good, by household and by size of budget."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.answers.counterfactual import Counterfactual
from demandzoo.models.answers.pages import with_interval
from demandzoo.models.answers.results import Draws, Groups, stacked
from demandzoo.models.common.surveys.households import SurveyInputs


class Wording(NamedTuple):
    """What a family has to say about its counterfactual."""

    notes: list[str]
    assumptions: str = ""  # sentences for the answer's `basis`
    approximate: bool = False  # whether its compensating variation is
    physical: bool = False  # whether its quantities have units, and so are worth showing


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


def _by_good(found: Draws, inputs: SurveyInputs, physical: bool) -> pd.DataFrame:
    """Shares, quantities and zeros."""
    weights = inputs.households.weights
    budget = (np.nan_to_num(found["budget"]) @ weights)[:, None]
    count = (np.isfinite(found["budget"]) @ weights)[:, None]
    before = found["spending_before"]
    after = found["spending_after"]
    with np.errstate(invalid="ignore", divide="ignore"):  # nobody may buy a rare good in a draw
        relative_change = found["quantity_after"] / found["quantity_before"] - 1
    outcomes = {
        "share_before": before / budget,
        "share_after": after / budget,
        "share_change": (after - before) / budget,
        "relative_quantity_change": relative_change,
        "zeros_before": found["zero_before"] / count,
        "zeros_after": found["zero_after"] / count,
    }
    if physical:
        outcomes |= {name: found[name] for name in ("quantity_before", "quantity_after")}
    return stacked(outcomes, inputs.goods)


def _headline(tables: dict[str, pd.DataFrame], approximate: bool) -> str:
    name = "compensating_variation_share"
    total = tables["total"].loc[name]
    decimals = 2 if abs(total["mean"]) >= 0.001 or not total["mean"] else 4

    def per_cent(row: pd.Series) -> str:
        return with_interval(row, lambda x: f"{x:.{decimals}%}")

    about = "about " if approximate else ""
    headline = f"The change costs households {about}{per_cent(total)} of their budgets."
    if "by_decile" in tables:
        deciles = tables["by_decile"].loc[name]
        poorest = per_cent(deciles.iloc[0])
        richest = per_cent(deciles.iloc[-1])
        headline += (
            f" It costs those with the smallest budgets {poorest}, and the largest {richest}."
        )
    return headline


def counterfactual_of(
    found: Draws, inputs: SurveyInputs, groups: Groups, wording: Wording
) -> Counterfactual:
    """The tables of a counterfactual, from what `policies.outcomes_of` gave in each draw."""
    households = inputs.households
    table = households.table
    weights = households.weights
    budget = found["budget"]
    money: Draws = {
        name: found[name] for name in ("tax_revenue", "compensating_variation") if name in found
    }
    welfare = "compensating_variation" in money
    loss = found["compensating_variation" if welfare else "cost_of_old_purchases"]
    tables = {
        "total": stacked(_sums(money, budget, weights, Groups.of(table, None))[0]),
        "by_good": _by_good(found, inputs, wording.physical),
        "by_household": stacked(
            money | {f"{k}_share": x / budget for k, x in money.items()}, table.index
        ),
    }
    splits = {"by_group": groups} if groups.index is not None else {}
    if np.ptp(households.log_budget):
        splits["by_decile"] = quantile_groups(households.log_budget, weights, 10, "decile")
    for name, split in splits.items():
        totals, averages = _sums(money, budget, weights, split)
        tables[name] = stacked(totals | averages, split.index)
    title = "Gain for each household" if welfare else "Saving on today's purchases"
    column = inputs.options["weights"]
    basis = f"Totals are weighted by '{column}'." if column else "Totals are over the sample."
    return Counterfactual(
        tables,
        wording.notes,
        float((found["unsolved"] > 0).mean()),
        pd.Series(-np.nanmean(loss, 0), table.index, name=title),
        _headline(tables, wording.approximate) if welfare else "",
        f"{basis} {wording.assumptions}".strip(),
    )
