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

from demandzoo.models.block_rate.tariffs.schedules import (
    FREE_LATER,
    JUMPS,
    Tariff,
    added,
    merged,
    scaled,
)
from demandzoo.models.tables.errors import DataError, first_few, suggestion
from demandzoo.models.tables.files.cells import folded, id_key
from demandzoo.models.tables.ids import as_label
from demandzoo.models.tables.limits import within

_USE = Tariff(np.ones(1), np.empty(0), 0.0)
_MOST_DEPTH = 25
_BUDGET = re.compile(r"(\w+_)?budget|budget_(commodity|drought|sewer|wastewater)")
_NO_CHARGE = re.compile(r"tier_|budget|indoor|outdoor|gpcd|landscape|^bill$")


def _tree(text: str, name: str) -> yaml.Node | None:
    """The YAML's tree of nodes, once its depth and its aliases are known to be within limits."""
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


def _spelling(key: str) -> list[str]:
    return [id_key(part) for part in key.split("|")]


@functools.lru_cache(1024)
def _parsed(formula: str) -> ast.expr:
    return ast.parse(" ".join(formula.split()), mode="eval").body


Cell = str | float


class RateFile:
    """One file. `tariff` works out one household's bill."""

    def __init__(self, text: str, name: str, round_budgets: bool = True) -> None:
        self.words = set(re.findall(r"\w+", folded(text))) - {"usage_ccf"}
        self.round_budgets = round_budgets
        self.budgets_differ = False  # whether that rounding has mattered
        self.billed: dict[str, set[str]] = {}  # by class, the fields that some bill has used
        self.name = name
        self._maps = dict[int, dict[str, yaml.Node]]()
        self.respelt: dict[str, str] = {}  # households' values, and the keys they were read as
        root = _tree(text, name)
        self.top = self.fields(root) if isinstance(root, yaml.MappingNode) else {}
        if "rate_structure" not in self.top:
            raise DataError(f"{name}, line 1: there is no `rate_structure`. Give an OWRS file.")
        self.classes = self.fields(self.top["rate_structure"])

    def refuse(self, node: yaml.Node, reason: str) -> NoReturn:
        raise DataError(f"{self.name}, line {node.start_mark.line + 1}: {reason}")

    def metadata(self, key: str) -> yaml.ScalarNode | None:
        about = self.top.get("metadata")
        node = self.fields(about).get(key) if isinstance(about, yaml.MappingNode) else None
        return node if isinstance(node, yaml.ScalarNode) and node.value.strip() else None

    def unbilled(self) -> dict[str, bool]:
        """The charges that were defined and that no bill used, and whether each is nil."""
        charges: dict[str, bool] = {}
        for kind, used in self.billed.items():
            for key, node in self.fields(self.classes[kind]).items():
                if key not in used and not _NO_CHARGE.search(key):
                    nil = isinstance(node, yaml.ScalarNode) and not node.value.strip("0. ")
                    charges[key] = nil and charges.get(key, True)
        return charges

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
        listed = self.listed_as(kind, self.classes) or kind
        rates = self.classes[listed]
        fields = self.fields(rates)
        if "bill" not in fields:
            self.refuse(rates, f"the class {kind} has no `bill` formula. Add one.")
        bill = _Bill(self, fields, cell)
        tariff = merged(bill.named("bill", fields["bill"]))
        self.billed.setdefault(listed, set()).update(bill.used)
        price = tariff.price
        if not np.isfinite([*price, tariff.fixed]).all() or price.min() < 0 or not price.any():
            reason = "the bill has no finite, positive price for use. Leave these households out."
            self.refuse(fields["bill"], reason)
        if not price[1:].all():
            free = tariff.upper[price[1:] == 0][0]
            self.refuse(fields["bill"], f"use is free after {free:g} units. {FREE_LATER}")
        return tariff


class _Bill:
    """The evaluation of one class's `bill` formula for one household."""

    def __init__(
        self, file: RateFile, fields: dict[str, yaml.Node], cell: Callable[[str], Cell | None]
    ) -> None:
        self.file = file
        self.fields = fields
        self.cell = cell
        self.known: dict[str, Tariff] = {}
        self.in_progress: list[str] = []  # the fields being worked out, to catch a circle
        self.used: set[str] = set()

    def _column(self, name: str, node: yaml.Node) -> Cell:
        value = self.cell(name)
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
            file.refuse(node, f"{reason} Rewrite it so.")
        if not all(isinstance(start, yaml.ScalarNode) for start in starts[0]):
            file.refuse(node, "the starts of the ranges must be numbers. Mend them.")
        limits = [self.amount(start) for start in starts[0]]
        if (np.diff(limits) <= 0).any():
            file.refuse(node, "the starts of the ranges must rise. Put them in order.")
        reached = np.searchsorted(limits, self.named(names[0], node).fixed, side="right")
        return values[max(reached - 1, 0)]

    def named(self, name: str, user: yaml.Node) -> Tariff:
        """The charge that a name stands for: use, a field, or a column. Errors point at `user`."""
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
        if key in self.in_progress or len(self.in_progress) > _MOST_DEPTH:
            self.file.refuse(
                user, f"'{name}' is defined by itself, or too indirectly. Write it out."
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
            if kind in ("tiered", "budget"):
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

        def rounded(term: ast.expr) -> Tariff:
            if isinstance(term, ast.BinOp) and isinstance(term.op, ast.Add):
                return added(rounded(term.left), rounded(term.right))
            exact = value(term)
            return exact._replace(fixed=np.round(exact.fixed))

        def value(term: ast.expr) -> Tariff:
            match term:
                case ast.Constant(value=int() | float() as amount) if not isinstance(amount, bool):
                    return _constant(float(amount))
                case ast.Name(id=name):
                    return self.named(name, node)
                case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                    return scaled(value(operand), -1 if isinstance(sign, ast.USub) else 1)
                case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as sign, right=right):
                    return added(
                        value(left), scaled(value(right), -1 if isinstance(sign, ast.Sub) else 1)
                    )
                case ast.BinOp(left=left, op=ast.Mult() | ast.Div() as sign, right=right):
                    charge = value(left)
                    factor = value(right)
                    times = isinstance(sign, ast.Mult)
                    if times and factor.price.any():
                        charge, factor = factor, charge
                    if factor.price.any():
                        self.file.refuse(
                            node, "this is not linear in use, so it is no block tariff."
                        )
                    return scaled(charge, factor.fixed if times else 1 / factor.fixed)
            raise SyntaxError

        text = self.file.text(node)
        try:
            with np.errstate(all="ignore"):
                return (rounded if whole_terms else value)(_parsed(text))
        except DataError:
            raise
        except (SyntaxError, ValueError, ArithmeticError, RecursionError, MemoryError):
            self.file.refuse(
                node, f"{text[:80]!r} cannot be worked out. Use numbers, names and + - * /."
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
