"""Bertrand pricing: the costs that prices imply, its Jacobian, and new equilibria.

P holds the choice probabilities, W the weights, O the ownership matrix, u₁ and u₂ the derivatives
of utility in own price, and A = P∘u₁. The first-order conditions are s + Mm = 0, for margins m and
M = diag(w'A) − O∘(A'WP). `firms` marks each product's owner, so that O = firms·firms'.
G is a product's margin, less what its owner expects to earn from the agent.

Under the form "log", shares are of spending. A share then buys 1/price units, and a margin is for
each unit of spending.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from demandzoo.kernels.market.demand import (
    Choice,
    Consumers,
    Pairs,
    PerProduct,
    Square,
    Utility,
    utility,
)

Firms = Float[Array, "product firm"]
_ArrayPair = tuple[Array, Array]


def _solve_and_log_det(matrix: Square, right: PerProduct) -> tuple[PerProduct, Array]:
    """The solution of a linear system, and log|det matrix|, from one LU factorisation."""
    # Factoring the right-hand side along with the matrix applies the pivots and L⁻¹ to it.
    # A row of the identity makes that square: a GPU factors other shapes one at a time.
    last_row = jnp.zeros(len(right) + 1).at[-1].set(1)
    lu = jax.lax.linalg.lu(jnp.vstack([jnp.column_stack([matrix, right]), last_row]))[0][:-1]
    solution = jax.scipy.linalg.solve_triangular(lu[:, :-1], lu[:, -1])
    return solution, jnp.log(jnp.abs(jnp.diag(lu))).sum()


_differentiable_solve = jax.custom_jvp(_solve_and_log_det)


@_differentiable_solve.defjvp
def _solve_jvp(primals: _ArrayPair, tangents: _ArrayPair) -> tuple[_ArrayPair, _ArrayPair]:
    solution, log_det = _solve_and_log_det(*primals)
    inverse = jnp.linalg.inv(primals[0])
    moved = inverse @ (tangents[1] - tangents[0] @ solution), (inverse.T * tangents[0]).sum()
    return (solution, log_det), moved


def units_of(prices: PerProduct, form: str) -> PerProduct:
    """The units that are sold for each unit of share."""
    return 1 / prices if form == "log" else jnp.ones_like(prices)


def quantity_slopes(chosen: Choice, u: Utility, weight: Array, prices: Array, form: str) -> Square:
    """∂q_j/∂p_k."""
    slopes = chosen.share_derivatives(u.slope * weight[:, None])
    if form == "log":
        slopes -= jnp.diag(weight @ chosen.probabilities / prices)
    return units_of(prices, form)[:, None] * slopes


def pricing_pressure(
    slopes: Square, prices: PerProduct, costs: PerProduct, gained: Square
) -> PerProduct:
    """GUPPI: the value of the sales that a product diverts to new partners, over its price.

    `slopes` is ∂q_j/∂p_k, and `gained` the rise in the weight that row puts on column's profit.
    """
    diversion = -slopes.T / jnp.diag(slopes)[:, None]
    return (gained * diversion) @ (prices - costs) / prices


def costs_for(
    consumers: Consumers, mean_utility: PerProduct, prices: PerProduct, ownership: Square, form: str
) -> PerProduct:
    """The marginal costs at which these prices meet the first-order conditions."""
    u = utility(consumers, prices, form)
    weight = consumers.weight
    chosen = consumers.choice_model.choose(u.level, mean_utility)
    conditions = ownership * quantity_slopes(chosen, u, weight, prices, form).T
    quantities = weight @ chosen.probabilities * units_of(prices, form)
    return prices + jnp.linalg.solve(conditions + jnp.diag(~consumers.sold), quantities)


def implied_costs(
    probabilities: Pairs, u: Utility, consumers: Consumers, prices: PerProduct, firms: Firms
) -> tuple[PerProduct, Array]:
    """Marginal costs, and log|det ∂c/∂p| at fixed mean utilities, in closed form.

    It is for unit demand, and a choice model that `has_closed_form_curvature`.
    """
    p = probabilities
    weight = consumers.weight
    owned = firms @ firms.T
    a = p * u.slope
    weighted = a * weight[:, None]
    conditions = jnp.diag(weighted.sum(0) + ~consumers.sold) - owned * (weighted.T @ p)
    margins, log_det = _differentiable_solve(conditions, -(weight @ p))

    g = margins[None] - ((p * margins[None]) @ firms) @ firms.T
    slopes = (
        jnp.diag(weight @ (a + p * (u.slope**2 + u.curvature) * g))
        - (p + a * (2 * g - margins[None])).T @ weighted
        - owned * (a.T @ weighted) * margins[None]
        + conditions
    )
    return prices - margins, _differentiable_solve(slopes, margins)[1] - log_det


class Equilibrium(NamedTuple):
    prices: PerProduct
    shares: PerProduct
    converged: Array  # the first-order conditions hold
    maximum: Array  # and so do the second-order conditions


def equilibrium(
    consumers: Consumers,
    mean_utility: PerProduct,
    costs: PerProduct,
    ownership: Square,
    start: PerProduct,
    form: str,
    held: Array | bool = False,
    tax_rate: Array | float = 0.0,
) -> Equilibrium:
    """Bertrand prices, by the ζ-markup fixed point of Morrow and Skerlos (2011).

    `ownership` is the weight that the seller of the row's product puts on the column's profit.
    `held` prices stay at `start`. Sellers keep price/(1 + tax_rate). Derivatives are implicit.
    """
    weight = consumers.weight
    free = consumers.sold & ~jnp.asarray(held)
    seller_share = jnp.broadcast_to(1 / (1 + tax_rate), costs.shape)
    tolerance = jnp.finfo(costs.dtype).eps ** 0.7

    def demand_at(prices: PerProduct) -> tuple[Utility, Choice, Pairs]:
        """Utility, choices, and the G of this module's docstring."""
        u = utility(consumers, prices, form)
        margins = (seller_share * prices - costs) * units_of(prices, form)
        chosen = consumers.choice_model.choose(u.level, mean_utility)
        expected = sum((q * margins[None]) @ (ownership * same).T for q, same in chosen.terms)
        return u, chosen, chosen.sharpness * margins[None] - expected

    def profit_gradient(prices: PerProduct) -> _ArrayPair:
        """Each owner's gain from a rise in the price, and how that moves with its own margin."""
        u, chosen, g = demand_at(prices)
        shares = weight @ chosen.probabilities
        a = chosen.probabilities * u.slope
        direct = seller_share
        margin_effect = chosen.sharpness * (weight @ a)
        if form == "log":
            direct = costs / prices**2
            margin_effect = margin_effect - shares / prices
        return direct * shares + weight @ (a * g), jnp.where(free, margin_effect, 1)

    def step_from(prices: PerProduct) -> PerProduct:
        gain, margin_effect = profit_gradient(prices)
        step = -gain / margin_effect / seller_share
        if form == "log":
            step = costs / (costs / prices + gain / margin_effect) - prices
        return jnp.where(free, step, start - prices)

    def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, prices, _ = state
        step = step_from(prices)
        new = prices + jnp.where(count < 200, 1, 0.3) * step  # damping ends a cycle
        if form == "log-income":  # stay where somebody can afford it
            new = jnp.where(free, jnp.minimum(new, (prices + consumers.income.max()) / 2), new)
        return count + 1, new, jnp.abs(step / prices).max()

    def solve(_: object, first: PerProduct) -> _ArrayPair:
        return jax.lax.while_loop(
            lambda state: (state[0] < 2000) & (state[2] > tolerance),
            iterate,
            (jnp.array(0), first, jnp.array(jnp.inf)),
        )[1:]

    def solve_linear(linear: Callable[[Array], Array], right: PerProduct) -> PerProduct:
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(right)), right)

    prices, error = jax.lax.custom_root(step_from, start, solve, solve_linear, has_aux=True)
    u, chosen, g = demand_at(prices)
    p = chosen.probabilities
    if consumers.choice_model.has_closed_form_curvature and form != "log":
        # This is far quicker than differentiating.
        a = p * u.slope
        cross = (seller_share[None] * p + a * g).T @ (a * weight[:, None])
        diagonal = weight @ (2 * seller_share[None] * a + p * (u.slope**2 + u.curvature) * g)
        hessian = jnp.diag(diagonal) - cross - cross.T
    else:
        hessian = jax.jacfwd(lambda moved: profit_gradient(moved)[0])(prices)
    set_together = jnp.isclose(ownership, jnp.diag(ownership)[:, None]) & jnp.outer(free, free)
    root = jnp.linalg.cholesky(jnp.diag(~free) - jnp.where(set_together, hessian, 0))
    return Equilibrium(prices, weight @ p, error <= tolerance, jnp.isfinite(root).all())
