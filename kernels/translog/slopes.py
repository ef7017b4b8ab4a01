"""Working with β, whether all households share one or each group has its own.

With groups, β has the group as a first axis, and `own` turns that into an axis of households.
"""

from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from demandzoo.kernels.households import Goods, Rows, row_sums
from demandzoo.kernels.layouts import Numbers

Slopes = Float[Array, "*group good good"]


def own(by_group: Array, group: "Numbers | None") -> Array:
    """Each household's entry, or the one that all share."""
    return by_group if group is None else by_group[group]


def times(rows: Goods, matrix: Array) -> Goods:
    """Each row times the one matrix, or times its own."""
    return rows @ matrix if matrix.ndim == 2 else (rows[..., None] * matrix).sum(1)


def dot(rows: Goods, vector: Array) -> Rows:
    """Each row times the one vector, or times its own."""
    return rows @ vector if vector.ndim == 1 else row_sums(rows * vector)


def households_last(matrix: Array) -> Array:
    """As [good, good, household], with an axis of one if all share the matrix."""
    return matrix[..., None] if matrix.ndim == 2 else matrix.transpose(1, 2, 0)


def joined(beta: Slopes) -> Array:
    """One block-diagonal matrix, in which each group's goods are goods of their own."""
    return beta if beta.ndim == 2 else block_diag(*beta)
