"""The option `slopes="one-index"`: the distribution of the shares, and its parameters."""

import math

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from demandzoo.kernels.corners.censored import Rule, draw_shortfalls
from demandzoo.kernels.corners.shocks import SHOCKS
from demandzoo.kernels.households import Goods, Rows
from demandzoo.kernels.normal import open_uniform
from demandzoo.kernels.translog import one_index
from demandzoo.kernels.translog.density import Engel
from demandzoo.kernels.translog.one_index import Consumers
from demandzoo.kernels.trees import Values
from demandzoo.models.tables.limits import LIMITS
from demandzoo.models.translog.inputs.data import OneIndex, Survey, real_spending, sites_by_group


def rule_of(data: Survey) -> Rule:
    return Rule(SHOCKS["student" if data.student else "normal"], data.nodes)


class OneIndexShares(dist.Distribution):
    """Each household's shares: s = max(0, intercept − slope·(x − λ) + scale·ε), which add to one.

    The errors ε are independent. Prices, and the kind of errors, come from `data`.

    Args:
        intercept: α with the demographics' shift, as [household, good].
        slope: d, which is positive. It is by good, or by household and good.
        scale: The errors' scales, likewise.
        data: The survey.
        engel: The coefficients of EASI's curves, as [power, good].
    """

    support = dist.constraints.independent(dist.constraints.nonnegative, 1)
    pytree_data_fields = ("intercept", "slope", "scale", "data", "engel")

    def __init__(
        self,
        intercept: ArrayLike,
        slope: ArrayLike,
        scale: ArrayLike,
        data: Survey,
        engel: Array | None = None,
    ) -> None:
        shape = data.log_prices.shape
        self.intercept = jnp.broadcast_to(intercept, shape)
        self.slope = jnp.broadcast_to(slope, shape)
        self.scale = jnp.broadcast_to(scale, shape)
        self.data = data
        self.engel = engel
        super().__init__(batch_shape=shape[:1], event_shape=shape[1:])

    def _without_errors(self) -> Consumers:
        curves = None if self.engel is None else Engel(self.engel, jnp.ones(()))
        latent = self.intercept - self.slope * self.data.log_prices
        return Consumers(latent, self.slope, curves, jnp.asarray(real_spending(self.data)))

    def _systematic(self) -> Goods:
        latent, _, curves, y = self._without_errors()
        return latent if curves is None else latent + curves.at(y)[0]

    def draw_gaps(self, key: PRNGKeyArray, shares: Goods) -> Goods:
        """The log of each market price over its virtual price, given these shares."""
        tobits = one_index.tobits_of(shares, self._systematic(), self.slope, self.scale)
        return draw_shortfalls(key, rule_of(self.data), tobits) * self.scale / self.slope

    def consumers(self, key: PRNGKeyArray, given: Goods | None = None) -> Consumers:
        """The households with new errors, or with errors that lead to the `given` shares."""
        consumers = self._without_errors()
        if given is None:
            standard = rule_of(self.data).shocks.quantile(open_uniform(key, self.scale.shape))
            errors = self.scale * standard
        else:  # adding a multiple of the slopes changes no choice, so λ may be taken as zero
            errors = given - self.slope * self.draw_gaps(key, given) - self._systematic()
        return consumers._replace(latent=consumers.latent + errors)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, math.prod(sample_shape))
        drawn = jax.lax.map(lambda key: self.consumers(key).shares(), keys)
        return drawn.reshape(self.shape(sample_shape))

    def log_prob(self, value: Goods) -> Rows:
        log_density = one_index.log_density(
            rule_of(self.data), jnp.asarray(value), self._systematic(), self.slope, self.scale
        )
        return jnp.where(jnp.isnan(log_density), -jnp.inf, log_density)


def for_all_goods(relative: Array, layout: OneIndex, total: float = 0.0) -> Array:
    """Shares of every good that add to `total`, from those of all but the largest.

    `relative` has those goods on its last axis, each in units of its buyers' median share.
    """
    others = layout.placing * layout.buyers_share[None]
    largest = 1 - layout.placing.sum(0)
    shares = relative @ (others - others.sum(1)[:, None] * largest[None])
    return shares + jnp.broadcast_to(total * largest, shares.shape)


def in_users_terms(alpha: Array, effect: Array, slope: Array, scale: Array, data: Survey) -> Values:
    """Undo the centring of prices and the standardising of demographics."""
    if slope.ndim > 1:
        by_group = jax.vmap(lambda d, sd: in_users_terms(alpha, effect, d, sd, data))(slope, scale)
        return {name: x if name in sites_by_group(data) else x[0] for name, x in by_group.items()}
    typical = data.typical
    beta = one_index.slope_matrix(slope)
    effect = effect.T / typical.demographic_sd[None]
    index = slope @ typical.log_prices / slope.sum()
    reported = {
        "alpha": alpha + slope * (typical.log_prices - index) - effect @ typical.demographics,
        "beta": beta,
        "effect": effect,
        "error_sd": scale,
    }
    if len(slope) > LIMITS["goods with free slopes"]:  # its draws would fill the memory
        del reported["beta"]
    return {name: value for name, value in reported.items() if value.size}
