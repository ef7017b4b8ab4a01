"""The table's side of the choice model. A plain logit is the case of no nest columns."""

from dataclasses import dataclass

import numpy as np

from demandzoo.models.market.inputs.data import Products
from demandzoo.models.tables.errors import DataError
from demandzoo.models.tables.table import Table

_APART = 2.6  # standard errors by which an estimate may lie out of bounds


@dataclass(frozen=True)
class Nests:
    """The columns that group close substitutes, the outer first."""

    columns: list[str]

    def labels(self, table: Table) -> np.ndarray:
        """Each row's nest, as [row, level]."""
        labels = [table.labels(column, "nests") for column in self.columns]
        return np.array(labels, object).reshape(len(labels), len(table)).T

    def refuse_idle(self, table: Table, products: Products) -> None:
        """A level of nests that groups nothing has no parameter to estimate."""
        if len(self.columns) > 2:
            table.problems.append(
                "`nests` has more than two columns. Give one or two, outer first."
            )
        counts = [*(products.nest_codes().max(0, initial=0) + 1), len(table)]
        for depth, column in enumerate(self.columns):
            if counts[depth] == counts[depth + 1]:
                is_inner = depth == len(self.columns) - 1
                part = "product" if is_inner else f"value of '{self.columns[-1]}'"
                table.problems.append(
                    f"{table.name}: no nest of '{column}' holds more than one {part} in a market. "
                    "Choose other `nests`, with the outer level first."
                )

    @property
    def endogenous_terms(self) -> list[str]:
        """What needs instruments, beside price."""
        return [f"the share within {column}" for column in self.columns]

    def faults(self, estimate: np.ndarray, covariance: np.ndarray) -> list[str]:
        """A warning if an unconstrained estimate of the nesting breaks 0 ≤ outer ≤ inner ≤ 1."""
        differences = np.diff(np.eye(len(estimate) + 2), axis=0)
        gaps = differences @ [0, *estimate, 1]
        errors = np.sqrt(np.diag(differences[:, 1:-1] @ covariance @ differences[:, 1:-1].T))
        if (gaps > -np.maximum(_APART * errors, 0.02)).all():
            return []
        levels = zip(self.columns, estimate, strict=True)
        listed = " and ".join(f"{value:.2f} for {column}" for column, value in levels)
        return [
            f"The data would put nesting at {listed}. It must lie between 0 and 1, and be larger "
            "for the inner level, so the prior keeps the estimate within those bounds. Swap or "
            "drop `nests`."
        ]


def nest_names(products: Products) -> np.ndarray:
    """[name, row]: a row's outer nest goes by its label, and its inner one by OUTER/INNER."""
    if not products.nests.shape[1]:
        raise DataError("`remove_nests` needs a fit with `nests`. Use `remove` for products.")
    return np.array([products.nests[:, 0], ["/".join(row) for row in products.nests]], object)
