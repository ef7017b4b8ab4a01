"""Models of a utility's whole billing history: simulated ones, and Santa Monica's."""

import pandas as pd

import demandzoo as dz
from benchmarks.histories import history
from benchmarks.surveys import FOLDER

SANTA_MONICA = FOLDER / "santa-monica"
_TARIFF = pd.DataFrame({"upper": [14, 40, 148, None], "price": [2.87, 4.29, 6.44, 10.07]})
_READINGS = {"quantity": "usage_ccf", "rounding": 1, "heterogeneity": "mixture"}


def confounded_towns(households: int = 4000) -> dz.BlockRatePanel:
    """Twelve bills each. Dearer towns use more, prices rose in a drought, and some are away."""
    made = history(households, 0, dear_towns_use_more=0.15, drought=0.15, away=0.05)
    return dz.BlockRatePanel(
        made.bills,
        made.tariffs,
        covariates="members",
        rounding=1,
        heterogeneity="mixture",
        absorb=["town", "period"],
    )


def long_panel(bills: int) -> dz.BlockRatePanel:
    """Twelve bills for each household, with normal tastes, and town and period effects."""
    made = history(bills // 12, 0, dear_towns_use_more=0.15, drought=0.15)
    return dz.BlockRatePanel(
        made.bills, made.tariffs, covariates="members", rounding=1, absorb=["town", "period"]
    )


def santa_monica_panel() -> dz.BlockRatePanel:
    """The 91,862 single-family bills from 2014 to 2016, all on the tariff of 2016."""
    return dz.BlockRatePanel(
        SANTA_MONICA / "single-family-2014-2016.csv",
        _TARIFF,
        household="cust_id",
        period="usage_date",
        repeats="sum",
        absorb="usage_date",
        **_READINGS,
    )


def santa_monica_bills() -> dz.BlockRate:
    """The 16,807 single-family bills of 2016, as a cross-section."""
    return dz.BlockRate(
        SANTA_MONICA / "bills.csv", _TARIFF, where="cust_class == 'RESIDENTIAL_SINGLE'", **_READINGS
    )
