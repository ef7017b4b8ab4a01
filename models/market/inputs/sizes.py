"""How markets are weighted when they are pooled."""

from typing import NamedTuple

import pandas as pd

from demandzoo.models.market.inputs.data import Products
from demandzoo.models.tables.table import Table


class Sizes(NamedTuple):
    by_market: pd.Series
    basis: str  # in words


def sizes_in(table: Table, column: str, products: Products) -> Sizes:
    """The column's values, or equal sizes if it does not give one for each market."""
    table = table.afresh()
    equal = pd.Series(1.0, products.markets)
    if column not in table:
        return Sizes(
            equal, f"as if they were the same size. Add a column '{column}' to weight them"
        )
    by_market = pd.Series(table.numbers(column)).groupby(products.market)
    if table.problems or (by_market.nunique() != 1).any() or by_market.min().min() <= 0:
        why = f"'{column}' does not give one positive number for each market"
        return Sizes(equal, f"as if they were the same size, since {why}")
    return Sizes(by_market.first(), f"weighted by '{column}'")
