"""The markets as the program has them in one draw, after whatever it does to tastes and data."""

from collections.abc import Mapping
from dataclasses import field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray
from numpyro import handlers

from demandzoo.kernels.layouts import STATIC
from demandzoo.kernels.market.demand import Consumers, Utility, utility
from demandzoo.kernels.market.nests import Choice, choice
from demandzoo.kernels.market.supply import costs_for, units_of
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.common.inputs import Program
from demandzoo.models.common.programs import Message, Trace, is_latent, trace_at
from demandzoo.models.market.calls import Call, Calls, listening
from demandzoo.models.market.inputs.data import Arrays, Markets, Numbers
from demandzoo.models.market.outcomes import Tastes, consumers_in, cost_of_log, each_market, spread


def _elementwise(law: dist.Distribution) -> dist.Distribution:
    while isinstance(law, dist.Independent | dist.ExpandedDistribution):
        law = law.base_dist
    return law


class Run(NamedTuple):
    """One run of the program on `data`."""

    data: Markets
    trace: Trace
    calls: Calls

    def only(self, step: str) -> Call | None:
        calls = self.calls.get(step, [])
        return calls[0] if len(calls) == 1 else None

    @property
    def demand(self) -> Call:
        """The call that ties mean utilities to shares."""
        if self.data.sales is not None:
            return self.calls["implied_by"][0]
        (inversion,) = self.calls["mean_utilities"]
        return Call(**vars(inversion), mean_utility=inversion.result)

    @property
    def supply(self) -> Call | None:
        """The call whose firms set prices. Moments have no supply, so those are demand's."""
        if self.data.instruments is not None and "implied_by" not in self.calls:
            return self.demand
        return self.only("implied_by")

    @property
    def log_cost(self) -> Array:
        """As the site `implied` states it, if there is one."""
        stated = self.trace.get("implied", {}).get("value")
        return getattr(stated, "log_cost", self.calls["implied_by"][0].result.log_cost)

    @property
    def regressions(self) -> list[Message]:
        """The observed sites that hold the shocks, with the demand shocks first."""
        rows = len(self.data.slots)
        sites = []
        for name, site in self.trace.items():
            if site.get("is_observed") and name == "shocks" and site["value"].shape == (rows, 2):
                return [site]
            if site.get("is_observed") and np.size(site["value"]):  # a factor has no value
                sites += [site] * (np.shape(site["value"])[:1] == (rows,))
        return sites

    @property
    def residuals(self) -> Array:
        """[row, equation]: the shocks, about their law's centre."""
        if self.data.instruments is not None:
            (call,) = self.calls["moments_of"]
            return call.shocks[:, None]
        columns = []
        for site in self.regressions:
            law = _elementwise(site["fn"])
            shape = site["value"].shape
            centre = law.loc if hasattr(law, "loc") else law.mean
            columns.append(site["value"] - jnp.broadcast_to(centre, shape))
        return jnp.column_stack(columns)

    @property
    def log_shock_density(self) -> Array:
        """[row]."""
        total = jnp.zeros(len(self.data.slots))
        for site in self.regressions:
            terms = _elementwise(site["fn"]).log_prob(site["value"]).reshape(len(total), -1)
            total += terms.sum(1) * (1 if site["scale"] is None else site["scale"])
        return total


def run(
    program: Program, values: Values, key: PRNGKeyArray, data: Markets, **stand_ins: object
) -> Run:
    """Sites that `values` lacks are drawn, except that normal nodes are the data's own."""

    def missing(site: Message) -> Array | None:
        if is_latent(site) and site["name"] == "shocks":
            return site["fn"].sample(key)
        if is_latent(site) and site["name"] == "nodes":
            law = _elementwise(site["fn"])
            nodes = data.arrays.nodes
            if type(law) is dist.Normal and site["fn"].shape() == nodes.shape:
                loc, scale, white = jnp.broadcast_arrays(law.loc, law.scale, nodes)
                return loc + scale * white
        return None

    with listening(stand_ins) as calls:
        trace = trace_at(handlers.substitute(program, substitute_fn=missing), data, values, key)
    return Run(data, trace, calls)


@pytree
class Drawn:
    """Each array starts with the market, until `jax.lax.map` takes that axis away."""

    arrays: Arrays
    tastes: Tastes
    mean_utility: Array
    costs: Array
    firms: Array  # as the program prices, which may not be as the table has them
    form: str = field(metadata=STATIC)

    @classmethod
    def of(cls, call: Call, costs: Array, firms: Array) -> "Drawn":
        mean_utility = spread(call.mean_utility, call.data)
        form = call.data.price_term
        drawn = cls(call.data.arrays, call.tastes, mean_utility, costs, firms, form)
        return jax.tree.map(jnp.asarray, drawn)

    @property
    def consumers(self) -> Consumers:
        return consumers_in(self.arrays, self.tastes)

    @property
    def prices(self) -> Array:
        return jnp.asarray(self.arrays.prices)

    @property
    def choosing(self) -> tuple[Utility, Choice]:
        consumers = self.consumers
        u = utility(consumers, self.prices, self.form)
        return u, choice(u.level, self.mean_utility, consumers.nests)

    @property
    def shares(self) -> Array:
        return self.consumers.weight @ self.choosing[1].probabilities

    @property
    def quantities(self) -> Array:
        return self.shares * units_of(self.prices, self.form)


def observed(done: Run) -> Drawn:
    """With the mean utilities and the costs that the data imply. A cost may be negative."""
    supply = done.supply
    if supply is None:
        firms = jnp.asarray(done.data.arrays.firms)
        return Drawn.of(done.demand, jnp.full(firms.shape[:2], jnp.nan), firms)

    def implied(consumers: Consumers, prices: Array, firms: Array, delta: Array) -> Array:
        return costs_for(consumers, delta, prices, firms @ firms.T, supply.data.price_term)

    if "implied_by" not in done.calls or done.log_cost is supply.result.log_cost:
        mean_utility = spread(supply.mean_utility, supply.data)
        costs = each_market(implied, supply.data, supply.tastes, mean_utility)
    else:
        costs = spread(cost_of_log(done.log_cost, done.data), done.data)
    return Drawn.of(done.demand, costs, supply.data.arrays.firms)


def generated(program: Program, values: Values, key: PRNGKeyArray, data: Markets) -> Drawn:
    """With shocks from the population."""
    blank = data._replace(shares=None, sales=None)
    unsolved = jnp.ones(len(data.slots))
    (call,) = run(program, values, key, blank, bertrand=(unsolved, unsolved)).calls["bertrand"]
    return Drawn.of(call, spread(cost_of_log(call.log_cost, data), data), call.data.arrays.firms)


def market_alone(
    data: Markets, values: Mapping[str, Numbers], number: int
) -> tuple[Markets, dict[str, Numbers]]:
    """One market as data of its own, with a row for every slot, and its part of the values."""
    width = data.arrays.sold.shape[1]
    own = dict(values)
    fields = {name: getattr(data, name) for name in ("arrays", "shares", "sales", "market_size")}
    fields = jax.tree.map(lambda x: x[number : number + 1], fields)
    if data.instruments is not None:
        fields["instruments"] = data.instruments._replace(basis=data.instruments.basis[[number]])
    if "mean_utility" in own:  # added products are not among its rows
        rows = np.resize(np.flatnonzero(data.slots // width == number), width)
        own["mean_utility"] = own["mean_utility"].take(rows, axis=-1, mode="clip")
    if "nodes" in own:
        own["nodes"] = own["nodes"][..., number : number + 1, :, :]
    return data._replace(**fields, slots=np.arange(width), groups=((width, (0,)),)), own
