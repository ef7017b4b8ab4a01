"""A program's posterior as a function of one unconstrained vector."""

import math
from collections.abc import Callable, Mapping
from dataclasses import field, replace
from typing import Any, NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from numpyro import handlers
from numpyro.distributions import Distribution, Independent, biject_to

from demandzoo.kernels.layouts import STATIC
from demandzoo.kernels.posterior import Position
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.common.programs import (
    Message,
    Program,
    Site,
    Trace,
    is_latent,
    log_joint,
    recorded,
    site_log_prob,
)

Vector = TypeVar("Vector", Array, np.ndarray)


class Placing(NamedTuple):
    """What a family's coordinates may read when they place a site."""

    sites: dict[str, Site]
    free: Values  # every site's part of the position
    values: Values  # the latent and deterministic sites so far
    data: Any
    tuning: Values
    prior: Distribution  # that of the site that is being placed

    def are(self, support: str, *names: str) -> bool:
        return all(name in self.sites and self.sites[name].support == support for name in names)


Coordinates = Callable[[str, Placing], tuple[Array, Array] | None]
"""Gives a site's value and its log Jacobian, or None to leave it to NumPyro's own bijection.

The Jacobians add up because a map depends only on earlier sites, or on sites that it places
together with this one.
"""


def _log_prob_by_row(site: Message) -> Array:
    """For a site whose rows are in a plate, or were joined by `to_event(1)`."""
    if isinstance(site["fn"], Independent) and not site["fn"].batch_shape:
        site = site | {"fn": site["fn"].base_dist}
    return site_log_prob(site)


@pytree
class Target:
    """The program is the only source of the density; coordinates change only the geometry."""

    program: Program = field(metadata=STATIC)
    sites: tuple[Site, ...] = field(metadata=STATIC)
    coordinates: Coordinates | None = field(metadata=STATIC)
    data: Any
    counts: dict[str, np.ndarray]  # by site: how many identical rows each of its rows stands for
    tuning: dict[str, Any] = field(default_factory=dict)  # constants of the coordinates
    hidden: tuple[str, ...] = field(default=(), metadata=STATIC)  # sites too large to keep

    @property
    def size(self) -> int:
        return sum(math.prod(site.free_shape) for site in self.sites)

    def split(self, position: Vector) -> dict[str, Vector]:
        free = {}
        start = 0
        for site in self.sites:
            end = start + math.prod(site.free_shape)
            free[site.name] = position[start:end].reshape(site.free_shape)
            start = end
        return free

    def join(self, free: Mapping[str, ArrayLike]) -> np.ndarray:
        """The inverse of `split`, on the host. Sites that are left out sit at zero."""
        sizes = {site.name: math.prod(site.free_shape) for site in self.sites}
        return np.concatenate([np.resize(free.get(name, 0.0), n) for name, n in sizes.items()])

    def trace(self, position: Position) -> tuple[Trace, Array]:
        """The program's trace at this position, and the log Jacobian of the coordinates."""
        free = self.split(position)
        sites = {site.name: site for site in self.sites}
        values: Values = {}
        jacobians = [jnp.zeros(())]

        def place(message: Message) -> Array | None:
            if message["type"] == "deterministic":
                values[message["name"]] = message["value"]
            if not is_latent(message):
                return None
            name = message["name"]
            placing = Placing(sites, free, values, self.data, self.tuning, message["fn"])
            placed = self.coordinates and self.coordinates(name, placing)
            if not placed:
                bijection = biject_to(message["fn"].support)
                value = bijection(free[name])
                placed = value, bijection.log_abs_det_jacobian(free[name], value)
            values[name] = placed[0]
            jacobians.append(jnp.sum(placed[1]))
            return placed[0]

        placed_program = handlers.substitute(self.program, substitute_fn=place)
        with handlers.block():  # a user's model that calls this must not see these sites
            trace = handlers.trace(placed_program).get_trace(self.data)
        return trace, jnp.stack(jacobians).sum()

    def constrain(self, position: Position) -> Values:
        return recorded(self.trace(position)[0], self.hidden)

    def on(self, data: object) -> Self:
        return replace(self, data=data, counts={})

    def log_density(self, position: Position) -> Array:
        return self.evaluate(position)[0]

    def evaluate(self, position: Position) -> tuple[Array, Values]:
        """The log density and the sites' values, from one run of the program."""
        trace, total = self.trace(position)
        total += log_joint(trace, without=self.counts)
        for name, count in self.counts.items():
            total += (_log_prob_by_row(trace[name]) * count).sum()
        return jnp.where(jnp.isnan(total), -jnp.inf, total), recorded(trace, self.hidden)
