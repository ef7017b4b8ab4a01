"""Warnings about what a table of bills cannot identify."""

import numpy as np

from demandzoo.models.block_rate.inputs.data import BillData, Bills, take_rows
from demandzoo.models.block_rate.inputs.factors import unexplained
from demandzoo.models.block_rate.inputs.households import Households
from demandzoo.models.tables.errors import first_few

_LEAST_VARIATION = 0.02  # in log price. Less says next to nothing about the elasticity
_HANDFUL = 10  # bills
_RAMP = 0.5  # the range of log use over which a step in price is spread


def _price_variation(data: BillData) -> float:
    """How far log prices differ between bills beyond the covariates, as a root mean square.

    Tariffs are compared at the same twenty quantiles of use, so a block that nobody reaches counts
    for nothing. Each step in price is spread over a range of use, so that a small move of a
    threshold is a small difference. The handful of bills that differ most are left out.
    """
    uses = np.log(np.quantile(data.quantity[data.quantity > 0], (np.arange(20) + 0.5) / 20))
    steps = np.diff(data.log_price, axis=0)
    prices = np.empty((len(uses), len(data.free)))
    for place, log_use in enumerate(uses):
        passed = np.clip(0.5 + (log_use - data.log_upper) / _RAMP, 0, 1)
        prices[place] = data.log_price[0] + (passed * steps).sum(0)
    by_bill = (unexplained(prices, data.covariates, data.absorbed) ** 2).mean(0)
    kept = np.argsort(-by_bill)[min(_HANDFUL, len(by_bill) // 10) :]
    rest = take_rows(data, kept)
    return np.sqrt((unexplained(prices[:, kept], rest.covariates, rest.absorbed) ** 2).mean())


def absorbed_covariates(data: Bills, names: list[str]) -> list[str]:
    """A warning of the covariates that vary only between the absorbed levels."""
    if data.absorbed is None or len(names) == 1:
        return []
    within = unexplained(data.covariates[1:], data.covariates[:1], data.absorbed)
    if not (lost := [name for name, x in zip(names[1:], within, strict=True) if not x.any()]):
        return []
    return [
        f"The absorbed effects take up all the variation in {first_few(lost)}, so the data are "
        "silent on the effect of each: its posterior is its prior. The other estimates stand."
    ]


def untested_levels(data: Bills, levels: list[str]) -> list[str]:
    """A warning of the levels of `elasticity_by` within which tariffs do not differ."""
    if data.level is None or _price_variation(data) < _LEAST_VARIATION:
        return []
    by_level = [take_rows(data, np.flatnonzero(data.level == x)) for x in range(len(levels))]
    alike = [
        f"'{level}'"
        for level, bills in zip(levels, by_level, strict=True)
        if not bills.quantity.any() or _price_variation(bills) < _LEAST_VARIATION
    ]
    if not alike:
        return []
    return [
        f"Tariffs barely differ among the bills of {first_few(alike)}, so the elasticity there "
        "rests on the shape of the tariff and on the other levels' elasticities."
    ]


def identification_warnings(households: Households, data: Bills) -> list[str]:
    """A warning for each parameter that these data cannot pin down."""

    def varies(rows: np.ndarray) -> bool:
        return bool(np.abs(unexplained(rows, data.covariates, data.absorbed)).max() > 1e-7)

    notes = []
    too_alike = _price_variation(data) < _LEAST_VARIATION
    absorbing = data.absorbed is not None and too_alike
    if absorbing and _price_variation(data._replace(absorbed=None)) >= _LEAST_VARIATION:
        left = "the shape of the tariff alone, that is on functional form"
        notes.append(
            "The absorbed effects leave no variation in tariffs, as period effects do when all "
            "households get a new tariff at once. So the price elasticity rests on "
            f"{'its prior' if data.cone is None else left}. Bills from places whose tariffs "
            "changed at other times would test it."
        )
    elif data.cone is None and not varies(data.log_price):
        notes.append(
            "Prices do not vary beyond the covariates, so the data are silent on the price "
            "elasticity: its posterior is its prior. Add bills from other tariffs."
        )
    elif too_alike:
        notes.append(
            "Nearly every household faces the same prices, to within about 2%, or the covariates "
            "absorb the differences between tariffs, so the price elasticity is identified by "
            "functional form only. Bills from other tariffs, or from before and after a change, "
            "would test it."
            if data.cone is not None
            else "Prices barely vary beyond the covariates, so the price elasticity rests on "
            "differences of under about 2%, or on a handful of bills. Add bills from other tariffs."
        )
    if data.cone is None:
        notes.append(
            "Every tariff is flat, so only noise_sd² + heterogeneity_sd² is identified. The split "
            "between the two comes from the priors."
        )
    if data.cone is None and data.perception is not None:
        notes.append(
            "Every tariff is flat, so the average price is the marginal one, and the data are "
            "silent on which of them households follow."
        )
    income = households.income
    length = 1 if households.length is None else households.length
    if income is not None and not varies(np.log(income / length)[None]):
        notes.append(
            "Income does not vary beyond the covariates, so the income elasticity rests on the "
            "tariffs' virtual incomes and on its prior."
        )
    if data.rounding is None:
        exact = np.isclose(data.quantity, households.schedule.upper, rtol=1e-12).any(0).sum()
        if exact > max(1, len(data.quantity) // 200):
            notes.append(
                f"{exact:,} readings sit exactly on a threshold, which pulls noise_sd towards zero "
                "and can distort the elasticities. Set `rounding` to the meter's step."
            )
    return notes
