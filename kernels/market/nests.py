"""The nested logit (McFadden 1978; Verboven 1996)."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Int

from demandzoo.kernels.market.demand import (
    Choice,
    Pairs,
    PerProduct,
    Square,
    exponentials,
    log_odds,
)
from demandzoo.kernels.trees import pytree


@pytree
class NestedLogit:
    """A `ChoiceModel` whose errors are correlated within nests. Levels run from outer to inner."""

    has_closed_form_curvature: ClassVar[bool] = False

    codes: Int[Array, "product level"]  # each below the number of products
    nesting: Float[Array, " level"]

    def choose(self, level: Pairs, mean_utility: PerProduct) -> Choice:
        value = level + mean_utility[None]
        within = jnp.ones(())  # each product's chance, given its nest at the current level
        terms: list[tuple[Pairs, Square | float]] = []
        sharpness = 1 / (1 - jnp.append(0.0, self.nesting))
        for depth in reversed(range(len(self.nesting))):
            codes = self.codes[:, depth]
            inner = sharpness[depth + 1]
            top = _over_nest(jax.ops.segment_max, jax.lax.stop_gradient(value), codes)
            part = within * jnp.exp((value - top) * inner)
            whole = _over_nest(jax.ops.segment_sum, part, codes)
            within = part / whole
            value = top + jnp.log(whole) / inner
            terms.append(((inner - sharpness[depth]) * within, codes[:, None] == codes[None]))
        inside, outside, top = exponentials(value)
        total = outside + (within * inside).sum(1)
        probabilities = within * inside / total[:, None]
        terms.append((probabilities, 1.0))
        return Choice(probabilities, top + jnp.log(total), sharpness[-1], terms)

    def mean_utility_for(
        self, level: Pairs, shares: PerProduct, weight: Array, sold: Array
    ) -> PerProduct:
        if len(weight) == 1:
            return _for_one_agent(level[0], shares / weight[0], sold, self)
        return _invert_nested(level, jnp.log(jnp.where(sold, shares, 1)), weight, sold, self)


def _over_nest(reduce: Callable[..., Array], values: Pairs, codes: Array) -> Pairs:
    """For each product, the sum or the largest of `values` in its nest."""
    return reduce(values.T, codes, len(codes))[codes].T


def _for_one_agent(
    level: PerProduct, shares: PerProduct, sold: Array, nests: NestedLogit
) -> PerProduct:
    """Mean utilities in the closed form of Berry (1994)."""
    shares = jnp.where(sold, shares, 0)

    def log(part: Array) -> Array:
        return jnp.log(jnp.where(sold, part, 1))

    delta = log_odds(level, shares, sold)
    inner = shares
    for depth in reversed(range(len(nests.nesting))):
        outer = _over_nest(jax.ops.segment_sum, shares, nests.codes[:, depth])
        delta = delta - nests.nesting[depth] * (log(inner) - log(outer))
        inner = outer
    return delta


def _log_share_error(
    delta: PerProduct,
    level: Pairs,
    log_shares: PerProduct,
    weight: Array,
    sold: Array,
    nests: NestedLogit,
) -> PerProduct:
    found = weight @ nests.choose(level, delta).probabilities
    return jnp.where(sold, jnp.log(jnp.where(sold, found, 1)) - log_shares, 0)


def _newton_step(
    error: PerProduct,
    delta: PerProduct,
    level: Pairs,
    weight: Array,
    sold: Array,
    nests: NestedLogit,
) -> PerProduct:
    """The change in mean utilities that would remove an error in the log shares."""
    chosen = nests.choose(level, delta)
    jacobian = chosen.share_derivatives(weight[:, None]) + jnp.diag(~sold)
    root = jax.lax.linalg.cholesky(jacobian, symmetrize_input=False)
    return -cho_solve((root, True), error * (weight @ chosen.probabilities))


@jax.custom_jvp
def _invert_nested(
    level: Pairs, log_shares: PerProduct, weight: Array, sold: Array, nests: NestedLogit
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
