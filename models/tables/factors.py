"""The factors of a formula that call functions, such as `log(area)` or `C(district)`.

formulaic would hand their text to Python's `eval`. Here the text is parsed once, and the syntax
tree that is checked is the one that is interpreted.
"""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from demandzoo.models.tables.expressions import parse
from demandzoo.models.tables.limits import LIMITS

_MATHS = {name: getattr(np, name) for name in ("log", "log10", "log1p", "exp", "sqrt", "abs")}
_STATEFUL = ("center", "scale", "standardize", "poly", "bs")  # they learn from the fitted table
_SIZES = ("df", "knots", "degree")
_BASES = {"bs": _SIZES, "poly": ("degree",)}  # with the arguments that follow the column
FUNCTIONS = _MATHS | {name: TRANSFORMS[name] for name in ("C", "I", *_STATEFUL)}
_CALLS = FUNCTIONS | {f"np.{name}": function for name, function in _MATHS.items()}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
    ast.BitXor: operator.xor,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
    ast.Not: operator.not_,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Is: operator.is_,
    ast.IsNot: operator.is_not,
    ast.In: lambda item, collection: item in collection,
    ast.NotIn: lambda item, collection: item not in collection,
}


class Expression:
    """Arithmetic on columns, with calls to `FUNCTIONS`. Any other text raises SyntaxError.

    A stateful function, such as `center`, learns from the first table that it is evaluated on,
    and applies what it learnt to later ones.
    """

    def __init__(self, text: str) -> None:
        self._tree, self._quoted_names, _ = parse(text)
        self._states: dict[ast.Call, dict[str, Any]] = {}
        self.columns = self._checked_columns(self._tree)

    @property
    def width(self) -> int:
        """About how many columns its splines and polynomials make."""
        calls = [x for x in ast.walk(self._tree) if isinstance(x, ast.Call)]
        sizes = [
            len(part.elts) if isinstance(part, ast.List | ast.Tuple) else part.value
            for call in calls
            if ast.unparse(call.func) in _BASES
            for part in (*call.args[1:2], *(x.value for x in call.keywords if x.arg in _SIZES))
            if isinstance(part, ast.List | ast.Tuple | ast.Constant)
        ]
        return max([1, *(size for size in sizes if isinstance(size, int))])

    def evaluate(self, frame: pd.DataFrame) -> Any:
        """The factor's values. `frame` has all of `columns`."""
        return self._value(self._tree, frame)

    def _checked_columns(self, node: ast.expr) -> list[str]:
        """The columns that a part of the tree reads, once that part is known to be allowed."""
        match node:
            case ast.Name(id=name):
                return [self._quoted_names.get(name, name)]
            case ast.Constant():
                return []
            case ast.List(elts=items) | ast.Tuple(elts=items):
                parts = items
            case ast.UnaryOp(operand=operand):
                parts = [operand]
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                parts = [left, right]
            case ast.Compare(left=left, comparators=others):
                parts = [left, *others]
            case ast.Call() if _is_allowed_call(node):
                parts = [*node.args, *(keyword.value for keyword in node.keywords)]
            case _:
                raise SyntaxError
        columns = [column for part in parts for column in self._checked_columns(part)]
        if not columns and isinstance(node, ast.BinOp) and not isinstance(node.op, ast.Div):
            raise SyntaxError  # arithmetic on constants alone, like 9**9**9, can run for ever
        return columns

    def _value(self, node: ast.expr, frame: pd.DataFrame) -> Any:
        match node:
            case ast.Name(id=name):
                return frame[self._quoted_names.get(name, name)]
            case ast.Constant(value=constant):
                return constant
            case ast.List(elts=items):
                return [self._value(item, frame) for item in items]
            case ast.Tuple(elts=items):
                return tuple(self._value(item, frame) for item in items)
            case ast.UnaryOp(op=op, operand=operand):
                return _OPERATORS[type(op)](self._value(operand, frame))
            case ast.BinOp(left=left, op=op, right=right):
                sides = [self._value(side, frame) for side in (left, right)]
                if not isinstance(op, ast.Add) and any(map(_holds_text, sides)):
                    raise TypeError("text cannot be used in arithmetic")  # `*` would repeat it
                return _OPERATORS[type(op)](*sides)
            case ast.Compare():
                return self._comparison(node, frame)
            case ast.Call():
                return self._call(node, frame)
        raise SyntaxError

    def _comparison(self, node: ast.Compare, frame: pd.DataFrame) -> Any:
        """As in Python, `a < b < c` is `a < b and b < c`, which columns do not allow."""
        sides = [self._value(side, frame) for side in (node.left, *node.comparators)]
        result = True
        for op, left, right in zip(node.ops, sides, sides[1:], strict=False):
            result = result and _OPERATORS[type(op)](left, right)
        return result

    def _call(self, node: ast.Call, frame: pd.DataFrame) -> Any:
        name = ast.unparse(node.func)
        arguments = [self._value(argument, frame) for argument in node.args]
        keywords = {str(each.arg): self._value(each.value, frame) for each in node.keywords}
        if name in _BASES:
            _require_small(dict(zip(_BASES[name], arguments[1:], strict=False)) | keywords)
        if name in _STATEFUL:
            keywords["_state"] = self._states.setdefault(node, {})
        return _CALLS[name](*arguments, **keywords)


def _holds_text(value: Any) -> bool:
    return isinstance(value, str | bytes) or (
        isinstance(value, pd.Series) and value.dtype.kind == "O"
    )


def _require_small(settings: dict[str, Any]) -> None:
    for name, limit in (("df", "columns in a spline"), ("degree", "degrees of a polynomial")):
        if not (settings.get(name) is None or settings[name] <= LIMITS[limit]):
            raise ValueError(f"the limit is {LIMITS[limit]} {limit}")


def _is_allowed_call(node: ast.Call) -> bool:
    """Keywords that start with an underscore are formulaic's own, and `**` has no name."""
    names = [keyword.arg for keyword in node.keywords]
    return (
        ast.unparse(node.func) in _CALLS
        and all(name and not name.startswith("_") for name in names)
        and len(set(names)) == len(names)
    )
