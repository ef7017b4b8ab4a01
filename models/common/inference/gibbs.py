"""Gibbs steps that take their priors from the program, and the test of when they may run.

A family's Gibbs sampler is written for its shipped likelihood, and for any priors. It uses:

- `require_claim` with `shipped_likelihood`, to refuse a program with another likelihood;
- `update`, to draw each of the paper's sites;
- `added_sites`, `start_added_sites` and `update_added_sites`, for hierarchical priors.
"""

import functools
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.distributions.transforms import Transform

from demandzoo.kernels.cores import full_precision, with_static
from demandzoo.kernels.layouts import STATIC
from demandzoo.kernels.samplers.conjugate import Covariance, Gaussian, Interval, Scale
from demandzoo.kernels.samplers.metropolis import metropolis
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.common.claims import Claim, agrees, same_computation
from demandzoo.models.common.definition import Definition
from demandzoo.models.common.identities import SAME_LIKELIHOOD, same_prior
from demandzoo.models.common.programs import Message, Program, is_latent, log_joint, trace_at
from demandzoo.models.tables.errors import DataError, Unsuitable

LogPrior = Callable[[Values], Array]
Evidence = Interval | Gaussian | Covariance | Scale
"""The likelihood as a function of one site, given all else, in that site's conjugate family."""
Family = type[Evidence]
USE_AUTO = "Use sampler='auto' or 'nuts'."
_SAMPLER = "sampler='gibbs'"
_EXTRA_MOVES = 8  # of a site whose prior is not conjugate
_MOVES_PER_NUMBER = 12  # of an added site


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
    key: PRNGKeyArray,
    log_prior: LogPrior,
    values: Values,
    name: str,
    evidence: Any,
    conjugate: bool = False,
) -> Values:
    """Move one site so that its full conditional is unchanged, whatever its prior.

    The prior is approximated by a member of the `evidence`'s family. A draw from their product is
    proposed, and a Metropolis correction allows for the approximation. Under a conjugate prior that
    is an ordinary Gibbs draw. Under any other, a few moves follow that need no approximation.

    Pass `conjugate=True` if the prior is known to be conjugate, as a shipped one is. The draws are
    the same, and those moves are not compiled. Returns `values` with the site's new value.
    """
    draw_key, accept_key = jax.random.split(key)
    exact = _in_block(log_prior, values, name)
    current = values[name]
    approximation = evidence.read(exact, current)

    def log_weight(value: Array) -> Array:
        return exact(value) - approximation.log_kernel(value)

    conditional = approximation.times(evidence)
    proposal = conditional.sample(draw_key)
    log_ratio = log_weight(proposal) - log_weight(current)
    current, _ = metropolis(accept_key, log_ratio, proposal, current)
    if not conjugate:
        # This choice must not depend on the site's own value, or the update would not be exact.
        # The proposal may have become that value, so the choice is made at a draw of its own.
        probe = conditional.sample(jax.random.fold_in(key, 3))
        weight = log_weight(probe)
        rounding = 1e3 * jnp.finfo(weight.dtype).eps * (1 + jnp.abs(weight))
        approximation_is_exact = jnp.abs(log_weight(1.05 * probe) - weight) < rounding
        moves = jnp.where(approximation_is_exact, 0, _EXTRA_MOVES)
        current = _extra_moves(jax.random.fold_in(key, 2), exact, evidence, current, moves)
    return values | {name: current}


def _extra_moves(
    key: PRNGKeyArray,
    log_prior: Callable[[Array], Array],
    evidence: Evidence,
    start: Array,
    moves: Array,
) -> Array:
    """Metropolis moves on one site: a draw from the evidence alone, and then random walks.

    The first serves where the data outweigh the prior. The walks serve where they do not. Each step
    is the difference of two draws from the evidence, with a random sign, and up to 300 times
    shorter.
    """

    def move(index: Array, carried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        current, current_log_prior, first_draw = carried
        draw_key, walk_key, accept_key = jax.random.split(jax.random.fold_in(key, index), 3)
        draw = evidence.sample(draw_key)
        first_draw = jnp.where(index == 0, draw, first_draw)
        signed = jax.random.uniform(walk_key, minval=-1)
        walked = current + (draw - first_draw) * jnp.sign(signed) * 0.003 ** (signed**2)
        # Move 0 stays where it is and is always accepted, so the prior is traced only here.
        proposal = jnp.where(index == 0, current, jnp.where(index == 1, draw, walked))
        proposed_log_prior = log_prior(proposal)
        log_ratio = proposed_log_prior - current_log_prior
        evidence_ratio = evidence.log_kernel(proposal) - evidence.log_kernel(current)
        log_ratio += jnp.where(index > 1, evidence_ratio, 0)
        proposed = proposal, proposed_log_prior
        moved, _ = metropolis(accept_key, log_ratio, proposed, (current, current_log_prior))
        return *moved, first_draw

    unevaluated = jnp.full((), -jnp.inf, start.dtype)
    return jax.lax.fori_loop(0, moves, move, (start, unevaluated, start))[0]


def added_sites(
    definition: Definition, known: Collection[str], who: str = _SAMPLER
) -> tuple[str, ...]:
    """The latent sites beyond those `known` to a sampler. It refuses if a known one is missing."""
    names = [site.name for site in definition.sites]
    if missing := [name for name in known if name not in names]:
        raise Unsuitable(f"{who} needs a program that has the site '{missing[0]}'. {USE_AUTO}")
    return tuple(name for name in names if name not in known)


def start_added_sites(
    program: Program, data: object, values: Values, into_support: bool = False
) -> Values:
    """`values`, with every other latent site at zero on its unconstrained scale.

    With `into_support`, a given value that its prior rules out is put there too.
    """
    started = dict(values)

    def start(site: Message) -> Array | None:
        if not is_latent(site):
            return None
        name = site["name"]
        prior = site["fn"]
        if name in values and not into_support:
            return values[name]
        transform = biject_to(prior.support)
        shape = prior.shape(site["kwargs"].get("sample_shape", ()))
        started[name] = transform(jnp.zeros(transform.inverse_shape(shape)))
        if name in values:
            allowed = prior.support(values[name]).all()
            started[name] = jnp.where(allowed, values[name], started[name])
        return started[name]

    with handlers.block():
        handlers.substitute(program, substitute_fn=start)(data)
    return started


def update_added_sites(
    key: PRNGKeyArray,
    program: Program,
    data: object,
    likelihood: Collection[str],
    values: Values,
    names: Collection[str],
) -> Values:
    """Move the sites `names`, which the sites in `likelihood` do not read, given all others.

    `values` holds every latent site. Each number of each site takes some Metropolis steps on its
    unconstrained scale. Their lengths are random, from 0.005 to 5, so nothing needs tuning.
    """
    log_prior = log_prior_of(program, data, likelihood)
    for index, name in enumerate(name for name in names if values[name].size):
        transform = biject_to(trace_at(program, data, values)[name]["fn"].support)
        conditional = _in_block(log_prior, values, name)
        moved = _random_walk(jax.random.fold_in(key, index), conditional, transform, values[name])
        values = values | {name: moved}
    return values


def _random_walk(
    key: PRNGKeyArray, log_density: Callable[[Array], Array], transform: Transform, start: Array
) -> Array:
    """Metropolis steps in one unconstrained coordinate after another."""
    free = transform.inv(start)

    def move(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        current, current_log_density = state
        step_key, length_key, accept_key = jax.random.split(jax.random.fold_in(key, index), 3)
        step = 5 * 0.001 ** jax.random.uniform(length_key) ** 2 * jax.random.normal(step_key)
        step = jnp.where(index == 0, 0, step)  # this first move only evaluates the density
        proposal = current.ravel().at[index % free.size].add(step).reshape(free.shape)
        value = transform(proposal)
        proposed = log_density(value) + jnp.sum(transform.log_abs_det_jacobian(proposal, value))
        log_ratio = proposed - current_log_density
        return metropolis(accept_key, log_ratio, (proposal, proposed), state)[0]

    unevaluated = free, jnp.full((), -jnp.inf, free.dtype)
    return transform(jax.lax.fori_loop(0, 1 + _MOVES_PER_NUMBER * free.size, move, unevaluated)[0])


@with_static("program", "names")
def _site_contents(
    program: Program, names: tuple[str, ...], data: object, values: Values
) -> list[object]:
    """The distribution, value and weight of each of these sites."""
    trace = trace_at(program, data, values)
    return [(trace[name]["fn"], trace[name]["value"], trace[name]["scale"]) for name in names]


def _sites_are_shipped(definition: Definition, names: tuple[str, ...], values: Values) -> bool:
    ours = _site_contents(definition.program, names, definition.data, values)
    shipped = _site_contents(definition.shipped, names, definition.data, values)
    same_classes = jax.tree.structure(ours) == jax.tree.structure(shipped)  # type: ignore[operator]
    return same_classes and bool(agrees(ours, shipped))


def shipped_likelihood(
    observed: Collection[str], latent: Collection[str] = (), fast_path: str = "the Gibbs sampler"
) -> Claim:
    """The claim that these sites have their shipped distributions, given the other sites.

    `latent` names any latent sites whose priors a sampler also takes for granted. If the claim does
    not follow from identity, the distributions' classes and parameters are compared.
    """
    names = (*observed, *latent)
    listed = " and ".join(f"'{name}'" for name in names)
    return Claim(
        f"shipped_{'_and_'.join(names)}",
        f"the distribution of {listed} is the shipped one",
        lambda definition, values: _sites_are_shipped(definition, names, values),
        fast_path=fast_path,
        remedy=USE_AUTO,
        follows_from=(SAME_LIKELIHOOD, *map(same_prior, latent)),
    )


def shipped_conditional_prior(names: Collection[str], likelihood: Collection[str]) -> Claim:
    """The claim that these sites' prior, given all others, is shipped, and hence conjugate.

    It compares the log priors' gradients, so it sees a factor but not a hard bound. That is enough
    to pass `conjugate=True` to `update`, which is exact in any case.
    """

    def test(definition: Definition, values: Values) -> bool:
        def gradient(program: Program, values: Values, data: object) -> Values:
            log_prior = log_prior_of(program, data, likelihood)
            chosen = {name: values[name] for name in names if name in values}
            return jax.grad(lambda moved: log_prior(values | moved))(chosen)

        shipped = functools.partial(gradient, definition.shipped)
        ours = functools.partial(gradient, definition.program)
        return same_computation(shipped, ours, values, definition.as_read)

    listed = ", ".join(f"'{name}'" for name in names)
    statement = f"the prior of {listed}, given the other sites, is the shipped one"
    return Claim(f"conditional_prior_of_{next(iter(names))}", statement, test, exact=True)


def require_claim(definition: Definition, claim: Claim, who: str = _SAMPLER) -> None:
    """As `Claims.require`, but the refusal lets "auto" go on to the next sampler."""
    try:
        definition.claims.require(claim, who)
    except DataError as error:
        raise Unsuitable(str(error)) from None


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
        with full_precision():
            moved = self.move(rng_key, jax.tree.map(jnp.asarray, {**hmc_sites, **gibbs_sites}))
        return {name: moved[name] for name in self.sites}
