"""Normal effects that the households of a cluster share, integrated out of the share equations.

A cluster's errors are shifted by z'·spread, where z is standard normal. Turned to the eigenvectors
of its precision, z has independent entries in every cluster, however many households that has.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from demandzoo.kernels.households import Goods, Rows
from demandzoo.kernels.layouts import Numbers

ClusterSums = Float[Array, "cluster good"]


class Clustering(NamedTuple):
    """Each household's cluster, and its weight in the likelihood."""

    cluster: Numbers
    weight: Rows
    sizes: Float[Array, " cluster"]  # the sums of those weights

    @classmethod
    def of(cls, cluster: Numbers, weight: Rows, count: int) -> "Clustering":
        return cls(cluster, weight, jax.ops.segment_sum(weight, cluster, count))

    def sums(self, by_household: Goods) -> ClusterSums:
        weighted = by_household * self.weight[:, None]
        return jax.ops.segment_sum(weighted, self.cluster, len(self.sizes))


class Integrated(NamedTuple):
    """The methods take each cluster's weighted sum of errors, with no effect taken out of them."""

    clustering: Clustering
    axes: Float[Array, "effect effect"]
    scores: Float[Array, "good effect"]  # from a sum of errors to the score of z along each axis
    variances: Float[Array, "cluster effect"]  # of z along each axis, given the errors

    @classmethod
    def of(cls, clustering: Clustering, spread: Array, whitener: Array) -> "Integrated":
        white = spread @ whitener
        information, axes = jnp.linalg.eigh(white @ white.T)
        variances = 1 / (1 + jnp.outer(clustering.sizes, information))
        return cls(clustering, axes, whitener @ white.T @ axes, variances)

    def gain(self, sums: ClusterSums) -> Array:
        """The part of `log_factor` that depends on the errors."""
        return ((sums @ self.scores) ** 2 * self.variances).sum() / 2

    def log_factor(self, sums: ClusterSums) -> Array:
        """The log likelihood with the effects integrated out, less that with no effects."""
        return self.gain(sums) + jnp.log(self.variances).sum() / 2

    def draw(self, key: PRNGKeyArray, sums: ClusterSums) -> Float[Array, "cluster effect"]:
        """z, given the errors."""
        noise = jax.random.normal(key, self.variances.shape) * jnp.sqrt(self.variances)
        return (sums @ self.scores * self.variances + noise) @ self.axes.T
