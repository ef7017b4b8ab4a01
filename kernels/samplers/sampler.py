"""What a sampler is."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.memory import Index
from demandzoo.kernels.trees import Values

T = TypeVar("T")
Report = tuple[Values, Values]


def start_of(chain: Array, starts: T) -> T:
    """This chain's row of each array in `starts`. With more chains than rows, the rows repeat."""
    return jax.tree.map(lambda rows: jnp.take(rows, chain, axis=0, mode="wrap"), starts)


class Sampler:
    """A Markov chain as three pure methods. A subclass is a `pytree` with a `target` field."""

    name: ClassVar[str]
    default_warmup: ClassVar[int] = 1000
    first_draws: ClassVar[int] = 4000  # over all chains, before convergence is first checked
    suits_other_data: ClassVar[bool] = True  # whether it still mixes under `on`
    target: Any

    def init(self, key: PRNGKeyArray, chain: Array) -> Any:
        """The first state of chain number `chain`."""
        raise NotImplementedError

    def step(self, key: PRNGKeyArray, state: Any, iteration: Array, warmup: int) -> Any:
        """The next state. It may tune itself only while `iteration` is below `warmup`."""
        raise NotImplementedError

    def report(self, state: Any) -> tuple[Values, Values]:
        """The draw, by site, and the sampler's statistics under ArviZ's names."""
        raise NotImplementedError

    def failure(self, stats: dict[str, np.ndarray]) -> str | None:
        """Why draws with these statistics should be thrown away, if they should."""
        return None

    def on(self, data: object) -> Self:
        """The same sampler on other data of the same model."""
        return dataclasses.replace(self, target=self.target.on(data))  # type: ignore[type-var]


class BlockSampler(Sampler):
    """A sampler that does not tune itself, and can work on many of its steps at once."""

    def steps(self, keys: PRNGKeyArray, state: Any, start: Index, stop: Index) -> Any:
        """The state after each step, stacked. Only the steps from `start` to `stop` are taken."""
        raise NotImplementedError

    def step(self, key: PRNGKeyArray, state: Any, iteration: Array, warmup: int) -> Any:
        return jax.tree.map(lambda rows: rows[0], self.steps(key[None], state, 0, 1))


class Plan(NamedTuple):
    """A sampler that is ready to run, and the one to turn to if it fails."""

    sampler: Sampler
    warnings: list[str]
    fallback: Callable[[], Sampler] | None = None
    remedy: str = "Do not use these results; try more draws, another sampler or firmer priors."
    first_draws: int | None = None  # in place of the first sampler's own
