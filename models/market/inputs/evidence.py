"""Reading the table of evidence: margins, elasticities, diversion and figures from surveys."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.market.inputs.data import Agents, Evidence, Markets, padded, size_groups
from demandzoo.models.tables.errors import DataError, suggestion
from demandzoo.models.tables.files.cells import folded, id_key
from demandzoo.models.tables.filters import picked_rows
from demandzoo.models.tables.ids import as_label
from demandzoo.models.tables.table import Table


class _Kind(NamedTuple):
    other: str  # what the column `other` holds, or nothing
    least: float  # of the value
    most: float
    example: str


_PRODUCTS = "a condition on the products, or 'outside'"
_TRAIT = "a column of the agents"
_GROUP = "a condition on the agents"
_FRACTION = "a fraction, such as 0.35 for 35%"
KINDS = {
    "margin": _Kind("", 0, 1, _FRACTION),
    "elasticity": _Kind("", -np.inf, 0, "a negative number, such as -2.5"),
    "diversion": _Kind(_PRODUCTS, 0, 1, _FRACTION),
    "second_choice": _Kind(_PRODUCTS, 0, 1, _FRACTION),
    "buyer_mean": _Kind(_TRAIT, -np.inf, np.inf, "a number"),
    "share": _Kind(_GROUP, 0, 1, _FRACTION),
}


class _Row(NamedTuple):
    """What one row of evidence picks. Arrays follow the tables of products and agents."""

    kind: str
    products: np.ndarray
    others: np.ndarray
    agents: np.ndarray
    to_outside: bool = False


def _text(row: Table, column: str) -> str:
    return "" if column not in row or pd.isna(cell := row[column].iloc[0]) else as_label(cell)


@contextmanager
def _blaming(row: Table, column: str) -> Iterator[None]:
    """Record an error in the block as a problem with this cell, and then pass it on."""
    try:
        yield
    except DataError as error:
        rule, _, remedy = str(error).partition(". ")
        row.refuse(np.array([True]), column, rule.rstrip("."), remedy)
        raise


def labels_of(table: Table) -> list[str]:
    """A name for each row, such as "margin on line 2"."""
    kinds = map(_kind_in, table["kind"])
    return [f"{kind} on {table.unit} {at}" for kind, at in zip(kinds, table.places, strict=True)]


def _kind_in(cell: object) -> str:
    return id_key(str(cell)).replace(" ", "_").replace("-", "_")


@dataclass(frozen=True)
class EvidenceReader:
    """The tables that rows of evidence refer to."""

    products: Table
    market: np.ndarray  # of each product
    people: Table | None
    agents: dict[str, Agents]
    owned: bool

    def _kind(self, row: Table) -> str:
        kind = _kind_in(_text(row, "kind"))
        if kind not in KINDS:
            choices = f"{suggestion(kind, KINDS)} Choose among: {', '.join(KINDS)}."
            raise DataError(f"this is not a known kind of evidence.{choices}")
        if kind == "margin" and not self.owned:
            raise DataError("a margin needs to know who sets prices. Give `firm_ids`.")
        if KINDS[kind].other in (_TRAIT, _GROUP) and self.people is None:
            raise DataError("this needs a table of consumers. Give `agents`.")
        return kind

    def _picked(self, condition: str, column: str) -> np.ndarray:
        if not condition:
            raise DataError("it picks no product. Give a condition, such as firm_ids == 3, or all.")
        if folded(condition) == "all":
            return np.ones(len(self.products), bool)
        return picked_rows(self.products.afresh(), condition, column)

    def _with_others(self, found: _Row, other: str) -> _Row:
        if folded(other) == "outside":
            return found._replace(others=~found.products, to_outside=True)
        others = self._picked(other, "other")
        if (others & found.products).any():
            raise DataError("it picks some of `products` too. Name only where their sales go.")
        if not set(self.market[others]) & set(self.market[found.products]):
            raise DataError("it is in no market that `products` is in. Check both conditions.")
        return found._replace(others=others)

    def _with_agents(self, found: _Row, other: str) -> _Row:
        assert self.people is not None
        people = self.people.afresh()
        if KINDS[found.kind].other == _TRAIT:
            traits = people.numbers(other)
            people.problems.raise_any()
            return found._replace(agents=traits)
        members = picked_rows(people, other, "other")
        if not any(members[self.agents[name].rows].any() for name in self.market[found.products]):
            raise DataError("no such agent is in a market of `products`. Check both conditions.")
        return found._replace(agents=1.0 * members)

    def _with_other(self, found: _Row, other: str) -> _Row:
        wanted = KINDS[found.kind].other
        if not wanted and other:
            raise DataError(f"{found.kind} has no use for this. Leave it empty.")
        if not wanted:
            return found
        if not other:
            raise DataError(f"{found.kind} needs this. Give {wanted}.")
        return (self._with_others if wanted == _PRODUCTS else self._with_agents)(found, other)

    def _row(self, row: Table, value: float) -> _Row:
        with _blaming(row, "kind"):
            kind = self._kind(row)
        with _blaming(row, "value"):
            if value < KINDS[kind].least or value > KINDS[kind].most:
                raise DataError(f"no {kind} can have this value. Give {KINDS[kind].example}.")
        with _blaming(row, "products"):
            products = self._picked(_text(row, "products"), "products")
        nobody = np.zeros(len(self.people or ()))
        found = _Row(kind, products, np.zeros_like(products), nobody)
        with _blaming(row, "other"):
            return self._with_other(found, _text(row, "other"))

    def _by_agent(self, rows: list[_Row], width: int) -> np.ndarray:
        """[market, agent, figure]."""
        markets = list(dict.fromkeys(self.market))
        by_agent = np.zeros((len(markets), width, len(rows)))
        if self.people is not None:
            traits = np.column_stack([row.agents for row in rows])
            for number, name in enumerate(markets):
                in_table = self.agents[name].rows
                by_agent[number, : len(in_table)] = traits[in_table]
        return by_agent

    def read(self, table: Table, data: Markets, sizes: np.ndarray) -> Evidence:
        """The evidence as arrays. `sizes` are the markets' weights in a row that spans several."""
        value = table.numbers("value")
        sd = table.numbers("sd")
        remedy = "Give the figure's standard error, or how far off you think it may be."
        table.refuse(sd <= 0, "sd", "this is not positive", remedy)
        rows = []
        if table.has("kind") and table.has("products"):
            for number in range(len(table)):
                with suppress(DataError):  # it is on record
                    rows.append(self._row(table.take(np.array([number])), value[number]))
        table.problems.raise_any()
        if (repeats := table.frame.duplicated().to_numpy()).any():
            table.problems.notes.append(
                f"{table.name}: {table.unit} {table.places[repeats][0]} repeats an earlier one, "
                "and counts as a second measurement."
            )
        sold = data.arrays.sold
        products, others = (
            padded(1.0 * np.column_stack(picks), data.slots, sold.shape)
            for picks in ([row.products for row in rows], [row.others for row in rows])
        )
        spanned = np.flatnonzero(products.any((1, 2)))
        return Evidence(
            value=value,
            sd=sd,
            products=products,
            others=others,
            agents=self._by_agent(rows, data.arrays.weight.shape[1]),
            to_outside=np.array([row.to_outside for row in rows]),
            sizes=sizes[spanned] / sizes[spanned].mean(),
            kinds=tuple(row.kind for row in rows),
            groups=size_groups(sold, spanned),
        )
