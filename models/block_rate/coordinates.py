"""Coordinates in which the posterior is nearly normal, and starting values in them.

Separability confines the two elasticities to a cone, and a wall makes NUTS diverge. The price
elasticity is therefore its own coordinate inside the cone, and bends away from the wall within a
fraction of a posterior sd. The log of the distance would bend a straight ridge everywhere. The
intercept is centred. The two standard deviations are a total and a ratio, since the data fix the
first far better than the second.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from demandzoo.models.block_rate.data import log_reading
from demandzoo.models.common.modes import Mode, constrain, find_modes
from demandzoo.models.common.programs import Site, Values
from demandzoo.models.common.target import Placing, Target

_SDS = ("noise_sd", "heterogeneity_sd")
BLUNT = {"bend": np.float64(0.25)}  # for the first search, before the posterior sd is known


def centred(name: str, at: Placing) -> tuple[Array, Array] | None:
    typical = at.data.typical
    if name in _SDS and at.are("positive", *_SDS) and not any(at.sites[n].shape for n in _SDS):
        log_total, log_ratio = (at.free[n] for n in _SDS)
        side = 2 * log_ratio if name == "heterogeneity_sd" else -2 * log_ratio
        log_sd = log_total + jax.nn.log_sigmoid(side) / 2
        return jnp.exp(log_sd), log_sd
    if (
        name != "effect"
        or not at.are("real", name)
        or at.sites[name].shape != typical.effect_root.shape[:1]
    ):
        return None
    intercept = typical.log_quantity
    for kind, mean in (("price", typical.log_price), ("income", typical.log_income)):
        intercept -= jnp.mean(at.values.get(f"{kind}_elasticity", 0.0)) * mean
    effect = jnp.dot(typical.effect_root, at.free[name]).at[0].add(intercept)
    return effect, jnp.log(jnp.diag(typical.effect_root))


def in_cone(name: str, at: Placing) -> tuple[Array, Array] | None:
    cone = at.data.cone
    ready = cone is not None and (at.data.log_income is None or "income_elasticity" in at.values)
    if name != "price_elasticity" or not at.are("real", name) or not ready:
        return centred(name, at)
    wall = jnp.min(-cone * at.values.get("income_elasticity", 0.0))
    bend = at.tuning["bend"]
    inside = (wall - at.free[name]) / bend
    return wall - bend * jax.nn.softplus(inside), jax.nn.log_sigmoid(inside)


def sharpened(target: Target, modes: list[Mode]) -> tuple[Target, list[Mode]]:
    """Narrow the bend to suit the posterior, and find the same modes again."""
    real = Site("price_elasticity", (), (), "real") in target.sites
    if target.coordinates is not in_cone or target.data.cone is None or not real:
        return target, modes
    rng, best = np.random.default_rng(0), modes[0]
    points = best.position + rng.normal(size=(30, target.size)) @ best.root.T
    spread = np.std([constrain(target, point)["price_elasticity"] for point in points])
    starts = []
    for mode in modes:
        price = constrain(target, mode.position)["price_elasticity"]
        starts.append(target.join(target.split(mode.position) | {"price_elasticity": price}))
    target = dataclasses.replace(target, tuning={"bend": np.float64(0.3 * spread)})
    return target, find_modes(target, starts, rng)


def starts(data: Any) -> Iterator[Values]:
    """Free values from inelastic to very elastic, with the variance split both ways."""
    y, spread = log_reading(data.quantity, data.rounding), data.typical.spread
    effect = np.linalg.lstsq(data.covariates.T, y - y.mean(), rcond=None)[0]
    common = {"effect": np.linalg.solve(data.typical.effect_root, effect)}
    for price, noise, heterogeneity in (
        (0.5, 0.7, 0.7),
        (1.5, 0.9, 0.4),
        (3.0, 0.3, 2.0),
        (0.1, 0.3, 0.9),
        (1.0, 0.15, 1.2),
        (4.0, 0.8, 1.0),
    ):
        yield common | {
            "price_elasticity": -price,
            "income_elasticity": 0.0,
            "noise_sd": np.log(np.hypot(noise, heterogeneity) * spread),
            "heterogeneity_sd": np.log(heterogeneity / noise),
        }
