"""The paper's sampler, MCMC0 to MCMC12.

It works in whole tastes θ_i and demand shocks ξ, where the program has nodes and mean utilities.
"""

from collections.abc import Iterable
from dataclasses import field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.layouts import STATIC
from demandzoo.kernels.normal import normal_logpdf
from demandzoo.kernels.samplers.conjugate import Covariance, Gaussian, Scale
from demandzoo.kernels.samplers.metropolis import metropolis
from demandzoo.kernels.samplers.sampler import Report, Sampler, start_of
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.common.inference.gibbs import (
    Evidence,
    LogPrior,
    log_prior_of,
    update,
    update_added_sites,
)
from demandzoo.models.common.inputs import Program
from demandzoo.models.common.programs import recorded, trace_at
from demandzoo.models.common.target import Target
from demandzoo.models.market.inputs.data import Markets
from demandzoo.models.market.outcomes import Tastes, implied_by, log_multinomial
from demandzoo.models.market.posterior.coordinates import COST, DEMAND, Equation

LIKELIHOOD = ("nodes", "outcome", "shocks")
_RATES = ("shock_acceptance_rate", "taste_acceptance_rate")


class Latent(NamedTuple):
    """The tastes θ_i in the order of `random`, the demand shocks, and what they imply."""

    tastes: Array  # [market, agent, random]
    shocks: Array  # [row]
    log_cost: Array
    log_outcome: Array


class State(NamedTuple):
    parameters: Values
    latent: Latent
    acceptance_rates: Values


def taste_parameters(data: Markets) -> tuple[str, ...]:
    """The sites of the tastes' mean and spread."""
    return "price_taste", "taste_mean", "taste_covariance" if data.correlated else "taste_sd"


def parameters(data: Markets) -> tuple[str, ...]:
    """The paper's parameters, in the order of its moves."""
    return *taste_parameters(data), COST.effect, COST.sd, DEMAND.sd


def fitted(equation: Equation, values: Values, data: Markets) -> Array:
    """Mean utilities, or log costs, without their shocks."""
    return equation.design(data) @ values[equation.effect]


def regression_evidence(
    name: str, values: Values, shocks: Array, log_cost: Array, data: Markets
) -> Evidence:
    """The two regressions' likelihood as a function of one site, given their left sides."""
    errors = {DEMAND: shocks, COST: log_cost - fitted(COST, values, data)}
    equation, other = (COST, DEMAND) if name in COST else (DEMAND, COST)
    if name == equation.sd:
        return Scale.of(errors[equation])
    corr = values.get("shock_corr", 0.0)
    sd = values[equation.sd]
    design = equation.design(data)
    unexplained = errors[equation] - corr * sd / values[other.sd] * errors[other]
    weighted = design.T / (sd**2 * (1 - corr**2))
    return Gaussian(weighted @ (design @ values[equation.effect] + unexplained), weighted @ design)


def root_of(values: Values) -> Array:
    """The Cholesky factor of the tastes' covariance."""
    if "taste_covariance" in values:
        return jnp.linalg.cholesky(values["taste_covariance"])
    return jnp.diag(values["taste_sd"])


class Scheme(NamedTuple):
    """The paper's moves, for a program that has its likelihood."""

    program: Program
    data: Markets
    order: np.ndarray  # where each random term is among the characteristics, with price last

    def centre(self, values: Values) -> Array:
        """θ̄ in the order of `random`. Its entry for price is the coefficient, −α."""
        return jnp.append(values["taste_mean"], -values["price_taste"])[self.order]

    def tastes(self, values: Values, nodes: Array) -> Array:
        return self.centre(values)[None, None] + nodes @ root_of(values).T

    def latent_at(self, tastes: Array, shocks: Array) -> Latent:
        """Whole tastes go where deviations would, so mean utility is the shock alone."""
        implied = implied_by(shocks, Tastes(-tastes @ self.data.on_price, tastes), self.data)
        outcome = log_multinomial(implied.shares, self.data) + implied.price_jacobian
        return Latent(tastes, shocks, implied.log_cost, outcome)

    def latent_of(self, sites: Values) -> Latent:
        shocks = sites["mean_utility"] - fitted(DEMAND, sites, self.data)
        return self.latent_at(self.tastes(sites, sites["nodes"]), shocks)

    def sites(self, values: Values, latent: Latent) -> Values:
        """The inverse of `latent_of`."""
        gaps = latent.tastes.reshape(-1, len(self.order)) - self.centre(values)[None]
        nodes = solve_triangular(root_of(values), gaps.T, lower=True).T.reshape(latent.tastes.shape)
        return values | {
            "mean_utility": fitted(DEMAND, values, self.data) + latent.shocks,
            "nodes": nodes,
        }

    def log_prior(self, latent: Latent) -> LogPrior:
        """The priors and any factors, as a function of the parameters with `latent` held."""
        whole = log_prior_of(self.program, self.data, LIKELIHOOD)
        return lambda values: whole(self.sites(values, latent))

    def evidence(self, name: str, values: Values, latent: Latent) -> Evidence:
        """The augmented likelihood as a function of one site."""
        tastes = latent.tastes.reshape(-1, len(self.order))
        if name in ("taste_covariance", "taste_sd"):
            deviations = tastes - self.centre(values)[None]
            return Covariance.of(deviations) if self.data.correlated else Scale.of(deviations.T)
        if name not in ("price_taste", "taste_mean"):
            return regression_evidence(name, values, latent.shocks, latent.log_cost, self.data)

        def log_density_of_mean(value: Array) -> Array:
            gap = tastes.mean(0) - self.centre(values | {name: value})
            return (
                -len(tastes) * (solve_triangular(root_of(values), gap, lower=True) ** 2).sum() / 2
            )

        return Gaussian.read(log_density_of_mean, values[name])

    def sweep(
        self,
        key: PRNGKeyArray,
        values: Values,
        latent: Latent,
        names: Iterable[str],
        conjugate: bool,
    ) -> State:
        """Move the shocks, the tastes, and then each named site.

        `conjugate` says that the priors are known to be so, which saves compiling other moves.
        """
        keys = iter(jax.random.split(key, 10))
        fitted_cost = fitted(COST, values, self.data)

        def log_cost_density(latent: Latent) -> Array:
            return normal_logpdf(latent.log_cost, fitted_cost, values[COST.sd])

        def consider(new: Latent, old: Latent) -> tuple[Latent, Array]:
            log_ratio = new.log_outcome - old.log_outcome
            log_ratio += self.log_prior(new)(values) - self.log_prior(old)(values)
            log_ratio += (log_cost_density(new) - log_cost_density(old)).sum()
            return metropolis(next(keys), log_ratio, new, old)

        # MCMC1 to 6: the shocks, and then all tastes at once, proposed from their priors.
        shocks = values[DEMAND.sd] * jax.random.normal(next(keys), latent.shocks.shape)
        latent, shock_rate = consider(self.latent_at(latent.tastes, shocks), latent)
        tastes = self.tastes(values, jax.random.normal(next(keys), latent.tastes.shape))
        latent, taste_rate = consider(self.latent_at(tastes, latent.shocks), latent)
        for name in names:  # MCMC7 to 11
            evidence = self.evidence(name, values, latent)
            values = update(next(keys), self.log_prior(latent), values, name, evidence, conjugate)
        return State(values, latent, dict(zip(_RATES, (shock_rate, taste_rate), strict=True)))


@pytree
class Gibbs(Sampler):
    name = "gibbs"
    default_warmup = 3000

    target: Target
    starts: Values
    order: np.ndarray  # see `Scheme`
    added: tuple[str, ...] = field(metadata=STATIC)  # the sites of hierarchical priors
    conjugate: bool = field(metadata=STATIC)  # whether the priors are known to be

    @property
    def scheme(self) -> Scheme:
        return Scheme(self.target.program, self.target.data, self.order)

    def init(self, key: PRNGKeyArray, chain: Array) -> State:
        data = self.target.data
        start = start_of(chain, self.starts)
        latent = self.scheme.latent_of(start | {"nodes": data.arrays.nodes})
        values = {name: start[name] for name in (*parameters(data), *self.added)}
        return State(values, latent, dict.fromkeys(_RATES, jnp.zeros(())))

    def step(self, key: PRNGKeyArray, state: State, iteration: Array, warmup: int) -> State:
        program = self.target.program
        data = self.target.data
        names = parameters(data)
        state = self.scheme.sweep(key, state.parameters, state.latent, names, self.conjugate)
        if not self.added:
            return state
        sites = self.scheme.sites(state.parameters, state.latent)
        added_key = jax.random.fold_in(key, 1000)  # apart from the keys that `sweep` splits off
        moved = update_added_sites(added_key, program, data, LIKELIHOOD, sites, self.added)
        return state._replace(parameters={name: moved[name] for name in state.parameters})

    def report(self, state: State) -> Report:
        sites = self.scheme.sites(state.parameters, state.latent)
        trace = trace_at(self.target.program, self.target.data, sites)
        return recorded(trace, self.target.hidden), state.acceptance_rates
