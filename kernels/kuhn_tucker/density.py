"""The density of the quantities, under Bhat's (2008) gamma profile.

With r the spending on the outside good, let V₀ = (α − 1)·log r and
V_k = taste_k − log(1 + q_k/γ_k) − log p_k. The Kuhn–Tucker conditions say that V + σ·ε is the same,
log μ, for every good that is bought, and less for the others. So given μ the goods are independent
tobits. The Jacobian from the shocks to the quantities is

    |J| = (1 − α)/r · Π_bought 1/(q_k + γ_k) · [r/(1 − α) + Σ_bought p_k·(q_k + γ_k)].
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float

from demandzoo.kernels.corners.censored import Rule, Tobits, log_integral
from demandzoo.kernels.households import Goods, Rows, row_sums

AllGoods = Float[Array, "household good+1"]
"""The outside good is first."""


class Offer(NamedTuple):
    """What each household can buy."""

    price: Goods  # any positive number where the good is not available
    budget: Rows
    available: Bool[Array, "household good"]


class Preferences(NamedTuple):
    taste: Goods  # log ψ_k, apart from its shock
    satiation: Goods  # γ
    curvature: Rows  # α
    scale: AllGoods  # σ


class Margins(NamedTuple):
    """The Kuhn–Tucker conditions at some quantities."""

    outside: Rows  # V₀
    inside: Goods  # V_k
    log_jacobian: Rows

    @classmethod
    def at(cls, quantity: Goods, preferences: Preferences, offer: Offer) -> "Margins":
        taste, satiation, curvature, _ = preferences
        bought = quantity > 0
        rest = offer.budget - row_sums(offer.price * quantity)
        translated = quantity + satiation
        log_translated = jnp.log(translated)
        inside = taste + jnp.log(satiation) - log_translated - jnp.log(offer.price)
        flexible = row_sums(bought * offer.price * translated)
        log_jacobian = jnp.log1p((1 - curvature) * flexible / rest)
        log_jacobian -= row_sums(bought * log_translated)
        return cls((curvature - 1) * jnp.log(rest), inside, log_jacobian)


def _with_outside(inside: Array) -> Array:
    """Masks by good, with a first column for the outside good, which everyone buys."""
    return jnp.pad(inside, ((0, 0), (1, 0)), constant_values=True)


def tobits_of(quantity: Goods, preferences: Preferences, offer: Offer) -> Tobits:
    """The standardised shocks, in the index log μ − V₀."""
    margins = Margins.at(quantity, preferences, offer)
    needed = jnp.pad(margins.outside[:, None] - margins.inside, ((0, 0), (1, 0)))
    scale = preferences.scale
    return Tobits.of(
        needed / scale, 1 / scale, _with_outside(quantity > 0), _with_outside(offer.available)
    )


def log_density(rule: Rule, quantity: Goods, preferences: Preferences, offer: Offer) -> Rows:
    """For any shocks and scales, by quadrature over μ."""
    log_scales = row_sums(_with_outside(quantity > 0) * jnp.log(preferences.scale))
    log_jacobian = Margins.at(quantity, preferences, offer).log_jacobian
    return log_jacobian - log_scales + log_integral(rule, tobits_of(quantity, preferences, offer))


def gumbel_log_density(quantity: Goods, preferences: Preferences, offer: Offer) -> Rows:
    """For Gumbel shocks with one scale, whose integral has a closed form. With M goods bought,

    |J| · (M − 1)! · σ^(1−M) · Π_bought exp(V/σ) / (Σ_all exp(V/σ))^M.
    """
    margins = Margins.at(quantity, preferences, offer)
    scale = preferences.scale[:, 0]
    bought = quantity > 0
    count = row_sums(1.0 * bought)  # M − 1
    relative = (margins.inside - margins.outside[:, None]) * (1 / scale)[:, None]
    capped = jnp.minimum(relative, 0.8 * jnp.log(jnp.finfo(relative.dtype).max))
    log_total = jnp.log1p(row_sums(offer.available * jnp.exp(capped)))
    log_factorials = gammaln(jnp.arange(quantity.shape[1] + 1) + 1.0)
    log_chance = log_factorials[count.astype(int)] + row_sums(bought * capped)
    return margins.log_jacobian + log_chance - (count + 1) * log_total - count * jnp.log(scale)
