"""A Hamiltonian proposal that takes finer steps where coarse ones fail.

The path has a set duration. If its energy strays, it is followed again in finer steps. That path
may be proposed only if the coarse one fails from its far end too, which keeps the move reversible.

NumPyro's NUTS cannot take its place. The guided sampler needs a path under one density that is
accepted under another, and is twelve times as fast as NUTS for it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.samplers.metropolis import metropolis
from demandzoo.kernels.samplers.transition import Point

_MOST_STRAY = 8.0  # the range of the energy along a path that has not failed
_FINER = 5
_DURATION = 2.6  # of a path in `path_step`
_MOST_STEPS = 30
_ACCEPT = 0.8  # the acceptance rate that its step size is tuned to
_COARSE, _FINE, _BACK, _DONE = range(4)


class Proposal(NamedTuple):
    point: Point
    gradient: Point
    log_density: Array
    kinetic: Array  # at the start
    log_ratio: Array  # add the change in any log density to get the Metropolis ratio
    refined: Array
    diverging: Array  # the finer path failed too
    steps: Array


class _Path(NamedTuple):
    point: Point
    momentum: Point
    gradient: Point
    log_density: Array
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
        lp, gradient = jax.value_and_grad(log_density)(point)
        momentum += step / 2 * gradient
        energy = momentum @ momentum / 2 - lp
        ends = jnp.minimum(path.lowest, energy), jnp.maximum(path.highest, energy)
        return _Path(point, momentum, gradient, lp, *ends, path.steps + 1)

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
            path.log_density,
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


class PathState(NamedTuple):
    point: Point
    log_step: Array
    moments: Array  # over part of warm-up: the count, sum and sum of squares of each coordinate
    stats: dict[str, Array]


def path_init(point: Point) -> PathState:
    """A start of no weight gives way to the first move."""
    stats = {"lp": jnp.array(-jnp.inf), "diverging": jnp.array(False), "n_steps": jnp.array(0)}
    stats |= dict.fromkeys(("acceptance_rate", "step_size", "energy"), jnp.zeros(()))
    return PathState(point, jnp.log(0.25), jnp.zeros((3, len(point))), stats)


def path_step(
    key: PRNGKeyArray,
    log_density: Callable[[Point], Array],
    state: PathState,
    iteration: Array,
    warmup: int,
) -> PathState:
    """One transition on a density near a standard normal, which needs no search for a U-turn.

    Warm-up tunes the step, and each coordinate's scale.
    """
    path_key, accept_key = jax.random.split(key)
    count, total, squares = state.moments
    scale = jnp.sqrt((squares - total**2 / jnp.maximum(count, 1) + 10) / (count + 10))
    size = jnp.exp(state.log_step)
    steps = jnp.minimum(_DURATION / size, _MOST_STEPS)
    found = propose(path_key, lambda x: log_density(scale * x), state.point / scale, size, steps)
    log_ratio = found.log_density - state.stats["lp"] + found.log_ratio
    new = (scale * found.point, found.log_density)
    old = (state.point, state.stats["lp"])
    (point, lp), chance = metropolis(accept_key, log_ratio, new, old)
    tuning = (iteration < warmup) * (chance * ~found.refined - _ACCEPT) / (iteration + 10) ** 0.6
    counted = (iteration >= warmup // 10) & (iteration < 3 * warmup // 4)
    moments = state.moments + counted * jnp.stack([jnp.ones_like(point), point, point**2])
    stats = {"lp": lp, "diverging": found.diverging, "n_steps": found.steps}
    stats |= {"acceptance_rate": chance, "step_size": size, "energy": found.kinetic - old[1]}
    return PathState(point, state.log_step + tuning, moments, stats)
