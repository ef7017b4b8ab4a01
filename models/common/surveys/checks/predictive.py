"""The checks that models of a survey share."""

import numpy as np

from demandzoo.models.answers.checks import Check
from demandzoo.models.answers.results import Draws, spaced
from demandzoo.models.common.surveys.checks.replicates import (
    MATTERS,
    Comparison,
    Replicates,
    Statistic,
)
from demandzoo.models.common.surveys.inputs.households import SurveyInputs
from demandzoo.models.common.surveys.questions.economics import SurveyEconomics
from demandzoo.models.tables.limits import LIMITS

_REPLICATES = 60  # surveys that the model generates
_PAIR_ALARMS = 0.01  # the chance of a false one, shared among all pairs of goods
_MUCH_CORRELATION = 0.15


def replicates_of(economics: SurveyEconomics, posterior: Draws, remedy: str = "") -> Replicates:
    observed = economics.observed().values
    count = int(np.clip(3e7 // observed.size, 20, _REPLICATES))
    return Replicates(observed, economics.replicated(spaced(posterior, count), 0), remedy)


def damped(amounts: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """log(1 + amount/the buyers' median), over its observed mean. No household dominates it.

    Its slope in a log price is on the scale of an elasticity, and has the same sign.
    """
    median = np.nanmedian(np.where(observed > 0, observed, np.nan), 0)
    return np.log1p(amounts / median) / np.log1p(observed / median).mean(0)


def rates_of_zeros(
    name: str, replicates: Replicates, counted: np.ndarray, goods: list[str], remedy: str
) -> Check:
    """Whether the model reproduces each good's rate of zeros, among the households `counted`.

    Demand moves with prices only where the good is bought, so its response errs in proportion.
    """
    comparison = replicates.compare(
        lambda amounts, kept: kept @ (1.0 * counted * (amounts == 0)) / (kept @ (1.0 * counted))
    )
    comparison = comparison._replace(sd=np.maximum(comparison.sd, 1 / counted.sum(0)))
    place, failed = comparison.worst(2 * MATTERS * (1 - comparison.observed))
    doubtful_place, doubtful = comparison.worst(np.full(len(comparison.observed), 0.03))
    place = place if failed else doubtful_place
    figure = np.abs(comparison.observed - comparison.expected).max()
    if not failed and not doubtful:
        return Check(name, True, figure, "The model reproduces each good's rate of zeros.")
    meaning = (
        f"{comparison.observed[place]:.0%} of households buy no {goods[place[0]]}, and the model "
        f"expects {comparison.expected[place]:.0%}. Do not rely on who starts or stops buying."
    )
    return Check(name, not failed, figure, meaning, remedy, caution=not failed)


def mean_shares(replicates: Replicates, inputs: SurveyInputs, remedy: str) -> Check:
    """Whether the model reproduces the survey's mean shares, which the replicates hold."""

    def compared(weights: np.ndarray | float) -> Comparison:
        return replicates.compare(lambda shares, kept: np.average(shares, 0, weights * kept))

    comparison = compared(inputs.households.weights)
    observed = comparison.observed
    noticeable = np.maximum(MATTERS / 2 * observed, 0.002)
    place, failed = comparison.worst(5 * noticeable)
    doubtful_place, doubtful = comparison.worst(noticeable)
    figure = np.abs(observed - comparison.expected).max()
    if not doubtful:
        return Check("mean shares", True, figure, "The model reproduces each good's mean share.")
    place = place if failed else doubtful_place
    meaning = (
        f"The mean share of {inputs.goods[place[0]]} is {observed[place]:.3f}, and the model "
        f"expects {comparison.expected[place]:.3f}. Predictions are off by that much. "
        "Counterfactuals start from what was bought, so they are unaffected."
    )
    if not compared(1.0).worst(noticeable)[1]:
        remedy = (
            f"The cause is the weights. Add what they were built from to `{inputs.design.keyword}`."
        )
    return Check("mean shares", not failed, figure, meaning, remedy, caution=not failed)


def _bought_together(amounts: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The correlations between buying one good and buying another."""
    bought = 1.0 * (amounts[kept] > 0)
    bought -= bought.mean(0)
    bought /= np.maximum(np.linalg.norm(bought, axis=0), 1e-9)
    return np.triu(bought.T @ bought, 1)


def complements(
    replicates: Replicates, price_slopes: Statistic, goods: list[str], remedy: str
) -> Check:
    """Whether some pair of goods are complements, which one index of prices cannot show.

    `price_slopes` gives a regression's slopes of `damped` amounts, as [good, log price].
    """
    pairs = max(len(goods) * (len(goods) - 1), 1)
    least_z = replicates.least_z(_PAIR_ALARMS / pairs)
    slopes = replicates.compare(price_slopes)
    is_negative = ~np.eye(len(goods), dtype=bool) & (slopes.observed < -2 * slopes.sd)
    suspect = is_negative & (slopes.observed < slopes.expected)
    slopes = slopes._replace(expected=np.where(suspect, slopes.expected, slopes.observed))
    place, failed = slopes.worst(np.full(suspect.shape, MATTERS), least_z)
    figure = slopes.distance.max()
    if failed:
        good, other = (goods[each] for each in place)
        meaning = (
            f"{good} and {other} look like complements, which this model cannot show. A regression "
            f"puts the response of {good} to the price of {other} at {slopes.at(place)}."
        )
        return Check("complements", False, figure, meaning, remedy)
    meaning = "No good's demand falls with another's price by more than the model allows."
    together = replicates.compare(_bought_together)
    together = together._replace(expected=np.minimum(together.expected, together.observed))
    place, found = together.worst(np.full(suspect.shape, _MUCH_CORRELATION), least_z)
    if not found:
        return Check("complements", True, figure, meaning)
    good, other = (goods[each] for each in place)
    meaning = (
        f"The same households buy {good} and {other}: the correlation is {together.at(place)}. "
        "Tastes for them may be alike, so do not rely on how much demand moves between them."
    )
    return Check("complements", True, figure, meaning, remedy, caution=True)


def integration(economics: SurveyEconomics, posterior: Draws, nodes: int) -> Check:
    """Whether a finer quadrature would move the posterior. The fit's has this many `nodes`.

    An error in the log likelihood moves a posterior mean by at most its sd, in posterior sds.
    """
    chosen = spaced(posterior, 12)
    data = economics.definition.padded
    finer = economics.log_densities(chosen, data._replace(nodes=4 * nodes + 1))
    by_household = economics.log_densities(chosen, data) - finer
    error = by_household[:, : economics.inputs.rows].sum(1).std(ddof=1)
    meaning = f"A finer quadrature would move no estimate by more than {error:.2f} of its sd."
    if error < 0.5:
        return Check("integration", True, error, meaning)
    meaning = f"A finer quadrature might move an estimate by {error:.1f} of its sd."
    remedy = f"Fit again with nodes={min(2 * nodes + 1, LIMITS['nodes'])}."
    passed = bool(error < 1)
    return Check("integration", passed, error, meaning, remedy, caution=passed)
