"""The paper's scheme on the exact density: gaps, coefficients, covariance."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.samplers.conjugate import Covariance, Gaussian
from demandzoo.kernels.samplers.metropolis import metropolis
from demandzoo.kernels.samplers.sampler import Sampler, start_of
from demandzoo.kernels.translog.conditionals import GapPrior, completed, squared_errors, symmetric
from demandzoo.kernels.translog.density import (
    Engel,
    Goods,
    Rows,
    determinant_curvature,
    free_shares,
    log_determinants,
    log_standard,
    row_sums,
)
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.inference.gibbs import LogPrior, log_prior_of, update
from demandzoo.models.common.programs import Program, recorded, trace_at
from demandzoo.models.common.target import Target
from demandzoo.models.translog.distribution import BudgetShares, law_at
from demandzoo.models.translog.inputs.data import Survey

COEFFICIENTS = ("centred_alpha", "centred_effect", "centred_beta", "centred_engel")
FAMILIES = dict.fromkeys(COEFFICIENTS, Gaussian) | {"centred_covariance": Covariance}
_LEAST_ACCEPTANCE = 0.15


class State(NamedTuple):
    values: Values
    gaps: Goods
    curvature: Array  # of the determinants and the powers of D; fixed once warm-up is half done
    stats: Values


class Conditional(NamedTuple):
    """The coefficients' density given the gaps and Σ: a Gaussian times what remains."""

    gaussian: Gaussian
    remainder: Callable[[Array], Array]
    curvature: Callable[[Array], Array]
    precision_at: Callable[[Array], Array] | None = None  # if the Gaussian's own is a poor guide


def coefficients_in(values: Values) -> tuple[Array, Callable[[Array], Values]]:
    """θ, and the way back from it to the sites."""
    return ravel_pytree({name: values[name] for name in COEFFICIENTS if name in values})


def coefficient_conditional(
    log_prior: LogPrior,
    values: Values,
    gaps: Goods,
    whitener: Array,
    data: Survey,
    weights: Rows | None = None,
) -> Conditional:
    """EASI's real spending depends on β. The Gaussian takes it at a β of nil."""
    flat, unravel = coefficients_in(values)
    shares = jnp.asarray(data.shares)
    goods = gaps.shape[1]
    scaled = not data.linear
    response = shares
    prices = data.log_prices - gaps
    if data.tobit:
        response = shares * (1 + row_sums(gaps)[:, None]) - gaps
        prices = jnp.asarray(data.log_prices)
    regressors = jnp.column_stack([jnp.ones(len(gaps)), data.demographics, prices])
    root = jnp.ones((len(gaps), 1)) if weights is None else jnp.sqrt(weights)[:, None]
    scales = data.engel_scales
    stone = -row_sums(prices * response)

    def squares_at(y: Rows) -> Callable[[Array], Array]:
        powers = [y ** (n + 1) for n in range(0 if scales is None else len(scales))]
        terms = jnp.column_stack([regressors, *powers]) * root
        return squared_errors(response * (1 if scaled else root), terms, whitener, scaled)

    squares = squares_at(stone)

    def beta_of(theta: Array) -> Array:
        return symmetric(unravel(theta)["centred_beta"], goods, data.linear)

    def prior(theta: Array) -> Array:
        return log_prior(values | unravel(theta))

    def matrix_of(theta: Array) -> Array:
        parts = unravel(theta)
        none = jnp.zeros((0, goods - 1))
        effect = completed(parts.get("centred_effect", none))
        engel = completed(none if scales is None else parts["centred_engel"] * scales[:, None])
        return jnp.vstack([completed(parts["centred_alpha"], 1.0), effect, beta_of(theta), engel])

    def likelihood(theta: Array) -> Array:
        return -squares(matrix_of(theta))

    def bent_rows(theta: Array) -> tuple[Array, Rows]:
        """Under EASI: the standardised errors, and the log of the slope of cost."""
        matrix = matrix_of(theta)
        plain = regressors.shape[1]
        engel = Engel(matrix[plain:], jnp.ones(()))
        curves, rise = engel.implied(beta_of(theta), prices, response, 0 * gaps)
        return root * (response - regressors @ matrix[:plain] - curves) @ whitener, jnp.log(rise)

    # A prior that is not normal may have no derivatives at zero. `remainder` makes up for that.
    read = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), Gaussian.read(prior, flat))

    def remainder(theta: Array) -> Array:
        total = prior(theta) - read.log_kernel(theta)
        beta = beta_of(theta)
        if not data.tobit:
            total += log_determinants(beta, data.zeros.regimes)
        if scaled:
            total += free_shares(shares) @ jnp.log1p(prices @ beta.sum(1))
        if scales is not None:
            errors, log_rise = bent_rows(theta)
            total += log_rise.sum() - (errors**2).sum() / 2 - likelihood(theta)
        return total

    def curvature(theta: Array) -> Array:
        beta = beta_of(theta)
        to_beta = jax.jacfwd(beta_of)(theta)
        along = to_beta.reshape(goods**2, -1)
        total = (
            along.T @ determinant_curvature(beta, () if data.tobit else data.zeros.regimes) @ along
        )
        weighted = prices * (free_shares(shares) / (1 + prices @ beta.sum(1)) ** 2)[:, None]
        return total + to_beta.sum(1).T @ (weighted.T @ prices) @ to_beta.sum(1)

    def precision_at(theta: Array) -> Array:
        """Virtual prices lie far from the market's, where β moves real spending a lot."""
        own = squares_at(stone + row_sums(prices * (prices @ beta_of(theta))) / 2)
        return read.times(Gaussian.read(lambda x: -own(matrix_of(x)), flat)).precision

    gaussian = read.times(Gaussian.read(likelihood, flat))
    bent = scales is not None and not data.tobit
    return Conditional(gaussian, remainder, curvature, precision_at if bent else None)


def newton_proposal(
    key: PRNGKeyArray, conditional: Conditional, curvature: Array, theta: Array, keep: Array
) -> tuple[Array, Array]:
    """A normal draw about one Newton step from θ, and its Metropolis–Hastings log ratio.

    The draw keeps this share of θ's distance from the centre. A negative share over-relaxes.
    """
    gaussian = conditional.gaussian
    precision_at = conditional.precision_at
    shared = jnp.linalg.cholesky(gaussian.precision + curvature)

    def survey(point: Array) -> tuple[Array, Array, Array]:
        value, slope = jax.value_and_grad(conditional.remainder)(point)
        slope += gaussian.linear - gaussian.precision @ point
        root = jnp.linalg.cholesky(precision_at(point) + curvature) if precision_at else shared
        return value, point + (1 - keep) * cho_solve((root, True), slope), root

    normal = jax.random.normal(key, theta.shape)
    spread = 1 - keep**2
    old_value, forward, root = survey(theta)
    new = forward + spread**0.5 * solve_triangular(root.T, normal)
    new_value, backward, new_root = survey(new)
    change = (new - theta) @ (gaussian.linear - gaussian.precision @ (new + theta) / 2)
    hastings = (normal @ normal - ((new_root.T @ (theta - backward)) ** 2).sum() / spread) / 2
    hastings += jnp.log(jnp.diag(new_root) / jnp.diag(root)).sum()
    return new, change + new_value - old_value + hastings


def gap_prior(program: Program, data: Survey, values: Values) -> GapPrior:
    """Every term but the density of the shares, as a function of the gaps."""
    log_prior = log_prior_of(program, data, ["shares"])
    return lambda gaps: log_prior(values | {"gap": gaps[data.zeros.row, data.zeros.good]})


class Moves(NamedTuple):
    """The parameters' moves given the gaps, which the sampler and `model.gibbs_steps` share."""

    program: Program
    data: Survey
    log_prior: LogPrior
    gaps: Goods
    weights: Rows | None = None  # the households' precisions, under Student errors

    def law(self, values: Values) -> BudgetShares:
        return law_at(self.program, self.data, values)

    def conditional(self, values: Values) -> Conditional:
        whitener = self.law(values).system.whitener()
        given = self.gaps, whitener, self.data, self.weights
        return coefficient_conditional(self.log_prior, values, *given)

    def coefficients(
        self,
        keys: PRNGKeyArray,
        values: Values,
        conditional: Conditional,
        curvature: Array,
        climbing: Array | bool = False,
    ) -> tuple[Values, Values]:
        """A Metropolis move, from three keys, and its statistics. Incoherence is a rejection.

        It is exact for any `curvature` that ignores the present coefficients, unless `climbing`.
        """
        theta, unravel = coefficients_in(values)
        shares = jnp.asarray(self.data.shares)
        # On few rows the conditional is skewed, and only short steps get a chain out of its tail.
        keeps = (-0.6, -0.6, -0.6, -0.6, 0.7) if len(shares) > 2000 else (-0.3, 0.0, 0.5, 0.9)
        keep = jnp.where(climbing, 0, jax.random.choice(keys[2], jnp.array(keeps)))
        new, log_ratio = newton_proposal(keys[0], conditional, curvature, theta, keep)

        def shorten(tried: tuple[Array, Array]) -> tuple[Array, Array]:
            point = values | unravel(theta + tried[0] / 2 * (new - theta))
            law = self.law(point)
            allowed = law.coherent(self.gaps, shares)
            if (engel := law.system.engel) is not None:  # cost must rise with real spending
                rise = engel.implied(law.system.beta, law.system.log_prices, shares, self.gaps)[1]
                allowed &= (rise > 0).all()
            return tried[0] / 2, allowed & jnp.isfinite(self.log_prior(point))

        length, coherent = jax.lax.while_loop(
            lambda tried: ~tried[1] & (tried[0] > jnp.where(climbing, 1e-3, 1.5)),
            shorten,
            (jnp.array(2.0), jnp.array(False)),
        )
        log_ratio = jnp.where(coherent, jnp.where(climbing, 0, log_ratio), -jnp.inf)
        theta, chance = metropolis(keys[1], log_ratio, theta + length * (new - theta), theta)
        stats = {"acceptance_rate": chance, "incoherent_proposal": ~coherent}
        return values | unravel(theta), stats

    def covariance(self, key: PRNGKeyArray, values: Values) -> Values:
        errors, _ = self.law(values).system.errors(jnp.asarray(self.data.shares), self.gaps)
        if self.weights is not None:
            errors *= jnp.sqrt(self.weights)[:, None]
        evidence = Covariance.of(errors[:, :-1])
        return update(key, self.log_prior, values, "centred_covariance", evidence)

    def tails(self, key: PRNGKeyArray, values: Values) -> Values:
        """Random walks on the degrees of freedom and the size of Σ, with the weights summed out.

        Given the weights, both would be all but fixed.
        """
        squares = self.law(values).squared_errors(self.gaps)
        size = self.gaps.shape[1] - 1

        def at(logs: Array) -> Values:
            names = "error_freedom", "centred_covariance"
            return values | {name: values[name] * jnp.exp(logs[n]) for n, name in enumerate(names)}

        def height(logs: Array) -> Array:
            rows = log_standard(squares * jnp.exp(-logs[1]), size, at(logs)["error_freedom"])
            volume = logs[0] + logs[1] * size * (size + 1 - len(squares)) / 2
            return rows.sum() + volume + self.log_prior(at(logs))

        def walk(old: tuple[Array, Array], key: PRNGKeyArray) -> tuple[tuple[Array, Array], Array]:
            keys = jax.random.split(key, 3)
            reach = (
                jnp.array([30.0, 6.0]) ** jax.random.uniform(keys[0], (2,)) / len(squares) ** 0.5
            )
            new = old[0] + reach * jax.random.normal(keys[1], (2,))
            return metropolis(keys[2], height(new) - old[1], (new, height(new)), old)

        start = jnp.zeros(2), height(jnp.zeros(2))
        return at(jax.lax.scan(walk, start, jax.random.split(key, 8))[0][0])


@pytree
class Gibbs(Sampler):
    """For the first half of warm-up every coherent proposal is taken, to reach the posterior."""

    name = "gibbs"
    default_warmup = 300

    target: Target
    starts: Draws  # each site's start, by chain

    def _sites(self, state: State) -> Values:
        zeros = self.target.data.zeros
        return state.values | {"gap": state.gaps[zeros.row, zeros.good]}

    def init(self, key: PRNGKeyArray, chain: Array) -> State:
        values = jax.tree.map(jnp.asarray, start_of(chain, self.starts))
        gaps = law_at(self.target.program, self.target.data, values).gaps
        size = len(coefficients_in(values)[0])
        stats = {"acceptance_rate": jnp.zeros(()), "incoherent_proposal": jnp.array(False)}
        del values["gap"]
        return State(values, gaps, jnp.zeros((size, size)), stats)

    def step(self, key: PRNGKeyArray, state: State, iteration: Array, warmup: int) -> State:
        keys = jax.random.split(key, 5)
        values = self._sites(state)
        program = self.target.program
        data = self.target.data
        law = law_at(program, data, values)
        weights = law.next_weights(keys[0], state.gaps)
        gaps = law.next_gaps(keys[0], state.gaps, weights=weights)
        moves = Moves(program, data, log_prior_of(program, data, ["shares", "gap"]), gaps, weights)

        conditional = moves.conditional(values)
        theta = coefficients_in(values)[0]
        climbing = iteration < warmup // 2
        refresh = (iteration == 0) | (climbing & ((iteration < 20) | (iteration % 16 == 0)))
        curvature = jax.lax.cond(refresh, conditional.curvature, lambda _: state.curvature, theta)
        three = keys[np.array([1, 2, 4])]
        values, stats = moves.coefficients(three, values, conditional, curvature, climbing)
        values = moves.covariance(keys[3], values)
        if data.student:
            values = moves.tails(jax.random.fold_in(keys[3], 1), values)
        return State({name: values[name] for name in state.values}, gaps, curvature, stats)

    def report(self, state: State) -> tuple[Values, Values]:
        trace = trace_at(self.target.program, self.target.data, self._sites(state))
        return recorded(trace, without=self.target.hidden), state.stats

    def failure(self, stats: dict[str, np.ndarray]) -> str | None:
        worst = stats["acceptance_rate"].mean(1).min()
        if worst < _LEAST_ACCEPTANCE:
            incoherent = stats["incoherent_proposal"].mean()
            return (
                f"a chain accepted {worst:.0%} of its proposals ({incoherent:.0%} were incoherent)"
            )
        return None
