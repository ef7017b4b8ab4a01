"""What the program expects of each bill under any tariff. `respond` and the questions share it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from demandzoo.kernels.block_rate.demand import Demand, Row
from demandzoo.kernels.block_rate.rules import Rule
from demandzoo.kernels.block_rate.welfare import (
    Change,
    Utility,
    expected_bill,
)
from demandzoo.kernels.layouts import Numbers, Schedule
from demandzoo.kernels.memory import map_rows
from demandzoo.kernels.trees import Values
from demandzoo.models.block_rate.inputs.data import (
    BillData,
    falls_in,
    in_logs,
    take_rows,
    with_fields,
)
from demandzoo.models.block_rate.readings import (
    block_elasticities,
    has_closed_forms,
    mean_use,
    reading_distribution,
    simulated_use,
)
from demandzoo.models.block_rate.tariff_shapes import tariff_shape
from demandzoo.models.common.programs import Program

_SIMULATED = 1024  # readings a bill, where `respond` has no closed form


class Situation(NamedTuple):
    """Households under one set of tariffs."""

    data: BillData
    schedule: Schedule
    income: "Numbers | None"
    as_billed: "BillData | None" = None  # if their meters were read under other tariffs

    def take(self, rows: np.ndarray) -> "Situation":
        schedule, income = jax.tree.map(lambda part: part[..., rows], (self.schedule, self.income))
        as_billed = None if self.as_billed is None else take_rows(self.as_billed, rows)
        return Situation(take_rows(self.data, rows), schedule, income, as_billed)

    def facing(self, schedule: Schedule, income: "Numbers | None") -> "Situation":
        """The same households under another tariff, whose prices fall at the same thresholds."""
        data = with_fields(self.data, **in_logs(schedule, income)._asdict())
        return Situation(data, schedule, income)

    def with_falls(self, falls: "Numbers | None") -> "Situation":
        """The same, with the data's field `falls` replaced."""
        return self._replace(data=with_fields(self.data, falls=falls))

    def under(self, schedule: Schedule) -> "Situation":
        """The same households under any other tariff, which must not be traced."""
        return self.facing(schedule, self.income).with_falls(falls_in(np.asarray(schedule.price)))


def welfare_loss(
    rule: Rule,
    elasticities: Values,
    situations: tuple[Situation, Situation],
    intended: tuple[Row, Row],
    log_demand: Row,
    everywhere: bool = False,
) -> Row:
    """The compensating variation of households that would want `log_demand` in their last block.

    `intended` is the use that they intend in the two situations. The loss is NaN where no utility
    function gives their demand. With `everywhere`, it is there the loss of consumer surplus, with
    no income effect.
    """
    before, after = situations
    may_fall = tariff_shape(before.data, after.data).has_several_optima
    arrays = (before.schedule, after.schedule, *intended)
    price_elasticity = elasticities["price"][-1]
    log_income = before.data.log_income
    taste = log_demand - price_elasticity * before.data.log_price[-1]

    def variation(arrays: tuple, preferences: Utility) -> Row:
        return rule.compensating_variation(Change._make((*arrays, may_fall)), preferences)

    if before.income is None or log_income is None:
        return variation(arrays, Utility(taste, price_elasticity, jnp.zeros(()), None))
    income_elasticity = elasticities["income"][-1]
    income = jnp.asarray(before.income)
    taste -= income_elasticity * log_income[-1]
    if everywhere:  # the inputs are swapped, and not the results, to keep NaN out of gradients
        preferences = Utility(taste, price_elasticity, income_elasticity, income)
        undefined = jnp.isnan(variation(*jax.lax.stop_gradient((arrays, preferences))))
        taste += undefined * income_elasticity * log_income[0]
        income_elasticity = jnp.where(undefined, 0, income_elasticity)
        income = jnp.where(undefined, 1e6 * income, income)
    return variation(arrays, Utility(taste, price_elasticity, income_elasticity, income))


def extra_bill(before: Situation, after: Situation, use: Row) -> Row:
    """What the new tariff adds to the bill for this use."""
    return jnp.asarray(after.schedule.bill(use) - before.schedule.bill(use))


def _mean_loss(
    elasticities: Values,
    situations: tuple[Situation, Situation],
    rules: tuple[Rule, Rule],
    old: Demand,
    new: Demand,
) -> Row:
    """The mean compensating variation at billed use, by trapezoid rules over normal v and u."""
    before, after = situations
    old_rule, rule = rules

    def at_taste(z: Array) -> Row:
        v = z * jnp.ravel(old.heterogeneity_sd)
        log_use = rule.intended_use(new, v)
        bills = [expected_bill(side.schedule, log_use, old.noise_sd) for side in (before, after)]
        new_use = jnp.exp(log_use)
        old_use = jnp.exp(old_rule.intended_use(old, v))
        wanted = old.conditional[-1] + v
        at_intended_use = welfare_loss(
            rule, elasticities, situations, (old_use, new_use), wanted, everywhere=True
        )
        triangle = at_intended_use - extra_bill(before, after, new_use)

        def with_noise(u: Array) -> Row:
            noise = jnp.exp(u * jnp.ravel(old.noise_sd))
            bounds = (extra_bill(before, after, noise * use) for use in (new_use, old_use))
            return rule.billed_triangle(noise * triangle, *bounds)

        noises = jnp.linspace(-4.5, 4.5, 25)  # in sds. The bounds have kinks, so these are close
        beyond = jax.nn.softmax(-(noises**2) / 2) @ jax.vmap(with_noise)(noises)
        return bills[1] - bills[0] + beyond

    nodes = jnp.linspace(-6, 6, 49)  # in sds of v
    return jax.nn.softmax(-(nodes**2) / 2) @ map_rows(jax.checkpoint(at_taste), nodes)


@functools.partial(jax.jit, static_argnames=("program", "welfare"))
def expected_outcomes(
    program: Program,
    values: Values,
    before: Situation,
    after: Situation,
    variance: Row | None,
    welfare: bool,
) -> Values:
    """Each bill's expected `use` and `revenue` under `after`, and its gain in `surplus`.

    `variance` is that of any normal shift in log demand to average over. Without `welfare`, the
    surplus is NaN.
    """
    schedule = after.schedule
    old = reading_distribution(program, before.data, values)
    new = reading_distribution(program, after.data, values)
    if variance is not None:
        old = old.widened(variance)
        new = new.widened(variance)
    use = mean_use(new, jax.random.key(0), _SIMULATED)
    fixed = schedule.intercept[0]
    if has_closed_forms(new):
        charges = new.average(lambda demand: new.rule.expected_charges(demand, schedule))
        revenue = fixed + schedule.price[0] * use + charges
    else:
        revenue = jax.vmap(schedule.bill)(simulated_use(new, jax.random.key(0), _SIMULATED)).mean(0)
    surplus = jnp.full_like(use, jnp.nan)
    if welfare:
        elasticities = block_elasticities(program, before.data, values)
        saved = before.schedule.intercept[0] - fixed  # all that an empty home feels

        def occupied(component: Demand) -> Row:
            moved = new.demand.shifted(component.conditional[-1] - old.demand.conditional[-1])
            rules = (old.rule, new.rule)
            return _mean_loss(elasticities, (before, after), rules, component, moved) + saved

        surplus = saved - old.average(occupied)
    return {"use": use, "revenue": revenue, "surplus": surplus}
