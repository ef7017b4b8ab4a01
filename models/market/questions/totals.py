"""A counterfactual's answers, added up by firm, by market and in all, and put in words."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from demandzoo.models.answers.counterfactual import Counterfactual
from demandzoo.models.answers.pages import with_interval
from demandzoo.models.answers.results import Draws, by_outcome, intervals, stacked
from demandzoo.models.market.inputs.arguments import MarketInputs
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


def _weights(names: list[str], inputs: MarketInputs, notes: list[str]) -> np.ndarray:
    """With shares: each market's part of all the potential consumers in these markets."""
    column = inputs.options["market_size"]
    table = inputs.table.afresh()
    sizes = np.ones(len(names))
    basis = f"as if of one size. Add a column '{column}' to weight them"
    if column in table:
        by_market = pd.Series(table.numbers(column)).groupby(inputs.products.market)
        if not table.problems and (by_market.nunique() == 1).all() and by_market.min().min() > 0:
            sizes = by_market.first()[names].to_numpy()
            basis = f"weighted by '{column}'"
        else:
            basis = f"as if of one size, since '{column}' is not one positive number a market"
    if len(names) > 1:
        notes.append(Routine(f"`total` is for each potential consumer, over markets {basis}."))
    return sizes / sizes.sum()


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
    return parts | {name: np.nan_to_num(quantity * draws[name]) for name in ("cost", "saving")}


def _per_cent(parts: Draws, top: str, bottom: str, rows: np.ndarray) -> np.ndarray:
    below = parts[bottom][:, rows].sum(1)
    return 100 * parts[top][:, rows].sum(1) / np.where(below > 0, below, np.nan)


def _by_firm(parts: Draws, firms: np.ndarray) -> pd.DataFrame:
    """Under the old owners. Price changes are weighted by the old sales."""
    names = sorted(set(firms), key=lambda name: (len(name) * name.isdigit(), name))
    outcomes = {
        "price_change_percent": [_per_cent(parts, "dearer", "spent", firms == x) for x in names],
        "share_change_percent": [
            _per_cent(parts, "share_change", "share_before", firms == x) for x in names
        ],
        "profit_change": [parts["profit_change"][:, firms == x].sum(1) for x in names],
    }
    return stacked({k: np.transpose(x) for k, x in outcomes.items()}, pd.Index(names, name="firm"))


def _in_words(
    parts: Draws, rows: np.ndarray, scenario: Scenario, inputs: MarketInputs, markets: list[str]
) -> list[str]:
    def per_cent(top: str, bottom: str, chosen: np.ndarray, style: str = "+.2f") -> str:
        row = intervals(_per_cent(parts, top, bottom, chosen)).iloc[0]
        return with_interval(row, lambda x: f"{x:{style}}%")

    where = f"market {markets[0]}" if len(markets) == 1 else f"{len(markets):,} markets"
    staying = (scenario.old & scenario.new)[rows]
    touched = scenario.touched[rows] & staying
    merging = scenario.merging[rows]
    sentences = [f"In {where}, prices change by {per_cent('dearer', 'spent', staying)} on average."]
    if inputs.reader.owned and touched.any() and (staying & ~touched).any():
        firms = list(dict.fromkeys(scenario.products.firm[rows][touched]))
        noun = "firms" if len(firms) > 1 else "firm"
        sentences = [
            f"In {where}, the prices of {noun} {first_few(firms)} change by "
            f"{per_cent('dearer', 'spent', touched)}, and their rivals' by "
            f"{per_cent('dearer', 'spent', ~touched)}."
        ]
    if merging.any() and staying.all():
        sentences.append(
            "For the new ownership alone to leave prices as they were, those firms' marginal costs "
            f"would have to fall by {per_cent('saving', 'cost', merging, '.1f')}."
        )
    return sentences


def _basis(inputs: MarketInputs) -> str:
    whom = "for each potential consumer" if inputs.data.sales is None else "for all consumers"
    whom = "for each unit of potential spending" if inputs.data.price_term == "log" else whom
    basis = f"Money is in the unit of prices, {whom}."
    if inputs.reader.owned:
        basis += f" Costs, profits and new prices assume {inputs.pricing}."
    return basis


def _outcomes(market: Answer, has_firms: bool) -> Draws:
    """The draws that are reported, without the flags and the parts of other figures."""
    names = tuple(name for name in _OUTCOMES if has_firms or name not in _OF_FIRMS)
    return {name: x for name, x in market.draws.items() if name.startswith(names)}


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
        weights = list(_weights(names, inputs, input_notes))

    outcomes = [_outcomes(market, inputs.reader.owned) for market in answers]
    by_market = list(map(_for_whole_market, outcomes))
    totals = _totals(by_market, weights)
    pooled = _pooled(answers, weights)
    tables = {
        "total": stacked(totals),
        "by_market": by_outcome(list(map(stacked, by_market, [x.index for x in answers]))),
        "by_product": by_outcome(list(map(_by_product, answers, outcomes))),
    }
    gains = pd.Series(dtype=float)
    if inputs.reader.owned:
        firms = scenario.products.firm[rows]
        tables["by_firm"] = _by_firm(pooled, firms)
        gains = (
            pd.DataFrame(pooled["profit_change"]).mean().groupby(firms).sum().add_prefix("Firm ")
        )
    surplus = tables["by_market"]["mean"].loc["consumer_surplus_change"].to_numpy()
    gains["Consumers"] = np.nansum(surplus * [np.mean(weight) for weight in weights])
    merging = scenario.merging
    if merging.any():
        savings = [savings_table(market, merging & scenario.old) for market in answers]
        tables["offsetting_savings"] = pd.concat(savings)

    notes = [note for market in answers for note in _failures(market)]
    if not scenario.touched[rows].any():
        notes.append("The change falls on no product of these markets. Check `markets`.")
    notes += liking_prices_note([market.draws["liking_prices"].mean() for market in answers])
    return Counterfactual(
        tables,
        notes + input_notes,
        float(np.isnan(totals["consumer_surplus_change"]).mean()),
        gains.rename("Gain" if has_counts else "Gain for each potential consumer"),
        " ".join(_in_words(pooled, rows, scenario, inputs, names)),
        _basis(inputs),
    )
