"""A cheap stand-in for a log likelihood, learnt from its values at a few hundred points.

A posterior can be far from normal in its parameters, as a mixture's is, while the likelihood is
nearly quadratic in a few *features* of them, such as the density at some typical rows. Each unit's
log likelihood is regressed on the features, and its slopes give the Fisher information. That is the
curvature only where the model is true, so it serves as the prior of a regression of the total.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Array, Float

_RIDGE = 0.03  # directions with less than this spread, among standardised features, count as unseen
_CAUTION = 0.5  # the share of a feature's own information that holds in unseen directions
_CALM = 0.7  # a unit whose log likelihood varies by more than this is no quadratic

# Prior sds, on axes along which the Fisher information is the identity.
_SCORE_SD = 3.0
_CURVATURE_SD = 0.3
_CROSS_SD = 0.1
_ERROR_SD = 0.3  # of the quadratic, at the highest points
_LEAST_CURVATURE = 0.03


class Emulator(NamedTuple):
    centre: Float[np.ndarray, " feature"]
    axes: Float[np.ndarray, "feature axis"]
    score: Float[np.ndarray, " axis"]
    curvature: Float[np.ndarray, " axis"]

    def __call__(self, features: Float[Array, " feature"]) -> Array:
        z = (features - self.centre) @ self.axes
        return z @ self.score - z**2 @ self.curvature / 2


class Visits(NamedTuple):
    """What is known at each point where the exact density was worked out."""

    log_density: Float[np.ndarray, " point"]
    log_prior: Float[np.ndarray, " point"]
    features: Float[np.ndarray, "point feature"]
    by_unit: Float[np.ndarray, "point unit"]  # the log likelihoods of a sample of units


def _information_axes(
    visits: Visits,
    weights: np.ndarray,
    unit_counts: np.ndarray,
    feature_counts: np.ndarray,
) -> np.ndarray:
    """Axes along which the Fisher information is the identity."""
    centred = visits.features - weights @ visits.features
    scale = np.sqrt(weights @ centred**2) + 1e-12
    spread, directions = np.linalg.eigh((centred / scale).T * weights @ (centred / scale))
    softened = np.maximum(spread, 0) + _RIDGE**2
    whiten = directions / np.sqrt(softened) / scale[:, None]

    changes = visits.by_unit - weights @ visits.by_unit
    calm = weights @ changes**2 < _CALM**2
    unit_scores = (centred @ whiten).T * weights @ changes * np.sqrt(unit_counts * calm)
    unseen = (directions * _RIDGE**2 / np.sqrt(softened)).T * scale
    unseen *= np.sqrt(_CAUTION * feature_counts)
    curvature, turn = np.linalg.eigh(unit_scores @ unit_scores.T + unseen @ unseen.T)
    return whiten @ turn * np.sqrt(np.maximum(curvature, 0) + 1e-6)


def _curvature(z: np.ndarray, log_likelihood: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Its posterior mean, from a regression on all products of the axes.

    There are more products than points, so the regression is solved in its dual form.
    """
    squares = z**2
    left = log_likelihood + squares.sum(1) / 2
    inner = z @ z.T
    kernel = (_CROSS_SD * inner / 2) ** 2 + (_CURVATURE_SD / 2) ** 2 * squares @ squares.T
    kernel += _SCORE_SD**2 * inner + 100.0**2 + np.diag(variance)
    dual = scipy.linalg.cho_solve(scipy.linalg.cho_factor(kernel), left - np.median(left))
    change = _CROSS_SD**2 * (z.T * dual) @ z + _CURVATURE_SD**2 * np.diag(dual @ squares)
    return np.eye(z.shape[1]) - change / 2


def _score(z: np.ndarray, linear: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The slopes of a ridge regression. `z` is centred under these weights."""
    precision = (z.T * weights) @ z + np.eye(z.shape[1]) / _SCORE_SD**2
    centred = linear - np.average(linear, weights=weights)
    return np.linalg.solve(precision, (z.T * weights) @ centred)


def train(
    visits: Visits, size: int, unit_counts: np.ndarray, feature_counts: np.ndarray
) -> Emulator:
    """Fit the points that a posterior of `size` coordinates could reach.

    The counts say how many units of the data each sampled unit and each feature stands for.
    """
    drop = np.nanmax(visits.log_density) - visits.log_density
    near = (drop < 4 * size + 20) & np.isfinite(visits.features).all(1)
    visits = Visits(*(part[near] for part in visits))
    variance = _ERROR_SD**2 * (1 + drop[near] / size) ** 4
    weights = variance**-0.5 / (variance**-0.5).sum()

    centre = np.average(visits.features, 0, 1 / variance)
    axes = _information_axes(visits, weights, unit_counts, feature_counts)
    z = (visits.features - centre) @ axes
    log_likelihood = visits.log_density - visits.log_prior
    curvature, turn = np.linalg.eigh(_curvature(z, log_likelihood, variance))
    curvature = np.maximum(curvature, _LEAST_CURVATURE)
    z = z @ turn
    score = _score(z, log_likelihood + z**2 @ curvature / 2, 1 / variance)
    return Emulator(centre, axes @ turn, score, curvature)
