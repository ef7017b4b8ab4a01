"""Reading the tables of `dz.Market`."""

import itertools

import numpy as np

from demandzoo.models.answers.results import Draws
from demandzoo.models.common.inputs import Inputs, Priors, Program
from demandzoo.models.market.data import Markets, arrays_of, padded, size_groups, typical_of
from demandzoo.models.market.reading import Reader
from demandzoo.models.tables.errors import DataError, one_of, whole_number
from demandzoo.models.tables.table import Source, Table

PRICE_TERMS = ("log-income", "over-income", "linear")
_NOT_SUMMARISED = "shocks prices shares mean_utility taste_covariance nodes tastes implied"


class MarketInputs(Inputs[Markets]):
    name = "market"

    def __init__(
        self,
        products: Source,
        agents: Source | None = None,
        *,
        characteristics: str = "1",
        random: str | None = None,
        costs: str = "1",
        price: str | None = None,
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
            price: The price term: "log-income", "over-income" or "linear". The default is
                log-income where agents have incomes, and linear otherwise.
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
        formulas = {"characteristics": characteristics, "random": random or "0", "costs": costs}
        whole = Table.open(products, "products")
        notes = whole.problems.notes
        people = None if agents is None else Table.open(agents, "agents", whole.problems)
        has_income = people is not None and people.optional(income, "income", notes)
        price = price or ("log-income" if has_income else "linear")
        one_of("price", price, PRICE_TERMS)
        one_of("nodes", nodes, ("auto", "fixed", "latent"))
        whole_number("consumers", consumers, 1)

        self.table = table = whole.where(where, notes)
        self.reader = reader = Reader(columns, formulas, price, consumers)
        self.products = listed = reader.products(table)
        counted = sales in table and (market_size in table or shares not in table)
        if counted or sales != "sales":
            amounts, size = reader.sales(table, listed.market)
        else:
            amounts, size = reader.shares(table, listed.market), None
        self.agents = reader.agents(people, [name for name in listed.markets if name])
        table.problems.raise_any()
        reader.refuse_unreachable(table, listed, self.agents, amounts * (size is None))
        table.problems.raise_any()

        if nodes == "auto":
            few = size is not None and size.max() <= 5000 and len(table) <= 100
            nodes = "latent" if few and (people is None or "nodes0" not in people) else "fixed"
        if nodes == "latent" and size is None:
            raise DataError('nodes="latent" needs `sales` and `market_size`. Use nodes="fixed".')
        arrays, slots = arrays_of(listed, self.agents)
        observed = padded(amounts, slots, arrays.sold.shape)
        varying = reader.names("random")
        data = Markets(
            arrays,
            observed if size is None else None,
            None if size is None else observed,
            size,
            slots,
            reader.on_price,
            typical_of(listed, arrays, reader.on_price, price),
            price,
            bool(correlated),
            bool(correlated_shocks),
            nodes == "latent" and bool(varying),
            size_groups(arrays.sold),
        )
        settings = {"random": random, "price": price, "nodes": nodes, "consumers": consumers}
        settings |= {
            "correlated": correlated,
            "correlated_shocks": correlated_shocks,
            "where": where,
        }
        super().__init__(
            data,
            tables={"products": whole.frame} | ({} if people is None else {"agents": people.frame}),
            options=formulas | settings | columns,
            axes={
                "price_taste": {},
                "taste_mean": {"characteristic": reader.names("characteristics")},
                "taste_sd": {"taste": varying},
                "taste_covariance": {"taste": varying, "other_taste": varying},
                "cost_effect": {"cost_shifter": reader.names("costs")},
                "demand_shock_sd": {},
                "cost_shock_sd": {},
            },
            warnings=notes,
            priors=priors,
            program=program,
        )

    def describe(self) -> str:
        data, names = self.data, self.reader.names
        sizes = data.arrays.sold.sum(1)
        kind = "exact shares" if data.sales is None else "sales counts"
        return (
            f"Market demand and supply: {sizes.sum():,} products in {len(sizes):,} markets "
            f"({sizes.min()} to {sizes.max()} each), {len(set(self.products.firm))} firms, "
            f"{kind}.\n"
            f"Price term: {data.price_term}. Up to {data.arrays.income.shape[1]:,} agents a "
            f"market, with {self.options['nodes']} nodes.\n"
            + "\n".join(
                f"{key.title()}: {', '.join(names(key)) or 'none'}." for key in self.reader.formulas
            )
        )

    @property
    def rows(self) -> int:
        return len(self.data.arrays.sold)

    def parameters(self, draws: Draws) -> Draws:
        left_out = _NOT_SUMMARISED.split()
        scalars = super().parameters({name: x for name, x in draws.items() if name not in left_out})
        scalars = {"taste_mean[price]" if k == "price_taste" else k: x for k, x in scalars.items()}
        if "taste_covariance" in draws:
            covariance, names = draws["taste_covariance"], self.reader.names("random")
            for i, j in itertools.combinations(range(len(names)), 2):
                scale = np.sqrt(covariance[..., i, i] * covariance[..., j, j])
                scalars[f"taste_corr[{names[i]},{names[j]}]"] = covariance[..., i, j] / scale
        return scalars
