"""Reading shares, prices, budgets and weights from the columns of a table of households."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from demandzoo.models.common.surveys.inputs.groupings import group_means
from demandzoo.models.common.surveys.inputs.households import averaged_prices
from demandzoo.models.tables.errors import Routine, first_few
from demandzoo.models.tables.ids import Names, names_in
from demandzoo.models.tables.table import Table

_WHOLE_SAMPLE = "all"
_SUM_TOLERANCE = 0.02
"""Shares that add to one within this much are rescaled."""
_ROUNDING = 1e-5  # as in a file of single precision; not worth a note


@dataclass(frozen=True)
class Columns:
    """Which columns hold what."""

    amounts: list[str]
    are_shares: bool
    prices: list[str]
    budget: str | None
    logs: bool  # whether prices and budget are logarithms already
    fill_by: Names | None  # the columns whose groups fill missing prices
    average_by: str | None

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
            values = table.with_errors_as_blanks().numbers(name, "prices", blanks=True)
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
            elif missing.any():
                logs = self._filled(table, name, logs, missing, notes)
            columns.append(logs)
        log_prices = np.column_stack(columns)
        if self.average_by is None:
            return log_prices
        codes = pd.factorize(table.labels(self.average_by, "average_prices"))[0]
        return averaged_prices(log_prices, codes, self.average_by, table)

    def _fillings(self, table: Table) -> dict[str, np.ndarray]:
        """The groups that fill prices, finest first, by how a note names them.

        Each column is crossed with the wider ones, since villages may be numbered within regions.
        """
        is_one_name = isinstance(self.fill_by, str) and self.fill_by in table  # commas and all
        names = [str(self.fill_by)] if is_one_name else names_in(self.fill_by)
        columns = [name for name in names if name in table or name != _WHOLE_SAMPLE]
        labels = pd.DataFrame({name: table.labels(name, "fill_prices") for name in columns})
        if len(columns) > 1 and labels.iloc[:, -1].nunique() == len(labels.drop_duplicates()):
            columns.reverse()  # the finest came last
        fillings = {
            f"for the same '{name}'": labels.groupby(columns[place:]).ngroup().to_numpy()
            for place, name in enumerate(columns)
        }
        if len(columns) < len(names):
            fillings["of the whole table"] = np.zeros(len(table), int)
        return fillings

    def _filled(
        self, table: Table, name: str, logs: np.ndarray, missing: np.ndarray, notes: list[str]
    ) -> np.ndarray:
        """The log prices, each `missing` one from the finest group in which some are known."""
        filled = logs.copy()
        counts: list[str] = []
        source = ""
        for source, codes in self._fillings(table).items():
            means = group_means(logs, codes)
            rows = missing & np.isnan(filled) & ~np.isnan(means)
            filled[rows] = means[rows]
            if rows.any():
                what = (
                    "with that" if counts else f"missing prices in '{name}' with the geometric mean"
                )
                counts.append(f"{rows.sum():,} {what} {source}")
        rule = f"nobody {source.replace('for', 'with', 1)} has a price"
        remedy = f"Fill from wider groups: add a column, or {_WHOLE_SAMPLE}, to `fill_prices`."
        table.refuse(missing & np.isnan(filled), name, rule, remedy)
        notes.append(f"Filled {', and '.join(counts)}. The intervals treat them as known.")
        return filled

    def shares_of(
        self, table: Table, amounts: np.ndarray, log_budget: np.ndarray, notes: list[str]
    ) -> np.ndarray:
        """Budget shares that add to exactly one. Rows that are far from doing so are refused."""
        total = amounts.sum(1)
        share_sums = total if self.are_shares else total / np.exp(log_budget)
        if self.are_shares and np.isfinite(total).any() and abs(np.nanmedian(total) - 100) < 10:
            share_sums = total / 100
            notes.append(
                Routine(f"The shares are in per cent; all {len(total):,} rows were rescaled.")
            )
        off = np.abs(share_sums - 1)
        far = (off > _SUM_TOLERANCE + 1e-9) & (total > 0)
        table.refuse(
            far,
            " + ".join(self.amounts),
            f"the shares add to {first_few(f'{x:.3g}' for x in share_sums[far][:5])}, not to one",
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
