"""A counterfactual's changes, as one entry for each product."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from demandzoo.models.market.inputs.arguments import MarketInputs
from demandzoo.models.market.inputs.data import Agents, Markets, Products, arrays_of, padded
from demandzoo.models.market.inputs.nests import nest_names
from demandzoo.models.market.questions.equilibria import Change
from demandzoo.models.tables.errors import DataError, first_few, one_of, suggestion
from demandzoo.models.tables.ids import (
    Amounts,
    ById,
    Names,
    amounts_by,
    as_label,
    names_in,
    pairs_in,
    spelt_as,
    values_by_id,
)


def among(named: Names | None, ids: np.ndarray, keyword: str, notes: list[str]) -> np.ndarray:
    """Which of `ids` are named. A name that matches none is an error."""
    known = dict.fromkeys(ids)
    names = spelt_as(map(as_label, names_in(named)), known, keyword, notes)
    if unknown := [name for name in names if name not in known]:
        raise DataError(
            f"`{keyword}` names {first_few(unknown)}, which is "
            f"unknown.{suggestion(unknown[0], known)} Choose among: {first_few(known, 20)}."
        )
    return np.isin(ids, names)


@dataclass(frozen=True)
class Scenario:
    """What a counterfactual changes. Each array has an entry for each of `products`."""

    products: Products  # the fitted ones, then any that are added
    old: np.ndarray  # whether it is sold before the change
    new: np.ndarray  # and after it
    owner: np.ndarray  # after the change
    amounts: list[np.ndarray]  # cost change, tax and tax rate
    held: np.ndarray
    prices: np.ndarray  # those that are set, and NaN for the rest
    redesigned: Products | None = None  # with new characteristics

    @classmethod
    def of(
        cls,
        fitted: Products,
        added: Products | None,
        merge: Names | None,
        owners: Amounts | None,
        amounts: dict[str, Amounts | float | None],
        remove: Names | None,
        hold: Names | None,
        notes: list[str],
    ) -> "Scenario":
        products = fitted if added is None else fitted.joined(added)
        if added is not None:
            among(list(added.market), fitted.market, "add", notes)
            if products.index.has_duplicates:
                twice = first_few(products.product[products.index.duplicated()])
                raise DataError(f"`add` repeats the product {twice}. Give it new `product_ids`.")
        ids = products.product
        owner = products.firm.copy()
        merging = among(merge, owner, "merge", notes)
        if merge is not None and len(set(owner[merging])) < 2:
            raise DataError("`merge` needs two or more firm ids, as in 3,7.")
        owner[merging] = owner[merging][:1]
        buyers = values_by_id(owners, ids, "owners", notes)
        firms = spelt_as(map(as_label, buyers.values()), products.firm, "owners", notes)
        for product, firm in zip(buyers, firms, strict=True):
            owner[among([product], ids, "owners", notes)] = firm
        numbers = [
            amounts_by(amount, ids, keyword, notes, above=-np.inf if keyword == "tax" else -1)
            for keyword, amount in amounts.items()
        ]
        old = np.arange(len(ids)) < len(fitted.product)
        removed = among(remove, ids, "remove", notes)
        held = among(hold, ids, "hold", notes)
        return cls(products, old, ~removed, owner, numbers, held, np.full(len(ids), np.nan))

    def without_nests(self, names: Names | None, notes: list[str]) -> "Scenario":
        """The same, with the products of the named nests withdrawn."""
        if names is None:
            return self
        labels = nest_names(self.products)
        gone = among(names, labels.ravel(), "remove_nests", notes).reshape(labels.shape).any(0)
        return replace(self, new=self.new & ~gone)

    def priced(
        self, prices: Amounts | None, price_change: Amounts | float | None, notes: list[str]
    ) -> "Scenario":
        """The same, with these prices set, in levels or as proportional changes."""
        ids = self.products.product
        old = self.products.prices
        levels = amounts_by(prices, ids, "prices", notes, above=0)
        changes = amounts_by(price_change, ids, "price_change", notes, above=-1)
        changed = np.full(len(ids), price_change is not None)
        if isinstance(price_change, Mapping) or "=" in str(price_change):
            changed = np.isin(ids, list(values_by_id(price_change, ids, "price_change", notes)))  # type: ignore[arg-type]
        if (twice := ((levels > 0) & changed) | (((levels > 0) | changed) & self.held)).any():
            raise DataError(
                f"The price of {first_few(dict.fromkeys(ids[twice]))} is given by more than one of "
                "`prices`, `price_change` and `hold`. Keep one."
            )
        new = np.where(changed, old * (1 + changes), np.where(levels > 0, levels, np.nan))
        return replace(self, prices=new, held=self.held | ~np.isnan(new))

    @property
    def merging(self) -> np.ndarray:
        """The products of the firms that gain or lose a product."""
        moved = self.owner != self.products.firm
        return np.isin(self.products.firm, [*self.owner[moved], *self.products.firm[moved]])

    @property
    def touched(self) -> np.ndarray:
        """The products of the firms that the change falls on, market by market."""
        direct = self.merging | (self.old != self.new) | ~np.isnan(self.prices)
        direct |= np.any(self.amounts, 0)
        if (new := self.redesigned) is not None:
            for name in ("characteristics", "random", "costs", "nests"):
                direct |= (getattr(new, name) != getattr(self.products, name)).any(1)
        by_firm = pd.Series(direct).groupby([self.products.market, self.owner])
        return by_firm.transform("any").to_numpy()

    def repriced_by(self, reprice: str) -> "Scenario":
        """The same, with prices held for the firms that do not respond."""
        one_of("reprice", reprice, ("all", "own", "none"))
        free = self.touched if reprice == "own" else np.full(len(self.held), reprice == "all")
        return replace(self, held=self.held | (~free & self.old))

    def change(self, data: Markets, agents: dict[str, Agents]) -> Change:
        """The scenario as padded arrays. `data` has a row for each of `products`."""

        def by_market(rows: np.ndarray, fill: float = 0) -> Any:  # `jit` makes it a JAX array
            return padded(rows, data.slots, data.arrays.sold.shape, fill)

        cost_change, tax, tax_rate = self.amounts
        owner = by_market(pd.factorize(self.owner)[0])
        arrays = None
        if self.redesigned is not None:
            arrays = arrays_of(self.redesigned, agents)[0]._replace(sold=data.arrays.sold)
        return Change(
            ownership=owner[:, :, None] == owner[:, None],
            sold=by_market(self.new),
            cost=by_market(1 + cost_change),
            tax=by_market(tax),
            tax_rate=by_market(tax_rate),
            held=by_market(self.held),
            prices=by_market(self.prices, np.nan),
            redesigned=arrays,
        )


def redesigned(inputs: MarketInputs, changes: ById, notes: list[str]) -> Products:
    """The fitted products with new values, which are given as PRODUCT:COLUMN=VALUE."""
    table = inputs.table.afresh()
    reader = inputs.reader
    cells = dict[tuple[str, str], object]()
    used = [column for keyword in reader.formulas for column in reader.designs[keyword].columns]
    used = [
        x for x in dict.fromkeys([*used, *reader.nests.columns]) if x != inputs.options["prices"]
    ]
    absorbed = [table.header(column) for column in inputs.options["absorb"] or ()]
    used = [column for column in used if table.header(column) not in absorbed]
    for key, value in pairs_in(changes, "characteristics"):
        product, _, column = key.rpartition(":")
        if not product or table.header(column) not in map(table.header, used):
            raise DataError(
                f"`characteristics` cannot change '{key}'. Write PRODUCT:COLUMN=VALUE, where the "
                f"column is one that the model uses: {first_few(used, 20) or 'there is none'}."
            )
        if str(cells.setdefault((product, column), value)) != str(value):
            raise DataError(f"`characteristics` gives '{key}' two values. Keep one.")
        rows = among([product], inputs.products.product, "characteristics", notes)
        if numeric := pd.api.types.is_numeric_dtype(table[column]):
            if not np.isfinite(number := pd.to_numeric(value, errors="coerce")):
                raise DataError(f"`characteristics` is {value!r} for '{key}'. Give a number.")
            value = int(number) if number % 1 == 0 else number
        old = table[column].to_numpy(None if numeric else object)
        table = table.with_column(
            column, np.where(rows, np.asarray(value, None if numeric else object), old)
        )
    products = reader.products(table)
    table.problems.raise_any()
    if inputs.moments:
        notes.append("Marginal costs stay as they were. To change them too, use `cost_change`.")
    return products
