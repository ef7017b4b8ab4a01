"""Row-by-row work on long arrays, a tile at a time, so that it stays in the processor's cache."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

Work = Callable[[Any, tuple[Array, ...]], Array]


def _stacked(work: Work, size: int, shared: object, parts: tuple[Array, ...]) -> Array:
    """Copies the parts into a stack of tiles. A gradient then holds one tile's terms at a time."""
    rows = parts[0].shape[-1]

    def stack(part: Array) -> Array:
        part = jnp.pad(part, [(0, 0)] * (part.ndim - 1) + [(0, -rows % size)], mode="edge")
        return jnp.moveaxis(part.reshape(*part.shape[:-1], -1, size), -2, 0)

    tile = jax.checkpoint(lambda each: work(shared, each))
    return jax.lax.map(tile, tuple(map(stack, parts))).ravel()[:rows]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def in_tiles(work: Work, size: int, shared: object, parts: tuple[Array, ...]) -> Array:
    """`work(shared, parts)`, which gives a number a row. The last axis has `size` rows or more.

    The tiles are read where they lie, and the last overlaps the one before. Reversed, each such
    read would cost a pass over all rows, so derivatives go through a stacked copy.
    """
    rows = parts[0].shape[-1]

    def fill(found: Array, at: Array) -> tuple[Array, None]:
        tile = tuple(jax.lax.dynamic_slice_in_dim(part, at, size, -1) for part in parts)
        return jax.lax.dynamic_update_slice_in_dim(found, work(shared, tile), at, 0), None

    empty = jnp.zeros(rows, jnp.result_type(*jax.tree.leaves((shared, parts))))
    return jax.lax.scan(fill, empty, jnp.minimum(jnp.arange(0, rows, size), rows - size))[0]


def _in_tiles_jvp(work: Work, size: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    leaves, tree = jax.tree.flatten(primals)
    moved = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if type(t) is not SymbolicZero}

    def of_moved(new: dict[int, Array]) -> Array:
        shared, parts = jax.tree.unflatten(tree, [new.get(i, x) for i, x in enumerate(leaves)])
        return _stacked(work, size, shared, parts)

    return jax.jvp(of_moved, ({i: leaves[i] for i in moved},), (moved,))


in_tiles.defjvp(_in_tiles_jvp, symbolic_zeros=True)
