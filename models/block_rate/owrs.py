"""Tariffs in the Open Water Rate Specification.

The YAML is read as a tree of text with line numbers, and builds no object. A formula is parsed as
arithmetic on charges that are piecewise linear in use, so a bill comes out as a block tariff.
"""

import ast
import functools
import re
from collections.abc import Callable, Collection
from typing import NoReturn

import numpy as np
import pandas as pd
import yaml

from demandzoo.models.block_rate.tariffs import Tariff
from demandzoo.models.tables.errors import DataError, Routine, first_few, suggestion
from demandzoo.models.tables.files.cells import folded, id_key
from demandzoo.models.tables.limits import within
from demandzoo.models.tables.table import Table, as_label

DEFAULT_CLASS = "RESIDENTIAL_SINGLE"
_USE = Tariff(np.ones(1), np.empty(0), 0.0)
_MOST_DEPTH = 25


def _tree(text: str, name: str) -> yaml.Node | None:
    depth = aliases = 0
    try:
        for event in yaml.parse(text, yaml.SafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(
                event, yaml.CollectionEndEvent
            )
            aliases += isinstance(event, yaml.AliasEvent)
            within("levels of YAML nesting", depth, name, "Flatten it.")
            within("YAML aliases", aliases, name, "Write the values out.")
        return yaml.compose(text, yaml.SafeLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        line = mark.line + 1 if mark else text.count("\n", 0, getattr(error, "position", 0)) + 1
        reason = getattr(error, "problem", None) or getattr(error, "reason", "")
        raise DataError(
            f"{name}, line {line}: this is not valid YAML ({reason}). Mend that line."
        ) from None


def _constant(value: float) -> Tariff:
    return Tariff(np.zeros(1), np.empty(0), value)


def _added(one: Tariff, other: Tariff) -> Tariff:
    upper = np.union1d(one.upper, other.upper)
    prices = (
        each.price[np.searchsorted(each.upper, np.append(upper, np.inf))] for each in (one, other)
    )
    return Tariff(next(prices) + next(prices), upper, one.fixed + other.fixed)


def _scaled(charge: Tariff, factor: float) -> Tariff:
    return Tariff(charge.price * factor, charge.upper, charge.fixed * factor)


def _spelling(key: str) -> list[str]:
    return [id_key(part) for part in key.split("|")]


@functools.lru_cache(1024)
def _parsed(formula: str) -> ast.expr:
    return ast.parse(" ".join(formula.split()), mode="eval").body


Cell = str | float


class RateFile:
    """One file. `tariff` works out one household's bill."""

    def __init__(self, text: str, name: str) -> None:
        self.name, self._maps = name, dict[int, dict[str, yaml.Node]]()
        self.respelt: dict[str, str] = {}  # households' values, and the keys they were read as
        root = _tree(text, name)
        self.top = self.fields(root) if isinstance(root, yaml.MappingNode) else {}
        if "rate_structure" not in self.top:
            raise DataError(f"{name}, line 1: there is no `rate_structure`. Give an OWRS file.")
        self.classes = self.fields(self.top["rate_structure"])

    def refuse(self, node: yaml.Node, reason: str) -> NoReturn:
        raise DataError(f"{self.name}, line {node.start_mark.line + 1}: {reason}")

    def fields(self, node: yaml.Node) -> dict[str, yaml.Node]:
        """A mapping by folded key. Keys stay text, so `no` is not false and `1` is not a number."""
        if id(node) not in self._maps:
            if not isinstance(node, yaml.MappingNode):
                self.refuse(node, "names with values were expected here. Check the indentation.")
            found: dict[str, yaml.Node] = {}
            for key, value in node.value:
                name = "|".join(map(folded, self.text(key).split("|")))
                if name == "<<":
                    self.refuse(key, "merge keys are not part of OWRS. Write the values out.")
                if name in found and not (
                    isinstance(value, yaml.ScalarNode) and value.value == found[name].value
                ):
                    self.refuse(key, f"the key '{key.value}' appears twice. Keep one.")
                found[name] = value
            self._maps[id(node)] = found
        return self._maps[id(node)]

    def listed_as(self, value: str, keys: Collection[str]) -> str | None:
        """The key for a households' value: itself, or else the only other spelling of it."""
        if folded(value) in keys:
            return folded(value)
        alike = [key for key in keys if _spelling(key) == _spelling(value)]
        if len(alike) != 1:
            return None
        self.respelt[value] = alike[0]
        return alike[0]

    def text(self, node: yaml.Node) -> str:
        if not isinstance(node, yaml.ScalarNode):
            self.refuse(node, "one value was expected here, and there is a list or a table.")
        return node.value.strip()

    def tariff(self, kind: str, cell: Callable[[str], Cell | None]) -> Tariff:
        """`cell` gives a household's value in a column, or None if there is no such column."""
        rates = self.classes[self.listed_as(kind, self.classes) or kind]
        fields = self.fields(rates)
        if "bill" not in fields:
            self.refuse(rates, f"the class {kind} has no `bill` formula. Add one.")
        price, upper, fixed = _Bill(self, fields, cell).named("bill", fields["bill"])
        price = price.round(12)
        ours = "The model needs increasing blocks, so leave these households out."
        if not np.isfinite([*price, fixed]).all() or price[0] < 0 or not price.any():
            self.refuse(fields["bill"], f"the bill has no finite, positive price for use. {ours}")
        if (falls := np.diff(price) < 0).any():
            listed = next(
                (node for key, node in fields.items() if "tier_prices" in key), fields["bill"]
            )
            self.refuse(listed, f"the price falls after {upper[falls][0]:g} units. {ours}")
        rises = np.diff(price) > 0
        return Tariff(price[np.append(rises, True)], upper[rises], fixed)


class _Bill:
    def __init__(
        self, file: RateFile, fields: dict[str, yaml.Node], cell: Callable[[str], Cell | None]
    ) -> None:
        self.file, self.fields, self.cell = file, fields, cell
        self.known: dict[str, Tariff] = {}
        self.open: list[str] = []

    def _column(self, name: str, node: yaml.Node) -> Cell:
        if (value := self.cell(name)) is None:
            self.file.refuse(node, f"this needs '{name}'. Add it to the households as a column.")
        return value

    def chosen(self, node: yaml.Node) -> yaml.Node:
        """Follow `depends_on` to this household's entry."""
        file = self.file
        for _ in range(_MOST_DEPTH):
            if not isinstance(node, yaml.MappingNode):
                return node
            parts = file.fields(node)
            if set(parts) != {"depends_on", "values"} or not isinstance(
                parts["values"], yaml.MappingNode
            ):
                file.refuse(
                    node, "only `depends_on` with named `values` can be read. Rewrite it so."
                )
            on, values = parts["depends_on"], file.fields(parts["values"])
            names = [
                file.text(each)
                for each in (on.value if isinstance(on, yaml.SequenceNode) else [on])
            ]
            key = "|".join(folded(as_label(self._column(name, on))) for name in names)
            if (listed := file.listed_as(key, values)) is None:
                file.refuse(
                    parts["values"],
                    f"a household has {'|'.join(names)} = '{key}', which is not "
                    f"listed.{suggestion(key, values)} Use one of: {first_few(values, 8)}.",
                )
            node = values[listed]
        file.refuse(node, "this refers to itself. Write the values out.")

    def named(self, name: str, user: yaml.Node) -> Tariff:
        if name == "usage_ccf":
            return _USE
        key = next(
            (k for k in (folded(name), f"{folded(name)}_commodity") if k in self.fields), None
        )
        if key is None:
            value = pd.to_numeric(self._column(name, user), errors="coerce")
            if not np.isfinite(value):
                self.file.refuse(user, f"this needs a number, and '{name}' is {self.cell(name)!r}.")
            return _constant(float(value))
        if key in self.open or len(self.open) > _MOST_DEPTH:
            self.file.refuse(
                user, f"'{name}' is defined by itself, or too indirectly. Write it out."
            )
        if key not in self.known:
            self.open.append(key)
            node = self.chosen(self.fields[key])
            node = (
                node.value[0]
                if isinstance(node, yaml.SequenceNode) and len(node.value) == 1
                else node
            )
            kind = folded(self.file.text(node))
            self.known[key] = (
                self.tiers(key, kind, node) if kind in ("tiered", "budget") else self.formula(node)
            )
            self.open.pop()
        return self.known[key]

    def formula(self, node: yaml.Node) -> Tariff:
        def value(term: ast.expr) -> Tariff:
            match term:
                case ast.Constant(value=int() | float() as amount) if not isinstance(amount, bool):
                    return _constant(float(amount))
                case ast.Name(id=name):
                    return self.named(name, node)
                case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                    return _scaled(value(operand), -1 if isinstance(sign, ast.USub) else 1)
                case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as sign, right=right):
                    return _added(
                        value(left), _scaled(value(right), -1 if isinstance(sign, ast.Sub) else 1)
                    )
                case ast.BinOp(left=left, op=ast.Mult() | ast.Div() as sign, right=right):
                    charge, factor, times = value(left), value(right), isinstance(sign, ast.Mult)
                    if times and factor.price.any():
                        charge, factor = factor, charge
                    if factor.price.any():
                        self.file.refuse(
                            node, "this is not linear in use, so it is no block tariff."
                        )
                    return _scaled(charge, factor.fixed if times else 1 / factor.fixed)
            raise SyntaxError

        text = self.file.text(node)
        try:
            with np.errstate(all="ignore"):
                return value(_parsed(text))
        except DataError:
            raise
        except (SyntaxError, ValueError, ArithmeticError, RecursionError, MemoryError):
            self.file.refuse(
                node, f"{text[:80]!r} cannot be worked out. Use numbers, names and + - * /."
            )

    def amount(self, node: yaml.Node) -> float:
        text = self.file.text(node)
        share = pd.to_numeric(text[:-1], errors="coerce") / 100 if text.endswith("%") else np.nan
        found = (
            self.formula(node) if np.isnan(share) else _scaled(self.named("budget", node), share)
        )
        if found.price.any() or not np.isfinite(found.fixed):
            self.file.refuse(
                node, "a tier's start and price must be finite, and not depend on use."
            )
        return found.fixed

    def tiers(self, charge: str, kind: str, node: yaml.Node) -> Tariff:
        lists = []
        for part in ("tier_starts", "tier_prices"):
            keys = [
                key for word in charge.split("_") for key in (f"{part}_{word}", f"{word}_{part}")
            ]
            keys += [part] * (charge == "commodity_charge")
            if (key := next((key for key in keys if key in self.fields), None)) is None:
                self.file.refuse(node, f"{charge} has tiers, and no `{part}` of its own. Add them.")
            listed = self.chosen(self.fields[key])
            lists.append(listed.value if isinstance(listed, yaml.SequenceNode) else [listed])
            within("blocks in a tariff", len(lists[-1]), self.file.name, "Merge some.")
        if len(lists[0]) != len(lists[1]) or not lists[0]:
            self.file.refuse(
                listed, f"there are {len(lists[0])} starts and {len(lists[1])} prices. Match them."
            )
        starts, price = (np.array(list(map(self.amount, each))) for each in lists)
        # A tier's start is the first unit at its price. A budget's is the threshold itself.
        ends = np.maximum(starts - 1, 0) if kind == "tiered" else np.round(starts)
        if starts[0] > 1 or (np.diff(ends) < 0).any():
            rule = f"the starts must rise from 0, and are {first_few(np.round(starts, 2), 8)}"
            self.file.refuse(lists[0][0], f"{rule} for a household. Mend them, or leave it out.")
        ends = np.concatenate([[0], ends[1:], [np.inf]])
        wide = np.diff(ends) > 0
        return Tariff(price[wide], ends[1:][wide][:-1], 0.0)


def read_rates(
    rates: Table, households: Table, column: str
) -> tuple[dict[str, Tariff], np.ndarray]:
    """Each distinct tariff that the households face, and the id of each one's."""
    text, name = rates["owrs"].iloc[0], str(rates["file"].iloc[0])
    file, notes = RateFile(str(text), name), households.problems.notes
    column = next((each for each in (column, "cust_class") if each in households), "")
    kinds = households.labels(column) if column else np.full(len(households), DEFAULT_CLASS, object)
    if not column and len(file.classes) == 1:
        kinds[:] = next(iter(file.classes)).upper()
    elif not column:
        notes.append(f"There is no column 'cust_class', so all households are {DEFAULT_CLASS}.")
    households.problems.raise_any()
    if unknown := [kind for kind in pd.unique(kinds) if file.listed_as(kind, file.classes) is None]:
        file.refuse(
            file.top["rate_structure"],
            f"there is no class {first_few(unknown)}. Put one of these in the households' column "
            f"'cust_class', or leave them out: {first_few(map(str.upper, file.classes), 12)}.",
        )
    unit = (
        file.fields(file.top["metadata"]).get("bill_unit")
        if isinstance(file.top.get("metadata"), yaml.MappingNode)
        else None
    )
    if isinstance(unit, yaml.ScalarNode) and folded(unit.value) not in ("ccf", ""):
        notes.append(
            Routine(f"{name} bills by the {unit.value}, so the quantities must be in that unit.")
        )

    words = set(re.findall(r"\w+", folded(text))) - {"usage_ccf"}
    used = {word: households[word].to_numpy() for word in sorted(words) if word in households}
    rows = (
        pd.DataFrame({"": kinds, **used})
        .groupby(["", *used], sort=False, dropna=False)
        .ngroup()
        .to_numpy()
    )
    tariffs, ids = dict[tuple[float, ...], tuple[str, Tariff]](), list[str]()
    for row in np.unique(rows, return_index=True)[1]:

        def cell(wanted: str, row: int = row) -> Cell | None:
            if folded(wanted) in used and pd.isna(used[folded(wanted)][row]):
                households.complete(folded(wanted))
                households.problems.raise_any()
            return used[folded(wanted)][row] if folded(wanted) in used else None

        tariff = file.tariff(kinds[row], cell)
        key = (*tariff.price, *tariff.upper, tariff.fixed)
        ids.append(tariffs.setdefault(key, (f"{name} #{len(tariffs) + 1}", tariff))[0])
    if file.respelt:
        pairs = first_few((f"'{value}' as '{key}'" for value, key in file.respelt.items()), 3)
        notes.append(f"{name}: read {len(file.respelt):,} ids in another spelling: {pairs}.")
    return dict(tariffs.values()), np.array(ids, object)[rows]
