"""The summary table, and the one definition of convergence."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtr

from demandzoo.models.answers.results import intervals
from demandzoo.models.tables.errors import first_few
from demandzoo.run import statistics

MOST_R_HAT = 1.01
LEAST_ESS = 400
MOST_DIVERGENT = 0.005
LEAST_DRAWS = 200  # in a chain, unless there are many
MANY_CHAINS = 64
FAMILIES = 16
"""So many chains share their warm-up in families, and may be short."""
_BATCH = 2_000_000  # numbers


def _by_parameter(statistic: Callable[[np.ndarray], np.ndarray], draws: np.ndarray) -> np.ndarray:
    """Of [parameter, chain, draw], a few parameters at a time. It is NaN where it is undefined."""
    if draws.shape[2] < 4:
        return np.full(len(draws), np.nan)
    batches = np.array_split(draws, min(len(draws), math.ceil(draws.size / _BATCH)))
    with np.errstate(all="ignore"):
        found = np.concatenate([statistic(batch) for batch in batches])
    return np.where(np.isfinite(draws).all((1, 2)), found, np.nan)


def _bulk_size(draws: np.ndarray) -> np.ndarray:
    return statistics.effective_size(statistics.normal_scores(statistics.halves(draws)))


def _mean_size(draws: np.ndarray) -> np.ndarray:
    return statistics.effective_size(statistics.halves(draws))


def _error_of_mean(draws: np.ndarray) -> np.ndarray:
    return draws.std((1, 2), ddof=1) / np.sqrt(_mean_size(draws))


def convergence(parameters: dict[str, np.ndarray], nested: bool = False) -> pd.DataFrame:
    """Bulk and tail effective sample sizes and R-hat, from [chain, draw] arrays.

    The R-hat is `nested` if that is asked for, and for many short chains.
    """
    draws = np.stack(list(parameters.values())).astype(float)
    chains, length = draws.shape[1:]
    moved = np.ptp(draws, axis=2) > 0
    if nested or (chains >= MANY_CHAINS and length < LEAST_DRAWS):
        r_hat = _by_parameter(lambda x: statistics.nested_r_hat(x, FAMILIES), draws)
        frozen = moved.mean(1) < 0.9  # a few short chains may stand still by chance
    else:
        r_hat = _by_parameter(statistics.r_hat, draws if chains > 1 else statistics.halves(draws))
        frozen = ~moved.all(1)
    sizes = [_by_parameter(size, draws) for size in (_bulk_size, statistics.tail_size)]
    return pd.DataFrame(
        np.where(frozen, np.nan, [*sizes, r_hat]).T,
        pd.Index(list(parameters), name="parameter"),
        ["ess_bulk", "ess_tail", "r_hat"],
    )


def summarise(
    parameters: dict[str, np.ndarray], diagnostics: pd.DataFrame | None = None
) -> pd.DataFrame:
    """The table of `summary.csv`.

    `inefficiency` is draws per effective draw of the mean. `geweke_p` tests whether the first
    tenth and the last half of the chains have the same mean.
    """
    draws = np.stack(list(parameters.values())).astype(float)
    diagnostics = convergence(parameters) if diagnostics is None else diagnostics
    table = intervals(draws.reshape(len(draws), -1).T, diagnostics.index)
    table.attrs.clear()  # a fit holds these draws already
    length = draws.shape[2]
    effective = _by_parameter(_mean_size, draws)
    early = draws[..., : max(length // 10, 1)]
    late = draws[..., length // 2 :]
    error = np.hypot(_by_parameter(_error_of_mean, early), _by_parameter(_error_of_mean, late))
    with np.errstate(all="ignore"):
        z = (early.mean((1, 2)) - late.mean((1, 2))) / error
    return table.assign(
        mcse=table["sd"] / np.sqrt(effective),
        **diagnostics,
        inefficiency=draws[0].size / effective,
        geweke_p=2 * ndtr(-np.abs(z)),
    )


def shortfalls(diagnostics: pd.DataFrame, stats: dict[str, np.ndarray]) -> list[str]:
    """Each way in which a run has not converged. An undefined diagnostic is one."""
    found = []
    names = diagnostics.index.to_numpy()
    r_hat = diagnostics["r_hat"].to_numpy()
    if (stuck := np.isnan(r_hat)).any():
        found.append(f"a chain is too short or never moved for {first_few(names[stuck])}")
    if (apart := r_hat > MOST_R_HAT).any():
        worst = r_hat[apart].max()
        listed = first_few(names[apart])
        found.append(f"R-hat is above {MOST_R_HAT} (up to {worst:.3f}) for {listed}")
    least = np.minimum(diagnostics["ess_bulk"].to_numpy(), diagnostics["ess_tail"].to_numpy())
    if (few := ~(least >= LEAST_ESS) & ~stuck).any():
        found.append(
            f"there are under {LEAST_ESS} effective draws (as few as {least[few].min():.0f}) "
            f"for {first_few(names[few])}"
        )
    if "diverging" in stats and (share := stats["diverging"].mean()) >= MOST_DIVERGENT:
        found.append(f"{share:.1%} of transitions diverged")
    return found


def effective_draws(draws: np.ndarray) -> np.ndarray:
    """Bulk ESS for each of many separate chains, from [chain, draw, parameter]. Frozen is zero."""
    apart = draws.transpose(0, 2, 1).reshape(-1, 1, draws.shape[1])
    found = _by_parameter(_bulk_size, apart).reshape(len(draws), -1)
    return np.where(np.ptp(draws, axis=1) > 0, np.nan_to_num(found), 0)
