"""Which sampler a block-rate model gets, and where it starts."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np

from demandzoo.kernels.approximations.modes import (
    Mode,
    find_modes,
    mode_warnings,
    scatter,
)
from demandzoo.kernels.block_rate.demand import Row
from demandzoo.kernels.cores import numerics
from demandzoo.kernels.posterior import Posterior
from demandzoo.kernels.samplers.guided import Guided, guided
from demandzoo.kernels.samplers.independence import independence_or_nuts, prepare_log_densities
from demandzoo.kernels.samplers.nuts import Nuts
from demandzoo.kernels.samplers.sampler import Plan, Sampler
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws
from demandzoo.models.block_rate import claims
from demandzoo.models.block_rate.definition import BlockRateDefinition
from demandzoo.models.block_rate.heterogeneity import SamplerSettings, heterogeneity_of
from demandzoo.models.block_rate.inference import coordinates, gibbs
from demandzoo.models.block_rate.inference.absorbing import by_regression
from demandzoo.models.block_rate.inference.emulator_features import BillProbes, ByBill, residuals_at
from demandzoo.models.block_rate.inference.search import (
    inner_target,
    relabelled,
    starting_values,
    with_narrow_bend,
    with_other_answers,
    with_standard_effects,
)
from demandzoo.models.block_rate.inference.table.costs import table_pays
from demandzoo.models.block_rate.inference.table.likelihood import Bills
from demandzoo.models.block_rate.inference.table.posterior import Found, Tabulated, Tabulation
from demandzoo.models.block_rate.inference.tiled import Tiled
from demandzoo.models.block_rate.inputs.data import (
    BillData,
    distinct_bills,
    take_rows,
)
from demandzoo.models.block_rate.tariff_shapes import tariff_shape
from demandzoo.models.common.inference.gibbs import (
    USE_AUTO,
    GibbsStep,
    added_sites,
    require_claim,
    shipped_likelihood,
)
from demandzoo.models.common.inference.sampling import Sampling
from demandzoo.models.common.target import Target
from demandzoo.models.tables.errors import Unsuitable

_SEARCH_SAMPLE = 15_000  # bills on which a large table's modes are first found
Move = tuple[tuple[str, ...], Callable[..., tuple[Values, Row]]]
"""The sites that a sweep moves, and the sweep."""


def _reads_a_table(sampler: Sampler) -> bool:
    return isinstance(getattr(sampler.target, "target", sampler.target), Tabulated)


class BlockRateSampling(Sampling):
    definition: BlockRateDefinition
    samplers: ClassVar[tuple[str, ...]] = ("independence", "guided", "nuts", "gibbs")
    options: ClassVar = {"scale_move": (True, "Use the paper's scale move, under gibbs.")}

    @property
    def data(self) -> BillData:
        return self.definition.data

    @property
    def settings(self) -> SamplerSettings:
        return heterogeneity_of(self.data).settings

    @property
    def keeps_to_cone(self) -> bool:
        """Whether the elasticities are confined to the paper's region of separability."""
        return self.definition.claims.holds(claims.SEPARABILITY_IS_A_CONE)

    def target(self) -> Target:
        """The posterior in our coordinates, on the distinct bills where many are equal."""
        definition = self.definition
        data = self.data
        transform = coordinates.in_cone if self.keeps_to_cone else coordinates.centred
        sites = coordinates.absorbed_last(definition.sites)
        whole = coordinates.with_tuning(
            Target(definition.program, sites, transform, data, {}),
            bend=coordinates.INITIAL_BEND,
            groups=coordinates.group_means(data, np.arange(definition.rows)),
            absorbing=by_regression(data, np.arange(definition.rows)),
        )
        if not definition.takes_any_rows:
            return whole
        firsts, places = distinct_bills(data)
        if len(firsts) > 0.8 * definition.rows or definition.rows < 500:
            return self._padded(whole)
        counts = {"quantity": np.bincount(places) * 1.0}
        return self._padded(dataclasses.replace(whole, data=take_rows(data, firsts), counts=counts))

    def untuned(self) -> Target:
        return self.target()

    def _padded(self, target: Target) -> Target:
        """The target with bills of no weight added, up to a size that shares compilations."""
        if not self.settings.pads_bills or jax.device_count() > 1:
            return target
        count = len(target.data.free)
        rows = self.definition.filling(count)
        counts = target.counts.get("quantity", np.ones(count))
        weights = {"quantity": np.pad(counts, (0, len(rows) - count))}
        return dataclasses.replace(target, data=take_rows(target.data, rows), counts=weights)

    def _is_large(self, target: Target) -> bool:
        """Whether it pays, and is valid, to work on a part of the bills at a time."""
        return len(target.data.free) > 3 * _SEARCH_SAMPLE and self.definition.takes_any_rows

    def _tiled(self, target: Target) -> Posterior:
        one_cpu = jax.device_count() == 1 and jax.default_backend() == "cpu"
        return Tiled.of(target) if one_cpu and self._is_large(target) else target

    def _starts(self, target: Target, count: int | None = None) -> list[np.ndarray]:
        return list(map(target.join, itertools.islice(starting_values(self.data), count)))

    def _tabulation(self) -> Tabulation | None:
        """How to tabulate the likelihood, if that pays and is valid."""
        data = self.data
        distinct = len(distinct_bills(data)[0])
        if not (table_pays(data, distinct, integrating=False) and self.definition.can_be_tabulated):
            return None
        return Tabulation(self.target().on(data), Bills, np.arange(self.definition.rows))

    def _first_table(self, tabulation: Tabulation, count: int | None = None) -> Found | None:
        starts = self._starts(tabulation.target, count)
        with numerics():
            return tabulation.accurate(starts, self.definition.claims, np.random.default_rng(0))

    @functools.cached_property
    def tabulated(self) -> Found | None:
        """The posterior under an accurate table, and its modes, if there is to be a table."""
        tabulation = self._tabulation()
        return tabulation and self._first_table(tabulation)

    def failed_at(self, sampler: Sampler, draws: Draws) -> list[str]:
        failed = super().failed_at(sampler, draws)
        if failed or not _reads_a_table(sampler) or self.tabulated is None:
            return failed
        return self.tabulated.failed_at(draws, self.definition.claims)

    def search(self, rng: np.random.Generator) -> tuple[Target, list[Mode]]:
        target = self.target()
        if found := self.tabulated:
            return dataclasses.replace(target, tuning=found.posterior.inner.tuning), found.modes
        starts = self._starts(target)
        if self._is_large(target):
            # Find the modes on a sample first.
            rows = rng.choice(self.definition.rows, _SEARCH_SAMPLE, replace=False)
            sample = target.on(take_rows(self.data, rows))
            sample, rough = with_narrow_bend(
                sample, relabelled(sample, find_modes(sample, starts, rng))
            )
            bend = sample.tuning["bend"] * (_SEARCH_SAMPLE / self.definition.rows) ** 0.5
            target = coordinates.with_tuning(target, bend=np.float64(bend))
            return target, find_modes(
                self._tiled(target), [mode.position for mode in rough], rng, root=rough[0].root
            )
        modes = relabelled(target, find_modes(target, starts, rng))
        return with_narrow_bend(target, modes)

    def _rival_modes(self, target: Posterior, modes: list[Mode]) -> list[str]:
        """Warnings of other modes that have comparable mass and give another answer."""
        return mode_warnings(target, with_other_answers(target, modes))

    def search_warnings(self) -> list[str]:
        return self._rival_modes(*self.found)

    def preferred(self) -> list[str]:
        if self.definition.rows <= self.settings.few_bills:
            return ["nuts"]
        return [self.settings.sampler, "nuts"]

    def independence(self, rng: np.random.Generator) -> Plan:
        if found := self.tabulated:
            return self._independence(found.posterior, found.modes, rng, costly=True)
        plain = self.data.group is None and self.data.absorbed is None
        if plain and self.definition.rows <= _SEARCH_SAMPLE and "found" not in vars(self):
            target = self.target()
            prepare_log_densities(target, target.size)
        target, modes = self.found
        tiled = self._tiled(target)
        return self._independence(tiled, modes, rng, costly=tiled is not target)

    @staticmethod
    def _independence(
        posterior: Posterior, modes: list[Mode], rng: np.random.Generator, costly: bool
    ) -> Plan:
        posterior, modes = with_standard_effects(posterior, modes)
        return independence_or_nuts(posterior, modes, rng, len(modes[0].root), costly)

    def _require_mixture(self) -> None:
        if self.settings.sampler != "guided":
            raise Unsuitable(f"sampler='guided' is for heterogeneity=\"mixture\". {USE_AUTO}")
        self.require("guided", claims.MIXTURE_CAN_BE_EMULATED)

    def _probes(self, target: Target, mode: Mode) -> BillProbes:
        return BillProbes.of(target, residuals_at(target, mode), ByBill(target).unit_counts)

    def _guided(self, posterior: Any, modes: list[Mode], rng: np.random.Generator) -> Plan:
        """`posterior` has its likelihood unit by unit. NUTS stands in only if that is a table."""
        posterior, modes = with_standard_effects(posterior, modes)
        target = posterior.inner
        # Beside a table, 30 steps cost little. More would only follow spare components along long,
        # thin ridges that no answer depends on.
        steps = (30, 30) if isinstance(posterior, Tabulated) else (6, 150)
        if sampler := guided(posterior, self._probes(target, modes[0]), modes, steps, rng):
            return Plan(sampler, [])
        if isinstance(posterior, Tabulated):
            return Plan(self._nuts_on(posterior, modes, rng), [])
        raise Unsuitable(f"sampler='guided' could not emulate this likelihood. {USE_AUTO}")

    def guided(self, rng: np.random.Generator) -> Plan:
        self._require_mixture()
        target, modes = self.found
        return self._guided(
            self.tabulated.posterior if self.tabulated else ByBill(target), modes, rng
        )

    def _nuts_on(self, posterior: Posterior, modes: list[Mode], rng: np.random.Generator) -> Nuts:
        return dataclasses.replace(Nuts.around(posterior, modes, rng), **self.settings.nuts_options)

    def with_latents(self, sampler: Sampler) -> Sampler:
        """No one would test a table at a kernel's draws, so it runs the program's own density."""
        if not _reads_a_table(sampler):
            return sampler
        if isinstance(sampler, Guided):
            return dataclasses.replace(sampler, target=ByBill(inner_target(sampler.target)))
        return sampler.on(self.data)

    def nuts(self, rng: np.random.Generator) -> Sampler:
        return self._nuts_on(*self.found, rng)

    def modes_for_checks(self) -> tuple[Posterior, list[Mode]]:
        """The modes, heaviest first. A check needs no sampler, so a shorter search will do."""
        if "found" in vars(self):
            return self.found
        if tabulation := self._tabulation():
            return self._tabulated_modes(tabulation, self.settings.check_starts)
        if self.definition.rows > 3 * _SEARCH_SAMPLE:
            return self.found
        target = self.target()
        starts = self._starts(target, self.settings.check_starts)
        return target, find_modes(target, starts, np.random.default_rng(0))

    def _tabulated_modes(self, tabulation: Tabulation, count: int) -> tuple[Posterior, list[Mode]]:
        found = tabulation.peak(self._starts(tabulation.target, count), np.random.default_rng(0))
        return found.posterior.inner, found.modes

    def beyond_the_paper(self) -> list[str]:
        """The options in use that the paper's sampler has no step for."""
        data = self.data
        options = list(heterogeneity_of(data).beyond_the_paper)
        fields = {
            "`groups`": data.group,
            "`days`": data.log_length,
            "`elasticity_by`": data.level,
            "`absorb`": data.absorbed,
            "`perception`": data.perception,
        }
        options += [option for option, field in fields.items() if field is not None]
        return [*options, *tariff_shape(data).beyond_the_paper]

    def _require_papers_likelihood(self, who: str) -> None:
        if extras := self.beyond_the_paper():
            raise Unsuitable(f"The paper's sampler has no step for {extras[0]}. {USE_AUTO}")
        added_sites(self.definition, gibbs.families(self.data), who)
        require_claim(self.definition, shipped_likelihood(["quantity"]), who)

    def gibbs(self, rng: np.random.Generator, **options: bool) -> Sampler:
        self._require_papers_likelihood("sampler='gibbs'")
        target, modes = self.found
        starts = scatter(target, modes, rng)
        conjugate = self.definition.is_shipped
        return gibbs.Gibbs(target, starts, options["scale_move"], conjugate).on(self.data)

    def moves(self, conjugate: bool) -> dict[str, Move]:
        """The paper's moves by name. `conjugate` says that the priors are known to be so."""
        names = tuple(gibbs.families(self.data))
        sweep = functools.partial(gibbs.sweep, conjugate=conjugate)
        moves: dict[str, Move] = {n: ((n,), functools.partial(sweep, names=(n,))) for n in names}
        moves["scale"] = names, functools.partial(sweep, names=(), scale_move=True)
        moves["sweep"] = names, functools.partial(sweep, names=names, scale_move=True)
        return moves

    def gibbs_steps(self) -> dict[str, GibbsStep]:
        definition = self.definition
        if self.beyond_the_paper():
            return {}
        self._require_papers_likelihood("`gibbs_steps`")
        return {
            name: gibbs.as_step(*move, definition.program, self.data)
            for name, move in self.moves(conjugate=definition.is_shipped).items()
        }
