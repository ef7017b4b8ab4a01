"""The root of an increasing function, for many households at once."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

_MOST_STEPS = 100


class Tangent(NamedTuple):
    value: Array
    derivative: Array


class _Search(NamedTuple):
    point: Array
    below: Array  # the greatest point at which the function was negative
    above: Array
    last_move: Array
    steps: Array


def increasing_root(
    function: Callable[[Array], Tangent], start: Array, reach: Array | float = 1.0
) -> Array:
    """Newton's method, with bisection for a step that leaves the bracket. NaN if it finds no root.

    It works element by element. The root's first derivatives in whatever `function` reads are
    exact, since they come from one last Newton step.

    Args:
        function: Its value and its derivative at each point.
        start: The first guesses.
        reach: The longest first step. Each later step may be twice as long as the one before.
    """
    start, reach = jax.lax.stop_gradient((start, reach))
    tolerance = jnp.finfo(start.dtype).eps ** 0.5 * reach

    def improve(search: _Search) -> _Search:
        point = search.point
        value, derivative = jax.lax.stop_gradient(function(point))
        below = jnp.where(value < 0, point, search.below)
        above = jnp.where(value > 0, point, search.above)
        longest = reach * 2.0**search.steps
        newton = point - jnp.clip(value / derivative, -longest, longest)
        # A step that rounding error takes just outside the bracket has arrived.
        usable = (below < newton) & (newton < above) | (jnp.abs(newton - point) <= tolerance)
        moved = jnp.where(usable, newton, (below + above) / 2)
        return _Search(moved, below, above, jnp.abs(moved - point), search.steps + 1)

    def unfinished(search: _Search) -> Array:
        return (search.steps < _MOST_STEPS) & (search.last_move > tolerance).any()

    far = jnp.full_like(start, jnp.inf)
    found = jax.lax.while_loop(unfinished, improve, _Search(start, -far, far, far, jnp.array(0)))
    point = jax.lax.stop_gradient(found.point)
    value, derivative = function(point)
    root = point - value / jax.lax.stop_gradient(derivative)
    return jnp.where(found.last_move <= tolerance, root, jnp.nan)
