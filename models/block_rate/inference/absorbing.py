"""Coordinates for the absorbed effects, of which there may be hundreds.

Given the other parameters they are nearly normal, with a mean that is linear in the slopes. The
search for the mode takes that normal from a regression. The samplers take it from the mode, and
can then propose the effects as independent standard normals, with nothing to tune.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from demandzoo.kernels.layouts import Numbers
from demandzoo.models.block_rate.inputs.data import (
    BY_LEVEL,
    BillData,
    log_level,
    regressors_at_readings,
)
from demandzoo.models.block_rate.inputs.factors import indicators

_SLOPES = (
    "price_elasticity",
    BY_LEVEL,
    "income_elasticity",
    "average_price_weight",
    "group_effect",
)


def conditions(values: Mapping[str, Numbers], free: Mapping[str, Numbers]) -> dict[str, Numbers]:
    """What the absorbed effects' mean depends on, each as a vector.

    `effect` is taken in its coordinates, where the intercept is the level of the bulk of the bills.
    """
    found = {name: values[name].ravel() for name in _SLOPES if name in values}
    return found | ({"effect": free["effect"].ravel()} if "effect" in values else {})


class Absorbing(NamedTuple):
    """The effects are offset + Σ slopes·conditions + root·(their coordinates)."""

    offset: np.ndarray
    slopes: dict[str, np.ndarray]  # [effect, entry], by site
    root: np.ndarray  # lower triangular

    def effects(self, coordinates: Array, given: Mapping[str, Numbers]) -> tuple[Array, Array]:
        """The effects and their log Jacobian."""
        mean = jnp.asarray(self.offset)
        for name, slope in self.slopes.items():
            if name in given and given[name].shape == slope.shape[1:]:
                mean += jnp.dot(slope, given[name])
        return mean + jnp.dot(self.root, coordinates), jnp.log(jnp.diag(self.root))


def by_regression(data: BillData, units: np.ndarray) -> Absorbing | None:
    """From generalised least squares, as if half of the variance belonged to each bill's unit.

    The coordinates are as stiff as those of the other sites, which suits the search for the mode.
    """
    if data.absorbed is None:
        return None
    used = np.flatnonzero(data.quantity > 0)
    regressors = {name: np.atleast_2d(x) for name, x in regressors_at_readings(data).items()}
    regressors["effect"] = data.typical.effect_root.T @ data.covariates
    columns = np.vstack([log_level(data), *regressors.values()])[:, used]
    columns -= columns.mean(1, keepdims=True)
    count = len(data.absorbed_share)
    dummies = indicators(data.absorbed[:, used], count)
    members = indicators(pd.factorize(units[used])[0][None])
    sizes = members.sum(0)
    totals = members.T @ dummies
    shrunk = totals.T.multiply(1 / (1 + sizes))

    # The program takes the effects' mean out, so they are centred here too.
    gram = (dummies.T @ dummies - shrunk @ totals).toarray()
    with_constant = dummies.sum(0) - shrunk @ sizes
    share = data.absorbed_share
    gram += np.outer(share, share) * (sizes / (1 + sizes)).sum()
    gram -= np.outer(share, with_constant) + np.outer(with_constant, share)
    by_unit = columns @ members
    moments = (
        (columns @ dummies).T
        - shrunk @ by_unit.T
        + np.outer(share, by_unit @ (sizes / (1 + sizes)))
    )

    covariance = np.linalg.inv(gram + 0.08 * np.eye(count))  # the prior's precision, in bills
    offset, *slopes = np.split(
        covariance @ moments, np.cumsum([1, *map(len, regressors.values())])[:-1], axis=1
    )
    root = np.linalg.cholesky(covariance) * data.typical.spread * len(used) ** 0.5
    return Absorbing(
        offset[:, 0], dict(zip(regressors, map(np.negative, slopes), strict=True)), root
    )
