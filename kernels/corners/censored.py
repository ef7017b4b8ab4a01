"""The likelihood of goods that are independent tobits, given one unobserved index.

Good k's standardised shock is z_k = offset_k + slope_k·t if it is bought, and below that if it is
not. A household's likelihood is one integral, whose cost is linear in the goods:

    ∫ Π_bought f(z_k) · Π_not bought F(z_k) dt.

It is worked by the trapezoid rule in u, with t = peak + width·sinh(u). The nodes are close
together at the household's own peak, and spread out to cover heavy tails.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from demandzoo.kernels.corners.shocks import STUDENT_FREEDOM, Contribution, Shocks, over_goods
from demandzoo.kernels.normal import open_uniform

Cells = Float[Array, "good household"]
Nodes = Float[Array, "node household"]
_CLIMBS = 5
_STRETCH = 2.5  # the rule is nearly uniform within this many widths of the peak
_GOODS_TO_A_LOGARITHM = 9  # in float64, the product of so many divisors does not overflow
_NO_LIMIT = 1e6  # the offset of a good whose F is one


class Tobits(NamedTuple):
    """Households come last, so that the work vectorises. Each must have bought something."""

    offset: Cells
    slope: Cells  # positive
    bought: Bool[Array, "good household"]

    @classmethod
    def of(
        cls, offset: Array, slope: Array, bought: Array, available: Array | bool = True
    ) -> "Tobits":
        """From arrays that broadcast to [household, good]. An unavailable good drops out."""
        offset, slope, bought = jnp.broadcast_arrays(offset, slope, bought)
        return cls(jnp.where(available, offset, _NO_LIMIT).T, (slope * available).T, bought.T)

    def at(self, index: Float[Array, " household"]) -> Cells:
        return self.offset + self.slope * index[None]


class Rule(NamedTuple):
    """The shocks' distribution, and the number of nodes if that is not its default."""

    shocks: Shocks
    nodes: int | None = None

    @property
    def size(self) -> int:
        return self.nodes or self.shocks.nodes

    def standard(self) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and log weights, for a peak of width one at zero. More nodes also reach further."""
        reach = self.shocks.reach * math.sqrt(self.size / self.shocks.nodes)
        u, step = np.linspace(-1, 1, self.size, retstep=True)
        end = math.asinh(reach / _STRETCH)
        weights = _STRETCH * end * step * np.cosh(end * u)
        if self.shocks.has_heavy_tails:  # beyond the ends, each term is a fixed part of the last
            weights[[0, -1]] /= 1 - math.exp(-STUDENT_FREEDOM * end * step)
        return _STRETCH * np.sinh(end * u), np.log(weights)


def _start(shocks: Shocks, tobits: Tobits) -> Float[Array, " household"]:
    """Where the climb to each household's peak starts.

    Heavy tails put a small peak near each outlier, and least squares can start at one. So it is
    compared with the indices that fit the highest, the lowest and the most precise purchase.
    """
    offset, slope, bought = tobits
    least_squares = -over_goods(bought * slope * offset) / over_goods(bought * slope**2)
    if not shocks.has_heavy_tails:
        return least_squares
    exact_fit = jnp.where(bought, -offset / slope, least_squares[None])
    most_precise = jnp.take_along_axis(exact_fit, (bought * slope).argmax(0)[None], 0)[0]
    starts = jnp.stack([least_squares, exact_fit.max(0), exact_fit.min(0), most_precise])
    best = _log_products(shocks, tobits, starts).argmax(0)
    return jnp.take_along_axis(starts, best[None], 0)[0]


def _placed(rule: Rule, tobits: Tobits) -> tuple[Nodes, Nodes]:
    """Each household's nodes and their log weights."""
    _, slope, bought = tobits = jax.lax.stop_gradient(tobits)

    def climb(_: int, peak: Array) -> Array:
        return peak + rule.shocks.climb(tobits.at(peak), slope, bought)

    peak = jax.lax.fori_loop(0, _CLIMBS, climb, _start(rule.shocks, tobits))
    width = jax.lax.rsqrt(over_goods(slope**2 * rule.shocks.curvature(tobits.at(peak), bought)))
    nodes, log_weights = rule.standard()
    return peak[None] + nodes[:, None] * width[None], log_weights[:, None] + jnp.log(width)[None]


def _log_products(shocks: Shocks, tobits: Tobits, index: Nodes) -> Nodes:
    """The log of the integrand, from one group of goods after another."""
    goods = len(tobits.offset)
    most = _GOODS_TO_A_LOGARITHM if index.dtype.itemsize == 8 else 1
    size = math.ceil(goods / math.ceil(goods / most))
    padding = ((0, -goods % size), (0, 0))
    fills = Tobits(_NO_LIMIT, 0.0, False)  # type: ignore[arg-type]
    groups = jax.tree.map(
        lambda x, fill: jnp.pad(x, padding, constant_values=fill).reshape(-1, size, 1, x.shape[1]),
        tobits,
        fills,
    )

    def include(so_far: Contribution, good: Tobits) -> tuple[Contribution, None]:
        exponent, divisor = shocks.contribution(good.offset + good.slope * index, good.bought)
        return Contribution(so_far.exponent + exponent, so_far.divisor * divisor), None

    def add(total: Nodes, group: Tobits) -> tuple[Nodes, None]:
        product, _ = jax.lax.scan(include, Contribution(total, jnp.ones_like(total)), group)
        return product.exponent - jnp.log(product.divisor), None

    return jax.lax.scan(add, jnp.zeros_like(index), groups)[0]


def _integrated(rule: Rule, tobits: Tobits) -> tuple[Array, Nodes, Nodes]:
    """The log integrals, the nodes, and each node's share of its integral."""
    index, log_weights = _placed(rule, tobits)
    terms = log_weights + _log_products(rule.shocks, tobits, index)
    largest = jax.lax.stop_gradient(terms.max(0))
    masses = jnp.exp(terms - largest[None])
    total = masses.sum(0)
    return largest + jnp.log(total), index, masses / total[None]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_integral(rule: Rule, tobits: Tobits) -> Float[Array, " household"]:
    """Each household's log likelihood, apart from the Jacobian of its shocks."""
    return _integrated(rule, tobits)[0]


@log_integral.defjvp
def _log_integral_jvp(
    rule: Rule, primals: tuple[Tobits], tangents: tuple[Tobits]
) -> tuple[Array, Array]:
    """The derivative is the mean score over the index, so no node's terms need be kept."""
    (tobits,) = primals
    value, index, shares = _integrated(rule, tobits)

    def add(
        sums: tuple[Cells, Cells], node: tuple[Array, Array]
    ) -> tuple[tuple[Cells, Cells], None]:
        at, share = node
        score = share[None] * rule.shocks.score(tobits.at(at), tobits.bought)
        return (sums[0] + score, sums[1] + score * at[None]), None

    zero = jnp.zeros_like(tobits.offset)
    (by_offset, by_slope), _ = jax.lax.scan(add, (zero, zero), (index, shares))
    by_offset = _adding_to(0.0, by_offset, tobits.slope)
    by_slope = _adding_to(-1.0, by_slope, tobits.slope)
    return value, (by_offset * tangents[0].offset + by_slope * tangents[0].slope).sum(0)


def _adding_to(total: float, derivatives: Cells, slope: Cells) -> Cells:
    """The derivatives, corrected so that their sum, weighted by the slopes, is `total`.

    Shifting the index leaves the integral alone, and stretching it divides the integral. So these
    sums are known. The correction falls on the steepest goods, whose F the nodes resolve worst.
    """
    cubes = slope**3
    error = over_goods(slope * derivatives) - total
    return derivatives - cubes * (error / over_goods(slope * cubes))[None]


def draw_shortfalls(
    key: PRNGKeyArray, rule: Rule, tobits: Tobits
) -> Float[Array, "household good"]:
    """How far each shock is below the least at which its good is bought, given what was bought."""
    index_key, shock_key = jax.random.split(key)
    _, index, shares = _integrated(rule, tobits)
    passed = jnp.cumsum(shares, 0) < open_uniform(index_key, shares.shape[1:])[None]
    node = jnp.minimum(passed.sum(0), rule.size - 1)
    limit = tobits.at(jnp.take_along_axis(index, node[None], 0)[0])
    drawn = rule.shocks.quantile(open_uniform(shock_key, limit.shape), limit)
    return jnp.where(tobits.bought, 0, limit - drawn).T
