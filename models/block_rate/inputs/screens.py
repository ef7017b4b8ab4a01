"""The screens of a table of bills."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from demandzoo.models.block_rate.inputs.amounts import amount_columns, billed_amounts
from demandzoo.models.block_rate.inputs.households import Households
from demandzoo.models.block_rate.tariffs.schedules import block_of
from demandzoo.models.common.screens import repeats, scales, values
from demandzoo.models.common.screens.findings import Finding, Screens
from demandzoo.models.common.screens.groupings import Grouping, groupings_in
from demandzoo.models.tables.errors import first_few
from demandzoo.models.tables.formulas import Design
from demandzoo.models.tables.ids import names_in
from demandzoo.models.tables.table import Table

_FAR_FROM_BLOCKS = 15  # a factor
_TYPICAL_ELASTICITY = 0.35  # in size
_SAME_UNITS = "Give use in the unit of the tariff's thresholds and prices"


class BillScreens:
    """`by_household` has a panel's bills in order of household and time."""

    def __init__(
        self,
        households: Households,
        blocks: Table,
        design: Design,
        options: Mapping[str, Any],
        by_household: repeats.Sequence | None = None,
    ) -> None:
        assert households.quantity is not None
        self.households = households
        self.table = households.table
        self.blocks = blocks
        self.use = households.quantity
        self.design = design
        self.options = options
        self.by_household = by_household

    def all(self) -> Screens:
        table = self.table
        options = self.options
        column = options["quantity"]
        amounts = [column, options["income"]]
        read = [*amounts, options["days"], *self.design.numeric_columns]
        return {
            "totals": lambda: values.totals(table, {column: self.use}, self.groupings),
            "sentinels": lambda: values.sentinels(table, values.numbers_in(table, read)),
            "currencies": lambda: scales.currencies(table, amounts) or self._tariffs_currencies(),
            "units": self.units,
            "scale": self.scale,
            "billed amounts": lambda: billed_amounts(self.households, options),
            "filled readings": lambda: self._fillings,
            "duplicates": self.duplicates,
            "copied readings": lambda: self._copies,
            "trimmed tails": self.trimmed_tails,
        }

    def _tariffs_currencies(self) -> Finding | None:
        return scales.currencies(self.blocks, ["price", "fixed", "minimum"])

    @functools.cached_property
    def groupings(self) -> list[Grouping]:
        options = self.options
        first = [options["tariff"], options.get("period"), options["date"], options["groups"]]
        left_out = [options["quantity"], options["income"], options.get("household")]
        return groupings_in(self.table, first, left_out + amount_columns(self.table, options))

    @functools.cached_property
    def _step(self) -> float:
        return self.options["rounding"] or repeats.resolution_of(self.use)

    @functools.cached_property
    def _modelled(self) -> list[np.ndarray]:
        households = self.households
        income = [] if households.income is None else [households.income]
        times = [self.options.get("period"), self.options["date"]]
        periods = [x.codes for x in self.groupings if x.column in map(self.table.header, times)]
        return [households.assignment.which, *households.covariates[1:], *income, *periods]

    @functools.cached_property
    def _duplicated(self) -> np.ndarray:
        """The rows that repeat in every column."""
        read = [self.options[key] for key in ("quantity", "income", "tariff")]
        others = repeats.other_columns(self.table, read + self.design.columns)
        return repeats.duplicated_rows(self.use, self._modelled, others)

    @functools.cached_property
    def _copies(self) -> Finding | None:
        rows = np.delete(np.arange(len(self.use)), self._duplicated)
        sequences = [*filter(None, [self.by_household])]
        sequences.append(repeats.Sequence(rows, None, "the row before"))
        return repeats.copies(self.table, self.options["quantity"], self.use, self._step, sequences)

    @functools.cached_property
    def _fillings(self) -> Finding | None:
        column = self.options["quantity"]
        return repeats.fillings(self.table, column, self.use, self._step, self.groupings)

    def duplicates(self) -> Finding | None:
        """Or that repeat in all that the model reads, as under a new account number."""
        rows = self._duplicated
        if not len(rows) and self.by_household is not None:
            rows = repeats.duplicated_series(self.use, self.by_household)
        if not len(rows) and self._copies is None:
            rows = repeats.duplicated_rows(self.use, self._modelled)
        return repeats.duplicates(self.table, rows)

    def trimmed_tails(self) -> Finding | None:
        """It matters if the bills say enough about a typical elasticity to show the bias."""
        schedule = self.households.schedule
        price = np.take_along_axis(schedule.price, block_of(self.use, schedule)[None], 0)[0]
        priced = (self.use > 0) & (price > 0)
        information = np.log(price[priced]).var() * priced.sum() if priced.any() else 0.0
        sd = np.log(self.use[self.use > 0]).std() / max(information, 1e-9) ** 0.5
        read = self.table, self.options["quantity"], self.use, self._step
        return values.cliffs(*read, ("lower", "upper"), sd / _TYPICAL_ELASTICITY)

    def scale(self) -> Finding | None:
        options = self.options
        households = self.households
        length = 1 if households.length is None else households.length
        amounts = [scales.Amount.of(options["quantity"], self.use / length)]
        if households.income is not None:
            amounts.append(scales.Amount.of(options["income"], households.income / length))
        amounts += scales.terms_of(self.table, self.design.numeric_columns)
        with_effects = [*self.design.columns, *names_in(options["absorb"]), options["groups"]]
        return scales.scales(self.table, amounts, self.groupings, with_effects)

    def _on_tariffs(self, is_odd: np.ndarray) -> np.ndarray:
        """The bills of the tariffs on which nearly all bills, and at least three, are odd."""
        which = self.households.assignment.which
        if not is_odd.any():
            return np.flatnonzero(is_odd)
        codes = pd.factorize(self.households.tariff)[0] if which.max() else which
        odd = np.bincount(codes, is_odd)
        return np.flatnonzero(((odd >= 0.8 * np.bincount(codes)) & (odd >= 3))[codes])

    def _tariffs_of(self, rows: np.ndarray) -> str:
        names = [f"'{name}'" for name in pd.unique(self.households.tariff[rows]) if name]
        return f" on {first_few(names, 3)}" if names else ""

    def units(self) -> Finding | None:
        """Use that the tariff's blocks, prices or the household's income cannot be meant for."""
        return self._far_from_blocks() or self._odd_prices() or self._above_income()

    def _far_from_blocks(self) -> Finding | None:
        upper = np.asarray(self.households.schedule.upper)
        has_blocks = np.isfinite(upper[0])
        last = np.where(np.isfinite(upper), upper, 0).max(0)
        sides = {
            "above the last threshold": (has_blocks & (self.use > _FAR_FROM_BLOCKS * last), last),
            "below the first threshold": (has_blocks & (self.use < upper[0] / 30), upper[0]),
        }
        for side, (is_odd, threshold) in sides.items():
            if len(rows := self._on_tariffs(is_odd)):
                use, edge = np.median(self.use[rows]), np.median(threshold[rows])
                return Finding(
                    f"{self.table.place_of(rows, self.options['quantity'])}: nearly every bill"
                    f"{self._tariffs_of(rows)} is far {side}. The median use is {use:,.4g}, and "
                    f"that threshold is {edge:,.4g}. So the two are probably in different units.",
                    f"{_SAME_UNITS}. If they are, give the tariff as the one price that applies.",
                    use / edge,
                )
        return None

    def _odd_prices(self) -> Finding | None:
        """One tariff in cents, or for each thousand units, among others that are not."""
        log_price = np.log(np.max(self.households.schedule.price, 0))
        gaps = log_price - np.median(log_price)
        if not len(rows := np.flatnonzero(np.abs(gaps) > np.log(30))):
            return None
        factor = np.exp(np.median(gaps[rows]))
        return Finding(
            f"{self.table.place_of(rows)}: the prices{self._tariffs_of(rows)} are {factor:.3g} "
            "times those of the other tariffs, so they are probably in another unit or currency.",
            "Give every tariff in the same money, for the same unit of use.",
            factor,
        )

    def _above_income(self) -> Finding | None:
        income = self.households.income
        if income is None:
            return None
        ratio = np.asarray(self.households.schedule.bill(self.use)) / income
        rows = np.flatnonzero(ratio > 1)
        is_common = np.mean(ratio > 1) > 0.5 or np.mean(ratio > 3) > 0.1
        if not is_common and not len(rows := self._on_tariffs(ratio > 1)):
            return None
        return Finding(
            f"{self.table.place_of(rows, self.options['income'])}: the bill is more than the "
            f"household's income, typically {np.median(ratio[rows]):,.3g} times as much. So use, "
            "prices and income are probably in different units.",
            f"{_SAME_UNITS}, and income for the billing period in the tariff's money.",
            np.median(ratio[rows]),
        )
