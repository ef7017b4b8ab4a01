"""Bills that the program generates for the fitted households, beside the observed ones."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.sparse
from jaxtyping import Array, Float, PRNGKeyArray

from demandzoo.kernels.layouts import padded_size
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws, sites_of
from demandzoo.models.block_rate.definition import BlockRateDefinition
from demandzoo.models.block_rate.heterogeneity import heterogeneity_of
from demandzoo.models.block_rate.inputs.data import BillData
from demandzoo.models.common.programs import Program, each_draw, trace_at

Sets = Float[np.ndarray, "set bill"]
"""Row 0 is for the observed bills, and each other row for the bills of one posterior draw."""


def draws_needed(bills: int) -> int:
    """How many replicates the checks use. Large tables get fewer."""
    return int(np.clip(2_000_000 // padded_size(bills), 40, 200))


def _readings(
    program: Program, values: Values, key: PRNGKeyArray, data: BillData, shared: PRNGKeyArray
) -> Array:
    """Readings under this draw's own shocks, and under shocks that all draws share."""

    def generate(key: PRNGKeyArray) -> Array:
        reading = trace_at(program, data, values, key)["quantity"]["fn"]
        return reading.sample(jax.random.fold_in(key, 1))

    return jax.lax.map(generate, jnp.stack([key, shared]))


def generated(definition: BlockRateDefinition, draws: Draws, seed: int) -> np.ndarray:
    """Readings as [draw, 2, bill]: under each draw's own shocks, and under common ones."""
    key, shared = jax.random.split(jax.random.key(seed))
    data = definition.data if definition.row_sites & draws.keys() else definition.padded
    readings = each_draw(_readings, definition.program, sites_of(draws), key, data, shared)
    return np.asarray(readings)[..., : definition.rows]


def means_by(codes: np.ndarray, sets: Sets) -> Float[np.ndarray, "set group"]:
    """Means that leave NaN out. A group with no number has a mean of zero."""
    rows = np.arange(len(codes))
    members = scipy.sparse.csr_array((np.ones(len(codes), np.float32), (rows, codes)))
    return np.nan_to_num(sets) @ members / np.maximum(~np.isnan(sets) @ members, 1)


@dataclass(frozen=True)
class Replicates:
    """The observed bills, and sets of bills that the program generates."""

    use: Sets
    common_shock_use: Sets  # from common random numbers: only the parameters differ between sets
    rounding: float | None
    has_empty_homes: bool  # whether zeros have their own probability
    household: np.ndarray | None  # in a panel

    @classmethod
    def of(cls, definition: BlockRateDefinition, draws: Draws) -> "Replicates":
        data = definition.data
        readings = generated(definition, draws, 0)
        use, common_shock_use = (
            np.vstack([data.quantity, readings[:, i]], dtype=np.float32) for i in (0, 1)
        )
        household = getattr(data, "household", None)
        return cls(
            use, common_shock_use, data.rounding, heterogeneity_of(data).has_empty_homes, household
        )

    def _logs(self, use: Sets, dither: np.ndarray | float) -> Sets:
        """A rounded reading is put at a random place in its interval. An empty home is NaN."""
        step = np.float32(self.rounding or 0)
        zero = np.float32(np.nan) if self.has_empty_homes or not step else step / 4
        return np.log(np.where(use > 0, use + step * (dither - 0.5), zero))

    @functools.cached_property
    def log_use(self) -> Sets:
        return self._logs(self.use, np.random.default_rng(0).random(self.use.shape, np.float32))

    @functools.cached_property
    def _centre(self) -> np.ndarray:
        return pd.DataFrame(self.log_use[1:]).mean().to_numpy()

    @functools.cached_property
    def residuals(self) -> Sets:
        return self.log_use - self._centre

    @functools.cached_property
    def common_shock_residuals(self) -> Sets:
        return self._logs(self.common_shock_use, 0.5) - self._centre

    def within(self, sets: Sets) -> Sets:
        """The sets less each household's mean, where households have several bills."""
        if self.household is None or np.bincount(self.household).max() == 1:
            return sets
        return sets - means_by(self.household, sets)[:, self.household]

    @functools.cached_property
    def _bulk(self) -> tuple[float, float]:
        """The residuals' median, and their sd as estimated from the quartiles."""
        low, middle, high = np.nanquantile(self.residuals[1:4], [0.25, 0.5, 0.75])
        return middle, (high - low) / 1.35

    def clipped(self, residuals: Sets, sds: float) -> Sets:
        """Residuals winsorised at so many sds, so that a few outliers do not hide the pattern."""
        middle, sd = self._bulk
        return np.clip(residuals - middle, -sds * sd, sds * sd)
