"""The search for the posterior's modes: where it starts, and how its results are tidied."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np

from demandzoo.kernels.approximations.climbing import evaluate
from demandzoo.kernels.approximations.modes import (
    Mode,
    constrain_each,
    differing_in,
    find_modes,
)
from demandzoo.kernels.posterior import Posterior
from demandzoo.models.block_rate.heterogeneity import heterogeneity_of
from demandzoo.models.block_rate.inference.absorbing import Absorbing, conditions
from demandzoo.models.block_rate.inference.coordinates import bent_site, in_cone, with_tuning
from demandzoo.models.block_rate.inputs.data import (
    ABSORBED,
    BY_LEVEL,
    MIXTURE_SITES,
    BillData,
    log_level,
)
from demandzoo.models.common.programs import Site
from demandzoo.models.common.target import Target

P = TypeVar("P", bound=Posterior)


def relabelled(
    target: Target, modes: list[Mode], outer: Posterior | None = None, least_gain: float = 1e-5
) -> list[Mode]:
    """The same modes with their heaviest component first, so that none differ by labels alone.

    They are the modes of `outer`, if that integrates something out of `target`. Without the shipped
    mixture's sites, they come back as they are.
    """
    shapes = {site.name: site.shape for site in target.sites}
    if any(np.shape(target.data.components) != shapes.get(name) for name in MIXTURE_SITES):
        return modes
    swapped = []
    for mode in modes:
        free = target.split(mode.position)
        log_weight = np.append(0, free["component_weight"])
        order = np.argsort(-log_weight)
        free |= {name: free[name][order] for name in MIXTURE_SITES[1:]}
        free["component_weight"] = log_weight[order[1:]] - log_weight[order[0]]
        swapped.append(np.append(target.join(free), mode.position[target.size :]))
    # An edited prior may tell the components apart.
    least = np.array([mode.log_density for mode in modes]) - 1e-3
    is_symmetric = evaluate(outer or target, swapped).log_density > least
    starts = np.where(is_symmetric[:, None], swapped, [mode.position for mode in modes])
    return find_modes(
        outer or target, starts, np.random.default_rng(0), target.size, least_gain=least_gain
    )


def inner_target(posterior: object) -> Target:
    """The program and its coordinates, which a posterior that integrates or tabulates holds."""
    return cast(Target, getattr(posterior, "inner", posterior))


def with_other_answers(posterior: Posterior, modes: list[Mode]) -> list[Mode]:
    """The heaviest mode, and those of the others that give another answer."""
    target = inner_target(posterior)
    answer = heterogeneity_of(target.data).settings.modes_differ_in
    if answer in [site.name for site in target.sites if not site.shape] and len(modes) > 1:
        return differing_in(posterior, modes, str(answer))
    return modes


def _retuned(posterior: P, **constants: object) -> P:
    target = inner_target(posterior)
    retuned: Any = with_tuning(target, **constants)
    return retuned if posterior is target else replace(posterior, inner=retuned)  # type: ignore[type-var]


def with_narrow_bend(
    posterior: P, modes: list[Mode], factor: float = 1.0, least_gain: float = 1e-5
) -> tuple[P, list[Mode]]:
    """Narrow the bend at the cone's wall to suit the posterior sd, and find the modes again.

    `factor` is how much narrower the posterior will be on all the bills.
    """
    target = inner_target(posterior)
    sites = {site.name: site for site in target.sites}
    bent = bent_site(sites)
    real = bent == BY_LEVEL or Site(bent, (), (), "real") in target.sites
    if target.coordinates is not in_cone or target.data.cone is None or not real:
        return posterior, modes
    rng = np.random.default_rng(0)
    best = modes[0]
    points = best.position + rng.normal(size=(30, target.size)) @ best.root.T
    elasticities = constrain_each(target, [*points, *(mode.position for mode in modes)])[bent]
    spread = elasticities[: len(points)].std(0).min()
    starts = [
        target.join(target.split(mode.position) | {bent: elasticity})
        for mode, elasticity in zip(modes, elasticities[len(points) :], strict=True)
    ]
    posterior = _retuned(posterior, bend=np.float64(0.3 * factor * spread))
    return posterior, find_modes(posterior, starts, rng, root=best.root, least_gain=least_gain)


def starting_values(data: BillData) -> Iterator[dict[str, Any]]:
    """Unconstrained values from which to search for modes. The effects are least squares'."""
    heterogeneity = heterogeneity_of(data)
    occupied = heterogeneity.occupied(data.quantity)
    y = log_level(data)[occupied]
    effect = np.linalg.lstsq(data.covariates.T[occupied], y - y.mean(), rcond=None)[0]
    common = {
        "effect": np.linalg.solve(data.typical.effect_root, effect),
        "group_sd": np.log(0.3 * data.typical.spread),
        "price_elasticity_sd": np.log(0.2),
    }
    for start in heterogeneity.starting_values(data):
        if data.level is not None:
            start |= {BY_LEVEL: start["price_elasticity"], "price_elasticity": 0.0}
        yield common | start


def with_standard_effects(posterior: P, modes: list[Mode]) -> tuple[P, list[Mode]]:
    """The same posterior, in coordinates where the absorbed effects are standard normals.

    They come last, and the modes' normal approximations then leave them out.
    """
    target = inner_target(posterior)
    absorbing = target.tuning.get("absorbing")
    last = [site for site in target.sites if site.name not in target.hidden][-1]
    if absorbing is None or last != Site(ABSORBED, absorbing.offset.shape, last.shape, "real"):
        return posterior, modes
    position, _, root = modes[0]
    position = position[: target.size]
    head = target.size - len(absorbing.offset)
    positions = np.vstack([position, position + 1e-4 * root.T[:head]])
    values = constrain_each(target, positions)
    given = [
        conditions({name: x[row] for name, x in values.items()}, target.split(each))
        for row, each in enumerate(positions)
    ]
    # Both are linear in the standard normals of the mode's approximation, so this is a regression.
    at_mode, *moved = (np.concatenate(list(each.values())) for each in given)
    rises = (np.array(moved) - at_mode) / 1e-4
    slope = np.linalg.lstsq(rises, root[head:, :head].T, rcond=1e-6)[0].T
    left = np.hstack([root[head:, :head] - slope @ rises.T, root[head:, head:]])
    sizes = {name: len(x) for name, x in given[0].items()}
    more = np.split(absorbing.root @ slope, np.cumsum(list(sizes.values()))[:-1], axis=1)
    slopes = dict(zip(sizes, more, strict=True))
    for name, old in absorbing.slopes.items():
        if name in slopes and old.shape == slopes[name].shape:
            slopes[name] = slopes[name] + old
    standard = Absorbing(
        absorbing.offset + absorbing.root @ (position[head:] - slope @ at_mode),
        slopes,
        absorbing.root @ np.linalg.cholesky(left @ left.T),
    )
    return _retuned(posterior, absorbing=standard), [
        Mode(
            np.where(np.arange(len(mode.position)) < head, mode.position, 0),
            mode.log_density + np.log(np.diag(mode.root)[head:]).sum(),
            mode.root[:head, :head],
        )
        for mode in modes
    ]
