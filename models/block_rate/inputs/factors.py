"""Columns that sort the bills into levels: those of `absorb`, and that of `elasticity_by`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy  # it loads `sparse` on first use

from demandzoo.models.tables.errors import DataError, first_few
from demandzoo.models.tables.ids import Names, names_in
from demandzoo.models.tables.table import Table

MOST_ABSORBED = 2000  # levels in all. Each is a parameter, and the samplers factor their covariance
MOST_ELASTICITIES = 50


def _labels(table: Table, columns: Sequence[str], keyword: str) -> pd.MultiIndex:
    labels = [table.labels(column, column if column in table else keyword) for column in columns]
    table.problems.raise_any()
    return pd.MultiIndex.from_arrays(labels)


class Factor(NamedTuple):
    """One column or an interaction of several, and the levels that the fitted table has."""

    keyword: str  # the option that asked for it
    columns: tuple[str, ...]
    share: pd.Series  # of the fitted bills, by level

    @classmethod
    def learn(cls, table: Table, term: str, keyword: str) -> "Factor":
        """`term` is a column's name, or several names joined by colons."""
        columns = (term,) if term in table else tuple(name.strip() for name in term.split(":"))
        codes, levels = _labels(table, columns, keyword).factorize()
        if len(levels) < 2:
            raise DataError(
                f"{table.name}: every bill has the same '{term}', so there is nothing for "
                f"`{keyword}` to tell apart. Leave it out."
            )
        if len(levels) > len(table) / 2:
            raise DataError(
                f"{table.name}: '{term}' has {len(levels):,} levels among {len(table):,} bills. "
                f"For `{keyword}`, give a column that many bills share."
            )
        return cls(keyword, columns, pd.Series(np.bincount(codes) / len(codes), levels))

    @property
    def name(self) -> str:
        return ":".join(self.columns)

    @property
    def levels(self) -> list[str]:
        return [":".join(level) for level in self.share.index]

    def codes(self, table: Table) -> np.ndarray:
        """Each bill's place among the levels. A level that the fit has not seen is refused."""
        codes = self.share.index.get_indexer(_labels(table, self.columns, self.keyword))
        rule = (
            f"the fit has no bills with this '{self.name}', so `{self.keyword}` gave it no effect"
        )
        remedy = (
            f"Give these rows the fitted level that is most like them: {first_few(self.levels)}."
        )
        table.refuse(codes < 0, self.columns[-1], rule, remedy)
        table.problems.raise_any()
        return codes


def absorbed_factors(table: Table, absorb: Names | None) -> list[Factor]:
    terms = names_in(absorb)
    if not all(isinstance(term, str) and term for term in terms):
        raise DataError(f'`absorb` is {absorb!r}. Give names of columns, such as "town,period".')
    factors = [Factor.learn(table, term, "absorb") for term in dict.fromkeys(terms)]
    if (count := sum(len(factor.share) for factor in factors)) > MOST_ABSORBED:
        largest = max(factors, key=lambda factor: len(factor.share))
        raise DataError(
            f"`absorb` has {count:,} levels, {len(largest.share):,} of them in '{largest.name}', "
            f"and takes at most {MOST_ABSORBED:,}. Use a coarser column. For an effect for each "
            'household, fit block-rate-panel with effects="fixed".'
        )
    return factors


def elasticity_factor(table: Table, column: str | None) -> Factor | None:
    if column is None:
        return None
    if not isinstance(column, str):
        raise DataError(f'`elasticity_by` is {column!r}. Give one column, such as "season".')
    factor = Factor.learn(table, column, "elasticity_by")
    if len(factor.share) > MOST_ELASTICITIES:
        raise DataError(
            f"{table.name}: '{column}' has {len(factor.share):,} levels, and `elasticity_by` takes "
            f"at most {MOST_ELASTICITIES}. Use a coarser column."
        )
    return factor


def absorbed_codes(factors: list[Factor], table: Table) -> np.ndarray | None:
    """[factor, bill]: each bill's levels, numbered through all the factors."""
    firsts = np.cumsum([0, *(len(factor.share) for factor in factors)])
    rows = [first + factor.codes(table) for first, factor in zip(firsts, factors, strict=False)]
    return np.array(rows) if rows else None


def indicators(codes: np.ndarray, levels: int = 0) -> "scipy.sparse.csr_array":
    """[bill, level]: a one for each level of each bill, from [factor, bill] codes."""
    bills = np.broadcast_to(np.arange(codes.shape[1]), codes.shape)
    shape = (codes.shape[1], max(levels, codes.max() + 1))
    return scipy.sparse.csr_array((np.ones(codes.size), (bills.ravel(), codes.ravel())), shape)


def unexplained(
    rows: np.ndarray, covariates: np.ndarray, absorbed: np.ndarray | None = None
) -> np.ndarray:
    """The residuals of each row of a [row, bill] array, on the covariates and absorbed levels."""
    rows = rows - rows.mean(1, keepdims=True)
    if absorbed is not None:  # the Frisch–Waugh–Lovell theorem
        dummies = indicators(absorbed)
        both = np.vstack([rows, covariates])
        inverse = np.linalg.pinv((dummies.T @ dummies).toarray(), 1e-10, hermitian=True)
        within = both - (dummies @ (inverse @ (both @ dummies).T)).T
        within[np.abs(within).max(1) <= 1e-8 * np.abs(both).max(1)] = 0
        rows, covariates = np.split(within, [len(rows)])
    return rows - np.linalg.lstsq(covariates.T, rows.T, rcond=None)[0].T @ covariates
