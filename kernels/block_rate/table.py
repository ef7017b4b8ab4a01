"""A table of the probability of each reading, at each level of demand.

Bills on one tariff differ only in their reading and in one number s, which is added to their log
demand in every block. With nodes y_n for the intended log use,

    P(reading | s) = Σ_n P(reading | y_n) · P(y_n | s).

The first factor is the noise's alone, and the second the heterogeneity's, so the table is a product
of two matrices. The nodes are the kinks, and Gauss–Legendre rules on panels that end at the kinks.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from demandzoo.kernels.block_rate.segments import Choices, Segments, legendre
from demandzoo.kernels.block_rate.tastes import Components
from demandzoo.kernels.layouts import FAR, Numbers
from demandzoo.kernels.normal import LOG_ROOT_TWO_PI, bell, normal_mass

PANEL_NODES = 8
_LEAST_SD = 1.4  # of a component that the nodes resolve, over the mean gap between them


class Nodes(NamedTuple):
    """One tariff's nodes for intended log use inside the blocks, and its point masses."""

    log_use: Float[Array, " node"]
    taste: Float[Array, " node"]
    width: Float[Array, " node"]  # the range of taste that each stands for
    point: Float[Array, " point"]  # the log use of each point mass
    low: Float[Array, " point"]  # and its range of taste
    high: Float[Array, " point"]

    @classmethod
    def of(cls, choices: Choices, edges: Float[Array, " edge"], jumps: bool) -> "Nodes":
        """From the choices of one household, so without their last axis.

        `edges` are evenly spaced ends of panels. Use below the first is put on it. `jumps` says
        whether use may jump, as it does where a price falls.
        """
        segments, kinks = choices
        breaks = [segments.top[:-1], segments.bottom[1:]] if jumps else [segments.top[:-1]]
        ends = jnp.sort(jnp.concatenate([edges, *breaks]).clip(edges[0], edges[-1]))
        middle = (ends[:-1] + ends[1:])[None] / 2
        inside = (segments.bottom[:, None] <= middle) & (middle < segments.top[:, None])
        length = jnp.diff(ends)[:, None]
        place, weight = legendre(PANEL_NODES).T[:, None]
        y = ends[:-1, None] + length * place
        by_panel = [part[inside.argmax(0), None] for part in segments[:-1]]
        v, slope = Segments._make([*by_panel, segments.bend[None]]).taste(y)
        lowest = jnp.minimum(edges[0], segments.top[0]) - segments.level[0]
        return cls(
            y.ravel(),
            v.ravel(),
            (inside.any(0)[:, None] * length * weight * slope).ravel(),
            jnp.append(edges[0], kinks.log_use),
            jnp.append(-2 * FAR, kinks.low),
            jnp.append(lowest, kinks.high),
        )


def _resolved(tastes: Components, spacing: Array) -> tuple[Array, Array | None]:
    """The sds that the nodes can resolve, and each component's c in φ(z)·(1 + c·(z² − 1)).

    The data often let a component's sd go to zero, and no grid can follow it there. So a narrow
    component is widened, and c gives it back its variance. The noise then hides the difference. A
    lone normal is only widened, since nothing would cover the correction's negative tails.
    """
    if len(tastes.sd) == 1:
        return jnp.maximum(tastes.sd, spacing), None
    sd = jnp.maximum(tastes.sd, _LEAST_SD * spacing)
    return sd, ((tastes.sd / sd) ** 2 - 1) / 2


def probabilities(
    nodes: Nodes,
    intervals: Float[Array, "2 reading"],
    shifts: Numbers,
    noise_sd: Array,
    tastes: Components,
    spacing: Array,
) -> Float[Array, "reading shift"]:
    """The probability that log use falls in each interval, with log demand moved by each shift.

    `spacing` is the mean gap between the nodes. A smaller `noise_sd` is raised to it.
    """
    noise_sd = jnp.maximum(noise_sd, spacing)
    weight = jnp.exp(tastes.log_weight)
    sd, narrowing = _resolved(tastes, spacing)
    inverse_sd = 1 / sd
    peak = weight * inverse_sd * math.exp(-LOG_ROOT_TWO_PI)
    gap = nodes.taste[:, None] - shifts[None]

    def density(k: int) -> Array:
        z = (gap - tastes.mean[k]) * inverse_sd[k]
        correction = 1.0 if narrowing is None else 1 + narrowing[k] * (z * z - 1)
        return bell(z) * (peak[k] * correction)

    inside = sum(map(density, range(len(weight))))  # a sum over an axis would not vectorise
    centre = (tastes.mean[:, None] + shifts[None])[:, None]
    low, high = (
        (x[None, :, None] - centre) * inverse_sd[:, None, None] for x in (nodes.low, nodes.high)
    )
    mass = normal_mass(low, high)
    if narrowing is not None:
        slopes = (low * bell(low) - high * bell(high)) * math.exp(-LOG_ROOT_TWO_PI)
        mass += narrowing[:, None, None] * slopes
    on_points = jnp.tensordot(weight, mass, 1)

    def given(log_use: Array) -> Float[Array, "reading node"]:
        return normal_mass(*((end[:, None] - log_use[None]) / noise_sd for end in intervals))

    return given(nodes.log_use) @ (inside * nodes.width[:, None]) + given(nodes.point) @ on_points
