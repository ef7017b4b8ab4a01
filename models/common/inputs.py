"""A model's tables, read and checked. Nothing here loads JAX, so `demandzoo check` is quick."""

import html
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

import pandas as pd

from demandzoo.models.common.pages import notice_lines, notices

Program = Callable[[Any], None]
Priors = Mapping[str, Any] | str | None


class Inputs:
    """A family's subclass turns its tables into `data` and passes that to this constructor.

    `tables` and `options` are the keyword arguments that build the same model again. The family's
    model inherits from that subclass and from `Model`, which makes use of `priors` and `program`.
    """

    name: ClassVar[str]

    def __init__(
        self,
        data: Any,
        *,
        tables: Mapping[str, pd.DataFrame] | None = None,
        options: Mapping[str, Any] | None = None,
        axes: Mapping[str, Mapping[str, list[str]]] | None = None,
        warnings: Iterable[str] = (),
        priors: Priors = None,
        program: Program | None = None,
    ) -> None:
        self._data = data
        self.tables, self.options = dict(tables or {}), dict(options or {})
        self.axes = dict(axes or {})  # site: {axis: labels}
        self.warnings = list(warnings)
        self.priors = dict(priors) if isinstance(priors, Mapping) else priors

    @property
    def rows(self) -> int:
        """The length of the data's axis of households, bills or markets."""
        return 0

    def describe(self) -> str:
        """The data, in a few lines."""
        return f"A {self.name} model."

    def __repr__(self) -> str:
        return "\n".join([self.describe(), *notice_lines(self.warnings)])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.describe())}</pre>{notices(self.warnings)}"
