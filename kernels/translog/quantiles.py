"""Gaps as quantiles of laws that are close to their own, one good after another.

With the quantiles held, the gaps move with the parameters, which then see nearly their marginal
posterior. The order is that of the GHK simulator. Each law is Student's with two degrees of
freedom, whose quantiles have a closed form. How close it is bears on speed, and not on the answer.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from demandzoo.kernels.batched import cholesky, solve_lower
from demandzoo.kernels.translog.density import Goods, Rows, System, free_shares

Three = tuple[Array, Array, Array]


def _area_above(x: Array) -> Array:
    root = jnp.sqrt(2 + x**2)
    tail = 1 / (root * (root + jnp.abs(x)))
    return jnp.where(x > 0, tail, 1 - tail)


def _walk(
    system: System, shares: Goods, given: Goods, place: Callable[[Rows, Rows, Rows], Rows]
) -> tuple[Goods, Goods, Array]:
    """The gaps, their upper tail areas, and log|∂gaps/∂areas|, for the linear form.

    `place` takes a good's column of `given`, where a gap of nil lies on the standard scale, and the
    gap that one unit there stands for. It gives the gap.
    """
    assert system.freedom is not None
    # Goods that most people buy come first, since their zeros say most. The walk runs backwards.
    order = jnp.argsort((shares > 0).sum(0))
    zero = (shares == 0)[:, order]
    whitener = system.whitener()
    steps = system.response[order] @ whitener
    rest = system.errors(shares, 0 * shares)[0] @ whitener
    both = zero[:, :, None] & zero[:, None]
    root = cholesky(jnp.where(both, (steps @ steps.T)[None], jnp.eye(len(order))[None]))
    pull = solve_lower(root, jnp.where(zero, -rest @ steps.T, 0))
    left = system.freedom + jnp.maximum((rest**2).sum(1) - (pull**2).sum(1), 0)

    def one_good(state: Three, good: tuple[Array, ...]) -> tuple[Three, Three]:
        offsets, squares, freedom = state
        k, row, unbought, column = good
        scale = jnp.sqrt(squares / freedom)
        lower = offsets[k] / scale
        unit = scale / row[k]
        gap = jnp.where(unbought, place(column, lower, unit), 0)
        x = lower + gap / unit
        whole = _area_above(lower)
        log_slope = jnp.where(unbought, jnp.log(unit * whole) + 1.5 * jnp.log(2 + x**2), 0)
        state = offsets + row * gap[None], squares + unbought * (scale * x) ** 2, freedom + unbought
        return state, (gap, _area_above(x) / whole, log_slope.sum())

    goods = jnp.arange(len(order)), root.transpose(1, 2, 0), zero.T, given.T[order]
    start = -pull.T, left, system.freedom + free_shares(shares)
    gaps, areas, logs = jax.lax.scan(one_good, start, goods, reverse=True)[1]
    back = jnp.argsort(order)
    return gaps[back].T, areas[back].T, logs.sum()


def gaps_at(system: System, shares: Goods, areas: Goods) -> tuple[Goods, Array]:
    """The gaps with these upper tail areas, and the log Jacobian."""

    def place(area: Rows, lower: Rows, unit: Rows) -> Rows:
        above = area * _area_above(lower)
        return unit * ((1 - 2 * above) / jnp.sqrt(2 * above * (1 - above)) - lower)

    gaps, _, log_jacobian = _walk(system, shares, areas, place)
    return gaps, log_jacobian


def areas_of(system: System, shares: Goods, gaps: Goods) -> Goods:
    """The inverse of `gaps_at`."""
    return _walk(system, shares, gaps, lambda gap, *_: gap)[1]
