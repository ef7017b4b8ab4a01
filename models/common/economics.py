"""What a model's posterior says: the base of each family's questions."""

from typing import ClassVar, NamedTuple, NoReturn

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.definition import Definition
from demandzoo.models.common.inputs import Program
from demandzoo.models.common.programs import each_draw, site_log_prob, trace_at
from demandzoo.models.tables.errors import DataError


class Pointwise(NamedTuple):
    """A log likelihood by observation, for comparing models."""

    draws: np.ndarray  # [draw, observation]
    at_mean: np.ndarray  # [observation], at the posterior mean
    of: str  # which likelihood it is
    observed: np.ndarray  # fits are to the same data when this is the same, to rounding error
    # For a density of a survey's budget shares: what turns it into one of its quantities.
    log_jacobian: np.ndarray | None = None

    def of_quantities(self, log_jacobian: np.ndarray) -> "Pointwise":
        return self._replace(
            draws=self.draws + log_jacobian,
            at_mean=self.at_mean + log_jacobian,
            of="each household's quantities",
        )

    def dic(self) -> dict[str, float]:
        mean = -2 * self.draws.sum(1).mean()
        at_mean = -2 * self.at_mean.sum()
        return {"deviance_at_mean": at_mean, "p_dic": mean - at_mean, "dic": 2 * mean - at_mean}


class Observed(NamedTuple):
    """What the model explains, as ArviZ is given it. The first axis is of independent units."""

    name: str
    axes: tuple[str, ...]
    values: np.ndarray


def _log_likelihood(
    program: Program, values: Values, key: PRNGKeyArray, data: object
) -> dict[str, Array]:
    sites = trace_at(program, data, values).values()
    return {site["name"]: site_log_prob(site) for site in sites if site.get("is_observed")}


def _replicated(program: Program, values: Values, key: PRNGKeyArray, data: object) -> Values:
    sites = trace_at(program, data, values).values()
    return {site["name"]: site["fn"].sample(key) for site in sites if site.get("is_observed")}


class Economics:
    """A family's subclass adds its questions: methods whose first argument is the posterior.

    Every answer comes from the program. One that needs structure tests for it, and refuses by name
    if an edit has removed it.
    """

    questions: ClassVar[tuple[str, ...]] = ()  # the methods that become those of a fit
    # Those that recommend an action. A fit runs its checks first, and leads with any doubt.
    recommendations: ClassVar[tuple[str, ...]] = ()
    # The tables that each question can save, so that a command can refuse before the work.
    saved_tables: ClassVar[dict[str, tuple[str, ...]]] = {}

    def __init__(self, definition: Definition) -> None:
        self.definition = definition

    @property
    def generates_data(self) -> bool:
        """Whether the model has a distribution for the data, which predictive checks need."""
        return True

    def _refuse(self, what: str, remedy: str) -> NoReturn:
        raise DataError(f"The {self.definition.inputs.name} model offers no {what}. {remedy}")

    def scenario(self) -> tuple[object, ...]:
        self._refuse("scenario", "Predict from `model.program` with NumPyro's Predictive.")

    def respond(self, values: Values, scenario: tuple[object, ...]) -> Values:
        self._refuse("response to a scenario", "Use NumPyro's Predictive on `model.program`.")

    def pointwise(self, posterior: Draws, draws: int, seed: int) -> Pointwise:
        """For `dz.compare`."""
        self._refuse(
            "likelihood that can be compared observation by observation",
            "Compare such fits by their predictive checks.",
        )

    def observed(self) -> Observed:
        """By default, the program's one observed site."""
        trace = self.definition.trace(self.definition.probe())
        sites = [site for site in trace.values() if site.get("is_observed")]
        sites = [site for site in sites if np.size(site["value"])]  # a factor has no value
        if len(sites) != 1:
            self._refuse("single observed site", "ArviZ needs one `sample` with `obs=`.")
        name = sites[0]["name"]
        values = np.asarray(sites[0]["value"])
        return Observed(name, tuple(f"{name}_dim_{i}" for i in range(values.ndim)), values)

    def log_likelihood(self, posterior: Draws, seed: int) -> np.ndarray:
        """For every draw, and each unit of `observed`."""
        return self.log_densities(posterior, self.definition.data)

    def log_densities(self, posterior: Draws, data: object) -> np.ndarray:
        """The observed site's log density in every draw, when the program runs on `data`."""
        program = self.definition.program
        key = jax.random.key(0)
        by_site = each_draw(_log_likelihood, program, posterior, key, data)
        return np.asarray(by_site[self.observed().name])

    def replicated(self, posterior: Draws, seed: int) -> np.ndarray:
        """For every draw, new values in the shape of `observed`."""
        program = self.definition.program
        data = self.definition.data
        key = jax.random.key(seed)
        by_site = each_draw(_replicated, program, posterior, key, data)
        return np.asarray(by_site[self.observed().name])
