"""A cheap stand-in for a log likelihood, learnt from its values at a few hundred points.

A posterior can be far from normal in its parameters, as a mixture's is, while the likelihood is
nearly quadratic in a few *features* of them, such as the density at some typical rows. Each unit's
log likelihood is regressed on the features. Its slopes give the Fisher information, and the total
gives the score.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Array, Float

_RIDGE = 0.03  # directions with less than this spread, among standardised features, count as unseen
_CAUTION = 0.5  # the share of a feature's own information that holds in unseen directions
_CROSS_RIDGE = 3.0  # in visits
_CALM = 0.7  # a unit whose log likelihood varies by more than this is no quadratic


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


def _information(
    visits: Visits,
    weights: np.ndarray,
    unit_counts: np.ndarray,
    feature_counts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Axes that whiten the features and make the Fisher information diagonal, and its diagonal."""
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
    return whiten @ turn, np.maximum(curvature, 0)


def train(
    visits: Visits, size: int, unit_counts: np.ndarray, feature_counts: np.ndarray, crossed: int = 0
) -> Emulator:
    """Fit the points that a posterior of `size` coordinates could reach.

    The counts say how many units of the data each sampled unit and each feature stands for. The
    curvature along the `crossed` axes that matter most is corrected in full, and not axis by axis.
    """
    drop = np.nanmax(visits.log_density) - visits.log_density
    near = (drop < 4 * size + 20) & np.isfinite(visits.features).all(1)
    visits = Visits(*(part[near] for part in visits))
    weights = 1 / (1 + drop[near] / size) ** 2
    weights /= weights.sum()

    centre = weights @ visits.features
    axes, curvature = _information(visits, weights, unit_counts, feature_counts)
    z = (visits.features - centre) @ axes
    left = visits.log_density - visits.log_prior + z**2 @ curvature / 2

    # The score, and a correction of each curvature by a factor near one, since the Fisher
    # information is the curvature only where the model is true.
    count = len(curvature)
    design = np.hstack([z, -(z**2) * curvature / 2, np.ones((len(z), 1))])
    penalty = np.concatenate([0.003 / np.sqrt(curvature + 1e-6), np.full(count, 0.2), [0]])
    least = np.concatenate([np.full(count, -np.inf), np.full(count, -0.6), [-np.inf]])
    solution = scipy.optimize.lsq_linear(
        np.vstack([design * np.sqrt(weights)[:, None], np.diag(penalty)]),
        np.append((left - weights @ left) * np.sqrt(weights), 0 * penalty),
        bounds=(least, np.inf),
        method="bvls",
    ).x
    emulator = Emulator(centre, axes, solution[:count], curvature * (1 + solution[count:-1]))
    return _with_cross_terms(emulator, visits, weights, crossed) if crossed else emulator


def _with_cross_terms(
    emulator: Emulator, visits: Visits, weights: np.ndarray, crossed: int
) -> Emulator:
    """Add a ridge regression of the emulator's errors on the axes, and on products of some.

    On real bills, whose curvature is far from the Fisher information, that cuts them to a third.
    """
    centre, axes, score, curvature = emulator
    z = (visits.features - centre) @ axes
    error = visits.log_density - visits.log_prior - z @ score + z**2 @ curvature / 2
    variance = weights @ z**2
    chosen = np.argsort(-variance * (curvature + 0.1))[:crossed]
    one, other = (chosen[places] for places in np.triu_indices(len(chosen)))
    scale = np.sqrt(variance + 1e-6)
    design = np.hstack([z / scale, z[:, one] * z[:, other] / (scale[one] * scale[other])])
    design -= weights @ design
    penalty = _CROSS_RIDGE * weights.max() * np.eye(design.shape[1])
    slopes = np.linalg.solve(design.T * weights @ design + penalty, design.T * weights @ error)
    products = np.zeros((len(scale), len(scale)))
    products[one, other] = slopes[len(scale) :] / (scale[one] * scale[other])
    curvature, turn = np.linalg.eigh(np.diag(curvature) - products - products.T)
    score = (score + slopes[: len(scale)] / scale) @ turn
    return Emulator(centre, axes @ turn, score, np.maximum(curvature, 0))
