"""Compensating variation: the rise in a budget that makes up for a change of prices."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from demandzoo.kernels.households import Goods, Rows, row_sums
from demandzoo.kernels.translog.choice import choose, log_compensation
from demandzoo.kernels.translog.slopes import times
from demandzoo.models.translog.distribution import BudgetShares

_SIMPSONS_WEIGHTS = (1 / 12, 4 / 12, 2 / 12, 4 / 12, 1 / 12)


def compensation(distribution: BudgetShares, market: Goods, prices: Goods, change: Goods) -> Array:
    """The rise in each log budget that makes up for a `change` in log prices.

    `market` holds the shares' numerators at the log `prices` before the change.
    """
    choice, numerators = distribution.choice_at(market, prices)
    beta = distribution.slopes_for(market)
    if distribution.corners.gaps_are_prices:
        return log_compensation(numerators, change, beta, distribution.data.linear)
    return jnp.where(choice.solved, _along_a_path(numerators, change, beta), jnp.nan)


def _along_a_path(latent: Goods, change: Goods, beta: Array) -> Rows:
    """Without a utility, integrate compensated demand along a line of log prices (Vartia 1983).

    Real spending stays as it is, so the latent shares move only through β.
    """
    moved = times(change, beta)

    def derivative(time: Array) -> Rows:
        return row_sums(choose(latent + time * moved, beta, tobit=True).shares * change)

    weights = jnp.array(_SIMPSONS_WEIGHTS)
    return weights @ jax.lax.map(derivative, jnp.linspace(0, 1, len(weights)))
