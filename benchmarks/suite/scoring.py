"""Whether a sampler's draws agree with a reference, and are enough to tell."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from demandzoo.models.answers.results import Draws
from demandzoo.models.tables.errors import DataError, first_few
from demandzoo.run import statistics
from demandzoo.run.convergence import MANY_CHAINS, convergence, shortfalls

FALSE_ALARMS = 0.001
"""The chance, at most, that exact draws with normal Monte Carlo errors are failed for a moment."""
_LEAST_DRAWS = 4


@dataclass(frozen=True, repr=False)
class Score:
    """How a sampler did on one posterior.

    Attributes:
        passed: Whether the chains have converged, and every moment agrees with the reference.
        worst_z: The largest gap in a mean or a second moment, in standard errors.
        ess: The smallest bulk effective sample size of any parameter.
        r_hat: The largest R-hat. With 64 chains or more it is the nested R-hat.
        reasons: Why the draws did not pass.
        z: The gap in each quantity's `mean` and `second_moment`, in standard errors.
        ess_per_second: `ess` over the `seconds` that were given, or NaN.
        ess_per_evaluation: `ess` over the `evaluations` that were given, or NaN.
    """

    passed: bool
    worst_z: float
    ess: float
    r_hat: float
    reasons: list[str]
    z: pd.DataFrame
    ess_per_second: float
    ess_per_evaluation: float

    def __repr__(self) -> str:
        verdict = "Passed" if self.passed else f"Failed: {'; '.join(self.reasons)}"
        return f"{verdict}. Worst z {self.worst_z:.1f}, ESS {self.ess:,.0f}."


def largest_z(comparisons: int) -> float:
    """Bonferroni's limit on the size of this many z scores."""
    return float(-ndtri(FALSE_ALARMS / 2 / comparisons))


def effective_size(draws: np.ndarray) -> np.ndarray:
    """The ESS of the mean, from [quantity, chain, draw].

    Short chains show only short lags, so with many chains the spread of their means also counts.
    """
    size = statistics.effective_size(statistics.halves(draws))
    chains = draws.shape[1]
    if chains < MANY_CHAINS:
        return size
    return np.fmin(size, chains * draws.var((1, 2)) / draws.mean(2).var(1, ddof=1))


def _z(
    draws: np.ndarray, expected: float, expected_sd: np.ndarray, error: np.ndarray
) -> np.ndarray:
    """The gap between the mean of `draws` and a reference value with that standard `error`.

    Draws that have missed a long tail understate their own spread, and a few wild draws could
    excuse any gap. So their sd is held between the reference's and twice that.
    """
    sd = np.clip(draws.std((1, 2)), expected_sd, 2 * expected_sd)
    return (draws.mean((1, 2)) - expected) / np.hypot(sd / np.sqrt(effective_size(draws)), error)


def _gaps(reference: pd.DataFrame, quantities: Draws) -> pd.DataFrame:
    rows = reference.loc[list(quantities)]
    known = {name: column.to_numpy() for name, column in rows.items()}
    draws = np.stack(list(quantities.values()))
    standard = (draws - known["mean"][:, None, None]) / known["sd"][:, None, None]
    sd_of_squares = np.sqrt(known["kurtosis"] - 1)
    gaps = {
        "mean": _z(standard, 0.0, np.ones(len(rows)), known["mean_se"] / known["sd"]),
        "second_moment": _z(standard**2, 1.0, sd_of_squares, 2 * known["sd_se"] / known["sd"]),
    }
    return pd.DataFrame(gaps, rows.index)


def _disagreements(gaps: pd.DataFrame) -> list[str]:
    found = []
    for column, moment in (("mean", "mean"), ("second_moment", "second moment")):
        sizes = gaps[column].abs().sort_values(ascending=False)
        if len(far := sizes[~(sizes <= largest_z(gaps.size))]):
            found.append(
                f"the {moment} is up to {far.max():.1f} standard errors from the reference for "
                f"{first_few(far.index)}"
            )
    return found


def _unusable(quantities: Draws) -> str | None:
    if broken := [name for name, draws in quantities.items() if not np.isfinite(draws).all()]:
        return f"some draws are NaN or infinite for {first_few(broken)}"
    if next(iter(quantities.values())).shape[1] < _LEAST_DRAWS:
        return f"the chains have under {_LEAST_DRAWS} draws each"
    return None


def score_against(
    reference: pd.DataFrame,
    parameters: Draws,
    summaries: Draws,
    evaluations: float | None,
    seconds: float | None,
) -> Score:
    """Score [chain, draw] arrays by label.

    The `summaries` of latent variables must agree with the reference too. They do not count towards
    the ESS, so that it means the same for samplers that integrate those variables out.
    """
    for keyword, cost in (("evaluations", evaluations), ("seconds", seconds)):
        if cost is not None and not cost > 0:
            raise DataError(f"`{keyword}` is {cost}. Give a positive number, or leave it out.")
    quantities = parameters | summaries
    if reason := _unusable(quantities):
        no_gaps = pd.DataFrame(np.nan, list(quantities), ["mean", "second_moment"])
        return Score(False, np.inf, 0.0, np.nan, [reason], no_gaps, np.nan, np.nan)
    chains = len(next(iter(parameters.values())))
    diagnostics = convergence(parameters, nested=chains >= MANY_CHAINS)
    with np.errstate(all="ignore"):
        gaps = _gaps(reference, quantities)
    reasons = _disagreements(gaps) + shortfalls(diagnostics, {})
    if frozen := [name for name, x in summaries.items() if (np.ptp(x, axis=1) > 0).mean() < 0.9]:
        reasons.append(f"a chain never moved for {first_few(frozen)}")
    ess = float(diagnostics["ess_bulk"].fillna(0).min())
    return Score(
        passed=not reasons,
        worst_z=float(gaps.abs().fillna(np.inf).max(axis=None)),
        ess=ess,
        r_hat=float(diagnostics["r_hat"].max(skipna=False)),
        reasons=reasons,
        z=gaps,
        ess_per_second=ess / (seconds or np.nan),
        ess_per_evaluation=ess / (evaluations or np.nan),
    )
