"""One sampler on one posterior. `running` starts this module as a process of its own."""

import json
import math
import os
import runpy
import sys
import time
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from demandzoo.benchmarks.known import KnownPosterior, posterior
from demandzoo.benchmarks.numpyro_nuts import NumPyroNuts
from demandzoo.benchmarks.running import NUTS, Entry, Row
from demandzoo.fitting import fit
from demandzoo.kernels.cores import numerics
from demandzoo.models.tables.errors import DataError
from demandzoo.run.chains import Chains
from demandzoo.run.convergence import LEAST_DRAWS, MANY_CHAINS, convergence, shortfalls
from demandzoo.run.timing import Stopwatch

_MOST_DRAWS = 16_000  # in a chain of NUTS, as in `dz.fit`


class Run(NamedTuple):
    draws: Any  # as `KnownPosterior.score` takes them
    seconds: dict[str, float]  # by phase: "compile", "warmup" and "sampling", or else "run"
    evaluations: float | None = None


def _evaluations(stats: Mapping[Any, Any], draws: int) -> float:
    """Densities, gradients or sweeps after warm-up. A path starts with one more gradient."""
    return draws + float(np.sum(stats.get("n_steps", 0)))


def _ours(target: KnownPosterior, entry: Entry) -> Run:
    options: dict[str, Any] = {"sampler": entry.sampler, "chains": entry.chains, "seed": entry.seed}
    result = fit(target.model, checks=False, progress=False, **options)
    draws = {str(name): x.to_numpy() for name, x in result._groups["posterior"].items()}
    count = entry.chains * result.run["sampler"]["draws"]
    return Run(draws, result.run["seconds"], _evaluations(result._groups["sample_stats"], count))


def _nuts(target: KnownPosterior, entry: Entry) -> Run:
    """NumPyro's defaults, with the draws doubled until the chains have converged."""
    seconds = {"compile": 0.0, "warmup": 0.0}
    with numerics():
        with Stopwatch(seconds, "warmup"):
            starts = target.initial(jax.random.key(entry.seed), entry.chains)
            sampler = NumPyroNuts(target._density, np.asarray(starts), target._latent)
        run = Chains(
            sampler,
            seed=entry.seed,
            chains=entry.chains,
            warmup=sampler.warmup,
            thin=1,
            method="auto",
        )
        shortest = LEAST_DRAWS if entry.chains < MANY_CHAINS else 20
        goal = max(math.ceil(sampler.first_draws / entry.chains), shortest)
        while True:
            run.run(goal, progress=False)
            draws, stats = run.collected()
            diagnostics = convergence(target._quantities(draws)[0], entry.chains >= MANY_CHAINS)
            if goal >= _MOST_DRAWS or not shortfalls(diagnostics, {}):
                break
            goal *= 2
    seconds = {phase: spent + seconds.get(phase, 0) for phase, spent in run.seconds.items()}
    return Run(draws, seconds, _evaluations(stats, entry.chains * goal))


def _users(target: KnownPosterior, entry: Entry) -> Run:
    path, _, name = entry.sampler.rpartition(":")
    sys.path.insert(0, str(Path(path).resolve().parent))  # as for a script
    function = runpy.run_path(path, run_name="users_sampler").get(name)
    if not callable(function):
        raise DataError(f"{path} has no function `{name}`.")
    key = jax.random.key(entry.seed)
    seconds = {"compile": 0.0, "run": 0.0}
    with Stopwatch(seconds, "run"):
        draws = jax.block_until_ready(function(target, key, entry.chains))
    return Run(draws, seconds)


def _chains_and_length(draws: Any) -> tuple[int, ...]:
    return np.shape(next(iter(draws.values())) if isinstance(draws, Mapping) else draws)[:2]


def scored(entry: Entry, launched: float) -> Row:
    """Run the sampler, and score it. `launched` is the clock's time when the process began."""
    target = posterior(entry.posterior, entry.coordinates or "tuned")
    sampler = _users if entry.is_users else _nuts if entry.sampler == NUTS else _ours
    run = sampler(target, entry)
    whole_seconds = time.time() - launched
    seconds = sum(spent for phase, spent in run.seconds.items() if phase != "compile")
    score = target.score(run.draws, evaluations=run.evaluations, seconds=max(seconds, 1e-9))
    chains, length = _chains_and_length(run.draws)
    if chains != entry.chains:
        raise DataError(f"The draws' shape has {chains:,} chains. Give {entry.chains:,}.")
    return {
        "passed": score.passed,
        "ess": score.ess,
        "seconds": seconds,
        "ess_per_second": score.ess_per_second,
        "whole_seconds": whole_seconds,
        "compile_seconds": run.seconds["compile"],
        "draws": chains * length,
        "ms_per_draw": 1000 * run.seconds.get("sampling", np.nan) / (chains * length),
        "evaluations": run.evaluations,
        "worst_z": score.worst_z,
        "r_hat": score.r_hat,
        "reason": "; ".join(score.reasons),
    }


def main(request: str, launched: str, answer: str) -> None:
    """Write the entry's row to the file `answer`, since a user's sampler may print."""
    jax.config.update("jax_enable_x64", True)
    try:
        row = scored(Entry(*json.loads(request)), float(launched))
    except DataError as error:
        row = {"reason": str(error)}
    except Exception as error:  # a user's sampler may fail in any way
        place = traceback.extract_tb(error.__traceback__)[-1]
        where = f"{os.path.basename(place.filename)}, line {place.lineno}"
        row = {"reason": f"It raised {type(error).__name__} in {where}: {str(error)[:500]}"}
    Path(answer).write_text(json.dumps(row), encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
