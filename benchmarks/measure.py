"""One timed run, and what is recorded of it."""

import resource
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS, init_to_value

import demandzoo as dz
from demandzoo.kernels.approximations.climbing import evaluate
from demandzoo.kernels.cores import numerics
from demandzoo.models.common.model import Model
from demandzoo.models.common.programs import unconstrain
from demandzoo.run.convergence import convergence, shortfalls, summarise
from demandzoo.run.timing import Stopwatch


class Settings(NamedTuple):
    chains: int
    seed: int


Row = dict[str, Any]
Runner = Callable[[Settings], Row]


def row_of(
    parameters: dict[str, np.ndarray],
    seconds: dict[str, float],
    converged: bool,
    evaluations: float,
) -> Row:
    table = summarise(parameters)
    return {
        **seconds,
        "converged": converged,
        "evaluations": float(evaluations),
        "steps": next(iter(parameters.values())).size,
        "r_hat": float(table["r_hat"].max()),
        "ess": float(np.nan_to_num(table["ess_bulk"].to_numpy(), nan=1).min()),
        "mean": table["mean"].to_dict(),
        "mcse": table["mcse"].to_dict(),
    }


def ours(model: Callable[[], Model], checks: bool = False, **options: Any) -> Runner:
    """A race is between samplers, so by default it leaves the checks out."""

    def run(settings: Settings) -> Row:
        built = model()
        fit = dz.fit(built, **settings._asdict(), checks=checks, progress=False, **options)
        stats = fit._groups["sample_stats"]
        steps = settings.chains * fit.run["sampler"]["draws"]
        # NUTS starts each step with one gradient; the other samplers' steps count as one each.
        each = float(stats["n_steps"].mean()) + 1 if "n_steps" in stats else 1
        evaluations = steps * options.get("thin", 1) * each
        return row_of(fit._parameters, fit.run["seconds"], fit.converged, evaluations)

    return run


def plain_nuts(model: Callable[[], Model], start: Callable[[Any], dict], draws: int) -> Runner:
    """NumPyro's NUTS with its defaults, on our program, from our start, a chain to a core."""

    def run(settings: Settings) -> Row:
        numpyro.set_host_device_count(settings.chains)
        numpyro.enable_x64()
        built = model()
        kernel = NUTS(built.program, init_strategy=init_to_value(values=start(built)))
        mcmc = MCMC(
            kernel,
            num_warmup=draws,
            num_samples=draws,
            num_chains=settings.chains,
            chain_method="parallel" if jax.default_backend() == "cpu" else "vectorized",
            progress_bar=False,
        )
        seconds = {"compile": 0.0, "warmup": 0.0, "sampling": 0.0}
        with numerics(), Stopwatch(seconds, "warmup"):
            mcmc.warmup(jax.random.key(settings.seed), built.data, extra_fields=["num_steps"])
            keys = jax.block_until_ready(mcmc.post_warmup_state.rng_key)
        with numerics(), Stopwatch(seconds, "sampling"):
            mcmc.run(keys, built.data, extra_fields=["num_steps"])
            found = jax.device_get(mcmc.get_samples(group_by_chain=True))
        parameters = built.parameters(found)
        stats = {"diverging": np.asarray(mcmc.get_extra_fields()["diverging"])}
        converged = not shortfalls(convergence(parameters), stats)
        steps = mcmc.get_extra_fields()["num_steps"]
        return row_of(parameters, seconds, converged, steps.sum())

    return run


def gradients(model: Callable[[], Model], count: int = 64) -> Runner:
    """The time of one log density with its gradient, as `ms_per_draw`, at the family's guess."""

    def run(settings: Settings) -> Row:
        built = model()
        with numerics():
            target = built.definition.plain_target()
            position = target.join(unconstrain(built.program, built.data, built.sampling.guess()))
            finite = bool(np.isfinite(evaluate(target, [position]).log_density[0]))  # it compiles
            began = time.perf_counter()
            evaluate(target, [position] * count)  # few enough for one call, on one core
        return {"converged": finite, "sampling": time.perf_counter() - began, "steps": count}

    return run


def design(name: str, priors: str | None = None, **sizes: Any) -> Callable[[], Model]:
    def build() -> Model:
        made = dz.simulate(name, seed=0, **sizes)
        made.options.update({"priors": priors} if priors else {})
        return made.model

    return build


def measured(runner: Runner, settings: Settings) -> Row:
    row = runner(settings)
    peaks = (resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    unit = 2**30 if sys.platform == "darwin" else 2**20
    return {"peak_gb": max(peak.ru_maxrss for peak in peaks) / unit} | row
