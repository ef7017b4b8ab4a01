"""Any rule of behaviour, as the taste that leads to each intended use, and integrals over it.

Inside block k, a household that intends log use y has the heterogeneity

    v(y) = y − level_k − bend·log(1 − discount_k·e^(−y)).

The last term is zero for a household that follows the marginal price. `rules` says what it is for
one that follows the average price. Each kink holds the range of v that the blocks beside it leave
out. So y* has the density f(v(y))·v′(y) inside the blocks, and a point mass on each kink.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from demandzoo.kernels.block_rate.demand import Row
from demandzoo.kernels.layouts import FAR
from demandzoo.kernels.normal import (
    LOG_ROOT_TWO_PI,
    open_uniform,
    scaled_mass,
    signed_tail,
    truncated_normal,
)

BySegment = Float[Array, "segment household"]
_REACH = 5.0  # a Gaussian envelope is cut off where it has fallen by exp(−reach²/2)
_WHOLE_NODES = 16  # Gauss–Legendre nodes for such an envelope, which give about six digits
_HALF_NODES = 10  # for one side of it
_NEWTON_STEPS = 7
_LOWEST = -50.0  # a log use below which the exponential would only overflow


class Segments(NamedTuple):
    """Ranges of intended log use, in order, on each of which v(y) is smooth. Some may be empty."""

    bottom: BySegment
    top: BySegment
    level: BySegment
    discount: BySegment
    bend: Float[Array, "1 #household"]

    def taste(self, y: BySegment) -> tuple[BySegment, BySegment]:
        """v(y) and its derivative, for a y in each segment."""
        ratio = self.discount * jnp.exp(-jnp.maximum(y, _LOWEST))
        v = y - self.level - self.bend * jnp.log1p(-ratio)
        return v, 1 - self.bend * ratio / (1 - ratio)

    def within(self, y: Array) -> BySegment:
        return jnp.clip(y, self.bottom, self.top)

    def solve(self, v: Array) -> BySegment:
        """The y in each segment that has this taste, or else the nearer end.

        v(y) is concave or convex, so Newton's method converges. Its last step has the derivatives.
        """

        def step(segments: Segments, v: Array, y: BySegment) -> BySegment:
            taste, slope = segments.taste(y)
            return segments.within(y + (v - taste) / slope)

        constant, target = jax.lax.stop_gradient((self, v))
        start = constant.within(constant.level + target)
        y = jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, y: step(constant, target, y), start)
        return step(self, v, y)

    def intended(self, v: Row) -> Row:
        """y* for this taste, where the segments meet end to end."""
        entered = (v[None] > self.taste(self.bottom)[0]) & (self.bottom < FAR)
        last = entered[1:].sum(0)[None]
        bottom, top, level, discount = (jnp.take_along_axis(part, last, 0) for part in self[:-1])
        return Segments(bottom, top, level, discount, self.bend).solve(v[None])[0]


class Kinks(NamedTuple):
    """The thresholds, and the range of v that stops at each."""

    log_use: Float[Array, "kink household"]
    low: Float[Array, "kink household"]
    high: Float[Array, "kink household"]


class Choices(NamedTuple):
    """What each household intends, for every v."""

    segments: Segments
    kinks: Kinks


def legendre(count: int) -> np.ndarray:
    """The places and weights of a Gauss–Legendre rule on [0, 1], as [node, 2]."""
    places, weights = np.polynomial.legendre.leggauss(count)
    return np.column_stack([(places + 1) / 2, weights / 2])


def mean_of(function: Callable[[Array], Array], choices: Choices, sd: Array) -> Row:
    """E[function(y*)] for a normal v with this sd. The function may grow as fast as e^y."""
    segments, kinks = choices
    low = segments.solve(-(_REACH + 0.5) * sd)
    high = segments.solve((_REACH + 0.5 + sd) * sd)

    def at_node(node: Array) -> Row:
        y = low + (high - low) * node[0]
        v, slope = segments.taste(y)
        mass = node[1] * (high - low) * slope / sd * jnp.exp(-((v / sd) ** 2) / 2 - LOG_ROOT_TWO_PI)
        return (mass * function(jnp.where(high > low, y, 0))).sum(0)

    inside = jax.lax.map(jax.checkpoint(at_node), legendre(_WHOLE_NODES)).sum(0)
    depth, factor = scaled_mass(kinks.low / sd, kinks.high / sd)
    on_kinks = factor * jnp.exp(-depth) * function(jnp.where(kinks.log_use < FAR, kinks.log_use, 0))
    return inside + on_kinks.sum(0)


class _Terms(NamedTuple):
    """The terms factor·exp(−depth) of a sum over the first axis, which may have either sign."""

    depth: Array
    factor: Array

    @classmethod
    def joined(cls, *parts: "_Terms") -> "_Terms":
        rows = [[x.reshape(-1, x.shape[-1]) for x in part] for part in parts]
        return cls(*(jnp.concatenate(each) for each in zip(*rows, strict=True)))

    def scaled(self) -> tuple[Row, Array]:
        """The least depth, and the terms with it taken out so that none underflows."""
        depth = jnp.where(self.factor == 0, jnp.inf, self.depth)
        least = jax.lax.stop_gradient(depth.min(0))
        return least, self.factor * jnp.exp(jnp.minimum(least[None] - self.depth, 1))

    def log_sum(self) -> Row:
        least, terms = self.scaled()
        return jnp.log(terms.sum(0)) - least


def _envelope(
    segments: Segments, y: Row, noise_sd: Array, sd: Array
) -> tuple[BySegment, BySegment]:
    """The part of each segment where the joint density of y* and this log use has its mass.

    Gauss–Newton steps find the peak, and the curvature there gives the width.
    """
    constant, y, noise_sd, sd = jax.lax.stop_gradient((segments, y[None], noise_sd, sd))
    peak = constant.within(y)
    for _ in range(3):
        v, slope = constant.taste(peak)
        precision = noise_sd**-2 + (slope / sd) ** 2
        centre = peak + ((y - peak) / noise_sd**2 - v * slope / sd**2) / precision
        peak = constant.within(centre)
    gradient = (centre - peak) * precision  # of the log density, where the peak is at an end

    def reach(slope: Array, falling: Array) -> Array:
        falling = jnp.maximum(falling, 0)
        precision = noise_sd**-2 + (slope / sd) ** 2
        return _REACH**2 / (falling + jnp.sqrt(falling**2 + precision * _REACH**2))

    below = reach(slope, gradient)
    # Where v(y) is concave, the envelope is wider above its peak than the slope there says.
    farthest = constant.within(peak + reach(jnp.minimum(slope, 1), -gradient))
    above = reach(jnp.minimum(constant.taste(farthest)[1], slope), -gradient)
    return segments.within(peak - below), segments.within(peak + above)


def _nodes(
    segments: Segments, low: BySegment, high: BySegment, count: int, sd: Array
) -> tuple[Array, Array, _Terms]:
    """Nodes between these ends, their tastes and their probabilities, as [node, segment, bill]."""
    place, weight = legendre(count).T[..., None, None]
    y = low[None] + (high - low)[None] * place
    v, slope = jax.vmap(segments.taste)(y)
    depth = (v / sd) ** 2 / 2 + LOG_ROOT_TWO_PI
    return y, v, _Terms(depth, weight * (high - low)[None] * slope / sd)


def _joint(y: Row, choices: Choices, noise_sd: Array, sd: Array) -> tuple[Array, _Terms]:
    """The nodes' tastes, and the joint density of y with each node and then with each kink."""
    segments, kinks = choices
    ends = _envelope(segments, y, noise_sd, sd)
    intended, v, inside = _nodes(segments, *ends, _WHOLE_NODES, sd)
    terms = _Terms.joined(inside, _Terms(*scaled_mass(kinks.low / sd, kinks.high / sd)))
    intended = jnp.concatenate([intended.reshape(-1, len(y)), kinks.log_use])
    depth = terms.depth + ((y[None] - intended) / noise_sd) ** 2 / 2 + LOG_ROOT_TWO_PI
    return v.reshape(-1, len(y)), _Terms(depth, terms.factor / noise_sd)


def log_density(y: Row, choices: Choices, noise_sd: Array, sd: Array) -> Row:
    """The log density of log use y, for normal noise and a normal v."""
    return _joint(y, choices, noise_sd, sd)[1].log_sum()


def draw_taste(key: PRNGKeyArray, y: Row, choices: Choices, noise_sd: Array, sd: Array) -> Row:
    """A draw of v given log use. Inside the blocks it is one of the quadrature's nodes."""
    pick_key, kink_key = jax.random.split(key)
    at_nodes, terms = _joint(y, choices, noise_sd, sd)
    on_kinks = truncated_normal(kink_key, 0.0, sd, choices.kinks.low, choices.kinks.high)
    total = jnp.cumsum(jnp.maximum(terms.scaled()[1], 0), axis=0)
    picked = (total < (open_uniform(pick_key, y.shape) * total[-1])[None]).sum(0)
    return jnp.take_along_axis(jnp.concatenate([at_nodes, on_kinks]), picked[None], 0)[0]


def _crossing(end: Row, choices: Choices, noise_sd: Array, sd: Array) -> _Terms:
    """P(y < end) − P(y* < end) inside the blocks: what the noise carries across this end."""
    segments = choices.segments
    low, high = _envelope(segments, end, noise_sd, sd)
    split = jnp.where((low < end[None]) & (end[None] < high), end[None], (low + high) / 2)
    sides = []
    for ends in ((low, split), (split, high)):
        intended, _, mass = _nodes(segments, *ends, _HALF_NODES, sd)
        u = (end[None, None] - intended) / noise_sd
        sides.append(_Terms(mass.depth + u**2 / 2, mass.factor * signed_tail(u)))
    return _Terms.joined(*sides)


def log_probability(lower: Row, upper: Row, choices: Choices, noise_sd: Array, sd: Array) -> Row:
    """log P(lower < y < upper), for normal noise and a normal v. `lower` may be −FAR."""
    segments, kinks = choices
    first, last = (segments.taste(segments.within(end[None]))[0] / sd for end in (lower, upper))
    inside = _Terms(*scaled_mass(first, last))
    stopping = _Terms(*scaled_mass(kinks.low / sd, kinks.high / sd))
    noise = _Terms(*scaled_mass(*((x[None] - kinks.log_use) / noise_sd for x in (lower, upper))))
    on_kinks = _Terms(stopping.depth + noise.depth, stopping.factor * noise.factor)
    bounded = lower > -FAR
    ends = jnp.stack([jnp.where(bounded, lower, upper), upper])
    crossing = jax.lax.map(lambda end: _crossing(end, choices, noise_sd, sd), ends)
    signs = jnp.stack([-1.0 * bounded, jnp.ones_like(upper)])[:, None]
    crossing = crossing._replace(factor=crossing.factor * signs)
    return _Terms.joined(inside, on_kinks, crossing).log_sum()
