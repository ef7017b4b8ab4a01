"""What a sampler knows of a posterior: a function of one unconstrained vector."""

from dataclasses import replace
from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from demandzoo.kernels.cores import full_precision
from demandzoo.kernels.trees import Values, new_views, pytree

Position = Float[Array, " coordinate"]


class Posterior(Protocol):
    """It is a pytree, so that it passes through `jax.jit`."""

    def log_density(self, position: Position) -> Array: ...

    def constrain(self, position: Position) -> Values:
        """The sites' values."""

    def evaluate(self, position: Position) -> tuple[Array, Values]:
        """Both at once."""

    def on(self, data: object) -> "Posterior":
        """The same posterior, given other data."""


@pytree
class LogDensity:
    """A log posterior in coordinates where it is close to a standard normal.

    Call it on a vector. `constrain` turns such a vector into the program's sites.
    """

    target: Posterior
    centre: np.ndarray
    root: np.ndarray  # a Cholesky factor for the first coordinates; any others are scaled already

    def position(self, point: Position) -> Position:
        centre, root = new_views((self.centre, self.root))
        return centre + jnp.concatenate([jnp.dot(root, point[: len(root)]), point[len(root) :]])

    def point(self, positions: np.ndarray) -> np.ndarray:
        """The inverse of `position`, on the host, for rows of positions."""
        points = positions - self.centre
        size = len(self.root)
        points[:, :size] = np.linalg.solve(self.root, points[:, :size].T).T
        return points

    def on(self, data: object) -> "LogDensity":
        return replace(self, target=self.target.on(data))

    def evaluate(self, point: Position) -> tuple[Array, Values]:
        with full_precision():
            return new_views(self.target).evaluate(self.position(point))

    def __call__(self, point: Position) -> Array:
        return self.evaluate(point)[0]

    def constrain(self, point: Position) -> Values:
        with full_precision():
            return new_views(self.target).constrain(self.position(point))
