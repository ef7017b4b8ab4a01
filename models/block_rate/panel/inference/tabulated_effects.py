"""Each household's effects and likelihood in each posterior draw, read from a table."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws
from demandzoo.models.block_rate.panel.distribution import normal_root, shift_loadings
from demandzoo.models.block_rate.panel.inference.windows import Households
from demandzoo.models.block_rate.panel.inputs.data import EFFECT, Panel
from demandzoo.models.common.programs import Program, Trace, each_draw, trace_at

_POINTS = 6  # draws at which the table is planned


def _without_effects(program: Program, data: Panel, values: Values) -> Trace:
    return trace_at(
        program, data, values | {EFFECT: jnp.zeros((len(data.rows), len(data.loading)))}
    )


def _effects(
    program: Program, values: Values, key: PRNGKeyArray, data: Panel, likelihood: Households
) -> Array:
    """The bills settle each household's shift. Its effects are their prior's, given that shift."""
    shift_key, prior_key = jax.random.split(key)
    trace = _without_effects(program, data, values)
    shift = likelihood.draw_shifts(shift_key, program, data, trace)
    prior = trace[EFFECT]["fn"]
    loadings = shift_loadings(prior, data, likelihood.first_bill)
    standard = jax.random.normal(prior_key, loadings.shape)
    standard += loadings * ((shift - (loadings * standard).sum(1)) / (loadings**2).sum(1))[:, None]
    return (normal_root(prior) * standard[:, None]).sum(-1)


def _integrals(
    program: Program, values: Values, _: PRNGKeyArray, data: Panel, likelihood: Households
) -> Array:
    return likelihood.by_unit(program, data, _without_effects(program, data, values))


def _table_for(program: Program, data: Panel, draws: Draws) -> Households:
    rows = np.unique(np.linspace(0, len(next(iter(draws.values()))) - 1, _POINTS).astype(int))
    points = [{name: jnp.asarray(x[row]) for name, x in draws.items()} for row in rows]
    return Households.around(program, data, points, 1.0)


def draw_effects(program: Program, data: Panel, draws: Draws, seed: int) -> Array:
    """Independent effects for each draw of the parameters."""
    likelihood = _table_for(program, data, draws)
    return each_draw(_effects, program, draws, jax.random.key(seed), data, likelihood)


def integrate_effects(program: Program, data: Panel, draws: Draws) -> np.ndarray:
    """Each household's log likelihood in each draw, with its effects integrated out."""
    likelihood = _table_for(program, data, draws)
    return np.asarray(each_draw(_integrals, program, draws, jax.random.key(0), data, likelihood))
