"""A log density's values, gradients and summits, for many points in one call.

Compiling a gradient takes seconds, so one loop with one gradient in it does all of this. A plain
evaluation is a climb of no steps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from demandzoo.kernels.cores import compiled, full_precision
from demandzoo.kernels.memory import in_calls, map_some_rows
from demandzoo.kernels.posterior import Posterior

Positions = np.ndarray | Sequence[np.ndarray]  # in rows
_MEMORY = 20  # steps
_MOST_TRIES = 25  # along one line
_MOST_ROWS = 64  # in one call
_WHITENED = 512  # coordinates, at least, that a call has room to whiten


class Points(NamedTuple):
    """Any point where the density or its gradient fails has a log density of −∞."""

    position: np.ndarray
    log_density: np.ndarray
    gradient: np.ndarray  # in whitened coordinates, after a whitened climb


class _Task(NamedTuple):
    target: Posterior
    root: np.ndarray
    steps: int
    least_gain: float


class _Memory(NamedTuple):
    """The latest steps and how far the gradient fell over each. Unused rows come first."""

    steps: Float[Array, "step coordinate"]
    gradient_falls: Float[Array, "step coordinate"]
    used: Array

    def added(self, step: Array, gradient_fall: Array) -> "_Memory":
        return _Memory(
            jnp.vstack([self.steps[1:], step]),
            jnp.vstack([self.gradient_falls[1:], gradient_fall]),
            self.used + 1,
        )


class _Climb(NamedTuple):
    point: Array
    log_density: Array
    gradient: Array
    memory: _Memory
    step: Array  # the last that was tried
    tries: Array  # of steps that failed, along the present line
    taken: Array  # steps, or −1 before the start has been evaluated
    stalled: Array  # steps in a row that gained little


def _lbfgs_step(gradient: Array, memory: _Memory) -> Array:
    """The compact form of Byrd, Nocedal and Schnabel (1994), which needs no loop."""
    is_used = jnp.arange(len(memory.steps), 0, -1) <= memory.used
    steps = jnp.where(is_used[:, None], memory.steps, 0)
    falls = jnp.where(is_used[:, None], memory.gradient_falls, 0)
    products = steps @ falls.T + jnp.diag(~is_used)  # only its upper triangle is read
    first_scale = 1 / jnp.maximum(1, jnp.linalg.norm(gradient))
    scale = jnp.where(memory.used, products[-1, -1] / (falls[-1] @ falls[-1]), first_scale)
    along = solve_triangular(products, steps @ gradient)
    rest = scale * (gradient - along @ falls)
    back = solve_triangular(products, products.diagonal() * along - falls @ rest, trans="T")
    return rest + back @ steps


def _along_a_new_line(climb: _Climb) -> _Climb:
    step = _lbfgs_step(climb.gradient, climb.memory)
    rises = step @ climb.gradient > 0
    step = jnp.where(rises, step, climb.gradient)
    memory = climb.memory._replace(used=jnp.where(rises, climb.memory.used, 0))
    return climb._replace(step=step / jnp.maximum(1, jnp.abs(step).max()), memory=memory)


def _shortened(climb: _Climb) -> _Climb:
    return climb._replace(step=climb.step / 3)


def _summit(task: _Task, start: Array) -> tuple[Array, Array, Array]:
    size = len(task.root)

    def position(point: Array) -> Array:
        return start + point.at[:size].set(task.root @ point[:size])

    def evaluated(point: Array) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(task.target.log_density)(position(point))
        value = jnp.where(jnp.isfinite(value + gradient.sum()), value, -jnp.inf)
        return value, gradient.at[:size].set(gradient[:size] @ task.root)

    def goes_on(climb: _Climb) -> Array:
        has_hope = (climb.log_density > -jnp.inf) & (climb.tries < _MOST_TRIES)
        return (climb.taken < 0) | (has_hope & (climb.taken < task.steps) & (climb.stalled < 3))

    def try_a_step(climb: _Climb) -> _Climb:
        is_start = climb.taken < 0
        climb = jax.lax.cond(is_start | (climb.tries > 0), _shortened, _along_a_new_line, climb)
        value, gradient = evaluated(climb.point + climb.step)
        gain = value - climb.log_density
        accepted = is_start | (gain >= 1e-4 * (climb.step @ climb.gradient))
        fall = climb.gradient - gradient
        memory = jax.lax.cond(
            accepted & (jnp.abs(climb.step @ fall) > 0),
            lambda: climb.memory.added(climb.step, fall),
            lambda: climb.memory,
        )
        moved = climb._replace(
            point=climb.point + climb.step,
            log_density=value,
            gradient=gradient,
            tries=zero,
            taken=climb.taken + 1,
            stalled=jnp.where(gain < task.least_gain, climb.stalled + 1, 0),
        )
        stayed = climb._replace(tries=climb.tries + 1)
        after = jax.lax.cond(accepted, lambda: moved, lambda: stayed)
        return after._replace(memory=memory)

    zero = jnp.zeros((), int)
    origin = jnp.zeros_like(start)
    unused = jnp.zeros((_MEMORY, len(start)))
    nothing = jnp.full((), -jnp.inf, float)
    first = _Climb(
        origin, nothing, origin, _Memory(unused, unused, zero), origin, zero, zero - 1, zero
    )
    last = jax.lax.while_loop(goes_on, try_a_step, first)
    return position(last.point), last.log_density, last.gradient


@compiled
def _summits(task: _Task, starts: Array, count: Array) -> tuple[Array, Array, Array]:
    with full_precision():
        return map_some_rows(lambda start: _summit(task, start), starts, 0, count)


def climb(
    target: Posterior,
    starts: Positions,
    root: np.ndarray | None = None,
    steps: int = 400,
    least_gain: float = 1e-5,
) -> Points:
    """Maximise a log density by L-BFGS, from each start. One of zero density stays where it is.

    The line search steps back from points of zero density, where SciPy's L-BFGS-B gives up. That
    stopped short from two of six starts on the design `many-markets`, once by 39 in log density.

    Args:
        target: The posterior.
        starts: Positions, in rows.
        root: A guess at the root of the first coordinates' covariance, which shortens the climb.
        steps: The most steps to take.
        least_gain: A climb ends after three steps in a row that each gain less.
    """
    starts = np.array(starts, float)
    given = np.eye(0) if root is None else root
    whole_root = np.eye(max(len(given), min(starts.shape[1], _WHITENED)))
    whole_root[: len(given), : len(given)] = given
    task = _Task(target, whole_root, steps, float(least_gain))
    return Points._make(in_calls(_summits, task, starts, _MOST_ROWS, is_slow=steps > 0))


def evaluate(target: Posterior, positions: Positions) -> Points:
    """The log density and its gradient at each row."""
    return climb(target, positions, steps=0)
