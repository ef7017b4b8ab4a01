"""Coordinates in which the posterior is nearly normal, and starting values in them.

Separability confines the two elasticities to a cone, and a wall makes NUTS diverge. The price
elasticity is therefore its own coordinate inside the cone, and bends away from the wall within a
fraction of a posterior sd. The log of the distance would bend a straight ridge everywhere. The
intercept is centred. The two standard deviations are a total and a ratio, since the data fix the
first far better than the second. Under a mixture, the intercept and the total are those of the bulk
of the distribution, which stay put while the components trade places. Group effects are
standardised by the posterior that a plain regression would give them.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpyro.distributions import constraints

from demandzoo.kernels.block_rate.tastes import Components
from demandzoo.kernels.trees import Values
from demandzoo.models.block_rate.heterogeneity import heterogeneity_of
from demandzoo.models.block_rate.inputs.data import (
    MIXTURE_SITES,
    BillData,
    log_level,
    own_regressors,
)
from demandzoo.models.common.target import Placing, Target

_SDS = ("noise_sd", "heterogeneity_sd")
BLUNT = np.float64(0.25)  # the bend for the first search, before the posterior sd is known


class GroupGuide(NamedTuple):
    """Each group's bills as one normal observation."""

    regressors: dict[str, np.ndarray]  # [..., group] averages, by the site that multiplies them
    level: np.ndarray
    precision: np.ndarray


def _mixture_in(values: Values) -> Components | None:
    """The mixture, unless an edit has renamed or reshaped its sites."""
    if any(np.ndim(values.get(name, 0)) != 1 for name in MIXTURE_SITES):
        return None
    weight, mean, sd = (values[name] for name in MIXTURE_SITES)
    return Components(jnp.log(weight), mean, sd) if len(weight) == len(mean) == len(sd) else None


def bulk(values: Values, share: Array | float = 1.0) -> tuple[Array, Array]:
    """The centre and variance of most bills' v + u, with this share of v's variance."""
    noise_sd, heterogeneity_sd = (jnp.mean(values.get(name, 0.3)) for name in _SDS)
    if (mixture := _mixture_in(values)) is None:
        return jnp.zeros(()), noise_sd**2 + share * heterogeneity_sd**2
    centre, sd = mixture.scaled_to(heterogeneity_sd * share**0.5).bulk(noise_sd)
    return centre, sd**2


def _sd(name: str, at: Placing) -> tuple[Array, Array]:
    log_total, log_ratio = (at.free[n] for n in _SDS)
    if (mixture := _mixture_in(at.values)) is None:
        side = 2 * log_ratio if name == "heterogeneity_sd" else -2 * log_ratio
        log_sd = log_total + jax.nn.log_sigmoid(side) / 2
    else:
        noise_sd = jnp.exp(jnp.exp(mixture.log_weight) @ jnp.log(mixture.sd) - log_ratio)
        own = noise_sd if name == "noise_sd" else mixture.overall_sd()
        log_sd = log_total + jnp.log(own / mixture.bulk(noise_sd)[1])
    return jnp.exp(log_sd), log_sd


def group_guide(data: BillData, units: np.ndarray) -> GroupGuide | None:
    """Bills of one of `units` move together."""
    if data.group is None:
        return None
    used = data.quantity > 0
    columns = pd.DataFrame(own_regressors(data) | dict(enumerate(data.covariates)))
    columns["level"] = log_level(data)
    by_unit = columns[used].groupby([data.group[used], units[used]]).mean()
    means = by_unit.groupby(level=0).mean().reindex(range(len(data.group_size)), fill_value=0)
    within = by_unit.sub(means, level=0)
    covariates = within[list(range(len(data.covariates)))]
    left = within["level"] - covariates @ np.linalg.lstsq(covariates, within["level"])[0]
    sd = max(1.48 * (left - left.median()).abs().median(), 0.1 * data.typical.spread)
    by_group = left.groupby(level=0)
    level = means["level"]
    if heterogeneity_of(data).settings.expects_outliers:
        level = level + by_group.median()
    guide = {name: means[name].to_numpy() for name in own_regressors(data)}
    guide |= {"effect": means[covariates.columns].to_numpy().T}
    precision = by_group.size().reindex(means.index, fill_value=0).to_numpy() / sd**2
    return GroupGuide(guide, level.fillna(0).to_numpy(), precision)


def _group_effect(at: Placing, guide: GroupGuide) -> tuple[Array, Array]:
    fitted = bulk(at.values)[0]
    for name, x in guide.regressors.items():
        if name in at.values and at.values[name].shape == x.shape[:-1]:
            fitted += jnp.dot(at.values[name], x)
    variance = 1 / (jnp.mean(at.values.get("group_sd", 1.0)) ** -2 + guide.precision)
    mean = variance * guide.precision * (guide.level - fitted)
    return mean + jnp.sqrt(variance) * at.free["group_effect"], jnp.log(variance) / 2


def centred(name: str, at: Placing) -> tuple[Array, Array] | None:
    typical = at.data.typical
    guide = at.tuning.get("groups")
    if name in _SDS and at.are("positive", *_SDS) and not any(at.sites[n].shape for n in _SDS):
        return _sd(name, at)
    if name == "component_weight" and at.prior.support is constraints.simplex:
        log_weight = jax.nn.log_softmax(jnp.append(0.0, at.free[name]))
        return jnp.exp(log_weight), log_weight  # unlike stick-breaking, it treats all alike
    if name == "group_effect" and at.are("real", name) and isinstance(guide, GroupGuide):
        return _group_effect(at, guide) if at.sites[name].shape == guide.level.shape else None
    if (
        name != "effect"
        or not at.are("real", name)
        or at.sites[name].shape != typical.effect_root.shape[:1]
    ):
        return None
    intercept = typical.log_quantity - bulk(at.values)[0]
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


def tuned(target: Target, **constants: Any) -> Target:
    return dataclasses.replace(target, tuning=target.tuning | constants)


def bent(target: Target, bend: float) -> Target:
    return tuned(target, bend=np.float64(bend))
