"""Full conditionals of Miyawaki, Omori and Hibiki (2010), Appendix A.

The paper's bounds assume positive log prices and thresholds. Here each is a linear inequality of
either sign. `taste` is the paper's w*, the covariates' part plus heterogeneity.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from demandzoo.kernels.block_rate.demand import Demand, Row
from demandzoo.kernels.block_rate.density import regimes
from demandzoo.kernels.layouts import FAR, Numbers
from demandzoo.kernels.normal import open_uniform, truncated_normal
from demandzoo.kernels.samplers.conjugate import Interval, solve_inequalities


class Regime(NamedTuple):
    """Where each household is: inside `block`, or on the kink at that block's upper threshold."""

    block: Int[Array, " household"]
    on_kink: Bool[Array, " household"]

    def in_block(self, by_block: Float[Array, "block household"]) -> Row:
        """Each household's entry for its block."""
        return jnp.take_along_axis(by_block, self.block[None], axis=0)[0]

    def in_next_block(self, by_block: Float[Array, "block household"]) -> Row:
        """Each household's entry for the next block if it is on a kink, and else for its block."""
        return jnp.take_along_axis(by_block, (self.block + self.on_kink)[None], axis=0)[0]

    def limits(self, demand: Demand) -> tuple[Row, Row]:
        """The floor and the ceiling between which conditional demand keeps the regime.

        It holds when floor ≤ in_block(m) + v and in_next_block(m) + v ≤ ceiling.
        """
        lower, upper = map(self.in_block, demand.bounds())
        free = self.in_block(demand.conditional) >= FAR
        ceiling = upper
        if demand.turns is not None:  # a jump may cut a kink short at either end
            ceiling = jnp.where(self.on_kink, self.in_next_block(demand.bounds()[0]), upper)
        return jnp.where(free, -FAR, jnp.where(self.on_kink, upper, lower)), ceiling


def pick_regime(key: PRNGKeyArray, segment: Array, kink: Array) -> Regime:
    """Draw each household's regime, in proportion to the weights of its segments and kinks."""
    total = jnp.cumsum(jnp.maximum(jnp.concatenate([segment, kink]), 0), axis=0)
    index = (total < (open_uniform(key, total.shape[1:]) * total[-1])[None]).sum(0)
    return Regime(index % len(segment), index >= len(segment))


def heterogeneity_given_regime(y: Row, demand: Demand, regime: Regime) -> tuple[Row, Row]:
    """The mean and sd of v given y and the regime, before truncation: equation (A.35)."""
    share = demand.heterogeneity_sd**2 / (demand.heterogeneity_sd**2 + demand.noise_sd**2)
    share = jnp.where(regime.on_kink, 0, share)
    mean = share * (y - regime.in_block(demand.conditional))
    return mean, demand.heterogeneity_sd * (1 - share) ** 0.5


def draw_heterogeneity(key: PRNGKeyArray, y: Row, demand: Demand) -> tuple[Regime, Row]:
    """Step 5: the regime and v together, given log use."""
    regime_key, v_key = jax.random.split(key)
    regime = pick_regime(regime_key, *regimes(y, demand)[1:])
    floor, ceiling = regime.limits(demand)
    ends = (
        floor - regime.in_block(demand.conditional),
        ceiling - regime.in_next_block(demand.conditional),
    )
    return regime, truncated_normal(v_key, *heterogeneity_given_regime(y, demand, regime), *ends)


class RegimeTerms(NamedTuple):
    """What the other conditionals need to know of each household's regime."""

    regressors: Float[Array, "elasticity household"]  # log price and log virtual income
    next_regressors: Float[Array, "elasticity household"]  # as `Regime.in_next_block` picks them
    floor: Row  # from `Regime.limits`
    ceiling: Row
    on_kink: Bool[Array, " household"]

    @classmethod
    def at(cls, regime: Regime, demand: Demand, regressors: Iterable[Numbers]) -> "RegimeTerms":
        by_block = jnp.stack(list(regressors))
        in_block = jax.vmap(regime.in_block)(by_block)
        in_next_block = jax.vmap(regime.in_next_block)(by_block)
        return cls(in_block, in_next_block, *regime.limits(demand), regime.on_kink)

    def intended(self, beta: Array, taste: Row) -> Row:
        return jnp.where(self.on_kink, self.ceiling, beta @ self.regressors + taste)


def elasticity_evidence(
    j: int,
    beta: Float[Array, " elasticity"],
    regime_terms: RegimeTerms,
    taste: Row,
    y: Row,
    noise_sd: Array,
    cone: Float[Array, "edge elasticity"],
) -> Interval:
    """Steps 2 and 3: the likelihood of β_j, and where the regimes and cone·β ≤ 0 allow it."""
    others = beta.at[j].set(0)
    x = jnp.where(regime_terms.on_kink, 0, regime_terms.regressors[j])
    rest = others @ regime_terms.regressors + taste
    lower, upper = solve_inequalities(
        jnp.concatenate([-regime_terms.regressors[j], regime_terms.next_regressors[j], cone[:, j]]),
        jnp.concatenate(
            [
                rest - regime_terms.floor,
                regime_terms.ceiling - others @ regime_terms.next_regressors - taste,
                -cone @ others,
            ]
        ),
    )
    # Rounding error must not push the current value out of its own interval.
    ends = jnp.minimum(lower, beta[j]), jnp.maximum(upper, beta[j])
    return Interval(x @ (y - rest) / noise_sd**2, x @ x / noise_sd**2, *ends)


def scale_evidence(
    beta: Array, regime_terms: RegimeTerms, taste: Row, y: Row, noise_sd: Array
) -> Interval:
    """Step 7: the likelihood's quadratic in t, when every parameter and w* is divided by t.

    These are (A.38) to (A.42) without the prior's terms, which the caller's Metropolis ratio takes.
    """
    wanted = beta @ regime_terms.regressors + taste
    wanted_next = beta @ regime_terms.next_regressors + taste
    moving = jnp.where(regime_terms.on_kink, 0, wanted)
    staying = jnp.where(regime_terms.on_kink, y - regime_terms.ceiling, y)
    coefficients = jnp.concatenate([regime_terms.floor, -regime_terms.ceiling])
    coefficients = jnp.where(jnp.abs(coefficients) < FAR, coefficients, 0)
    lower, upper = solve_inequalities(coefficients, jnp.concatenate([wanted, -wanted_next]))
    linear = moving @ staying / noise_sd**2
    precision = staying @ staying / noise_sd**2
    return Interval(linear, precision, jnp.clip(lower, 0, 1), jnp.maximum(upper, 1))
