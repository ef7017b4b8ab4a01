"""The paper's sampler, MCMC0 to MCMC12."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.normal import normal_logpdf
from demandzoo.kernels.samplers.conjugate import Covariance, Gaussian, Scale
from demandzoo.kernels.samplers.metropolis import metropolis
from demandzoo.kernels.samplers.sampler import Sampler, start_of
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.common.gibbs import LogPrior, log_prior_of, update
from demandzoo.models.common.programs import recorded, trace_at
from demandzoo.models.market.data import Markets
from demandzoo.models.market.outcomes import Tastes, implied_by, log_multinomial

LIKELIHOOD = ("nodes", "mean_utility", "outcome", "shocks")


class Latent(NamedTuple):
    """The tastes θ_i in the order of `random`, the demand shocks, and what they imply."""

    tastes: Array  # [market, agent, random]
    shocks: Array  # [row]
    log_cost: Array
    log_outcome: Array


def families(data: Markets) -> dict[str, Any]:
    spread = {"taste_covariance": Covariance} if data.correlated else {"taste_sd": Scale}
    means = dict.fromkeys(("price_taste", "taste_mean"), Gaussian)
    return (
        means | spread | {"cost_effect": Gaussian, "cost_shock_sd": Scale, "demand_shock_sd": Scale}
    )


def centre_of(values: Values, order: Array) -> Array:
    """θ̄ in the order of `random`. Its entry for price is the coefficient, −α."""
    return jnp.append(values["taste_mean"], -values["price_taste"])[order]


def root_of(values: Values) -> Array:
    if "taste_covariance" in values:
        return jnp.linalg.cholesky(values["taste_covariance"])
    return jnp.diag(values["taste_sd"])


def latent_at(tastes: Array, shocks: Array, data: Markets) -> Latent:
    """Whole tastes go where deviations would, so mean utility is the shock alone."""
    implied = implied_by(shocks, Tastes(-tastes @ data.on_price, tastes), data)
    outcome = log_multinomial(implied.shares, data) + implied.price_jacobian
    return Latent(tastes, shocks, implied.log_cost, outcome)


def evidence(name: str, values: Values, latent: Latent, data: Markets, order: Array) -> Any:
    """The augmented likelihood as a function of one site."""
    shifters = data.rows(data.arrays.costs)
    tastes = latent.tastes.reshape(-1, len(order))
    if name == "demand_shock_sd":
        return Scale.of(latent.shocks)
    if name == "cost_shock_sd":
        return Scale.of(latent.log_cost - shifters @ values["cost_effect"])
    if name == "cost_effect":
        weighted = shifters.T / values["cost_shock_sd"] ** 2
        return Gaussian(weighted @ latent.log_cost, weighted @ shifters)
    if name in ("taste_covariance", "taste_sd"):
        deviations = tastes - centre_of(values, order)[None]
        return Covariance.of(deviations) if data.correlated else Scale.of(deviations.T)

    def about_the_mean(value: Array) -> Array:
        gap = tastes.mean(0) - centre_of(values | {name: value}, order)
        return -len(tastes) * (solve_triangular(root_of(values), gap, lower=True) ** 2).sum() / 2

    return Gaussian.read(about_the_mean, values[name])


@pytree
class Gibbs(Sampler):
    name = "gibbs"
    default_warmup = 3000

    target: Any
    starts: Values
    order: Any  # where each random term is among the characteristics, with price last

    def _sites(self, values: Values, latent: Latent) -> Values:
        data = self.target.data
        mean_utility = data.rows(data.arrays.characteristics) @ values["taste_mean"] + latent.shocks
        return values | {"mean_utility": mean_utility, "nodes": data.arrays.nodes}

    def log_prior(self, latent: Latent) -> LogPrior:
        whole = log_prior_of(self.target.program, self.target.data, LIKELIHOOD)
        return lambda values: whole(self._sites(values, latent))

    def init(self, key: PRNGKeyArray, chain: Array) -> tuple[Values, Latent, Values]:
        data = self.target.data
        start = start_of(chain, self.starts)
        values = {name: start[name] for name in families(data)}
        tastes = centre_of(values, self.order)[None, None] + data.arrays.nodes @ root_of(values).T
        shocks = (
            start["mean_utility"] - data.rows(data.arrays.characteristics) @ values["taste_mean"]
        )
        stats = dict.fromkeys(("shock_acceptance_rate", "taste_acceptance_rate"), jnp.zeros(()))
        return values, latent_at(tastes, shocks, data), stats

    def step(
        self, key: PRNGKeyArray, state: tuple[Values, Latent, Values], iteration: Array, warmup: int
    ) -> tuple[Values, Latent, Values]:
        (values, latent, _), data, keys = state, self.target.data, iter(jax.random.split(key, 10))

        def consider(proposed: Latent, current: Latent) -> tuple[Latent, Array]:
            fitted = data.rows(data.arrays.costs) @ values["cost_effect"]
            new, old = (
                each.log_outcome
                + normal_logpdf(each.log_cost, fitted, values["cost_shock_sd"]).sum()
                for each in (proposed, current)
            )
            return metropolis(next(keys), new - old, proposed, current)

        # MCMC1 to 6: the shocks, and then all tastes at once, proposed from their priors.
        shocks = values["demand_shock_sd"] * jax.random.normal(next(keys), latent.shocks.shape)
        latent, shock_rate = consider(latent_at(latent.tastes, shocks, data), latent)
        tastes = jax.random.normal(next(keys), latent.tastes.shape) @ root_of(values).T
        tastes += centre_of(values, self.order)[None, None]
        latent, taste_rate = consider(latent_at(tastes, latent.shocks, data), latent)
        for name in families(data):  # MCMC7 to 11
            found = evidence(name, values, latent, data, self.order)
            values = update(next(keys), self.log_prior(latent), values, name, found)
        return (
            values,
            latent,
            {"shock_acceptance_rate": shock_rate, "taste_acceptance_rate": taste_rate},
        )

    def report(self, state: tuple[Values, Latent, Values]) -> tuple[Values, Values]:
        trace = trace_at(self.target.program, self.target.data, self._sites(*state[:2]))
        return recorded(trace, self.target.hidden), state[2]
