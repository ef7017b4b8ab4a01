"""Tests of whether a consumer who maximises utility could have a demand system."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from demandzoo.kernels.households import Goods
from demandzoo.kernels.layouts import Numbers
from demandzoo.kernels.translog.slopes import Slopes, households_last, own


def positive_definite(matrices: Float[Array, "size size *batch"]) -> Bool[Array, "*batch"]:
    """Whether each matrix is positive definite, by elimination. The batch is last, for speed."""
    positive = matrices[0, 0] > 0
    while len(matrices) > 1:
        column = matrices[1:, 0]
        matrices = matrices[1:, 1:] - column[:, None] * (column / matrices[:1, 0])[None]
        positive &= matrices[0, 0] > 0
    return positive


def concave(beta: Slopes, linear: bool) -> Array:
    """Whether β is negative definite, apart from the direction e that the linear form fixes."""
    block = beta[..., :-1, :-1] if linear else beta
    return jnp.isfinite(jnp.linalg.cholesky(-block)).all()


def globally_coherent(beta: Slopes, linear: bool) -> Array:
    """The conditions on β of van Soest and Kooreman (1990). D > 0 is tested by the density."""
    return concave(beta, linear) & (linear or (beta.sum(-1) <= 0).all())


def locally_coherent(
    beta: Slopes,
    shares: Goods,
    total: Float[Array, " household"],
    group: "Numbers | None" = None,
    *,
    linear: bool,
) -> Bool[Array, " household"]:
    """Whether ss' − diag(s) + (I − se')β(I − es')/D is negative semidefinite in each row.

    The matrix sends e to zero, so one good is dropped. A concave β spares the test.
    """

    def test() -> Array:
        s = shares.T[:-1]
        slopes = households_last(own(beta, group))
        sums = slopes.sum(1)
        mixed = sums[:-1] + s * (total + sums.sum(0))[None] / -2
        cross = s[:, None] * mixed[None] + mixed[:, None] * s[None]
        diagonal = jnp.eye(len(s))[..., None] * (s * total[None])[None]
        return positive_definite(diagonal + cross - slopes[:-1, :-1])

    passed = jax.lax.cond(concave(beta, linear), lambda: jnp.ones(len(total), bool), test)
    return passed & (total > 0)
