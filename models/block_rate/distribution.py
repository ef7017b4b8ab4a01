"""The law of a meter reading, as a NumPyro distribution."""

import copy
import math

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray

from demandzoo.kernels.block_rate.density import (
    Demand,
    Row,
    expected_use,
    intended_use,
    log_density,
    rounded_regimes,
    separable,
)
from demandzoo.kernels.layouts import FAR
from demandzoo.kernels.tiles import in_tiles

_TILE = 8192  # blocks × bills


def reading_interval(quantity: Row, rounding: Array) -> tuple[Row, Row]:
    """The log uses that round to this reading."""
    lower = quantity - rounding / 2
    return jnp.where(lower > 0, jnp.log(jnp.abs(lower)), -FAR), jnp.log(quantity + rounding / 2)


def _log_prob(shared: tuple[Array, Array, Array | None], parts: tuple[Array, ...]) -> Row:
    (noise_sd, heterogeneity_sd, rounding), (value, conditional, upper) = shared, parts
    demand = Demand(conditional, upper, noise_sd, heterogeneity_sd)
    if rounding is None:
        return log_density(jnp.log(value), demand) - jnp.log(value)
    return rounded_regimes(*reading_interval(value, rounding), demand).log_total()


class BlockDemand(dist.Distribution):
    """Use under a block tariff: log use = max_k min(conditional_k + v, log_upper_k) + u.

    v and u are normal, with `heterogeneity_sd` and `noise_sd`. The density sums the regimes out.
    It enforces separability: it is zero where `conditional` rises from one block to the next.
    With `rounding`, a value is use rounded to the nearest multiple of that step.
    """

    support = dist.constraints.nonnegative
    pytree_data_fields = ("demand", "allowed", "rounding")

    def __init__(
        self,
        conditional: Float[Array, "block household"],
        log_upper: Float[Array, "block-1 household"],
        noise_sd: Array,
        heterogeneity_sd: Array,
        *,
        free: Array,
        rounding: Array | None = None,
    ) -> None:
        conditional = jnp.asarray(conditional)
        self.allowed = separable(conditional)
        conditional = conditional.at[0].set(jnp.where(free, FAR, conditional[0]))
        self.demand = Demand(conditional, jnp.asarray(log_upper), noise_sd, heterogeneity_sd)
        self.rounding = rounding
        super().__init__(batch_shape=conditional.shape[1:])

    def shifted(self, shift: Row) -> "BlockDemand":
        """The same law with each bill's conditional log demand moved."""
        moved = copy.copy(self)
        m = self.demand.conditional
        moved.demand = self.demand._replace(conditional=jnp.where(m < FAR, m + shift[None], m))
        return moved

    def expected(self) -> Row:
        """Mean use, before rounding."""
        return expected_use(self.demand)

    def _log_use(self, key: PRNGKeyArray) -> Row:
        v, u = jax.random.normal(key, (2, *self.batch_shape))
        return (
            intended_use(self.demand, self.demand.heterogeneity_sd * v) + self.demand.noise_sd * u
        )

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, math.prod(sample_shape))
        use = jnp.exp(jax.vmap(self._log_use)(keys)).reshape(self.shape(sample_shape))
        return use if self.rounding is None else jnp.round(use / self.rounding) * self.rounding

    def log_prob(self, value: Row) -> Row:
        shared, parts = (*self.demand[2:], self.rounding), (jnp.asarray(value), *self.demand[:2])
        size = max(_TILE // len(self.demand.conditional), 1)
        whole = (
            len(self.allowed) <= 8 * size
            or parts[0].shape != self.batch_shape
            or any(map(jnp.ndim, jax.tree.leaves(shared)))
            or jax.device_count() > 1
            or jax.default_backend() != "cpu"
        )
        found = _log_prob(shared, parts) if whole else in_tiles(_log_prob, size, shared, parts)
        return jnp.where(self.allowed, found, -jnp.inf)
