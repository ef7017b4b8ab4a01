"""The two shapes of tariff: prices that only rise, and prices that may fall.

Under rising prices a household has one local optimum. Where a price falls it may have several, and
must compare their utility, which is slower. Questions and samplers call a `TariffShape`, and do not
ask which one it is.
"""

from abc import ABC, abstractmethod

import jax.numpy as jnp
from jaxtyping import Array

from demandzoo.kernels.layouts import Numbers
from demandzoo.models.block_rate.inputs.data import BillData


class TariffShape(ABC):
    """What depends on whether a price may fall. Prices are [block, bill], and may be traced."""

    beyond_the_paper: tuple[str, ...]  # how a refusal of the paper's sampler names this shape
    has_several_optima: bool

    @abstractmethod
    def allows(self, price: Array) -> Array | bool:
        """Whether each bill's prices have this shape."""

    @abstractmethod
    def falls(self, price: Numbers) -> Array | None:
        """The data's field `falls` for these prices, at a size that does not depend on them."""


class _Rising(TariffShape):
    beyond_the_paper = ()
    has_several_optima = False

    def allows(self, price: Array) -> Array:
        return (price[1:] >= price[:-1]).all(0)

    def falls(self, price: Numbers) -> None:
        return None


class _MayFall(TariffShape):
    beyond_the_paper = ("prices that fall",)
    has_several_optima = True

    def allows(self, price: Array) -> bool:
        return True

    def falls(self, price: Numbers) -> Array:
        thresholds = jnp.arange(len(price) - 1)[:, None]
        return jnp.where(jnp.diff(price, axis=0) < 0, thresholds, -1)


RISING = _Rising()
MAY_FALL = _MayFall()


def tariff_shape(*data: BillData) -> TariffShape:
    """The simpler shape that covers the tariffs of all these sets of bills."""
    return RISING if all(bills.falls is None for bills in data) else MAY_FALL
