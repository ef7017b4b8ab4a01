"""NUTS, in coordinates whitened at the heaviest mode."""

from dataclasses import field
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.approximations.modes import Mode, scatter
from demandzoo.kernels.layouts import STATIC
from demandzoo.kernels.posterior import LogDensity, Posterior
from demandzoo.kernels.samplers.sampler import Sampler, start_of
from demandzoo.kernels.samplers.transition import NutsState, nuts_init, nuts_step
from demandzoo.kernels.trees import Values, pytree


@pytree
class Whitened(Sampler):
    """A sampler that works in whitened coordinates, from starts scattered round the modes."""

    target: Posterior
    centre: np.ndarray
    root: np.ndarray
    starts: np.ndarray  # [start, coordinate], whitened

    @classmethod
    def around(cls, target: Posterior, modes: list[Mode], rng: np.random.Generator) -> Self:
        centre, _, root = modes[0]
        starts = LogDensity(target, centre, root).point(scatter(target, modes, rng))
        return cls(target, centre, root, starts)

    @property
    def density(self) -> LogDensity:
        return LogDensity(self.target, self.centre, self.root)


@pytree
class Nuts(Whitened):
    name = "nuts"
    default_warmup = 600

    accept: float = field(default=0.9, metadata=STATIC)

    def init(self, key: PRNGKeyArray, chain: Array) -> NutsState:
        return nuts_init(jnp.asarray(start_of(chain, self.starts)))

    def step(self, key: PRNGKeyArray, state: NutsState, iteration: Array, warmup: int) -> NutsState:
        return nuts_step(key, self.density, state, iteration, warmup, self.accept)

    def report(self, state: NutsState) -> tuple[Values, Values]:
        return self.density.constrain(state.point), state.stats
