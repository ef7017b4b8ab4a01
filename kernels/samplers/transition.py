"""One NUTS transition on any log density, so that it can be a step of a larger sweep."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.hmc_util import build_adaptation_schedule
from numpyro.infer.util import ParamInfo

Point = Float[Array, " coordinate"]
LogDensityFunction = Callable[[Point], Array]
_WARMUP_DEPTH = 7  # an untuned tree is costly


class NutsState(NamedTuple):
    point: Point
    tuning: Any  # the `adapt_state` of NumPyro's HMCState
    stats: dict[str, Array]


def _numpyro_nuts(
    potential: LogDensityFunction, here: ParamInfo, warmup: int, accept: float, depth: int
) -> tuple[HMCState, Callable[[HMCState], HMCState]]:
    """An untuned state at `here`, and the transition."""
    start, sample = hmc(potential, algo="NUTS")
    state = start(
        here,
        warmup,
        step_size=0.25,
        dense_mass=len(here.z) <= 50,
        target_accept_prob=accept,
        max_tree_depth=(min(depth, _WARMUP_DEPTH), depth),
        trajectory_length=None,
        rng_key=jax.random.PRNGKey(0),  # the tuner keeps one, and draws nothing with it
    )
    return state, sample


def _cushioned(log_density: LogDensityFunction, floor: Array) -> LogDensityFunction:
    """Where the density is zero, use the log density `floor` and a gradient towards the origin."""

    def cushioned(point: Point) -> Array:
        value, gradient = jax.value_and_grad(log_density)(jax.lax.stop_gradient(point))
        outside = ~(value > -jnp.inf)
        gradient = jax.lax.stop_gradient(jnp.where(outside, -point, gradient))
        return jnp.where(outside, floor, value) + gradient @ (point - jax.lax.stop_gradient(point))

    return cushioned


def _shrunk(tuning: Any, draws: Array) -> Any:
    """A window of few draws for each coordinate gives a near-singular metric, and deep trees."""
    covariance = tuning.inverse_mass_matrix
    trust = draws / (draws + 1.5 * len(covariance))
    covariance = trust * covariance + (1 - trust) * jnp.diag(jnp.diag(covariance))
    root = jnp.linalg.cholesky(covariance)
    inverse = jax.scipy.linalg.solve_triangular(root, jnp.eye(len(root)), lower=True)
    return tuning._replace(
        inverse_mass_matrix=covariance, mass_matrix_sqrt=inverse.T, mass_matrix_sqrt_inv=root.T
    )


def nuts_init(point: Point) -> NutsState:
    here = ParamInfo(point, jnp.zeros(()), 0 * point)
    tuning = _numpyro_nuts(jnp.sum, here, 1, 0.8, 1)[0].adapt_state
    stats = dict.fromkeys(("lp", "energy", "acceptance_rate", "step_size"), jnp.zeros(()))
    stats |= {"diverging": jnp.array(False), "n_steps": jnp.array(0)}
    return NutsState(point, tuning, stats)


def nuts_step(
    key: PRNGKeyArray,
    log_density: LogDensityFunction,
    state: NutsState,
    iteration: Array,
    warmup: int,
    accept: float = 0.9,
    walls: bool = False,
    depth: int = 10,
) -> NutsState:
    """NumPyro's transition and its windowed tuning, which stops when `iteration` reaches `warmup`.

    Args:
        key: The transition's random key.
        log_density: That of the posterior, in coordinates where it is near a standard normal.
        state: The point, the tuning and the last transition's statistics.
        iteration: The number of this step, from zero.
        warmup: The number of steps that tune the step size and the mass matrix.
        accept: The acceptance rate that the step size is tuned to.
        walls: Whether a path that goes where the density is zero has met a constraint. It is then
            turned back, and not counted as a divergence.
        depth: The greatest depth of a tree.
    """
    current, gradient = jax.value_and_grad(log_density)(state.point)
    if walls:
        log_density = _cushioned(log_density, current - 300)
    here = ParamInfo(state.point, -current, -gradient)
    blank, sample = _numpyro_nuts(lambda point: -log_density(point), here, warmup, accept, depth)
    old = state.tuning
    moved = sample(blank._replace(i=iteration, adapt_state=old, rng_key=key))
    stats = {
        "lp": -moved.potential_energy,
        "energy": moved.energy,
        "acceptance_rate": moved.accept_prob,
        "step_size": old.step_size,
        "diverging": moved.diverging,
        "n_steps": moved.num_steps,
    }
    tuning = moved.adapt_state
    if old.inverse_mass_matrix.ndim == 2:
        ended = (tuning.inverse_mass_matrix != old.inverse_mass_matrix).any()
        starts = jnp.array([window.start for window in build_adaptation_schedule(warmup)])
        draws_in_window = iteration - starts[old.window_idx]
        tuning = jax.lax.cond(ended, _shrunk, lambda new, _: new, tuning, draws_in_window)
    return NutsState(moved.z, tuning, stats)
