"""The price that a household follows: the marginal one, or a blend of it with the average one.

A `Rule` holds every formula that depends on which. Each is for a normal v, and holds within each
component of a mixture.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from demandzoo.kernels.block_rate import segments, welfare
from demandzoo.kernels.block_rate.conditionals import draw_heterogeneity
from demandzoo.kernels.block_rate.demand import Demand, Row, expected_use, intended_use
from demandzoo.kernels.block_rate.density import log_density
from demandzoo.kernels.block_rate.rounded import ByComponent, log_probabilities
from demandzoo.kernels.block_rate.segments import Choices, Kinks, Segments
from demandzoo.kernels.block_rate.tastes import Components
from demandzoo.kernels.layouts import FAR, Schedule

ByBlock = Float[Array, "block household"]
_FREE_PRICE = 1e-3  # a free block is seen as this share of the next price, since 0 has no log
_GRADING = (0.01, 0.1)  # the average price then climbs steeply, so the next block is cut here


class Rule(Protocol):
    def choices(self, demand: Demand) -> Choices:
        """The ranges of use inside the blocks, the kinks, and the tastes that lead to each."""

    def intended_use(self, demand: Demand, heterogeneity: Row) -> Row:
        """y*, the log use that each household intends."""

    def log_density(self, y: Row, demand: Demand) -> Row: ...

    def log_probabilities(
        self, lower: Row, upper: Row, demand: Demand, components: Components
    ) -> ByComponent:
        """log P(lower < y < upper) in each component."""

    def draw_heterogeneity(self, key: PRNGKeyArray, y: Row, demand: Demand) -> Row:
        """A draw of v, given log use."""

    def expected_use(self, demand: Demand) -> Row: ...

    def expected_charges(self, demand: Demand, schedule: Schedule) -> Row:
        """The mean of what each change in price adds to the bill."""

    def compensating_variation(self, change: welfare.Change, preferences: welfare.Utility) -> Row:
        """The payment that leaves each household as well off as before, at its intended use."""

    def billed_triangle(self, triangle: Row, paasche: Row, laspeyres: Row) -> Row:
        """The part of a loss at billed use that lies beyond Paasche's bound."""


def _choices(demand: Demand, blocks: Segments) -> Choices:
    """Each kink has the tastes between those at the end of one block and the start of the next."""
    leaving = blocks.taste(blocks.top)[0][:-1]
    entering = blocks.taste(blocks.bottom)[0][1:]
    return Choices(blocks, Kinks(demand.upper, leaving, jnp.maximum(entering, leaving)))


class MarginalPrice(NamedTuple):
    """The papers' household, which maximises its utility. Its formulas are in closed form."""

    def choices(self, demand: Demand) -> Choices:
        m = demand.conditional
        return _choices(demand, Segments(*demand.bounds(), m, jnp.zeros_like(m), jnp.zeros((1, 1))))

    def intended_use(self, demand: Demand, heterogeneity: Row) -> Row:
        return intended_use(demand, heterogeneity)

    def log_density(self, y: Row, demand: Demand) -> Row:
        return log_density(y, demand)

    def log_probabilities(
        self, lower: Row, upper: Row, demand: Demand, components: Components
    ) -> ByComponent:
        return log_probabilities(lower, upper, demand, components)

    def draw_heterogeneity(self, key: PRNGKeyArray, y: Row, demand: Demand) -> Row:
        return draw_heterogeneity(key, y, demand)[1]

    def expected_use(self, demand: Demand) -> Row:
        return expected_use(demand)

    def expected_charges(self, demand: Demand, schedule: Schedule) -> Row:
        return welfare.expected_charges(demand, schedule)

    def compensating_variation(self, change: welfare.Change, preferences: welfare.Utility) -> Row:
        return welfare.compensating_variation(
            change.before, change.after, *preferences, falling=change.may_fall
        )

    def billed_triangle(self, triangle: Row, paasche: Row, laspeyres: Row) -> Row:
        return welfare.billed_triangle(triangle, paasche, laspeyres)


class BlendedPrice(NamedTuple):
    """A household that sees the log price (1 − λ)·log MP + λ·log AP (Ito 2014; Wichman 2014).

    AP is the charge for use over use, without the fixed charge. In block k it is
    P_k·(1 − discount_k/use). Log virtual income is blended in the same way with the log of income
    less the fixed charge, which is the virtual income of a bill at one price.
    """

    discount: ByBlock  # what the earlier blocks save, in units of this block's price
    income_term: ByBlock  # what the blend of incomes adds to log demand
    bend: Float[Array, "1 #household"]  # λ times the price elasticity

    @classmethod
    def of(
        cls,
        log_price: ByBlock,
        log_income: ByBlock | None,
        log_upper: Float[Array, "block-1 household"],
        free: Array,
        weighted_elasticities: tuple[Array, Array],
    ) -> "BlendedPrice":
        """From the data's logs, and λ times each elasticity as [1, #household]."""
        bend, income_weight = weighted_elasticities
        price = jnp.exp(log_price)
        price = price.at[0].set(jnp.where(free, _FREE_PRICE * price[1], price[0]))
        rebates = jnp.diff(price, axis=0) * jnp.exp(jnp.where(log_upper < FAR, log_upper, 0))
        saved = jnp.pad(jnp.cumsum(rebates * (log_upper < FAR), axis=0), ((1, 0), (0, 0)))
        if log_income is None:
            return cls(saved / price, jnp.zeros_like(price), bend)
        income = jnp.exp(log_income[-1:]) - saved[-1:]
        return cls(saved / price, -income_weight * jnp.log1p(saved / income), bend)

    def _blocks(self, demand: Demand) -> Segments:
        level = demand.conditional + self.income_term
        return Segments(*demand.bounds(), level, self.discount, self.bend)

    def is_monotone(self, demand: Demand) -> Bool[Array, " household"]:
        """Whether a greater taste always leads to as much use, so that each leads to one use."""
        blocks = self._blocks(demand)
        entering, slope = blocks.taste(blocks.bottom)
        widths = entering[1:] - blocks.taste(blocks.top)[0][:-1]
        slack = jnp.finfo(widths.dtype).eps ** 0.5
        return (slope > 0).all(0) & ((widths > -slack) | (demand.upper >= FAR)).all(0)

    def choices(self, demand: Demand) -> Choices:
        blocks, kinks = _choices(demand, self._blocks(demand))
        cuts = jnp.stack([jnp.minimum(blocks.bottom[1] + x, blocks.top[1]) for x in _GRADING])
        block = np.insert(np.arange(len(self.discount)), 1, [1] * len(_GRADING))
        graded = Segments(
            jnp.concatenate([blocks.bottom[:2], cuts, blocks.bottom[2:]]),
            jnp.concatenate([blocks.top[:1], cuts, blocks.top[1:]]),
            blocks.level[block],
            blocks.discount[block],
            blocks.bend,
        )
        return Choices(graded, kinks)

    def intended_use(self, demand: Demand, heterogeneity: Row) -> Row:
        return self._blocks(demand).intended(heterogeneity)

    def taste_for(self, demand: Demand, log_use: Row) -> Row:
        """The least v that leads to this intended use."""
        blocks = self._blocks(demand)
        block = jnp.maximum((log_use[None] > demand.upper).sum(0), blocks.level[0] >= FAR / 2)
        return jnp.take_along_axis(blocks.taste(blocks.within(log_use[None]))[0], block[None], 0)[0]

    def log_density(self, y: Row, demand: Demand) -> Row:
        sds = demand.noise_sd, demand.heterogeneity_sd
        return segments.log_density(y, self.choices(demand), *sds)

    def log_probabilities(
        self, lower: Row, upper: Row, demand: Demand, components: Components
    ) -> ByComponent:
        @jax.checkpoint
        def within(demand: Demand) -> Row:
            sds = demand.noise_sd, demand.heterogeneity_sd
            return segments.log_probability(lower, upper, self.choices(demand), *sds)

        return components.each(within, demand)

    def draw_heterogeneity(self, key: PRNGKeyArray, y: Row, demand: Demand) -> Row:
        sds = demand.noise_sd, demand.heterogeneity_sd
        return segments.draw_taste(key, y, self.choices(demand), *sds)

    def expected_use(self, demand: Demand) -> Row:
        intended = segments.mean_of(jnp.exp, self.choices(demand), demand.heterogeneity_sd)
        return intended * jnp.exp(jnp.ravel(demand.noise_sd) ** 2 / 2)

    def expected_charges(self, demand: Demand, schedule: Schedule) -> Row:
        charges = welfare.charges_at(schedule, demand.noise_sd)
        return segments.mean_of(charges, self.choices(demand), demand.heterogeneity_sd)

    def compensating_variation(self, change: welfare.Change, preferences: welfare.Utility) -> Row:
        return welfare.loss_at_chosen_use(change, preferences)

    def billed_triangle(self, triangle: Row, paasche: Row, laspeyres: Row) -> Row:
        """No bound holds: such a household may do worse than by using what it did."""
        return triangle
