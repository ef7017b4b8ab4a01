"""Reading a counterfactual's table of new products."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.market.inputs.arguments import MarketInputs
from demandzoo.models.market.inputs.data import Markets, Products, padded
from demandzoo.models.market.questions.equilibria import Entry
from demandzoo.models.market.questions.scenarios import among
from demandzoo.models.tables.ids import Names, as_label, spelt_as
from demandzoo.models.tables.table import Source, Table


class Entrants(NamedTuple):
    """New products. Each array has an entry for each of them."""

    products: Products
    like: np.ndarray  # the row of the fitted product whose shocks it takes, or −1
    mean_utility: np.ndarray  # NaN where none is given
    cost: np.ndarray

    @property
    def from_population(self) -> np.ndarray:
        """Those that need new shocks."""
        return (self.like < 0) & np.isnan(self.mean_utility + self.cost)

    def entry(self, data: Markets) -> Entry:
        """As padded arrays. `data` has a row for each fitted product, and then for these."""
        shape = data.arrays.sold.shape

        def by_market(rows: np.ndarray, fill: float = 0) -> Any:  # `jit` makes it a JAX array
            return padded(rows, data.slots[-len(rows) :], shape, fill)

        return Entry(
            added=by_market(np.ones(len(self.like), bool)),
            like=by_market(np.where(self.like < 0, -1, data.slots[self.like] % shape[1]), -1),
            mean_utility=by_market(self.mean_utility, np.nan),
            cost=by_market(self.cost, np.nan),
            from_population=by_market(self.from_population) if self.from_population.any() else None,
        )


def _has_keyword_column(table: Table, column: str, inputs: MarketInputs) -> bool:
    """Whether `add` has `like`, `mean_utility` or `cost`, and not as a fitted table's column."""
    return column in table and column not in inputs.table


def _rows_like(table: Table, inputs: MarketInputs) -> np.ndarray:
    """For each entrant, the fitted row that `like` names in its market, or −1."""
    if not _has_keyword_column(table, "like", inputs):
        return np.full(len(table), -1)
    fitted = inputs.products
    markets = table.labels(inputs.options["market_ids"], "market_ids")
    is_given = table["like"].notna().to_numpy()
    names = spelt_as(map(as_label, table["like"]), fitted.product, "like", table.problems.notes)
    rows = fitted.index.get_indexer(pd.MultiIndex.from_arrays([markets, names]))
    remedy = "Give the id of a product that is sold there."
    table.refuse(is_given & (rows < 0), "like", "its market has no such product", remedy)
    table.problems.raise_any()
    return np.where(is_given, rows, -1)


def _filled_from(like: np.ndarray, table: Table, inputs: MarketInputs) -> Table:
    """The table, with what it leaves out taken from the products that its rows are like."""
    columns = inputs.reader.used_columns if (like >= 0).any() else []
    if (like >= 0).all():
        columns = [*columns, inputs.options["prices"]]
    for column in columns:
        cells = pd.Series(inputs.table[column].to_numpy()[like]).where(like >= 0)
        if column in table:
            given = table[column].reset_index(drop=True)
            cells = given.astype(object).where(given.notna(), cells).infer_objects()
        table = table.with_column(column, cells.to_numpy())
    return table


def _refuse_unknown_appeal(entrants: Entrants, table: Table, inputs: MarketInputs) -> None:
    """Record the entrants whose mean utility or cost the fit cannot give."""
    if inputs.moments:
        rule = 'this needs a distribution for the shocks, and estimator="moments" gives none'
        remedy = "Name a product that it is `like`, or give its `mean_utility` and `cost`."
        table.refuse(entrants.from_population, "like", rule, remedy)
    if not inputs.has_demand_equation:
        fitted = inputs.products.take(entrants.like)
        names = ("characteristics", "random")
        pairs = [(getattr(entrants.products, name), getattr(fitted, name)) for name in names]
        differs = np.hstack([new != old for new, old in pairs]).any(1)
        rule = "it has other characteristics, and evidence alone does not say what they are worth"
        is_copied = (entrants.like >= 0) & np.isnan(entrants.mean_utility)
        table.refuse(differs & is_copied, "like", rule, "Give its `mean_utility`.")


def read_entrants(
    source: Source, inputs: MarketInputs, hold: Names | None, notes: list[str]
) -> Entrants:
    table = inputs.table.beside(source, "add")
    like = _rows_like(table, inputs)
    mean_utility, cost = (
        table.numbers(name, blanks=True)
        if _has_keyword_column(table, name, inputs)
        else np.full(len(like), np.nan)
        for name in ("mean_utility", "cost")
    )
    table = _filled_from(like, table, inputs)
    prices = inputs.options["prices"]
    added = inputs.reader.products(table, priced=prices in table)
    if prices not in table:
        held = among(hold, np.append(added.product, inputs.products.product), "hold", [])
        table.refuse(
            held[: len(table)], prices, "a product in `hold` has no price", "Add the column."
        )
    entrants = Entrants(added, like, mean_utility, cost)
    _refuse_unknown_appeal(entrants, table, inputs)
    table.problems.raise_any()
    notes += table.problems.notes
    return entrants
