"""The Metropolis–Hastings decision."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

T = TypeVar("T")


def acceptance_chance(log_ratio: Array) -> Array:
    """A NaN ratio is a rejection."""
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))


def metropolis(key: PRNGKeyArray, log_ratio: Array, proposed: T, current: T) -> tuple[T, Array]:
    """The next state, and the chance that the proposal had."""
    chance = acceptance_chance(log_ratio)
    accept = jax.random.uniform(key) < chance
    return jax.tree.map(lambda new, old: jnp.where(accept, new, old), proposed, current), chance
