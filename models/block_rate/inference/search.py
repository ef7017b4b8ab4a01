"""The search for the posterior's modes: where it starts, and how its results are tidied."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from demandzoo.kernels.approximations.modes import (
    Mode,
    constrain,
    find_modes,
    value_and_gradient_of,
)
from demandzoo.kernels.posterior import Posterior
from demandzoo.models.block_rate.heterogeneity import heterogeneity_of
from demandzoo.models.block_rate.inference.coordinates import in_cone, with_bend
from demandzoo.models.block_rate.inputs.data import MIXTURE_SITES, BillData, log_level
from demandzoo.models.common.programs import Site
from demandzoo.models.common.target import Target


def relabelled(target: Target, modes: list[Mode], outer: Posterior | None = None) -> list[Mode]:
    """The same modes with their heaviest component first, so that none differ by labels alone.

    They are the modes of `outer`, if that integrates something out of `target`. Without the shipped
    mixture's sites, they come back as they are.
    """
    shapes = {site.name: site.shape for site in target.sites}
    if any(np.shape(target.data.components) != shapes.get(name) for name in MIXTURE_SITES):
        return modes
    value_and_gradient = value_and_gradient_of(outer or target)
    starts = []
    for mode in modes:
        free = target.split(mode.position)
        log_weight = np.append(0, free["component_weight"])
        order = np.argsort(-log_weight)
        free |= {name: free[name][order] for name in MIXTURE_SITES[1:]}
        free["component_weight"] = log_weight[order[1:]] - log_weight[order[0]]
        start = np.append(target.join(free), mode.position[target.size :])
        is_symmetric = (
            value_and_gradient(start)[0] > mode.log_density - 1e-3
        )  # an edited prior may tell them apart
        starts.append(start if is_symmetric else mode.position)
    return find_modes(outer or target, starts, np.random.default_rng(0), target.size)


def with_narrow_bend(target: Target, modes: list[Mode]) -> tuple[Target, list[Mode]]:
    """Narrow the bend at the cone's wall to suit the posterior sd, and find the modes again."""
    real = Site("price_elasticity", (), (), "real") in target.sites
    if target.coordinates is not in_cone or target.data.cone is None or not real:
        return target, modes
    rng = np.random.default_rng(0)
    best = modes[0]
    points = best.position + rng.normal(size=(30, target.size)) @ best.root.T
    spread = np.std([constrain(target, point)["price_elasticity"] for point in points])
    starts = []
    for mode in modes:
        price = constrain(target, mode.position)["price_elasticity"]
        starts.append(target.join(target.split(mode.position) | {"price_elasticity": price}))
    target = with_bend(target, 0.3 * spread)
    return target, find_modes(target, starts, rng, root=best.root)


def starting_values(data: BillData) -> Iterator[dict[str, Any]]:
    """Unconstrained values from which to search for modes. The effects are least squares'."""
    heterogeneity = heterogeneity_of(data)
    occupied = heterogeneity.occupied(data.quantity)
    y = log_level(data)[occupied]
    effect = np.linalg.lstsq(data.covariates.T[occupied], y - y.mean(), rcond=None)[0]
    common = {
        "effect": np.linalg.solve(data.typical.effect_root, effect),
        "group_sd": np.log(0.3 * data.typical.spread),
    }
    for start in heterogeneity.starting_values(data):
        yield common | start
