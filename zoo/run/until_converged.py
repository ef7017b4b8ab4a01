"""Sampling until the chains have converged, or saying that they have not."""

import functools
import importlib.metadata
import math
from pathlib import Path

import numpy as np
import pandas as pd

from demandzoo.kernels.cores import numerics
from demandzoo.kernels.samplers.sampler import Plan
from demandzoo.models.answers.checks import NOT_CONVERGED
from demandzoo.models.common.model import Model
from demandzoo.models.tables.errors import DataError, Routine
from demandzoo.models.tables.limits import require_memory
from demandzoo.results.saving import Record, Saved, dataset, describe_model
from demandzoo.run import checkpoints, devices
from demandzoo.run.chains import Chains, Misfit
from demandzoo.run.convergence import (
    LEAST_DRAWS,
    LEAST_ESS,
    MANY_CHAINS,
    MOST_DIVERGENT,
    convergence,
    shortfalls,
    summarise,
)
from demandzoo.run.jobs import Job, Request
from demandzoo.run.timing import Stopwatch
from demandzoo.version import __version__

Earlier = tuple[checkpoints.Progress, bool] | None
_OWN = (
    "sampler",
    "chains",
    "draws",
    "warmup",
    "thin",
    "max_draws",
    "seed",
    "chain_method",
    "checks",
)
_FEWER = "Ask for fewer `chains` or `draws`, and use `thin`."
_PACKAGES = ("jax", "jaxlib", "numpyro", "arviz", "optax", "numpy", "pandas", "formulaic")
_version = functools.cache(importlib.metadata.version)


def carry_on(
    model: Model, options: Record, progress: bool, folder: Path | None, earlier: Earlier
) -> Saved:
    """Fit, from the start or from `earlier` progress, which may be that of a finished fit."""
    job = fitting(model, options, folder, earlier)
    with numerics():
        while True:
            try:
                run, draws, keep = next(job)
            except StopIteration as end:
                return end.value
            try:
                run.run(draws, progress, keep)
            except KeyboardInterrupt:
                keep(now=True)
                raise


def fitting(model: Model, options: Record, folder: Path | None, earlier: Earlier) -> Job[Saved]:
    """A fit, as the runs of chains that it needs. Step it under `numerics()`."""
    options = {name: int(x) if isinstance(x, np.integer) else x for name, x in options.items()}
    options = {name: default for name, (default, _) in model.sampling.options.items()} | options
    options.setdefault("checks", True)
    record = describe_model(model)
    record["options"] |= options
    as_code = isinstance(record["priors"], dict) and not all(record["priors"].values())
    if as_code or record["program"] or model.parts.program is None:
        record["fingerprint"] = model.definition.fingerprint()  # code is not saved
    record["versions"] = {"demandzoo": __version__}
    record["versions"] |= {package: _version(package) for package in _PACKAGES}
    seconds = dict.fromkeys(("compile", "warmup", "sampling"), 0.0)
    keeper = checkpoints.Keeper(folder, checkpoints.identity_of(model, record), seconds)
    if earlier:
        checkpoints.require_same(earlier[0], keeper.identity, earlier[1])
        keeper.handover = earlier[0].handover
        seconds |= earlier[0].seconds
    size = 40 * options["chains"] * (options["draws"] or 200)  # the least that any model keeps
    require_memory(size, "Keeping these draws", _FEWER)

    with Stopwatch(seconds, "warmup"):
        own = {name: x for name, x in options.items() if name not in _OWN}
        rng = np.random.default_rng(options["seed"])
        plan = model.sampling.plan(options["sampler"], rng, **own)
    if keeper.handover is None:
        try:
            run, mixing, failure = yield from _attempt(model, plan, options, keeper, earlier)
        except Misfit:  # the version that began the run may have found no good proposal
            if not plan.fallback:
                raise
            plan = plan._replace(sampler=plan.fallback(), fallback=None, first_draws=None)
            run, mixing, failure = yield from _attempt(model, plan, options, keeper, earlier)
        unconverged = not options["draws"] and shortfalls(mixing, run.collected()[1])
        if plan.fallback and (failure or unconverged):
            keeper.handover = failure or "it did not converge"
            earlier = None
            seconds |= keeper.progress(run).seconds
    warnings = model.warnings + plan.warnings
    if keeper.handover is not None and plan.fallback:
        with Stopwatch(seconds, "warmup"):
            second = Plan(plan.fallback(), [])
        warnings.append(
            f"The {plan.sampler.name} sampler gave way to {second.sampler.name}, because "
            f"{keeper.handover}."
        )
        run, mixing, failure = yield from _attempt(model, second, options, keeper, earlier)

    final = keeper.progress(run)
    posterior, stats = final.reports
    if problems := shortfalls(mixing, stats) + ([failure] if failure else []):
        warnings.insert(0, f"{NOT_CONVERGED}: {'; '.join(problems)}. {plan.remedy}")
    pooled = {name: x.reshape(-1, *x.shape[2:]) for name, x in posterior.items()}
    warnings += model.checks.remarks(pooled)
    if not options["checks"]:  # otherwise one of the checks says this
        warnings += model.checks.held_back(pooled)

    summary = summarise(model.parameters(posterior), mixing)
    record |= {
        "seed": options["seed"],
        "sampler": {
            "name": run.sampler.name,
            "warmup": run.warmup,
            "draws": run.draws,
            "parameters": len(summary),
        },
        "converged": not problems,
        "checks": [],
        "checks_passed": None,
        "warnings": warnings,
        "notes": [line for line in warnings if isinstance(line, Routine)],
        "seconds": final.seconds,
    }
    groups = {"posterior": dataset(model, posterior), "sample_stats": dataset(model, stats)}
    return Saved(record, groups, summary, model.tables, final.packed(False))


def _attempt(
    model: Model, plan: Plan, options: Record, keeper: checkpoints.Keeper, earlier: Earlier
) -> Job[tuple[Chains, pd.DataFrame, str | None]]:
    """Lengthen a run until it converges. Gives it, its diagnostics, and its failure if any."""
    sampler = plan.sampler
    draws = options["draws"]
    most = options["max_draws"]
    chains = options["chains"]
    warmup = sampler.default_warmup if options["warmup"] is None else options["warmup"]
    method = options["chain_method"]
    if earlier and earlier[0].keeps_chains_apart(chains):  # as demandzoo 0.1.0 did, however many
        method = devices.method_for(method)
    run = Chains(
        sampler,
        seed=options["seed"],
        chains=chains,
        warmup=warmup,
        thin=options["thin"],
        method=method,
        rows=model.inputs.rows,
    )
    shortest = LEAST_DRAWS if chains < MANY_CHAINS else 20
    first_draws = plan.first_draws or sampler.first_draws
    goal = draws or min(max(math.ceil(first_draws / chains), shortest), most)
    if earlier:
        run.restore(earlier[0].arrays, earlier[0].reports)
        if earlier[1] and draws and draws < run.draws:
            raise DataError(f"The fit has {run.draws:,} draws a chain already. Ask for more.")
        goal = max(goal, run.draws) if earlier[1] else goal

    while True:  # a resumed run passes through the same goals, so it stops at the same one
        require_memory(4 * goal * run.numbers, "Keeping these draws", _FEWER)
        yield Request(run, goal, functools.partial(keeper.keep, run))
        posterior, stats = run.collected(goal)
        mixing = convergence(model.parameters(posterior))
        failure = sampler.failure(stats)
        least = np.nan_to_num(mixing[["ess_bulk", "ess_tail"]].to_numpy().min(), nan=1)
        hopeless = least * most / goal < LEAST_ESS / 3  # even the cap would leave it far short
        hopeless |= np.mean(stats.get("diverging", 0)) > 3 * MOST_DIVERGENT  # draws cannot cure it
        finished = failure or hopeless or not shortfalls(mixing, stats)
        if draws or goal >= most or (finished and goal >= run.draws):
            keeper.keep(run, now=sum(run.seconds.values()) > 20)
            return run, mixing, failure
        goal = min(math.ceil(goal * np.clip(1.3 * LEAST_ESS / least, 1.5, 3)), most)
