"""What taxes and changes of price do to the price that each household pays, and who gets it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.common.surveys.inputs.households import SurveyInputs
from demandzoo.models.tables.errors import DataError, first_few
from demandzoo.models.tables.ids import Amounts, amounts_by, is_by_id, rates_by

_MOST_PASSED_ON = 3  # of a tax


class Taxes(NamedTuple):
    """A rate applies to the seller's price with any tax for each unit."""

    rate: np.ndarray  # [good]
    for_each_unit: np.ndarray  # [household, good], over the price in the survey

    def price_with(self, net: np.ndarray) -> np.ndarray:
        return (net + self.for_each_unit) * (1 + self.rate)

    def net_of(self, price: np.ndarray) -> np.ndarray:
        return price / (1 + self.rate) - self.for_each_unit


class NewPrices(NamedTuple):
    """Each array is by household and good."""

    factor: np.ndarray  # the new price over the old
    taxed_before: np.ndarray  # the share of the old price that is tax
    taxed: np.ndarray  # the same for the new price
    from_sellers: np.ndarray  # the fall in the sellers' price, as a share of the new price


def _is_given(amounts: Amounts | None) -> bool:
    return not amounts.empty if isinstance(amounts, pd.Series) else bool(amounts)


class PriceOptions(NamedTuple):
    """The keywords of `counterfactual` that move prices."""

    price_change: Amounts | None
    tax: Amounts | None
    unit_tax: Amounts | None
    existing_tax: Amounts | None
    existing_unit_tax: Amounts | None
    pass_through: Amounts | float

    @property
    def has_tax(self) -> bool:
        return _is_given(self.tax) or _is_given(self.unit_tax)

    @property
    def moves_prices(self) -> bool:
        return self.has_tax or _is_given(self.price_change)

    def _passed_on(self, inputs: SurveyInputs, notes: list[str]) -> np.ndarray:
        passed = amounts_by(self.pass_through, inputs.goods, "pass_through", notes, default=1.0)
        if ((passed < 0) | (passed > _MOST_PASSED_ON)).any():
            raise DataError(
                f"`pass_through` is {self.pass_through!r}. Give the share of a tax that reaches "
                f"the price, from 0 to {_MOST_PASSED_ON}, such as 0.8 for 80%."
            )
        if (passed != 1).any() and not self.has_tax:
            raise DataError("`pass_through` is for a `tax` or a `unit_tax`. Give one of those.")
        return passed

    def new_prices(self, inputs: SurveyInputs, notes: list[str]) -> NewPrices:
        """A good that `tax` or `unit_tax` does not name keeps the existing one."""
        goods = inputs.goods
        one_unit = np.exp(-inputs.households.log_prices)
        rates = rates_by(self.existing_tax, goods, "existing_tax", notes)
        charges = amounts_by(self.existing_unit_tax, goods, "existing_unit_tax", notes)
        old = Taxes(rates, charges * one_unit)
        new = Taxes(
            rates_by(self.tax, goods, "tax", notes, default=rates),
            amounts_by(self.unit_tax, goods, "unit_tax", notes, default=charges) * one_unit,
        )
        net_before = old.net_of(np.ones(one_unit.shape))
        if (is_all_tax := (net_before <= 0).any(0)).any():
            raise DataError(
                f"`existing_unit_tax` is more than some households' price of "
                f"{first_few(goods[is_all_tax])}. Give it in the units of the prices."
            )
        net = net_before * (1 + rates_by(self.price_change, goods, "price_change", notes))
        untaxed = old.price_with(net)
        factor = untaxed + self._passed_on(inputs, notes) * (new.price_with(net) - untaxed)
        factor = np.where(np.isclose(factor, 1, 0, 1e-14), 1, factor)
        if (is_free := (factor <= 0).any(0)).any():
            raise DataError(
                f"`unit_tax` takes some households' price of {first_few(goods[is_free])} to zero "
                "or below. Give a smaller subsidy, or a rate as `tax`."
            )
        net_after = new.net_of(factor)
        from_sellers = (net_before - net_after) / factor
        return NewPrices(factor, 1 - net_before, 1 - net_after / factor, from_sellers)

    @property
    def sellers_pay(self) -> bool:
        """The command line gives even one number as text."""
        return is_by_id(self.pass_through) or pd.to_numeric(self.pass_through) != 1

    def basis(self) -> list[str]:
        """Sentences on what the totals mean."""
        sentences = []
        if _is_given(self.existing_tax) or _is_given(self.existing_unit_tax):
            sentences.append("Tax revenue is the change in what all the taxes raise.")
        if self.sellers_pay:
            sentences.append(
                "Sellers bear what is not passed on. The deadweight loss leaves out their profit "
                "on the sales that are lost."
            )
        return sentences
