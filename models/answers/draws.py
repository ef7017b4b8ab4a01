"""The posterior draws behind the rows of an answer's table.

They travel in the table's `attrs`, and a row's are found by its sd and interval. So they survive
any selection or reordering, and a row whose numbers were changed has none.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from demandzoo.models.tables.errors import DataError, whole_number

_KEY = "draws"
_SPREAD = ["sd", "q2.5", "q97.5"]
_MOST_KEPT = 5_000_000  # numbers, for one table


class _Block(NamedTuple):
    spreads: np.ndarray  # [row, statistic]
    draws: np.ndarray  # [draw, row]


class _Kept(str):
    """Pandas copies `attrs` at every step, and writes them as JSON. To both this is short text."""

    blocks: list[_Block]

    @classmethod
    def of(cls, blocks: list[_Block]) -> Self:
        kept = cls("see dz.draws")
        kept.blocks = blocks
        return kept

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)


def _blocks(table: pd.DataFrame | pd.Series) -> list[_Block]:
    return getattr(table.attrs.get(_KEY), "blocks", [])


def _holding(table: pd.DataFrame, blocks: list[_Block]) -> pd.DataFrame:
    table.attrs.pop(_KEY, None)
    if 0 < sum(block.draws.size for block in blocks) <= _MOST_KEPT:
        table.attrs[_KEY] = _Kept.of(blocks)
    return table


def with_draws(table: pd.DataFrame, values: np.ndarray) -> pd.DataFrame:
    """A table of intervals that keeps the [draw, row] `values` behind it, unless they are many."""
    return _holding(table, [_Block(table[_SPREAD].to_numpy(copy=True), values)])


class Parts:
    """The pieces of one table. It lets go of their draws as soon as those are too many to keep."""

    def __init__(self, tables: Iterable[pd.DataFrame] = ()) -> None:
        self._tables: list[pd.DataFrame] = []
        self._blocks: list[_Block] = []
        self._numbers = 0.0
        for table in tables:
            self.append(table)

    def append(self, table: pd.DataFrame) -> None:
        blocks = _blocks(table)
        self._numbers += sum(x.draws.size for x in blocks) if blocks or table.empty else np.inf
        self._blocks = [*self._blocks, *blocks] if self._numbers <= _MOST_KEPT else []
        self._tables.append(_holding(table.copy(deep=False), []))

    def joined(self, **keywords: Any) -> pd.DataFrame:
        """The keywords are those of `pd.concat`."""
        return _holding(pd.concat(self._tables, **keywords), self._blocks)


def draws(rows: pd.DataFrame | pd.Series) -> pd.DataFrame | pd.Series:
    """The posterior draws behind some rows of an answer. Any function of them has an interval.

    Each draw is labelled as in "3 of 200". Answers from one fit with the same number of `draws` use
    the same ones, so they can be combined. A table of over five million numbers keeps none.

    Args:
        rows: A table from `elasticities`, `counterfactual` or another question, or any of its rows.

    Returns:
        A column of draws for each row, or a Series for a single row.

    Examples:
        >>> total = dz.draws(result.total)
        >>> (total["compensating_variation"] - total["tax_revenue"]).quantile([0.025, 0.975])
    """
    is_one_row = isinstance(rows, pd.Series)
    table = rows.to_frame().T if is_one_row else rows
    if not (isinstance(table, pd.DataFrame) and set(_SPREAD) <= set(table.columns)):
        raise DataError("Give `dz.draws` whole rows of an answer's table, such as `result.total`.")
    known = {
        spread.tobytes(): block.draws[:, row]
        for block in _blocks(rows)
        for row, spread in enumerate(block.spreads)
    }
    found = [known.get(spread.tobytes()) for spread in table[_SPREAD].to_numpy(float)]
    if not found or any(column is None for column in found):
        raise DataError(
            "These rows have no draws. Take the draws before you change, join or save the table. "
            f"A table that would need over {_MOST_KEPT:,} numbers keeps no draws: ask for fewer "
            "rows, or lower `draws`."
        )
    values = np.column_stack(found)  # type: ignore[arg-type]
    labels = pd.Index([f"{n + 1} of {len(values)}" for n in range(len(values))], name="draw")
    if is_one_row:
        return pd.Series(values[:, 0], labels, name=rows.name)
    return pd.DataFrame(values, labels, table.index)


def as_matrix(table: pd.DataFrame, decimals: int = 2) -> pd.DataFrame:
    """An answer as a paper prints it, with each mean followed by its sd in brackets.

    The last level of the index becomes the columns. The result holds text, and is ready for
    pandas' `to_latex`, `to_markdown`, `to_html` or `to_excel`.

    Args:
        table: A table of elasticities, or any other with the columns `mean` and `sd`.
        decimals: How many to show.

    Examples:
        >>> dz.as_matrix(fit.elasticities().loc["marshallian"])
    """
    if not (isinstance(table, pd.DataFrame) and {"mean", "sd"} <= set(table.columns)):
        raise DataError("Give `dz.as_matrix` a table with the columns `mean` and `sd`.")
    whole_number("decimals", decimals, 0)
    pairs = table[["mean", "sd"]].to_numpy(float)
    texts = [f"{x:z.{decimals}f} ({sd:.{decimals}f})" if np.isfinite(x) else "" for x, sd in pairs]
    cells = pd.Series(texts, table.index, object)
    if table.index.nlevels == 1:
        return cells.to_frame("mean (sd)")
    rows = table.index.droplevel(-1).unique()
    columns = table.index.get_level_values(-1).unique()
    return cells.unstack(fill_value="").reindex(index=rows, columns=columns)
