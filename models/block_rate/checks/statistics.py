"""Cheap statistics of observed and replicated bills, by which the checks decide where to look."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri

from demandzoo.models.block_rate.checks.regression import HouseholdEffects, Regressions
from demandzoo.models.block_rate.inputs.data import BillData
from demandzoo.models.block_rate.questions.replicated_bills import Replicates, Sets, means_by

_FEATURES = ("centre", "spread", "skew", "tails", "fine shape", "fine shape")
_MOST_OUTLIERS = 25
_SORTED_AT_ONCE = 50_000  # bills
FARTHEST = 99


def distance(statistic: np.ndarray) -> float:
    """How many replicated sds the observed value, which comes first, is from their mean."""
    gap = statistic[0] - np.nanmean(statistic[1:])
    return float(
        np.clip(np.nan_to_num(gap / (np.nanstd(statistic[1:]) + 1e-6)), -FARTHEST, FARTHEST)
    )


def _normal_scores(residuals: Sets) -> Sets:
    """Each bill's rank among its replicates, as a quantile of the standard normal."""
    counts, which = np.unique((~np.isnan(residuals)).sum(0), return_inverse=True)
    scores = ndtri((np.arange(len(residuals)) + 0.5) / np.maximum(counts, 0.1)[:, None])
    ranked = np.empty(residuals.T.shape, np.float32)
    for start in range(0, len(ranked), _SORTED_AT_ONCE):
        bills = slice(start, start + _SORTED_AT_ONCE)
        order = np.argsort(residuals.T[bills].copy())  # NaN sorts last, and gets NaN
        np.put_along_axis(ranked[bills], order, scores[which[bills]], 1)
    return ranked.T


def misfit(replicates: Replicates) -> tuple[float, str]:
    """The greatest `distance` among statistics of the shape of use, and the feature that has it."""
    residuals = replicates.within(replicates.residuals)
    log_use = replicates.log_use
    scores = _normal_scores(residuals)
    statistics = []
    # Hermite polynomials of the scores, each of which has mean zero if the model is right.
    previous = np.ones_like(scores)
    polynomial = scores
    for degree, feature in enumerate(_FEATURES, 1):
        statistics.append((np.nanmean(polynomial, 1), feature))
        previous, polynomial = polynomial, scores * polynomial - degree * previous
    del scores, previous, polynomial  # on a million bills, each is over 100 MB
    squares = residuals**2
    statistics.append((np.log(np.nanmean(squares**2, 1) / np.nanmean(squares, 1) ** 2), "tails"))
    levels = np.nanquantile(log_use, [0, 0.25, 0.5, 0.75, 1], axis=1)
    statistics += zip(levels, ("lowest", "spread", "centre", "spread", "highest"), strict=True)
    statistics += [(np.nanmean(log_use, 1), "centre"), (np.nanstd(log_use, 1), "spread")]
    statistics.append((np.sqrt((replicates.use == 0).sum(1) + 3.0), "zeros"))
    names = {"lowest": "lowest reading", "highest": "highest reading", "zeros": "share of zeros"}
    return max(
        (abs(distance(values)), names.get(name, f"{name} of use")) for values, name in statistics
    )


class InstrumentedSlopes(NamedTuple):
    """Instrumental-variables slopes of log use on log marginal price, for each set of bills."""

    by_set: np.ndarray
    reduced_form_sd: float  # over replicates, of the slope of log use on the instrument


def log_price_at(data: BillData, log_use: Sets | float) -> np.ndarray:
    """Each bill's log marginal price at this use, or in the first block that has a price."""
    is_sets = np.ndim(log_use) == 2
    log_price = data.log_price.astype(np.float32 if is_sets else float)
    found = np.broadcast_to(log_price[0], np.broadcast_shapes(np.shape(log_use), data.free.shape))
    found = found.copy()
    for block, upper in enumerate(data.log_upper, 1):
        np.copyto(found, log_price[block], where=(log_use > upper) | (data.free & (block == 1)))
    return found


def controls_of(data: BillData) -> np.ndarray:
    """The covariates, with income and the length of the period, as [control, bill]."""
    income = None if data.log_income is None else data.log_income[0]
    return np.vstack([x for x in (data.covariates, income, data.log_length) if x is not None])


def instrumented_slopes(replicates: Replicates, data: BillData) -> InstrumentedSlopes | None:
    """The slopes, or None if tariffs do not differ beyond the covariates and absorbed effects.

    The instrument is a tariff's average log price at nine fixed levels of use. A panel's slope is
    within households, if their tariffs change. Readings of zero are left out.
    """
    used = replicates.use > 0
    deciles = np.quantile(replicates.log_use[0, used[0]], np.arange(1, 10) / 10)
    price_level = np.mean([log_price_at(data, level) for level in deciles], 0)
    controls = controls_of(data)

    def instrument_left(variance_ratio: float) -> np.ndarray:
        effects = HouseholdEffects(replicates.household, variance_ratio, len(price_level))
        regressions = Regressions(effects, price_level[None])
        given = [regressions.numbers(controls)]
        if data.absorbed is not None:
            given.append(regressions.dummies(data.absorbed))
        return regressions.residuals(price_level, given)

    is_within = replicates.household is not None
    instrument = instrument_left(np.inf)
    if is_within and instrument.std() <= 0.02:
        is_within = False
        instrument = instrument_left(0.0)
    if instrument.std() < 1e-5:
        return None
    if is_within:
        controls = replicates.within(controls)

    def moments(side: Sets) -> np.ndarray:
        """Each set's product with the instrument, once the controls are taken out."""
        side = np.where(used, side, np.nan)
        side = replicates.within(side) if is_within else side
        fitted = np.linalg.lstsq(controls.T[used[0]], side[0, used[0]], rcond=1e-7)[0] @ controls
        side -= fitted.astype(side.dtype)
        return np.nan_to_num(side, copy=False) @ instrument.astype(side.dtype)

    use = moments(replicates.log_use)
    price = moments(log_price_at(data, replicates.log_use))
    return InstrumentedSlopes(use / price, float(use[1:].std() / (instrument @ instrument)))


def covariance(answers: np.ndarray, sets: np.ndarray) -> np.ndarray:
    return (answers - answers.mean()) @ (sets - sets.mean(0)) / (len(answers) - 1)


class Grouping(NamedTuple):
    p_value: float  # of the groups' mean residuals, if the groups were alike
    extra_sd: float  # what their differences add to the sd of the answer


def grouping(replicates: Replicates, answers: np.ndarray, codes: np.ndarray) -> Grouping:
    """Test whether the groups differ, and estimate what that adds to a cluster-robust sd.

    `answers` is the price elasticity behind each replicate, and `codes` is each bill's group.
    Shifting a group's bills moves the answer by the posterior covariance of the answer and that
    group's mean, over the mean's sampling variance.
    """
    means, common_shock = (
        means_by(codes, replicates.clipped(residuals, 2))
        for residuals in (replicates.residuals, replicates.common_shock_residuals)
    )
    variance = (means - common_shock)[1:].var(0, ddof=3) + 1e-12  # this makes 1/variance unbiased
    unfitted = np.clip(1 - common_shock[1:].var(0) / variance, 0, 1)
    if (freedom := unfitted.sum()) < 0.5:
        return Grouping(1.0, 0.0)
    squares = ((means[0] - means[1:].mean(0)) ** 2 / variance).sum() / (1 + 1 / len(answers))
    between = max(squares - freedom, 0) / (unfitted / variance).sum()
    influence = covariance(answers, common_shock[1:]) / variance
    # Those covariances come from few draws, whose error alone would give a large group influence.
    errors = answers.var() * common_shock[1:].var(0) / len(answers) / variance**2
    excess = influence @ influence - errors.sum()
    significant = excess > 4 * np.sqrt(2 * errors @ errors)
    return Grouping(chdtrc(freedom, squares), (between * excess) ** 0.5 if significant else 0.0)


def outstanding_bills(replicates: Replicates, answers: np.ndarray) -> np.ndarray:
    """The few bills, if any, that lie beyond all replicates or strongly influence the answer."""
    size = np.nan_to_num(np.abs(replicates.within(replicates.residuals)))
    outliers = np.flatnonzero(size[0] > size[1:].max())
    residuals = np.nan_to_num(replicates.clipped(replicates.residuals, 4))
    common_shock = np.nan_to_num(replicates.clipped(replicates.common_shock_residuals, 4))
    influence = np.abs(covariance(answers, common_shock[1:]) * residuals[0]) / residuals[1:].var()
    heavy = np.flatnonzero(influence > max(0.5 * answers.std(), 4 * np.sqrt(np.mean(influence**2))))
    if influence[heavy].sum() < 1.5 * answers.std():
        heavy = heavy[:0]
    rows = np.union1d(outliers, heavy)
    few = len(rows) <= np.clip(
        len(influence) // 100, 3, _MOST_OUTLIERS
    )  # more are a matter of shape
    return rows[np.argsort(-size[0, rows])] if few else rows[:0]
