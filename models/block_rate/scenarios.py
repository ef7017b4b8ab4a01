"""The tariffs that a counterfactual or a scenario puts in place of today's."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from demandzoo.kernels.layouts import Numbers, Schedule
from demandzoo.models.block_rate.assignment import assign_terms, is_rate_file
from demandzoo.models.block_rate.data import Households
from demandzoo.models.block_rate.tariffs import (
    Tariff,
    Terms,
    block_of,
    read_terms,
    schedule_for,
    schedule_of,
    stack,
    tariffs_of,
)
from demandzoo.models.tables.errors import DataError, first_few
from demandzoo.models.tables.table import Source, Table

_NEVER = 1e30  # a threshold that is not there. An infinity would make a gradient in its scale NaN.


class Scenario(NamedTuple):
    """One row a tariff, in the order in which their ids first appear in the tariffs table.

    Blocks of equal price are merged, and a minimum bill is a fixed charge with a free first block.
    A shorter tariff is padded with thresholds of 1e30, and prices beyond those are not read.
    """

    price: Numbers  # [tariff, block]
    upper: Numbers  # [tariff, block − 1]
    fixed: Numbers  # [tariff]

    @classmethod
    def of(cls, tariffs: list[Tariff]) -> "Scenario":
        price, upper, intercept = stack(tariffs, np.arange(len(tariffs)))
        return cls(price.T, np.minimum(upper, _NEVER).T, intercept[0])

    def schedule(self, which: np.ndarray, blocks: int) -> tuple[Schedule, Array]:
        """The first `blocks` blocks for bills on tariffs `which`, and whether those are valid."""
        exists = jnp.asarray(self.upper).T < _NEVER**0.5
        upper = jnp.where(exists, self.upper.T, jnp.inf)
        price = jnp.take_along_axis(
            self.price.T, jnp.minimum(jnp.arange(blocks)[:, None], exists.sum(0)[None]), axis=0
        )
        rising = (price[0] >= 0) & (price[1] > 0) & (price[1:] >= price[:-1]).all(0)
        ordered = (upper[0] > 0) & (upper[1:] >= upper[:-1]).all(0) & (exists.sum(0) < blocks)
        by_tariff = schedule_of(price, upper[: blocks - 1], self.fixed)
        return Schedule(*(part[:, which] for part in by_tariff)), (rising & ordered)[which]


def proposed_schedule(
    households: Households, fitted: Table, tariffs: Source, column: str, warnings: list[str]
) -> Schedule:
    """The households under `tariffs`, in place of the `fitted` ones. `column` holds tariff ids."""
    current, table = _current_terms(households, fitted, column), households.table.afresh()
    blocks = Table.open(tariffs, "tariffs", table.problems)
    if is_rate_file(blocks) or is_rate_file(fitted):
        proposed, ids = assign_terms(blocks, table, column)
        table.problems.raise_any()
    else:
        proposed = read_terms(blocks, column)
        table.problems.raise_any()
        ids = _replacing(households, current, proposed, table.problems.notes)
        proposed = current | proposed

    for charge, words in (("fixed", "fixed charge"), ("minimum", "minimum bill")):
        before = _amounts(current, households.tariff, charge)
        dropped = (np.nan_to_num(before) != 0) & np.isnan(_amounts(proposed, ids, charge))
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
    return schedule_for(ids, tariffs_of(proposed))


def _current_terms(households: Households, fitted: Table, column: str) -> dict[str, Terms]:
    """The fitted tariffs as they are written. A schedule no longer tells `fixed` from `minimum`."""
    return assign_terms(fitted, households.table.afresh(), column)[0]


def _amounts(terms: dict[str, Terms], ids: np.ndarray, charge: str) -> np.ndarray:
    """Each household's `fixed` or `minimum`."""
    by_tariff = np.array([getattr(tariff, charge) for tariff in terms.values()], float)
    return by_tariff[pd.Index(list(terms)).get_indexer(ids)]


def _abolished(charge: str, amounts: np.ndarray) -> str:
    span = " to ".join(dict.fromkeys(f"{x:,.10g}" for x in (amounts.min(), amounts.max())))
    return f"the current {charge} of {span} is ABOLISHED for {len(amounts):,} bills"


def _replacing(
    households: Households,
    current: dict[str, Terms],
    proposed: dict[str, Terms],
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
    households: Households,
    fitted: Table,
    price: float | str,
    fixed: float | None,
    column: str,
    warnings: list[str],
) -> Schedule:
    """The uniform prices of Miyawaki, Omori and Hibiki (2010), section 5.3."""
    now, rows = households.schedule, np.arange(len(households.tariff))
    current = _current_terms(households, fitted, column)
    if price == "marginal":
        if fixed is not None or households.quantity is None:
            raise DataError("uniform_price='marginal' needs observed use, and sets `fixed` itself.")
        # The line through the block of observed use. A free block would mean unbounded demand.
        block = np.maximum(block_of(households.quantity, now), now.price[0] == 0)
        prices, charges = now.price[block, rows], now.intercept[block, rows]
    else:
        kept = np.nan_to_num(_amounts(current, households.tariff, "fixed"))
        try:
            prices = np.full(len(rows), float(price))
            charges = kept if fixed is None else np.full(len(rows), float(fixed))
        except ValueError:
            prices = charges = np.array([np.nan])
        if not (prices[0] > 0 and np.isfinite(prices[0] + charges[0])):
            raise DataError(
                f"`uniform_price` is {price!r} and `fixed` is {fixed!r}. Give a positive price or "
                "'marginal', and a number for the fixed charge or none."
            )
    minimum = np.nan_to_num(_amounts(current, households.tariff, "minimum"))
    if minimum.any():
        abolished = _abolished("minimum bill", minimum[minimum != 0])
        warnings.append(
            f"A uniform price has no minimum, so {abolished}. To keep it, give `tariffs` "
            "instead: one block, with `price`, `fixed` and `minimum`."
        )
    return schedule_of(np.stack([prices, prices]), np.full((1, len(rows)), np.inf), charges)
