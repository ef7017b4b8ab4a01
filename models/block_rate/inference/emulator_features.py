"""The features from which the guided sampler emulates the likelihood of many bills.

They are the program's log density at a few dozen bills, called probes, and the sites that are not
the mixture's. The probes are spread from the lowest residual to the highest.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array

from demandzoo.kernels.approximations.modes import Mode, constrain
from demandzoo.kernels.posterior import Position
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.block_rate.distribution import BlockDemand
from demandzoo.models.block_rate.inference.coordinates import bulk, group_shift, linear_terms
from demandzoo.models.block_rate.inputs.data import (
    ABSORBED,
    MIXTURE_SITES,
    block_of_reading,
    log_level,
    log_reading,
    regressors_at_readings,
    take_rows,
)
from demandzoo.models.common.programs import log_joint, recorded, site_log_prob
from demandzoo.models.common.target import Target

PROBES = 40
_LOW_LEVELS = (0.003, 0.02, 0.08, 0.25, 0.6)  # quantiles of the households' levels
_SEEN_BY_PROBES = (*MIXTURE_SITES, "zero_share", "heterogeneity_sd", "group_sd", ABSORBED)


def residuals_at(target: Target, mode: Mode) -> np.ndarray:
    """Each bill's log use less its block's demand at a mode, from any shipped sites that remain."""
    values = jax.device_get(constrain(target, mode.position[: target.size]))
    data = target.data
    regressors = regressors_at_readings(data) | {"effect": data.covariates}
    return log_level(data) - np.asarray(
        linear_terms(values, regressors) + group_shift(values, data)
    )


@pytree
class BillProbes:
    """The probes. `inner` is the posterior of those bills, with their readings taken as exact.

    In a panel, each household's effect takes up any change in its level. `levels` holds that level,
    as the demand in the block that `blocks` marks.
    """

    inner: Target
    bill_counts: np.ndarray  # how many bills each probe stands for
    levels: np.ndarray | None
    blocks: np.ndarray
    zeros: np.ndarray  # how many readings are zero, and how many are not
    zero_below: np.ndarray | None  # the log use that rounds to zero
    low_levels: np.ndarray | None  # in a panel, those at which the chance of that is a feature

    @classmethod
    def of(
        cls, target: Target, residuals: np.ndarray, counts: np.ndarray, pinned: bool = False
    ) -> "BillProbes":
        """Choose the probes, spaced partly by the residuals' ranks and partly by their values.

        `counts` is how many bills each row stands for. `pinned` holds each probe's level, for a
        panel.
        """
        data = target.data
        order = np.flatnonzero(data.quantity > 0)
        order = order[np.argsort(residuals[order])]
        below = np.cumsum(counts[order])
        spread = residuals[order] - residuals[order[0]]
        place = below / below[-1] + spread / spread[-1]
        chosen = np.searchsorted(place, np.linspace(0, place[-1], PROBES))
        rows = order[chosen]
        few = take_rows(data, rows)._replace(rounding=None)
        y = log_reading(few.quantity, None)
        block = block_of_reading(few)
        levels = (log_level(data) - residuals)[order]
        return cls(
            dataclasses.replace(target, data=few, counts={}),
            np.maximum(np.gradient(below[chosen]), 1),
            y - residuals[rows] if pinned else None,
            np.arange(len(few.log_price))[:, None] == block,
            np.array([counts.sum() - below[-1], below[-1]]),
            None if data.rounding is None else np.log(data.rounding / 2),
            np.quantile(levels, _LOW_LEVELS) if pinned and data.rounding is not None else None,
        )

    @property
    def parameters(self) -> int:
        return self.inner.size

    @property
    def feature_counts(self) -> np.ndarray:
        features = jax.eval_shape(self.at, np.zeros(self.inner.size))[1]
        return np.pad(self.bill_counts, (0, len(features) - PROBES))

    def _chance_of_zero(self, readings: BlockDemand, log_demand: Array) -> Array:
        """The chance of an empty home, or of a use that rounds to zero, at each log demand."""
        assert readings.zero_share is not None
        assert readings.mixture is not None
        if self.zero_below is None:
            return jnp.full(log_demand.shape, readings.zero_share)
        mean = readings.mixture.mean[:, None]
        sd = jnp.hypot(readings.mixture.sd, readings.demand.noise_sd)
        below = ndtr((self.zero_below - log_demand[None] - mean) / sd[:, None])
        small = jnp.exp(readings.mixture.log_weight) @ below
        return readings.zero_share + (1 - readings.zero_share) * small

    def _zeros(self, readings: BlockDemand, centre: Array) -> tuple[Array, Array, list[Array]]:
        """The chance of a zero that the probes leave out, the zeros' likelihood, and any features.

        In a panel with a rounding meter, that chance depends much on a household's own level. A
        count's log likelihood is nearly quadratic in the root of its chance, so those are features.
        """
        if self.low_levels is not None:
            chances = self._chance_of_zero(readings, self.low_levels - centre)
            return jnp.zeros(()), jnp.zeros(()), [jnp.sqrt(chances)]
        first, second = readings.demand.conditional[:2]
        by_probe = self._chance_of_zero(readings, jnp.where(self.inner.data.free, second, first))
        chance = jnp.average(by_probe, weights=self.bill_counts)
        return chance, self.zeros[0] * jnp.log(chance) + self.zeros[1] * jnp.log1p(-chance), []

    def at(self, parameters: Position) -> tuple[Array, Array]:
        """The part of the log density that needs no emulating, and the features of the rest.

        The first is the prior, with the binomial likelihood of the count of zeros. Any absorbed
        effects are at their mean, given the other parameters.
        """
        position = jnp.pad(parameters, (0, self.inner.size - len(parameters)))
        trace, jacobian = self.inner.trace(position)
        values = recorded(trace, self.inner.hidden)
        site_of_readings = trace["quantity"]
        readings = site_of_readings["fn"]
        centre = bulk(values)[0]
        if self.levels is not None:
            in_block = jnp.where(self.blocks, readings.demand.conditional, 0).sum(0)
            readings = readings.shifted(self.levels - in_block - centre)
        chance_of_zero, of_zeros, zero_features = self._zeros(readings, centre)
        features = [
            readings.log_prob(site_of_readings["value"]) - jnp.log1p(-chance_of_zero),
            centre,
            *zero_features,
        ]
        for site in self.inner.sites:
            if site.name in values and site.name not in _SEEN_BY_PROBES:
                features.append(values[site.name])
        if "effect_sd" in values:
            features.append(jnp.log(values["effect_sd"]))
        exact_part = (
            jacobian + log_joint(trace, without=("quantity", *self.inner.hidden)) + of_zeros
        )
        return exact_part, jnp.concatenate([jnp.ravel(part) for part in features])


@pytree
class ByBill:
    """A cross-section's posterior, with its likelihood bill by bill."""

    inner: Target

    @property
    def size(self) -> int:
        return self.inner.size

    @property
    def unit_counts(self) -> np.ndarray:
        return self.inner.counts.get("quantity", np.ones(len(self.inner.data.free)))

    def by_unit(self, position: Position) -> tuple[Array, Array]:
        trace, total = self.inner.trace(position)
        bills = site_log_prob(trace["quantity"])
        total += log_joint(trace, without=("quantity",)) + bills @ self.unit_counts
        return jnp.where(jnp.isnan(total), -jnp.inf, total), bills

    def constrain(self, parameters: Position) -> Values:
        return self.inner.constrain(parameters)
