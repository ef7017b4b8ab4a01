"""The screens of a survey, whether it has a row for each household or for each of its goods."""

import functools
import itertools
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.common.screens import repeats, scales, values
from demandzoo.models.common.screens.findings import Finding, Screens
from demandzoo.models.common.screens.groupings import Grouping, groupings_in
from demandzoo.models.common.screens.zeros import without_buyers
from demandzoo.models.common.surveys.inputs.households import SurveyInputs
from demandzoo.models.tables.table import Table

_NAMED_LIKE_A_LOG = re.compile(r"(ln|log)(_|\b|p|[A-Z])|.*_(ln|log)$")


class Layout(NamedTuple):
    """Where a family's table has what. Each array has a value for each of its rows."""

    table: Table
    bought: list[str]  # the columns of shares, spending or quantities
    prices: list[scales.Amount]
    budget: scales.Amount
    ids: list[str]  # of a long table's households and goods


class SurveyScreens:
    def __init__(self, inputs: SurveyInputs, layout: Layout) -> None:
        self.inputs = inputs
        self.layout = layout
        self.table = layout.table
        self.by_household = inputs.households.table
        self.amounts = [*layout.prices, layout.budget]

    def all(self) -> Screens:
        table = self.table
        layout = self.layout
        prices = [amount.column for amount in layout.prices]
        money = [*layout.bought, *(amount.column for amount in self.amounts)]
        read = [*money, self.inputs.options["weights"], *self.inputs.design.numeric_columns]
        goods = Grouping.of(table, layout.ids[1]).codes if layout.ids else None
        return {
            "totals": self.totals,
            "sentinels": lambda: values.sentinels(table, values.numbers_in(table, read), prices),
            "currencies": lambda: scales.currencies(table, money, goods),
            "units": self.units,
            "scale": self.scale,
            "duplicates": self.duplicates,
            "copied purchases": self.copied_purchases,
            "trimmed tails": self.trimmed_tails,
            "false zeros": self.false_zeros,
            "lost zeros": self.lost_zeros,
        }

    @functools.cached_property
    def _groupings(self) -> list[Grouping]:
        layout = self.layout
        left_out = [*layout.bought, *layout.ids, *(amount.column for amount in self.amounts)]
        return groupings_in(self.table, [], left_out)

    def totals(self) -> Finding | None:
        layout = self.layout
        budget = [] if layout.ids else [layout.budget.column]
        columns = values.numbers_in(self.table, [*budget, *layout.bought][:5])
        by_id = [Grouping.of(self.table, column) for column in layout.ids]
        return values.totals(self.table, columns, by_id + self._groupings)

    def units(self) -> Finding | None:
        """Logarithms that are read as levels, and a budget that only just covers its goods."""
        layout = self.layout
        logs = [x.column for x in layout.prices if _NAMED_LIKE_A_LOG.match(x.column)]
        if len(logs) == len(layout.prices) > 0 and self.inputs.options.get("log_prices") is False:
            return Finding(
                f"{self.table.name}: the prices, such as '{logs[0]}', are named like logarithms, "
                "and are being read as levels.",
                "Set `log_prices`. If they are levels, rename them.",
                len(logs),
            )
        rows = np.flatnonzero(self.inputs.shares.sum(1) > 0.99)
        if layout.ids and len(rows) > self.inputs.rows / 2:
            return Finding(
                f"{self.by_household.place_of(rows, layout.budget.column)}: the goods take over "
                "99% of the budget, so the outside share is near zero. The budget was probably "
                "made from their total.",
                "Give the whole budget, such as income, or make one of the goods the outside one.",
                len(rows) / self.inputs.rows,
            )
        return None

    def scale(self) -> Finding | None:
        design = self.inputs.design
        amounts = self.amounts + scales.terms_of(self.table, design.numeric_columns)
        return scales.scales(self.table, amounts, self._groupings, ())

    @functools.cached_property
    def _purchases(self) -> np.ndarray:
        """A number that tells households' shares apart, or NaN if they buy one good or none."""
        shares = self.inputs.shares
        mixed = shares @ np.random.default_rng(0).uniform(1, 2, shares.shape[1])
        return np.where((shares > 0).sum(1) > 1, mixed.round(12), np.nan)

    @functools.cached_property
    def _duplicated(self) -> np.ndarray:
        _, log_prices, log_budget, terms = self.inputs.situation
        faced = np.column_stack([log_prices, log_budget, terms])
        # Those who buy one good or none are often alike by chance, so the others decide.
        telling = ~np.isnan(self._purchases)
        if not len(repeats.duplicated_rows(self._purchases[telling], list(faced[telling].T))):
            return np.zeros(0, int)
        return np.flatnonzero(pd.DataFrame(np.hstack([self.inputs.shares, faced])).duplicated())

    def duplicates(self) -> Finding | None:
        return repeats.duplicates(self.by_household, self._duplicated, "households")

    def copied_purchases(self) -> Finding | None:
        rows = np.delete(np.arange(self.inputs.rows), self._duplicated)
        sequence = repeats.Sequence(rows, None, "the household before, for every good")
        column = self.layout.bought[0]
        return repeats.copies(self.by_household, column, self._purchases, 0.0, [sequence])

    def trimmed_tails(self) -> Finding | None:
        """The largest shares of each good, as odds, since a share of one is an end of its own."""
        shares = self.inputs.shares
        odds = np.where(shares < 1 - 1e-6, shares / np.maximum(1 - shares, 1e-6), np.nan)
        columns = self.layout.bought * (len(self.inputs.goods) if self.layout.ids else 1)
        for good, column, each in zip(self.inputs.goods, columns, odds.T, strict=True):
            steepness = values.steepness(each, 0.0)["upper"]
            if steepness > values.STEEP and np.nanmax(each) < 20:
                rows = np.flatnonzero(each == np.nanmax(each))
                place = self.by_household.place_of(rows, None if self.layout.ids else column)
                edge = shares[rows[0], self.inputs.goods.get_loc(good)]
                return values.cliff(place, f"the shares of {good}", [edge], steepness, fails=True)
        return None

    def false_zeros(self) -> Finding | None:
        """Whole groups in which no one buys a good that nearly everyone else does."""
        if self.layout.ids:  # a long table says what was not on offer by having no row
            return None
        goods = zip(self.layout.bought, self.inputs.shares.T > 0, strict=True)
        findings = [
            finding
            for grouping, (good, buys) in itertools.product(self._groupings, goods)
            if (finding := without_buyers(self.table, grouping, good, buys))
        ]
        return max(findings, key=lambda finding: finding.fails, default=None)

    def lost_zeros(self) -> Finding | None:
        """A survey with an outside good that has no one who buys only that, and should have."""
        bought = self.inputs.shares > 0
        expected = len(bought) * np.prod(1 - bought.mean(0))
        if not self.layout.ids or expected < 10 or not bought.any(1).all():
            return None
        return Finding(
            f"{self.table.name}: every household buys something, though these rates of zeros "
            f"suggest that about {expected:,.0f} would buy nothing. Those were probably lost, as "
            "in a join or a survey on site, so the model overstates demand.",
            "Add the households that bought nothing, with their prices.",
            expected,
        )
