"""The figures that a market's demand implies, of the kinds that documents and surveys measure.

Each is a ratio of sums. So a function returns what each product adds to the numerator and to the
denominator, and markets are pooled by adding those up.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from demandzoo.kernels.market.demand import Choice, Consumers, PerProduct, Square, utility
from demandzoo.kernels.market.supply import costs_for, quantity_slopes, units_of

Terms = Float[Array, "product figure"]


class Market(NamedTuple):
    """One market, at one value of the parameters."""

    consumers: Consumers
    mean_utility: PerProduct
    prices: PerProduct
    ownership: Square
    form: str  # the price term

    @property
    def choice(self) -> Choice:
        level = utility(self.consumers, self.prices, self.form).level
        return self.consumers.choice_model.choose(level, self.mean_utility)

    @property
    def quantities(self) -> PerProduct:
        shares = self.consumers.weight @ self.choice.probabilities
        return shares * units_of(self.prices, self.form)

    def response_to(self, products: Terms) -> Terms:
        """The derivative of each quantity in the log price of all these products."""
        u = utility(self.consumers, self.prices, self.form)
        slopes = quantity_slopes(self.choice, u, self.consumers.weight, self.prices, self.form)
        return slopes @ (products * self.prices[:, None])


class Picked(NamedTuple):
    """What each figure is about. Products are marked with ones."""

    products: Terms
    others: Terms  # the products that lost sales go to
    agents: Float[Array, "agent figure"]  # a trait of each agent, or ones for those in a group


class Ratio(NamedTuple):
    numerator: Terms
    denominator: Terms


def margin(market: Market, picked: Picked) -> Ratio:
    """Variable profit over revenue, at the costs that the first-order conditions imply."""
    consumers, mean_utility, prices, ownership, form = market
    costs = costs_for(consumers, mean_utility, prices, ownership, form)
    sales = picked.products * market.quantities[:, None]
    return Ratio(sales * (prices - costs)[:, None], sales * prices[:, None])


def elasticity(market: Market, picked: Picked) -> Ratio:
    """That of the products' total sales, when all their prices rise."""
    response = market.response_to(picked.products)
    return Ratio(picked.products * response, picked.products * market.quantities[:, None])


def diversion(market: Market, picked: Picked) -> Ratio:
    """The share of the sales lost to a rise in the products' prices that goes to the others."""
    response = market.response_to(picked.products)
    return Ratio(picked.others * response, -picked.products * response)


def second_choice(market: Market, picked: Picked) -> Ratio:
    """The share of the products' sales that would go to the others, if they were withdrawn."""

    def quantities_without(withdrawn: PerProduct) -> PerProduct:
        consumers = market.consumers._replace(sold=market.consumers.sold & (withdrawn == 0))
        return market._replace(consumers=consumers).quantities

    before = market.quantities[:, None]
    after = jax.vmap(quantities_without, 1, 1)(picked.products)
    return Ratio(picked.others * (after - before), picked.products * before)


def _weighted_purchases(market: Market, traits: Array) -> Terms:
    return market.choice.probabilities.T @ (market.consumers.weight[:, None] * traits)


def buyer_mean(market: Market, picked: Picked) -> Ratio:
    """The mean of a trait among the products' buyers (Petrin 2002)."""
    buyers = _weighted_purchases(market, jnp.ones((len(picked.agents), 1)))
    traits = _weighted_purchases(market, picked.agents)
    return Ratio(picked.products * traits, picked.products * buyers)


def share(market: Market, picked: Picked) -> Ratio:
    """The share of a group who buy one of the products, in the markets that sell any."""
    members = market.consumers.weight @ picked.agents
    in_equal_parts = picked.products / jnp.maximum(picked.products.sum(0), 1)[None]
    buyers = picked.products * _weighted_purchases(market, picked.agents)
    return Ratio(buyers, in_equal_parts * members[None])


FIGURES: dict[str, Callable[[Market, Picked], Ratio]] = {
    figure.__name__: figure
    for figure in (margin, elasticity, diversion, second_choice, buyer_mean, share)
}
