"""A counterfactual's changes, as one entry for each product."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from demandzoo.models.market.data import Markets, Products, padded
from demandzoo.models.market.economics import Change
from demandzoo.models.tables.errors import DataError, first_few, suggestion
from demandzoo.models.tables.table import (
    Amounts,
    Names,
    amounts_by,
    as_label,
    names_in,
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
    products: Products  # the fitted ones, then any that are added
    old: np.ndarray
    new: np.ndarray
    owner: np.ndarray
    amounts: list[np.ndarray]  # cost change, tax and tax rate
    held: np.ndarray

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
        ids, owner = products.product, products.firm.copy()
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
        removed, held = among(remove, ids, "remove", notes), among(hold, ids, "hold", notes)
        return cls(products, old, ~removed, owner, numbers, held)

    def change(self, data: Markets) -> Change:
        """For every market of `data`, which has a row for each of `products`."""
        cost_change, tax, tax_rate = self.amounts
        fields = pd.factorize(self.owner)[0], self.new, 1 + cost_change, tax, tax_rate, self.held
        owner, *rest = (padded(x, data.slots, data.arrays.sold.shape) for x in fields)
        return Change._make([owner[:, :, None] == owner[:, None], *rest])
