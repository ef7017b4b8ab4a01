"""Running compiled functions side by side. They release the interpreter lock."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, TypeVar

import jax
import scipy.linalg  # noqa: F401  (loads the BLAS whose threads are limited)
import threadpoolctl
from jax.stages import Wrapped

T = TypeVar("T")
Item = TypeVar("Item")
_thread_pools = functools.cache(threadpoolctl.ThreadpoolController)
_ONE_CALLER = threading.RLock()


@contextlib.contextmanager
def numerics() -> Iterator[None]:
    """Float64, one BLAS thread and one calling thread, until the block ends.

    JAX factors matrices with SciPy's BLAS, whose threads spin while they wait. With chains on every
    core that made a 150 × 150 Cholesky factorisation about fifty times slower.

    NumPyro keeps one stack of handlers for the whole process, so two threads that ran programs at
    once would see each other's sites. They take turns instead. One fit's chains use every core.
    """
    with _ONE_CALLER, jax.enable_x64(True), _thread_pools().limit(limits=1, user_api="blas"):
        yield


@functools.cache
def _compiler_options() -> dict[str, object] | None:
    """Those of our CPU options that this XLA has.

    Its older emitters and its lighter optimisation each shorten compiling, and our samplers run as
    fast. Wide vectors, where the processor has them, speed the densities up by about a third.
    """
    if jax.default_backend() != "cpu":
        return None
    options: dict[str, Any] = {"xla_backend_optimization_level": 1}
    wanted: dict[str, Any] = {"use_fusion_emitters": False, "prefer_vector_width": 512}
    for name, value in wanted.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(abs).lower(1.0).compile({f"xla_cpu_{name}": value})
            options[f"xla_cpu_{name}"] = value
    return options


class compiled(Generic[T]):
    """`jax.jit` for a function that is called from the host, with these arguments static.

    Work that is `brief` is not optimised at all, since that would take longer than running it.
    """

    def __init__(self, function: Callable[..., T], *static: str, brief: bool = False) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._static = static
        self._brief = brief

    @functools.cached_property
    def _jitted(self) -> Wrapped:  # on first use, so that importing starts no backend
        options = _compiler_options()
        if self._brief and options:
            options = options | {"xla_backend_optimization_level": 0}
        return jax.jit(self._function, static_argnames=self._static, compiler_options=options)

    def __call__(self, *args: object, **keywords: object) -> T:
        return self._jitted(*args, **keywords)

    def ready(self, *args: object, **static: object) -> Callable[..., T]:
        """The compiled code for arguments like these, without the static ones.

        Unlike a call, it never traces again, whatever the settings of the thread that runs it.
        """
        return self._jitted.lower(*args, **static).compile()

    def ahead(self, *args: object) -> None:
        """Trace now, and compile on another core for a later call with arguments like these."""
        lowered = self._jitted.lower(*args)
        wide = is_float64()

        def finish() -> None:
            # The call itself will meet any error again, and report it.
            with jax.enable_x64(wide), contextlib.suppress(jax.errors.JaxRuntimeError):
                lowered.compile()

        threading.Thread(target=finish).start()


def with_static(*static: str) -> Callable[[Callable[..., T]], compiled[T]]:
    """`compiled`, as a decorator."""
    return lambda function: compiled(function, *static)


def is_float64() -> bool:
    return jax.dtypes.canonicalize_dtype(float).itemsize == 8


def full_precision() -> contextlib.AbstractContextManager:
    """Matrix products keep all of float32's digits, of which NVIDIA cards use only three."""
    return contextlib.nullcontext() if is_float64() else jax.default_matmul_precision("highest")


def core_count() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def across_cores(function: Callable[[Item], T], items: Iterable[Item]) -> list[T]:
    """Map in threads. JAX's precision is set per thread, so each takes the caller's."""
    wide = is_float64()

    def work(item: Item) -> T:
        with jax.enable_x64(wide):
            return jax.block_until_ready(function(item))

    if len(items := list(items)) == 1:  # collectives across hosts must stay on this thread
        return [work(items[0])]
    with ThreadPoolExecutor(core_count()) as pool:
        return list(pool.map(work, items))
