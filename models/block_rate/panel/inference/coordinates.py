"""Coordinates in which household effects are nearly independent of the parameters.

Each bill's likelihood is stood in for by a normal observation of its shift in demand. The effects
are standardised by the posterior that those observations would give. That is the centred form for
a household with much information, and the non-centred form for one with little. The stand-in only
sets the geometry: the density is always the program's.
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
    approximate,
    stand_in_of,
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
    return pooled.tuned(dataclasses.replace(target, tuning=tuning), node=np.float64(0))


def _panel(name: str, at: Placing) -> tuple[Array, Array] | None:
    if name == "effect_covariance" and at.prior.shape() == (len(at.data.varying),) * 2:
        frame = at.tuning["frame"]
        whole, jacobian = bartlett(at.free[name], jnp.ones(len(frame)))
        return frame.T @ whole @ frame, jacobian
    if name != EFFECT or not at.are("real", name):
        return None
    if "node" in at.tuning:  # see `without_effects`
        return jnp.full(at.prior.shape(), at.tuning["node"]), jnp.zeros(())
    normal = approximate(at.prior, at.values, stand_in_of(at.tuning), at.data)
    standard = at.tuning.get("held", at.free[name])
    return normal.at(standard), normal.log_volume()


def centred(name: str, at: Placing) -> tuple[Array, Array] | None:
    return _panel(name, at) or pooled.centred(name, at)


def in_cone(name: str, at: Placing) -> tuple[Array, Array] | None:
    return _panel(name, at) or pooled.in_cone(name, at)


def starting_values(data: Panel) -> Iterator[dict[str, Any]]:
    """The cross-section's starts, with half of the variance moved to the household."""
    size = len(data.varying)
    own = np.append(np.full(size, np.log(0.3 * size**0.5 / 0.7)), np.zeros(size * (size - 1) // 2))
    for start in search.starting_values(data):
        yield start | {"noise_sd": start["noise_sd"] - 0.35, "effect_covariance": own}
