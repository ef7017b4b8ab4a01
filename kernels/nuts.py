"""One NUTS transition on any log density, so that it can be a step of a larger sweep."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.infer import hmc_util

Point = Float[Array, " coordinate"]


class NutsState(NamedTuple):
    point: Point
    tuning: Any
    stats: dict[str, Array]


def _adapter(warmup: int, size: int, accept: float) -> tuple[Callable[..., Any], ...]:
    return hmc_util.warmup_adapter(max(warmup, 1), dense_mass=size <= 50, target_accept_prob=accept)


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
    key = jax.random.PRNGKey(0)  # the tuner asks for one, and draws nothing with it
    start, _ = _adapter(1, len(point), 0.8)
    tuning = start(hmc_util.IntegratorState(point), key, 0.25, mass_matrix_size=len(point))
    stats = dict.fromkeys(("lp", "energy", "acceptance_rate", "step_size"), jnp.zeros(()))
    stats |= {"diverging": jnp.array(False), "n_steps": jnp.array(0)}
    return NutsState(point, tuning, stats)


def nuts_step(
    key: PRNGKeyArray,
    log_density: Callable[[Point], Array],
    state: NutsState,
    iteration: Array,
    warmup: int,
    accept: float = 0.9,
    walls: bool = False,
    depth: int = 10,
) -> NutsState:
    """NumPyro's tree and its windowed tuning, which stops when `iteration` reaches `warmup`.

    With `walls`, a path that ends where the density is zero has met a constraint. NUTS stays exact
    there, so it is not counted as a divergence.
    """
    kick_key, tree_key = jax.random.split(key)
    tuning, kinetic = state.tuning, hmc_util.euclidean_kinetic_energy
    kick, root = jax.random.normal(kick_key, state.point.shape), tuning.mass_matrix_sqrt
    start, leap = hmc_util.velocity_verlet(lambda point: -log_density(point), kinetic)
    here = start(state.point, root * kick if root.ndim == 1 else root @ kick)
    reach = jnp.where(iteration < warmup // 2, min(depth, 6), depth)  # an untuned tree is costly
    tree = hmc_util.build_tree(
        leap,
        kinetic,
        here,
        tuning.inverse_mass_matrix,
        tuning.step_size,
        tree_key,
        max_tree_depth=(reach, depth),
    )
    rate = tree.sum_accept_probs / tree.num_proposals
    diverging = tree.diverging
    if walls:
        ends = jnp.stack([tree.z_left, tree.z_right])
        diverging = jax.lax.cond(
            diverging, lambda: jnp.isfinite(jax.lax.map(log_density, ends)).all(), lambda: False
        )
    stats = {
        "lp": -tree.z_proposal_pe,
        "energy": tree.z_proposal_energy,
        "acceptance_rate": rate,
        "step_size": tuning.step_size,
        "diverging": diverging,
        "n_steps": tree.num_proposals,
    }
    _, tune = _adapter(warmup, len(state.point), accept)
    there = hmc_util.IntegratorState(tree.z_proposal)

    def tuned() -> Any:
        new = tune(iteration, rate, there, tuning)
        if root.ndim == 1:
            return new
        ended = (new.inverse_mass_matrix != tuning.inverse_mass_matrix).any()
        return jax.lax.cond(ended, _shrunk, lambda new, _: new, new, tuning.mm_state[2])

    tuning = jax.lax.cond(iteration < warmup, tuned, lambda: tuning)
    return NutsState(tree.z_proposal, tuning, stats)
