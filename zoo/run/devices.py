"""Where the chains run: on cores, vmapped on one device, or over a mesh of devices and hosts."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as Spec

from demandzoo.kernels.memory import accelerator_memory, in_batches, map_rows
from demandzoo.models.tables.errors import DataError
from demandzoo.models.tables.limits import memory

T = TypeVar("T")
METHODS = ("auto", "cores", "vmap", "devices", "rows")
_AXIS = "devices"


class LostProcess(RuntimeError):
    """Another process of a distributed run has stopped answering."""


def connect(
    coordinator: str | None, processes: int | None, process_id: int | None, gpus: list[int] | None
) -> None:
    """Join a distributed run. What is left out is read from Slurm or Open MPI.

    `gpus` are the numbers of those that this process takes, where several share a host.
    """
    local = (coordinator or "").startswith(("127.", "localhost:"))
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            local_device_ids=gpus,
            heartbeat_timeout_seconds=30,
            coordinator_bind_address=coordinator if local else None,
        )
    except (ValueError, RuntimeError) as error:
        raise DataError(
            f"The processes could not be joined ({error}). Outside Slurm, give --coordinator "
            "HOST:PORT, --processes and --process-id."
        ) from None


def leads() -> bool:
    """Whether this process is the one that writes files."""
    return jax.process_index() == 0


def method_for(asked: str) -> str:
    """Vmapped chains wait for one another inside NUTS and share one core, so they lose on a CPU."""
    if jax.process_count() > 1 and asked in ("cores", "vmap"):
        raise DataError(f'`chain_method` is "{asked}". Across processes, use "devices" or "rows".')
    if asked != "auto":
        return asked
    if jax.device_count() > 1:
        return "devices"
    return "cores" if jax.default_backend() == "cpu" else "vmap"


@contextlib.contextmanager
def watching_others() -> Iterator[None]:
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if jax.process_count() == 1:
            raise
        raise LostProcess(
            "Another process of this run has died or cannot be reached. Start them all again with "
            f"`resume` to carry on from the last checkpoint. ({str(error)[:200]})"
        ) from None


@contextlib.contextmanager
def explaining_memory() -> Iterator[None]:
    """Say what to do if an accelerator runs out of memory. The host's is checked beforehand."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "RESOURCE_EXHAUSTED" not in str(error) or not (limit := accelerator_memory()):
            raise
        raise DataError(
            f"This fit needs more than the {limit / 1e9:,.1f} GB that JAX may use on the "
            f"{jax.local_devices()[0].device_kind}. Free the device of other work, fit a sample of "
            "the data, or set JAX_PLATFORMS=cpu."
        ) from error


def agreed(tree: T) -> T:
    """The leading process's values, on the host of every process."""
    if jax.process_count() == 1:
        return jax.device_get(tree)
    with watching_others():
        shared = multihost_utils.broadcast_one_to_all(jax.device_get(tree))
    return jax.tree.map(lambda x, like: np.asarray(x, np.asarray(like).dtype), shared, tree)


def _sharding(*axes: str | None) -> NamedSharding:
    return NamedSharding(Mesh(np.array(jax.devices()), (_AXIS,)), Spec(*axes))


def on_every_device(tree: T) -> T:
    def place(leaf: np.ndarray) -> jax.Array:
        whole = np.asarray(leaf)
        return jax.make_array_from_callback(whole.shape, _sharding(), lambda index: whole[index])

    return jax.tree.map(place, tree)


def vmapped(function: Callable[[Any], T], rows: object) -> T:
    """`jax.vmap`, over as many rows at once as the device has memory for."""
    return in_batches(function, rows, accelerator_memory() or memory())


def over_chains(
    work: Callable[..., T],
    shared: object,
    chains: jax.Array,
    states: object,
    method: str,
    rows: int,
) -> T:
    """`work(shared, chain, state)` for a group of chains, inside `jit`."""
    if method == "cores":
        return work(shared, chains, states)
    if method == "vmap":
        return vmapped(lambda each: work(shared, *each), (chains, states))
    if method == "blocks":
        return jax.lax.map(lambda each: work(shared, *each), (chains, states))

    def split_rows(leaf: jax.Array) -> jax.Array:
        if rows < jax.device_count() or rows not in leaf.shape:
            return leaf
        return jax.lax.with_sharding_constraint(
            leaf, _sharding(*[None] * leaf.shape.index(rows), _AXIS)
        )

    def group(shared: object, chains: jax.Array, states: object) -> T:
        return map_rows(lambda each: work(shared, *each), (chains, states))

    if method == "rows":  # XLA then divides all work on those rows among the devices
        found = group(jax.tree.map(split_rows, shared), chains, states)
    else:
        specs: dict[str, Any] = {
            "in_specs": (Spec(), Spec(_AXIS), Spec(_AXIS)),
            "out_specs": Spec(_AXIS),
        }
        found = jax.shard_map(group, mesh=_sharding().mesh, check_vma=False, **specs)(
            shared, chains, states
        )
    return jax.lax.with_sharding_constraint(found, _sharding())
