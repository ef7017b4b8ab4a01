"""The Metropolis–Hastings decision, and a walk under a truncated normal."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

T = TypeVar("T")
_SHORTEST_TURN = 0.02  # in radians; a quarter of a circle gives an independent draw


def acceptance_chance(log_ratio: Array) -> Array:
    """A NaN ratio is a rejection."""
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))


def metropolis(key: PRNGKeyArray, log_ratio: Array, proposed: T, current: T) -> tuple[T, Array]:
    """The next state, and the chance that the proposal had."""
    chance = acceptance_chance(log_ratio)
    accept = jax.random.uniform(key) < chance
    return jax.tree.map(lambda new, old: jnp.where(accept, new, old), proposed, current), chance


def truncated_walk(
    key: PRNGKeyArray,
    start: Array,
    mean: Array,
    root: Array,
    is_inside: Callable[[Array], Array],
    steps: int = 200,
) -> Array:
    """A walk that is reversible under a normal truncated to a set, from a point of that set.

    `root` is the Cholesky factor of the normal's covariance. Each step turns through a random angle
    towards a new draw (Neal 1999; Cotter et al. 2013), and is refused only if it leaves the set.
    """
    angle_key, draw_key = jax.random.split(key)
    widest = jnp.pi / 2
    angles = widest * (_SHORTEST_TURN / widest) ** jax.random.uniform(angle_key, (steps,))
    draws = jax.random.normal(draw_key, (steps, len(mean))) @ root.T

    def step(point: Array, turn: tuple[Array, Array]) -> tuple[Array, None]:
        angle, draw = turn
        moved = mean + jnp.cos(angle) * (point - mean) + jnp.sin(angle) * draw
        return jnp.where(is_inside(moved), moved, point), None

    return jax.lax.scan(step, start, (angles, draws))[0]
