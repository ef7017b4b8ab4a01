"""Gaps as quantiles of approximations to their conditionals, one good after another.

With the quantiles held, the gaps move with the parameters, which then see nearly their marginal
posterior. The order is that of the GHK simulator. Each approximation is Student's with two degrees
of freedom, whose quantiles have a closed form. Its accuracy bears on speed, and not on the answer.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from demandzoo.kernels.batched import cholesky, solve_lower
from demandzoo.kernels.households import Goods, Rows
from demandzoo.kernels.translog.density import System, free_shares


class _Transformed(NamedTuple):
    gaps: Array
    areas: Array  # above each gap, under its approximation
    log_jacobian: Array  # log|∂gaps/∂areas|


class _Conditioned(NamedTuple):
    """The multivariate Student distribution of the gaps that remain, given the earlier ones."""

    offsets: Array  # [good, household]
    squares: Rows
    freedom: Rows


def _area_above(x: Array) -> Array:
    """Under Student's distribution with two degrees of freedom."""
    root = jnp.sqrt(2 + x**2)
    tail = 1 / (root * (root + jnp.abs(x)))
    return jnp.where(x > 0, tail, 1 - tail)


def _transform(
    system: System, shares: Goods, given: Goods, to_gap: Callable[[Rows, Rows, Rows], Rows]
) -> _Transformed:
    """The gaps and their upper tail areas, from whichever is `given`, for the linear form.

    `to_gap` takes a good's column of `given`, the place of a zero gap on the standard scale, and
    the gap that one unit on that scale stands for. It returns the gap.
    """
    assert system.freedom is not None
    # Goods that most people buy come first, since their zeros say most. The scan runs backwards.
    order = jnp.argsort((shares > 0).sum(0))
    zero = (shares == 0)[:, order]
    whitener = system.whitener()
    directions = system.response[order] @ whitener
    white_errors = system.errors(shares, 0 * shares)[0] @ whitener
    both = zero[:, :, None] & zero[:, None]
    root = cholesky(jnp.where(both, (directions @ directions.T)[None], jnp.eye(len(order))[None]))
    white_mean = solve_lower(root, jnp.where(zero, -white_errors @ directions.T, 0))
    least_squares = system.freedom + jnp.maximum(
        (white_errors**2).sum(1) - (white_mean**2).sum(1), 0
    )

    def one_good(state: _Conditioned, good: tuple[Array, ...]) -> tuple[_Conditioned, _Transformed]:
        offsets, squares, freedom = state
        k, row, unbought, column = good
        scale = jnp.sqrt(squares / freedom)
        lower = offsets[k] / scale
        unit = scale / row[k]
        gap = jnp.where(unbought, to_gap(column, lower, unit), 0)
        x = lower + gap / unit
        above_zero = _area_above(lower)
        log_derivative = jnp.where(
            unbought, jnp.log(unit * above_zero) + 1.5 * jnp.log(2 + x**2), 0
        )
        offsets += row * gap[None]
        squares += unbought * (scale * x) ** 2
        conditioned = _Conditioned(offsets, squares, freedom + unbought)
        return conditioned, _Transformed(gap, _area_above(x) / above_zero, log_derivative.sum())

    goods = jnp.arange(len(order)), root.transpose(1, 2, 0), zero.T, given.T[order]
    start = _Conditioned(-white_mean.T, least_squares, system.freedom + free_shares(shares))
    gaps, areas, logs = jax.lax.scan(one_good, start, goods, reverse=True)[1]
    back = jnp.argsort(order)
    return _Transformed(gaps[back].T, areas[back].T, logs.sum())


def gaps_at(system: System, shares: Goods, areas: Goods) -> tuple[Goods, Array]:
    """The gaps with these upper tail areas, and the log Jacobian."""

    def to_gap(area: Rows, lower: Rows, unit: Rows) -> Rows:
        above = area * _area_above(lower)
        return unit * ((1 - 2 * above) / jnp.sqrt(2 * above * (1 - above)) - lower)

    gaps, _, log_jacobian = _transform(system, shares, areas, to_gap)
    return gaps, log_jacobian


def areas_of(system: System, shares: Goods, gaps: Goods) -> Goods:
    """The upper tail areas of these gaps: the inverse of `gaps_at`."""
    return _transform(system, shares, gaps, lambda gap, *_: gap).areas
