"""Hamiltonian Monte Carlo with short paths, for a posterior with one mode that is nearly normal."""

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.samplers.hamiltonian import PathState, path_init, path_step
from demandzoo.kernels.samplers.nuts import Whitened
from demandzoo.kernels.samplers.sampler import Report, start_of
from demandzoo.kernels.trees import pytree


@pytree
class Hmc(Whitened):
    name = "hmc"
    default_warmup = 100
    first_draws = 1600
    suits_other_data = False

    def init(self, key: PRNGKeyArray, chain: Array) -> PathState:
        return path_init(jnp.asarray(start_of(chain, self.starts)))

    def step(self, key: PRNGKeyArray, state: PathState, iteration: Array, warmup: int) -> PathState:
        return path_step(key, self.density, state, iteration, warmup)

    def report(self, state: PathState) -> Report:
        return self.density.constrain(state.point), state.stats
