"""The screens that a panel has beyond those of any bills, since each household has a history."""

import functools

import numpy as np

from demandzoo.models.block_rate.inputs.screens import BillScreens
from demandzoo.models.block_rate.panel.inputs.periods import Calendar
from demandzoo.models.common.screens.findings import Finding, Screens
from demandzoo.models.tables.errors import first_few
from demandzoo.models.tables.ids import as_label

_FEWEST_PAIRS = 50  # of consecutive bills
_MUCH_MORE = 0.35  # in log use. A bill for two periods has 0.69 more


class HistoryScreens:
    """`step` is the usual time between a household's bills."""

    def __init__(self, bills: BillScreens, calendar: Calendar, step: float) -> None:
        self.bills = bills
        self.table = bills.table
        self.column = bills.options["quantity"]
        self.order, gaps = calendar.gaps()
        self.periods_since = gaps / step  # NaN for a household's first bill

    def all(self) -> Screens:
        return {"running totals": self.running_totals, "missed readings": self.missed_readings}

    @functools.cached_property
    def _growth(self) -> np.ndarray:
        """In order of household and time: log use a day, less that on the bill before."""
        length = self.bills.households.length
        use = self.bills.use if length is None else self.bills.use / length
        logs = np.log(np.where(use > 0, use, np.nan))[self.order]
        return np.where(np.isnan(self.periods_since), np.nan, np.diff(logs, prepend=np.nan))

    def running_totals(self) -> Finding | None:
        """Use that nearly always rises, as a meter's dial or a total for the year does."""
        known = np.abs(self._growth) > 0
        rows = self.order[known]
        rises = self._growth[known] > 0
        households = np.isnan(self.periods_since).sum()
        if len(rows) < max(_FEWEST_PAIRS, 2 * households):
            return None
        found = (rows, "") if rises.mean() > 0.95 else self._rising_groups(rows, rises)
        if found is None:
            return None
        odd, whose = found
        share = rises[np.isin(rows, odd)].mean()
        return Finding(
            f"{self.table.place_of(np.sort(odd), self.column)}: {whose}{share:.0%} of bills are "
            "above the household's last. So these are probably running totals, or meter readings.",
            "Give each period's own use, which is the difference from the reading before.",
            share,
        )

    def _rising_groups(self, rows: np.ndarray, rises: np.ndarray) -> tuple[np.ndarray, str] | None:
        """Among groups of households. A season, in which all use rises, is not one."""
        same_household = np.isfinite(self.periods_since[1:])
        for column, codes, labels in self.bills.groupings:
            if np.diff(codes[self.order])[same_household].any():
                continue
            pairs = np.bincount(codes[rows], minlength=len(labels))
            share = np.bincount(codes[rows], rises, len(labels)) / np.maximum(pairs, 1)
            is_odd = (pairs >= _FEWEST_PAIRS) & (share > max(0.8, np.median(share) + 0.2))
            if is_odd.any():
                names = first_few(f"'{as_label(label)}'" for label in labels[is_odd])
                return rows[is_odd[codes[rows]]], f"where '{column}' is {names}, "
        return None

    def missed_readings(self) -> Finding | None:
        """Bills that follow a gap, and that are large enough to cover it."""
        growth = self._growth
        # The bill after one is the yardstick too, so that a change of season cancels.
        excess = (growth - np.append(growth[1:], np.nan)) / 2
        follows_gap = (self.periods_since > 1.5) & np.isfinite(excess)
        if follows_gap.sum() < max(10, len(growth) / 200):
            return None
        typical = np.median(excess[follows_gap])
        if typical < max(_MUCH_MORE, 4 * excess[follows_gap].std() / follows_gap.sum() ** 0.5):
            return None
        rows = np.sort(self.order[self.periods_since > 1.5])
        return Finding(
            f"{self.table.place_of(rows, self.column)}: these bills follow a gap, and are about "
            f"{np.exp(typical):.1f} times as large as their neighbours. So they probably include "
            "the use during the gap.",
            "Name a column of each period's length with `days`, or leave those bills out.",
            np.exp(typical),
        )
