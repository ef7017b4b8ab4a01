"""Bills and compensating variation under a block tariff.

Log-linear demand Y = e^w·P^β₁·Q^β₂ has the indirect utility
−e^w·P^(1+β₁)/(1+β₁) + Q^(1−β₂)/(1−β₂). A household behaves as if it faced one straight line
that touches the bill: a block's own line, or at a kink the line whose slope is the virtual price.
Where a price falls, several lines may do, and the household takes the best.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jax.scipy.stats import norm
from jaxtyping import Array

from demandzoo.kernels.block_rate.conditionals import Regime
from demandzoo.kernels.block_rate.demand import Demand, Row
from demandzoo.kernels.block_rate.jumps import box_cox
from demandzoo.kernels.layouts import FAR, Schedule

_HALVINGS = 20  # the line is at an optimum, so its error enters welfare squared
_NEWTON_STEPS = 5
_REACH = 6.0  # in sds of v
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
Line = tuple[Row, Row]  # price, and the bill that the line gives at zero use


class Utility(NamedTuple):
    """A demand curve, and so the preferences behind it. Without `income` they are quasi-linear."""

    taste: Row
    price_elasticity: Array
    income_elasticity: Array
    income: Row | None


class Change(NamedTuple):
    """Two tariffs, and the use that each household intends under each."""

    before: Schedule
    after: Schedule
    old_use: Row
    new_use: Row
    may_fall: bool  # whether a price may fall in either


def expected_bill(schedule: Schedule, log_use: Row, noise_sd: Array) -> Row:
    """The mean bill over the noise, for this intended use."""
    exists = jnp.isfinite(schedule.upper)
    rise = jnp.where(exists, jnp.diff(schedule.price, axis=0), 0)
    threshold = jnp.where(exists, schedule.upper, 1)
    use = jnp.exp(log_use + noise_sd**2 / 2)
    above = (log_use[None] - jnp.log(threshold)) / noise_sd
    beyond = use[None] * ndtr(above + noise_sd) - threshold * ndtr(above)
    return schedule.intercept[0] + schedule.price[0] * use + (rise * beyond).sum(0)


def charges_at(schedule: Schedule, noise_sd: Array) -> Callable[[Array], Array]:
    """From rows of intended log use to the mean of what the changes in price add to the bill."""
    rises = Schedule(schedule.price - schedule.price[:1], schedule.upper, 0 * schedule.intercept)
    return jax.vmap(lambda intended: expected_bill(rises, intended, noise_sd))


def expected_charges(demand: Demand, schedule: Schedule) -> Row:
    """The mean of what each change in price adds to the bill: rise·max(use − threshold, 0).

    The mean over the noise is in closed form, and so is each kink's probability. Between the kinks
    the integrand is smooth in v, so each segment gets a Gauss–Legendre rule.
    """
    m, upper, sd_u, sd_v, _ = demand.ordered()
    charges = charges_at(schedule, sd_u)
    low, high = (jnp.clip((end - m) / sd_v, -_REACH, _REACH + sd_v) for end in demand.bounds())

    def on_segments(node: Array) -> Row:
        z = low + (high - low) * (node[0] + 1) / 2
        intended = jnp.where(high > low, m + sd_v * z, 0)
        return (node[1] * (high - low) / 2 * norm.pdf(z) * charges(intended)).sum(0)

    segments = jax.lax.map(jax.checkpoint(on_segments), np.column_stack([_NODES, _WEIGHTS]))
    kinks = (ndtr(low[1:]) - ndtr(high[:-1])) * charges(jnp.where(upper < FAR, upper, 0))
    return segments.sum(0) + kinks.sum(0)


def _touching_line(
    schedule: Schedule,
    log_demand: Callable[[Row, Row], Row],
    utility: Callable[[Row, Row], Row] | None,
) -> Line:
    """The tangent line to the bill at the household's best use.

    `log_demand` and `utility` are functions of a line. On a kink, the line's slope is the virtual
    price, which is found by bisection. Where a price may fall there can be several tangents, and
    `utility` ranks them. It is None otherwise.
    """
    prices, upper, intercepts = map(jnp.asarray, schedule)
    log_upper = jnp.log(jnp.concatenate([upper, jnp.full_like(upper[:1], jnp.inf)]))
    wanted = jax.vmap(log_demand)(prices, intercepts)
    entered = wanted[1:] > log_upper[:-1]

    def in_block(block: Array) -> Line:
        regime = Regime(block, jnp.take_along_axis(wanted > log_upper, block[None], axis=0)[0])
        price, intercept, limit = map(regime.in_block, (prices, intercepts, log_upper))
        threshold = regime.on_kink * jnp.exp(jnp.where(regime.on_kink, limit, 0))

        def line(slope: Row) -> Line:
            return slope, intercept - (slope - price) * threshold

        def bisect(_: int, ends: tuple[Row, Row]) -> tuple[Row, Row]:
            middle = (ends[0] + ends[1]) / 2
            too_cheap = log_demand(*line(middle)) > limit
            return jnp.where(too_cheap, middle, ends[0]), jnp.where(too_cheap, ends[1], middle)

        # By the envelope theorem, a virtual price's own movement adds nothing to a derivative.
        least, most = jax.lax.stop_gradient((price, regime.in_next_block(prices)))
        low, high = jax.lax.fori_loop(0, _HALVINGS, bisect, (least, most))
        return line(price + ((low + high) / 2 - least))

    if utility is None:
        return in_block(jnp.cumprod(entered, axis=0).sum(0))
    from_below = jnp.pad(entered, ((1, 0), (0, 0)), constant_values=True)
    optimal = jnp.where(wanted > log_upper, ~jnp.pad(entered, ((0, 1), (0, 0))), from_below)
    blocks = jnp.broadcast_to(jnp.arange(len(prices))[:, None], wanted.shape)
    utilities = jax.lax.map(lambda block: utility(*in_block(block)), blocks)
    return in_block(jnp.where(optimal & ~jnp.isnan(utilities), utilities, -jnp.inf).argmax(0))


def billed_triangle(triangle: Row, paasche: Row, laspeyres: Row) -> Row:
    """The part of a loss at billed use that lies beyond Paasche's bound.

    That bound is what the new tariff adds to the bill for the new use, so no tariff can raise
    revenue from the noise at no loss. The `triangle` is the loss beyond it at intended use, scaled
    by the noise. It stops at Laspeyres's bound, since a household can go on using what it did.
    """
    return jnp.minimum(triangle, jnp.maximum(laspeyres - paasche, 0))


def _log_growth(share: Row, income_elasticity: Array) -> Row:
    """The log rise in a budget that makes up for a loss of consumer surplus of this share of it."""
    power = 1 - income_elasticity
    safe = jnp.where(power == 0, 1, power)
    return jnp.where(power == 0, share - power * share**2 / 2, jnp.log1p(safe * share) / safe)


def compensating_variation(
    before: Schedule,
    after: Schedule,
    taste: Row,
    price_elasticity: Array,
    income_elasticity: Array,
    income: Row | None,
    falling: bool = False,
) -> Row:
    """The payment that leaves a household as well off as before. Positive means a loss.

    Without `income`, utility is quasi-linear and this is the loss of consumer surplus. It is NaN
    where no income can make up for the change, and where spending is so large against income that
    compensated demand slopes upward, since no utility function gives such demand.
    `falling` says whether a price may fall in either tariff.
    """

    def log_demand(price: Row, budget: Row | None) -> Row:
        level = taste + price_elasticity * jnp.log(price)
        return level if budget is None else level + income_elasticity * jnp.log(budget)

    def virtual_income(intercept: Row) -> Row | None:
        return None if income is None else income - intercept

    def utility(price: Row, intercept: Row) -> Row:
        cost = jnp.exp(taste) * box_cox(jnp.log(price), 1 + price_elasticity)
        if income is None:
            return -intercept - cost
        power = 1 - income_elasticity
        return income**power * box_cox(jnp.log1p(-intercept / income), power) - cost

    old_price, old_intercept = _touching_line(
        before, lambda p, c: log_demand(p, virtual_income(c)), utility if falling else None
    )
    budget = virtual_income(old_intercept)
    spending = old_price * jnp.exp(log_demand(old_price, budget))

    def extra_budget(price: Row) -> Row:
        surplus = spending * box_cox(jnp.log(price / old_price), 1 + price_elasticity)
        if budget is None:
            return surplus
        return budget * jnp.expm1(_log_growth(surplus / budget, income_elasticity))

    def log_compensated(price: Row, _: Row) -> Row:
        level = log_demand(price, None if budget is None else budget + extra_budget(price))
        # Past the range of the utility function, only the direction of the search matters.
        return jnp.where(jnp.isnan(level), jnp.where(price < old_price, jnp.inf, -jnp.inf), level)

    def saving(price: Row, intercept: Row) -> Row:
        return -extra_budget(price) - intercept

    price, intercept = _touching_line(after, log_compensated, saving if falling else None)
    payment = extra_budget(price) + intercept - old_intercept
    if budget is None:
        return payment
    new_share = price * jnp.exp(log_compensated(price, intercept)) / (budget + extra_budget(price))
    greater = jnp.maximum(income_elasticity * spending / budget, income_elasticity * new_share)
    return jnp.where(price_elasticity + greater <= 0, payment, jnp.nan)  # Slutsky's condition


def _root(function: Callable[[Row], Row], start: Row) -> Row:
    """Newton's method on each row, in steps of at most one. It is NaN where that finds no root."""

    def step(_: int, x: Row) -> Row:
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        return x - jnp.clip(value / slope, -1, 1)

    x = jax.lax.fori_loop(0, _NEWTON_STEPS, step, start)
    return jnp.where(jnp.abs(function(x)) < 1e-4, x, jnp.nan)


def loss_at_chosen_use(change: Change, preferences: Utility) -> Row:
    """The compensating variation of a household whose use need not be its best.

    Each use is valued by the true demand curve, and charged the true bill. So this is the money
    that puts the new use and bill on the indifference curve through the old ones. It is NaN where
    no utility function gives that demand.
    """
    taste, price_elasticity, income_elasticity, income = preferences
    before, after, old_use, new_use, _ = change
    old_bill = before.bill(old_use)
    extra_bill = after.bill(new_use) - old_bill
    log_ratio = jnp.log(new_use / old_use)
    if income is None:
        spending = old_use * jnp.exp((jnp.log(old_use) - taste) / price_elasticity)
        return extra_bill - spending * box_cox(log_ratio, 1 + 1 / price_elasticity)

    # First the line that touches the indifference curve at the old use, and then that at the new.
    left_over = income - old_bill

    def excess_demand(log_price: Row) -> Row:
        budget = left_over + jnp.exp(log_price) * old_use
        wanted = taste + price_elasticity * log_price + income_elasticity * jnp.log(budget)
        return wanted - jnp.log(old_use)

    start = (jnp.log(old_use) - taste - income_elasticity * jnp.log(income)) / price_elasticity
    spending = jnp.exp(_root(excess_demand, start)) * old_use
    budget = left_over + spending

    def growth(rise: Row) -> Row:
        share = spending / budget * box_cox(rise, 1 + price_elasticity)
        return _log_growth(share, income_elasticity)

    def compensated_excess(rise: Row) -> Row:
        return price_elasticity * rise + income_elasticity * growth(rise) - log_ratio

    rise = _root(compensated_excess, log_ratio / price_elasticity)
    payment = extra_bill + budget * jnp.expm1(growth(rise)) - spending * jnp.expm1(rise + log_ratio)
    slopes_down = (
        price_elasticity + income_elasticity * spending / budget <= 0
    )  # Slutsky's condition
    return jnp.where(slopes_down, payment, jnp.nan)
