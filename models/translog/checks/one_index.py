"""The further checks that one-index slopes need."""

from collections.abc import Callable

import numpy as np

from demandzoo.models.answers.checks import Check, run_each
from demandzoo.models.answers.results import Draws, sites_of
from demandzoo.models.common.surveys.checks import predictive as shared
from demandzoo.models.translog.checks.suite import Inspection, TranslogChecks
from demandzoo.models.translog.one_index import rule_of

_FREE_SLOPES = (
    "If that matters to your question, merge them into one good, or group the goods into a few "
    'and fit with slopes="free".'
)


class OneIndexChecks(TranslogChecks):
    def run(self, posterior: Draws) -> list[Check]:
        return run_each(_OneIndexInspection(self, sites_of(posterior)).all())


class _OneIndexInspection(Inspection):
    remedy_for_inelastic = 'Fit again with slopes="free" and corners="tobit".'

    def all(self) -> dict[str, Callable[[], Check]]:
        return super().all() | {"complements": self.complements, "integration": self.integration}

    def complements(self) -> Check:
        """The regression is on prices relative to the last good's, whose slope is the rest."""
        goods = list(self.inputs.goods)

        def price_slopes(shares: np.ndarray, kept: np.ndarray) -> np.ndarray:
            damped = shared.damped(shares, self.data.shares)
            slopes = self._regression.coefficients(damped, kept)[: len(goods) - 1]
            return np.vstack([slopes, -slopes.sum(0)]).T

        return shared.complements(self._replicates, price_slopes, goods, _FREE_SLOPES)

    def integration(self) -> Check:
        return shared.integration(self.checks.economics, self.posterior, rule_of(self.data).size)
