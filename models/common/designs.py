"""What a simulated design gives."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from demandzoo.models.common.model import Model


@dataclass(frozen=True, repr=False)
class Simulation:
    """Simulated `tables`, the `truth` behind them by parameter, and a `model` ready to fit.

    Each table is also an attribute. `options` are the model's keywords for these tables.
    """

    family: type[Model]
    tables: dict[str, pd.DataFrame]
    truth: pd.Series
    options: dict[str, Any]

    @functools.cached_property
    def model(self) -> Any:
        build: Callable[..., Model] = self.family
        return build(**self.tables, **self.options)

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name not in vars(self).get("tables", {}):
            raise AttributeError(name)
        return self.tables[name]

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name} ({len(table):,} rows)" for name, table in self.tables.items())
        return f"Simulated {self.family.name} tables: {sizes}."


def truth_of(values: Mapping[str, float]) -> pd.Series:
    return pd.Series(values, name="value", dtype=float).rename_axis("parameter")
