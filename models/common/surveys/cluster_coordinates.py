"""Coordinates in which the clusters' effects are nearly standard normal, whatever the parameters.

The log likelihood is expanded to second order in the effects and the parameters. That gives each
cluster's effects a normal distribution given the parameters, and the effects are placed in its
units. So neither their spread nor their trade-off with the price effects is left to the sampler.
The expansion shapes only the coordinates: the density is the program's.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from demandzoo.kernels import batched
from demandzoo.kernels.approximations.climbing import evaluate
from demandzoo.kernels.approximations.modes import constrain
from demandzoo.models.common.target import Placing, Target

EFFECTS = "centred_cluster_effect"
SPREAD = "centred_cluster_sd"
_LATENT = (EFFECTS, "gap")
_STEP = 1e-5


class Expansion(NamedTuple):
    """The effects' score is  score + by_parameter·(parameters − centre) − information·effects."""

    centre: np.ndarray  # [parameter]
    score: np.ndarray  # [cluster, effect]
    by_parameter: np.ndarray  # [cluster, effect, parameter]
    information: np.ndarray  # [cluster, effect, effect]
    prior_weight: np.ndarray  # one, or zero to leave the effects in their own coordinates

    @classmethod
    def none(cls, target: Target) -> "Expansion":
        """The one under which each effect is its own coordinate."""
        clusters, effects = shape = _shape_of_effects(target)
        size = parameter_count(target)
        identity = np.tile(np.eye(effects), (clusters, 1, 1))
        return cls(
            np.zeros(size), np.zeros(shape), np.zeros((*shape, size)), identity, np.zeros(())
        )


def _shape_of_effects(target: Target) -> tuple[int, ...]:
    return next((site.shape for site in target.sites if site.name == EFFECTS), ())


def has_clusters(target: Target) -> bool:
    """Whether the program has effects that these coordinates suit."""
    shape = _shape_of_effects(target)
    supports = {site.name: (site.support, site.shape) for site in target.sites}
    is_usual = supports.get(EFFECTS) == ("real", shape) and len(shape) == 2
    return is_usual and supports.get(SPREAD) == ("positive", shape[1:])


def parameter_count(target: Target) -> int:
    """How many coordinates come before those of the effects and of any gaps."""
    return sum(math.prod(site.free_shape) for site in target.sites if site.name not in _LATENT)


def with_effects_last(target: Target) -> Target:
    """The same posterior with the parameters first, and with room for an `Expansion`."""
    if not has_clusters(target):
        return target
    sites = sorted(target.sites, key=lambda site: (site.name == "gap", site.name == EFFECTS))
    return _under(dataclasses.replace(target, sites=tuple(sites)), Expansion.none(target))


def _under(target: Target, expansion: Expansion) -> Target:
    return dataclasses.replace(target, tuning=target.tuning | {EFFECTS: expansion})


def place_effects(name: str, at: Placing) -> tuple[Array, Array] | None:
    if name != EFFECTS or EFFECTS not in at.tuning or SPREAD not in at.values:
        return None
    centre, score, by_parameter, information, prior_weight = at.tuning[EFFECTS]
    parameters = jnp.concatenate([at.free[x].ravel() for x in at.sites if x not in _LATENT])
    root = batched.cholesky(information + jnp.diag(prior_weight / at.values[SPREAD] ** 2)[None])
    score += jnp.einsum("cep,p->ce", by_parameter, parameters - centre)
    white = batched.solve_lower(root, score) + at.free[name]
    log_jacobian = -jnp.log(jnp.diagonal(root, axis1=1, axis2=2))
    return batched.solve_lower(root, white, transpose=True), log_jacobian


def expanded_at(target: Target, position: np.ndarray) -> tuple[Target, np.ndarray]:
    """The target under a new expansion about this position, and the position's mode in it.

    Derivatives come from differences of the gradient. The clusters are independent given the
    parameters, so one difference moves an effect in all of them at once.
    """
    clusters, effects = _shape_of_effects(target)
    size = parameter_count(target)
    places = slice(size, size + clusters * effects)
    values = constrain(target, position)
    centre = position.copy()
    centre[places] = np.ravel(values[EFFECTS])
    shifts = np.eye(size + effects, len(position))
    shifts[size:, places] = np.tile(np.eye(effects), clusters)
    points = np.vstack([centre, centre + _STEP * shifts])
    _, log_densities, gradients = evaluate(_under(target, Expansion.none(target)), points)
    gradients = gradients[:, places].reshape(-1, clusters, effects)
    changes = np.where(np.isfinite(log_densities[1:, None, None]), gradients[1:] - gradients[0], 0)
    by_parameter, by_effect = np.split(np.nan_to_num(changes).transpose(1, 2, 0) / _STEP, [size], 2)

    # What the prior adds to those derivatives is taken out, since `place_effects` adds it exactly.
    prior_precision = np.diag(np.asarray(values[SPREAD]) ** -2.0)
    by_parameter[..., np.flatnonzero(target.join({SPREAD: 1.0}))] = 0
    sizes, axes = np.linalg.eigh(-(by_effect + by_effect.mT) / 2 - prior_precision)
    information = (axes * np.maximum(sizes, 0)[:, None]) @ axes.mT
    at_centre = centre[places].reshape(clusters, effects, 1)
    score = gradients[0] + ((information + prior_precision) @ at_centre)[..., 0]
    expansion = Expansion(centre[:size], score, by_parameter, information, np.ones(()))
    centre[places] = 0
    return _under(target, expansion), centre


def tuned(
    target: Target, position: np.ndarray, climb: Callable[[Target, np.ndarray], np.ndarray]
) -> tuple[Target, np.ndarray]:
    """Expand and climb in turn, until the expansion is about the mode."""
    size = parameter_count(target)
    for _ in range(8):
        target, position = expanded_at(target, position)
        position = climb(target, position)
        if np.mean(position[size:] ** 2) < 0.01:
            break
    return expanded_at(target, position)
