"""Whether a translog suits its survey. The answers at stake are the elasticities."""

import functools
from collections.abc import Callable

import numpy as np

from demandzoo.models.answers.checks import Check, run_each
from demandzoo.models.answers.results import Draws, sites_of
from demandzoo.models.common.checks.base import Checks
from demandzoo.models.common.identities import SAME_GENERATION, same_prior
from demandzoo.models.common.surveys.checks.predictive import (
    mean_shares,
    rates_of_zeros,
    replicates_of,
)
from demandzoo.models.common.surveys.checks.regression import Slopes
from demandzoo.models.common.surveys.checks.replicates import (
    MATTERS,
    UNLIKELY_Z,
    Comparison,
    Replicates,
)
from demandzoo.models.common.surveys.checks.specification import Specification
from demandzoo.models.tables.errors import DataError, first_few
from demandzoo.models.translog.checks.concavity import concavity
from demandzoo.models.translog.checks.regressions import RANGES, ShareRegression, for_specification
from demandzoo.models.translog.definition import TranslogDefinition
from demandzoo.models.translog.inputs.options import MOST_DEGREE
from demandzoo.models.translog.questions.over_draws import TranslogEconomics

_ENGEL_ALARMS = 0.02  # the chance of a false one, shared among the goods and the budgets
_MOST_INFLUENTIAL = 25


class TranslogChecks(Checks):
    definition: TranslogDefinition
    economics: TranslogEconomics

    def run(self, posterior: Draws) -> list[Check]:
        return run_each(Inspection(self, sites_of(posterior)).all())

    def sites_with_priors(self, posterior: Draws) -> list[str]:
        """Under the shipped prior, very heavy tails are a finding, and no fault."""
        sites = super().sites_with_priors(posterior)
        if "error_freedom" in sites and self.definition.claims.holds(same_prior("error_freedom")):
            sites.remove("error_freedom")
        return sites

    def remarks(self, posterior: Draws) -> list[str]:
        mean_prices = self.definition.data.typical.log_prices
        if "beta" not in posterior or posterior["beta"].shape[1:] != mean_prices.shape * 2:
            return []
        total = 1 + posterior["beta"].sum(2) @ mean_prices  # the user's D
        if self.definition.data.linear or 0 < total.max() <= 5 * total.min():
            return []
        return [
            "The non-linear form fixes its scale where each price equals the budget, far "
            "from these data. So alpha, beta and error_sd share a poorly known factor. "
            "Elasticities do not. To avoid it, divide each price/budget by its mean."
        ]


class Inspection:
    """The checks of one posterior, which share their replicated surveys."""

    remedy_for_inelastic = 'Fit again with corners="tobit", and leave `coherency` out.'

    def __init__(self, checks: TranslogChecks, posterior: Draws) -> None:
        self.checks = checks
        self.posterior = posterior
        self.data = checks.definition.data
        self.inputs = checks.definition.inputs
        self.specification = Specification(
            self.inputs, lambda: Slopes(for_specification(self.data), self._replicates)
        )

    def all(self) -> dict[str, Callable[[], Check]]:
        checks = {
            "engel curves": self.engel_curves,
            **self.specification.all(),
            "second opinion": self.second_opinion,
            "zeros": self.zeros,
            "mean shares": self.mean_shares,
            "heavy tails": self.heavy_tails,
            "influence": self.influence,
        }
        if self.data.unconstrained:
            checks["concavity"] = lambda: concavity(self.checks.definition, self.posterior)
        return checks | {"sense": self.sense}

    @functools.cached_property
    def _regression(self) -> ShareRegression:
        return ShareRegression.of(self.data)

    @functools.cached_property
    def _replicates(self) -> Replicates:
        remedy = 'coherency="global" imposes coherency at more prices.'
        return replicates_of(self.checks.economics, self.posterior, remedy)

    def _own_prices_in(self, regression: ShareRegression) -> Comparison:
        return self._replicates.compare(
            lambda shares, kept: regression.price_elasticities(
                regression.coefficients(shares, kept)
            )
        )

    @functools.cached_property
    def _own_prices(self) -> Comparison:
        return self._own_prices_in(self._regression)

    @property
    def _remedy_for_errors(self) -> str:
        if self.data.student:
            return "Group the goods that few households buy."
        return 'Fit again with errors="student".'

    def engel_curves(self) -> Check:
        """Whether a flexible regression finds the model's budget elasticities in the survey."""
        regression = self._regression
        scales = self.data.engel_scales
        comparison = self._replicates.compare(
            lambda shares, kept: regression.budget_elasticities(
                regression.coefficients(shares, kept)
            )
        )
        comparison = comparison._replace(sd=comparison.sd * self.specification.budget_widening())
        tail = _ENGEL_ALARMS / 2 / comparison.observed.size
        place, failed = comparison.worst_elasticity(self._replicates.least_z(tail))
        meaning = "The model's shares change with the budget as the survey's do."
        if not failed:
            return Check("engel curves", True, comparison.distance.max(), meaning)
        meaning = (
            f"The Engel curves do not fit. Over {RANGES[place[0]]}, a "
            f"regression puts the budget elasticity of {self.inputs.goods[place[1]]} at "
            f"{comparison.at(place)}."
        )
        remedy = 'Fit again with form="easi".'
        if scales is not None:
            remedy = (
                f"Try degree={min(len(scales) + 2, MOST_DEGREE)}, or group the goods that few buy."
            )
        # The linear form claims to know these elasticities exactly. EASI gives them intervals.
        mild = scales is not None and not comparison.worst_elasticity()[1]
        return Check("engel curves", mild, comparison.distance.max(), meaning, remedy, caution=mild)

    def second_opinion(self) -> Check:
        """Whether a regression finds the model's own-price elasticities in the survey."""
        comparison = self._own_prices
        goods = self.inputs.goods
        comparison = comparison._replace(sd=comparison.sd * self.specification.widening())
        place, failed = comparison.worst_elasticity()
        good = goods[place[0]]
        meaning = f"A regression puts the own-price elasticity of {good} at {comparison.at(place)}."
        if failed:
            remedy = self._remedy_for_errors
            if (
                comparison.observed[place] > comparison.expected[place]
                and not self.data.unconstrained
            ):
                remedy = self.remedy_for_inelastic
            return Check("second opinion", False, comparison.distance.max(), meaning, remedy)
        meaning += " No other good shows a larger gap."
        return Check("second opinion", True, comparison.distance.max(), meaning)

    def mean_shares(self) -> Check:
        return mean_shares(self._replicates, self.inputs, self._remedy_for_errors)

    def zeros(self) -> Check:
        economics = self.checks.economics
        goods = list(self.inputs.goods)
        return rates_of_zeros(
            "zeros", self._replicates, economics.counted, goods, self._remedy_for_errors
        )

    def heavy_tails(self) -> Check:
        """Whether the survey has more outlying households than the model, and that matters."""
        regression = self._regression
        tails = self._replicates.compare(
            lambda shares, kept: np.log(np.mean(regression.distances(shares, kept)[kept] ** 2))
        )
        figure = float((tails.observed - tails.expected) / tails.sd)
        if figure < UNLIKELY_Z:
            return Check("heavy tails", True, figure, "The model's tails are heavy enough.")

        def change(shares: np.ndarray, kept: np.ndarray) -> np.ndarray:
            """In the own-price elasticities, when households that lie far out count for less."""
            robust = regression.coefficients(
                shares, kept / (0.3 + regression.distances(shares, kept))
            )
            return regression.price_elasticities(robust - regression.coefficients(shares, kept)) + 1

        comparison = self._replicates.compare(change)
        plain = self._own_prices
        place, failed = comparison.worst(np.maximum(2 * plain.sd, MATTERS * np.abs(plain.expected)))
        meaning = "More households are outliers than the model expects. Giving them less weight "
        if failed:
            good = self.inputs.goods[place[0]]
            size = (comparison.observed - comparison.expected)[place]
            meaning += f"moves a regression's own-price elasticity of {good} by {size:+.2f}."
        else:
            meaning += "leaves a regression's elasticities much as they are."
        return Check(
            "heavy tails", not failed, figure, meaning, self._remedy_for_errors, caution=not failed
        )

    def influence(self) -> Check:
        """Whether a few households carry an own-price elasticity.

        The regression has only the model's terms, since further powers could fit one household.
        """
        regression = ShareRegression.of(self.data, flexible=False)
        shares = self.data.shares
        comparison = self._own_prices_in(regression)
        influences = np.abs(regression.influences(shares) / comparison.sd).max(1)
        most = int(np.clip(len(shares) // 50, 1, _MOST_INFLUENTIAL))
        strongest = np.argsort(-influences)[:most]
        influential = strongest[influences[strongest] > 0.7]
        if not len(influential):
            return Check("influence", True, 0.0, "No single household drives any elasticity.")
        kept = ~np.isin(np.arange(len(shares)), influential)
        without = regression.price_elasticities(regression.coefficients(shares, kept))
        change = np.abs(without - comparison.observed)
        sizes = change / np.maximum(3 * comparison.sd, MATTERS * np.maximum(np.abs(without), 1))
        good = sizes.argmax()
        table = self.inputs.households.table
        meaning = (
            f"Without {table.unit}(s) {first_few(table.places[influential])}, a regression's "
            f"own-price elasticity of {self.inputs.goods[good]} is {without[good]:.2f} in place of "
            f"{comparison.observed[good]:.2f}."
        )
        failed = sizes[good] > 1
        remedy = "Check those households' prices and budgets, or leave them out with `where`."
        return Check(
            "influence",
            not failed,
            (change / comparison.sd)[good],
            meaning,
            remedy if failed else "",
        )

    def sense(self) -> Check:
        """Whether the priors leave the data free, and demand slopes down."""
        priors = self.checks.sense(self.posterior)
        if not self.data.unconstrained and self.checks.definition.claims.holds(SAME_GENERATION):
            return priors  # coherency makes demand slope down
        try:
            elasticities = self.checks.economics.own_price_draws(self.posterior)
            if not np.isfinite(elasticities).all():
                raise DataError("in some draws, the own-price elasticities are not finite")
        except DataError:
            if priors.passed:
                raise
            return priors  # it has failed, whatever the slope of demand
        chances = (elasticities > 0).mean(0)
        upward = [
            f"{good} (elasticity {mean:+.2f}, positive with probability {chance:.0%})"
            for good, mean, chance in zip(
                self.inputs.goods, elasticities.mean(0), chances, strict=True
            )
            if chance > 0.5
        ]
        if not upward:
            return priors._replace(meaning=f"Demand slopes down. {priors.meaning}")
        meaning = f"Demand slopes up for {', '.join(upward)}."
        if not priors.passed:
            meaning += f" {priors.meaning}"
        remedy = 'To rule that out under tobit corners, fit again with coherency="mean".'
        return Check("sense", False, priors.figure, meaning, remedy)
