"""Whether the price elasticity rests on a few bills, or on one tariff or household."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.answers.checks import Check
from demandzoo.models.block_rate.checks import statistics
from demandzoo.models.block_rate.checks.estimate import Estimate
from demandzoo.models.block_rate.inputs.arguments import BlockRateInputs
from demandzoo.models.block_rate.questions.replicated_bills import Replicates, means_by
from demandzoo.models.common.checks.influence import (
    FEWEST_GROUPS,
    NAME,
    WORTH_A_REFIT,
    most_influential,
)
from demandzoo.models.tables.errors import first_few


class _Pulls(NamedTuple):
    """Independent parts of the data, and how hard each pulls on the elasticity."""

    weights: np.ndarray
    residuals: np.ndarray  # in sds
    bills: np.ndarray  # one of the bills that each part comes from


def _pulls(replicates: Replicates, answers: np.ndarray) -> _Pulls:
    """A panel's parts are each bill less its household's mean, and those means.

    A part's weight is the posterior covariance of its expectation and the answer, over its sd.
    """

    def of(residuals: np.ndarray, common_shock: np.ndarray, bills: np.ndarray) -> _Pulls:
        residuals, common_shock = map(np.nan_to_num, (residuals, common_shock))
        sd = max(residuals[1:5].std(), 1e-9)
        weights = statistics.covariance(answers, common_shock[1:]) / sd
        return _Pulls(weights, residuals[0] / sd, bills)

    sets = [
        replicates.clipped(x, 6) for x in (replicates.residuals, replicates.common_shock_residuals)
    ]
    every_bill = np.arange(sets[0].shape[1])
    pulls = of(replicates.within(sets[0]), replicates.within(sets[1]), every_bill)
    household = replicates.household
    if household is None or np.bincount(household).max() == 1:
        return pulls
    first_bills = np.unique(household, return_index=True)[1]
    between = of(means_by(household, sets[0]), means_by(household, sets[1]), first_bills)
    return _Pulls(*map(np.concatenate, zip(pulls, between, strict=True)))


class Influence(NamedTuple):
    inputs: BlockRateInputs
    replicates: Replicates
    answers: np.ndarray  # the elasticity behind each set of replicated bills
    estimate: Estimate
    change_without: Callable[[np.ndarray], float]  # in the elasticity at the mode, from rows

    def _without(self, what: str, change: float) -> str:
        other = self.estimate.against(self.estimate.mean + change)
        return f"Without {what}, the price elasticity within a block is {other}."

    def of_bills(self, if_right: str) -> Check:
        """`if_right` is the remedy for outliers that are no mistakes."""
        rows = statistics.outstanding_bills(self.replicates, self.answers)
        if not len(rows):
            return Check(
                "influence", True, 0.0, "No bill is extreme enough to drive the price elasticity."
            )
        table = self.inputs.households.table
        change = self.change_without(rows)
        unit = table.unit if len(rows) == 1 else f"{table.unit}s"
        places = f"{unit} {first_few(table.places[rows], 10)} of {table.name}"
        passed = not self.estimate.matters(change)
        remedy = (
            "" if passed else f"Correct those bills, or leave them out with `where`. {if_right}"
        )
        figure = abs(change) / self.estimate.sd
        return Check("influence", passed, figure, self._without(places, change), remedy.strip())

    def of_groups(self) -> Check:
        households = self.inputs.households
        labels = {"tariff": households.tariff}
        if column := self.inputs.options.get("household"):
            labels["household"] = households.table.afresh().labels(column, "household")
        codes = {kind: pd.factorize(each)[0] for kind, each in labels.items()}
        codes = {kind: each for kind, each in codes.items() if each.max() + 1 >= FEWEST_GROUPS}
        if not codes:
            return Check(NAME, True, 0.0, "There are too few tariffs to leave one out.")
        weights, residuals, bills = _pulls(self.replicates, self.answers)
        found = {kind: most_influential(weights, residuals, x[bills]) for kind, x in codes.items()}
        kind = max(found, key=lambda kind: abs(found[kind].change) / found[kind].widening)
        group, screened_change, widening, _ = found[kind]
        without_it = self.estimate._replace(sd=self.estimate.sd * widening)
        if not without_it.matters(2 / WORTH_A_REFIT * screened_change):
            meaning = f"No single {' or '.join(codes)} drives the price elasticity."
            return Check(NAME, True, abs(screened_change) / without_it.sd, meaning)
        rows = np.flatnonzero(codes[kind] == group)
        change = self.change_without(rows)
        meaning = self._without(
            f"the {len(rows):,} bills of {kind} '{labels[kind][rows[0]]}'", change
        )
        passed = not without_it.matters(change)
        remedy = f"Check that {kind}'s bills, prices and units, or leave it out with `where`."
        return Check(NAME, passed, abs(change) / without_it.sd, meaning, "" if passed else remedy)
