"""The probability that log use falls in an interval, as a rounded meter reading says it did.

Most intervals are narrow beside the noise, and four values of the density integrate them to six
digits. The few others get a slower rule that is accurate at any width. Derivatives are in closed
form, from the density at the two ends. Where a price falls, every interval gets the slower rule.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float

from demandzoo.kernels.block_rate.demand import Demand, Row
from demandzoo.kernels.block_rate.density import (
    Regimes,
    density_and_gradient,
    log_density,
    top_less_bottom,
    without_fusion,
)
from demandzoo.kernels.block_rate.tastes import Components
from demandzoo.kernels.layouts import FAR
from demandzoo.kernels.memory import map_rows
from demandzoo.kernels.normal import LOG_ROOT_TWO_PI, scaled_mass, signed_tail

ByComponent = Float[Array, "component household"]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_FEW_NODES, _FEW_WEIGHTS = np.polynomial.legendre.leggauss(4)
_REACH = 6.0  # a Gaussian envelope is cut off where it has fallen by exp(−reach²/2)
_NARROW = 0.5  # four nodes serve up to this half-width, in sds,
_GENTLE = 1.5  # and while the log density varies by no more than this among them
_BATCH = 32  # rows that get the slow rule at a time


def _edge_correction(
    lower: Array, upper: Array, crossing: Array, slope: Array
) -> tuple[Array, Array]:
    """∫ φ(x)·[Φ(d) − 1{d > 0}] dx over [lower, upper], where d = slope·(crossing − x).

    The result is a pair: the integral is the second times exp(−the first).

    The integrand is a Gaussian envelope times a slowly varying factor, with one jump at the
    crossing. Gauss–Legendre rules on either side of the jump, placed where the envelope has its
    mass, are accurate whatever the slope and however far out the interval is.
    """
    width = jax.lax.rsqrt(1 + slope**2)
    centre = crossing * (slope * width) ** 2
    peak = jnp.clip(centre, lower, upper)
    reach = jnp.hypot(peak - centre, _REACH * width)
    left = jnp.clip(centre - reach, lower, upper)
    right = jnp.clip(centre + reach, lower, upper)
    split = jnp.where((left < crossing) & (crossing < right), crossing, (left + right) / 2)
    exponent = jax.lax.stop_gradient(0.5 * (peak**2 + (slope * (crossing - peak)) ** 2))

    def add_node(total: Array, node: Array) -> tuple[Array, None]:
        end = jnp.where(node[2] > 0, right, left)  # a node is its place, its weight and its side
        x = split + (end - split) * node[0]
        d = slope * (crossing - x)
        integrand = jnp.exp(jnp.minimum(exponent - 0.5 * (x**2 + d**2), 1)) * signed_tail(d)
        return total + node[1] * node[2] * (end - split) * integrand, None

    half = [(_NODES + 1) / 2, _WEIGHTS / 2]
    nodes = np.concatenate([np.column_stack([*half, np.full(12, side)]) for side in (-1, 1)])
    total, _ = jax.lax.scan(add_node, jnp.zeros_like(exponent), jnp.asarray(nodes))
    return exponent + LOG_ROOT_TWO_PI, total


def rounded_regimes(lower: Row, upper: Row, demand: Demand) -> Regimes:
    """The probability of each regime together with lower < y < upper."""
    m, threshold, sd_u, sd_v, turns = demand
    sd = jnp.hypot(sd_u, sd_v)
    low = (lower[None] - m) / sd
    high = (upper[None] - m) / sd
    # A segment is a rectangle under a bivariate normal: a plain normal mass between the two
    # values of y at which E[m_k + v | y] crosses its ends, and a correction at each end.
    bottom, top = ((end - m) * sd / sd_v**2 for end in demand.bounds())
    first = jnp.clip(bottom, low, high)
    last = jnp.clip(top, low, high)
    inner_exponent, inner = scaled_mass(first, last)
    inner_exponent = jnp.where(last > first, inner_exponent, jnp.inf)

    def ends(at_top: Array, at_bottom: Array) -> Array:
        return jnp.stack([at_top[:-1], at_bottom[1:]])

    edge_exponent, edge = _edge_correction(
        ends(low, low), ends(high, high), ends(top, bottom), sd_v / sd_u
    )
    kink_ends = (threshold - m[:-1], threshold - m[1:]) if turns is None else turns - m[None, -1:]
    on_kink_exponent, on_kink = scaled_mass(kink_ends[0] / sd_v, kink_ends[1] / sd_v)
    if turns is not None:  # the two ends of a block that is skipped would only cancel
        used = jnp.pad(turns[0, 1:] > turns[1, :-1], ((1, 1), (0, 0)), constant_values=True)
        edge_exponent = jnp.where(ends(used, used), edge_exponent, jnp.inf)
        inner_exponent = jnp.where(used, inner_exponent, jnp.inf)
        on_kink_exponent = jnp.where(on_kink > 0, on_kink_exponent, jnp.inf)
    noise_exponent, noise = scaled_mass(*((end[None] - threshold) / sd_u for end in (lower, upper)))

    exponents = jnp.concatenate([inner_exponent, *edge_exponent, on_kink_exponent + noise_exponent])
    least = jax.lax.stop_gradient(exponents.min(0))[None]
    segment = inner * jnp.exp(least - inner_exponent)
    segment += top_less_bottom(*(edge * jnp.exp(least[None] - edge_exponent)))
    kink = on_kink * noise * jnp.exp(least - (on_kink_exponent + noise_exponent))
    return Regimes(-least[0], segment, kink)


def _by_four_nodes(
    lower: Row, upper: Row, demand: Demand, components: Components
) -> tuple[ByComponent, Bool[Array, " household"]]:
    """Each component's log probability by a Gauss–Legendre rule, and the rows where it may fail."""
    half = (upper - lower) / 2
    middle = (upper + lower) / 2
    nodes = middle[None] + half[None] * jnp.asarray(_FEW_NODES)[:, None]

    def at_nodes(component: Demand) -> Array:
        return map_rows(lambda y: log_density(y, component), nodes)

    log_densities = components.each(at_nodes, demand)  # [component, node, household]
    mixed = logsumexp(log_densities + components.log_weight[:, None, None], 0)
    near_kink = (jnp.abs(middle[None] - demand.upper) < half[None] + 7 * demand.noise_sd).any(0)
    scale = jnp.hypot(demand.noise_sd, jnp.where(near_kink, 0, components.sd.min()))
    accurate = (half < _NARROW * scale) & (jnp.ptp(mixed, axis=0) < _GENTLE)
    weighted = log_densities + jnp.log(jnp.asarray(_FEW_WEIGHTS))[None, :, None]
    return logsumexp(weighted, 1) + jnp.log(half)[None], ~accurate


def log_probabilities(
    lower: Row, upper: Row, demand: Demand, components: Components
) -> ByComponent:
    """log P(lower < y < upper) in each component. One that adds nothing to a row may be rough."""
    if demand.turns is None:
        return _rising(lower, upper, demand, components)
    return components.each(
        lambda component: rounded_regimes(lower, upper, component).log_total(), demand
    )


@jax.custom_jvp
def _rising(lower: Row, upper: Row, demand: Demand, components: Components) -> ByComponent:
    """`log_probabilities` for rising prices: the fast rule, and then the slow one where needed."""
    rough, doubtful = _by_four_nodes(lower, upper, demand, components)
    count = len(lower)
    size = min(_BATCH, count)
    queue = jnp.flatnonzero(doubtful, size=count + size, fill_value=count)

    def recompute(batch: Array, table: ByComponent) -> ByComponent:
        places = jax.lax.dynamic_slice_in_dim(queue, batch * size, size)
        rows = jnp.minimum(places, count - 1)
        chosen = demand._replace(
            conditional=demand.conditional[:, rows], upper=demand.upper[:, rows]
        )
        exact = components.each(
            lambda component: rounded_regimes(lower[rows], upper[rows], component).log_total(),
            chosen,
        )
        return table.at[:, places].set(exact, mode="drop")

    return jax.lax.fori_loop(0, (doubtful.sum() + size - 1) // size, recompute, rough)


def _cdf_gradient(end: Row, demand: Demand, log_scale: Row) -> Demand:
    """The derivatives of P(y < end), divided by exp(`log_scale`).

    Moving a block's demand or a threshold moves that regime's part of y along with it. Noise acts
    as in the heat equation. Scaling every length together changes no probability, which gives the
    derivative in σ_v.
    """
    bounded = end > -FAR
    end = jnp.where(bounded, end, demand.conditional[-1])
    log_density_at_end, gradient, shares = without_fusion(density_and_gradient, end, demand)
    density = jnp.where(bounded, jnp.exp(log_density_at_end - log_scale), 0)
    d_m = -density[None] * shares.segment
    d_upper = -density[None] * shares.kink
    d_noise_sd = -demand.noise_sd * density * (sum(gradient.conditional) + sum(gradient.upper))
    stretch = sum(d_m * (demand.conditional - end[None])) + d_noise_sd * demand.noise_sd
    stretch += sum(d_upper * (demand.upper - end[None]))
    return Demand(d_m, d_upper, d_noise_sd, -stretch / demand.heterogeneity_sd)


@_rising.defjvp
def _rising_jvp(
    primals: tuple[Row, Row, Demand, Components], tangents: tuple[Row, Row, Demand, Components]
) -> tuple[ByComponent, ByComponent]:
    lower, upper, demand, components = primals
    d_lower, d_upper, d_demand, d_components = tangents
    value = _rising(*primals)

    def at_both_ends(component: Demand, log_scale: Row) -> Demand:
        ends = jnp.stack([lower, upper])
        return map_rows(lambda end: _cdf_gradient(end, component, log_scale), ends)

    gradients = components.each(at_both_ends, demand, value)  # [component, end, ...]
    net = jax.tree.map(lambda by_end: by_end[:, 1] - by_end[:, 0], gradients)
    change = (net.conditional * d_demand.conditional[None]).sum(1)
    change += (net.upper * d_demand.upper[None]).sum(1) + net.noise_sd * d_demand.noise_sd
    change += net.conditional.sum(1) * d_components.mean[:, None]
    change += net.heterogeneity_sd * d_components.sd[:, None]
    density = -gradients.conditional.sum(2) - gradients.upper.sum(2)
    return value, change + density[:, 1] * d_upper[None] - density[:, 0] * d_lower[None]
