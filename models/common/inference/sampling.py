"""Which sampler a model gets, and where it starts."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from demandzoo.kernels.approximations.modes import Mode, constrain, find_modes, mode_warnings
from demandzoo.kernels.cores import numerics
from demandzoo.kernels.samplers.independence import independence_or_nuts
from demandzoo.kernels.samplers.nuts import Nuts
from demandzoo.kernels.samplers.sampler import Plan, Sampler
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.definition import Definition
from demandzoo.models.common.inference.gibbs import GibbsStep
from demandzoo.models.common.target import Target
from demandzoo.models.tables.errors import DataError, one_of, suggestion

SAMPLERS = ("auto", "nuts", "gibbs")


class Sampling:
    """This serves any program. A family's subclass overrides what it knows better."""

    options: ClassVar[Mapping[str, tuple[bool, str]]] = {}  # of `gibbs`, as name: (default, help)

    def __init__(self, definition: Definition) -> None:
        self.definition = definition

    def plan(self, sampler: str, rng: np.random.Generator, **options: bool) -> Plan:
        """Find starting values and make the named sampler ready."""
        one_of("sampler", sampler, SAMPLERS)
        for option in options:
            if option not in self.options:
                name = self.definition.inputs.name
                hint = suggestion(option, self.options)
                raise DataError(f"`{option}` is not an option for {name}.{hint} Leave it out.")
        defaults = {option: default for option, (default, _) in self.options.items()}
        with numerics():
            if sampler == "auto":
                plan = self.auto(rng)
            elif sampler == "nuts":
                plan = Plan(self.nuts(rng), [])
            else:
                plan = Plan(self.gibbs(rng, **(defaults | options)), [])
            return plan._replace(warnings=self.search_warnings() + plan.warnings)

    @functools.cached_property
    def found(self) -> tuple[Target, list[Mode]]:
        """The result of `search`, which is the same whatever a fit's seed."""
        with numerics():
            return self.search(np.random.default_rng(0))

    def start(self) -> Draws:
        """Every latent site, at the heaviest mode."""
        target, modes = self.found
        with numerics():
            values = constrain(dataclasses.replace(target, hidden=()), modes[0].position)
        return {site.name: np.array(values[site.name]) for site in self.definition.sites}

    def search(self, rng: np.random.Generator) -> tuple[Target, list[Mode]]:
        """The posterior of every site in the family's coordinates, and its modes."""
        target = self.definition.plain_target()
        return target, find_modes(target, rng.uniform(-1, 1, (4, target.size)), rng)

    def search_warnings(self) -> list[str]:
        return mode_warnings(*self.found)

    def auto(self, rng: np.random.Generator) -> Plan:
        return independence_or_nuts(*self.found, rng)

    def nuts(self, rng: np.random.Generator) -> Sampler:
        return Nuts.around(*self.found, rng)

    def gibbs(self, rng: np.random.Generator, **options: bool) -> Sampler:
        name = self.definition.inputs.name
        raise DataError(f"The {name} model has no Gibbs sampler. Use sampler='auto'.")

    def gibbs_steps(self) -> dict[str, GibbsStep]:
        """Moves that each leave the program's posterior unchanged."""
        return {}

    def with_latents(self, sampler: Sampler) -> Sampler:
        """`sampler`, or one in its place, whose draws hold every latent site."""
        return sampler

    def single_precision_serves(self) -> bool:
        """A float32 log density of 20,000 rows is off by about 0.01."""
        return self.definition.inputs.rows <= 20_000
