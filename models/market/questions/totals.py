"""A counterfactual's answers, added up by firm, by market and in all."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from demandzoo.models.answers.counterfactual import Counterfactual
from demandzoo.models.answers.draws import Parts
from demandzoo.models.answers.results import Draws, by_outcome, intervals, stacked
from demandzoo.models.market.inputs.arguments import MarketInputs
from demandzoo.models.market.questions.headlines import basis_of, headline_of, per_cent
from demandzoo.models.market.questions.scenarios import Scenario
from demandzoo.models.market.questions.tabulating import Answer, liking_prices_note
from demandzoo.models.tables.errors import DataError, Routine, first_few

_OUTCOMES = ("price", "share", "profit", "concentration", "consumer_surplus", "tax_revenue")
_OF_FIRMS = ("profit", "concentration")  # outcomes that need owners


def require_known_conduct(market: Answer, question: str) -> None:
    """Refuse if the program does not say what weights the new owners put on profits."""
    if market.draws["in_doubt"].any():
        raise DataError(
            f"`{question}` cannot follow this program in market {market.name}. It gives some firms "
            "partners that others lack, or ignores owners, so it does not say how the new owners "
            "would price. Move products only among firms with the same partners."
        )


def savings_table(market: Answer, merging: np.ndarray) -> pd.DataFrame:
    """Offsetting savings as a share of marginal cost, for the products of the merging firms."""
    chosen = merging[market.rows]
    cost = market.draws["cost"][:, chosen]
    saving = market.draws["saving"][:, chosen]
    return intervals(saving / np.where(cost > 0, cost, np.nan), market.products[chosen])


def _guppi_table(market: Answer, merging: np.ndarray) -> pd.DataFrame:
    chosen = merging[market.rows]
    return intervals(market.draws["guppi"][:, chosen], market.products[chosen])


def _failures(market: Answer) -> list[str]:
    """A note on the draws that have no equilibrium, if there are any."""
    unconverged = ~market.draws["converged"]
    failed = unconverged | ~market.draws["maximum"]
    note = (
        f"Market {market.name}: {failed.sum()} of {len(failed)} draws are left out. In "
        f"{unconverged.sum()} no prices met the first-order conditions, and in "
        f"{(failed & ~unconverged).sum()} some firm was not at a maximum."
    )
    return [note] if failed.any() else []


def _parts_by_product(draws: Draws) -> Draws:
    """Numerators and denominators that add up over products and markets."""
    quantity = draws["quantity"]
    staying = np.isfinite(draws["price_change"])
    parts = {name: draws[name] for name in ("share_before", "share_change", "profit_change")}
    parts["spent"] = np.where(staying, quantity * draws["price_before"], 0)
    parts["dearer"] = np.where(staying, quantity * draws["price_change"], 0)
    for_each_unit = {
        "cost": np.maximum(draws["cost"], 0),
        "saving": draws["saving"],
        "revenue": draws["today"],
        "diverted": draws["guppi"] * draws["today"],
    }
    return parts | {name: np.nan_to_num(quantity * x) for name, x in for_each_unit.items()}


def _by_firm(parts: Draws, sellers: np.ndarray, is_a_merger: bool) -> pd.DataFrame:
    """Under the old owners, with divested products apart. Prices are weighted by the old sales."""
    ratios = {
        "price_change_percent": ("dearer", "spent"),
        "share_change_percent": ("share_change", "share_before"),
    }
    if is_a_merger:
        ratios["guppi_percent"] = ("diverted", "revenue")

    def numbers_in_order(name: str) -> tuple[int, str]:
        firm = name.partition(" to ")[0]
        return len(firm) * firm.isdigit(), name

    names = sorted(set(sellers), key=numbers_in_order)
    outcomes = {
        outcome: [per_cent(parts, *ratio, sellers == name) for name in names]
        for outcome, ratio in ratios.items()
    }
    outcomes["profit_change"] = [parts["profit_change"][:, sellers == x].sum(1) for x in names]
    return stacked({k: np.transpose(x) for k, x in outcomes.items()}, pd.Index(names, name="firm"))


def _negative_costs_note(answers: Sequence[Answer], scenario: Scenario) -> list[str]:
    """A note on the products whose costs were to change in proportion, and are not positive."""
    is_changed = (scenario.amounts[0] != 0) & scenario.old
    names = [
        f"{product} in market {market.name}"
        for market in answers
        for _, product in market.products[
            is_changed[market.rows] & ((market.draws["cost"] <= 0).mean(0) > 0.025)
        ]
    ]
    note = (
        f"The implied cost of {first_few(names)} is not positive in some or all draws, and is left "
        "as it is there. So the change in costs is understated. Doubt the model for those products."
    )
    return [note] if names else []


def _outcomes(market: Answer, has_firms: bool, is_a_merger: bool) -> Draws:
    """The draws that are reported, without the flags and the parts of other figures."""
    names = tuple(name for name in _OUTCOMES if has_firms or name not in _OF_FIRMS)
    outcomes = {name: x for name, x in market.draws.items() if name.startswith(names)}
    if is_a_merger:
        outcomes["concentration_change_pro_forma"] = market.draws["pro_forma"]
    return outcomes


def _for_whole_market(outcomes: Draws) -> Draws:
    """Sums over products, except of prices, and then the outcomes that have no products."""
    sums = {name: x.sum(1) for name, x in outcomes.items() if x.ndim == 2 and "price" not in name}
    return sums | {name: x for name, x in outcomes.items() if x.ndim == 1}


def _by_product(market: Answer, outcomes: Draws) -> pd.DataFrame:
    return stacked({name: x for name, x in outcomes.items() if x.ndim == 2}, market.products)


def _totals(by_market: Sequence[Draws], weights: Sequence[np.ndarray]) -> Draws:
    return {
        name: np.sum([weight * x[name] for weight, x in zip(weights, by_market, strict=True)], 0)
        for name in ("profit_change", "consumer_surplus_change", "tax_revenue")
        if name in by_market[0]
    }


def _pooled(answers: Sequence[Answer], weights: Sequence[np.ndarray]) -> Draws:
    """All markets' weighted parts side by side, as [draw, product]."""
    parts = [_parts_by_product(market.draws) for market in answers]
    columns = [np.reshape(weight, (-1, 1)) for weight in weights]
    return {
        name: np.hstack([weight * x[name] for weight, x in zip(columns, parts, strict=True)])
        for name in parts[0]
    }


def counterfactual_of(
    answers: Sequence[Answer], scenario: Scenario, inputs: MarketInputs, input_notes: list[str]
) -> Counterfactual:
    """The tables, notes and headline of a counterfactual, from each market's draws."""
    for market in answers:
        require_known_conduct(market, "counterfactual")
    names = [market.name for market in answers]
    rows = np.concatenate([market.rows for market in answers])
    has_counts = inputs.data.sales is not None
    if has_counts:
        weights = [market.draws["size"] for market in answers]
    else:
        sizes = inputs.market_sizes()
        weights = list(sizes.by_market[names] / sizes.by_market[names].sum())
        if len(names) > 1:
            note = f"`total` is for each potential consumer, over markets {sizes.basis}."
            input_notes.append(Routine(note))

    merging = scenario.merging
    is_a_merger = bool(merging.any())
    outcomes = [_outcomes(market, inputs.reader.owned, is_a_merger) for market in answers]
    by_market = list(map(_for_whole_market, outcomes))
    totals = _totals(by_market, weights)
    pooled = _pooled(answers, weights)
    tables = {
        "total": stacked(totals),
        "by_market": by_outcome(Parts(map(stacked, by_market, [x.index for x in answers]))),
        "by_product": by_outcome(Parts(map(_by_product, answers, outcomes))),
    }
    gains = pd.Series(dtype=float)
    if inputs.reader.owned:
        firms = scenario.sellers[rows]
        tables["by_firm"] = _by_firm(pooled, firms, is_a_merger)
        gains = (
            pd.DataFrame(pooled["profit_change"]).mean().groupby(firms).sum().add_prefix("Firm ")
        )
    surplus = tables["by_market"]["mean"].loc["consumer_surplus_change"].to_numpy()
    gains["Consumers"] = np.nansum(surplus * [np.mean(weight) for weight in weights])
    if is_a_merger:
        parties = merging & scenario.old
        tables["offsetting_savings"] = Parts(savings_table(x, parties) for x in answers).joined()
        tables["guppi"] = Parts(_guppi_table(market, parties) for market in answers).joined()

    notes = [note for market in answers for note in _failures(market)]
    if not scenario.touched[rows].any():
        notes.append("The change affects no product in these markets. Check `markets`.")
    notes += _negative_costs_note(answers, scenario)
    notes += liking_prices_note([x.draws["liking_prices"].mean() for x in answers], inputs.data)
    return Counterfactual(
        tables,
        notes + input_notes,
        float(np.isnan(totals["consumer_surplus_change"]).mean()),
        gains.rename("Gain" if has_counts else "Gain for each potential consumer"),
        headline_of(pooled, answers, scenario, inputs),
        basis_of(scenario, inputs),
    )
