"""Row filters such as `cust_class == 'SINGLE' and year > 2015`, interpreted and never executed."""

import ast
import functools
import operator
import re
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import pandas as pd

from demandzoo.models.tables.comparisons import Compared, Constant, Form
from demandzoo.models.tables.errors import DataError
from demandzoo.models.tables.files.cells import best_numbers

Operand: TypeAlias = "pd.Series | list[Operand] | str | float | None"
_OPERATORS: dict[type, Callable[..., Operand]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Mod: operator.mod,
    ast.USub: operator.neg,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: lambda column, values: column.isin(values),
    ast.NotIn: lambda column, values: ~column.isin(values),
    ast.And: operator.and_,
    ast.Or: operator.or_,
    ast.Not: operator.inv,
    ast.Invert: operator.inv,
}
_METHODS = {"isna": pd.isna, "notna": pd.notna}
_TOKENS = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]*)`|[&|]""")


def _comparable(sides: list[Operand]) -> list[Operand]:
    """A column of text that is compared with a number is read as numbers, as in `id == 7`."""
    constants = [x for side in sides for x in (side if isinstance(side, list) else [side])]
    if not any(type(constant) in (int, float) for constant in constants):
        return sides
    return [
        pd.Series(best_numbers(side), side.index)
        if isinstance(side, pd.Series) and side.dtype.kind == "O"
        else side
        for side in sides
    ]


class Parsed(NamedTuple):
    tree: ast.expr  # it has a stand-in for each quoted name
    names: dict[str, str]  # the real name of each stand-in
    text: str  # that which the tree's positions refer to


def parse(text: str) -> Parsed:
    """Parse an expression in which `back ticks` quote a name."""
    names: dict[str, str] = {}
    prefix = "quoted_name_"
    while prefix in text:
        prefix += "_"

    def replace(match: re.Match[str]) -> str:
        if match[1] is None:  # as in pandas, & and | bind more loosely than comparisons
            return {"&": " and ", "|": " or "}.get(match[0], match[0])
        stand_in = f"{prefix}{len(names)}"
        names[stand_in] = match[1]
        return f" {stand_in} "

    replaced = _TOKENS.sub(replace, text).strip()
    return Parsed(ast.parse(replaced, mode="eval").body, names, replaced)


class Columns(NamedTuple):
    """How a filter reads the names and the constants in it."""

    cells: Callable[[str], pd.Series]
    key: Callable[[str], str]  # two texts are equal when this gives the same result for both
    compared: Callable[[str], Compared] | None  # None under the earlier rules, which compare text


class _Filter:
    def __init__(self, text: str, columns: Columns) -> None:
        self.tree, self._names, parsed = parse(text)
        self._lines = parsed.encode().splitlines()
        self._columns = columns

    def _as_key(self, cell: Operand) -> Operand:
        return self._columns.key(cell) if isinstance(cell, str) else cell

    def value(self, node: ast.expr) -> Operand:
        match node:
            case ast.Constant(value=constant):
                return self._as_key(constant)
            case ast.Name(id=name):
                cells = self._columns.cells(self._names.get(name, name))
                return cells if cells.dtype.kind != "O" else cells.astype(object).map(self._as_key)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [self.value(item) for item in items]
            case ast.UnaryOp(op=op, operand=operand):
                return _OPERATORS[type(op)](self.value(operand))
            case ast.BinOp(left=left, op=op, right=right):
                # Adding 0.0 refuses text and lists, which `*` would otherwise repeat.
                numbers = [operator.add(self.value(side), 0.0) for side in (left, right)]
                return _OPERATORS[type(op)](*numbers)
            case ast.BoolOp(op=op, values=items):
                return functools.reduce(_OPERATORS[type(op)], map(self.value, items))
            case ast.Compare(left=left, ops=ops, comparators=others):
                tests = map(self._test, ops, (left, *others), others)
                return functools.reduce(operator.and_, tests)
            case ast.Call(func=ast.Attribute(value=column, attr=method), args=[], keywords=[]):
                return _METHODS[method](self.value(column))
        raise SyntaxError

    def _constant(self, node: ast.expr) -> Constant:
        source = self._lines[node.lineno - 1][node.col_offset : node.end_col_offset].decode()
        value = node.value if isinstance(node, ast.Constant) else self.value(node)
        if not isinstance(value, str | int | float):
            raise SyntaxError
        return Constant(value, source)

    def _test(self, op: ast.cmpop, left: ast.expr, right: ast.expr) -> Operand:
        test = _OPERATORS[type(op)]
        named, other = (left, right) if isinstance(left, ast.Name) else (right, left)
        is_constant = not any(isinstance(node, ast.Name) for node in ast.walk(other))
        if not (self._columns.compared and isinstance(named, ast.Name) and is_constant):
            return test(*_comparable([self.value(left), self.value(right)]))
        column = self._columns.compared(self._names.get(named.id, named.id))
        if isinstance(op, ast.In | ast.NotIn):
            found = self._is_among(column, right)
            return found if isinstance(op, ast.In) else ~found
        is_ordering = not isinstance(op, ast.Eq | ast.NotEq)
        form, constant = column.reading_of(self._constant(other), is_ordering)
        sides = [column.as_form(form), constant]
        return test(*sides) if named is left else test(*reversed(sides))

    def _is_among(self, column: Compared, listed: ast.expr) -> pd.Series:
        if not isinstance(listed, ast.List | ast.Tuple):
            raise SyntaxError
        by_form: dict[Form, list[object]] = {}
        for item in listed.elts:
            form, constant = column.reading_of(self._constant(item), is_ordering=False)
            by_form.setdefault(form, []).append(constant)
        found = pd.Series(False, column.cells.index)
        for form, constants in by_form.items():
            found |= column.as_form(form).isin(constants)
        return found


def matching_rows(columns: Columns, where: str, place: str) -> pd.Series:
    """For each row, whether it passes the filter `where`. `place` names the table."""
    remedy = "Write comparisons joined by `and` or `or`, as in \"kind == 'house' and use > 0\"."
    try:
        parsed = _Filter(where, columns)
        keep = parsed.value(parsed.tree)
    except DataError:
        raise
    except (
        SyntaxError,
        KeyError,
        TypeError,
        ValueError,
        AttributeError,
        ArithmeticError,
        RecursionError,
        MemoryError,  # Python's parser raises it for deep nesting
    ):
        raise DataError(f"{place}: `where` cannot be read: {where!r}. {remedy}") from None
    if not isinstance(keep, pd.Series) or not pd.api.types.is_bool_dtype(keep):
        raise DataError(f"{place}: `where` is not true or false for each row: {where!r}. {remedy}")
    return keep.fillna(False).astype(bool)
