"""What a tariff design is asked to achieve, and the limits that it must keep to."""

import numbers
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.answers.results import Groups
from demandzoo.models.block_rate.design.levers import MANY, PARTS, Levers
from demandzoo.models.block_rate.inputs.households import Households
from demandzoo.models.tables.errors import DataError, first_few, one_of
from demandzoo.models.tables.ids import Amounts, Names, amounts_by, as_label, names_in

_NO_FLOOR = -100.0
_A_SHARE = "Give a fraction, such as -0.08 for a fall of 8%."


class Targets(NamedTuple):
    """Relative changes from today: −0.08 is a fall of 8%."""

    use: float  # at most
    revenue: np.ndarray  # [class]
    probability: float | None  # that a class's revenue is at least that. Otherwise its mean is
    fixed_share: float  # of revenue, at least. It is far below zero if there is no floor


class Grid(NamedTuple):
    """What a designed tariff is rounded to, and the range of its fixed charges."""

    step: float  # of money
    unit: float  # of use
    least_fixed: np.ndarray  # [tariff]
    most_fixed: np.ndarray  # [tariff]


class Caps(NamedTuple):
    """The most that some bills may come to, at unchanged use."""

    rows: np.ndarray
    use: np.ndarray
    most: np.ndarray
    unit: float  # of money: the mean bill

    def room(self, levers: Levers, entries: np.ndarray, among: np.ndarray) -> np.ndarray:
        """How far the chosen capped bills are below their caps, in units of `unit`."""
        bills = levers.schedule(entries, self.rows[among]).bill(self.use[among])
        return np.asarray(self.most[among] - bills) / self.unit


def _require_between(name: str, value: object, low: float, high: float, remedy: str) -> None:
    if not isinstance(value, numbers.Real) or not low < float(value) < high:
        raise DataError(f"`{name}` is {value!r}. {remedy}")


def _is_by_id(given: object) -> bool:
    return isinstance(given, Mapping | pd.Series) or (isinstance(given, str) and "=" in given)


def _number(given: object) -> object:
    """The number in a text, as the command line gives it. Anything else stays as it is."""
    try:
        return float(given) if isinstance(given, str) else given
    except ValueError:
        return given


class Request(NamedTuple):
    """What the user asked for. `design` explains the fields."""

    use: float
    revenue: float | Amounts
    revenue_by: Names | None
    vary: Names
    probability: float | None
    max_rise: float | None
    protect: str | None
    protect_rise: float
    min_fixed: float | Amounts | None
    min_fixed_share: float | None
    step: float
    by: Names | None
    ids: Names | None
    currency: str

    def checked(self) -> "Request":
        """The request with `vary` as a list, unless some part of it is refused."""
        a_rise = "Give a fraction, such as 0.15 for a rise of 15%."
        _require_between("use", self.use, -1, 1, _A_SHARE)
        if not _is_by_id(self.revenue):
            _require_between("revenue", _number(self.revenue), -1, 3, _A_SHARE)
        if self.max_rise is not None:
            _require_between("max_rise", self.max_rise, -1, 10, a_rise)
        _require_between("protect_rise", self.protect_rise, -1, 10, a_rise)
        _require_between(
            "step",
            self.step,
            0,
            np.inf,
            "Give the amount to round prices and charges to, such as 0.01.",
        )
        if self.probability is not None:
            remedy = "Give one between 0 and 1, such as 0.9."
            _require_between("probability", self.probability, 0, 1, remedy)
        if self.min_fixed_share is not None:
            remedy = "Give a fraction, such as 0.3 for 30% of revenue."
            _require_between("min_fixed_share", self.min_fixed_share, -1e-12, 1, remedy)
        if self.min_fixed is not None and not _is_by_id(self.min_fixed):
            remedy = "Give an amount of money, zero or more."
            _require_between("min_fixed", _number(self.min_fixed), -1e-12, np.inf, remedy)
        if self.protect_rise and self.protect is None:
            raise DataError('`protect_rise` needs `protect`, such as "quantity <= 10".')
        if not isinstance(self.currency, str) or len(self.currency) > 5:
            raise DataError(f'`currency` is {self.currency!r}. Give a short sign, such as "$".')
        for part in names_in(self.vary) or [""]:
            one_of("vary", part, PARTS)
        return self._replace(vary=names_in(self.vary))

    def classes(self, households: Households) -> Groups:
        """The classes that each have a revenue target. There is one if none is asked for."""
        classes = Groups.of(households.table, self.revenue_by, "revenue_by")
        if classes.index is None and _is_by_id(self.revenue):
            codes, ids = pd.factorize(households.tariff, sort=True)
            classes = Groups(codes, pd.Index(ids, name="tariff"))
        if classes.size > MANY:
            raise DataError(
                f"There are {classes.size:,} classes, and a design takes a revenue target for at "
                f"most {MANY}. Give `revenue_by` a coarser column."
            )
        return classes

    def targets(self, classes: Groups, notes: list[str]) -> Targets:
        try:
            revenue = amounts_by(self.revenue, class_names(classes), "revenue", notes, above=-1)
        except DataError as error:
            if self.revenue_by is not None or "unknown" not in str(error):
                raise
            raise DataError(f"{error} Or name a column of classes with `revenue_by`.") from None
        _require_between("revenue", float(revenue.max()), -1, 3, _A_SHARE)
        share = _NO_FLOOR if self.min_fixed_share is None else self.min_fixed_share
        return Targets(self.use, revenue, self.probability, share)

    def least_fixed(self, levers: Levers, notes: list[str]) -> np.ndarray:
        """Each tariff's least fixed charge. With no floor, one that has a rebate may keep it."""
        today = levers.today[-1]
        if self.min_fixed is None:
            return np.minimum(today, 0)
        place, ids = pd.Index([season.tariff for season in levers.seasons.billed]).factorize()
        floor = amounts_by(self.min_fixed, list(ids), "min_fixed", notes, above=-1e-12)[place]
        if "fixed" not in self.vary and (below := today < floor).any():
            amounts = first_few(f"{x:,.10g}" for x in np.unique(today[below]))
            raise DataError(
                f"`min_fixed` is above today's fixed charge of {amounts}, which may not vary. "
                'Add "fixed" to `vary`, or lower the floor.'
            )
        return np.ceil(floor / self.step - 1e-9) * self.step


def class_names(classes: Groups) -> list[str]:
    """The classes as `revenue` names them. A class of several columns is written "house:north"."""
    if classes.index is None:
        return ["all"]
    levels = classes.index if classes.index.nlevels > 1 else zip(classes.index, strict=True)
    return [":".join(map(as_label, labels)) for labels in levels]
