"""The block-rate program with its priors, and the refusals of what it cannot answer."""

from collections.abc import Callable, Mapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from demandzoo.kernels.cores import numerics
from demandzoo.kernels.layouts import padded_size
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws
from demandzoo.models.block_rate import claims
from demandzoo.models.block_rate.inputs.arguments import BlockRateInputs
from demandzoo.models.block_rate.inputs.data import (
    BY_LEVEL,
    BillData,
    Bills,
    Perception,
    log_reading,
    take_rows,
    with_fields,
)
from demandzoo.models.block_rate.readings import reading_distribution
from demandzoo.models.block_rate.tariff_shapes import TariffShape, tariff_shape
from demandzoo.models.common.claims import concretely
from demandzoo.models.common.definition import Definition
from demandzoo.models.common.identities import SAME_LIKELIHOOD
from demandzoo.models.common.inputs import Program
from demandzoo.models.common.priors import Prior, RootInverseGamma
from demandzoo.models.common.programs import latent_sites
from demandzoo.models.tables.errors import DataError

jax.tree_util.register_dataclass(Perception)

_OPTIONS = {  # and their fields of the data
    "heterogeneity": "components",
    "groups": "group",
    "elasticity_by": "level",
    "absorb": "absorbed",
}
MOST_PADDED = 50_000  # bills. More take longer to work through than to compile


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
        for option, field in _OPTIONS.items():
            data = self.data
            if getattr(data, field) is not None and not self._reads(data, field):
                raise DataError(
                    f"The program `{self.program_name}` does not read `data.{field}`, so "
                    f"`{option}` would do nothing. Copy that branch from `demandzoo source "
                    f"{inputs.name}`, or leave the option out."
                )
        self.require_tariff_branches()

    def require_tariff_branches(self, data: "BillData | None" = None) -> None:
        """Refuse a program that ignores these bills' lengths, or how their households choose."""
        bills = self.data if data is None else data
        self.inputs.require_one_choice(bills.falls)
        compared = bills.falls if bills.perception is None else None
        needs = {
            "`days`": (bills.log_length, claims.SCALES_WITH_DAYS),
            "A price that falls": (compared, claims.FOLLOWS_FALLING_PRICES),
            "`perception`": (bills.perception, claims.FOLLOWS_PERCEIVED_PRICE),
        }
        for who, (field, claim) in needs.items():
            if field is not None and not self.only_priors_are_swapped:
                remedy = f"See that branch in `demandzoo source {self.inputs.name}`."
                with concretely():
                    tested = self if data is None else self._on_with_draws(data)
                    tested.claims.require(claim._replace(remedy=remedy), who)

    def require_to_follow(self, shape: TariffShape) -> None:
        """Refuse a program that cannot follow tariffs of this shape. Their prices may be traced."""
        data = self.data
        if shape is not tariff_shape(data):
            self.require_tariff_branches(data._replace(falls=np.full(data.log_upper.shape, -1)))

    def _reads(self, data: BillData, field: str) -> bool:
        """Whether the program has other sites when this field is left out."""
        if self.only_priors_are_swapped:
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

    @property
    def has_one_elasticity(self) -> bool:
        """Whether the site 'price_elasticity' is every bill's elasticity within a block."""
        return self._data.level is None and self.claims.holds(claims.SITES_ARE_ELASTICITIES)

    @property
    def takes_any_rows(self) -> bool:
        """Whether the program may be run on some of the bills, or on some of them twice."""
        return self.claims.holds(claims.OWN_ROW, claims.PRIORS_IGNORE_ROWS)

    @property
    def can_be_tabulated(self) -> bool:
        """Whether the likelihood may be read from a table of the bills' probabilities."""
        return self.takes_any_rows and self.claims.holds(claims.DIFFER_ONLY_IN_LEVEL)

    def filling(self, rows: int) -> np.ndarray:
        """Row numbers for a table of this length, repeated to fill one of a few common sizes."""
        worthwhile = isinstance(self._data, Bills) and rows <= MOST_PADDED
        return np.arange(padded_size(rows) if worthwhile and self.takes_any_rows else rows) % rows

    @property
    def padded(self) -> BillData:
        rows = self.filling(self.rows)
        return super().padded if len(rows) == self.rows else take_rows(self.data, rows)

    def with_mixture(self, components: int) -> Self | None:
        """The same program and priors with a mixture, or None if the program has no such branch."""
        data = self.data._replace(components=np.ones(components))
        return self.on(data) if self._reads(data, "components") else None

    def data_with(self, drawn: Draws, rng: np.random.Generator) -> "BillData | None":
        """The data with generated readings, or None if those are constant or absurdly far out."""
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

    def trial_values(self) -> list[Values]:
        """Arbitrary elasticities may break separability, so ordinary ones are tried as well."""
        probe = self.probe()
        ordinary = {"price_elasticity": -0.5, BY_LEVEL: -0.6, "income_elasticity": 0.05}
        present = ordinary.keys() & probe.keys()
        return [
            probe,
            probe | {name: jnp.full_like(probe[name], ordinary[name]) for name in present},
        ]

    def _on_with_draws(self, data: BillData) -> Self:
        """`on`, with claims that are tested at this definition's posterior draws as well."""
        other = self.on(data)
        other.claims.inherit(self.claims)
        return other

    def with_proposal(self, proposed: BillData) -> Self:
        """The definition for a change of tariff: its claims must hold before and after the change.

        `proposed` is the fitted bills under the new tariffs. Welfare depends on demand at the
        prices in between, so claims are tested halfway too.
        """
        if self.claims.holds(SAME_LIKELIHOOD):
            return self
        self.require_to_run_on(proposed, self.probe())
        proposed = with_fields(proposed, quantity=self.data.quantity)
        halfway = (proposed.log_price + self.data.log_price.mean(0, keepdims=True)) / 2
        asked = self._on_with_draws(self.data)
        asked.proposals = (proposed, with_fields(proposed, log_price=halfway))
        return asked

    def for_prediction(self, data: BillData, values: Values) -> Self:
        """The definition whose claims are about the bills to be predicted, which have no readings.

        `values` is one draw of the sites that those bills need.
        """
        if self.claims.holds(SAME_LIKELIHOOD):
            return self
        self.require_to_run_on(data, values)
        readings = np.resize(self.data.quantity, len(data.free))
        return self._on_with_draws(with_fields(data, quantity=readings))

    def require_readings(self) -> None:
        """Refuse unless the program can generate the fitted bills."""
        self.claims.require(claims.GENERATES_READINGS, "Predicting use")

    def require_demand(self, *, other_prices: bool = False, other_bills: bool = False) -> None:
        """Refuse unless the program says what these bills, or others, would use."""
        self.require_readings()
        self.claims.require(claims.BLOCK_DEMAND)
        if other_prices:
            self.claims.require(claims.OWN_PRICES, "A change of prices")
        if other_bills:
            self.claims.require(claims.OWN_ROW, "Predicting for another table")

    def require_to_run_on(self, data: BillData, values: Values) -> None:
        """Refuse unless the program runs on these bills, and follows their kind of tariff."""
        if self.only_priors_are_swapped:
            return
        try:
            jax.eval_shape(
                lambda *both: reading_distribution(self.program, *both).sample(jax.random.key(0)),
                data,
                values,
            )
        except (TypeError, ValueError, IndexError) as error:
            raise DataError(
                f"The program `{self.program_name}` does not run on these tables. It may need "
                f"as many blocks as the fitted tariffs have. It stopped with: {error}"
            ) from error
        self.require_tariff_branches(data)
