"""Heterogeneity v as a mixture of normals. Every formula for a normal v holds in each component."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from demandzoo.kernels.block_rate.demand import Demand, Row
from demandzoo.kernels.memory import map_rows

T = TypeVar("T")
Vector = Float[Array, " component"]


class Components(NamedTuple):
    """A mixture of normals for v. The normal model has one component."""

    log_weight: Vector
    mean: Vector
    sd: Vector

    @classmethod
    def normal(cls, sd: Array) -> "Components":
        return cls(jnp.zeros(1), jnp.zeros(1), jnp.reshape(sd, 1))

    def overall_mean(self) -> Array:
        return jnp.exp(self.log_weight) @ self.mean

    def overall_sd(self) -> Array:
        squares = (self.mean - self.overall_mean()) ** 2 + self.sd**2
        return jnp.sqrt(jnp.exp(self.log_weight) @ squares)

    def scaled_to(self, sd: Array) -> "Components":
        """The same shape, with a mean of zero and this overall sd."""
        factor = sd / self.overall_sd()
        return self._replace(mean=factor * (self.mean - self.overall_mean()), sd=factor * self.sd)

    def bulk(self, noise_sd: Array) -> tuple[Array, Array]:
        """A centre and an sd of v + u that a small outlying component barely moves.

        They are the mean, and √2 times the sd, of the distribution whose density is proportional to
        the square of that of v + u. For a normal, they equal its mean and sd.
        """
        variance = self.sd**2 + noise_sd**2
        one = variance[:, None]
        other = variance[None]
        gap = self.mean[:, None] - self.mean[None]
        log_pair = self.log_weight[:, None] + self.log_weight[None]
        log_pair -= (gap**2 / (one + other) + jnp.log(one + other)) / 2
        pair = jax.nn.softmax(log_pair, axis=(0, 1))
        middle = self.mean[None] + gap * other / (one + other)
        centre = (pair * middle).sum()
        squares = (middle - centre) ** 2 + one * other / (one + other)
        return centre, jnp.sqrt(2 * (pair * squares).sum())

    def each(self, function: Callable[..., T], demand: Demand, *by_component: Array) -> T:
        """`function(demand, ...)` with v from each component in turn. The results are stacked.

        Each array in `by_component` gives the function one more argument: that component's entry.
        """

        def one(parts: tuple[Array, ...]) -> T:
            mean, sd, *rest = parts
            return function(demand.shifted(mean)._replace(heterogeneity_sd=sd), *rest)

        return map_rows(one, (self.mean, self.sd, *by_component))

    def mix(self, log_terms: Float[Array, "component household"]) -> Row:
        """The mixture's log density, from each component's."""
        return logsumexp(log_terms + self.log_weight[:, None], 0)

    def sample(self, key: PRNGKeyArray, count: int) -> Row:
        pick_key, normal_key = jax.random.split(key)
        picked = jax.random.categorical(pick_key, self.log_weight, shape=(count,))
        return self.mean[picked] + self.sd[picked] * jax.random.normal(normal_key, (count,))
