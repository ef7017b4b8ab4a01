"""Compensating variation: the rise in a budget that makes up for a change of prices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from demandzoo.kernels.households import Goods, Rows, row_sums
from demandzoo.kernels.translog.choice import log_compensation
from demandzoo.models.translog.distribution import BudgetShares


class _Stages(NamedTuple):
    """The stages of two classical Runge–Kutta steps from time 0 to 1, as arrays for a scan."""

    time: Array
    reach: Array  # how far the last stage's derivative is followed from the step's start
    weight: Array  # of this stage's derivative in the result
    starts_step: Array

    @classmethod
    def of_two_steps(cls) -> "_Stages":
        reach = jnp.tile(jnp.array([0, 0.25, 0.25, 0.5]), 2)
        time = reach + jnp.repeat(jnp.array([0, 0.5]), 4)
        weight = jnp.tile(jnp.array([1, 2, 2, 1]) / 12, 2)
        return cls(time, reach, weight, reach == 0)


class _Progress(NamedTuple):
    at_step_start: Rows  # the rise in the log budget
    rise: Rows
    derivative: Rows


def compensation(distribution: BudgetShares, market: Goods, prices: Goods, change: Goods) -> Array:
    """The rise in each log budget that makes up for a `change` in log prices.

    `market` holds the shares' numerators at the log `prices` before the change.
    """
    if not distribution.corners.gaps_are_prices:
        return _along_a_path(distribution, market, prices, change)
    _, numerators = distribution.choice_at(market, prices)
    return log_compensation(numerators, change, distribution.system.beta, distribution.data.linear)


def _along_a_path(distribution: BudgetShares, market: Goods, prices: Goods, change: Goods) -> Array:
    """Without a utility, integrate compensated demand along a line of log prices (Vartia 1983)."""

    def advance(progress: _Progress, stage: _Stages) -> tuple[_Progress, None]:
        start = jnp.where(stage.starts_step, progress.rise, progress.at_step_start)
        moved = stage.time * change - (start + stage.reach * progress.derivative)[:, None]
        choice, _ = distribution.choice_at(
            market + moved @ distribution.system.beta, prices + moved
        )
        derivative = jnp.where(choice.solved, row_sums(choice.shares * change), jnp.nan)
        return _Progress(start, progress.rise + stage.weight * derivative, derivative), None

    zero = jnp.zeros(len(market))
    return jax.lax.scan(advance, _Progress(zero, zero, zero), _Stages.of_two_steps())[0].rise
