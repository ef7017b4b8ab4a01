"""The paper's sampler, MCMC0 to MCMC12.

It works in whole tastes θ_i and demand shocks ξ, where the program has nodes and mean utilities.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.normal import normal_logpdf
from demandzoo.kernels.samplers.conjugate import Covariance, Gaussian, Scale
from demandzoo.kernels.samplers.metropolis import metropolis
from demandzoo.kernels.samplers.sampler import Report, Sampler, start_of
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.common.inference.gibbs import Family, LogPrior, log_prior_of, update
from demandzoo.models.common.inputs import Program
from demandzoo.models.common.programs import recorded, trace_at
from demandzoo.models.common.target import Target
from demandzoo.models.market.inference.coordinates import EQUATIONS
from demandzoo.models.market.inputs.data import Markets
from demandzoo.models.market.outcomes import Tastes, implied_by, log_multinomial

LIKELIHOOD = ("nodes", "outcome", "shocks")
Evidence = Gaussian | Scale | Covariance
Update = Callable[[PRNGKeyArray, LogPrior, Values, str, Evidence], Values]


class Latent(NamedTuple):
    """The tastes θ_i in the order of `random`, the demand shocks, and what they imply."""

    tastes: Array  # [market, agent, random]
    shocks: Array  # [row]
    log_cost: Array
    log_outcome: Array


State = tuple[Values, Latent, Values]  # the last holds the acceptance rates


def families(data: Markets) -> dict[str, Family]:
    """The three sites of the tastes' law come first."""
    spread = "taste_covariance" if data.correlated else "taste_sd"
    return {
        "price_taste": Gaussian,
        "taste_mean": Gaussian,
        spread: Covariance if data.correlated else Scale,
        "cost_effect": Gaussian,
        "cost_shock_sd": Scale,
        "demand_shock_sd": Scale,
    }


def fitted(equation: int, values: Values, data: Markets) -> Array:
    """Mean utilities, or log costs, without their shocks."""
    effect, _, matrix = EQUATIONS[equation]
    return data.rows(getattr(data.arrays, matrix)) @ values[effect]


def regression(
    name: str, values: Values, shocks: Array, log_cost: Array, data: Markets
) -> Evidence:
    """The two regressions' likelihood as a function of one site, given their left sides."""
    own = int(name in EQUATIONS[1])
    errors = (shocks, log_cost - fitted(1, values, data))
    effect, sd, matrix = EQUATIONS[own]
    other_sd = EQUATIONS[1 - own][1]
    if name == sd:
        return Scale.of(errors[own])
    corr = values.get("shock_corr", 0.0)
    design = data.rows(getattr(data.arrays, matrix))
    unexplained = errors[own] - corr * values[sd] / values[other_sd] * errors[1 - own]
    weighted = design.T / (values[sd] ** 2 * (1 - corr**2))
    return Gaussian(weighted @ (design @ values[effect] + unexplained), weighted @ design)


def root_of(values: Values) -> Array:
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
        shocks = sites["mean_utility"] - fitted(0, sites, self.data)
        return self.latent_at(self.tastes(sites, sites["nodes"]), shocks)

    def sites(self, values: Values, latent: Latent) -> Values:
        """The inverse of `latent_of`."""
        gaps = latent.tastes.reshape(-1, len(self.order)) - self.centre(values)[None]
        nodes = solve_triangular(root_of(values), gaps.T, lower=True).T.reshape(latent.tastes.shape)
        return values | {
            "mean_utility": fitted(0, values, self.data) + latent.shocks,
            "nodes": nodes,
        }

    def log_prior(self, latent: Latent) -> LogPrior:
        whole = log_prior_of(self.program, self.data, LIKELIHOOD)
        return lambda values: whole(self.sites(values, latent))

    def evidence(self, name: str, values: Values, latent: Latent) -> Evidence:
        """The augmented likelihood as a function of one site."""
        tastes = latent.tastes.reshape(-1, len(self.order))
        if name in ("taste_covariance", "taste_sd"):
            deviations = tastes - self.centre(values)[None]
            return Covariance.of(deviations) if self.data.correlated else Scale.of(deviations.T)
        if name not in ("price_taste", "taste_mean"):
            return regression(name, values, latent.shocks, latent.log_cost, self.data)

        def about_the_mean(value: Array) -> Array:
            gap = tastes.mean(0) - self.centre(values | {name: value})
            return (
                -len(tastes) * (solve_triangular(root_of(values), gap, lower=True) ** 2).sum() / 2
            )

        return Gaussian.read(about_the_mean, values[name])

    def sweep(
        self, key: PRNGKeyArray, values: Values, latent: Latent, names: Iterable[str], draw: Update
    ) -> State:
        """Move the shocks, the tastes, and then each named site."""
        keys = iter(jax.random.split(key, 10))
        fitted_cost = fitted(1, values, self.data)

        def consider(new: Latent, old: Latent) -> tuple[Latent, Array]:
            log_ratio = new.log_outcome - old.log_outcome
            log_ratio += self.log_prior(new)(values) - self.log_prior(old)(values)
            costs = [
                normal_logpdf(x.log_cost, fitted_cost, values["cost_shock_sd"]) for x in (new, old)
            ]
            return metropolis(next(keys), log_ratio + (costs[0] - costs[1]).sum(), new, old)

        # MCMC1 to 6: the shocks, and then all tastes at once, proposed from their priors.
        shocks = values["demand_shock_sd"] * jax.random.normal(next(keys), latent.shocks.shape)
        latent, shock_rate = consider(self.latent_at(latent.tastes, shocks), latent)
        tastes = self.tastes(values, jax.random.normal(next(keys), latent.tastes.shape))
        latent, taste_rate = consider(self.latent_at(tastes, latent.shocks), latent)
        for name in names:  # MCMC7 to 11
            evidence = self.evidence(name, values, latent)
            values = draw(next(keys), self.log_prior(latent), values, name, evidence)
        rates = {"shock_acceptance_rate": shock_rate, "taste_acceptance_rate": taste_rate}
        return values, latent, rates


@pytree
class Gibbs(Sampler):
    name = "gibbs"
    default_warmup = 3000

    target: Target
    starts: Values
    order: np.ndarray

    @property
    def scheme(self) -> Scheme:
        return Scheme(self.target.program, self.target.data, self.order)

    def init(self, key: PRNGKeyArray, chain: Array) -> State:
        data = self.target.data
        start = start_of(chain, self.starts)
        rates = dict.fromkeys(("shock_acceptance_rate", "taste_acceptance_rate"), jnp.zeros(()))
        latent = self.scheme.latent_of(start | {"nodes": data.arrays.nodes})
        return {name: start[name] for name in families(data)}, latent, rates

    def step(self, key: PRNGKeyArray, state: State, iteration: Array, warmup: int) -> State:
        return self.scheme.sweep(key, state[0], state[1], families(self.target.data), update)

    def report(self, state: State) -> Report:
        trace = trace_at(self.target.program, self.target.data, self.scheme.sites(*state[:2]))
        return recorded(trace, self.target.hidden), state[2]
