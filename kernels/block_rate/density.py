"""The density of log use under a block tariff, with the regimes summed out.

The model and its symbols are those of `demand`. A regime is a segment or a kink. Rising prices have
a fast formula with derivatives in closed form. Prices that fall have a general one, which JAX
differentiates.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from demandzoo.kernels.block_rate.demand import Demand, Row
from demandzoo.kernels.layouts import FAR
from demandzoo.kernels.normal import LOG_ROOT_TWO_PI, scaled_mass, signed_tail

T = TypeVar("T")


class Regimes(NamedTuple):
    """Each regime's part of the density, divided by exp(`log_scale`) so that none underflows."""

    log_scale: Row
    segment: Float[Array, "block household"]
    kink: Float[Array, "block-1 household"]

    def log_total(self) -> Row:
        return self.log_scale + jnp.log(self.segment.sum(0) + self.kink.sum(0))


def between(top: Array, bottom: Array) -> Array:
    """For each segment, the term at its top threshold less the term at its bottom one."""
    zero = jnp.zeros((1, *top.shape[1:]))
    return jnp.concatenate([top, zero]) - jnp.concatenate([zero, bottom])


def apart(work: Callable[[Row, Demand], T], y: Row, demand: Demand) -> T:
    """`work(y, demand)`, or NaN unless the sds are positive.

    XLA fuses nothing across a branch. Fused with a caller's sum or gather, the density does not
    vectorise on a CPU and is ten times slower.
    """
    work = jax.jit(work)  # traced once for both uses
    shapes = jax.eval_shape(work, y, demand)
    return jax.lax.cond(
        jnp.all(demand.noise_sd > 0) & jnp.all(demand.heterogeneity_sd > 0),
        work,
        lambda *_: jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), shapes),
        y,
        demand,
    )


def _distances(
    y: Row, threshold: Array, below: Array, above: Array, demand: Demand
) -> tuple[Array, ...]:
    """Standardised u and v at a kink's two ends, and how far E[m + v | y] is from those ends."""
    by_u = 1 / demand.noise_sd
    by_v = 1 / demand.heterogeneity_sd
    by = jax.lax.rsqrt(by_u**2 + by_v**2)
    u = (y - threshold) * by_u
    ends = ((threshold - below) * by_v, (threshold - above) * by_v)
    return u, *ends, *(by * by_v * v - by * by_u * u for v in ends)


def _plateaus(y: Row, demand: Demand) -> tuple[Row, Row, Row]:
    """The exponents of the one segment and the one kink that can hold y, and the least of all."""
    m = demand.conditional
    by = 1 / jnp.hypot(demand.noise_sd, demand.heterogeneity_sd)
    segment = kink = least = jnp.full(m.shape[1:], jnp.inf)
    reached = jnp.array(True)
    for k, threshold in enumerate(demand.upper):
        u, v_below, v_above, top, bottom = _distances(y, threshold, m[k], m[k + 1], demand)
        segment = jnp.where(reached & (top > 0), ((y - m[k]) * by) ** 2 / 2, segment)
        kink = jnp.where((v_below <= 0) & (v_above > 0), u**2 / 2, kink)
        least = jnp.minimum(least, (u**2 + jnp.minimum(v_below**2, v_above**2)) / 2)
        reached = bottom <= 0
    segment = jnp.where(reached, ((y - m[-1]) * by) ** 2 / 2, segment)
    return segment, kink, jax.lax.stop_gradient(jnp.minimum(jnp.minimum(segment, kink), least))


def _regimes(y: Row, demand: Demand) -> tuple[Regimes, Array, Array]:
    """Also the joint density of y and v at the two ends of each kink, on the same scale."""
    m, upper, sd_u, sd_v, _ = demand
    *depths, least = _plateaus(y, demand)
    u, v_below, v_above, top, bottom = _distances(y[None], upper, m[:-1], m[1:], demand)
    below, above = (jnp.exp(least[None] - (u**2 + v**2) / 2) for v in (v_below, v_above))
    segment, kink = (jnp.exp(least - depth)[None] for depth in depths)
    segment *= between(top > 0, bottom > 0).at[-1].add(1) > 0
    segment += between(below * signed_tail(top), above * signed_tail(bottom))
    kink *= (v_below <= 0) & (v_above > 0)
    kink += above * signed_tail(v_above) - below * signed_tail(v_below)
    found = Regimes(-least - LOG_ROOT_TWO_PI, segment / jnp.hypot(sd_u, sd_v), kink / sd_u)
    scale = math.exp(-LOG_ROOT_TWO_PI) / (sd_u * sd_v)
    return found, scale * below, scale * above


def _regimes_with_jumps(y: Row, demand: Demand) -> Regimes:
    """The same terms, each over the range of v that `turns` leaves it. A range may be empty."""
    m, upper, sd_u, sd_v, turns = demand
    assert turns is not None
    sd = jnp.hypot(sd_u, sd_v)
    far = jnp.full_like(m[:1], FAR)
    left, entered = turns - m[None, -1:]
    x = (y[None] - m) / sd
    u = (y[None] - upper) / sd_u
    low = jnp.vstack([-2 * far, entered, left])
    high = jnp.vstack([left, far, entered])
    centre = jnp.vstack([x * sd_v**2 / sd, jnp.zeros_like(u)])  # of v, given y and the regime
    by = jnp.where(jnp.arange(len(low))[:, None] < len(m), sd / sd_u, 1) / sd_v
    depth, mass = scaled_mass((low - centre) * by, (high - centre) * by)
    depth = jnp.where(mass > 0, depth + jnp.vstack([x, u]) ** 2 / 2, jnp.inf)
    least = jax.lax.stop_gradient(depth.min(0))
    segment, kink = jnp.split(mass * jnp.exp(least[None] - depth), [len(m)])
    return Regimes(-least - LOG_ROOT_TWO_PI, segment / sd, kink / sd_u)


def regimes(y: Row, demand: Demand) -> Regimes:
    """The joint density of y and each regime: Miyawaki, Omori and Hibiki (2010), (A.34).

    Each Φ is split into a step and a tail. The tails of a segment and of the kink beside it share
    one exponent, so a threshold costs two exponentials and no logarithm.
    """
    return _regimes(y, demand)[0] if demand.turns is None else _regimes_with_jumps(y, demand)


def _log_density(y: Row, demand: Demand) -> Row:
    m, upper, sd_u, sd_v, _ = demand
    by = 1 / jnp.hypot(sd_u, sd_v)
    by_u = 1 / sd_u
    segment, kink, least = _plateaus(y, demand)
    u, v_below, v_above, top, bottom = _distances(y[None], upper, m[:-1], m[1:], demand)

    def end(v: Array, z: Array) -> Array:
        tails = signed_tail(z) * by - signed_tail(v) * by_u
        return jnp.exp(least[None] - (u**2 + v**2) / 2) * tails

    total = jnp.exp(least - segment) * by + jnp.exp(least - kink) * by_u
    # Summed row by row, which vectorises. Without the barrier, XLA's newer CPU emitters fuse the
    # terms into that sum and run ten times slower.
    total += sum(jax.lax.optimization_barrier(end(v_below, top) - end(v_above, bottom)))
    return jnp.log(total) - least - LOG_ROOT_TWO_PI


def density_slopes(y: Row, demand: Demand) -> tuple[Row, Demand, Regimes]:
    """The log density, its derivatives in each part of `demand`, and each regime's share of it.

    Moments of the noise in each regime give those in m, ȳ and σ_u. Scaling every length together
    only divides the density, which gives the one in σ_v.
    """
    m, upper, sd_u, sd_v, _ = demand
    (log_scale, segment, kink), below, above = _regimes(y, demand)
    u, _, _, top, bottom = _distances(y[None], upper, m[:-1], m[1:], demand)
    total = sum([*segment[1:], *kink], segment[0])
    sd = jnp.hypot(sd_u, sd_v)
    flow = between(below, above)
    x = (y[None] - m) / sd
    share = (sd_v / sd) ** 2
    tau = sd_u * sd_v / sd
    in_m = (segment * x / sd + share * flow) / total[None]
    in_upper = kink * u / sd_u / total[None]
    squares = sum(segment * (1 - share) * (x**2 - 1) + 2 * tau**2 / sd * x * flow)
    squares += sum(kink * (u**2 - 1) + share * tau * (bottom * above - top * below))
    in_log_u = squares / total
    in_log_v = sum(in_m * x) * sd + sum(in_upper * u) * sd_u - 1 - in_log_u
    slopes = Demand(in_m, in_upper, in_log_u / sd_u, in_log_v / sd_v)
    shares = Regimes(jnp.zeros_like(total), segment / total[None], kink / total[None])
    return log_scale + jnp.log(total), slopes, shares


def log_density(y: Row, demand: Demand) -> Row:
    """The log of the sum of `regimes`."""
    if demand.turns is None:
        return _rising_log_density(y, demand)
    return apart(_regimes_with_jumps, y, demand).log_total()


@jax.custom_jvp
def _rising_log_density(y: Row, demand: Demand) -> Row:
    return apart(_log_density, y, demand)


@_rising_log_density.defjvp
def _log_density_jvp(primals: tuple[Row, Demand], tangents: tuple[Row, Demand]) -> tuple[Row, Row]:
    value, slopes, _ = apart(density_slopes, *primals)
    d_y, moved = tangents
    change = slopes.noise_sd * moved.noise_sd + slopes.heterogeneity_sd * moved.heterogeneity_sd
    for slope, each in zip(slopes[:2], moved[:2], strict=True):  # only distances from y matter
        change += (slope * (each - d_y[None])).sum(0)
    return value, change
