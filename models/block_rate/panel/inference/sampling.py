"""Which sampler a panel gets, and where it starts."""

import dataclasses
import functools
import itertools
from typing import ClassVar

import numpy as np
import pandas as pd

from demandzoo.kernels.approximations.modes import Mode, constrain_each, scatter
from demandzoo.kernels.cores import numerics
from demandzoo.kernels.posterior import Posterior
from demandzoo.kernels.samplers.sampler import Plan, Sampler
from demandzoo.models.block_rate.inference.absorbing import by_regression
from demandzoo.models.block_rate.inference.coordinates import (
    INITIAL_BEND,
    absorbed_last,
    group_means,
    with_tuning,
)
from demandzoo.models.block_rate.inference.emulator_features import BillProbes, residuals_at
from demandzoo.models.block_rate.inference.sampling import BlockRateSampling, Move
from demandzoo.models.block_rate.inference.table.posterior import Found, Tabulated, Tabulation
from demandzoo.models.block_rate.panel import claims
from demandzoo.models.block_rate.panel.definition import PanelDefinition
from demandzoo.models.block_rate.panel.inference import coordinates, gibbs, lattice
from demandzoo.models.block_rate.panel.inference.blocked import Blocked, stochastic_em
from demandzoo.models.block_rate.panel.inference.pseudo_observations import (
    initial_pseudo_observations,
)
from demandzoo.models.block_rate.panel.inference.windows import Households, lattice_is_slower
from demandzoo.models.block_rate.panel.inputs.data import EFFECT, Panel, one_shift_each
from demandzoo.models.common.inference.gibbs import (
    USE_AUTO,
    added_sites,
)
from demandzoo.models.common.target import Target
from demandzoo.models.tables.errors import Unsuitable


def _hiding(sampler: Sampler, sites: tuple[str, ...]) -> Sampler:
    """The same sampler, whose draws leave out these sites."""
    target = dataclasses.replace(sampler.target, hidden=sites)
    return dataclasses.replace(sampler, target=target)  # type: ignore[type-var]


def _with_free_effects(target: Target) -> Target:
    """Every site in one vector, with the standardised effects last."""
    tuning = dict(target.tuning)
    held = tuning.pop("held")
    sites = (*target.sites[:-1], target.sites[-1]._replace(free_shape=held.shape))
    return dataclasses.replace(target, sites=sites, tuning=tuning, hidden=())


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

    @property
    def keeps_to_cone(self) -> bool:
        return not self.data.kind.random_choice and super().keeps_to_cone

    def target(self) -> Target:
        """The parameters' posterior, with the standardised effects held at arbitrary values."""
        definition = self.definition
        data = self.data
        definition.require_effects()
        parameters = [site for site in definition.sites if site.name != EFFECT]
        effects = next(site for site in definition.sites if site.name == EFFECT)
        transform = coordinates.in_cone if self.keeps_to_cone else coordinates.centred
        sites = (*absorbed_last(parameters), effects._replace(free_shape=(0,)))
        return with_tuning(
            Target(definition.program, sites, transform, data, {}, hidden=(EFFECT,)),
            bend=INITIAL_BEND * min(1.0, 4 / definition.rows**0.5),
            stand_in=initial_pseudo_observations(data),
            groups=group_means(data, data.household),
            absorbing=by_regression(data, data.household),
            frame=coordinates.covariance_frame(data),
            held=np.random.default_rng(0).normal(size=effects.shape),
        )

    def _starts(self, target: Target, count: int | None = None) -> list[np.ndarray]:
        return [
            target.join(start)
            for start in itertools.islice(coordinates.starting_values(self.data), count)
        ]

    @functools.cached_property
    def _given_effects(self) -> tuple[Target, list[Mode]]:
        target = self.target()
        rng = np.random.default_rng(0)
        target, mode = stochastic_em(
            target, self._starts(target, 3 if len(self.data.free) < 30_000 else 1), rng
        )
        return target, [mode]

    def untuned(self) -> Target:
        return _with_free_effects(self.target())

    def search(self, rng: np.random.Generator) -> tuple[Target, list[Mode]]:
        target, [mode] = self._given_effects
        position = np.append(mode.position, target.tuning["held"])
        return _with_free_effects(target), [mode._replace(position=position)]

    def search_warnings(self) -> list[str]:
        return []

    def _tabulation(self, whatever_the_cost: bool = False) -> Tabulation | None:
        data = self.data
        pays = whatever_the_cost or lattice_is_slower(data)
        if not (pays and self.definition.can_be_tabulated):
            return None
        return Tabulation(coordinates.without_effects(self.target()), Households, data.household)

    def preferred(self) -> list[str]:
        return [self.settings.sampler, "blocked-nuts", "nuts"]

    def _on_lattice(
        self, starts: int, rng: np.random.Generator
    ) -> tuple[lattice.Lattice, list[Mode]] | None:
        target = self.target()
        return lattice.search(self.definition.on_padded(target), self._starts(target, starts), rng)

    def _integrated(
        self, sampler: str, rng: np.random.Generator
    ) -> tuple[lattice.Lattice | Tabulated, list[Mode]]:
        """The posterior with the household effects integrated out, and its modes.

        The lattice serves small panels. A table serves large ones, and those where it is too noisy.
        """
        if not one_shift_each(self.data):
            raise Unsuitable(
                f"sampler={sampler!r} needs each household's effects to move all of its bills "
                f"alike: no `serial`, and no `varying` term that changes over time. {USE_AUTO}"
            )
        self.require(sampler, *claims.INTEGRABLE)
        if self.tabulated is None:
            if on_lattice := self._on_lattice(self.settings.panel_starts, rng):
                return on_lattice
            if tabulation := self._tabulation(whatever_the_cost=True):
                self.tabulated = self._first_table(tabulation)
        if self.tabulated is None:
            raise Unsuitable(
                f"sampler={sampler!r} could not integrate the household effects out. {USE_AUTO}"
            )
        return self.tabulated.posterior, self.tabulated.modes

    def _first_table(self, tabulation: Tabulation, count: int | None = None) -> Found | None:
        return super()._first_table(tabulation, self.settings.panel_starts)

    def independence(self, rng: np.random.Generator) -> Plan:
        integrated, modes = self._integrated("independence", rng)
        plan = self._independence(integrated, modes, rng, costly=isinstance(integrated, Tabulated))
        return plan._replace(warnings=self._rival_modes(integrated, modes))

    def _probes(self, target: Target, mode: Mode) -> BillProbes:
        residuals = pd.Series(residuals_at(target, mode)).where(self.data.quantity > 0)
        residuals -= residuals.groupby(self.data.household).transform("median")
        counts = np.ones(self.definition.rows)
        return BillProbes.of(target, residuals.to_numpy(), counts, pinned=True)

    def guided(self, rng: np.random.Generator) -> Plan:
        self._require_mixture()
        integrated, modes = self._integrated("guided", rng)
        plan = self._guided(integrated, modes, rng)
        return plan._replace(warnings=self._rival_modes(integrated, modes))

    def blocked_nuts(self, rng: np.random.Generator) -> Sampler:
        self.definition.require_effects()
        self.require("blocked-nuts", *claims.SEPARABLE)
        return Blocked.around(*self._given_effects, rng)

    def modes_for_checks(self) -> tuple[Posterior, list[Mode]]:
        if found := vars(self).get("tabulated"):
            return found.posterior.inner, found.modes
        if not self.definition.is_integrable:
            return self._given_effects
        count = self.settings.panel_check_starts
        if tabulation := self._tabulation():
            return self._tabulated_modes(tabulation, count)
        if on_lattice := self._on_lattice(count, np.random.default_rng(0)):
            return on_lattice
        if tabulation := self._tabulation(whatever_the_cost=True):
            return self._tabulated_modes(tabulation, count)
        return self._given_effects

    def nuts(self, rng: np.random.Generator) -> Sampler:
        """The effects are left out of the draws where the questions can draw them again."""
        sampler = super().nuts(rng)
        separable = self.definition.claims.holds(*claims.SEPARABLE)
        return _hiding(sampler, (EFFECT,)) if separable else sampler

    def with_latents(self, sampler: Sampler) -> Sampler:
        """A sampler that has integrated the effects out gives way to one that holds them."""
        if not isinstance(sampler.target, Target):
            with numerics():
                sampler = Blocked.around(*self._given_effects, np.random.default_rng(0))
        return _hiding(sampler, ())

    def beyond_the_paper(self) -> list[str]:
        options = super().beyond_the_paper()
        return ["'autocorrelation'", *options] if self.data.kind.serial else options

    def moves(self, conjugate: bool) -> dict[str, Move]:
        sites = [site.name for site in self.definition.sites]
        names = tuple(name for name in (EFFECT, *gibbs.families(self.data)) if name in sites)
        sweep = functools.partial(gibbs.sweep, conjugate=conjugate)
        moves: dict[str, Move] = {n: ((n,), functools.partial(sweep, names=(n,))) for n in names}
        moves["sweep"] = names, functools.partial(sweep, names=names)
        return moves

    def gibbs(self, rng: np.random.Generator, **options: bool) -> Sampler:
        definition = self.definition
        self._require_papers_likelihood("sampler='gibbs'")
        added_sites(definition, [EFFECT, *gibbs.families(self.data)])
        self.require("gibbs", *claims.SEPARABLE)
        target, modes = self._given_effects
        everything = dataclasses.replace(target, hidden=())
        values = constrain_each(everything, scatter(target, modes, rng)[:8])
        starts = {site.name: values[site.name] for site in definition.sites}
        papers_priors = definition.is_shipped and definition.priors == "paper"
        relative = papers_priors and not self.data.kind.fixed_effects
        return gibbs.Gibbs(target, starts, relative, conjugate=definition.is_shipped)
