"""Rows of no weight, added so that tables of about one length share their compilations.

An added row is a copy of a real one, so it is as well behaved as that is.
"""

from typing import Any, NamedTuple

import numpy as np

from demandzoo.kernels.layouts import padded_size

_MOST_ADDED = 128  # rows. More would slow a costly density by more than compiling it takes


class Padded(NamedTuple):
    """Padded data, and the `counts` that a `Target` needs to leave the added rows out."""

    data: Any
    counts: dict[str, np.ndarray]


def filled_size(count: int) -> int:
    return padded_size(count, _MOST_ADDED)


def repeated(count: int) -> np.ndarray:
    """Row numbers for a table of this length, repeated to fill one of a few common sizes."""
    return np.arange(filled_size(count)) % count


def counts_for(count: int) -> np.ndarray:
    """One for each real row of `repeated(count)`, and zero for each copy."""
    return 1.0 * (np.arange(filled_size(count)) < count)
