"""The shocks that a program implies, and the first step that weights their moments."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from demandzoo.kernels.approximations.modes import constrain, find_modes
from demandzoo.kernels.cores import with_static
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.inputs import Program
from demandzoo.models.common.programs import Site
from demandzoo.models.market.inputs.data import Instruments, Markets
from demandzoo.models.market.inputs.equations import FIRST_STEP_SHARPNESS
from demandzoo.models.market.inputs.regression import Regression, joint_covariance
from demandzoo.models.market.posterior import search
from demandzoo.models.market.tracing.runs import run

_LEAST_GAIN = 1e-4  # of a climb, in log density. The first step only has to give weights


def _without_padding(by_row: object, data: Markets) -> Any:
    rows = slice(None) if data.row_counts is None else data.row_counts > 0
    return jax.tree.map(lambda x: np.asarray(x)[rows], by_row)


@with_static("program")
def _shocks(program: Program, values: Values, data: Markets) -> Array:
    return run(program, values, jax.random.key(0), data).residuals


def shocks_at(program: Program, values: Values, data: Markets) -> np.ndarray:
    """The shocks at these values, as [row, equation], with the demand shocks first."""
    return _without_padding(_shocks(program, values, data), data)


def shock_derivatives(
    program: Program, sites: tuple[str, ...], values: Values | Draws, data: Markets
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The shocks, and their derivatives in each of `sites`, as [row, equation, element]."""
    return _without_padding(_derivatives(program, sites, values, data), data)


@with_static("program", "sites")
def _derivatives(
    program: Program, sites: tuple[str, ...], values: Values, data: Markets
) -> tuple[Array, Values]:
    def shocks_twice(moved: Values) -> tuple[Array, Array]:
        shocks = run(program, values | moved, jax.random.key(0), data).residuals
        return shocks, shocks

    # Linear effects are many and do not pass through the inversion of shares, so they go apart.
    linear = [name for name in sites if name in ("taste_mean", "cost_effect")]
    nonlinear = [name for name in sites if name not in linear]
    derivatives: Values = {}
    for group in filter(None, (nonlinear, linear)):
        at = {name: values[name] for name in group}
        jacobians, shocks = jax.jacfwd(shocks_twice, has_aux=True)(at)
        derivatives |= {name: jnp.reshape(x, (*shocks.shape, -1)) for name, x in jacobians.items()}
    return shocks, derivatives


class FirstStep(NamedTuple):
    instruments: Instruments  # with the moments' estimated covariance
    modes: list[np.ndarray]  # of the posterior under the first weights


def first_step(
    program: Program, sites: tuple[Site, ...], data: Markets, regressions: list[Regression]
) -> FirstStep:
    """Estimate the moments' covariance from the shocks at the mode, as two-step GMM does."""
    instruments = data.instruments
    assert instruments is not None
    if evidence := data.evidence:  # it must keep its weight against the moments
        data = data._replace(evidence=replace(evidence, sd=evidence.sd / FIRST_STEP_SHARPNESS))
    target = search.target_of(program, sites, data)
    starts = search.moment_starts(target)
    least_gain = _LEAST_GAIN * FIRST_STEP_SHARPNESS**2
    modes = find_modes(target, starts, np.random.default_rng(0), least_gain=least_gain)
    best = max(modes, key=lambda mode: mode.log_density)
    shocks = shocks_at(program, constrain(target, best.position), data)
    within = [regressions[0].within(column) for column in shocks.T]
    root = np.linalg.cholesky(joint_covariance(regressions, within))
    return FirstStep(instruments._replace(root=root), [mode.position for mode in modes])
