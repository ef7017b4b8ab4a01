"""Running a program on altered data, to see which of its quantities move.

Arbitrary numbers stand in for the results of its steps. So a probe needs no values under which
shares invert or costs are positive, and one compiled function serves every test.
"""

import contextlib
from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from demandzoo.kernels.cores import with_static
from demandzoo.kernels.market.demand import Consumers, utility
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.inputs import Program
from demandzoo.models.common.programs import site_log_prob
from demandzoo.models.market.inputs.data import Markets
from demandzoo.models.market.messages import Call
from demandzoo.models.market.outcomes import Implied, each_market, log_multinomial, spread
from demandzoo.models.market.tracing.runs import Run, market_alone, run

_PRICE_JACOBIAN = 0.3  # arbitrary, as is the next
_SHARE_JACOBIAN = 0.7


class StandIns(NamedTuple):
    """What the steps are made to return, as [market, product]."""

    mean_utility: np.ndarray
    log_cost: np.ndarray
    shares: np.ndarray


class Arguments(NamedTuple):
    """What one step was given. All are None if the program made no such call."""

    tastes: Array | None = None  # a checksum for each product, over all that consumers think of it
    prices: Array | None = None
    mean_utility: Array | None = None
    firms: Array | None = None

    @property
    def demand(self) -> tuple[Array | None, ...]:
        return self.tastes, self.prices, self.mean_utility

    @property
    def profit_weights(self) -> np.ndarray | None:
        return None if self.firms is None else np.einsum("tjf,tkf->tjk", self.firms, self.firms)


class Reading(NamedTuple):
    """Arrays that start [market, product], with zeros as padding. What a program lacks is None."""

    demand: Arguments  # of `mean_utilities`, or with sales of `implied_by`
    supply: Arguments = Arguments()  # of `implied_by`
    new: Arguments = Arguments()  # of `bertrand`, when the program is given the observed shocks
    log_cost: Array | None = None  # as the program records it
    new_log_cost: Array | None = None  # as `bertrand` is given it
    new_outcome_error: Array | None = None  # between what `bertrand` returns and what is recorded
    explained_utility: Array | None = None  # mean utility, less the demand shock
    cost_shocks: Array | None = None
    observed_costs: Array | None = None  # the observed values that those are the errors of
    shock_density: Array | None = None
    counted_shares: Array | None = None  # as `log_multinomial` is given them
    outcome_error: Array | None = None  # between the table's shares or sales and those used
    factor_error: Array | None = None  # between the factor "outcome" and the shipped one
    log_likelihood: Array | None = None  # of the whole table, repeated for each product

    def by_product(self) -> "Reading":
        """Without the entries that are sums over all markets."""
        return self._replace(outcome_error=None, factor_error=None, log_likelihood=None)


def _arguments_of(call: Call) -> Arguments:
    form = call.data.price_term

    def checksum(consumers: Consumers, prices: Array, firms: Array) -> Array:
        no_price = jnp.ones_like(prices) if form == "log" else jnp.zeros_like(prices)
        u = utility(consumers, no_price, form)
        agents = consumers.weight * (2 + jnp.cos(jnp.arange(len(consumers.weight))))
        equals = consumers.choice_model.choose(jnp.zeros_like(u.level), jnp.zeros_like(prices))
        return agents @ (u.level + 3 * u.slope + 7 * u.curvature + equals.probabilities)

    arrays = call.data.arrays
    tastes = each_market(checksum, call.data, call.tastes)
    return Arguments(tastes, arrays.prices, spread(call.mean_utility, call.data), arrays.firms)


def _with_outcomes(reading: Reading, traced: Run, shares: Array) -> Reading:
    data = traced.data
    sold = data.arrays.sold
    if data.sales is None:
        reading = reading._replace(outcome_error=traced.demand.shares - data.observed_shares)
        demand_term = jnp.array(_SHARE_JACOBIAN)
    else:
        demand_term = log_multinomial(shares, data)
        if counted := traced.only("log_multinomial"):
            error = sold * (counted.result - demand_term)
            reading = reading._replace(counted_shares=counted.shares, outcome_error=error)
    if "outcome" not in traced.observed_sites:
        return reading
    factor = site_log_prob(traced.trace["outcome"]).sum()
    return reading._replace(factor_error=sold * (factor - demand_term - _PRICE_JACOBIAN))


def _with_shocks(reading: Reading, traced: Run) -> Reading:
    data = traced.data
    with contextlib.suppress(Exception):  # a user's own distribution may lack any of these
        residuals = spread(traced.residuals, data)
        explained = spread(traced.demand.mean_utility, data) - residuals[..., 0]
        reading = reading._replace(explained_utility=explained, cost_shocks=residuals[..., 1:])
        columns = jnp.column_stack([site["value"] for site in traced.regressions])
        reading = reading._replace(observed_costs=spread(columns[:, 1:], data))
        reading = reading._replace(shock_density=spread(traced.log_shock_density, data))
    return reading


def _with_generation(reading: Reading, traced: Run, program: Program, values: Values) -> Reading:
    data = traced.data
    prices = 2 + jnp.cos(jnp.arange(len(data.slots)))
    shares = 1 / prices
    shocks = {name: site["value"] for name, site in traced.observed_sites.items()}
    blank = data.without_outcomes
    with contextlib.suppress(Exception):  # the branch that generates data need not work
        again = run(program, values | shocks, jax.random.key(0), blank, bertrand=(prices, shares))
        (call,) = again.calls["bertrand"]
        log_cost = spread(call.log_cost, data)
        reading = reading._replace(new=_arguments_of(call), new_log_cost=log_cost)
        error = abs(again.trace["prices"]["value"] - prices)
        error += abs(again.trace["shares"]["value"] - shares)
        reading = reading._replace(new_outcome_error=spread(error, data))
    return reading


@with_static("program")
def _read(program: Program, values: Values, data: Markets, stand_ins: StandIns) -> Reading:
    sold = data.arrays.sold
    shares = jnp.asarray(stand_ins.shares)
    mean_utility = jnp.asarray(data.rows(stand_ins.mean_utility))
    log_cost = jnp.asarray(data.rows(stand_ins.log_cost))
    implied = Implied(shares, log_cost, jnp.array(_PRICE_JACOBIAN), jnp.array(_SHARE_JACOBIAN))
    values = values | {"mean_utility": mean_utility}
    key = jax.random.key(0)
    results = {"mean_utilities": mean_utility, "log_costs": log_cost, "implied_by": implied}
    traced = run(program, values, key, data, **results)

    terms = [site_log_prob(site).sum() for site in traced.observed_sites.values()]
    total = sum(jnp.nan_to_num(term, neginf=0) for term in terms)
    reading = Reading(_arguments_of(traced.demand), log_likelihood=sold * total)
    if supply := traced.supply:
        recorded = traced.log_cost if "implied_by" in traced.calls else log_cost
        reading = reading._replace(supply=_arguments_of(supply), log_cost=spread(recorded, data))
    reading = _with_outcomes(reading, traced, shares)
    reading = _with_shocks(reading, traced)
    reading = _with_generation(reading, traced, program, values)
    return jax.tree.map(
        lambda x: jnp.where(sold.reshape(*sold.shape, *[1] * (x.ndim - 2)), x, 0), reading
    )


class Probe:
    """A program on its data, with the latent sites at one set of values."""

    def __init__(self, program: Program, data: Markets, values: Draws) -> None:
        self.data = data
        self._program = program
        self._values = values
        width = data.arrays.sold.shape[1]
        log_cost = np.log(data.arrays.prices * self.fractions(1)) * data.arrays.sold
        self.stand_ins = StandIns(self.fractions(0), log_cost, self.fractions(2) / width)
        self.base = self.read(data, self.stand_ins)

    def fractions(self, seed: int) -> np.ndarray:
        """Arbitrary numbers from 0.5 to 0.9, as [market, product]. The padding gets ones."""
        sold = self.data.arrays.sold
        return np.where(sold, np.random.default_rng(seed).uniform(0.5, 0.9, sold.shape), 1)

    def read(self, data: Markets, stand_ins: StandIns) -> Reading:
        return jax.device_get(_read(self._program, self._values, data, stand_ins))

    def with_arrays(self, **changes: np.ndarray) -> Reading:
        """The reading when these fields of `data.arrays` are replaced."""
        arrays = self.data.arrays._replace(**changes)
        return self.read(self.data._replace(arrays=arrays), self.stand_ins)

    def with_other_demand(self) -> Reading:
        """The reading under other shares or sales, and other mean utilities."""
        name = "shares" if self.data.sales is None else "sales"
        data = self.data._replace(**{name: getattr(self.data, name) * self.fractions(3)})
        shares = self.stand_ins.shares * self.fractions(4)
        return self.read(data, StandIns(self.fractions(5), self.stand_ins.log_cost, shares))

    def with_other_costs(self, rise: np.ndarray) -> Reading:
        """The reading when the log costs are higher."""
        return self.read(
            self.data, self.stand_ins._replace(log_cost=self.stand_ins.log_cost + rise)
        )

    def alone(self, number: int) -> Reading:
        """The reading when the program is given just this market."""
        data, values = market_alone(self.data, self._values, number)
        stand_ins = jax.tree.map(lambda x: x[number : number + 1], self.stand_ins)
        return jax.device_get(_read(self._program, values, data, stand_ins))


class Probes:
    """A `Probe` for each set of values that claims are tested at, so that the claims share it."""

    def __init__(self, program: Program, data: Markets, sites: Collection[str]) -> None:
        self._program = program
        self._data = data
        self._sites = sites
        self._by_values: dict[bytes, Probe] = {}

    def at(self, values: Values) -> Probe:
        latent = {name: np.asarray(values[name]) for name in self._sites}
        key = b"".join(value.tobytes() for value in latent.values())
        if key not in self._by_values:
            self._by_values[key] = Probe(self._program, self._data, latent)
        return self._by_values[key]
