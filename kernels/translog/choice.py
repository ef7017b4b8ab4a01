"""Which goods a household buys: a linear complementarity problem, solved by principal pivoting.

With c the share numerators at market prices, find z ≥ 0 such that w = c − β'z ≥ 0 and w'z = 0.
The shares are w/e'w. Each pivot costs K², and a household needs about one for each zero. There may
be one β, or one for each household.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from demandzoo.kernels.households import Goods, Rows
from demandzoo.kernels.translog.density import Engel, Square
from demandzoo.kernels.translog.slopes import households_last, times


class Choice(NamedTuple):
    """Each household's shares and gaps. They mean nothing where it is not `solved`."""

    shares: Goods
    gaps: Goods
    total: Float[Array, " household"]  # D
    solved: Bool[Array, " household"]


class _Tableau(NamedTuple):
    """The state of the pivoting. Households come last, so that the work vectorises."""

    basic: Float[Array, "good household"]  # w for a good that is bought, and z for one that is not
    table: Float[Array, "good good household"]  # derivatives of `basic` in the other unknowns
    zero: Bool[Array, "good household"]
    solvable: Bool[Array, " household"]  # whether every pivot so far was positive


def _pivot(market: Goods, beta: Square) -> _Tableau:
    rows, goods = market.shape
    number = jnp.arange(goods)[:, None]

    def unfinished(state: tuple[Array, _Tableau]) -> Array:
        count, tableau = state
        return (count < 10 * goods) & ((tableau.basic < 0) & tableau.solvable[None]).any()

    def swap(state: tuple[Array, _Tableau]) -> tuple[Array, _Tableau]:
        count, (basic, table, zero, solvable) = state
        # The most negative first. Then Murty's least index, which cannot cycle.
        k = jnp.where(count < 2 * goods, basic.argmin(0), (basic < 0).argmax(0))
        chosen = number == k[None]
        row = jnp.take_along_axis(table, k[None, None], axis=0)[0]
        column = jnp.take_along_axis(table, k[None, None], axis=1)[:, 0]
        pivot = (row * chosen).sum(0)
        value = (basic * chosen).sum(0)
        solvable &= (value >= 0) | (pivot > 0)
        moving = (value < 0) & solvable
        factor = jnp.where(moving[None], (column + chosen) / pivot[None], 0)
        basic = basic - factor * value[None]
        table = table - factor[:, None] * (row - chosen)[None]
        return count + 1, _Tableau(basic, table, zero ^ (chosen & moving[None]), solvable)

    table = jnp.broadcast_to(-households_last(beta.mT), (goods, goods, rows))
    start = _Tableau(market.T, table, jnp.zeros((goods, rows), bool), jnp.ones(rows, bool))
    return jax.lax.while_loop(unfinished, swap, (jnp.array(0), start))[1]


Solution = tuple[Goods, Bool[Array, "household good"], Bool[Array, " household"]]


def _solution_in(tableau: _Tableau) -> Solution:
    return tableau.basic.T, tableau.zero.T, tableau.solvable & (tableau.basic >= 0).all(0)


@jax.custom_jvp
def _solve(market: Goods, beta: Square) -> Solution:
    return _solution_in(_pivot(market, beta))


@_solve.defjvp
def _solve_jvp(
    primals: tuple[Goods, Square], tangents: tuple[Goods, Square]
) -> tuple[Solution, Solution]:
    """Within its regime the solution is linear, and the last tableau holds the inverse."""
    tableau = _pivot(*primals)
    basic, zero, solved = _solution_in(tableau)
    forcing = tangents[0] - times(jnp.where(zero, basic, 0), tangents[1])
    through_gaps = jnp.einsum("ijh,hj->hi", tableau.table, jnp.where(zero, forcing, 0))
    basic_tangent = jnp.where(zero, 0, forcing) - through_gaps
    zero_tangent = np.zeros(zero.shape, jax.dtypes.float0)
    solved_tangent = np.zeros(solved.shape, jax.dtypes.float0)
    return (basic, zero, solved), (basic_tangent, zero_tangent, solved_tangent)  # type: ignore[return-value]


def choose(market: Goods, beta: Square, tobit: bool) -> Choice:
    """Each household's choice. `solved` is false where β is not coherent at its prices."""
    if tobit:
        basic = jnp.abs(market)
        zero = market <= 0
        solved = jnp.ones(len(market), bool)
    else:
        basic, zero, solved = _solve(market, beta)
    bought = jnp.where(zero, 0, basic)
    total = bought.sum(1)
    shares = bought / jnp.where(total == 0, 1, total)[:, None]
    return Choice(shares, basic - bought, total, solved & (total > 0))


def with_curves(
    market: Goods, prices: Goods, beta: Square, engel: Engel, tobit: bool
) -> tuple[Goods, Bool[Array, " household"]]:
    """Numerators with EASI's curves, at the real spending that uses up the budget, if there is one.

    Newton's method finds it. Derivatives come from one last step.
    """

    def newton(
        y: Rows, market: Goods, prices: Goods, beta: Square, engel: Engel
    ) -> tuple[Rows, Rows]:
        """The Newton step in y, and the derivative of log cost in y."""
        curves, derivatives = engel.at(y)
        shares = market + curves  # under tobit corners, cost comes from the latent shares
        faced = prices
        if not tobit:
            choice = choose(shares, beta, tobit)
            shares = choice.shares
            faced = prices - choice.gaps
        marginal_cost = 1 + (faced * derivatives).sum(1)
        excess = y + (faced * (shares - times(faced, beta) / 2)).sum(1)
        return excess / jax.lax.stop_gradient(jnp.maximum(marginal_cost, 0.05)), marginal_cost

    def improve(state: tuple[Array, Rows, Rows]) -> tuple[Array, Rows, Rows]:
        count, y, _ = state
        step = newton(y, *fixed)[0]
        return count + 1, y - jnp.clip(step, -1, 1), jnp.abs(step)

    def unfinished(state: tuple[Array, Rows, Rows]) -> Array:
        count, _, last_step = state
        return (count < 25) & (last_step > tolerance).any()

    fixed = jax.lax.stop_gradient((market, prices, beta, engel))
    tolerance = jnp.finfo(market.dtype).eps ** 0.5
    zero = jnp.zeros(len(market))
    _, y, _ = jax.lax.while_loop(unfinished, improve, (jnp.array(0), zero, zero + 1))
    step, marginal_cost = newton(y, market, prices, beta, engel)
    found = (jnp.abs(step) < tolerance) & (marginal_cost > 0.05)
    return market + engel.at(jnp.where(found, y - step, 0))[0], found


def log_compensation(before: Goods, change: Goods, beta: Square, linear: bool) -> Array:
    """The rise in log budget that makes up for a `change` in log prices. NaN if there is none.

    `before` holds the numerators at the old prices. Indirect utility is −(a'y + y'βy/2) at the
    log virtual prices y, and its derivative in the log budget is D.
    """

    def loss(shift: Goods) -> tuple[Array, Array]:
        choice = choose(before + times(shift, beta), beta, tobit=False)
        y = shift - choice.gaps
        value = (y * (before + times(y, beta) / 2)).sum(1)
        return jnp.where(choice.solved, value, jnp.nan), choice.total

    loss_before, _ = loss(jnp.zeros_like(change))

    def newton(state: tuple[Array, Rows, Rows]) -> tuple[Array, Rows, Rows]:
        count, rise, _ = state
        loss_now, denominator = loss(change - rise[:, None])
        step = (loss_now - loss_before) / denominator
        remaining = 0 * step if linear else jnp.abs(step)  # one step solves the linear form
        return count + 1, rise + step, remaining

    def unfinished(state: tuple[Array, Rows, Rows]) -> Array:
        count, _, remaining = state
        return (count < 20) & (remaining > 1e-6).any()

    start = (jnp.array(0), jnp.zeros(len(before)), jnp.ones(len(before)))
    _, rise, remaining = jax.lax.while_loop(unfinished, newton, start)
    return jnp.where(remaining <= 1e-6, rise, jnp.nan)
