"""The screens of a table of products."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from demandzoo.models.common.screens import repeats, scales, values
from demandzoo.models.common.screens.findings import Finding, Screens
from demandzoo.models.common.screens.groupings import Grouping, groupings_in
from demandzoo.models.market.inputs.data import Markets, Products
from demandzoo.models.market.inputs.reading import FORMULAS, Reader
from demandzoo.models.tables.errors import first_few
from demandzoo.models.tables.table import Table

_NEAR_ZERO = 0.0101  # an outside share
_GIVE_A_SIZE = (
    "Divide sales by the potential market, which counts those who buy none of these products. If "
    "its size is a guess, try several."
)


class ProductScreens:
    def __init__(
        self,
        table: Table,
        products: Products,
        data: Markets,
        reader: Reader,
        options: Mapping[str, Any],
    ) -> None:
        self.table = table
        self.products = products
        self.options = options
        self.shares = data.rows(data.observed_shares)
        self.outcome = options["shares"] if options["shares"] in table else options["sales"]
        self.market, self.markets = pd.factorize(products.market)
        terms = (x for keyword in FORMULAS for x in reader.designs[keyword].numeric_columns)
        self.terms = [x for x in dict.fromkeys(terms) if x != options["prices"]]

    def all(self) -> Screens:
        table = self.table
        prices = self.options["prices"]
        read = [prices, self.options["sales"], *self.terms]
        return {
            "totals": lambda: values.totals(table, {self.outcome: self.shares}, self._groupings),
            "sentinels": lambda: values.sentinels(table, values.numbers_in(table, read), [prices]),
            "currencies": lambda: scales.currencies(table, [prices]),
            "scale": self.scale,
            "outside share": self.outside_share,
            "duplicates": lambda: repeats.duplicates(table, self._duplicated),
            "copied shares": self.copied_shares,
            "trimmed tails": self.trimmed_tails,
        }

    @functools.cached_property
    def _groupings(self) -> list[Grouping]:
        options = self.options
        left_out = [options[key] for key in ("prices", "shares", "sales", "market_size")]
        return groupings_in(self.table, [options["market_ids"]], left_out)

    @functools.cached_property
    def _step(self) -> float:
        return repeats.resolution_of(self.shares)

    @functools.cached_property
    def _duplicated(self) -> np.ndarray:
        """Whatever their ids, since a market that is entered twice has two."""
        products = self.products
        rest = [products.prices, *products.characteristics.T, *products.costs.T]
        return repeats.duplicated_rows(self.shares, rest)

    def copied_shares(self) -> Finding | None:
        rows = np.delete(np.arange(len(self.shares)), self._duplicated)
        product = pd.factorize(self.products.product)[0][rows]
        order = np.argsort(product, kind="stable")
        sequences = [
            repeats.Sequence(rows[order], product[order], "the same product in the market before"),
            repeats.Sequence(rows, None, "the row before"),
        ]
        return repeats.copies(self.table, self.outcome, self.shares, self._step, sequences)

    def trimmed_tails(self) -> Finding | None:
        return values.cliffs(self.table, self.outcome, self.shares, self._step, ["lower"])

    def scale(self) -> Finding | None:
        """Products, firms and nests may differ at will, so only whole markets are compared."""
        inside = np.bincount(self.market, self.shares)[self.market]
        amounts = [
            scales.Amount.of(self.options["prices"], self.products.prices),
            scales.Amount.of(self.outcome, inside, 2 * scales.FAR),
            *scales.terms_of(self.table, self.terms),
        ]
        first_rows = np.unique(self.market, return_index=True)[1][self.market]
        of_markets = [x for x in self._groupings if (x.codes == x.codes[first_rows]).all()]
        return scales.scales(self.table, amounts, of_markets, ())

    def outside_share(self) -> Finding | None:
        outside = 1 - np.bincount(self.market, self.shares)
        is_tiny = outside < _NEAR_ZERO
        if is_tiny.mean() >= 0.1 or (outside < _NEAR_ZERO / 10).any():
            place = self.table.place_of(np.flatnonzero(is_tiny[self.market]))
            return Finding(
                f"{place}: the outside share is only {np.median(outside[is_tiny]):.2%}, in market "
                f"{first_few(self.markets[is_tiny])}. The shares were probably scaled to add to "
                "nearly one. Then almost no one can stop buying, and markups and the effects of "
                "mergers are overstated.",
                _GIVE_A_SIZE,
                outside.min(),
            )
        if len(outside) >= 5 and np.ptp(outside) < 1e-4 * (1 - outside.mean()):
            return Finding(
                f"{self.table.name}: the outside share is {outside.mean():.1%} in every market, so "
                "the shares were probably scaled to it. Total sales then seem not to respond to "
                "prices.",
                _GIVE_A_SIZE,
                outside.mean(),
            )
        return None
