"""Cholesky factors and triangular solves for many small matrices, without LAPACK.

On a CPU, JAX's batched LAPACK calls wait on the thread pool that they run in. With a chain on every
core, that deadlocks once a batch is large enough to be split.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Matrices = Float[Array, "#batch size size"]
Vectors = Float[Array, "batch size"]


def cholesky(matrices: Matrices) -> Matrices:
    size = matrices.shape[-1]
    if size == 1:
        return jnp.sqrt(matrices)

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        column = rest[k] * jax.lax.rsqrt(rest[k, k])[None] * (jnp.arange(size) >= k)[:, None]
        return rest - column[:, None] * column[None], column

    return jax.lax.scan(eliminate, matrices.T, jnp.arange(size), unroll=size <= 4)[1].T


def solve_lower(factor: Matrices, right: Vectors, transpose: bool = False) -> Vectors:
    """x with factor·x = right, or with factor'·x = right."""
    size = right.shape[-1]
    if size == 1:
        return right / factor[:, 0]

    def substitute(rest: Array, each: tuple[Array, Array]) -> tuple[Array, Array]:
        k, column = each
        x = rest[k] / column[k]
        return rest - column * x[None], x

    columns = factor.transpose(1, 2, 0) if transpose else factor.T
    steps = jnp.arange(size), columns
    return jax.lax.scan(substitute, right.T, steps, reverse=transpose, unroll=size <= 4)[1].T
