"""Questions about a change: mergers, taxes, new prices and new products."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from demandzoo.kernels.trees import Values
from demandzoo.models.answers.counterfactual import Counterfactual
from demandzoo.models.answers.draws import Parts
from demandzoo.models.answers.results import (
    Draws,
    spaced,
    with_notes,
)
from demandzoo.models.market import claims
from demandzoo.models.market.inputs.data import padded
from demandzoo.models.market.questions import equilibria
from demandzoo.models.market.questions.entrants import Entrants, read_entrants
from demandzoo.models.market.questions.equilibria import Policy
from demandzoo.models.market.questions.requirements import (
    FOR_EQUILIBRIUM,
    FOR_SURPLUS,
    Questions,
)
from demandzoo.models.market.questions.scenarios import Scenario, redesigned, unsold_notes
from demandzoo.models.market.questions.tabulating import (
    Answer,
    in_each_market,
)
from demandzoo.models.market.questions.totals import (
    counterfactual_of,
    require_known_conduct,
    savings_table,
)
from demandzoo.models.tables.errors import DataError
from demandzoo.models.tables.ids import Amounts, ById, Names
from demandzoo.models.tables.table import Source

_response = jax.jit(equilibria.response, static_argnames="program")


def _any_given(*arguments: object) -> bool:
    return any(argument is not None for argument in arguments)


class Counterfactuals(Questions):
    def counterfactual(
        self,
        posterior: Draws,
        *,
        merge: Names | None = None,
        owners: Amounts | None = None,
        efficiencies: Amounts | float | None = None,
        conduct: float | None = None,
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
            efficiencies: Savings in marginal cost by firm id, as in 3=0.05, or one for all the
                firms of `merge`. A product that is divested gets none.
            conduct: The weight on rivals' profits after the change, from 0 to 1.
            cost_change: Proportional changes in marginal cost by product id, or one for all.
            tax: Taxes for each unit sold, by product id, or one for all.
            tax_rate: Taxes as a rate on the price that sellers keep, likewise.
            prices: Prices to set, by product id.
            price_change: Proportional changes in price by product id, or one for all.
            characteristics: New values in the table's columns, as in p1:fuel=6,p2:fuel=5.
            add: A table of new products. Each takes the shocks of the product that it is `like`,
                or has its own `mean_utility` and `cost`, or draws shocks from the population.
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
        changes_firms = _any_given(merge, owners, efficiencies, conduct, add, *amounts.values())
        withdraws = _any_given(remove, remove_nests)
        if not (changes_firms or withdraws or _any_given(prices, price_change, characteristics)):
            raise DataError(
                "Give a change: merge, owners, efficiencies, conduct, cost_change, tax, tax_rate, "
                "prices, price_change, characteristics, add, remove or remove_nests."
            )
        inputs = self.definition.inputs
        if inputs.reader.owned or changes_firms:
            self._require("counterfactual", *FOR_EQUILIBRIUM)
        elif reprice != "none":
            raise DataError(
                'This fit has no firms, so nobody can choose new prices. Set reprice="none", or '
                "fit again with `firm_ids`."
            )
        self._require("counterfactual", *FOR_SURPLUS)
        if withdraws:
            self._require("remove", claims.free_withdrawal)

        notes: list[str] = []
        entrants = None if add is None else self._entrants(add, hold, notes)
        added = None if entrants is None else entrants.products
        scenario = Scenario.of(inputs.products, added, merge, owners, amounts, remove, hold, notes)
        scenario = scenario.without_nests(remove_nests, notes).priced(prices, price_change, notes)
        scenario = scenario.with_efficiencies(efficiencies, notes).with_conduct(conduct)
        if characteristics is not None:
            if not inputs.has_demand_equation:
                raise DataError(
                    "`characteristics` needs the mean tastes, which evidence alone does not give. "
                    "Fit again with `instruments`."
                )
            self._require("characteristics", claims.independent_rows, claims.log_linear_costs)
            new = redesigned(inputs, characteristics, notes)
            new = new if added is None else new.joined(added)
            scenario = dataclasses.replace(scenario, redesigned=new)
        scenario = scenario.repriced_by(reprice)
        answers = self._solve(scenario, entrants, spaced(posterior, draws), markets, seed)
        naming = dict[str, object](amounts, merge=merge, owners=owners, efficiencies=efficiencies)
        naming |= {"prices": prices, "price_change": price_change, "hold": hold, "remove": remove}
        naming["characteristics"] = characteristics
        notes += unsold_notes(naming, scenario, np.concatenate([x.rows for x in answers]))
        result = counterfactual_of(answers, scenario, inputs, notes)
        self._require_under("counterfactual", self._ownership(scenario, answers))
        self._require_at("counterfactual", self._price_range(answers))
        return result

    def _solve(
        self,
        scenario: Scenario,
        entrants: Entrants | None,
        posterior: Draws,
        markets: Names | None,
        seed: int,
    ) -> list[Answer]:
        agents = self.definition.inputs.agents
        listing = self._fitted
        entry = None
        if entrants is not None:
            listing = listing.with_entrants(scenario.products, agents)
            entry = entrants.entry(listing.data)
        change = scenario.change(listing.data, agents)
        work = equilibria.changed
        return list(
            in_each_market(self.definition, work, posterior, listing, markets, seed, change, entry)
        )

    def _ownership(self, scenario: Scenario, answers: Sequence[Answer]) -> np.ndarray:
        """Which fitted products share an owner, with the new owners in the markets asked about."""
        data = self.definition.as_read
        sold = data.arrays.sold
        asked = np.isin(scenario.products.market, [market.name for market in answers])
        owners = np.where(asked, scenario.owner, scenario.products.firm)[scenario.old]
        codes = padded(pd.factorize(owners)[0], data.slots, sold.shape, fill=-1)
        return (codes[:, :, None] == codes[:, None]) & sold[:, None]

    def _price_range(self, answers: Sequence[Answer]) -> np.ndarray:
        """The fitted products' least, median and greatest new prices, as [3, row]."""
        fitted = self.definition.inputs.products.prices
        prices = np.tile(fitted, (3, 1))
        for market in answers:
            is_fitted = market.rows < len(fitted)
            new = pd.DataFrame(market.draws["price_after"][:, is_fitted])
            prices[:, market.rows[is_fitted]] = new.quantile([0, 0.5, 1])
        return prices

    def _require_under(self, question: str, ownership: np.ndarray) -> None:
        """An edit may act only under other owners, so test the program under these."""
        unchanged = np.array_equal(ownership, self.definition.as_read.arrays.ownership)
        if not (unchanged or self._holds(claims.SAME_STEPS)):
            self._require(question, claims.holds_under_owners(ownership))

    def _require_at(self, question: str, price_lists: np.ndarray) -> None:
        """Likewise at these prices, which are [list, row]. NaN stands for the table's price."""
        if self._holds(claims.SAME_STEPS):
            return
        data = self.definition.as_read
        known = np.where(np.isnan(price_lists), data.rows(data.arrays.prices), price_lists)
        by_market = [padded(prices, data.slots, data.arrays.sold.shape, 1) for prices in known]
        self._require(question, claims.holds_at_prices(by_market))

    def _entrants(self, add: Source, hold: Names | None, notes: list[str]) -> Entrants:
        entrants = read_entrants(add, self.definition.inputs, hold, notes)
        if entrants.from_population.any():
            self._require("add", claims.generates_demand, claims.generates_costs)
        if (entrants.like >= 0).any():
            self._require("add", claims.log_linear_costs)
        self._require(
            "add", claims.separable_markets, claims.free_withdrawal, claims.independent_rows
        )
        return entrants

    def offsetting_savings(
        self, posterior: Draws, merge: Names, markets: Names | None = None, *, draws: int = 400
    ) -> pd.DataFrame:
        """The fall in each product's marginal cost that would keep prices as they are in a merger.

        It is a share of that cost (Werden 1996), and missing where the cost is not positive. At 1
        or more, no saving could keep that price as it is.

        Args:
            merge: Firm ids that become one firm.
            markets: The markets to solve. The default is all.
            draws: How many posterior draws to use.

        Examples:
            >>> fit.offsetting_savings(merge=[16, 18], markets=[1990])
        """
        self._require("offsetting_savings", *FOR_EQUILIBRIUM)
        inputs = self.definition.inputs
        listing = self._fitted
        notes: list[str] = []
        amounts = dict.fromkeys(("cost_change", "tax", "tax_rate"))
        scenario = Scenario.of(inputs.products, None, merge, None, amounts, None, None, notes)
        chosen = spaced(posterior, draws)
        change = scenario.change(listing.data, inputs.agents)
        work = equilibria.offsetting
        answers = list(in_each_market(self.definition, work, chosen, listing, markets, 0, change))
        for market in answers:
            require_known_conduct(market, "offsetting_savings")
        self._require_under("offsetting_savings", self._ownership(scenario, answers))
        notes += unsold_notes({"merge": merge}, scenario, np.concatenate([x.rows for x in answers]))
        tables = Parts(savings_table(market, scenario.merging) for market in answers)
        return with_notes(tables.joined(), notes)

    def scenario(self) -> Policy:
        data = self.definition.as_read
        rows = len(data.slots)
        return Policy(jnp.ones(rows), jnp.asarray(data.arrays.ownership), jnp.zeros(rows))

    def respond(self, values: Values, scenario: tuple[object, ...]) -> Values:
        """By row, `prices`, `shares` and `profits`; by market, `surplus`. NaN if none is found."""
        self._require("respond", *FOR_EQUILIBRIUM)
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
        policy = Policy(*fields)
        response = _response(definition.program, values, definition.as_read, policy)
        if not isinstance(response["prices"], jax.core.Tracer):  # traced ones have no numbers yet
            ownership = np.asarray(policy.ownership)
            sold = definition.as_read.arrays.sold
            if np.isin(ownership, (0, 1)).all():
                self._require_under("respond", (ownership == 1) & sold[:, :, None] & sold[:, None])
            self._require_at("respond", np.asarray(response["prices"], float)[None])
        return response
