"""The density of each household's shares, with its gaps integrated out."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from demandzoo.kernels.households import Goods
from demandzoo.kernels.layouts import FAR
from demandzoo.kernels.normal import log_mass, truncated_quantile
from demandzoo.kernels.translog.density import (
    System,
    block_inverses,
    free_shares,
    log_standard,
    precisions,
)
from demandzoo.kernels.translog.slopes import joined

_POINTS = 32


def _lattice(key: PRNGKeyArray, rows: int, slots: int) -> Float[Array, "slot point household"]:
    """Evenly spread uniforms, shifted for each household so that their errors do not add up."""
    strides = (2 ** (jnp.arange(slots) / (slots + 1))).at[0].set(1 / _POINTS)
    points = jnp.outer(strides, jnp.arange(_POINTS))[..., None]
    folded = jnp.abs(2 * ((points + jax.random.uniform(key, (slots, 1, rows))) % 1) - 1)
    return jnp.clip(folded, 1e-6, 1 - 1e-6)


def log_marginals(
    key: PRNGKeyArray, system: System, shares: Goods, unbought: Int[Array, "household slot"]
) -> Float[Array, " household"]:
    """Each household's log density. `unbought` lists its zeros, padded with the number of goods.

    ε is linear in the gaps, so the integral is a normal density times the mean of D's power over
    the positive orthant of another normal. The GHK simulator gives that mean.
    """
    rows, slots = unbought.shape
    whitener = system.whitener()
    is_gap = unbought < shares.shape[1]
    errors, total = system.errors(shares, jnp.zeros_like(shares))
    freedom = system.freedom
    bought_less_one = free_shares(shares)
    all_responses = system.response.reshape(-1, shares.shape[1])
    places = unbought  # among the goods of all groups
    if system.group is not None:
        first = shares.shape[1] * system.group[:, None]
        places = jnp.where(is_gap, first + unbought, len(all_responses))
    response = jnp.pad(all_responses, ((0, 1), (0, 0)))[places]
    sums = response.sum(2)
    directions = (response - sums[..., None] * shares[:, None]) @ whitener[None]
    white_errors = errors @ whitener
    precision = directions @ directions.mT + jnp.eye(slots)[None] * ~is_gap[:, None]
    root = jnp.linalg.cholesky(jnp.linalg.inv(precision))
    white_mean = -jnp.einsum("hsr,hse,he->hr", root, directions, white_errors)
    scales = jnp.diagonal(root, axis1=1, axis2=2)

    least_squares = (white_errors**2).sum(1) - (white_mean**2).sum(1)  # what no gaps can remove
    normal = jnp.log(jnp.diag(whitener)).sum() + jnp.log(scales).sum(1)
    normal += log_standard(least_squares, bought_less_one, freedom)
    spread = jnp.ones((_POINTS, rows))
    if freedom is not None:
        squares = jnp.broadcast_to(least_squares, spread.shape)
        spread = (
            precisions(jax.random.fold_in(key, 1), squares, bought_less_one[None], freedom) ** -0.5
        )
    gaps = jnp.broadcast_to(
        jnp.einsum("hsr,hr->sh", root, white_mean)[:, None], (slots, _POINTS, rows)
    )
    log_weight = jnp.zeros((_POINTS, rows))
    for slot, u in enumerate(_lattice(key, rows, slots)):
        lower = jnp.where(is_gap[None, :, slot], -gaps[slot] / scales[None, :, slot] / spread, -FAR)
        log_weight += log_mass(lower, FAR)
        drawn = truncated_quantile(u, lower, jnp.full_like(lower, FAR))
        gaps += root[:, :, slot].T[:, None] * (spread * drawn)[None]
    totals = total[None] - (sums.T[:, None] * gaps).sum(0)
    log_weight += jnp.where(totals > 0, bought_less_one[None] * jnp.log(totals), -jnp.inf)
    if (engel := system.engel) is not None:

        def engel_correction(gaps: Array) -> Array:
            """The log weight that allows for the Engel curves, which so far ignored the gaps."""
            gaps = (gaps.T * is_gap)[..., None]
            by_good = (gaps * jax.nn.one_hot(unbought, shares.shape[1])).sum(1)
            true = system.errors(shares, by_good)[0] @ whitener
            assumed = white_errors + (gaps * directions).sum(1)
            log_ratio = log_standard((true**2).sum(1), true.shape[1], freedom)
            log_ratio -= log_standard((assumed**2).sum(1), assumed.shape[1], freedom)
            marginal_cost = engel.implied(system.own_beta, system.log_prices, shares, by_good)[1]
            return jnp.where(marginal_cost > 0, log_ratio + jnp.log(marginal_cost), -jnp.inf)

        log_weight += jax.lax.map(engel_correction, gaps.swapaxes(0, 1))
    orthant = jax.nn.logsumexp(log_weight, axis=0) - jnp.log(_POINTS)
    return normal + orthant + block_inverses(joined(system.response), places.T)[0]
