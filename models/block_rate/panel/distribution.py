"""The distributions that a panel adds: household effects, and random choice of block."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray

from demandzoo.kernels.batched import cholesky, solve_lower
from demandzoo.kernels.block_rate.conditionals import Regime, pick_regime
from demandzoo.kernels.block_rate.demand import Demand, Row
from demandzoo.kernels.block_rate.density import Regimes
from demandzoo.kernels.layouts import FAR, Numbers
from demandzoo.kernels.normal import log_mass, normal_logpdf
from demandzoo.models.block_rate.distribution import (
    BlockDemand,
    mixed_log_density,
    reading_interval,
)
from demandzoo.models.block_rate.panel.inputs.data import Panel


class _Normal(dist.MultivariateNormal):
    """A multivariate normal whose density avoids batched LAPACK. `kernels.batched` says why."""

    def log_prob(self, value: Array) -> Array:
        white = solve_lower(self.scale_tril, value - self.loc)
        log_scale = jnp.log(jnp.diagonal(self.scale_tril, axis1=1, axis2=2)).sum(1)
        return normal_logpdf(white, 0, 1).sum(1) - log_scale


def white_share(autocorrelation: Array | float) -> Array:
    """How much of an AR(1) variance can be split off as white noise, with some to spare.

    The least eigenvalue of its correlation matrix exceeds (1 − |ρ|)/(1 + |ρ|). Summing that part
    out with the regimes leaves the model as it is, and makes the likelihood smooth.
    """
    size = jnp.sqrt(autocorrelation**2 + 0.01)
    return 0.9 * (1 - autocorrelation**2) / (1 + size) ** 2


def household_law(
    covariance: Array, heterogeneity_sd: Array, autocorrelation: Array | float, data: Panel
) -> dist.Distribution:
    """The prior of each household's latent vector.

    It holds the household's effects and then, under AR(1), the persistent part of each bill's v.
    """
    root = jnp.linalg.cholesky(covariance)[None]
    households, bills = data.rows.shape
    if data.kind.serial:
        lags = jnp.abs(data.periods[:, :, None] - data.periods[:, None])
        persistent = autocorrelation**lags - white_share(autocorrelation) * jnp.eye(bills)[None]
        below = heterogeneity_sd * cholesky(persistent)
        root = jax.vmap(jax.scipy.linalg.block_diag, (None, 0))(root[0], below)
    normal = _Normal(jnp.zeros((households, root.shape[-1])), scale_tril=root, validate_args=False)
    return normal.to_event(1)


def _base(prior: dist.Distribution) -> dist.Distribution:
    """The distribution inside any wrappers that only change its shape."""
    while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        prior = prior.base_dist
    return prior


def is_normal(prior: dist.Distribution) -> bool:
    return type(_base(prior)) is dist.Normal or isinstance(_base(prior), dist.MultivariateNormal)


def normal_root(prior: dist.Distribution) -> Float[Array, "#household latent latent"]:
    """A Cholesky factor of each household's covariance, for a prior that `is_normal`."""
    size = prior.shape()[-1]
    base = _base(prior)
    if isinstance(base, dist.MultivariateNormal):
        return jnp.reshape(base.scale_tril, (-1, size, size))
    scale = jnp.broadcast_to(base.scale, (*jnp.shape(base.scale)[:-1], size))
    return scale.reshape(-1, size, 1) * jnp.eye(size)[None]


def shift_loadings(prior: dist.Distribution, data: Panel, bills: Numbers) -> Array:
    """[bill, latent]: what each standard normal behind a normal `prior` adds to these bills."""
    root = normal_root(prior)
    by_bill = root if len(root) == 1 else root[jnp.asarray(data.household)[bills]]
    return (jnp.asarray(data.loading).T[bills, :, None] * by_bill).sum(1)


def shift_variance(prior: dist.Distribution, data: Panel, bills: Numbers) -> Array:
    """The variance of what the effects add to the log demand of these bills."""
    return (shift_loadings(prior, data, bills) ** 2).sum(1)


def household_log_prob(prior: dist.Distribution, value: Array) -> Array:
    """The prior's log density, as one term for each household."""
    while isinstance(prior, dist.Independent):
        prior = prior.base_dist
    return prior.log_prob(value).reshape(len(value), -1).sum(1)


class _Choices(NamedTuple):
    """Normal distributions of log use, for each segment and then for each kink."""

    mean: Array
    sd: Array
    chance: Array


class RandomChoice(BlockDemand):
    """Every segment and kink is equally likely, whatever the prices. There is no separability.

    A free first block has no conditional demand, so it is not among them.
    """

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.allowed = jnp.ones_like(self.allowed)

    def _choices(self, demand: Demand) -> _Choices:
        """The regimes that each household chooses among, for a normal v."""
        m, upper, sd_u, sd_v, _ = demand
        exists = jnp.concatenate([(m < FAR) & (demand.bounds()[0] < FAR), upper < FAR])
        sd = jnp.where(jnp.arange(len(exists)) < len(m), jnp.hypot(sd_u, sd_v), sd_u)[:, None]
        mean = jnp.where(exists, jnp.concatenate([m, upper]), 0)
        return _Choices(mean, sd, chance=exists / exists.sum(0)[None])

    def _regimes(self, log_terms: Array, chance: Array) -> Regimes:
        top = jax.lax.stop_gradient(jnp.where(chance > 0, log_terms, -jnp.inf).max(0))
        terms = chance * jnp.exp(jnp.minimum(log_terms - top[None], 1))
        return Regimes(top, *jnp.split(terms, [len(self.demand.conditional)]))

    def regimes(self, log_use: Row) -> Regimes:
        mean, sd, chance = self._choices(self.demand)
        return self._regimes(normal_logpdf(log_use[None], mean, sd), chance)

    def _occupied_log_prob(self, value: Row) -> Row:
        def within(demand: Demand) -> Row:
            mean, sd, chance = self._choices(demand)
            if self.rounding is None:
                y = jnp.log(value)
                return self._regimes(normal_logpdf(y[None], mean, sd), chance).log_total() - y
            low, high = ((end[None] - mean) / sd for end in reading_interval(value, self.rounding))
            return self._regimes(log_mass(low, high), chance).log_total()

        return mixed_log_density(within, self.demand, self.mixture)

    def _mean_within(self, demand: Demand) -> Row:
        mean, sd, chance = self._choices(demand)
        return (chance * jnp.exp(mean + sd**2 / 2)).sum(0)

    def _log_use(self, key: PRNGKeyArray) -> Row:
        mean, _, chance = self._choices(self.demand)
        pick_key, shock_key = jax.random.split(key)
        blocks = len(self.demand.conditional)
        v, u = self.shocks(shock_key)
        regime = pick_regime(pick_key, chance[:blocks], chance[blocks:])
        chosen = Regime(regime.block + blocks * regime.on_kink, regime.on_kink)
        return chosen.in_block(mean) + jnp.where(regime.on_kink, 0, v) + u
