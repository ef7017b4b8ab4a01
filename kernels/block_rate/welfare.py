"""Bills and compensating variation under a block tariff.

Log-linear demand Y = e^w·P^β₁·Q^β₂ has the indirect utility
−e^w·P^(1+β₁)/(1+β₁) + Q^(1−β₂)/(1−β₂). Increasing blocks make the bill convex in use, so a
household behaves as if it faced one straight line that touches the bill: a block's own line, or at
a kink the line whose slope is the virtual price.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from demandzoo.kernels.block_rate.conditionals import Regime
from demandzoo.kernels.block_rate.density import Row
from demandzoo.kernels.layouts import Schedule

_HALVINGS = 20  # the line is at an optimum, so its error enters welfare squared
Line = tuple[Row, Row]  # price, and the bill that the line gives at zero use


def _box_cox(log_x: Array, power: Array) -> Array:
    """(x^power − 1)/power, which is log x at power zero."""
    safe = jnp.where(power == 0, 1, power)
    return jnp.where(power == 0, log_x, jnp.expm1(safe * log_x) / safe)


def _touching_line(schedule: Schedule, log_demand: Callable[[Array, Array], Array]) -> Line:
    """The line along which demand, given as a function of a line, is where the line touches."""
    log_upper = jnp.log(jnp.concatenate([schedule.upper, schedule.upper[:1] + jnp.inf]))
    wanted = jax.vmap(log_demand)(schedule.price, schedule.intercept)
    block = jnp.cumprod(wanted[1:] > log_upper[:-1], axis=0).sum(0)
    regime = Regime(block, jnp.take_along_axis(wanted > log_upper, block[None], axis=0)[0])
    price, intercept, limit = map(regime.own, (schedule.price, schedule.intercept, log_upper))
    threshold = jnp.where(regime.on_kink, jnp.exp(limit), 0)

    def line(slope: Row) -> Line:
        return slope, intercept - (slope - price) * threshold

    def halve(_: int, ends: tuple[Row, Row]) -> tuple[Row, Row]:
        middle = (ends[0] + ends[1]) / 2
        too_cheap = log_demand(*line(middle)) > limit
        return jnp.where(too_cheap, middle, ends[0]), jnp.where(too_cheap, ends[1], middle)

    low, high = jax.lax.fori_loop(0, _HALVINGS, halve, (price, regime.next(schedule.price)))
    return line((low + high) / 2)


def compensating_variation(
    before: Schedule,
    after: Schedule,
    taste: Row,
    price_elasticity: Array,
    income_elasticity: Array,
    income: Row | None,
) -> Row:
    """The payment that leaves a household as well off as before. Positive means a loss.

    Without `income`, utility is quasi-linear and this is the loss of consumer surplus. It is NaN
    where no income can make up for the change, and where spending is so large against income that
    compensated demand slopes upward, since no utility function gives such demand.
    """

    def log_demand(price: Row, budget: Row | None) -> Row:
        level = taste + price_elasticity * jnp.log(price)
        return level if budget is None else level + income_elasticity * jnp.log(budget)

    def left_after(intercept: Row) -> Row | None:
        return None if income is None else income - intercept

    old_price, old_intercept = _touching_line(before, lambda p, c: log_demand(p, left_after(c)))
    budget = left_after(old_intercept)
    spending = old_price * jnp.exp(log_demand(old_price, budget))

    def extra_budget(price: Row) -> Row:
        surplus = spending * _box_cox(jnp.log(price / old_price), 1 + price_elasticity)
        if budget is None:
            return surplus
        power = 1 - income_elasticity
        safe = jnp.where(power == 0, 1, power)
        growth = jnp.where(power == 0, surplus / budget, jnp.log1p(safe * surplus / budget) / safe)
        return budget * jnp.expm1(growth)

    def log_compensated(price: Row, _: Row) -> Row:
        level = log_demand(price, None if budget is None else budget + extra_budget(price))
        # Past the range of the utility function, only the direction of the search matters.
        return jnp.where(jnp.isnan(level), jnp.where(price < old_price, jnp.inf, -jnp.inf), level)

    price, intercept = _touching_line(after, log_compensated)
    payment = extra_budget(price) + intercept - old_intercept
    if budget is None:
        return payment
    new_share = price * jnp.exp(log_compensated(price, intercept)) / (budget + extra_budget(price))
    slutsky = price_elasticity + income_elasticity * jnp.stack([spending / budget, new_share])
    return jnp.where((slutsky <= 0).all(0), payment, jnp.nan)
