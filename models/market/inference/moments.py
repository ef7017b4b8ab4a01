"""The demand shocks that a program implies, and the first step that weights their moments."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from demandzoo.kernels.approximations.modes import constrain, find_modes
from demandzoo.kernels.cores import with_static
from demandzoo.kernels.trees import Values
from demandzoo.models.common.inputs import Program
from demandzoo.models.common.programs import Site
from demandzoo.models.market.drawn import run
from demandzoo.models.market.inference import search
from demandzoo.models.market.inputs.data import Markets
from demandzoo.models.market.inputs.regression import Regression


@with_static("program")
def shocks_at(program: Program, values: Values, data: Markets) -> Array:
    """[row, equation], with the demand shocks first."""
    return run(program, values, jax.random.key(0), data).residuals


@with_static("program", "sites")
def shock_slopes(
    program: Program, sites: tuple[str, ...], values: Values, data: Markets
) -> tuple[Array, Values]:
    """The demand shocks, and their derivatives in each site, as [row, element]."""

    def shocks(moved: Values) -> tuple[Array, Array]:
        found = run(program, values | moved, jax.random.key(0), data).residuals[:, 0]
        return found, found

    # Mean tastes are many, and do not pass through the inversion of shares.
    groups = [x for x in sites if x != "taste_mean"], [x for x in sites if x == "taste_mean"]
    slopes: Values = {}
    for group in filter(None, groups):
        found, at = jax.jacfwd(shocks, has_aux=True)({name: values[name] for name in group})
        slopes |= {name: jnp.reshape(x, (len(at), -1)) for name, x in found.items()}
    return at, slopes


def first_step(
    program: Program, sites: tuple[Site, ...], data: Markets, regression: Regression
) -> tuple[Markets, list[np.ndarray]]:
    """`data` with the moments' covariance at the mode under its first weights, and those modes."""
    assert data.instruments is not None
    target = search.target_of(program, sites, data)
    modes = find_modes(target, search.moment_starts(target), np.random.default_rng(0))
    best = max(modes, key=lambda mode: mode.log_density)
    shocks = np.asarray(shocks_at(program, constrain(target, best.position), data))[:, 0]
    root = np.linalg.cholesky(regression.covariance(regression.within(shocks)))
    weighted = data._replace(instruments=data.instruments._replace(root=root))
    return weighted, [mode.position for mode in modes]
