"""Reading the tables of `dz.Market`."""

import itertools
from collections import Counter

import numpy as np

from demandzoo.models.answers.results import Draws
from demandzoo.models.common.inputs import Axes, Inputs, Priors, Program
from demandzoo.models.common.screens.findings import Screens
from demandzoo.models.market.inputs.data import (
    Markets,
    arrays_of,
    padded,
    shifts_of,
    size_groups,
    typical_of,
)
from demandzoo.models.market.inputs.equations import Equations
from demandzoo.models.market.inputs.evidence import EvidenceReader, labels_of
from demandzoo.models.market.inputs.nests import Nests
from demandzoo.models.market.inputs.notes import (
    on_agents,
    on_cost_shifters,
    on_evidence_alone,
    on_options,
)
from demandzoo.models.market.inputs.options import conduct_of, require_compatible
from demandzoo.models.market.inputs.reading import FORMULAS, Reader
from demandzoo.models.market.inputs.regression import Regression
from demandzoo.models.market.inputs.screens import ProductScreens
from demandzoo.models.market.inputs.sizes import Sizes, sizes_in
from demandzoo.models.tables.errors import DataError, Routine, one_of, whole_number
from demandzoo.models.tables.filters import filtered
from demandzoo.models.tables.ids import Names, names_in
from demandzoo.models.tables.limits import within
from demandzoo.models.tables.table import Source, Table

PRICE_TERMS = ("log-income", "over-income", "linear", "log")
_NOT_SUMMARISED = (
    "shocks prices shares mean_utility taste_covariance nodes tastes implied log_cost "
    "fitted_evidence"
)


def _range(values: np.ndarray, style: str, unit: str = "") -> str:
    low, middle, high = (f"{x:{style}}{unit}" for x in np.quantile(values, [0, 0.5, 1]))
    return f"{low} to {high}, median {middle}"


class MarketInputs(Inputs[Markets]):
    name = "market"

    def __init__(
        self,
        products: Source,
        agents: Source | None = None,
        *,
        characteristics: str = "1",
        random: str | None = None,
        costs: str | None = "1",
        price: str | None = None,
        estimator: str = "likelihood",
        instruments: str | None = None,
        supply_instruments: str | None = None,
        evidence: Source | None = None,
        clusters: str | None = None,
        nests: Names | None = None,
        absorb: Names | None = None,
        demographics: str | None = None,
        interactions: Names | None = None,
        shocks: str = "normal",
        conduct: float | str = 0.0,
        correlated: bool = False,
        correlated_shocks: bool = False,
        nodes: str = "auto",
        consumers: int = 256,
        market_ids: str = "market_ids",
        firm_ids: str = "firm_ids",
        product_ids: str = "product_ids",
        prices: str = "prices",
        shares: str = "shares",
        sales: str = "sales",
        market_size: str = "market_size",
        income: str = "income",
        weights: str = "weights",
        where: str | None = None,
        priors: Priors = None,
        program: Program | None = None,
    ) -> None:
        """Read and check the tables.

        Args:
            products: One row a product and market, with `shares`, or `sales` and `market_size`.
            agents: One row a consumer and market: market_ids, income, and optionally weights and
                nodes0, nodes1 and so on.
            characteristics: A formula for what consumers value, apart from price.
            random: A formula for the tastes that vary. Like every formula it has a constant unless
                it starts "0 +". It may name prices.
            costs: A formula for log marginal cost.
            price: The price term: "log-income", "over-income", "linear", or "log", under which
                shares are of spending. The default is log-income where agents have incomes and
                there are no `demographics`, and linear otherwise.
            estimator: "likelihood" fits demand and Bertrand supply together. "moments" fits demand
                from instruments or from evidence.
            instruments: A formula, "differentiation" or "sums", or several joined by "+". The
                default is "columns": demand_instruments0, demand_instruments1 and so on.
            supply_instruments: What moves markups and not costs, in the same forms. It adds
                moments for the cost shocks. "columns" is supply_instruments0 and so on.
            evidence: One row a measured figure, with the columns kind, products, other, value and
                sd. The kinds are margin, elasticity, diversion, second_choice, buyer_mean and
                share.
            clusters: A column within whose values the shocks may be correlated.
            nests: One or two columns that group close substitutes, the outer first.
            absorb: Columns whose values each get a fixed effect, in demand and in any costs.
            demographics: A formula on the agents' columns, for what shifts their tastes.
            interactions: Which tastes they shift, as in "price:income, sugar:age". The default is
                every demographic on price and on each term of `random`.
            shocks: "normal", or "student" for heavy tails.
            conduct: The weight that a firm puts on its rivals' profits, from 0 to 1, or "estimate".
            correlated: Let the random tastes be correlated, as the paper does.
            correlated_shocks: Let a product's demand and cost shocks be correlated.
            nodes: "fixed" integrates over tastes at given or quasi-random nodes. "latent" samples
                each agent's tastes, as the paper does. "auto" is latent only for small counts of
                sales.
            consumers: How many quasi-random consumers a market has, when agents bring no nodes.
            market_ids: The column of market ids, in both tables.
            firm_ids: The column of owners.
            product_ids: The column of product ids. Without it, rows are numbered.
            prices: The column of prices.
            shares: The column of shares of the potential market.
            sales: The column of units sold.
            market_size: The column of potential consumers.
            income: The agents' column of income.
            weights: The agents' column of weights. They are used as given.
            where: Keep the products that match, such as "market_ids < 1990".
            priors: "paper", or priors by site name.
            program: An edited copy of the model function.
        """
        columns = {"market_ids": market_ids, "firm_ids": firm_ids, "product_ids": product_ids}
        columns |= {"prices": prices, "shares": shares, "sales": sales, "market_size": market_size}
        columns |= {"income": income, "weights": weights}
        whole = Table.open(products, "products")
        notes = whole.problems.notes
        moments = estimator == "moments"
        people = None if agents is None else Table.open(agents, "agents", whole.problems)
        has_income = people is not None and people.optional(income, "income", notes)
        measured = None if evidence is None else Table.open(evidence, "evidence", whole.problems)
        if not price and has_income and not demographics:
            price = "log-income"
            notes.append(Routine('The agents have incomes, so `price` is "log-income".'))
        price = price or "linear"
        one_of("price", price, PRICE_TERMS)
        one_of("nodes", nodes, ("auto", "fixed", "latent"))
        whole_number("consumers", consumers, 1)
        within("consumers in a market", consumers, "`consumers`", "A few thousand are plenty.")
        self.options = options = {
            "characteristics": characteristics,
            "random": random,
            "costs": costs,
            "price": price,
            "nodes": nodes,
            "consumers": consumers,
            "correlated": correlated,
            "correlated_shocks": correlated_shocks,
            "where": where,
            **columns,
            "estimator": estimator,
            "instruments": instruments,
            "supply_instruments": supply_instruments,
            "clusters": clusters,
            "nests": names_in(nests) or None,
            "absorb": names_in(absorb) or None,
            "demographics": demographics,
            "interactions": interactions,
            "shocks": shocks,
            "conduct": conduct_of(conduct),
        }
        require_compatible(options, measured is not None)
        notes += on_options(options, whole)

        self.table = table = filtered(whole, where, notes)
        formulas = {"characteristics": characteristics, "random": random or "0"}
        formulas["costs"] = (self.has_cost_equation and costs) or "1"
        owned = self.has_cost_equation or table.optional(firm_ids, "firm_ids", notes) is not None
        equations = ("characteristics", "costs") if supply_instruments else ("characteristics",)
        self.reader = reader = Reader(
            columns,
            formulas,
            price,
            consumers,
            owned=owned,
            nests=Nests(names_in(nests)),
            demographics=demographics,
            interactions=interactions,
            absorbing=equations if absorb else (),
        )
        reader.match_nodes(table, people, notes)
        reader.learn_demographics(people)
        self.products = listed = reader.products(table)
        amounts, size = self._outcomes()
        self.agents = reader.agents(people, [name for name in listed.markets if name])
        table.problems.raise_any()
        exact_shares = amounts if size is None else np.zeros(len(amounts))
        reader.refuse_unreachable(table, listed, self.agents, exact_shares)
        reader.nests.refuse_idle(table, listed)
        table.problems.raise_any()

        if nodes == "auto":
            few = size is not None and size.max() <= 5000 and len(table) <= 100
            few = few and measured is None
            nodes = "latent" if few and (people is None or "nodes0" not in people) else "fixed"
        if nodes == "latent" and size is None:
            raise DataError('nodes="latent" needs `sales` and `market_size`. Use nodes="fixed".')
        arrays, slots = arrays_of(listed, self.agents)
        observed = padded(amounts, slots, arrays.sold.shape)
        options["nodes"] = nodes
        typical = typical_of(listed, arrays, reader.on_price, price)
        shifted_terms = [term for term, _ in reader.shifts]
        allows_negative_costs = shocks == "student" or supply_instruments is not None
        data = Markets(
            arrays,
            shares=observed if size is None else None,
            sales=None if size is None else observed,
            market_size=size,
            slots=slots,
            on_price=reader.on_price,
            typical=typical,
            price_term=price,
            correlated=bool(correlated),
            correlated_shocks=bool(correlated_shocks),
            latent_nodes=nodes == "latent" and bool(reader.names("random")),
            groups=size_groups(arrays.sold),
            shifts=shifts_of(listed, arrays, shifted_terms, typical.price_taste),
            cost_floor=listed.prices.min() / 100 if allows_negative_costs else None,
            conduct=conduct_of(conduct),
        )
        self.evidence_labels = []
        if measured is not None:
            data = self._with_evidence(data, measured, people)
            self.evidence_labels = labels_of(measured)
        self.equations = Equations(table, listed, reader, options)
        self.regressions: list[Regression] = []
        if moments:
            self.regressions, first_weights = self.equations.first_weights(data, notes)
            data = data._replace(instruments=first_weights)
            notes += [] if self.regressions else on_evidence_alone(options)
        elif instruments is not None or clusters is not None:
            self.equations.instrumented(notes)  # their problems are reported now, not by a check
        notes += [] if people is None else on_agents(people, reader, measured, data)
        notes += on_cost_shifters(listed, reader.names("costs"), data.rows(data.observed_shares))
        given = {"products": whole, "agents": people, "evidence": measured}
        super().__init__(
            data,
            tables={name: each.frame for name, each in given.items() if each is not None},
            options=options,
            axes=self._axes(),
            warnings=notes,
            priors=priors,
            program=program,
        )

    def _outcomes(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Each row's share or sales and, with sales, each market's size."""
        table = self.table
        has_shares = self.options["shares"] in table
        has_sales = self.options["sales"] in table
        sales_were_named = self.options["sales"] != "sales"
        if self.moments and (sales_were_named or (has_sales and not has_shares)):
            return self.reader.shares_of_sales(table, self.products), None
        has_counts = has_sales and (self.options["market_size"] in table or not has_shares)
        if not self.moments and (sales_were_named or has_counts):
            return self.reader.sales(table, self.products.market)
        return self.reader.shares(table, self.products.market), None

    def _with_evidence(self, data: Markets, table: Table, people: Table | None) -> Markets:
        sizes = self.market_sizes()
        reader = EvidenceReader(
            self.table, self.products.market, people, self.agents, self.reader.owned
        )
        evidence = reader.read(table, data, sizes.by_market[self.products.markets].to_numpy())
        if (evidence.products.any(1).sum(0) > 1).any():
            note = f"A row of `evidence` that spans markets pools them {sizes.basis}."
            table.problems.notes.append(Routine(note))
        has_supply = self.has_cost_equation or "margin" in evidence.kinds
        if data.conduct == "estimate" and not has_supply:
            raise DataError(
                'conduct="estimate" needs a margin in `evidence`, or `supply_instruments`. Demand '
                "alone says nothing of how firms price."
            )
        return data._replace(evidence=evidence)

    def market_sizes(self) -> Sizes:
        return sizes_in(self.table, self.options["market_size"], self.products)

    def _axes(self) -> dict[str, Axes]:
        """The labels of each site's entries."""
        reader = self.reader
        random = reader.names("random")
        return {
            "price_taste": {},
            "taste_mean": {"characteristic": reader.names("characteristics")},
            "taste_sd": {"taste": random},
            "taste_covariance": {"taste": random, "other_taste": random},
            "taste_shift": {"shift": [",".join(pair) for pair in reader.shifts]},
            "nesting": {"nest": reader.nests.columns},
            "cost_effect": {"cost_shifter": reader.names("costs")},
            "demand_shock_sd": {},
            "cost_shock_sd": {},
            "fitted_evidence": {"evidence": self.evidence_labels},
        }

    @property
    def moments(self) -> bool:
        return bool(self.options["estimator"] == "moments")

    @property
    def has_demand_equation(self) -> bool:
        """Whether mean utility is regressed on characteristics. Evidence alone does without."""
        return not self.moments or bool(self.regressions)

    @property
    def has_cost_equation(self) -> bool:
        return not self.moments or self.options["supply_instruments"] is not None

    @property
    def pricing(self) -> str:
        """How firms are taken to set prices."""
        if (conduct := self.options["conduct"]) == "estimate":
            return "Bertrand pricing with an estimated weight on rivals' profits"
        if conduct:
            return f"Bertrand pricing with a weight of {conduct:g} on rivals' profits"
        return "Bertrand pricing"

    def screens(self) -> Screens:
        return ProductScreens(self.table, self.products, self.data, self.reader, self.options).all()

    def describe(self) -> str:
        data = self.data
        options = self.options
        reader = self.reader
        sizes = data.arrays.sold.sum(1)
        shares = data.observed_shares
        kind = "exact shares" if data.sales is None else "sales counts"
        firms = f"{len(set(self.products.firm))} firms" if reader.owned else "no firms"
        sides = "demand and supply" if self.has_cost_equation else "demand"
        lines = [
            f"Market {sides}: {sizes.sum():,} products in "
            f"{len(sizes):,} markets ({sizes.min()} to {sizes.max()} each), {firms}, {kind}.",
            f"Prices: {_range(self.products.prices, '.4g')}.",
            f"Shares: {_range(100 * data.rows(shares), '.3g', '%')}.",
            f"Outside share: {_range(100 * (1 - shares.sum(1)), '.3g', '%')}.",
            f"Price term: {data.price_term}.",
        ]
        if (agents := data.arrays.income.shape[1]) > 1:
            lines[-1] += f" Up to {agents:,} agents a market, with {options['nodes']} nodes."
        is_used = {"characteristics": self.has_demand_equation, "costs": self.has_cost_equation}
        keywords = [key for key in FORMULAS if is_used.get(key, True)]
        lists = {key.title(): reader.names(key) for key in keywords}
        lines += [f"{title}: {', '.join(names) or 'none'}." for title, names in lists.items()]
        lists = {"Nests": reader.nests.columns, "Absorbed": options["absorb"]}
        lists["Interactions"] = [":".join(pair) for pair in reader.shifts]
        lines += [f"{title}: {', '.join(names)}." for title, names in lists.items() if names]
        if data.evidence is not None:
            counts = Counter(data.evidence.kinds).items()
            lines.append(f"Evidence: {', '.join(f'{kind} ({n})' for kind, n in counts)}.")
        for title, each in zip(
            ("Instruments", "Supply instruments"), self.regressions, strict=False
        ):
            count = len(each.rows.names) - each.rows.controls
            lines.append(f"{title}: {count}, from {each.rows.source}.")
        if self.regressions:
            errors = f"clustered by {options['clusters']}" if options["clusters"] else "robust"
            lines[-1] += f" Intervals are {errors}."
        if not self.moments:
            lines.append(f"The likelihood assumes {self.pricing}, and {options['shocks']} shocks.")
        return "\n".join(lines)

    @property
    def rows(self) -> int:
        return len(self.data.arrays.sold)

    def parameters(self, draws: Draws) -> Draws:
        left_out = _NOT_SUMMARISED.split()
        scalars = super().parameters({name: x for name, x in draws.items() if name not in left_out})
        scalars = {"taste_mean[price]" if k == "price_taste" else k: x for k, x in scalars.items()}
        if "taste_covariance" in draws:
            covariance = draws["taste_covariance"]
            names = self.reader.names("random")
            for i, j in itertools.combinations(range(len(names)), 2):
                scale = np.sqrt(covariance[..., i, i] * covariance[..., j, j])
                scalars[f"taste_corr[{names[i]},{names[j]}]"] = covariance[..., i, j] / scale
        return scalars
