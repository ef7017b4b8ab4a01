"""Fitting a proposal to a posterior, on the host.

The normal approximation is tried first, and then a `Warp` of it. If that is not enough, a mixture
is fitted under the warp by adaptive importance sampling: every round draws from the current
mixture, weighs all draws so far against the average of all mixtures so far (Cornuet, Marin, Mira
and Robert 2012), and refits by weighted EM.

Each stage earns its place. The warp gives 1.3 to 1.5 times the effective draws a second of the
mixture alone on posteriors with one mode. On one with two modes, the mixture gives about four times
those of NUTS, which is all that would be left without it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp, softmax

from demandzoo.kernels.approximations.mixture import MOST_FREEDOM, Mixture
from demandzoo.kernels.approximations.modes import Mode
from demandzoo.kernels.approximations.warp import Warp

LogDensities = Callable[[np.ndarray], np.ndarray]
COMPONENTS = 6
_DEFENCE = 0.06  # the weight of a wide, heavy-tailed component that keeps the weights bounded
_TEMPER = 0.75  # fitting to this power of the posterior covers its curved tails
_ROUNDS = 10
_WARP_ROUNDS = 4
_EXPLORING = 0.3  # in place of `_DEFENCE`, while the shape is unknown
GOOD = 0.75
"""An efficiency that is not worth improving."""


class Proposal(NamedTuple):
    """`efficiency` is that of fresh draws from it, or from the one that it was refitted from."""

    mixture: Mixture
    warp: Warp
    efficiency: float


class Component(NamedTuple):
    weight: float
    mean: np.ndarray
    root: np.ndarray
    freedom: float = MOST_FREEDOM

    def distance(self, points: np.ndarray) -> np.ndarray:
        return (((points - self.mean) @ np.linalg.inv(self.root).T) ** 2).sum(1)

    def log_prob(self, points: np.ndarray) -> np.ndarray:
        size = len(self.mean)
        freedom = self.freedom
        constant = gammaln((freedom + size) / 2) - gammaln(freedom / 2) + np.log(self.weight)
        constant -= size / 2 * np.log(freedom * np.pi) + np.log(np.diag(self.root)).sum()
        return constant - (freedom + size) / 2 * np.log1p(self.distance(points) / freedom)

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        normal = rng.normal(size=(count, len(self.mean))) @ self.root.T
        return self.mean + normal / np.sqrt(rng.chisquare(self.freedom, (count, 1)) / self.freedom)


def efficiency(log_weights: np.ndarray) -> float:
    """The effective share of a set of importance draws."""
    if not np.isfinite(log_weights).any():
        return 0.0
    return float(1 / (softmax(log_weights) ** 2).sum() / log_weights.size)


def _with_defensive_component(
    components: list[Component], weight: float = _DEFENCE
) -> list[Component]:
    """Add a wide, heavy-tailed component, which bounds the weights."""
    mean = np.sum([component.weight * component.mean for component in components], axis=0)
    spread = np.sum(
        [
            p.weight * (p.root @ p.root.T + np.outer(p.mean - mean, p.mean - mean))
            for p in components
        ],
        0,
    )
    guard = Component(weight, mean, 1.5 * np.linalg.cholesky(spread), 4)
    return [
        *(component._replace(weight=component.weight * (1 - weight)) for component in components),
        guard,
    ]


def _log_prob(components: list[Component], points: np.ndarray) -> np.ndarray:
    return logsumexp([component.log_prob(points) for component in components], axis=0)


def _split(components: list[Component], points: np.ndarray, weights: np.ndarray) -> list[Component]:
    """Halve the heaviest component, along the direction in which the draws are most skewed."""
    *rest, heaviest = sorted(components, key=lambda component: component.weight)
    its_weights = weights * np.exp(heaviest.log_prob(points) - _log_prob(components, points))
    white = (points - heaviest.mean) @ np.linalg.inv(heaviest.root).T
    skew = (its_weights * (white**2).sum(1)) @ white
    step = 0.5 * heaviest.root @ skew / np.linalg.norm(skew)
    return rest + [
        heaviest._replace(weight=heaviest.weight / 2, mean=heaviest.mean + s) for s in (step, -step)
    ]


def _refit(components: list[Component], points: np.ndarray, weights: np.ndarray) -> list[Component]:
    size = points.shape[1]
    effective = 1 / (weights**2).sum()
    anchors = components  # each keeps `size` draws' worth of its old shape, so none can collapse
    for _ in range(8):
        shares = (
            softmax([component.log_prob(points) for component in components], axis=0) * weights
            + 1e-300
        )
        fitted = []
        for component, anchor, share in zip(components, anchors, shares, strict=True):
            pull = (
                share
                * (component.freedom + size)
                / (component.freedom + component.distance(points))
            )
            mean = pull @ points / pull.sum()
            scatter = (pull * (points - mean).T) @ (points - mean) * effective
            spread = (scatter + size * anchor.root @ anchor.root.T) / (
                share.sum() * effective + size
            )
            weight = (share.sum() + 0.002) / (1 + 0.002 * len(components))
            fitted.append(Component(weight, mean, np.linalg.cholesky(spread)))
        components = fitted
    return components


def _packed(components: list[Component]) -> Mixture:
    """Pad to one size with weightless components, so that every fit shares a compilation."""
    log_weight = np.full(COMPONENTS + 1, -np.inf)
    log_weight[: len(components)] = np.log([component.weight for component in components])
    padded = components + components[-1:] * (COMPONENTS + 1 - len(components))
    _, mean, root, freedom = (np.array(field, float) for field in zip(*padded, strict=True))
    return Mixture(log_weight, mean, root, np.linalg.inv(root), freedom)


def _sample(components: list[Component], count: int, rng: np.random.Generator) -> np.ndarray:
    counts = rng.multinomial(count, [component.weight for component in components])
    return np.concatenate(
        [component.sample(n, rng) for component, n in zip(components, counts, strict=True)]
    )


def _efficiency_if_normal(
    log_density: LogDensities, component: Component, rng: np.random.Generator
) -> float | None:
    """On large data the normal approximation needs no fitting."""
    points = np.vstack([each.sample(50, rng) for each in _with_defensive_component([component])])
    distance = component.distance(points)
    error = np.maximum(log_density(points), -1e300) + distance / 2
    no_heavy_tail = (error - np.median(error) < 0.3 * distance + 0.7).all()
    if not (no_heavy_tail and np.ptp(error[:50]) < 1):  # the first 50 are from its body
        return None
    return efficiency(error[:50] - distance[:50] / 2 - component.log_prob(points[:50]))


def _fit_warp(
    log_density: LogDensities, standard: Component, rng: np.random.Generator
) -> tuple[Warp, float]:
    """A warp and its efficiency. It is the identity unless a fitted one did better."""
    size = len(standard.mean)
    exploring = _with_defensive_component([standard], _EXPLORING)
    final = _with_defensive_component([standard])
    warp = Warp.none(size)
    tried = []
    points = np.empty((0, size))
    log_densities = np.empty(0)
    for _ in range(_WARP_ROUNDS):
        plain = _sample(exploring, 30 * max(size, 4), rng)
        new_points, log_jacobian = warp.bend_rows(plain)
        points = np.vstack([points, new_points])
        log_densities = np.append(log_densities, log_density(new_points))
        unbent = np.nan_to_num(
            log_densities[-len(new_points) :] + log_jacobian, nan=-np.inf, neginf=-np.inf
        )
        explored = _log_prob(exploring, plain)
        weights = softmax(unbent - explored)
        rarer = np.exp(explored - _log_prob(final, plain))
        share = float(np.nan_to_num(1 / (len(plain) * weights**2 @ rarer)))
        tried.append((warp, share))
        if share > GOOD and len(tried) > 1:
            return warp.refitted(points, log_densities), share
        warp = warp.refitted(points, log_densities)
    return max(tried, key=lambda each: each[1])


def fit_proposal(
    log_density: LogDensities, modes: list[Mode], rng: np.random.Generator
) -> Proposal:
    """A proposal for a posterior, from its log densities at rows of points and from its modes.

    All are in coordinates where the first mode's normal approximation is the standard normal.
    """
    modes = [mode for mode in modes if mode.log_mass > modes[0].log_mass - 15][:COMPONENTS]
    masses = softmax([mode.log_mass for mode in modes]) + 0.1
    components = [
        Component(mass / masses.sum(), mode.position, mode.root)
        for mass, mode in zip(masses, modes, strict=True)
    ]
    warp = Warp.none(len(modes[0].position))
    if len(modes) == 1:
        if share := _efficiency_if_normal(log_density, components[0], rng):
            return Proposal(_packed(_with_defensive_component(components)), warp, share)
        if warp.coefficients.size:
            with np.errstate(all="ignore"):
                warp, share = _fit_warp(log_density, components[0], rng)
            if share > 0.55:
                return Proposal(_packed(_with_defensive_component(components)), warp, share)

    def unbent(plain: np.ndarray) -> np.ndarray:
        points, log_jacobian = warp.bend_rows(plain)
        return log_density(points) + log_jacobian

    components, share = _fit_mixture(unbent, components, rng)
    return Proposal(_packed(_with_defensive_component(components)), warp, share)


def _fit_mixture(
    log_density: LogDensities, components: list[Component], rng: np.random.Generator
) -> tuple[list[Component], float]:
    size = len(components[0].mean)
    batch = 50 * (4 + size)
    points = np.empty((0, size))
    log_densities = np.empty(0)
    used: list[list[Component]] = []
    for number in range(_ROUNDS):
        used.append(_with_defensive_component(components, _DEFENCE if number else _EXPLORING))
        new_points = _sample(used[-1], batch, rng)
        points = np.vstack([points, new_points])
        log_densities = np.append(log_densities, log_density(new_points))
        quality = efficiency(log_densities[-batch:] - _log_prob(used[-1], new_points))
        log_weights = _TEMPER * log_densities - logsumexp(
            [_log_prob(mix, points) for mix in used], axis=0
        )
        if not np.isfinite(log_weights).any():
            break
        # Flatten weights that rest on too few draws to fit a covariance.
        for _ in range(20):
            if efficiency(log_weights) * len(points) > 5 * size:
                break
            log_weights = 0.7 * log_weights
        weights = softmax(log_weights)
        components = _refit(components, points, weights)
        if quality > (0.6 if number < 4 else 0.4) and number:
            break
        affordable = 1 / (weights**2).sum() / (size * (size + 3))
        for _ in range(2):
            if len(components) + 1 <= min(COMPONENTS, affordable):
                components = _refit(_split(components, points, weights), points, weights)
    return components, quality
