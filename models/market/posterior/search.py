"""Choosing coordinates for the data at hand, and finding a start with positive costs."""

import itertools
import math
from typing import Self

import jax
import numpy as np

from demandzoo.kernels.approximations.climbing import evaluate
from demandzoo.kernels.approximations.modes import NO_START, Mode, find_modes
from demandzoo.kernels.cores import compiled
from demandzoo.kernels.trees import pytree
from demandzoo.models.common.inputs import Program
from demandzoo.models.common.programs import Site
from demandzoo.models.common.target import Coordinates, Target
from demandzoo.models.market.inputs.data import Markets
from demandzoo.models.market.posterior import coordinates
from demandzoo.models.tables.errors import DataError, first_few

_LATENT = ("mean_utility", "nodes")
_MOST_DENSE = 60  # demand shocks that get a dense metric


@pytree
class MarketTarget(Target):
    def on(self, data: object) -> Self:
        """Other data must have the same rows, since the coordinates hold their regressors."""
        shapes = [
            (jax.tree.structure(x), *map(np.shape, jax.tree.leaves(x))) for x in (data, self.data)
        ]
        if shapes[0] != shapes[1]:
            raise DataError(
                "This kernel takes only data with the markets, products and options of "
                "`model.data`. Build another model for these."
            )
        return Target.on(self, data)


def _logit(data: Markets) -> tuple[np.ndarray, float]:
    """A plain logit at the typical price taste: its tastes, and the variance of its shocks."""
    observed = data.observed_shares
    if data.sales is not None:
        observed = (data.sales + 0.5) / (data.counts[1][:, None] + 1)
    observed = np.where(data.arrays.sold, observed, 0)
    outside = np.maximum(1 - observed.sum(1, keepdims=True), 1e-6)
    income = np.average(data.arrays.income, 1, data.arrays.weight)[:, None]
    ratio = data.arrays.prices / income
    term = -np.log1p(-np.minimum(ratio, 0.9)) if data.price_term == "log-income" else ratio
    y = np.log(data.rows(observed / outside))
    x = data.rows(data.arrays.characteristics)
    tastes = np.linalg.lstsq(x, y + data.typical.price_taste * data.rows(term), rcond=None)[0]
    both = np.column_stack([x, data.rows(term)])
    left = y - both @ np.linalg.lstsq(both, y, rcond=None)[0]
    return tastes, float(left @ left / max(len(y) - both.shape[1], 1))


def _sampling_noise(data: Markets) -> np.ndarray:
    """For each product, the variance of its log sales relative to that of the demand shocks."""
    if data.sales is None:
        return np.zeros(1)
    noise = 1 / (data.rows(data.sales) + 0.5)
    return noise / max(_logit(data)[1] - np.median(noise), 1e-6)


def _coordinates_for(data: Markets) -> Coordinates:
    if data.instruments is not None:
        return coordinates.moments
    noise = _sampling_noise(data)
    # As in the paper: a few products, whose shocks are lost in the noise of their counts.
    if len(data.slots) <= 20 and noise.min() > 0.5 and data.rows(data.counts[0]).min() > 0:
        return coordinates.few_sales
    return coordinates.noisy_sales if noise.sum() > 0.5 else coordinates.many_sales


def target_of(program: Program, sites: tuple[Site, ...], data: Markets) -> Target:
    """The posterior with any nodes held. Tastes come first, then regressions, then latent δ."""
    last = (*coordinates.REGRESSION_SITES, *_LATENT)
    ordered = sorted(sites, key=lambda site: last.index(site.name) if site.name in last else -1)
    held = ["nodes"] if data.latent_nodes else []
    hidden = ["tastes", "implied", *held]
    if data.has_supply_moments:
        hidden.append("log_cost")
    if data.sales is None:
        hidden.append("mean_utility")
    return MarketTarget(
        program,
        tuple(s._replace(free_shape=(0,)) if s.name in held else s for s in ordered),
        _coordinates_for(data),
        data,
        {} if data.row_counts is None or data.instruments else {"shocks": data.row_counts},
        coordinates.tuning_for(data),
        hidden=tuple(hidden),
    )


def _size(target: Target, without: tuple[str, ...]) -> int:
    """The number of coordinates, not counting those of the sites in `without`."""
    return sum(math.prod(site.free_shape) for site in target.sites if site.name not in without)


def fitted_coordinates(target: Target) -> int | None:
    """How many coordinates a proposal must be fitted in, or None if NUTS is the better choice."""
    data = target.data
    if data.latent_nodes or target.coordinates in (coordinates.few_sales, coordinates.noisy_sales):
        return None  # independent draws of the latent variables would seldom be accepted
    nearly_normal = data.instruments is not None or (
        data.arrays.sold.sum() >= 200 and not data.student
    )
    return _size(target, _LATENT + (coordinates.REGRESSION_SITES if nearly_normal else ()))


def _free_covariance(spread: float, size: int) -> np.ndarray:
    """The coordinates of uncorrelated tastes whose sds are `spread` times the typical ones."""
    return np.append(np.full(size, -np.log(spread)), np.zeros(size**2))


def moment_starts(target: Target) -> list[np.ndarray]:
    """Starts with narrow and wide tastes. With no random taste, the moments have one mode."""
    size = len(target.data.on_price)
    price_taste = 2.0 if target.data.has_supply_moments else 1.0  # so that costs are positive
    starts = []
    for spread in (0.3, 1.0) if size else (0.3,):
        covariance = _free_covariance(spread, size)
        tastes = {"taste_sd": np.array(spread), "taste_covariance": covariance}
        starts.append(target.join(tastes | {"price_taste": price_taste}))
    return starts


def _rising_price_tastes(target: Target, spread: float) -> list[np.ndarray]:
    """Positions with ever more elastic demand, and tastes of `spread` times the typical sd."""
    data = target.data
    sd = spread * data.typical.taste_sd
    free = {"taste_sd": np.log(sd), "taste_covariance": _free_covariance(spread, len(sd))}
    if target.coordinates is coordinates.few_sales:
        free |= {"taste_mean": _logit(data)[0], "demand_shock_sd": np.log(0.05)}
    elif target.coordinates is coordinates.noisy_sales:
        tastes, variance = _logit(data)
        free |= {"taste_mean": tastes, "demand_shock_sd": np.log(variance) / 2}
    return [target.join(free | {"price_taste": step}) for step in np.arange(0, 7, 0.5)]


def modes_of(target: Target, markets: list[str], rng: np.random.Generator) -> list[Mode]:
    """The likelihood's modes. Costs turn positive as the price taste grows, so starts raise it."""
    data = target.data
    spreads = [0.3, 1.0] if len(data.on_price) else [0.3]
    if data.arrays.sold.size * data.arrays.income.shape[1] >= 100_000:
        spreads = [0.5]
    starts = []
    for spread in spreads:
        tries = _rising_price_tastes(target, spread)
        # Later tries are seldom needed, and their shares can be slow to invert.
        in_pairs = (evaluate(target, tries[n : n + 2]).log_density for n in range(0, len(tries), 2))
        log_densities = itertools.chain.from_iterable(in_pairs)
        feasible = (n for n, log_density in enumerate(log_densities) if log_density > -np.inf)
        first = next(feasible, None)
        if first == 0:
            starts.append(tries[0])
        elif first is not None:  # one more step keeps clear of the edge
            starts.append(tries[min(first + 1, len(tries) - 1)])
    if not starts:
        _refuse_failed_markets(target, tries[-1], markets)
    size = _size(target, _LATENT if len(data.slots) > _MOST_DENSE else ())
    return find_modes(target, starts or tries[:1], rng, size)


def _refuse_failed_markets(target: Target, position: np.ndarray, markets: list[str]) -> None:
    """Name the markets to blame, if the priors are not."""

    def traced(target: Target, position: jax.Array) -> list[jax.Array]:
        trace = target.trace(position)[0]
        if not {"mean_utility", "implied"} <= trace.keys():
            raise DataError(NO_START)
        return [trace["mean_utility"]["value"], trace["implied"]["value"].log_cost]

    market = np.array(markets)[target.data.slots // target.data.arrays.sold.shape[1]]
    rules = ("the share inversion fails", "no price taste gives positive costs")
    for rule, values in zip(rules, compiled(traced)(target, position), strict=True):
        if (bad := ~np.isfinite(values)).any():
            names = first_few(dict.fromkeys(market[np.asarray(bad)]))
            raise DataError(
                f"In market {names}, {rule}. Check its shares, prices and agents. {NO_START}"
            )
