"""NUTS on the parameters given some latent variables, in turn with a move of those."""

from typing import Generic, NamedTuple, TypeVar

import jax
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.posterior import LogDensity
from demandzoo.kernels.samplers.sampler import Sampler
from demandzoo.kernels.samplers.transition import NutsState, Point, nuts_init, nuts_step
from demandzoo.kernels.trees import Values

Held = TypeVar("Held")


class Paths(NamedTuple):
    """The settings of `nuts_step`."""

    accept: float = 0.9
    walls: bool = False
    depth: int = 10


class HeldNuts(Sampler, Generic[Held]):
    """A subclass is a `pytree`. It says what is held, and how that moves."""

    name = "nuts"

    @property
    def paths(self) -> Paths:
        return Paths()

    def first(self, chain: Array) -> tuple[Point, Held]:
        """A chain's whitened start, and what it holds at first."""
        raise NotImplementedError

    def given(self, held: Held) -> LogDensity:
        """The parameters' posterior."""
        raise NotImplementedError

    def redraw(
        self, key: PRNGKeyArray, inner: NutsState, held: Held, iteration: Array, warmup: int
    ) -> tuple[NutsState, Held]:
        """A move of what is held. It may move the parameters too."""
        raise NotImplementedError

    def statistics(self, held: Held) -> Values:
        return {}

    def init(self, key: PRNGKeyArray, chain: Array) -> tuple[NutsState, Held]:
        point, held = self.first(chain)
        return nuts_init(point), held

    def step(
        self, key: PRNGKeyArray, state: tuple[NutsState, Held], iteration: Array, warmup: int
    ) -> tuple[NutsState, Held]:
        inner, held = state
        nuts_key, held_key = jax.random.split(key)
        inner = nuts_step(nuts_key, self.given(held), inner, iteration, warmup, *self.paths)
        return self.redraw(held_key, inner, held, iteration, warmup)

    def report(self, state: tuple[NutsState, Held]) -> tuple[Values, Values]:
        inner, held = state
        return self.given(held).constrain(inner.point), inner.stats | self.statistics(held)
