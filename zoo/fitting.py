"""`dz.fit`."""

import os
from pathlib import Path
from typing import TypedDict

from demandzoo import fits
from demandzoo.models.answers.folders import require_writable
from demandzoo.models.common.model import Model
from demandzoo.models.tables.errors import DataError, one_of, whole_number
from demandzoo.models.tables.limits import require_seed, within
from demandzoo.results.fit import Fit
from demandzoo.results.saving import Record, Saved
from demandzoo.run import checkpoints, devices
from demandzoo.run.until_converged import carry_on

_LEAST = {"chains": 1, "draws": 4, "warmup": 0, "thin": 1, "max_draws": 4}


class Options(TypedDict, total=False):
    """The keywords of `fit`, for type checkers."""

    sampler: str
    chains: int
    draws: int | None
    warmup: int | None
    thin: int
    max_draws: int
    seed: int
    chain_method: str
    checks: bool
    progress: bool
    checkpoint: str | os.PathLike[str] | None
    resume: bool
    scale_move: bool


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
    checks: bool = True,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    **sampler_options: bool,
) -> Fit:
    """Draw from a model's posterior, in float64.

    Args:
        model: A model, such as `dz.BlockRate(...)`.
        sampler: "auto" chooses the fastest exact sampler. The others are "gibbs" (the paper's),
            "nuts", "independence" and those of single families, which the manual lists.
        chains: The number of chains.
        draws: Draws to keep from each chain. Without it, sampling goes on until it has converged
            or reached `max_draws`.
        warmup: Steps to discard from each chain. The default depends on the sampler.
        thin: Steps for each draw that is kept.
        max_draws: The most draws a chain when `draws` is not given.
        seed: It fixes the result.
        chain_method: "cores" runs each chain on a core, "vmap" vectorises them, "devices" shares
            them among devices, and "rows" shares each chain's rows among devices. "auto" takes
            devices if there are several, cores on a CPU, and vmap on one accelerator.
        checks: Check that the model suits the data. See `Fit.checks`.
        progress: Show a progress bar on long runs.
        checkpoint: A folder in which to keep the run's progress.
        resume: Carry on the interrupted run in that folder, with the same draws as an unbroken
            one. If the fit there had finished, extend it to `draws`.
        sampler_options: Those of a family's Gibbs sampler, such as `scale_move`.

    Examples:
        >>> fit = dz.fit(dz.simulate("tokyo").model, seed=0)
    """
    if not isinstance(model, Model):
        raise DataError(f"`model` is {type(model).__name__}. Give a model, such as dz.BlockRate.")
    counts = {"chains": chains, "draws": draws, "warmup": warmup, "thin": thin}
    counts |= {"max_draws": max_draws, "seed": seed}
    options = {"sampler": sampler, **counts, "chain_method": chain_method}
    options |= {"checks": bool(checks), **sampler_options}
    require_valid(options)
    folder = None if checkpoint is None else Path(checkpoint)
    earlier = None
    if folder is not None:
        earlier = checkpoints.find(folder) if resume else None
        require_writable(folder, [checkpoints.FILE])
    elif resume:
        raise DataError("`resume` needs `checkpoint`, the folder that holds the run.")
    return finished(model, carry_on(model, options, progress, folder, earlier))


def require_valid(options: Record) -> None:
    for name, least in _LEAST.items():
        if options[name] is not None or name not in ("draws", "warmup"):
            whole_number(name, options[name], least)
    require_seed(options["seed"])
    within("chains", options["chains"], "`chains`", "Run fewer, with more draws in each.")
    steps = int(options["warmup"] or 0) + int(options["thin"]) * int(options["draws"] or 1000)
    within("steps in a chain", steps, "The run", "Lower `draws`, `thin` or `warmup`.")
    one_of("chain_method", options["chain_method"], devices.METHODS)


def finished(model: Model, saved: Saved) -> Fit:
    """The family's own kind of fit, with its checks if they were asked for."""
    result = fits.fit_of(type(model), saved, lambda: model)
    if result.run["options"]["checks"]:
        result.checks()
    return result
