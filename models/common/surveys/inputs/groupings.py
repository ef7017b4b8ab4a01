"""Ways to divide a survey's households: by a column, by thirds of a number, or by their prices."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy  # its `spatial` and `sparse` load on first use

from demandzoo.models.tables.table import Table

MOST_SLOPE_GROUPS = 10
BY_PRICES = "prices"
"""As `clusters`, this stands for the sets of households whose prices are nearly equal."""
_NEARLY_EQUAL = (
    0.0,
    0.02,
    0.05,
    0.1,
    0.2,
)  # of the typical distance between two households' prices
_NEIGHBOURS = 8
_MOST_SEARCHED = 30_000  # different sets of prices


@dataclass(frozen=True)
class Levels:
    """A column's categories. Numbers with many values are cut into thirds."""

    column: str
    keyword: str
    labels: list[str]
    cuts: np.ndarray | None = None

    @classmethod
    def learn(cls, table: Table, column: str, keyword: str) -> "Levels":
        table.has(column, keyword)
        table.problems.raise_any()
        cells = table[column]
        if not (pd.api.types.is_numeric_dtype(cells) and cells.nunique() > MOST_SLOPE_GROUPS):
            labels = table.labels(column, keyword)
            table.problems.raise_any()
            order = np.argsort(cells.to_numpy() if cells.dtype.kind in "biuf" else labels)
            return cls(column, keyword, list(pd.unique(labels[order])))
        numbers = table.numbers(column, keyword)
        table.problems.raise_any()
        cuts = np.unique(np.quantile(numbers, [1 / 3, 2 / 3], method="lower"))
        cuts = cuts[cuts < numbers.max()]
        names = ["low", "middle", "high"] if len(cuts) == 2 else ["low", "high"][: len(cuts) + 1]
        return cls(column, keyword, names, cuts)

    def codes(self, table: Table) -> np.ndarray:
        """Each row's place among the labels."""
        if self.cuts is not None:
            codes = np.searchsorted(self.cuts, table.numbers(self.column, self.keyword))
        else:
            labels = table.labels(self.column, self.keyword)
            codes = pd.Index(self.labels).get_indexer(labels)
            rule = "the fitted table has no such group"
            remedy = f"Give one of: {', '.join(self.labels)}."
            table.refuse((codes < 0) & (labels != ""), self.column, rule, remedy)
        table.problems.raise_any()
        return codes


def price_sets(log_prices: np.ndarray) -> np.ndarray:
    """Numbers the sets of households whose relative prices are equal, or nearly so.

    Near neighbours are linked, at the shortest reach that leaves most households in company. If no
    reach does, or one set swallows half of them, only equal prices are joined.
    """
    relative = (log_prices - log_prices.mean(1, keepdims=True)).round(7)
    points, equal = np.unique(relative, axis=0, return_inverse=True)
    equal = equal.ravel()
    if not _NEIGHBOURS < len(points) <= _MOST_SEARCHED:
        return equal
    typical = np.sqrt(2 * relative.var(0).sum())
    furthest = _NEARLY_EQUAL[-1] * typical
    tree = scipy.spatial.KDTree(points)
    distances, neighbours = tree.query(points, _NEIGHBOURS, distance_upper_bound=furthest)
    for reach in _NEARLY_EQUAL:
        rows, places = np.nonzero(distances <= reach * typical)
        links = (np.ones(len(rows)), (rows, neighbours[rows, places]))
        graph = scipy.sparse.coo_array(links, shape=(len(points),) * 2)
        codes = scipy.sparse.csgraph.connected_components(graph, directed=False)[1][equal]
        sizes = np.bincount(codes)
        if sizes.max() > len(codes) / 2:
            break
        if (sizes[codes] >= 3).mean() > 0.9:
            return codes
    return equal


def cluster_codes(table: Table, column: str, log_prices: np.ndarray) -> np.ndarray:
    """Each household's cluster, numbered from zero."""
    if column == BY_PRICES and column not in table:
        return price_sets(log_prices)
    labels = table.labels(column, "clusters")
    table.problems.raise_any()
    return pd.factorize(labels)[0]


def group_means(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """In each row, the mean of its group. Values that are NaN are skipped."""
    means = pd.DataFrame(values).groupby(codes).transform("mean").to_numpy()
    return means.reshape(values.shape)
