"""Which sampler a panel gets, and where it starts."""

import dataclasses
import functools
import itertools
from typing import ClassVar

import jax
import numpy as np
import pandas as pd

from demandzoo.kernels.approximations.modes import Mode, constrain_each, find_modes, scatter
from demandzoo.kernels.cores import numerics
from demandzoo.kernels.posterior import Posterior
from demandzoo.kernels.samplers.guided import guided
from demandzoo.kernels.samplers.independence import independence_or_nuts
from demandzoo.kernels.samplers.sampler import Plan, Sampler
from demandzoo.kernels.trees import Values
from demandzoo.models.block_rate.inference.coordinates import BLUNT, group_guide, tuned
from demandzoo.models.block_rate.inference.probes import BillProbes, residuals_at
from demandzoo.models.block_rate.inference.sampling import BlockRateSampling, Move
from demandzoo.models.block_rate.inputs.data import distinct_places
from demandzoo.models.block_rate.panel.definition import PanelDefinition
from demandzoo.models.block_rate.panel.inference import coordinates, gibbs, lattice, quadrature
from demandzoo.models.block_rate.panel.inference.blocked import Blocked, settle
from demandzoo.models.block_rate.panel.inputs.data import EFFECT, Panel
from demandzoo.models.common.inference.gibbs import (
    USE_AUTO,
    require_paper,
)
from demandzoo.models.common.target import Target
from demandzoo.models.tables.errors import DataError


def _hiding(sampler: Sampler, sites: tuple[str, ...]) -> Sampler:
    """The same sampler, whose draws leave out these sites."""
    target = dataclasses.replace(sampler.target, hidden=sites)
    return dataclasses.replace(sampler, target=target)  # type: ignore[type-var]


class PanelSampling(BlockRateSampling):
    definition: PanelDefinition
    samplers: ClassVar[tuple[str, ...]] = (
        "independence",
        "guided",
        "blocked-nuts",
        "nuts",
        "gibbs",
    )
    options: ClassVar = {}

    @property
    def data(self) -> Panel:
        return self.definition.data

    def plan(self, sampler: str, rng: np.random.Generator, **options: bool) -> Plan:
        with numerics():
            self.definition.require_separable()
        return super().plan(sampler, rng, **options)

    def target(self) -> Target:
        definition = self.definition
        data = self.data
        definition.require_effects()
        rest = [site for site in definition.sites if site.name != EFFECT]
        held = next(site for site in definition.sites if site.name == EFFECT)
        cone = definition.log_linear and not data.kind.random_choice
        place = coordinates.in_cone if cone else coordinates.centred
        sites = (*rest, held._replace(free_shape=(0,)))
        return tuned(
            Target(definition.program, sites, place, data, {}, hidden=(EFFECT,)),
            bend=BLUNT * min(1.0, 4 / definition.rows**0.5),
            stand_in=coordinates.first_stand_in(data),
            groups=group_guide(data, data.household),
            frame=coordinates.covariance_frame(data),
            held=np.random.default_rng(0).normal(size=held.shape),
        )

    def _starts(self, target: Target, count: int) -> list[np.ndarray]:
        return [
            target.join(start) for start in itertools.islice(coordinates.starts(self.data), count)
        ]

    @functools.cached_property
    def _given_effects(self) -> tuple[Target, list[Mode]]:
        target = self.target()
        rng = np.random.default_rng(0)
        target, mode = settle(
            target, self._starts(target, 3 if len(self.data.free) < 30_000 else 1), rng
        )
        return target, [mode]

    def search(self, rng: np.random.Generator) -> tuple[Target, list[Mode]]:
        """Every site in one vector, with the standardised effects last."""
        target, [mode] = self._given_effects
        tuning = dict(target.tuning)
        held = tuning.pop("held")
        sites = (*target.sites[:-1], target.sites[-1]._replace(free_shape=held.shape))
        whole = dataclasses.replace(target, sites=sites, tuning=tuning, hidden=())
        return whole, [mode._replace(position=np.append(mode.position, held))]

    def search_warnings(self) -> list[str]:
        return []

    def _integrable(self) -> bool:
        return self.definition.plain_effects and bool(lattice.one_shift_each(self.data))

    def _suits_a_grid(self) -> bool:
        data = self.data
        return len(data.loading) == 1 and len(distinct_places(data)[0]) < len(data.free) / 15

    def auto(self, rng: np.random.Generator) -> Plan:
        if self._integrable():
            target = self.target()
            starts = self._starts(target, 6 if self.data.components is None else 2)
            on_grid = quadrature.integrate(target, starts, rng) if self._suits_a_grid() else None
            searched = on_grid or lattice.integrate(target, starts, rng)
            if searched and (plan := self._without_effects(target, searched[0], searched[1], rng)):
                return plan._replace(warnings=self._rival_modes(*searched))
        return Plan(Blocked.around(*self._given_effects, rng), [])

    def _without_effects(
        self,
        target: Target,
        integrated: lattice.Lattice | quadrature.Integrated,
        modes: list[Mode],
        rng: np.random.Generator,
    ) -> Plan | None:
        if self.data.components is None:
            return independence_or_nuts(integrated, modes, rng, target.size)
        target = coordinates.without_effects(target)
        residuals = pd.Series(residuals_at(target, modes[0])).where(self.data.quantity > 0)
        residuals -= residuals.groupby(self.data.household).transform("median")
        probes = BillProbes.of(
            target, residuals.to_numpy(), np.ones(self.definition.rows), pinned=True
        )
        sampler = guided(integrated, probes, modes, rng)
        return Plan(sampler, []) if sampler else None

    def heaviest_mode(self) -> tuple[Posterior, Mode]:
        if not self._integrable():
            return self._given_effects[0], self._given_effects[1][0]
        target = self.target()
        rng = np.random.default_rng(0)
        starts = self._starts(target, 3 if self.data.components is None else 1)
        if self._suits_a_grid():
            grid = quadrature.Integrated.of(target)
            return grid, find_modes(grid, starts, rng)[0]
        coarse, modes = lattice.first_search(target, starts, rng)
        return coarse, modes[0]

    def nuts(self, rng: np.random.Generator) -> Sampler:
        return _hiding(super().nuts(rng), (EFFECT,))

    def with_latents(self, sampler: Sampler) -> Sampler:
        """A sampler that has integrated the effects out gives way to one that holds them."""
        if not isinstance(sampler.target, Target):
            with numerics():
                sampler = Blocked.around(*self._given_effects, np.random.default_rng(0))
        return _hiding(sampler, ())

    def beyond_the_paper(self) -> list[str]:
        return ["'autocorrelation'"] * self.data.kind.serial + super().beyond_the_paper()

    def moves(self, wary: bool) -> dict[str, Move]:
        sites = [site.name for site in self.definition.sites]
        names = tuple(name for name in (EFFECT, *gibbs.families(self.data)) if name in sites)
        sweep = functools.partial(gibbs.sweep, wary=wary)
        moves: dict[str, Move] = {n: ((n,), functools.partial(sweep, names=(n,))) for n in names}
        moves["sweep"] = names, functools.partial(sweep, names=names)
        return moves

    def gibbs(self, rng: np.random.Generator, **options: bool) -> Sampler:
        definition = self.definition
        kind = self.data.kind
        self._require_paper_sites("sampler='gibbs'")

        @functools.cache
        def starts() -> Values:
            target, modes = self._given_effects
            everything = dataclasses.replace(target, hidden=("effect_sd",))
            return jax.device_get(constrain_each(everything, scatter(target, modes, rng)[:8]))

        require_paper(definition, gibbs.families(self.data), ["quantity"], [EFFECT], starts)
        if definition.edited or isinstance(definition.priors, dict):
            law = definition.trace({name: x[0] for name, x in starts().items()})[EFFECT]["fn"]
            if np.any(law.mean):
                raise DataError(f"sampler='gibbs' needs '{EFFECT}' to have mean zero. {USE_AUTO}")
        relative = definition.priors == "paper" and not kind.fixed_effects and not definition.edited
        return gibbs.Gibbs(self._given_effects[0], starts(), relative)
