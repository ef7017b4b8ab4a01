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
_TOKENS = re.compile(r"""'[^']*'|"[^"]*"|`([^`]*)`|[&|]""")


def _alike(sides: list[Operand]) -> list[Operand]:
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
    """Parse text in which `back ticks` quote a name. Also give each stand-in's real name."""
    names: dict[str, str] = {}

    def replace(match: re.Match[str]) -> str:
        if match[1] is None:  # as in pandas, & and | bind more loosely than comparisons
            return {"&": " and ", "|": " or "}.get(match[0], match[0])
        stand_in = f"quoted_name_{len(names)}"
        names[stand_in] = match[1]
        return stand_in

    return ast.parse(_TOKENS.sub(replace, text).strip(), mode="eval").body, names


def matching_rows(
    column_of: Callable[[str], pd.Series], where: str, place: str, key: Callable[[str], str]
) -> pd.Series:
    """Two texts are equal when they have the same `key`."""
    remedy = "Write comparisons joined by `and` or `or`, as in \"kind == 'house' and use > 0\"."

    def plain(cell: Operand) -> Operand:
        return key(cell) if isinstance(cell, str) else cell

    def value(node: ast.expr) -> Operand:
        match node:
            case ast.Constant(value=constant):
                return plain(constant)
            case ast.Name(id=name):
                cells = column_of(names.get(name, name))
                return cells if cells.dtype.kind != "O" else cells.astype(object).map(plain)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [value(item) for item in items]
            case ast.UnaryOp(op=op, operand=operand):
                return _OPERATORS[type(op)](value(operand))
            case ast.BinOp(left=left, op=op, right=right):
                return _OPERATORS[type(op)](
                    *(operator.add(value(side), 0.0) for side in (left, right))
                )
            case ast.BoolOp(op=op, values=items):
                return functools.reduce(_OPERATORS[type(op)], map(value, items))
            case ast.Compare(left=left, ops=ops, comparators=others):
                sides = _alike([value(side) for side in (left, *others)])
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
