"""Which tariff each household faces, from a table of blocks or from a rate file."""

import numpy as np

from demandzoo.models.block_rate.owrs import read_rates
from demandzoo.models.block_rate.tariffs import Tariff, read_tariffs, tariff_ids
from demandzoo.models.common.tables import Table

Assignment = tuple[dict[str, Tariff], np.ndarray]
"""The tariffs by id, and each household's id."""


def is_rate_file(tariffs: Table) -> bool:
    return list(tariffs.frame) == ["owrs", "file"]


def assign(tariffs: Table, households: Table, column: str) -> Assignment:
    if is_rate_file(tariffs):
        return read_rates(tariffs, households, column)
    found = read_tariffs(tariffs, column, households.problems.notes)
    return found, tariff_ids(households, found, column)
