"""A Hamiltonian proposal that takes finer steps where coarse ones fail.

The path has a set duration. If its energy strays, it is followed again in finer steps. That path
may be proposed only if the coarse one fails from its far end too, which keeps the move reversible.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.samplers.transition import Point

_MOST_STRAY = 8.0  # the range of the energy along a path that has not failed
_FINER = 5
_COARSE, _FINE, _BACK, _DONE = range(4)


class Proposal(NamedTuple):
    point: Point
    gradient: Point
    height: Array
    kinetic: Array  # at the start
    log_ratio: Array  # add the change in any log density to get the Metropolis ratio
    refined: Array
    diverging: Array  # the finer path failed too
    steps: Array


class _Path(NamedTuple):
    point: Point
    momentum: Point
    gradient: Point
    height: Array
    lowest: Array  # of the energy so far
    highest: Array
    steps: Array

    @property
    def failed(self) -> Array:
        return ~(self.highest - self.lowest < _MOST_STRAY)


def _follow(
    log_density: Callable[[Point], Array], point: Point, momentum: Point, size: Array, count: Array
) -> _Path:
    """Leapfrog. The first pass has no length and only finds the gradient, which compiles once."""

    def leap(path: _Path) -> _Path:
        step = jnp.where(path.steps < 0, 0, size)
        momentum = path.momentum + step / 2 * path.gradient
        point = path.point + step * momentum
        height, gradient = jax.value_and_grad(log_density)(point)
        momentum += step / 2 * gradient
        energy = momentum @ momentum / 2 - height
        ends = jnp.minimum(path.lowest, energy), jnp.maximum(path.highest, energy)
        return _Path(point, momentum, gradient, height, *ends, path.steps + 1)

    far = jnp.array(jnp.inf, point.dtype)
    start = _Path(point, momentum, 0 * point, -far, far, -far, jnp.array(-1))
    return jax.lax.while_loop(lambda path: (path.steps < count) & ~path.failed, leap, start)


def propose(
    key: PRNGKeyArray,
    log_density: Callable[[Point], Array],
    point: Point,
    size: Array | float,
    count: Array | float,
) -> Proposal:
    """About `count` steps of about `size`, under a unit metric. Both are drawn afresh."""
    kick_key, jitter_key = jax.random.split(key)
    kick = jax.random.normal(kick_key, point.shape)
    kinetic = kick @ kick / 2
    by_size, by_count = jax.random.uniform(jitter_key, (2,))
    step = size * (1.2 - 0.5 * by_size)
    leaps = jnp.ceil(count * (1.7 - 1.6 * by_count)).astype(int)

    def attempt(state: tuple[Array, _Path, Proposal]) -> tuple[Array, _Path, Proposal]:
        stage, last, found = state
        back = stage == _BACK
        finer = jnp.where(stage == _FINE, _FINER, 1)
        start = jnp.where(back, last.point, point), jnp.where(back, -last.momentum, kick)
        path = _follow(log_density, *start, step / finer, leaps * finer)
        log_ratio = jnp.where(path.failed, -jnp.inf, kinetic - path.momentum @ path.momentum / 2)
        fine = stage == _FINE
        steps = found.steps + path.steps
        ahead = Proposal(
            path.point,
            path.gradient,
            path.height,
            kinetic,
            log_ratio,
            fine,
            fine & path.failed,
            steps,
        )
        checked = found._replace(
            log_ratio=jnp.where(path.failed, found.log_ratio, -jnp.inf), steps=steps
        )
        found = jax.tree.map(lambda one, other: jnp.where(back, one, other), checked, ahead)
        goes_on = jnp.where(stage == _COARSE, path.failed, fine & ~path.failed)
        return jnp.where(goes_on, stage + 1, _DONE), path, found

    zero = jnp.zeros((), point.dtype)
    no = jnp.array(False)
    none = jnp.array(0)
    unwalked = _Path(point, kick, kick, zero, zero, zero, none)
    first = jnp.array(_COARSE), unwalked, Proposal(point, kick, zero, kinetic, zero, no, no, none)
    return jax.lax.while_loop(lambda state: state[0] != _DONE, attempt, first)[2]
