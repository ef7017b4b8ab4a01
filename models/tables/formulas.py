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
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import ASTNode, Factor, Term, Token

from demandzoo.models.tables.errors import DataError, first_few
from demandzoo.models.tables.factors import FUNCTIONS, Expression
from demandzoo.models.tables.files.cells import (
    LATER_BLANKS,
    MISSING,
    MISSING_NUMBER,
    are_numbered,
    best_numbers,
    folded,
    is_identifier,
    is_number,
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


def _most_terms(node: ASTNode | Token | None) -> float:
    """How many terms a formula can have, from its grammar alone. Expanding it may take for ever."""
    if not isinstance(node, ASTNode):
        return 1
    sizes = [min(_most_terms(argument), 1e12) for argument in node.args]
    match node.operator.symbol, sizes:
        case ":", _:
            return math.prod(sizes)
        case "*", [left, right]:
            return left + right + left * right
        case "**" | "^", [size, _]:
            # formulaic lists every ordered product, and then drops the repeats.
            power = min(int(str(node.args[1])), 20) if str(node.args[1]).isdecimal() else 1
            distinct = sum(math.comb(int(size), k + 1) for k in range(power))
            return max(distinct, max(size, 2) ** power / 50)
        case _:
            return sum(sizes)


class _Formula:
    """A formula's terms. formulaic parses their grammar, and is never asked to evaluate code."""

    def __init__(self, text: str, keyword: str) -> None:
        if _has_code_on_left(text):
            raise SyntaxError
        size = int(_most_terms(DefaultFormulaParser().get_ast(text)))
        within("terms in a formula", size, f"`{keyword}`", "Name only the products that you need.")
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

    def width_of(self, factor: Factor) -> int:
        """How many columns a factor makes, apart from any categories that it reads."""
        return self._expressions[factor.expr].width if factor.expr in self._expressions else 1

    @property
    def categorical(self) -> list[str]:
        """The columns that `C` makes categories of."""
        return self.columns_read(x for x in self._factors if x.expr.startswith("C("))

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
        return _Formula(tidy(text), keyword)
    except DataError:
        raise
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
    def numeric_columns(self) -> list[str]:
        """Those that it does not ask to be taken as categories."""
        return [name for name in self.columns if name not in self.formula.categorical]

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
            return math.prod(x.nunique() for x in coded) * self.formula.width_of(factor)

        terms = sum(math.prod(map(width, term.factors)) for term in self.formula.terms)
        remedy = (
            f"Drop from `{self.keyword}` any column with a category for nearly every row, and give "
            "any spline a small `df`."
        )
        within("terms in a formula", terms, table.name, remedy)
        require_memory(6 * terms * len(table), f"`{self.keyword}`", remedy)

    def _column(self, table: Table, column: str) -> np.ndarray | pd.api.extensions.ExtensionArray:
        """A column as numbers if it holds numbers, and otherwise as categories."""
        table = table.with_na_as_a_name(column)
        cells = table[column]
        table.complete(column)
        asks_for_categories = column in self.formula.categorical
        if isinstance(cells.dtype, pd.CategoricalDtype):
            categories = table.categories(column).cat.remove_unused_categories()
            if not asks_for_categories:
                self._note_numbers_as_categories(table, column, list(categories.cat.categories))
            return categories.array
        if pd.api.types.is_numeric_dtype(cells):
            return cells.to_numpy()
        values = best_numbers(cells)
        present = cells.notna().to_numpy()
        numeric = np.isfinite(values)
        texts = list(map(str, cells.unique()))
        holds_ids = is_identifier(texts)
        holds_ids |= asks_for_categories and table.has_current_rules and are_numbered(texts)
        if table.in_doubt(column) or (numeric.all() and not holds_ids):
            return values if (values % 1).any() else values.astype(int)
        # One stray word would turn a column of numbers into categories.
        words = cells[~numeric & present]
        blanks = (MISSING | MISSING_NUMBER) - (set() if table.has_current_rules else LATER_BLANKS)
        words_are_blanks = len(words) > 0 and set(map(folded, words.unique())) <= blanks
        mostly_numbers = cells[numeric].nunique() > max(10, words.nunique())
        if numeric.any() and not holds_ids and (words_are_blanks or mostly_numbers):
            table.refuse(~numeric & present, column, "text among numbers", "Write a number there.")
        if not (asks_for_categories or holds_ids):
            self._note_numbers_as_categories(table, column, list(cells.dropna().unique()))
        return pd.Series(table.labels(column), dtype=object).array

    def _note_numbers_as_categories(self, table: Table, column: str, levels: list[object]) -> None:
        """A few words, such as a label on one code, make categories of a column of numbers."""
        words = [repr(level) for level in levels if not is_number(level)]
        if 0 < len(words) < len(levels) / 2 and not self.names:
            table.note(
                f"{table.name}: '{column}' holds numbers and also {first_few(words, 3)}, so "
                f"`{self.keyword}` takes it as {len(levels):,} categories. For one slope, write "
                f"numbers there. For categories, write C({column})."
            )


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
