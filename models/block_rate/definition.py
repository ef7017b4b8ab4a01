"""The block-rate program with its priors, and tests of what an edit has kept."""

import copy
import functools
from collections.abc import Callable, Mapping
from typing import Self

import numpy as np
import numpyro.distributions as dist

from demandzoo.kernels.cores import numerics
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws
from demandzoo.models.block_rate.data import (
    BillData,
    log_reading,
    regressors,
)
from demandzoo.models.block_rate.distribution import BlockDemand
from demandzoo.models.block_rate.economics import law
from demandzoo.models.block_rate.inputs import BlockRateInputs
from demandzoo.models.common.definition import Definition
from demandzoo.models.common.inputs import Program
from demandzoo.models.common.priors import Prior, RootInverseGamma
from demandzoo.models.common.programs import latent_sites
from demandzoo.models.tables.errors import DataError

OPTIONS = {"heterogeneity": "components", "groups": "group"}  # and their fields of the data


class BlockRateDefinition(Definition[BillData]):
    inputs: BlockRateInputs

    def __init__(
        self,
        inputs: BlockRateInputs,
        function: Program,
        built_in: Program,
        outcomes: tuple[str, ...],
    ) -> None:
        super().__init__(inputs, function, built_in, outcomes)
        for option, field in OPTIONS.items():
            data = self.data
            if getattr(data, field) is not None and not self._reads(data, field):
                raise DataError(
                    f"The program `{self.program_name}` does not read `data.{field}`, so "
                    f"`{option}` would do nothing. Copy that branch from `demandzoo source "
                    f"{inputs.name}`, or leave the option out."
                )

    def _reads(self, data: BillData, field: str) -> bool:
        """Whether the program has other sites when this field is left out."""
        if not self.edited:
            return True
        without = data._make(None if name == field else x for name, x in data._asdict().items())
        with numerics():
            sites = latent_sites(self.program, data)
            try:
                return latent_sites(self.program, without) != sites
            except (TypeError, ValueError, AttributeError):  # it cannot do without
                return True

    @property
    def rows(self) -> int:
        return len(self._data.free)

    def with_mixture(self, components: int) -> Self:
        """An edited program that has no mixture gives way to the built-in one."""
        data = self.data._replace(components=np.ones(components))
        if self._reads(data, "components"):
            return self.on(data)
        inputs = copy.copy(self.inputs)
        inputs.data, inputs.priors = data, None
        return type(self)(inputs, self.built_in, self.built_in, self.outcomes)

    def data_with(self, drawn: Draws, rng: np.random.Generator) -> "BillData | None":
        use, step = drawn["quantity"], self.data.rounding
        ordinary = np.abs(log_reading(use, step) - self.data.typical.log_quantity).max() < 12
        return super().data_with(drawn, rng) if ordinary and np.ptp(use) > 0 else None

    def paper_priors(self) -> Mapping[str, Prior]:
        def normal_given(sd: str) -> Callable[[Values], dist.Normal]:
            return lambda earlier: dist.Normal(0.0, 10**0.5 * earlier[sd])

        return {
            **dict.fromkeys(("noise_sd", "heterogeneity_sd"), RootInverseGamma(0.1, 0.1)),
            **dict.fromkeys(("price_elasticity", "income_elasticity"), normal_given("noise_sd")),
            "effect": normal_given("heterogeneity_sd"),
        }

    @functools.cached_property
    def log_linear(self) -> bool:
        """Whether an edited program still has the paper's response to price and income."""
        if not self.edited:
            return True
        values, x = self.probe(), regressors(self.data)
        reading = self.trace(values).get("quantity", {}).get("fn")
        if type(reading) is not BlockDemand or any(np.shape(values.get(n, [])) for n in x):
            return False
        steps = np.diff(reading.demand.conditional - sum(values[n] * x[n] for n in x), axis=0)
        # A flat tariff has no steps, so also move every price and income together.
        moved = self.data._replace(
            **{f"log_{n.removesuffix('_elasticity')}": x[n] + 0.1 for n in x}
        )
        shift = law(self.program, moved, values).demand.conditional - reading.demand.conditional
        return np.allclose(steps[:, ~self.data.free], 0) and np.allclose(
            shift[-1], 0.1 * sum(values[n] for n in x)
        )
