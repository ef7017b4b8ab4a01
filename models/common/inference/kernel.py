"""A model's sampler as a NumPyro kernel."""

import copy
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpyro.infer import NUTS, init_to_value
from numpyro.infer.hmc import HMCState
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from demandzoo.kernels.cores import full_precision, numerics
from demandzoo.kernels.samplers.sampler import Plan, Sampler
from demandzoo.kernels.trees import Values, new_views
from demandzoo.models.common.inference.sampling import Sampling
from demandzoo.models.common.inputs import Program
from demandzoo.models.common.programs import log_joint, trace_at
from demandzoo.models.tables.errors import DataError

Arguments = tuple[object, ...]
Keywords = Mapping[str, object] | None
# The keyword by which NumPyro's Gibbs kernels pass the sites that they hold. NumPyro 0.21, which
# GPU images often carry, has no constant for it.
GIBBS_SITES_KWARG = "_gibbs_sites"


class KernelState(NamedTuple):
    z: Values
    stats: Values
    diverging: Array
    i: Array
    inner: object
    rng_key: PRNGKeyArray
    other_data: tuple[()] | None  # a flag that `jit` does not trace: () if so


def _is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def known_to_equal(given: object, fitted: object) -> bool:
    if _is_traced(given) or jax.tree.structure(given) != jax.tree.structure(fitted):  # type: ignore[operator]
        return False
    pairs = zip(jax.tree.leaves(given), jax.tree.leaves(fitted), strict=True)
    return all(
        np.array_equal(one, np.asarray(other, np.asarray(one).dtype)) for one, other in pairs
    )


class Kernel(MCMCKernel):
    """For `MCMC(kernel, ...).run(key, model.data)`, or as a block of NumPyro's `Gibbs`.

    The samplers move all sites together. So a block that is given only some is NumPyro's NUTS, from
    the model's start. On other data, a sampler that cannot adapt gives way to its second.
    """

    sample_field = "z"
    default_fields = ("z", "diverging")

    def __init__(self, sampling: Sampling, plan: Plan) -> None:
        self.model = sampling.definition.program
        self._sampling = sampling
        self._plan = plan
        self._sampler = sampling.with_latents(plan.sampler)
        self._second: Sampler | None = None
        self._block: NUTS | None = None
        self._warmup = 0

    def _other_data(self, args: Arguments, keywords: Keywords) -> object | None:
        named = [value for name, value in (keywords or {}).items() if name != GIBBS_SITES_KWARG]
        fitted = self._sampling.definition.data
        return next(
            (data for data in [*args, *named][:1] if not known_to_equal(data, fitted)), None
        )

    def _prepare_for(self, data: object) -> None:
        if self._second is None:
            self._second = self._sampler
            fallback = self._plan.fallback
            if fallback and not self._sampler.suits_other_data:
                with jax.ensure_compile_time_eval(), numerics():
                    self._second = self._sampling.with_latents(fallback())
        self._second.on(data)  # some refuse
        if _is_traced(data):
            return
        try:
            trace = trace_at(self.model, data, jax.tree.map(jnp.asarray, self._sampling.start()))
            starts_well = bool(np.isfinite(log_joint(trace)))
        except (TypeError, ValueError):  # their latent sites have other shapes
            starts_well = False
        if not starts_well:
            raise DataError(
                "This kernel starts from the mode for `model.data`, which these other data rule "
                "out. Build another model for them."
            )

    def _on(self, data: object | None, second: bool) -> Sampler:
        sampler = self._second if second and self._second else self._sampler
        return jax.tree.map(jnp.asarray, new_views(sampler if data is None else sampler.on(data)))

    @staticmethod
    def _state(sampler: Sampler, inner: object, old: KernelState, key: Array) -> KernelState:
        draw, stats = sampler.report(inner)
        diverging = stats.get("diverging", jnp.array(False))
        return KernelState(draw, stats, diverging, old.i + 1, inner, key, old.other_data)

    def init(
        self,
        rng_key: PRNGKeyArray,
        num_warmup: int,
        init_params: Values | None = None,
        model_args: Arguments = (),
        model_kwargs: Keywords = None,
    ) -> KernelState | HMCState:
        held = (model_kwargs or {}).get(GIBBS_SITES_KWARG)
        if held:
            at_start = init_to_value(values=jax.tree.map(jnp.asarray, self._sampling.start()))
            size = sum(np.size(value) for value in (init_params or {}).values())
            self._block = NUTS(
                self.model, init_strategy=at_start, dense_mass=size <= 50, target_accept_prob=0.9
            )
            return self._block.init(rng_key, num_warmup, None, model_args, model_kwargs)
        if init_params is not None and held is None:
            raise DataError("This kernel finds its own starting values. Leave `init_params` out.")
        self._warmup = num_warmup
        self._block = None
        if (data := self._other_data(model_args, model_kwargs)) is not None:
            self._prepare_for(data)
        sampler = self._on(data, second=data is not None)

        def first_state(key: PRNGKeyArray) -> KernelState:
            first, pick, rest = jax.random.split(key, 3)
            inner = sampler.init(first, jax.random.randint(pick, (), 0, 2**20))
            flag = None if data is None else ()
            before = KernelState({}, {}, jnp.array(False), jnp.array(-1), None, key, flag)
            return self._state(sampler, inner, before, rest)

        with full_precision():
            state = jax.jit(first_state if is_prng_key(rng_key) else jax.vmap(first_state))(rng_key)
        if held is None:
            return state
        start = self._sampling.start()  # other blocks read this before the sampler's first move
        return state._replace(
            z=state.z | {k: jnp.asarray(x, state.z[k].dtype) for k, x in start.items()}
        )

    def sample(
        self, state: KernelState | HMCState, model_args: Arguments, model_kwargs: Keywords
    ) -> KernelState | HMCState:
        with full_precision():
            if self._block:
                return self._block.sample(state, model_args, model_kwargs)
            return self._next(state, self._other_data(model_args, model_kwargs))

    def _next(self, state: KernelState, data: object | None) -> KernelState:
        sampler = self._on(data, second=state.other_data is not None)

        def advance(state: KernelState) -> KernelState:
            now, rest = jax.random.split(state.rng_key)
            return self._state(
                sampler, sampler.step(now, state.inner, state.i, self._warmup), state, rest
            )

        return (jax.vmap(advance) if state.i.ndim else advance)(state)

    def refresh(
        self, state: KernelState | HMCState, model_args: Arguments, model_kwargs: Keywords
    ) -> KernelState | HMCState:
        return self._block.refresh(state, model_args, model_kwargs) if self._block else state

    def get_constrain_fn(
        self, model_args: Arguments, model_kwargs: Keywords
    ) -> Callable[[Values], Values]:
        if self._block:
            return self._block.get_constrain_fn(model_args, model_kwargs)
        return lambda values: values

    def wrap_model(self, wrapper: Callable[[Program], Program]) -> Self:
        wrapped = copy.copy(self)
        wrapped.model = wrapper(self.model)
        return wrapped
