"""Running compiled functions side by side. They release the interpreter lock."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import scipy.linalg  # noqa: F401  (loads the BLAS whose threads are limited)
import threadpoolctl


@contextlib.contextmanager
def numerics() -> Iterator[None]:
    """Float64, and one BLAS thread, until the block ends.

    JAX factors matrices with SciPy's BLAS, whose threads spin while they wait. With chains on every
    core that made a 150 × 150 Cholesky factorisation about fifty times slower.
    """
    with jax.enable_x64(True), threadpoolctl.threadpool_limits(1, "blas"):
        yield


def core_count() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def across_cores(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Map in threads. JAX's precision is set per thread, so each takes the caller's."""
    wide = jax.dtypes.canonicalize_dtype(float).itemsize == 8

    def work(item: Any) -> Any:
        with jax.enable_x64(wide):
            return jax.block_until_ready(function(item))

    with ThreadPoolExecutor(core_count()) as pool:
        return list(pool.map(work, items))
