"""Standard distributions of a taste shock that is censored when its good is not bought.

A good that is bought contributes the density f(z) to a likelihood. One that is not contributes the
distribution function F(z), since its shock is known only to lie below z.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from demandzoo.kernels.layouts import FAR
from demandzoo.kernels.normal import LOG_ROOT_TWO_PI, scaled_tail, truncated_quantile

STUDENT_FREEDOM = 2


def over_goods(cells: Array) -> Array:
    """The sum over the first axis. On a CPU, a product is faster than a reduction."""
    return jnp.ones(len(cells), cells.dtype) @ cells


class Contribution(NamedTuple):
    """f(z) or F(z), as exp(exponent)/divisor. Multiplying divisors saves most of the logarithms."""

    exponent: Array
    divisor: Array


@dataclass(frozen=True)
class Shocks:
    """A distribution of shocks. Each method works element by element."""

    nodes: ClassVar[int]  # that a quadrature over these shocks has by default
    reach: ClassVar[float]  # how far its last node is from the peak, in widths of the peak
    has_heavy_tails: ClassVar[bool] = False

    def contribution(self, z: Array, bought: Array) -> Contribution:
        raise NotImplementedError

    def score(self, z: Array, bought: Array) -> Array:
        """The derivative of the log contribution."""
        raise NotImplementedError

    def curvature(self, z: Array, bought: Array) -> Array:
        """Minus the derivative of the score, or a stand-in for it that is never negative."""
        raise NotImplementedError

    def quantile(self, u: Array, upper: Array | float = FAR) -> Array:
        """The u-quantile of a shock that is below `upper`."""
        raise NotImplementedError

    def climb(self, z: Array, slope: Array, bought: Array) -> Array:
        """A step in t towards the peak of the product over goods, where z moves by slope·t.

        Goods are on the first axis.
        """
        gradient = over_goods(slope * self.score(z, bought))
        return gradient / over_goods(slope**2 * self.curvature(z, bought))


class Normal(Shocks):
    nodes = 15
    reach = 8.0

    def contribution(self, z: Array, bought: Array) -> Contribution:
        tail = scaled_tail(jnp.abs(z))
        near_one = ~bought & (z > 0)
        below = jnp.where(near_one, 1 - tail * jnp.exp(-0.5 * z**2), tail)
        divisor = jnp.where(bought, math.exp(LOG_ROOT_TWO_PI), 1 / below)
        return Contribution(jnp.where(near_one, 0, -0.5 * z**2), divisor)

    def score(self, z: Array, bought: Array) -> Array:
        tail = scaled_tail(jnp.abs(z))
        height = jnp.exp(-0.5 * jnp.maximum(z, 0) ** 2)
        below = jnp.where(z > 0, 1 - tail * height, tail)
        return jnp.where(bought, -z, math.exp(-LOG_ROOT_TWO_PI) * height / below)

    def curvature(self, z: Array, bought: Array) -> Array:
        score = self.score(z, bought)
        return jnp.where(bought, 1.0, jnp.clip(score * (score + z), 0, 1))

    def quantile(self, u: Array, upper: Array | float = FAR) -> Array:
        return truncated_quantile(u, jnp.full_like(u, -FAR), jnp.broadcast_to(upper, u.shape))


class Student(Shocks):
    """Student's distribution with two degrees of freedom, for which F has a closed form."""

    nodes = 25
    reach = 40.0
    has_heavy_tails = True

    def contribution(self, z: Array, bought: Array) -> Contribution:
        # Beyond this F is one, to the digits that the subtraction below leaves.
        z = jnp.minimum(z, jnp.where(bought, jnp.inf, jnp.finfo(z.dtype).eps ** -0.25))
        square = 2 + z**2
        root = jnp.sqrt(square)
        return Contribution(jnp.zeros_like(z), root * jnp.where(bought, square, root - z))

    def score(self, z: Array, bought: Array) -> Array:
        square = 2 + z**2
        return jnp.where(bought, -3 * z, jnp.sqrt(square) - z) / square

    def curvature(self, z: Array, bought: Array) -> Array:
        """The weights of iteratively reweighted least squares."""
        square = 2 + z**2
        return jnp.where(bought, 3, 1 - z / jnp.sqrt(square)) / square

    def quantile(self, u: Array, upper: Array | float = FAR) -> Array:
        below = u / self.contribution(jnp.asarray(upper, u.dtype), jnp.array(False)).divisor
        below = jnp.minimum(below, 1 - jnp.finfo(u.dtype).epsneg)
        return jnp.minimum((2 * below - 1) / jnp.sqrt(2 * below * (1 - below)), upper)


class Gumbel(Shocks):
    nodes = 21
    reach = 14.0

    @staticmethod
    def _minus_log_cdf(z: Array) -> Array:
        return jnp.exp(-jnp.maximum(z, -60))

    def contribution(self, z: Array, bought: Array) -> Contribution:
        return Contribution(-self._minus_log_cdf(z) - bought * z, jnp.ones_like(z))

    def score(self, z: Array, bought: Array) -> Array:
        return self._minus_log_cdf(z) - bought

    def curvature(self, z: Array, bought: Array) -> Array:
        return self._minus_log_cdf(z)

    def quantile(self, u: Array, upper: Array | float = FAR) -> Array:
        return -jnp.logaddexp(jnp.log(-jnp.log(u)), -jnp.asarray(upper))

    def climb(self, z: Array, slope: Array, bought: Array) -> Array:
        """Newton's method on the log of the first-order condition, which is nearly linear."""
        least = z.min(0)
        pull = slope * jnp.exp(least[None] - z)
        excess = jnp.log(pull.sum(0) / (slope * bought).sum(0)) - least
        return excess * pull.sum(0) / (slope * pull).sum(0)


SHOCKS = {"normal": Normal(), "student": Student(), "gumbel": Gumbel()}
