"""A model's program with its priors and data: the one statement of the model."""

import copy
import dataclasses
import functools
from collections.abc import Mapping
from typing import ClassVar, Generic, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.approximations.modes import constrain
from demandzoo.kernels.cores import compiled
from demandzoo.kernels.trees import Values, new_views
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.claims import Claims, abstract_values, computation_of, concretely
from demandzoo.models.common.inputs import Data, Inputs, Program
from demandzoo.models.common.padding import Padded
from demandzoo.models.common.priors import Prior, from_text, with_priors
from demandzoo.models.common.programs import (
    Site,
    Trace,
    latent_sites,
    log_joint,
    recorded,
    site_log_prob,
    trace_at,
)
from demandzoo.models.common.snapshots import Snapshot
from demandzoo.models.common.target import Target
from demandzoo.models.tables.errors import DataError, one_of, suggestion

Fingerprint = dict[str, list[float]]


def alike(one: Fingerprint, other: Fingerprint) -> bool:
    """Whether two fingerprints are equal, to within the rounding error between machines."""
    return one.keys() == other.keys() and all(
        np.allclose(one[site], other[site], rtol=1e-7) for site in one
    )


def _whole_computation(program: Program, data: object) -> str:
    """The text of the computation of the program's log density."""
    with concretely():
        values = abstract_values(latent_sites(program, data))
        return computation_of(lambda *given: log_joint(trace_at(program, *given)), data, values)


def _arbitrary_position(target: Target) -> np.ndarray:
    """Saved fingerprints are taken here, so it must never change."""
    return np.random.default_rng(0).uniform(-0.9, 0.9, target.size)


@functools.partial(compiled, brief=True)
def _terms(target: Target, position: Array) -> Values:
    """Each site's log density and, since that may be −∞, a sum over its distribution's arrays."""
    terms = {}
    for name, site in target.trace(position)[0].items():
        if site["type"] == "sample":
            numbers = [jnp.tanh(leaf * 1.0).sum() for leaf in jax.tree.leaves(site["fn"])]
            terms[name] = jnp.stack([site_log_prob(site).sum(), sum(numbers, jnp.zeros(()))])
    return terms


class Definition(Generic[Data]):
    """A program, its priors and its data. A family's subclass adds its paper's priors.

    `function` is the model function as it was given, and `shipped` is the family's own. `program`
    is what everything runs: a snapshot of `function`, with any priors swapped. Code that relies on
    some structure in it asks `claims`.
    """

    row_sites: ClassVar[frozenset[str]] = frozenset()  # latent sites that grow with padding

    def __init__(
        self,
        inputs: Inputs[Data],
        function: Program,
        shipped: Program | None,
        outcomes: tuple[str, ...],
    ) -> None:
        if not callable(function):
            raise DataError(f"`program` is {function!r}. Give a NumPyro function of `data`.")
        self.inputs = inputs
        self.priors = inputs.priors
        self._data = inputs.data
        self.function = function
        self.shipped = shipped or function
        self.outcomes = outcomes
        self.program: Program = function
        self.claims = Claims(self)
        self.proposals: tuple[Data, ...] = ()  # a question's data, on which claims must hold too
        with concretely():
            self.sites = latent_sites(function, self.as_read)
            swaps = self._swaps()
            self.swapped_sites = {name for name, _ in swaps}
            if swaps or function is not shipped:
                self.program = self._snapshot(with_priors(function, swaps) if swaps else function)
            if swaps:
                self.sites = latent_sites(self.program, self.as_read)

    def _snapshot(self, program: Program) -> Snapshot:
        shapes = jax.eval_shape(lambda data: data, self.as_read)
        describe = functools.partial(_whole_computation, data=shapes)
        return Snapshot(program, getattr(self.function, "__module__", None), describe)

    def require_unchanged(self) -> None:
        """Refuse if the program no longer computes what it did when the model was built."""
        if isinstance(self.program, Snapshot) and self.program.has_changed():
            raise DataError(
                "The program, or a prior, reads something that has changed since this model was "
                "built, such as a file or an attribute of a class. Build the model again, or keep "
                "that value in a variable."
            )

    @property
    def only_priors_are_swapped(self) -> bool:
        """Whether the model function is the shipped one, so that only `priors` can differ."""
        return self.function is self.shipped

    @property
    def is_shipped(self) -> bool:
        """Whether the function and all priors are the package's own."""
        return self.only_priors_are_swapped and (self.priors == "paper" or not self.swapped_sites)

    @property
    def as_read(self) -> Data:
        """`data` before a family adds what it must estimate first, which questions do not need."""
        return new_views(self._data)

    @property
    def data(self) -> Data:
        return self.as_read

    def pad(self, data: Data) -> Padded | None:
        """`data` with rows of no weight added, or None if the shipped program cannot take any."""
        return None

    @functools.cached_property
    def padding(self) -> Padded | None:
        """`as_read`, padded. An edited program gets none, since it may read or count the rows."""
        ignores_rows = self.only_priors_are_swapped and not self.swapped_sites & self.row_sites
        return self.pad(self._data) if ignores_rows and jax.device_count() == 1 else None

    def without_padding(self) -> Self:
        other = copy.copy(self)
        vars(other).update(padding=None, padded_sites=self.sites)
        return other

    @property
    def padded(self) -> Data:
        """`as_read`, with any rows that a family adds so that compilations are shared."""
        return new_views(self.padding.data) if self.padding else self.as_read

    @functools.cached_property
    def padded_sites(self) -> tuple[Site, ...]:
        if not (self.padding and self.row_sites):
            return self.sites
        with concretely():
            return latent_sites(self.program, self.padded)

    def on_padded(self, target: Target) -> Target:
        """The same posterior on `padded`. Any `row_sites` must be no part of its position."""
        if not self.padding:
            return target
        grown = {site.name: site for site in self.padded_sites if site.name in self.row_sites}
        sites = tuple(
            grown[site.name]._replace(free_shape=(0,)) if site.name in grown else site
            for site in target.sites
        )
        data, counts = new_views(self.padding)
        return dataclasses.replace(target, sites=sites, data=data, counts=counts)

    @property
    def blank(self) -> Data:
        """`data` without its outcomes, so that the program generates them."""
        return self._with_outcomes(dict.fromkeys(self.outcomes))

    @property
    def program_name(self) -> str | None:
        """The name of a user's own model function, which a saved fit cannot do without."""
        if self.only_priors_are_swapped:
            return None
        return getattr(self.function, "__name__", "program")

    @property
    def padded_blank(self) -> Data:
        return self._with_outcomes(dict.fromkeys(self.outcomes), self.padded)

    def _with_outcomes(
        self, outcomes: Mapping[str, np.ndarray | None], data: Data | None = None
    ) -> Data:
        data = self.as_read if data is None else data
        return data._replace(**outcomes) if outcomes else data  # type: ignore[attr-defined]

    def _swaps(self) -> tuple[tuple[str, Prior], ...]:
        names = [site.name for site in self.sites]
        priors = self.priors
        if isinstance(priors, str):
            one_of("priors", priors, ("default", "paper"))
            paper = self.paper_priors() if priors == "paper" else {}
            return tuple((name, prior) for name, prior in paper.items() if name in names)
        if not isinstance(priors, Mapping | None):
            raise DataError("`priors` must be 'paper', or a dictionary from site to distribution.")
        swaps = []
        for name, prior in (priors or {}).items():
            if name not in names:
                raise DataError(
                    f"`priors` names '{name}', which is not a site.{suggestion(name, names)} "
                    f"The sites are: {', '.join(names)}."
                )
            prior = from_text(prior, name) if isinstance(prior, str) else prior
            if isinstance(prior, type) or not callable(prior):
                raise DataError(
                    f"The prior for '{name}' is {prior!r}. Give a NumPyro distribution, "
                    "such as Normal(0, 1)."
                )
            swaps.append((name, prior))
        return tuple(swaps)

    def on(self, data: Data) -> Self:
        """The same program on other data. Its priors keep the scale that those data carry.

        Nothing that was worked out from the first data is carried over.
        """
        other = copy.copy(self)
        for name in list(vars(other)):
            if isinstance(getattr(type(self), name, None), functools.cached_property):
                del vars(other)[name]
        other._data = data
        other.sites = latent_sites(self.program, data)
        other.claims = Claims(other)
        other.proposals = ()
        return other

    def plain_target(self) -> Target:
        """The posterior in NumPyro's own coordinates."""
        return Target(self.program, self.sites, None, self.data, {})

    @property
    def _target_as_read(self) -> Target:
        return Target(self.program, self.sites, None, self.as_read, {})

    @functools.cached_property
    def _probe(self) -> Draws:
        target = self._target_as_read
        with concretely():
            return jax.device_get(constrain(target, _arbitrary_position(target)))

    def probe(self) -> Values:
        """Arbitrary values of every site. The density there may be zero."""
        return jax.tree.map(jnp.asarray, new_views(self._probe))

    def trial_values(self) -> list[Values]:
        """Where claims are first tested. A family may add values where its density is finite."""
        return [self.probe()]

    def trace(self, values: Values) -> Trace:
        return trace_at(self.program, self.data, values)

    def prepare_fingerprint(self) -> None:
        """Start to compile `fingerprint` on another core."""
        target = self._target_as_read
        _terms.ahead(target, _arbitrary_position(target))

    def fingerprint(self) -> Fingerprint:
        """Numbers that change with the program or its priors, where their text might not."""
        target = self._target_as_read
        terms = jax.device_get(_terms(target, _arbitrary_position(target)))
        return {
            name: np.nan_to_num(x.astype(float), neginf=-1e300).tolist()
            for name, x in terms.items()
        }

    def paper_priors(self) -> Mapping[str, Prior]:
        name = self.inputs.name
        raise DataError(f"The {name} model has no priors from a paper. Leave `priors` out.")

    @staticmethod
    def generate(
        program: Program, _: Values, key: PRNGKeyArray, blank: Data
    ) -> tuple[Values, Array]:
        """Every site, drawn from the prior on, and whether the model allows that draw."""
        trace = trace_at(program, blank, {}, key)
        return recorded(trace), jnp.isfinite(log_joint(trace))

    def data_with(self, drawn: Draws, rng: np.random.Generator) -> Data | None:
        """`data` with the generated outcomes, or None to reject those whatever the parameters."""
        if not self.outcomes:
            raise DataError(f"To calibrate the {self.inputs.name} model, name its `outcomes`.")
        return self._with_outcomes({name: drawn[name] for name in self.outcomes})
