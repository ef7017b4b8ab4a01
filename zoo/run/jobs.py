"""Many fits at once: their chains run in batches, while the next fits find their starts.

A job is a generator. It asks for a run of chains, and is stepped again once that has its draws.
Only the calling thread steps jobs or compiles, since NumPyro keeps one stack of handlers for all
threads. The others run code that is compiled already.
"""

import contextlib
import functools
import itertools
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Generator, Hashable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from operator import itemgetter
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Array
from tqdm.auto import tqdm

from demandzoo.kernels.cores import core_count, numerics, with_static
from demandzoo.kernels.samplers.sampler import Report
from demandzoo.run import devices
from demandzoo.run.chains import NO_STEPS, Chains, Pace
from demandzoo.run.convergence import MANY_CHAINS
from demandzoo.run.stepping import Layout, Shared, advance_group

T = TypeVar("T")
_MOST_IN_TURN = 4  # data sets in a batch that one core works through
_MOST_VMAPPED = 32  # data sets in a vmapped batch
_MOST_WAITING = 256  # jobs, each of which holds its data on the device


class Request(NamedTuple):
    run: Chains
    draws: int
    keep: Callable[..., None] = lambda now=False: None  # writes a checkpoint if one is due


Job: TypeAlias = Generator[Request, None, T]


class _Waiting(NamedTuple):
    place: int
    request: Request


@with_static("layout")
def _advance_batch(
    shared: Shared, groups: Array, states: object, layout: Layout
) -> tuple[object, Report]:
    """`shared` has a leading axis of data sets, and `states` those of data sets and groups."""

    def one(data_set: tuple[Shared, object]) -> tuple[object, Report]:
        common, by_group = data_set
        advance = functools.partial(advance_group, common, layout=layout)
        return jax.lax.map(lambda group: advance(*group), (groups, by_group))

    if layout.method == "vmap":
        return devices.vmapped(one, (shared, states))
    return jax.lax.map(one, (shared, states))


def _stacked(trees: list[T]) -> T:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


class Batch:
    """Runs of one kind, as one compiled call. Spare places hold copies that take no steps."""

    def __init__(self, requests: list[Request], size: int) -> None:
        self.requests = requests
        self.first = requests[0].run
        self.runs = [each.run for each in requests] + [self.first] * (size - len(requests))
        self.samplers = jax.device_put(_stacked([run.sampler for run in self.runs]))
        self.states = _stacked([_stacked(run.states) for run in self.runs])
        began = time.perf_counter()
        self.advance = _advance_batch.ready(*self._arguments([]), layout=self.first.layout)
        self.first.seconds["compile"] += time.perf_counter() - began

    def _arguments(self, spans: list[np.ndarray]) -> tuple[object, ...]:
        spans = spans + [NO_STEPS] * (len(self.runs) - len(spans))
        shared = self.samplers, np.array([run.seed for run in self.runs]), np.array(spans)
        return shared, np.array(self.first.groups), self.states

    def run(self, after_piece: Callable[[], None]) -> None:
        pace = Pace()
        while True:
            spans = [run.next_span(run.warmup, draws, pace) for run, draws, _ in self.requests]
            if not (steps := max(span[1] * span[2] for span in spans)):
                return
            began = time.perf_counter()
            done = jax.device_get(self.advance(*self._arguments(spans)))
            self.states = done[0]
            spent = time.perf_counter() - began
            for place, (run, span) in enumerate(zip(self.runs, spans, strict=False)):
                groups = range(len(run.groups))
                by_group = [jax.tree.map(itemgetter((place, k)), done) for k in groups]
                run.record(span, by_group, spent / len(spans))
            pace.took(steps, spent)
            after_piece()


def _kind(run: Chains) -> Hashable:
    leaves, tree = jax.tree.flatten(run.sampler)
    return tree, run.layout, run.count, *((leaf.shape, leaf.dtype) for leaf in leaves)


def _now(work: Callable[[], T]) -> Future[T]:
    """Work in this thread, and keep any error for the jobs that it concerns."""
    future: Future[T] = Future()
    try:
        future.set_result(work())
    except Exception as error:
        future.set_exception(error)
    return future


class _Stopped(Exception):
    """The caller has been interrupted."""


class _Queues:
    """Requests wait for others of their kind, and then go to a thread together."""

    def __init__(self, expected: int) -> None:
        self.expected = expected
        self.stopped = threading.Event()
        self.pool = ThreadPoolExecutor(core_count())
        # One vmapped call fills an accelerator. On a CPU, two can deadlock in batched LAPACK.
        self.vmapping = ThreadPoolExecutor(1)
        self.waiting: dict[Hashable, list[_Waiting]] = defaultdict(list)
        self.sizes: dict[Hashable, int] = {}  # of the batches that have been compiled
        self.running: dict[Future[None], list[_Waiting]] = {}

    def _size(self, run: Chains) -> int:
        """On a CPU, batches are kept small enough for every core to get several."""
        if run.method == "vmap":
            return min(self.expected, _MOST_VMAPPED)
        return int(np.clip(self.expected // (4 * core_count()), 1, _MOST_IN_TURN))

    def add(self, place: int, request: Request) -> None:
        run = request.run
        if run.method not in ("cores", "vmap") or run.count >= MANY_CHAINS:
            # These fill the machine, and every process must start them in the same order.
            done = _now(functools.partial(run.run, request.draws, False))
            self.running[done] = [_Waiting(place, request)]
            return
        self.waiting[kind := _kind(run)].append(_Waiting(place, request))
        if len(self.waiting[kind]) >= self.sizes.get(kind, self._size(run)):
            self._send(kind)

    def _alone(self, request: Request) -> Callable[[], None]:
        request.run.compile()
        return functools.partial(request.run.run, request.draws, False, self._check)

    def _compiled(self, kind: Hashable, requests: list[Request]) -> Callable[[], None]:
        if (size := self.sizes.get(kind, len(requests))) == 1:
            return self._alone(requests[0])
        self.sizes[kind] = size
        return functools.partial(Batch(requests, size).run, self._check)

    def _send(self, kind: Hashable) -> None:
        waiting = self.waiting.pop(kind)
        self._submit(waiting, lambda: self._compiled(kind, [each.request for each in waiting]))

    def _submit(self, waiting: list[_Waiting], compile_: Callable[[], Callable[[], None]]) -> None:
        ready = _now(compile_)
        pool = self.vmapping if waiting[0].request.run.method == "vmap" else self.pool
        self.running[pool.submit(jax.enable_x64(True)(lambda: ready.result()()))] = waiting

    def _check(self) -> None:
        if self.stopped.is_set():
            raise _Stopped

    def served(self, more_to_come: bool) -> dict[int, BaseException | None]:
        """The jobs whose runs have ended, with any errors. It waits unless more could start."""
        starved = not more_to_come and len(self.running) < core_count()
        if starved or sum(map(len, self.waiting.values())) > _MOST_WAITING:
            for kind in list(self.waiting):
                self._send(kind)
        idle = more_to_come and len(self.running) < 2 * core_count()
        ended = wait(self.running, 0 if idle else None, FIRST_COMPLETED).done
        done = [future for future in self.running if future in ended]  # a set's order varies
        errors: dict[int, BaseException | None] = {}
        for future in done:
            batch = self.running.pop(future)
            if future.exception() and len(batch) > 1:  # the fault may lie with only one of them
                for each in batch:
                    self._submit([each], functools.partial(self._alone, each.request))
            else:
                errors |= {each.place: future.exception() for each in batch}
        return errors

    def close(self) -> None:
        self.stopped.set()
        for pool in (self.pool, self.vmapping):
            pool.shutdown(cancel_futures=True)


def serve(jobs: Sequence[Job[T]], progress: bool) -> list[T]:
    """Every job's result."""
    results: dict[int, T] = {}
    unstarted = iter(range(len(jobs)))
    bar = tqdm(total=len(jobs), unit="fit", delay=3, leave=False, disable=not progress)
    with numerics(), bar, contextlib.closing(_Queues(len(jobs))) as queues:
        while len(results) < len(jobs):
            new = dict.fromkeys(itertools.islice(unstarted, 1))
            for place, error in (queues.served(more_to_come=bool(new)) | new).items():
                try:
                    queues.add(place, jobs[place].throw(error) if error else next(jobs[place]))
                except StopIteration as end:
                    results[place] = end.value
                    bar.update()
    return [results[place] for place in range(len(jobs))]
