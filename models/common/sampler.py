"""What a sampler is, and how one becomes a NumPyro kernel."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from demandzoo.models.common.errors import DataError
from demandzoo.models.common.programs import Values, fresh


def start_of(chain: Array, starts: Any) -> Any:
    """This chain's row of each array in `starts`. With more chains than rows, the rows repeat."""
    return jax.tree.map(lambda rows: jnp.take(rows, chain, axis=0, mode="wrap"), starts)


class Sampler:
    """A Markov chain as three pure methods. A subclass is a `pytree` with a `target` field."""

    name: ClassVar[str]
    default_warmup: ClassVar[int] = 1000
    first_draws: ClassVar[int] = 4000  # over all chains, before convergence is first checked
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

    def on(self, data: Any) -> Self:
        """The same sampler on other data of the same model."""
        return dataclasses.replace(self, target=self.target.on(data))  # type: ignore[type-var]


class Plan(NamedTuple):
    """A sampler that is ready to run, and the one to turn to if it fails."""

    sampler: Sampler
    warnings: list[str]
    fallback: Callable[[], Sampler] | None = None


class KernelState(NamedTuple):
    z: Values
    stats: Values
    diverging: Array
    i: Array
    inner: Any
    rng_key: PRNGKeyArray


def _known_to_equal(given: Any, own: Any) -> bool:
    shape: Any = jax.tree.structure(given)
    return shape == jax.tree.structure(own) and all(
        not isinstance(leaf, jax.core.Tracer)
        and np.array_equal(leaf, np.asarray(other, np.asarray(leaf).dtype))
        for leaf, other in zip(jax.tree.leaves(given), jax.tree.leaves(own), strict=True)
    )


class Kernel(MCMCKernel):
    """A sampler, for `numpyro.infer.MCMC(kernel, ...).run(key, model.data)`."""

    sample_field = "z"
    default_fields = ("z", "diverging")

    def __init__(self, sampler: Sampler, data: Any) -> None:
        self._sampler, self._data = sampler, data
        self._warmup = 0

    def _on(self, args: tuple[Any, ...], kwargs: dict[str, Any] | None) -> Sampler:
        given = [*args, *(kwargs or {}).values()]
        other = given and not _known_to_equal(given[0], self._data)
        sampler = self._sampler.on(given[0]) if other else self._sampler
        return jax.tree.map(jnp.asarray, fresh(sampler))

    @staticmethod
    def _state(sampler: Sampler, inner: Any, i: Array, key: PRNGKeyArray) -> KernelState:
        draw, stats = sampler.report(inner)
        return KernelState(draw, stats, stats.get("diverging", jnp.array(False)), i, inner, key)

    def init(
        self,
        rng_key: PRNGKeyArray,
        num_warmup: int,
        init_params: Any = None,
        model_args: tuple[Any, ...] = (),
        model_kwargs: dict[str, Any] | None = None,
    ) -> KernelState:
        if init_params is not None:
            raise DataError("This kernel finds its own starting values. Leave `init_params` out.")
        self._warmup = num_warmup
        sampler = self._on(model_args, model_kwargs)

        def start(key: PRNGKeyArray) -> KernelState:
            first, pick, rest = jax.random.split(key, 3)
            inner = sampler.init(first, jax.random.randint(pick, (), 0, 2**20))
            return self._state(sampler, inner, jnp.array(0), rest)

        return jax.jit(start if is_prng_key(rng_key) else jax.vmap(start))(rng_key)

    def sample(
        self, state: KernelState, model_args: tuple[Any, ...], model_kwargs: dict[str, Any] | None
    ) -> KernelState:
        sampler = self._on(model_args, model_kwargs)

        def advance(state: KernelState) -> KernelState:
            now, rest = jax.random.split(state.rng_key)
            inner = sampler.step(now, state.inner, state.i, self._warmup)
            return self._state(sampler, inner, state.i + 1, rest)

        return (jax.vmap(advance) if state.i.ndim else advance)(state)
