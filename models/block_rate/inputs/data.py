"""Households and tariffs as the arrays that the program takes."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from demandzoo.kernels.layouts import FAR, Numbers, Schedule
from demandzoo.models.block_rate.tariffs.assignment import Assignment
from demandzoo.models.block_rate.tariffs.schedules import block_of
from demandzoo.models.tables.errors import DataError
from demandzoo.models.tables.formulas import Design, refuse_collinear
from demandzoo.models.tables.table import Table

if TYPE_CHECKING:
    from demandzoo.models.block_rate.panel.inputs.data import Panel

_HAIR = 0.02  # log prices that vary by less than this say next to nothing about the elasticity
_HANDFUL = 10  # bills
_RAMP = 0.5  # in log use


class Typical(NamedTuple):
    """Averages and spreads of the fitted table. They scale the default priors."""

    log_quantity: np.float64
    log_price: np.float64
    log_income: np.float64
    spread: np.float64  # the sd of log quantity
    effect_root: np.ndarray  # maps standard normals to effects that each move log use by `spread`


class Bills(NamedTuple):
    """`model.data`. The household is the last axis. To generate data, set `quantity` to None."""

    quantity: Any  # [household]
    log_price: np.ndarray  # [block, household]
    log_income: (
        np.ndarray | None
    )  # [block, household], virtual income; None without an income column
    log_upper: np.ndarray  # [block − 1, household]
    free: np.ndarray  # [household], whether the first block is free
    covariates: np.ndarray  # [covariate, household]
    rounding: np.float64 | None  # None for exact readings
    cone: np.ndarray | None  # least and greatest r in price_elasticity + r·income_elasticity ≤ 0
    typical: Typical
    components: np.ndarray | None = None  # [component], the mixture weights' prior counts
    group: np.ndarray | None = None  # [household], each bill's place among the `groups`
    group_size: Any = None  # [group], the bills that each has in the fitted table
    falls: np.ndarray | None = None  # [fall, household], where the price does; padded with −1
    log_length: np.ndarray | None = None  # [household], each period over the standard one


BillData: TypeAlias = "Bills | Panel"
ROW_FIELDS = (*Bills._fields[:6], "group", "falls", "log_length")


def with_fields(data: BillData, **fields: Any) -> BillData:
    return data._replace(**fields)


def take_rows(data: BillData, rows: np.ndarray) -> BillData:
    """Some of the bills, of a cross-section or of a panel."""
    fields = {name: getattr(data, name, None) for name in (*ROW_FIELDS, "household", "loading")}
    return data._replace(**{name: x[..., rows] for name, x in fields.items() if x is not None})


def distinct_places(data: BillData) -> tuple[np.ndarray, np.ndarray]:
    """One row for each distinct bill, and each row's place among those.

    Whole-unit bills on one tariff often repeat.
    """
    if len(np.unique(data.quantity)) > 0.8 * len(data.quantity):
        return np.arange(len(data.quantity)), np.arange(len(data.quantity))
    fields = [getattr(data, name) for name in ROW_FIELDS if getattr(data, name) is not None]
    return np.unique(np.vstack(fields), axis=1, return_index=True, return_inverse=True)[1:]


def log_reading(quantity: Numbers, rounding: float | None) -> np.ndarray:
    """One number for a reading.

    A zero stands at the middle of its interval or, without rounding, at the least other reading.
    """
    arrays = quantity.__array_namespace__()  # NumPy's or JAX's
    least = arrays.where(quantity > 0, quantity, np.inf).min() if rounding is None else rounding / 4
    return arrays.log(quantity.clip(least))


def log_level(data: BillData) -> np.ndarray:
    """`log_reading`, for a period of the standard length."""
    y = log_reading(data.quantity, data.rounding)
    return y if data.log_length is None else y - data.log_length


def falls_in(price: np.ndarray) -> np.ndarray | None:
    """The field `falls`, for these [block, household] prices."""
    falling = np.diff(price, axis=0) < 0
    if not falling.any():
        return None
    places = np.where(falling, np.arange(len(falling))[:, None], -1)
    return np.sort(places, axis=0)[-falling.sum(0).max() :]


def regressors(data: BillData) -> dict[str, np.ndarray]:
    """What each elasticity multiplies, as [block, household]."""
    both = {"price_elasticity": data.log_price, "income_elasticity": data.log_income}
    return {name: x for name, x in both.items() if x is not None}


def own_regressors(data: BillData) -> dict[str, np.ndarray]:
    """The same, in the block of each reading."""
    y = log_reading(data.quantity, data.rounding)
    block = np.maximum((y > data.log_upper).sum(0), data.free)[None]
    return {name: np.take_along_axis(x, block, 0)[0] for name, x in regressors(data).items()}


def in_logs(
    schedule: Schedule, income: "Numbers | None"
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray, np.ndarray]:
    """The fields `log_price`, `log_income`, `log_upper` and `free`, under this schedule."""
    price, upper, intercept = schedule
    arrays = price.__array_namespace__()
    free = arrays.equal(price[0], 0)

    # A free block's demand is unbounded only if price_elasticity < 0. These stand-ins make the
    # separability condition say just that; the density never reads them.
    def with_stand_in(logs: np.ndarray, below: float) -> np.ndarray:
        return arrays.vstack([arrays.where(free, logs[1] - below, logs[0]), logs[1:]])

    log_price = with_stand_in(arrays.log(arrays.where(price > 0, price, 1)), 1)
    log_income = None if income is None else with_stand_in(arrays.log(income[None] - intercept), 0)
    return log_price, log_income, arrays.minimum(arrays.log(upper), FAR), free


@dataclass(frozen=True)
class Households:
    """A checked table, in levels."""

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
        self, rounding: float | None, typical: Typical | None = None, zeros_apart: bool = False
    ) -> Bills:
        """With `zeros_apart`, empty homes have their own probability, and scale no prior."""
        log_price, log_income, log_upper, free = in_logs(self.schedule, self.income)
        steps = np.diff(log_price, axis=0)
        gains = 0 * steps if log_income is None else np.diff(log_income, axis=0)
        slopes = gains[steps != 0] / steps[steps != 0]
        return Bills(
            self.quantity,
            log_price,
            log_income,
            log_upper,
            free,
            self.covariates,
            None if rounding is None else np.float64(rounding),
            np.array([slopes.min(), slopes.max()]) if slopes.size else None,
            typical or self._typical(log_price, log_income, rounding, zeros_apart),
            falls=falls_in(np.asarray(self.schedule.price)),
            log_length=None if self.length is None else np.log(self.length),
        )

    def _typical(
        self,
        log_price: np.ndarray,
        log_income: np.ndarray | None,
        rounding: float | None,
        zeros_apart: bool,
    ) -> Typical:
        assert self.quantity is not None
        rows = np.flatnonzero((self.quantity > 0) | (not zeros_apart))
        log_length = 0.0 if self.length is None else np.log(self.length)
        y = (log_reading(self.quantity, rounding) - log_length)[rows]
        at = np.maximum(block_of(self.quantity, self.schedule), self.schedule.price[0] == 0)[rows]
        basis = np.diag(1 / np.append(1, self.covariates[1:].std(1)))
        basis[0, 1:] = -self.covariates[1:].mean(1) * np.diag(basis)[1:]
        root = np.linalg.qr(y.std() * basis.T).R.T
        income = np.float64(0) if log_income is None else (log_income - log_length)[at, rows].mean()
        price = log_price[at, rows].mean()
        return Typical(y.mean(), price, income, y.std(), root * np.sign(np.diag(root)))


def _refuse_poor(table: Table, income: np.ndarray, schedule: Schedule, column: str) -> None:
    remedy = "Give income for the billing period, in the tariff's unit of money."
    rule = "income is not above the fixed charge or minimum bill"
    poor = income[None] <= np.asarray(schedule.intercept)
    table.refuse(poor[0], column, rule, remedy)
    rule = "income does not cover the dearer blocks before the price falls"
    table.refuse(poor.any(0) & ~poor[0], column, rule, remedy)


def read_quantity(table: Table, column: str, rounding: float | None, zeros: bool) -> np.ndarray:
    """`zeros` says whether the model gives a reading of zero its own probability."""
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
    """Check every column, and raise all that is wrong with them and with the tariffs at once."""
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


def _beyond_covariates(rows: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """What least squares on the covariates leaves of each [row, household]."""
    centred = rows - rows.mean(1, keepdims=True)
    return centred - np.linalg.lstsq(covariates.T, centred.T, rcond=None)[0].T @ covariates


def _price_variation(data: Bills) -> float:
    """How far log prices differ between bills beyond the covariates, as a root mean square.

    Tariffs are compared at the same twenty quantiles of use, so a block that nobody reaches counts
    for nothing. Each step in price is spread over a range of use, so that a small move of a
    threshold is a small difference. The handful of bills that differ most are left out.
    """
    uses = np.log(np.quantile(data.quantity[data.quantity > 0], (np.arange(20) + 0.5) / 20))
    steps = np.diff(data.log_price, axis=0)
    prices = np.empty((len(uses), len(data.free)))
    for place, log_use in enumerate(uses):
        passed = np.clip(0.5 + (log_use - data.log_upper) / _RAMP, 0, 1)
        prices[place] = data.log_price[0] + (passed * steps).sum(0)
    by_bill = (_beyond_covariates(prices, data.covariates) ** 2).mean(0)
    kept = np.argsort(-by_bill)[min(_HANDFUL, len(by_bill) // 10) :]
    return np.sqrt((_beyond_covariates(prices[:, kept], data.covariates[:, kept]) ** 2).mean())


def identification_warnings(households: Households, data: Bills) -> list[str]:
    """What these data cannot answer."""

    def varies(rows: np.ndarray) -> bool:
        return bool(np.abs(_beyond_covariates(rows, data.covariates)).max() > 1e-7)

    notes = []
    if data.cone is None and not varies(data.log_price):
        notes.append(
            "Prices do not vary beyond the covariates, so the data are silent on the price "
            "elasticity: its posterior is its prior. Add bills from other tariffs."
        )
    elif _price_variation(data) < _HAIR:
        notes.append(
            "Nearly every household faces the same prices, to within about 2%, or the covariates "
            "absorb the differences between tariffs, so the price elasticity is identified by "
            "functional form only. Bills from other tariffs, or from before and after a change, "
            "would test it."
            if data.cone is not None
            else "Prices barely vary beyond the covariates, so the price elasticity rests on "
            "differences of under about 2%, or on a handful of bills. Add bills from other tariffs."
        )
    if data.cone is None:
        notes.append(
            "Every tariff is flat, so only noise_sd² + heterogeneity_sd² is identified. The split "
            "between the two comes from the priors."
        )
    income = households.income
    length = 1 if households.length is None else households.length
    if income is not None and not varies(np.log(income / length)[None]):
        notes.append(
            "Income does not vary beyond the covariates, so the income elasticity rests on the "
            "tariffs' virtual incomes and on its prior."
        )
    if data.rounding is None:
        exact = np.isclose(data.quantity, households.schedule.upper, rtol=1e-12).any(0).sum()
        if exact > max(1, len(data.quantity) // 200):
            notes.append(
                f"{exact:,} readings sit exactly on a threshold, which pulls noise_sd towards zero "
                "and can distort the elasticities. Set `rounding` to the meter's step."
            )
    return notes
