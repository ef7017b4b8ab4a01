"""Questions asked of a NumPyro program: what are its sites, and what is its density?"""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray
from numpyro import handlers
from numpyro.distributions import biject_to, constraints

from demandzoo.kernels.cores import compiled, with_static
from demandzoo.kernels.memory import map_rows
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.inputs import Program
from demandzoo.models.tables.errors import DataError

T = TypeVar("T")
Message = dict[str, Any]
"""One site, as NumPyro records it."""
Trace = dict[str, Message]


class Site(NamedTuple):
    """A latent site."""

    name: str
    shape: tuple[int, ...]
    free_shape: tuple[int, ...]  # its shape once unconstrained
    support: str  # of its prior: "real", "positive" or "other"


def is_latent(site: Message) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _kind(support: constraints.Constraint) -> str:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    kinds = {type(constraints.real): "real", type(constraints.positive): "positive"}
    return kinds.get(type(support), "other")


def latent_sites(program: Program, data: object) -> tuple[Site, ...]:
    """The latent sites in order. Nothing is compiled or computed."""
    found = []

    def note(site: Message) -> Array | None:
        if not is_latent(site):
            return None
        name = site["name"]
        support = site["fn"].support
        shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
        if support.is_discrete:
            raise DataError(f"The site '{name}' is discrete. Sum it out of the program.")
        free_shape = biject_to(support).inverse_shape(shape)
        found.append(Site(name, shape, free_shape, _kind(support)))
        return biject_to(site["fn"].support)(jnp.zeros(free_shape))

    jax.eval_shape(lambda data: handlers.substitute(program, substitute_fn=note)(data), data)
    return tuple(found)


def trace_at(program: Program, data: object, values: Values, key: PRNGKeyArray | int = 0) -> Trace:
    """Run the program with its latent sites at `values`. Any others are drawn with `key`."""

    def given(site: Message) -> Array | None:
        return values[site["name"]] if is_latent(site) and site["name"] in values else None

    seeded = handlers.seed(program, key)
    with handlers.block():  # a user's model that calls this must not see these sites
        return handlers.trace(handlers.substitute(seeded, substitute_fn=given)).get_trace(data)


def site_log_prob(site: Message) -> Array:
    """The site's log density, element by element, and −∞ outside a prior's support."""
    terms = site["fn"].log_prob(site["value"])
    if is_latent(site):
        terms = jnp.where(site["fn"].support(site["value"]).all(), terms, -jnp.inf)
    return terms if site["scale"] is None else terms * site["scale"]


def log_joint(trace: Trace, without: Collection[str] = ()) -> Array:
    samples = [s for name, s in trace.items() if s["type"] == "sample" and name not in without]
    return sum((site_log_prob(site).sum() for site in samples), jnp.zeros(()))


def recorded(trace: Trace, without: Collection[str] = ()) -> Values:
    """The values that a draw keeps: latent and deterministic sites."""
    kept = [site for site in trace.values() if is_latent(site) or site["type"] == "deterministic"]
    return {site["name"]: site["value"] for site in kept if site["name"] not in without}


def free_values(program: Program, data: object, values: Values) -> Values:
    """NumPyro's free values for these sites. One that does not fit its site comes back as zero."""
    free = {}

    def place(site: Message) -> Array | None:
        if not is_latent(site):
            return None
        name = site["name"]
        bijection = biject_to(site["fn"].support)
        shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
        free[name] = jnp.zeros(bijection.inverse_shape(shape))
        if name in values and values[name].shape == shape:
            inside = site["fn"].support(values[name]).all()
            free[name] = jnp.where(inside, bijection.inv(values[name]), 0)
        return bijection(free[name])

    handlers.substitute(program, substitute_fn=place)(data)
    return free


unconstrain = compiled(free_values, "program")


@with_static("work", "program")
def each_draw(
    work: Callable[..., T], program: Program, draws: Draws, key: PRNGKeyArray, *given: object
) -> T:
    """`work(program, values, key, *given)` for each draw, stacked."""
    keys = jax.random.split(key, len(next(iter(draws.values()))))
    return map_rows(lambda each: work(program, *each, *given), (draws, keys))
