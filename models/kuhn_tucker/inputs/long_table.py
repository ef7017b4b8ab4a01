"""A table with a row for each household and good, as arrays by household and good."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from demandzoo.models.tables.errors import first_few
from demandzoo.models.tables.limits import require_memory, within
from demandzoo.models.tables.table import Table


@dataclass(frozen=True)
class LongTable:
    table: Table
    household: np.ndarray  # [row], numbered in order of first appearance
    good: np.ndarray  # [row]
    goods: pd.Index

    @classmethod
    def of(
        cls, table: Table, household: str, good: str, goods: pd.Index | None = None
    ) -> "LongTable":
        """Place each row. `goods` are those of the fitted table, if this is another."""
        ids = table.labels(household, "household")
        labels = table.labels(good, "good")
        table.problems.raise_any()
        if goods is None:
            goods = pd.Index(pd.unique(labels), name="good")
            within("goods", len(goods), table.name, "Group the goods into fewer.")
        places = goods.get_indexer(labels)
        remedy = f"Give only these: {first_few(goods, 20)}."
        table.refuse(places < 0, good, "the fitted table has no such good", remedy)
        table.refuse(
            pd.MultiIndex.from_arrays([ids, labels]).duplicated(keep=False),
            good,
            f"one '{household}' has this good more than once",
            "Keep one row for each household and good, with the sum of its quantities.",
        )
        table.problems.raise_any()
        return cls(table, pd.factorize(ids)[0], places, goods)

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.household.max()) + 1, len(self.goods)

    @property
    def first_rows(self) -> np.ndarray:
        """Each household's."""
        return np.unique(self.household, return_index=True)[1]

    def cells(self, by_row: np.ndarray, fill: ArrayLike) -> np.ndarray:
        """Values as [household, good, ...], with `fill` where there is no row."""
        shape = (*self.shape, *by_row.shape[1:])
        require_memory(4 * np.prod(shape, dtype=float), "This survey", "Fit a sample of it.")
        cells = np.full(shape, fill, by_row.dtype)
        cells[self.household, self.good] = by_row
        return cells

    def mean_by_good(self, by_row: np.ndarray) -> np.ndarray:
        return pd.DataFrame(by_row).groupby(self.good).mean().to_numpy()

    def by_household(self, by_row: np.ndarray, column: str) -> np.ndarray:
        """A column of numbers that must be the same on all of a household's rows."""
        first = by_row[self.first_rows]
        self.table.refuse(
            np.abs(by_row - first[self.household]) > 1e-9 * np.abs(by_row),
            column,
            "this differs from the household's first row",
            "Give the household's own value, the same on each of its rows.",
        )
        return first

    def households(self, id_column: str) -> Table:
        """Each household's first row, labelled by its id."""
        first = self.table.take(self.first_rows)
        ids = pd.Index(first[id_column], name="household")
        return replace(first, frame=first.frame.set_axis(ids))

    def varying_columns(self) -> tuple[str, ...]:
        """Those that differ between the rows of some household."""
        first = self.first_rows[self.household]
        frame = self.table.frame
        codes = {name: pd.factorize(frame[name])[0] for name in frame}
        return tuple(name for name, x in codes.items() if (x != x[first]).any())
