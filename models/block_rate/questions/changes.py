"""What another tariff does to each household's use, bill and welfare, and the totals of that."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from demandzoo.kernels.block_rate.demand import Row
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.counterfactual import Counterfactual
from demandzoo.models.answers.pages import with_interval
from demandzoo.models.answers.results import Draws, Groups, by_outcome, stacked
from demandzoo.models.block_rate import claims
from demandzoo.models.block_rate.definition import BlockRateDefinition
from demandzoo.models.block_rate.questions.predictions import NEEDS_UTILITY, tiles
from demandzoo.models.block_rate.questions.responses import Situation, extra_bill, welfare_loss
from demandzoo.models.block_rate.readings import block_elasticities, reading_distribution
from demandzoo.models.common.programs import Program

LOSS = "compensating_variation"
INTENDED_LOSS = "compensating_variation_at_intended_use"


def _billed(before: Situation, use: Row, after: Situation, new_use: Row) -> Values:
    bill = jnp.asarray(before.schedule.bill(use))
    new_bill = jnp.asarray(after.schedule.bill(new_use))
    return {"use_before": use, "use_after": new_use, "bill_before": bill, "bill_after": new_bill}


def _simulated_change(
    program: Program, values: Values, key: PRNGKeyArray, before: Situation, after: Situation
) -> Values:
    """The program's own draws under both tariffs, from the same random numbers."""
    old, new = (
        reading_distribution(program, side.data, values).rounded_to(None)
        for side in (before, after)
    )
    return _billed(before, old.sample(key), after, new.sample(key)) | {"broken": ~new.allowed}


def _change(
    program: Program, values: Values, key: PRNGKeyArray, before: Situation, after: Situation
) -> Values:
    """Follow each household through both tariffs, with the same heterogeneity and noise.

    They are drawn given its reading, if the data have one. "broken" marks the households for which
    the new tariff breaks separability.
    """
    data = before.data
    new = reading_distribution(program, after.data, values)
    reading = reading_distribution(program, data, values)
    old = reading.demand
    if data.quantity is None:
        v, u = reading.shocks(key)
        use = jnp.exp(reading.intended(v) + u)
        empty = use == 0
    else:
        use = data.quantity
        use_key, taste_key = jax.random.split(key)
        log_use, empty = reading.log_use_given(use_key, use)
        v = reading.heterogeneity_given(taste_key, log_use)
    intended = jnp.stack([reading.intended(v), new.intended(v)])
    new_use = use * jnp.exp(intended[1] - intended[0])
    latent = {"broken": ~new.allowed, "empty": empty, "log_demand": old.conditional[-1] + v}
    latent["intended"] = jnp.exp(intended)
    return _billed(before, use, after, new_use) | latent


def _change_with_welfare(
    program: Program, values: Values, key: PRNGKeyArray, before: Situation, after: Situation
) -> Values:
    """`_change`, with the compensating variation at billed use and at intended use."""
    change = _change(program, values, key, before, after)
    elasticities = block_elasticities(program, before.data, values)
    rule = reading_distribution(program, after.data, values).rule
    old_intended, new_intended = change.pop("intended")
    at_intended_use = welfare_loss(
        rule, elasticities, (before, after), (old_intended, new_intended), change.pop("log_demand")
    )
    paasche, laspeyres = (extra_bill(before, after, change[x]) for x in ("use_after", "use_before"))
    triangle = (
        (at_intended_use - extra_bill(before, after, new_intended))
        * change["use_before"]
        / old_intended
    )
    losses = {
        LOSS: paasche + rule.billed_triangle(triangle, paasche, laspeyres),
        INTENDED_LOSS: at_intended_use,
    }
    fixed_change = change["bill_after"] - change["bill_before"]  # all that an empty home feels
    return change | {
        name: jnp.where(change["empty"], fixed_change, x) for name, x in losses.items()
    }


def _use_and_bill(
    program: Program, values: Values, key: PRNGKeyArray, before: Situation, after: Situation
) -> Values:
    change = _change(program, values, key, before, after)
    return {name: x for name, x in change.items() if name not in ("intended", "log_demand")}


def _following_average_price(
    program: Program, values: Values, key: PRNGKeyArray, before: Situation, after: Situation
) -> Values:
    """Use and bills if households had the fitted elasticities, but followed the average price.

    Each gets the taste under which it would then intend just what it intends today.
    """
    change = _change(program, values, key, before, after)
    elasticities = block_elasticities(program, before.data, values)
    slopes = (
        elasticities["price"][-1],
        elasticities["income"][-1] if "income" in elasticities else 0,
    )
    old, new = (
        reading_distribution(program, side.data, values).perceiving(side.data, *slopes, 1.0)
        for side in (before, after)
    )
    v = old.rule.taste_for(old.demand, jnp.log(change["intended"][0]))
    use = change["use_before"]
    new_use = use * jnp.exp(new.intended(v) - old.intended(v))
    return _billed(before, use, after, jnp.where(old.allowed & new.allowed, new_use, jnp.nan))


def relative_changes(
    definition: BlockRateDefinition,
    draws: Draws,
    seed: int,
    before: Situation,
    after: Situation,
    average_price: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The relative changes in total use and in revenue, in each draw.

    With `average_price`, households follow that, whatever the fit assumed. A draw is then NaN if
    that gives some taste no single use, as very elastic demand does where a price falls.
    """
    totals = np.zeros((2, len(next(iter(draws.values())))))
    change = _following_average_price if average_price else _use_and_bill
    for _, by_bill in tiles(change, definition, draws, seed, before, after):
        totals += [by_bill["use_after"].sum(1), by_bill["bill_after"].sum(1)]
    use = before.data.quantity
    return totals[0] / use.sum() - 1, totals[1] / before.schedule.bill(use).sum() - 1


def _with_per_cents(outcomes: Draws, *names: str) -> Draws:
    """The outcomes with each named change as a per cent. A change from nothing has none."""
    per_cents = {}
    for name in names:
        base = outcomes[f"{name}_before"]
        base = np.where(base > 0, base, np.nan)
        per_cents[f"{name}_change_percent"] = 100 * outcomes[f"{name}_change"] / base
    return outcomes | per_cents


def _with_averages(sums: Draws, bills: np.ndarray) -> Draws:
    averages = {f"{name}_per_bill": x / bills for name, x in sums.items() if name != INTENDED_LOSS}
    return _with_per_cents(sums, "use", "revenue") | averages


def _headline(total: pd.DataFrame) -> str:
    use, revenue = (
        with_interval(total.loc[f"{name}_change_percent"], lambda x: f"{x:+.1f}%")
        for name in ("use", "revenue")
    )
    return f"Use changes by {use}, and revenue by {revenue}."


def _warnings(failed: float, undefined: int, welfare: bool) -> list[str]:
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
        warnings.append(f"There is no compensating variation: {NEEDS_UTILITY}")
    return warnings


def counterfactual(
    definition: BlockRateDefinition,
    draws: Draws,
    seed: int,
    situations: tuple[Situation, Situation],
    index: pd.Index,
    groups: Groups,
) -> tuple[Counterfactual, Draws]:
    """The answer for a change between two situations, and its totals in each draw."""
    welfare = definition.claims.holds(claims.HAS_UTILITY)
    if welfare:
        change = _change_with_welfare
    elif definition.claims.holds(claims.SHIPPED_SHOCKS):
        change = _use_and_bill
    else:
        change = _simulated_change
    parts = []
    undefined = 0
    sums: Draws = {}
    for rows, by_bill in tiles(change, definition, draws, seed, *situations):
        outcomes: Draws = {}
        for name in ("use", "bill"):
            old = by_bill[f"{name}_before"]
            new = by_bill[f"{name}_after"]
            outcomes |= {f"{name}_before": old, f"{name}_after": new, f"{name}_change": new - old}
        if welfare:
            outcomes |= {name: by_bill[name] for name in (LOSS, INTENDED_LOSS)}
            undefined += int(np.isnan(by_bill[LOSS]).sum())
        parts.append(stacked(_with_per_cents(outcomes, "use", "bill"), index[rows]))
        totals = {name.replace("bill", "revenue"): np.nan_to_num(x) for name, x in outcomes.items()}
        groups.add(sums, rows, totals | {"broken": by_bill["broken"]})

    failed = float(sums.pop("broken").any(1).mean())
    bills = np.bincount(groups.codes)
    totals = _with_averages({name: x.sum(1) for name, x in sums.items()}, bills.sum())
    tables = {"total": stacked(totals), "by_household": by_outcome(parts)}
    if groups.index is not None:
        tables["by_group"] = stacked(_with_averages(sums, bills), groups.index)
    measure = LOSS if welfare else "bill_change"
    title = "Gain for each bill" if welfare else "Fall in each bill"
    gains = -tables["by_household"].loc[measure, "mean"].rename(title)
    warnings = _warnings(failed, undefined, welfare)
    return Counterfactual(tables, warnings, failed, gains, _headline(tables["total"])), totals
