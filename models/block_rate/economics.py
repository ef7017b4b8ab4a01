"""What a block-rate posterior says about use, bills and welfare.

The work goes in tiles of households, and within a tile one draw at a time, so that memory does
not grow with households × draws. Each question takes its demand from the model's program.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.block_rate.density import Row, intended_use
from demandzoo.kernels.block_rate.welfare import compensating_variation
from demandzoo.kernels.cores import compiled
from demandzoo.kernels.layouts import Schedule
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.counterfactual import Counterfactual
from demandzoo.models.answers.results import (
    Draws,
    Groups,
    by_outcome,
    check_table,
    intervals,
    stacked,
)
from demandzoo.models.block_rate.data import Bills, Households, log_reading, regressors, take_rows
from demandzoo.models.block_rate.gibbs import elasticities_in
from demandzoo.models.common.programs import (
    Program,
    each_draw,
    latent_sites,
    site_log_prob,
    trace_at,
)
from demandzoo.models.tables.errors import DataError

_TILE_CELLS = 1_000_000
STATISTICS = ["first_quartile", "third_quartile", "mean", "median", "sd", "min", "max"]


class Scenario(NamedTuple):
    """Households under one set of tariffs."""

    data: Any
    schedule: Schedule
    income: Any

    @classmethod
    def of(cls, households: Households, data: Any) -> "Scenario":
        return cls(data, households.schedule, households.income)

    def take(self, rows: np.ndarray) -> "Scenario":
        rest = jax.tree.map(lambda part: part[..., rows], (self.schedule, self.income))
        return Scenario(take_rows(self.data, rows), *rest)


def law(program: Program, data: Any, values: Values) -> Any:
    return trace_at(program, data, values)["quantity"]["fn"]


def _tiles(
    work: Callable[..., Values], program: Program, draws: Draws, seed: int, *scenarios: Scenario
) -> Iterator[tuple[np.ndarray, Draws]]:
    """Each tile's rows, and what `work` gives for them as [draw, row] arrays."""
    count = len(scenarios[0].data.free)
    size = min(count, max(1, _TILE_CELLS // len(next(iter(draws.values())))))
    for start in range(0, count, size):
        rows = np.arange(start, min(start + size, count))
        padded = np.resize(rows, size)  # one shape, so one compilation
        key = jax.random.fold_in(jax.random.key(seed), start)
        found = each_draw(work, program, draws, key, *(each.take(padded) for each in scenarios))
        yield rows, {name: np.asarray(part)[:, : len(rows)] for name, part in found.items()}


def _extend_groups(
    program: Program, values: Values, key: PRNGKeyArray, data: Bills, fitted_sizes: Array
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


def with_new_groups(program: Program, draws: Draws, seed: int, data: Bills) -> Draws:
    """Give the groups with no fitted bills, which come last, draws from the program's prior."""
    fitted_sizes = data.group_size[data.group_size > 0]
    key = jax.random.key(seed + 2)  # the bills and a panel's new households take the two before
    return draws | each_draw(_extend_groups, program, draws, key, data, fitted_sizes)


def _predict(program: Program, values: Values, key: PRNGKeyArray, scenario: Scenario) -> Values:
    reading = law(program, scenario.data, values)
    return {"use": reading.sample(key), "expected": reading.expected()}


def predict(
    program: Program, draws: Draws, seed: int, scenario: Scenario, index: pd.Index
) -> pd.DataFrame:
    parts = []
    for rows, found in _tiles(_predict, program, draws, seed, scenario):
        parts.append(intervals(found["use"], index[rows]).assign(mean=found["expected"].mean(0)))
    return pd.concat(parts)


def _seven(y: Row) -> Array:
    """The paper's statistics of the entries that are not NaN."""
    first, third, median = jnp.nanquantile(y, jnp.array([0.25, 0.75, 0.5]))
    sd, ends = jnp.nanstd(y, ddof=1), (jnp.nanmin(y), jnp.nanmax(y))
    return jnp.stack([first, third, jnp.nanmean(y), median, sd, *ends])


def _statistics(use: Row, data: Bills) -> Array:
    """A mixture gives zeros their own probability, so they are counted apart."""
    if data.components is None:
        return _seven(log_reading(use, data.rounding))
    return jnp.append(
        _seven(jnp.log(jnp.where(use > 0, use, jnp.nan))), (use == 0).sum() / len(use)
    )


def _replicate(program: Program, values: Values, key: PRNGKeyArray, data: Bills) -> Array:
    return _statistics(law(program, data, values).sample(key), data)


def predictive_check(program: Program, draws: Draws, seed: int, data: Bills) -> pd.DataFrame:
    replicated = each_draw(_replicate, program, draws, jax.random.key(seed), data)
    observed = compiled(_statistics)(data.quantity, data)
    names = STATISTICS if data.components is None else [*STATISTICS, "share_of_zeros"]
    return check_table(replicated, observed, pd.Index(names, name="statistic"))


def _log_likelihood(program: Program, values: Values, _: PRNGKeyArray, data: Any) -> Array:
    return site_log_prob(trace_at(program, data, values)["quantity"])


def log_likelihood(program: Program, draws: Draws, data: Any) -> np.ndarray:
    """For each draw and bill."""
    return np.asarray(each_draw(_log_likelihood, program, draws, jax.random.key(0), data))


def _responses(program: Program, values: Values, _: PRNGKeyArray, scenario: Scenario) -> Values:
    data, (_, _, intercept), income = scenario

    def expected(shift: Array) -> Row:
        moved = data._replace(log_price=data.log_price + shift[0])
        if income is not None:
            # Higher prices raise the rebate in virtual income. The fixed charge stays.
            gain = shift[0] * (intercept[:1] - intercept) + shift[1] * income[None]
            moved = moved._replace(log_income=data.log_income + gain / (income[None] - intercept))
        return law(program, moved, values).expected()

    level, slope = jax.linearize(expected, jnp.zeros(2))
    price_slope, income_slope = jax.vmap(slope)(jnp.eye(2))
    return {"level": level, "all_prices": price_slope, "income": income_slope}


def elasticities(
    program: Program, draws: Draws, scenario: Scenario, groups: Groups
) -> pd.DataFrame:
    sums: Draws = {}
    for rows, found in _tiles(_responses, program, draws, 0, scenario):
        groups.add(sums, rows, found)
    table = {}
    for name, overall in (("price", "all_prices"), ("income", "income")):
        within = draws.get(f"{name}_elasticity")
        if within is not None and within.ndim == 1:
            table[f"{name}_within_block"] = within[:, None] + 0 * sums["level"]
        if name == "price" or scenario.income is not None:
            table[overall] = sums[overall] / sums["level"]
    return stacked(table, groups.index).rename_axis(index={"outcome": "elasticity"})


def _change(
    program: Program, values: Values, key: PRNGKeyArray, before: Scenario, after: Scenario
) -> Values:
    """One household is followed through both tariffs, with the same heterogeneity and noise."""
    data, new = before.data, law(program, after.data, values)
    reading = law(program, data, values)
    old = reading.demand
    if data.quantity is None:
        v, u = reading.shocks(key)
        use = jnp.exp(intended_use(old, v) + u)
        empty = use == 0
    else:
        use, (use_key, taste_key) = data.quantity, jax.random.split(key)
        log_use, empty = reading.log_use_given(use_key, use)
        v = reading.heterogeneity_given(taste_key, log_use)
    new_use = use * jnp.exp(intended_use(new.demand, v) - intended_use(old, v))
    bill, new_bill = before.schedule.bill(use), after.schedule.bill(new_use)
    found = {"use_before": use, "use_after": new_use, "bill_before": bill, "bill_after": new_bill}
    return found | {"broken": ~new.allowed, "empty": empty, "taste": old.conditional[-1] + v}


def _change_with_welfare(
    program: Program, values: Values, key: PRNGKeyArray, before: Scenario, after: Scenario
) -> Values:
    found = _change(program, values, key, before, after)
    last_block = jnp.stack([x[-1] for x in regressors(before.data).values()])
    occupied = compensating_variation(
        before.schedule,
        after.schedule,
        found["taste"] - elasticities_in(values, before.data) @ last_block,
        values["price_elasticity"],
        values.get("income_elasticity", 0.0),
        before.income,
    )
    fixed_change = found["bill_after"] - found["bill_before"]  # all that an empty home feels
    return found | {"compensating_variation": jnp.where(found["empty"], fixed_change, occupied)}


def counterfactual(
    program: Program,
    draws: Draws,
    seed: int,
    scenarios: tuple[Scenario, Scenario],
    index: pd.Index,
    groups: Groups,
    welfare: bool,
) -> Counterfactual:
    work = _change_with_welfare if welfare else _change
    parts, undefined = [], 0
    sums: Draws = {}
    for rows, found in _tiles(work, program, draws, seed, *scenarios):
        outcomes: Draws = {}
        for name in ("use", "bill"):
            old, new = found[f"{name}_before"], found[f"{name}_after"]
            outcomes |= {f"{name}_before": old, f"{name}_after": new, f"{name}_change": new - old}
        if welfare:
            outcomes["compensating_variation"] = found["compensating_variation"]
            undefined += int(np.isnan(found["compensating_variation"]).sum())
        parts.append(stacked(outcomes, index[rows]))
        totals = {name.replace("bill", "revenue"): np.nan_to_num(x) for name, x in outcomes.items()}
        groups.add(sums, rows, totals | {"broken": found["broken"]})

    failed = float(sums.pop("broken").any(1).mean())
    by_household = by_outcome(parts)
    tables = {"total": stacked({name: x.sum(1) for name, x in sums.items()})}
    tables["by_household"] = by_household
    if groups.index is not None:
        tables["by_group"] = stacked(sums, groups.index)
    warnings = []
    if failed:
        warnings.append(
            f"{failed:.1%} of draws break the new tariff's separability condition for some "
            "household. They are kept, but their use need not maximise utility."
        )
    if undefined:
        warnings.append(
            f"Compensating variation is undefined for {undefined:,} pairs of a household and a "
            "draw, where bills are very large against income. The totals leave them out."
        )
    if not welfare:
        warnings.append(
            "There is no compensating variation: its formula needs demand that is log-linear in "
            "price and income, and chosen to maximise utility."
        )
    measure = "compensating_variation" if welfare else "bill_change"
    gains = (
        -tables["by_household"]
        .loc[measure, "mean"]
        .rename("Gain for each bill" if welfare else "Fall in each bill")
    )
    return Counterfactual(tables, warnings, failed, gains)
