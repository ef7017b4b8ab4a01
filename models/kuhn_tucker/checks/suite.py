"""Whether Kuhn–Tucker demand suits its survey. Elasticities and welfare are at stake."""

import functools
from collections.abc import Callable

import numpy as np

from demandzoo.kernels.corners.shocks import SHOCKS
from demandzoo.models.answers.checks import Check, run_each
from demandzoo.models.answers.results import Draws, sites_of
from demandzoo.models.common.checks.base import Checks
from demandzoo.models.common.surveys.checks import predictive as shared
from demandzoo.models.common.surveys.checks.regression import Regression, Slopes
from demandzoo.models.common.surveys.checks.replicates import MATTERS, UNLIKELY_Z, Replicates
from demandzoo.models.common.surveys.checks.specification import Specification
from demandzoo.models.kuhn_tucker.definition import KuhnTuckerDefinition
from demandzoo.models.kuhn_tucker.questions.over_draws import KuhnTuckerEconomics

_DOUBTFUL_Z = 2.58
_QUARTILES_APART = 1.349  # in the sds of a normal distribution
_MERGE = "If that matters to your question, merge them into one good."


class KuhnTuckerChecks(Checks):
    definition: KuhnTuckerDefinition
    economics: KuhnTuckerEconomics

    def run(self, posterior: Draws) -> list[Check]:
        return run_each(_Inspection(self, sites_of(posterior)).all())


class _Inspection:
    """The checks of one posterior, which share their replicated surveys."""

    def __init__(self, checks: KuhnTuckerChecks, posterior: Draws) -> None:
        self.checks = checks
        self.posterior = posterior
        self.data = checks.definition.data
        self.inputs = checks.definition.inputs
        self.goods = list(self.inputs.goods)
        self.specification = Specification(
            self.inputs, lambda: Slopes(self._regression, self._replicates)
        )

    def all(self) -> dict[str, Callable[[], Check]]:
        data = self.data
        checks = {"participation": self.participation, "total quantity": self.total_quantity}
        checks |= {"mean shares": self.mean_shares, **self.specification.all()}
        if not np.allclose(np.log(data.price), data.typical.log_price):
            checks |= {"second opinion": self.second_opinion, "complements": self.complements}
        if not data.has_closed_form:
            checks["integration"] = self.integration
        return checks | {"sense": lambda: self.checks.sense(self.posterior)}

    @functools.cached_property
    def _replicates(self) -> Replicates:
        return shared.replicates_of(self.checks.economics, self.posterior)

    @property
    def _remedy(self) -> str:
        """The most flexible model. Normal errors with one scale may fit worse than Gumbel ones."""
        if self.data.errors == "gumbel" or not self.data.scale_by_good:
            return 'Fit again with errors="normal" and scales="by-good".'
        return "Add `covariates`, or group the goods that few households buy."

    def participation(self) -> Check:
        """Whether the model reproduces who buys each good, and who buys any."""

        def with_total(amounts: np.ndarray) -> np.ndarray:
            return np.concatenate([amounts, amounts.sum(-1, keepdims=True)], -1)

        observed, drawn, _ = self._replicates
        replicates = Replicates(with_total(observed), with_total(drawn))
        counted = with_total(self.data.available) > 0
        goods = [*self.goods, "good but the outside one"]
        return shared.rates_of_zeros("participation", replicates, counted, goods, self._remedy)

    def total_quantity(self) -> Check:
        """Whether the model reproduces the mean of all quantities together.

        A few replicates may have a huge one, so their spread is taken from their log quartiles.
        """
        observed = self.data.quantity.sum(1).mean()
        totals = np.nanmean(self._replicates.drawn.sum(2), 1)
        low, expected, high = np.percentile(totals, [25, 50, 75])
        excess = expected / observed - 1
        meaning = (
            f"Households buy {observed:.4g} units in all, on average, and the model expects "
            f"{expected:.4g}."
        )
        distance = abs(np.log1p(excess)) / (np.log(high / low) / _QUARTILES_APART)
        if distance < _DOUBTFUL_Z or abs(excess) < MATTERS / 2:
            return Check("total quantity", True, excess, meaning)
        meaning += " Its predictions are off by that much, and its elasticities are in doubt."
        passed = bool(distance < UNLIKELY_Z or abs(excess) < MATTERS)
        return Check("total quantity", passed, excess, meaning, self._remedy, caution=passed)

    def mean_shares(self) -> Check:
        observed, drawn, _ = self._replicates
        share_of_one_unit = self.data.price / self.data.budget[:, None]
        shares = Replicates(observed * share_of_one_unit, drawn * share_of_one_unit)
        return shared.mean_shares(shares, self.inputs, self._remedy)

    @functools.cached_property
    def _regression(self) -> Regression:
        """On the log prices, the log budget, and the leading combinations of the covariates."""
        data = self.data
        covariates = data.covariates.reshape(len(data.budget), -1)
        directions, sizes, _ = np.linalg.svd(covariates, full_matrices=False)
        directions = directions[:, sizes > 1e-6][:, : len(data.budget) // 20]
        controls = np.column_stack([np.log(data.budget), directions * len(directions) ** 0.5])
        budget = np.eye(len(self.goods) + controls.shape[1])[len(self.goods)]
        outcomes = functools.partial(shared.damped, observed=data.quantity)
        return Regression(outcomes, np.log(data.price), controls, budget)

    @functools.cached_property
    def _least_squares(self) -> np.ndarray:
        return self._regression.own_price()

    def _price_slopes(self, quantity: np.ndarray, kept: np.ndarray) -> np.ndarray:
        return ((self._least_squares * kept) @ shared.damped(quantity, self.data.quantity)).T

    def second_opinion(self) -> Check:
        """Whether a regression finds the model's responses to own prices in the survey.

        One scale sets both the spread of tastes and the response to prices, so it may miss either.
        """
        comparison = self._replicates.compare(lambda *given: np.diag(self._price_slopes(*given)))
        comparison = comparison._replace(sd=comparison.sd * self.specification.widening())
        place, failed = comparison.worst_elasticity()
        meaning = (
            f"A regression puts the response of {self.goods[place[0]]} to its own price at "
            f"{comparison.at(place)}."
        )
        figure = comparison.distance.max()
        if not failed:
            return Check(
                "second opinion", True, figure, f"{meaning} No other good shows a larger gap."
            )
        return Check("second opinion", False, figure, meaning, self._remedy)

    def complements(self) -> Check:
        return shared.complements(self._replicates, self._price_slopes, self.goods, _MERGE)

    def integration(self) -> Check:
        nodes = self.data.nodes or SHOCKS[self.data.errors].nodes
        return shared.integration(self.checks.economics, self.posterior, nodes)
