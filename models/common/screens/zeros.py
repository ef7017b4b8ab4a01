"""Groups of households in which no one buys a good, and whether tastes could explain them."""

import numpy as np
from scipy.special import betaln, pdtrc

from demandzoo.models.common.screens.findings import Finding
from demandzoo.models.common.screens.groupings import Grouping
from demandzoo.models.tables.errors import first_few
from demandzoo.models.tables.ids import as_label
from demandzoo.models.tables.table import Table

_LEAST_HOUSEHOLDS = 8  # in a group whose zeros count
_LEAST_GROUPS = 5  # with fewer, the column may only record who bought the good, or who could
_TOO_UNLIKELY = 1e-6  # since many goods and columns are tried, and the beta's tail is a guess


def without_buyers(table: Table, grouping: Grouping, good: str, buys: np.ndarray) -> Finding | None:
    """A failure if the other groups are too alike to explain these, and otherwise a caution.

    Real zeros must stay in the table, since leaving them out would select on the outcome.
    """
    name, codes, labels = grouping
    sizes = np.bincount(codes)
    buyers = np.bincount(codes, buys)
    has_none = (buyers == 0) & (sizes >= _LEAST_HOUSEHOLDS)
    rows = np.flatnonzero(has_none[codes])
    if not len(rows) or len(labels) < _LEAST_GROUPS or buys.sum() <= 0.8 * sizes[~has_none].sum():
        return None
    names = first_few(f"'{as_label(label)}'" for label in labels[has_none])
    found = (
        f"{table.place_of(rows, good)}: where '{name}' is {names}, no one buys a good that most "
        "others do."
    )
    share = len(rows) / len(buys)
    if _chance_of_so_many(buyers, sizes, has_none) < _TOO_UNLIKELY:
        return Finding(
            f"{found} It was probably not asked about, or not on sale.",
            "Leave those households out with `where`, or merge the good with another.",
            share,
        )
    return Finding(
        f"{found} The other groups differ enough that tastes could explain this.",
        "Keep those households, unless you know that the good was not asked about or not on sale.",
        share,
        fails=False,
    )


def _chance_of_so_many(buyers: np.ndarray, sizes: np.ndarray, has_none: np.ndarray) -> float:
    """The chance of this many groups with no buyer, under a beta-binomial fitted to the others."""
    counts, trials = buyers[~has_none], sizes[~has_none]
    rate = counts.sum() / trials.sum()
    pairs = (trials * (trials - 1.0)).sum()
    if rate == 1 or pairs == 0:
        return 0.0
    excess = ((counts - rate * trials) ** 2).sum() / (rate * (1 - rate)) - trials.sum()
    correlation = np.clip(excess / pairs, 1e-6, 1 - 1e-6)  # within a group, by moments
    a, b = np.array([rate, 1 - rate]) * (1 / correlation - 1)
    expected = np.exp(betaln(a, b + sizes[sizes >= _LEAST_HOUSEHOLDS]) - betaln(a, b)).sum()
    return float(pdtrc(has_none.sum() - 1, expected))
