"""A counterfactual's answer, in words."""

from collections.abc import Sequence

import numpy as np

from demandzoo.models.answers.pages import with_interval
from demandzoo.models.answers.results import Draws, intervals
from demandzoo.models.market.inputs.arguments import MarketInputs
from demandzoo.models.market.questions.scenarios import Scenario
from demandzoo.models.market.questions.tabulating import Answer
from demandzoo.models.tables.errors import first_few


def per_cent(parts: Draws, top: str, bottom: str, chosen: np.ndarray) -> np.ndarray:
    """In each draw, one part's sum over the chosen products, as a percentage of another's."""
    below = parts[bottom][:, chosen].sum(1)
    return 100 * parts[top][:, chosen].sum(1) / np.where(below > 0, below, np.nan)


def _quoted(draws: np.ndarray, style: str, unit: str = "%") -> str:
    row = intervals(draws).iloc[0]
    if row.isna().any():
        return "an unknown amount, since no equilibrium was found"
    return with_interval(row, lambda x: f"{x:{style}}{unit}")


def _firms(names: np.ndarray) -> str:
    distinct = list(dict.fromkeys(names))
    return f"{'firms' if len(distinct) > 1 else 'firm'} {first_few(distinct)}"


def _on_prices(
    parts: Draws, rows: np.ndarray, scenario: Scenario, has_firms: bool, where: str
) -> list[str]:
    def change(chosen: np.ndarray) -> str:
        return _quoted(per_cent(parts, "dearer", "spent", chosen), "+.2f")

    staying = (scenario.old & scenario.new)[rows]
    if not staying.any():
        return [f"In {where}, none of today's products is still sold."]
    divested = scenario.divested[rows] & staying
    touched = scenario.touched[rows] & staying & ~divested
    rivals = staying & ~touched & ~divested
    firm = scenario.products.firm[rows]
    sentences = [f"In {where}, prices change by {change(staying)} on average."]
    if has_firms and touched.any() and rivals.any():
        sentences = [
            f"In {where}, the prices of {_firms(firm[touched])} change by {change(touched)}, and "
            f"their rivals' by {change(rivals)}."
        ]
    buyer = scenario.owner[rows]
    for name in dict.fromkeys(buyer[divested]):
        bought = divested & (buyer == name)
        sentences.append(
            f"The prices of the products that firm {name} buys from {_firms(firm[bought])} change "
            f"by {change(bought)}."
        )
    return sentences


def _on_concentration(answers: Sequence[Answer]) -> str:
    """With several markets, it is about the one where the pro forma HHI rises most."""
    market = max(answers, key=lambda market: market.draws["pro_forma"].mean())
    where = f" in market {market.name}, where it rises most," if len(answers) > 1 else ""
    simulated = _quoted(market.draws["concentration_change"], "+,.0f", "")
    return (
        f"The HHI{where} changes by {market.draws['pro_forma'].mean():+,.0f} at today's shares, "
        f"and by {simulated} at the new ones."
    )


def _on_savings(parts: Draws, merging: np.ndarray) -> list[str]:
    needed = per_cent(parts, "saving", "cost", merging)
    is_needed = parts["saving"][:, merging].sum(1) > 0
    beyond_reach = (is_needed & ~(needed < 100)).mean()
    opening = "For the new ownership alone to leave prices as they were, the merging firms' costs"
    if is_needed.mean() < 0.5:
        return []
    if beyond_reach >= 0.5:
        return ["No saving could leave prices as they were, since it would exceed marginal costs."]
    if beyond_reach > 0.025:
        median = np.median(np.nan_to_num(needed, nan=100))
        return [
            f"{opening} would have to fall by about {median:.1f}%, and with probability "
            f"{beyond_reach:.0%} no saving could do it."
        ]
    return [f"{opening} would have to fall by {_quoted(np.minimum(needed, 100), '.1f')}."]


def headline_of(
    parts: Draws, answers: Sequence[Answer], scenario: Scenario, inputs: MarketInputs
) -> str:
    """`parts` are those of all the `answers`' products, side by side."""
    rows = np.concatenate([market.rows for market in answers])
    where = f"market {answers[0].name}" if len(answers) == 1 else f"{len(answers):,} markets"
    sentences = _on_prices(parts, rows, scenario, inputs.reader.owned, where)
    merging = (scenario.merging & scenario.old)[rows]
    if merging.any():
        if (scenario.old & scenario.new)[rows].all():
            sentences += _on_savings(parts, merging)
        guppi = _quoted(per_cent(parts, "diverted", "revenue", merging), ".1f")
        sentences.append(f"The merging firms' upward pricing pressure (GUPPI) is {guppi}.")
        sentences.append(_on_concentration(answers))
    return " ".join(sentences)


def basis_of(scenario: Scenario, inputs: MarketInputs) -> str:
    """The units and the assumptions."""
    whom = "for each potential consumer" if inputs.data.sales is None else "for all consumers"
    whom = "for each unit of potential spending" if inputs.data.price_term == "log" else whom
    basis = f"Money is in the unit of prices, {whom}."
    if not inputs.reader.owned:
        return basis
    if scenario.conduct is None:
        basis += f" Costs, profits and new prices assume {inputs.pricing}."
    else:
        basis += (
            f" Costs assume {inputs.pricing}. New prices put a weight of {scenario.conduct:g} on "
            "rivals' profits."
        )
    if inputs.options["conduct"] or scenario.conduct:
        basis += (
            " Concentration is a modified HHI, which counts that weight. Only its pro forma change "
            "is the ordinary one."
        )
    return basis
