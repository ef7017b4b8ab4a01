"""Demand theory's restrictions on the coefficients: symmetry, homogeneity and adding up."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from demandzoo.kernels.translog.slopes import Slopes


def symmetric(free: Float[Array, "*group free"], goods: int, linear: bool) -> Slopes:
    """β from its upper triangle, row by row. The linear form's diagonal makes each row sum zero."""
    if free.ndim > 1:
        return jax.vmap(lambda of_group: symmetric(of_group, goods, linear))(free)
    upper = jnp.zeros((goods, goods)).at[jnp.triu_indices(goods, int(linear))].set(free)
    beta = upper + upper.T
    return beta - jnp.diag(beta.sum(1) if linear else jnp.diag(upper))


def completed(first: Array, total: float = 0.0) -> Array:
    """Add the last good, along the last axis, so that all goods add up to `total`."""
    return jnp.concatenate([first, total - first.sum(-1, keepdims=True)], axis=-1)
