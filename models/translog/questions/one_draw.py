"""What a translog posterior says about demand, zeros and welfare.

Expectations over the errors are simulated afresh in each draw, in stratified sets, and one draw at
a time, so that memory does not grow with draws × households.
"""

import math
from collections.abc import Callable
from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from demandzoo.kernels.cores import with_static
from demandzoo.kernels.layouts import STATIC
from demandzoo.kernels.normal import open_uniform
from demandzoo.kernels.translog.corners import log_compensation
from demandzoo.kernels.translog.density import Goods, concave, globally_coherent
from demandzoo.kernels.translog.marginal import log_marginals
from demandzoo.kernels.trees import Values, new_views, pytree
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.programs import Program, each_draw
from demandzoo.models.tables.errors import DataError
from demandzoo.models.translog.distribution import BudgetShares, keeps, law_at
from demandzoo.models.translog.inference.coordinates import shares_per_gap
from demandzoo.models.translog.inference.gibbs import gap_prior
from demandzoo.models.translog.inputs.arguments import Households
from demandzoo.models.translog.inputs.data import Survey

_SIMULATED = 10_000  # households in each draw, at least
_MOST_CELLS = 60_000_000


@pytree
class Population:
    """Households to simulate, each with `copies` sets of errors."""

    data: Survey
    budget: np.ndarray  # [household]
    weight: np.ndarray  # [household]
    group: np.ndarray  # [household]
    groups: int = field(metadata=STATIC)
    copies: int = field(metadata=STATIC)


@pytree
class Change:
    """Proportional changes of price, and tax rates, by good."""

    price: np.ndarray
    tax: np.ndarray
    welfare: bool = field(metadata=STATIC)


def population(households: Households, codes: np.ndarray, least: int = 2) -> Population:
    copies = max(math.ceil(_SIMULATED / len(codes)), least)
    budget = np.exp(households.log_budget)
    return Population(
        new_views(households.data), budget, households.weights, codes, int(codes.max()) + 1, copies
    )


def _numerators(law: BudgetShares, key: PRNGKeyArray, copies: int) -> Goods:
    """At market prices, with each household's copies together and errors in opposite pairs."""
    rows, goods = law.event_shape
    half = ndtri(open_uniform(key, ((rows * copies + 1) // 2, goods - 1)))
    # Gamma draws are slow, and a few thousand serve any number of households.
    half *= jnp.resize(law.spreads(key, min(len(half), 2003)), (len(half), 1))
    normal = jnp.stack([half, -half], axis=1).reshape(-1, goods - 1)[: rows * copies]
    errors = jax.vmap(law.errors_from, 1, 1)(normal.reshape(rows, copies, -1))
    return (law.system.at_market_prices()[:, None] + errors).reshape(-1, goods)


def _choices(
    program: Program, values: Values, key: PRNGKeyArray, people: Population, shift: Array
) -> tuple[Float[Array, "household copy good"], Bool[Array, "household copy"]]:
    """The program's shares once log(price/budget) has shifted, and which could be solved.

    Every answer about demand comes from here. The program runs on the households as they are, so
    that any values of its own still line up with them.
    """
    data = people.data._replace(log_prices=people.data.log_prices + jnp.atleast_2d(shift))
    law = law_at(program, data, values)
    shape = (len(people.budget), people.copies)
    if not keeps(law, "choice", "sample"):
        shares = jax.vmap(law.sample, out_axes=1)(jax.random.split(key, people.copies))
        return shares, jnp.isfinite(shares).all(2)
    prices = jnp.repeat(law.system.log_prices, people.copies, 0)
    choice = law.choice_at(_numerators(law, key, people.copies), prices)[0]
    return choice.shares.reshape(*shape, -1), choice.solved.reshape(shape)


def _averages(outcomes: Values, solved: Array, people: Population) -> Values:
    """Each group's weighted mean of [household, copy, ...] arrays, over the solved choices."""
    means = {"unsolved": (~solved).mean(dtype=float)}
    for name, outcome in outcomes.items():
        kept = solved.reshape(*solved.shape, *[1] * (outcome.ndim - 2))
        weight = jnp.reshape(people.weight, (-1, *[1] * (outcome.ndim - 2)))
        total, count = (
            jax.ops.segment_sum(weight * x.sum(1, float), people.group, people.groups)
            for x in (jnp.where(kept, outcome, 0), kept)
        )
        means[name] = total / count
    return means


def expected_shares(
    program: Program, values: Values, key: PRNGKeyArray, people: Population, shift: Array
) -> Values:
    shares, solved = _choices(program, values, key, people, shift)
    return _averages({"share": shares, "probability_of_zero": shares == 0}, solved, people)


def elasticities(program: Program, values: Values, key: PRNGKeyArray, people: Population) -> Values:
    def demand(shift: Array) -> tuple[Array, tuple[Array, Array]]:
        choices = _choices(program, values, key, people, shift)
        return choices[0], choices

    goods = people.data.log_prices.shape[1]
    slopes, (shares, solved) = jax.jacfwd(demand, has_aux=True)(jnp.zeros(goods))
    budget = jnp.asarray(people.budget)[:, None, None]
    marginal = budget * (shares - slopes.sum(3))  # a rise in the budget is a fall in every price
    outcomes = {
        "spending": budget * shares,
        "slopes": budget[..., None] * slopes,
        "compensation": marginal[..., None] * shares[:, :, None],
    }
    means = _averages(outcomes, solved, people)
    spending = means["spending"][..., None]
    marshallian = means["slopes"] / spending - jnp.eye(goods)[None]
    return {
        "marshallian": marshallian,
        "hicksian": marshallian + means["compensation"] / spending,
        "budget": -marshallian.sum(2),
        "unsolved": means["unsolved"],
    }


def compensation(law: BudgetShares, market: Goods, prices: Goods, change: Array) -> Array:
    """The rise in each log budget that makes up for a change in log prices.

    Tobit corners have no utility function. So there, compensated demand is integrated along the
    straight path of log prices (Vartia 1983), by two Runge-Kutta steps.
    """
    beta = law.system.beta
    shifts = jnp.broadcast_to(change, market.shape)
    if not law.data.tobit:
        return log_compensation(law.choice_at(market, prices)[1], shifts, beta, law.data.linear)

    def stage(
        state: tuple[Array, Array, Array], at: Array
    ) -> tuple[tuple[Array, Array, Array], None]:
        start, rise, slope = state
        time, reach, weight, fresh = at
        start = jnp.where(fresh, rise, start)
        moved = time * shifts - (start + reach * slope)[:, None]
        choice = law.choice_at(market + moved @ beta, prices + moved)[0]
        slope = jnp.where(choice.solved, choice.shares @ change, jnp.nan)
        return (start, rise + weight * slope, slope), None

    one = (
        np.array([[0, 0, 1 / 6, 2], [0.5, 0.5, 1 / 3, 0], [0.5, 0.5, 1 / 3, 0], [1, 1, 1 / 6, 0]])
        / 2
    )
    stages = np.vstack([one, one + np.array([0.5, 0, 0, 0])])
    zero = jnp.zeros(len(market))
    return jax.lax.scan(stage, (zero, zero, zero), jnp.asarray(stages))[0][1]


def changes(
    program: Program, values: Values, key: PRNGKeyArray, people: Population, change: Change
) -> Values:
    shift = jnp.log1p(change.price) + jnp.log1p(change.tax)
    old, solved = _choices(program, values, key, people, jnp.zeros_like(shift))
    new, still_solved = _choices(program, values, key, people, shift)
    budget = jnp.asarray(people.budget)[:, None, None]
    solved = solved & still_solved
    outcomes = {
        "budget": budget,
        "spending_before": budget * old,
        "spending_after": budget * new,
        "zero_before": old == 0,
        "zero_after": new == 0,
        "tax_revenue": (budget * new) @ (change.tax / (1 + change.tax)),
    }
    if change.welfare:
        law = law_at(program, people.data, values)
        market = _numerators(law, key, people.copies)
        prices = jnp.repeat(law.system.log_prices, people.copies, 0)
        rise = compensation(law, market, prices, shift).reshape(solved.shape)
        outcomes["compensating_variation"] = budget[..., 0] * jnp.expm1(rise)
        solved &= jnp.isfinite(rise)
    return _averages(outcomes, solved, people)


def simulate(
    work: Callable[..., Values],
    cells: int,
    program: Program,
    draws: Draws,
    seed: int,
    people: Population,
    *rest: object,
) -> Draws:
    """`work` in each draw. It gives about `cells` numbers for each group."""
    if cells * people.groups * len(next(iter(draws.values()))) > _MOST_CELLS:
        raise DataError(
            f"{people.groups:,} sets of results are too many. Ask for fewer, or lower `draws`."
        )
    return jax.device_get(each_draw(work, program, draws, jax.random.key(seed), people, *rest))


def replicated(program: Program, values: Values, key: PRNGKeyArray, blank: Survey) -> Goods:
    return law_at(program, blank, values).sample(key)


def log_likelihood(
    program: Program, values: Values, _: PRNGKeyArray, data: Survey, unbought: Array, seed: int
) -> Float[Array, " household"]:
    """Every draw has the same points, so that the simulation adds no noise between draws."""
    law = law_at(program, data, values | {"gap": jnp.ones(len(data.zeros.row))})
    if not isinstance(law, BudgetShares):
        return law.log_prob(data.shares).reshape(len(data.shares), -1).sum(1)
    return log_marginals(jax.random.key(seed), law.system, jnp.asarray(data.shares), unbought)


@with_static("program", "flat")
def draw_gaps(program: Program, draws: Draws, key: PRNGKeyArray, data: Survey, flat: bool) -> Array:
    """Gaps for each draw, as [draw, zero], by sweeps that start from the last draw's."""

    def one(held: Array, draw: tuple[Values, PRNGKeyArray]) -> tuple[Array, Array]:
        scale = shares_per_gap(draw[0], data)[data.zeros.good]
        values = draw[0] | {"gap": held / scale}
        log_prior = None if flat else gap_prior(program, data, values)
        gap = law_at(program, data, values).next_gap(draw[1], 15, log_prior)
        return gap * scale, gap

    keys = jax.random.split(key, len(next(iter(draws.values()))))
    first = 0.5 * jnp.std(data.shares, 0)[data.zeros.good]
    return jax.lax.scan(one, first, (jax.tree.map(jnp.asarray, draws), keys))[1]


def _curvature(program: Program, values: Values, _: PRNGKeyArray, blank: Survey) -> Values:
    law = law_at(program, blank, values)
    return {
        "not_concave": ~concave(law.system.beta, law.data.linear),
        "not_global": ~globally_coherent(law.system.beta, law.data.linear),
    }


def coherency(
    program: Program, draws: Draws, blank: Survey, rejected: np.ndarray | None
) -> pd.Series:
    """The statistics of the paper's Tables 2 and 7."""
    flags = each_draw(_curvature, program, draws, jax.random.key(0), blank)
    # The paper draws until one is coherent, so its count is the length of a run of rejections.
    runs = pd.Series(
        [] if rejected is None else np.diff(np.flatnonzero(~rejected)) - 1, dtype=float
    )
    statistics = {
        "rejected_share": np.nan if rejected is None else rejected.mean(),
        **{f"rejections_{name}": runs.agg(name) for name in ("mean", "median", "std", "max")},
        "not_globally_coherent": float(flags["not_global"].mean()),
        "positive_eigenvalue": float(flags["not_concave"].mean()),
    }
    return pd.Series(statistics, name="value").rename_axis("statistic")
