"""Warnings about what a table of bills cannot identify."""

import numpy as np

from demandzoo.models.block_rate.inputs.data import Bills
from demandzoo.models.block_rate.inputs.households import Households

_LEAST_VARIATION = 0.02  # in log price. Less says next to nothing about the elasticity
_HANDFUL = 10  # bills
_RAMP = 0.5  # the range of log use over which a step in price is spread


def _residuals(rows: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """The residuals of each row of a [row, household] array, regressed on the covariates."""
    centred = rows - rows.mean(1, keepdims=True)
    return centred - np.linalg.lstsq(covariates.T, centred.T, rcond=None)[0].T @ covariates


def _price_variation(data: Bills) -> float:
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
    by_bill = (_residuals(prices, data.covariates) ** 2).mean(0)
    kept = np.argsort(-by_bill)[min(_HANDFUL, len(by_bill) // 10) :]
    return np.sqrt((_residuals(prices[:, kept], data.covariates[:, kept]) ** 2).mean())


def identification_warnings(households: Households, data: Bills) -> list[str]:
    """A warning for each parameter that these data cannot pin down."""

    def varies(rows: np.ndarray) -> bool:
        return bool(np.abs(_residuals(rows, data.covariates)).max() > 1e-7)

    notes = []
    if data.cone is None and not varies(data.log_price):
        notes.append(
            "Prices do not vary beyond the covariates, so the data are silent on the price "
            "elasticity: its posterior is its prior. Add bills from other tariffs."
        )
    elif _price_variation(data) < _LEAST_VARIATION:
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
