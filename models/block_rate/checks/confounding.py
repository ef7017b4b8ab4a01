"""Whether something that differs between towns, or changes over time, is taken for price.

If the model is right, the price elasticity is the same with and without an effect for each town or
period. The check compares the two, as Hausman (1978) does.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from demandzoo.models.answers.checks import Check
from demandzoo.models.block_rate.checks.columns import Column
from demandzoo.models.block_rate.checks.comparisons import Comparisons, Slope
from demandzoo.models.block_rate.checks.estimate import Estimate
from demandzoo.models.block_rate.inputs.arguments import BlockRateInputs
from demandzoo.models.block_rate.inputs.factors import MOST_ABSORBED
from demandzoo.models.tables.errors import first_few
from demandzoo.models.tables.ids import names_in

NAME = "confounding"
_FALSE_ALARM = 0.015
_NEEDED_SDS = 1.5  # a column stays in the remedy if leaving it out moves the elasticity so far
_LEAST_VARIATION = 0.002  # in log price, below which there is nothing to compare
_ENOUGH_VARIATION = 0.02  # that absorbed effects must leave, or else a fifth of all that there is


class Confounding(NamedTuple):
    check: Check
    needed: Sequence[Column] = ()  # the columns to absorb, if there is confounding
    time: Column | None = None  # a column of periods whose effects would leave nothing to compare


def _sds_apart(one: Slope, other: Slope) -> float:
    """The observed difference, in sds of the difference between replicates."""
    difference = one.gaps - other.gaps
    return float(abs(difference[0]) / (difference[1:].std(ddof=1) + 1e-4))


def _names(columns: Sequence[Column]) -> list[str]:
    """Places come before times."""
    return [column.name for column in sorted(columns, key=lambda x: (x.is_time, x.name))]


def _listed(columns: Sequence[Column]) -> str:
    names = [f"'{name}'" for name in _names(columns)]
    return " and ".join(names) if len(names) < 3 else first_few(names, 8)


def _option(inputs: BlockRateInputs, columns: Sequence[Column]) -> str:
    """`absorb` with these columns, after those that it has already."""
    added = _names(columns)
    names = [*names_in(inputs.options["absorb"]), *added]
    option = f"absorb={names}" if "," in "".join(names) else f'absorb="{",".join(names)}"'
    grouped = inputs.households.table.header(inputs.options["groups"])
    return f"{option} in place of `groups`" if grouped in added else option


class _Search:
    """The sets of columns that could be absorbed."""

    def __init__(self, comparisons: Comparisons, inputs: BlockRateInputs) -> None:
        self.slope = comparisons.slope
        self.base = self.slope()
        self._room = MOST_ABSORBED - sum(len(factor.share) for factor in inputs.absorbed)
        related = [
            column
            for column in comparisons.columns
            if self.slope([column]).variation < 0.995 * self.base.variation
        ]
        self.single = [column for column in related if self.can_absorb([column])]
        self.single.sort(key=lambda column: -_sds_apart(self.slope([column]), self.base))
        self.inseparable = [column for column in related if not self.leaves_variation([column])]
        self.together: list[Column] = []
        self.rivals: list[Column] = []  # that can be absorbed alone, but not with those
        for column in self.single:
            if self.can_absorb([*self.together, column]):
                self.together.append(column)
            elif not self.leaves_variation([*self.together, column]):
                self.rivals.append(column)

    def leaves_variation(self, columns: Sequence[Column]) -> bool:
        return self.slope(columns).variation > min(_ENOUGH_VARIATION, self.base.variation / 5)

    def can_absorb(self, columns: Sequence[Column]) -> bool:
        levels = sum(len(column.labels) for column in columns)
        return levels <= self._room and self.leaves_variation(columns)

    def needed(self) -> list[Column]:
        """As few of the columns as give the answer that all do. The finest are tried first."""
        kept = list(self.together)
        for column in sorted(self.together, key=lambda column: -len(column.labels)):
            rest = [other for other in kept if other is not column]
            if rest and _sds_apart(self.slope(kept), self.slope(rest)) < _NEEDED_SDS:
                kept = rest
        return kept

    def distinct(self) -> list[Column]:
        """The columns, without any that the others imply, as periods imply seasons."""
        kept = list(self.together)
        for column in sorted(self.together, key=lambda column: len(column.labels)):
            rest = [other for other in kept if other is not column]
            if rest and self.slope(rest).variation < 1.0001 * self.slope(kept).variation:
                kept = rest
        return kept

    def trials(self) -> list[Slope]:
        """With each column absorbed alone, since two biases may cancel, and with all of them."""
        sets = [[column] for column in self.single]
        return list(map(self.slope, [*sets, self.together] if len(self.together) > 1 else sets))

    @property
    def time(self) -> Column | None:
        return next((column for column in self.inseparable if column.is_time), None)

    def blind_spot(self) -> str:
        """What no comparison of these bills can rule out, or nothing."""
        if self.time is not None:
            return (
                "Prices changed for everyone at once, so the data cannot tell the price change "
                "from whatever else happened then, such as a drought: an effect for each "
                f"'{self.time.name}' would leave no tariffs to compare. Bills from places whose "
                "prices changed at other times would settle it."
            )
        if self.single:
            return ""
        if not self.inseparable:
            return "No column of towns or periods is related to the prices."
        return (
            f"Prices hardly vary within any '{self.inseparable[0].name}', so their effect cannot "
            "be separated from other differences between those groups."
        )


def confounding(
    comparisons: Comparisons, estimate: Estimate, inputs: BlockRateInputs
) -> Confounding:
    """Does the elasticity change when the levels of some columns get effects of their own?"""
    if comparisons.slope().variation < _LEAST_VARIATION:
        meaning = "The tariffs differ too little to compare one town or period with another."
        return Confounding(Check(NAME, True, math.nan, meaning))
    search = _Search(comparisons, inputs)
    base = search.base
    trials = search.trials()
    limit = stdtrit(len(base.gaps) - 2, 1 - _FALSE_ALARM / 2 / max(len(trials), 1))
    figure = max((_sds_apart(slope, base) for slope in trials), default=math.nan)

    def result(passed: bool, meaning: str, remedy: str, needed: list[Column]) -> Confounding:
        meaning = f"{meaning} {search.blind_spot()}".strip()
        caution = passed and (search.time is not None or bool(needed))
        check = Check(NAME, passed, figure, meaning, remedy, caution)
        return Confounding(check, needed, search.time)

    def with_effects(columns: Sequence[Column]) -> str:
        gaps = search.slope(columns).gaps
        found = f"{estimate.mean + gaps[0]:.2f} ± {np.std(gaps[1:]):.2f}"
        return f"{found} with an effect for each {_listed(columns)}"

    def comparing(columns: Sequence[Column]) -> str:
        return (
            f"Comparing tariffs gives a price elasticity of {with_effects(columns)}, against "
            f"{estimate.mean:.2f} ± {estimate.sd:.2f} here."
        )

    if not any(
        _sds_apart(slope, base) > limit
        and estimate.matters(slope.gaps[0])
        and estimate.matters(slope.gaps[0] - base.gaps[0])
        for slope in trials
    ):
        return result(True, comparing(search.distinct()) if trials else "", "", [])
    needed = search.needed()
    remedy = f"Fit again with {_option(inputs, needed)}"
    if rivals := [x for x in search.rivals if not search.leaves_variation([*needed, x])][:1]:
        meaning = (
            f"Comparing tariffs gives a price elasticity of {with_effects(needed)}, and of "
            f"{with_effects(rivals)}. Both together would leave no tariffs to compare, so the data "
            "cannot tell the price change from whatever else happened then, or say which is right."
        )
        remedy += f", and again with {_option(inputs, rivals)}, and report both."
        return result(False, meaning, remedy, needed)
    meaning = (
        f"Something that differs by {_listed(needed)} is being taken for a response to price. "
        f"{comparing(needed)}"
    )
    if estimate.matters(search.slope(needed).gaps[0]):
        return result(False, meaning, f"{remedy}.", needed)
    meaning += " The biases happen to cancel, but this fit's interval may be too narrow."
    return result(True, meaning, f"{remedy}.", needed)
