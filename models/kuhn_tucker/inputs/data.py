"""A survey of purchases as the arrays that the program takes."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from demandzoo.kernels.layouts import STATIC
from demandzoo.models.common.surveys.inputs.structure import Structure


class Typical(NamedTuple):
    """Averages and spreads of the fitted table. They centre the model and scale its priors."""

    quantity: np.ndarray  # [good]: the median among its buyers
    log_price: np.ndarray  # [good]
    log_outside: np.ndarray  # of the spending on the outside good
    covariates: np.ndarray  # [good, term]
    covariate_sd: np.ndarray  # [term], about each good's mean


@dataclass(frozen=True, eq=False)
class Purchases:
    """`model.data`. To generate data, use `data._replace(quantity=None)`.

    A good that is not available to a household has a quantity of zero, and its typical price.
    """

    quantity: np.ndarray  # [household, good]
    price: np.ndarray  # [household, good]
    budget: np.ndarray  # [household]
    available: np.ndarray  # [household, good]
    covariates: np.ndarray  # [household, good, term], centred for each good and standardised
    typical: Typical
    errors: str = field(metadata=STATIC)
    scale_by_good: bool = field(metadata=STATIC)
    nodes: int | None = field(metadata=STATIC)
    structure: Structure = field(default_factory=Structure)

    @property
    def has_closed_form(self) -> bool:
        """Whether the density needs no quadrature."""
        return self.errors == "gumbel" and not self.scale_by_good

    def take(self, rows: np.ndarray) -> "Purchases":
        """These households. The priors keep the scales of the whole table."""
        fields = ("quantity", "price", "budget", "available", "covariates")
        given = {name: x for name in fields if (x := getattr(self, name)) is not None}
        taken = {name: x[rows] for name, x in given.items()}
        return self._replace(**taken, structure=self.structure.take(rows))

    def _replace(self, **changes: Any) -> "Purchases":
        return dataclasses.replace(self, **changes)
