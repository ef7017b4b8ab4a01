"""Running chains, in pieces.

Each step's key comes from the seed, the chain and the step's number. The draws therefore do not
depend on how the run is cut into pieces, or on how many cores share it.
"""

import re
import sys
import time
from collections.abc import Callable, Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from tqdm.auto import tqdm

from demandzoo import devices
from demandzoo.diagnostics import FAMILIES, MANY_CHAINS
from demandzoo.kernels.cores import across_cores, with_static
from demandzoo.kernels.samplers.sampler import Report, Sampler
from demandzoo.models.answers.results import Draws
from demandzoo.models.tables.errors import DataError

T = TypeVar("T")
_Shared = tuple[Sampler, Array, Array]  # with the seed and the span
_PIECE_SECONDS = 0.5
_PIECE_BYTES = 2**25
_OWN_WARMUP = 50  # steps that each of many chains takes apart from its family
_BLOCK = 16  # chains in one call, when there are many on a CPU


def _key(seed: Array, chain: Array, stream: int) -> Array:
    return jax.random.fold_in(jax.random.key(seed), 2 * chain + stream)


def _firm(state: T) -> T:
    """No weak types: a state that gained one would compile the sampler again."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), state)


def first_state(sampler: Sampler, seed: Array, chain: Array) -> object:
    return _firm(sampler.init(_key(seed, chain, 0), chain))


def advance(
    sampler: Sampler,
    seed: Array,
    chain: Array,
    state: object,
    span: Array,
    *,
    warmup: int,
    room: int,
) -> tuple[object, Report]:
    """Take span = (first step, draws, steps a draw). The draws fill the start of `room` rows."""
    key, (first, count, thin) = _key(seed, chain, 1), span

    def step(iteration: Array, state: object) -> object:
        return _firm(sampler.step(jax.random.fold_in(key, iteration), state, iteration, warmup))

    def draw(row: Array, carried: tuple[object, Report]) -> tuple[object, Report]:
        state = jax.lax.fori_loop(first + row * thin, first + (row + 1) * thin, step, carried[0])
        return state, jax.tree.map(
            lambda x, new: x.at[row].set(new), carried[1], sampler.report(state)
        )

    shapes = jax.eval_shape(sampler.report, state)
    empty = jax.tree.map(lambda leaf: jnp.zeros((room, *leaf.shape), leaf.dtype), shapes)
    return jax.lax.fori_loop(0, count, draw, (state, empty))


@with_static("method", "rows")
def _init_group(sampler: Sampler, seed: Array, chains: Array, method: str, rows: int) -> object:
    def work(shared: tuple[Sampler, Array], chain: Array, _: None) -> object:
        return first_state(shared[0], shared[1], chain)

    return devices.over_chains(work, (sampler, seed), chains, None, method, rows)


@with_static("method", "rows", "warmup", "room")
def _advance_group(
    shared: _Shared, chains: Array, states: object, method: str, rows: int, warmup: int, room: int
) -> tuple[object, Report]:
    def work(shared: _Shared, chain: Array, state: object) -> tuple[object, Report]:
        sampler, seed, span = shared
        return advance(sampler, seed, chain, state, span, warmup=warmup, room=room)

    return devices.over_chains(work, shared, chains, states, method, rows)


class Chains:
    """Chains of one sampler. `rows` is the number of rows in its data, for sharding them."""

    def __init__(
        self,
        sampler: Sampler,
        *,
        seed: int,
        chains: int,
        warmup: int,
        thin: int,
        method: str,
        rows: int = 0,
    ) -> None:
        began = time.perf_counter()
        self.method, self.count = devices.method_for(method), chains
        if method == "auto" and self.method == "cores" and chains >= MANY_CHAINS:
            self.method = "blocks"
        self.rows = rows if self.method in ("rows", "vmap") else 0
        self.seed = np.int64(seed)
        self.warmup = warmup
        self.thin = thin
        on_mesh = self.method in ("devices", "rows")
        self._place = devices.on_every_device if on_mesh else jax.device_put
        self.sampler = self._place(devices.agreed(sampler))
        numbers = np.arange(chains + -chains % jax.device_count() * (self.method == "devices"))
        self.groups = list(numbers) if self.method == "cores" else [numbers]  # spares are dropped
        if self.method == "blocks":
            self.groups = list(np.arange(chains + -chains % _BLOCK).reshape(-1, _BLOCK))
        self.states = [
            _init_group(self.sampler, self.seed, group, self.method, self.rows)
            for group in self.groups
        ]
        self.steps = 0
        self.pieces: list[tuple[Draws, Draws]] = []

        report = self.sampler.report if self.method == "cores" else jax.vmap(self.sampler.report)
        shapes = jax.tree.leaves(jax.eval_shape(report, self.states[0]))
        self.numbers = len(self.groups) * sum(leaf.size for leaf in shapes)  # kept for each draw
        self.room = int(np.clip(_PIECE_BYTES // (8 * self.numbers), 1, 1000))
        with devices.watching_others():
            jax.block_until_ready(self._piece(self.groups[0], self.states[0], 0, 1))
        self.seconds = {"compile": time.perf_counter() - began, "warmup": 0.0, "sampling": 0.0}

    def _piece(self, group: object, state: object, count: int, thin: int) -> tuple[object, Report]:
        shared = self.sampler, self.seed, np.array([self.steps, count, thin])
        return _advance_group(shared, group, state, self.method, self.rows, self.warmup, self.room)

    @property
    def draws(self) -> int:
        return max(self.steps - self.warmup, 0) // self.thin

    def run(
        self, draws: int, progress: bool, after_piece: Callable[[], None] | None = None
    ) -> None:
        """Warm up if need be, and go on until each chain has this many draws."""
        if not self.steps and self.count >= MANY_CHAINS and self.warmup > _OWN_WARMUP:
            self._share_warmup(progress)
        self._go_on(self.warmup, draws, progress, after_piece)

    def _share_warmup(self, progress: bool) -> None:
        """The first chain of each family does most of the warm-up, and the others start from it."""
        leaders = Chains(
            jax.device_get(self.sampler),
            seed=int(self.seed),
            chains=FAMILIES,
            warmup=self.warmup,
            thin=1,
            method="cores" if self.method == "blocks" else self.method,
            rows=self.rows,
        )
        leaders._go_on(self.warmup - _OWN_WARMUP, 0, progress, None)
        join = np.stack if leaders.method == "cores" else np.concatenate
        states = jax.tree.map(lambda *parts: join(parts), *leaders.states)
        self.states = [
            jax.tree.map(lambda leaf, group=group: leaf[group % FAMILIES], states)
            for group in self.groups
        ]
        self.steps = leaders.steps
        self.seconds = {phase: self.seconds[phase] + x for phase, x in leaders.seconds.items()}

    def _go_on(
        self, warmup: int, draws: int, progress: bool, after_piece: Callable[[], None] | None
    ) -> None:
        bar = tqdm(
            desc=self.sampler.name,
            total=self.warmup + draws * self.thin,
            initial=self.steps,
            unit="step",
            delay=3,
            leave=False,
            mininterval=0.2 if sys.stderr.isatty() else 15,
            disable=not (progress and devices.leads()),
        )
        # Calling a group costs about half a millisecond, which must not fill the piece.
        steps, seconds = 4.0, _PIECE_SECONDS * max(1, len(self.groups) / 100)
        with bar:
            while self.steps < warmup or self.draws < draws:
                began, warming = time.perf_counter(), self.steps < self.warmup
                thin = 1 if warming else self.thin
                left = warmup - self.steps if warming else draws - self.draws
                count = int(devices.agreed(np.int64(min(left, self.room, max(1, steps // thin)))))
                self._take(count, thin, keep=not warming)
                spent = time.perf_counter() - began
                self.seconds["warmup" if warming else "sampling"] += spent
                steps = count * thin * min(8.0, seconds / spent)
                bar.update(count * thin)
                if after_piece:
                    after_piece()

    def _take(self, count: int, thin: int, keep: bool) -> None:
        pairs = zip(self.groups, self.states, strict=True)
        with devices.watching_others():
            done = across_cores(lambda pair: self._piece(pair[0], pair[1], count, thin), pairs)
        states, reports = zip(*done, strict=True)
        pieces = self.pieces
        if keep:
            join = np.stack if self.method == "cores" else np.concatenate
            pieces = [
                *pieces,
                jax.tree.map(lambda *x: join(x)[: self.count, :count].copy(), *reports),
            ]
        # One update, so that an interrupt cannot fall between its parts.
        vars(self).update(states=list(states), steps=self.steps + count * thin, pieces=pieces)

    def _saved_leaves(self) -> tuple[list[Array | np.ndarray], list[int], jax.tree_util.PyTreeDef]:
        """The sampler's and the states' leaves, the places of all but the data, and the tree."""
        paths, tree = jax.tree.flatten_with_path((self.sampler, self.states))
        names = [jax.tree_util.keystr(path) for path, _ in paths]
        places = [i for i, name in enumerate(names) if not re.search(r"\.(data|counts\[)", name)]
        return [leaf for _, leaf in paths], places, tree

    def snapshot(self) -> dict[str, np.ndarray]:
        """The sampler's tuning and every chain's state, as plain arrays."""
        leaves, places, _ = self._saved_leaves()
        return {f"state.{i}": np.asarray(leaves[i]) for i in places} | {
            "steps": np.array(self.steps)
        }

    def restore(self, arrays: Mapping[str, np.ndarray], reports: tuple[Draws, Draws]) -> None:
        """Go back to a snapshot, with the draws and statistics that had been kept by then."""
        leaves, places, tree = self._saved_leaves()
        numbers = sorted(int(name[6:]) for name in arrays if name.startswith("state."))
        saved = [arrays[f"state.{number}"] for number in numbers]
        if len(saved) == len(places) + 1:  # demandzoo 0.1.0 also kept the counts of equal rows
            saved = saved[1:]
        if [leaves[i].shape for i in places] != [x.shape for x in saved] or "steps" not in arrays:
            raise DataError(
                "The saved chains do not fit this sampler on these devices. Use as many devices as "
                "before, or start afresh."
            )
        for i, array in zip(places, saved, strict=True):
            leaves[i] = self._place(array)
        self.sampler, self.states = jax.tree.unflatten(tree, leaves)
        self.steps, self.pieces = int(arrays["steps"]), [reports] if reports[0] else []

    def collected(
        self, draws: int | None = None
    ) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The first draws and the sampler's statistics, as [chain, draw, ...] arrays."""
        if len(self.pieces) > 1:
            self.pieces = [jax.tree.map(lambda *x: np.concatenate(x, axis=1), *self.pieces)]
        return jax.tree.map(lambda x: x[:, :draws], self.pieces[0]) if self.pieces else ({}, {})
