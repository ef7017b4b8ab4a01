"""The arrays that the program takes, and the functions that select from them."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from demandzoo.kernels.layouts import FAR, STATIC, Numbers, Schedule

if TYPE_CHECKING:
    from demandzoo.models.block_rate.panel.inputs.data import Panel

DEFAULT_COMPONENTS = 4
ABSORBED = "absorbed_effect"
BY_LEVEL = "level_price_elasticity"
MIXTURE_SITES = ("component_weight", "component_mean", "component_sd")


class Typical(NamedTuple):
    """Averages and spreads of the fitted table. They scale the default priors."""

    log_quantity: np.float64
    log_price: np.float64
    log_income: np.float64
    spread: np.float64  # the sd of log quantity
    effect_root: np.ndarray  # maps standard normals to effects that each move log use by `spread`


@dataclass(frozen=True, eq=False)
class Perception:
    """Households follow the average price: wholly, or with a weight that is `estimated`."""

    estimated: bool = field(metadata=STATIC)


class Bills(NamedTuple):
    """`model.data`. The household is the last axis. To generate data, set `quantity` to None."""

    quantity: Any  # [household]
    log_price: np.ndarray  # [block, household]
    log_income: np.ndarray | None  # [block, household], virtual. None without an income column
    log_upper: np.ndarray  # [block − 1, household]
    free: np.ndarray  # [household], whether the first block is free
    covariates: np.ndarray  # [covariate, household]
    rounding: np.float64 | None  # None for exact readings
    cone: np.ndarray | None  # least and greatest r in price_elasticity + r·income_elasticity ≤ 0
    typical: Typical
    components: np.ndarray | None = None  # [component], the mixture weights' prior counts
    group: np.ndarray | None = None  # [household], each bill's place among the `groups`
    group_size: Any = None  # [group], the bills that each has in the fitted table
    falls: np.ndarray | None = None  # [fall, household]: thresholds where the price falls, or −1
    log_length: np.ndarray | None = None  # [household], each period over the standard one
    absorbed: np.ndarray | None = None  # [factor, household], places among all absorbed levels
    absorbed_share: Any = None  # each of those levels' share of the fitted bills
    level: np.ndarray | None = None  # [household], its place among the levels of `elasticity_by`
    level_share: Any = None  # each of those levels' share of the fitted bills
    perception: Perception | None = None  # None for the marginal price


BillData: TypeAlias = "Bills | Panel"
ROW_FIELDS = (
    "quantity",
    "log_price",
    "log_income",
    "log_upper",
    "free",
    "covariates",
    "group",
    "falls",
    "log_length",
    "absorbed",
    "level",
)
"""The fields of `Bills` that have an entry for each bill."""


def with_fields(data: BillData, **fields: Any) -> BillData:
    """`data._replace`, typed for either kind of data."""
    return data._replace(**fields)


def take_rows(data: BillData, rows: np.ndarray) -> BillData:
    """Some of the bills, of a cross-section or of a panel."""
    fields = {name: getattr(data, name, None) for name in (*ROW_FIELDS, "household", "loading")}
    return data._replace(**{name: x[..., rows] for name, x in fields.items() if x is not None})


def distinct_bills(data: BillData) -> tuple[np.ndarray, np.ndarray]:
    """One row for each distinct bill, and each row's place among those.

    Whole-unit bills on one tariff often repeat.
    """
    if len(np.unique(data.quantity)) > 0.8 * len(data.quantity):
        return np.arange(len(data.quantity)), np.arange(len(data.quantity))
    fields = [getattr(data, name) for name in ROW_FIELDS if getattr(data, name) is not None]
    return np.unique(np.vstack(fields), axis=1, return_index=True, return_inverse=True)[1:]


def log_reading(quantity: Numbers, rounding: float | None) -> np.ndarray:
    """The log of each reading.

    A zero stands at the middle of its interval or, without rounding, at the least other reading.
    """
    arrays = quantity.__array_namespace__()  # NumPy's or JAX's
    least = arrays.where(quantity > 0, quantity, np.inf).min() if rounding is None else rounding / 4
    return arrays.log(quantity.clip(least))


def log_level(data: BillData) -> np.ndarray:
    """The log of each reading, scaled to a period of the standard length."""
    y = log_reading(data.quantity, data.rounding)
    return y if data.log_length is None else y - data.log_length


def falls_in(price: np.ndarray) -> np.ndarray | None:
    """The field `falls` for these [block, household] prices, or None if no price falls."""
    falling = np.diff(price, axis=0) < 0
    if not falling.any():
        return None
    places = np.where(falling, np.arange(len(falling))[:, None], -1)
    return np.sort(places, axis=0)[-falling.sum(0).max() :]


def regressors(data: BillData) -> dict[str, np.ndarray]:
    """What each elasticity multiplies, as [block, household]."""
    both = {"price_elasticity": data.log_price, "income_elasticity": data.log_income}
    return {name: x for name, x in both.items() if x is not None}


def block_of_reading(data: BillData) -> np.ndarray:
    """The block that each bill's reading is in, or the first that has a price."""
    return np.maximum(
        (log_reading(data.quantity, data.rounding) > data.log_upper).sum(0), data.free
    )


def regressors_at_readings(data: BillData) -> dict[str, np.ndarray]:
    """What each elasticity multiplies in the block of each bill's reading, as [..., bill]."""
    block = block_of_reading(data)[None]
    found = {name: np.take_along_axis(x, block, 0)[0] for name, x in regressors(data).items()}
    if data.level is None:
        return found
    centre = data.typical.log_price
    in_level = np.arange(len(data.level_share))[:, None] == data.level
    by_level = in_level * (found["price_elasticity"] - centre)
    return found | {"price_elasticity": np.full(len(data.free), centre), BY_LEVEL: by_level}


class LogSchedule(NamedTuple):
    """The fields of `Bills` that a tariff sets."""

    log_price: np.ndarray
    log_income: np.ndarray | None
    log_upper: np.ndarray
    free: np.ndarray


def in_logs(schedule: Schedule, income: "Numbers | None") -> LogSchedule:
    """A schedule and incomes in levels, as the program takes them. They may be traced."""
    price, upper, intercept = schedule
    arrays = price.__array_namespace__()
    free = arrays.equal(price[0], 0)

    # A free block's demand is unbounded only if price_elasticity < 0. These placeholders make the
    # separability condition say just that; the density never reads them.
    def with_placeholder(logs: np.ndarray, below: float) -> np.ndarray:
        return arrays.vstack([arrays.where(free, logs[1] - below, logs[0]), logs[1:]])

    log_price = with_placeholder(arrays.log(arrays.where(price > 0, price, 1)), 1)
    log_income = (
        None if income is None else with_placeholder(arrays.log(income[None] - intercept), 0)
    )
    return LogSchedule(log_price, log_income, arrays.minimum(arrays.log(upper), FAR), free)
