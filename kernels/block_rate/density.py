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


def top_less_bottom(top: Array, bottom: Array) -> Array:
    """For each segment, the term at its top threshold less the term at its bottom one."""
    zero = jnp.zeros((1, *top.shape[1:]))
    return jnp.concatenate([top, zero]) - jnp.concatenate([zero, bottom])


def without_fusion(function: Callable[[Row, Demand], T], y: Row, demand: Demand) -> T:
    """`function(y, demand)`, compiled apart from its caller. It is NaN unless the sds are positive.

    XLA fuses nothing across a branch. Fused with a caller's sum or gather, the density does not
    vectorise on a CPU and is ten times slower.
    """
    function = jax.jit(function)  # traced once for both uses
    shapes = jax.eval_shape(function, y, demand)
    return jax.lax.cond(
        jnp.all(demand.noise_sd > 0) & jnp.all(demand.heterogeneity_sd > 0),
        function,
        lambda *_: jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), shapes),
        y,
        demand,
    )


class _Distances(NamedTuple):
    """Where a reading stands against a kink, in standard deviations."""

    u: Array  # the noise, if the household is on the kink
    v_below: Array  # the v at which it reaches the kink from the block below
    v_above: Array  # the v at which it leaves for the block above
    top: Array  # from E[m + v | y] in the block below, up to the threshold
    bottom: Array  # the same for the block above


def _distances(y: Row, threshold: Array, below: Array, above: Array, demand: Demand) -> _Distances:
    """`below` and `above` are the conditional demands on the two sides of the threshold."""
    inverse_sd_u = 1 / demand.noise_sd
    inverse_sd_v = 1 / demand.heterogeneity_sd
    tau = jax.lax.rsqrt(inverse_sd_u**2 + inverse_sd_v**2)  # the sd of v given y
    u = (y - threshold) * inverse_sd_u
    v_below = (threshold - below) * inverse_sd_v
    v_above = (threshold - above) * inverse_sd_v
    top = tau * inverse_sd_v * v_below - tau * inverse_sd_u * u
    bottom = tau * inverse_sd_v * v_above - tau * inverse_sd_u * u
    return _Distances(u, v_below, v_above, top, bottom)


class _Exponents(NamedTuple):
    """Minus the exponents of the normal densities that dominate a reading's terms."""

    segment: Row  # of the one segment that holds E[m + v | y], or infinite if there is none
    kink: Row  # of the one kink that holds v = 0, or infinite if there is none
    least: Row  # of all the terms. It is taken out of them, so that none underflows


def _exponents(y: Row, demand: Demand) -> _Exponents:
    m = demand.conditional
    inverse_sd = 1 / jnp.hypot(demand.noise_sd, demand.heterogeneity_sd)
    segment = kink = least = jnp.full(m.shape[1:], jnp.inf)
    reached = jnp.array(True)
    for k, threshold in enumerate(demand.upper):
        u, v_below, v_above, top, bottom = _distances(y, threshold, m[k], m[k + 1], demand)
        segment = jnp.where(reached & (top > 0), ((y - m[k]) * inverse_sd) ** 2 / 2, segment)
        kink = jnp.where((v_below <= 0) & (v_above > 0), u**2 / 2, kink)
        least = jnp.minimum(least, (u**2 + jnp.minimum(v_below**2, v_above**2)) / 2)
        reached = bottom <= 0
    segment = jnp.where(reached, ((y - m[-1]) * inverse_sd) ** 2 / 2, segment)
    least = jax.lax.stop_gradient(jnp.minimum(jnp.minimum(segment, kink), least))
    return _Exponents(segment, kink, least)


class _RisingTerms(NamedTuple):
    """The regimes, and the joint density of y and v at each end of each kink, on their scale."""

    regimes: Regimes
    below: Float[Array, "block-1 household"]
    above: Float[Array, "block-1 household"]


def _rising_terms(y: Row, demand: Demand) -> _RisingTerms:
    m, upper, sd_u, sd_v, _ = demand
    exponents = _exponents(y, demand)
    least = exponents.least
    u, v_below, v_above, top, bottom = _distances(y[None], upper, m[:-1], m[1:], demand)
    below, above = (jnp.exp(least[None] - (u**2 + v**2) / 2) for v in (v_below, v_above))
    segment = jnp.exp(least - exponents.segment)[None]
    kink = jnp.exp(least - exponents.kink)[None]
    segment *= top_less_bottom(top > 0, bottom > 0).at[-1].add(1) > 0
    segment += top_less_bottom(below * signed_tail(top), above * signed_tail(bottom))
    kink *= (v_below <= 0) & (v_above > 0)
    kink += above * signed_tail(v_above) - below * signed_tail(v_below)
    found = Regimes(-least - LOG_ROOT_TWO_PI, segment / jnp.hypot(sd_u, sd_v), kink / sd_u)
    scale = math.exp(-LOG_ROOT_TWO_PI) / (sd_u * sd_v)
    return _RisingTerms(found, scale * below, scale * above)


def _regimes_with_jumps(y: Row, demand: Demand) -> Regimes:
    """Each regime's term, over the range of v that `turns` leaves it. A range may be empty."""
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
    inverse_sd = jnp.where(jnp.arange(len(low))[:, None] < len(m), sd / sd_u, 1) / sd_v
    exponent, mass = scaled_mass((low - centre) * inverse_sd, (high - centre) * inverse_sd)
    exponent = jnp.where(mass > 0, exponent + jnp.vstack([x, u]) ** 2 / 2, jnp.inf)
    least = jax.lax.stop_gradient(exponent.min(0))
    segment, kink = jnp.split(mass * jnp.exp(least[None] - exponent), [len(m)])
    return Regimes(-least - LOG_ROOT_TWO_PI, segment / sd, kink / sd_u)


def regimes(y: Row, demand: Demand) -> Regimes:
    """The joint density of y and each regime: Miyawaki, Omori and Hibiki (2010), (A.34).

    Each Φ is split into a step and a tail. The tails of a segment and of the kink beside it share
    one exponent, so a threshold costs two exponentials and no logarithm.
    """
    return (
        _rising_terms(y, demand).regimes if demand.turns is None else _regimes_with_jumps(y, demand)
    )


def _log_density(y: Row, demand: Demand) -> Row:
    """The log of the sum of `regimes` for rising prices, without forming each term."""
    m, upper, sd_u, sd_v, _ = demand
    inverse_sd = 1 / jnp.hypot(sd_u, sd_v)
    inverse_sd_u = 1 / sd_u
    segment, kink, least = _exponents(y, demand)
    u, v_below, v_above, top, bottom = _distances(y[None], upper, m[:-1], m[1:], demand)

    def tails_at_end(v: Array, z: Array) -> Array:
        tails = signed_tail(z) * inverse_sd - signed_tail(v) * inverse_sd_u
        return jnp.exp(least[None] - (u**2 + v**2) / 2) * tails

    total = jnp.exp(least - segment) * inverse_sd + jnp.exp(least - kink) * inverse_sd_u
    # Summed row by row, which vectorises. Without the barrier, XLA's newer CPU emitters fuse the
    # terms into that sum and run ten times slower.
    total += sum(
        jax.lax.optimization_barrier(tails_at_end(v_below, top) - tails_at_end(v_above, bottom))
    )
    return jnp.log(total) - least - LOG_ROOT_TWO_PI


class DensityAndGradient(NamedTuple):
    log_density: Row
    gradient: Demand  # each household's derivative in each field
    shares: Regimes  # each regime's probability, given y


def density_and_gradient(y: Row, demand: Demand) -> DensityAndGradient:
    """The log density and its gradient in closed form, for rising prices.

    Moments of the noise in each regime give the derivatives in m, ȳ and σ_u. Scaling every length
    together only divides the density, which gives the one in σ_v (Euler's theorem).
    """
    m, upper, sd_u, sd_v, _ = demand
    (log_scale, segment, kink), below, above = _rising_terms(y, demand)
    u, _, _, top, bottom = _distances(y[None], upper, m[:-1], m[1:], demand)
    total = sum([*segment[1:], *kink], segment[0])
    sd = jnp.hypot(sd_u, sd_v)
    net_flow = top_less_bottom(below, above)
    x = (y[None] - m) / sd
    share = (sd_v / sd) ** 2
    tau = sd_u * sd_v / sd
    d_m = (segment * x / sd + share * net_flow) / total[None]
    d_upper = kink * u / sd_u / total[None]
    squares = sum(segment * (1 - share) * (x**2 - 1) + 2 * tau**2 / sd * x * net_flow)
    squares += sum(kink * (u**2 - 1) + share * tau * (bottom * above - top * below))
    d_log_sd_u = squares / total
    d_log_sd_v = sum(d_m * x) * sd + sum(d_upper * u) * sd_u - 1 - d_log_sd_u
    gradient = Demand(d_m, d_upper, d_log_sd_u / sd_u, d_log_sd_v / sd_v)
    shares = Regimes(jnp.zeros_like(total), segment / total[None], kink / total[None])
    return DensityAndGradient(log_scale + jnp.log(total), gradient, shares)


def log_density(y: Row, demand: Demand) -> Row:
    """Each household's log density of log use y, which is the log of the sum of `regimes`."""
    if demand.turns is None:
        return _rising_log_density(y, demand)
    return without_fusion(_regimes_with_jumps, y, demand).log_total()


@jax.custom_jvp
def _rising_log_density(y: Row, demand: Demand) -> Row:
    return without_fusion(_log_density, y, demand)


@_rising_log_density.defjvp
def _log_density_jvp(primals: tuple[Row, Demand], tangents: tuple[Row, Demand]) -> tuple[Row, Row]:
    value, gradient, _ = without_fusion(density_and_gradient, *primals)
    d_y, d_demand = tangents
    change = (
        gradient.noise_sd * d_demand.noise_sd
        + gradient.heterogeneity_sd * d_demand.heterogeneity_sd
    )
    for derivative, step in zip(
        gradient[:2], d_demand[:2], strict=True
    ):  # only distances from y matter
        change += (derivative * (step - d_y[None])).sum(0)
    return value, change
