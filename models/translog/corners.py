"""The option `corners`: what a zero share means."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np

from demandzoo.kernels.households import Goods, row_sums
from demandzoo.kernels.layouts import Numbers, Regimes
from demandzoo.kernels.translog.slopes import Slopes
from demandzoo.models.translog.inputs.data import Survey


class Regression(NamedTuple):
    """The two sides of the share equations, once the gaps are known."""

    shares: Goods
    log_prices: Goods


class Corners(Protocol):
    """How the gaps, one for each zero, enter the share equations."""

    gaps_are_prices: bool
    """Whether a gap is a change of price. Only then does demand come from a utility function."""

    def response(self, beta: Slopes) -> Slopes:
        """The matrix that multiplies the gaps."""

    def determinant_regimes(self, data: Survey) -> tuple[Regimes, ...]:
        """The sets Z of unbought goods that put a factor |det β_ZZ| in the density."""

    def regression(self, data: Survey, gaps: Goods) -> Regression:
        """The shares and prices that would have been seen if there were no corners."""

    def shares_per_gap(self, beta: Numbers) -> Numbers:
        """For each good, the share that one unit of its gap stands for, over any groups."""


class VirtualPrices:
    """A household acts as if an unbought good had the price at which it would just buy some."""

    gaps_are_prices = True

    def response(self, beta: Slopes) -> Slopes:
        return beta

    def determinant_regimes(self, data: Survey) -> tuple[Regimes, ...]:
        return data.zeros.regimes

    def regression(self, data: Survey, gaps: Goods) -> Regression:
        return Regression(jnp.asarray(data.shares), data.log_prices - gaps)

    def shares_per_gap(self, beta: Numbers) -> Numbers:
        diagonals: Any = beta.diagonal(0, -2, -1)  # of NumPy or of JAX, as β is
        return abs(diagonals.reshape(-1, beta.shape[-1]).mean(0))


class Tobit:
    """A latent share may be negative, and the gap is its size. The others are rescaled."""

    gaps_are_prices = False

    def response(self, beta: Slopes) -> Slopes:
        return -jnp.broadcast_to(jnp.eye(beta.shape[-1]), beta.shape)

    def determinant_regimes(self, data: Survey) -> tuple[Regimes, ...]:
        return ()

    def regression(self, data: Survey, gaps: Goods) -> Regression:
        latent = jnp.asarray(data.shares) * (1 + row_sums(gaps)[:, None]) - gaps
        return Regression(latent, jnp.asarray(data.log_prices))

    def shares_per_gap(self, beta: Numbers) -> Numbers:
        return np.ones(beta.shape[-1])


def corners_of(data: Survey) -> Corners:
    return Tobit() if data.tobit else VirtualPrices()
