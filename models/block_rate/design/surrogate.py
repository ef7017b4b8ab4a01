"""A cheap, differentiable approximation to what a tariff does to welfare, use and revenue.

It runs the function behind `respond` on a stratified sample of bills, at a few posterior draws.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import ndtri

from demandzoo.kernels.cores import compiled
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws
from demandzoo.models.block_rate.design.levers import Levers
from demandzoo.models.block_rate.inputs.data import falls_in
from demandzoo.models.block_rate.questions.responses import Situation, expected_outcomes
from demandzoo.models.common.programs import Program

LOSS, USE, REVENUE = range(3)
"""The outcomes, each as a share of today's revenue or use."""
Surrogate = Callable[[Levers, np.ndarray], tuple[np.ndarray, np.ndarray]]


def stratified_sample(
    levers: Levers, level: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Bills evenly spread by `level` within each tariff, and how many each stands for."""
    strata = 0 * levers.which if levers.many else levers.which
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
    return np.array(rows), np.array(weights, float)


def surrogate_of(
    program: Program,
    draws: Draws,
    now: Situation,
    sample: tuple[np.ndarray, np.ndarray],
    levers: Levers,
    probability: float | None,
) -> Surrogate:
    """The function from a vector of levers to the three outcomes and their Jacobian.

    `sample` is the rows of some bills, and their weights. With `probability`, revenue is the amount
    that is reached with that probability, by a normal approximation over the draws.
    """
    rows, weights = sample
    before = now.take(rows)
    falls = falls_in(np.asarray(levers.schedule(levers.today, rows).price))
    entries_today = levers.today[:, levers.which[rows]]
    place = np.arange(len(rows))
    finite = np.isfinite(entries_today)
    one_tariff_a_bill = dataclasses.replace(levers, which=place, stretch=levers.stretch[rows])

    def one_draw(entries: Array, values: Values) -> Array:
        """Each outcome's total, and then its derivative in each entry of each bill's tariff."""

        def total(entries: Array, name: str) -> Array:
            whole = one_tariff_a_bill.schedule(jnp.where(finite, entries, np.inf), place)
            after = before.facing(whole, before.income).with_falls(falls)
            found = expected_outcomes(program, values, before, after, None, name == "surplus")
            return found[name] @ weights

        outcomes = []
        for name, sign in (("surplus", -1), ("use", 1), ("revenue", 1)):
            value, gradient = jax.value_and_grad(total)(entries, name)
            outcomes.append(sign * jnp.append(value, gradient))
        return jnp.stack(outcomes)

    @compiled
    def every_draw(entries: Array, draws: Draws) -> Array:
        return jax.lax.map(functools.partial(one_draw, entries), draws)

    @functools.lru_cache(4)
    def totals(entries: bytes) -> np.ndarray:
        return np.nan_to_num(
            np.array(every_draw(np.frombuffer(entries).reshape(entries_today.shape), draws))
        )

    today = totals(np.where(finite, entries_today, 1).tobytes())[:, [REVENUE, USE, REVENUE], :1]

    def outcomes(levers: Levers, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        entries, moved, scale = (
            part[:, levers.which[rows]] for part in (levers.entries(x), levers.lever, levers.scale)
        )
        shares = totals(np.where(finite, entries, 1).tobytes()) / today
        shares[:, [USE, REVENUE], 0] -= 1
        mean = shares.mean(0)
        if probability is not None:
            gaps = shares[:, REVENUE] - mean[REVENUE]
            sd = np.sqrt(np.mean(gaps[:, 0] ** 2) + 1e-12)
            mean[REVENUE] -= ndtri(probability) * (gaps[:, :1] * gaps).mean(0) / sd
        jacobian = [np.bincount(moved.ravel(), x * scale.ravel(), levers.size) for x in mean[:, 1:]]
        return mean[:, 0], np.array(jacobian)

    return outcomes
