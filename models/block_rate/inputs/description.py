"""What was read from a block-rate model's tables, in words."""

from typing import Any

import numpy as np

from demandzoo.models.block_rate.inputs.data import BillData
from demandzoo.models.block_rate.inputs.factors import Factor
from demandzoo.models.block_rate.inputs.households import Households
from demandzoo.models.tables.errors import first_few


def described_bills(
    households: Households, data: BillData, covariates: list[str], options: dict[str, Any]
) -> str:
    blocks = np.isfinite(households.schedule.upper).sum(0) + 1
    span = " to ".join(map(str, dict.fromkeys([blocks.min(), blocks.max()])))
    low, middle, high = np.quantile(data.quantity, [0, 0.5, 1])
    count = len(set(households.tariff))
    income = options["income"]
    text = f"Block-rate demand: {len(blocks):,} bills.\n"
    text += "They are on 1 tariff, " if count == 1 else f"They are on {count:,} tariffs, "
    text += "with 1 block." if span == "1" else f"with {span} blocks."
    if data.free.any():
        text += f" {data.free.sum():,} have a free first block."
    if data.falls is not None:
        text += f" {(data.falls >= 0).any(0).sum():,} face a price that falls."
    text += f"\nUse runs from {low:.4g} to {high:.4g}, with a median of {middle:.4g}."
    if zeros := (data.quantity == 0).sum():
        text += f" Readings of zero: {zeros:,}."
    text += f"\nThe bills add up to {households.schedule.bill(data.quantity).sum():,.2f}.\n"
    text += f"Income is in the column '{income}'." if income else "There is no income term."
    text += f"\nCovariates: {', '.join(covariates[1:]) or 'none'}."
    if (days := households.assignment.periods.days) is not None:
        text += (
            f"\nPeriods last {days.min():g} to {days.max():g} days. Any income and the "
            f"intercept are for {households.assignment.standard_days():g} days."
        )
    return text


def described_options(
    data: BillData, absorbed: list[Factor], by: Factor | None, options: dict[str, Any]
) -> str:
    """A line for each option that extends the model. `by` is the factor of `elasticity_by`."""
    text = ""
    if data.components is not None:
        count = len(data.components)
        normals = "one normal" if count == 1 else f"{count} normals"
        text += f"\nHeterogeneity: a mixture of {normals}, and a share of empty homes."
    if (sizes := data.group_size) is not None:
        text += (
            f"\nGroups: {len(sizes):,} values of '{options['groups']}', with "
            f"{sizes.min():,.0f} to {sizes.max():,.0f} bills each."
        )
    if absorbed:
        factors = (f"'{factor.name}' ({len(factor.share):,} levels)" for factor in absorbed)
        text += f"\nAbsorbed effects: {', '.join(factors)}."
    if by is not None:
        text += f"\nA price elasticity for each '{by.name}': {first_few(by.levels, 8)}."
    if data.perception is not None:
        blend = "a blend of the marginal and " if data.perception.estimated else ""
        text += f"\nHouseholds follow {blend}the average price."
    return text
