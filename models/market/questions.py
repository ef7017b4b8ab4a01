"""The questions that a market fit answers, as tables labelled by market and product."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

from demandzoo.models.answers.counterfactual import Counterfactual
from demandzoo.models.answers.results import (
    Draws,
    by_outcome,
    check_table,
    intervals,
    labelled,
    spaced,
    stacked,
    with_notes,
)
from demandzoo.models.common.model import Model, question
from demandzoo.models.common.programs import each_draw
from demandzoo.models.market import economics
from demandzoo.models.market.data import Agents, Products, arrays_of
from demandzoo.models.market.inputs import MarketInputs
from demandzoo.models.market.scenarios import Scenario, among
from demandzoo.models.tables.errors import DataError
from demandzoo.models.tables.table import Amounts, Names, Source

_MOST_PAIRS = 60_000_000  # draws × products², in one market


def _perverse(share: float) -> list[str]:
    note = (
        f"On average {share:.2%} of consumers like higher prices. Consumer surplus leaves them "
        "out, and is dominated by those who barely mind price. Drop `prices` from `random` to "
        "avoid it."
    )
    return [note] if share > 1e-4 else []


def _product_table(name: str, text: str) -> Any:
    def ask(
        self: "Questions", posterior: Draws, markets: Names | None = None, *, draws: int = 400
    ) -> pd.DataFrame:
        parts, perverse = [], []
        for market, rows, found in self._each(economics.describe, posterior, markets, draws):
            if found[name].ndim == 1:
                parts.append(intervals(found[name], pd.Index([market], name="market")))
            else:
                parts.append(intervals(found[name][:, : len(rows)], self._products.index[rows]))
            perverse.append(found["perverse"].mean())
        for note in _perverse(float(np.mean(perverse))) if name == "consumer_surplus" else []:
            warnings.warn(note, stacklevel=3)
        return pd.concat(parts)

    ask.__name__, ask.__doc__ = name, text
    return question(ask)


class Questions(MarketInputs, Model):
    def _each(
        self,
        work: Callable[..., Any],
        posterior: Draws,
        markets: Names | None,
        draws: int,
        seed: int = 0,
        others: tuple[Products, dict[str, Agents]] | Scenario | None = None,
    ) -> Iterator[tuple[str, np.ndarray, Draws]]:
        """Each market's name and rows, and what `work` gives for it in each draw."""
        products, agents = others if isinstance(others, tuple) else (self._products, self._agents)
        products = others.products if isinstance(others, Scenario) else products
        respelt: list[str] = []
        named = among(markets, products.market, "markets", respelt)
        wanted = set(products.market[named]) or set(products.market)
        for note in respelt:
            warnings.warn(note, stacklevel=4)
        arrays, slots = arrays_of(products, agents)
        size, chosen, data = arrays.sold.shape[1], spaced(posterior, draws), self.data
        observed = None if data.shares is None else data.rows(data.shares)
        latent = chosen.pop("mean_utility", None)
        for number, market in enumerate(products.markets):
            if market not in wanted:
                continue
            rows = np.flatnonzero(slots // size == number)
            known = np.resize(rows[rows < len(data.slots)], size)
            one = jax.tree.map(lambda x, number=number: x[number : number + 1], arrays)
            given: list[Any] = [
                data._replace(arrays=one, slots=np.arange(size), shares=None, sales=None)
            ]
            values = chosen
            if not isinstance(others, tuple) and observed is not None:
                given[0] = given[0]._replace(shares=observed[None, known])
            elif not isinstance(others, tuple) and latent is not None:
                values = chosen | {"mean_utility": latent[:, known]}
            if isinstance(others, Scenario):
                given.append(others.change(rows, size))
            key = jax.random.fold_in(jax.random.key(seed), number)
            yield market, rows, jax.device_get(each_draw(work, self.program, values, key, *given))

    costs = _product_table("costs", "Each product's marginal cost.")
    markups = _product_table("markups", "Each product's (price − cost)/price.")
    profits = _product_table(
        "profits", "Each product's variable profit for each potential consumer."
    )
    own_elasticities = _product_table("own_elasticities", "Each product's own-price elasticity.")
    concentration = _product_table("concentration", "Each market's HHI, out of 10,000.")
    consumer_surplus = _product_table("consumer_surplus", "Surplus for each potential consumer.")

    def _pairs(
        self, work: Any, other: str, posterior: Draws, markets: Names | None, draws: int
    ) -> pd.DataFrame:
        if (
            min(draws, len(posterior["price_taste"])) * self.data.arrays.sold.shape[1] ** 2
            > _MOST_PAIRS
        ):
            raise DataError(
                "There are too many pairs of products for that many draws. Lower `draws`."
            )
        parts = []
        for market, rows, found in self._each(work, posterior, markets, draws):
            ids = pd.Index(self._products.product[rows], name="product")
            pairs = found["pairs"][:, : len(rows), : len(rows)]
            parts.append(labelled(pairs, pd.Index([market], name="market"), ids, ids.rename(other)))
        return pd.concat(parts)

    @question
    def elasticities(
        self, posterior: Draws, markets: Names | None = None, *, draws: int = 200
    ) -> pd.DataFrame:
        """The elasticity of each product's share in each price of its market."""
        return self._pairs(economics.elasticities, "with_respect_to", posterior, markets, draws)

    @question
    def diversion_ratios(
        self, posterior: Draws, markets: Names | None = None, *, draws: int = 200
    ) -> pd.DataFrame:
        """Where a product's lost sales go. From a product to itself means to the outside good."""
        return self._pairs(economics.diversion, "to", posterior, markets, draws)

    @question
    def predict(
        self,
        posterior: Draws,
        products: Source | None = None,
        agents: Source | None = None,
        *,
        draws: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Shares in new markets, with shocks from the population. It defaults to the fitted ones.

        A table without prices gets Bertrand prices, in the columns `price_mean` to `price_q97.5`.
        """
        table = None if products is None else self._table.beside(products, "products")
        priced = table is None or self.options["prices"] in table
        new = self._products if table is None else self._reader.products(table, priced)
        if table is not None:
            table.problems.raise_any()
        people, notes = self._agents, [] if table is None else table.problems.notes
        if agents is not None or not set(new.markets) <= set(people):
            source = None if agents is None else self._table.beside(agents, "agents")
            people = self._reader.agents(source, new.markets)
            if source is not None:
                source.problems.raise_any()
                notes += source.problems.notes
        work, parts, order = economics.forecast if priced else economics.forecast_prices, [], []
        for market, rows, found in self._each(work, posterior, None, draws, seed, (new, people)):
            tables = {k: intervals(x[:, : len(rows)], new.index[rows]) for k, x in found.items()}
            parts.append(
                tables["shares"]
                if priced
                else tables["shares"].join(tables["prices"].add_prefix("price_"))
            )
            order.append(rows)
            if failed := np.isnan(found["shares"][:, 0]).mean():
                warnings.warn(
                    f"Market {market}: {failed:.1%} of draws have no equilibrium, and are left "
                    "out.",
                    stacklevel=3,
                )
        return with_notes(pd.concat(parts).iloc[np.argsort(np.concatenate(order))], notes)

    @question
    def predictive_check(
        self, posterior: Draws, *, draws: int = 200, seed: int = 0
    ) -> pd.DataFrame:
        """Each market's total share and largest share, observed and with fresh demand shocks."""
        data, parts, others = self.data, [], (self._products, self._agents)
        observed = data.shares if data.sales is None else data.sales / data.market_size[:, None]
        rng = np.random.default_rng(seed)
        markets = self._each(economics.forecast, posterior, None, draws, seed, others)
        for number, (market, _, found) in enumerate(markets):
            shares = found["shares"]
            if data.sales is not None:
                size = int(data.market_size[number])
                shares = rng.multinomial(size, np.pad(shares, ((0, 0), (0, 1))))[:, :-1] / size
            index = pd.MultiIndex.from_product(
                [[market], ["total", "largest"]], names=["market", "statistic"]
            )
            statistics = (np.stack([x.sum(-1), x.max(-1)], -1) for x in (shares, observed[number]))
            parts.append(check_table(next(statistics), next(statistics), index))
        return pd.concat(parts)

    @question
    def counterfactual(
        self,
        posterior: Draws,
        *,
        merge: Names | None = None,
        owners: Amounts | None = None,
        cost_change: Amounts | float | None = None,
        tax: Amounts | float | None = None,
        tax_rate: Amounts | float | None = None,
        add: Source | None = None,
        remove: Names | None = None,
        hold: Names | None = None,
        markets: Names | None = None,
        draws: int = 200,
        seed: int = 0,
    ) -> Counterfactual:
        """Prices, shares, profits and surplus in a new Bertrand equilibrium.

        Args:
            merge: Firm ids that become one firm.
            owners: New firm ids by product id, as in p1=3,p2=3.
            cost_change: Proportional changes in marginal cost by product id, or one for all.
            tax: Taxes for each unit sold, by product id, or one for all.
            tax_rate: Taxes as a rate on the price that sellers keep, likewise.
            add: A table of new products. Their shocks come from the population.
            remove: Product ids to withdraw.
            hold: Product ids whose prices stay as they are.
            markets: The markets to solve. The default is all.
            draws: How many posterior draws to use.
            seed: The seed for new products' shocks.
        """
        amounts = {"cost_change": cost_change, "tax": tax, "tax_rate": tax_rate}
        if all(given is None for given in (merge, owners, add, remove, *amounts.values())):
            raise DataError(
                "Give a change: merge, owners, cost_change, tax, tax_rate, add or remove."
            )
        added, on_input = None, list[str]()
        if add is not None:
            table = self._table.beside(add, "add")
            added = self._reader.products(table, priced=self.options["prices"] in table)
            if self.options["prices"] not in table and hold is not None:
                table.refuse(
                    among(hold, np.append(added.product, self._products.product), "hold", [])[
                        : len(table)
                    ],
                    self.options["prices"],
                    "a held product has no price",
                    "Add the column.",
                )
            table.problems.raise_any()
            on_input += table.problems.notes
        scenario = Scenario.of(
            self._products, added, merge, owners, amounts, remove, hold, on_input
        )

        by_product, by_market, notes, perverse = [], [], [], []
        totals: Draws = {}
        for market, rows, found in self._each(
            economics.changed, posterior, markets, draws, seed, scenario
        ):
            failed, unconverged = found.pop("failed"), found.pop("unconverged")
            perverse.append(found.pop("perverse").mean())
            if failed.any():
                notes.append(
                    f"Market {market}: {failed.sum()} of {len(failed)} draws are left out. In "
                    f"{unconverged.sum()} no prices met the first-order conditions, and in "
                    f"{(failed & ~unconverged).sum()} some firm was not at a maximum."
                )
            each = {name: x[:, : len(rows)] for name, x in found.items() if x.ndim == 2}
            whole = {name: x.sum(1) for name, x in each.items() if "price" not in name}
            whole |= {name: x for name, x in found.items() if x.ndim == 1}
            by_product.append(stacked(each, scenario.products.index[rows]))
            by_market.append(stacked(whole, pd.Index([market], name="market")))
            size = (
                1
                if self.data.sales is None
                else self.data.market_size[self._products.markets.index(market)]
            )
            for name in ("profit_change", "consumer_surplus_change", "tax_revenue"):
                totals[name] = totals.get(name, 0) + size * whole[name]
        tables = {
            "total": stacked(totals),
            "by_market": by_outcome(by_market),
            "by_product": by_outcome(by_product),
        }
        failed_share = float(np.isnan(totals["profit_change"]).mean())
        change = tables["by_product"].loc["profit_change", "mean"]
        owner = pd.Series(scenario.products.firm, scenario.products.index)[change.index]
        gains = change.groupby(owner.to_numpy()).sum().add_prefix("Firm ")
        gains["Consumers"] = tables["by_market"].loc["consumer_surplus_change", "mean"].sum()
        notes += [*_perverse(float(np.mean(perverse))), *on_input]
        return Counterfactual(
            tables, notes, failed_share, gains.rename("Gain for each potential consumer")
        )
