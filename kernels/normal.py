"""Normal tail areas and truncated normals that stay accurate far from the mean."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from scipy.special import erfcx

from demandzoo.kernels.layouts import FAR

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_BEND = 5.0


def _tail_polynomial(degree: int = 22) -> list[float]:
    """Interpolate (x + bend)·`scaled_tail`(x), which is smooth in (x − bend)/(x + bend)."""

    def smooth(t: Any) -> Any:
        x = _BEND * (1 + t) / (1 - t)
        return (x + _BEND) * erfcx(x / math.sqrt(2)) / 2

    series = np.polynomial.chebyshev.chebinterpolate(smooth, degree)
    return list(map(float, np.polynomial.chebyshev.cheb2poly(series)))


_COEFFICIENTS = _tail_polynomial()


@jax.custom_jvp
def scaled_tail(x: Array) -> Array:
    """Φ(−x)·exp(x²/2) for x ≥ 0, to about 14 digits.

    One division and a polynomial: there is no branch and no exponential, so it vectorises.
    """
    inverse = 1 / (x + _BEND)
    power = 1 - 2 * _BEND * inverse
    terms: list[Array | float] = list(_COEFFICIENTS)
    while len(terms) > 1:  # Estrin's scheme, whose steps need not wait for one another
        paired = [low + high * power for low, high in zip(terms[::2], terms[1::2], strict=False)]
        power = power * power
        terms = paired + terms[2 * len(paired) :]
    return terms[0] * inverse


@scaled_tail.defjvp
def _scaled_tail_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = scaled_tail(primals[0])
    return value, (primals[0] * value - math.exp(-LOG_ROOT_TWO_PI)) * tangents[0]


def signed_tail(x: Array) -> Array:
    """The r in Φ(x) = 1{x > 0} + r·exp(−x²/2)."""
    sign = jnp.where(x > 0, 1.0, -1.0)
    return -sign * scaled_tail(sign * x)


def scaled_mass(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Φ(upper) − Φ(lower) as (depth, factor), where the mass is factor·exp(−depth)."""
    nearest = jax.lax.stop_gradient(jnp.clip(0.0, lower, upper))

    def tail(x: Array) -> Array:
        return signed_tail(x) * jnp.exp(-0.5 * (x - nearest) * (x + nearest))

    return 0.5 * nearest**2, ((lower <= 0) & (upper > 0)) + (tail(upper) - tail(lower))


@jax.custom_jvp
def bell(x: Array) -> Array:
    """exp(−x²/2) to 14 digits, for float64. It is zero beyond 37.

    A polynomial and a shift of bits vectorise. XLA's own exponential takes twice as long on a CPU.
    """
    exponent = jnp.maximum(-0.5 * x**2, -700.0)
    halvings = jnp.floor(exponent / math.log(2) + 0.5)
    rest = exponent - halvings * math.log(2)
    series = jnp.asarray(1 / math.factorial(11))
    for power in range(10, -1, -1):
        series = series * rest + 1 / math.factorial(power)
    bits = jax.lax.bitcast_convert_type(halvings + (2.0**52 + 1023), jnp.int64) << 52
    return jnp.where(exponent > -700, series * jax.lax.bitcast_convert_type(bits, jnp.float64), 0)


@bell.defjvp
def _bell_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = bell(primals[0])
    return value, -primals[0] * value * tangents[0]


@jax.custom_jvp
def normal_mass(lower: Array, upper: Array) -> Array:
    """Φ(upper) − Φ(lower), for float64. It keeps its digits in both tails until it underflows."""
    tails = signed_tail(upper) * bell(upper) - signed_tail(lower) * bell(lower)
    return ((lower <= 0) & (upper > 0)) + tails


@normal_mass.defjvp
def _normal_mass_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    change = bell(primals[1]) * tangents[1] - bell(primals[0]) * tangents[0]
    return normal_mass(*primals), change * math.exp(-LOG_ROOT_TWO_PI)


def log_mass(lower: ArrayLike, upper: ArrayLike) -> Array:
    """log(Φ(upper) − Φ(lower)). The bounds may be infinite."""
    depth, factor = scaled_mass(jnp.clip(lower, -FAR, FAR), jnp.clip(upper, -FAR, FAR))
    return jnp.log(jnp.maximum(factor, 0)) - depth


def normal_logpdf(x: ArrayLike, mean: ArrayLike, sd: ArrayLike) -> Array:
    return -0.5 * (jnp.subtract(x, mean) / sd) ** 2 - jnp.log(sd) - LOG_ROOT_TWO_PI


def area_beyond(x: Array, start: Array) -> Array:
    """Φ(−x)·exp(start²/2), for x ≥ `start` ≥ 0 or for a `start` of zero."""
    return (x <= 0) - signed_tail(x) * jnp.exp(-0.5 * (x - start) * (x + start))


def point_with_area(area: Array, start: Array) -> Array:
    """The inverse of `area_beyond`."""
    info = jnp.finfo(area.dtype)
    direct = -ndtri(jnp.clip(area * jnp.exp(-0.5 * start**2), info.tiny, 1 - info.epsneg))

    def far_out() -> Array:
        """Where that underflows, use Newton's method in logs, from a Rayleigh draw."""
        edge = jnp.maximum(start, 8.0)
        x = jnp.sqrt(edge**2 - 2 * jnp.log(jnp.minimum(area / scaled_tail(edge), 1)))
        for _ in range(2):
            tail = scaled_tail(x)
            excess = jnp.log(tail / area) - 0.5 * (x - edge) * (x + edge)
            x = x + excess * tail * math.exp(LOG_ROOT_TWO_PI)
        return jnp.where(start > 8, x, direct)

    return jax.lax.cond((start > 8).any(), far_out, lambda: direct)


def truncated_quantile(u: Array, lower: Array, upper: Array) -> Array:
    """The u-quantile of a standard normal on [lower, upper], however far out that is."""
    # Reflect so that the interval leans right, where upper tail areas keep their digits.
    flip = lower + upper < 0
    near = jnp.where(flip, -upper, lower)
    far = jnp.where(flip, -lower, upper)
    u = jnp.where(flip, 1 - u, u)
    start = jnp.maximum(near, 0)
    area = (1 - u) * area_beyond(near, start) + u * area_beyond(far, start)
    x = jnp.clip(point_with_area(area, start), near, far)
    return jnp.where(flip, -x, x)


def open_uniform(key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
    """Uniform draws that are never exactly 0 or 1."""
    return jax.random.uniform(key, shape, minval=float(jnp.finfo(jnp.result_type(float)).epsneg))


def truncated_normal(
    key: PRNGKeyArray, mean: ArrayLike, sd: ArrayLike, lower: ArrayLike, upper: ArrayLike
) -> Array:
    """Draw from N(mean, sd²) on [lower, upper]. The bounds may be infinite."""
    low = jnp.clip(jnp.subtract(lower, mean) / sd, -FAR, FAR)
    high = jnp.clip(jnp.subtract(upper, mean) / sd, -FAR, FAR)
    u = open_uniform(key, jnp.broadcast_shapes(low.shape, high.shape))
    return jnp.clip(mean + sd * truncated_quantile(u, low, high), lower, upper)
