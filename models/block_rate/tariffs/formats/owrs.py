"""Tariffs in the Open Water Rate Specification.

The YAML is read as a tree of text with line numbers, and builds no object.
"""

import re
from collections.abc import Collection
from typing import NoReturn

import yaml

from demandzoo.models.tables.errors import DataError
from demandzoo.models.tables.files.cells import folded, id_key
from demandzoo.models.tables.limits import within

TIERED = ("tiered", "budget")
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


def field_for(name: str, fields: Collection[str]) -> str | None:
    """The field that a name in a formula stands for, if any."""
    return next((key for key in (folded(name), f"{folded(name)}_commodity") if key in fields), None)


def _spelling(key: str) -> list[str]:
    return [id_key(part) for part in key.split("|")]


class RateFile:
    """One file, and a record of how the bills have used it."""

    def __init__(self, text: str, name: str, round_budgets: bool = True) -> None:
        self.words = set(re.findall(r"\w+", folded(text))) - {"usage_ccf"}
        self.round_budgets = round_budgets
        self.budgets_differ = False  # whether that rounding has mattered
        self.billed: dict[str, set[str]] = {}  # by class, the fields that some bill has used
        self.name = name
        self.from_columns: set[str] = set()  # the households' columns that replaced a field
        self.despite_columns: set[str] = set()  # the fields that a column could not replace
        self._reached = dict[tuple[int, str], set[str]]()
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

    def reach(self, fields: dict[str, yaml.Node], key: str) -> set[str]:
        """Every word in a field of a class, and in the fields that it refers to."""
        if (id(fields), key) not in self._reached:
            words = {key}
            seen = set[int]()
            pending = [fields[key]]
            while pending:
                node = pending.pop()
                if id(node) in seen:
                    continue
                seen.add(id(node))
                if isinstance(node, yaml.ScalarNode):
                    named = set(re.findall(r"\w+", folded(node.value)))
                    keys = {found for word in named if (found := field_for(word, fields))}
                    words |= named | keys
                    words |= {"usage_ccf"} if folded(node.value) in TIERED else set()
                    pending += [fields[found] for found in keys]
                else:
                    pending += [x[1] if isinstance(x, tuple) else x for x in node.value]
            self._reached[id(fields), key] = words
        return self._reached[id(fields), key]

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
