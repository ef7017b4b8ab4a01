"""The option `coherency`: where demand must be that of a consumer who maximises utility."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array

from demandzoo.kernels.households import Goods
from demandzoo.kernels.translog.choice import choose, with_curves
from demandzoo.kernels.translog.coherency import concave, globally_coherent, locally_coherent
from demandzoo.kernels.translog.density import Square, System
from demandzoo.kernels.translog.gaps import RowTest
from demandzoo.kernels.translog.slopes import Slopes, own, times
from demandzoo.models.translog.inputs.data import Survey


@dataclass(frozen=True)
class Coherency:
    """A restriction on the demand system of a survey. This base class restricts nothing."""

    data: Survey

    def holds(self, system: System, shares: Goods, gaps: Goods) -> Array:
        return jnp.array(True)

    def row_test(self, beta: Slopes) -> RowTest | None:
        """The test that a household must pass when its gaps move, if they can make it fail."""
        return None

    def upper_bound(self) -> Square:
        """The matrix that β may not exceed, where `bounds_beta`."""
        goods = self.data.log_prices.shape[1]
        return jnp.zeros((goods, goods))

    @property
    def bounds_beta(self) -> bool:
        """Whether it requires β − `upper_bound()` to be negative definite."""
        return False


class Local(Coherency):
    """Under virtual prices: the Slutsky matrix is negative semidefinite at each household."""

    def holds(self, system: System, shares: Goods, gaps: Goods) -> Array:
        _, denominators = system.errors(shares, gaps)
        return self.row_test(system.beta)(shares, denominators, system.group).all()

    def row_test(self, beta: Slopes) -> RowTest:
        return functools.partial(locally_coherent, beta, linear=self.data.linear)

    @property
    def bounds_beta(self) -> bool:
        """In the linear form, one household that buys a single good makes coherency global."""
        return self.data.linear and bool(((self.data.shares > 0).sum(1) == 1).any())


class OnGrid(Local):
    """Local, and also at the choices that households with no errors make at a grid of prices."""

    def holds(self, system: System, shares: Goods, gaps: Goods) -> Array:
        assert self.data.grid is not None
        rows, moves = self.data.grid
        beta = system.beta

        def on_grid() -> Array:
            households = jnp.repeat(rows, len(moves))
            shifts = jnp.tile(moves, (len(rows), 1))
            group = None if system.group is None else jnp.asarray(system.group)[households]
            slopes = own(beta, group)
            market = system.at_market_prices()[households] + times(shifts, slopes)
            found = jnp.array(True)
            if system.engel is not None:
                prices = system.log_prices[households] + shifts
                market, found = with_curves(market, prices, slopes, system.engel, tobit=False)
            choice = choose(market, slopes, tobit=False)
            is_coherent = self.row_test(beta)(choice.shares, choice.total, group)
            return (found & choice.solved & is_coherent).all()

        everywhere = concave(beta, True) & (self.data.linear and system.engel is None)
        passed = jax.lax.cond(everywhere, lambda: jnp.array(True), on_grid)
        return passed & super().holds(system, shares, gaps)


class Global(Coherency):
    """Under virtual prices: the system is coherent at all prices."""

    def holds(self, system: System, shares: Goods, gaps: Goods) -> Array:
        _, denominators = system.errors(shares, gaps)
        return globally_coherent(system.beta, self.data.linear) & (denominators > 0).all()

    @property
    def bounds_beta(self) -> bool:
        return True


class Curvature(Coherency):
    """Under tobit corners: β is concave, or under coherency="mean", β + ss' − diag(s) is."""

    def holds(self, system: System, shares: Goods, gaps: Goods) -> Array:
        return self.allows(system.beta)

    def allows(self, beta: Slopes) -> Array:
        return concave(beta - jnp.broadcast_to(self.upper_bound(), beta.shape), linear=True)

    def upper_bound(self) -> Square:
        shares = self.data.curved_at
        if shares is None:
            return super().upper_bound()
        return jnp.diag(shares) - shares[:, None] * shares[None]

    @property
    def bounds_beta(self) -> bool:
        return True


def coherency_of(data: Survey) -> Coherency:
    if data.tobit:
        return Coherency(data) if data.unconstrained else Curvature(data)
    if data.grid is not None:
        return OnGrid(data)
    return Local(data) if data.local else Global(data)
