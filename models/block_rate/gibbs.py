"""The paper's sampler: Algorithm 1.1, with the scale move of Algorithm 1.2."""

from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.block_rate.conditionals import (
    Placed,
    draw_heterogeneity,
    elasticity_evidence,
    scale_evidence,
)
from demandzoo.kernels.block_rate.density import Row
from demandzoo.kernels.layouts import STATIC
from demandzoo.kernels.normal import truncated_normal
from demandzoo.kernels.samplers.conjugate import Gaussian, Interval, Scale
from demandzoo.kernels.samplers.metropolis import metropolis
from demandzoo.kernels.samplers.sampler import Sampler, start_of
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.block_rate.data import regressors
from demandzoo.models.block_rate.distribution import reading_interval
from demandzoo.models.common.gibbs import LogPrior, log_prior_of, update
from demandzoo.models.common.programs import recorded, trace_at


class Augmented(NamedTuple):
    """The latent variables of one sweep."""

    placed: Placed
    taste: Row
    log_use: Row


def elasticities_in(values: Values, data: Any) -> Array:
    return jnp.stack([values[name] for name in regressors(data)])


def families(data: Any) -> dict[str, Any]:
    """Each site's conjugate family, in the order of the paper's steps."""
    rest = {"heterogeneity_sd": Scale, "effect": Gaussian, "noise_sd": Scale}
    return dict.fromkeys(regressors(data), Interval) | rest


def first_log_use(data: Any) -> Row:
    return jnp.log(data.quantity if data.rounding is None else data.quantity + data.rounding / 4)


def redraw_log_use(key: PRNGKeyArray, values: Values, latent: Augmented, data: Any) -> Augmented:
    """With rounding, the exact reading is one more latent variable."""
    if data.rounding is None:
        return latent
    intended = latent.placed.intended(elasticities_in(values, data), latent.taste)
    ends = reading_interval(data.quantity, data.rounding)
    return latent._replace(log_use=truncated_normal(key, intended, values["noise_sd"], *ends))


def evidence(name: str, values: Values, latent: Augmented, data: Any) -> Any:
    """The augmented likelihood as a function of one site."""
    beta = elasticities_in(values, data)
    if name == "noise_sd":
        return Scale.of(latent.log_use - latent.placed.intended(beta, latent.taste))
    if name == "heterogeneity_sd":
        return Scale.of(latent.taste - values["effect"] @ data.covariates)
    if name == "effect":
        weighted = data.covariates / values["heterogeneity_sd"] ** 2
        return Gaussian(weighted @ latent.taste, weighted @ data.covariates.T)
    cone = jnp.zeros((1, 2)) if data.cone is None else jnp.column_stack([jnp.ones(2), data.cone])
    j = list(regressors(data)).index(name)
    return elasticity_evidence(j, beta, *latent, values["noise_sd"], cone[:, : len(beta)])


def scale_log_ratio(t: Array, log_prior: LogPrior, values: Values, rows: int) -> Array:
    """What the density of t has beyond `scale_evidence`, relative to t = 1.

    The two normal densities give t^(2n). The Jacobian takes one power for each w* and each
    parameter, and the Haar measure one more.
    """
    size = sum(value.size for value in values.values())
    scaled = {name: value / t for name, value in values.items()}
    return log_prior(scaled) - log_prior(values) + (rows - size - 1) * jnp.log(t)


@pytree
class Gibbs(Sampler):
    name = "gibbs"
    default_warmup = 2000

    target: Any
    starts: Any
    scale_move: bool = field(metadata=STATIC)

    def init(self, key: PRNGKeyArray, chain: Array) -> tuple[Values, Row]:
        values = self.target.constrain(start_of(chain, self.starts))
        data = self.target.data
        return {name: values[name] for name in families(data)}, first_log_use(data)

    def step(
        self, key: PRNGKeyArray, state: tuple[Values, Row], iteration: Array, warmup: int
    ) -> tuple[Values, Row]:
        (values, log_use), program, data = state, self.target.program, self.target.data
        log_prior = log_prior_of(program, data, ["quantity"])
        keys = iter(jax.random.split(key, 9))

        demand = trace_at(program, data, values)["quantity"]["fn"].demand
        regime, v = draw_heterogeneity(next(keys), log_use, demand)
        placed = Placed.at(regime, demand, list(regressors(data).values()))
        latent = Augmented(placed, values["effect"] @ data.covariates + v, log_use)
        latent = redraw_log_use(next(keys), values, latent, data)
        for name in families(data):
            values = update(
                next(keys), log_prior, values, name, evidence(name, values, latent, data)
            )
        if self.scale_move:
            beta = elasticities_in(values, data)
            t = scale_evidence(beta, *latent, values["noise_sd"]).sample(next(keys))
            log_ratio = scale_log_ratio(t, log_prior, values, len(log_use))
            scaled = {name: value / t for name, value in values.items()}
            values, _ = metropolis(next(keys), log_ratio, scaled, values)
        return values, latent.log_use

    def report(self, state: tuple[Values, Row]) -> tuple[Values, Values]:
        return recorded(trace_at(self.target.program, self.target.data, state[0])), {}
