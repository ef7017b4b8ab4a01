"""The price-gap draws, and the likelihood of the coefficients given the gaps."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from demandzoo.kernels.normal import area_beyond, open_uniform, point_with_area
from demandzoo.kernels.samplers.metropolis import metropolis
from demandzoo.kernels.translog.density import Goods, Rows, Square, System, free_shares, row_sums

Allowed = Callable[[Goods, Float[Array, " household"]], Bool[Array, " household"]]
GapPrior = Callable[[Goods], Array]


def _opposite(above: Array, u: Array) -> Array:
    """A quantile near the mirror image of the present one, whose upper tail area is `above`.

    The jitter is symmetric and is reflected at 0 and 1, so the move keeps the uniform law.
    """
    jittered = jnp.abs(above + u - 0.5)
    tiny = jnp.finfo(u.dtype).epsneg
    return jnp.clip(jnp.minimum(jittered, 2 - jittered), tiny, 1 - tiny)


def _weigh(
    key: PRNGKeyArray, log_prior: GapPrior, gaps: Goods, k: Array, rows: Array, proposed: Array
) -> Goods:
    """Accept one good's proposed gaps in turn. Each proposal is reversible under a flat prior."""

    def one_row(slot: Array, gaps: Goods) -> Goods:
        moved = gaps.at[rows[slot], k].set(proposed[slot], mode="drop")
        log_ratio = log_prior(moved) - log_prior(gaps)
        return metropolis(jax.random.fold_in(key, slot), log_ratio, moved, gaps)[0]

    return jax.lax.fori_loop(0, len(rows), one_row, gaps)


def draw_gaps(
    key: PRNGKeyArray,
    system: System,
    shares: Goods,
    gaps: Goods,
    unbought: Int[Array, "good slot"],
    exact: bool,
    allowed: Allowed | None = None,
    log_prior: GapPrior | None = None,
    weights: Rows | None = None,
) -> Goods:
    """Update each gap given the others, one good at a time.

    ε is linear in a gap, so its conditional is a truncated normal times a power of D. With `exact`,
    as in the linear form, D is constant and the draw is direct. Otherwise the proposal follows
    log D along its tangent at a gap of zero, and Metropolis corrects it. `allowed` tests rows
    (their shares and D) for coherency. `unbought` lists each good's zero rows, padded past the end.
    Without `log_prior` the gaps' prior is flat. `weights` are the rows' precisions under Student
    errors. Engel curves are followed along their tangent too.

    Draws are over-relaxed: each lands on the far side of its conditional. Gaps and β hold each
    other in place, and over-relaxing both cuts their autocorrelation several times over.
    """
    if log_prior is not None:
        key, accept_key = jax.random.split(key)
    whitener = system.whitener()
    sums = jnp.sum(system.response, 1)
    engel = system.engel
    errors, total = system._replace(engel=None).errors(shares, jnp.zeros_like(gaps))
    white_errors = errors @ whitener
    white_shares = shares @ whitener
    white_response = system.response @ whitener

    def one_good(gaps: Goods, good: tuple[Array, Array, Array]) -> tuple[Goods, None]:
        k, rows, u = good

        def take(by_row: Array) -> Array:
            return jnp.take(by_row, rows, axis=0, mode="clip")

        old = take(gaps)[:, k]
        others = take(gaps) * (jnp.arange(len(sums)) != k)[None]
        rest = take(white_errors) + others @ white_response
        step = jnp.broadcast_to(white_response[k], rest.shape)
        if not exact:
            fall = others @ sums
            rest -= take(white_shares) * fall[:, None]
            step -= take(white_shares) * sums[k]
            level = take(total) - fall
            power = free_shares(take(shares))
            slope = jnp.where(level > 0, -sums[k] / level, 0)
        if engel is not None:
            bent = engel.along(
                k, system.beta, take(system.log_prices), take(shares), others, whitener
            )
            at_zero, tangent, _ = jax.jvp(bent, (0 * old,), (0 * old + 1,), has_aux=True)
            rest = rest - at_zero
            step = step - tangent
        weight = 1 if weights is None else take(weights)
        precision = weight * row_sums(step**2)
        mean = ((0 if exact else power * slope) - weight * row_sums(step * rest)) / precision
        sd = jnp.sqrt(1 / precision)
        start = jnp.maximum(-mean / sd, 0)
        above, whole = (area_beyond(x / sd, start) for x in (old - mean, -mean))
        new = mean + sd * point_with_area(whole * (1 - _opposite(above / whole, u[0])), start)
        keep = new > 0
        log_ratio = jnp.zeros(())
        if not exact:
            moved = level - sums[k] * new
            log_ratio = power * (jnp.log(moved / (level - sums[k] * old)) - slope * (new - old))
            if allowed is not None:
                keep &= allowed(take(shares), moved)
        if engel is not None:

            def beyond_tangent(gap: Array) -> Array:
                curves, rise = bent(gap)
                straight = rest + step * gap[:, None]
                true = straight - (curves - at_zero - tangent * gap[:, None])
                return jnp.log(rise) + weight * row_sums(straight**2 - true**2) / 2

            before = beyond_tangent(old)  # NaN only before a chain has reached the posterior
            log_ratio += beyond_tangent(new) - jnp.where(jnp.isnan(before), -jnp.inf, before)
        if tested:
            keep &= jnp.log(u[1]) < log_ratio
        new = jnp.where(keep, new, old)
        if log_prior is not None:
            return _weigh(jax.random.fold_in(accept_key, k), log_prior, gaps, k, rows, new), None
        return gaps.at[rows, k].set(new, mode="drop"), None

    tested = engel is not None or not exact
    uniforms = open_uniform(key, (len(sums), 1 + tested, unbought.shape[1]))
    return jax.lax.scan(one_good, gaps, (jnp.arange(len(sums)), unbought, uniforms))[0]


def squared_errors(
    response: Goods,
    regressors: Float[Array, "household regressor"],
    whitener: Float[Array, "good good-1"],
    scaled: bool,
) -> Callable[[Float[Array, "regressor good"]], Array]:
    """Σ ε'Σ⁻¹ε/2 as a function of coefficients B, up to a constant, in work free of the rows.

    ε = response·D − regressors·B. With `scaled`, D is the row sum of regressors·B; otherwise one.
    """
    white = response @ whitener
    moments = regressors.T @ regressors
    if not scaled:
        cross = regressors.T @ white

        def plain(coefficients: Array) -> Array:
            b = coefficients @ whitener
            return (b * (moments @ b / 2 - cross)).sum()

        return plain

    size = regressors.shape[1]
    squares = (regressors * (white**2).sum(1, keepdims=True)).T @ regressors
    triples = (white[..., None] * regressors[:, None]).reshape(len(white), -1).T @ regressors

    def with_total(coefficients: Array) -> Array:
        b = coefficients @ whitener
        sums = coefficients.sum(1)
        cross = (triples.reshape(-1, size) @ sums).reshape(-1, size).T
        return sums @ squares @ sums / 2 + (b * (moments @ b / 2 - cross)).sum()

    return with_total


def symmetric(free: Float[Array, " free"], goods: int, linear: bool) -> Square:
    """β from its upper triangle, row by row. The linear form's diagonal makes each row sum zero."""
    upper = jnp.zeros((goods, goods)).at[jnp.triu_indices(goods, int(linear))].set(free)
    beta = upper + upper.T
    return beta - jnp.diag(beta.sum(1) if linear else jnp.diag(upper))


def completed(first: Array, total: float = 0.0) -> Array:
    """Add the last good, along the last axis, so that all goods add up to `total`."""
    return jnp.concatenate([first, total - first.sum(-1, keepdims=True)], axis=-1)
