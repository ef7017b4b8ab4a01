"""Choice among nested products (McFadden 1978; Verboven 1996). With no nests it is the logit.

With P the choice probabilities and V the utilities, each agent has

    ∂P_j/∂V_k = P_j·(own·[j = k] − Σ Q_k·[j and k are together]),

where the sum has a term for each level of nests, and one for the whole market.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from demandzoo.kernels.market.demand import Nests, Pairs, PerProduct, exponentials, invert

Square = Float[Array, "product product"]


class Choice(NamedTuple):
    probabilities: Pairs
    value: Float[Array, " agent"]  # expected utility
    own: Array
    terms: list[tuple[Pairs, Square | float]]  # Q, and who is together

    def slopes(self, weighted: Pairs) -> Square:
        """∂s_j/∂x_k, where `weighted` is each agent's weight times ∂V_k/∂x_k."""
        p = self.probabilities
        lost = sum(together * (p.T @ (q * weighted)) for q, together in self.terms)
        return self.own * jnp.diag((p * weighted).sum(0)) - lost


def _over_nest(reduce: Callable[..., Array], values: Pairs, codes: Array) -> Pairs:
    """For each product, the sum or the largest of `values` in its nest."""
    return reduce(values.T, codes, len(codes))[codes].T


def choice(level: Pairs, mean_utility: PerProduct, nests: Nests | None) -> Choice:
    value = level + mean_utility[None]
    within = jnp.ones(())
    own = jnp.ones(())
    terms = list[tuple[Pairs, Square | float]]()
    if nests is not None:
        sharpness = 1 / (1 - jnp.append(0.0, nests.nesting))
        for depth in reversed(range(len(nests.nesting))):
            codes = nests.codes[:, depth]
            sharp = sharpness[depth + 1]
            top = _over_nest(jax.ops.segment_max, jax.lax.stop_gradient(value), codes)
            part = within * jnp.exp((value - top) * sharp)
            whole = _over_nest(jax.ops.segment_sum, part, codes)
            within = part / whole
            value = top + jnp.log(whole) / sharp
            terms.append(((sharp - sharpness[depth]) * within, codes[:, None] == codes[None]))
        own = sharpness[-1]
    inside, outside, top = exponentials(value)
    total = outside + (within * inside).sum(1)
    probabilities = within * inside / total[:, None]
    return Choice(probabilities, top + jnp.log(total), own, [*terms, (probabilities, 1.0)])


def _for_one_agent(
    level: PerProduct, shares: PerProduct, sold: Array, nests: Nests | None
) -> Array:
    """The closed form of Berry (1994)."""
    shares = jnp.where(sold, shares, 0)

    def log(part: Array) -> Array:
        return jnp.log(jnp.where(sold, part, 1))

    delta = log(shares) - jnp.log1p(-shares.sum()) - level
    inner = shares
    if nests is not None:
        for depth in reversed(range(len(nests.nesting))):
            outer = _over_nest(jax.ops.segment_sum, shares, nests.codes[:, depth])
            delta = delta - nests.nesting[depth] * (log(inner) - log(outer))
            inner = outer
    return jnp.where(sold, delta, 0)


def _log_share_error(
    delta: PerProduct,
    level: Pairs,
    log_shares: PerProduct,
    weight: Array,
    sold: Array,
    nests: Nests,
) -> PerProduct:
    found = weight @ choice(level, delta, nests).probabilities
    return jnp.where(sold, jnp.log(jnp.where(sold, found, 1)) - log_shares, 0)


def _newton_step(
    error: PerProduct, delta: PerProduct, level: Pairs, weight: Array, sold: Array, nests: Nests
) -> PerProduct:
    """The change in mean utilities that would remove an error in the log shares."""
    chosen = choice(level, delta, nests)
    slopes = chosen.slopes(weight[:, None]) + jnp.diag(~sold)
    root = jax.lax.linalg.cholesky(slopes, symmetrize_input=False)
    return -cho_solve((root, True), error * (weight @ chosen.probabilities))


@jax.custom_jvp
def _invert_nested(
    level: Pairs, log_shares: PerProduct, weight: Array, sold: Array, nests: Nests
) -> PerProduct:
    """Newton's step where it helps, and else the contraction of Grigolon and Verboven (2014)."""
    damping = 1 - nests.nesting[-1]
    total = weight.sum()
    tolerance = 2000 * jnp.finfo(level.dtype).eps / damping

    def error_at(delta: PerProduct) -> PerProduct:
        return _log_share_error(delta, level, log_shares, weight, sold, nests)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, delta, error, reach = state
        step = _newton_step(error, delta, level, weight, sold, nests)
        tried = delta + step * jnp.minimum(1, reach / jnp.abs(step).max())
        new_error = error_at(tried)
        damped = delta - damping * error
        helps = jnp.abs(new_error).max() < jnp.abs(error).max()
        moved = jax.lax.cond(helps, lambda: (tried, new_error), lambda: (damped, error_at(damped)))
        return count + 1, *moved, jnp.clip(jnp.where(helps, 2 * reach, reach / 4), 0.05, 8)

    typical = jax.nn.logsumexp(level + jnp.log(weight / total)[:, None], 0)
    start = _for_one_agent(typical, jnp.exp(log_shares) / total, sold, nests)
    first: tuple[Array, ...] = (jnp.array(0), start, error_at(start), jnp.array(2.0))
    _, delta, error, _ = jax.lax.while_loop(
        lambda state: (state[0] < 300) & (jnp.abs(state[2]).max() > tolerance), improve, first
    )
    return jnp.where(jnp.abs(error).max() <= tolerance, delta, jnp.nan)


@_invert_nested.defjvp
def _invert_nested_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    level, _, weight, sold, nests = primals
    delta = _invert_nested(*primals)
    moved = jax.jvp(functools.partial(_log_share_error, delta), primals, tangents)[1]
    return delta, _newton_step(moved, delta, level, weight, sold, nests)


def mean_utility_for(
    level: Pairs, shares: PerProduct, weight: Array, sold: Array, nests: Nests | None
) -> PerProduct:
    """The mean utilities that give these shares, or NaN if none is found."""
    if len(weight) == 1:
        return _for_one_agent(level[0], shares / weight[0], sold, nests)
    log_shares = jnp.log(jnp.where(sold, shares, 1))
    if nests is None:
        return invert(level, log_shares, weight, sold)
    return _invert_nested(level, log_shares, weight, sold, nests)
