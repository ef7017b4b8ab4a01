"""One household's bill under a file in the Open Water Rate Specification."""

import re
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
import yaml

from demandzoo.models.block_rate.tariffs.formats.formulas import NotLinear, constant, evaluate
from demandzoo.models.block_rate.tariffs.formats.owrs import TIERED, RateFile, field_for
from demandzoo.models.block_rate.tariffs.schedules import FREE_LATER, JUMPS, Tariff, merged, scaled
from demandzoo.models.tables.errors import DataError, first_few, suggestion
from demandzoo.models.tables.files.cells import folded
from demandzoo.models.tables.ids import as_label
from demandzoo.models.tables.limits import within

_USE = Tariff(np.ones(1), np.empty(0), 0.0)
_MOST_DEPTH = 25
_BUDGET = re.compile(r"(\w+_)?budget|budget_(commodity|drought|sewer|wastewater)")
Cell = str | float


class Household(NamedTuple):
    """One row of the households, as a rate file sees it."""

    cell: Callable[[str], Cell | None]  # its value in a column, or None if there is no such column
    filled: Collection[str]  # the columns in which it has a value
    beats_field: Callable[[str], bool]  # whether such a column replaces a field of the same name


def tariff_of(file: RateFile, kind: str, household: Household) -> Tariff:
    """One household's bill, as a block tariff. `kind` is its customer class."""
    listed = file.listed_as(kind, file.classes) or kind
    rates = file.classes[listed]
    fields = file.fields(rates)
    if "bill" not in fields:
        file.refuse(rates, f"the class {kind} has no `bill` formula. Add one.")
    bill = _Bill(file, fields, household)
    tariff = merged(bill.named("bill", fields["bill"]))
    file.billed.setdefault(listed, set()).update(bill.used)
    price = tariff.price
    if not np.isfinite([*price, tariff.fixed]).all() or price.min() < 0 or not price.any():
        reason = "the bill has no finite, positive price for use. Leave these households out."
        file.refuse(fields["bill"], reason)
    if not price[1:].all():
        free = tariff.upper[price[1:] == 0][0]
        file.refuse(fields["bill"], f"use is free after {free:g} units. {FREE_LATER}")
    return tariff


class _Bill:
    """The evaluation of one class's `bill` formula for one household."""

    def __init__(self, file: RateFile, fields: dict[str, yaml.Node], household: Household) -> None:
        self.file = file
        self.fields = fields
        self.household = household
        self.known: dict[str, Tariff] = {}
        self.in_progress: list[str] = []  # the fields being worked out, to catch a circle
        self.used: set[str] = set()

    def _column(self, name: str, node: yaml.Node) -> Cell:
        value = self.household.cell(name)
        default = self.fields.get(folded(name))
        if value is None and isinstance(default, yaml.ScalarNode):
            self.used.add(folded(name))
            value = default.value
        if value is None:
            self.file.refuse(node, f"this needs '{name}'. Add it to the households as a column.")
        return value

    def chosen(self, node: yaml.Node) -> yaml.Node:
        """Follow `depends_on` to this household's entry."""
        file = self.file
        for _ in range(_MOST_DEPTH):
            if not isinstance(node, yaml.MappingNode):
                return node
            parts = file.fields(node)
            if not {"depends_on", "values"} <= set(parts):
                file.refuse(node, "a table here needs `depends_on` and `values`. Add them.")
            on = parts["depends_on"]
            names = list(map(file.text, on.value if isinstance(on, yaml.SequenceNode) else [on]))
            if "usage_ccf" in names:
                file.refuse(on, f"this depends on the use itself. {JUMPS}")
            if len(parts) > 2 or not isinstance(parts["values"], yaml.MappingNode):
                node = self.in_range(node, names)
                continue
            values = file.fields(parts["values"])
            key = "|".join(folded(as_label(self._column(name, on))) for name in names)
            if (listed := file.listed_as(key, values)) is None:
                file.refuse(
                    parts["values"],
                    f"a household has {'|'.join(names)} = '{key}', which is not "
                    f"listed.{suggestion(key, values)} Use one of: {first_few(values, 8)}.",
                )
            node = values[listed]
        file.refuse(node, "this refers to itself. Write the values out.")

    def in_range(self, node: yaml.Node, names: list[str]) -> yaml.Node:
        """The value for the last start that the household has reached, or else the first."""
        file = self.file
        parts = self.file.fields(node)
        starts = [x.value for key, x in parts.items() if key not in ("depends_on", "values")]
        values = parts["values"].value
        lists = len(starts) == len(names) == 1 and isinstance(parts["values"], yaml.SequenceNode)
        if not lists or not isinstance(starts[0], list) or not 0 < len(values) == len(starts[0]):
            reason = (
                "`depends_on` by ranges needs one column, a list of starts, and as many `values`."
            )
            file.refuse(node, f"{reason} Rewrite it in that form.")
        if not all(isinstance(start, yaml.ScalarNode) for start in starts[0]):
            file.refuse(node, "the starts of the ranges must be numbers. Mend them.")
        limits = [self.amount(start) for start in starts[0]]
        if (np.diff(limits) <= 0).any():
            file.refuse(node, "the starts of the ranges must rise. Put them in order.")
        reached = np.searchsorted(limits, self.named(names[0], node).fixed, side="right")
        return values[max(reached - 1, 0)]

    def _from_column(self, name: str, user: yaml.Node) -> Tariff:
        cell = self._column(name, user)
        value = pd.to_numeric(cell, errors="coerce")
        if not np.isfinite(value):
            self.file.refuse(user, f"this needs a number, and '{name}' is {cell!r}.")
        return constant(float(value))

    def _replacement(self, name: str, key: str) -> str | None:
        """The household's column that takes the place of a field, as it does in RateParser.

        A column cannot stand for a charge for use: it says what was paid, and not at what prices.
        """
        column = next((x for x in (folded(name), key) if x in self.household.filled), None)
        if column is None:
            return None
        words = self.file.reach(self.fields, key)
        if key == "bill" or "usage_ccf" in words:
            self.file.despite_columns.add(column)
            return None
        if not self.household.beats_field(column):
            return None
        self.file.from_columns.add(column)
        self.used |= words
        return column

    def named(self, name: str, user: yaml.Node) -> Tariff:
        """The charge that a name stands for: use, a column, or a field. Errors point at `user`."""
        if name == "usage_ccf":
            return _USE
        key = field_for(name, self.fields)
        if key is None:
            return self._from_column(name, user)
        if column := self._replacement(name, key):
            return self._from_column(column, user)
        if key in self.in_progress or len(self.in_progress) > _MOST_DEPTH:
            self.file.refuse(
                user,
                f"'{name}' is defined in terms of itself, or through too many other names. "
                "Write it out.",
            )
        if key not in self.known:
            self.in_progress.append(key)
            self.used.add(key)
            node = self.chosen(self.fields[key])
            node = (
                node.value[0]
                if isinstance(node, yaml.SequenceNode) and len(node.value) == 1
                else node
            )
            kind = folded(self.file.text(node))
            if kind in TIERED:
                self.known[key] = self.tiers(key, kind, node)
            else:
                self.known[key] = (
                    self.budget(node) if _BUDGET.fullmatch(key) else self.formula(node)
                )
            self.in_progress.pop()
        return self.known[key]

    def budget(self, node: yaml.Node) -> Tariff:
        """RateParser, the reference implementation, rounds each term before it adds them."""
        plain = self.formula(node)
        rounded = self.formula(node, whole_terms=True)
        self.file.budgets_differ |= plain.fixed != rounded.fixed
        return rounded if self.file.round_budgets else plain

    def formula(self, node: yaml.Node, whole_terms: bool = False) -> Tariff:
        """Evaluate arithmetic on charges. With `whole_terms`, each term of a sum is rounded."""
        text = self.file.text(node)
        try:
            return evaluate(text, lambda name: self.named(name, node), whole_terms)
        except DataError:
            raise
        except NotLinear:
            self.file.refuse(node, "this is not linear in use, so it is no block tariff.")
        except (SyntaxError, ValueError, ArithmeticError, RecursionError, MemoryError):
            self.file.refuse(
                node,
                f"{text[:80]!r} cannot be worked out. Use numbers, names, + - * /, min(a, b) and "
                "max(a, b). Inside [ ] or { }, put quotes round a formula that has a comma.",
            )

    def amount(self, node: yaml.Node, budget: str = "budget") -> float:
        """A tier's start or price: a formula, or a per cent of the field named by `budget`."""
        text = self.file.text(node)
        share = pd.to_numeric(text[:-1], errors="coerce") / 100 if text.endswith("%") else np.nan
        found = self.formula(node) if np.isnan(share) else scaled(self.named(budget, node), share)
        if found.price.any() or not np.isfinite(found.fixed):
            self.file.refuse(
                node, "a tier's start and price must be finite, and not depend on use."
            )
        return found.fixed

    def tiers(self, charge: str, kind: str, node: yaml.Node) -> Tariff:
        """The block tariff of a charge whose `kind` is "tiered" or "budget"."""
        lists = []
        for part in ("tier_starts", "tier_prices"):
            keys = [
                key for word in charge.split("_") for key in (f"{part}_{word}", f"{word}_{part}")
            ]
            if charge == "commodity_charge":
                keys.append(part)
            if (key := next((key for key in keys if key in self.fields), None)) is None:
                self.file.refuse(node, f"{charge} has tiers, and no `{part}` of its own. Add them.")
            if key in self.household.filled:
                self.file.despite_columns.add(key)
            listed = self.chosen(self.fields[key])
            lists.append(listed.value if isinstance(listed, yaml.SequenceNode) else [listed])
            within("blocks in a tariff", len(lists[-1]), self.file.name, "Merge some.")
        if len(lists[0]) != len(lists[1]) or not lists[0]:
            self.file.refuse(
                listed, f"there are {len(lists[0])} starts and {len(lists[1])} prices. Match them."
            )
        budgets = [
            key for word in charge.split("_") for key in (f"{word}_budget", f"budget_{word}")
        ]
        budget = next((key for key in budgets if key in self.fields), "budget")
        if not self.file.round_budgets:
            budget = "budget"
        starts, price = (np.array([self.amount(x, budget) for x in each]) for each in lists)
        # A tier's start is the first unit at its price. A budget's is the threshold itself.
        # A household whose budget falls short of an earlier start skips that tier.
        ends = np.maximum(starts - 1, 0)
        if kind == "budget":
            ends = np.maximum.accumulate(np.round(starts))
        if starts[0] > 1 or (np.diff(ends) < 0).any():
            rule = f"the starts must rise from 0, and are {first_few(np.round(starts, 2), 8)}"
            self.file.refuse(lists[0][0], f"{rule} for a household. Mend them, or leave it out.")
        ends = np.concatenate([[0], ends[1:], [np.inf]])
        wide = np.diff(ends) > 0
        return Tariff(price[wide], ends[1:][wide][:-1], 0.0)
