"""The paper's sampler: Algorithm 1.1, with the scale move of Algorithm 1.2."""

from collections.abc import Callable
from dataclasses import field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.block_rate.conditionals import (
    RegimeTerms,
    draw_heterogeneity,
    elasticity_evidence,
    scale_evidence,
)
from demandzoo.kernels.block_rate.demand import Row
from demandzoo.kernels.layouts import STATIC
from demandzoo.kernels.normal import open_uniform, truncated_normal
from demandzoo.kernels.samplers.conjugate import Gaussian, Interval, Scale
from demandzoo.kernels.samplers.metropolis import metropolis
from demandzoo.kernels.samplers.sampler import Sampler, start_of
from demandzoo.kernels.trees import Values, new_views, pytree
from demandzoo.models.block_rate.distribution import BlockDemand, reading_interval
from demandzoo.models.block_rate.inputs.data import BillData, regressors
from demandzoo.models.common.inference.gibbs import (
    Evidence,
    Family,
    GibbsStep,
    LogPrior,
    log_prior_of,
    update,
    update_added_sites,
)
from demandzoo.models.common.programs import Program, recorded, trace_at
from demandzoo.models.common.target import Target

_HALVINGS = 20  # to a millionth of the meter's step


class Augmented(NamedTuple):
    """The latent variables of one sweep."""

    regime_terms: RegimeTerms
    taste: Row  # the paper's w*
    log_use: Row


def elasticities_in(values: Values, data: BillData) -> Array:
    return jnp.stack([values[name] for name in regressors(data)])


def families(data: BillData) -> dict[str, Family]:
    """Each site's conjugate family, in the order of the paper's steps."""
    rest: dict[str, Family] = {"heterogeneity_sd": Scale, "effect": Gaussian, "noise_sd": Scale}
    return dict.fromkeys(regressors(data), Interval) | rest


def first_log_use(data: BillData) -> Row:
    """A log use that is consistent with each reading, to start a chain from."""
    return jnp.log(data.quantity if data.rounding is None else data.quantity + data.rounding / 4)


def draw_log_use(key: PRNGKeyArray, reading: BlockDemand, data: BillData) -> Row:
    """Draw the log use behind each reading given the sites alone, by inverting its CDF."""
    if data.rounding is None:
        return jnp.log(data.quantity)
    lowest = jnp.maximum(data.quantity - data.rounding / 2, 0)
    wanted = reading.log_prob(data.quantity) + jnp.log(open_uniform(key, lowest.shape))

    def bisect(_: int, ends: tuple[Row, Row]) -> tuple[Row, Row]:
        middle = (ends[0] + ends[1]) / 2
        too_low = reading.rounded_to(middle - lowest).log_prob((lowest + middle) / 2) < wanted
        return jnp.where(too_low, middle, ends[0]), jnp.where(too_low, ends[1], middle)

    low, high = jax.lax.fori_loop(0, _HALVINGS, bisect, (lowest, data.quantity + data.rounding / 2))
    return jnp.log((low + high) / 2)


def redraw_log_use(
    key: PRNGKeyArray, values: Values, latent: Augmented, data: BillData
) -> Augmented:
    """Draw the use behind each rounded reading, from its truncated normal conditional."""
    if data.rounding is None:
        return latent
    intended = latent.regime_terms.intended(elasticities_in(values, data), latent.taste)
    ends = reading_interval(data.quantity, data.rounding)
    return latent._replace(log_use=truncated_normal(key, intended, values["noise_sd"], *ends))


def evidence(name: str, values: Values, latent: Augmented, data: BillData) -> Evidence:
    """The augmented likelihood as a function of one site."""
    beta = elasticities_in(values, data)
    if name == "noise_sd":
        return Scale.of(latent.log_use - latent.regime_terms.intended(beta, latent.taste))
    if name == "heterogeneity_sd":
        return Scale.of(latent.taste - values["effect"] @ data.covariates)
    if name == "effect":
        weighted = data.covariates / values["heterogeneity_sd"] ** 2
        return Gaussian(weighted @ latent.taste, weighted @ data.covariates.T)
    cone = jnp.zeros((1, 2)) if data.cone is None else jnp.column_stack([jnp.ones(2), data.cone])
    j = list(regressors(data)).index(name)
    return elasticity_evidence(j, beta, *latent, values["noise_sd"], cone[:, : len(beta)])


def scale_log_ratio(t: Array, log_prior: LogPrior, values: Values, rows: int) -> Array:
    """The Metropolis correction of the scale move: log density at t beyond `scale_evidence`.

    It is relative to t = 1. The two normal densities give t^(2n). The Jacobian takes one power for
    each w* and each parameter, and the Haar measure one more.
    """
    size = sum(value.size for value in values.values())
    scaled = {name: value / t for name, value in values.items()}
    return log_prior(scaled) - log_prior(values) + (rows - size - 1) * jnp.log(t)


def sweep(
    key: PRNGKeyArray,
    program: Program,
    data: BillData,
    values: Values,
    log_use: Row,
    names: tuple[str, ...],
    conjugate: bool = True,
    scale_move: bool = False,
) -> tuple[Values, Row]:
    """Draw each bill's regime and w*, and then these sites in turn.

    `conjugate` says that their priors are known to be conjugate.
    """
    log_prior = log_prior_of(program, data, ["quantity"])
    keys = iter(jax.random.split(key, 9))
    demand = trace_at(program, data, values)["quantity"]["fn"].demand
    regime, v = draw_heterogeneity(next(keys), log_use, demand)
    regime_terms = RegimeTerms.at(regime, demand, regressors(data).values())
    latent = Augmented(regime_terms, values["effect"] @ data.covariates + v, log_use)
    latent = redraw_log_use(next(keys), values, latent, data)
    for name in names:
        likelihood = evidence(name, values, latent, data)
        values = update(next(keys), log_prior, values, name, likelihood, conjugate)
    if scale_move:
        scaled_sites = {name: values[name] for name in families(data)}
        t = scale_evidence(
            elasticities_in(scaled_sites, data), *latent, scaled_sites["noise_sd"]
        ).sample(next(keys))
        log_ratio = scale_log_ratio(
            t, lambda moved: log_prior(values | moved), scaled_sites, len(log_use)
        )
        scaled = values | {name: value / t for name, value in scaled_sites.items()}
        values, _ = metropolis(next(keys), log_ratio, scaled, values)
    return values, latent.log_use


def as_step(
    sites: tuple[str, ...],
    move: Callable[..., tuple[Values, Row]],
    program: Program,
    data: BillData,
) -> GibbsStep:
    """A sweep as a step that keeps no state. It draws its latent variables, and drops them."""

    def step(key: PRNGKeyArray, values: Values) -> Values:
        arrays = jax.tree.map(jnp.asarray, new_views(data))
        use_key, move_key = jax.random.split(key)
        log_use = draw_log_use(use_key, trace_at(program, arrays, values)["quantity"]["fn"], arrays)
        return move(move_key, program, arrays, values, log_use)[0]

    return GibbsStep(sites, jax.jit(step))


def with_added_sites_moved(
    key: PRNGKeyArray, target: Target, values: Values, swept: tuple[str, ...]
) -> Values:
    """After a sweep, move any sites that a hierarchical prior has added."""
    added = [site.name for site in target.sites if site.name not in swept]
    added_key = jax.random.fold_in(key, 100)  # apart from those that the sweep splits off
    return update_added_sites(added_key, target.program, target.data, ["quantity"], values, added)


@pytree
class Gibbs(Sampler):
    name = "gibbs"
    default_warmup = 2000

    target: Target
    starts: np.ndarray
    scale_move: bool = field(metadata=STATIC)
    conjugate: bool = field(default=True, metadata=STATIC)

    def init(self, key: PRNGKeyArray, chain: Array) -> tuple[Values, Row]:
        values = self.target.constrain(jnp.asarray(start_of(chain, self.starts)))
        latent = {site.name: values[site.name] for site in self.target.sites}
        return latent, first_log_use(self.target.data)

    def step(
        self, key: PRNGKeyArray, state: tuple[Values, Row], iteration: Array, warmup: int
    ) -> tuple[Values, Row]:
        program = self.target.program
        data = self.target.data
        names = tuple(families(data))
        values, log_use = sweep(key, program, data, *state, names, self.conjugate, self.scale_move)
        return with_added_sites_moved(key, self.target, values, names), log_use

    def report(self, state: tuple[Values, Row]) -> tuple[Values, Values]:
        return recorded(trace_at(self.target.program, self.target.data, state[0])), {}
