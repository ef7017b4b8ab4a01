"""Choice probabilities, and the mean utilities that give observed shares.

A market is padded to a common size with products that are not `sold` and agents of no weight.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float, Int

PerProduct = Float[Array, " product"]
Pairs = Float[Array, "agent product"]
_NEVER = -1e30  # the utility of a product that cannot be chosen


class Nests(NamedTuple):
    """Levels run from the outer to the inner."""

    codes: Int[Array, "product level"]  # each below the number of products
    nesting: Float[Array, " level"]


class Consumers(NamedTuple):
    """One market's agents, and what they think of its products apart from price."""

    price_taste: Float[Array, " agent"]  # α_i
    deviation: Pairs  # x_j'(β_i − β)
    income: Float[Array, " agent"]
    weight: Float[Array, " agent"]
    sold: Bool[Array, " product"]
    nests: Nests | None = None


class Utility(NamedTuple):
    """Utility less mean utility, and its first two derivatives in the product's own price."""

    level: Pairs
    slope: Pairs
    bend: Pairs


def utility(consumers: Consumers, prices: PerProduct, form: str) -> Utility:
    alpha = consumers.price_taste[:, None]
    income = consumers.income[:, None]
    available = jnp.broadcast_to(consumers.sold[None], consumers.deviation.shape)
    if form == "log-income":
        available &= prices[None] < income
        left = jnp.where(available, income - prices[None], income)
        level = alpha * jnp.log(left / income)
        slope = -alpha / left
        bend = -alpha / left**2
    elif form == "log":
        slope = -alpha / prices[None] * available
        level = -alpha * jnp.log(prices)[None]
        bend = -slope / prices[None]
    else:
        slope = -alpha / (income if form == "over-income" else 1) * available
        level = slope * prices[None]
        bend = jnp.zeros_like(slope)
    return Utility(jnp.where(available, level + consumers.deviation, _NEVER), slope, bend)


def exponentials(values: Pairs) -> tuple[Pairs, Array, Array]:
    top = jax.lax.stop_gradient(jnp.maximum(values.max(1), 0))
    return jnp.exp(values - top[:, None]), jnp.exp(-top), top


def choices(level: Pairs, mean_utility: PerProduct) -> Pairs:
    inside, outside, _ = exponentials(level + mean_utility[None])
    return inside / (outside + inside.sum(1))[:, None]


def share_root(probabilities: Pairs, weight: Array, sold: Array) -> Float[Array, "product product"]:
    """The Cholesky factor of ∂s/∂δ."""
    weighted = probabilities * weight[:, None]
    slopes = jnp.diag(weighted.sum(0) + ~sold) - weighted.T @ probabilities
    return jax.lax.linalg.cholesky(slopes, symmetrize_input=False)


@jax.custom_jvp
def invert(level: Pairs, log_shares: PerProduct, weight: Array, sold: Array) -> PerProduct:
    """The mean utilities that give these shares, or NaN if none is found.

    Each round factors ∂s/∂δ once and takes several Newton steps on the log shares with it. A step
    that does not shrink the error gives way to a shorter one, added to the contraction of Berry
    (1994), which cannot fail to make progress.
    """
    tolerance = 2000 * jnp.finfo(level.dtype).eps
    top = level.max(0)
    start = jnp.where(sold, log_shares - top - jnp.log(weight @ jnp.exp(level - top[None])), 0)

    def one_round(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, delta, _, reach = state
        inside, outside, _ = exponentials(level + delta[None])

        def error_at(shift: Array) -> tuple[Array, Array]:
            shares = (weight / (outside + inside @ jnp.exp(shift))) @ inside * jnp.exp(shift)
            return jnp.where(sold, log_shares - jnp.log(shares), 0), shares

        def contract(_: int, shift: Array) -> Array:
            return shift + error_at(shift)[0]

        shift = jax.lax.fori_loop(0, jnp.where(count == 0, 16, 1), contract, jnp.zeros_like(delta))
        scaled = inside * jnp.exp(shift)[None]
        root = share_root(scaled / (outside + scaled.sum(1))[:, None], weight, sold)

        def newton(inner: tuple[Array, ...]) -> tuple[Array, ...]:
            steps, shift, error, shares, reach, _ = inner
            step = cho_solve((root, True), shares * error) - error
            tried = shift + error + step * jnp.minimum(1, reach / jnp.abs(step).max())
            new_error, new_shares = error_at(tried)
            gain = jnp.abs(new_error).max() / jnp.abs(error).max()
            kept = jax.tree.map(
                lambda new, old: jnp.where(gain < 1, new, old),
                (tried, new_error, new_shares),
                (shift, error, shares),
            )
            reach = jnp.where(
                gain < 1, jnp.minimum(2 * reach, 8), jnp.where(steps, reach, reach / 4)
            )
            return steps + 1, *kept, reach, gain

        def paying(inner: tuple[Array, ...]) -> Array:
            return (inner[0] < 25) & (inner[5] < 0.6) & (jnp.abs(inner[2]).max() > tolerance)

        first: tuple[Array, ...] = (jnp.array(0), shift, *error_at(shift), reach, jnp.zeros(()))
        _, shift, error, _, reach, _ = jax.lax.while_loop(paying, newton, first)
        return count + 1, delta + shift, jnp.abs(error).max(), reach

    _, delta, error, _ = jax.lax.while_loop(
        lambda state: (state[0] < 100) & (state[2] > tolerance),
        one_round,
        (jnp.array(0), start, jnp.array(jnp.inf), jnp.array(4.0)),
    )
    return jnp.where(error <= tolerance, delta, jnp.nan)


@invert.defjvp
def _invert_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    level, log_shares, weight, sold = primals
    delta = invert(*primals)
    probabilities = choices(level, delta)
    _, moved = jax.jvp(lambda u, w: w @ choices(u, delta), (level, weight), tangents[::2])
    wanted = jnp.where(sold, jnp.exp(log_shares) * tangents[1], 0)
    return delta, cho_solve((share_root(probabilities, weight, sold), True), wanted - moved)


def log_share_jacobian(probabilities: Pairs, weight: Array, sold: Array) -> Array:
    """log det ∂s/∂δ."""
    return 2 * jnp.log(jnp.diag(share_root(probabilities, weight, sold))).sum()
