"""Given the gaps, the share equations are a multivariate regression. This is its sum of squares."""

from collections.abc import Callable

from jaxtyping import Array, Float

from demandzoo.kernels.households import Goods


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
