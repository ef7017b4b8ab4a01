"""What a translog posterior says about demand, zeros and welfare.

Expectations over the errors are simulated afresh in each draw, in stratified sets, and one draw at
a time, so that memory does not grow with draws × households.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import ndtri
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.cores import with_static
from demandzoo.kernels.normal import open_uniform
from demandzoo.kernels.translog.corners import choose, log_compensation
from demandzoo.kernels.translog.density import Goods, concave, globally_coherent
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.programs import Program, each_draw, trace_at
from demandzoo.models.tables.errors import DataError
from demandzoo.models.translog.coordinates import shares_per_gap
from demandzoo.models.translog.data import Survey

_SIMULATED = 10_000  # households in each draw, at least
_MOST_CELLS = 60_000_000


class Population(NamedTuple):
    """Households to simulate. A table of few households is repeated."""

    data: Survey
    budget: Any  # [household]
    group: Any  # [household]
    size: Any  # [group], the number of households


def population(data: Survey, budget: np.ndarray, codes: np.ndarray, least: int = 2) -> Population:
    size = np.bincount(codes)
    copies = max(math.ceil(_SIMULATED / len(codes)), least)
    rows = np.repeat(np.arange(len(codes)), copies)
    repeated = data._replace(
        shares=None, log_prices=data.log_prices[rows], demographics=data.demographics[rows]
    )
    return Population(repeated, budget[rows], codes[rows], size * 1.0)


def _market(program: Program, values: Values, key: PRNGKeyArray, data: Survey) -> tuple[Any, Goods]:
    """The system, and its numerators with errors in opposite pairs."""
    law = trace_at(program, data, values)["shares"]["fn"]
    rows, goods = law.event_shape
    half = ndtri(open_uniform(key, ((rows + 1) // 2, goods - 1)))
    normal = jnp.stack([half, -half], axis=1).reshape(-1, goods - 1)[:rows]
    return law.system, law.system.at_market_prices(law.errors_from(normal))


def _averages(found: Values, solved: Array, people: Population) -> Values:
    """Each group's mean over the households whose choice could be solved."""

    def total(values: Array) -> Array:
        kept = jnp.where(solved.reshape(-1, *[1] * (values.ndim - 1)), values, 0)
        return jax.ops.segment_sum(kept, people.group, len(people.size))

    means = {name: total(x * 1.0) / total(jnp.ones_like(x, float)) for name, x in found.items()}
    return means | {"unsolved": (~solved).mean(dtype=float)}


def _shares(program: Program, values: Values, key: PRNGKeyArray, people: Population) -> Values:
    system, market = _market(program, values, key, people.data)
    choice = choose(market, system.beta, people.data.tobit)
    found = {"share": choice.shares, "probability_of_zero": choice.shares == 0}
    return _averages(found, choice.solved, people)


def _elasticities(
    program: Program, values: Values, key: PRNGKeyArray, people: Population
) -> Values:
    system, market = _market(program, values, key, people.data)
    shares, _, _, slopes, solved = choose(market, system.beta, people.data.tobit)
    budget = people.budget[:, None]
    marginal = budget * (shares - slopes.sum(2))
    found = {
        "spending": budget * shares,
        "slopes": budget[..., None] * slopes,
        "compensation": marginal[:, :, None] * shares[:, None],
    }
    means = _averages(found, solved, people)
    spending = means["spending"][..., None]
    marshallian = means["slopes"] / spending - jnp.eye(len(system.beta))[None]
    return {
        "marshallian": marshallian,
        "hicksian": marshallian + means["compensation"] / spending,
        "budget": -marshallian.sum(2),
        "unsolved": means["unsolved"],
    }


def _change(
    program: Program,
    values: Values,
    key: PRNGKeyArray,
    people: Population,
    change: Array,
    tax: Array,
) -> Values:
    data, budget = people.data, people.budget[:, None]
    system, market = _market(program, values, key, data)
    shift = jnp.broadcast_to(jnp.log1p(change) + jnp.log1p(tax), market.shape)
    _, moved = _market(program, values, key, data._replace(log_prices=data.log_prices + shift))
    old, new = (choose(each, system.beta, data.tobit) for each in (market, moved))
    found = {
        "budget": budget,
        "spending_before": budget * old.shares,
        "spending_after": budget * new.shares,
        "zero_before": old.shares == 0,
        "zero_after": new.shares == 0,
    }
    solved, private = old.solved & new.solved, {}
    private["tax_revenue"] = found["spending_after"] @ (tax / (1 + tax))
    if not data.tobit:
        rise = log_compensation(market, shift, system.beta, data.linear)
        private["compensating_variation"] = people.budget * jnp.expm1(rise)
        solved &= jnp.isfinite(rise)
    return _averages(found | private, solved, people)


def _simulate(
    work: Callable[..., Values], cells: int, program: Program, draws: Draws, seed: int, *given: Any
) -> Draws:
    groups = len(given[0].size)
    if cells * groups * len(next(iter(draws.values()))) > _MOST_CELLS:
        raise DataError(
            f"{groups:,} sets of results are too many. Ask for fewer, or lower `draws`."
        )
    found = each_draw(work, program, draws, jax.random.key(seed), *given)
    return {name: np.asarray(values) for name, values in found.items()}


def shares(program: Program, draws: Draws, seed: int, people: Population) -> Draws:
    return _simulate(_shares, 2 * people.data.log_prices.shape[1], program, draws, seed, people)


def elasticities(program: Program, draws: Draws, seed: int, people: Population) -> Draws:
    cells = 2 * people.data.log_prices.shape[1] ** 2
    return _simulate(_elasticities, cells, program, draws, seed, people)


def changes(
    program: Program,
    draws: Draws,
    seed: int,
    people: Population,
    change: np.ndarray,
    tax: np.ndarray,
) -> Draws:
    return _simulate(_change, 4 * len(tax), program, draws, seed, people, change, tax)


@with_static("program")
def draw_gaps(program: Program, draws: Draws, key: PRNGKeyArray, data: Survey) -> Array:
    """Gaps for each draw, as [draw, zero], by sweeps that start from the last draw's."""

    def one(held: Array, each: tuple[Values, PRNGKeyArray]) -> tuple[Array, Array]:
        values, keys = each[0], jax.random.split(each[1], 15)
        scale = shares_per_gap(values, data)[data.zeros.good]
        law = trace_at(program, data, values | {"gap": held / scale})["shares"]["fn"]
        gaps = jax.lax.fori_loop(0, len(keys), lambda i, z: law.next_gaps(keys[i], z), law.gaps)
        gap = gaps[data.zeros.row, data.zeros.good]
        return gap * scale, gap

    keys = jax.random.split(key, len(next(iter(draws.values()))))
    return jax.lax.scan(one, 0.5 * data.shares.std(0)[data.zeros.good], (draws, keys))[1]


def _curvature(program: Program, values: Values, _: PRNGKeyArray, data: Survey) -> Values:
    system = trace_at(program, data, values)["shares"]["fn"].system
    return {
        "not_concave": ~concave(system.beta, data.linear),
        "not_global": ~globally_coherent(system.beta, data.linear),
    }


def coherency(
    program: Program, draws: Draws, data: Survey, rejected: np.ndarray | None
) -> pd.Series:
    """The statistics of the paper's Tables 2 and 7."""
    found = each_draw(_curvature, program, draws, jax.random.key(0), data._replace(shares=None))
    # The paper draws until one is coherent, so its count is the length of a run of rejections.
    runs = pd.Series(
        [] if rejected is None else np.diff(np.flatnonzero(~rejected)) - 1, dtype=float
    )
    statistics = {
        "rejected_share": np.nan if rejected is None else rejected.mean(),
        **{f"rejections_{name}": runs.agg(name) for name in ("mean", "median", "std", "max")},
        "not_globally_coherent": float(found["not_global"].mean()),
        "positive_eigenvalue": float(found["not_concave"].mean()),
    }
    return pd.Series(statistics, name="value").rename_axis("statistic")
