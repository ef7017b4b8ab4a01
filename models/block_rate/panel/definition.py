"""The panel program with its priors, and tests of what an edit has kept."""

import functools
from collections.abc import Mapping

import jax
import numpy as np
import numpyro.distributions as dist

from demandzoo.kernels.trees import Values, fresh
from demandzoo.models.block_rate.definition import BlockRateDefinition
from demandzoo.models.block_rate.distribution import BlockDemand
from demandzoo.models.block_rate.panel.data import EFFECT, Kind, Panel
from demandzoo.models.block_rate.panel.distribution import normal_root
from demandzoo.models.block_rate.panel.inputs import BlockRatePanelInputs
from demandzoo.models.common.priors import Prior, RootInverseGamma
from demandzoo.models.common.programs import log_joint
from demandzoo.models.tables.errors import DataError

jax.tree_util.register_dataclass(Kind)


class PanelDefinition(BlockRateDefinition):
    inputs: BlockRatePanelInputs
    _data: Panel

    @property
    def data(self) -> Panel:
        return fresh(self._data)

    def paper_priors(self) -> Mapping[str, Prior]:
        size, priors = len(self.inputs.varying), dict(super().paper_priors())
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

    @functools.cached_property
    def separable(self) -> bool:
        """Whether the effects enter only through their own prior and the household's own bills."""
        if not self.edited and not (isinstance(self.priors, dict) and EFFECT in self.priors):
            return True
        values = self.probe()
        moved = values | {EFFECT: values[EFFECT].at[0].add(0.1)}
        one, other = self.trace(values), self.trace(moved)
        if (
            not isinstance(one.get("quantity", {}).get("fn"), BlockDemand)
            or normal_root(one[EFFECT]["fn"]) is None
        ):
            return False
        change = (
            other["quantity"]["fn"].demand.conditional[-1]
            - one["quantity"]["fn"].demand.conditional[-1]
        )
        rest = [log_joint(trace, ("quantity", EFFECT)) for trace in (one, other)]
        plain = one["quantity"]["scale"] is None and np.allclose(
            one["quantity"]["value"], self.data.quantity
        )
        return (
            plain and np.allclose(rest[0], rest[1]) and not change[self.data.household != 0].any()
        )
