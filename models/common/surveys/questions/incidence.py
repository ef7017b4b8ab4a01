"""Who pays for a policy: its totals, by good, by household and from poor to rich."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.answers.counterfactual import Counterfactual
from demandzoo.models.answers.pages import with_interval
from demandzoo.models.answers.results import Draws, Groups, ranked_on, stacked
from demandzoo.models.common.surveys.inputs.households import SurveyInputs
from demandzoo.models.common.surveys.questions.ranking import Deciles

_FIRST = ("budget", "tax_revenue", "compensating_variation")  # outcomes that lead each table


class Wording(NamedTuple):
    """What a family has to say about its counterfactual."""

    notes: list[str]
    assumptions: list[str]  # sentences for the answer's `basis`
    approximate: bool = False  # whether its compensating variation is
    physical: bool = False  # whether relative changes are of quantities, and not of their values


def _leading_first(outcomes: Draws) -> Draws:
    names = sorted(outcomes, key=lambda name: not any(first in name for first in _FIRST))
    return {name: outcomes[name] for name in names}


@dataclass(frozen=True)
class Incidence:
    """What `policies.outcomes_of` gave in each draw, and which of it the answer shows."""

    found: Draws
    inputs: SurveyInputs
    shown: list[str]  # sums of money
    contents: pd.DataFrame  # [good, content]

    @property
    def _money(self) -> Draws:
        found = self.found
        money = {name: found[name] for name in self.shown if name in found}
        if "deadweight_loss" in self.shown:
            kept = found["tax_revenue"] - found["rebate"]
            money["deadweight_loss"] = (
                found["equivalent_variation"] + found["paid_by_sellers"] - kept
            )
        return money

    @property
    def _content_changes(self) -> Draws:
        changes = np.moveaxis(self.found["contents"], 2, 0)
        return {f"change_in[{name}]": x for name, x in zip(self.contents, changes, strict=True)}

    def _with_shares(self, sums: Draws) -> Draws:
        names = [*self._money, *self._content_changes]
        shares = {f"{name}_share": sums[name] / sums["budget"] for name in self._money}
        return {name: sums[name] for name in names} | shares

    def by_group(self, groups: Groups) -> pd.DataFrame:
        """Weighted totals and their shares of the budget and, for several groups, means."""
        weights = self.inputs.households.weights
        budget = self.found["budget"]
        parts = {"budget": budget} | self._money | self._content_changes
        counted = parts | {"count": np.isfinite(budget)}
        sums: Draws = {}
        weighted = {name: np.nan_to_num(x) * weights for name, x in counted.items()}
        groups.add(sums, np.arange(len(weights)), weighted)
        outcomes = self._with_shares(sums)
        if groups.index is not None:
            outcomes |= {f"mean_{name}": sums[name] / sums["count"] for name in parts}
        return stacked(_leading_first(outcomes), groups.index)

    def by_household(self) -> pd.DataFrame:
        outcomes = self._with_shares(self.found | self._money | self._content_changes)
        return stacked(_leading_first(outcomes), self.inputs.households.table.index)

    def by_good(self, physical: bool) -> pd.DataFrame:
        """Shares, quantities and zeros."""
        found = self.found
        weights = self.inputs.households.weights
        budget, rebate = (
            (np.nan_to_num(found[x]) @ weights)[:, None] for x in ("budget", "rebate")
        )
        count = (np.isfinite(found["budget"]) @ weights)[:, None]
        before = found["spending_before"] / budget
        after = found["spending_after"] / (budget + rebate)
        old, new = ("quantity_before", "quantity_after")
        if not physical:
            old, new = ("spending_before", "after_at_old_prices")
        with np.errstate(invalid="ignore", divide="ignore"):  # nobody may buy a rare good in a draw
            relative_change = found[new] / found[old] - 1
        outcomes = {
            "share_before": before,
            "share_after": after,
            "share_change": after - before,
            "relative_quantity_change": relative_change,
            "zeros_before": found["zero_before"] / count,
            "zeros_after": found["zero_after"] / count,
            "quantity_before": found["quantity_before"],
            "quantity_after": found["quantity_after"],
            "quantity_change": found["quantity_after"] - found["quantity_before"],
        }
        return stacked(outcomes, self.inputs.goods)

    def by_content(self) -> pd.DataFrame:
        amounts = self.contents.to_numpy()
        before, after = (self.found[f"quantity_{when}"] @ amounts for when in ("before", "after"))
        relative = after / np.where(before != 0, before, np.nan) - 1
        outcomes = {"before": before, "after": after, "change": after - before}
        return stacked(outcomes | {"relative_change": relative}, self.contents.columns)


def _headline(tables: dict[str, pd.DataFrame], deciles: Deciles | None, approximate: bool) -> str:
    name = "compensating_variation_share"
    total = tables["total"].loc[name]
    decimals = 2 if abs(total["mean"]) >= 0.001 or abs(total["mean"]) < 1e-9 else 4

    def per_cent(row: pd.Series) -> str:
        return with_interval(row, lambda x: f"{x:z.{decimals}%}")

    about = "about " if approximate else ""
    opening = "After the rebate, the change" if "rebate" in tables["total"].index else "The change"
    headline = f"{opening} costs households {about}{per_cent(total)} of their budgets."
    shown = [total]
    if deciles is not None:
        lowest, highest = (tables["by_decile"].loc[name].iloc[end] for end in (0, -1))
        headline += (
            f" Ranked on {deciles.ranked_on}, it costs the lowest tenth {per_cent(lowest)}, and "
            f"the highest {per_cent(highest)}."
        )
        shown += [lowest, highest]
    if any(row["mean"] < -1e-9 for row in shown):
        headline += " A negative cost is a gain."
    return headline


def counterfactual_of(
    incidence: Incidence, groups: Groups, deciles: Deciles | None, wording: Wording
) -> Counterfactual:
    found = incidence.found
    table = incidence.inputs.households.table
    tables = {
        "total": incidence.by_group(Groups.of(table, None)),
        "by_good": incidence.by_good(wording.physical),
        "by_household": incidence.by_household(),
    }
    column = incidence.inputs.options["weights"]
    basis = [f"Totals are weighted by '{column}'." if column else "Totals are over the sample."]
    if groups.index is not None:
        tables["by_group"] = incidence.by_group(groups)
    if deciles is not None:
        tables["by_decile"] = ranked_on(deciles.ranked_on, incidence.by_group(deciles.groups))
        basis.append(deciles.basis)
    if len(incidence.contents.columns):
        tables["by_content"] = incidence.by_content()
    welfare = "compensating_variation" in found
    loss = found["compensating_variation" if welfare else "cost_of_old_purchases"]
    title = "Gain for each household" if welfare else "Saving on today's purchases"
    return Counterfactual(
        tables,
        wording.notes,
        float((found["unsolved"] > 0).mean()),
        pd.Series(-np.nanmean(loss, 0), table.index, name=title),
        _headline(tables, deciles, wording.approximate) if welfare else "",
        " ".join(basis + wording.assumptions),
    )
