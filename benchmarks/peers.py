"""Other packages, on the same data."""

import importlib.util
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import demandzoo as dz
from benchmarks.measure import Row, Runner, Settings
from demandzoo.registry import inputs_class

CAR_FORMULAS = {
    "characteristics": "hpwt + air + mpd + space",
    "random": "hpwt + air + mpd + space",
    "costs": "log(hpwt) + air + log(mpg) + log(space) + trend",
}


def pyblp_table(name: str, **options: Any) -> pd.DataFrame:
    """One that ships with pyblp. Finding it does not load pyblp."""
    folder = Path(importlib.util.find_spec("pyblp").origin).with_name("data")
    return pd.read_csv(folder / f"{name}.csv", **options)


def car_tables() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The data of Berry, Levinsohn and Pakes (1995, 1999), as pyblp ships them."""
    return pyblp_table("blp_products"), pyblp_table("blp_agents")


def cars(**changes: Any) -> dz.Market:
    return dz.Market(*car_tables(), **CAR_FORMULAS | {"price": "over-income"} | changes)


SUPPLY_MOMENTS = {
    "estimator": "moments",
    "supply_instruments": "columns",
    "clusters": "clustering_ids",
}


def cars_with_supply() -> dz.Market:
    return cars(**SUPPLY_MOMENTS)


def pyblp_cars_results(**changes: Any) -> Any:
    """Two-step GMM with a supply side, set up as in pyblp's tutorial on these data."""
    import pyblp

    pyblp.options.verbose = False
    products, agents = car_tables()
    terms = (
        CAR_FORMULAS["characteristics"],
        f"prices + {CAR_FORMULAS['random']}",
        CAR_FORMULAS["costs"],
    )
    problem = pyblp.Problem(
        [pyblp.Formulation(f"1 + {each}") for each in terms],
        products,
        pyblp.Formulation("0 + I(1 / income)"),
        agents,
        costs_type="log",
    )
    return problem.solve(
        np.diag([3.612, 0, 4.628, 1.818, 1.050, 2.056]),  # the published estimates
        np.c_[[0, -43.501, 0, 0, 0, 0]],
        costs_bounds=(0.001, None),
        W_type="clustered",
        se_type="clustered",
        **{"initial_update": True} | changes,
    )


NEVO = {
    "estimator": "moments",
    "absorb": "product_ids",
    "random": "prices + sugar + mushy",
    "demographics": "income + income_squared + age + child",
    "interactions": "1:income, 1:age, price:income, price:income_squared, price:child, "
    "sugar:income, sugar:age, mushy:income, mushy:age",
}
EUROPE_FILE = Path(os.environ.get("DEMANDZOO_DATA", ""), "europe-cars", "products.csv")
_EUROPE_TERMS = "horsepower + fuel + width + height + domestic + year + C(country)"


def _cereal_tables() -> list[pd.DataFrame]:
    """The artificial data of Nevo (2000)."""
    return [pyblp_table(f"nevo_{name}") for name in ("products", "agents")]


def nevo() -> dz.Market:
    return dz.Market(*_cereal_tables(), **NEVO)


def pyblp_nevo_results() -> Any:
    """Two-step GMM from Nevo's starting values, with the optimiser of pyblp's tutorial."""
    import pyblp

    pyblp.options.verbose = False
    products, agents = _cereal_tables()
    terms = pyblp.Formulation("0 + prices", absorb="C(product_ids)")
    people = pyblp.Formulation(f"0 + {NEVO['demographics']}")
    problem = pyblp.Problem((terms, pyblp.Formulation(NEVO["random"])), products, people, agents)
    shifts = [
        [5.4819, 0, 0.2037, 0],
        [15.8935, -1.2, 0, 2.6342],
        [-0.2506, 0, 0.0511, 0],
        [1.265, 0, -0.8091, 0],
    ]
    search = pyblp.Optimization("bfgs", {"gtol": 1e-5})
    return problem.solve(np.diag([0.3302, 2.4526, 0.0163, 0.2441]), shifts, optimization=search)


def europe() -> dz.Market:
    options = {"estimator": "moments", "instruments": "sums", "absorb": "product_ids"}
    return dz.Market(EUROPE_FILE, characteristics=_EUROPE_TERMS, nests="nesting_ids", **options)


def pyblp_europe_results() -> Any:
    """With our instruments, and one level of nests, since pyblp has no more."""
    import pyblp

    pyblp.options.verbose = False
    rows = (
        inputs_class("market")(
            EUROPE_FILE,
            estimator="moments",
            instruments="sums",
            nests="nesting_ids",
            characteristics=_EUROPE_TERMS,
        )
        .regressions[0]
        .rows
    )
    built = pd.DataFrame(rows.matrix[:, rows.controls :]).add_prefix("demand_instruments")
    terms = pyblp.Formulation(f"prices + {_EUROPE_TERMS}", absorb="C(product_ids)")
    return pyblp.Problem(terms, pd.read_csv(EUROPE_FILE).join(built)).solve(rho=0.5)


def point_estimate(solve: Callable[[], Any]) -> Runner:
    def run(settings: Settings) -> Row:
        began = time.perf_counter()
        converged = bool(solve().converged)
        seconds = {"compile": 0.0, "warmup": 0.0, "sampling": time.perf_counter() - began}
        return seconds | {"converged": converged, "ess": np.nan}

    return run
