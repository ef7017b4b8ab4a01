"""Formulas to matrices. A formula may do arithmetic on columns and nothing else."""

import ast
import math
import warnings
from dataclasses import dataclass

import formulaic
import numpy as np
import pandas as pd
import scipy.linalg
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term

from demandzoo.models.tables.errors import DataError, first_few
from demandzoo.models.tables.expressions import parse
from demandzoo.models.tables.files.cells import (
    MISSING,
    MISSING_NUMBER,
    best_numbers,
    folded,
    is_identifier,
    tidy,
)
from demandzoo.models.tables.limits import require_memory, within
from demandzoo.models.tables.table import Table

_MATHS = {name: getattr(np, name) for name in ("log", "log10", "log1p", "exp", "sqrt", "abs")}
_FUNCTIONS = {*_MATHS, "C", "I", "center", "scale", "standardize", "poly", "bs"}
_CALLS = _FUNCTIONS | {f"np.{name}" for name in _MATHS}
_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.keyword)
_LEAVES = (ast.operator, ast.unaryop, ast.cmpop, ast.expr_context)


def _columns_in(node: ast.AST, names: dict[str, str]) -> list[str]:
    """The columns that a term reads. Raises SyntaxError on anything but arithmetic."""
    if isinstance(node, ast.Name):
        return [names.get(node.id, node.id)]
    if isinstance(node, ast.Call) and ast.unparse(node.func) in _CALLS:
        parts: list[ast.AST] = [*node.args, *node.keywords]
    elif isinstance(node, _SYNTAX + _LEAVES):
        parts = list(ast.iter_child_nodes(node))
    else:
        raise SyntaxError
    found = [column for part in parts for column in _columns_in(part, names)]
    if not found and isinstance(node, ast.BinOp) and not isinstance(node.op, ast.Div):
        raise SyntaxError  # arithmetic on constants alone, like 9**9**9, can run for ever
    return found


def _columns_read(factor: Factor) -> list[str]:
    method = factor.eval_method.value
    return (
        _columns_in(*parse(factor.expr))
        if method == "python"
        else [factor.expr] * (method == "lookup")
    )


def _columns_of(term: Term) -> list[str]:
    return [column for factor in term.factors for column in _columns_read(factor)]


def _checked(text: str, keyword: str) -> tuple[formulaic.Formula, list[str]]:
    try:
        formula = formulaic.Formula(tidy(text))
        columns = [column for term in formula for column in _columns_of(term)]
    except (FormulaicError, SyntaxError, AttributeError, TypeError, ValueError, RecursionError):
        raise DataError(
            f"`{keyword}` cannot be read: {text!r}. Write the right-hand side of a formula, as in "
            f"'rooms + log(area) + C(district)'. It may call {', '.join(sorted(_FUNCTIONS))}. "
            "Put `back ticks` round a name with spaces."
        ) from None
    return formula, list(dict.fromkeys(columns))


def split_terms(text: str, marks: str) -> list[str]:
    """Split at any of `marks`, outside brackets."""
    parts = [""]
    depth = 0
    for letter in text:
        depth += (letter in "([") - (letter in ")]")
        if letter in marks and not depth:
            parts.append("")
        else:
            parts[-1] += letter
    return [part.strip() for part in parts if part.strip()]


@dataclass(frozen=True)
class Design:
    """A formula with the categories and centres that it learnt from the fitted table."""

    keyword: str
    spec: formulaic.Formula | formulaic.ModelSpec
    columns: list[str]
    names: list[str]

    @classmethod
    def learn(
        cls, text: str | None, keyword: str, table: Table, intercept: bool = False
    ) -> tuple["Design", np.ndarray]:
        """With `intercept`, the formula must have one. It is then the first column."""
        formula, columns = _checked(text or "1", keyword)
        matrix = cls(keyword, formula, columns, [])._evaluate(table)
        design = cls(keyword, matrix.model_spec, columns, list(matrix.columns))
        if intercept and design.names[:1] != ["Intercept"]:
            table.problems.append(f"`{keyword}` has no intercept. Remove its '0' or '- 1'.")
        return design, matrix.to_numpy(float)

    @property
    def terms(self) -> dict[str, set[str]]:
        """The columns that each term reads."""
        return {str(term): set(_columns_of(term)) for term in self.spec.formula}

    def matrix(self, table: Table) -> np.ndarray:
        return self._evaluate(table).to_numpy(float)

    def _evaluate(self, table: Table) -> formulaic.ModelMatrix:
        known = len(table.problems)
        present = [column for column in self.columns if table.has(column, self.keyword)]
        columns = {column: self._column(table, column) for column in present}
        frame = pd.DataFrame(columns, index=range(len(table)))
        if len(table.problems) > known:
            table.problems.raise_any()
        if not self.names:
            self._refuse_huge(frame, table)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                warnings.simplefilter("error", DataMismatchWarning)
                matrix = self.spec.get_model_matrix(frame, context=_MATHS, na_action="ignore")
            values = matrix.to_numpy(float)
        except (FormulaicError, DataMismatchWarning, TypeError, ValueError) as error:
            raise DataError(
                *table.problems,
                f"{table.name}: `{self.keyword}` cannot be worked out: {error} "
                "Use numbers in arithmetic, and only categories that the fitted table had.",
            ) from None
        for name, bad in zip(matrix.columns, ~np.isfinite(values.T), strict=True):
            table.refuse(bad, name, "the term is not finite", f"Change `{self.keyword}`.")
        if len(table.problems) > known:
            table.problems.raise_any()
        return matrix

    def _refuse_huge(self, frame: pd.DataFrame, table: Table) -> None:
        """Before a column of ids becomes a matrix with a column for each."""

        def width(factor: Factor) -> int:
            columns = [frame[name] for name in _columns_read(factor)]
            coded = [x for x in columns if factor.expr.startswith("C(") or x.dtype.kind == "O"]
            return math.prod(x.nunique() for x in coded)

        terms = sum(
            math.prod(map(width, term.factors)) for term in getattr(self.spec, "formula", self.spec)
        )
        remedy = f"Drop from `{self.keyword}` any column with a category for nearly every row."
        within("terms in a formula", terms, table.name, remedy)
        require_memory(6 * terms * len(table), f"`{self.keyword}`", remedy)

    @staticmethod
    def _column(table: Table, column: str) -> np.ndarray | pd.api.extensions.ExtensionArray:
        cells = table[column]
        table.complete(column)
        if isinstance(cells.dtype, pd.CategoricalDtype):
            return table.categories(column).cat.remove_unused_categories().array
        if pd.api.types.is_numeric_dtype(cells):
            return cells.to_numpy()
        values = best_numbers(cells)
        present = cells.notna().to_numpy()
        numeric = np.isfinite(values)
        coded = is_identifier(list(map(str, cells.unique())))
        if table.in_doubt(column) or (numeric.all() and not coded):
            return values if (values % 1).any() else values.astype(int)
        # One stray word would turn a column of numbers into categories.
        words = cells[~numeric & present]
        blanks = len(words) and all(
            folded(word) in MISSING | MISSING_NUMBER for word in words.unique()
        )
        if (
            numeric.any()
            and not coded
            and (blanks or cells[numeric].nunique() > max(10, words.nunique()))
        ):
            table.refuse(~numeric & present, column, "text among numbers", "Write a number there.")
        return pd.Series(table.labels(column), dtype=object).array


def refuse_collinear(matrix: np.ndarray, names: list[str], keyword: str, table: Table) -> None:
    """Record a problem if some columns add up to another, naming all that are involved."""
    if not matrix.shape[1]:
        return
    lengths = np.linalg.norm(matrix, axis=0)
    triangle = np.linalg.qr(matrix / np.where(lengths > 0, lengths, 1), mode="r")
    involved = np.abs(scipy.linalg.null_space(triangle, rcond=1e-9)).sum(1) > 1e-6
    if involved.any():
        table.problems.append(
            f"{table.name}: the terms {first_few(np.array(names)[involved], 8)} of `{keyword}` are "
            "collinear or constant, so their effects cannot be told apart. Drop one of them."
        )
