"""Row filters such as `cust_class == 'SINGLE' and year > 2015`, interpreted and never executed."""

import ast
import functools
import operator
import re
from collections.abc import Callable
from typing import TypeAlias

import pandas as pd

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


def parse(text: str) -> tuple[ast.expr, dict[str, str]]:
    """Parse an expression in which `back ticks` quote a name.

    Returns the syntax tree, which has a stand-in for each quoted name, and the real name of each
    stand-in.
    """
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

    return ast.parse(_TOKENS.sub(replace, text).strip(), mode="eval").body, names


def matching_rows(
    column_of: Callable[[str], pd.Series], where: str, place: str, key: Callable[[str], str]
) -> pd.Series:
    """For each row, whether it passes a filter.

    Args:
        column_of: Gives the column of a name that the filter uses.
        where: The filter.
        place: The table's name, for messages.
        key: Two texts are equal when this gives the same result for both.
    """
    remedy = "Write comparisons joined by `and` or `or`, as in \"kind == 'house' and use > 0\"."

    def as_key(cell: Operand) -> Operand:
        return key(cell) if isinstance(cell, str) else cell

    def value(node: ast.expr) -> Operand:
        match node:
            case ast.Constant(value=constant):
                return as_key(constant)
            case ast.Name(id=name):
                cells = column_of(names.get(name, name))
                return cells if cells.dtype.kind != "O" else cells.astype(object).map(as_key)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [value(item) for item in items]
            case ast.UnaryOp(op=op, operand=operand):
                return _OPERATORS[type(op)](value(operand))
            case ast.BinOp(left=left, op=op, right=right):
                # Adding 0.0 refuses text and lists, which `*` would otherwise repeat.
                numbers = [operator.add(value(side), 0.0) for side in (left, right)]
                return _OPERATORS[type(op)](*numbers)
            case ast.BoolOp(op=op, values=items):
                return functools.reduce(_OPERATORS[type(op)], map(value, items))
            case ast.Compare(left=left, ops=ops, comparators=others):
                sides = _comparable([value(side) for side in (left, *others)])
                tests = (_OPERATORS[type(op)](*sides[i : i + 2]) for i, op in enumerate(ops))
                return functools.reduce(operator.and_, tests)
            case ast.Call(func=ast.Attribute(value=column, attr=method), args=[], keywords=[]):
                return _METHODS[method](value(column))
        raise SyntaxError

    try:
        tree, names = parse(where)
        keep = value(tree)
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
    ):
        raise DataError(f"{place}: `where` cannot be read: {where!r}. {remedy}") from None
    if not isinstance(keep, pd.Series) or not pd.api.types.is_bool_dtype(keep):
        raise DataError(f"{place}: `where` is not true or false for each row: {where!r}. {remedy}")
    return keep.fillna(False).astype(bool)
