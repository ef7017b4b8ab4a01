"""Formulas to matrices. A formula may do arithmetic on columns and nothing else."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import formulaic
import numpy as np
import pandas as pd
import scipy.linalg
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Factor, Term, Token

from demandzoo.models.tables.errors import DataError, first_few
from demandzoo.models.tables.factors import FUNCTIONS, Expression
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


def _has_code_on_left(text: str) -> bool:
    """Whether a call comes before a `~`. formulaic would evaluate it just to parse the formula."""
    after_code = False
    for token in tokenize(text):
        is_tilde = token.token == "~" or (token.kind is Token.Kind.OPERATOR and "~" in token.token)
        if is_tilde and after_code:
            return True
        after_code = after_code or token.kind is Token.Kind.PYTHON
    return False


class _Formula:
    """A formula's terms. formulaic parses their grammar, and is never asked to evaluate code."""

    def __init__(self, text: str) -> None:
        if _has_code_on_left(text):
            raise SyntaxError
        self.terms: list[Term] = list(formulaic.Formula(text))
        self._factors = [factor for term in self.terms for factor in term.factors]
        self._expressions = {
            factor.expr: Expression(factor.expr)
            for factor in self._factors
            if factor.eval_method is Factor.EvalMethod.PYTHON
        }
        self.columns = list(dict.fromkeys(self.columns_read(self._factors)))

    def columns_read(self, factors: Iterable[Factor]) -> list[str]:
        columns = []
        for factor in factors:
            if factor.eval_method is Factor.EvalMethod.PYTHON:
                columns += self._expressions[factor.expr].columns
            elif factor.eval_method is Factor.EvalMethod.LOOKUP:
                columns.append(factor.expr)
        return columns

    def of_lookups(self) -> formulaic.Formula:
        """The same terms, in which each expression is only a name to look up in `values`."""

        def as_lookup(factor: Factor) -> Factor:
            if factor.eval_method is Factor.EvalMethod.PYTHON:
                return Factor(factor.expr, eval_method=Factor.EvalMethod.LOOKUP)
            return factor

        return formulaic.Formula([Term(map(as_lookup, term.factors)) for term in self.terms])

    def values(self, frame: pd.DataFrame) -> dict[str, object]:
        """Each column and each expression, by the text that names it."""
        values = {column: frame[column] for column in self.columns}
        for text, expression in self._expressions.items():
            try:
                values[text] = expression.evaluate(frame)
            except Exception as error:  # pandas, NumPy and formulaic each have their own
                raise ValueError(f"`{text}` gives {type(error).__name__}: {error}.") from None
        return values


def _parsed(text: str, keyword: str) -> _Formula:
    try:
        return _Formula(tidy(text))
    except (
        FormulaicError,
        SyntaxError,
        AttributeError,
        LookupError,
        TypeError,
        ValueError,
        RecursionError,
        MemoryError,  # Python's parser raises it for deep nesting
    ):
        raise DataError(
            f"`{keyword}` cannot be read: {text!r}. Write the right-hand side of a formula, as in "
            f"'rooms + log(area) + C(district)'. It may call {', '.join(sorted(FUNCTIONS))}. "
            "Put `back ticks` round a name with spaces."
        ) from None


def split_terms(text: str, marks: str) -> list[str]:
    """Split at any of `marks`, outside brackets."""
    parts = [""]
    depth = 0
    for letter in text:
        if letter in "([":
            depth += 1
        elif letter in ")]":
            depth -= 1
        if letter in marks and not depth:
            parts.append("")
        else:
            parts[-1] += letter
    return [part.strip() for part in parts if part.strip()]


@dataclass(frozen=True)
class Design:
    """A formula with the categories and centres that it learnt from the fitted table."""

    keyword: str
    formula: _Formula
    spec: formulaic.Formula | formulaic.ModelSpec  # a ModelSpec, once it has learnt the categories
    names: list[str]  # of the matrix's columns

    @classmethod
    def learn(
        cls, text: str | None, keyword: str, table: Table, intercept: bool = False
    ) -> tuple["Design", np.ndarray]:
        """Returns the design, and its matrix for `table`.

        Args:
            text: The formula. None is an intercept alone.
            keyword: The option that gave the formula, which messages name.
            table: The table to learn categories and centres from.
            intercept: Require an intercept. It is then the first column.
        """
        formula = _parsed(text or "1", keyword)
        matrix = cls(keyword, formula, formula.of_lookups(), [])._evaluate(table)
        design = cls(keyword, formula, matrix.model_spec, list(matrix.columns))
        if intercept and design.names[:1] != ["Intercept"]:
            table.problems.append(f"`{keyword}` has no intercept. Remove its '0' or '- 1'.")
        return design, matrix.to_numpy(float)

    @property
    def columns(self) -> list[str]:
        """The table's columns that the formula reads."""
        return self.formula.columns

    @property
    def terms(self) -> dict[str, set[str]]:
        """The columns that each term reads."""
        return {
            str(term): set(self.formula.columns_read(term.factors)) for term in self.formula.terms
        }

    def matrix(self, table: Table) -> np.ndarray:
        """The matrix for another table, with the fitted table's categories and centres."""
        return self._evaluate(table).to_numpy(float)

    def _evaluate(self, table: Table) -> formulaic.ModelMatrix:
        earlier_problems = len(table.problems)
        present = [column for column in self.columns if table.has(column, self.keyword)]
        columns = {column: self._column(table, column) for column in present}
        frame = pd.DataFrame(columns, index=range(len(table)))
        if len(table.problems) > earlier_problems:
            table.problems.raise_any()
        if not self.names:
            self._refuse_huge(frame, table)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                warnings.simplefilter("error", DataMismatchWarning)
                matrix = self.spec.get_model_matrix(
                    frame[[]], context=self.formula.values(frame), na_action="ignore"
                )
            values = matrix.to_numpy(float)
        except (FormulaicError, DataMismatchWarning, LookupError, TypeError, ValueError) as error:
            raise DataError(
                *table.problems,
                f"{table.name}: `{self.keyword}` cannot be worked out: {error} "
                "Use numbers in arithmetic, and only categories that the fitted table had.",
            ) from None
        for name, bad in zip(matrix.columns, ~np.isfinite(values.T), strict=True):
            table.refuse(bad, name, "the term is not finite", f"Change `{self.keyword}`.")
        if len(table.problems) > earlier_problems:
            table.problems.raise_any()
        return matrix

    def _refuse_huge(self, frame: pd.DataFrame, table: Table) -> None:
        """Refuse before a column of ids becomes a matrix with a column for each id."""

        def width(factor: Factor) -> int:
            columns = [frame[name] for name in self.formula.columns_read([factor])]
            coded = [x for x in columns if factor.expr.startswith("C(") or x.dtype.kind == "O"]
            return math.prod(x.nunique() for x in coded)

        terms = sum(math.prod(map(width, term.factors)) for term in self.formula.terms)
        remedy = f"Drop from `{self.keyword}` any column with a category for nearly every row."
        within("terms in a formula", terms, table.name, remedy)
        require_memory(6 * terms * len(table), f"`{self.keyword}`", remedy)

    @staticmethod
    def _column(table: Table, column: str) -> np.ndarray | pd.api.extensions.ExtensionArray:
        """A column as numbers if it holds numbers, and otherwise as categories."""
        cells = table[column]
        table.complete(column)
        if isinstance(cells.dtype, pd.CategoricalDtype):
            return table.categories(column).cat.remove_unused_categories().array
        if pd.api.types.is_numeric_dtype(cells):
            return cells.to_numpy()
        values = best_numbers(cells)
        present = cells.notna().to_numpy()
        numeric = np.isfinite(values)
        holds_ids = is_identifier(list(map(str, cells.unique())))
        if table.in_doubt(column) or (numeric.all() and not holds_ids):
            return values if (values % 1).any() else values.astype(int)
        # One stray word would turn a column of numbers into categories.
        words = cells[~numeric & present]
        words_are_blanks = len(words) > 0 and all(
            folded(word) in MISSING | MISSING_NUMBER for word in words.unique()
        )
        mostly_numbers = cells[numeric].nunique() > max(10, words.nunique())
        if numeric.any() and not holds_ids and (words_are_blanks or mostly_numbers):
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
