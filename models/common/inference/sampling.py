"""Which sampler a model gets, and where it starts."""

import contextlib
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
from demandzoo.models.common.claims import Claim
from demandzoo.models.common.definition import Definition
from demandzoo.models.common.inference.gibbs import USE_AUTO, GibbsStep, require_claim
from demandzoo.models.common.target import Target
from demandzoo.models.tables.errors import DataError, Unsuitable, suggestion


class Sampling:
    """This serves any program. A family's subclass overrides what it knows better.

    Each sampler has one name, which `sampler=` accepts and run.json records. The method of that
    name, with an underscore for any hyphen, makes it ready or raises `Unsuitable`.
    """

    samplers: ClassVar[tuple[str, ...]] = ("independence", "nuts")
    options: ClassVar[Mapping[str, tuple[bool, str]]] = {}  # of `gibbs`, as name: (default, help)

    def __init__(self, definition: Definition) -> None:
        self.definition = definition

    @functools.cached_property
    def unpadded(self) -> "Sampling":
        """For samplers that users give other data, and for chains that were saved unpadded."""
        return type(self)(self.definition.without_padding()) if self.definition.padding else self

    def plan(self, sampler: str, rng: np.random.Generator, **options: bool) -> Plan:
        """Find starting values and make the named sampler ready. Only "auto" has a fallback."""
        name = self.definition.inputs.name
        if sampler not in ("auto", *self.samplers):
            raise DataError(
                f"The {name} model has no sampler {sampler!r}.{suggestion(sampler, self.samplers)} "
                f"Give `sampler` one of: auto, {', '.join(self.samplers)}."
            )
        for option in options:
            if option not in self.options:
                hint = suggestion(option, self.options)
                raise DataError(f"`{option}` is not an option for {name}.{hint} Leave it out.")
        with numerics():
            plan = self.auto(rng) if sampler == "auto" else self._named(sampler, rng, options)
            return plan._replace(warnings=self.search_warnings() + plan.warnings)

    def _ready(self, sampler: str, rng: np.random.Generator, **options: bool) -> Plan:
        ready = getattr(self, sampler.replace("-", "_"))(rng, **options)
        return ready if isinstance(ready, Plan) else Plan(ready, [])

    def _named(self, sampler: str, rng: np.random.Generator, options: Mapping[str, bool]) -> Plan:
        defaults = {option: default for option, (default, _) in self.options.items()}
        plan = self._ready(sampler, rng, **({**defaults, **options} if sampler == "gibbs" else {}))
        if plan.sampler.name != sampler:
            raise Unsuitable(
                f"sampler={sampler!r} found no proposal close enough to this posterior. Use "
                "sampler='auto'."
            )
        return plan._replace(fallback=None)

    def require(self, sampler: str, *claims: Claim) -> None:
        """Raise `Unsuitable` unless the claims that this sampler needs all hold."""
        for claim in claims:
            require_claim(self.definition, claim._replace(remedy=USE_AUTO), f"sampler={sampler!r}")

    def preferred(self) -> list[str]:
        """The samplers that "auto" tries in turn. The last runs any program."""
        return ["independence", "nuts"]

    def auto(self, rng: np.random.Generator) -> Plan:
        *faster, general = self.preferred()
        for sampler in faster:
            with contextlib.suppress(Unsuitable):
                return self._ready(sampler, rng)
        return self._ready(general, rng)

    def failed_at(self, sampler: Sampler, draws: Draws) -> list[str]:
        """The names of the claims that this sampler rested on, and that fail at its draws."""
        return [claim.name for claim in self.definition.claims.learn_from(draws)]

    def forget(self) -> None:
        """Drop the modes and all else that rested on a claim which has since failed."""
        for name in vars(self).keys() - {"definition"}:
            del vars(self)[name]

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

    def untuned(self) -> Target:
        """The posterior of every site in the family's coordinates, before `search` tunes them."""
        return self.definition.plain_target()

    def search(self, rng: np.random.Generator) -> tuple[Target, list[Mode]]:
        """`untuned`, with the constants of its coordinates set, and its modes."""
        target = self.untuned()
        return target, find_modes(target, rng.uniform(-1, 1, (4, target.size)), rng)

    def search_warnings(self) -> list[str]:
        return mode_warnings(*self.found)

    def independence(self, rng: np.random.Generator) -> Plan:
        return independence_or_nuts(*self.found, rng)

    def nuts(self, rng: np.random.Generator) -> Sampler:
        return Nuts.around(*self.found, rng)

    def gibbs_steps(self) -> dict[str, GibbsStep]:
        """Moves that each leave the program's posterior unchanged."""
        return {}

    def with_latents(self, sampler: Sampler) -> Sampler:
        """`sampler`, or one in its place, whose draws hold every latent site."""
        return sampler

    def single_precision_serves(self) -> bool:
        """A float32 log density of 20,000 rows is off by about 0.01."""
        return self.definition.inputs.rows <= 20_000
