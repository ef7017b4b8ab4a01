"""Which tariff each household faces, from a table of blocks or from a rate file."""

import numpy as np

from demandzoo.models.block_rate.owrs import read_rates
from demandzoo.models.block_rate.tariffs import Tariff, Terms, read_terms, tariff_ids, tariffs_of
from demandzoo.models.tables.table import Table

Assignment = tuple[dict[str, Tariff], np.ndarray]
"""The tariffs by id, and each household's id."""


def is_rate_file(tariffs: Table) -> bool:
    return list(tariffs.frame) == ["owrs", "file"]


def assign(tariffs: Table, households: Table, column: str) -> Assignment:
    terms, ids = assign_terms(tariffs, households, column)
    return tariffs_of(terms), ids


def assign_terms(
    tariffs: Table, households: Table, column: str
) -> tuple[dict[str, Terms], np.ndarray]:
    """The tariffs as they are written, by id, and each household's id."""
    if not is_rate_file(tariffs):
        terms = read_terms(tariffs, column)
        return terms, tariff_ids(households, terms, column)
    rates, ids = read_rates(tariffs, households, column)
    # A formula with no constant term states no fixed charge.
    return {name: Terms(x.price, x.upper, x.fixed or np.nan) for name, x in rates.items()}, ids
