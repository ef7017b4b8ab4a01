"""A triangular map that bends a round law into a posterior's funnels, ridges and skews.

Given the earlier coordinates, each is a sinh-arcsinh transform (Jones and Pewsey 2009), whose
shift, scale, skew and tail are quadratics in them. The map is fitted by least squares on the log
density (Parno and Marzouk 2018 fit such maps to draws). Densities carry no sampling noise, so a few
hundred points fix a few hundred coefficients.
"""

import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array
from scipy.special import expit

from demandzoo.kernels.trees import new_views

X = TypeVar("X", Array, np.ndarray)
MOST_WARPED = 24  # coordinates. With more, fitting takes more evaluations than it saves
_LEADING = 3  # coordinates that multiply the others. Programs draw their scales first
_REACH = 5.0  # the quadratics level off here, so that the map's tails stay linear
_RIDGE = 1.5


@functools.cache
def _terms(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each term's two factors, of which 0 is a constant, and which coefficients are fitted."""
    first, second = np.triu_indices(size + 1)
    kept = (first <= _LEADING) | (first == second)
    first = first[kept]
    second = second[kept]
    leading = second <= _LEADING
    by_part = [first >= 0, (first == 0) | leading, (first == 0) & leading, second == 0]
    earlier = second <= np.arange(size)[:, None]
    return first, second, earlier & np.array(by_part)[:, None]


def _term_values(points: X) -> X:
    xp = points.__array_namespace__()
    first, second, _ = new_views(_terms(points.shape[-1]))
    factors = xp.concat([xp.ones_like(points[..., :1]), _REACH * xp.tanh(points / _REACH)], axis=-1)
    return factors[..., first] * factors[..., second]


def _bent(plain: X, parts: X) -> tuple[X, X]:
    """One coordinate, and the log of its derivative."""
    xp = plain.__array_namespace__()
    shift, log_scale, skew, log_tail = parts
    angle = (xp.asinh(plain) + skew) * xp.exp(-log_tail)
    log_derivative = log_scale - log_tail + xp.log(xp.cosh(angle)) - xp.log1p(plain**2) / 2
    return shift + xp.exp(log_scale) * xp.sinh(angle), log_derivative


class Warp(NamedTuple):
    coefficients: np.ndarray  # [shift, log scale, skew or log tail; coordinate; term]

    @classmethod
    def none(cls, size: int) -> "Warp":
        """The identity."""
        return cls(np.zeros(_terms(size * (size <= MOST_WARPED))[2].shape))

    def bend(self, plain: Array) -> tuple[Array, Array]:
        """The image of one point, and the log Jacobian."""
        if not self.coefficients.size:
            return plain, jnp.zeros(())

        def place(point: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            k, coefficients = row
            value, log_derivative = _bent(
                point[k], (coefficients * _term_values(point)[None]).sum(1)
            )
            return point.at[k].set(value), log_derivative

        each = jnp.arange(len(plain)), jnp.swapaxes(self.coefficients, 0, 1)
        point, log_derivatives = jax.lax.scan(place, plain, each)
        return point, log_derivatives.sum()

    def bend_rows(self, plain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same on the host, for rows of points."""
        points = plain.copy()
        log_derivatives = np.zeros(plain.shape)
        for k, coefficients in enumerate(self.coefficients.swapaxes(0, 1)):
            points[:, k], log_derivatives[:, k] = _bent(
                plain[:, k], coefficients @ _term_values(points).T
            )
        return points, log_derivatives.sum(1)

    def refitted(self, points: np.ndarray, log_densities: np.ndarray) -> "Warp":
        """The map under which a standard normal has these log densities, by Gauss-Newton.

        Points far below the mode count for little. So do those where the map is much too high,
        which only waste proposals. Where it is much too low, chains would stick.
        """
        weights = expit(log_densities - log_densities.max() + 5 + points.shape[1] / 2)
        used = weights > 1e-3
        problem = _Problem(
            points[used], _term_values(points[used]), log_densities[used], weights[used]
        )
        free = _terms(points.shape[1])[2]
        now = problem.misfit(self.coefficients)
        for _ in range(6):
            step = np.zeros(free.shape)
            step[free] = problem.step(now, free)
            tries = (problem.misfit(now.coefficients + step / 2**k) for k in range(6))
            before = now
            now = next((each for each in tries if each.loss < now.loss), now)
            if not now.loss < 0.97 * before.loss:
                break
        return Warp(now.coefficients)


class _Misfit(NamedTuple):
    coefficients: np.ndarray
    residuals: np.ndarray
    derivatives: np.ndarray  # [part, point, coordinate], of the fitted log density
    loss: float


class _Problem(NamedTuple):
    points: np.ndarray
    terms: np.ndarray
    log_densities: np.ndarray
    weights: np.ndarray

    def misfit(self, coefficients: np.ndarray) -> _Misfit:
        shift, log_scale, skew, log_tail = self.terms @ coefficients.mT
        by_scale = np.exp(-log_scale)
        tail = np.exp(log_tail)
        scaled = (self.points - shift) * by_scale
        stretched = tail * np.asinh(scaled)
        length = np.sqrt(1 + scaled**2)
        plain = np.sinh(stretched - skew)
        cosh = np.sqrt(1 + plain**2)
        fitted = (log_tail - log_scale + np.log(cosh / length) - plain**2 / 2).sum(1)
        residuals = self.log_densities - fitted
        residuals -= np.average(residuals, weights=self.weights)  # the unknown constant
        in_angle = plain / cosh - plain * cosh
        in_scaled = (in_angle * tail - scaled / length) / length
        derivatives = (
            -in_scaled * by_scale,
            -in_scaled * scaled - 1,
            -in_angle,
            in_angle * stretched + 1,
        )
        losses = np.where(residuals > 0, 2 * np.hypot(1, residuals) - 2, np.log1p(residuals**2))
        loss = self.weights @ losses + _RIDGE * (coefficients**2).sum()
        return _Misfit(coefficients, residuals, np.array(derivatives), loss)

    def step(self, now: _Misfit, free: np.ndarray) -> np.ndarray:
        """In the free coefficients. It is zero where the misfit has overflowed."""
        part, coordinate, term = np.nonzero(free)
        weights = self.weights / (1 + now.residuals**2) ** np.where(now.residuals > 0, 0.5, 1)
        design = now.derivatives[part, :, coordinate] * self.terms.T[term]
        design -= (design @ weights / weights.sum())[:, None]
        design *= np.sqrt(weights)
        curvature = design @ design.T + _RIDGE * np.eye(len(design))
        gradient = design @ (np.sqrt(weights) * now.residuals) - _RIDGE * now.coefficients[free]
        try:
            return scipy.linalg.cho_solve(scipy.linalg.cho_factor(curvature), gradient)
        except ValueError:
            return np.zeros(len(gradient))
