"""The tariffs that a counterfactual puts in place of today's."""

import numpy as np

from demandzoo.kernels.layouts import Schedule
from demandzoo.models.block_rate.data import Households
from demandzoo.models.block_rate.tariffs import Tariff, block_of, schedule_for, schedule_of
from demandzoo.models.common.errors import DataError, first_few


def proposed_schedule(
    households: Households,
    current: dict[str, Tariff],
    proposed: dict[str, Tariff],
    warnings: list[str],
) -> Schedule:
    """Proposed tariffs replace those of the same id. A lone one under a new id applies to all."""
    unknown = [name for name in proposed if name not in current]
    if unknown and len(proposed) == 1:
        if len(current) > 1:
            warnings.append("The one proposed tariff replaces every current tariff.")
        return schedule_for(np.full(len(households.tariff), unknown[0], dtype=object), proposed)
    if unknown:
        raise DataError(
            f"The proposed tariffs {first_few(unknown)} replace no current one. Use the current "
            f"ids ({first_few(current, 10)}), or give one tariff for everyone."
        )
    if staying := sum(name not in proposed for name in households.tariff):
        warnings.append(f"{staying:,} households stay on tariffs that the proposal does not list.")
    return schedule_for(households.tariff, current | proposed)


def uniform_schedule(households: Households, price: float | str, fixed: float | None) -> Schedule:
    """The uniform prices of Miyawaki, Omori and Hibiki (2010), section 5.3."""
    now, rows = households.schedule, np.arange(len(households.tariff))
    if price == "marginal":
        if fixed is not None or households.quantity is None:
            raise DataError("uniform_price='marginal' needs observed use, and sets `fixed` itself.")
        # The line through the block of observed use. A free block would mean unbounded demand.
        block = np.maximum(block_of(households.quantity, now), now.price[0] == 0)
        prices, charges = now.price[block, rows], now.intercept[block, rows]
    else:
        try:
            prices = np.full(len(rows), float(price))
            charges = now.intercept[0] if fixed is None else np.full(len(rows), float(fixed))
        except ValueError:
            prices = charges = np.array([np.nan])
        if not (prices[0] > 0 and np.isfinite(prices[0] + charges[0])):
            raise DataError(
                f"`uniform_price` is {price!r} and `fixed` is {fixed!r}. Give a positive price or "
                "'marginal', and a number for the fixed charge or none."
            )
    return schedule_of(np.stack([prices, prices]), np.full((1, len(rows)), np.inf), charges)
