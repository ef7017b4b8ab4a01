"""What the block-rate samplers and questions need of a program."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from demandzoo.kernels.block_rate.rules import BlendedPrice
from demandzoo.kernels.layouts import FAR
from demandzoo.kernels.trees import Values
from demandzoo.models.block_rate.distribution import BlockDemand
from demandzoo.models.block_rate.inputs.data import (
    BY_LEVEL,
    BillData,
    regressors,
    take_rows,
    with_fields,
)
from demandzoo.models.block_rate.readings import (
    block_elasticities,
    has_closed_forms,
    reading_distribution,
    reading_site,
)
from demandzoo.models.common.claims import Claim, agrees
from demandzoo.models.common.definition import Definition
from demandzoo.models.common.identities import SAME_LIKELIHOOD, other_terms_ignore
from demandzoo.models.common.programs import Program, site_log_prob, trace_at

_of_the_likelihood = functools.partial(Claim, follows_from=(SAME_LIKELIHOOD,))


class ReadingArrays(NamedTuple):
    """The arrays in the distribution of the readings, and the readings that it is given."""

    demand: list[Array]  # a `BlockDemand`'s conditional demands and thresholds
    shocks: list[Array]  # all others
    observed: Array
    closed_forms: bool
    is_block_demand_itself: bool  # and no subclass or wrapper

    @property
    def parameters(self) -> list[Array]:
        return self.demand + self.shocks

    def of_bills(self, chosen: np.ndarray) -> list[Array]:
        by_bill = self.observed.shape
        return [x[..., chosen] if x.shape[-1:] == by_bill else x for x in self.parameters]


@functools.partial(jax.jit, static_argnums=0)
def _reading_arrays(program: Program, data: BillData, values: Values) -> ReadingArrays:
    reading = reading_distribution(program, data, values)
    fields = dict(vars(reading))
    demand = []
    if isinstance(reading, BlockDemand):
        demand = list(reading.demand[:2])
        fields |= {"demand": reading.demand[2:4], "allowed": None, "chooser": None, "rule": None}
    shocks = [
        jnp.asarray(x) for x in jax.tree.leaves(fields) if isinstance(x, jax.Array | np.ndarray)
    ]
    site = reading_site(trace_at(program, data, values))
    closed_forms = bool(demand) and has_closed_forms(reading)
    is_ours = type(site["fn"]) is BlockDemand
    return ReadingArrays(demand, shocks, site["value"], closed_forms, is_ours)


def reading_arrays(
    definition: Definition, values: Values, data: "BillData | None" = None
) -> ReadingArrays:
    """On these data, or else on the fitted ones."""
    data = definition.data if data is None else data
    return jax.device_get(_reading_arrays(definition.program, data, values))


_block_elasticities = jax.jit(block_elasticities, static_argnums=0)


def _dearer(data: BillData, chosen: np.ndarray | bool = True) -> BillData:
    """Other prices, incomes and thresholds for the chosen bills."""
    rng = np.random.default_rng(0)

    def raised(logs: np.ndarray) -> np.ndarray:
        return logs + rng.uniform(0.1, 0.5, logs.shape) * (logs < FAR) * chosen

    log_income = None if data.log_income is None else raised(data.log_income)
    return data._replace(
        log_price=raised(data.log_price), log_income=log_income, log_upper=raised(data.log_upper)
    )


def _other_tariffs(definition: Definition) -> list[BillData]:
    """The fitted bills under somewhat dearer tariffs, and under any that a question proposes."""
    return [_dearer(definition.data), *definition.proposals]


def _on_each_table(
    test: Callable[[Definition, Values, BillData], bool | None],
) -> Callable[[Definition, Values], bool | None]:
    """A test of one table, repeated on the fitted bills and on each of a question's proposals."""

    def repeated(definition: Definition, values: Values) -> bool | None:
        tables = (definition.data, *definition.proposals)
        outcomes = [test(definition, values, data) for data in tables]
        if False in outcomes:
            return False
        return True if all(outcomes) else None

    return repeated


def _generates_readings(definition: Definition, values: Values) -> bool | None:
    data = definition.data
    fitted = reading_arrays(definition, values)
    reread = reading_arrays(definition, values, data._replace(quantity=3 * data.quantity[::-1] + 1))
    return agrees([fitted.observed, *fitted.parameters], [data.quantity, *reread.parameters])


GENERATES_READINGS = _of_the_likelihood(
    "generates_readings",
    "the site 'quantity' observes `data.quantity` as it is, and its distribution does not read it",
    _generates_readings,
    remedy="To change the scale, transform the distribution, or change the table's column.",
)

BLOCK_DEMAND = _of_the_likelihood(
    "block_demand",
    "the site 'quantity' is a `BlockDemand`",
    lambda definition, values: bool(reading_arrays(definition, values).demand),
    remedy="For other noise, subclass `BlockDemand` with a `log_prob` and a `sample`.",
)


@_on_each_table
def _own_prices(definition: Definition, values: Values, data: BillData) -> bool | None:
    """When a random half of the bills face other prices, each bill moves as its own prices do."""
    chosen = np.random.default_rng(1).permutation(len(data.free)) % 2 == 1
    none, half, every = (
        reading_arrays(definition, values, other)
        for other in (data, _dearer(data, chosen), _dearer(data))
    )
    return agrees(
        half.of_bills(chosen) + half.of_bills(~chosen),
        every.of_bills(chosen) + none.of_bills(~chosen),
    )


OWN_PRICES = _of_the_likelihood(
    "own_prices",
    "no bill's demand depends on the prices or incomes of other bills",
    _own_prices,
    remedy="If they are centred on their mean, a change of tariff would move that centre too. "
    "Centre on a constant, such as `data.typical.log_price`, and fit again.",
)


@functools.partial(jax.jit, static_argnums=0)
def likelihood_by_bill(program: Program, data: BillData, values: Values) -> list[Array]:
    """Each bill's log likelihood, or the arrays that settle it where our own density is used.

    Those say as much where the density is zero, and take far less time to compile.
    """
    site = reading_site(trace_at(program, data, values))
    if type(site["fn"]) is BlockDemand and site["scale"] is None:
        return [site["value"], *map(jnp.asarray, jax.tree.leaves(site["fn"]))]
    return [site_log_prob(site)]


@_on_each_table
def _own_row(definition: Definition, values: Values, data: BillData) -> bool | None:
    """Two overlapping random parts of the table, which cover it, give what the whole gives.

    So does one bill repeated, since the parts of a small table may have the whole's averages.
    """
    count = len(data.free)
    whole = jax.device_get(likelihood_by_bill(definition.program, data, values))
    if whole[0].shape != (count,):
        return False
    order = np.random.default_rng(0).permutation(count)
    apart = []
    together = []
    size = count // 2 + 1 if count > 2 else 1
    for rows in (order[:size], order[-size:], np.full(size, order[0])):
        part = likelihood_by_bill(definition.program, take_rows(data, rows), values)
        apart += part
        together += [
            x if x.shape == y.shape else x[..., rows] for x, y in zip(whole, part, strict=True)
        ]
    return agrees(apart, together)


_BY_ROWS = "sharing compilations, merging equal bills and working through large tables in tiles"
OWN_ROW = _of_the_likelihood(
    "own_row",
    "each bill's demand depends on its own row of the table alone",
    _own_row,
    fast_path=_BY_ROWS,
    remedy="Give each bill's values as `covariates`, centre them on constants, and fit again.",
)


def _priors_ignore_rows(definition: Definition, values: Values) -> bool:
    def with_other_bills(values: Values, data: BillData) -> tuple[Values, BillData]:
        return values, take_rows(data, np.zeros(len(data.free) + 1, int))

    return other_terms_ignore(definition, values, with_other_bills, apart_from=["quantity"])


PRIORS_IGNORE_ROWS = Claim(
    "priors_ignore_rows",
    "no prior, factor or deterministic site reads the bills, or counts them",
    _priors_ignore_rows,
    fast_path=_BY_ROWS,
    exact=True,
)


def _shipped_shocks(definition: Definition, values: Values) -> bool | None:
    fitted = reading_arrays(definition, values)
    others = [reading_arrays(definition, values, data) for data in _other_tariffs(definition)]
    if not all(arrays.closed_forms for arrays in (fitted, *others)):
        return False
    return agrees([fitted.shocks for _ in others], [other.shocks for other in others])


SHIPPED_SHOCKS = _of_the_likelihood(
    "shipped_shocks",
    "heterogeneity and noise have the shipped distributions, under any tariff",
    _shipped_shocks,
    remedy="Set given_use=False, which simulates the program under both tariffs.",
)


def _has_utility(definition: Definition, values: Values) -> bool:
    """One line for each bill gives its demand in every block, on the fitted tariffs and others."""
    if not definition.claims.holds(SHIPPED_SHOCKS):
        return False
    elasticities = jax.device_get(_block_elasticities(definition.program, definition.data, values))
    intercepts = []
    for data in (definition.data, *_other_tariffs(definition)):
        conditional, upper = reading_arrays(definition, values, data).demand
        line = sum(
            elasticity[-1:] * getattr(data, f"log_{name}")
            for name, elasticity in elasticities.items()
        )
        if not np.allclose(upper, data.log_upper) or np.any((conditional[0] >= FAR) != data.free):
            return False
        intercepts.append(np.where(conditional < FAR, conditional - line, np.nan))
    return np.allclose(np.nanstd(np.vstack(intercepts), axis=0), 0)


HAS_UTILITY = _of_the_likelihood(
    "has_utility",
    "demand is log-linear in price and income, with the shipped heterogeneity and noise",
    _has_utility,
)


def _sites_are_elasticities(definition: Definition, values: Values) -> bool:
    """Other prices and incomes move demand in every priced block by what the sites say."""
    data = definition.data
    if any(np.shape(values.get(name, [])) for name in regressors(data)):
        return False
    if data.level is not None:
        values = values | {"price_elasticity": values[BY_LEVEL][data.level][None]}
    left_over = []
    for other in (data, _dearer(data)):
        arrays = reading_arrays(definition, values, other)
        if not arrays.demand:
            return False
        line = sum(values[name] * x for name, x in regressors(other).items())
        left_over.append(np.where(arrays.demand[0] < FAR, arrays.demand[0] - line, np.nan))
    return np.allclose(np.nanstd(np.vstack(left_over), axis=0), 0)


SITES_ARE_ELASTICITIES = _of_the_likelihood(
    "sites_are_elasticities",
    "'price_elasticity' and 'income_elasticity' are every bill's elasticities within a block",
    _sites_are_elasticities,
)


def _separability_is_a_cone(definition: Definition, values: Values) -> bool:
    """A subclass might lift the condition, so the class must be our own."""
    is_ours = reading_arrays(definition, values).is_block_demand_itself
    return bool(is_ours) and _sites_are_elasticities(definition, values)


SEPARABILITY_IS_A_CONE = _of_the_likelihood(
    "separability_is_a_cone",
    "'quantity' is a `BlockDemand` whose elasticities are the sites of those names",
    _separability_is_a_cone,
    fast_path="coordinates that keep to the region where separability holds",
)


def _mixture_can_be_emulated(definition: Definition, values: Values) -> bool:
    """The emulator runs the program on a few bills. It only guides, so it need not be right."""
    found: list[object] = []

    def look(values: Values, data: BillData) -> None:
        reading = reading_site(trace_at(definition.program, data, values))["fn"]
        found.extend(getattr(reading, part, None) for part in ("mixture", "zero_share"))

    jax.eval_shape(look, values, take_rows(definition.data, np.zeros(3, int)))
    return all(part is not None for part in found)


MIXTURE_CAN_BE_EMULATED = Claim(
    "mixture_can_be_emulated",
    "'quantity' is a `BlockDemand` with a mixture and a share of empty homes, on any set of bills",
    _mixture_can_be_emulated,
    fast_path="the guided sampler",
    exact=True,
)


def _differ_only_in_level(definition: Definition, values: Values) -> bool | None:
    """The table takes each bill's tariff from the data, and all else but its level from another."""
    data = definition.data
    arrays = reading_arrays(definition, values)
    is_unscaled = reading_site(definition.trace(values))["scale"] is None
    if not (is_unscaled and _separability_is_a_cone(definition, values)):
        return False
    other = reading_arrays(definition, values, _dearer(take_rows(data, np.zeros(1, int))))
    is_free = arrays.demand[0][0] >= FAR
    return agrees(
        [arrays.shocks, arrays.demand[1], is_free, arrays.observed],
        [other.shocks, data.log_upper, data.free, data.quantity],
    )


DIFFER_ONLY_IN_LEVEL = _of_the_likelihood(
    "differ_only_in_level",
    "'quantity' is a `BlockDemand` in which bills on one tariff differ only in their level",
    _differ_only_in_level,
    fast_path="a table of the bills' probabilities",
)


def _scales_with_days(definition: Definition, values: Values) -> bool:
    longer = with_fields(definition.data, log_length=definition.data.log_length + 1)
    usual = reading_arrays(definition, values)
    return agrees(usual.parameters, reading_arrays(definition, values, longer).parameters) is False


SCALES_WITH_DAYS = _of_the_likelihood(
    "scales_with_days",
    "demand reads `data.log_length`, and so grows with `days`",
    _scales_with_days,
)


def _follows_falling_prices(definition: Definition, values: Values) -> bool:
    reading = reading_distribution(definition.program, definition.data, values)
    if not isinstance(reading, BlockDemand):
        return True
    if reading.chooser is None:
        return False
    conditional = reading.demand.conditional
    gap = conditional - conditional[-1:] - reading.chooser.extra_demand(reading.chooser.lines)
    return np.allclose(np.where(conditional < FAR, gap, 0), 0)


FOLLOWS_FALLING_PRICES = _of_the_likelihood(
    "follows_falling_prices",
    "demand is log-linear in price and income, and `choosing` is called with its elasticities",
    _follows_falling_prices,
)


def _follows_perceived_price(definition: Definition, values: Values) -> bool | None:
    data = definition.data
    reading = reading_distribution(definition.program, data, values)
    if not isinstance(getattr(reading, "rule", None), BlendedPrice):
        return False
    elasticities = _block_elasticities(definition.program, data, values)
    slopes = (elasticities["price"][-1], elasticities.get("income", np.zeros(1))[-1])
    weight = values.get("average_price_weight", 1.0) if data.perception.estimated else 1.0
    implied = reading.perceiving(data, *slopes, weight).rule
    return agrees(jnp.broadcast_arrays(*reading.rule), jnp.broadcast_arrays(*implied))


FOLLOWS_PERCEIVED_PRICE = _of_the_likelihood(
    "follows_perceived_price",
    "`perceiving` is called with demand's own elasticities, and with a weight of one or the site "
    "'average_price_weight'",
    _follows_perceived_price,
)
