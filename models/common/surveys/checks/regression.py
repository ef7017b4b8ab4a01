"""Slopes of a plain regression, in the survey and in the surveys that the model generates.

Each slope is a weighted sum of one good's outcomes. Its weights also say how much wider its spread
is if households share effects (Moulton 1990).
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # its `stats` and `sparse` load on first use

from demandzoo.models.common.surveys.checks.replicates import Comparison, Replicates

Weights = np.ndarray
"""[..., good, household]: what each household's outcome adds to a slope of that good."""


class Regression(NamedTuple):
    """How a family regresses demand. A slope of its outcomes is on the scale of an elasticity."""

    outcomes: Callable[[np.ndarray], np.ndarray]  # of shares or quantities
    prices: np.ndarray  # [household, good], in logs
    controls: np.ndarray  # [household, term], without a constant
    budget: np.ndarray  # [price or term]: how each of those moves with the log budget

    def solver(self, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """[price or term, household], for weighted least squares."""
        design = np.column_stack([self.prices, self.controls])
        weights = np.broadcast_to(weights, len(design))
        design = design - np.average(design, 0, weights)
        weighted = design.T * weights
        return np.linalg.pinv(weighted @ design, 1e-10, hermitian=True) @ weighted

    def own_price(self, weights: np.ndarray | float = 1.0) -> Weights:
        return self.solver(weights)[: self.prices.shape[1]]

    def price_variation(self, own_price: Weights, households: int) -> np.ndarray:
        """By good: the sd of its log price, given the other prices and the controls.

        `own_price` is that of a regression on so many of the households.
        """
        is_identified = np.isclose((own_price * self.prices.T).sum(1), 1, atol=1e-3)
        return is_identified / np.sqrt(households * (own_price**2).sum(1)).clip(1e-12)

    def in_budget(self, weights: np.ndarray | float = 1.0) -> Weights:
        slope = self.budget @ self.solver(weights)[: len(self.budget)]
        return np.tile(slope, (self.prices.shape[1], 1))


def sums_by(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """From [household, ...] to [group, ...]."""
    members = scipy.sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
    return (members @ values.reshape(len(codes), -1)).reshape(-1, *values.shape[1:])


class Likeness(NamedTuple):
    """How alike the households of a cluster are, by a one-way analysis of variance."""

    codes: np.ndarray
    correlation: np.ndarray  # [column], within a cluster
    chance: np.ndarray  # of so large a one, if there were none

    @classmethod
    def of(cls, values: np.ndarray, codes: np.ndarray) -> "Likeness":
        sizes = np.bincount(codes)
        centred = values - values.mean(0)
        between = (sums_by(codes, centred) ** 2 / sizes[:, None]).sum(0)
        freedom = len(sizes) - 1, len(codes) - len(sizes)
        within = np.maximum((centred**2).sum(0) - between, 1e-12)
        ratio = between / freedom[0] / (within / freedom[1])
        typical_size = (len(codes) - sizes @ sizes / len(codes)) / freedom[0]
        correlation = np.maximum((ratio - 1) / (ratio + typical_size - 1), 0)
        return cls(codes, correlation, scipy.stats.f.sf(ratio, *freedom))

    def widening(self, weights: Weights) -> np.ndarray:
        """[..., good]: a slope's sd, over what it would be if households were independent."""
        by_household = np.moveaxis(weights, -1, 0)
        together = (sums_by(self.codes, by_household) ** 2).sum(0)
        apart = np.maximum((by_household**2).sum(0), 1e-300)
        return np.sqrt(1 + self.correlation * np.maximum(together / apart - 1, 0))


@dataclass
class Slopes:
    regression: Regression
    surveys: Replicates  # of shares or quantities

    @functools.cached_property
    def replicates(self) -> Replicates:
        """Of the regression's outcomes."""
        observed, drawn, remedy = self.surveys
        return Replicates(
            self.regression.outcomes(observed), self.regression.outcomes(drawn), remedy
        )

    def residuals(self) -> np.ndarray:
        """What neither the model nor the regression explains."""
        observed, drawn, _ = self.replicates
        solved = np.maximum(np.isfinite(drawn).sum(0), 1)
        left = observed - np.nansum(drawn, 0) / solved
        design = np.column_stack([self.regression.prices, self.regression.controls])
        return left - design @ (self.regression.solver() @ left)

    def compare(self, weights: Weights, likeness: Likeness | None) -> Comparison:
        found = self.replicates.compare(
            lambda outcomes, kept: np.einsum("...gh,gh->...g", weights, outcomes.T * kept)
        )
        return found._replace(sd=found.sd * likeness.widening(weights)) if likeness else found
