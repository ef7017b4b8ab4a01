"""How data are laid out for the kernels. Reading tables needs these, so nothing here loads JAX."""

from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from jax import Array

Numbers: TypeAlias = "np.ndarray | Array"
"""NumPy's array on the host, and JAX's inside a compiled function."""

FAR = 1e8
"""Stands in for an infinite bound. A true infinity would turn gradients into NaN."""


STATIC = {"static": True}
"""Marks a field of a dataclass that is not an array."""


class Schedule(NamedTuple):
    """Each household's tariff, in levels. A shorter one repeats its last block."""

    price: Numbers  # [block, household]
    upper: Numbers  # [block − 1, household], infinite past the last threshold
    intercept: Numbers  # [block, household]: in block k the bill is intercept + price·use

    def bill(self, use: Numbers) -> Numbers:
        beyond = (self.price[1:] - self.price[:-1]) * (use[None] - self.upper).clip(0)
        return self.intercept[0] + self.price[0] * use + beyond.sum(0)


class Regimes(NamedTuple):
    """Distinct sets of unbought goods, of similar size, that occur in the data."""

    goods: Any  # [slot, regime], padded with K
    count: Any  # [regime]


def padded_size(rows: int, largest_step: int = 2**62) -> int:
    """One of four sizes in each doubling, so that tables of about one length share compilations."""
    step = min(max(2 ** ((rows - 1).bit_length() - 3), 16), largest_step)
    return -(-rows // step) * step
