"""Checking tables of products and agents, in pyblp's column names."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import qmc

from demandzoo.models.market.data import Agents, Products
from demandzoo.models.tables.errors import DataError, first_few
from demandzoo.models.tables.formulas import Design, refuse_collinear
from demandzoo.models.tables.table import Table, as_label

FORMULAS = ("characteristics", "random", "costs")


def _in_markets(rule: str, markets: np.ndarray, bad: np.ndarray) -> str:
    return f"{rule} in market {first_few(dict.fromkeys(markets[bad]))}"


@dataclass
class Reader:
    """The column names, and the formulas as learnt from the first table that is read."""

    columns: dict[str, str]
    formulas: dict[str, str]
    price_term: str
    consumers: int
    designs: dict[str, Design] = field(default_factory=dict)

    def names(self, keyword: str) -> list[str]:
        """A formula's terms. Only `random` keeps price among them."""
        names = ["price" if n == self.columns["prices"] else n for n in self.designs[keyword].names]
        return names if keyword == "random" else [name for name in names if name != "price"]

    @property
    def on_price(self) -> np.ndarray:
        return np.array(
            [name == self.columns["prices"] for name in self.designs["random"].names], float
        )

    def _matrix(self, table: Table, keyword: str) -> np.ndarray:
        price = self.columns["prices"]
        if keyword in self.designs:
            design = self.designs[keyword]
            matrix = design.matrix(table)
        else:
            design, matrix = Design.learn(self.formulas[keyword], keyword, table)
            self.designs[keyword] = design
            outcomes = {self.columns[name] for name in ("prices", "shares", "sales")}
            allowed = set() if keyword == "costs" else {price}
            if odd := [
                term
                for term, read in design.terms.items()
                if read & outcomes and term not in allowed
            ]:
                table.problems.append(
                    f"`{keyword}` has the term {odd[0]}, which depends on the market's outcome. "
                    "Price enters utility through `price` alone, and marginal costs are "
                    "constant. Drop it."
                )
            if "price" in design.names and price != "price":
                table.problems.append(f"`{keyword}` has a term called 'price'. Rename that column.")
            refuse_collinear(matrix, design.names, keyword, table)
        is_price = np.array([name == price for name in design.names], bool)
        return matrix * ~is_price if keyword == "random" else matrix[:, ~is_price]

    def products(self, table: Table, priced: bool = True) -> Products:
        """Without `priced`, the table has no prices, and they are one."""
        columns = self.columns
        market = table.labels(columns["market_ids"], "market_ids")
        firm = table.labels(columns["firm_ids"], "firm_ids")
        if columns["firm_ids"] in table and (firm == "").any():
            table.problems.pop()  # say which markets
            rule = _in_markets("the firm id is missing", market, firm == "")
            table.refuse(firm == "", columns["firm_ids"], rule, "Give every product its owner.")
        if table.optional(columns["product_ids"], "product_ids", []):
            product = table.labels(columns["product_ids"], "product_ids")
        else:
            product = np.array(list(map(as_label, table.index)), object)
        repeated = pd.MultiIndex.from_arrays([market, product]).duplicated(keep=False) & (
            product != ""
        )
        rule = _in_markets("the product id repeats", market, repeated)
        table.refuse(repeated, columns["product_ids"], rule, "Give each product one row a market.")
        if priced:
            prices = table.numbers(columns["prices"], "prices")
            rule = _in_markets("the price is not positive", market, prices <= 0)
            table.refuse(
                prices <= 0, columns["prices"], rule, "Correct it, or leave the product out."
            )
        else:
            prices, table = np.ones(len(table)), table.with_column(columns["prices"], 1.0)
        matrices = [self._matrix(table, keyword) for keyword in FORMULAS]
        return Products(market, product, firm, prices, *matrices)

    def shares(self, table: Table, market: np.ndarray) -> np.ndarray:
        column = self.columns["shares"]
        shares = table.numbers(column, "shares")
        remedy = "Give `sales` and `market_size`, which allow zeros, or leave the product out."
        table.refuse(
            shares <= 0, column, _in_markets("a share is not positive", market, shares <= 0), remedy
        )
        full = pd.Series(shares).groupby(market).transform("sum").to_numpy() >= 1 - 1e-9
        remedy = "Give fractions of the potential market, which includes those who buy nothing."
        table.refuse(full, column, _in_markets("shares add to one or more", market, full), remedy)
        return shares

    def sales(self, table: Table, market: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's sales, and each market's size."""
        column, size_column = self.columns["sales"], self.columns["market_size"]
        sales, size = table.numbers(column, "sales"), table.numbers(size_column, "market_size")
        odd = (sales < 0) | (sales % 1 > 0)
        rule = _in_markets("sales are not a count", market, odd)
        table.refuse(odd, column, rule, "Give units sold, not thousands, or give `shares`.")
        by_market = pd.Series(size).groupby(market, sort=False)
        varies = by_market.transform("nunique").to_numpy() > 1
        rule = _in_markets("the market size varies", market, varies)
        table.refuse(varies, size_column, rule, "Repeat one number on each of a market's rows.")
        full = pd.Series(sales).groupby(market).transform("sum").to_numpy() >= size
        rule = _in_markets("sales add to the market size or more", market, full)
        table.refuse(full, column, rule, "Count those who buy nothing in the market size.")
        return sales, by_market.first().to_numpy()

    def _quasi_random(self, count: int, seed: int) -> np.ndarray:
        size = len(self.on_price)
        if not size:
            return np.zeros((count, 0))
        points = qmc.Sobol(size, rng=seed).random_base2(int(np.ceil(np.log2(count))))[:count]
        return ndtri(np.clip(points, 1e-9, 1 - 1e-9))

    def agents(self, table: Table | None, markets: list[str]) -> dict[str, Agents]:
        """Agents without nodes are repeated up to `consumers`, and get scrambled Sobol points."""
        size = len(self.on_price)
        if table is None:
            if self.price_term != "linear":
                raise DataError(
                    f'price="{self.price_term}" needs incomes for market {first_few(markets)}. '
                    "Give `agents`, with the columns market_ids and income."
                )
            count = self.consumers if size else 1
            same = Agents(np.ones(count), np.full(count, 1 / count), self._quasi_random(count, 0))
            return dict.fromkeys(markets, same)

        market = table.labels(self.columns["market_ids"], "market_ids")
        income = np.ones(len(table))
        if self.price_term != "linear":
            income = table.numbers(self.columns["income"], "income")
            rule = _in_markets("income is not positive", market, income <= 0)
            table.refuse(
                income <= 0, self.columns["income"], rule, "Give it in the unit of prices."
            )
        weight = 1 / pd.Series(market).groupby(market).transform("size").to_numpy()
        if table.optional(self.columns["weights"], "weights", []):
            weight = table.numbers(self.columns["weights"], "weights")
            rule = _in_markets("a weight is not positive", market, weight <= 0)
            table.refuse(
                weight <= 0, self.columns["weights"], rule, "Use a rule with positive weights."
            )
        nodes = [table.numbers(f"nodes{k}") for k in range(size * ("nodes0" in table))]

        by_market, rows_of = {}, pd.Series(market).groupby(market).indices
        if empty := [name for name in markets if name not in rows_of]:
            table.problems.append(
                f"{table.name}: there are no agents in market {first_few(empty)}. Add them, or "
                "leave that market out."
            )
        for name in set(markets) - set(empty):
            rows = rows_of[name]
            if nodes:
                by_market[name] = Agents(
                    income[rows], weight[rows], np.column_stack([n[rows] for n in nodes])
                )
                continue
            copies = max(self.consumers // len(rows), 1) if size else 1
            rows = np.repeat(rows[np.argsort(income[rows], kind="stable")], copies)
            by_market[name] = Agents(
                income[rows], weight[rows] / copies, self._quasi_random(len(rows), 0)
            )
        return by_market

    def refuse_unreachable(
        self, table: Table, products: Products, agents: dict[str, Agents], shares: np.ndarray
    ) -> None:
        """Record shares that no mean utilities can give, so that their inversion must fail."""
        nobody, too_few = np.zeros((2, len(shares)), bool)
        for name, rows in pd.Series(shares).groupby(products.market).indices.items():
            rows, (income, weight, _) = rows[np.argsort(-products.prices[rows])], agents[name]
            can = (products.prices[rows, None] < income) | (self.price_term != "log-income")
            nobody[rows], too_few[rows] = ~can.any(1), shares[rows].cumsum() >= can @ weight
        rule = _in_markets("no agent can afford the product", products.market, nobody)
        remedy = (
            'Give incomes in the unit of prices, add richer agents, or use price="over-income".'
        )
        table.refuse(nobody, self.columns["prices"], rule, remedy)
        too_few &= ~np.isin(products.market, products.market[nobody])
        rule = _in_markets("the share inversion fails", products.market, too_few)
        rule += ", because this product and the dearer ones outsell the agents who can buy them"
        table.refuse(
            too_few, self.columns["prices"], rule, "Check the agents' weights and incomes."
        )
