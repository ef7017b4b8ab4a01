"""Whether the bills come as often as their rates assume."""

import re

import numpy as np

from demandzoo.models.block_rate.tariffs.periods import DAYS_IN_A_MONTH, Periods

_MONTHS_IN_A_PERIOD = {
    "weekly": 7 / DAYS_IN_A_MONTH,
    "monthly": 1,
    "bimonthly": 2,
    "quarterly": 3,
    "triannual": 4,
    "triannually": 4,
    "semiannual": 6,
    "semiannually": 6,
    "biannual": 6,
    "biannually": 6,
    "annual": 12,
    "annually": 12,
    "yearly": 12,
}
_TOLERATED_RATIO = 1.25  # between the bills' usual period and the stated one


def disagreement(frequency: str, periods: Periods) -> str | None:
    """In words, the bills' usual period, if it is known and is not that of `frequency`."""
    months = _MONTHS_IN_A_PERIOD.get(re.sub(r"[\W_]", "", frequency.casefold()))
    lengths = periods.spacing if periods.days is None else periods.days
    if months is None or lengths is None or not (lengths > 0).any():
        return None
    usual = np.quantile(lengths[lengths > 0], 0.5, method="lower")
    if 1 / _TOLERATED_RATIO < usual / (months * DAYS_IN_A_MONTH) < _TOLERATED_RATIO:
        return None
    if periods.days is None:
        return f"a household's bills are usually {usual:.0f} days apart"
    return f"the bills usually last {usual:.0f} days"
