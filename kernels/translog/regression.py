"""Given the gaps, the share equations are a multivariate regression. This is its sum of squares."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from demandzoo.kernels.households import Goods
from demandzoo.kernels.translog.clusters import Integrated


def half_sum_of_squares(
    response: Goods,
    regressors: Float[Array, "household regressor"],
    whitener: Float[Array, "good good-1"],
    scaled: bool,
) -> Callable[[Float[Array, "regressor good"]], Array]:
    """Σ ε'Σ⁻¹ε/2 as a function of coefficients B, up to a constant.

    ε = response·D − regressors·B. With `scaled`, D is the row sum of regressors·B; otherwise it is
    one. The function reads only moments of the data, so its cost does not grow with the rows.
    """
    white_response = response @ whitener
    moments = regressors.T @ regressors
    if not scaled:
        cross_moments = regressors.T @ white_response

        def unscaled(coefficients: Array) -> Array:
            white = coefficients @ whitener
            return (white * (moments @ white / 2 - cross_moments)).sum()

        return unscaled

    size = regressors.shape[1]
    weighted_moments = (regressors * (white_response**2).sum(1, keepdims=True)).T @ regressors
    products = (white_response[..., None] * regressors[:, None]).reshape(len(response), -1)
    third_moments = products.T @ regressors

    def with_denominator(coefficients: Array) -> Array:
        white = coefficients @ whitener
        sums = coefficients.sum(1)
        cross = (third_moments.reshape(-1, size) @ sums).reshape(-1, size).T
        return sums @ weighted_moments @ sums / 2 + (white * (moments @ white / 2 - cross)).sum()

    return with_denominator


def gain_from_clusters(
    response: Goods,
    regressors: Float[Array, "household regressor"],
    effects: Integrated,
    scaled: bool,
) -> Callable[[Float[Array, "regressor good"]], Array]:
    """`effects.gain` as a function of B, for the errors of `half_sum_of_squares`.

    It too reads only moments. Neither `response` nor `regressors` is weighted.
    """
    clustering = effects.clustering
    size = effects.scores.shape[1]
    factors = regressors if scaled else jnp.ones((len(response), 1))  # D is linear in these
    products = (response @ effects.scores)[..., None] * factors[:, None]
    of_response = clustering.sums(products.reshape(len(response), -1))
    of_response = of_response.reshape(-1, size, factors.shape[1]).swapaxes(0, 1)
    of_regressors = jnp.tile(clustering.sums(regressors), (size, 1, 1))
    terms = jnp.concatenate([of_response, -of_regressors], 2)  # [effect, cluster, term]
    moments = (terms * effects.variances.T[..., None]).mT @ terms

    def gain(coefficients: Array) -> Array:
        in_denominator = coefficients.sum(1) if scaled else jnp.ones(1)
        by_effect = jnp.hstack(
            [jnp.tile(in_denominator, (size, 1)), (coefficients @ effects.scores).T]
        )
        return jnp.einsum("es,est,et->", by_effect, moments, by_effect) / 2

    return gain
