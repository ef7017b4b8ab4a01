"""Ranking households from poor to rich."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from demandzoo.models.answers.results import Groups
from demandzoo.models.common.surveys.inputs.households import SurveyInputs
from demandzoo.models.tables.errors import DataError


def quantile_groups(values: np.ndarray, weights: np.ndarray, count: int, name: str) -> Groups:
    """Groups of about equal weight, numbered from one. Equal values stay together."""
    _, place = np.unique(values, return_inverse=True)
    mass = np.bincount(place, weights)
    ranks = ((mass.cumsum() - mass / 2) / mass.sum() * count).astype(int)[place]
    present, codes = np.unique(ranks, return_inverse=True)
    return Groups(codes, pd.Index(present + 1, name=name))


class Deciles(NamedTuple):
    groups: Groups
    ranked_on: str
    basis: str  # a sentence for the answer


def deciles_of(
    inputs: SurveyInputs, rank_by: str | None, equivalence_scale: str | None
) -> Deciles | None:
    """Tenths of the households by weight, or None if there is nothing to rank them on."""
    households = inputs.households
    if rank_by is None and equivalence_scale is None and not np.ptp(households.log_budget):
        return None
    if rank_by is None:
        values = np.exp(households.log_budget - inputs.log_price_index)
        ranked_on = "real spending"
        basis = "real spending, which is the budget over an index of the household's prices"
    else:
        values = households.numbers(rank_by, "rank_by")
        ranked_on = rank_by
        basis = f"{rank_by}, as the table has it"
    if equivalence_scale is None:
        basis += ". They make no allowance for its size, which `equivalence_scale` would"
    else:
        if rank_by is not None and inputs.is_in_logs(rank_by):
            raise DataError(
                f"`rank_by` names '{rank_by}', which holds logarithms, so it cannot be divided by "
                f'`equivalence_scale`. Give rank_by="exp({rank_by})".'
            )
        values = values / households.numbers(equivalence_scale, "equivalence_scale", positive=True)
        ranked_on += f" over {equivalence_scale}"
        basis += f", divided by {equivalence_scale}"
    groups = quantile_groups(values, households.weights, 10, "decile")
    return Deciles(groups, ranked_on, f"Deciles rank each household on {basis}.")
