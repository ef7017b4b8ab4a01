"""Tables that summarise draws, and their files."""

import math
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy  # it loads `sparse` on first use
from numpy.typing import ArrayLike

from demandzoo.models.answers.draws import Parts, with_draws
from demandzoo.models.tables.errors import whole_number
from demandzoo.models.tables.ids import Names, names_in
from demandzoo.models.tables.table import Table

Draws = dict[str, np.ndarray]
"""Each site's draws, with the chains laid end to end on the first axis.

A fit adds the sampler's statistics, under names like `sample_stats.diverging`.
"""

STATISTICS = ["mean", "sd", "q2.5", "q97.5"]


def sites_of(posterior: Draws) -> Draws:
    """The draws without the sampler's statistics."""
    return {name: x for name, x in posterior.items() if not name.startswith("sample_stats.")}


def spaced(posterior: Draws, draws: int) -> Draws:
    """At most `draws` draws, evenly spaced through all chains."""
    whole_number("draws", draws, 2)
    total = len(next(iter(posterior.values())))
    chosen = np.linspace(0, total - 1, min(draws, total)).round().astype(int)
    return {name: values[chosen] for name, values in posterior.items()}


def _ends(draws: np.ndarray) -> list[np.ndarray]:
    """Each column's 95% interval. One sort is several times as fast as `np.quantile`."""
    ordered = np.array(draws.T, order="C")
    ordered.sort()
    ends = []
    for place in (len(draws) - 1) * np.array([0.025, 0.975]):
        below = ordered[:, math.floor(place)]
        above = ordered[:, math.ceil(place)]
        ends.append(below + (above - below) * (place % 1))
    return ends


def intervals(values: ArrayLike, index: pd.Index | None = None) -> pd.DataFrame:
    """Mean, sd and 95% interval over the first axis, leaving out draws that are NaN."""
    draws = np.asarray(values, float)
    draws = draws.reshape(len(draws), -1)
    table = np.full((draws.shape[1], 4), np.nan)
    present = (~np.isnan(draws)).sum(0)
    complete = present == len(draws)
    partial = (present > 1) & ~complete
    if complete.any():  # NumPy's functions that skip NaN are much slower
        part = draws if complete.all() else draws[:, complete]
        table[complete] = np.column_stack([part.mean(0), part.std(0, ddof=1), *_ends(part)])
    if partial.any():
        part = draws[:, partial]
        ends = np.nanquantile(part, [0.025, 0.975], axis=0)
        table[partial] = np.column_stack([np.nanmean(part, 0), np.nanstd(part, 0, ddof=1), *ends])
    return with_draws(pd.DataFrame(table, index=index, columns=STATISTICS), draws)


def labelled(draws: ArrayLike, *axes: pd.Index | None) -> pd.DataFrame:
    """`intervals` with the levels of each axis in its index. None stands for an axis of one."""
    present = [axis for axis in axes if axis is not None]
    places = np.indices([len(axis) for axis in present]).reshape(len(present), -1)
    levels = [
        axis.get_level_values(level)[its_places]
        for axis, its_places in zip(present, places, strict=True)
        for level in range(axis.nlevels)
    ]
    return intervals(draws, pd.MultiIndex.from_arrays(levels))


def stacked(draws: Mapping[str, ArrayLike], index: pd.Index | None = None) -> pd.DataFrame:
    """`intervals` for several outcomes, with the outcome as the first level of the index."""
    parts = Parts(intervals(values, index) for values in draws.values())
    table = parts.joined(keys=list(draws), names=["outcome"])
    return table.droplevel(1) if index is None else table


def by_outcome(parts: Parts) -> pd.DataFrame:
    """Join `stacked` tables of different rows, keeping each outcome's rows together."""
    table = parts.joined()
    outcomes, _ = pd.factorize(table.index.get_level_values(0))
    return table.iloc[np.argsort(outcomes, kind="stable")]


def check_table(replicated: ArrayLike, observed: ArrayLike, index: pd.Index) -> pd.DataFrame:
    """A posterior predictive check. `p_value` is the chance of a larger value; ties count half."""
    replicated = np.asarray(replicated)
    observed = np.asarray(observed)
    tied = np.isclose(replicated, observed, rtol=1e-12)
    table = intervals(replicated, index)
    table.insert(0, "observed", observed)
    return table.assign(p_value=np.where(tied, 0.5, replicated > observed).mean(0))


def ranked_on(measure: str, table: pd.DataFrame) -> pd.DataFrame:
    """A table by decile that says, when it is printed or saved, what the deciles are of."""
    table.attrs["ranked_on"] = measure
    table.columns.name = f"ranked on {measure}"
    return table


def with_notes(table: pd.DataFrame, notes: Iterable[str]) -> pd.DataFrame:
    """A question's table, with the notes on its input in `attrs["warnings"]`.

    A table does not print its attrs, so each note is also a Python warning.
    """
    if distinct := list(dict.fromkeys(notes)):
        table.attrs["warnings"] = [*distinct, *table.attrs.get("warnings", ())]
    for note in distinct:
        warnings.warn(note, stacklevel=4)  # past the question and the fit, to their caller
    return table


class Groups(NamedTuple):
    """Each row's group. Without a grouping column there is one group, and no index."""

    codes: np.ndarray
    index: pd.Index | None  # type: ignore[assignment]
    notes: tuple[str, ...] = ()  # on the spellings that were read as one group

    @classmethod
    def of(cls, table: Table, by: Names | None, keyword: str = "by") -> "Groups":
        """A group for each value of a column, or for each set of values of several that occurs."""
        columns = [by] if isinstance(by, str) and by in table else names_in(by)  # commas and all
        if not columns:
            return cls(np.zeros(len(table), int), None)
        table = table.afresh()
        for column in columns:
            table.has(column, keyword)
        table.problems.raise_any()
        codes = []
        levels = []
        for column in dict.fromkeys(columns):
            cells = table.categories(column)
            sortable = not pd.api.types.infer_dtype(cells).startswith("mixed")
            places, labels = pd.factorize(cells, sort=sortable, use_na_sentinel=False)
            codes.append(places)
            levels.append(pd.Index(labels, name=column))
        notes = tuple(table.problems.notes)
        if len(levels) == 1:
            return cls(codes[0], levels[0], notes)
        present, joint = np.unique(codes, axis=1, return_inverse=True)
        arrays = [level[places] for level, places in zip(levels, present, strict=True)]
        return cls(joint.ravel(), pd.MultiIndex.from_arrays(arrays), notes)

    @property
    def size(self) -> int:
        return 1 if self.index is None else len(self.index)

    @classmethod
    def each(cls, table: Table) -> "Groups":
        """A group for each row."""
        return cls(np.arange(len(table)), table.index)

    def add(self, sums: Draws, rows: np.ndarray, found: Draws) -> None:
        """Add the [draw, row] arrays `found` for these `rows` into the [draw, group] `sums`."""
        places = (self.codes[rows], np.arange(len(rows)))
        members = scipy.sparse.csr_array((np.ones(len(rows)), places), (self.size, len(rows)))
        for name, values in found.items():
            total = sums.setdefault(name, np.zeros((len(values), self.size)))
            total += values.sum(1, keepdims=True) if self.size == 1 else (members @ values.T).T


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table so that no spreadsheet takes a label for a formula."""

    def inert(cell: object) -> object:
        if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
            return f"'{cell}"
        return cell

    table = table.copy()
    for column in table.select_dtypes(exclude="number"):
        table[column] = table[column].map(inert)
    table.rename(columns=inert).to_csv(path, index=False)
