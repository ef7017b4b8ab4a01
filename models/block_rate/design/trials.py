"""Trying one tariff after another on the same households, whose tastes are drawn once."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws
from demandzoo.models.block_rate.design.levers import Levers
from demandzoo.models.block_rate.design.surrogate import Sample
from demandzoo.models.block_rate.questions import changes
from demandzoo.models.block_rate.questions.baseline import Baseline
from demandzoo.models.block_rate.questions.predictions import tiles
from demandzoo.models.block_rate.questions.responses import Situation
from demandzoo.models.common.programs import Program, each_draw

_SUMMED = ("use_before", "use_after", "bill_before", "bill_after")


def systematic_sample(levers: Levers, classes: np.ndarray, use: np.ndarray, count: int) -> Sample:
    """So many bills, with chances in proportion to size, evenly through classes, tariffs and uses.

    Half of the sample is shared equally among the classes, so that a small one is measured too.
    """
    if len(use) <= count:
        return Sample.whole(classes)
    order = np.lexsort((use, levers.which, classes))
    size = use + use.mean() / 2
    by_class = np.bincount(classes, size)
    chance = size * (1 / size.sum() + 1 / (len(by_class) * by_class[classes])) / 2
    rows = order[np.searchsorted(np.cumsum(chance[order]), (np.arange(count) + 0.5) / count)]
    return Sample.of(rows, 1 / (count * chance[rows]), classes)


def _totals(
    program: Program,
    values: Values,
    key: PRNGKeyArray,
    before: Situation,
    after: Situation,
    weights: np.ndarray,
) -> Values:
    by_bill = changes.use_and_bill(program, values, key, before, after)
    return {name: weights @ by_bill[name] for name in _SUMMED}


def _totals_at_average_price(
    program: Program,
    values: Values,
    key: PRNGKeyArray,
    before: Situation,
    after: Situation,
    weights: np.ndarray,
) -> Values:
    by_bill = changes.following_average_price(program, values, key, before, after)
    return {name: weights @ by_bill[name] for name in _SUMMED}


class Trial(NamedTuple):
    """What a tariff does in each draw. The changes are relative: −0.08 is a fall of 8%."""

    use: np.ndarray
    revenue: np.ndarray
    by_class: np.ndarray  # [draw, class], of revenue
    fixed_share: np.ndarray


class Trials:
    """A sample of bills under many draws, each with its own heterogeneity and noise."""

    def __init__(
        self, baseline: Baseline, levers: Levers, sample: Sample, draws: Draws, seed: int
    ) -> None:
        self.program = baseline.definition.program
        self.levers = levers
        self.sample = sample
        self.before = baseline.situation.take(sample.rows)
        self.falls = self.before.under(levers.schedule(levers.today, sample.rows)).data.falls
        by_tile = tiles(changes.shocks, baseline.definition, draws, seed, self.before)
        drawn = [found for _, found in by_tile]
        shocks = {name: np.hstack([found[name] for found in drawn]) for name in drawn[0]}
        self.draws = jax.device_put(draws | shocks)

    def _arguments(self, entries: np.ndarray, average_price: bool) -> tuple[object, ...]:
        """Those of `each_draw`."""
        before = self.before
        schedule = self.levers.schedule(entries, self.sample.rows)
        after = before.facing(schedule, before.income).with_falls(self.falls)
        if self.levers.seasons.parts.any_span:  # two seasons' thresholds may have changed places
            after = before.under(schedule)
        work = _totals_at_average_price if average_price else _totals
        key = jax.random.key(0)  # nothing more is drawn
        return work, self.program, self.draws, key, before, after, self.sample.weights

    def prepare_for_average_price(self) -> None:
        """Compile that trial now, on another core."""
        each_draw.ahead(*self._arguments(self.levers.today, average_price=True))

    def of(self, entries: np.ndarray, average_price: bool = False) -> Trial:
        """With `average_price`, households follow that, whatever the fit assumed."""
        by_class = jax.device_get(each_draw(*self._arguments(entries, average_price)))
        whole = {name: x.sum(1) for name, x in by_class.items()}
        return Trial(
            whole["use_after"] / whole["use_before"] - 1,
            whole["bill_after"] / whole["bill_before"] - 1,
            by_class["bill_after"] / by_class["bill_before"] - 1,
            self.levers.fixed_revenue(entries) / whole["bill_after"],
        )
