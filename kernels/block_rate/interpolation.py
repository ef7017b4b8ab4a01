"""Reading a table by cubic interpolation, at a run of places that are one step apart.

The places of a run share their interpolation weights, so a run reads one strip of a row.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from demandzoo.kernels.layouts import Numbers

TAPS = 4  # the entries that a cubic interpolates


def cubic_weights(t: Numbers) -> list[Numbers]:
    """Lagrange's weights for the entries at −1, 0, 1 and 2, to interpolate at t in [0, 1]."""
    return [
        -t * (t - 1) * (t - 2) / 6,
        (t + 1) * (t - 1) * (t - 2) / 2,
        -(t + 1) * t * (t - 2) / 2,
        (t + 1) * t * (t - 1) / 6,
    ]


class _Terms(NamedTuple):
    """What each sum adds up, with the term first."""

    start: Array  # [term, row, sum]: where each strip starts in the flattened table
    weight: Array  # [term, row, sum]
    fraction: Array  # [term, sum]: how far the first place is past the strip's second entry


def _entries(flat: Array, term: _Terms, length: int) -> Float[Array, "sum strip"]:
    read = jax.vmap(lambda start: jax.lax.dynamic_slice_in_dim(flat, start, length + TAPS - 1))
    strips = [weight[:, None] * read(start) for start, weight in zip(*term[:2], strict=True)]
    return sum(strips[1:], strips[0])


def _filtered(strips: Array, taps: list[Numbers]) -> Array:
    length = strips.shape[1] - TAPS + 1
    parts = [tap[:, None] * strips[:, k : k + length] for k, tap in enumerate(taps)]
    return jnp.asarray(sum(parts[1:], parts[0]))


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def _sums(flat: Array, terms: _Terms, length: int) -> Float[Array, "sum length"]:
    def add(total: Array, term: _Terms) -> tuple[Array, None]:
        return total + _filtered(_entries(flat, term, length), cubic_weights(term.fraction)), None

    return jax.lax.scan(add, jnp.zeros((terms.fraction.shape[1], length)), terms)[0]


def _pull_back(length: int, given: tuple[Array, _Terms], cotangent: Array) -> tuple[Array, tuple]:
    """The transpose of a filter is the reversed filter. JAX's own takes three times as long."""
    flat, terms = given
    padded = jax.lax.optimization_barrier(jnp.pad(cotangent, ((0, 0), (TAPS - 1, TAPS - 1))))
    in_strips = jax.lax.ScatterDimensionNumbers((1,), (), (0,))

    def add(total: Array, term: _Terms) -> tuple[Array, Array]:
        taps, slopes = jax.jvp(cubic_weights, [term.fraction], [jnp.ones_like(term.fraction)])
        by_entry = _filtered(padded, taps[::-1])
        for start, weight in zip(*term[:2], strict=True):
            total = jax.lax.scatter_add(
                total, start[:, None], weight[:, None] * by_entry, in_strips
            )
        slope = _filtered(_entries(flat, term, length), slopes)
        return total, (slope * cotangent).sum(1)

    of_table, of_fraction = jax.lax.scan(add, jnp.zeros_like(flat), terms)
    return of_table, _Terms(None, None, of_fraction)  # type: ignore[arg-type]


_sums.defvjp(lambda flat, terms, length: (_sums(flat, terms, length), (flat, terms)), _pull_back)


def interpolated_sums(
    table: Float[Array, "row column"],
    rows: Numbers,
    weights: Numbers,
    place: Float[Array, "term sum"],
    length: int,
) -> Float[Array, "sum length"]:
    """Sums of terms, each of which is a weighted sum of rows, at `length` places from its `place`.

    Beyond its ends the table falls off as a parabola, which keeps a search for the mode inside it.

    Args:
        table: Logs of probabilities.
        rows: The rows that each term reads, as [term, row, sum].
        weights: Their weights, which add to one, or are zero for padding. They are constants.
        place: The first place of each term, in columns.
        length: How many places there are.
    """
    strip = length + TAPS - 1
    fall = jnp.arange(1.0, strip + 1)[None] ** 2 / 2
    table = jnp.hstack([table[:, :1] - fall[:, ::-1], table, table[:, -1:] - fall])
    inside = jnp.clip(place + strip, 1, table.shape[1] - strip)
    first = jnp.floor(inside)
    start = rows * table.shape[1] + first.astype(rows.dtype)[:, None] - 1
    terms = _Terms(start, jnp.asarray(weights), inside - first)
    beyond = (weights.sum(1) * (place + strip - inside) ** 2 / 2).sum(0)
    return _sums(table.ravel(), terms, length) - beyond[:, None]
