"""A table of the probability of each reading, at each level of demand.

Bills on one tariff differ only in their reading and in one number s, which is added to their log
demand in every block. With nodes y_n for the intended log use,

    P(reading | s) = Σ_n P(reading | y_n) · P(y_n | s).

The first factor is the noise's alone, and the second the heterogeneity's, so the table is a product
of two matrices. The nodes are the kinks, and Gauss–Legendre rules on panels that end at the kinks.
A bill reads the table's logarithm by cubic interpolation in s.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from demandzoo.kernels.block_rate.segments import Choices, Segments, legendre
from demandzoo.kernels.block_rate.tastes import Components
from demandzoo.kernels.layouts import FAR, Numbers
from demandzoo.kernels.normal import LOG_ROOT_TWO_PI, normal_mass

PANEL_NODES = 8
TAPS = 4  # the entries that a cubic interpolates


def _nodes(segments: Segments, edges: Array, jumps: bool) -> tuple[Array, Array, Array]:
    """One tariff's nodes inside the blocks, their tastes, and the range of taste that each has."""
    breaks = [segments.top[:-1], segments.bottom[1:]] if jumps else [segments.top[:-1]]
    ends = jnp.sort(jnp.concatenate([edges, *breaks]).clip(edges[0], edges[-1]))
    middle = (ends[:-1] + ends[1:])[None] / 2
    inside = (segments.bottom[:, None] <= middle) & (middle < segments.top[:, None])
    width = jnp.diff(ends)[:, None]
    place, weight = legendre(PANEL_NODES).T[:, None]
    y = ends[:-1, None] + width * place
    by_panel = [part[inside.argmax(0), None] for part in segments[:-1]]
    v, slope = Segments._make([*by_panel, segments.bend[None]]).taste(y)
    return y.ravel(), v.ravel(), (inside.any(0)[:, None] * width * weight * slope).ravel()


def probabilities(
    choices: Choices,
    intervals: Float[Array, "2 reading"],
    edges: Float[Array, " edge"],
    shifts: Numbers,
    noise_sd: Array,
    tastes: Components,
    jumps: bool,
) -> Float[Array, "reading shift"]:
    """The probability that log use falls in each interval, with demand moved by each shift.

    Args:
        choices: Those of one household, so without their last axis.
        intervals: The least and the greatest log use of each reading.
        edges: Evenly spaced ends of the panels. Use below the first is put on it.
        shifts: What is added to log demand.
        noise_sd: σ_u. Like the components' sds, it is held above the nodes' spacing.
        tastes: The distribution of v.
        jumps: Whether use may jump, as it does where a price falls.
    """
    segments, kinks = choices
    spacing = (edges[1] - edges[0]) / PANEL_NODES
    y, v, width = _nodes(segments, edges, jumps)
    lowest = jnp.minimum(edges[0], segments.top[0]) - segments.level[0]
    low = jnp.append(-2 * FAR, kinks.low)
    high = jnp.append(lowest, kinks.high)

    inside = on_kinks = jnp.zeros(())
    for log_weight, mean, sd in zip(*tastes, strict=True):
        inverse_sd = 1 / jnp.maximum(sd, spacing)
        centre = (shifts + mean)[None]
        log_scale = log_weight + jnp.log(inverse_sd) - LOG_ROOT_TWO_PI
        inside += jnp.exp(log_scale - ((v[:, None] - centre) * inverse_sd) ** 2 / 2)
        ends = ((end[:, None] - centre) * inverse_sd for end in (low, high))
        on_kinks += jnp.exp(log_weight) * normal_mass(*ends)
    intended = jnp.concatenate([y, edges[:1], kinks.log_use])
    noise = (intervals[..., None] - intended[None, None]) / jnp.maximum(noise_sd, spacing)
    return normal_mass(*noise) @ jnp.concatenate([inside * width[:, None], on_kinks])


def cubic_weights(t: Numbers) -> list[Numbers]:
    """Lagrange's weights for the entries at −1, 0, 1 and 2, to interpolate at t in [0, 1]."""
    return [
        -t * (t - 1) * (t - 2) / 6,
        (t + 1) * (t - 1) * (t - 2) / 2,
        -(t + 1) * t * (t - 2) / 2,
        (t + 1) * t * (t - 1) / 6,
    ]


def padded(table: Float[Array, "row shift"], length: int) -> Array:
    """The table with room at both ends for `interpolated` to read so many entries at once.

    The logarithm falls off there, which keeps a search for the mode inside the table.
    """
    fall = jnp.arange(1.0, length + TAPS)[None] ** 2 / 2
    return jnp.hstack([table[:, :1] - fall[:, ::-1], table, table[:, -1:] - fall])


def interpolated(
    table: Array,
    rows: Numbers,
    weights: Numbers,
    place: Float[Array, " bill"],
    length: int,
) -> Float[Array, "bill length"]:
    """Each bill's weighted sum of rows, at `length` places one step apart from its `place` on.

    `rows` and `weights` are [tap, bill]. The table is `padded`, and `place` counts steps from its
    first true column. The places share their interpolation weights, so a bill reads one strip of
    each row.
    """
    strip = length + TAPS - 1
    place = place + strip
    inside = jnp.clip(place, 1, table.shape[1] - strip)
    first = jnp.floor(inside)
    flat = table.ravel()
    starts = rows * table.shape[1] + first.astype(rows.dtype)[None] - 1
    read = jax.vmap(lambda start: jax.lax.dynamic_slice_in_dim(flat, start, strip))
    entries = (weights[..., None] * jax.vmap(read)(starts)).sum(0)
    taps = cubic_weights((inside - first)[:, None])
    found = sum(tap * entries[:, k : k + length] for k, tap in enumerate(taps))
    return found - (place - inside)[:, None] ** 2 / 2
