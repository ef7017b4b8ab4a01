"""Gaussian pseudo-observations that approximate each bill's likelihood in its household's effects.

They give the effects a normal posterior in closed form. It serves to standardise the effects and to
propose new ones. It never replaces the program's density, so a poor one only costs time.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpyro.distributions import Distribution

from demandzoo.kernels.block_rate import effects
from demandzoo.kernels.layouts import Numbers
from demandzoo.kernels.trees import Values
from demandzoo.models.block_rate.heterogeneity import heterogeneity_of
from demandzoo.models.block_rate.inference import coordinates as pooled
from demandzoo.models.block_rate.inputs.data import log_level, own_regressors
from demandzoo.models.block_rate.panel.distribution import is_normal, normal_root, white_share
from demandzoo.models.block_rate.panel.inputs.data import EFFECT, Panel
from demandzoo.models.common.programs import Trace

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)


class StandIn(NamedTuple):
    """Each bill as a normal observation."""

    regressors: dict[str, np.ndarray]  # by the site that multiplies them
    target: Numbers
    weight: Numbers  # its precision, in bills


def stand_in_of(tuning: Mapping[str, object]) -> StandIn:
    stand_in = tuning["stand_in"]
    assert isinstance(stand_in, StandIn)
    return stand_in


def first_stand_in(data: Panel) -> StandIn:
    """Each bill as a plain regression in the block of its reading."""
    y = log_level(data)
    weight = np.full(len(y), 0.7)
    if heterogeneity_of(data).settings.expects_outliers:  # they say little of their household
        usual = pd.Series(y).where(data.quantity > 0).groupby(data.household).transform("median")
        stray = np.abs(y - usual.fillna(0).to_numpy())
        weight *= np.where((data.quantity > 0) & (stray <= 5 * np.median(stray)), 1, 0.04)
    return StandIn(own_regressors(data), y, weight)


def _bulk(values: Values, data: Panel) -> tuple[Array, Array]:
    white = white_share(values.get("autocorrelation", 0.0)) if data.kind.serial else 1.0
    return pooled.bulk(values, white)


def _variance(values: Values, data: Panel) -> Array:
    return _bulk(values, data)[1]


def _fitted(values: Values, stand_in: StandIn, data: Panel) -> Array:
    fitted = _bulk(values, data)[0] + group_shift(values, data)
    for name, x in stand_in.regressors.items():
        fitted += jnp.mean(values.get(name, 0.0)) * x
    if jnp.shape(values.get("effect", 0.0)) == data.covariates.shape[:1]:
        fitted += values["effect"] @ data.covariates
    return fitted


def group_shift(values: Values, data: Panel) -> Array:
    """What the groups add to each bill's log demand."""
    if data.group is None or jnp.shape(values.get("group_effect", 0.0)) != data.group_size.shape:
        return jnp.zeros(len(data.free))
    return jnp.asarray(values["group_effect"])[data.group]


def approximate(
    law: Distribution, values: Values, stand_in: StandIn, data: Panel
) -> effects.Normal:
    return effects.posterior(
        normal_root(law) if is_normal(law) else 0.3 * jnp.eye(len(data.loading)),
        data.by_household(data.loading.T),
        data.by_household(stand_in.weight) / _variance(values, data),
        data.by_household(stand_in.target - _fitted(values, stand_in, data)),
    )


def refit(trace: Trace, values: Values, stand_in: StandIn, data: Panel) -> StandIn:
    """Match each stand-in to its bill's slope and curvature, averaged over the posterior."""
    normal = approximate(trace[EFFECT]["fn"], values, stand_in, data)
    law = trace["quantity"]["fn"]
    zero = jnp.zeros_like(normal.white)
    mean = data.shift(normal.at(zero))
    drawn = data.shift(trace[EFFECT]["value"])
    axes = jax.lax.map(
        lambda axis: data.shift(normal.at(zero + axis[None])), jnp.eye(zero.shape[1])
    )
    sd = jnp.sqrt(((axes - mean[None]) ** 2).sum(0) + 1e-8)

    def slope(node: Array) -> Array:
        return jax.grad(lambda shift: law.shifted(shift).log_prob(data.quantity).sum())(
            mean + sd * node - drawn
        )

    slopes = jax.lax.map(slope, jnp.asarray(_NODES))
    weights = _WEIGHTS / _WEIGHTS.sum()
    variance = _variance(values, data)
    weight = jnp.clip(-(weights * _NODES) @ slopes / sd * variance, 0.03, 20)
    weight = (jnp.nan_to_num(weight, nan=0.03) + stand_in.weight) / 2  # damped, or it can cycle
    target = (
        _fitted(values, stand_in, data)
        + mean
        + jnp.nan_to_num(weights @ slopes) * variance / weight
    )
    return stand_in._replace(weight=weight, target=target)
