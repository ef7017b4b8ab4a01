"""What a tariff design is asked to achieve, and the limits that it must keep to."""

import numbers
from typing import NamedTuple

import numpy as np

from demandzoo.models.block_rate.design.levers import PARTS, Levers
from demandzoo.models.tables.errors import DataError, one_of
from demandzoo.models.tables.ids import Names, names_in


class Targets(NamedTuple):
    use: float  # at most
    revenue: float
    probability: float | None  # that revenue is at least that. Otherwise its mean is


class Grid(NamedTuple):
    step: float  # of money
    unit: float  # of use
    most_fixed: np.ndarray  # [tariff]


class Caps(NamedTuple):
    """The most that some bills may come to, at unchanged use."""

    rows: np.ndarray
    use: np.ndarray
    most: np.ndarray
    unit: float  # of money

    def room(self, levers: Levers, entries: np.ndarray, among: np.ndarray) -> np.ndarray:
        bills = levers.schedule(entries, self.rows[among]).bill(self.use[among])
        return np.asarray(self.most[among] - bills) / self.unit


class Request(NamedTuple):
    """What the user asked for."""

    targets: Targets
    vary: Names
    max_rise: float | None
    protect: str | None
    protect_rise: float
    step: float

    def checked(self) -> "Request":
        use, revenue, probability = self.targets
        share = "Give a fraction, such as -0.08 for a fall of 8%."
        rules: list[tuple[str, float | None, float, float, str]] = [("use", use, -1, 1, share)]
        rules += [("revenue", revenue, -1, 3, share)]
        rise = "Give a fraction, such as 0.15 for a rise of 15%."
        rules += [("max_rise", self.max_rise, -1, 10, rise)] * (self.max_rise is not None)
        rules += [("protect_rise", self.protect_rise, -1, 10, rise)]
        rules += [("step", self.step, 0, np.inf, "Give the least coin, such as 0.01.")]
        if probability is not None:
            rules += [("probability", probability, 0, 1, "Give one between 0 and 1, such as 0.9.")]
        for name, value, low, high, remedy in rules:
            if not isinstance(value, numbers.Real) or not low < float(value) < high:
                raise DataError(f"`{name}` is {value!r}. {remedy}")
        if self.protect_rise and self.protect is None:
            raise DataError('`protect_rise` needs `protect`, such as "quantity <= 10".')
        for part in names_in(self.vary) or [""]:
            one_of("vary", part, PARTS)
        return self._replace(vary=names_in(self.vary))
