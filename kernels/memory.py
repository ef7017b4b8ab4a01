"""Mapping a function over rows, as many at once as the device has memory for."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.lax import dynamic_slice_in_dim, dynamic_update_slice_in_dim
from jax.stages import Wrapped
from jaxtyping import Array

from demandzoo.kernels.cores import across_cores, compiled, core_count

T = TypeVar("T")
Index = Array | int
_USABLE_SHARE = 0.5  # of a device's memory. The rest is for data, draws and other work
_ENOUGH_WORK = 2**32  # bytes that a batch makes. That fills an accelerator, so more gains nothing


def accelerator_memory() -> float | None:
    """The bytes that JAX may use on each accelerator, or None on a CPU."""
    if jax.default_backend() == "cpu":
        return None
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2**32)


def _bytes_made_by(jaxpr: Jaxpr) -> int:
    """The size of every array that a computation makes, with the body of a loop counted once.

    Few of them exist at any one time, so this overstates the memory that it needs.
    """
    total = 0
    for equation in jaxpr.eqns:
        total += 8 * sum(math.prod(getattr(x.aval, "shape", ())) for x in equation.outvars)
        total += sum(map(_bytes_made_by, jaxprs_in_params(equation.params)))
    return total


def _rows_in(rows: object) -> int:
    return len(jax.tree.leaves(rows)[0])


def _shapes_of_a_row(rows: object) -> object:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)


def _traced_once(function: Callable[[Any], T]) -> Wrapped:
    """The lambda is new, so that no earlier trace, with other values closed over, is reused."""
    return jax.jit(lambda row: function(row), inline=True)


def _batch_size(function: Wrapped, rows: object, memory: float) -> int:
    """The size of the fewest equal batches whose work each takes no more than `memory` bytes."""
    count = _rows_in(rows)
    each = _bytes_made_by(function.trace(_shapes_of_a_row(rows)).jaxpr.jaxpr)
    most = max(int(min(memory / max(each, 1), count)), 1)
    return math.ceil(count / math.ceil(count / most)) if count else 0


def in_batches(function: Callable[[Any], T], rows: object, memory: float) -> T:
    """`jax.vmap(function)(rows)`, in equal batches that suit a device of `memory` bytes."""
    rows = jax.tree.map(jnp.asarray, rows)
    traced_once = _traced_once(function)
    size = _batch_size(traced_once, rows, _USABLE_SHARE * memory)
    return _over_batches(traced_once, rows, size, 0, _rows_in(rows))


def _over_batches(function: Wrapped, rows: object, size: int, start: Index, stop: Index) -> Any:
    """The results of the batches that cover the rows from `start` to `stop`, among zeros."""
    count = _rows_in(rows)
    if size == count != 1:
        return jax.vmap(function)(rows)

    def fill(batch: Array, found: object) -> object:
        if size == 1:
            new = function(jax.tree.map(lambda x: x[batch], rows))
            return jax.tree.map(lambda x, row: x.at[batch].set(row), found, new)
        first = jnp.minimum(batch * size, count - size)  # the last batch may repeat some rows
        new = jax.vmap(function)(jax.tree.map(lambda x: dynamic_slice_in_dim(x, first, size), rows))
        return jax.tree.map(
            lambda x, part: dynamic_update_slice_in_dim(x, part, first, 0), found, new
        )

    shapes = jax.eval_shape(function, _shapes_of_a_row(rows))
    empty = jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), shapes)
    return jax.lax.fori_loop(start // size, (stop + size - 1) // size, fill, empty)


def map_rows(function: Callable[[Any], T], rows: object) -> T:
    """`jax.lax.map`, in batches on an accelerator.

    A CPU takes one row at a time, which keeps its work in the cache.
    """
    if memory := accelerator_memory():
        return in_batches(function, rows, memory)
    return jax.lax.map(function, rows)


def map_some_rows(function: Callable[[Any], T], rows: object, start: Index, stop: Index) -> T:
    """`map_rows`, where only the results from `start` to `stop` are needed.

    The others are arbitrary. So one compilation serves any number of rows up to that given.
    """
    rows = jax.tree.map(jnp.asarray, rows)
    traced_once = _traced_once(function)
    size = 1
    if memory := accelerator_memory():
        size = _batch_size(traced_once, rows, min(_USABLE_SHARE * memory, _ENOUGH_WORK))
    return _over_batches(traced_once, rows, size, start, stop)


def in_calls(
    function: compiled[T], fixed: object, rows: np.ndarray, room: int, is_slow: bool = False
) -> T:
    """From the host, join the results of `function(fixed, some rows, their count)`.

    Each call is padded to `room` rows. A CPU's cores share the calls, and work that `is_slow` is
    split to give each core one.
    """
    cores = 1 if accelerator_memory() else core_count()
    calls = max(math.ceil(len(rows) / room), min(cores, len(rows)) if is_slow else 1)
    is_threaded = calls > 1 and cores > 1
    ready = function.ready(fixed, np.zeros((room, *rows.shape[1:])), 0) if is_threaded else function

    def of_piece(piece: np.ndarray) -> T:
        padded = piece[np.minimum(np.arange(room), len(piece) - 1)]
        found = ready(fixed, padded, len(piece))
        return jax.tree.map(lambda x: np.asarray(x)[: len(piece)], found)

    pieces = np.array_split(rows, calls)
    found = across_cores(of_piece, pieces) if is_threaded else map(of_piece, pieces)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *found)
