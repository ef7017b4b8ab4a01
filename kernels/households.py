"""Arrays by household and good."""

import jax.numpy as jnp
from jaxtyping import Array, Float

Goods = Float[Array, "household good"]
Rows = Float[Array, " household"]


def row_sums(values: Goods) -> Rows:
    """On a CPU, a product sums short rows several times faster than a reduction."""
    return values @ jnp.ones(values.shape[1])
