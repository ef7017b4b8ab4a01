"""A cheap, smooth approximation to what a tariff does to welfare, use and revenue.

It runs the function behind `respond` on a stratified sample of bills, at a few posterior draws.
A bill's outcomes depend on its own tariff alone, so one finite difference for each row of entries
gives every derivative. That compiles several times as fast as automatic differentiation. A bill
that spans seasons counts here as wholly in one of them, and the search corrects for that.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array, PRNGKeyArray
from scipy.special import ndtri

from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws
from demandzoo.models.block_rate.design.levers import Levers
from demandzoo.models.block_rate.questions.responses import Situation, expected_outcomes
from demandzoo.models.common.programs import Program, each_draw

LOSS, USE, FIXED_SHARE = range(3)
REVENUE = slice(3, None)
"""The outcomes: the loss over today's revenue, the relative change in use, the fixed charges'
share of the new revenue, and the relative change in each class's revenue."""
Surrogate = Callable[[Levers, np.ndarray], tuple[np.ndarray, np.ndarray]]
_STEP = 1e-6  # of a finite difference, relative to the entry's scale


class Sample(NamedTuple):
    """Some bills, and how many of each class each stands for."""

    rows: np.ndarray
    weights: np.ndarray  # [class, bill]

    @classmethod
    def of(cls, rows: np.ndarray, weights: np.ndarray, classes: np.ndarray) -> "Sample":
        return cls(rows, weights * (classes[rows] == np.arange(classes.max() + 1)[:, None]))

    @classmethod
    def whole(cls, classes: np.ndarray) -> "Sample":
        return cls.of(np.arange(len(classes)), np.ones(len(classes)), classes)


def stratified_sample(levers: Levers, classes: np.ndarray, level: np.ndarray, count: int) -> Sample:
    """Bills evenly spread by `level` within each class and tariff."""
    strata = classes if levers.many else classes * len(levers.ids) + levers.which
    rows = []
    weights = []
    for stratum in np.unique(strata):
        members = np.flatnonzero(strata == stratum)
        members = members[np.argsort(level[members], kind="stable")]
        for part in np.array_split(
            members, min(len(members), max(6, count * len(members) // len(strata)))
        ):
            rows.append(part[len(part) // 2])
            weights.append(len(part))
    return Sample.of(np.array(rows), np.array(weights, float), classes)


def _expected(
    program: Program, values: Values, _: PRNGKeyArray, before: Situation, after: Situation
) -> Array:
    found = expected_outcomes(program, values, before, after, None, True)
    fixed = after.schedule.intercept[0]
    return jnp.stack([-found["surplus"], found["use"], fixed, found["revenue"]])


def _directions(levers: Levers) -> np.ndarray:
    """[direction, row, tariff]: the small move that each row of entries is differenced along.

    A price moves with all the later ones, and away from the one before it. So no step in price
    changes its sign, which it otherwise would where two prices have become equal.
    """
    blocks = levers.blocks
    directions = _STEP * np.eye(len(levers.today))[..., None] * levers.scale
    signs = np.where(np.diff(levers.today[:blocks], axis=0, prepend=0) < 0, -1, 1)
    steps = _STEP * levers.scale[:blocks].max(0) * signs * (levers.scale[:blocks] > 0)
    directions[:blocks, :blocks] = np.triu(np.ones((blocks, blocks)))[..., None] * steps[:, None]
    return directions


def surrogate_of(
    program: Program,
    draws: Draws,
    now: Situation,
    sample: Sample,
    levers: Levers,
    probability: float | None,
) -> Surrogate:
    """The function from a vector of levers to the outcomes and their Jacobian.

    With `probability`, revenue is the amount that is reached with that probability, by a normal
    approximation over the draws. It starts to compile at once, on another core.
    """
    rows, by_class = sample
    which = levers.which[rows]
    before = now.take(rows).under(levers.schedule_by_bill(levers.today[:, which], rows))
    directions = _directions(levers)[..., which]
    key = random.key(0)
    # Each total is one of a bill's four outcomes, under one row of weights.
    source = np.minimum(np.arange(REVENUE.start + len(by_class)), REVENUE.start)
    weights = np.vstack([*[by_class.sum(0)] * REVENUE.start, by_class])

    each_draw.ahead(
        _expected, program, draws, key, before, before.facing(before.schedule, before.income)
    )

    def weighted(entries: np.ndarray) -> np.ndarray:
        """[draw, total, bill]: what each bill adds to each total."""
        schedule = levers.schedule_by_bill(entries, rows)
        after = before.facing(schedule, before.income)
        by_bill = each_draw(_expected, program, draws, key, before, after)
        return np.nan_to_num(by_bill)[:, source] * weights

    @functools.lru_cache(4)
    def totals(packed: bytes) -> np.ndarray:
        """[draw, total, 1 + entry]: each total, and its derivative in each entry of each bill."""
        entries = np.frombuffer(packed).reshape(directions.shape[1:])
        level = weighted(entries)
        slopes = np.zeros((len(entries), *level.shape))
        for row, direction in enumerate(directions):
            if (step := direction[row]).any():
                slopes[row] = (weighted(entries + direction) - level) / np.where(step, step, np.inf)
        slopes[: levers.blocks - 1] -= slopes[1 : levers.blocks].copy()  # each price by itself
        by_entry = np.moveaxis(slopes, 0, 2).reshape(*level.shape[:2], -1)
        return np.concatenate([level.sum(2, keepdims=True), by_entry], axis=2)

    @functools.cache
    def today() -> np.ndarray:
        """What each total is divided by."""
        found = weighted(levers.today[:, which]).sum(2, keepdims=True)
        found[:, LOSS] = found[:, REVENUE].sum(1)
        found[:, FIXED_SHARE] = 1
        return found

    def outcomes(levers: Levers, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = totals(np.asarray(levers.entries(x))[:, which].tobytes())
        shares = found / today()
        shares[:, USE, 0] -= 1
        shares[:, REVENUE, 0] -= 1
        revenue = found[:, REVENUE].sum(1)
        shares[:, FIXED_SHARE] /= revenue[:, :1]
        shares[:, FIXED_SHARE, 1:] -= shares[:, FIXED_SHARE, :1] * revenue[:, 1:] / revenue[:, :1]
        mean = shares.mean(0)
        if probability is not None:
            gaps = shares[:, REVENUE] - mean[REVENUE]
            sd = np.sqrt(np.mean(gaps[..., :1] ** 2, axis=0) + 1e-12)
            mean[REVENUE] -= ndtri(probability) * (gaps[..., :1] * gaps).mean(0) / sd
        moved = levers.lever[:, which].ravel()
        scale = levers.scale[:, which].ravel()
        jacobian = [np.bincount(moved, slope * scale, levers.size) for slope in mean[:, 1:]]
        return mean[:, 0], np.array(jacobian)

    return outcomes
