"""The equations whose shocks are set against instruments: demand, and perhaps marginal cost."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.linalg

from demandzoo.models.market.inputs.data import Instruments, Markets, Products, padded
from demandzoo.models.market.inputs.instruments import (
    BUILT,
    DEMAND,
    SUPPLY,
    Side,
    built_from,
    instrumented,
    pyblp_columns,
    read_instruments,
)
from demandzoo.models.market.inputs.reading import Reader
from demandzoo.models.market.inputs.regression import Instrumented, Regression
from demandzoo.models.tables.errors import DataError, Routine, first_few
from demandzoo.models.tables.table import Table

FIRST_STEP_SHARPNESS = 10
"""The first step divides every sd by this, so that no prior has a say."""


class Weighted(NamedTuple):
    regressions: list[Regression]  # demand's and then cost's. Evidence alone needs neither
    instruments: Instruments


@dataclass(frozen=True)
class Equations:
    """A checked table of products, and the options that say how it is instrumented."""

    table: Table
    products: Products
    reader: Reader
    options: Mapping[str, Any]

    def _controls(self, formula: str) -> dict[str, np.ndarray]:
        columns = getattr(self.products, formula).T
        return dict(zip(self.reader.names(formula), columns, strict=True))

    def instrumented(self, notes: list[str], side: Side = DEMAND) -> Instrumented:
        """One side's instruments. If the likelihood has none, its checks get some."""
        table = self.table.afresh()
        options = self.options
        reader = self.reader
        outcomes = {options[name] for name in ("prices", "shares", "sales")}
        given, kinds = read_instruments(options[side.keyword], table, outcomes, side)
        source = options[side.keyword]
        if source in (None, "columns"):
            source = f"the {side.name}_instruments columns"
        if not (given or kinds or options["estimator"] == "moments"):
            given = {name: x for name, x in self._controls("costs").items() if np.ptp(x)}
            kinds = list(BUILT)
            source = "the cost shifters, and counts and sums of other products"
        codes = [pd.factorize(table.labels(x, "absorb"))[0] for x in options["absorb"] or ()]
        effects = np.array(codes, int).reshape(-1, len(table)).T
        clusters = None
        if options["clusters"]:
            clusters = pd.factorize(table.labels(options["clusters"], "clusters"))[0]
        table.problems.raise_any()
        notes += [note for note in table.problems.notes if note not in notes]
        built = built_from(kinds, self.products, reader.terms(self.products), reader.nests.columns)
        controls = self._controls(side.controls)
        rows = instrumented(controls, given | built, effects, clusters, source)
        if absorbed := [name for name in controls if name not in rows.names]:
            raise DataError(
                f"`absorb` leaves no variation in {first_few(absorbed)}, so {side.remedy}"
            )
        if idle := [name for name in given if name not in rows.names]:
            notes.append(Routine(f"These instruments add nothing to the rest: {first_few(idle)}."))
        return rows

    def _sides(self, data: Markets) -> list[Side]:
        if self.options[SUPPLY.keyword] is not None:
            return [DEMAND, SUPPLY]
        has_instruments = self.options[DEMAND.keyword] is not None or pyblp_columns(self.table)
        return [DEMAND] if has_instruments or data.evidence is None else []

    def _require_enough(self, sides: list[Instrumented], data: Markets) -> None:
        """Refuse too few instruments or rows."""
        random = len(data.on_price)
        spreads = random * (random + 1) // 2 if data.correlated else random
        unknowns = 1 + spreads + len(self.reader.shifts) + len(self.reader.nests.columns)
        unknowns += data.conduct == "estimate"
        measured = 0 if data.evidence is None else len(data.evidence.kinds)
        excluded = [len(side.names) - side.controls for side in sides]
        needed = max(unknowns - measured, 1)
        if sum(excluded) < needed or not excluded[0]:
            raise DataError(
                f'estimator="moments" needs at least {needed} instrument(s) here, one for price '
                f"and for each nest, random taste and interaction, and has {excluded[0]}. Give "
                '`instruments`: a formula of cost shifters, "differentiation" or "sums", or '
                'several joined by "+". Columns named demand_instruments0, demand_instruments1 and '
                "so on serve too. With few markets, give `evidence` and no instruments."
            )
        if not excluded[-1]:
            raise DataError(
                "`supply_instruments` adds nothing to `costs`. Give what moves markups and not "
                'costs: a formula of demand shifters, "differentiation" or "sums".'
            )
        total = sum(len(side.names) for side in sides)
        rows = sides[0]
        units = len(rows.matrix) - sum(len(np.unique(codes)) for codes in rows.effects.T)
        units = units if rows.clusters is None else len(np.unique(rows.clusters))
        if units <= total:
            what = "rows beyond the absorbed effects" if rows.clusters is None else "clusters"
            raise DataError(
                f"There are {total} moments and only {max(units, 0)} {what}, too few to estimate "
                "their covariance. Use fewer instruments, or finer `clusters`."
            )

    def _rough_shocks(self, regressions: list[Regression], data: Markets) -> list[np.ndarray]:
        """Those of a plain logit, and of costs that are in proportion to prices."""
        listed = self.products
        shares = data.observed_shares
        odds = np.log(data.rows(shares / (1 - shares.sum(1, keepdims=True))))
        outcomes = (odds, np.log(listed.prices))
        terms = (np.column_stack([listed.prices, listed.characteristics]), listed.costs)
        return [
            regression.first_step(regression.within(outcome), regression.within(its_terms))
            for regression, outcome, its_terms in zip(regressions, outcomes, terms, strict=False)
        ]

    def first_weights(self, data: Markets, notes: list[str]) -> Weighted:
        """The weights of two-stage least squares, sharpened for the first step."""
        shape = data.arrays.sold.shape
        sides = [self.instrumented(notes, side) for side in self._sides(data)]
        if not sides:
            return Weighted([], Instruments(np.zeros((*shape, 0)), np.eye(0)))
        self._require_enough(sides, data)
        regressions = [side.regression() for side in sides]
        roots = [
            max(shocks.std(), 1e-3) / FIRST_STEP_SHARPNESS * np.eye(len(side.names))
            for shocks, side in zip(self._rough_shocks(regressions, data), sides, strict=True)
        ]
        demand, *supply = (padded(each.basis, data.slots, shape) for each in regressions)
        return Weighted(regressions, Instruments(demand, scipy.linalg.block_diag(*roots), *supply))
