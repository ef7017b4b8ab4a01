"""Sampling until the chains have converged, or saying that they have not."""

import contextlib
import functools
import importlib.metadata
import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.kernels.cores import numerics
from demandzoo.kernels.samplers.sampler import Plan
from demandzoo.models.answers.checks import NOT_CONVERGED
from demandzoo.models.answers.results import Draws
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

_GENERAL_OPTIONS = (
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
_KEEP_FEWER = "Ask for fewer `chains` or `draws`, and use `thin`."
_PACKAGES = ("jax", "jaxlib", "numpyro", "arviz", "optax", "numpy", "pandas", "formulaic")
_version = functools.cache(importlib.metadata.version)


def carry_on(
    model: Model,
    options: Record,
    progress: bool,
    folder: Path | None,
    earlier: checkpoints.Progress | None,
) -> Saved:
    """Fit one model, from the start or from `earlier` progress, which may be a finished fit's."""
    job = fit_job(model, options, folder, earlier)
    with numerics(), devices.explaining_memory():
        while True:
            try:
                request = next(job)
            except StopIteration as end:
                return end.value
            try:
                request.run.run(request.draws, progress, request.keep)
            except KeyboardInterrupt:
                request.keep(now=True)
                raise


def fit_job(
    model: Model, options: Record, folder: Path | None, earlier: checkpoints.Progress | None
) -> Job[Saved]:
    """A fit, as a generator of the runs of chains that it needs. Step it under `numerics()`."""
    fitter = _Fitter(model, options, folder, earlier)
    attempt = yield from fitter.sample()
    while fitter.rested_on_a_false_claim(attempt):
        attempt = yield from fitter.sample()
    return fitter.result(attempt)


class _Attempt(NamedTuple):
    """One sampler's run."""

    run: Chains
    plan: Plan
    diagnostics: pd.DataFrame
    failure: str | None  # why the sampler itself rejects its draws, if it does

    @property
    def shortfalls(self) -> list[str]:
        return shortfalls(self.diagnostics, self.run.collected()[1])

    @property
    def pooled_draws(self) -> Draws:
        return {name: x.reshape(-1, *x.shape[2:]) for name, x in self.run.collected()[0].items()}


class _Fitter:
    """What one fit keeps track of, through every sampler that it tries."""

    def __init__(
        self,
        model: Model,
        options: Record,
        folder: Path | None,
        earlier: checkpoints.Progress | None,
    ) -> None:
        defaults = {name: default for name, (default, _) in model.sampling.options.items()}
        given = {name: int(x) if isinstance(x, np.integer) else x for name, x in options.items()}
        self.options: Record = defaults | given
        self.options.setdefault("checks", True)
        self.model = model
        self.earlier = earlier
        self.description = describe_model(model)
        self.keeper = checkpoints.Keeper(
            folder, lambda: checkpoints.identity_of(model, self.record)
        )
        with Stopwatch(self.keeper.seconds, "warmup"):
            model.definition.require_unchanged()
            if self._has_unsaved_code:
                model.definition.prepare_fingerprint()
        if earlier:
            checkpoints.require_same(earlier, self.keeper.identity)
            self.keeper.resume_from(earlier)
            model.definition.claims.rule_out(earlier.failed_claims)
            if earlier.failed_claims:
                model.sampling.forget()
        least = 40 * self.options["chains"] * (self.options["draws"] or 200)  # bytes, for any model
        require_memory(least, "Keeping these draws", _KEEP_FEWER)

    @property
    def _has_unsaved_code(self) -> bool:
        priors = self.description["priors"]
        priors_are_code = isinstance(priors, dict) and not all(priors.values())
        own_family = self.model.parts.program is None
        return bool(priors_are_code or self.description["program"] or own_family)

    @functools.cached_property
    def record(self) -> Record:
        """The part of run.json that is known before sampling."""
        record = self.description | {"options": self.description["options"] | self.options}
        if self._has_unsaved_code:
            record["fingerprint"] = self.model.definition.fingerprint()
        versions = {package: _version(package) for package in _PACKAGES}
        return record | {"versions": {"demandzoo": __version__} | versions}

    def _plan(self, sampler: str, padded: bool = True) -> Plan:
        sampling = self.model.sampling if padded else self.model.sampling.unpadded
        options = {name: x for name, x in self.options.items() if name not in _GENERAL_OPTIONS}
        rng = np.random.default_rng(self.options["seed"])
        with Stopwatch(self.keeper.seconds, "warmup"):
            return sampling.plan(sampler, rng, **options)

    def _fallback(self, plan: Plan) -> Plan:
        assert plan.fallback is not None
        with Stopwatch(self.keeper.seconds, "warmup"):
            return plan._replace(sampler=plan.fallback(), fallback=None, first_draws=None)

    def sample(self) -> Job[_Attempt]:
        """Run the chosen sampler and then, if it fails or does not converge, its fallback."""
        plan = self._plan(self.options["sampler"])
        if self.keeper.handover is None or not plan.fallback:
            attempt = yield from self._attempt(plan)
            unconverged = not self.options["draws"] and attempt.shortfalls
            plan = attempt.plan
            if not (plan.fallback and (attempt.failure or unconverged)):
                return attempt
            self.keeper.handover = attempt.failure or "it did not converge"
            self._discard(attempt)
        second = self._fallback(plan)
        handover = (
            f"The {plan.sampler.name} sampler gave way to {second.sampler.name}, because "
            f"{self.keeper.handover}."
        )
        return (yield from self._attempt(second._replace(warnings=[*plan.warnings, handover])))

    def rested_on_a_false_claim(self, attempt: _Attempt) -> bool:
        """Test the fast paths at the draws. If one was not valid there, prepare to start again."""
        with Stopwatch(self.keeper.seconds, "warmup"):
            failed = self.model.sampling.failed_at(attempt.plan.sampler, attempt.pooled_draws)
        if failed:
            self.model.sampling.forget()
            self.keeper.failed_claims += failed
            self.keeper.handover = None
            self._discard(attempt)
        return bool(failed)

    def _discard(self, attempt: _Attempt) -> None:
        """Its time still counts."""
        self.keeper.seconds |= self.keeper.seconds_with(attempt.run)
        self.earlier = None

    def _alternatives(
        self, plan: Plan, recorded: str | None, padded: bool = True
    ) -> Iterator[Plan]:
        """This plan, and others that an earlier version might have chosen in its place.

        `recorded` is the name of the sampler that it did choose, if that is known.
        """
        if recorded in (None, plan.sampler.name):
            yield plan
        if plan.fallback and recorded in (None, "nuts"):
            yield self._fallback(plan)
        for sampler in self.model.sampling.samplers:
            if self.options["sampler"] == "auto" and recorded in (None, sampler):
                with contextlib.suppress(DataError):
                    yield self._plan(sampler, padded)
        if padded and self.model.definition.padding:
            unpadded = self._plan(self.options["sampler"], padded=False)
            yield from self._alternatives(unpadded, recorded, padded=False)

    def _chains(self, plan: Plan) -> Chains:
        options = self.options
        method = options["chain_method"]
        if self.earlier and self.earlier.keeps_chains_apart(options["chains"]):
            method = devices.method_for(method)  # release cfd45f9 did so for any number of chains
        return Chains(
            plan.sampler,
            seed=options["seed"],
            chains=options["chains"],
            warmup=plan.sampler.default_warmup if options["warmup"] is None else options["warmup"],
            thin=options["thin"],
            method=method,
            rows=self.model.inputs.rows,
        )

    def _start(self, plan: Plan) -> tuple[Plan, Chains]:
        """New chains, or the earlier ones under whichever sampler their saved states fit."""
        if self.earlier is None:
            return plan, self._chains(plan)
        for candidate in self._alternatives(plan, self.earlier.sampler):
            run = self._chains(candidate)
            with contextlib.suppress(Misfit):
                run.restore(self.earlier.arrays, self.earlier.reports)
                return candidate, run
        if not (self.earlier.finished and self.earlier.is_from_a_release):
            raise Misfit
        return self._anew_after(self.earlier, plan)

    def _anew_after(self, earlier: checkpoints.Progress, plan: Plan) -> tuple[Plan, Chains]:
        """New chains that add to the draws of a sampler that this version no longer has."""
        run = self._chains(plan)
        run.run(0, progress=False)
        run.follow(earlier.reports)
        note = Routine(
            "The saved draws came from a sampler that has since changed, so the later draws come "
            "from new chains, with a warm-up of their own."
        )
        return plan._replace(warnings=[*plan.warnings, note], fallback=None), run

    def _first_goal(self, plan: Plan, run: Chains) -> int:
        """The draws a chain at which convergence is first checked."""
        asked = self.options["draws"]
        chains = self.options["chains"]
        shortest = LEAST_DRAWS if chains < MANY_CHAINS else 20
        usual = math.ceil((plan.first_draws or plan.sampler.first_draws) / chains)
        goal = asked or min(max(usual, shortest), self.options["max_draws"])
        if not (self.earlier and self.earlier.finished):
            return goal
        if asked and asked < run.draws:
            raise DataError(f"The fit has {run.draws:,} draws a chain already. Ask for more.")
        return max(goal, run.draws)

    def _attempt(self, plan: Plan) -> Job[_Attempt]:
        """Lengthen a run until it converges, fails, or is plainly not going to converge."""
        plan, run = self._start(plan)
        goal = self._first_goal(plan, run)
        most = self.options["max_draws"]
        while True:  # a resumed run passes through the same goals, so it stops at the same one
            require_memory(4 * goal * run.numbers, "Keeping these draws", _KEEP_FEWER)
            yield Request(run, goal, functools.partial(self.keeper.keep, run))
            posterior, stats = run.collected(goal)
            diagnostics = convergence(self.model.parameters(posterior))
            failure = plan.sampler.failure(stats)
            ess = np.nan_to_num(diagnostics[["ess_bulk", "ess_tail"]].to_numpy().min(), nan=1)
            too_slow = ess * most / goal < LEAST_ESS / 3  # even the cap would leave it far short
            diverging = np.mean(stats.get("diverging", 0)) > 3 * MOST_DIVERGENT
            finished = failure or too_slow or diverging or not shortfalls(diagnostics, stats)
            if self.options["draws"] or goal >= most or (finished and goal >= run.draws):
                self.keeper.keep(run, now=sum(run.seconds.values()) > 20)
                return _Attempt(run, plan, diagnostics, failure)
            goal = min(math.ceil(goal * np.clip(1.3 * LEAST_ESS / ess, 1.5, 3)), most)

    def result(self, attempt: _Attempt) -> Saved:
        model = self.model
        claims = model.definition.claims
        final = self.keeper.progress(attempt.run)
        posterior, stats = final.reports
        warnings = model.warnings + attempt.plan.warnings + claims.lost_fast_paths()
        problems = attempt.shortfalls + ([attempt.failure] if attempt.failure else [])
        if problems:
            warnings.insert(0, f"{NOT_CONVERGED}: {'; '.join(problems)}. {attempt.plan.remedy}")
        warnings += model.checks.remarks(attempt.pooled_draws)
        if not self.options["checks"]:  # otherwise one of the checks says this
            warnings += model.checks.held_back(attempt.pooled_draws)

        screened = model.inputs.screened
        summary = summarise(model.parameters(posterior), attempt.diagnostics)
        record = self.record | {
            "seed": self.options["seed"],
            "sampler": {
                "name": attempt.run.sampler.name,
                "warmup": attempt.run.warmup,
                "draws": attempt.run.draws,
                "parameters": len(summary),
            },
            "claims": claims.record(),
            "converged": not problems,
            "checks": [],
            "checks_passed": False if any(x.passed is False for x in screened) else None,
            "warnings": warnings,
            "notes": [line for line in warnings if isinstance(line, Routine)],
            "seconds": final.seconds,
        }
        groups = {"posterior": dataset(model, posterior), "sample_stats": dataset(model, stats)}
        return Saved(record, groups, summary, model.tables, final.packed(False))
