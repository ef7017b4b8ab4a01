"""What one household's shares say: their density, and the gaps behind their zeros."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from demandzoo.kernels.cores import with_static
from demandzoo.kernels.translog.marginal import log_marginals
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.programs import Program
from demandzoo.models.translog.distribution import BudgetShares, distribution_at
from demandzoo.models.translog.inference.coordinates import shares_per_gap
from demandzoo.models.translog.inference.gibbs import gap_prior
from demandzoo.models.translog.inputs.data import Survey

_FEWEST_SWEEPS = 3  # of the gaps, for each draw
_MOST_SWEEPS = 15


def log_likelihood(
    program: Program, values: Values, _: PRNGKeyArray, data: Survey, unbought: Array, seed: int
) -> Float[Array, " household"]:
    """Each household's log density, with its gaps integrated out.

    Every draw has the same points, so that the simulation adds no noise between draws.
    """
    distribution = distribution_at(program, data, values | {"gap": jnp.ones(len(data.zeros.row))})
    if not isinstance(distribution, BudgetShares):
        return distribution.log_prob(data.shares).reshape(len(data.shares), -1).sum(1)
    return log_marginals(
        jax.random.key(seed), distribution.system, jnp.asarray(data.shares), unbought
    )


@with_static("program", "flat")
def draw_gaps(program: Program, draws: Draws, key: PRNGKeyArray, data: Survey, flat: bool) -> Array:
    """Gaps for each draw, as [draw, zero], by sweeps that start from the last draw's.

    `flat` says that their prior is flat. A large survey's parameters hardly move between draws, so
    it needs fewer sweeps.
    """
    keys = jax.random.split(key, len(next(iter(draws.values()))))
    usual = int(np.clip(15_000 / len(data.shares), _FEWEST_SWEEPS, _MOST_SWEEPS))
    sweeps = jnp.full(len(keys), usual).at[0].set(2 * _MOST_SWEEPS)

    def one(in_shares: Array, draw: tuple[Values, PRNGKeyArray, Array]) -> tuple[Array, Array]:
        parameters, draw_key, its_sweeps = draw
        scale = shares_per_gap(parameters, data)[data.zeros.good]
        values = parameters | {"gap": in_shares / scale}
        log_prior = None if flat else gap_prior(program, data, values)
        gap = distribution_at(program, data, values).next_gap(draw_key, its_sweeps, log_prior)
        return gap * scale, gap

    first = 0.5 * jnp.std(data.shares, 0)[data.zeros.good]
    return jax.lax.scan(one, first, (jax.tree.map(jnp.asarray, draws), keys, sweeps))[1]
