"""Many least-squares regressions of the same outcomes, with household effects and with dummies.

Each term's cross-products are worked out once, so that a further regression costs no pass over the
bills.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from demandzoo.models.block_rate.inputs.factors import indicators

_COLLINEAR = 1e-9  # a column with less than this share of its sum of squares left is dropped


@dataclass(frozen=True, eq=False)
class Term:
    """Some regressors, with the sums that regressions on them need."""

    matrix: scipy.sparse.csc_array  # [bill, column]
    totals: scipy.sparse.csc_array  # [household, column]
    moments: np.ndarray  # [column, outcome]
    squares: np.ndarray  # each column's sum of squares


class Addition(NamedTuple):
    """What a term adds to a regression, by the Frisch–Waugh–Lovell theorem."""

    information: np.ndarray  # the cross-products of its residuals on the other terms
    moments: np.ndarray  # [column, outcome]: those of its residuals and the outcomes
    scores: np.ndarray  # [rank, outcome]: their squares add up to the extra sum of squares


def _independent_part(gram: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns that a pivoted Cholesky factorisation keeps, and their lower factor."""
    size = np.sqrt(np.where(squares > 0, squares, 1))
    scaled = gram / np.outer(size, size)
    if scaled.diagonal().max() <= _COLLINEAR:
        return np.zeros(0, int), np.zeros((0, 0))
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(scaled, tol=_COLLINEAR, lower=True)
    kept = order[:rank] - 1
    return kept, size[kept, None] * np.tril(factor[:rank, :rank])


def _solve(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    return scipy.linalg.solve_triangular(factor, right, lower=True) if len(factor) else right


class HouseholdEffects:
    """The transformation that makes a household's errors independent (Fuller and Battese 1973).

    It takes a part of the household's mean from each bill. `variance_ratio` is the variance of a
    household's effect over that of a bill's own error: zero takes nothing, and infinity all.
    """

    def __init__(self, household: np.ndarray | None, variance_ratio: float, bills: int) -> None:
        self.members = scipy.sparse.csr_array((bills, 0))
        if household is not None and variance_ratio > 0:
            self.members = indicators(np.unique(household, return_inverse=True)[1][None])
        sizes = self.members.sum(0)
        kept = 1 / (1 + sizes * variance_ratio)
        self._of_total = (1 - np.sqrt(kept)) / sizes
        self.of_squared_total = (1 - kept) / sizes

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        """Transform each row of a [row, bill] array."""
        if not len(self._of_total):
            return rows
        members = self.members.astype(rows.dtype)
        taken = (rows @ members) * self._of_total.astype(rows.dtype)
        return rows - taken @ members.T


class Regressions:
    """Generalised least squares. `outcomes` are [outcome, bill], and are whitened already."""

    def __init__(self, effects: HouseholdEffects, outcomes: np.ndarray) -> None:
        self._effects = effects
        self._outcomes = np.ascontiguousarray(effects.whiten(outcomes).T)
        self._products: dict[tuple[Term, Term], np.ndarray] = {}

    def _term(self, matrix: scipy.sparse.csc_array) -> Term:
        totals = (self._effects.members.T @ matrix).tocsc()
        moments = matrix.T.astype(self._outcomes.dtype) @ self._outcomes
        return Term(matrix, totals, moments.astype(float), matrix.power(2).sum(0))

    def numbers(self, rows: np.ndarray) -> Term:
        """The term of a [regressor, bill] array."""
        return self._term(scipy.sparse.csc_array(rows.T))

    def dummies(self, codes: np.ndarray, times: np.ndarray | None = None) -> Term:
        """The term of [factor, bill] codes. With `times`, it is that number's slope by level."""
        matrix = indicators(codes)
        return self._term((matrix if times is None else matrix.multiply(times[:, None])).tocsc())

    def _product(self, one: Term, other: Term) -> np.ndarray:
        if (other, one) in self._products:
            return self._products[other, one].T
        if (one, other) not in self._products:
            shrunk = one.totals.multiply(self._effects.of_squared_total[:, None])
            product = (one.matrix.T @ other.matrix).toarray()
            self._products[one, other] = product - (shrunk.T @ other.totals).toarray()
        return self._products[one, other]

    def _factored(self, terms: Sequence[Term]) -> tuple[np.ndarray, np.ndarray]:
        gram = np.block([[self._product(one, other) for other in terms] for one in terms])
        return _independent_part(gram, np.concatenate([term.squares for term in terms]))

    def addition(self, term: Term, given: Sequence[Term]) -> Addition:
        kept, factor = self._factored(given)
        shared = _solve(factor, np.vstack([self._product(other, term) for other in given])[kept])
        explained = _solve(factor, np.vstack([other.moments for other in given])[kept])
        information = self._product(term, term) - shared.T @ shared
        moments = term.moments - shared.T @ explained
        kept, factor = _independent_part(information, term.squares)
        return Addition(information, moments, _solve(factor, moments[kept]))

    def residuals(self, row: np.ndarray, given: Sequence[Term]) -> np.ndarray:
        """What these terms leave of one more variable, whitened."""
        kept, factor = self._factored(given)
        matrix = scipy.sparse.hstack([term.matrix for term in given], "csc")[:, kept]
        whiten = self._effects.whiten
        moments = matrix.T @ whiten(whiten(row[None]))[0]
        slopes = scipy.linalg.cho_solve((factor, True), moments) if len(kept) else moments
        return whiten((row - matrix @ slopes)[None])[0]
