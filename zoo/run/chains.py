"""Running chains in pieces, and keeping their draws and states."""

import functools
import re
import sys
import time
from collections.abc import Callable, Mapping

import jax
import numpy as np
from jaxtyping import Array
from tqdm.auto import tqdm

from demandzoo.kernels.cores import across_cores, compiled
from demandzoo.kernels.memory import accelerator_memory
from demandzoo.kernels.samplers.sampler import Report, Sampler
from demandzoo.models.answers.results import Draws
from demandzoo.models.tables.errors import DataError
from demandzoo.run import devices
from demandzoo.run.convergence import FAMILIES, MANY_CHAINS
from demandzoo.run.stepping import Layout, advance_group, init_group

NO_STEPS = np.array([0, 0, 1])
_PIECE_SECONDS = 0.5
_PIECE_BYTES = 2**25
_OWN_WARMUP = 50  # steps that each of many chains takes apart from its family
_DATA = re.compile(r"\.(data|counts\[)")  # in the name of an array that is not saved
_PROPOSALS = 2**13  # at once over all chains, which is enough to fill an accelerator
_BLOCK = 16  # chains in one call, when there are many on a CPU


_advance_group = compiled(advance_group, "layout")


def _steps_at_once(chains: int) -> int:
    """For a sampler that takes its steps in blocks. Many chains take few steps each."""
    return int(np.clip(_PROPOSALS // chains, 8, 256 if accelerator_memory() else 64))


class Misfit(DataError):
    """Saved chains are not those of this sampler."""

    def __init__(self) -> None:
        super().__init__(
            "The saved chains do not fit this sampler on these devices. Use as many devices as "
            "before, or start afresh."
        )


def _named_from_positions(
    arrays: Mapping[str, np.ndarray], expected: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Name the arrays of a snapshot from releases up to 0475cfc, which numbered them in order.

    Those kept a proposal's warp apart. Release cfd45f9 had none, and kept the counts of equal rows.
    """
    named = {"steps": arrays["steps"]}
    for name, like in expected.items():
        if ".warp." in name:
            named[name] = arrays.get("warp", np.zeros(like.shape))
    rest = [name for name in expected if name not in named]
    numbers = sorted(int(name[6:]) for name in arrays if name.startswith("state."))
    if len(numbers) not in (len(rest), len(rest) + 1):
        raise Misfit
    in_order = (arrays[f"state.{number}"] for number in numbers[-len(rest) :])
    return named | dict(zip(rest, in_order, strict=True))


class Pace:
    """How many steps fill a piece. Pieces start at about so many seconds, and then lengthen."""

    def __init__(self, seconds: float = _PIECE_SECONDS) -> None:
        self.seconds = seconds
        self.longest = 4 * seconds
        self.steps = 8.0

    def took(self, steps: int, spent: float) -> None:
        self.seconds = min(self.seconds + spent, self.longest)
        self.steps = steps * min(64.0, self.seconds / spent)


class Chains:
    """Chains of one sampler. `rows` is the number of rows in its data, for sharding them.

    A piece holds at most `room` draws.
    """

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
        room: int = 1000,
    ) -> None:
        began = time.perf_counter()
        self.method = devices.method_for(method)
        self.count = chains
        if method == "auto" and self.method == "cores" and chains >= MANY_CHAINS:
            self.method = "blocks"
        self.rows = rows if self.method == "rows" else 0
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
            init_group(self.sampler, self.seed, group, self.method, self.rows)
            for group in self.groups
        ]
        self.steps = 0
        # Calling a group costs about half a millisecond, which must not fill the piece.
        self._pace = Pace(_PIECE_SECONDS * max(1, len(self.groups) / 100))
        self._advance: Callable[..., tuple[object, Report]] | None = None
        self.pieces: list[tuple[Draws, Draws]] = []

        report = self.sampler.report if self.method == "cores" else jax.vmap(self.sampler.report)
        shapes = jax.tree.leaves(jax.eval_shape(report, self.states[0]))
        self.numbers = len(self.groups) * sum(leaf.size for leaf in shapes)  # kept for each draw
        room = int(np.clip(_PIECE_BYTES // (8 * self.numbers), 1, room))
        self.layout = Layout(self.method, self.rows, warmup, room, _steps_at_once(chains))
        self.seconds = {"compile": time.perf_counter() - began, "warmup": 0.0, "sampling": 0.0}

    def compile(self) -> None:
        """After this, a run on one device traces no program, so it may go on in any thread."""
        if self._advance is not None:
            return
        began = time.perf_counter()
        if self.method in ("devices", "rows"):  # the states' sharding may change
            self._advance = functools.partial(_advance_group, layout=self.layout)
        else:
            self._advance = _advance_group.ready(*self._arguments(NO_STEPS, 0), layout=self.layout)
        with devices.watching_others():
            jax.block_until_ready(self._piece(NO_STEPS, 0))
        self.seconds["compile"] += time.perf_counter() - began

    def _arguments(self, span: np.ndarray, place: int) -> tuple[object, ...]:
        return (self.sampler, self.seed, span), self.groups[place], self.states[place]

    def _piece(self, span: np.ndarray, place: int) -> tuple[object, Report]:
        assert self._advance is not None
        return self._advance(*self._arguments(span, place))

    @property
    def draws(self) -> int:
        return max(self.steps - self.warmup, 0) // self.thin

    def run(
        self, draws: int, progress: bool, after_piece: Callable[[], None] | None = None
    ) -> None:
        """Warm up if need be, and go on until each chain has this many draws."""
        self.compile()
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
        leaders.compile()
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
        with bar:
            while self.steps < warmup or self.draws < draws:
                began = time.perf_counter()
                span = self.next_span(warmup, draws, self._pace)
                span = devices.agreed(span)
                with devices.watching_others():
                    done = across_cores(
                        functools.partial(self._piece, span), range(len(self.groups))
                    )
                spent = time.perf_counter() - began
                self.record(span, done, spent)
                self._pace.took(span[1] * span[2], spent)
                bar.update(span[1] * span[2])
                if after_piece:
                    after_piece()

    def next_span(self, warmup: int, draws: int, pace: Pace) -> np.ndarray:
        """The next piece on the way to so many steps of warm-up and draws. It is empty there."""
        warming = self.steps < self.warmup
        thin = 1 if warming else self.thin
        left = warmup - self.steps if warming else max(draws - self.draws, 0)
        return np.array(
            [self.steps, min(left, self.layout.room, max(1, pace.steps // thin)), thin], int
        )

    def record(self, span: np.ndarray, done: list[tuple[object, Report]], spent: float) -> None:
        """Take in each group's state and draws after a piece."""
        states, reports = zip(*done, strict=True)
        pieces = self.pieces
        warming = self.steps < self.warmup
        count = int(span[1])
        thin = int(span[2])
        if count and not warming:
            pieces = [*pieces, jax.tree.map(lambda *x: self._joined(x, count), *reports)]
        self.seconds["warmup" if warming else "sampling"] += spent
        # One update, so that an interrupt cannot fall between its parts.
        vars(self).update(states=list(states), steps=self.steps + count * thin, pieces=pieces)

    def _joined(self, by_group: tuple[Array, ...], count: int) -> np.ndarray:
        """The first draws of each chain that is not a spare, as [chain, draw, ...]."""
        if self.method == "cores":
            return np.stack([np.asarray(x)[:count] for x in by_group])
        return np.concatenate([np.asarray(x)[:, :count] for x in by_group])[: self.count]

    def _leaves_by_name(self) -> dict[str, Array | np.ndarray]:
        """Each array of the sampler and of the states, under a name such as `sampler.root`."""
        return {
            prefix + jax.tree_util.keystr(path): leaf
            for prefix, tree in (("sampler", self.sampler), ("states", self.states))
            for path, leaf in jax.tree.leaves_with_path(tree)
        }

    def snapshot(self) -> dict[str, np.ndarray]:
        """The sampler's tuning and every chain's state, as plain arrays. The data are left out."""
        leaves = self._leaves_by_name()
        arrays = {name: np.asarray(x) for name, x in leaves.items() if not _DATA.search(name)}
        return arrays | {"steps": np.array(self.steps)}

    def restore(self, arrays: Mapping[str, np.ndarray], reports: tuple[Draws, Draws]) -> None:
        """Go back to a snapshot, with the draws and statistics that had been kept by then."""
        expected = self.snapshot()
        if "steps" in arrays and any(name.startswith("state.") for name in arrays):
            arrays = _named_from_positions(arrays, expected)
        if {k: x.shape for k, x in arrays.items()} != {k: x.shape for k, x in expected.items()}:
            raise Misfit
        leaves = [
            self._place(arrays[name]) if name in arrays else leaf
            for name, leaf in self._leaves_by_name().items()
        ]
        tree = jax.tree.structure((self.sampler, self.states))
        self.sampler, self.states = jax.tree.unflatten(tree, leaves)
        self.steps = int(arrays["steps"])
        self.pieces = [reports] if reports[0] else []

    def follow(self, reports: tuple[Draws, Draws]) -> None:
        """After warm-up, take other chains' draws of the same posterior as the first of these.

        A statistic that those did not record, or that describes their proposal, is NaN. If it is a
        count or a flag, it is zero.
        """
        _, report = self._piece(NO_STEPS, 0)
        draws = reports[0]
        stats = {name: x for name, x in reports[1].items() if not name.startswith("proposal")}
        if not set(report[0]) <= set(draws):
            raise Misfit
        shape = next(iter(draws.values())).shape[:2]

        def recorded(name: str, dtype: np.dtype) -> np.ndarray:
            return stats.get(name, np.full(shape, np.nan if dtype.kind == "f" else 0, dtype))

        kept = {name: recorded(name, like.dtype) for name, like in report[1].items()}
        self.pieces = [({name: draws[name] for name in report[0]}, kept)]
        self.steps += shape[1] * self.thin

    def collected(
        self, draws: int | None = None
    ) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The first draws and the sampler's statistics, as [chain, draw, ...] arrays."""
        if len(self.pieces) > 1:
            self.pieces = [jax.tree.map(lambda *x: np.concatenate(x, axis=1), *self.pieces)]
        return jax.tree.map(lambda x: x[:, :draws], self.pieces[0]) if self.pieces else ({}, {})
