"""Demand and welfare, for households whose shocks are known.

Only w_k = log(ψ_k/ψ₀) matters, so utility is r^α/α + Σ γ_k·exp(w_k)·log(1 + q_k/γ_k). With t minus
the log of the marginal utility of money,

    r = exp(t/(1 − α)),      q_k = γ_k·max(exp(w_k + t)/p_k − 1, 0).

Spending and utility both rise with t. Marshallian demand finds the t that spends the budget, and
Hicksian demand the t that reaches a given utility.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from demandzoo.kernels.corners.censored import Rule, draw_shortfalls
from demandzoo.kernels.corners.responses import Response
from demandzoo.kernels.corners.roots import Tangent, increasing_root
from demandzoo.kernels.corners.shocks import Shocks
from demandzoo.kernels.households import Goods, Rows, row_sums
from demandzoo.kernels.kuhn_tucker.density import Margins, Offer, Preferences, tobits_of
from demandzoo.kernels.normal import open_uniform


class Basket(NamedTuple):
    quantity: Goods
    rest: Rows  # r, the spending on the outside good


class Consumers(NamedTuple):
    """Households with their shocks, and what they can buy."""

    worth: Goods  # w
    satiation: Goods
    curvature: Rows
    offer: Offer

    def _log_gain(self, t: Rows) -> Goods:
        """log(1 + q/γ)."""
        gain = self.worth + t[:, None] - jnp.log(self.offer.price)
        return jnp.where(self.offer.available & (gain > 0), gain, 0)

    def basket_at(self, t: Rows) -> Basket:
        quantity = self.satiation * jnp.expm1(self._log_gain(t))
        return Basket(quantity, jnp.exp(t / (1 - self.curvature)))

    def cost(self, basket: Basket) -> Rows:
        return basket.rest + row_sums(self.offer.price * basket.quantity)

    def flexible_spending(self, basket: Basket) -> Goods:
        """The derivative in t of the spending on each good."""
        translated = basket.quantity + self.satiation
        return jnp.where(basket.quantity > 0, self.offer.price * translated, 0)

    def marginal_cost(self, basket: Basket) -> Rows:
        """The derivative of cost in t."""
        return basket.rest / (1 - self.curvature) + row_sums(self.flexible_spending(basket))

    def inside_utility(self, t: Rows, unit: Rows) -> Rows:
        """The utility from all goods but the outside one, in money at t = `unit`."""
        return row_sums(self.satiation * jnp.exp(self.worth + unit[:, None]) * self._log_gain(t))


def draw_worth(key: PRNGKeyArray, shocks: Shocks, preferences: Preferences) -> Goods:
    """w, under new shocks."""
    drawn = preferences.scale * shocks.quantile(open_uniform(key, preferences.scale.shape))
    return preferences.taste + drawn[:, 1:] - drawn[:, :1]


def draw_worth_given(
    key: PRNGKeyArray, rule: Rule, quantity: Goods, preferences: Preferences, offer: Offer
) -> Goods:
    """w, given these quantities. It is known for a good that is bought, and bounded otherwise."""
    margins = Margins.at(quantity, preferences, offer)
    shortfalls = draw_shortfalls(key, rule, tobits_of(quantity, preferences, offer))
    at_the_margin = preferences.taste + margins.outside[:, None] - margins.inside
    below = (preferences.scale * shortfalls)[:, 1:]
    return jnp.where(offer.available, at_the_margin - below, preferences.taste)


def _spending_the_budget(consumers: Consumers) -> Rows:
    """t. The search starts where some good alone would take the budget, and descends."""
    price, budget, available = consumers.offer
    steepness = 1 - consumers.curvature

    def excess(t: Rows) -> Tangent:
        basket = consumers.basket_at(t)
        return Tangent(consumers.cost(basket) - budget, consumers.marginal_cost(basket))

    alone = jnp.log(budget[:, None] / consumers.satiation + price) - consumers.worth
    start = jnp.minimum(steepness * jnp.log(budget), jnp.where(available, alone, jnp.inf).min(1))
    return increasing_root(excess, start, jnp.minimum(steepness, 1))


def demand(consumers: Consumers) -> Basket:
    """The baskets that maximise utility."""
    return consumers.basket_at(_spending_the_budget(consumers))


def compensating_variation(before: Consumers, after: Consumers) -> Rows:
    """The rise in each budget that would leave the household as well off after as before.

    It is NaN where no sum would do, which can happen if α < 0 and no good is left but the outside
    one. The two sets of consumers differ in their offers, and in w.
    """
    old = _spending_the_budget(before)
    curvature = before.curvature
    rest = before.basket_at(old).rest
    enjoyed = before.inside_utility(old, old)
    is_log = jnp.abs(curvature) < 1e-6

    def gain(t: Rows) -> Tangent:
        growth = (t - old) / (1 - curvature)  # of log r
        power = jnp.expm1(curvature * growth) / jnp.where(is_log, 1, curvature)
        outside = rest * jnp.where(is_log, growth, power)
        derivative = after.marginal_cost(after.basket_at(t)) * jnp.exp(old - t)
        return Tangent(outside + after.inside_utility(t, old) - enjoyed, derivative)

    new = increasing_root(gain, old, jnp.minimum(1 - curvature, 1))
    rise = after.cost(after.basket_at(new)) - before.cost(before.basket_at(old))
    return jnp.where(jnp.isfinite(rise), rise, jnp.nan)


def response(consumers: Consumers) -> Response:
    """The derivatives of the quantities."""
    basket = demand(consumers)
    price, budget, _ = consumers.offer
    flexible = consumers.flexible_spending(basket)
    index = flexible / consumers.marginal_cost(basket)[:, None]
    income = index * budget[:, None] / price
    return Response(
        amount=basket.quantity,
        own=flexible / price,
        diverted=flexible / price,
        real_income=income,
        income=income,
        in_index=index,
        share=price * basket.quantity / budget[:, None],
    )
