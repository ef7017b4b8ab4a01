"""Plain regressions of shares, run alike on the survey and on those that the model generates."""

from typing import NamedTuple

import numpy as np

from demandzoo.models.common.surveys.checks.predictive import damped
from demandzoo.models.common.surveys.checks.regression import Regression
from demandzoo.models.common.surveys.questions.ranking import quantile_groups
from demandzoo.models.translog.inputs.data import Survey, real_spending

RANGES = ("all budgets", *(f"the {x} third of budgets" for x in ("smallest", "middle", "largest")))


class ShareRegression(NamedTuple):
    """Least squares of each good's share. Its elasticities are linear in the coefficients.

    `own_price` and `budget` hold the weights that turn coefficients into derivatives of shares.
    """

    design: np.ndarray  # [household, term]
    own_price: np.ndarray  # [good, term]
    budget: np.ndarray  # [range of budgets, term]
    shares: np.ndarray  # [range of budgets, good], as observed

    @classmethod
    def of(cls, data: Survey, flexible: bool = True) -> "ShareRegression":
        """On relative prices, demographics, and the model's powers of real spending.

        A `flexible` one has two more powers than the model, and at least three.
        """
        y = real_spending(data)
        mean = data.shares.mean(0)
        sd = y.std() + 1e-12
        count = len(mean)
        degree = 0 if data.engel_scales is None else len(data.engel_scales)
        powers = np.arange(1, (max(degree, 1) + 2 if flexible else degree) + 1)
        relative = data.log_prices[:, :-1] - data.log_prices[:, -1:]
        design = np.column_stack(
            [relative, (y[:, None] / sd) ** powers, data.demographics, np.ones(len(y))]
        )
        thirds = quantile_groups(y, np.ones(len(y)), 3, "third").codes
        average = (thirds == np.unique(thirds)[:, None]) / np.bincount(thirds)[:, None]
        budget = np.zeros((len(average), design.shape[1]))
        budget[:, count - 2 + powers] = average @ (powers * (y[:, None] / sd) ** (powers - 1)) / sd
        own_price = -mean[:, None] * budget.mean(0)
        own_price[:, : count - 1] = np.vstack([np.eye(count - 1), -np.ones(count - 1)])
        overall = np.zeros(design.shape[1])  # the slope of a straight line through the curve
        overall[count - 2 + powers] = (
            (y - y.mean()) @ design[:, count - 2 + powers] / sd**2 / len(y)
        )
        shares = np.vstack([mean, np.maximum(average @ data.shares, 0.2 * mean)])
        return cls(design, own_price, np.vstack([overall, budget]), shares)

    def coefficients(self, shares: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Weighted least squares, as [term, good]."""
        weighted = self.design.T if weights is None else self.design.T * weights
        return np.linalg.pinv(weighted @ self.design, 1e-12, hermitian=True) @ (weighted @ shares)

    def price_elasticities(self, coefficients: np.ndarray) -> np.ndarray:
        return np.diag(self.own_price @ coefficients) / self.shares[0] - 1

    def budget_elasticities(self, coefficients: np.ndarray) -> np.ndarray:
        """As [range of budgets, good], for the ranges in `RANGES`."""
        return 1 + self.budget @ coefficients / self.shares

    def distances(self, shares: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """Each household's squared Mahalanobis residual. Among those `kept`, their mean is one."""
        residuals = (shares - self.design @ self.coefficients(shares, kept))[:, :-1]
        covariance = residuals[kept].T @ residuals[kept] / kept.sum()
        return (residuals @ np.linalg.pinv(covariance, hermitian=True) * residuals).mean(1)

    def influences(self, shares: np.ndarray) -> np.ndarray:
        """[household, good]: how far each moves the own-price elasticities."""
        inverse = np.linalg.pinv(self.design, 1e-6)
        leverage = np.minimum((self.design * inverse.T).sum(1), 0.999)
        residuals = (shares - self.design @ (inverse @ shares)) / (1 - leverage)[:, None]
        return (self.own_price @ inverse).T * residuals / self.shares[0]


def for_specification(data: Survey) -> Regression:
    """Shares on log(price/budget), demographics and a curve in real spending.

    The rare goods of a model with one index have their shares damped.
    """
    y = real_spending(data)
    line = np.column_stack([np.ones(len(y)), y])
    curve = (y[:, None] / (y.std() + 1e-12)) ** np.array([2, 3])
    curve -= line @ np.linalg.lstsq(line, curve, rcond=None)[0]  # so the prices keep the mean slope

    def outcomes(shares: np.ndarray) -> np.ndarray:
        if data.one_index is None:
            return shares / data.shares.mean(0)
        return damped(shares, data.shares)

    controls = np.column_stack([data.demographics, curve])
    budget = np.append(-np.ones(data.shares.shape[1]), np.zeros(controls.shape[1]))
    return Regression(outcomes, data.log_prices, controls, budget)
