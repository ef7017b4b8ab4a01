"""Running chains, in pieces.

Each step's key comes from the seed, the chain and the step's number. The draws therefore do not
depend on how the run is cut into pieces, or on how many cores share it.
"""

import functools
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from tqdm.auto import tqdm

from demandzoo.models.common.cores import across_cores
from demandzoo.models.common.sampler import Sampler

_PIECE_SECONDS = 0.5
_PIECE_BYTES = 2**25


def _key(seed: Array, chain: Array, stream: int) -> Array:
    return jax.random.fold_in(jax.random.key(seed), 2 * chain + stream)


def _is_key(leaf: Array) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _init(sampler: Sampler, seed: Array, chain: Array) -> Any:
    state = sampler.init(_key(seed, chain, 0), chain)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), state)


def advance(
    sampler: Sampler, seed: Array, chain: Array, state: Any, span: Array, *, warmup: int, room: int
) -> tuple[Any, Any]:
    """Take span = (first step, draws, steps a draw). The draws fill the start of `room` rows."""
    key, (first, count, thin) = _key(seed, chain, 1), span

    def step(iteration: Array, state: Any) -> Any:
        return sampler.step(jax.random.fold_in(key, iteration), state, iteration, warmup)

    def draw(row: Array, carried: tuple[Any, Any]) -> tuple[Any, Any]:
        state = jax.lax.fori_loop(first + row * thin, first + (row + 1) * thin, step, carried[0])
        return state, jax.tree.map(
            lambda x, new: x.at[row].set(new), carried[1], sampler.report(state)
        )

    shapes = jax.eval_shape(sampler.report, state)
    empty = jax.tree.map(lambda leaf: jnp.zeros((room, *leaf.shape), leaf.dtype), shapes)
    return jax.lax.fori_loop(0, count, draw, (state, empty))


@functools.partial(jax.jit, static_argnames="together")
def _init_group(sampler: Sampler, seed: Array, chains: Array, together: bool) -> Any:
    return (jax.vmap(_init, (None, None, 0)) if together else _init)(sampler, seed, chains)


@functools.partial(jax.jit, static_argnames=("warmup", "room"))
def _advance_group(
    sampler: Sampler, seed: Array, chains: Array, state: Any, span: Array, warmup: int, room: int
) -> tuple[Any, Any]:
    one = functools.partial(advance, warmup=warmup, room=room)
    work = jax.vmap(one, (None, None, 0, 0, None)) if chains.ndim else one
    return work(sampler, seed, chains, state, span)


class Chains:
    """Chains of one sampler. On a CPU each runs alone on a core; on an accelerator, vmapped.

    Vmapped chains wait for one another inside NUTS and use one core, so they lose on a CPU.
    """

    def __init__(
        self, sampler: Sampler, *, seed: int, chains: int, warmup: int, thin: int, method: str
    ) -> None:
        began = time.perf_counter()
        self.together = method == "vmap" or (method == "auto" and jax.default_backend() != "cpu")
        self.sampler, self.seed = jax.device_put(sampler), np.int64(seed)
        self.warmup, self.thin = warmup, thin
        self.groups = [np.arange(chains)] if self.together else list(np.arange(chains))
        self.states = [_init_group(self.sampler, self.seed, g, self.together) for g in self.groups]
        self.steps = 0
        self.pieces: list[Any] = []

        first = jax.tree.map(lambda x: x[0], self.states[0]) if self.together else self.states[0]
        shapes = jax.tree.leaves(jax.eval_shape(sampler.report, first))
        self.numbers = chains * sum(leaf.size for leaf in shapes)  # kept for each draw
        self.room = int(np.clip(_PIECE_BYTES // (8 * self.numbers), 1, 1000))
        self._piece(self.groups[0], self.states[0], 0, 1)
        self.seconds = {"compile": time.perf_counter() - began, "warmup": 0.0, "sampling": 0.0}

    def _piece(self, group: Any, state: Any, count: int, thin: int) -> tuple[Any, Any]:
        span = np.array([self.steps, count, thin])
        return _advance_group(self.sampler, self.seed, group, state, span, self.warmup, self.room)

    @property
    def draws(self) -> int:
        return max(self.steps - self.warmup, 0) // self.thin

    def run(
        self, draws: int, progress: bool, after_piece: Callable[[], None] | None = None
    ) -> None:
        """Warm up if need be, and go on until each chain has this many draws."""
        bar = tqdm(
            desc=self.sampler.name,
            total=self.warmup + draws * self.thin,
            initial=self.steps,
            unit="step",
            delay=3,
            leave=False,
            mininterval=0.2 if sys.stderr.isatty() else 15,
            disable=not progress,
        )
        steps = 4.0
        with bar:
            while self.steps < self.warmup or self.draws < draws:
                began, warming = time.perf_counter(), self.steps < self.warmup
                thin = 1 if warming else self.thin
                left = self.warmup - self.steps if warming else draws - self.draws
                count = min(left, self.room, max(1, int(steps / thin)))
                self._take(count, thin, keep=not warming)
                spent = time.perf_counter() - began
                self.seconds["warmup" if warming else "sampling"] += spent
                steps = count * thin * min(8.0, _PIECE_SECONDS / spent)
                bar.update(count * thin)
                if after_piece:
                    after_piece()

    def _take(self, count: int, thin: int, keep: bool) -> None:
        pairs = zip(self.groups, self.states, strict=True)
        done = across_cores(lambda pair: self._piece(pair[0], pair[1], count, thin), pairs)
        states, reports = zip(*done, strict=True)
        pieces = self.pieces
        if keep:
            join = np.concatenate if self.together else np.stack
            pieces = [*pieces, jax.tree.map(lambda *x: join(x)[:, :count].copy(), *reports)]
        # One update, so that an interrupt cannot fall between its parts.
        vars(self).update(states=list(states), steps=self.steps + count * thin, pieces=pieces)

    def snapshot(self) -> dict[str, np.ndarray]:
        """The sampler's tuning and every chain's state, as plain arrays."""
        leaves = jax.tree.leaves((self.sampler, self.states))
        arrays = {
            f"state.{i}": np.asarray(jax.random.key_data(x) if _is_key(x) else x)
            for i, x in enumerate(leaves)
        }
        return arrays | {"steps": np.array(self.steps)}

    def restore(self, arrays: Mapping[str, np.ndarray], reports: Any) -> None:
        """Go back to a snapshot, with the draws and statistics that had been kept by then."""
        leaves, structure = jax.tree.flatten((self.sampler, self.states))
        saved = [arrays[f"state.{i}"] for i in range(len(leaves))]
        saved = [
            jax.random.wrap_key_data(jnp.asarray(x)) if _is_key(leaf) else x
            for x, leaf in zip(saved, leaves, strict=True)
        ]
        if f"state.{len(leaves)}" in arrays or any(
            x.shape != leaf.shape for x, leaf in zip(saved, leaves, strict=True)
        ):
            raise KeyError("state")
        self.sampler, self.states = jax.device_put(jax.tree.unflatten(structure, saved))
        self.steps, self.pieces = int(arrays["steps"]), [reports] if reports[0] else []

    def collected(
        self, draws: int | None = None
    ) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The first draws and the sampler's statistics, as [chain, draw, ...] arrays."""
        if len(self.pieces) > 1:
            self.pieces = [jax.tree.map(lambda *x: np.concatenate(x, axis=1), *self.pieces)]
        return jax.tree.map(lambda x: x[:, :draws], self.pieces[0]) if self.pieces else ({}, {})
