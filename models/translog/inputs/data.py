"""A household survey as the arrays that the program takes."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.kernels.layouts import STATIC, Regimes
from demandzoo.models.tables.errors import DataError, Routine, first_few
from demandzoo.models.tables.table import Table

ROUGHLY = 0.02
"""Shares that add to one within this much are rescaled."""
_ROUNDING = 1e-5  # as in a file of single precision; not worth a note


class Typical(NamedTuple):
    """Averages and spreads of the fitted table. They centre the model and scale its priors."""

    log_prices: np.ndarray  # [good]
    demographics: np.ndarray  # [demographic]
    demographic_sd: np.ndarray
    share_spread: np.ndarray  # [good − 1, good − 1], a covariance that treats all goods alike


class Zeros(NamedTuple):
    """Where the zeros are."""

    row: np.ndarray  # [zero]
    good: np.ndarray  # [zero]
    by_good: np.ndarray  # [good, slot]: each good's rows, padded with the number of rows
    regimes: tuple[Regimes, ...]


@dataclass(frozen=True, eq=False)
class Survey:
    """`model.data`. To generate data, use `data._replace(shares=None)`."""

    shares: np.ndarray  # [household, good]
    log_prices: np.ndarray  # [household, good]: log(price/budget), less its mean
    demographics: np.ndarray  # [household, demographic], standardised
    zeros: Zeros
    typical: Typical
    linear: bool = field(metadata=STATIC)
    tobit: bool = field(metadata=STATIC)
    local: bool = field(metadata=STATIC)
    student: bool = field(default=False, metadata=STATIC)
    engel_scales: np.ndarray | None = None  # [power], under EASI: one over that power of y's sd
    curved_at: np.ndarray | None = (
        None  # [good], under coherency="mean": the shares of all spending
    )

    @property
    def unconstrained(self) -> bool:
        """Whether no coherency is imposed."""
        return self.tobit and self.local and self.curved_at is None

    def _replace(self, **changes: object) -> "Survey":
        """A copy with these fields changed. New `shares` bring their own `zeros`."""
        fields = vars(self).copy()
        fields.update(changes)
        if "zeros" in changes or fields["shares"] is None or fields["shares"] is self.shares:
            return Survey(**fields)
        try:
            shares = np.asarray(fields["shares"])
        except TypeError:
            raise DataError(
                "The zeros of `shares` set the size of the site 'gap', so new `shares` cannot be "
                "traced. Replace them outside `jit`, `vmap` and `grad`."
            ) from None
        if shares.shape != (shape := np.shape(fields["log_prices"])):
            raise DataError(f"`shares` has shape {shares.shape}. Give it the prices', {shape}.")
        return Survey(**fields)._replace(zeros=zeros_of(shares))


def zeros_of(shares: np.ndarray, padded: bool = False) -> Zeros:
    """With `padded`, the shapes depend only on the size of the survey and its count of zeros."""
    zero = shares == 0
    goods = shares.shape[1]
    by_good = np.sort(np.where(zero.T, np.arange(len(zero)), len(zero)), axis=1)
    row, good = np.nonzero(zero)
    if padded:
        by_row = Regimes(np.where(zero, np.arange(goods), goods).T, np.ones(len(zero)))
        return Zeros(row, good, by_good, (by_row,))
    patterns, counts = np.unique(zero[zero.any(1)], axis=0, return_counts=True)
    listed = np.sort(np.where(patterns, np.arange(goods), goods), axis=1)
    sizes = patterns.sum(1)
    # Many regimes go in groups of similar size, so that little work is spent on padding.
    group = np.ceil(np.log(np.maximum(sizes, 3)) / np.log(1.45)) * (len(sizes) > 200)
    regimes = tuple(
        Regimes(listed[group == g, : sizes[group == g].max()].T.copy(), counts[group == g] * 1.0)
        for g in np.unique(group)
    )
    return Zeros(row, good, by_good[:, : max(zero.sum(0).max(), 1)].copy(), regimes)


def typical_of(shares: np.ndarray, log_prices: np.ndarray, demographics: np.ndarray) -> Typical:
    variance = np.maximum(shares.var(0), 1e-4 * shares.mean(0) ** 2)
    spread = np.diag(variance) - np.outer(variance, variance) / variance.sum()
    return Typical(log_prices.mean(0), demographics.mean(0), demographics.std(0), spread[:-1, :-1])


@dataclass(frozen=True)
class Columns:
    """Which columns hold what."""

    amounts: list[str]
    are_shares: bool
    prices: list[str]
    budget: str | None
    logs: bool
    fill_by: str | None
    weights: str | None = None

    def read_weights(self, table: Table) -> np.ndarray:
        if self.weights is None:
            return np.ones(len(table))
        weights = table.numbers(self.weights, "weights")
        remedy = "Correct it, or leave the household out with `where`."
        table.refuse(weights <= 0, self.weights, "the weight is not positive", remedy)
        return weights

    def read_amounts(self, table: Table) -> np.ndarray:
        keyword = "shares" if self.are_shares else "spending"
        amounts = np.column_stack([table.numbers(name, keyword) for name in self.amounts])
        for name, column in zip(self.amounts, amounts.T, strict=True):
            table.refuse(column < 0, name, "the amount is negative", "Correct it, or leave it out.")
        remedy = "Leave those households out, with `where`."
        table.refuse((amounts == 0).all(1), self.amounts[0], "no good is bought", remedy)
        return amounts

    def read_budget(self, table: Table, amounts: np.ndarray | None) -> np.ndarray:
        """Log budgets. Without a column they are total spending, or one."""
        if self.budget is None and self.are_shares:
            return np.zeros(len(table))
        if self.budget is None:
            total = (self.read_amounts(table) if amounts is None else amounts).sum(1)
            return np.log(np.where(total > 0, total, np.nan))
        return self._logs(table, self.budget, table.numbers(self.budget, "budget"))

    def _logs(self, table: Table, name: str, values: np.ndarray) -> np.ndarray:
        if self.logs:
            remedy = "If the column is in levels, leave `log_prices` off."
            table.refuse(np.abs(values) > 50, name, "this is too large for a logarithm", remedy)
            return values
        remedy = "If prices and budget are logarithms, set `log_prices`."
        table.refuse(values <= 0, name, "the value is not positive", remedy)
        return np.log(np.where(values > 0, values, np.nan))

    def read_prices(self, table: Table, amounts: np.ndarray | None, notes: list[str]) -> np.ndarray:
        """Log prices. One that is missing for an unbought good may be filled from its group."""
        columns = []
        for k, name in enumerate(self.prices):
            values = table.numbers(name, "prices", blanks=True)
            if name not in table:
                columns.append(values)
                continue
            unbought = np.ones(len(table), bool) if amounts is None else amounts[:, k] == 0
            blank = table[name].isna().to_numpy()
            table.refuse(blank & ~unbought, name, "a bought good has no price", "Fill it in.")
            missing = unbought & (blank | ((values == 0) & (not self.logs)))
            logs = self._logs(table, name, np.where(missing, np.nan, values))
            if missing.any() and self.fill_by is None:
                table.refuse(
                    missing,
                    name,
                    "a good that was not bought has no price, and the model needs the price faced",
                    "Set `fill_prices` to a column such as region, to use its groups' averages.",
                )
            elif missing.any() and self.fill_by is not None:
                groups = table.labels(self.fill_by, "fill_prices")
                logs = np.where(missing, pd.Series(logs).groupby(groups).transform("mean"), logs)
                rule = f"nobody with the same '{self.fill_by}' has a price"
                table.refuse(missing & np.isnan(logs), name, rule, "Fill from wider groups.")
                notes.append(
                    f"Filled {missing.sum():,} missing prices in '{name}' with the geometric mean "
                    f"for the same '{self.fill_by}'. The intervals treat them as known."
                )
            columns.append(logs)
        return np.column_stack(columns)

    def shares_of(
        self, table: Table, amounts: np.ndarray, log_budget: np.ndarray, notes: list[str]
    ) -> np.ndarray:
        total = amounts.sum(1)
        whole = total if self.are_shares else total / np.exp(log_budget)
        if self.are_shares and np.isfinite(total).any() and abs(np.nanmedian(total) - 100) < 10:
            whole = total / 100
            notes.append(
                Routine(f"The shares are in per cent; all {len(total):,} rows were rescaled.")
            )
        off = np.abs(whole - 1)
        far = (np.abs(whole - 1) > ROUGHLY + 1e-9) & (total > 0)
        table.refuse(
            far,
            " + ".join(self.amounts),
            f"the shares add to {first_few(f'{x:.3g}' for x in whole[far][:5])}, not to one",
            "List every good in the budget, adding one for all other spending if need be.",
        )
        if rough := (off > _ROUNDING).sum():
            notes.append(
                Routine(
                    f"Rescaled {rough:,} rows whose shares were off one by up to {off.max():.2g}."
                )
            )
        for name in np.array(self.amounts)[(amounts == 0).all(0)]:
            table.problems.append(f"{table.name}: nobody buys '{name}'. Leave that good out.")
        return amounts / np.where(total > 0, total, np.nan)[:, None]


def real_spending(data: Survey) -> np.ndarray:
    """The log budget over a price index with the mean shares, less its mean."""
    return -data.log_prices @ data.shares.mean(0)


def data_warnings(data: Survey, goods: list[str]) -> list[str]:
    """A least-squares look at the data, before any time is spent on sampling."""
    x = data.log_prices
    relative = x[:, :-1] - x[:, -1:] if data.linear else x
    fixed = np.column_stack([np.ones(len(x)), data.demographics])
    left = relative - fixed @ np.linalg.lstsq(fixed, relative, rcond=None)[0]
    warnings = []
    if (np.linalg.svd(left, compute_uv=False) > 1e-6 * len(x) ** 0.5).sum() < left.shape[1]:
        warnings.append(
            "Some prices do not vary apart from the others, the budget and the demographics, so "
            "part of beta rests on its prior and on functional form. Add data with other prices."
        )
    if names := inelastic_goods(data, goods):
        warnings.append(
            f"The data contradict virtual prices: the shares of {', '.join(names)} rise with their "
            "own prices, so demand looks inelastic, and virtual prices need elastic demand for any "
            'good with zeros. The price effects will be forced towards zero. Use corners="tobit".'
        )
    return warnings


def inelastic_goods(data: Survey, goods: list[str], by: float = 3) -> list[str]:
    """Goods with zeros whose share rises with their own price, `by` robust standard errors."""
    if data.tobit:
        return []
    design = np.column_stack([data.log_prices, np.ones(len(data.shares)), data.demographics])
    own = np.eye(len(goods), design.shape[1])
    if data.engel_scales is not None:  # a rise in one price, at the same real spending
        powers = real_spending(data)[:, None] ** np.arange(2, len(data.engel_scales) + 1)
        design = np.column_stack([design, powers])
        own = np.eye(len(goods)) - data.shares.mean(0)[:, None]
        own = np.pad(own, ((0, 0), (0, design.shape[1] - len(goods))))
    weights = np.linalg.pinv(design, rcond=1e-8)
    coefficients = weights @ data.shares
    residuals = data.shares - design @ coefficients
    errors = np.linalg.norm(own @ weights * residuals.T, axis=1)
    errors *= (len(design) / max(len(design) - design.shape[1], 1e-30)) ** 0.5
    rising = (np.diag(own @ coefficients) > by * errors + 1e-9) & (data.shares == 0).any(0)
    return [good for good, flagged in zip(goods, rising, strict=True) if flagged]
