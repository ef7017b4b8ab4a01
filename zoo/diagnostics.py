"""The summary table, and the one definition of convergence."""

import warnings
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from demandzoo.models.answers.results import intervals
from demandzoo.models.tables.errors import first_few

MOST_R_HAT = 1.01
LEAST_ESS = 400
MOST_DIVERGENT = 0.005


def arviz() -> ModuleType:
    """ArviZ, loaded late because it is slow to import."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0, and we support both
        import arviz

    return arviz


def inference_data(groups: dict[str, xr.Dataset]) -> Any:
    """These groups, as the installed ArviZ takes them."""
    if arviz().__version__.startswith("0."):
        return arviz().InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def _by_parameter(statistic: str, draws: np.ndarray, **options: object) -> np.ndarray:
    if draws.shape[1] < 4:
        return np.full(draws.shape[2], np.nan)
    dataset = xr.Dataset({"x": (("chain", "draw", "parameter"), draws)})
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # a chain that never moves gives NaN, which fails below
        return np.asarray(getattr(arviz(), statistic)(dataset, **options)["x"], float)


def convergence(parameters: dict[str, np.ndarray]) -> pd.DataFrame:
    """Bulk and tail effective sample sizes and R-hat, from [chain, draw] arrays."""
    draws = np.stack(list(parameters.values()), axis=-1).astype(float)
    half = draws.shape[1] // 2
    chains = draws if len(draws) > 1 else draws[0, : 2 * half].reshape(2, half, -1)
    table = pd.DataFrame(
        {
            "ess_bulk": _by_parameter("ess", draws, method="bulk"),
            "ess_tail": _by_parameter("ess", draws, method="tail", prob=(0.05, 0.95)),
            "r_hat": _by_parameter("rhat", chains),
        },
        index=pd.Index(list(parameters), name="parameter"),
    )
    frozen = ~(np.ptp(draws, axis=1) > 0).all(0)  # ArviZ counts a constant as independent
    table.loc[frozen] = np.nan
    return table


def summarise(
    parameters: dict[str, np.ndarray], checks: pd.DataFrame | None = None
) -> pd.DataFrame:
    """The table of `summary.csv`.

    `inefficiency` is draws per effective draw of the mean. `geweke_p` tests whether the first
    tenth and the last half of the chains have the same mean.
    """
    draws = np.stack(list(parameters.values()), axis=-1).astype(float)
    checks = convergence(parameters) if checks is None else checks
    table = intervals(draws.reshape(-1, draws.shape[2]), checks.index)
    effective = _by_parameter("ess", draws, method="mean")
    early, late = draws[:, : max(draws.shape[1] // 10, 1)], draws[:, draws.shape[1] // 2 :]
    error = np.hypot(_by_parameter("mcse", early), _by_parameter("mcse", late))
    with np.errstate(all="ignore"):
        z = (early.mean((0, 1)) - late.mean((0, 1))) / error
    return table.assign(
        mcse=table["sd"] / np.sqrt(effective),
        **checks,
        inefficiency=draws[..., 0].size / effective,
        geweke_p=2 * ndtr(-np.abs(z)),
    )


def shortfalls(checks: pd.DataFrame, stats: dict[str, np.ndarray]) -> list[str]:
    """Each way in which a run has not converged. An undefined diagnostic is one."""
    found = []
    if len(stuck := checks.index[checks["r_hat"].isna()]):
        found.append(f"a chain is too short or never moved for {first_few(stuck)}")
    if len(apart := checks.index[checks["r_hat"] > MOST_R_HAT]):
        worst = checks["r_hat"].max()
        found.append(f"R-hat is above {MOST_R_HAT} (up to {worst:.3f}) for {first_few(apart)}")
    least = checks[["ess_bulk", "ess_tail"]].min(axis=1, skipna=False).drop(stuck)
    if len(few := least.index[~(least >= LEAST_ESS)]):
        found.append(
            f"there are under {LEAST_ESS} effective draws (as few as {least.min():.0f}) "
            f"for {first_few(few)}"
        )
    if "diverging" in stats and (share := stats["diverging"].mean()) >= MOST_DIVERGENT:
        found.append(f"{share:.1%} of transitions diverged")
    return found


def effective_draws(draws: np.ndarray) -> np.ndarray:
    """Bulk ESS for each of many separate chains, from [chain, draw, parameter]. Frozen is zero."""
    apart = draws.transpose(1, 0, 2).reshape(1, draws.shape[1], -1)
    found = _by_parameter("ess", apart, method="bulk").reshape(len(draws), -1)
    return np.where(np.ptp(draws, axis=1) > 0, np.nan_to_num(found), 0)
