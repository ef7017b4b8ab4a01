"""Other packages, on the same data."""

import time
from typing import Any

import numpy as np
import pandas as pd

import demandzoo as dz
from benchmarks.measure import Row, Settings

CAR_FORMULAS = {
    "characteristics": "hpwt + air + mpd + space",
    "random": "hpwt + air + mpd + space",
    "costs": "log(hpwt) + air + log(mpg) + log(space) + trend",
}


def car_tables() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The data of Berry, Levinsohn and Pakes (1995, 1999), as pyblp ships them."""
    import pyblp

    return pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION), pd.read_csv(
        pyblp.data.BLP_AGENTS_LOCATION
    )


def cars(**changes: Any) -> dz.Market:
    return dz.Market(*car_tables(), **CAR_FORMULAS | {"price": "over-income"} | changes)


def pyblp_cars(settings: Settings) -> Row:
    """Two-step GMM with a supply side, set up as in pyblp's tutorial on these data."""
    import pyblp

    pyblp.options.verbose = False
    products, agents = car_tables()
    terms = (
        CAR_FORMULAS["characteristics"],
        f"prices + {CAR_FORMULAS['random']}",
        CAR_FORMULAS["costs"],
    )
    began = time.perf_counter()
    problem = pyblp.Problem(
        [pyblp.Formulation(f"1 + {each}") for each in terms],
        products,
        pyblp.Formulation("0 + I(1 / income)"),
        agents,
        costs_type="log",
    )
    results = problem.solve(
        np.diag([3.612, 0, 4.628, 1.818, 1.050, 2.056]),  # the published estimates
        np.c_[[0, -43.501, 0, 0, 0, 0]],
        costs_bounds=(0.001, None),
        W_type="clustered",
        se_type="clustered",
        initial_update=True,
    )
    seconds = {"compile": 0.0, "warmup": 0.0, "sampling": time.perf_counter() - began}
    return seconds | {"converged": bool(results.converged), "ess": np.nan}
