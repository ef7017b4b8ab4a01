"""Bertrand pricing: the costs that prices imply, its Jacobian, and new equilibria.

P holds the choice probabilities, W the weights, O the ownership matrix, u₁ and u₂ the derivatives
of utility in own price, and A = P∘u₁. The first-order conditions are s + Mm = 0, for margins m and
M = diag(w'A) − O∘(A'WP). `firms` marks each product's owner, so that O = firms·firms'.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from demandzoo.kernels.market.demand import Consumers, Pairs, PerProduct, Utility, choices, utility

Firms = Float[Any, "product firm"]
Square = Float[Array, "product product"]


def _solve_and_log_det(matrix: Square, right: PerProduct) -> tuple[PerProduct, Array]:
    """One LU factorisation serves both, and their derivatives."""
    # Factoring the right-hand side along with the matrix applies the pivots and L⁻¹ to it.
    lu = jax.lax.linalg.lu(jnp.column_stack([matrix, right]))[0]
    solution = jax.scipy.linalg.solve_triangular(lu[:, :-1], lu[:, -1])
    return solution, jnp.log(jnp.abs(jnp.diag(lu))).sum()


_shared = jax.custom_jvp(_solve_and_log_det)


@_shared.defjvp
def _shared_jvp(primals: Any, tangents: Any) -> Any:
    solution, log_det = _solve_and_log_det(*primals)
    inverse = jnp.linalg.inv(primals[0])
    moved = inverse @ (tangents[1] - tangents[0] @ solution), (inverse.T * tangents[0]).sum()
    return (solution, log_det), moved


def price_slopes(probabilities: Pairs, u: Utility, weight: Array) -> Square:
    """∂s_j/∂p_k."""
    weighted = probabilities * u.slope * weight[:, None]
    return jnp.diag(weighted.sum(0)) - probabilities.T @ weighted


def _advantage(probabilities: Pairs, margins: PerProduct, firms: Firms) -> Pairs:
    """G: a product's margin, less what its owner expects to earn from the agent."""
    return margins[None] - ((probabilities * margins[None]) @ firms) @ firms.T


def implied_costs(
    probabilities: Pairs, u: Utility, consumers: Consumers, prices: PerProduct, firms: Firms
) -> tuple[PerProduct, Array]:
    """Marginal costs, and log|det ∂c/∂p| at fixed mean utilities, in closed form."""
    p, weight, owned = probabilities, consumers.weight, firms @ firms.T
    a = p * u.slope
    weighted = a * weight[:, None]
    conditions = jnp.diag(weighted.sum(0) + ~consumers.sold) - owned * (weighted.T @ p)
    margins, log_det = _shared(conditions, -(weight @ p))

    g = _advantage(p, margins, firms)
    slopes = (
        jnp.diag(weight @ (a + p * (u.slope**2 + u.bend) * g))
        - (p + a * (2 * g - margins[None])).T @ weighted
        - owned * (a.T @ weighted) * margins[None]
        + conditions
    )
    return prices - margins, _shared(slopes, margins)[1] - log_det


class Equilibrium(NamedTuple):
    prices: PerProduct
    shares: PerProduct
    converged: Array  # the first-order conditions hold
    maximum: Array  # and so do the second-order conditions


def equilibrium(
    consumers: Consumers,
    mean_utility: PerProduct,
    costs: PerProduct,
    firms: Firms,
    start: PerProduct,
    form: str,
    held: Any = False,
    tax_rate: Any = 0.0,
) -> Equilibrium:
    """Bertrand prices, by the ζ-markup fixed point of Morrow and Skerlos (2011).

    `held` prices stay at `start`. Sellers keep price/(1 + tax_rate).
    """
    weight, free = consumers.weight, consumers.sold & ~jnp.asarray(held)
    kept = jnp.broadcast_to(1 / (1 + tax_rate), costs.shape)
    tolerance = jnp.finfo(costs.dtype).eps ** 0.7

    def at(prices: PerProduct) -> tuple[Utility, Pairs, Pairs]:
        u = utility(consumers, prices, form)
        p = choices(u.level, mean_utility)
        return u, p, _advantage(p, kept * prices - costs, firms)

    def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, prices, _ = state
        u, p, g = at(prices)
        step = -(kept * (weight @ p) + weight @ (p * u.slope * g)) / (weight @ (p * u.slope)) / kept
        step = jnp.where(free, step, 0)
        new = prices + jnp.where(count < 200, 1, 0.3) * step  # damping ends a cycle
        if form == "log-income":  # stay where somebody can afford it
            new = jnp.where(free, jnp.minimum(new, (prices + consumers.income.max()) / 2), new)
        return count + 1, new, jnp.abs(step / prices).max()

    _, prices, error = jax.lax.while_loop(
        lambda state: (state[0] < 2000) & (state[2] > tolerance),
        iterate,
        (jnp.array(0), start, jnp.array(jnp.inf)),
    )
    u, p, g = at(prices)
    a = p * u.slope
    cross = (kept[None] * p + a * g).T @ (a * weight[:, None])
    own = weight @ (2 * kept[None] * a + p * (u.slope**2 + u.bend) * g)
    hessian = (jnp.diag(own) - cross - cross.T) * (firms @ firms.T) * jnp.outer(free, free)
    maximum = jnp.isfinite(jnp.linalg.cholesky(jnp.diag(~free) - hessian)).all()
    return Equilibrium(prices, weight @ p, error <= tolerance, maximum)
