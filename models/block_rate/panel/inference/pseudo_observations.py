"""Gaussian pseudo-observations that approximate each bill's likelihood in its household's effects.

They give the effects a normal posterior in closed form. It serves to standardise the effects and to
propose new ones. It never replaces the program's density, so a poor one only costs time.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpyro.distributions import Distribution

from demandzoo.kernels.block_rate import effects
from demandzoo.kernels.layouts import Numbers
from demandzoo.kernels.trees import Values
from demandzoo.models.block_rate.heterogeneity import heterogeneity_of
from demandzoo.models.block_rate.inference import coordinates as pooled
from demandzoo.models.block_rate.inputs.data import log_level, regressors_at_readings
from demandzoo.models.block_rate.panel.distribution import is_normal, normal_root, white_share
from demandzoo.models.block_rate.panel.inputs.data import EFFECT, Panel
from demandzoo.models.common.programs import Trace

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)


class PseudoObservations(NamedTuple):
    """Each bill as a normal observation of its fitted log demand plus its household's shift."""

    regressors: dict[str, np.ndarray]  # by the site that multiplies them
    target: Numbers  # the value observed
    weight: Numbers  # its precision, over that of an ordinary bill


def pseudo_observations_in(tuning: Mapping[str, object]) -> PseudoObservations:
    pseudo = tuning["stand_in"]
    assert isinstance(pseudo, PseudoObservations)
    return pseudo


def initial_pseudo_observations(data: Panel) -> PseudoObservations:
    """Each bill as in a plain regression, in the block of its reading."""
    y = log_level(data)
    weight = np.full(len(y), 0.7)
    if heterogeneity_of(data).settings.expects_outliers:  # they say little of their household
        usual = pd.Series(y).where(data.quantity > 0).groupby(data.household).transform("median")
        stray = np.abs(y - usual.fillna(0).to_numpy())
        weight *= np.where((data.quantity > 0) & (stray <= 5 * np.median(stray)), 1, 0.04)
    return PseudoObservations(regressors_at_readings(data), y, weight)


def _shock_moments(values: Values, data: Panel) -> tuple[Array, Array]:
    """A robust centre and variance of the part of v + u that is independent between bills."""
    white = white_share(values.get("autocorrelation", 0.0)) if data.kind.serial else 1.0
    return pooled.bulk(values, white)


def _variance(values: Values, data: Panel) -> Array:
    return _shock_moments(values, data)[1]


def _fitted(values: Values, pseudo: PseudoObservations, data: Panel) -> Array:
    """Each bill's fitted log demand without its household's effects, from any shipped sites."""
    fitted = _shock_moments(values, data)[0] + pooled.group_shift(values, data)
    return fitted + pooled.linear_terms(values, pseudo.regressors | {"effect": data.covariates})


def approximate_posterior(
    prior: Distribution, values: Values, pseudo: PseudoObservations, data: Panel
) -> effects.Normal:
    """Each household's normal posterior under the pseudo-observations, given the parameters."""
    return effects.posterior(
        normal_root(prior) if is_normal(prior) else 0.3 * jnp.eye(len(data.loading)),
        data.by_household(data.loading.T),
        data.by_household(pseudo.weight) / _variance(values, data),
        data.by_household(pseudo.target - _fitted(values, pseudo, data)),
    )


def refit(
    trace: Trace, values: Values, pseudo: PseudoObservations, data: Panel
) -> PseudoObservations:
    """Match each pseudo-observation to its bill's mean gradient and curvature of log likelihood.

    The means are over the current approximation, by Gauss–Hermite quadrature. This is one damped
    step of Gaussian variational inference.
    """
    normal = approximate_posterior(trace[EFFECT]["fn"], values, pseudo, data)
    readings = trace["quantity"]["fn"]
    zero = jnp.zeros_like(normal.white)
    mean = data.shift(normal.at(zero))
    drawn = data.shift(trace[EFFECT]["value"])
    axes = jax.lax.map(
        lambda axis: data.shift(normal.at(zero + axis[None])), jnp.eye(zero.shape[1])
    )
    sd = jnp.sqrt(((axes - mean[None]) ** 2).sum(0) + 1e-8)

    def gradient_at(node: Array) -> Array:
        return jax.grad(lambda shift: readings.shifted(shift).log_prob(data.quantity).sum())(
            mean + sd * node - drawn
        )

    gradients = jax.lax.map(gradient_at, jnp.asarray(_NODES))
    weights = _WEIGHTS / _WEIGHTS.sum()
    variance = _variance(values, data)
    weight = jnp.clip(-(weights * _NODES) @ gradients / sd * variance, 0.03, 20)
    weight = (jnp.nan_to_num(weight, nan=0.03) + pseudo.weight) / 2  # damped, or it can cycle
    target = (
        _fitted(values, pseudo, data)
        + mean
        + jnp.nan_to_num(weights @ gradients) * variance / weight
    )
    return pseudo._replace(weight=weight, target=target)
