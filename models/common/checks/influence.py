"""How far an estimate would move if a whole group of rows were left out."""

from typing import NamedTuple

import numpy as np

NAME = "group influence"
WORTH_A_REFIT = 1.5  # sds by which the jackknife must move the estimate
FEWEST_GROUPS = 4  # with fewer, each is needed and none can be called odd


class LeftOut(NamedTuple):
    """The group whose absence moves an estimate by the most of its remaining sds."""

    group: int
    change: float
    widening: float  # the estimate's sd without the group, over that with it
    distance: float  # the change, over the sd without the group


def most_influential(weights: np.ndarray, residuals: np.ndarray, codes: np.ndarray) -> LeftOut:
    """The jackknife of a slope that is a weighted sum of rows, in closed form (Cook 1977).

    The `residuals` are the regression's own, each over its sd. The slope's controls are held.
    """
    variance = weights @ weights
    remaining = np.maximum(1 - np.bincount(codes, weights**2) / variance, 1e-12)
    changes = -np.bincount(codes, weights * residuals) / remaining
    distances = np.abs(changes) * np.sqrt(remaining / variance)
    group = int(distances.argmax())
    return LeftOut(group, changes[group], remaining[group] ** -0.5, distances[group])
