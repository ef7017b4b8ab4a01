"""Reading and checking a table of households, and turning it into `Bills`."""

from dataclasses import dataclass, replace

import numpy as np

from demandzoo.kernels.layouts import Schedule
from demandzoo.models.block_rate.inputs.data import (
    Bills,
    Typical,
    falls_in,
    in_logs,
    log_reading,
)
from demandzoo.models.block_rate.tariffs.assignment import Assignment
from demandzoo.models.block_rate.tariffs.schedules import block_of
from demandzoo.models.tables.errors import DataError
from demandzoo.models.tables.formulas import Design, refuse_collinear
from demandzoo.models.tables.table import Table


@dataclass(frozen=True)
class Households:
    """A checked table of bills with their tariffs, in levels."""

    table: Table
    quantity: np.ndarray | None
    income: np.ndarray | None  # for each bill's period
    assignment: Assignment
    schedule: Schedule
    covariates: np.ndarray  # [covariate, household]
    length: np.ndarray | None = None  # each bill's period over the standard one

    @property
    def tariff(self) -> np.ndarray:
        return self.assignment.ids

    def on(self, schedule: Schedule, column: str) -> "Households":
        """The same households under other tariffs. `column` is their income's."""
        if self.income is not None:
            table = self.table.afresh()
            _refuse_poor(table, self.income, schedule, column)
            table.problems.raise_any()
        return replace(self, schedule=schedule)

    def arrays(
        self, rounding: float | None, typical: Typical | None = None, has_empty_homes: bool = False
    ) -> Bills:
        """The program's data. `typical` defaults to this table's own averages.

        With `has_empty_homes`, readings of zero are left out of those averages.
        """
        log_price, log_income, log_upper, free = in_logs(self.schedule, self.income)
        price_steps = np.diff(log_price, axis=0)
        income_steps = 0 * price_steps if log_income is None else np.diff(log_income, axis=0)
        ratios = income_steps[price_steps != 0] / price_steps[price_steps != 0]
        return Bills(
            self.quantity,
            log_price,
            log_income,
            log_upper,
            free,
            self.covariates,
            None if rounding is None else np.float64(rounding),
            np.array([ratios.min(), ratios.max()]) if ratios.size else None,
            typical or self._typical(log_price, log_income, rounding, has_empty_homes),
            falls=falls_in(np.asarray(self.schedule.price)),
            log_length=None if self.length is None else np.log(self.length),
        )

    def _typical(
        self,
        log_price: np.ndarray,
        log_income: np.ndarray | None,
        rounding: float | None,
        has_empty_homes: bool,
    ) -> Typical:
        assert self.quantity is not None
        rows = np.flatnonzero((self.quantity > 0) | (not has_empty_homes))
        log_length = 0.0 if self.length is None else np.log(self.length)
        y = (log_reading(self.quantity, rounding) - log_length)[rows]
        block = np.maximum(block_of(self.quantity, self.schedule), self.schedule.price[0] == 0)[
            rows
        ]
        basis = np.diag(1 / np.append(1, self.covariates[1:].std(1)))
        basis[0, 1:] = -self.covariates[1:].mean(1) * np.diag(basis)[1:]
        root = np.linalg.qr(y.std() * basis.T).R.T
        income = (
            np.float64(0) if log_income is None else (log_income - log_length)[block, rows].mean()
        )
        price = log_price[block, rows].mean()
        return Typical(y.mean(), price, income, y.std(), root * np.sign(np.diag(root)))


def _refuse_poor(table: Table, income: np.ndarray, schedule: Schedule, column: str) -> None:
    """Refuse households whose virtual income is not positive in some block."""
    remedy = "Give income for the billing period, in the tariff's unit of money."
    rule = "income is not above the fixed charge or minimum bill"
    poor = income[None] <= np.asarray(schedule.intercept)
    table.refuse(poor[0], column, rule, remedy)
    rule = "income does not cover the dearer blocks before the price falls"
    table.refuse(poor.any(0) & ~poor[0], column, rule, remedy)


def read_quantity(table: Table, column: str, rounding: float | None, zeros: bool) -> np.ndarray:
    """The checked column of use. `zeros` says whether the model allows for empty homes."""
    if rounding is not None and not (isinstance(rounding, int | float) and 0 < rounding < np.inf):
        raise DataError(f"`rounding` is {rounding!r}. Give the meter's step, such as 1.")
    use = table.numbers(column, "quantity")
    name = column if column.isidentifier() else f"`{column}`"
    remedy = f'Add it to the bill that it corrects, or leave it out with where="{name} >= 0".'
    table.refuse(use < 0, column, "the quantity is negative, as in a correction", remedy)
    if rounding is None and not zeros:
        remedy = (
            'Set heterogeneity="mixture", which gives empty homes their own probability. If the '
            "meter reads in whole units, set `rounding` as well; alone, it would take empty homes "
            "for a strong response to price."
        )
        table.refuse(use == 0, column, "a quantity of zero has no logarithm", remedy)
    if rounding is not None:
        off = np.abs(use / rounding - np.round(use / rounding)) > 1e-3
        rule = f"the reading is not a multiple of `rounding`, {rounding:g}"
        table.refuse(off, column, rule, "Give the meter's real step.")
    return use


def read_households(
    table: Table,
    assignment: Assignment,
    quantity: np.ndarray | None,
    income: str | None,
    design: Design | str | None,
    standard_days: float,
) -> tuple[Households, Design]:
    """Check every column, and raise all that is wrong with them and with the tariffs at once.

    `design` is the fitted table's design of covariates, or else the formula to learn one from.
    """
    days = assignment.periods.days
    schedule = assignment.schedule() if assignment.billed else None
    length = None if days is None else days / standard_days
    money = None
    if income is not None:
        money = table.numbers(income, "income") * (1 if length is None else length)
        if schedule is not None:
            _refuse_poor(table, money, schedule, income)
    if isinstance(design, Design):
        matrix = design.matrix(table)
    else:
        design, matrix = Design.learn(design, "covariates", table, intercept=True)
        refuse_collinear(matrix, design.names, "covariates", table)
    if quantity is not None and not table.problems and np.ptp(quantity) == 0:
        table.problems.append(f"{table.name}: every quantity is the same. Check `quantity`.")
    table.problems.raise_any()
    assert schedule is not None
    return Households(table, quantity, money, assignment, schedule, matrix.T.copy(), length), design
