"""Choice probabilities, and the mean utilities that give observed shares.

A market is padded to a common size with products that are not `sold` and agents of no weight.
"""

from typing import ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from demandzoo.kernels.trees import pytree

PerProduct = Float[Array, " product"]
Pairs = Float[Array, "agent product"]
Square = Float[Array, "product product"]
_NEVER = -1e30  # the utility of a product that cannot be chosen


class Choice(NamedTuple):
    """Each agent's choice probabilities P, with what their derivatives in utility V are made of:

        ∂P_j/∂V_k = P_j·(sharpness·[j = k] − Σ Q_k·[j and k are together]).

    The sum has a term for the whole market, and one for each level of any nests.
    """

    probabilities: Pairs
    expected_utility: Float[Array, " agent"]
    sharpness: Array
    terms: list[tuple[Pairs, Square | float]]  # Q, and which products are together

    def share_derivatives(self, weighted: Pairs) -> Square:
        """∂s_j/∂x_k, where `weighted` is each agent's weight times ∂V_k/∂x_k."""
        p = self.probabilities
        lost = sum(together * (p.T @ (q * weighted)) for q, together in self.terms)
        return self.sharpness * jnp.diag((p * weighted).sum(0)) - lost


class ChoiceModel(Protocol):
    """How utilities become choices. `level` is each agent's utility, less mean utility."""

    has_closed_form_curvature: ClassVar[bool]  # whether the formulas of `supply` hold for it

    def choose(self, level: Pairs, mean_utility: PerProduct) -> Choice: ...

    def mean_utility_for(
        self, level: Pairs, shares: PerProduct, weight: Array, sold: Array
    ) -> PerProduct:
        """The mean utilities that give these shares, or NaN if none is found."""


@pytree
class Logit:
    """Independent extreme-value errors."""

    has_closed_form_curvature: ClassVar[bool] = True

    def choose(self, level: Pairs, mean_utility: PerProduct) -> Choice:
        inside, outside, top = exponentials(level + mean_utility[None])
        total = outside + inside.sum(1)
        probabilities = inside / total[:, None]
        return Choice(probabilities, top + jnp.log(total), jnp.ones(()), [(probabilities, 1.0)])

    def mean_utility_for(
        self, level: Pairs, shares: PerProduct, weight: Array, sold: Array
    ) -> PerProduct:
        if len(weight) == 1:
            return log_odds(level[0], shares / weight[0], sold)
        return invert(level, jnp.log(jnp.where(sold, shares, 1)), weight, sold)


def log_odds(level: PerProduct, shares: PerProduct, sold: Array) -> PerProduct:
    """The mean utilities of a logit with one agent, in the closed form of Berry (1994)."""
    outside = jnp.log1p(-jnp.where(sold, shares, 0).sum())
    return jnp.where(sold, jnp.log(jnp.where(sold, shares, 1)) - outside - level, 0)


class Consumers(NamedTuple):
    """One market's agents, and what they think of its products apart from price."""

    price_taste: Float[Array, " agent"]  # α_i
    deviation: Pairs  # x_j'(β_i − β)
    income: Float[Array, " agent"]
    weight: Float[Array, " agent"]
    sold: Bool[Array, " product"]
    choice_model: ChoiceModel = Logit()


class Utility(NamedTuple):
    """Utility less mean utility, and its first two derivatives in the product's own price."""

    level: Pairs
    slope: Pairs
    curvature: Pairs


def utility(consumers: Consumers, prices: PerProduct, form: str) -> Utility:
    """Utility at these prices. `form` names the price term."""
    alpha = consumers.price_taste[:, None]
    income = consumers.income[:, None]
    available = jnp.broadcast_to(consumers.sold[None], consumers.deviation.shape)
    if form == "log-income":
        available &= prices[None] < income
        left = jnp.where(available, income - prices[None], income)
        level = alpha * jnp.log(left / income)
        slope = -alpha / left
        curvature = -alpha / left**2
    elif form == "log":
        slope = -alpha / prices[None] * available
        level = -alpha * jnp.log(prices)[None]
        curvature = -slope / prices[None]
    else:
        slope = -alpha / (income if form == "over-income" else 1) * available
        level = slope * prices[None]
        curvature = jnp.zeros_like(slope)
    return Utility(jnp.where(available, level + consumers.deviation, _NEVER), slope, curvature)


def exponentials(values: Pairs) -> tuple[Pairs, Array, Array]:
    """exp(utility) of the products and of the outside good, both over exp(top), and that top."""
    top = jax.lax.stop_gradient(jnp.maximum(values.max(1), 0))
    return jnp.exp(values - top[:, None]), jnp.exp(-top), top


def choices(level: Pairs, mean_utility: PerProduct) -> Pairs:
    """Logit choice probabilities."""
    inside, outside, _ = exponentials(level + mean_utility[None])
    return inside / (outside + inside.sum(1))[:, None]


def share_root(probabilities: Pairs, weight: Array, sold: Array) -> Square:
    """The Cholesky factor of ∂s/∂δ."""
    weighted = probabilities * weight[:, None]
    jacobian = jnp.diag(weighted.sum(0) + ~sold) - weighted.T @ probabilities
    return jax.lax.linalg.cholesky(jacobian, symmetrize_input=False)


class _Newton(NamedTuple):
    """The state of the Newton steps within one round of `invert`."""

    steps: Array
    shift: PerProduct  # from the round's first mean utilities
    error: PerProduct  # in the log shares
    shares: PerProduct
    reach: Array  # the longest step that is allowed
    error_ratio: Array  # of the last step's largest error to the one before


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

        def newton(old: _Newton) -> _Newton:
            step = cho_solve((root, True), old.shares * old.error) - old.error
            tried = old.shift + old.error + step * jnp.minimum(1, old.reach / jnp.abs(step).max())
            new_error, new_shares = error_at(tried)
            ratio = jnp.abs(new_error).max() / jnp.abs(old.error).max()
            shift, error, shares = jax.tree.map(
                lambda new, kept: jnp.where(ratio < 1, new, kept),
                (tried, new_error, new_shares),
                (old.shift, old.error, old.shares),
            )
            shorter = jnp.where(old.steps, old.reach, old.reach / 4)
            reach = jnp.where(ratio < 1, jnp.minimum(2 * old.reach, 8), shorter)
            return _Newton(old.steps + 1, shift, error, shares, reach, ratio)

        def is_worth_another(state: _Newton) -> Array:
            unsolved = jnp.abs(state.error).max() > tolerance
            return (state.steps < 25) & (state.error_ratio < 0.6) & unsolved

        first = _Newton(jnp.array(0), shift, *error_at(shift), reach, jnp.zeros(()))
        last = jax.lax.while_loop(is_worth_another, newton, first)
        return count + 1, delta + last.shift, jnp.abs(last.error).max(), last.reach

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
