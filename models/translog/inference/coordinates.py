"""Coordinates for NUTS, and starting values.

A gap scales as 1/β_kk, which makes a funnel when β is small. So each gap is measured in shares, as
−β_kk·z. Where coherency makes β negative definite, −β is factored as UDU', with log D
free and the goods in order of their own-price effects. U then says where the spending on an
unbought good goes, which the data fix however small that good's effect is.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from demandzoo.kernels.households import Goods
from demandzoo.kernels.translog.density import System
from demandzoo.kernels.translog.quantiles import areas_of, gaps_at
from demandzoo.kernels.translog.restrictions import completed, symmetric
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.surveys.cluster_coordinates import place_effects
from demandzoo.models.common.target import Placing
from demandzoo.models.translog.coherency import coherency_of
from demandzoo.models.translog.corners import corners_of
from demandzoo.models.translog.inputs.data import Survey, site_shapes


def _triangle(data: Survey) -> tuple[np.ndarray, np.ndarray]:
    """The entries of β that the site `centred_beta` holds."""
    return np.triu_indices(data.log_prices.shape[1], int(data.linear))


def shares_per_gap(values: Values | Draws, data: Survey) -> Array:
    """By good, the share that a unit of gap stands for; one if the program has no such β."""
    goods = data.log_prices.shape[1]
    if jnp.shape(values.get("centred_beta", 0.0))[-1:] != _triangle(data)[0].shape:
        return jnp.ones(goods)
    beta = symmetric(jnp.asarray(values["centred_beta"]), goods, data.linear)
    return jnp.asarray(corners_of(data).shares_per_gap(beta))


def _system(values: Values, data: Survey) -> System:
    """The shipped program's linear system with Student errors, without any Engel curves."""
    goods = data.log_prices.shape[1]
    effect = completed(values.get("centred_effect", jnp.zeros((0, goods - 1))))
    intercept = completed(values["centred_alpha"], 1.0)[None] + data.demographics @ effect
    beta = symmetric(values["centred_beta"], goods, True)
    prices = jnp.asarray(data.log_prices)
    covariance = values["centred_covariance"]
    freedom = values["error_freedom"]
    return System(intercept, beta, covariance, prices, beta, None, freedom)


def held_of(gaps: Goods, values: Values, tuning: Values, data: Survey) -> Array:
    """What `plain` takes as `tuning["held"]`: the gaps in shares, or else as quantiles."""
    if "quantiles" in tuning:
        areas = areas_of(_system(values, data), jnp.asarray(data.shares), gaps)
        return areas[data.zeros.row, data.zeros.good]
    return (gaps * shares_per_gap(values, data)[None])[data.zeros.row, data.zeros.good]


def plain(name: str, at: Placing) -> tuple[Array, Array] | None:
    """Place the gaps and any clusters' effects, and leave other sites to NumPyro.

    A sampler that draws the gaps between its steps passes them as `tuning["held"]`.
    """
    if name != "gap" or not at.are("positive", name):
        return place_effects(name, at)
    if "quantiles" in at.tuning:
        shares = jnp.asarray(at.data.shares)
        where = at.data.zeros[:2]
        areas = jnp.full(shares.shape, 0.5).at[where].set(at.tuning["held"])
        gaps, log_jacobian = gaps_at(_system(at.values, at.data), shares, areas)
        return gaps[where], log_jacobian
    scale = shares_per_gap(at.values, at.data)[at.data.zeros.good]
    if "held" in at.tuning:
        return at.tuning["held"] / scale, -jnp.log(scale)
    log_gap = at.free[name] - jnp.log(scale)
    return jnp.exp(log_gap), log_gap


def definite(name: str, at: Placing) -> tuple[Array, Array] | None:
    """As `plain`, and place β so that it is negative definite.

    −β = L + rr'/e'r, where L is semidefinite with Le = 0. The row sums r = −βe are positive, or
    absent in the linear form.
    """
    if name != "centred_beta":
        return plain(name, at)
    size = at.data.log_prices.shape[1] - 1
    free = at.free[name]
    lower = jnp.eye(size).at[np.tril_indices(size, -1)].set(free[size : size * (size + 1) // 2])
    places = jnp.argsort(at.tuning["order"])
    negative = completed(completed((lower * jnp.exp(free[:size])[None]) @ lower.T).T)
    negative = negative[places][:, places]
    jacobian = jnp.arange(size, 0, -1) @ free[:size]
    if not at.data.linear:
        sums = jnp.exp(free[-size - 1 :])
        negative += jnp.outer(sums, sums) / sums.sum()
        jacobian += free[-size - 1 :].sum()
    return (coherency_of(at.data).upper_bound() - negative)[_triangle(at.data)], jacobian


def definite_start(slopes: np.ndarray, data: Survey) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `definite`, and the order of the goods that it is for."""
    beta = symmetric(jnp.asarray(slopes), data.shares.shape[1], data.linear)
    negative = np.array(coherency_of(data).upper_bound() - beta)
    sums = np.empty(0) if data.linear else negative.sum(1)
    if not data.linear:
        negative -= np.outer(sums, sums) / sums.sum()
    order = np.argsort(np.diag(negative))
    root = np.linalg.cholesky(negative[np.ix_(order[:-1], order[:-1])])
    lower = (root / np.diag(root))[np.tril_indices(len(root), -1)]
    return np.concatenate([2 * np.log(np.diag(root)), lower, np.log(sums)]), order


def start(data: Survey, rng: np.random.Generator, spread: float = 0.3) -> Draws:
    """Random, coherent values of every shipped site. `spread` is the log sd of β's diagonal.

    β has nearly the linear form, because β = −cI would make D negative on real budgets.
    """
    shares = data.shares
    goods = data.shares.shape[1]
    own_price = np.diag(np.linalg.lstsq(data.log_prices, shares - shares.mean(0), rcond=None)[0])
    size = np.maximum(-own_price, 0.1 * shares.mean(0)) * np.exp(rng.normal(0, spread, goods))
    beta = np.outer(size, size) / size.sum() - np.diag(size)
    if not data.linear:
        beta -= np.diag(size) * min(0.05, 0.2 / np.abs(data.log_prices @ size).max(initial=1e-9))
    per_gap = corners_of(data).shares_per_gap(beta)
    values = data.structure.guess() | {
        "centred_alpha": shares.mean(0)[:-1],
        "centred_effect": np.zeros((data.demographics.shape[1], goods - 1)),
        "centred_beta": np.tile(beta[_triangle(data)], (*data.structure.group_shape, 1)),
        "centred_covariance": data.typical.share_spread * np.exp(rng.normal(0, 0.3)),
        "gap": (0.5 * shares.std(0) / per_gap)[data.zeros.good],
    }
    if data.engel_scales is not None:
        values["centred_engel"] = np.zeros((len(data.engel_scales), goods - 1))
    if data.student:
        values["error_freedom"] = np.array(6 * np.exp(rng.normal(0, 0.3)))
    return {name: value for name, value in values.items() if name in site_shapes(data)}
