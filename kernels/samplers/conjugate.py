"""Conjugate families, as unnormalised log densities whose parameters add.

`read` recovers a family's parameters from any log density of that form, by differentiating it.
That is how a Gibbs step learns its prior from a program.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.layouts import FAR
from demandzoo.kernels.normal import truncated_normal

LogDensityOf = Callable[[Array], Array]


def _derivatives(log_density: LogDensityOf, at: Array) -> tuple[Array, Array]:
    def gradient_twice(x: Array) -> tuple[Array, Array]:
        return (jax.grad(log_density)(x),) * 2

    second, first = jax.jacfwd(gradient_twice, has_aux=True)(at)
    return first, second


class Interval(NamedTuple):
    """exp(linear·x − precision·x²/2) for a scalar x between two bounds."""

    linear: Array
    precision: Array
    lower: Array | float = -jnp.inf
    upper: Array | float = jnp.inf

    @classmethod
    def read(cls, log_density: LogDensityOf, like: Array) -> "Interval":
        first, second = _derivatives(log_density, jnp.zeros_like(like))
        return cls(first, -second)

    def times(self, other: "Interval") -> "Interval":
        ends = jnp.maximum(self.lower, other.lower), jnp.minimum(self.upper, other.upper)
        return Interval(self.linear + other.linear, self.precision + other.precision, *ends)

    def log_kernel(self, x: Array) -> Array:
        inside = (self.lower <= x) & (x <= self.upper)
        return jnp.where(inside, x * (self.linear - self.precision * x / 2), -jnp.inf)

    def sample(self, key: PRNGKeyArray) -> Array:
        mean = self.linear / self.precision
        sd = self.precision**-0.5
        return truncated_normal(key, mean, sd, self.lower, self.upper)


class Gaussian(NamedTuple):
    """exp(linear'x − x'·precision·x/2), where x is an array of `linear`'s shape, flattened."""

    linear: Array
    precision: Array

    @classmethod
    def read(cls, log_density: LogDensityOf, like: Array) -> "Gaussian":
        first, second = _derivatives(log_density, jnp.zeros_like(like))
        return cls(first, -second.reshape(like.size, like.size))

    def times(self, other: "Gaussian") -> "Gaussian":
        return Gaussian(self.linear + other.linear, self.precision + other.precision)

    def log_kernel(self, x: Array) -> Array:
        return x.ravel() @ (self.linear.ravel() - self.precision @ x.ravel() / 2)

    def sample(self, key: PRNGKeyArray) -> Array:
        root = jnp.linalg.cholesky(self.precision)
        white = solve_triangular(root, self.linear.ravel(), lower=True)
        white += jax.random.normal(key, white.shape)
        return solve_triangular(root.T, white).reshape(self.linear.shape)


class Scale(NamedTuple):
    """σ^(−power)·exp(−rate/σ²), element by element, so that σ² is inverse gamma."""

    power: Array
    rate: Array

    @classmethod
    def read(cls, log_density: LogDensityOf, like: Array) -> "Scale":
        ones = jnp.ones_like(like)
        first, second = jax.jvp(jax.grad(log_density), (ones,), (ones,))
        rate = -(first + second) / 4
        return cls(2 * rate - first, rate)

    @classmethod
    def of(cls, residuals: Array) -> "Scale":
        """The likelihood of zero-mean normal residuals, which run along the last axis."""
        return cls(jnp.asarray(residuals.shape[-1], residuals.dtype), (residuals**2).sum(-1) / 2)

    def times(self, other: "Scale") -> "Scale":
        return Scale(self.power + other.power, self.rate + other.rate)

    def log_kernel(self, sd: Array) -> Array:
        return jnp.sum(-self.power * jnp.log(sd) - self.rate / sd**2)

    def sample(self, key: PRNGKeyArray) -> Array:
        return jnp.sqrt(self.rate / jax.random.gamma(key, (self.power - 1) / 2, self.rate.shape))


def solve_inequalities(slope: Array, room: Array) -> tuple[Array, Array]:
    """The interval of t on which slope·t ≤ room holds everywhere. Slopes may have either sign."""
    bound = room / jnp.where(slope == 0, 1, slope)
    return jnp.where(slope < 0, bound, -FAR).max(), jnp.where(slope > 0, bound, FAR).min()


class Covariance(NamedTuple):
    """det(Σ)^(−power/2)·exp(−tr(scatter·Σ⁻¹)/2), so that Σ is inverse Wishart."""

    power: Array
    scatter: Array

    @classmethod
    def read(cls, log_density: LogDensityOf, like: Array) -> "Covariance":
        identity = jnp.eye(len(like))
        at_one, at_two = jax.vmap(jax.grad(log_density))(jnp.stack([identity, 2 * identity]))
        power = 2 * jnp.diag(at_one - 4 * at_two).mean()
        return cls(power, at_one + at_one.T + power * identity)

    @classmethod
    def of(cls, residuals: Array) -> "Covariance":
        """The likelihood of zero-mean normal residuals, one vector to a row."""
        return cls(jnp.asarray(len(residuals), residuals.dtype), residuals.T @ residuals)

    def times(self, other: "Covariance") -> "Covariance":
        return Covariance(self.power + other.power, self.scatter + other.scatter)

    def log_kernel(self, covariance: Array) -> Array:
        root = jnp.linalg.cholesky(covariance)
        spread = jnp.trace(cho_solve((root, True), self.scatter))
        return -self.power * jnp.log(jnp.diag(root)).sum() - spread / 2

    def sample(self, key: PRNGKeyArray) -> Array:
        size = len(self.scatter)
        gamma_key, normal_key = jax.random.split(key)
        squares = 2 * jax.random.gamma(gamma_key, (self.power - size - 1 - jnp.arange(size)) / 2)
        bartlett = jnp.tril(jax.random.normal(normal_key, (size, size)), -1) + jnp.diag(
            squares**0.5
        )
        root = solve_triangular(bartlett, jnp.linalg.cholesky(self.scatter).T, lower=True)
        return root.T @ root


def bartlett(free: Array, scale: Array) -> tuple[Array, Array]:
    """A covariance from free values, and the log Jacobian up to a constant.

    The values are the log diagonal and then the lower triangle of a Cholesky factor of the
    precision, in units of `scale`. Under an inverse Wishart they are independent.
    """
    size = len(scale)
    factor = jnp.diag(jnp.exp(free[:size])).at[jnp.tril_indices(size, -1)].set(free[size:])
    root = solve_triangular(factor, jnp.diag(scale), lower=True)
    return root.T @ root, -(size + 1 + jnp.arange(size)) @ free[:size]
