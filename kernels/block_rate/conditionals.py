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
    """Inside `block`, or at its upper threshold."""

    block: Int[Array, " household"]
    on_kink: Bool[Array, " household"]

    def own(self, by_block: Float[Array, "block household"]) -> Row:
        return jnp.take_along_axis(by_block, self.block[None], axis=0)[0]

    def next(self, by_block: Float[Array, "block household"]) -> Row:
        """The next block's entry on a kink, and the block's own otherwise."""
        return jnp.take_along_axis(by_block, (self.block + self.on_kink)[None], axis=0)[0]

    def limits(self, demand: Demand) -> tuple[Row, Row]:
        """The regime holds when floor ≤ own(m) + v and next(m) + v ≤ ceiling."""
        lower, upper = map(self.own, demand.bounds())
        free = self.own(demand.conditional) >= FAR
        ceiling = upper
        if demand.turns is not None:  # a jump may cut a kink short at either end
            ceiling = jnp.where(self.on_kink, self.next(demand.bounds()[0]), upper)
        return jnp.where(free, -FAR, jnp.where(self.on_kink, upper, lower)), ceiling


def pick_regime(key: PRNGKeyArray, segment: Array, kink: Array) -> Regime:
    """Draw regimes in proportion to these weights."""
    total = jnp.cumsum(jnp.maximum(jnp.concatenate([segment, kink]), 0), axis=0)
    index = (total < (open_uniform(key, total.shape[1:]) * total[-1])[None]).sum(0)
    return Regime(index % len(segment), index >= len(segment))


def heterogeneity_given_regime(y: Row, demand: Demand, regime: Regime) -> tuple[Row, Row]:
    """The mean and sd of v before truncation, (A.35)."""
    share = demand.heterogeneity_sd**2 / (demand.heterogeneity_sd**2 + demand.noise_sd**2)
    share = jnp.where(regime.on_kink, 0, share)
    mean = share * (y - regime.own(demand.conditional))
    return mean, demand.heterogeneity_sd * (1 - share) ** 0.5


def draw_heterogeneity(key: PRNGKeyArray, y: Row, demand: Demand) -> tuple[Regime, Row]:
    """Step 5: the regime and v together, given log use."""
    regime_key, v_key = jax.random.split(key)
    regime = pick_regime(regime_key, *regimes(y, demand)[1:])
    floor, ceiling = regime.limits(demand)
    ends = floor - regime.own(demand.conditional), ceiling - regime.next(demand.conditional)
    return regime, truncated_normal(v_key, *heterogeneity_given_regime(y, demand, regime), *ends)


class Placed(NamedTuple):
    """What the other conditionals need to know of each household's regime."""

    own: Float[Array, "elasticity household"]  # log price and log virtual income
    next: Float[Array, "elasticity household"]
    floor: Row
    ceiling: Row
    on_kink: Bool[Array, " household"]

    @classmethod
    def at(cls, regime: Regime, demand: Demand, regressors: Iterable[Numbers]) -> "Placed":
        by_block = jnp.stack(list(regressors))
        own = jax.vmap(regime.own)(by_block)
        after = jax.vmap(regime.next)(by_block)
        return cls(own, after, *regime.limits(demand), regime.on_kink)

    def intended(self, beta: Array, taste: Row) -> Row:
        return jnp.where(self.on_kink, self.ceiling, beta @ self.own + taste)


def elasticity_evidence(
    j: int,
    beta: Float[Array, " elasticity"],
    placed: Placed,
    taste: Row,
    y: Row,
    noise_sd: Array,
    cone: Float[Array, "edge elasticity"],
) -> Interval:
    """Steps 2 and 3: the likelihood of β_j, and where the regimes and cone·β ≤ 0 allow it."""
    others = beta.at[j].set(0)
    x = jnp.where(placed.on_kink, 0, placed.own[j])
    rest = others @ placed.own + taste
    lower, upper = solve_inequalities(
        jnp.concatenate([-placed.own[j], placed.next[j], cone[:, j]]),
        jnp.concatenate(
            [rest - placed.floor, placed.ceiling - others @ placed.next - taste, -cone @ others]
        ),
    )
    # Rounding error must not push the current value out of its own interval.
    ends = jnp.minimum(lower, beta[j]), jnp.maximum(upper, beta[j])
    return Interval(x @ (y - rest) / noise_sd**2, x @ x / noise_sd**2, *ends)


def scale_evidence(beta: Array, placed: Placed, taste: Row, y: Row, noise_sd: Array) -> Interval:
    """Step 7: the likelihood's quadratic in t, when every parameter and w* is divided by t.

    These are (A.38) to (A.42) without the prior's terms, which the caller's Metropolis ratio takes.
    """
    own = beta @ placed.own + taste
    after = beta @ placed.next + taste
    moving = jnp.where(placed.on_kink, 0, own)
    staying = jnp.where(placed.on_kink, y - placed.ceiling, y)
    slopes = jnp.concatenate([placed.floor, -placed.ceiling])
    slopes = jnp.where(jnp.abs(slopes) < FAR, slopes, 0)
    lower, upper = solve_inequalities(slopes, jnp.concatenate([own, -after]))
    linear = moving @ staying / noise_sd**2
    precision = staying @ staying / noise_sd**2
    return Interval(linear, precision, jnp.clip(lower, 0, 1), jnp.maximum(upper, 1))
