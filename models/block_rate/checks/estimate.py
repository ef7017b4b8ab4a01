"""The answer that the checks guard: the mean price elasticity within a block."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy.special import softmax

from demandzoo.kernels.approximations.modes import comparable, constrain_each
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws
from demandzoo.models.block_rate.definition import BlockRateDefinition
from demandzoo.models.block_rate.inference.sampling import BlockRateSampling
from demandzoo.models.block_rate.inputs.data import BillData, with_fields
from demandzoo.models.block_rate.readings import reading_distribution
from demandzoo.models.common.programs import Program, each_draw


class Estimate(NamedTuple):
    """Its posterior mean and sd."""

    mean: float
    sd: float

    def matters(self, change: float) -> bool:
        """Whether this change in the elasticity is large both statistically and in practice."""
        return abs(change) > max(2 * self.sd, 0.05 * abs(self.mean), 0.01)

    def against(self, other: float) -> str:
        return f"about {other:.2f}, against {self.mean:.2f} ± {self.sd:.2f} here"


def _mean_price_elasticity(
    program: Program, values: Values, _: PRNGKeyArray, data: BillData
) -> Array:
    """The mean response of a bill's conditional log demand to its own log prices.

    Half of the bills' prices move up and half down, so a centre taken over all bills stays put.
    """
    signs = np.random.default_rng(0).permutation(len(data.free)) % 2 * 2.0 - 1

    def conditional(shift: Array) -> Array:
        moved = with_fields(data, log_price=data.log_price + shift * signs[None])
        return reading_distribution(program, moved, values).demand.conditional[-1]

    return (jax.jacfwd(conditional)(0.0) * signs).mean()


def elasticity_in(definition: BlockRateDefinition, draws: Draws) -> np.ndarray:
    """The mean price elasticity within a block, in each of these draws."""
    if definition.has_one_elasticity:
        return np.asarray(draws["price_elasticity"])
    definition.require_demand()
    program = definition.program
    key = jax.random.key(0)
    return np.asarray(each_draw(_mean_price_elasticity, program, draws, key, definition.data))


def modal_elasticity(sampling: BlockRateSampling) -> float:
    """The elasticity at the modes, averaged by their masses.

    A few bills can tip the balance between two modes. The heaviest's elasticity would then jump,
    though the posterior hardly moved.
    """
    target, modes = sampling.modes_for_checks()
    rivals = comparable(modes)
    at_modes = constrain_each(target, [mode.position for mode in rivals])
    masses = softmax([mode.log_mass for mode in rivals])
    return float(masses @ elasticity_in(sampling.definition, at_modes))
