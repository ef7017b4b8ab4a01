"""The coefficients' conditional given the gaps and Σ, and two proposals for it.

All the coefficients, those of α, the demographics, β and any Engel curves, form one vector θ.
Any clusters' effects are integrated out, since prices may vary only between clusters.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.households import Goods, Rows, row_sums
from demandzoo.kernels.samplers.conjugate import Gaussian
from demandzoo.kernels.samplers.metropolis import truncated_walk
from demandzoo.kernels.translog.clusters import Integrated
from demandzoo.kernels.translog.density import (
    Engel,
    determinant_curvature,
    free_shares,
    log_determinants,
)
from demandzoo.kernels.translog.regression import gain_from_clusters, half_sum_of_squares
from demandzoo.kernels.translog.restrictions import completed, symmetric
from demandzoo.kernels.translog.slopes import Slopes, joined, own, times
from demandzoo.kernels.trees import Values
from demandzoo.models.common.inference.gibbs import LogPrior
from demandzoo.models.translog.corners import corners_of
from demandzoo.models.translog.inputs.data import Survey

COEFFICIENTS = (
    "centred_alpha",
    "centred_effect",
    "centred_beta",
    "centred_engel",
    "centred_residual_effect",
)


def coefficients_in(values: Values) -> tuple[Array, Callable[[Array], Values]]:
    """θ, and the way back from it to the sites."""
    return ravel_pytree({name: values[name] for name in COEFFICIENTS if name in values})


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def _by_group(prices: Goods, data: Survey) -> Array:
    """Under `slopes_by`, a set of columns for each group, which are zero for the others."""
    if (groups := data.structure.slope_groups) is None:
        return prices
    is_member = jax.nn.one_hot(groups.codes, len(groups.sizes))
    return (is_member[..., None] * prices[:, None]).reshape(len(prices), -1)


class Conditional:
    """The log density of θ, as `gaussian` plus `remainder`. The sum is exact for any prior.

    The Gaussian is the regression of the shares, times a normal approximation to the prior at zero.
    EASI's real spending depends on β, and the regression takes it at β = 0.
    """

    def __init__(
        self,
        log_prior: LogPrior,
        values: Values,
        gaps: Goods,
        whitener: Array,
        data: Survey,
        weights: Rows | None,
        counts: Rows | np.ndarray,
        effects: Integrated | None = None,
    ) -> None:
        """`whitener` is that of Σ. `weights` and `counts` are as in `Moves`."""
        self._counts = counts
        self._effects = effects
        self._log_prior = log_prior
        self._values = values
        self._whitener = whitener
        self._data = data
        self._corners = corners_of(data)
        self._shares, self._prices = self._corners.regression(data, gaps)
        self._powers_of_denominator = counts * free_shares(jnp.asarray(data.shares))
        self._price_terms = _by_group(self._prices, data)
        columns = [jnp.ones(len(gaps)), jnp.asarray(data.demographics), self._price_terms]
        if (equation := data.structure.budget_equation) is not None:
            fitted = equation.regressors @ values["centred_budget_effect"]
            columns.append(equation.log_budget - fitted)
        self._regressors = jnp.column_stack(columns)
        self._root_weights = jnp.sqrt(counts if weights is None else counts * weights)[:, None]
        self._stone_spending = -row_sums(self._prices * self._shares)
        self._squares = self._squares_at(self._stone_spending)
        theta, self._unravel = coefficients_in(values)
        # A prior that is not normal may have no derivatives at zero. `remainder` makes up for that.
        self._normal_prior = jax.tree.map(_finite, Gaussian.read(self._prior, theta))
        self.gaussian = self._normal_prior.times(Gaussian.read(self._regression, theta))

    def _prior(self, theta: Array) -> Array:
        return self._log_prior(self._values | self._unravel(theta))

    def beta(self, theta: Array) -> Slopes:
        goods = self._shares.shape[1]
        return symmetric(self._unravel(theta)["centred_beta"], goods, self._data.linear)

    @property
    def places_of_beta(self) -> np.ndarray:
        """Where in θ the entries of β are."""
        names = sorted(name for name in COEFFICIENTS if name in self._values)
        sites = np.repeat(names, [self._values[name].size for name in names])
        return np.flatnonzero(sites == "centred_beta")

    def _own_beta(self, theta: Array) -> Array:
        return own(self.beta(theta), self._data.structure.group)

    def _matrix(self, theta: Array) -> Array:
        """θ as [regressor, good]."""
        sites = self._unravel(theta)
        rows = [completed(sites["centred_alpha"], 1.0)]
        if self._data.demographics.shape[1]:
            rows.append(completed(sites["centred_effect"]))
        rows.append(self.beta(theta).reshape(-1, self._shares.shape[1]))
        if "centred_residual_effect" in sites:
            rows.append(
                sites["centred_residual_effect"] @ jnp.asarray(self._data.structure.loadings)
            )
        if (scales := self._data.engel_scales) is not None:
            rows.append(completed(sites["centred_engel"] * scales[:, None]))
        return jnp.vstack(rows)

    def _squares_at(self, real_spending: Rows) -> Callable[[Array], Array]:
        """Half the weighted sum of squared errors, as a function of `_matrix`."""
        scales = self._data.engel_scales
        degree = 0 if scales is None else len(scales)
        powers = [real_spending ** (n + 1) for n in range(degree)]
        regressors = jnp.column_stack([self._regressors, *powers])
        scaled = not self._data.linear  # then D multiplies the shares, and carries the weights
        shares = self._shares if scaled else self._shares * self._root_weights
        weighted = regressors * self._root_weights
        squares = half_sum_of_squares(shares, weighted, self._whitener, scaled)
        if self._effects is None:
            return squares
        gain = gain_from_clusters(self._shares, regressors, self._effects, scaled)
        return lambda matrix: squares(matrix) - gain(matrix)

    def _regression(self, theta: Array) -> Array:
        return -self._squares(self._matrix(theta))

    def _easi_log_likelihood(self, theta: Array) -> Array:
        """With real spending at this β, and with the Jacobian that it brings."""
        matrix = self._matrix(theta)
        first_power = self._regressors.shape[1]
        engel = Engel(matrix[first_power:], jnp.ones(()))
        no_gaps = jnp.zeros_like(self._shares)  # the shares and prices already allow for them
        curves, marginal_cost = engel.implied(
            self._own_beta(theta), self._prices, self._shares, no_gaps
        )
        errors = self._shares - self._regressors @ matrix[:first_power] - curves
        white_errors = self._root_weights * errors @ self._whitener
        total = jnp.log(marginal_cost) @ self._counts - (white_errors**2).sum() / 2
        if self._effects is not None:
            total += self._effects.gain(self._effects.clustering.sums(errors))
        return total

    def remainder(self, theta: Array) -> Array:
        """All that the Gaussian leaves out: the Jacobians, and the errors of its approximations."""
        total = self._prior(theta) - self._normal_prior.log_kernel(theta)
        beta = joined(self.beta(theta))
        total += log_determinants(beta, self._corners.determinant_regimes(self._data))
        if not self._data.linear:
            total += self._powers_of_denominator @ jnp.log1p(self._price_terms @ beta.sum(1))
        if self._data.engel_scales is not None:
            total += self._easi_log_likelihood(theta) - self._regression(theta)
        return total

    def curvature(self, theta: Array, conjugate: bool = False) -> Array:
        """Minus the Hessian of `remainder`, apart from EASI's terms. It only shapes proposals.

        With `conjugate`, the prior is known to be normal, and so to add nothing.
        """
        beta = joined(self.beta(theta))
        jacobian = jax.jacfwd(lambda moved: joined(self.beta(moved)))(theta)
        flat_jacobian = jacobian.reshape(beta.size, -1)
        regimes = self._corners.determinant_regimes(self._data)
        total = flat_jacobian.T @ determinant_curvature(beta, regimes) @ flat_jacobian
        weights = self._powers_of_denominator / (1 + self._price_terms @ beta.sum(1)) ** 2
        price_moments = (self._price_terms * weights[:, None]).T @ self._price_terms
        total += jacobian.sum(1).T @ price_moments @ jacobian.sum(1)
        if conjugate:
            return total
        # Where the prior is convex, as in a Student's tails, it counts as flat.
        sizes, directions = jnp.linalg.eigh(-_finite(jax.hessian(self._prior)(theta)))
        prior_precision = (directions * jnp.maximum(sizes, 0)[None]) @ directions.T
        return total + (prior_precision - self._normal_prior.precision)

    @property
    def precision_varies(self) -> bool:
        """Virtual prices lie far from the market's, where β moves EASI's real spending a lot."""
        return self._data.engel_scales is not None and self._corners.gaps_are_prices

    def precision_at(self, theta: Array) -> Array:
        """The Gaussian's precision, with real spending taken at this β."""
        second_order = row_sums(self._prices * times(self._prices, self._own_beta(theta))) / 2
        squares = self._squares_at(self._stone_spending + second_order)
        regression = Gaussian.read(lambda other: -squares(self._matrix(other)), theta)
        return self._normal_prior.times(regression).precision


class _NewtonStep(NamedTuple):
    remainder: Array  # where the step starts
    mean: Array  # of the proposal
    root: Array  # the Cholesky factor of the precision


def newton_proposal(
    key: PRNGKeyArray,
    conditional: Conditional,
    curvature: Array,
    fixed_root: Array,
    theta: Array,
    persistence: Array,
) -> tuple[Array, Array]:
    """A normal draw about one Newton step from θ, and its Metropolis–Hastings log ratio.

    `fixed_root` is the Cholesky factor of the Gaussian's precision plus `curvature`. `persistence`
    is the share of θ's distance from the Newton point that the draw keeps. A negative share
    over-relaxes.
    """
    gaussian = conditional.gaussian

    def step_from(point: Array) -> _NewtonStep:
        remainder, gradient = jax.value_and_grad(conditional.remainder)(point)
        gradient += gaussian.linear - gaussian.precision @ point
        root = fixed_root
        if conditional.precision_varies:
            root = jnp.linalg.cholesky(conditional.precision_at(point) + curvature)
        mean = point + (1 - persistence) * cho_solve((root, True), gradient)
        return _NewtonStep(remainder, mean, root)

    normal = jax.random.normal(key, theta.shape)
    variance = 1 - persistence**2
    forward = step_from(theta)
    proposal = forward.mean + variance**0.5 * solve_triangular(forward.root.T, normal)
    backward = step_from(proposal)

    midpoint_gradient = gaussian.linear - gaussian.precision @ (proposal + theta) / 2
    log_ratio = (proposal - theta) @ midpoint_gradient + backward.remainder - forward.remainder
    way_back = backward.root.T @ (theta - backward.mean)
    hastings = (normal @ normal - (way_back**2).sum() / variance) / 2
    hastings += jnp.log(jnp.diag(backward.root) / jnp.diag(forward.root)).sum()
    return proposal, log_ratio + hastings


class Surrogate:
    """A normal approximation to the conditional that does not depend on the present θ.

    `remainder` is expanded about a point near the Gaussian's mean. Where a constraint on β cuts off
    most of the conditional, a walk under this normal stays inside it, and reads no data.
    """

    def __init__(self, conditional: Conditional, curvature: Array, root: Array) -> None:
        """`root` is the `fixed_root` of `newton_proposal`."""
        gaussian = conditional.gaussian
        self._conditional = conditional
        self._curvature = curvature
        self._root = root
        self._centre = cho_solve((self._root, True), gaussian.linear)
        self._slope = _finite(jax.grad(conditional.remainder)(self._centre))
        gradient = self._slope + gaussian.linear - gaussian.precision @ self._centre
        self._mean = self._centre + cho_solve((self._root, True), gradient)

    def sample(self, key: PRNGKeyArray) -> Array:
        return self._mean + solve_triangular(self._root.T, jax.random.normal(key, self._mean.shape))

    def _error(self, theta: Array) -> Array:
        """The conditional's log density less the surrogate's, up to a constant."""
        step = theta - self._centre
        expansion = step @ (self._slope - self._curvature @ step / 2)
        return self._conditional.remainder(theta) - expansion

    def proposal(
        self, key: PRNGKeyArray, theta: Array, persistence: Array, allows: Callable[[Slopes], Array]
    ) -> tuple[Array, Array]:
        """A move that keeps β in a set, and its Metropolis–Hastings log ratio.

        β walks under its marginal, in steps as short as the set needs. The other coefficients keep
        the share `persistence` of their distance from their regression on β.
        """
        walk_key, draw_key = jax.random.split(key)
        places = self._conditional.places_of_beta
        covariances = cho_solve((self._root, True), jnp.eye(len(theta))[:, places])
        spread = jnp.linalg.cholesky(covariances[places])

        def is_inside(slopes: Array) -> Array:
            return allows(self._conditional.beta(theta.at[places].set(slopes)))

        slopes = truncated_walk(walk_key, theta[places], self._mean[places], spread, is_inside)
        noise = (1 - persistence**2) ** 0.5 * (self.sample(draw_key) - self._mean)
        free = self._mean + persistence * (theta - self._mean) + noise
        proposal = free + covariances @ cho_solve((spread, True), slopes - free[places])
        return proposal, self._error(proposal) - self._error(theta)
