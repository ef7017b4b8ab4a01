"""How demand responds to prices, where one index links the goods.

Each household's matrix of derivatives is then a diagonal and two outer products. So that of total
demand is a product of matrices, and no array has a number for every household and pair of goods.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from demandzoo.kernels.households import Goods


class Response(NamedTuple):
    """Each household's demand a, and its derivatives in the log prices and in the log budget.

        ∂a_j/∂log p_k = −own_j·[j = k] + diverted_j·in_index_k − real_income_j·share_k

    The Slutsky equation adds income_j·share_k to give the compensated derivative.
    """

    amount: Goods  # a
    own: Goods
    diverted: Goods
    real_income: Goods
    income: Goods  # ∂a_j/∂log budget
    in_index: Goods  # each price's weight in the household's index
    share: Goods  # of the budget


class Elasticities(NamedTuple):
    marshallian: Float[Array, "group good price"]
    hicksian: Float[Array, "group good price"]
    budget: Float[Array, "group good"]


def of_totals(response: Response, weight: Array, group: Array, groups: int) -> Elasticities:
    """The elasticities of each group's weighted total demand. A row of no weight may hold NaN."""
    counted = weight[:, None] > 0
    response = jax.tree.map(lambda part: jnp.where(counted, part, 0), response)

    def total(part: Goods) -> Array:
        return jax.ops.segment_sum(weight[:, None] * part, group, groups)

    def outer_total(left: Goods, right: Goods) -> Array:
        if groups == 1:
            return ((weight[:, None] * left).T @ right)[None]
        return jax.lax.map(lambda column: total(column[:, None] * right), left.T).swapaxes(0, 1)

    amount = total(response.amount)
    derivatives = (
        outer_total(response.diverted, response.in_index)
        - outer_total(response.real_income, response.share)
        - jax.vmap(jnp.diag)(total(response.own))
    )
    compensated = derivatives + outer_total(response.income, response.share)
    return Elasticities(
        derivatives / amount[..., None],
        compensated / amount[..., None],
        total(response.income) / amount,
    )
