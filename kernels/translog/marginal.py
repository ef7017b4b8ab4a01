"""The density of each household's shares, with its gaps integrated out."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from demandzoo.kernels.layouts import FAR
from demandzoo.kernels.normal import log_mass, truncated_quantile
from demandzoo.kernels.translog.density import (
    Goods,
    System,
    block_inverses,
    free_shares,
    log_standard,
    precisions,
)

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
    """`unbought` lists each household's zeros, padded with the number of goods.

    ε is linear in the gaps, so the integral is a normal density times the mean of D's power over
    the positive orthant of another normal. The GHK simulator gives that mean.
    """
    rows, slots = unbought.shape
    whitener = system.whitener()
    real = unbought < shares.shape[1]
    errors, total = system.errors(shares, jnp.zeros_like(shares))
    freedom = system.freedom
    free = free_shares(shares)
    response = jnp.pad(system.response, ((0, 1), (0, 0)))[unbought]
    sums = response.sum(2)
    steps = (response - sums[..., None] * shares[:, None]) @ whitener[None]
    rest = errors @ whitener
    precision = steps @ steps.mT + jnp.eye(slots)[None] * ~real[:, None]
    root = jnp.linalg.cholesky(jnp.linalg.inv(precision))
    pull = -jnp.einsum("hsr,hse,he->hr", root, steps, rest)
    scales = jnp.diagonal(root, axis1=1, axis2=2)

    left = (rest**2).sum(1) - (pull**2).sum(1)  # of the squared error, whatever the gaps
    normal = jnp.log(jnp.diag(whitener)).sum() + jnp.log(scales).sum(1)
    normal += log_standard(left, free, freedom)
    spread = jnp.ones((_POINTS, rows))
    if freedom is not None:
        squares = jnp.broadcast_to(left, spread.shape)
        spread = precisions(jax.random.fold_in(key, 1), squares, free[None], freedom) ** -0.5
    gaps = jnp.broadcast_to(jnp.einsum("hsr,hr->sh", root, pull)[:, None], (slots, _POINTS, rows))
    log_weight = jnp.zeros((_POINTS, rows))
    for slot, u in enumerate(_lattice(key, rows, slots)):
        lower = jnp.where(real[None, :, slot], -gaps[slot] / scales[None, :, slot] / spread, -FAR)
        log_weight += log_mass(lower, FAR)
        drawn = truncated_quantile(u, lower, jnp.full_like(lower, FAR))
        gaps += root[:, :, slot].T[:, None] * (spread * drawn)[None]
    totals = total[None] - (sums.T[:, None] * gaps).sum(0)
    log_weight += jnp.where(totals > 0, free[None] * jnp.log(totals), -jnp.inf)
    if (engel := system.engel) is not None:

        def for_the_curves(gaps: Array) -> Array:
            """So far they were held at their values for gaps of nil."""
            gaps = (gaps.T * real)[..., None]
            by_good = (gaps * jax.nn.one_hot(unbought, shares.shape[1])).sum(1)
            true = system.errors(shares, by_good)[0] @ whitener
            held = rest + (gaps * steps).sum(1)
            heights = [log_standard((x**2).sum(1), x.shape[1], freedom) for x in (true, held)]
            rise = engel.implied(system.beta, system.log_prices, shares, by_good)[1]
            return jnp.where(rise > 0, heights[0] - heights[1] + jnp.log(rise), -jnp.inf)

        log_weight += jax.lax.map(for_the_curves, gaps.swapaxes(0, 1))
    orthant = jax.nn.logsumexp(log_weight, axis=0) - jnp.log(_POINTS)
    return normal + orthant + block_inverses(system.response, unbought.T)[0]
