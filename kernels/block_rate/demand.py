"""Demand under a block tariff: what a household intends to use, given its taste.

Heterogeneity v puts a household on a segment (inside a block) or on a kink (at a threshold):

    y* = max_k min(m_k + v, ȳ_k),    y = y* + u,    v ~ N(0, σ_v²),    u ~ N(0, σ_u²).

Arrays have the block first and the household last, so that sums over blocks vectorise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from demandzoo.kernels.layouts import FAR
from demandzoo.kernels.normal import scaled_mass

Row = Float[Array, " household"]


class Demand(NamedTuple):
    """The parameters of each household's distribution of log use.

    A tariff with fewer blocks repeats its last one, with `upper` at `FAR`. A free first block has
    `conditional` at `FAR`. Where some price falls, use jumps as v rises. `turns` then holds the
    last block's m + v at which each block is left, and at which the next is entered.
    """

    conditional: Float[Array, "block household"]  # m_k
    upper: Float[Array, "block-1 household"]  # ȳ_k
    noise_sd: Array  # σ_u
    heterogeneity_sd: Array  # σ_v
    turns: Float[Array, "2 block-1 household"] | None = None

    def bounds(self) -> tuple[Float[Array, "block household"], Float[Array, "block household"]]:
        """The least and the greatest log use that a household intends inside each block."""
        m = self.conditional
        tops = self.upper
        bottoms = self.upper
        far = jnp.full((1, *m.shape[1:]), FAR)
        if self.turns is not None:
            tops = self.turns[0] - m[-1:] + m[:-1]
            bottoms = self.turns[1] - m[-1:] + m[1:]
        return jnp.concatenate([-far, bottoms]), jnp.concatenate([tops, far])

    def shifted(self, shift: Array) -> "Demand":
        """Conditional log demand moved by one number, or by one for each household."""
        m = self.conditional
        return self._replace(conditional=jnp.where(m < FAR, m + jnp.reshape(shift, (1, -1)), m))

    def ordered(self) -> "Demand":
        """The same y*, from conditional demands that never rise, which the closed forms need."""
        if self.turns is not None:  # they are in order already
            return self
        blocks = [self.conditional[-1]]
        for m in self.conditional[-2::-1]:
            blocks.append(jnp.where(blocks[-1] > m, blocks[-1], m))
        return self._replace(conditional=jnp.stack(blocks[::-1]))


def intended_use(demand: Demand, heterogeneity: Row) -> Row:
    """y*, the log use that maximises utility."""
    wanted = demand.conditional + heterogeneity[None]
    if demand.turns is None:
        return jnp.minimum(wanted, demand.bounds()[1]).max(0)
    block = (wanted[-1:] > demand.turns[1]).sum(0)[None]
    within = jnp.minimum(wanted, jnp.pad(demand.upper, ((0, 1), (0, 0)), constant_values=FAR))
    return jnp.take_along_axis(within, block, axis=0)[0]


def separable(
    conditional: Float[Array, "block household"], cheaper: Array | None = None
) -> Bool[Array, " household"]:
    """Whether each household meets the paper's separability condition.

    Conditional demand must fall into each block, but rise into those that `cheaper` marks.
    """
    slack = 100 * jnp.finfo(conditional.dtype).eps
    steps = jnp.diff(conditional, axis=0)
    return ((steps if cheaper is None else jnp.where(cheaper, -steps, steps)) <= slack).all(0)


def expected_use(demand: Demand) -> Row:
    """E[exp(y)]: truncated log-normal means on the segments, and point masses on the kinks."""
    m, upper, sd_u, sd_v, _ = demand.ordered()

    def sum_of_parts(log_level: Array, low: Array, high: Array) -> Array:
        exponent, factor = scaled_mass(low, high)
        return (factor * jnp.exp(log_level - exponent)).sum(0)

    low, high = ((end - m) / sd_v for end in demand.bounds())
    segments = sum_of_parts(m + sd_v**2 / 2, low - sd_v, high - sd_v)
    kinks = sum_of_parts(upper, high[:-1], low[1:])
    return (segments + kinks) * jnp.exp(sd_u**2 / 2)
