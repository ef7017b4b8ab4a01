"""What an edited program has kept of the structure that the questions need."""

import contextlib
import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import handlers

from demandzoo.kernels.cores import numerics
from demandzoo.kernels.layouts import FAR
from demandzoo.kernels.trees import Values
from demandzoo.models.block_rate.distribution import BlockDemand
from demandzoo.models.block_rate.inputs.data import BillData, take_rows
from demandzoo.models.block_rate.responses import block_slopes, has_closed_forms, law, reading_site
from demandzoo.models.common.programs import Program, trace_at
from demandzoo.models.tables.errors import DataError


class Kept(NamedTuple):
    block_demand: bool = True  # the readings' law is a `BlockDemand`
    own_prices: bool = True  # a bill's law is moved by no other bill's tariff or income
    own_row: bool = True  # nor by which other bills are in the table
    same_shocks: bool = True  # v and u are the built-in ones, whatever the tariff
    utility: bool = True  # and each bill's demand is log-linear, so it has a utility function


class Arrays(NamedTuple):
    """Those of the readings' law, and the readings that it is given."""

    demand: list[Array]  # a `BlockDemand`'s conditional demands and thresholds
    shocks: list[Array]  # all others
    observed: Array
    closed_forms: bool


@contextlib.contextmanager
def concretely() -> Iterator[None]:
    """Compute at once and unseen, even inside a user's `jit` or NumPyro model."""
    with jax.ensure_compile_time_eval(), numerics(), handlers.block():
        yield


@functools.partial(jax.jit, static_argnums=0)
def arrays_of(program: Program, data: BillData, values: Values) -> Arrays:
    reading = law(program, data, values)
    fields = dict(vars(reading))
    demand = []
    if isinstance(reading, BlockDemand):
        demand = list(reading.demand[:2])
        fields |= {"demand": reading.demand[2:4], "allowed": None, "chooser": None}
    shocks = [
        jnp.asarray(x) for x in jax.tree.leaves(fields) if isinstance(x, jax.Array | np.ndarray)
    ]
    observed = reading_site(trace_at(program, data, values))["value"]
    return Arrays(demand, shocks, observed, bool(demand) and has_closed_forms(reading))


_slopes = jax.jit(block_slopes, static_argnums=0)


def agree(ones: list[Array], others: list[Array]) -> bool:
    return len(ones) == len(others) and all(
        np.shape(one) == np.shape(other) and np.allclose(one, other, 1e-9, 1e-9, equal_nan=True)
        for one, other in zip(ones, others, strict=True)
    )


def _at(arrays: Arrays, rows: np.ndarray) -> list[Array]:
    by_bill = arrays.observed.shape
    return [x[..., rows] if x.shape[-1:] == by_bill else x for x in arrays.demand + arrays.shocks]


def _dearer(data: BillData, chosen: np.ndarray) -> BillData:
    """Other prices, incomes and thresholds for the chosen bills."""
    rng = np.random.default_rng(0)

    def raised(logs: np.ndarray) -> np.ndarray:
        return logs + rng.uniform(0.1, 0.5, logs.shape) * (logs < FAR) * chosen

    log_income = None if data.log_income is None else raised(data.log_income)
    return data._replace(
        log_price=raised(data.log_price), log_income=log_income, log_upper=raised(data.log_upper)
    )


def _log_linear(slopes: Values, *cases: tuple[BillData, Arrays]) -> bool:
    """Whether one line for each bill gives its demand in every block, in each of these cases."""
    intercepts = []
    for data, arrays in cases:
        conditional, upper = arrays.demand
        line = sum(slope[-1:] * getattr(data, f"log_{name}") for name, slope in slopes.items())
        if not np.allclose(upper, data.log_upper) or np.any((conditional[0] >= FAR) != data.free):
            return False
        intercepts.append(np.where(conditional < FAR, conditional - line, np.nan))
    return np.allclose(np.nanstd(np.vstack(intercepts), axis=0), 0)


def what_is_kept(program: Program, data: BillData, values: Values) -> Kept:
    """Compare the law at `values` on these data, and on data that differ in one way at a time."""

    def on(other: BillData) -> Arrays:
        return jax.device_get(arrays_of(program, other, values))

    now = on(data)
    rows = np.arange(len(data.free))
    reread = on(data._replace(quantity=3 * data.quantity[::-1] + 1))
    if not agree([now.observed, *_at(now, rows)], [data.quantity, *_at(reread, rows)]):
        raise DataError(
            "To predict use, the site 'quantity' must observe `data.quantity` as it is, and its "
            "law may not read it. Transform the law instead, or change the table's column."
        )
    if not now.demand:
        return Kept(False, False, False, False, False)

    odd = rows % 2 == 1
    dearer = _dearer(data, rows >= 0)
    half = on(_dearer(data, odd))
    whole = on(dearer)
    own_prices = agree(_at(half, odd) + _at(half, ~odd), _at(whole, odd) + _at(now, ~odd))
    few = np.unique([0, len(rows) // 2, len(rows) - 1])[:0:-1]
    try:
        apart = on(take_rows(data, few))
        own_row = own_prices and agree(apart.demand + apart.shocks, _at(now, few))
    except (TypeError, ValueError, IndexError):  # it has an array or a site with a row a bill
        own_row = False
    same_shocks = bool(now.closed_forms) and agree(now.shocks, whole.shocks)
    utility = same_shocks and _log_linear(
        jax.device_get(_slopes(program, data, values)), (data, now), (dearer, whole)
    )
    return Kept(True, own_prices, own_row, same_shocks, utility)


def missing_branch(program: Program, data: BillData, values: Values) -> str:
    """What the program fails to do about these bills' lengths or falling prices, if anything."""
    if data.log_length is not None:
        longer = data._replace(log_length=data.log_length + 1)
        one, other = (arrays_of(program, side, values) for side in (data, longer))
        if agree(one.demand + one.shocks, other.demand + other.shocks):
            return "does not read `data.log_length`, so `days` would not scale demand"
    reading = law(program, data, values)
    if data.falls is None or not isinstance(reading, BlockDemand):
        return ""
    if (chooser := reading.chooser) is None:
        return "does not call `choosing`, so it cannot follow a price that falls"
    conditional = reading.demand.conditional
    gap = conditional - conditional[-1:] - chooser.extra_demand(chooser.lines)
    if not np.allclose(np.where(conditional < FAR, gap, 0), 0):
        return (
            "gives `choosing` other elasticities than those of its demand. Where a price falls, "
            "demand must be log-linear in price and income"
        )
    return ""
