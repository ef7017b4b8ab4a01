"""A mixture of multivariate Student t laws, to propose from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

MOST_FREEDOM = 16


class Mixture(NamedTuple):
    """`freedom` holds even numbers up to `MOST_FREEDOM`, which makes χ² a sum of exponentials."""

    log_weight: np.ndarray  # [component]
    mean: np.ndarray  # [component, coordinate]
    root: np.ndarray  # [component, coordinate, coordinate], lower triangular
    inverse_root: np.ndarray
    freedom: np.ndarray  # [component]

    def sample(self, key: PRNGKeyArray) -> Float[Array, " coordinate"]:
        size = self.mean.shape[1]
        half = MOST_FREEDOM // 2
        u = jax.random.uniform(key, (size + half + 1,), minval=jnp.finfo(self.mean.dtype).epsneg)
        total = jnp.cumsum(jnp.exp(self.log_weight))
        k = jnp.sum(u[-1] * total[-1] > total)
        used = 2 * jnp.arange(half) < self.freedom[k]
        chi_square = -2 * jnp.sum(jnp.log(u[size:-1]) * used)
        normal = 2**0.5 * jax.lax.erf_inv(2 * u[:size] - 1)
        return self.mean[k] + self.root[k] @ normal * jnp.sqrt(self.freedom[k] / chi_square)

    def log_prob(self, point: Float[Array, " coordinate"]) -> Array:
        size = self.mean.shape[1]
        freedom = self.freedom
        white = (self.inverse_root * (point[None] - self.mean)[:, None]).sum(-1)
        log_scale = jnp.log(jnp.diagonal(self.root, axis1=1, axis2=2)).sum(-1)
        constant = gammaln((freedom + size) / 2) - gammaln(freedom / 2)
        constant -= size / 2 * jnp.log(freedom * jnp.pi) + log_scale
        shape = (freedom + size) / 2 * jnp.log1p((white**2).sum(-1) / freedom)
        return logsumexp(self.log_weight + constant - shape)
