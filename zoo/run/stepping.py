"""The compiled part of a chain: its first state, and a span of steps.

Each step's key comes from the seed, the chain and the step's number. The draws therefore do not
depend on how a run is cut into pieces, or on how many cores or data sets share it.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from demandzoo.kernels.cores import with_static
from demandzoo.kernels.samplers.sampler import BlockSampler, Report, Sampler
from demandzoo.run import devices

T = TypeVar("T")
Shared = tuple[Sampler, Array, Array]  # with the seed and the span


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
    block: int = 64,
) -> tuple[object, Report]:
    """Take span = (first step, draws, steps a draw). The draws fill the start of `room` rows.

    A sampler that can do so works on a `block` of steps at once.
    """
    key = _key(seed, chain, 1)
    first, count, thin = span
    shapes = jax.eval_shape(sampler.report, state)
    empty = jax.tree.map(lambda leaf: jnp.zeros((room, *leaf.shape), leaf.dtype), shapes)
    if isinstance(sampler, BlockSampler):
        return _in_blocks(sampler, key, (state, empty), span, block)

    def step(iteration: Array, state: object) -> object:
        return _firm(sampler.step(jax.random.fold_in(key, iteration), state, iteration, warmup))

    def draw(row: Array, carried: tuple[object, Report]) -> tuple[object, Report]:
        state = jax.lax.fori_loop(first + row * thin, first + (row + 1) * thin, step, carried[0])
        return state, jax.tree.map(
            lambda x, new: x.at[row].set(new), carried[1], sampler.report(state)
        )

    return jax.lax.fori_loop(0, count, draw, (state, empty))


def _in_blocks(
    sampler: BlockSampler, key: Array, carried: tuple[object, Report], span: Array, size: int
) -> tuple[object, Report]:
    """Blocks start at multiples of `size`, so a step's rounding does not depend on the span."""
    first, count, thin = span
    end = first + count * thin

    def block(number: Array, carried: tuple[object, Report]) -> tuple[object, Report]:
        state, reports = carried
        iterations = number * size + jnp.arange(size)
        start = jnp.maximum(first - iterations[0], 0)
        stop = jnp.minimum(end - iterations[0], size)
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, iterations)
        states = sampler.steps(keys, state, start, stop)
        row, step_in_draw = jnp.divmod(iterations - first, thin)
        is_kept = (step_in_draw == thin - 1) & (row >= 0) & (row < count)
        reports = jax.tree.map(
            lambda x, new: x.at[jnp.where(is_kept, row, len(x))].set(new, mode="drop"),
            reports,
            jax.vmap(sampler.report)(states),
        )
        return _firm(jax.tree.map(lambda rows: rows[stop - 1], states)), reports

    return jax.lax.fori_loop(first // size, jnp.where(count, -(-end // size), 0), block, carried)


@with_static("method", "rows")
def init_group(sampler: Sampler, seed: Array, chains: Array, method: str, rows: int) -> object:
    def work(shared: tuple[Sampler, Array], chain: Array, _: None) -> object:
        return first_state(shared[0], shared[1], chain)

    return devices.over_chains(work, (sampler, seed), chains, None, method, rows)


class Layout(NamedTuple):
    """What a run's compiled code depends on, besides its sampler's shapes."""

    method: str
    rows: int
    warmup: int
    room: int
    block: int


def advance_group(
    shared: Shared, chains: Array, states: object, layout: Layout
) -> tuple[object, Report]:
    method, rows, warmup, room, block = layout

    def work(shared: Shared, chain: Array, state: object) -> tuple[object, Report]:
        sampler, seed, span = shared
        return advance(sampler, seed, chain, state, span, warmup=warmup, room=room, block=block)

    return devices.over_chains(work, shared, chains, states, method, rows)
