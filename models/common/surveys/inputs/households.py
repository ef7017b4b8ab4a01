"""The households of a survey, as its questions need them. Nothing here loads JAX."""

import re
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.answers.results import Groups
from demandzoo.models.common.inputs import Data, Inputs
from demandzoo.models.common.surveys.inputs.groupings import group_means
from demandzoo.models.common.surveys.inputs.structure import Situation, StructureReader
from demandzoo.models.tables.errors import DataError, Routine
from demandzoo.models.tables.filters import picked_rows
from demandzoo.models.tables.formulas import Design
from demandzoo.models.tables.ids import Amounts, Names, amounts_by, is_by_id, names_in
from demandzoo.models.tables.table import Source, Table


class Households(NamedTuple):
    """The fitted households, or others that a question is about."""

    table: Table  # one row a household
    data: Any  # what the program takes, without the outcomes
    log_prices: np.ndarray  # [household, good], in the units of the table
    log_budget: np.ndarray
    weights: np.ndarray
    notes: list[str]
    varying: tuple[str, ...] = ()  # the columns of a long table that differ within a household

    def require_constant(self, columns: Iterable[str | None], keyword: str) -> None:
        require_constant(self.table, self.varying, columns, keyword)

    def groups(self, by: Names | None) -> Groups:
        self.require_constant([str(by), *names_in(by)], "by")
        return Groups.of(self.table, by)

    def numbers(self, text: str, keyword: str, positive: bool = False) -> np.ndarray:
        """A column, or arithmetic on columns such as "sqrt(size)"."""
        table = self.table.afresh()
        if text in table or re.fullmatch(r"[\w ]*", str(text)):
            self.require_constant([text], keyword)
            values = table.numbers(text, keyword)
        else:
            design, matrix = Design.learn(f"0 + I({text})", keyword, table)
            self.require_constant(design.columns, keyword)
            if matrix.shape[1] != 1:
                raise DataError(f"`{keyword}` is {text!r}. Give one number for each household.")
            values = matrix[:, 0]
        if positive:
            remedy = f"Give `{keyword}` in levels, such as the number of members."
            table.refuse(values <= 0, text, "this is not positive", remedy)
        table.problems.raise_any()
        return values


def require_constant(
    table: Table, varying: Collection[str], columns: Iterable[str | None], keyword: str
) -> None:
    """Refuse the columns of a long table that are among those `varying` within a household."""
    for column in columns:
        if table.header(column) in varying:
            raise DataError(
                f"`{keyword}` names '{column}', which differs between the rows of one household. "
                "Give a column that has one value for each household."
            )


class SurveyInputs(Inputs[Data]):
    households: Households
    goods: pd.Index
    shares: np.ndarray  # [household, good], of the budget
    structure_reader: StructureReader
    situation: Situation
    design: Design  # the formula for what shifts tastes
    modelled_columns: list[str]  # those of the amounts bought, the prices and the weights

    @property
    def rows(self) -> int:
        return len(self.households.table)

    @property
    def log_price_index(self) -> np.ndarray:
        """Each household's, with the mean shares as weights. An outside good's price is one."""
        weights = self.households.weights
        log_prices = self.households.log_prices
        centred = log_prices - np.average(log_prices, 0, weights)
        return centred @ np.average(self.shares, 0, weights)

    def is_in_logs(self, column: str) -> bool:
        """Whether this is the column of budgets, and holds their logarithms."""
        header = self.households.table.header
        is_budget = self.options["budget"] and header(column) == header(self.options["budget"])
        return bool(is_budget and self.options.get("log_prices"))

    def terms_after(
        self, table: Table, change: Amounts, where: str | None, kind: str, notes: list[str]
    ) -> np.ndarray:
        """The formula's matrix, once these amounts are added to columns, in the rows that match.

        `kind` is "demographic" or "covariate", which begins the names of the keywords.
        """
        table = table.afresh()
        columns = self.design.columns
        if not columns:
            raise DataError(f"The fit has no `{kind}s` to change. Fit again with some.")
        if not is_by_id(change):
            raise DataError(f"Give `{kind}_change` by column, as in {columns[0]}=1.")
        amounts = amounts_by(change, columns, f"{kind}_change", notes)
        rows = True if where is None else picked_rows(table, where, f"{kind}_where")
        for column, amount in zip(columns, amounts, strict=True):
            if amount and table.header(column) == table.header(self.options["slopes_by"]):
                raise DataError(
                    f"`{kind}_change` names '{column}', which is `slopes_by`, and a household "
                    "cannot change its group. Compare the groups with `by`."
                )
            if amount:
                table = table.with_column(column, table.numbers(column) + rows * amount)
        table.problems.raise_any()
        return self.design.matrix(table)

    def others(self, households: Source, weighted: bool) -> Households:
        """Read another table, on the fitted one's scale. Its weights count if `weighted`."""
        raise NotImplementedError

    def held_fixed(self) -> list[str]:
        """A warning for each price or budget that a formula reads, and that so cannot move."""
        raise NotImplementedError


def read_weights(table: Table, column: str | None) -> np.ndarray:
    """Each row's survey weight."""
    if column is None:
        return np.ones(len(table))
    weights = table.numbers(column, "weights")
    remedy = "Correct it, or leave the household out with `where`."
    table.refuse(weights <= 0, column, "the weight is not positive", remedy)
    return weights


def weights_if_present(table: Table, column: str | None) -> np.ndarray:
    """The weights of a table that a question is about, which need not have any."""
    if column is not None and column not in table:
        note = f"{table.name} has no column '{column}', so its rows have equal weights."
        table.problems.notes.append(note)
        return np.ones(len(table))
    return read_weights(table, column)


def averaged_prices(
    log_prices: np.ndarray, codes: np.ndarray, column: str, table: Table
) -> np.ndarray:
    """Each log price, replaced by its mean in the rows with the same code."""
    table.problems.notes.append(
        Routine(f"Each price was replaced by its geometric mean for the same '{column}'.")
    )
    return group_means(log_prices, codes)


def describe_goods(columns: dict[str, np.ndarray], goods: pd.Index) -> str:
    """A table of figures by good, for `describe`."""
    table = pd.DataFrame(columns, goods).rename_axis(None)
    return table.to_string(float_format="{:.3f}".format, max_rows=60)
