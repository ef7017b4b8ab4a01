"""Linear regression on instruments, with absorbed effects and clustered errors."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import lsmr

_NEGLIGIBLE = 1e-7  # of a column's length


def without_effects(matrix: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """What is left of each column after its regression on categories, which are [row, effect]."""
    if not effects.size or not matrix.size:
        return matrix
    rows = np.arange(len(matrix))
    blocks = []
    for codes in effects.T:
        blocks.append(scipy.sparse.csr_array((np.bincount(codes)[codes] ** -0.5, (rows, codes))))
    dummies = scipy.sparse.hstack(blocks).tocsr()
    columns = matrix.reshape(len(matrix), -1).T
    fitted = [dummies @ lsmr(dummies, x, atol=1e-13, btol=1e-13, maxiter=5000)[0] for x in columns]
    return matrix - np.transpose(fitted).reshape(matrix.shape)


def independent(matrix: np.ndarray, lengths: np.ndarray | None = None) -> np.ndarray:
    """Which columns add something to those before them, relative to their `lengths`."""
    lengths = np.linalg.norm(matrix, axis=0) if lengths is None else lengths
    basis = np.empty((len(matrix), 0))
    kept = np.zeros(matrix.shape[1], bool)
    for number, column in enumerate(matrix.T):
        for _ in range(2):  # once leaves rounding error
            column = column - basis @ (basis.T @ column)
        if (left := np.linalg.norm(column)) > _NEGLIGIBLE * lengths[number]:
            basis = np.column_stack([basis, column / left])
            kept[number] = True
    return kept


class Estimate(NamedTuple):
    """A two-step GMM estimate."""

    effects: np.ndarray
    covariance: np.ndarray
    hansen: float  # J
    spare: int  # its degrees of freedom


def gmm(moments: np.ndarray, jacobian: np.ndarray, root: np.ndarray) -> Estimate:
    """The effects that bring moments − jacobian·effects nearest zero, given their covariance."""
    jacobian = np.linalg.solve(root, jacobian)
    lengths = np.linalg.norm(jacobian, axis=0)
    lengths[lengths == 0] = 1  # a parameter that is in another equation
    inverse = np.linalg.pinv(jacobian / lengths, rcond=1e-9) / lengths[:, None]
    moments = np.linalg.solve(root, moments)
    left = moments - jacobian @ (inverse @ moments)
    spare = len(moments) - round(np.trace(jacobian @ inverse))
    return Estimate(inverse @ moments, inverse @ inverse.T, float(left @ left), spare)


@dataclass(frozen=True)
class Instrumented:
    """The instruments of a table's rows. The first `controls` are the equation's own terms."""

    matrix: np.ndarray  # [row, instrument], with no redundant column
    names: list[str]
    controls: int
    effects: np.ndarray  # [row, effect], the categories that are absorbed
    clusters: np.ndarray | None
    source: str

    def take(self, rows: np.ndarray) -> "Instrumented":
        effects = self.effects[rows]
        matrix = self.matrix[rows]
        kept = independent(without_effects(matrix, effects), np.linalg.norm(matrix, axis=0))
        names = [name for name, keep in zip(self.names, kept, strict=True) if keep]
        clusters = None if self.clusters is None else self.clusters[rows]
        controls = int(kept[: self.controls].sum())
        return Instrumented(matrix[:, kept], names, controls, effects, clusters, self.source)

    def regression(self) -> "Regression":
        return Regression(self, *np.linalg.qr(without_effects(self.matrix, self.effects)))


class Regression(NamedTuple):
    """The instruments' QR factors. Its methods take columns that have passed through `within`."""

    rows: Instrumented
    basis: np.ndarray
    triangle: np.ndarray

    def within(self, matrix: np.ndarray) -> np.ndarray:
        """The columns, net of the absorbed effects."""
        return without_effects(matrix, self.rows.effects)

    def scores(self, residuals: np.ndarray) -> np.ndarray:
        """Each row's or cluster's part of basis'·residuals, scaled up for what was fitted."""
        scores = self.basis * residuals[:, None]
        clusters = self.rows.clusters
        fitted = self.rows.controls + 1
        for codes in self.rows.effects.T:  # an effect within a cluster takes nothing from its sum
            levels = len(np.unique(codes))
            nested = clusters is not None and len(set(zip(codes, clusters, strict=True))) == levels
            fitted += 0 if nested else levels
        factor = len(scores) / max(len(scores) - fitted, 1)
        if clusters is not None:
            names, codes = np.unique(clusters, return_inverse=True)
            sums = np.zeros((len(names), scores.shape[1]))
            np.add.at(sums, codes, scores)
            scores = sums
            factor = factor * len(names) / (len(names) - 1)
        return factor**0.5 * scores

    def covariance(self, residuals: np.ndarray) -> np.ndarray:
        """The covariance of the moments basis'·residuals."""
        return joint_covariance([self], [residuals])

    def first_step(self, outcome: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """The residuals of two-stage least squares."""
        effects = np.linalg.lstsq(self.basis.T @ terms, self.basis.T @ outcome, rcond=None)[0]
        return outcome - terms @ effects

    def estimate(self, outcome: np.ndarray, terms: np.ndarray) -> Estimate:
        """Regress `outcome` on `terms`."""
        root = np.linalg.cholesky(self.covariance(self.first_step(outcome, terms)))
        return gmm(self.basis.T @ outcome, self.basis.T @ terms, root)

    def strength(self, term: np.ndarray, others: np.ndarray) -> float:
        """The first stage's effective F (Montiel Olea and Pflueger 2013), net of the other
        endogenous terms (Sanderson and Windmeijer 2016).
        """
        controls = self.rows.controls
        left = self.first_step(term, np.column_stack([self.basis[:, :controls], others]))
        explained = self.basis.T @ left
        noise = np.diag(self.covariance(left - self.basis @ explained))[controls:]
        spare = len(noise) - others.shape[1]
        return float(explained[controls:] @ explained[controls:] / (noise.mean() * max(spare, 1)))


def joint_covariance(regressions: list[Regression], residuals: list[np.ndarray]) -> np.ndarray:
    """The covariance of several equations' moments, whose shocks may be correlated in a row."""
    pairs = list(zip(regressions, residuals, strict=True))
    scores = np.hstack([regression.scores(shocks) for regression, shocks in pairs])
    # A category of one row fits it exactly, which would leave a moment with no variance.
    floors = [np.full(each.basis.shape[1], 1e-8 * np.mean(shocks**2)) for each, shocks in pairs]
    return scores.T @ scores + np.diag(np.concatenate(floors))
