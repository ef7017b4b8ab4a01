"""The options that all survey models have: `slopes_by`, `clusters` and `budget_instruments`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.common.surveys.inputs.groupings import (
    MOST_SLOPE_GROUPS,
    Levels,
    cluster_codes,
)
from demandzoo.models.tables.errors import DataError, Routine, first_few
from demandzoo.models.tables.formulas import Design, refuse_collinear
from demandzoo.models.tables.table import Table

_LEAST_IN_GROUP = 20  # households
_FEW_CLUSTERS = 10


class Membership(NamedTuple):
    """A division of the households."""

    codes: np.ndarray  # [household]. In a new table, a cluster that was not fitted is negative
    sizes: np.ndarray  # [group], in the fitted table

    @classmethod
    def of(cls, codes: np.ndarray) -> "Membership":
        return cls(codes, np.bincount(codes))


class BudgetEquation(NamedTuple):
    """The regression of the log budget on its instruments. No policy moves these arrays."""

    log_budget: np.ndarray  # [household], less its mean
    regressors: np.ndarray  # [household, term]: the instruments, a constant, and the controls
    instrument_sd: np.ndarray  # [instrument]. The regressors are standardised

    def take(self, rows: np.ndarray) -> "BudgetEquation":
        return BudgetEquation(self.log_budget[rows], self.regressors[rows], self.instrument_sd)


class Structure(NamedTuple):
    """`data.structure`. A part is None if its option was not given."""

    slope_groups: Membership | None = None
    clusters: Membership | None = None
    budget_equation: BudgetEquation | None = None
    # [effect, good]: how one unit of a cluster's or a residual's effect shifts each good's demand.
    loadings: np.ndarray | None = None

    @property
    def group(self) -> np.ndarray | None:
        """Each household's, under `slopes_by`."""
        return None if self.slope_groups is None else self.slope_groups.codes

    @property
    def group_shape(self) -> tuple[int, ...]:
        """The first axis of a site that `slopes_by` repeats, if there is one."""
        return () if self.slope_groups is None else self.slope_groups.sizes.shape

    @property
    def is_plain(self) -> bool:
        return all(part is None for part in self)

    @property
    def row_sites(self) -> tuple[str, ...]:
        """The observed sites that it adds, which have a term for each household."""
        return () if self.budget_equation is None else ("log_budget",)

    def take(self, rows: np.ndarray) -> "Structure":
        groups, clusters, equation, loadings = self
        return Structure(
            groups and groups._replace(codes=groups.codes[rows]),
            clusters and clusters._replace(codes=clusters.codes[rows]),
            equation and equation.take(rows),
            loadings,
        )

    def site_shapes(self) -> dict[str, tuple[int, ...]]:
        """The latent sites that `program.taste_shifts` has."""
        shapes: dict[str, tuple[int, ...]] = {}
        effects = np.shape(self.loadings)[:1]  # type: ignore[arg-type]
        if self.clusters is not None:
            shapes["centred_cluster_sd"] = effects
            shapes["centred_cluster_effect"] = (len(self.clusters.sizes), *effects)
        if self.budget_equation is not None:
            shapes["centred_budget_effect"] = self.budget_equation.regressors.shape[1:]
            shapes["budget_sd"] = ()
            shapes["centred_residual_effect"] = effects
        return shapes

    def guess(self) -> dict[str, np.ndarray]:
        """Rough values of those sites."""
        values = {name: np.zeros(shape) for name, shape in self.site_shapes().items()}
        if self.clusters is not None:
            values["centred_cluster_sd"] += 0.2
        if self.budget_equation is not None:
            outcome, regressors, _ = self.budget_equation
            effects = np.linalg.lstsq(regressors, outcome, rcond=None)[0]
            values["centred_budget_effect"] = effects
            values["budget_sd"] = np.array((outcome - regressors @ effects).std())
        return values


def share_loadings(scales: np.ndarray, mean_shares: np.ndarray) -> np.ndarray:
    """Each effect raises one share by its scale, at the expense of all in proportion."""
    return scales[:, None] * (np.eye(len(scales)) - mean_shares)


class Situation(NamedTuple):
    """What the households of one table face, as the three options need it."""

    table: Table  # one row a household
    log_prices: np.ndarray
    log_budget: np.ndarray
    terms: np.ndarray  # [household, term], of the model's own formula

    @classmethod
    def of(
        cls, table: Table, log_prices: np.ndarray, log_budget: np.ndarray, terms: np.ndarray
    ) -> "Situation":
        """If the table has no column `budget`, one is added, so that options can name it."""
        if "budget" not in table:
            table = table.with_column("budget", np.exp(log_budget))
        return cls(table, log_prices, log_budget, terms)

    @property
    def controls(self) -> np.ndarray:
        return np.column_stack([self.log_prices, self.terms])


@dataclass(frozen=True)
class _BudgetReader:
    """What the budget's equation learnt from the fitted table."""

    design: Design
    means: np.ndarray  # of the log budget, the instruments and the controls
    instrument_sd: np.ndarray
    components: np.ndarray  # [control, component], which makes the controls uncorrelated

    @classmethod
    def learn(cls, formula: str, fitted: Situation) -> "_BudgetReader":
        table = fitted.table
        design, matrix = Design.learn(formula, "budget_instruments", table, intercept=True)
        refuse_collinear(matrix, design.names, "budget_instruments", table)
        table.problems.raise_any()
        instruments = matrix[:, 1:]
        controls = fitted.controls - fitted.controls.mean(0)
        _, sizes, axes = np.linalg.svd(controls / len(table) ** 0.5, full_matrices=False)
        components = axes[sizes > 1e-6].T / sizes[sizes > 1e-6]
        means = np.column_stack([fitted.log_budget, instruments, fitted.controls]).mean(0)
        reader = cls(design, means, instruments.std(0), components)
        reader._require_usable(reader.equation(fitted), table)
        return reader

    def _require_usable(self, equation: BudgetEquation, table: Table) -> None:
        outcome, regressors, _ = equation
        has_all_terms = np.linalg.matrix_rank(regressors, 1e-6) == regressors.shape[1]
        if not (len(self.instrument_sd) and has_all_terms):
            raise DataError(
                f"{table.name}: a term of `budget_instruments` adds nothing to the prices and the "
                "model's own terms. Give what moves the budget and not tastes, such as log(income)."
            )
        left = outcome - regressors @ np.linalg.lstsq(regressors, outcome, rcond=None)[0]
        if not left.std() > 1e-3 * outcome.std():
            raise DataError(
                f"{table.name}: `budget_instruments` explains the budget exactly, or the budget "
                "does not vary. Give `budget`, and another measure of means, such as log(income)."
            )

    def equation(self, asked: Situation) -> BudgetEquation:
        instruments = self.design.matrix(asked.table)[:, 1:]
        centred = np.column_stack([asked.log_budget, instruments, asked.controls]) - self.means
        outcome, instruments, controls = np.split(centred, [1, 1 + instruments.shape[1]], 1)
        constant = np.ones(len(outcome))
        regressors = [instruments / self.instrument_sd, constant, controls @ self.components]
        return BudgetEquation(outcome[:, 0], np.column_stack(regressors), self.instrument_sd)


class StructureReader:
    """Reads the three options from the fitted table, and from others on the same scale."""

    def __init__(
        self,
        fitted: Situation,
        loadings: np.ndarray,
        *,
        slopes_by: str | None,
        clusters: str | None,
        budget_instruments: str | None,
    ) -> None:
        self.options = {
            "slopes_by": slopes_by,
            "clusters": clusters,
            "budget_instruments": budget_instruments,
        }
        table = fitted.table
        self.levels = None if slopes_by is None else Levels.learn(table, slopes_by, "slopes_by")
        self._budget = None
        if budget_instruments is not None:
            self._budget = _BudgetReader.learn(budget_instruments, fitted)
        self.structure = Structure(
            _slope_groups(self.levels, table) if self.levels else None,
            None if clusters is None else _clusters(clusters, fitted),
            self._budget.equation(fitted) if self._budget else None,
            loadings if clusters is not None or self._budget else None,
        )
        self._fitted_table = table

    def of_others(self, asked: Situation) -> Structure:
        groups, clusters, _, loadings = self.structure
        if groups and self.levels:
            groups = groups._replace(codes=self.levels.codes(asked.table))
        return Structure(
            groups,
            clusters and clusters._replace(codes=self._cluster_codes(asked.table, clusters)),
            self._budget.equation(asked) if self._budget else None,
            loadings,
        )

    def _cluster_codes(self, table: Table, fitted: Membership) -> np.ndarray:
        """Without the column, each household is in a new cluster of its own."""
        column = str(self.options["clusters"])
        if column not in table or column not in self._fitted_table:
            return -1 - np.arange(len(table))
        known = dict(zip(self._fitted_table.labels(column), fitted.codes, strict=True))
        labels = pd.Series(table.labels(column))
        return labels.map(known).fillna(pd.Series(-1 - pd.factorize(labels)[0])).to_numpy(int)

    @property
    def columns(self) -> dict[str, list[str | None]]:
        """By option, the columns that it reads."""
        instruments = [] if self._budget is None else self._budget.design.columns
        read = {name: [column] for name, column in self.options.items()}
        return read | {"budget_instruments": [*instruments]}

    @property
    def group_axis(self) -> dict[str, list[str]]:
        return {} if self.levels is None else {"group": self.levels.labels}

    def axes(self, goods: list[str]) -> dict[str, Any]:
        """The labels of the sites that `program.taste_shifts` reports."""
        instruments = [] if self._budget is None else self._budget.design.names[1:]
        return {
            "cluster_sd": {"good": goods},
            "residual_effect": {"good": goods},
            "budget_effect": {"instrument": instruments},
            "budget_sd": {},
        }

    def describe(self) -> str:
        """A line on each option that was given."""
        lines = []
        if self.levels:
            lines.append(f"Slopes by {self.levels.column}: {', '.join(self.levels.labels)}.")
        if clusters := self.structure.clusters:
            lines.append(f"{len(clusters.sizes):,} clusters, by {self.options['clusters']}.")
        if self._budget:
            lines.append(f"The budget's instruments: {', '.join(self._budget.design.names[1:])}.")
        return "".join(f"\n{line}" for line in lines)


def _slope_groups(levels: Levels, table: Table) -> Membership:
    groups = Membership.of(levels.codes(table))
    place = f"{table.name}: `slopes_by` names '{levels.column}'"
    if not 2 <= len(levels.labels) <= MOST_SLOPE_GROUPS:
        raise DataError(
            f"{place}, which has {len(levels.labels):,} different value(s). Give a column with 2 "
            f"to {MOST_SLOPE_GROUPS}, or one of numbers."
        )
    if small := list(np.array(levels.labels)[groups.sizes < _LEAST_IN_GROUP]):
        raise DataError(
            f"{place}, in which fewer than {_LEAST_IN_GROUP} households have: {first_few(small)}. "
            "Merge those with another group, or leave them out with `where`."
        )
    if levels.cuts is not None:
        cuts = " and ".join(f"{cut:.4g}" for cut in levels.cuts)
        table.problems.notes.append(Routine(f"`slopes_by` cut '{levels.column}' at {cuts}."))
    return groups


def _clusters(column: str, fitted: Situation) -> Membership:
    table = fitted.table
    clusters = Membership.of(cluster_codes(table, column, fitted.log_prices))
    count = len(clusters.sizes)
    if count < 2 or np.average(clusters.sizes, weights=clusters.sizes) < 1.2:
        raise DataError(
            f"{table.name}: clusters={column!r} gives {count:,} cluster(s) of {len(table):,} "
            "households. Name a column whose values several households share, such as the village."
        )
    if count < _FEW_CLUSTERS:
        table.problems.notes.append(
            f"There are only {count} clusters, so the spread of their effects rests partly on its "
            "prior."
        )
    return clusters
