"""What another tariff does to each household's use, bill and welfare, in one posterior draw."""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from demandzoo.kernels.block_rate.demand import Row
from demandzoo.kernels.trees import Values
from demandzoo.models.block_rate.questions.responses import Situation, extra_bill, welfare_loss
from demandzoo.models.block_rate.readings import block_elasticities, reading_distribution
from demandzoo.models.common.programs import Program

LOSS = "compensating_variation"
INTENDED_LOSS = "compensating_variation_at_intended_use"
_TASTE = "shocks.taste"
_USE = "shocks.use"
_EMPTY = "shocks.empty"


def _billed(before: Situation, use: Row, after: Situation, new_use: Row) -> Values:
    return {
        "use_before": use,
        "use_after": new_use,
        "bill_before": jnp.asarray(before.schedule.bill(use)),
        "bill_after": jnp.asarray(after.schedule.bill(new_use)),
        "bill_at_same_use": jnp.asarray(after.schedule.bill(use)),
    }


def simulated_change(
    program: Program, values: Values, key: PRNGKeyArray, before: Situation, after: Situation
) -> Values:
    """The program's own draws under both tariffs, from the same random numbers."""
    old, new = (
        reading_distribution(program, side.data, values).rounded_to(None)
        for side in (before, after)
    )
    return _billed(before, old.sample(key), after, new.sample(key)) | {"broken": ~new.allowed}


def shocks(program: Program, values: Values, key: PRNGKeyArray, before: Situation) -> Values:
    """Each bill's heterogeneity and its use today, given its reading if the data have one.

    The functions below find them in `values`, so that they are drawn once for many tariffs.
    """
    data = before.data if before.as_billed is None else before.as_billed
    reading = reading_distribution(program, data, values)
    if data.quantity is None:
        v, u = reading.shocks(key)
        use = jnp.exp(reading.intended(v) + u)
        empty = use == 0
    else:
        use = data.quantity
        use_key, taste_key = jax.random.split(key)
        log_use, empty = reading.log_use_given(use_key, use)
        v = reading.heterogeneity_given(taste_key, log_use)
    if before.as_billed is not None:
        today = reading_distribution(program, before.data, values)
        use *= jnp.exp(today.intended(v) - reading.intended(v))
    return {_TASTE: v, _USE: use, _EMPTY: empty}


def _change(program: Program, values: Values, before: Situation, after: Situation) -> Values:
    """Follow each household through both tariffs, with the same heterogeneity and noise.

    "broken" marks the households for which the new tariff breaks separability.
    """
    old = reading_distribution(program, before.data, values)
    new = reading_distribution(program, after.data, values)
    v = values[_TASTE]
    use = values[_USE]
    intended = jnp.stack([old.intended(v), new.intended(v)])
    new_use = use * jnp.exp(intended[1] - intended[0])
    return _billed(before, use, after, new_use) | {
        "broken": ~new.allowed,
        "log_demand": old.demand.conditional[-1] + v,
        "intended": jnp.exp(intended),
    }


def change_with_welfare(
    program: Program, values: Values, key: PRNGKeyArray, before: Situation, after: Situation
) -> Values:
    """Use and bills, with the compensating variation at billed use and at intended use."""
    change = _change(program, values, before, after)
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
    return change | {name: jnp.where(values[_EMPTY], fixed_change, x) for name, x in losses.items()}


def use_and_bill(
    program: Program, values: Values, key: PRNGKeyArray, before: Situation, after: Situation
) -> Values:
    change = _change(program, values, before, after)
    return {name: x for name, x in change.items() if name not in ("intended", "log_demand")}


def following_average_price(
    program: Program, values: Values, key: PRNGKeyArray, before: Situation, after: Situation
) -> Values:
    """Use and bills if households had the fitted elasticities, but followed the average price.

    Each gets the taste under which it would then intend just what it intends today. Use is
    NaN if some taste then has no single use, as under very elastic demand where a price falls.
    """
    change = _change(program, values, before, after)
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
