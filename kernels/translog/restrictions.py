"""Demand theory's restrictions on the coefficients: symmetry, homogeneity and adding up."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from demandzoo.kernels.translog.density import Square


def symmetric(free: Float[Array, " free"], goods: int, linear: bool) -> Square:
    """β from its upper triangle, row by row. The linear form's diagonal makes each row sum zero."""
    upper = jnp.zeros((goods, goods)).at[jnp.triu_indices(goods, int(linear))].set(free)
    beta = upper + upper.T
    return beta - jnp.diag(beta.sum(1) if linear else jnp.diag(upper))


def completed(first: Array, total: float = 0.0) -> Array:
    """Add the last good, along the last axis, so that all goods add up to `total`."""
    return jnp.concatenate([first, total - first.sum(-1, keepdims=True)], axis=-1)
