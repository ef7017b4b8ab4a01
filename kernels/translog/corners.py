"""Which goods a household buys: a linear complementarity problem, solved by principal pivoting.

With c the share numerators at market prices, find z ≥ 0 such that w = c − βz ≥ 0 and w'z = 0.
The shares are w/e'w. Each pivot costs K², and a household needs about one for each zero.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from demandzoo.kernels.translog.density import Goods, Square


class Choice(NamedTuple):
    shares: Goods
    gaps: Goods
    total: Float[Array, " household"]  # D
    slopes: Float[Array, "household good good"]  # ∂shares/∂x
    solved: Bool[Array, " household"]


def _pivot(market: Goods, beta: Square) -> tuple[Goods, Array, Array, Array]:
    goods, rows = len(beta), len(market)
    number = jnp.arange(goods)[:, None]

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[0] < 10 * goods) & ((state[1] < 0) & state[4][None]).any()

    def swap(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, basic, table, zero, sound = state
        # The most negative first. Then Murty's least index, which cannot cycle.
        k = jnp.where(count < 2 * goods, basic.argmin(0), (basic < 0).argmax(0))
        chosen = number == k[None]
        row = jnp.take_along_axis(table, k[None, None], axis=0)[0]
        column = jnp.take_along_axis(table, k[None, None], axis=1)[:, 0]
        pivot, value = (row * chosen).sum(0), (basic * chosen).sum(0)
        sound &= (value >= 0) | (pivot > 0)
        moving = (value < 0) & sound
        factor = jnp.where(moving[None], (column + chosen) / pivot[None], 0)
        basic, table = basic - factor * value[None], table - factor[:, None] * (row - chosen)[None]
        return count + 1, basic, table, zero ^ (chosen & moving[None]), sound

    table = jnp.broadcast_to(-beta[..., None], (goods, goods, rows))
    start: Any = (
        jnp.array(0),
        market.T,
        table,
        jnp.zeros((goods, rows), bool),
        jnp.ones(rows, bool),
    )
    _, basic, table, zero, sound = jax.lax.while_loop(unfinished, swap, start)
    return basic.T, -table.transpose(2, 0, 1), zero.T, sound & (basic >= 0).all(0)


def choose(market: Goods, beta: Square, tobit: bool) -> Choice:
    """Each household's choice. `solved` is false where β is not coherent at its prices."""
    if tobit:
        zero, solved = market <= 0, jnp.ones(len(market), bool)
        basic, response = jnp.abs(market), beta[None] * ~zero[:, :, None]
    else:
        basic, response, zero, solved = _pivot(market, beta)
        response = response * (~zero[:, :, None] & ~zero[:, None])
    bought = jnp.where(zero, 0, basic)
    total = bought.sum(1)
    shares = bought / total[:, None]
    slopes = (response - shares[:, :, None] * response.sum(1)[:, None]) / total[:, None, None]
    return Choice(shares, basic - bought, total, slopes, solved & (total > 0))


def log_compensation(before: Goods, change: Goods, beta: Square, linear: bool) -> Array:
    """The rise in log budget that makes up for a `change` in log prices. NaN if there is none.

    `before` holds the numerators at the old prices. Indirect utility is −(a'y + y'βy/2) at the
    log virtual prices y, and its slope in the log budget is D.
    """

    def loss(shift: Goods) -> tuple[Array, Array]:
        choice = choose(before + shift @ beta, beta, tobit=False)
        y = shift - choice.gaps
        return jnp.where(choice.solved, (y * (before + y @ beta / 2)).sum(1), jnp.nan), choice.total

    level, _ = loss(jnp.zeros_like(change))

    def newton(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        value, total = loss(change - state[1][:, None])
        step = (value - level) / total
        return state[0] + 1, state[1] + step, 0 * step if linear else jnp.abs(step)

    start = (jnp.array(0), jnp.zeros(len(before)), jnp.ones(len(before)))
    _, rise, last = jax.lax.while_loop(lambda s: (s[0] < 20) & (s[2] > 1e-6).any(), newton, start)
    return jnp.where(last <= 1e-6, rise, jnp.nan)
