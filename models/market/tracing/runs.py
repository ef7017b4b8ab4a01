"""One run of a program, with the calls that it made to its steps."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro import handlers

from demandzoo.kernels.trees import Values
from demandzoo.models.common.inputs import Program
from demandzoo.models.common.programs import Message, Trace, is_latent, trace_at
from demandzoo.models.market.inputs.data import Markets, Numbers
from demandzoo.models.market.messages import Call, Calls, RecordSteps
from demandzoo.models.tables.errors import DataError


def _elementwise(distribution: dist.Distribution) -> dist.Distribution:
    while isinstance(distribution, dist.Independent | dist.ExpandedDistribution):
        distribution = distribution.base_dist
    return distribution


class Run(NamedTuple):
    """The sites and the steps' calls, from one run of the program on `data`."""

    data: Markets
    trace: Trace
    calls: Calls

    def only(self, step: str) -> Call | None:
        """The call of this step, if there was just one."""
        calls = self.calls.get(step, [])
        return calls[0] if len(calls) == 1 else None

    @property
    def demand(self) -> Call:
        """The call that ties mean utilities to shares."""
        if self.data.sales is not None and "implied_by" in self.calls:
            return self.calls["implied_by"][0]
        if self.data.sales is None and (inversion := self.only("mean_utilities")):
            return Call(**vars(inversion), mean_utility=inversion.result)
        raise DataError("This one makes no such call.")

    @property
    def supply(self) -> Call | None:
        """The call whose firms set prices. Under moments of demand alone, it is demand's."""
        if self.data.instruments is not None and "implied_by" not in self.calls:
            return self.only("log_costs") if "log_costs" in self.calls else self.demand
        return self.only("implied_by")

    @property
    def log_cost(self) -> Array:
        """Log costs as the site "implied" records them, or else as `implied_by` returned them."""
        recorded = self.trace.get("implied", {}).get("value")
        return getattr(recorded, "log_cost", self.calls["implied_by"][0].result.log_cost)

    @property
    def observed_sites(self) -> Trace:
        return {name: site for name, site in self.trace.items() if site.get("is_observed")}

    @property
    def regressions(self) -> list[Message]:
        """The observed sites that hold the shocks, with the demand shocks first."""
        rows = len(self.data.slots)
        observed = self.observed_sites
        if "shocks" in observed and observed["shocks"]["value"].shape == (rows, 2):
            return [observed["shocks"]]
        observed.pop("evidence", None)
        valued = [site for site in observed.values() if np.size(site["value"])]  # not factors
        return [site for site in valued if np.shape(site["value"])[:1] == (rows,)]

    @property
    def residuals(self) -> Float[Array, "row equation"]:
        """The shocks: each observed value, less the centre of its distribution."""
        if self.data.has_moments:
            (call,) = self.calls["moments_of"]
            cost_shocks = [call.cost_shocks] if self.data.has_supply_moments else []
            return jnp.column_stack([call.shocks, *cost_shocks])
        if self.data.instruments is not None:  # nothing explains mean utility
            return self.demand.mean_utility[:, None]
        columns = []
        for site in self.regressions:
            distribution = _elementwise(site["fn"])
            centre = distribution.loc if hasattr(distribution, "loc") else distribution.mean
            columns.append(site["value"] - jnp.broadcast_to(centre, site["value"].shape))
        return jnp.column_stack(columns)

    @property
    def log_shock_density(self) -> Float[Array, " row"]:
        total = jnp.zeros(len(self.data.slots))
        for site in self.regressions:
            terms = _elementwise(site["fn"]).log_prob(site["value"]).reshape(len(total), -1)
            total += terms.sum(1) * (1 if site["scale"] is None else site["scale"])
        return total


def run(
    program: Program, values: Values, key: PRNGKeyArray, data: Markets, **stand_ins: object
) -> Run:
    """Run the program with its latent sites at `values`.

    Sites that `values` lacks are drawn with `key`, except that normal nodes are the data's
    quasi-random ones. A step named in `stand_ins` returns that in place of its result.
    """

    def missing(site: Message) -> Array | None:
        if is_latent(site) and site["name"] == "shocks":
            return site["fn"].sample(key)
        if is_latent(site) and site["name"] == "nodes":
            prior = _elementwise(site["fn"])
            nodes = data.arrays.nodes
            if type(prior) is dist.Normal and site["fn"].shape() == nodes.shape:
                loc, scale, standard = jnp.broadcast_arrays(prior.loc, prior.scale, nodes)
                return loc + scale * standard
        return None

    recorder = RecordSteps(stand_ins)

    def recorded_program(data: Markets) -> None:
        with handlers.substitute(substitute_fn=missing), recorder:
            program(data)

    return Run(data, trace_at(recorded_program, data, values, key), recorder.calls)


def market_alone(
    data: Markets, values: Mapping[str, Numbers], number: int
) -> tuple[Markets, dict[str, Numbers]]:
    """One market as data of its own, with a row for every slot, and its part of the values."""
    width = data.arrays.sold.shape[1]
    fields = {name: getattr(data, name) for name in ("arrays", "shares", "sales", "market_size")}
    fields = jax.tree.map(lambda x: x[number : number + 1], fields)
    if data.instruments is not None:
        fields["instruments"] = data.instruments.with_bases(lambda x: x[number : number + 1])
    part = dict(values)
    if "mean_utility" in part:  # added products are not among its rows, hence the clipping
        rows = np.resize(np.flatnonzero(data.slots // width == number), width)
        part["mean_utility"] = part["mean_utility"].take(rows, axis=-1, mode="clip")
    if "nodes" in part:
        part["nodes"] = part["nodes"][..., number : number + 1, :, :]
    fields["evidence"] = None  # no question needs it, and a row may span markets
    return data._replace(**fields, slots=np.arange(width), groups=((width, (0,)),)), part
