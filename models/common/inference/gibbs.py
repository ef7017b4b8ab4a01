"""Gibbs steps that take their priors from the program, and the check that they may."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.cores import with_static
from demandzoo.kernels.layouts import STATIC
from demandzoo.kernels.samplers.conjugate import Covariance, Gaussian, Interval, Scale
from demandzoo.kernels.samplers.metropolis import metropolis
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.common.definition import Definition
from demandzoo.models.common.programs import Message, Program, log_joint, trace_at
from demandzoo.models.tables.errors import DataError

LogPrior = Callable[[Values], Array]
Family = type[Interval | Gaussian | Covariance | Scale]
_SAMPLER = "sampler='gibbs'"
USE_AUTO = "Use sampler='auto' or 'nuts'."
_NEEDS = {
    Interval: "a normal prior",
    Gaussian: "a normal prior",
    Covariance: "an inverse Wishart prior",
    Scale: "an inverse gamma prior on its square (dz.RootInverseGamma)",
}


@pytree
class _Prior:
    program: Program = field(metadata=STATIC)
    likelihood: tuple[str, ...] = field(metadata=STATIC)
    data: object
    held: Values

    def __call__(self, values: Values) -> Array:
        return log_joint(trace_at(self.program, self.data, values | self.held), self.likelihood)


def log_prior_of(
    program: Program, data: object, likelihood: Collection[str], held: Values | None = None
) -> LogPrior:
    """Every term of the program but the named ones, so a user's own factors count as prior.

    `held` gives the values of any sites that the caller will leave out.
    """
    return _Prior(program, tuple(likelihood), data, held or {})


def _in_block(log_prior: LogPrior, values: Values, name: str) -> Callable[[Array], Array]:
    return lambda value: log_prior(values | {name: value})


def update(
    key: PRNGKeyArray, log_prior: LogPrior, values: Values, name: str, evidence: Any
) -> Values:
    """Draw one site from its full conditional.

    The draw passes through a Metropolis step whose ratio is one for a conjugate prior. A prior
    that is conjugate only where it was checked is therefore still obeyed.
    """
    draw_key, accept_key = jax.random.split(key)
    exact = _in_block(log_prior, values, name)
    read = evidence.read(exact, values[name])
    old = values[name]
    new = read.times(evidence).sample(draw_key)
    log_ratio = (exact(new) - read.log_kernel(new)) - (exact(old) - read.log_kernel(old))
    return values | {name: metropolis(accept_key, log_ratio, new, old)[0]}


@with_static("families")
def _disagreement(
    log_prior: LogPrior, families: tuple[tuple[str, Family], ...], points: Values, others: Values
) -> Values:
    """How far each site's conditional is from the joint density, between pairs of points."""

    def gaps(values: Values, other: Values) -> Values:
        found = {}
        for name, family in families:
            exact = _in_block(log_prior, values, name)
            read = family.read(exact, values[name])
            change = exact(other[name]) - exact(values[name])
            claimed = read.log_kernel(other[name]) - read.log_kernel(values[name])
            found[name] = jnp.abs(change - claimed) / (1 + jnp.abs(change))
        return found

    return jax.vmap(gaps)(points, others)


def same_site(one: Message, other: Message) -> bool:
    """Whether two traced sites have the same law, the same value and the same weight."""
    ours, theirs = (jax.tree.leaves((s["fn"], s["value"], s["scale"])) for s in (one, other))
    alike = type(one["fn"]) is type(other["fn"]) and len(ours) == len(theirs)
    return (
        alike
        and all(map(np.array_equal, map(np.shape, ours), map(np.shape, theirs)))
        and all(map(np.allclose, ours, theirs))
    )


def require_likelihood(
    definition: Definition, likelihood: Collection[str], values: Values, who: str = _SAMPLER
) -> None:
    """Refuse unless these sites are those of the built-in program, at `values`."""
    if not definition.edited:
        return
    ours = definition.trace(values)
    paper = trace_at(definition.shipped, definition.data, values)
    for name in likelihood:
        if name not in ours or not same_site(ours[name], paper[name]):
            raise DataError(f"{who} cannot follow a change to the site '{name}'. {USE_AUTO}")


def require_paper(
    definition: Definition,
    families: Mapping[str, Family],
    likelihood: Collection[str],
    latent: Collection[str],
    points: Callable[[], Values],
) -> None:
    """The guard of every whole Gibbs sampler: the paper's sites, likelihood and kinds of prior.

    `latent` names the sites beyond `families`. `points` gives all sites at several points, along
    the first axis; it is called only once the sites are known to be right.
    """
    if odd := sorted({site.name for site in definition.sites} ^ {*families, *latent}):
        raise DataError(
            f"{_SAMPLER} cannot run a program that adds or removes the site '{odd[0]}'. {USE_AUTO}"
        )
    if not definition.edited and not definition.priors:
        return
    values = points()
    require_likelihood(definition, likelihood, {name: x[0] for name, x in values.items()})
    log_prior = log_prior_of(definition.program, definition.data, likelihood)
    others = jax.tree.map(lambda x: np.roll(x, 1, axis=0), values)
    gaps = _disagreement(log_prior, tuple(families.items()), values, others)
    if sites := [name for name in families if not np.all(np.asarray(gaps[name]) < 1e-7)]:
        needs = "; ".join(f"'{name}' needs {_NEEDS[families[name]]}" for name in sites)
        raise DataError(
            f"{_SAMPLER} would not follow this program's priors: {needs}, given the other "
            f"sites. {USE_AUTO}"
        )


@dataclass(frozen=True)
class GibbsStep:
    """A move of `sites` that leaves the program's posterior unchanged, given every other site.

    Pass it as the `gibbs_fn` of NumPyro's `HMCGibbs` or `CustomGibbs`.
    """

    sites: tuple[str, ...]
    move: Callable[[PRNGKeyArray, Values], Values]  # from all sites' values to the new ones

    def __call__(self, rng_key: PRNGKeyArray, gibbs_sites: Values, hmc_sites: Values) -> Values:
        if set(gibbs_sites) != set(self.sites):
            raise DataError(
                f"This step moves {list(self.sites)}, and was given {list(gibbs_sites)}. "
                "Give it `list(step.sites)`."
            )
        moved = self.move(rng_key, jax.tree.map(jnp.asarray, {**hmc_sites, **gibbs_sites}))
        return {name: moved[name] for name in self.sites}
