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
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpyro.distributions import constraints

from demandzoo.kernels.approximations.modes import (
    Mode,
    constrain,
    find_modes,
    value_and_gradient_of,
)
from demandzoo.kernels.block_rate.tastes import Components
from demandzoo.kernels.posterior import Posterior
from demandzoo.kernels.trees import Values
from demandzoo.models.block_rate.inputs.arguments import MIXTURE
from demandzoo.models.block_rate.inputs.data import BillData, log_level, own_regressors
from demandzoo.models.common.programs import Site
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
    if any(np.ndim(values.get(name, 0)) != 1 for name in MIXTURE):
        return None
    weight, mean, sd = (values[name] for name in MIXTURE)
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
    level = means["level"] + (0 if data.components is None else by_group.median())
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


def starts(data: BillData) -> Iterator[dict[str, Any]]:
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
