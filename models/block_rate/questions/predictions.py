"""What a block-rate posterior says about use.

The work goes in tiles of households, and within a tile one draw at a time, so that memory does
not grow with households × draws. Each question takes its demand from the model's program.
"""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.block_rate.demand import Row
from demandzoo.kernels.cores import across_cores, core_count
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.draws import Parts
from demandzoo.models.answers.results import (
    Draws,
    Groups,
    check_table,
    intervals,
    stacked,
)
from demandzoo.models.block_rate import claims
from demandzoo.models.block_rate.definition import BlockRateDefinition
from demandzoo.models.block_rate.heterogeneity import heterogeneity_of
from demandzoo.models.block_rate.inputs.data import (
    BillData,
    log_reading,
)
from demandzoo.models.block_rate.questions.replicated_bills import draws_needed, generated
from demandzoo.models.block_rate.questions.responses import Situation
from demandzoo.models.block_rate.readings import (
    block_elasticities,
    mean_use,
    reading_distribution,
    reading_site,
)
from demandzoo.models.block_rate.tariffs.schedules import schedule_of
from demandzoo.models.common.programs import (
    Program,
    each_draw,
    latent_sites,
    site_log_prob,
    trace_at,
)
from demandzoo.models.tables.errors import DataError

_TILE_CELLS = 1_000_000
_TILE_BILLS = 4000  # at most, so that one draw's arrays stay in the processor's cache
_MOST_TILES_AT_ONCE = 4
NEEDS_UTILITY = (
    "its formula needs demand that is log-linear in price and income, and chosen to maximise "
    "utility, with the shipped distributions of heterogeneity and noise."
)


def tiles(
    function: Callable[..., Values],
    definition: BlockRateDefinition,
    draws: Draws,
    seed: int,
    *situations: Situation,
    pad: bool = False,
    first: Callable[..., Values] | None = None,
) -> Iterator[tuple[np.ndarray, Draws]]:
    """Each tile's rows, and what `function(program, values, key, *situations)` gives for them.

    The results are [draw, row] arrays. With `pad`, a small table is padded to a common size.
    `first` is such a function of the first situation alone, whose results join `values`. It is
    compiled apart, so that several questions share it.
    """
    program = definition.program
    size = count = len(situations[0].data.free)
    if definition.claims.holds(claims.OWN_ROW):
        size = len(definition.filling(count)) if pad else count
        size = min(size, _TILE_BILLS, max(1, _TILE_CELLS // len(next(iter(draws.values())))))
    definition.require_to_run_on(situations[-1].data, {name: x[0] for name, x in draws.items()})
    on_device = jax.device_put(draws)  # once, since a panel's effects are large

    def arguments(start: int) -> tuple[PRNGKeyArray, list[Situation]]:
        rows = np.resize(np.arange(start, min(start + size, count)), size)  # so one compilation
        key = jax.random.fold_in(jax.random.key(seed), start)
        return key, [situation.take(rows) for situation in situations]

    # A program may be traced on this thread alone, so the others are given compiled code.
    key, parts = arguments(0)
    run_first = first and each_draw.ready(first, program, on_device, key, parts[0])
    shapes = {} if run_first is None else run_first.out_info  # type: ignore[attr-defined]
    run = each_draw.ready(function, program, on_device | shapes, key, *parts)

    def tile(start: int) -> tuple[np.ndarray, Draws]:
        key, parts = arguments(start)
        found = {} if run_first is None else run_first(on_device, key, parts[0])
        by_draw = run(on_device | found, key, *parts)
        rows = np.arange(start, min(start + size, count))
        return rows, {name: np.asarray(part)[:, : len(rows)] for name, part in by_draw.items()}

    starts = range(0, count, size)
    at_once = min(core_count(), _MOST_TILES_AT_ONCE)
    for place in range(0, len(starts), at_once):
        yield from across_cores(tile, starts[place : place + at_once])


def _extend_groups(
    program: Program, values: Values, key: PRNGKeyArray, data: BillData, fitted_sizes: Array
) -> Values:
    """The sites with an entry for each group: fitted entries as they are, the rest drawn."""
    fitted = latent_sites(program, data._replace(group_size=fitted_sizes))
    grown = [site.name for site in latent_sites(program, data) if site not in fitted]
    if not grown:
        raise DataError(
            "The program has no site that grows with `data.group_size`, so it cannot predict for "
            "a group that the fit has not seen. Leave those rows out."
        )
    trace = trace_at(program, data, {n: x for n, x in values.items() if n not in grown}, key)
    extended = {}
    for name in grown:
        known = tuple(slice(length) for length in values[name].shape)
        extended[name] = trace[name]["value"].at[known].set(values[name])
    return extended


def with_new_groups(program: Program, draws: Draws, seed: int, data: BillData) -> Draws:
    """Give the groups with no fitted bills, which come last, draws from the program's prior."""
    fitted_sizes = data.group_size[data.group_size > 0]
    key = jax.random.key(seed + 2)  # the bills and a panel's new households take the two before
    return draws | each_draw(_extend_groups, program, draws, key, data, fitted_sizes)


def predicted_use(
    program: Program, values: Values, key: PRNGKeyArray, situation: Situation
) -> Values:
    reading = reading_distribution(program, situation.data, values)
    return {"use": reading.sample(key), "expected": mean_use(reading, jax.random.fold_in(key, 3))}


def predict(
    definition: BlockRateDefinition, draws: Draws, seed: int, situation: Situation, index: pd.Index
) -> pd.DataFrame:
    parts = Parts()
    for rows, by_bill in tiles(predicted_use, definition, draws, seed, situation):
        parts.append(
            intervals(by_bill["use"], index[rows]).assign(mean=by_bill["expected"].mean(0))
        )
    return parts.joined()


def _statistics(use: np.ndarray, data: BillData) -> dict[str, float]:
    """The paper's seven statistics of log use. Empty homes are left out, and counted apart."""
    heterogeneity = heterogeneity_of(data)
    occupied = use[heterogeneity.occupied(use)]
    y = log_reading(occupied, data.rounding) if len(occupied) > 1 else np.full(2, np.nan)
    first_quartile, third_quartile, median = np.quantile(y, [0.25, 0.75, 0.5])
    statistics = {
        "first_quartile": first_quartile,
        "third_quartile": third_quartile,
        "mean": y.mean(),
        "median": median,
        "sd": y.std(ddof=1),
        "min": y.min(),
        "max": y.max(),
    }
    if heterogeneity.has_empty_homes:
        statistics["share_of_zeros"] = np.mean(use == 0)
    return statistics


def predictive_check(definition: BlockRateDefinition, draws: Draws, seed: int) -> pd.DataFrame:
    """The statistics of the observed bills, beside those of replicated ones.

    It generates bills as the checks do, and in batches of their size, to share a compilation.
    """
    data = definition.data
    count = len(next(iter(draws.values())))
    size = min(count, draws_needed(definition.rows))
    replicated = []
    for start in range(0, count, size):
        batch = {name: x[np.arange(start, start + size) % count] for name, x in draws.items()}
        readings = generated(definition, batch, seed * count + start)[: count - start, 0]
        replicated += [list(_statistics(use, data).values()) for use in readings]
    observed = _statistics(data.quantity, data)
    names = pd.Index(list(observed), name="statistic")
    return check_table(replicated, list(observed.values()), names)


def _readings(program: Program, values: Values, key: PRNGKeyArray, data: BillData) -> Array:
    return reading_distribution(program, data, values).sample(key)


def replicated(program: Program, draws: Draws, seed: int, data: BillData) -> np.ndarray:
    """Readings that the program generates, as [draw, bill]."""
    return np.asarray(each_draw(_readings, program, draws, jax.random.key(seed), data))


def _log_likelihood(program: Program, values: Values, _: PRNGKeyArray, data: BillData) -> Array:
    by_bill = site_log_prob(reading_site(trace_at(program, data, values)))
    if by_bill.shape != data.free.shape:
        raise DataError("The site 'quantity' has no likelihood for each bill. Put it in a plate.")
    return by_bill


def log_likelihood(program: Program, draws: Draws, data: BillData) -> np.ndarray:
    """The log likelihood of the readings, as [draw, bill]."""
    return np.asarray(each_draw(_log_likelihood, program, draws, jax.random.key(0), data))


def _responses(program: Program, values: Values, key: PRNGKeyArray, now: Situation) -> Values:
    """Each bill's expected use, as "level", and its derivatives in log prices and log income."""
    data, (price, upper, intercept), income, _ = now

    def expected(log_scale: Array) -> Row:
        dearer, richer = jnp.exp(log_scale)
        schedule = schedule_of(dearer * price, upper, intercept[0])
        moved = now.facing(schedule, None if income is None else richer * income)
        return mean_use(reading_distribution(program, moved.data, values), key)

    use, derivative = jax.linearize(expected, jnp.zeros(2))
    in_price, in_income = jax.vmap(derivative)(jnp.eye(2))
    responses = {"level": use, "all_prices": in_price, "income": in_income}
    block = jnp.maximum((data.quantity[None] > upper).sum(0), data.free)[None]
    for name, by_block in block_elasticities(program, data, values).items():
        responses[f"{name}_within_block"] = use * jnp.take_along_axis(by_block, block, axis=0)[0]
    return responses


def elasticities(
    definition: BlockRateDefinition, draws: Draws, now: Situation, groups: Groups
) -> pd.DataFrame:
    sums: Draws = {}
    for rows, responses in tiles(_responses, definition, draws, 0, now, pad=True):
        groups.add(sums, rows, responses)
    names = ["price_within_block", "all_prices"]
    if now.income is not None:
        names += ["income_within_block", "income"]
    table = stacked({name: sums[name] / sums["level"] for name in names}, groups.index)
    return table.rename_axis(index={"outcome": "elasticity"})
