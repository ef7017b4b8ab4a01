"""NumPyro's own NUTS on a fixed posterior, as one of our samplers, so that it runs as they do."""

from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpyro.infer import NUTS
from numpyro.infer.hmc import HMCState

from demandzoo.benchmarks.known import pooled
from demandzoo.kernels.layouts import STATIC
from demandzoo.kernels.posterior import LogDensity
from demandzoo.kernels.samplers.sampler import Report, Sampler, start_of
from demandzoo.kernels.trees import pytree


@pytree
class NumPyroNuts(Sampler):
    """Its settings are NumPyro's defaults. Its draws hold only summaries of the `latent` sites."""

    name = "nuts"

    target: LogDensity
    starts: np.ndarray
    latent: tuple[str, ...] = field(metadata=STATIC)
    warmup: int = field(default=1000, metadata=STATIC)
    accept: float = field(default=0.8, metadata=STATIC)
    dense_mass: bool = field(default=False, metadata=STATIC)

    def _started(self, key: PRNGKeyArray, point: Array) -> tuple[NUTS, HMCState]:
        kernel = NUTS(
            potential_fn=lambda x: -self.target(x),
            target_accept_prob=self.accept,
            dense_mass=self.dense_mass,
        )
        return kernel, kernel.init(key, self.warmup, point)

    def init(self, key: PRNGKeyArray, chain: Array) -> HMCState:
        return _without_keys(self._started(key, jnp.asarray(start_of(chain, self.starts)))[1])

    def step(self, key: PRNGKeyArray, state: HMCState, iteration: Array, warmup: int) -> HMCState:
        kernel, _ = self._started(key, state.z)  # only `init` builds the kernel's functions
        move_key, adapt_key = jax.random.split(key)
        adaptation = state.adapt_state._replace(rng_key=adapt_key)
        state = state._replace(rng_key=move_key, adapt_state=adaptation)
        return _without_keys(kernel.sample(state, (), {}))

    def report(self, state: HMCState) -> Report:
        stats = {"n_steps": state.num_steps, "diverging": state.diverging}
        return pooled(self.target.constrain(state.z), self.latent), stats


def _without_keys(state: HMCState) -> HMCState:
    """Each step is given its own key, so chains that share a warm-up then go their own ways."""
    return state._replace(rng_key=None, adapt_state=state.adapt_state._replace(rng_key=None))
