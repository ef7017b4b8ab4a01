"""Coordinates in which household effects are nearly independent of the parameters.

The effects are standardised by their posterior under `pseudo_observations`. That is the centred
form for a household with much information, and the non-centred form for one with little. It only
sets the geometry: the density is always the program's.

The entries of `tuning` are "stand_in" for the pseudo-observations, "held" for standardised effects
that are held fixed, "node" for a value that replaces every effect, and "frame" for the axes of
their covariance.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from demandzoo.kernels.samplers.conjugate import bartlett
from demandzoo.models.block_rate.inference import coordinates as pooled
from demandzoo.models.block_rate.inference import search
from demandzoo.models.block_rate.panel.inference.pseudo_observations import (
    approximate_posterior,
    pseudo_observations_in,
)
from demandzoo.models.block_rate.panel.inputs.data import EFFECT, Panel
from demandzoo.models.common.target import Placing, Target


def covariance_frame(data: Panel) -> np.ndarray:
    """Axes for the effects' covariance. The data fix the variance along the last one best."""
    unit = 0.3 * data.typical.spread / data.varying_size
    scaled = unit[:, None] * data.loading[: len(unit)]
    return np.linalg.eigh(scaled @ scaled.T)[1].T * unit


def without_effects(target: Target) -> Target:
    """The same coordinates for the parameters, with every household's effects at zero."""
    tuning = {name: target.tuning[name] for name in target.tuning.keys() - {"stand_in", "held"}}
    return pooled.with_tuning(dataclasses.replace(target, tuning=tuning), node=np.float64(0))


def _panel_site(name: str, at: Placing) -> tuple[Array, Array] | None:
    """The value and log Jacobian of a site that only a panel has, or None for another site."""
    if name == "effect_covariance" and at.prior.shape() == (len(at.data.varying),) * 2:
        frame = at.tuning["frame"]
        whole, jacobian = bartlett(at.free[name], jnp.ones(len(frame)))
        return frame.T @ whole @ frame, jacobian
    if name != EFFECT or not at.are("real", name):
        return None
    if "node" in at.tuning:  # see `without_effects`
        return jnp.full(at.prior.shape(), at.tuning["node"]), jnp.zeros(())
    normal = approximate_posterior(at.prior, at.values, pseudo_observations_in(at.tuning), at.data)
    standard = at.tuning.get("held", at.free[name])
    return normal.at(standard), normal.log_volume()


def centred(name: str, at: Placing) -> tuple[Array, Array] | None:
    return _panel_site(name, at) or pooled.centred(name, at)


def in_cone(name: str, at: Placing) -> tuple[Array, Array] | None:
    return _panel_site(name, at) or pooled.in_cone(name, at)


def starting_values(data: Panel) -> Iterator[dict[str, Any]]:
    """The cross-section's starts, with half of the variance moved to the household."""
    size = len(data.varying)
    covariance = np.append(
        np.full(size, np.log(0.3 * size**0.5 / 0.7)), np.zeros(size * (size - 1) // 2)
    )
    for start in search.starting_values(data):
        yield start | {"noise_sd": start["noise_sd"] - 0.35, "effect_covariance": covariance}
