"""Coordinates in which the posterior is nearly normal, and starting values in them.

Separability confines the two elasticities to a cone, and a wall makes NUTS diverge. The price
elasticity is therefore placed at a positive distance inside the cone. The intercept is centred,
since it otherwise forms a curved ridge with that distance.
"""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from demandzoo.models.block_rate.data import log_reading
from demandzoo.models.common.programs import Site, Values


def centred(site: Site, free: Values, values: Values, data: Any) -> tuple[Array, Array] | None:
    typical = data.typical
    if site.name != "effect" or not site.real or site.shape != typical.effect_root.shape[:1]:
        return None
    intercept = typical.log_quantity
    for name, mean in (("price", typical.log_price), ("income", typical.log_income)):
        intercept -= jnp.mean(values.get(f"{name}_elasticity", 0.0)) * mean
    effect = jnp.dot(typical.effect_root, free["effect"]).at[0].add(intercept)
    return effect, jnp.log(jnp.diag(typical.effect_root))


def in_cone(site: Site, free: Values, values: Values, data: Any) -> tuple[Array, Array] | None:
    placeable = data.cone is not None and (data.log_income is None or "income_elasticity" in values)
    if site.name != "price_elasticity" or not site.real or not placeable:
        return centred(site, free, values, data)
    # The cone is β₁ + middle·β₂ < −|half·β₂|. A hyperbola inside it has no corner at β₂ = 0,
    # and does not degenerate when the cone's two edges coincide.
    income = values.get("income_elasticity", 0.0)
    middle, half = (data.cone[1] + data.cone[0]) / 2, (data.cone[1] - data.cone[0]) / 2
    depth = jnp.hypot(half * income, jnp.exp(free[site.name]))
    return -middle * income - depth, 2 * free[site.name] - jnp.log(depth)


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
            "price_elasticity": np.log(price),
            "income_elasticity": 0.0,
            "noise_sd": np.log(noise * spread),
            "heterogeneity_sd": np.log(heterogeneity * spread),
        }
