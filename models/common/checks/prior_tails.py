"""How far out in its prior each parameter lies."""

import contextlib

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import betainc, gammaincc, ndtr
from jaxtyping import Array

from demandzoo.kernels.cores import with_static
from demandzoo.kernels.trees import Values
from demandzoo.models.common.programs import Program, is_latent, trace_at

_SIMULATED = 100_000  # draws from a prior that has no distribution function
_MOST_SIMULATED = 20_000_000  # numbers


def _unwrapped(prior: dist.Distribution) -> dist.Distribution:
    while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        prior = prior.base_dist
    return prior


def _marginal_cdf(prior: dist.Distribution, value: Array) -> Array:
    """The chance under the prior that each entry is below `value`, or each variance of a matrix."""
    prior = _unwrapped(prior)
    with jax.numpy_rank_promotion("allow"):
        if isinstance(prior, dist.MultivariateNormal):
            return ndtr((value - prior.loc) / jnp.linalg.norm(prior.scale_tril, axis=-1))
        if isinstance(prior, dist.Dirichlet):
            counts = prior.concentration
            return betainc(counts, counts.sum(-1, keepdims=True) - counts, value)
        if isinstance(prior, dist.InverseWishart):  # each variance is inverse gamma
            shape = (prior.concentration - value.shape[-1] + 1) / 2
            rate = jnp.diagonal(prior.scale_matrix, axis1=-2, axis2=-1) / 2
            return gammaincc(shape, rate / jnp.diagonal(value, axis1=-2, axis2=-1))
        return prior.cdf(value)


def _simulated_cdf(prior: dist.Distribution, value: Array) -> Array:
    """Ties count half, so an entry that the prior fixes, such as a unit diagonal, is central."""
    if value.size * _SIMULATED > _MOST_SIMULATED:
        raise NotImplementedError
    draws = prior.sample(jax.random.key(0), (_SIMULATED,))
    return jnp.where(jnp.isclose(draws, value[None]), 0.5, draws < value[None]).mean(0)


@with_static("program", "names")
def prior_cdfs(program: Program, names: tuple[str, ...], data: object, values: Values) -> Values:
    """Each entry's place in its own prior, given the other sites, for these latent sites.

    A site whose prior has no distribution function, and cannot be simulated, is left out.
    """
    found = {}
    for name, site in trace_at(program, data, values).items():
        if not (is_latent(site) and name in names):
            continue
        if isinstance(_unwrapped(site["fn"]), dist.ImproperUniform):
            found[name] = jnp.array(0.5)  # a flat prior holds nothing back
            continue
        for method in (_marginal_cdf, _simulated_cdf):
            with contextlib.suppress(NotImplementedError):
                found[name] = method(site["fn"], site["value"])
                break
    return found
