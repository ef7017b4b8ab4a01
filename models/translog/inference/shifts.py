"""The Gibbs sampler's moves of the clusters' effects and of the budget's equation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.households import Goods, Rows
from demandzoo.kernels.samplers.conjugate import Gaussian, Scale
from demandzoo.kernels.samplers.metropolis import metropolis
from demandzoo.kernels.translog.clusters import Clustering, Integrated
from demandzoo.kernels.trees import Values
from demandzoo.models.common.inference.gibbs import LogPrior, update
from demandzoo.models.common.surveys.cluster_coordinates import EFFECTS, SPREAD
from demandzoo.models.common.surveys.inputs.structure import Structure

_WALKS = 3  # of each effect's spread, in one sweep
_LONGEST_STEP = 1.5  # in its logarithm


class ShiftMoves(NamedTuple):
    """They read the share equations only through the errors at the present values."""

    structure: Structure
    log_prior: LogPrior
    errors: Goods
    whitener: Array
    weights: Rows  # the households' precisions, times their counts
    counts: Rows  # zero for a copy that pads the survey

    @property
    def _loadings(self) -> Array:
        return jnp.asarray(self.structure.loadings)

    @property
    def _clustering(self) -> Clustering:
        clusters = self.structure.clusters
        assert clusters is not None
        return Clustering.of(clusters.codes, self.weights, len(clusters.sizes))

    def integrated(self, spread: Array, clustering: Clustering | None = None) -> Integrated:
        scaled = spread[:, None] * self._loadings
        return Integrated.of(clustering or self._clustering, scaled, self.whitener)

    def clusters(self, key: PRNGKeyArray, values: Values) -> Values:
        """Random walks on each spread with the effects integrated out, and then new effects.

        Given small effects, their spread would be all but fixed.
        """
        clustering = self._clustering
        present = clustering.sizes[:, None] * (values[EFFECTS] @ self._loadings)
        sums = clustering.sums(self.errors) + present
        clusters, effects = values[EFFECTS].shape
        shortest = min(2 / clusters**0.5, _LONGEST_STEP)

        def walk(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            spread, log_density = state
            length_key, step_key, accept_key = jax.random.split(jax.random.fold_in(key, number), 3)
            length = shortest * (_LONGEST_STEP / shortest) ** jax.random.uniform(length_key)
            step = jnp.where(number == 0, 0, length * jax.random.normal(step_key))
            proposal = spread.at[number % effects].multiply(jnp.exp(step))
            proposed = self.integrated(proposal, clustering).log_factor(sums)
            proposed += self.log_prior(values | {SPREAD: proposal}) + jnp.log(proposal).sum()
            return metropolis(accept_key, proposed - log_density, (proposal, proposed), state)[0]

        moves = 1 + _WALKS * effects  # the first only evaluates the density
        unevaluated = values[SPREAD], jnp.full((), -jnp.inf, sums.dtype)
        spread, _ = jax.lax.fori_loop(0, moves, walk, unevaluated)
        standard = self.integrated(spread, clustering).draw(jax.random.fold_in(key, moves), sums)
        return values | {SPREAD: spread, EFFECTS: standard * spread[None]}

    def budget(self, key: PRNGKeyArray, values: Values, conjugate: bool) -> Values:
        """The equation's coefficients, on which the shares bear too, and then its errors' sd."""
        assert self.structure.budget_equation is not None
        log_budget, regressors, _ = jax.tree.map(jnp.asarray, self.structure.budget_equation)
        effect_key, sd_key = jax.random.split(key)
        name = "centred_budget_effect"
        direction = values["centred_residual_effect"] @ self._loadings @ self.whitener
        from_shares = self.weights * (direction @ direction)
        from_budget = self.counts / values["budget_sd"] ** 2
        pull = from_shares * (regressors @ values[name]) + from_budget * log_budget
        pull -= self.weights * (self.errors @ (self.whitener @ direction))
        precision = (regressors * (from_shares + from_budget)[:, None]).T @ regressors
        evidence = Gaussian(pull @ regressors, precision)
        values = update(effect_key, self.log_prior, values, name, evidence, conjugate)
        squares = (log_budget - regressors @ values[name]) ** 2
        residuals = Scale(self.counts.sum(), self.counts @ squares / 2)
        return update(sd_key, self.log_prior, values, "budget_sd", residuals, conjugate)
