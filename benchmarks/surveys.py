"""Public household surveys, from the folder that $DEMANDZOO_DATA names, and simulated ones."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import demandzoo as dz
from demandzoo.models.translog.simulate import survey

FOLDER = Path(os.environ.get("DEMANDZOO_DATA", ""))
TRIPS = FOLDER / "canada-recreation" / "trips.csv"
OWN_SLOPE = -0.4  # beta[s1,s1] in the simulated surveys


def canada_spending(**options: str) -> dz.Translog:
    """Lewbel and Pendakur (2009), as the R package easi has it."""
    goods = ["foodh", "foodr", "rent", "oper", "furn", "cloth", "tranop", "recr", "pers"]
    return dz.Translog(
        FOLDER / "canada-spending" / "households.csv",
        shares=[f"s{good}" for good in goods],
        prices=[f"p{good}" for good in goods],
        goods=goods,
        budget="log_y",
        log_prices=True,
        demographics="age + hsex + carown + time + tran",
        corners="tobit",
        **options,
    )


def mexico_food(**options: str) -> dz.Translog:
    """INEGI's ENIGH 2022, as the R package censoredAIDS has it."""
    return dz.Translog(
        FOLDER / "mexico-food" / "households.csv",
        shares=[f"s{n}" for n in range(1, 7)],
        prices=[f"lnp{n}" for n in range(1, 7)],
        budget="lnw",
        log_prices=True,
        demographics="age + size + sex + educ",
        **options,
    )


def recreation_kuhn_tucker(**options: str) -> dz.KuhnTucker:
    """The 2012 Canadian Nature Survey, as the R package rmdcev has it."""
    columns = {"household": "id", "good": "alt", "quantity": "quant", "budget": "income"}
    return dz.KuhnTucker(TRIPS, **columns, **options)


def recreation_translog(activities: Sequence[str] = (), **options: Any) -> dz.Translog:
    """The same survey's `activities`, or all 17, and the rest of income, with Student errors."""
    trips = pd.read_csv(TRIPS)
    prices, days = (trips.pivot(index="id", columns="alt", values=x) for x in ("price", "quant"))
    people = trips.groupby("id")[["income", "urban", "ageindex", "university"]].first()
    spent = (prices * days)[list(activities or days)]
    spent["rest"] = people["income"] - spent.sum(axis=1)
    return dz.Translog(
        people.join(spent).join(prices.assign(rest=1.0).add_prefix("price_")),
        spending=list(spent),
        prices=[f"price_{good}" for good in spent],
        budget="income",
        errors="student",
        **options,
    )


def recreation_one_index() -> dz.Translog:
    return recreation_translog(slopes="one-index", form="easi", degree=1)


def simulated(kind: str, households: int, seed: int, **options: str) -> dz.Translog:
    """Four goods with tobit corners. By default the fit is linear, with normal errors."""
    rng = np.random.default_rng(seed)
    centring = np.eye(4) - 1 / 4
    engel = np.array([[-0.12, 0.1, 0.05, -0.03]]) if kind == "engel curves" else None
    freedom = 1.5 if kind == "wild shares" else None
    system = np.array([0.15, 0.2, 0.3, 0.35]), OWN_SLOPE / 0.75 * centring, 0.03 * centring[:3, :3]
    made = survey(rng, households, *system, 0.3, engel, freedom, corners="tobit")
    if kind == "mistyped prices":  # three are in cents
        made.households.loc[:2, "p1"] *= 100
    return dz.Translog(made.households, **made.options | options)
