"""The panel program with its priors, and the refusals of what it cannot answer."""

from collections.abc import Mapping

import jax
import numpy as np
import numpyro.distributions as dist

from demandzoo.kernels.trees import Values, new_views
from demandzoo.models.block_rate.definition import MOST_PADDED, BlockRateDefinition
from demandzoo.models.block_rate.heterogeneity import heterogeneity_of
from demandzoo.models.block_rate.inputs.data import take_rows, with_fields
from demandzoo.models.block_rate.panel.claims import (
    INTEGRABLE,
    READINGS_ARE_BLOCK_DEMAND,
    SEPARABLE,
)
from demandzoo.models.block_rate.panel.inputs.arguments import BlockRatePanelInputs
from demandzoo.models.block_rate.panel.inputs.data import EFFECT, Kind, Panel, one_shift_each
from demandzoo.models.common.padding import Padded, counts_for, repeated
from demandzoo.models.common.priors import Prior, RootInverseGamma
from demandzoo.models.tables.errors import DataError

jax.tree_util.register_dataclass(Kind)


class PanelDefinition(BlockRateDefinition):
    inputs: BlockRatePanelInputs
    _data: Panel
    row_sites = frozenset({EFFECT})

    @property
    def data(self) -> Panel:
        return new_views(self._data)

    def pad(self, data: Panel) -> Padded | None:  # type: ignore[override]
        """Copies of bills that no household lists, and of households that no bill names."""
        suits = heterogeneity_of(data).settings.pads_bills and not data.kind.serial
        if not suits or len(data.free) > MOST_PADDED:
            return None
        bills = repeated(len(data.free))
        households = repeated(len(data.rows))
        rows = np.where(data.rows < len(data.free), data.rows, len(bills))[households]
        padded = with_fields(take_rows(data, bills), rows=rows)
        counts = {"quantity": counts_for(len(data.free)), EFFECT: counts_for(len(data.rows))}
        return Padded(padded, counts)

    def paper_priors(self) -> Mapping[str, Prior]:
        size = len(self.inputs.varying)
        priors = dict(super().paper_priors())
        priors |= dict.fromkeys(("noise_sd", "heterogeneity_sd"), RootInverseGamma(0.05, 0.05))
        if self.inputs.kind.fixed_effects and self.inputs.kind.serial:
            raise DataError(
                "The paper has no priors for fixed effects with AR(1). Leave `priors` out."
            )
        if self.inputs.kind.fixed_effects:
            priors[EFFECT] = priors["effect"]

        def wishart(earlier: Values) -> dist.Distribution:
            scale = 10 * earlier["heterogeneity_sd"] ** 2 * np.eye(size)
            return dist.InverseWishart(max(10.0, size + 1.0), scale)

        return priors | {"effect": dist.Normal(0.0, 10**0.5), "effect_covariance": wishart}

    def require_effects(self) -> None:
        """Refuse a program that no sampler of a panel can run."""
        shape = len(self.data.rows), len(self.data.loading)
        if (EFFECT, shape) not in [(site.name, site.shape) for site in self.sites]:
            raise DataError(
                f"An edited panel program must keep the site '{EFFECT}', of shape {shape}."
            )
        self.claims.require(READINGS_ARE_BLOCK_DEMAND, "A panel's sampler")

    @property
    def is_integrable(self) -> bool:
        """Whether each household's effects are one normal shift, which can be integrated out."""
        return bool(one_shift_each(self.data)) and self.claims.holds(*INTEGRABLE)

    @property
    def can_be_tabulated(self) -> bool:
        chooses = not self._data.kind.random_choice
        return chooses and self.is_integrable and super().can_be_tabulated

    def require_separable(self, who: str) -> None:
        for claim in SEPARABLE:
            self.claims.require(claim, who)
