"""One timed run, and what is recorded of it."""

import resource
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import demandzoo as dz
from demandzoo.diagnostics import summarise
from demandzoo.models.common.model import Model


class Settings(NamedTuple):
    chains: int
    seed: int


Row = dict[str, Any]
Runner = Callable[[Settings], Row]


def row_of(parameters: dict[str, np.ndarray], seconds: dict[str, float], converged: bool) -> Row:
    table = summarise(parameters)
    return {
        **seconds,
        "converged": converged,
        "ess": float(np.nan_to_num(table["ess_bulk"].to_numpy(), nan=1).min()),
        "mean": table["mean"].to_dict(),
        "mcse": table["mcse"].to_dict(),
    }


def ours(model: Callable[[], Model], **options: Any) -> Runner:
    def run(settings: Settings) -> Row:
        built = model()
        fit = dz.fit(built, **settings._asdict(), progress=False, **options)
        draws = {name: x.to_numpy() for name, x in fit.idata.posterior.items()}
        return row_of(built.parameters(draws), fit.run["seconds"], fit.converged)

    return run


def design(name: str, **sizes: Any) -> Callable[[], Model]:
    return lambda: dz.simulate(name, seed=0, **sizes).model


def measured(runner: Runner, settings: Settings) -> Row:
    began = time.perf_counter()
    row = runner(settings)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # Linux counts kibibytes
    return row | {"wall": time.perf_counter() - began, "peak_gb": peak}
