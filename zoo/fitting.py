"""`dz.fit`: sample until the chains have converged, or say that they have not."""

import importlib.metadata
import math
from typing import Any

import numpy as np
import pandas as pd

from demandzoo import __version__
from demandzoo.chains import Chains
from demandzoo.diagnostics import LEAST_ESS, convergence, shortfalls, summarise
from demandzoo.models.common.cores import numerics
from demandzoo.models.common.errors import DataError, one_of, whole_number
from demandzoo.models.common.model import Model
from demandzoo.models.common.sampler import Sampler
from demandzoo.result import Fit
from demandzoo.saving import describe_model
from demandzoo.timing import Stopwatch

_PACKAGES = ("jax", "jaxlib", "numpyro", "arviz", "optax", "numpy", "pandas", "formulaic")


def fit(
    model: Model,
    *,
    sampler: str = "auto",
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    thin: int = 1,
    max_draws: int = 16_000,
    seed: int = 0,
    chain_method: str = "auto",
    progress: bool = True,
    **sampler_options: Any,
) -> Fit:
    """Draw from a model's posterior, in float64.

    Args:
        model: A model, such as `dz.BlockRate(...)`.
        sampler: "auto" is the fastest exact sampler, "gibbs" the paper's, and "nuts" NUTS.
        chains: The number of chains.
        draws: Draws to keep from each chain. Without it, sampling goes on until it has converged
            or reached `max_draws`.
        warmup: Steps to discard from each chain. The default depends on the sampler.
        thin: Steps for each draw that is kept.
        max_draws: The most draws a chain when `draws` is not given.
        seed: It fixes the result.
        chain_method: "cores" runs each chain on a core and "vmap" vectorises them. "auto" takes
            cores on a CPU and vmap on an accelerator.
        progress: Show a progress bar on long runs.
    """
    if not isinstance(model, Model):
        raise DataError(f"`model` is {type(model).__name__}. Give a model, such as dz.BlockRate.")
    counts = {"chains": chains, "draws": draws, "warmup": warmup, "thin": thin}
    counts |= {"max_draws": max_draws, "seed": seed}
    for name, count in counts.items():
        if count is not None or name not in ("draws", "warmup"):
            whole_number(name, count, {"seed": 0, "warmup": 0, "chains": 1, "thin": 1}.get(name, 4))
    one_of("chain_method", chain_method, ("auto", "cores", "vmap"))
    seconds = {"compile": 0.0, "warmup": 0.0, "sampling": 0.0}

    def attempt(ready: Sampler) -> tuple[Chains, pd.DataFrame, str | None]:
        steps = ready.default_warmup if warmup is None else warmup
        run = Chains(ready, seed=seed, chains=chains, warmup=steps, thin=thin, method=chain_method)
        outcome = _sample(model, run, chains, draws, max_draws, progress)
        for phase, spent in run.seconds.items():
            seconds[phase] += spent
        return run, *outcome

    with numerics():
        with Stopwatch(seconds, "warmup"):
            plan = model.plan(sampler, np.random.default_rng(seed), **sampler_options)
        warnings = model.warnings + plan.warnings
        run, checks, failure = attempt(plan.sampler)
        if not draws and shortfalls(checks, run.collected()[1]):
            failure = failure or ("it did not converge" if plan.fallback else None)
        if failure and plan.fallback:
            first = plan.sampler.name
            with Stopwatch(seconds, "warmup"):
                second = plan.fallback()
            warnings.append(f"The {first} sampler gave way to {second.name}, because {failure}.")
            run, checks, failure = attempt(second)

        posterior, stats = run.collected()
        problems = shortfalls(checks, stats) + ([failure] if failure else [])
        if problems:
            remedy = "Do not use these results; try more draws, another sampler or firmer priors."
            warnings.insert(0, f"Not converged: {'; '.join(problems)}. {remedy}")
        warnings += model.review({k: v.reshape(-1, *v.shape[2:]) for k, v in posterior.items()})

    options = {"sampler": sampler, **counts, "chain_method": chain_method, **sampler_options}
    record = describe_model(model)
    record["options"] |= {k: int(v) if isinstance(v, np.integer) else v for k, v in options.items()}
    record |= {
        "seed": int(seed),
        "sampler": {"name": run.sampler.name, "warmup": int(run.warmup), "draws": int(run.draws)},
        "versions": {"demandzoo": __version__}
        | {package: importlib.metadata.version(package) for package in _PACKAGES},
        "converged": not problems,
        "warnings": warnings,
        "seconds": seconds,
    }
    return Fit._of(model, posterior, stats, summarise(model.parameters(posterior), checks), record)


def _sample(
    model: Model, run: Chains, chains: int, draws: int | None, most: int, progress: bool
) -> tuple[pd.DataFrame, str | None]:
    """Lengthen the run until it converges. Gives its diagnostics, and its failure if any."""
    goal = draws or min(max(math.ceil(run.sampler.first_draws / chains), 200), most)
    while True:
        run.run(goal, progress)
        posterior, stats = run.collected()
        checks, failure = convergence(model.parameters(posterior)), run.sampler.failure(stats)
        if draws or failure or goal >= most or not shortfalls(checks, stats):
            return checks, failure
        least = np.nan_to_num(checks[["ess_bulk", "ess_tail"]].to_numpy().min(), nan=1)
        if least * most / goal < LEAST_ESS / 3:  # even the cap would leave it far short
            return checks, failure
        goal = min(math.ceil(goal * np.clip(1.3 * LEAST_ESS / least, 1.5, 3)), most)
