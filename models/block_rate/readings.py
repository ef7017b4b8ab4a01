"""The program's distribution of meter readings, which claims and questions both read."""

import jax
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.block_rate.demand import Row
from demandzoo.kernels.trees import Values
from demandzoo.models.block_rate.distribution import BlockDemand
from demandzoo.models.block_rate.inputs.data import BillData, with_fields
from demandzoo.models.common.programs import Message, Program, Trace, trace_at
from demandzoo.models.tables.errors import DataError

# The methods of `BlockDemand` that a subclass may override, by what they settle.
_DENSITY = ("log_prob", "_occupied_log_prob")
_DRAWING = ("sample", "_log_use", "shocks")
_MEAN = ("expected", "_mean_within")


def reading_site(trace: Trace) -> Message:
    if trace.get("quantity", {}).get("type") != "sample":
        raise DataError("The program has no site 'quantity'. Give the readings' site that name.")
    return trace["quantity"]


def _defined_at(reading: BlockDemand, *methods: str) -> int:
    """How many classes up from the reading's is the first that defines one of these methods."""
    return [bool(vars(owner).keys() & methods) for owner in type(reading).__mro__].index(True)


def reading_distribution(program: Program, data: BillData, values: Values) -> dist.Distribution:
    """The program's distribution of the readings, unwrapped, and fit to draw from."""
    reading = reading_site(trace_at(program, data, values))["fn"]
    while isinstance(reading, dist.MaskedDistribution | dist.Independent):
        reading = reading.base_dist
    if isinstance(reading, BlockDemand) and _defined_at(reading, *_DENSITY) < _defined_at(
        reading, *_DRAWING
    ):
        raise DataError(
            f"`{type(reading).__name__}` changes the density of a reading, but would still draw "
            "from its parent's distribution. Give it a `sample` method that matches its `log_prob`."
        )
    return reading


def has_closed_forms(reading: BlockDemand) -> bool:
    """Whether use is still the household's best choice, with normal noise."""
    return type(reading).__mro__[_defined_at(reading, *_DENSITY, *_DRAWING, *_MEAN)] is BlockDemand


def simulated_use(reading: BlockDemand, key: PRNGKeyArray, count: int) -> Array:
    """So many draws of each bill's use before rounding, as [draw, bill]."""
    return jax.lax.map(reading.rounded_to(None).sample, jax.random.split(key, count))


def mean_use(reading: BlockDemand, key: PRNGKeyArray, count: int = 64) -> Row:
    """Each bill's mean use, before rounding.

    It is simulated from `count` draws for a subclass that overrides the draws and not the mean.
    """
    if _defined_at(reading, *_MEAN) <= _defined_at(reading, *_DRAWING):
        return reading.expected()
    return simulated_use(reading, key, count).mean(0)


def block_elasticities(program: Program, data: BillData, values: Values) -> Values:
    """Conditional log demand's derivatives in log "price" and "income", as [block, bill]."""

    def conditional(field: str, shift: Array) -> Array:
        moved = with_fields(data, **{field: getattr(data, field) + shift})
        return reading_distribution(program, moved, values).demand.conditional

    names = ["price"] if data.log_income is None else ["price", "income"]
    return {name: jax.jacfwd(conditional, 1)(f"log_{name}", 0.0) for name in names}
