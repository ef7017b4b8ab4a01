"""The tariffs that a counterfactual or a scenario puts in place of today's."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from demandzoo.kernels.layouts import Numbers, Schedule
from demandzoo.models.block_rate.inputs.households import Households
from demandzoo.models.block_rate.tariff_shapes import MAY_FALL, TariffShape
from demandzoo.models.block_rate.tariffs.assignment import Assignment, assign, billing, is_rate_file
from demandzoo.models.block_rate.tariffs.rate_files import Tariffs, as_one_table
from demandzoo.models.block_rate.tariffs.schedules import (
    Book,
    Tariff,
    block_of,
    is_revised,
    schedule_of,
    stack,
)
from demandzoo.models.block_rate.tariffs.table import read_book, tariff_ids
from demandzoo.models.tables.errors import DataError, first_few
from demandzoo.models.tables.table import Table

_NEVER = 1e30  # a threshold that is not there. An infinity would make a gradient in its scale NaN.


class Scenario(NamedTuple):
    """One row a tariff, in the order in which their ids first appear in the tariffs table.

    Blocks of equal price are merged, and a minimum bill is a fixed charge with a free first block.
    A shorter tariff is padded with thresholds of 1e30, and prices beyond those are not read.
    With `date` or `days`, a tariff has a row for each version, season and length of period, and for
    each mix of them in a period that spans a change. Without `days`, seasons are in the order of
    the table.
    """

    price: Numbers  # [tariff, block]
    upper: Numbers  # [tariff, block − 1]
    fixed: Numbers  # [tariff]

    @classmethod
    def of(cls, tariffs: list[Tariff]) -> "Scenario":
        price, upper, intercept = stack(tariffs, np.arange(len(tariffs)))
        return cls(price.T, np.minimum(upper, _NEVER).T, intercept[0])

    def tariff_shape(self, fitted: TariffShape) -> TariffShape:
        """The fitted tariffs' shape, unless a price here is known to fall. A traced one is not."""
        if any(isinstance(part, jax.core.Tracer) for part in (self.price, self.upper)):
            return fitted
        falls = (np.diff(self.price) < 0) & (np.asarray(self.upper) < _NEVER**0.5)
        return MAY_FALL if falls.any() else fitted

    def schedule(
        self, which: np.ndarray, blocks: int, shape: TariffShape
    ) -> tuple[Schedule, Array]:
        """The first `blocks` blocks for bills on tariffs `which`, and whether those are valid."""
        exists = jnp.asarray(self.upper).T < _NEVER**0.5
        upper = jnp.where(exists, self.upper.T, jnp.inf)
        price = jnp.take_along_axis(
            self.price.T, jnp.minimum(jnp.arange(blocks)[:, None], exists.sum(0)[None]), axis=0
        )
        priced = (price[0] >= 0) & (price[1:] > 0).all(0)
        priced &= shape.allows(price)
        ordered = (upper[0] > 0) & (upper[1:] >= upper[:-1]).all(0) & (exists.sum(0) < blocks)
        by_tariff = schedule_of(price, upper[: blocks - 1], self.fixed)
        return Schedule(*(part[:, which] for part in by_tariff)), (priced & ordered)[which]


def _with(book: Book, **fields: Any) -> Book:
    """The book with these fields replaced in every version and season."""
    return {name: [x._replace(**fields) for x in versions] for name, versions in book.items()}


def _proposal(households: Households, blocks: Table, table: Table, column: str) -> Assignment:
    """Read the proposed tariffs, and put each bill on the one that it would face."""
    now = households.assignment
    notes = table.problems.notes
    if is_rate_file(blocks):
        return assign(blocks, table, column, now.periods)
    proposed = read_book(blocks, column, dated=now.periods.last is not None)
    table.problems.raise_any()
    if not any(map(is_revised, proposed.values())):  # it is for all the bills
        proposed = _with(proposed, start=-np.inf)
    written = np.unique(now.stated("per_days"))
    if "per_days" not in blocks and now.periods.days is not None and len(written) == 1:
        if not np.isnan(written[0]):
            notes.append(
                f"{blocks.name} has no `per_days`, so it is taken to be for {written[0]:g} days, "
                "as the current tariffs are."
            )
        proposed = _with(proposed, per_days=written[0])
    if now.from_rate_files and proposed.keys() - now.book.keys():  # their ids are not the user's
        return billing(proposed, tariff_ids(table, proposed, column), now.periods, table)
    ids = _replacing(households, now.book, proposed, notes)
    return billing(now.book | proposed, ids, now.periods, table)


def proposed_tariffs(
    households: Households, tariffs: Tariffs, column: str, warnings: list[str]
) -> Assignment:
    """The households under `tariffs`. `column` holds tariff ids."""
    table = households.table.afresh()
    blocks = Table.open(as_one_table(tariffs), "tariffs", table.problems)
    proposed = _proposal(households, blocks, table, column)
    table.problems.raise_any()

    for charge, words in (("fixed", "fixed charge"), ("minimum", "minimum bill")):
        before = households.assignment.stated(charge)
        dropped = (np.nan_to_num(before) != 0) & np.isnan(proposed.stated(charge))
        if not dropped.any():
            continue
        if not is_rate_file(blocks):
            remedy = f"put it in the column `{charge}`. A 0 there abolishes it with no warning"
        elif charge == "fixed":
            remedy = "add it to the rate file's `bill`"
        else:
            remedy = "give the proposal as a table, with a column `minimum`"
        warnings.append(
            f"{blocks.name} gives no {words}, so {_abolished(words, before[dropped])}. "
            f"To keep it, {remedy}."
        )
    warnings += table.problems.notes
    return proposed


def _abolished(charge: str, amounts: np.ndarray) -> str:
    span = " to ".join(dict.fromkeys(f"{x:,.10g}" for x in (amounts.min(), amounts.max())))
    return f"the current {charge} of {span} is ABOLISHED for {len(amounts):,} bills"


def _replacing(
    households: Households,
    current: Book,
    proposed: Book,
    warnings: list[str],
) -> np.ndarray:
    """Proposed tariffs replace those of the same id. A lone one under a new id applies to all."""
    unknown = [name for name in proposed if name not in current]
    if unknown and len(proposed) == 1:
        if len(current) > 1:
            warnings.append("The one proposed tariff replaces every current tariff.")
        return np.full(len(households.tariff), unknown[0], dtype=object)
    if unknown:
        raise DataError(
            f"The proposed tariffs {first_few(unknown)} replace no current one. Use the current "
            f"ids ({first_few(current, 10)}), or give one tariff for everyone."
        )
    if staying := sum(name not in proposed for name in households.tariff):
        warnings.append(
            f"{staying:,} households stay on tariffs that the proposal does not list, with any "
            "fixed charge and minimum bill."
        )
    return households.tariff


def uniform_schedule(
    households: Households, price: float | str, fixed: float | None, warnings: list[str]
) -> Schedule:
    """The uniform prices of Miyawaki, Omori and Hibiki (2010), section 5.3."""
    now = households.schedule
    rows = np.arange(len(households.tariff))
    current = households.assignment
    if price == "marginal":
        if fixed is not None or households.quantity is None:
            raise DataError("uniform_price='marginal' needs observed use, and sets `fixed` itself.")
        # The line through the block of observed use. A free block would mean unbounded demand.
        block = np.maximum(block_of(households.quantity, now), now.price[0] == 0)
        prices = now.price[block, rows]
        charges = now.intercept[block, rows]
    else:
        kept = now.intercept[0]
        if any(terms.minimum > 0 for versions in current.book.values() for terms in versions):
            book = _with(current.book, minimum=np.nan)
            unfloored = billing(book, current.ids, current.periods, households.table.afresh())
            kept = unfloored.schedule().intercept[0]
        try:
            prices = np.full(len(rows), float(price))
            charges = kept if fixed is None else float(fixed) * current.stretch()
        except ValueError:
            prices = charges = np.array([np.nan])
        if not (prices[0] > 0 and np.isfinite(prices[0] + charges[0])):
            raise DataError(
                f"`uniform_price` is {price!r} and `fixed` is {fixed!r}. Give a positive price or "
                "'marginal', and a number for the fixed charge or none."
            )
    minimum = np.nan_to_num(current.stated("minimum"))
    if minimum.any():
        abolished = _abolished("minimum bill", minimum[minimum != 0])
        warnings.append(
            f"A uniform price has no minimum, so {abolished}. To keep it, give `tariffs` "
            "instead: one block, with `price`, `fixed` and `minimum`."
        )
    return schedule_of(np.stack([prices, prices]), np.full((1, len(rows)), np.inf), charges)
