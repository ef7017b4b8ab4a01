"""Stan, on programs of ours that have the same posteriors as our models."""

import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.measure import Row, Runner, Settings, row_of
from demandzoo.run.convergence import convergence, shortfalls

Chains = Callable[[str], np.ndarray]
"""The draws of one of Stan's variables, as [chain, draw, entry]."""


class StanProgram(NamedTuple):
    file: str
    data: Callable[[Any], dict[str, Any]]  # from a model's data
    sites: Callable[[Chains], dict[str, np.ndarray]]  # the draws under our names


def _block_rate_data(data: Any) -> dict[str, Any]:
    """With the paper's priors."""
    blocks, rows = data.log_price.shape
    given = {"n": rows, "K": blocks, "d": len(data.covariates), "y": np.log(data.quantity)}
    given |= {"p": data.log_price.T, "q": data.log_income.T, "Z": data.covariates.T}
    return given | {
        "yb": np.minimum(data.log_upper.T, 50),
        "r": -1 / data.cone,
        "c": 10.0,
        "a": 0.1,
    }


def _block_rate_sites(chains: Chains) -> dict[str, np.ndarray]:
    return {
        "price_elasticity": chains("b1")[..., 0],
        "income_elasticity": chains("b2")[..., 0],
        "effect": chains("delta"),
        "noise_sd": chains("vu")[..., 0] ** 0.5,
        "heterogeneity_sd": chains("vv")[..., 0] ** 0.5,
    }


def _kuhn_tucker_data(data: Any) -> dict[str, Any]:
    buyer, good = np.nonzero(data.quantity)
    return {
        "H": len(data.budget),
        "K": data.price.shape[1],
        "N": len(buyer),
        "log_price": np.log(data.price),
        "rest": data.budget - (data.price * data.quantity).sum(1),
        "buyer": buyer + 1,
        "good": good + 1,
        "quantity": data.quantity[buyer, good],
        "typical_quantity": data.typical.quantity,
        "typical_log_price": data.typical.log_price,
        "typical_log_rest": float(data.typical.log_outside),
    }


def _kuhn_tucker_sites(chains: Chains) -> dict[str, np.ndarray]:
    scalars = {name: chains(name)[..., 0] for name in ("outside_curvature", "error_scale")}
    return scalars | {name: chains(name) for name in ("appeal", "satiation")}


BLOCK_RATE = StanProgram("block_rate.stan", _block_rate_data, _block_rate_sites)
KUHN_TUCKER = StanProgram("kuhn_tucker.stan", _kuhn_tucker_data, _kuhn_tucker_sites)


def stan(program: StanProgram, model: Callable[[], Any], draws: int) -> Runner:
    """It is built from nothing, and takes as many warm-up steps as draws."""

    def run(settings: Settings) -> Row:
        built = model()
        cache = tempfile.TemporaryDirectory()
        os.environ["XDG_CACHE_HOME"] = cache.name
        import stan as pystan

        text = Path(__file__).with_name(program.file).read_text()
        began = time.perf_counter()
        posterior = pystan.build(text, program.data(built.data), random_seed=settings.seed)
        compiled = time.perf_counter()
        lengths = {"num_warmup": draws, "num_samples": draws, "save_warmup": True}
        found = posterior.sample(num_chains=settings.chains, **lengths)
        spent = time.perf_counter() - compiled

        def chains(name: str, phase: int = 1) -> np.ndarray:
            return found[name].reshape(-1, 2, draws, settings.chains)[:, phase].T

        # Stan runs both phases in one call, so its time is split by their counts of gradients.
        early, late = (float(chains("n_leapfrog__", phase).sum()) for phase in (0, 1))
        seconds = {"compile": compiled - began, "warmup": spent * early / (early + late)}
        seconds["sampling"] = spent - seconds["warmup"]
        parameters = built.parameters(program.sites(chains))
        diverging = {"diverging": chains("divergent__")[..., 0]}
        return row_of(parameters, seconds, not shortfalls(convergence(parameters), diverging), late)

    return run
