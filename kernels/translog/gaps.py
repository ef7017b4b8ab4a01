"""Gibbs draws of the gaps between market and virtual prices, given the parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from demandzoo.kernels.households import Goods, Rows, row_sums
from demandzoo.kernels.normal import area_beyond, open_uniform, point_with_area
from demandzoo.kernels.samplers.metropolis import metropolis
from demandzoo.kernels.translog.density import System, free_shares
from demandzoo.kernels.translog.slopes import dot, own, times

RowTest = Callable[[Goods, Rows, Any], Bool[Array, " household"]]
"""Whether each household is coherent, given its shares, its denominator D and any group."""
GapPrior = Callable[[Goods], Array]


def _opposite_quantile(area_above: Array, uniform: Array) -> Array:
    """A quantile near the mirror image of the one whose upper tail area is `area_above`.

    The jitter is symmetric and is reflected at 0 and 1, so a uniform quantile stays uniform.
    """
    jittered = jnp.abs(area_above + uniform - 0.5)
    tiny = jnp.finfo(uniform.dtype).epsneg
    return jnp.clip(jnp.minimum(jittered, 2 - jittered), tiny, 1 - tiny)


def _over_relaxed(current: Rows, mean: Rows, sd: Rows, uniform: Rows) -> Rows:
    """A move of a normal truncated at zero, to the far side of its distribution."""
    lower = jnp.maximum(-mean / sd, 0)
    above_current = area_beyond((current - mean) / sd, lower)
    above_zero = area_beyond(-mean / sd, lower)
    quantile = _opposite_quantile(above_current / above_zero, uniform)
    return mean + sd * point_with_area(above_zero * (1 - quantile), lower)


def _accept_in_turn(
    key: PRNGKeyArray, log_prior: GapPrior, gaps: Goods, good: Array, rows: Array, proposed: Array
) -> Goods:
    """Accept or reject one good's gaps row by row. Each move is reversible under a flat prior."""

    def one_row(slot: Array, gaps: Goods) -> Goods:
        moved = gaps.at[rows[slot], good].set(proposed[slot], mode="drop")
        log_ratio = log_prior(moved) - log_prior(gaps)
        return metropolis(jax.random.fold_in(key, slot), log_ratio, moved, gaps)[0]

    return jax.lax.fori_loop(0, len(rows), one_row, gaps)


def draw_gaps(
    key: PRNGKeyArray,
    system: System,
    shares: Goods,
    gaps: Goods,
    unbought: Int[Array, "good slot"],
    fixed_denominator: bool,
    is_coherent: RowTest | None = None,
    log_prior: GapPrior | None = None,
    weights: Rows | None = None,
) -> Goods:
    """Update each gap given the others, one good at a time.

    ε is linear in a gap, so its conditional is a truncated normal times a power of D. The proposal
    follows log D, and any Engel curves, along their tangents at a gap of zero. Metropolis corrects
    for that.

    Draws are over-relaxed: each lands on the far side of its conditional. Gaps and β hold each
    other in place, and over-relaxing both cuts their autocorrelation several times over.

    Args:
        key: The random key.
        system: The demand system.
        shares: The observed shares.
        gaps: The present gaps, which are zero for goods that are bought.
        unbought: The rows in which each good is not bought, padded with the number of rows.
        fixed_denominator: Whether no gap moves D, as in the linear form with virtual prices.
        is_coherent: A test that each row must pass where D moves.
        log_prior: The gaps' prior, if it is not flat.
        weights: The rows' precisions, under Student errors.
    """
    if log_prior is not None:
        key, accept_key = jax.random.split(key)
    whitener = system.whitener()
    goods = shares.shape[1]
    engel = system.engel
    errors, denominators = system._replace(engel=None).errors(shares, jnp.zeros_like(gaps))
    white_errors = errors @ whitener
    white_shares = shares @ whitener
    white_responses = jnp.einsum("...jk,ke->...je", system.response, whitener)
    needs_correction = engel is not None or not fixed_denominator

    def one_good(gaps: Goods, scanned: tuple[Array, Array, Array]) -> tuple[Goods, None]:
        k, rows, uniforms = scanned

        def take(by_row: Array) -> Array:
            return jnp.take(by_row, rows, axis=0, mode="clip")

        group = None if system.group is None else take(jnp.asarray(system.group))
        white_response = own(white_responses, group)
        response_sums = own(jnp.sum(system.response, -1), group)
        own_sum = response_sums[..., k]
        current = take(gaps)[:, k]
        other_gaps = take(gaps) * (jnp.arange(goods) != k)[None]
        # The whitened error is `offset + direction * gap`.
        offset = take(white_errors) + times(other_gaps, white_response)
        direction = jnp.broadcast_to(white_response[..., k, :], offset.shape)
        tilt = jnp.zeros(())  # the derivative of the log Jacobian in the gap
        if not fixed_denominator:
            fall = dot(other_gaps, response_sums)
            offset -= take(white_shares) * fall[:, None]
            direction -= take(white_shares) * own_sum.reshape(-1, 1)
            at_no_gap = take(denominators) - fall
            power = free_shares(take(shares))
            log_derivative = jnp.where(at_no_gap > 0, -own_sum / at_no_gap, 0)
            tilt = power * log_derivative
        if engel is not None:
            beta = own(system.beta, group)
            curves_at = engel.along(
                k, beta, take(system.log_prices), take(shares), other_gaps, whitener
            )
            zeros = jnp.zeros_like(current)
            curves_at_zero, tangent, _ = jax.jvp(curves_at, (zeros,), (zeros + 1,), has_aux=True)
            offset -= curves_at_zero
            direction -= tangent
        weight = 1 if weights is None else take(weights)
        precision = weight * row_sums(direction**2)
        mean = (tilt - weight * row_sums(direction * offset)) / precision
        proposal = _over_relaxed(current, mean, jnp.sqrt(1 / precision), uniforms[0])

        accepted = proposal > 0
        log_ratio = jnp.zeros(())
        if not fixed_denominator:
            at_proposal = at_no_gap - own_sum * proposal
            at_current = at_no_gap - own_sum * current
            along_tangent = log_derivative * (proposal - current)
            log_ratio = power * (jnp.log(at_proposal / at_current) - along_tangent)
            if is_coherent is not None:
                accepted &= is_coherent(take(shares), at_proposal, group)
        if engel is not None:

            def log_weight(gap: Array) -> Array:
                """The log density with the true curves, less that with their tangents."""
                curves, marginal_cost = curves_at(gap)
                linearised = offset + direction * gap[:, None]
                true = linearised - (curves - curves_at_zero - tangent * gap[:, None])
                return jnp.log(marginal_cost) + weight * row_sums(linearised**2 - true**2) / 2

            before = log_weight(current)  # NaN only before a chain has reached the posterior
            log_ratio += log_weight(proposal) - jnp.where(jnp.isnan(before), -jnp.inf, before)
        if needs_correction:
            accepted &= jnp.log(uniforms[1]) < log_ratio
        moved = jnp.where(accepted, proposal, current)
        if log_prior is not None:
            good_key = jax.random.fold_in(accept_key, k)
            return _accept_in_turn(good_key, log_prior, gaps, k, rows, moved), None
        return gaps.at[rows, k].set(moved, mode="drop"), None

    uniforms = open_uniform(key, (goods, 2 if needs_correction else 1, unbought.shape[1]))
    return jax.lax.scan(one_good, gaps, (jnp.arange(goods), unbought, uniforms))[0]
