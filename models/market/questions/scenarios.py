"""A counterfactual's changes, as one entry for each product."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from demandzoo.models.market.inputs.arguments import MarketInputs
from demandzoo.models.market.inputs.data import Agents, Markets, Products, arrays_of, padded
from demandzoo.models.market.inputs.nests import nest_names
from demandzoo.models.market.inputs.options import conduct_of
from demandzoo.models.market.questions.equilibria import Change
from demandzoo.models.tables.errors import DataError, first_few, one_of, suggestion
from demandzoo.models.tables.ids import (
    Amounts,
    ById,
    Names,
    amounts_by,
    as_label,
    is_by_id,
    names_in,
    pairs_in,
    quoting_hint,
    rates_by,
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
            + quoting_hint(known)
        )
    return np.isin(ids, names)


@dataclass(frozen=True)
class Scenario:
    """What a counterfactual changes. Each array has an entry for each of `products`."""

    products: Products  # the fitted ones, then any that are added
    old: np.ndarray  # whether it is sold before the change
    new: np.ndarray  # and after it
    merged: np.ndarray  # the owner after any merger, and before any product is sold on
    owner: np.ndarray  # after the change
    amounts: list[np.ndarray]  # cost change, tax and tax rate
    held: np.ndarray
    prices: np.ndarray  # those that are set, and NaN for the rest
    redesigned: Products | None = None  # with new characteristics
    conduct: float | None = None  # the weight on rivals' profits, if that changes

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
        merged = products.firm.copy()
        merging = among(merge, merged, "merge", notes)
        if merge is not None and len(set(merged[merging])) < 2:
            raise DataError("`merge` needs two or more firm ids, as in 3,7.")
        merged[merging] = merged[merging][:1]
        successors = dict(zip(products.firm, merged, strict=True))
        owner = merged.copy()
        buyers = values_by_id(owners, ids, "owners", notes)
        firms = spelt_as(map(as_label, buyers.values()), products.firm, "owners", notes)
        for product, firm in zip(buyers, firms, strict=True):
            owner[among([product], ids, "owners", notes)] = successors.get(firm, firm)
        numbers = [
            (amounts_by if keyword == "tax" else rates_by)(amount, ids, keyword, notes)
            for keyword, amount in amounts.items()
        ]
        old = np.arange(len(ids)) < len(fitted.product)
        removed = among(remove, ids, "remove", notes)
        held = among(hold, ids, "hold", notes)
        no_prices = np.full(len(ids), np.nan)
        return cls(products, old, ~removed, merged, owner, numbers, held, no_prices)

    def with_efficiencies(self, savings: Amounts | float | None, notes: list[str]) -> "Scenario":
        """The same, with each firm's saving on the products that it keeps."""
        if savings is None:
            return self
        firms = self.products.firm
        saved = amounts_by(savings, firms, "efficiencies", notes)
        if not ((saved >= 0) & (saved < 1)).all():
            raise DataError(
                "`efficiencies` must be at least 0 and below 1. Give 0.05 for a saving of 5%, and "
                "use `cost_change` for a rise."
            )
        if not is_by_id(savings):
            if not (merging := np.isin(self.merged, self.merged[self.merged != firms])).any():
                raise DataError(
                    "One number for `efficiencies` is for the firms of `merge`. Give those, or "
                    "name each firm, as in 3=0.05."
                )
            saved = saved * merging
        cost_change, *taxes = self.amounts
        kept = 1 - saved * ~self.divested
        return replace(self, amounts=[(1 + cost_change) * kept - 1, *taxes])

    def with_conduct(self, conduct: float | None) -> "Scenario":
        """The same, with this weight on rivals' profits after the change."""
        if conduct is None:
            return self
        return replace(self, conduct=float(conduct_of(conduct, may_estimate=False)))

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
        if is_by_id(price_change):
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
        return np.isin(self.merged, [*self.owner[moved], *self.merged[moved]])

    @property
    def divested(self) -> np.ndarray:
        """The products that are sold on by a firm whose products do not all go to one owner."""
        owners = pd.Series(self.owner).groupby(self.merged).transform("nunique").to_numpy()
        return (self.owner != self.merged) & (owners > 1)

    @property
    def sellers(self) -> np.ndarray:
        """Each product's old owner. A divested one also has its buyer, as in "3 to 7"."""
        firm = self.products.firm
        return np.where(self.divested, firm + " to " + self.owner, firm)

    @property
    def touched(self) -> np.ndarray:
        """The products of the firms that the change falls on, market by market."""
        direct = self.merging | (self.old != self.new) | ~np.isnan(self.prices)
        direct |= np.any(self.amounts, 0) | (self.conduct is not None)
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
            conduct=None if self.conduct is None else jnp.full(len(owner), self.conduct),
        )


def unsold_notes(
    changes: dict[str, object], scenario: Scenario, solved_rows: np.ndarray
) -> list[str]:
    """A warning for each keyword that names a product or firm which no solved market has."""
    products = scenario.products
    notes = []
    for keyword, given in changes.items():
        is_of_firms = keyword in ("merge", "efficiencies")
        ids = products.firm if is_of_firms else products.product
        names = spelt_as(_ids_named_by(keyword, given), ids, keyword, [])
        solved = set(ids[solved_rows])
        if not (unsold := [name for name in names if name not in solved]):
            continue
        note = (
            f"`{keyword}` names the {'firm' if is_of_firms else 'product'} {first_few(unsold)}, "
            "which is in none of the markets that were solved, so that changes nothing."
        )
        if keyword == "cost_change" and set(unsold) & set(products.firm):
            note += " It takes product ids. For a firm's saving, use `efficiencies`."
        notes.append(note)
    return notes


def _ids_named_by(keyword: str, given: Any) -> list[str]:
    if keyword in ("merge", "remove", "hold"):
        return list(map(as_label, names_in(given)))
    keys = [key for key, _ in pairs_in(given, keyword)] if is_by_id(given) else []
    if keyword == "characteristics":
        keys = [key.rpartition(":")[0] for key in keys]
    return list(dict.fromkeys(keys))


def redesigned(inputs: MarketInputs, changes: ById, notes: list[str]) -> Products:
    """The fitted products with new values, which are given as PRODUCT:COLUMN=VALUE."""
    table = inputs.table.afresh()
    reader = inputs.reader
    cells = dict[tuple[str, str], object]()
    absorbed = [table.header(column) for column in inputs.options["absorb"] or ()]
    used = [column for column in reader.used_columns if table.header(column) not in absorbed]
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
    if not inputs.has_cost_equation:
        notes.append("Marginal costs stay as they were. To change them too, use `cost_change`.")
    return products
