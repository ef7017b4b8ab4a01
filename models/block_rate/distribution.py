"""The distribution of a meter reading, for NumPyro."""

import copy
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import logit
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from demandzoo.kernels.block_rate.demand import Demand, Row, separable
from demandzoo.kernels.block_rate.jumps import Chooser, turning_points
from demandzoo.kernels.block_rate.rules import BlendedPrice, MarginalPrice, Rule
from demandzoo.kernels.block_rate.tastes import Components as Components
from demandzoo.kernels.layouts import FAR
from demandzoo.kernels.normal import open_uniform
from demandzoo.models.block_rate.inputs.data import BillData

_CANDIDATES = 8  # for the use behind a rounded reading


class Tastes(NamedTuple):
    """How households' unobserved tastes are distributed, as a program gives it to `BlockDemand`."""

    sd_prior: dist.Distribution  # the prior of `heterogeneity_sd`
    mixture: Components | None = None  # their shape, if it is not normal
    zero_share: Array | None = None  # the share of homes that are empty


def reading_interval(quantity: Row, rounding: Array | float) -> tuple[Row, Row]:
    """The least and the greatest log use that round to this reading."""
    lower = quantity - rounding / 2
    return jnp.where(lower > 0, jnp.log(jnp.abs(lower)), -FAR), jnp.log(quantity + rounding / 2)


def mixed_log_density(
    for_normal: Callable[[Demand], Row], demand: Demand, mixture: Components | None
) -> Row:
    """A log density under a mixture of tastes, or under none, from its formula for a normal v."""
    return for_normal(demand) if mixture is None else mixture.mix(mixture.each(for_normal, demand))


def _by_bill(*elasticities: ArrayLike) -> tuple[Array, ...]:
    return tuple(jnp.reshape(elasticity, (1, -1)) for elasticity in elasticities)


class BlockDemand(dist.Distribution):
    """Use under a block tariff: log use = max_k min(conditional_k + v, log_upper_k) + u.

    v and u have mean zero, with `heterogeneity_sd` and `noise_sd`. Both are normal, unless
    `mixture` gives v the shape of a mixture of normals. The density sums the regimes out. It
    enforces separability: it is zero where `conditional` rises from one block to the next.
    With `rounding`, a value is use rounded to the nearest multiple of that step. With
    `zero_share`, that share of homes is empty and uses nothing, whatever the price. `choosing`
    allows for prices that fall, and `perceiving` for households that follow the average price.

    A subclass that changes `log_prob` must give a `sample` to match. Questions then simulate.
    """

    support = dist.constraints.nonnegative
    pytree_data_fields = (
        "demand",
        "allowed",
        "rounding",
        "mixture",
        "zero_share",
        "chooser",
        "rule",
    )

    def __init__(
        self,
        conditional: Float[Array, "block household"],
        log_upper: Float[ArrayLike, "block-1 household"],
        noise_sd: Array,
        heterogeneity_sd: Array,
        *,
        free: ArrayLike,
        rounding: ArrayLike | None = None,
        mixture: Components | None = None,
        zero_share: Array | None = None,
    ) -> None:
        conditional = jnp.asarray(conditional)
        self.allowed = separable(conditional)
        conditional = conditional.at[0].set(jnp.where(free, FAR, conditional[0]))
        self.demand = Demand(conditional, jnp.asarray(log_upper), noise_sd, heterogeneity_sd)
        self.rounding = None if rounding is None else jnp.asarray(rounding)
        self.zero_share = zero_share
        self.chooser: Chooser | None = None
        self.rule: Rule = MarginalPrice()
        self.mixture = mixture and mixture.scaled_to(heterogeneity_sd)
        super().__init__(batch_shape=conditional.shape[1:])

    def choosing(
        self, data: BillData, price_elasticity: ArrayLike, income_elasticity: ArrayLike
    ) -> Self:
        """The distribution where some price falls, so that households compare blocks' utility.

        The elasticities must be those of `conditional`, each one number or one for each bill.
        """
        price, income, upper = jax.tree.map(
            jnp.asarray, (data.log_price, data.log_income, data.log_upper)
        )
        on_price, on_income = _by_bill(price_elasticity, income_elasticity)
        chosen = copy.copy(self)
        chooser = Chooser.of(price, income, upper, jnp.asarray(data.free), (on_price, on_income))
        chosen.chooser = chooser
        chosen.demand = self.demand._replace(turns=turning_points(chooser, data.falls))
        chosen.allowed = separable(
            chooser.extra_demand(chooser.lines), jnp.diff(data.log_price, axis=0) < 0
        )
        return chosen

    def perceiving(
        self,
        data: BillData,
        price_elasticity: ArrayLike,
        income_elasticity: ArrayLike,
        average_price_weight: ArrayLike,
    ) -> Self:
        """The distribution where households give this weight to the average price.

        The elasticities are as for `choosing`, whose place this takes. Where a price falls, the
        density is zero unless the weight is one.
        """
        price, income, upper = jax.tree.map(
            jnp.asarray, (data.log_price, data.log_income, data.log_upper)
        )
        on_price, on_income, weight = _by_bill(
            price_elasticity, income_elasticity, average_price_weight
        )
        weighted = (weight * on_price, weight * on_income)
        perceived = copy.copy(self)
        perceived.chooser = None
        perceived.demand = self.demand._replace(turns=None)
        perceived.rule = rule = BlendedPrice.of(
            price, income, upper, jnp.asarray(data.free), weighted
        )
        lines = on_price * price + (0 if income is None else on_income * income)
        perceived.allowed = separable(lines, jnp.diff(price, axis=0) < 0)
        perceived.allowed &= rule.is_monotone(perceived.demand)
        return perceived

    def intended(self, heterogeneity: Row) -> Row:
        """The log use that each household intends, with this v."""
        return self.rule.intended_use(self.demand, heterogeneity)

    def shifted(self, shift: Row) -> Self:
        """The same distribution, with each bill's conditional log demand moved."""
        moved = copy.copy(self)
        moved.demand = self.demand.shifted(shift)
        return moved

    def widened(self, variance: Row) -> Self:
        """A copy with a normal of this variance added to each bill's v. Use only its means."""

        def wider(sd: Array) -> Array:
            return jnp.sqrt(sd**2 + variance[None])

        moved = copy.copy(self)
        moved.demand = self.demand._replace(heterogeneity_sd=wider(self.demand.heterogeneity_sd))
        moved.mixture = self.mixture and self.mixture._replace(sd=jax.vmap(wider)(self.mixture.sd))
        return moved

    def rounded_to(self, step: Array | None) -> Self:
        """The same distribution under another meter step, or under none."""
        moved = copy.copy(self)
        moved.rounding = step
        return moved

    def _mean_within(self, demand: Demand) -> Row:
        """An occupied home's mean use, for a normal v."""
        return self.rule.expected_use(demand)

    def average(self, within: Callable[[Demand], Row]) -> Row:
        """The mean of an outcome that is zero in an empty home, from its mean for a normal v."""
        if self.mixture is None:
            occupied = within(self.demand)
        else:
            occupied = jnp.exp(self.mixture.log_weight) @ self.mixture.each(within, self.demand)
        return occupied if self.zero_share is None else (1 - self.zero_share) * occupied

    def expected(self) -> Row:
        """Mean use, before rounding."""
        return self.average(self._mean_within)

    def shocks(self, key: PRNGKeyArray) -> tuple[Row, Row]:
        """A draw of v and of u for each bill. An empty home has u = −∞."""
        v, u = jax.random.normal(key, (2, *self.batch_shape))
        v = self.demand.heterogeneity_sd * v
        u = self.demand.noise_sd * u
        if self.mixture is not None:
            v = self.mixture.sample(jax.random.fold_in(key, 1), len(v))
        if self.zero_share is not None:
            empty = jax.random.bernoulli(jax.random.fold_in(key, 2), self.zero_share, u.shape)
            u = jnp.where(empty, -jnp.inf, u)
        return v, u

    def log_use_given(self, key: PRNGKeyArray, reading: Row) -> tuple[Row, Bool[Array, " bill"]]:
        """A draw of the log use behind each reading, and of whether the home is empty.

        A rounded reading gets one of a few evenly spaced uses in its interval, in proportion to
        their density. An empty home's log use is finite and means nothing.
        """
        if self.rounding is None:
            return jnp.log(jnp.where(reading > 0, reading, 1)), reading == 0
        offset_key, pick_key = jax.random.split(key)
        lower = jnp.maximum(reading - self.rounding / 2, 0)
        gap = (reading + self.rounding / 2 - lower) / _CANDIDATES
        first = lower + gap * open_uniform(offset_key, gap.shape)

        def log_mass(place: Array) -> Row:
            return self._log_density_of_use(first + place * gap) + jnp.log(gap)

        logits = jax.lax.map(log_mass, jnp.arange(_CANDIDATES))
        if self.zero_share is not None:
            empty = jnp.where(reading == 0, logit(self.zero_share), -jnp.inf)
            logits = jnp.concatenate([logits, empty[None]])
        picked = jax.random.categorical(pick_key, logits, axis=0)
        return jnp.log(first + picked * gap), picked == _CANDIDATES

    def heterogeneity_given(self, key: PRNGKeyArray, log_use: Row) -> Row:
        """A draw of each bill's v, given its log use."""
        if self.mixture is None:
            return self.rule.draw_heterogeneity(key, log_use, self.demand)

        within_key, pick_key = jax.random.split(key)

        def within(component: Demand) -> tuple[Row, Row]:
            v = self.rule.draw_heterogeneity(within_key, log_use, component)
            return self.rule.log_density(log_use, component), v

        log_densities, v = self.mixture.each(within, self.demand)
        logits = log_densities + self.mixture.log_weight[:, None]
        picked = jax.random.categorical(pick_key, logits, axis=0)
        return self.mixture.mean[picked] + jnp.take_along_axis(v, picked[None], 0)[0]

    def _log_use(self, key: PRNGKeyArray) -> Row:
        v, u = self.shocks(key)
        return self.intended(v) + u

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, math.prod(sample_shape))
        use = jnp.exp(jax.vmap(self._log_use)(keys)).reshape(self.shape(sample_shape))
        return use if self.rounding is None else jnp.round(use / self.rounding) * self.rounding

    @property
    def components(self) -> Components:
        """The distribution of v, as a mixture even if it is normal."""
        return self.mixture or Components.normal(self.demand.heterogeneity_sd)

    def _log_density_of_use(self, use: Row) -> Row:
        y = jnp.log(use)
        for_normal = functools.partial(self.rule.log_density, y)
        return mixed_log_density(for_normal, self.demand, self.mixture) - y

    def _occupied_log_prob(self, value: Row) -> Row:
        """An occupied home's log density of this use, or log probability of this reading."""
        if self.rounding is None:
            return self._log_density_of_use(value)
        tastes = self.components
        interval = reading_interval(value, self.rounding)
        return tastes.mix(self.rule.log_probabilities(*interval, self.demand, tastes))

    def log_prob(self, value: Row) -> Row:
        value = jnp.asarray(value)
        if self.zero_share is None:
            return jnp.where(self.allowed, self._occupied_log_prob(value), -jnp.inf)
        empty = jnp.log(self.zero_share)
        occupied = jnp.log1p(-self.zero_share)
        if self.rounding is None:  # only an empty home reads exactly zero
            occupied += self._occupied_log_prob(jnp.where(value > 0, value, 1))
        else:
            occupied += self._occupied_log_prob(value)
            empty = jnp.logaddexp(empty, occupied)
        return jnp.where(self.allowed, jnp.where(value > 0, occupied, empty), -jnp.inf)
