"""Questions that draw new shocks: predictions, replicated data and the likelihood."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from demandzoo.models.answers.draws import Parts
from demandzoo.models.answers.results import (
    Draws,
    check_table,
    intervals,
    spaced,
    with_notes,
)
from demandzoo.models.common.economics import Observed
from demandzoo.models.common.programs import each_draw
from demandzoo.models.market import claims
from demandzoo.models.market.definition import counted
from demandzoo.models.market.inputs.data import Agents, Products
from demandzoo.models.market.questions import likelihood, one_draw
from demandzoo.models.market.questions.requirements import FOR_COSTS, FOR_EQUILIBRIUM, Questions
from demandzoo.models.market.questions.tabulating import (
    Listing,
    in_each_market,
)
from demandzoo.models.tables.table import Source


class _NewMarkets(NamedTuple):
    products: Products
    agents: dict[str, Agents]
    has_prices: bool
    notes: list[str]


class Predictions(Questions):
    @property
    def generates_data(self) -> bool:
        return not self.definition.inputs.moments

    def _read(self, products: Source | None, agents: Source | None) -> _NewMarkets:
        """Read the tables that are given, and take the fitted ones for the rest."""
        inputs = self.definition.inputs
        listed = inputs.products
        has_prices = True
        notes = []
        if products is not None:
            table = inputs.table.beside(products, "products")
            has_prices = inputs.options["prices"] in table
            listed = inputs.reader.products(table, has_prices)
            table.problems.raise_any()
            notes += table.problems.notes
        if agents is None and set(listed.markets) <= set(inputs.agents):
            return _NewMarkets(listed, inputs.agents, has_prices, notes)
        agents_table = None if agents is None else inputs.table.beside(agents, "agents")
        people = inputs.reader.agents(agents_table, listed.markets)
        if agents_table is not None:
            agents_table.problems.raise_any()
            notes += agents_table.problems.notes
        return _NewMarkets(listed, people, has_prices, notes)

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

        Args:
            products: A table with the fitted one's columns. It needs no shares.
            agents: Those markets' agents. The default is the fitted ones.
            draws: How many posterior draws to use.
            seed: The seed for what is simulated.

        Examples:
            >>> fit.predict("next_year.csv")
        """
        self._require("predict", claims.generates_demand)
        new = self._read(products, agents)
        if not new.has_prices:
            self._require("predict", *FOR_EQUILIBRIUM, claims.generates_prices)
        listing = Listing(new.products, self.definition.blank)
        chosen = spaced(posterior, draws)
        if products is not None or agents is not None:
            self._require("predict", claims.separable_markets)
            if self.definition.inputs.rows == 1:  # then only rows can show that it pools a table
                self._require("predict", claims.independent_rows)
            listing = Listing.of(new.products, new.agents, listing.data)
            chosen.pop("nodes", None)
        work = one_draw.forecast if new.has_prices else one_draw.forecast_prices
        notes = new.notes
        parts = Parts()
        order = []
        for market in in_each_market(self.definition, work, chosen, listing, None, seed):
            part = intervals(market.draws["shares"], market.products)
            if not new.has_prices:
                prices = intervals(market.draws["prices"], market.products)
                part = part.join(prices.add_prefix("price_"))
            parts.append(part)
            order.append(market.rows)
            if failed := np.isnan(market.draws["shares"][:, 0]).mean():
                notes.append(
                    f"Market {market.name}: {failed:.1%} of draws have no equilibrium, and are "
                    "left out."
                )
        return with_notes(parts.joined().iloc[np.argsort(np.concatenate(order))], notes)

    def predictive_check(
        self, posterior: Draws, *, draws: int = 200, seed: int = 0
    ) -> pd.DataFrame:
        """Each market's total share and largest share, observed and with new demand shocks.

        Args:
            draws: How many posterior draws to use.
            seed: The seed for what is simulated.

        Examples:
            >>> fit.predictive_check(draws=200)
        """
        self._require("predictive_check", claims.generates_demand, claims.table_outcomes)
        data = self.definition.as_read
        parts = Parts()
        rng = np.random.default_rng(seed)
        chosen = spaced(posterior, draws)
        work = one_draw.forecast
        markets = in_each_market(self.definition, work, chosen, self._fitted, None, seed)
        for number, (market, seen) in enumerate(zip(markets, data.observed_shares, strict=True)):
            shares = market.draws["shares"]
            if (size := data.market_size) is not None:
                shares = counted(shares, size[number], rng) / size[number]
            index = pd.MultiIndex.from_product(
                [[market.name], ["total", "largest"]], names=["market", "statistic"]
            )
            replicated = np.column_stack([shares.sum(1), shares.max(1)])
            parts.append(check_table(replicated, [seen.sum(), seen.max()], index))
        return parts.joined()

    def observed(self) -> Observed:
        """Shares or sales. Where a market has fewer products than the largest, the rest are NaN."""
        data = self.definition.as_read
        name, values = (
            ("shares", data.observed_shares) if data.sales is None else ("sales", data.sales)
        )
        return Observed(name, ("market", "product"), np.where(data.arrays.sold, values, np.nan))

    def log_likelihood(self, posterior: Draws, seed: int) -> np.ndarray:
        """The log density of each market's prices, and its shares or sales."""
        needs = claims.additive_shocks, *FOR_COSTS, claims.table_outcomes, claims.shipped_density
        self._require("log_likelihood", *needs)
        program = self.definition.program
        data = self.definition.as_read
        key = jax.random.key(seed)
        return np.asarray(each_draw(likelihood.by_market, program, posterior, key, data))

    def replicated(self, posterior: Draws, seed: int) -> np.ndarray:
        """Shares or sales under new shocks and the prices that follow, or NaN if none do."""
        needs = claims.generates_demand, claims.generates_prices, claims.table_outcomes
        self._require("posterior_predictive", *needs)
        program = self.definition.program
        data = self.definition.blank
        key = jax.random.key(seed)
        shares = np.asarray(
            each_draw(one_draw.forecast_prices, program, posterior, key, data)["shares"]
        )
        if data.market_size is not None:
            shares = counted(shares, data.market_size, np.random.default_rng(seed))
        return np.where(data.arrays.sold, shares, np.nan)
