"""What a tariff design is asked to achieve, and the limits that it must keep to."""

import numbers
from typing import NamedTuple

import numpy as np

from demandzoo.models.block_rate.design.levers import PARTS, Levers
from demandzoo.models.tables.errors import DataError, one_of
from demandzoo.models.tables.ids import Names, names_in


class Targets(NamedTuple):
    """Relative changes from today: −0.08 is a fall of 8%."""

    use: float  # at most
    revenue: float
    probability: float | None  # that revenue is at least that. Otherwise its mean is


class Grid(NamedTuple):
    """What a designed tariff is rounded to, and its greatest fixed charges."""

    step: float  # of money
    unit: float  # of use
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


class Request(NamedTuple):
    """What the user asked for."""

    targets: Targets
    vary: Names
    max_rise: float | None
    protect: str | None
    protect_rise: float
    step: float

    def checked(self) -> "Request":
        """The request with `vary` as a list, unless some part of it is refused."""
        a_share = "Give a fraction, such as -0.08 for a fall of 8%."
        a_rise = "Give a fraction, such as 0.15 for a rise of 15%."
        _require_between("use", self.targets.use, -1, 1, a_share)
        _require_between("revenue", self.targets.revenue, -1, 3, a_share)
        if self.max_rise is not None:
            _require_between("max_rise", self.max_rise, -1, 10, a_rise)
        _require_between("protect_rise", self.protect_rise, -1, 10, a_rise)
        _require_between("step", self.step, 0, np.inf, "Give the least coin, such as 0.01.")
        if self.targets.probability is not None:
            remedy = "Give one between 0 and 1, such as 0.9."
            _require_between("probability", self.targets.probability, 0, 1, remedy)
        if self.protect_rise and self.protect is None:
            raise DataError('`protect_rise` needs `protect`, such as "quantity <= 10".')
        for part in names_in(self.vary) or [""]:
            one_of("vary", part, PARTS)
        return self._replace(vary=names_in(self.vary))
