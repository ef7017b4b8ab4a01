"""Other packages, on the same data."""

import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import demandzoo as dz
from benchmarks.measure import Row, Runner, Settings, row_of
from demandzoo.diagnostics import convergence, shortfalls

STAN_FILE = Path(os.environ.get("DEMANDZOO_STAN", ""))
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


def stan(model: Callable[[], Any], draws: int) -> Runner:
    """The Stan program at $DEMANDZOO_STAN, built from nothing, with the paper's priors."""

    def run(settings: Settings) -> Row:
        built, cache = model(), tempfile.TemporaryDirectory()
        os.environ["XDG_CACHE_HOME"] = cache.name
        import stan as pystan

        data = built.data
        (blocks, rows), covariates = data.log_price.shape, len(data.covariates)
        given = {"n": rows, "K": blocks, "d": covariates, "y": np.log(data.quantity)}
        given |= {"p": data.log_price.T, "q": data.log_income.T, "Z": data.covariates.T}
        given |= {"yb": np.minimum(data.log_upper.T, 50), "r": -1 / data.cone, "c": 10.0, "a": 0.1}
        began = time.perf_counter()
        program = pystan.build(STAN_FILE.read_text(), given, random_seed=settings.seed)
        compiled = time.perf_counter()
        lengths = {"num_warmup": draws, "num_samples": draws, "save_warmup": True}
        found = program.sample(num_chains=settings.chains, **lengths)
        spent = time.perf_counter() - compiled

        def chains(name: str, phase: int = 1) -> np.ndarray:
            whole = found[name].reshape(-1, 2, draws, settings.chains)[:, phase].T
            return whole if name == "delta" else whole[..., 0]

        # Stan runs both phases in one call, so its time is split by their counts of gradients.
        early, late = (float(chains("n_leapfrog__", phase).sum()) for phase in (0, 1))
        seconds = {"compile": compiled - began, "warmup": spent * early / (early + late)}
        seconds["sampling"] = spent - seconds["warmup"]
        values = {
            "price_elasticity": chains("b1"),
            "income_elasticity": chains("b2"),
            "effect": chains("delta"),
        }
        values |= {"noise_sd": chains("vu") ** 0.5, "heterogeneity_sd": chains("vv") ** 0.5}
        parameters = built.parameters(values)
        converged = not shortfalls(convergence(parameters), {"diverging": chains("divergent__")})
        return row_of(parameters, seconds, converged, late)

    return run
