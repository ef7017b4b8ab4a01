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
from demandzoo.models.block_rate.inference.coordinates import bent, in_cone
from demandzoo.models.block_rate.inputs.arguments import MIXTURE
from demandzoo.models.block_rate.inputs.data import BillData, log_level
from demandzoo.models.common.programs import Site
from demandzoo.models.common.target import Target


def in_order(target: Target, modes: list[Mode], outer: Posterior | None = None) -> list[Mode]:
    """The same modes with their heaviest component first, so that none differ by labels alone.

    They are the modes of `outer`, if that integrates something out of `target`.
    """
    shapes = {site.name: site.shape for site in target.sites}
    if any(np.shape(target.data.components) != shapes.get(name) for name in MIXTURE):
        return modes
    slope = value_and_gradient_of(outer or target)
    starts = []
    for mode in modes:
        free = target.split(mode.position)
        log_weight = np.append(0, free["component_weight"])
        order = np.argsort(-log_weight)
        free |= {name: free[name][order] for name in MIXTURE[1:]}
        free["component_weight"] = log_weight[order[1:]] - log_weight[order[0]]
        start = np.append(target.join(free), mode.position[target.size :])
        alike = slope(start)[0] > mode.log_density - 1e-3  # an edited prior may tell them apart
        starts.append(start if alike else mode.position)
    return find_modes(outer or target, starts, np.random.default_rng(0), target.size)


def sharpened(target: Target, modes: list[Mode]) -> tuple[Target, list[Mode]]:
    """Narrow the bend to suit the posterior, and find the same modes again."""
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
    target = bent(target, 0.3 * spread)
    return target, find_modes(target, starts, rng, root=best.root)


def _mixture_starts(data: BillData, count: int) -> Iterator[dict[str, Any]]:
    """A main component with others below and above it, at moderate elasticities."""
    spread = data.typical.spread
    zeros = (data.quantity == 0).sum()
    for price, means in ((0.5, [-2.5, 0.8, -0.8]), (0.15, [-1, -3, 2]), (1.2, [1, -1.5, -3.5])):
        yield {
            "price_elasticity": -price,
            "zero_share": np.log((zeros + 1) / (len(data.quantity) - zeros)),
            "component_weight": -2.0,
            "component_mean": spread * np.append(0, np.resize(means, count - 1)),
            "component_sd": np.log(spread * np.linspace(0.4, 0.7, count)),
            "noise_sd": np.log(0.7 * spread),
            "heterogeneity_sd": 0.5,
        }


def _normal_starts(spread: float) -> Iterator[dict[str, Any]]:
    """From inelastic to very elastic, with the variance split both ways."""
    for price, noise, heterogeneity in (
        (0.5, 0.7, 0.7),
        (1.5, 0.9, 0.4),
        (3.0, 0.3, 2.0),
        (0.1, 0.3, 0.9),
        (1.0, 0.15, 1.2),
        (4.0, 0.8, 1.0),
    ):
        yield {
            "price_elasticity": -price,
            "noise_sd": np.log(np.hypot(noise, heterogeneity) * spread),
            "heterogeneity_sd": np.log(heterogeneity / noise),
        }


def starting_values(data: BillData) -> Iterator[dict[str, Any]]:
    """Free values from which to search for modes."""
    used = (data.quantity > 0) | (data.components is None)
    y = log_level(data)[used]
    spread = data.typical.spread
    effect = np.linalg.lstsq(data.covariates.T[used], y - y.mean(), rcond=None)[0]
    common = {"effect": np.linalg.solve(data.typical.effect_root, effect)}
    common |= {"group_sd": np.log(0.3 * spread)}
    count = 0 if data.components is None else len(data.components)
    for start in _mixture_starts(data, count) if count else _normal_starts(spread):
        yield common | start
