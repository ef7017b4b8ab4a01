"""The panel program with its priors, and tests of what an edit has kept."""

import functools
from collections.abc import Mapping

import jax
import numpy as np
import numpyro.distributions as dist

from demandzoo.kernels.layouts import FAR
from demandzoo.kernels.trees import Values, new_views
from demandzoo.models.block_rate.definition import BlockRateDefinition
from demandzoo.models.block_rate.distribution import BlockDemand
from demandzoo.models.block_rate.edits import agree, arrays_of, concretely
from demandzoo.models.block_rate.panel.distribution import is_normal
from demandzoo.models.block_rate.panel.inputs.arguments import BlockRatePanelInputs
from demandzoo.models.block_rate.panel.inputs.data import EFFECT, Kind, Panel
from demandzoo.models.block_rate.responses import reading_site
from demandzoo.models.common.priors import Prior, RootInverseGamma
from demandzoo.models.common.programs import log_joint
from demandzoo.models.tables.errors import DataError

jax.tree_util.register_dataclass(Kind)
_USE_NUMPYRO = "Run other programs with NumPyro's NUTS on `model.program`."


class PanelDefinition(BlockRateDefinition):
    inputs: BlockRatePanelInputs
    _data: Panel

    @property
    def data(self) -> Panel:
        return new_views(self._data)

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

    @property
    def plain_effects(self) -> bool:
        """Whether the program and the effects' prior are the built-in ones."""
        return not self.edited and not (isinstance(self.priors, dict) and EFFECT in self.priors)

    def require_effects(self) -> None:
        shape = len(self.data.rows), len(self.data.loading)
        if (EFFECT, shape) not in [site[:2] for site in self.sites]:
            raise DataError(
                f"An edited panel program must keep the site '{EFFECT}', of shape {shape}."
            )
        if self.edited and not isinstance(
            reading_site(self.trace(self.probe()))["fn"], BlockDemand
        ):
            raise DataError(
                "An edited panel program must keep the site 'quantity' a `BlockDemand`, or a "
                f"subclass. {_USE_NUMPYRO}"
            )

    def require_separable(self) -> None:
        if not self._separable:
            raise DataError(
                f"In an edited panel program, '{EFFECT}' must be normal and independent across "
                f"households, and may enter only its own household's 'quantity'. {_USE_NUMPYRO}"
            )

    @functools.cached_property
    def effects_only_shift(self) -> bool:
        """Whether the effects are centred normals that add to log demand, as v does."""
        if self.plain_effects:
            return True
        with concretely():
            values = self.probe()
            data = self.data
            prior = self.trace(values)[EFFECT]["fn"]
            if not is_normal(prior) or np.any(prior.mean) or not self._separable:
                return False
            one = arrays_of(self.program, data, values)
            other = arrays_of(self.program, data, values | {EFFECT: 0 * values[EFFECT]})
            shift = data.shift(values[EFFECT])[None] * (other.demand[0] < FAR)
            shifted = [other.demand[0] + shift, other.demand[1], *other.shocks]
            return self.kept.same_shocks and agree(one.demand + one.shocks, shifted)

    @functools.cached_property
    def _separable(self) -> bool:
        """Whether the effects enter only through their own prior and the household's own bills."""
        if self.plain_effects:
            return True
        self.require_effects()
        values = self.probe()
        moved = values | {EFFECT: values[EFFECT].at[0].add(0.1)}
        one = self.trace(values)
        other = self.trace(moved)
        if not is_normal(one[EFFECT]["fn"]):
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
