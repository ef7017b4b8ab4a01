"""A model's tables, read and checked. Nothing here loads JAX, so `demandzoo check` is quick."""

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from demandzoo.models.answers.checks import Check
from demandzoo.models.answers.pages import notice_lines
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.screens.findings import Screens, run_screens

Data = TypeVar("Data")
Program = Callable[[Any], None]
Priors = Mapping[str, object] | str | None
Axes = Mapping[str, list[str]]
_LARGEST_SUMMARISED = 200  # a site of a user's own that is larger than this is not summarised


class Inputs(Generic[Data]):
    """A family's subclass turns its tables into `data`, and passes that to this constructor.

    `tables` and `options` are the keyword arguments that build the same model again. `priors` and
    `program` are only kept here, for the model's `Definition`.
    """

    name: str

    def __init__(
        self,
        data: Data,
        *,
        tables: Mapping[str, pd.DataFrame] | None = None,
        options: Mapping[str, Any] | None = None,
        axes: Mapping[str, Axes] | None = None,
        warnings: Iterable[str] = (),
        priors: Priors = None,
        program: Program | None = None,
    ) -> None:
        self.data = data
        self.tables = dict(tables or {})
        self.options = dict(options or {})
        self.axes = dict(axes or {})  # by site
        self.warnings = list(warnings)
        self.priors = dict(priors) if isinstance(priors, Mapping) else priors
        self.program = program

    @property
    def rows(self) -> int:
        """The length of the data's axis of households, bills or markets."""
        return 0

    def describe(self) -> str:
        """The data, in a few lines."""
        return f"A {self.name} model."

    def screens(self) -> Screens:
        """What to look for in the tables, by name."""
        return {}

    @functools.cached_property
    def screened(self) -> list[Check]:
        return run_screens(self.screens())

    @property
    def all_warnings(self) -> list[str]:
        """What the screens found, and then the notes from reading the tables."""
        return [*(check.warning for check in self.screened if check.warning), *self.warnings]

    def __repr__(self) -> str:
        return "\n".join([self.describe(), *notice_lines(self.all_warnings)])

    def site_axes(self, name: str, shape: tuple[int, ...]) -> Axes:
        axes = self.axes.get(name, {})
        if tuple(map(len, axes.values())) == shape:
            return axes
        return {f"{name}_dim_{i}": list(map(str, range(size))) for i, size in enumerate(shape)}

    def parameters(self, draws: Draws) -> Draws:
        """The population-level scalars, by label, from arrays that start [chain, draw]."""
        scalars = {}
        for name in dict.fromkeys([*(name for name in self.axes if name in draws), *draws]):
            values = draws[name]
            if name not in self.axes and values[0, 0].size > _LARGEST_SUMMARISED:
                continue
            labels = self.site_axes(name, values.shape[2:]).values()
            flat = np.reshape(values, (*values.shape[:2], -1))
            for place, label in enumerate(itertools.product(*labels)):
                scalars[f"{name}[{','.join(label)}]" if label else name] = flat[..., place]
        return scalars
