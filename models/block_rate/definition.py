"""The block-rate program with its priors, and tests of what an edit has kept."""

import copy
import functools
from collections.abc import Callable, Mapping
from typing import Self

import jax
import numpy as np
import numpyro.distributions as dist

from demandzoo.kernels.cores import numerics
from demandzoo.kernels.layouts import padded_size
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws
from demandzoo.models.block_rate.distribution import BlockDemand
from demandzoo.models.block_rate.edits import Kept, concretely, missing_branch, what_is_kept
from demandzoo.models.block_rate.inputs.arguments import BlockRateInputs
from demandzoo.models.block_rate.inputs.data import (
    BillData,
    Bills,
    log_reading,
    regressors,
    take_rows,
    with_fields,
)
from demandzoo.models.block_rate.responses import law
from demandzoo.models.common.definition import Definition
from demandzoo.models.common.inputs import Program
from demandzoo.models.common.priors import Prior, RootInverseGamma
from demandzoo.models.common.programs import latent_sites
from demandzoo.models.tables.errors import DataError

OPTIONS = {"heterogeneity": "components", "groups": "group"}  # and their fields of the data
_MOST_PADDED = 50_000  # bills. More take longer to work through than to compile


class BlockRateDefinition(Definition[BillData]):
    inputs: BlockRateInputs

    def __init__(
        self,
        inputs: BlockRateInputs,
        function: Program,
        shipped: Program | None,
        outcomes: tuple[str, ...],
    ) -> None:
        super().__init__(inputs, function, shipped, outcomes)
        for option, field in OPTIONS.items():
            data = self.data
            if getattr(data, field) is not None and not self._reads(data, field):
                raise DataError(
                    f"The program `{self.program_name}` does not read `data.{field}`, so "
                    f"`{option}` would do nothing. Copy that branch from `demandzoo source "
                    f"{inputs.name}`, or leave the option out."
                )
        self.require_tariff_branches(self.data)

    def require_tariff_branches(self, data: BillData) -> None:
        """An edited program must follow these bills' lengths, and their prices that fall."""
        if not self.edited or (data.falls is None and data.log_length is None):
            return
        with concretely():
            missing = missing_branch(self.program, data, self.on(data).probe())
        if missing:
            raise DataError(
                f"The program `{self.program_name}` {missing}. See that branch in `demandzoo "
                f"source {self.inputs.name}`."
            )

    def _reads(self, data: BillData, field: str) -> bool:
        """Whether the program has other sites when this field is left out."""
        if not self.edited:
            return True
        without = with_fields(data, **{field: None})
        with numerics():
            return not self.on(data).has_same_sites_on(without)

    def has_same_sites_on(self, data: BillData) -> bool:
        try:
            return latent_sites(self.program, data) == self.sites
        except (TypeError, ValueError, AttributeError):  # it cannot do without what they lack
            return False

    @property
    def rows(self) -> int:
        return len(self._data.free)

    def padding(self, rows: int) -> np.ndarray:
        """So many rows, and some again to fill a common size. An edit might count those twice."""
        plain = not self.edited and isinstance(self._data, Bills) and rows <= _MOST_PADDED
        return np.arange(padded_size(rows) if plain else rows) % rows

    @property
    def padded(self) -> BillData:
        rows = self.padding(self.rows)
        return self.data if len(rows) == self.rows else take_rows(self.data, rows)

    def with_mixture(self, components: int) -> Self:
        """An edited program that has no mixture gives way to the built-in one."""
        data = self.data._replace(components=np.ones(components))
        if self._reads(data, "components"):
            return self.on(data)
        inputs = copy.copy(self.inputs)
        inputs.data = data
        inputs.priors = None
        return type(self)(inputs, self.shipped, self.shipped, self.outcomes)

    def data_with(self, drawn: Draws, rng: np.random.Generator) -> "BillData | None":
        use = drawn["quantity"]
        step = self.data.rounding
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
        values = self.probe()
        x = regressors(self.data)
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

    @functools.cached_property
    def kept(self) -> Kept:
        """What questions may rely on. It raises if the program cannot generate readings at all."""
        if not self.edited:
            return Kept()
        with concretely():
            return what_is_kept(self.program, self.data, self.probe())

    def require_readings(self) -> None:
        """Refuse unless the program can generate the fitted bills."""
        _ = self.kept

    def require_demand(self, *, other_prices: bool = False, other_bills: bool = False) -> None:
        """Refuse unless the program says what these bills, or others, would use."""
        name = f"`{self.program_name}`"
        if not self.kept.block_demand:
            raise DataError(
                f"This needs the site 'quantity' to be a `BlockDemand`, and in {name} it is not. "
                "For another law of noise, subclass `BlockDemand` with a `log_prob` and a `sample`."
            )
        if other_prices and not self.kept.own_prices:
            raise DataError(
                f"In {name}, a bill's demand depends on the prices or incomes of other bills, as "
                "it does if they are centred on their mean. A change of tariff would move that "
                "centre too. Centre on a constant, such as `data.typical.log_price`, and fit again."
            )
        if other_bills and not self.kept.own_row:
            raise DataError(
                f"In {name}, a bill's demand depends on the table that it is in, so it cannot "
                "predict for another. Give each bill's values as `covariates`, centre them on "
                "constants, and fit again."
            )

    def require_to_run_on(self, data: BillData, values: Values) -> None:
        if self.edited:
            try:
                jax.eval_shape(
                    lambda *both: law(self.program, *both).sample(jax.random.key(0)), data, values
                )
            except (TypeError, ValueError, IndexError) as error:
                raise DataError(
                    f"The program `{self.program_name}` does not run on these tables. It may need "
                    f"as many blocks as the fitted tariffs have. It stopped with: {error}"
                ) from error
            self.require_tariff_branches(data)
