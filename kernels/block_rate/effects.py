"""Household effects: a Gaussian approximation to their posterior, and the moves that use it.

A household's latent vector ℓ shifts each of its bills' demand by loading'ℓ, and has the prior N(0,
root·root'). Arrays are [household, bill, ...], padded with bills of no precision.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, PRNGKeyArray

from demandzoo.kernels.batched import cholesky, solve_lower

Latent = Float[Array, "household latent"]
PerBill = Float[Array, "household bill"]


class Normal(NamedTuple):
    """ℓ = root·u, where u is normal with precision factor·factor' and mean factor'⁻¹·white."""

    root: Float[Array, "#household latent latent"]
    factor: Float[Array, "household latent latent"]
    white: Latent

    def at(self, standard: Latent) -> Latent:
        """The ℓ that corresponds to these standard normal values."""
        u = solve_lower(self.factor, self.white + standard, transpose=True)
        return (self.root * u[:, None]).sum(-1)

    def log_volume(self) -> Float[Array, " household"]:
        """The log Jacobian determinant of `at`."""
        root, factor = (jnp.log(jnp.diagonal(x, axis1=1, axis2=2)).sum(1) for x in self[:2])
        return root - factor


def posterior(
    root: Array, loading: Float[Array, "household bill latent"], precision: PerBill, target: PerBill
) -> Normal:
    """The posterior of ℓ, if each bill observed loading'ℓ to be `target`, with this precision."""
    size = root.shape[-1]
    weighted = loading * precision[..., None]
    root = root.reshape(-1, size, size)
    linear = ((weighted * target[..., None]).sum(1)[..., None] * root).sum(1)
    if size == 1:
        factor = jnp.sqrt(1 + root**2 * (weighted * loading).sum(1)[..., None])
    else:
        whole = jnp.broadcast_to(root, (len(loading), size, size))
        factor = cholesky(jnp.eye(size)[None] + whole.mT @ (weighted.mT @ loading) @ whole)
    return Normal(root, factor, solve_lower(factor, linear))


class Quadratic(NamedTuple):
    """exp(linear'ℓ − ℓ'·precision·ℓ/2) for each household: a family, as in `conjugate`."""

    linear: Latent
    precision: Float[Array, "household latent latent"]

    @classmethod
    def read(cls, log_density: Callable[[Latent], Array], like: Latent) -> "Quadratic":
        """The second-order Taylor expansion of a log density about zero."""
        zero = jnp.zeros_like(like)
        linear, hessian_product = jax.linearize(jax.grad(log_density), zero)
        hessian = jax.vmap(lambda axis: hessian_product(zero + axis[None]), 0, 1)(
            jnp.eye(like.shape[1])
        )
        return cls(linear, -(hessian + hessian.mT) / 2)

    def times(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(self.linear + other.linear, self.precision + other.precision)

    def log_kernel(self, latent: Latent) -> Array:
        return (latent * (self.linear - (self.precision * latent[:, None]).sum(-1) / 2)).sum()

    def sample(self, key: PRNGKeyArray) -> Latent:
        factor = cholesky(self.precision)
        white = solve_lower(factor, self.linear) + jax.random.normal(key, self.linear.shape)
        return solve_lower(factor, white, transpose=True)


def lattice(
    mean: Float[Array, " household"], sd: Array, scores: Array, count: int
) -> tuple[Float[Array, "node household"], Float[Array, "node household"]]:
    """A randomly shifted lattice rule: nodes and log weights that estimate an integral unbiasedly.

    The nodes are evenly spaced quantiles of a logistic distribution. Each household's standard
    normal score sets their offset. On a near-normal integrand with this mean and sd, the error
    falls faster than any power of `count`.
    """
    place = jnp.arange(count)[:, None]
    scale = 0.6 * count**0.5 * sd[None]
    below = jnp.log(place + ndtr(scores)[None])
    above = jnp.log(place[::-1] + ndtr(-scores)[None])
    return mean[None] + scale * (below - above), jnp.log(count * scale) - below - above


def update_effects(
    key: PRNGKeyArray, log_density: Callable[[Latent], Array], standard: Latent, passes: int
) -> tuple[Latent, Array]:
    """Preconditioned Crank–Nicolson Metropolis, for every household at once.

    `log_density` gives one value for each household. Half of the proposals are independent standard
    normals. The rest turn only part of the way towards one, which suits a household whose posterior
    is far from normal. Returns the new standardised effects and the acceptance rate.
    """

    def one_pass(
        state: tuple[Latent, Array], step: tuple[PRNGKeyArray, Array]
    ) -> tuple[tuple[Latent, Array], Array]:
        old, old_weight = state
        pass_key, moves = step
        normal_key, uniform_key = jax.random.split(pass_key)
        turn, u = jax.random.uniform(uniform_key, (2, len(old)))
        # The first pass proposes the current value, so that the density is compiled only once.
        angle = moves * jnp.pi / 2 * jnp.minimum(2 * turn, 1)[:, None] ** 1.5
        new = jnp.cos(angle) * old + jnp.sin(angle) * jax.random.normal(normal_key, old.shape)
        weight = log_density(new) + (new**2).sum(1) / 2
        accept = jnp.log(u) < weight - old_weight
        return (jnp.where(accept[:, None], new, old), jnp.where(accept, weight, old_weight)), accept

    steps = jax.random.split(key, passes + 1), jnp.arange(passes + 1) > 0
    (standard, _), accepted = jax.lax.scan(
        one_pass, (standard, jnp.full(len(standard), -jnp.inf)), steps
    )
    return standard, accepted[1:].mean(dtype=standard.dtype)
