"""A counterfactual's answers, added up by firm, by market and in all, and put in words."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from demandzoo.models.answers.counterfactual import Counterfactual
from demandzoo.models.answers.pages import with_interval
from demandzoo.models.answers.results import Draws, by_outcome, intervals, stacked
from demandzoo.models.market.inputs.arguments import MarketInputs
from demandzoo.models.market.questions.scenarios import Scenario
from demandzoo.models.market.questions.tabulating import Answer, perverse_note
from demandzoo.models.tables.errors import DataError, Routine, first_few

_OF_FIRMS = ("profit", "concentration")  # outcomes that need owners


def require_known_conduct(market: Answer, question: str) -> None:
    if market.draws.pop("in_doubt").any():
        raise DataError(
            f"`{question}` cannot follow this program in market {market.name}. It gives some firms "
            "partners that others lack, or ignores owners, so it does not say how the new owners "
            "would price. Move products only among firms with the same partners."
        )


def savings_table(market: Answer, merging: np.ndarray) -> pd.DataFrame:
    """As a share of marginal cost, for the products that change hands and their stablemates."""
    own = merging[market.rows]
    cost = market.draws["cost"][:, own]
    saving = market.draws["saving"][:, own]
    return intervals(saving / np.where(cost > 0, cost, np.nan), market.products[own])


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
    unconverged = ~market.draws.pop("converged")
    failed = unconverged | ~market.draws.pop("maximum")
    note = (
        f"Market {market.name}: {failed.sum()} of {len(failed)} draws are left out. In "
        f"{unconverged.sum()} no prices met the first-order conditions, and in "
        f"{(failed & ~unconverged).sum()} some firm was not at a maximum."
    )
    return [note] * bool(failed.any())


def _parts_by_product(draws: Draws) -> Draws:
    """Numerators and denominators that add up over products and markets."""
    quantity = draws.pop("quantity")
    staying = np.isfinite(draws["price_change"])
    parts = {name: draws[name] for name in ("share_before", "share_change", "profit_change")}
    parts["spent"] = np.where(staying, quantity * draws["price_before"], 0)
    parts["dearer"] = np.where(staying, quantity * draws["price_change"], 0)
    return parts | {name: np.nan_to_num(quantity * draws.pop(name)) for name in ("cost", "saving")}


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
    def said(top: str, bottom: str, chosen: np.ndarray, style: str = "+.2f") -> str:
        row = intervals(_per_cent(parts, top, bottom, chosen)).iloc[0]
        return with_interval(row, lambda x: f"{x:{style}}%")

    where = f"market {markets[0]}" if len(markets) == 1 else f"{len(markets):,} markets"
    staying = (scenario.old & scenario.new)[rows]
    touched = scenario.touched[rows] & staying
    merging = scenario.merging[rows]
    sentences = [f"In {where}, prices change by {said('dearer', 'spent', staying)} on average."]
    if inputs.reader.owned and touched.any() and (staying & ~touched).any():
        firms = list(dict.fromkeys(scenario.products.firm[rows][touched]))
        sentences = [
            f"In {where}, the prices of firm{'s' * (len(firms) > 1)} {first_few(firms)} change by "
            f"{said('dearer', 'spent', touched)}, and their rivals' by "
            f"{said('dearer', 'spent', ~touched)}."
        ]
    if merging.any() and staying.all():
        sentences.append(
            "For the new ownership alone to leave prices as they were, those firms' marginal costs "
            f"would have to fall by {said('saving', 'cost', merging, '.1f')}."
        )
    return sentences


def _basis(inputs: MarketInputs) -> str:
    whom = "for each potential consumer" if inputs.data.sales is None else "for all consumers"
    whom = "for each unit of potential spending" if inputs.data.price_term == "log" else whom
    pricing = f" Costs, profits and new prices assume {inputs.pricing}." * inputs.reader.owned
    return f"Money is in the unit of prices, {whom}.{pricing}"


def counterfactual_of(
    answers: Iterable[Answer], scenario: Scenario, inputs: MarketInputs, on_input: list[str]
) -> Counterfactual:
    by_product = []
    by_market = []
    savings = []
    notes = []
    perverse = []
    sizes = []
    sums = dict[str, Draws]()
    parts = []
    rows = []
    merging = scenario.merging
    for market in answers:
        draws = market.draws
        require_known_conduct(market, "counterfactual")
        notes += _failures(market)
        perverse.append(draws.pop("perverse").mean())
        sizes.append(draws.pop("size", np.ones(1)))
        savings.append(savings_table(market, merging & scenario.old))
        parts.append(_parts_by_product(draws))
        rows.append(market.rows)
        if not inputs.reader.owned:
            draws = {name: x for name, x in draws.items() if not name.startswith(_OF_FIRMS)}
        of_products = {name: x for name, x in draws.items() if x.ndim == 2}
        whole = {name: x.sum(1) for name, x in of_products.items() if "price" not in name}
        sums[market.name] = whole | {name: x for name, x in draws.items() if x.ndim == 1}
        by_product.append(stacked(of_products, market.products))
        by_market.append(stacked(sums[market.name], market.index))

    counted = inputs.data.sales is not None
    solved = np.concatenate(rows)
    weights = sizes if counted else list(_weights(list(sums), inputs, on_input))
    totals = {
        name: sum(weight * x[name] for weight, x in zip(weights, sums.values(), strict=True))
        for name in ("profit_change", "consumer_surplus_change", "tax_revenue")[
            not inputs.reader.owned :
        ]
    }
    pooled = {
        name: np.hstack([np.c_[w] * x[name] for w, x in zip(weights, parts, strict=True)])
        for name in parts[0]
    }
    tables = {"total": stacked(totals)}
    tables |= {"by_market": by_outcome(by_market), "by_product": by_outcome(by_product)}
    gains = pd.Series(dtype=float)
    if inputs.reader.owned:
        firms = scenario.products.firm[solved]
        tables["by_firm"] = _by_firm(pooled, firms)
        profits = pd.DataFrame(pooled["profit_change"]).mean()
        gains = profits.groupby(firms).sum().add_prefix("Firm ")
    surplus = by_outcome(by_market)["mean"].loc["consumer_surplus_change"].to_numpy()
    gains["Consumers"] = np.nansum(surplus * [np.mean(weight) for weight in weights])
    if merging.any():
        tables["offsetting_savings"] = pd.concat(savings)
    if not scenario.touched[solved].any():
        notes.append("The change falls on no product of these markets. Check `markets`.")
    return Counterfactual(
        tables,
        [*notes, *perverse_note(perverse), *on_input],
        float(np.isnan(totals["consumer_surplus_change"]).mean()),
        gains.rename("Gain" if counted else "Gain for each potential consumer"),
        " ".join(_in_words(pooled, solved, scenario, inputs, list(sums))),
        _basis(inputs),
    )
