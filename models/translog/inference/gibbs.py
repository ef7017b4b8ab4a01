"""The paper's scheme on the exact density: gaps, coefficients, covariance."""

import functools
from dataclasses import field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.households import Goods, Rows
from demandzoo.kernels.layouts import STATIC
from demandzoo.kernels.samplers.conjugate import Covariance
from demandzoo.kernels.samplers.metropolis import metropolis
from demandzoo.kernels.samplers.sampler import Sampler, start_of
from demandzoo.kernels.translog.density import log_standard
from demandzoo.kernels.translog.gaps import GapPrior
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.inference.gibbs import (
    LogPrior,
    log_prior_of,
    start_added_sites,
    update,
    update_added_sites,
)
from demandzoo.models.common.programs import Program, recorded, trace_at
from demandzoo.models.common.surveys.cluster_coordinates import EFFECTS, SPREAD
from demandzoo.models.common.target import Target
from demandzoo.models.translog.coherency import Curvature, coherency_of
from demandzoo.models.translog.distribution import BudgetShares, distribution_at
from demandzoo.models.translog.inference.coefficients import (
    Conditional,
    Surrogate,
    coefficients_in,
    newton_proposal,
)
from demandzoo.models.translog.inference.shifts import ShiftMoves
from demandzoo.models.translog.inputs.data import Survey

_LEAST_ACCEPTANCE = 0.15
_LIKELIHOOD = ("shares", "gap", "log_budget", EFFECTS)
_TAIL_STEPS = 8


class State(NamedTuple):
    values: Values
    gaps: Goods
    curvature: Array  # of the coefficients' `Conditional`; fixed once warm-up is half done
    stats: Values


class KnownPriors(NamedTuple):
    """What is known of the priors. It spares compiling code that they would not need."""

    shipped: bool  # then every start lies in their support
    normal_coefficients: bool
    inverse_wishart: bool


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
    weights: Rows | None  # the households' precisions, under Student errors
    counts: Rows | np.ndarray  # one for each household, and zero for a copy that pads the survey

    def distribution(self, values: Values) -> BudgetShares:
        return distribution_at(self.program, self.data, values)

    def conditional(self, values: Values) -> Conditional:
        whitener = self.distribution(values).system.whitener()
        effects = self.shifts(values).integrated(values[SPREAD]) if EFFECTS in values else None
        given = self.gaps, whitener, self.data, self.weights, self.counts
        return Conditional(self.log_prior, values, *given, effects)

    def shifts(self, values: Values) -> ShiftMoves:
        system = self.distribution(values).system
        errors, _ = system.errors(jnp.asarray(self.data.shares), self.gaps)
        counts = jnp.asarray(self.counts)
        weights = counts if self.weights is None else counts * self.weights
        return ShiftMoves(
            self.data.structure, self.log_prior, errors, system.whitener(), weights, counts
        )

    def _is_allowed(self, values: Values) -> Array:
        """Whether the system is coherent at these values, and the prior allows them."""
        distribution = self.distribution(values)
        system = distribution.system
        shares = jnp.asarray(self.data.shares)
        allowed = distribution.coherent(self.gaps, shares)
        if system.engel is not None:  # cost must rise with real spending
            _, marginal_cost = system.engel.implied(
                system.own_beta, system.log_prices, shares, self.gaps
            )
            allowed &= (marginal_cost > 0).all()
        return allowed & jnp.isfinite(self.log_prior(values))

    def _proposal(
        self,
        keys: PRNGKeyArray,
        conditional: Conditional,
        curvature: Array,
        theta: Array,
        climbing: Array | bool,
    ) -> tuple[Array, Array, Array]:
        """The coefficients' proposal, its log ratio, and whether it had to be kept coherent."""
        # On few rows the conditional is skewed, and only short steps get a chain out of its tail.
        many_rows = len(self.gaps) > 2000
        choices = (-0.6, -0.6, -0.6, -0.6, 0.7) if many_rows else (-0.3, 0.0, 0.5, 0.9)
        persistence = jnp.where(climbing, 0, jax.random.choice(keys[2], jnp.array(choices)))
        # The moves share one factor, since two batches of them at once can deadlock a CPU's LAPACK.
        root = jnp.linalg.cholesky(conditional.gaussian.precision + curvature)

        def newton() -> tuple[Array, Array]:
            return newton_proposal(keys[0], conditional, curvature, root, theta, persistence)

        coherency = coherency_of(self.data)
        if not isinstance(coherency, Curvature):
            return *newton(), jnp.array(False)

        # A trial draw picks the move. It ignores θ, so the mixture of the two moves is exact.
        surrogate = Surrogate(conditional, curvature, root)
        trial = surrogate.sample(jax.random.fold_in(keys[2], 1))
        binds = ~coherency.allows(conditional.beta(trial))
        walk = functools.partial(surrogate.proposal, keys[0], theta, persistence, coherency.allows)
        proposal, log_ratio = jax.lax.cond(binds, walk, newton)
        return proposal, log_ratio, binds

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
        Then the step is halved until it is coherent, and is always taken.
        """
        theta, unravel = coefficients_in(values)
        proposal, log_ratio, binds = self._proposal(keys, conditional, curvature, theta, climbing)

        def halve(tried: tuple[Array, Array]) -> tuple[Array, Array]:
            length = tried[0] / 2
            return length, self._is_allowed(values | unravel(theta + length * (proposal - theta)))

        def should_halve(tried: tuple[Array, Array]) -> Array:
            length, allowed = tried
            return ~allowed & (length > jnp.where(climbing, 1e-3, 1.5))

        untried = jnp.array(2.0), jnp.array(False)  # so the first try has the full length
        length, allowed = jax.lax.while_loop(should_halve, halve, untried)
        log_ratio = jnp.where(allowed, jnp.where(climbing, 0, log_ratio), -jnp.inf)
        theta, chance = metropolis(keys[1], log_ratio, theta + length * (proposal - theta), theta)
        stats = {"acceptance_rate": chance, "incoherent_proposal": binds | ~allowed}
        return values | unravel(theta), stats

    def covariance(self, key: PRNGKeyArray, values: Values, conjugate: bool) -> Values:
        """Draw Σ. With `conjugate`, its prior is known to be an inverse Wishart."""
        system = self.distribution(values).system
        errors, _ = system.errors(jnp.asarray(self.data.shares), self.gaps)
        if self.weights is not None:
            errors *= jnp.sqrt(self.weights)[:, None]
        errors = errors[:, :-1] * self.counts[:, None]
        evidence = Covariance(jnp.sum(self.counts), errors.T @ errors)
        return update(key, self.log_prior, values, "centred_covariance", evidence, conjugate)

    def tails(self, key: PRNGKeyArray, values: Values) -> Values:
        """Random walks on the degrees of freedom and the size of Σ, with the weights summed out.

        Given the weights, both would be all but fixed.
        """
        squares = self.distribution(values).squared_errors(self.gaps)
        size = self.gaps.shape[1] - 1
        households = jnp.sum(self.counts)

        def scaled(log_factors: Array) -> Values:
            return values | {
                "error_freedom": values["error_freedom"] * jnp.exp(log_factors[0]),
                "centred_covariance": values["centred_covariance"] * jnp.exp(log_factors[1]),
            }

        def log_density(log_factors: Array) -> Array:
            moved = scaled(log_factors)
            rows = log_standard(squares * jnp.exp(-log_factors[1]), size, moved["error_freedom"])
            # The Jacobian of the scaling, and each row's factor det(Σ)^(−1/2).
            volume = log_factors[0] + log_factors[1] * size * (size + 1 - households) / 2
            return rows @ self.counts + volume + self.log_prior(moved)

        def walk(
            state: tuple[Array, Array], key: PRNGKeyArray
        ) -> tuple[tuple[Array, Array], Array]:
            current, current_log_density = state
            length_key, step_key, accept_key = jax.random.split(key, 3)
            lengths = jnp.array([30.0, 6.0]) ** jax.random.uniform(length_key, (2,))
            proposal = current + lengths / households**0.5 * jax.random.normal(step_key, (2,))
            proposed = log_density(proposal)
            return metropolis(
                accept_key, proposed - current_log_density, (proposal, proposed), state
            )

        start = jnp.zeros(2), log_density(jnp.zeros(2))
        (log_factors, _), _ = jax.lax.scan(walk, start, jax.random.split(key, _TAIL_STEPS))
        return scaled(log_factors)


@pytree
class Gibbs(Sampler):
    """For the first half of warm-up every coherent proposal is taken, to reach the posterior."""

    name = "gibbs"
    default_warmup = 300

    target: Target
    starts: Draws  # each shipped site's start, by chain
    added: tuple[str, ...] = field(metadata=STATIC)  # further sites, which only priors read
    priors: KnownPriors = field(metadata=STATIC)

    def _sites(self, state: State) -> Values:
        zeros = self.target.data.zeros
        return state.values | {"gap": state.gaps[zeros.row, zeros.good]}

    def init(self, key: PRNGKeyArray, chain: Array) -> State:
        program = self.target.program
        data = self.target.data
        values = jax.tree.map(jnp.asarray, start_of(chain, self.starts))
        if not self.priors.shipped:
            values = start_added_sites(program, data, values, into_support=True)
        gaps = distribution_at(program, data, values).gaps
        size = len(coefficients_in(values)[0])
        stats = {"acceptance_rate": jnp.zeros(()), "incoherent_proposal": jnp.array(False)}
        del values["gap"]
        return State(values, gaps, jnp.zeros((size, size)), stats)

    def step(self, key: PRNGKeyArray, state: State, iteration: Array, warmup: int) -> State:
        keys = jax.random.split(key, 5)
        gap_key = keys[0]
        coefficient_keys = keys[np.array([1, 2, 4])]
        covariance_key = keys[3]
        values = self._sites(state)
        program = self.target.program
        data = self.target.data
        distribution = distribution_at(program, data, values)
        weights = distribution.next_weights(gap_key, state.gaps)
        gaps = distribution.next_gaps(gap_key, state.gaps, weights=weights)
        counts = self.target.counts.get("shares", np.ones(len(gaps)))
        log_prior = log_prior_of(program, data, _LIKELIHOOD)
        moves = Moves(program, data, log_prior, gaps, weights, counts)

        conditional = moves.conditional(values)
        climbing = iteration < warmup // 2
        refresh = (iteration == 0) | (climbing & ((iteration < 20) | (iteration % 16 == 0)))
        curvature = jax.lax.cond(
            refresh,
            lambda theta: conditional.curvature(theta, self.priors.normal_coefficients),
            lambda _: state.curvature,
            coefficients_in(values)[0],
        )
        values, stats = moves.coefficients(
            coefficient_keys, values, conditional, curvature, climbing
        )
        if EFFECTS in values:  # this must come next, since that move left the effects out
            values = moves.shifts(values).clusters(jax.random.fold_in(key, 6), values)
        if data.structure.budget_equation is not None:
            budget_key = jax.random.fold_in(key, 7)
            values = moves.shifts(values).budget(budget_key, values, self.priors.shipped)
        values = moves.covariance(covariance_key, values, self.priors.inverse_wishart)
        if data.student:
            values = moves.tails(jax.random.fold_in(covariance_key, 1), values)
        if self.added:
            added_key = jax.random.fold_in(key, 5)
            values = update_added_sites(added_key, program, data, _LIKELIHOOD, values, self.added)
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
