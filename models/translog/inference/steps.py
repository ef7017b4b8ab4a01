"""The paper's moves as separate steps, for NumPyro's `HMCGibbs` and `Gibbs`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.cores import numerics, with_static
from demandzoo.kernels.trees import Values, new_views
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.inference.gibbs import GibbsStep, log_prior_of, require_claim
from demandzoo.models.common.programs import Program
from demandzoo.models.tables.errors import DataError
from demandzoo.models.translog.definition import TranslogDefinition
from demandzoo.models.translog.distribution import distribution_at
from demandzoo.models.translog.inference.claims import FLAT_GAPS, GAP_DENSITY, SHIPPED_MODEL
from demandzoo.models.translog.inference.coefficients import COEFFICIENTS, coefficients_in
from demandzoo.models.translog.inference.gibbs import Moves, gap_prior
from demandzoo.models.translog.inputs.data import Survey


def _moves(program: Program, data: Survey, values: Values, key: PRNGKeyArray) -> Moves:
    log_prior = log_prior_of(program, data, ["shares"])
    distribution = distribution_at(program, data, values)
    gaps = distribution.gaps
    weights = distribution.next_weights(key, gaps)
    return Moves(program, data, log_prior, gaps, weights, np.ones(len(gaps)))


@with_static("program")
def _curvature(program: Program, data: Survey, values: Values) -> Array:
    moves = _moves(program, data, values, jax.random.key(0))
    return moves.conditional(values).curvature(coefficients_in(values)[0])


def steps_of(definition: TranslogDefinition, mode: Callable[[], Draws]) -> dict[str, GibbsStep]:
    """The steps by name. `mode` finds the values at which proposals are shaped.

    The gap step follows any edit to the system. After such an edit, the others refuse when called.
    """
    program = definition.program
    require_claim(definition, GAP_DENSITY, "A Gibbs step")
    if definition.data.structure.loadings is not None:
        raise DataError(
            "There are no separate Gibbs steps under `clusters` or `budget_instruments`, whose "
            'moves are made together. Use model.kernel("gibbs").'
        )
    curvature = None
    if definition.claims.holds(*SHIPPED_MODEL):
        with numerics():
            curvature = np.array(_curvature(program, definition.data, mode()))

    def moves_at(key: PRNGKeyArray, values: Values) -> Moves:
        for claim in SHIPPED_MODEL:
            require_claim(definition, claim, "This Gibbs step")
        return _moves(program, definition.data, values, jax.random.fold_in(key, 7))

    def gap(key: PRNGKeyArray, values: Values) -> Values:
        data = definition.data
        log_prior = None if definition.claims.holds(FLAT_GAPS) else gap_prior(program, data, values)
        return {"gap": distribution_at(program, data, values).next_gap(key, 1, log_prior)}

    def coefficients(key: PRNGKeyArray, values: Values) -> Values:
        moves = moves_at(key, values)
        keys = jax.random.split(key, 3)
        fixed = jnp.array(new_views(curvature))
        return moves.coefficients(keys, values, moves.conditional(values), fixed)[0]

    def covariance(key: PRNGKeyArray, values: Values) -> Values:
        return moves_at(key, values).covariance(key, values, conjugate=definition.is_shipped)

    coefficient_sites = tuple(site.name for site in definition.sites if site.name in COEFFICIENTS)
    return {
        "gap": GibbsStep(("gap",), gap),
        "coefficients": GibbsStep(coefficient_sites, coefficients),
        "centred_covariance": GibbsStep(("centred_covariance",), covariance),
    }
