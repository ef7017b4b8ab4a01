"""Coordinates in which the posterior is nearly normal, and starting values in them.

Separability confines the two elasticities to a cone, and a wall makes NUTS diverge. The price
elasticity is therefore its own coordinate inside the cone, and bends away from the wall within a
fraction of a posterior sd. The log of the distance would bend a straight ridge everywhere. The
intercept is centred. The two standard deviations are a total and a ratio, since the data fix the
first far better than the second. Under a mixture, the intercept and the total are those of the bulk
of the distribution, which stay put while the components trade places. Group effects are
standardised by the posterior that a plain regression would give them. With an elasticity for each
level, those are the coordinates that bend, and the common one is standardised about their mean.
"""

import dataclasses
from collections.abc import Iterable, Mapping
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
from demandzoo.models.block_rate.inference.absorbing import Absorbing, conditions
from demandzoo.models.block_rate.inputs.data import (
    ABSORBED,
    BY_LEVEL,
    MIXTURE_SITES,
    BillData,
    log_level,
    regressors_at_readings,
)
from demandzoo.models.common.programs import Site
from demandzoo.models.common.target import Placing, Target

_SDS = ("noise_sd", "heterogeneity_sd")
INITIAL_BEND = np.float64(0.25)  # the width of the bend, until the posterior sd is known


class GroupMeans(NamedTuple):
    """Each group's bills, summarised as one normal observation of its effect."""

    regressors: dict[str, np.ndarray]  # [..., group] averages, by the site that multiplies them
    level: np.ndarray  # mean log use
    precision: np.ndarray


def _mixture_in(values: Values) -> Components | None:
    """The mixture, unless an edit has renamed or reshaped its sites."""
    if any(np.ndim(values.get(name, 0)) != 1 for name in MIXTURE_SITES):
        return None
    weight, mean, sd = (values[name] for name in MIXTURE_SITES)
    return Components(jnp.log(weight), mean, sd) if len(weight) == len(mean) == len(sd) else None


def bulk(values: Values, share: Array | float = 1.0) -> tuple[Array, Array]:
    """A robust centre and variance of v + u, counting only this share of v's variance."""
    noise_sd, heterogeneity_sd = (jnp.mean(values.get(name, 0.3)) for name in _SDS)
    if (mixture := _mixture_in(values)) is None:
        return jnp.zeros(()), noise_sd**2 + share * heterogeneity_sd**2
    centre, sd = mixture.scaled_to(heterogeneity_sd * share**0.5).bulk(noise_sd)
    return centre, sd**2


def linear_terms(values: Values, regressors: Mapping[str, np.ndarray]) -> "Array | float":
    """The sum of each site times its regressors, leaving out any that an edit has reshaped."""
    return sum(
        jnp.dot(values[name], x)
        for name, x in regressors.items()
        if name in values and jnp.shape(values[name]) == x.shape[:-1]
    )


def group_shift(values: Values, data: BillData) -> Array:
    """What the groups' and the absorbed effects add to each bill's log demand."""
    shift = jnp.zeros(len(data.free))
    if data.group is not None and jnp.shape(values.get("group_effect", 0)) == data.group_size.shape:
        shift += jnp.asarray(values["group_effect"])[data.group]
    if (
        data.absorbed is not None
        and jnp.shape(values.get(ABSORBED, 0)) == data.absorbed_share.shape
    ):
        effects = jnp.asarray(values[ABSORBED])
        shift += effects[data.absorbed].sum(0) - effects @ data.absorbed_share
    return shift


def _sd_from_total_and_ratio(name: str, at: Placing) -> tuple[Array, Array]:
    """One of the two sds and its log Jacobian, from the logs of their total and their ratio."""
    log_total, log_ratio = (at.free[n] for n in _SDS)
    if (mixture := _mixture_in(at.values)) is None:
        side = 2 * log_ratio if name == "heterogeneity_sd" else -2 * log_ratio
        log_sd = log_total + jax.nn.log_sigmoid(side) / 2
    else:
        noise_sd = jnp.exp(jnp.exp(mixture.log_weight) @ jnp.log(mixture.sd) - log_ratio)
        unscaled = noise_sd if name == "noise_sd" else mixture.overall_sd()
        log_sd = log_total + jnp.log(unscaled / mixture.bulk(noise_sd)[1])
    return jnp.exp(log_sd), log_sd


def group_means(data: BillData, units: np.ndarray) -> GroupMeans | None:
    """The groups' means and their precisions by least squares, or None if there are no groups.

    `units` labels the bills that are not independent, such as a household's. They count as one.
    """
    if data.group is None:
        return None
    positive = data.quantity > 0
    slopes = regressors_at_readings(data)
    labels = [data.group[positive], units[positive]]
    columns = pd.DataFrame(data.covariates.T).assign(level=log_level(data))
    by_unit = columns[positive].groupby(labels).mean()
    means = by_unit.groupby(level=0).mean().reindex(range(len(data.group_size)), fill_value=0)
    within = by_unit.sub(means, level=0)
    covariates = within[list(range(len(data.covariates)))]
    residuals = within["level"] - covariates @ np.linalg.lstsq(covariates, within["level"])[0]
    sd = max(1.48 * (residuals - residuals.median()).abs().median(), 0.1 * data.typical.spread)
    by_group = residuals.groupby(level=0)
    level = means["level"]
    if heterogeneity_of(data).settings.expects_outliers:
        level = level + by_group.median()

    def mean_by_group(x: np.ndarray) -> np.ndarray:
        by_unit = pd.DataFrame(x.T[positive]).groupby(labels).mean()
        found = by_unit.groupby(level=0).mean().reindex(means.index, fill_value=0)
        return found.to_numpy().T.reshape(*x.shape[:-1], -1)

    regressors = {name: mean_by_group(x) for name, x in slopes.items()}
    regressors["effect"] = means[covariates.columns].to_numpy().T
    precision = by_group.size().reindex(means.index, fill_value=0).to_numpy() / sd**2
    return GroupMeans(regressors, level.fillna(0).to_numpy(), precision)


def _group_effect(at: Placing, groups: GroupMeans) -> tuple[Array, Array]:
    """The groups' effects and their log Jacobian, standardised by an approximate posterior."""
    fitted = bulk(at.values)[0] + linear_terms(at.values, groups.regressors)
    variance = 1 / (jnp.mean(at.values.get("group_sd", 1.0)) ** -2 + groups.precision)
    mean = variance * groups.precision * (groups.level - fitted)
    return mean + jnp.sqrt(variance) * at.free["group_effect"], jnp.log(variance) / 2


def has_levels(sites: Mapping[str, Site]) -> bool:
    """Whether the sites of `elasticity_by` are there, with the shipped supports."""
    shipped = {"price_elasticity": "real", "price_elasticity_sd": "positive", BY_LEVEL: "real"}
    return all(
        name in sites
        and (sites[name].support, len(sites[name].shape)) == (support, name == BY_LEVEL)
        for name, support in shipped.items()
    )


def _common_elasticity(at: Placing, by_level: Array) -> tuple[Array, Array]:
    """Its value and log Jacobian, standardised by its posterior given the levels' elasticities."""
    log_sd = at.free["price_elasticity_sd"] - np.log(len(by_level)) / 2
    return by_level.mean() + jnp.exp(log_sd) * at.free["price_elasticity"], log_sd


def centred(name: str, at: Placing) -> tuple[Array, Array] | None:
    """A site's value and log Jacobian from its coordinates, or None for NumPyro's own transform."""
    typical = at.data.typical
    groups = at.tuning.get("groups")
    if name in _SDS and at.are("positive", *_SDS) and not any(at.sites[n].shape for n in _SDS):
        return _sd_from_total_and_ratio(name, at)
    absorbing = at.tuning.get("absorbing")
    if name == ABSORBED and at.are("real", name) and isinstance(absorbing, Absorbing):
        fits = at.sites[name].shape == absorbing.offset.shape
        return absorbing.effects(at.free[name], conditions(at.values, at.free)) if fits else None
    if name == "price_elasticity" and has_levels(at.sites):
        return _common_elasticity(at, at.free[BY_LEVEL])
    if name == "component_weight" and at.prior.support is constraints.simplex:
        log_weight = jax.nn.log_softmax(jnp.append(0.0, at.free[name]))
        return jnp.exp(log_weight), log_weight  # unlike stick-breaking, it treats all alike
    if name == "group_effect" and at.are("real", name) and isinstance(groups, GroupMeans):
        return _group_effect(at, groups) if at.sites[name].shape == groups.level.shape else None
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
    """As `centred`, but a softplus keeps the price elasticity where separability holds."""
    cone = at.data.cone
    ready = cone is not None and (at.data.log_income is None or "income_elasticity" in at.values)
    bent = bent_site(at.sites)
    if name not in (bent, "price_elasticity") or not at.are("real", bent) or not ready:
        return centred(name, at)
    wall = jnp.min(-cone * at.values.get("income_elasticity", 0.0))
    bend = at.tuning["bend"]
    inside = (wall - at.free[bent]) / bend
    elasticity = wall - bend * jax.nn.softplus(inside)
    if name != bent:
        return _common_elasticity(at, elasticity)
    return elasticity, jax.nn.log_sigmoid(inside)


def bent_site(sites: Mapping[str, Site]) -> str:
    """The site that separability confines."""
    return BY_LEVEL if has_levels(sites) else "price_elasticity"


def with_tuning(target: Target, **constants: Any) -> Target:
    """The target with these constants of its coordinates added or replaced."""
    return dataclasses.replace(target, tuning=target.tuning | constants)


def absorbed_last(sites: Iterable[Site]) -> tuple[Site, ...]:
    return tuple(sorted(sites, key=lambda site: site.name == ABSORBED))
