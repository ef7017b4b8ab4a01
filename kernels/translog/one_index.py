"""The linear translog with β = dd'/Σd − diag(d), and an independent shock for each good.

The virtual-price problem is then s_k = max(0, c_k + d_k·λ), where c_k = α_k − d_k·x_k + ε_k and λ,
an index of log virtual prices, makes the shares add to one. Given λ the goods are independent
tobits, so with g_k = s_k − α_k + d_k·(x_k − λ),

    p(s) = (Σ_bought d_k) · ∫ Π_bought f_k(g_k) · Π_not bought F_k(g_k) dλ.

Log cost is G = λ − Σ s_k²/(2·d_k), apart from a constant. Its derivative in x_k is s_k.

Engel curves add m(y) to α, where y is log real spending. At the prices x⁰ that a household faced in
the survey, y is known. At other prices its log cost is y + G(x, y) − G(x⁰, y), again apart from a
constant. So demand comes from a utility function, and welfare is exact.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from demandzoo.kernels.corners.censored import Rule, Tobits, log_integral
from demandzoo.kernels.corners.responses import Response
from demandzoo.kernels.corners.roots import Tangent, increasing_root
from demandzoo.kernels.households import Goods, Rows, row_sums
from demandzoo.kernels.translog.density import Engel, Square

_LEAST_MARGINAL_COST = 0.05  # of log cost in y, as for free slopes


def slope_matrix(slope: Array) -> Square:
    """β."""
    return jnp.outer(slope, slope) / slope.sum() - jnp.diag(slope)


def tobits_of(shares: Goods, systematic: Goods, slope: Goods, scale: Goods) -> Tobits:
    """The standardised shocks, in the index −λ. `systematic` is c without the shocks."""
    return Tobits.of((shares - systematic) / scale, slope / scale, shares > 0)


def log_density(rule: Rule, shares: Goods, systematic: Goods, slope: Goods, scale: Goods) -> Rows:
    """The density of all but one of the shares that are positive."""
    bought = shares > 0
    log_jacobian = jnp.log(row_sums(bought * slope)) - row_sums(bought * jnp.log(scale))
    return log_jacobian + log_integral(rule, tobits_of(shares, systematic, slope, scale))


class Solution(NamedTuple):
    shares: Goods
    log_cost: Rows  # G


def solve(latent: Goods, slope: Goods) -> Solution:
    """The shares, given c. The search for λ descends from where one good takes the budget."""

    def shares_at(index: Rows) -> Goods:
        shares = latent + slope * index[:, None]
        return jnp.where(shares <= 0, 0, shares)

    def excess(index: Rows) -> Tangent:
        shares = shares_at(index)
        return Tangent(row_sums(shares) - 1, row_sums((shares > 0) * slope))

    index = increasing_root(excess, ((1 - latent) / slope).min(1))
    shares = shares_at(index)
    return Solution(shares, index - row_sums(shares**2 / slope) / 2)


class Consumers(NamedTuple):
    """Households with their shocks, at the prices that they faced in the survey."""

    latent: Goods  # c, without the Engel curves
    slope: Goods
    engel: Engel | None
    real_spending: Rows

    def _solved(self, shift: Goods | float, y: Rows) -> Solution:
        curves = 0 if self.engel is None else self.engel.at(y)[0]
        return solve(self.latent + curves - self.slope * shift, self.slope)

    def real_spending_after(self, shift: Goods) -> Rows:
        """y, once log(price/budget) has shifted. It is NaN if cost does not rise with y."""
        engel = self.engel
        if engel is None:
            return self.real_spending - self.log_compensation(shift)

        def excess(y: Rows) -> Tangent:
            old = self._solved(0.0, y)
            new = self._solved(shift, y)
            moved = (old.shares - new.shares) / self.slope
            value = y - self.real_spending + new.log_cost - old.log_cost
            return Tangent(value, 1 + row_sums(moved * engel.at(y)[1]))

        def guarded(y: Rows) -> Tangent:
            value, derivative = excess(y)
            return Tangent(value, jnp.maximum(derivative, _LEAST_MARGINAL_COST))

        y = increasing_root(guarded, self.real_spending)
        rises = excess(y).derivative > _LEAST_MARGINAL_COST
        return jnp.where(rises, y, jnp.nan)

    def shares(self, shift: Goods | None = None) -> Goods:
        """Demand once log(price/budget) has shifted."""
        if shift is None:
            return self._solved(0.0, self.real_spending).shares
        y = self.real_spending_after(shift)
        shares = self._solved(shift, jnp.nan_to_num(y)).shares
        return shares if self.engel is None else jnp.where(jnp.isnan(y)[:, None], jnp.nan, shares)

    def log_compensation(self, shift: Goods) -> Rows:
        """The rise in each log budget that makes up for this shift in log prices."""
        y = self.real_spending
        return self._solved(shift, y).log_cost - self._solved(0.0, y).log_cost

    def response(self, budget: Rows) -> Response:
        """The derivatives of the quantities, each valued at its price in the survey."""
        shares = self.shares()
        slope = (shares > 0) * self.slope
        index = slope / row_sums(slope)[:, None]
        by_real_spending = jnp.zeros_like(shares)
        if self.engel is not None:
            pushes = (shares > 0) * self.engel.at(self.real_spending)[1]
            by_real_spending = pushes - index * row_sums(pushes)[:, None]
        money = budget[:, None]
        return Response(
            amount=money * shares,
            own=money * (shares + slope),
            diverted=money * slope,
            real_income=money * by_real_spending,
            income=money * (shares + by_real_spending),
            in_index=index,
            share=shares,
        )
