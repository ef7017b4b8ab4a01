"""The formulas of a rate file, as arithmetic on charges that are piecewise linear in use.

The syntax tree is interpreted node by node, and any node that is not listed here is refused.
"""

import ast
import functools
from collections.abc import Callable

import numpy as np

from demandzoo.models.block_rate.tariffs.schedules import Tariff, added, greater, lesser, scaled

# RateParser is written in R, where `pmin` and `pmax` are the ones that work bill by bill.
_FUNCTIONS = {"min": lesser, "pmin": lesser, "max": greater, "pmax": greater}


class NotLinear(ArithmeticError):
    """A formula multiplies use by use, or divides by it."""


def constant(amount: float) -> Tariff:
    return Tariff(np.zeros(1), np.empty(0), amount)


@functools.lru_cache(1024)
def _parsed(formula: str) -> ast.expr:
    return ast.parse(" ".join(formula.split()), mode="eval").body


def evaluate(formula: str, named: Callable[[str], Tariff], whole_terms: bool = False) -> Tariff:
    """The charge that a formula comes to. `named` gives the charge that a name stands for.

    With `whole_terms`, each term of a sum is rounded.
    """

    def rounded(term: ast.expr) -> Tariff:
        if isinstance(term, ast.BinOp) and isinstance(term.op, ast.Add):
            return added(rounded(term.left), rounded(term.right))
        exact = value(term)
        return exact._replace(fixed=np.round(exact.fixed))

    def value(term: ast.expr) -> Tariff:
        match term:
            case ast.Constant(value=int() | float() as amount) if not isinstance(amount, bool):
                return constant(float(amount))
            case ast.Name(id=name):
                return named(name)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return scaled(value(operand), -1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as sign, right=right):
                factor = -1 if isinstance(sign, ast.Sub) else 1
                return added(value(left), scaled(value(right), factor))
            case ast.BinOp(left=left, op=ast.Mult(), right=right):
                return _product(value(left), value(right))
            case ast.BinOp(left=left, op=ast.Div(), right=right):
                return _quotient(value(left), value(right))
            case ast.Call(func=ast.Name(id=name), args=[_, _, *_] as arguments, keywords=[]):
                if name.lower() in _FUNCTIONS:
                    return functools.reduce(_FUNCTIONS[name.lower()], map(finite, arguments))
        raise SyntaxError

    def finite(term: ast.expr) -> Tariff:
        charge = value(term)
        if not np.isfinite([*charge.price, charge.fixed]).all():
            raise ArithmeticError
        return charge

    with np.errstate(all="ignore"):
        return (rounded if whole_terms else value)(_parsed(formula))


def _product(one: Tariff, other: Tariff) -> Tariff:
    if not other.price.any():
        return scaled(one, other.fixed)
    if one.price.any():
        raise NotLinear
    return scaled(other, one.fixed)


def _quotient(charge: Tariff, divisor: Tariff) -> Tariff:
    if divisor.price.any():
        raise NotLinear
    return scaled(charge, 1 / divisor.fixed)
