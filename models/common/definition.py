"""A model's program with its priors and data: the one statement of the model."""

import copy
from collections.abc import Mapping
from typing import Generic, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.approximations.modes import constrain
from demandzoo.kernels.cores import numerics, with_static
from demandzoo.kernels.trees import Values, fresh
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.inputs import Data, Inputs, Program
from demandzoo.models.common.priors import Prior, WithPriors, from_text
from demandzoo.models.common.programs import (
    Trace,
    latent_sites,
    log_joint,
    recorded,
    site_log_prob,
    trace_at,
)
from demandzoo.models.common.target import Target
from demandzoo.models.tables.errors import DataError, one_of, suggestion

Fingerprint = dict[str, list[float]]


def alike(one: Fingerprint, other: Fingerprint) -> bool:
    """To within the rounding error between machines."""
    return one.keys() == other.keys() and all(
        np.allclose(one[site], other[site], rtol=1e-7) for site in one
    )


@with_static("program")
def _terms(program: Program, data: object, values: Values) -> Values:
    """Each site's log density and, since that may be −∞, a sum over the arrays in its law."""
    terms = {}
    for name, site in trace_at(program, data, values).items():
        if site["type"] == "sample":
            numbers = [jnp.tanh(leaf * 1.0).sum() for leaf in jax.tree.leaves(site["fn"])]
            terms[name] = jnp.stack([site_log_prob(site).sum(), sum(numbers, jnp.zeros(()))])
    return terms


class Definition(Generic[Data]):
    """A family's subclass adds its paper's priors, and tests of what an edit has kept.

    `edited` is whether the model function is other than the family's `built_in` one.
    """

    def __init__(
        self, inputs: Inputs[Data], function: Program, built_in: Program, outcomes: tuple[str, ...]
    ) -> None:
        if not callable(function):
            raise DataError(f"`program` is {function!r}. Give a NumPyro function of `data`.")
        self.inputs = inputs
        self.priors = inputs.priors
        self._data = inputs.data
        self.function = function
        self.built_in = built_in
        self.outcomes = outcomes
        self.edited = function is not built_in
        self.program: Program = function
        with numerics():
            self.sites = latent_sites(self.program, self.as_read)
            if swaps := self._swaps():
                self.program = WithPriors(function, swaps)
                self.sites = latent_sites(self.program, self.as_read)

    @property
    def as_read(self) -> Data:
        """`data` before a family adds what it must estimate first, which questions do not need."""
        return fresh(self._data)

    @property
    def data(self) -> Data:
        return self.as_read

    @property
    def padded(self) -> Data:
        """`as_read`, with any rows that a family adds so that compilations are shared."""
        return self.as_read

    @property
    def blank(self) -> Data:
        """`data` without its outcomes, so that the program generates them."""
        return self._with_outcomes(dict.fromkeys(self.outcomes))

    @property
    def program_name(self) -> str | None:
        return getattr(self.function, "__name__", "program") if self.edited else None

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
        """The same program on other data. Its priors keep the scale that those data carry."""
        other = copy.copy(self)
        other._data = data
        other.sites = latent_sites(self.program, data)
        return other

    def plain_target(self) -> Target:
        """The posterior in NumPyro's own coordinates."""
        return Target(self.program, self.sites, None, self.data, {})

    def probe(self) -> Values:
        """Arbitrary values of every site, for finding out what an edited program does."""
        target = Target(self.program, self.sites, None, self.as_read, {})
        return constrain(target, np.random.default_rng(0).uniform(-0.9, 0.9, target.size))

    def trace(self, values: Values) -> Trace:
        return trace_at(self.program, self.data, values)

    def fingerprint(self) -> Fingerprint:
        """Numbers that change with the program or its priors, where their text might not."""
        terms = jax.device_get(_terms(self.program, self.as_read, self.probe()))
        return {name: np.nan_to_num(x, neginf=-1e300).tolist() for name, x in terms.items()}

    def paper_priors(self) -> Mapping[str, Prior]:
        name = self.inputs.name
        raise DataError(f"The {name} model has no paper's priors. Leave `priors` out.")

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
