"""The questions that a market fit answers, as tables labelled by market and product."""

import dataclasses
from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from demandzoo.kernels.trees import Values
from demandzoo.models.answers.counterfactual import Counterfactual
from demandzoo.models.answers.pages import report_draws
from demandzoo.models.answers.results import (
    Draws,
    check_table,
    intervals,
    labelled,
    spaced,
    with_notes,
)
from demandzoo.models.common.economics import Economics, Observed
from demandzoo.models.common.programs import each_draw
from demandzoo.models.market.definition import MarketDefinition, counted
from demandzoo.models.market.inputs.data import Products
from demandzoo.models.market.questions import likelihood, one_draw
from demandzoo.models.market.questions.one_draw import Policy
from demandzoo.models.market.questions.scenarios import Scenario, among, redesigned
from demandzoo.models.market.questions.tabulating import (
    Answer,
    Listing,
    in_each_market,
    perverse_note,
)
from demandzoo.models.market.questions.totals import (
    counterfactual_of,
    require_known_conduct,
    savings_table,
)
from demandzoo.models.tables.errors import DataError
from demandzoo.models.tables.ids import Amounts, ById, Names
from demandzoo.models.tables.table import Source

_MOST_PAIRS = 60_000_000  # draws × products², at once
_EQUILIBRIUM = ("shocks", "costs", "money", "price_term", "equilibrium")
_NEEDS = {  # of an edited program; see `edits.NEEDS`
    "costs": ("costs", "money"),
    "markups": ("costs", "margins"),
    "profits": ("costs", "money"),
    "concentration": ("costs",),
    "consumer_surplus": ("shocks", "price_term"),
}
_response = jax.jit(one_draw.response, static_argnames="program")


class MarketEconomics(Economics):
    definition: MarketDefinition
    saved_tables: ClassVar[dict[str, tuple[str, ...]]] = {
        "counterfactual": ("total", "by_market", "by_product", "by_firm")
    }
    questions: ClassVar[tuple[str, ...]] = (
        "predict",
        "predictive_check",
        "elasticities",
        "counterfactual",
        "own_elasticities",
        "diversion_ratios",
        "costs",
        "markups",
        "profits",
        "concentration",
        "consumer_surplus",
        "offsetting_savings",
    )

    @property
    def generates_data(self) -> bool:
        return not self.definition.inputs.moments

    def _require(self, question: str, *needs: str) -> None:
        inputs = self.definition.inputs
        if "costs" in needs and not inputs.reader.owned:
            raise DataError(
                f"`{question}` needs to know who sets prices. Fit again with the column "
                f"'{inputs.options['firm_ids']}', or name another with `firm_ids`."
            )
        if inputs.moments and "costs" in needs:  # they come from demand, through its price term
            needs += ("shocks", "price_term")
        if inputs.moments and {"new_demand", "density"} & set(needs):
            raise DataError(
                f'`{question}` needs a law for the shocks, and estimator="moments" gives none. Ask '
                "`counterfactual` about the fitted products, or fit the likelihood."
            )
        self.definition.require(f"`{question}`", "demand", *needs)

    @property
    def _fitted(self) -> Listing:
        return Listing(self.definition.inputs.products, self.definition.as_read)

    def _elasticities(self, question: str) -> one_draw.Elasticities:
        self._require(question, "shocks")
        if "price_term" in self.definition.kept:
            return jax.tree_util.Partial(one_draw.by_price_term)
        self._require(question, "separable")
        return jax.tree_util.Partial(one_draw.by_program)

    def described(
        self, posterior: Draws, names: list[str], markets: Names | None, draws: int
    ) -> Iterator[Answer]:
        """Each market's draws behind the named tables."""
        elasticities: one_draw.Elasticities = jax.tree_util.Partial(one_draw.by_price_term)
        for name in names:
            if name == "own_elasticities":
                elasticities = self._elasticities(name)
            else:
                self._require(name, *_NEEDS[name])
        chosen = spaced(posterior, draws)
        work = one_draw.describe
        return in_each_market(self.definition, work, chosen, self._fitted, markets, 0, elasticities)

    def overview(self, posterior: Draws) -> Draws:
        """Own elasticities and, with firms, markups, as [draw, product] over all markets."""
        kept = self.definition.kept
        owned = self.definition.inputs.reader.owned
        needed = {"costs", "margins", *["price_term"] * self.definition.inputs.moments}
        names = ["own_elasticities", *["markups"] * (owned and needed <= kept)]
        draws = min(report_draws(len(self.definition.as_read.slots)), 100)
        markets = list(self.described(posterior, names, None, draws))
        return {name: np.hstack([market.draws[name] for market in markets]) for name in names}

    def _table(
        self, name: str, posterior: Draws, markets: Names | None, draws: int
    ) -> pd.DataFrame:
        parts = []
        perverse = []
        for market in self.described(posterior, [name], markets, draws):
            values = market.draws[name]
            parts.append(intervals(values, market.index if values.ndim == 1 else market.products))
            perverse.append(market.draws["perverse"].mean())
        return with_notes(pd.concat(parts), perverse_note(perverse) * (name == "consumer_surplus"))

    def costs(
        self, posterior: Draws, markets: Names | None = None, *, draws: int = 400
    ) -> pd.DataFrame:
        """Each product's marginal cost.

        Args:
            markets: The ids of the markets to report. The default is all.
            draws: How many posterior draws to use.

        Examples:
            >>> fit.costs(markets=[1990])
        """
        return self._table("costs", posterior, markets, draws)

    def markups(
        self, posterior: Draws, markets: Names | None = None, *, draws: int = 400
    ) -> pd.DataFrame:
        """Each product's (price − cost)/price.

        Args:
            markets: The ids of the markets to report. The default is all.
            draws: How many posterior draws to use.

        Examples:
            >>> fit.markups(markets=[1990])
        """
        return self._table("markups", posterior, markets, draws)

    def profits(
        self, posterior: Draws, markets: Names | None = None, *, draws: int = 400
    ) -> pd.DataFrame:
        """Each product's variable profit for each potential consumer.

        Args:
            markets: The ids of the markets to report. The default is all.
            draws: How many posterior draws to use.

        Examples:
            >>> fit.profits(markets=[1990])
        """
        return self._table("profits", posterior, markets, draws)

    def own_elasticities(
        self, posterior: Draws, markets: Names | None = None, *, draws: int = 400
    ) -> pd.DataFrame:
        """Each product's own-price elasticity.

        Args:
            markets: The ids of the markets to report. The default is all.
            draws: How many posterior draws to use.

        Examples:
            >>> fit.own_elasticities(markets=[1990])
        """
        return self._table("own_elasticities", posterior, markets, draws)

    def concentration(
        self, posterior: Draws, markets: Names | None = None, *, draws: int = 400
    ) -> pd.DataFrame:
        """Each market's HHI, out of 10,000.

        Args:
            markets: The ids of the markets to report. The default is all.
            draws: How many posterior draws to use.

        Examples:
            >>> fit.concentration(markets=[1990])
        """
        return self._table("concentration", posterior, markets, draws)

    def consumer_surplus(
        self, posterior: Draws, markets: Names | None = None, *, draws: int = 400
    ) -> pd.DataFrame:
        """Surplus for each potential consumer.

        Args:
            markets: The ids of the markets to report. The default is all.
            draws: How many posterior draws to use.

        Examples:
            >>> fit.consumer_surplus(markets=[1990])
        """
        return self._table("consumer_surplus", posterior, markets, draws)

    def _pairs(
        self, question: str, posterior: Draws, markets: Names | None, draws: int
    ) -> pd.DataFrame:
        elasticities = self._elasticities(question)
        chosen = spaced(posterior, draws)
        count, width = self.definition.as_read.arrays.sold.shape
        at_once = 1 if "separable" in self.definition.kept else count
        if len(next(iter(chosen.values()))) * at_once * width**2 > _MOST_PAIRS:
            raise DataError(
                "There are too many pairs of products for that many draws. Lower `draws`."
            )
        parts = []
        work = one_draw.substitution
        for market in in_each_market(
            self.definition, work, chosen, self._fitted, markets, 0, elasticities
        ):
            pairs = market.draws["elasticities"]
            ids = market.products.get_level_values("product")
            other = "with_respect_to" if question == "elasticities" else "to"
            if question == "diversion_ratios":  # as in pyblp, the diagonal is to the outside good
                gained = (pairs * market.draws["quantities"][..., None]).swapaxes(1, 2)
                pairs = -gained / np.diagonal(gained, 0, 1, 2)[..., None]
                pairs -= pairs.sum(2, keepdims=True) * np.eye(len(ids)) - np.eye(len(ids))
            parts.append(labelled(pairs, market.index, ids, ids.rename(other)))
        return pd.concat(parts)

    def elasticities(
        self, posterior: Draws, markets: Names | None = None, *, draws: int = 200
    ) -> pd.DataFrame:
        """The elasticity of each product's sales in each price of its market.

        Args:
            markets: The ids of the markets to report. The default is all.
            draws: How many posterior draws to use.

        Examples:
            >>> fit.elasticities(markets=[1990])
        """
        return self._pairs("elasticities", posterior, markets, draws)

    def diversion_ratios(
        self, posterior: Draws, markets: Names | None = None, *, draws: int = 200
    ) -> pd.DataFrame:
        """Where a product's lost sales go. From a product to itself means to the outside good.

        Args:
            markets: The ids of the markets to report. The default is all.
            draws: How many posterior draws to use.

        Examples:
            >>> fit.diversion_ratios(markets=[1990])
        """
        return self._pairs("diversion_ratios", posterior, markets, draws)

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
        self._require("predict", "new_demand")
        inputs = self.definition.inputs
        table = None if products is None else inputs.table.beside(products, "products")
        priced = table is None or inputs.options["prices"] in table
        new = inputs.products if table is None else inputs.reader.products(table, priced)
        if table is not None:
            table.problems.raise_any()
        people = inputs.agents
        notes = [] if table is None else table.problems.notes
        if agents is not None or not set(new.markets) <= set(people):
            source = None if agents is None else inputs.table.beside(agents, "agents")
            people = inputs.reader.agents(source, new.markets)
            if source is not None:
                source.problems.raise_any()
                notes += source.problems.notes
        self._require("predict", *(() if priced else (*_EQUILIBRIUM, "new_supply")))
        listing = Listing(new, self.definition.blank)
        chosen = spaced(posterior, draws)
        if products is not None or agents is not None:
            # With one fitted market, only its rows can show that the program pools over a table.
            self._require("predict", "separable", *["entry"] * (inputs.rows == 1))
            listing = Listing.of(new, people, listing.data)
            chosen.pop("nodes", None)
        work = one_draw.forecast if priced else one_draw.forecast_prices
        parts = []
        order = []
        for market in in_each_market(self.definition, work, chosen, listing, None, seed):
            part = intervals(market.draws["shares"], market.products)
            if not priced:
                prices = intervals(market.draws["prices"], market.products)
                part = part.join(prices.add_prefix("price_"))
            parts.append(part)
            order.append(market.rows)
            if failed := np.isnan(market.draws["shares"][:, 0]).mean():
                notes.append(
                    f"Market {market.name}: {failed:.1%} of draws have no equilibrium, and are "
                    "left out."
                )
        return with_notes(pd.concat(parts).iloc[np.argsort(np.concatenate(order))], notes)

    def predictive_check(
        self, posterior: Draws, *, draws: int = 200, seed: int = 0
    ) -> pd.DataFrame:
        """Each market's total share and largest share, observed and with fresh demand shocks.

        Args:
            draws: How many posterior draws to use.
            seed: The seed for what is simulated.

        Examples:
            >>> fit.predictive_check(draws=200)
        """
        self._require("predictive_check", "new_demand", "outcomes")
        data = self.definition.as_read
        parts = []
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
        return pd.concat(parts)

    def counterfactual(
        self,
        posterior: Draws,
        *,
        merge: Names | None = None,
        owners: Amounts | None = None,
        cost_change: Amounts | float | None = None,
        tax: Amounts | float | None = None,
        tax_rate: Amounts | float | None = None,
        prices: Amounts | None = None,
        price_change: Amounts | float | None = None,
        characteristics: ById | None = None,
        add: Source | None = None,
        remove: Names | None = None,
        remove_nests: Names | None = None,
        hold: Names | None = None,
        reprice: str = "all",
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
            prices: Prices to set, by product id.
            price_change: Proportional changes in price by product id, or one for all.
            characteristics: New values in the table's columns, as in p1:fuel=6,p2:fuel=5.
            add: A table of new products. Their shocks come from the population.
            remove: Product ids to withdraw.
            remove_nests: Nests to withdraw. An inner one is written OUTER/INNER.
            hold: Product ids whose prices stay as they are.
            reprice: Who chooses new prices: "all" firms, only those whose "own" products the
                change falls on, or "none".
            markets: The markets to solve. The default is all.
            draws: How many posterior draws to use.
            seed: The seed for new products' shocks.

        Examples:
            >>> fit.counterfactual(merge=[16, 18], markets=[1990]).by_firm
        """
        amounts = {"cost_change": cost_change, "tax": tax, "tax_rate": tax_rate}
        withdrawn = (remove, remove_nests)
        of_firms = (merge, owners, *amounts.values())
        changes = (*of_firms, *withdrawn, prices, price_change, characteristics, add)
        if all(change is None for change in changes):
            raise DataError(
                "Give a change: merge, owners, cost_change, tax, tax_rate, prices, price_change, "
                "characteristics, add, remove or remove_nests."
            )
        inputs = self.definition.inputs
        notes = list[str]()
        if inputs.reader.owned or any(change is not None for change in of_firms):
            self._require("counterfactual", *_EQUILIBRIUM)
        elif reprice != "none":
            raise DataError(
                'This fit has no firms, so nobody can choose new prices. Set reprice="none", or '
                "fit again with `firm_ids`."
            )
        self._require("counterfactual", "shocks", "price_term")
        if any(change is not None for change in withdrawn):
            self._require("remove", "withdrawal")
        added = None if add is None else self._entrants(add, hold, notes)
        scenario = Scenario.of(inputs.products, added, merge, owners, amounts, remove, hold, notes)
        scenario = scenario.without_nests(remove_nests, notes).priced(prices, price_change, notes)
        if characteristics is not None:
            self._require("characteristics", "entry", "log_cost")
            new = redesigned(inputs, characteristics, notes)
            new = new if added is None else new.joined(added)
            scenario = dataclasses.replace(scenario, redesigned=new)
        scenario = scenario.repriced_by(reprice)
        listing = self._fitted
        entrants = None
        if added is not None:
            listing, entrants = listing.with_entrants(scenario.products, inputs.agents)
        chosen = spaced(posterior, draws)
        change = scenario.change(listing.data, inputs.agents)
        answers = in_each_market(
            self.definition, one_draw.changed, chosen, listing, markets, seed, change, entrants
        )
        return counterfactual_of(answers, scenario, inputs, notes)

    def _entrants(self, add: Source, hold: Names | None, notes: list[str]) -> Products:
        self._require("add", "separable", "withdrawal", "entry", "new_demand", "new_costs")
        inputs = self.definition.inputs
        table = inputs.table.beside(add, "add")
        prices = inputs.options["prices"]
        added = inputs.reader.products(table, priced=prices in table)
        if prices not in table:
            held = among(hold, np.append(added.product, inputs.products.product), "hold", [])
            table.refuse(
                held[: len(table)], prices, "a held product has no price", "Add the column."
            )
        table.problems.raise_any()
        notes += table.problems.notes
        return added

    def offsetting_savings(
        self, posterior: Draws, merge: Names, markets: Names | None = None, *, draws: int = 400
    ) -> pd.DataFrame:
        """The fall in each product's marginal cost that would keep prices as they are in a merger.

        It is a share of that cost (Werden 1996), and missing where the cost is not positive.

        Args:
            merge: Firm ids that become one firm.
            markets: The markets to solve. The default is all.
            draws: How many posterior draws to use.

        Examples:
            >>> fit.offsetting_savings(merge=[16, 18], markets=[1990])
        """
        self._require("offsetting_savings", *_EQUILIBRIUM)
        inputs = self.definition.inputs
        listing = self._fitted
        notes = list[str]()
        parts = []
        amounts = dict.fromkeys(("cost_change", "tax", "tax_rate"))
        scenario = Scenario.of(inputs.products, None, merge, None, amounts, None, None, notes)
        chosen = spaced(posterior, draws)
        change = scenario.change(listing.data, inputs.agents)
        work = one_draw.offsetting
        for market in in_each_market(self.definition, work, chosen, listing, markets, 0, change):
            require_known_conduct(market, "offsetting_savings")
            parts.append(savings_table(market, scenario.merging))
        return with_notes(pd.concat(parts), notes)

    def scenario(self) -> Policy:
        data = self.definition.as_read
        ones = jnp.ones(len(data.slots))
        return Policy(ones, one_draw.table_ownership(data), 0 * ones)

    def respond(self, values: Values, scenario: tuple[object, ...]) -> Values:
        """By row, `prices`, `shares` and `profits`; by market, `surplus`. NaN if none is found."""
        self._require("respond", *_EQUILIBRIUM)
        definition = self.definition
        now = self.scenario()
        for site in definition.sites:
            usable = site.name in values and values[site.name].shape == site.shape
            if not usable and (site.name != "nodes" or "nodes" in values):
                raise DataError(
                    f"`values` needs '{site.name}', of shape {site.shape}. Give `model.start()` "
                    "or one draw."
                )
        fields = []
        for name, new, old in zip(now._fields, Policy._make(scenario), now, strict=True):
            if (array := jnp.asarray(new, old.dtype)).shape not in ((), old.shape):
                raise DataError(f"`{name}` has shape {array.shape}. Give it the shape {old.shape}.")
            fields.append(jnp.broadcast_to(array, old.shape))
        return _response(definition.program, values, definition.as_read, Policy(*fields))

    def observed(self) -> Observed:
        """Shares or sales. Where a market has fewer products than the largest, the rest are NaN."""
        data = self.definition.as_read
        name, values = (
            ("shares", data.observed_shares) if data.sales is None else ("sales", data.sales)
        )
        return Observed(name, ("market", "product"), np.where(data.arrays.sold, values, np.nan))

    def log_likelihood(self, posterior: Draws, seed: int) -> np.ndarray:
        """Of each market's prices, and its shares or sales."""
        self._require("log_likelihood", "shocks", "costs", "money", "outcomes", "density")
        program = self.definition.program
        data = self.definition.as_read
        key = jax.random.key(seed)
        return np.asarray(each_draw(likelihood.by_market, program, posterior, key, data))

    def replicated(self, posterior: Draws, seed: int) -> np.ndarray:
        """With new shocks, at the prices that those lead to. NaN where none are found."""
        self._require("posterior_predictive", "new_demand", "new_supply", "outcomes")
        program = self.definition.program
        data = self.definition.blank
        key = jax.random.key(seed)
        shares = np.asarray(
            each_draw(one_draw.forecast_prices, program, posterior, key, data)["shares"]
        )
        if data.market_size is not None:
            shares = counted(shares, data.market_size, np.random.default_rng(seed))
        return np.where(data.arrays.sold, shares, np.nan)
