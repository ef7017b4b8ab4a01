"""How data are laid out for the kernels. Reading tables needs these, so nothing here loads JAX."""

from typing import Any, NamedTuple

FAR = 1e8
"""Stands in for an infinite bound. A true infinity would turn gradients into NaN."""


STATIC = {"static": True}
"""Marks a field of a dataclass that is not an array."""


class Schedule(NamedTuple):
    """Each household's tariff, in levels. A shorter one repeats its last block."""

    price: Any  # [block, household]
    upper: Any  # [block − 1, household], infinite past the last threshold
    intercept: Any  # [block, household]: in block k the bill is intercept + price·use

    def bill(self, use: Any) -> Any:
        return (self.intercept + self.price * use[None]).max(0)


class Regimes(NamedTuple):
    """Distinct sets of unbought goods, of similar size, that occur in the data."""

    goods: Any  # [slot, regime], padded with K
    count: Any  # [regime]
