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

from demandzoo.kernels.market.demand import Consumers, Pairs, PerProduct, Utility, utility
from demandzoo.kernels.market.nests import Choice, Square, choice

Firms = Float[Array, "product firm"]
_Two = tuple[Array, Array]


def _solve_and_log_det(matrix: Square, right: PerProduct) -> tuple[PerProduct, Array]:
    """One LU factorisation serves both, and their derivatives."""
    # Factoring the right-hand side along with the matrix applies the pivots and L⁻¹ to it.
    lu = jax.lax.linalg.lu(jnp.column_stack([matrix, right]))[0]
    solution = jax.scipy.linalg.solve_triangular(lu[:, :-1], lu[:, -1])
    return solution, jnp.log(jnp.abs(jnp.diag(lu))).sum()


_shared = jax.custom_jvp(_solve_and_log_det)


@_shared.defjvp
def _shared_jvp(primals: _Two, tangents: _Two) -> tuple[_Two, _Two]:
    solution, log_det = _solve_and_log_det(*primals)
    inverse = jnp.linalg.inv(primals[0])
    moved = inverse @ (tangents[1] - tangents[0] @ solution), (inverse.T * tangents[0]).sum()
    return (solution, log_det), moved


def units_of(prices: PerProduct, form: str) -> PerProduct:
    """The units that are sold for each unit of share."""
    return 1 / prices if form == "log" else jnp.ones_like(prices)


def quantity_slopes(chosen: Choice, u: Utility, weight: Array, prices: Array, form: str) -> Square:
    """∂q_j/∂p_k."""
    slopes = chosen.slopes(u.slope * weight[:, None])
    if form == "log":
        slopes -= jnp.diag(weight @ chosen.probabilities / prices)
    return units_of(prices, form)[:, None] * slopes


def costs_for(
    consumers: Consumers, mean_utility: PerProduct, prices: PerProduct, ownership: Square, form: str
) -> PerProduct:
    """The marginal costs at which these prices meet the first-order conditions."""
    u = utility(consumers, prices, form)
    weight = consumers.weight
    chosen = choice(u.level, mean_utility, consumers.nests)
    conditions = ownership * quantity_slopes(chosen, u, weight, prices, form).T
    quantities = weight @ chosen.probabilities * units_of(prices, form)
    return prices + jnp.linalg.solve(conditions + jnp.diag(~consumers.sold), quantities)


def implied_costs(
    probabilities: Pairs, u: Utility, consumers: Consumers, prices: PerProduct, firms: Firms
) -> tuple[PerProduct, Array]:
    """Marginal costs, and log|det ∂c/∂p| at fixed mean utilities, in closed form.

    It is for unit demand with no nests.
    """
    p = probabilities
    weight = consumers.weight
    owned = firms @ firms.T
    a = p * u.slope
    weighted = a * weight[:, None]
    conditions = jnp.diag(weighted.sum(0) + ~consumers.sold) - owned * (weighted.T @ p)
    margins, log_det = _shared(conditions, -(weight @ p))

    g = margins[None] - ((p * margins[None]) @ firms) @ firms.T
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
    kept = jnp.broadcast_to(1 / (1 + tax_rate), costs.shape)
    tolerance = jnp.finfo(costs.dtype).eps ** 0.7

    def at(prices: PerProduct) -> tuple[Utility, Choice, Pairs]:
        u = utility(consumers, prices, form)
        margins = (kept * prices - costs) * units_of(prices, form)
        chosen = choice(u.level, mean_utility, consumers.nests)
        expected = sum((q * margins[None]) @ (ownership * same).T for q, same in chosen.terms)
        return u, chosen, chosen.own * margins[None] - expected

    def profit_slopes(prices: PerProduct) -> _Two:
        """Each owner's gain from a rise in the price, and how that moves with its own margin."""
        u, chosen, g = at(prices)
        shares = weight @ chosen.probabilities
        a = chosen.probabilities * u.slope
        direct = kept
        own = chosen.own * (weight @ a)
        if form == "log":
            direct = costs / prices**2
            own = own - shares / prices
        return direct * shares + weight @ (a * g), jnp.where(free, own, 1)

    def step_from(prices: PerProduct) -> PerProduct:
        gain, own = profit_slopes(prices)
        step = -gain / own / kept
        if form == "log":
            step = costs / (costs / prices + gain / own) - prices
        return jnp.where(free, step, start - prices)

    def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, prices, _ = state
        step = step_from(prices)
        new = prices + jnp.where(count < 200, 1, 0.3) * step  # damping ends a cycle
        if form == "log-income":  # stay where somebody can afford it
            new = jnp.where(free, jnp.minimum(new, (prices + consumers.income.max()) / 2), new)
        return count + 1, new, jnp.abs(step / prices).max()

    def solve(_: object, first: PerProduct) -> _Two:
        return jax.lax.while_loop(
            lambda state: (state[0] < 2000) & (state[2] > tolerance),
            iterate,
            (jnp.array(0), first, jnp.array(jnp.inf)),
        )[1:]

    def solve_linear(linear: Callable[[Array], Array], right: PerProduct) -> PerProduct:
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(right)), right)

    prices, error = jax.lax.custom_root(step_from, start, solve, solve_linear, has_aux=True)
    u, chosen, g = at(prices)
    p = chosen.probabilities
    if consumers.nests is None and form != "log":  # far quicker than differentiating
        a = p * u.slope
        cross = (kept[None] * p + a * g).T @ (a * weight[:, None])
        own = weight @ (2 * kept[None] * a + p * (u.slope**2 + u.bend) * g)
        hessian = jnp.diag(own) - cross - cross.T
    else:
        hessian = jax.jacfwd(lambda moved: profit_slopes(moved)[0])(prices)
    set_together = jnp.isclose(ownership, jnp.diag(ownership)[:, None]) & jnp.outer(free, free)
    root = jnp.linalg.cholesky(jnp.diag(~free) - jnp.where(set_together, hessian, 0))
    return Equilibrium(prices, weight @ p, error <= tolerance, jnp.isfinite(root).all())
