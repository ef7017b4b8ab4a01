"""Claims: what a fast path or a question needs to be true of a program, and how that is tested.

A user may edit a program in any way. So no code asks whether it was edited. It states what it
needs, such as "each bill's likelihood depends on its own row alone", and asks whether that holds.

A claim is settled in the first of these ways that applies.

1. The program is the shipped one, for which the tests of the package have settled it.
2. It follows from identity: some part of the program lowers to the same computation as that part
   of the shipped one. That holds for all values of the parameters, and compiles nothing.
3. A numerical test passes at some arbitrary values of the parameters. It is repeated at posterior
   draws once there are any, since an edit may act in one region only.
"""

import contextlib
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import handlers

from demandzoo.kernels.cores import numerics
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.programs import Site
from demandzoo.models.tables.errors import DataError

_MOST_DRAWS = 24  # at which a numerical test is repeated


class Claim(NamedTuple):
    """A statement about a program, with its test.

    `test(definition, values)` says whether it holds with the latent sites at `values`, or gives
    None where those values prove nothing. A test that raises has failed.
    """

    name: str
    statement: str  # it completes "This needs a program in which ..."
    test: Callable[[Any, Values], bool | None]
    fast_path: str = ""  # what a fit loses without it. One that only questions need has none
    remedy: str = ""
    follows_from: tuple["Claim", ...] = ()  # if these all hold, it needs no test
    exact: bool = False  # its test compares computations, and takes the sites' shapes for values


class Verdict(NamedTuple):
    claim: Claim
    held: bool
    basis: str  # "shipped program", "identity", "numerical test" or "posterior draws"
    reason: str = ""  # the error that the test met, if any
    points: int = 0  # how many sets of values it has been tested at


class Subject(Protocol):
    """What `Claims` reads of a model's definition."""

    sites: tuple[Site, ...]

    @property
    def is_shipped(self) -> bool: ...

    def trial_values(self) -> list[Values]: ...


@contextlib.contextmanager
def concretely() -> Iterator[None]:
    """Compute at once, in float64 and unseen, even inside a user's `jit` or NumPyro model."""
    with jax.core.eval_context(), numerics(), handlers.block():
        yield


def abstract_values(sites: Collection[Site]) -> dict[str, Any]:
    """Stand-ins for the sites' values, with shapes and no numbers."""
    return {site.name: jax.ShapeDtypeStruct(site.shape, jnp.result_type(float)) for site in sites}


class Claims:
    """The verdicts on one program and its data. Each claim is tested when it is first needed."""

    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        self._verdicts: dict[str, Verdict] = {}
        self._draws: dict[bytes, Draws] = {}  # by their content, so that none is tried twice
        self._ruled_out: set[str] = set()

    def holds(self, *claims: Claim) -> bool:
        """Whether all of these hold. They are tested in turn, until one fails."""
        return all(self._verdict(claim).held for claim in claims)

    def require(self, claim: Claim, who: str = "This") -> None:
        """Refuse unless the claim holds. `who` is what needs it, as the subject of a sentence."""
        verdict = self._verdict(claim)
        if not verdict.held:
            needs = f"{who} needs a program in which {claim.statement}."
            raise DataError(" ".join(filter(None, (needs, verdict.reason, claim.remedy))))

    def _verdict(self, claim: Claim) -> Verdict:
        verdict = self._verdicts.get(claim.name)
        if verdict is None or self._is_provisional(verdict):
            with concretely():
                verdict = self._verdicts[claim.name] = self._settle(claim, verdict)
        return verdict

    def _is_provisional(self, verdict: Verdict) -> bool:
        """Whether it passed a numerical test, and there are now posterior draws to try."""
        return verdict.held and verdict.basis == "numerical test" and verdict.points < self._count

    @property
    def _count(self) -> int:
        return len(self._subject.trial_values()) + len(self._draws)

    def _settle(self, claim: Claim, earlier: Verdict | None) -> Verdict:
        if self._subject.is_shipped:
            return Verdict(claim, True, "shipped program")
        if claim.name in self._ruled_out:
            return Verdict(claim, False, "numerical test")
        if claim.follows_from and self.holds(*claim.follows_from):
            return Verdict(claim, True, "identity")
        basis = "identity" if claim.exact else "numerical test"
        try:
            if claim.exact:
                shapes = abstract_values(self._subject.sites)
                return Verdict(claim, bool(claim.test(self._subject, shapes)), basis)
            held = self._passes(claim, earlier.points if earlier else 0)
        except DataError as error:
            return Verdict(claim, False, basis, str(error))
        except Exception as error:  # a user's code may fail in any way on data it was not meant for
            detail = str(error).partition("\n")[0][:200].rstrip(".")
            return Verdict(
                claim, False, basis, f"The test of this raised {type(error).__name__}: {detail}."
            )
        return Verdict(claim, held, basis, points=self._count)

    def _passes(self, claim: Claim, already_passed: int) -> bool:
        """Whether the test fails at no point, and is conclusive at one or more."""
        trials = self._subject.trial_values()
        points = trials + [trials[-1] | jax.device_put(draw) for draw in self._draws.values()]
        conclusive = already_passed > 0
        for values in points[already_passed:]:
            outcome = claim.test(self._subject, values)
            if outcome is not None and not outcome:
                return False
            conclusive |= outcome is not None
        return conclusive

    def learn_from(self, posterior: Draws) -> list[Claim]:
        """Test at some of these draws from now on. Returns the fast paths' claims that then fail.

        Sites that the posterior does not keep stay at their trial values.
        """
        if self._subject.is_shipped:
            return []
        for draw in telling_draws(self._subject.sites, posterior):
            self._draws.setdefault(b"".join(x.tobytes() for x in draw.values()), draw)
        relied_on = [each.claim for each in self._verdicts.values() if each.held]
        return [claim for claim in relied_on if claim.fast_path and not self.holds(claim)]

    def inherit(self, other: "Claims") -> None:
        """Test at the posterior draws that `other` has learnt, which is about other data.

        A site that has another shape on these data stays at its trial value.
        """
        shapes = {site.name: site.shape for site in self._subject.sites}
        for content, draw in other._draws.items():
            self._draws[content] = {n: x for n, x in draw.items() if x.shape == shapes.get(n)}
        self.rule_out(other._ruled_out)

    def rule_out(self, names: Collection[str]) -> None:
        """Take these claims to have failed, as they did at the draws of an earlier run."""
        self._ruled_out |= set(names)
        for name in names:
            self._verdicts.pop(name, None)

    def is_ruled_out(self, claim: Claim) -> bool:
        return claim.name in self._ruled_out

    def observe(self, claim: Claim, held: bool) -> None:
        """Take a sampler's own verdict on an approximation, which only it can test."""
        self._verdicts[claim.name] = Verdict(claim, held, "posterior draws")
        if not held:
            self._ruled_out.add(claim.name)

    def record(self) -> list[dict[str, object]]:
        """The claims that have been tested, as run.json lists them."""
        return [
            {
                "claim": claim.name,
                "statement": claim.statement,
                "held": held,
                "basis": basis,
                "fast_path": claim.fast_path or None,
            }
            for claim, held, basis, _, _ in self._verdicts.values()
        ]

    def lost_fast_paths(self) -> list[str]:
        """A warning for each fast path that the program cannot take, with the reason."""
        return [
            f"This fit is slower than it could be. It went without {claim.fast_path}, which needs "
            f"a program in which {claim.statement}. {reason}".strip()
            for claim, held, _, reason, _ in self._verdicts.values()
            if claim.fast_path and not held
        ]


def telling_draws(sites: Collection[Site], posterior: Draws, ordinary: int = 4) -> list[Draws]:
    """A few ordinary draws, and those where each parameter is least and greatest, scalars first."""
    kept = {site.name: posterior[site.name] for site in sites if site.name in posterior}
    by_size = sorted(kept.values(), key=np.size)
    columns = np.hstack([x.reshape(len(x), -1)[:, :_MOST_DRAWS] for x in by_size])
    usable = np.flatnonzero(np.isfinite(columns).all(1))
    if not len(usable):
        return []
    extremes = np.column_stack([columns[usable].argmin(0), columns[usable].argmax(0)]).ravel()
    spaced = np.linspace(0, len(usable) - 1, ordinary).astype(int)
    rows = usable[list(dict.fromkeys([*spaced, *extremes]))[:_MOST_DRAWS]]
    return [{name: x[row] for name, x in kept.items()} for row in rows]


def computation_of(function: Callable[..., object], *arguments: object) -> str:
    """The text of what a function computes. Work that no result depends on is left out of it.

    The arguments are returned as well. Otherwise unused ones would be dropped and the others
    renumbered, and two functions that read different arguments could have the same text.
    """
    return jax.jit(lambda *given: (function(*given), given)).lower(*arguments).as_text()


def same_computation(
    one: Callable[..., object], other: Callable[..., object], *arguments: object
) -> bool:
    """Whether two functions do the same arithmetic, for all arguments of these shapes."""
    return computation_of(one, *arguments) == computation_of(other, *arguments)


def agrees(shortcut: object, program: object) -> bool | None:
    """Whether two trees of arrays, such as log densities and gradients, hold the same numbers.

    It is None if they agree but nothing is finite: −∞ equals −∞, and proves nothing.
    """
    ours = [np.asarray(leaf, float) for leaf in jax.tree.leaves(shortcut)]
    theirs = [np.asarray(leaf, float) for leaf in jax.tree.leaves(program)]
    if [x.shape for x in ours] != [x.shape for x in theirs]:
        return False
    for one, other in zip(ours, theirs, strict=True):
        if not np.allclose(one, other, rtol=1e-8, atol=1e-9, equal_nan=True):
            return False
    return True if any(np.isfinite(x).any() for x in ours) else None


def row_gradients(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    """Two gradients that are equal only if each row of the result reads that row of `at` alone.

    Both have rows along their first axis. The first is the gradient of a randomly weighted sum of
    the results. The second is that of their plain sum, with the same weights applied afterwards.
    Any derivative of one row's result in another row's input makes them differ, so this tests every
    subset of rows at once. Compare them with `agrees`. It may be called under `jit`.
    """
    result, pull_back = jax.vjp(function, at)
    rng = np.random.default_rng(0)
    by_row = rng.uniform(0.5, 1.5, len(at))
    within_row = jnp.broadcast_to(rng.uniform(0.5, 1.5, result.shape[1:]), result.shape)

    def weighted(array: Array) -> Array:
        return array * by_row.reshape(-1, *[1] * (array.ndim - 1))

    return pull_back(weighted(within_row))[0], weighted(pull_back(within_row)[0])
