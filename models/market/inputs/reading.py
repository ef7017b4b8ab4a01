"""Checking tables of products and agents, in pyblp's column names."""

import functools
import itertools
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import scipy  # its `stats` is slow to import, and loads on first use
from scipy.special import ndtri

from demandzoo.models.market.inputs.data import Agents, Products
from demandzoo.models.market.inputs.nests import Nests
from demandzoo.models.tables.errors import DataError, first_few
from demandzoo.models.tables.formulas import Design, refuse_collinear, split_terms
from demandzoo.models.tables.ids import Names, as_label
from demandzoo.models.tables.limits import require_memory
from demandzoo.models.tables.table import Table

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
    owned: bool = True  # whether the table names the firms
    nests: Nests = field(default_factory=lambda: Nests([]))
    demographics: str | None = None
    interactions: Names | None = None
    absorbing: tuple[str, ...] = ()  # the formulas whose constant gives way to absorbed effects
    designs: dict[str, Design] = field(default_factory=dict)

    def names(self, keyword: str) -> list[str]:
        """A formula's terms. Only `random` keeps price among them."""
        names = ["price" if n == self.columns["prices"] else n for n in self.designs[keyword].names]
        return [name for name in names if name not in self._left_out(keyword)]

    def _left_out(self, keyword: str) -> set[str]:
        if keyword == "random":
            return set()
        left_out = {"price", self.columns["prices"]}
        if keyword in self.absorbing:
            left_out.add("Intercept")
        return left_out

    def terms(self, products: Products) -> dict[str, np.ndarray]:
        """Every term of utility but price."""
        pairs = zip(self.names("characteristics"), products.characteristics.T, strict=True)
        terms = dict(zip(self.names("random"), products.random.T, strict=True)) | dict(pairs)
        return {name: values for name, values in terms.items() if name != "price"}

    @property
    def used_columns(self) -> list[str]:
        """The products' columns that the formulas and the nests read, apart from prices."""
        used = [column for keyword in FORMULAS for column in self.designs[keyword].columns]
        return [x for x in dict.fromkeys(used + self.nests.columns) if x != self.columns["prices"]]

    def match_nodes(self, products: Table, agents: Table | None, notes: list[str]) -> None:
        """Allow for pyblp's agents, who have no column of nodes for a term whose sigma is zero."""
        if agents is None or "nodes0" not in agents:
            return
        count = next(k for k in itertools.count() if f"nodes{k}" not in agents)
        names = Design.learn(self.formulas["random"], "random", products)[0].names
        price = self.columns["prices"]
        if len(names) == count + 1 and price in names and self.demographics is not None:
            self.formulas["random"] += f" - `{price}`"
            notes.append(
                f"The agents have {count} columns of nodes for {len(names)} terms of `random`. So "
                "price is taken to vary with `demographics` alone, as where pyblp's sigma is zero."
            )
        elif len(names) > count:
            raise DataError(
                f"{agents.name}: there is no column 'nodes{count}', and `random` has {len(names)} "
                "terms. pyblp gives no nodes to a term whose sigma is zero: leave those out of "
                "`random`. `interactions` may still name price, and any of `characteristics`."
            )

    def learn_demographics(self, table: Table | None) -> None:
        if self.demographics is None:
            return
        if table is None:
            raise DataError("`demographics` is a formula on the agents' columns. Give `agents`.")
        design, matrix = Design.learn(self.demographics, "demographics", table)
        refuse_collinear(matrix, design.names, "demographics", table)
        self.designs["demographics"] = design

    @functools.cached_property
    def shifts(self) -> list[tuple[str, str]]:
        """The pairs of a term and a demographic."""
        if self.demographics is None:
            return []
        people = [name for name in self.designs["demographics"].names if name != "Intercept"]
        terms = list(dict.fromkeys(["price", *self.names("random")]))
        if not people:
            raise DataError("`demographics` has no term but a constant. Name the agents' columns.")
        if self.interactions is None:
            return list(itertools.product(terms, people))
        terms = list(dict.fromkeys([*terms, *self.names("characteristics")]))
        spellings = {"price": self.columns["prices"], "Intercept": "1"}
        known = {
            f"{spelling}:{person}".replace(" ", ""): (term, person)
            for term, person in itertools.product(terms, people)
            for spelling in (term, spellings.get(term, term))
        }
        text = self.interactions
        asked = split_terms(text if isinstance(text, str) else ",".join(text), ",+")
        if (odd := [pair for pair in asked if pair.replace(" ", "") not in known]) or not asked:
            raise DataError(
                f"`interactions` cannot be read: {first_few(odd) or 'it is empty'}. Give pairs "
                f"such as price:{people[0]}. The terms, from `random` and `characteristics`, "
                f"are {first_few(terms, 20)}. The demographics are {first_few(people, 20)}."
            )
        return list(dict.fromkeys(known[pair.replace(" ", "")] for pair in asked))

    @property
    def on_price(self) -> np.ndarray:
        """For each random term, one if it is price, and zero otherwise."""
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
        if keyword == "random":
            return matrix * (1 - self.on_price)
        return matrix[:, [name not in self._left_out(keyword) for name in design.names]]

    def products(self, table: Table, priced: bool = True) -> Products:
        """Read a table of products. Without `priced` it has no prices, and they are set to one."""
        columns = self.columns
        market = table.labels(columns["market_ids"], "market_ids")
        firm = np.full(len(table), "", object)
        if self.owned:
            firm = table.labels(columns["firm_ids"], "firm_ids")
        if self.owned and columns["firm_ids"] in table and (firm == "").any():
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
            prices = np.ones(len(table))
            table = table.with_column(columns["prices"], 1.0)
        characteristics, random, costs = (self._matrix(table, keyword) for keyword in FORMULAS)
        nests = self.nests.labels(table)
        none = np.zeros((len(table), 0))
        listed = Products(
            market, product, firm, prices, characteristics, random, costs, none, nests
        )
        terms = self.terms(listed) | {"price": np.zeros(len(table))}
        shifted = np.column_stack([none, *(terms[term] for term, _ in self.shifts)])
        return replace(listed, shifted=shifted)

    def shares(self, table: Table, market: np.ndarray) -> np.ndarray:
        column = self.columns["shares"]
        shares = table.numbers(column, "shares")
        remedy = (
            "Give `sales` and `market_size`, which allow zeros under the likelihood, or leave the "
            "product out."
        )
        table.refuse(
            shares <= 0, column, _in_markets("a share is not positive", market, shares <= 0), remedy
        )
        full = pd.Series(shares).groupby(market).transform("sum").to_numpy() >= 1 - 1e-9
        remedy = "Give fractions of the potential market, which includes those who buy nothing."
        table.refuse(full, column, _in_markets("shares add to one or more", market, full), remedy)
        return shares

    def sales(self, table: Table, market: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's sales, and each market's size."""
        column = self.columns["sales"]
        size_column = self.columns["market_size"]
        sales = table.numbers(column, "sales")
        size = table.numbers(size_column, "market_size")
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

    def shares_of_sales(self, table: Table, products: Products) -> np.ndarray:
        """Sales as shares, for moments. Under price="log", `market_size` is potential spending."""
        spent = products.prices if self.price_term == "log" else 1
        column = self.columns["sales"]
        size = self.columns["market_size"]
        sales = table.numbers(column, "sales")
        sizes = table.numbers(size, "market_size")
        table.refuse(sizes <= 0, size, "the market size is not positive", "Correct it.")
        remedy = 'Leave the product out, or use estimator="likelihood", which allows zeros.'
        table.refuse(sales <= 0, column, "moments need sales that are positive", remedy)
        table.problems.raise_any()
        shares = table.with_column(self.columns["shares"], spent * sales / sizes)
        return self.shares(shares, products.market)

    def _quasi_random(self, count: int) -> np.ndarray:
        """Standard normal nodes, from scrambled Sobol points."""
        size = len(self.on_price)
        if not size:
            return np.zeros((count, 0))
        points = scipy.stats.qmc.Sobol(size, rng=0).random_base2(int(np.ceil(np.log2(count))))
        return ndtri(np.clip(points[:count], 1e-9, 1 - 1e-9))

    @property
    def _needs_income(self) -> bool:
        return self.price_term not in ("linear", "log")

    def _default_agents(self, markets: list[str]) -> dict[str, Agents]:
        """With no table of agents, every market has the same ones, who differ only in tastes."""
        if self.shifts:
            raise DataError(f"Market {first_few(markets)} needs demographics. Give `agents`.")
        if self._needs_income:
            raise DataError(
                f'price="{self.price_term}" needs incomes for market {first_few(markets)}. '
                "Give `agents`, with the columns market_ids and income."
            )
        count = self.consumers if len(self.on_price) else 1
        nodes = self._quasi_random(count)
        weight = np.full(count, 1 / count)
        agents = Agents(np.ones(count), weight, nodes, np.zeros((count, 0)), np.zeros(0, int))
        return dict.fromkeys(markets, agents)

    def agents(self, table: Table | None, markets: list[str]) -> dict[str, Agents]:
        """Each market's agents. Those without nodes are repeated, and get Sobol points."""
        if table is None:
            return self._default_agents(markets)
        size = len(self.on_price)
        if size and "nodes0" not in table:
            numbers = 2 * len(markets) * self.consumers * (size + 3)
            require_memory(numbers, "These markets' agents", "Lower `consumers`.")
        market = table.labels(self.columns["market_ids"], "market_ids")
        income = np.ones(len(table))
        if self._needs_income:
            income = table.numbers(self.columns["income"], "income")
            rule = _in_markets("income is not positive", market, income <= 0)
            remedy = 'Give it in the unit of prices, or use price="linear", which needs none.'
            table.refuse(income <= 0, self.columns["income"], rule, remedy)
        weight = 1 / pd.Series(market).groupby(market).transform("size").to_numpy()
        if table.optional(self.columns["weights"], "weights", []):
            weight = table.numbers(self.columns["weights"], "weights")
            rule = _in_markets("a weight is not positive", market, weight <= 0)
            table.refuse(
                weight <= 0, self.columns["weights"], rule, "Use a rule with positive weights."
            )
        given = [table.numbers(f"nodes{k}") for k in range(size)] if "nodes0" in table else []
        traits = np.zeros((len(table), 0))
        if self.shifts:
            design = self.designs["demographics"]
            traits = design.matrix(table)[:, [design.names.index(x) for _, x in self.shifts]]

        by_market = {}
        rows_of = pd.Series(market).groupby(market).indices
        if empty := [name for name in markets if name not in rows_of]:
            table.problems.append(
                f"{table.name}: there are no agents in market {first_few(empty)}. Add them, or "
                "leave that market out."
            )
        for name in set(markets) - set(empty):
            rows = rows_of[name]
            if given:
                copies = 1
                nodes = np.column_stack([column[rows] for column in given])
            else:
                copies = max(self.consumers // len(rows), 1) if size else 1
                rows = np.repeat(rows[np.argsort(income[rows], kind="stable")], copies)
                nodes = self._quasi_random(len(rows))
            by_market[name] = Agents(income[rows], weight[rows] / copies, nodes, traits[rows], rows)
        return by_market

    def refuse_unreachable(
        self, table: Table, products: Products, agents: dict[str, Agents], shares: np.ndarray
    ) -> None:
        """Record shares that no mean utilities can give, so that their inversion must fail."""
        nobody = np.zeros(len(shares), bool)
        too_few = np.zeros(len(shares), bool)
        for name, rows in pd.Series(shares).groupby(products.market).indices.items():
            rows = rows[np.argsort(-products.prices[rows])]
            income = agents[name].income
            affords = (products.prices[rows, None] < income) | (self.price_term != "log-income")
            nobody[rows] = ~affords.any(1)
            too_few[rows] = shares[rows].cumsum() >= affords @ agents[name].weight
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
