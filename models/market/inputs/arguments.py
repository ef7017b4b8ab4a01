"""Reading the tables of `dz.Market`."""

import itertools

import numpy as np
import pandas as pd

from demandzoo.models.answers.results import Draws
from demandzoo.models.common.inputs import Axes, Inputs, Priors, Program
from demandzoo.models.market.inputs.data import (
    Instruments,
    Markets,
    arrays_of,
    padded,
    shifts_of,
    size_groups,
    typical_of,
)
from demandzoo.models.market.inputs.instruments import (
    BUILT,
    built_from,
    instrumented,
    read_instruments,
    require_enough,
)
from demandzoo.models.market.inputs.nests import Nests
from demandzoo.models.market.inputs.options import conduct_of, notes_on, require_compatible
from demandzoo.models.market.inputs.reading import FORMULAS, Reader
from demandzoo.models.market.inputs.regression import Instrumented
from demandzoo.models.tables.errors import DataError, one_of, whole_number
from demandzoo.models.tables.ids import Names, names_in
from demandzoo.models.tables.table import Source, Table

PRICE_TERMS = ("log-income", "over-income", "linear", "log")
_NOT_SUMMARISED = "shocks prices shares mean_utility taste_covariance nodes tastes implied"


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
                alone, from instruments.
            instruments: A formula, "differentiation" or "sums", or several joined by "+". The
                default is the columns demand_instruments0, demand_instruments1 and so on.
            clusters: A column within whose values the demand shocks may be correlated.
            nests: One or two columns that group close substitutes, the outer first.
            absorb: Columns whose values each get a fixed effect.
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
        price = price or ("log-income" if has_income and not demographics else "linear")
        one_of("price", price, PRICE_TERMS)
        one_of("nodes", nodes, ("auto", "fixed", "latent"))
        whole_number("consumers", consumers, 1)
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
            "clusters": clusters,
            "nests": names_in(nests) or None,
            "absorb": names_in(absorb) or None,
            "demographics": demographics,
            "interactions": interactions,
            "shocks": shocks,
            "conduct": conduct_of(conduct),
        }
        require_compatible(options)
        notes += notes_on(options, whole, people)

        self.table = table = whole.where(where, notes)
        formulas = {"characteristics": characteristics, "random": random or "0"}
        formulas["costs"] = "1" if moments else costs or "1"
        owned = not moments or table.optional(firm_ids, "firm_ids", notes) is not None
        self.reader = reader = Reader(
            columns,
            formulas,
            price,
            consumers,
            owned=owned,
            nests=Nests(names_in(nests)),
            demographics=demographics,
            interactions=interactions,
            absorbs=bool(absorb),
        )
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
            nodes = "latent" if few and (people is None or "nodes0" not in people) else "fixed"
        if nodes == "latent" and size is None:
            raise DataError('nodes="latent" needs `sales` and `market_size`. Use nodes="fixed".')
        arrays, slots = arrays_of(listed, self.agents)
        observed = padded(amounts, slots, arrays.sold.shape)
        options["nodes"] = nodes
        typical = typical_of(listed, arrays, reader.on_price, price)
        shifted_terms = [term for term, _ in reader.shifts]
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
            cost_floor=listed.prices.min() / 100 if shocks == "student" else None,
            conduct=conduct_of(conduct),
        )
        if moments:
            data = data._replace(instruments=self._first_weights(data, notes))
        elif instruments is not None or clusters is not None:
            self.instrumented(notes)  # their problems are reported now, and not by a check
        super().__init__(
            data,
            tables={"products": whole.frame} | ({} if people is None else {"agents": people.frame}),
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
        }

    def instrumented(self, notes: list[str]) -> Instrumented:
        """The instruments. If none are given, checks use cost shifters and built ones."""
        table = self.table.afresh()
        options = self.options
        reader = self.reader
        listed = self.products
        outcomes = {options[name] for name in ("prices", "shares", "sales")}
        given, kinds = read_instruments(options["instruments"], table, outcomes)
        source = options["instruments"] or "the demand_instruments columns"
        if not (given or kinds or self.moments):
            given = dict(zip(reader.names("costs"), listed.costs.T, strict=True))
            given = {name: x for name, x in given.items() if np.ptp(x)}
            kinds = list(BUILT)
            source = "the cost shifters, and counts and sums of other products"
        codes = [pd.factorize(table.labels(x, "absorb"))[0] for x in options["absorb"] or ()]
        effects = np.array(codes, int).reshape(-1, len(table)).T
        clusters = None
        if options["clusters"]:
            clusters = pd.factorize(table.labels(options["clusters"], "clusters"))[0]
        table.problems.raise_any()
        notes += [note for note in table.problems.notes if note not in notes]
        controls = dict(zip(reader.names("characteristics"), listed.characteristics.T, strict=True))
        built = built_from(kinds, listed, reader.terms(listed), reader.nests.columns)
        return instrumented(controls, given, built, effects, clusters, source, notes)

    def _first_weights(self, data: Markets, notes: list[str]) -> Instruments:
        """The weights of two-stage least squares, scaled up so that no prior has a say."""
        rows = self.instrumented(notes)
        random = len(data.on_price)
        spreads = random * (random + 1) // 2 if data.correlated else random
        require_enough(rows, 1 + spreads + len(self.reader.shifts) + len(self.reader.nests.columns))
        self.regression = regression = rows.regression()
        shares = data.observed_shares
        listed = self.products
        odds = np.log(data.rows(shares / (1 - shares.sum(1, keepdims=True))))
        terms = regression.within(np.column_stack([listed.prices, listed.characteristics]))
        sd = max(regression.first_step(regression.within(odds), terms).std(), 1e-3)
        basis = padded(regression.basis, data.slots, shares.shape[:2])
        return Instruments(basis, sd / 10 * np.eye(len(rows.names)))

    @property
    def moments(self) -> bool:
        return bool(self.options["estimator"] == "moments")

    @property
    def pricing(self) -> str:
        """How firms are taken to set prices."""
        if (conduct := self.options["conduct"]) == "estimate":
            return "Bertrand pricing with an estimated weight on rivals' profits"
        if conduct:
            return f"Bertrand pricing with a weight of {conduct:g} on rivals' profits"
        return "Bertrand pricing"

    def describe(self) -> str:
        data = self.data
        options = self.options
        reader = self.reader
        sizes = data.arrays.sold.sum(1)
        shares = data.observed_shares
        kind = "exact shares" if data.sales is None else "sales counts"
        firms = f"{len(set(self.products.firm))} firms" if reader.owned else "no firms"
        sides = "demand" if self.moments else "demand and supply"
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
        keywords = [key for key in FORMULAS if key != "costs" or not self.moments]
        lists = {key.title(): reader.names(key) for key in keywords}
        lines += [f"{title}: {', '.join(names) or 'none'}." for title, names in lists.items()]
        lists = {"Nests": reader.nests.columns, "Absorbed": options["absorb"]}
        lists["Interactions"] = [":".join(pair) for pair in reader.shifts]
        lines += [f"{title}: {', '.join(names)}." for title, names in lists.items() if names]
        if self.moments:
            rows = self.regression.rows
            errors = f"clustered by {options['clusters']}" if options["clusters"] else "robust"
            count = len(rows.names) - rows.controls
            lines.append(f"Instruments: {count}, from {rows.source}. Intervals are {errors}.")
        else:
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
