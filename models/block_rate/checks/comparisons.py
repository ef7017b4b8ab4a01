"""Comparisons of use between tariffs by instrumental variables, in the bills and in replicates.

A bill's error is its log use, less the fitted elasticity times its log marginal price, less the
mean of that over the replicates. If the model is right, the errors are unrelated to the level of
the tariff's prices, however the bills are compared. The replicates say how far chance goes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from demandzoo.models.block_rate.checks.columns import Column, not_set_by_use
from demandzoo.models.block_rate.checks.regression import (
    Addition,
    HouseholdEffects,
    Regressions,
    Term,
)
from demandzoo.models.block_rate.checks.statistics import controls_of, log_price_at
from demandzoo.models.block_rate.inputs.data import BillData, Bills, take_rows
from demandzoo.models.block_rate.questions.replicated_bills import Replicates, means_by

_MOST_BILLS = 250_000  # more would show only changes that are too small to matter
_MOST_COLUMNS = 8
_MOST_LEVELS = 1000
_USES = (np.arange(20) + 0.5) / 20  # the quantiles of use at which tariffs are compared
_CLIP = 3.0  # robust sds
_PRICE = -1  # the outcomes are the observed errors, each replicate's errors, and the observed price


class Slope(NamedTuple):
    """One comparison of tariffs."""

    gaps: np.ndarray  # by set of bills: the elasticity that it gives, less the model's
    variation: float  # the root mean square of the differences in log price that it rests on


class Response(NamedTuple):
    """A test of whether use responds to a further term."""

    addition: Addition  # of that term, with the observed errors taken at the pooled slope
    variance: float  # of a whitened error
    overdispersion: float  # of clusters' mean errors about the wider regression, or one
    spare_clusters: int  # the degrees of freedom for that
    p_value: float

    @property
    def chi_square(self) -> float:
        return float((self.addition.scores[:, 0] ** 2).sum() / self.variance)


def _sampled_rows(bills: int, household: np.ndarray | None) -> np.ndarray:
    """All the bills of a random sample of households."""
    unit = np.arange(bills) if household is None else household
    chosen = np.random.default_rng(0).random(unit.max() + 1) < _MOST_BILLS / bills
    return np.flatnonzero(chosen[unit])


def _variance_ratio(errors: np.ndarray, household: np.ndarray | None) -> float:
    """The variance of households' effects over that within them, by the analysis of variance."""
    if household is None or len(sizes := np.bincount(household)) == len(household):
        return 0.0
    means = means_by(household, errors)
    squares = ((errors - means[:, household]) ** 2).sum(1).mean()
    within = squares / (len(household) - len(sizes))
    return max(float((means**2).mean() / within - (1 / sizes).mean()), 0.0)


def _log_average_price(data: BillData, log_use: float) -> np.ndarray:
    """That of this use, without the fixed charge. In a free block it is the first real price."""
    starts = np.vstack([np.zeros(len(data.free)), np.exp(np.minimum(data.log_upper - log_use, 0))])
    price = np.exp(data.log_price)
    price[0, data.free] = 0
    average = (price * np.diff(starts, axis=0, append=1)).sum(0)
    return np.log(np.where(average > 0, average, np.exp(log_price_at(data, log_use))))


class Comparisons:
    """The regressions that the checks of confounding, of elasticities and of perception share.

    Args:
        replicates: The observed and the replicated bills.
        answers: The price elasticity behind each replicate.
        data: The fitted data.
        tariff: Each bill's tariff, as a code.
        columns: The columns that many bills share.
    """

    def __init__(
        self,
        replicates: Replicates,
        answers: np.ndarray,
        data: BillData,
        tariff: np.ndarray,
        columns: Sequence[Column],
    ) -> None:
        rows = _sampled_rows(len(tariff), replicates.household)
        self._data = data = take_rows(data, rows)
        household = replicates.household
        household = None if household is None else pd.factorize(household[rows])[0]
        versions = pd.factorize(data.log_price.sum(0))[0]
        self._tariff = pd.factorize(tariff[rows] * (versions.max() + 1) + versions)[0]
        usable = [
            x._replace(codes=x.codes[rows])
            for x in sorted(columns, key=lambda x: not x.is_time)
            if len(x.labels) <= _MOST_LEVELS
        ]
        self.columns = not_set_by_use(usable, self._tariff, data.quantity)[:_MOST_COLUMNS]

        log_use = replicates.log_use[:, rows]
        self._uses = np.nanquantile(log_use[0], _USES)
        self._price_level = np.mean([log_price_at(data, use) for use in self._uses], 0)
        self._regressions = self._regressions_of(log_use, answers, household)
        self._instrument = self._regressions.numbers(self._price_level[None])
        self._controls = [self._regressions.numbers(controls_of(data))]
        if data.absorbed is not None:
            self._controls.append(self._regressions.dummies(data.absorbed))
        self._dummies = {x.name: self._regressions.dummies(x.codes[None]) for x in self.columns}
        self._slopes: dict[frozenset[str], Slope] = {}

    def _regressions_of(
        self, log_use: np.ndarray, answers: np.ndarray, household: np.ndarray | None
    ) -> Regressions:
        """Errors are winsorised, so that homes that are away do not drown the comparison."""
        price = log_price_at(self._data, log_use)
        errors = log_use - np.append(answers.mean(), answers).astype(np.float32)[:, None] * price
        errors = np.nan_to_num(errors - pd.DataFrame(errors[1:]).mean().to_numpy())
        observed_price = np.where(np.isnan(log_use[0]), price[1:].mean(0), price[0])
        is_fixed = not isinstance(self._data, Bills) and self._data.kind.fixed_effects
        ratio = np.inf if is_fixed else _variance_ratio(errors[1:20], household)
        effects = HouseholdEffects(household, ratio, len(observed_price))
        errors = effects.whiten(errors)
        low, middle, high = np.quantile(errors[1:4], [0.25, 0.5, 0.75])
        bound = _CLIP * (high - low) / 1.35
        errors = errors.clip(middle - bound, middle + bound)
        errors -= errors[1:].mean()
        observed_price = effects.whiten(observed_price[None] - observed_price.mean())
        return Regressions(effects, np.vstack([errors, observed_price], dtype=np.float32))

    @property
    def bills(self) -> int:
        return len(self._tariff)

    def _given(self, absorbed: Sequence[Column]) -> list[Term]:
        return [*self._controls, *(self._dummies[column.name] for column in absorbed)]

    def slope(self, absorbed: Sequence[Column] = ()) -> Slope:
        """The comparison that is left once these columns' levels have effects of their own."""
        names = frozenset(column.name for column in absorbed)
        if names not in self._slopes:
            added = self._regressions.addition(self._instrument, self._given(absorbed))
            moments = added.moments[0]
            if len(added.scores) and moments[_PRICE]:
                variation = np.sqrt(added.information.item() / self.bills)
                self._slopes[names] = Slope(moments[:_PRICE] / moments[_PRICE], float(variation))
            else:
                self._slopes[names] = Slope(np.zeros(len(moments) - 1), 0.0)
        return self._slopes[names]

    def pass_through(self) -> float:
        """How much the log marginal price of a bill rises with its tariff's price level."""
        added = self._regressions.addition(self._instrument, self._controls[:1])
        if not len(added.scores):
            return 1.0
        return float(np.clip(added.moments[0, _PRICE] / added.information.item(), 0.3, 1))

    def _response(
        self, term: Term, absorbed: Sequence[Column], clusterings: Sequence[np.ndarray]
    ) -> Response:
        """An F test. If clusters of bills differ beyond the term too, they are its units."""
        given = [*self._given(absorbed), self._instrument]
        gap = self.slope(absorbed).gaps[0]

        def at_pooled_slope(by_outcome: np.ndarray) -> np.ndarray:
            errors = by_outcome[:, :_PRICE].copy()
            errors[:, 0] -= gap * by_outcome[:, _PRICE]
            return errors

        added = self._regressions.addition(term, given)
        added = Addition(added.information, *map(at_pooled_slope, added[1:]))
        if not (rank := len(added.scores)):
            return Response(added, 1.0, 1.0, 0, 1.0)
        variance = float((added.scores[:, 1:] ** 2).mean())
        statistic = (added.scores[:, 0] ** 2).mean() / variance
        p_value = fdtrc(rank, added.scores[:, 1:].size, statistic)
        found = Response(added, variance, 1.0, 0, p_value)
        for codes in (codes for codes in clusterings if codes.max() < _MOST_LEVELS):
            by_cluster = self._regressions.dummies(codes[None])
            rest = at_pooled_slope(self._regressions.addition(by_cluster, [*given, term]).scores)
            if not len(rest):
                continue
            found = found._replace(spare_clusters=max(found.spare_clusters, len(rest)))
            ratio = float((rest[:, 0] ** 2).mean() / (rest[:, 1:] ** 2).mean())
            p_value = fdtrc(rank, len(rest), statistic / ratio)
            if fdtrc(len(rest), rest[:, 1:].size, ratio) < 0.05 and p_value > found.p_value:
                found = found._replace(overdispersion=ratio, p_value=p_value)
        return found

    def by_level(self, column: Column, absorbed: Sequence[Column]) -> Response:
        """Whether the slope differs between this column's levels."""
        centred = self._price_level - self._price_level.mean()
        slopes = self._regressions.dummies(column.codes[None], centred)
        times = sorted((x for x in self.columns if x.is_time), key=lambda x: len(x.labels))
        clusterings = [
            pd.factorize(codes * len(column.labels) + column.codes)[0]
            for codes in (self._tariff, *(time.codes for time in times[-1:]))
        ]
        others = [x for x in absorbed if x.name != column.name]
        return self._response(slopes, [*others, column], clusterings)

    def to_average_price(self, absorbed: Sequence[Column]) -> Response:
        """Whether use responds to the log of the average price over the marginal one."""
        average = np.mean([_log_average_price(self._data, use) for use in self._uses], 0)
        steepness = (average - self._price_level).round(9)  # so that flat tariffs give zeros
        return self._response(self._regressions.numbers(steepness[None]), absorbed, [self._tariff])
