"""The households of a survey, as its questions need them. Nothing here loads JAX."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.answers.results import Groups
from demandzoo.models.common.inputs import Data, Inputs
from demandzoo.models.tables.errors import DataError
from demandzoo.models.tables.ids import names_in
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

    def groups(self, by: str | None) -> Groups:
        for column in [by, *names_in(by)]:
            if self.table.header(column) in self.varying:
                raise DataError(
                    f"`by` names '{column}', which differs between the rows of one household. "
                    "Give a column that has one value for each household."
                )
        return Groups.of(self.table, by)


class SurveyInputs(Inputs[Data]):
    households: Households
    goods: pd.Index

    @property
    def rows(self) -> int:
        return len(self.households.table)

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
        note = f"{table.name} has no column '{column}', so its rows count alike."
        table.problems.notes.append(note)
        return np.ones(len(table))
    return read_weights(table, column)


def describe_goods(columns: dict[str, np.ndarray], goods: pd.Index) -> str:
    """A table of figures by good, for `describe`."""
    table = pd.DataFrame(columns, goods).rename_axis(None)
    return table.to_string(float_format="{:.3f}".format, max_rows=60)
