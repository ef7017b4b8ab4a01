"""Which sampler a block-rate model gets, and where it starts."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import ClassVar

import jax
import numpy as np

from demandzoo.kernels.approximations.modes import (
    Mode,
    constrain_each,
    differing_in,
    find_modes,
    mode_warnings,
    scatter,
    value_and_gradient_of,
)
from demandzoo.kernels.block_rate.density import Row
from demandzoo.kernels.posterior import Posterior
from demandzoo.kernels.samplers.guided import guided
from demandzoo.kernels.samplers.independence import independence_or_nuts, prepare_log_densities
from demandzoo.kernels.samplers.nuts import Nuts
from demandzoo.kernels.samplers.sampler import Plan, Sampler
from demandzoo.kernels.trees import Values
from demandzoo.models.block_rate.definition import OPTIONS, BlockRateDefinition
from demandzoo.models.block_rate.edits import concretely
from demandzoo.models.block_rate.inference import coordinates, gibbs
from demandzoo.models.block_rate.inference.probes import PROBES, BillProbes, ByBill, residuals_at
from demandzoo.models.block_rate.inference.tiled import Tiled
from demandzoo.models.block_rate.inputs.data import (
    BillData,
    distinct_places,
    take_rows,
)
from demandzoo.models.common.inference.gibbs import (
    USE_AUTO,
    GibbsStep,
    require_likelihood,
    require_paper,
)
from demandzoo.models.common.inference.sampling import Sampling
from demandzoo.models.common.programs import latent_sites
from demandzoo.models.common.target import Target
from demandzoo.models.tables.errors import DataError

_SAMPLE = 15_000
_FEW_BILLS = 150  # up to here, the exact gradient is about as cheap as an emulated one
Move = tuple[tuple[str, ...], Callable[..., tuple[Values, Row]]]
"""The sites that a sweep moves, and the sweep."""


class BlockRateSampling(Sampling):
    definition: BlockRateDefinition
    samplers: ClassVar[tuple[str, ...]] = ("independence", "guided", "nuts", "gibbs")
    options: ClassVar = {"scale_move": (True, "Use the paper's scale move, under gibbs.")}

    @property
    def data(self) -> BillData:
        return self.definition.data

    def target(self) -> Target:
        definition = self.definition
        data = self.data
        place = coordinates.in_cone if definition.log_linear else coordinates.centred
        whole = coordinates.tuned(
            Target(definition.program, definition.sites, place, data, {}),
            bend=coordinates.BLUNT,
            groups=coordinates.group_guide(data, np.arange(definition.rows)),
        )
        firsts, places = distinct_places(data)
        rows = take_rows(data, firsts)
        counts = np.bincount(places) * 1.0
        if len(counts) > 0.8 * definition.rows or definition.rows < 500:
            return self._padded(whole)
        short = dataclasses.replace(whole, data=rows, counts={"quantity": counts})
        if definition.edited:  # an edit may tell identical rows apart
            if not definition.log_linear or not definition.has_same_sites_on(rows):
                return whole
            point = np.random.default_rng(0).uniform(-0.5, 0.5, whole.size)
            one = value_and_gradient_of(whole)(point)[0]
            other = value_and_gradient_of(short)(point)[0]
            return short if abs(one - other) < 1e-10 * abs(one) else whole
        return self._padded(short)

    def _padded(self, target: Target) -> Target:
        """With bills of no weight, up to a common size."""
        count = len(target.data.free)
        rows = self.definition.padding(count)
        counts = target.counts.get("quantity", np.ones(count))
        if self.definition.edited or self.data.components is not None or jax.device_count() > 1:
            return target
        weights = {"quantity": np.pad(counts, (0, len(rows) - count))}
        return dataclasses.replace(target, data=take_rows(target.data, rows), counts=weights)

    def _tiled(self, target: Target) -> Posterior:
        plain = not self.definition.edited and jax.device_count() == 1
        large = len(target.data.free) > 3 * _SAMPLE and jax.default_backend() == "cpu"
        return Tiled.of(target) if plain and large and self.data.components is None else target

    def search(self, rng: np.random.Generator) -> tuple[Target, list[Mode]]:
        target = self.target()
        starts = list(map(target.join, coordinates.starts(self.data)))
        if len(target.data.free) > 3 * _SAMPLE and not self.definition.edited:
            # Find the modes on a sample first.
            rows = rng.choice(self.definition.rows, _SAMPLE, replace=False)
            sample = target.on(take_rows(self.data, rows))
            sample, rough = coordinates.sharpened(
                sample, coordinates.in_order(sample, find_modes(sample, starts, rng))
            )
            bend = sample.tuning["bend"] * (_SAMPLE / self.definition.rows) ** 0.5
            target = coordinates.bent(target, bend)
            return target, find_modes(
                self._tiled(target), [mode.position for mode in rough], rng, root=rough[0].root
            )
        modes = coordinates.in_order(target, find_modes(target, starts, rng))
        return coordinates.sharpened(target, modes)

    def _rival_modes(self, target: Posterior, modes: list[Mode]) -> list[str]:
        """A mixture's spare components have many modes. They matter if the answer differs."""
        scalars = [site.name for site in self.definition.sites if not site.shape]
        if self.data.components is not None and "price_elasticity" in scalars:
            modes = differing_in(target, modes, "price_elasticity")
        return mode_warnings(target, modes)

    def search_warnings(self) -> list[str]:
        return self._rival_modes(*self.found)

    def _can_be_guided(self) -> bool:
        """Whether there is a mixture, on many bills, whose program also runs on a few of them."""
        if self.data.components is None or self.definition.rows <= _FEW_BILLS:
            return False
        if not self.definition.edited:
            return True
        reading = self.definition.trace(self.definition.probe()).get("quantity", {}).get("fn")
        if any(getattr(reading, part, None) is None for part in ("mixture", "zero_share")):
            return False
        return self.definition.has_same_sites_on(take_rows(self.data, np.arange(PROBES)))

    def auto(self, rng: np.random.Generator) -> Plan:
        plain = self.data.components is None and self.data.group is None
        if plain and self.definition.rows <= _SAMPLE and "found" not in vars(self):
            prepare_log_densities(target := self.target(), target.size)
        target, modes = self.found
        if self.data.components is None:
            tiled = self._tiled(target)
            return independence_or_nuts(tiled, modes, rng, costly=tiled is not target)
        if self._can_be_guided():
            by_bill = ByBill(target)
            probes = BillProbes.of(target, residuals_at(target, modes[0]), by_bill.unit_counts)
            if sampler := guided(by_bill, probes, modes, rng):
                return Plan(sampler, [])
        return Plan(self.nuts(rng), [])

    def nuts(self, rng: np.random.Generator) -> Sampler:
        sampler = Nuts.around(*self.found, rng)
        return (
            sampler if self.data.components is None else dataclasses.replace(sampler, accept=0.97)
        )

    def heaviest_mode(self) -> tuple[Posterior, Mode]:
        """A check needs no sampler, so it can do with a shorter search."""
        if "found" in vars(self) or self.definition.rows > 3 * _SAMPLE:
            return self.found[0], self.found[1][0]
        target = self.target()
        count = 4 if self.data.components is None else 2
        starts = map(target.join, itertools.islice(coordinates.starts(self.data), count))
        return target, find_modes(target, starts, np.random.default_rng(0))[0]

    def beyond_the_paper(self) -> list[str]:
        """What the paper's sampler has no step for."""
        fields = {f"`{key}`": field for key, field in OPTIONS.items()}
        fields |= {"`days`": "log_length", "prices that fall": "falls"}
        return [name for name, field in fields.items() if getattr(self.data, field) is not None]

    def _require_paper_sites(self, who: str) -> None:
        """Those of the likelihood must be there, in their shapes, before it can be compared."""
        if extras := self.beyond_the_paper():
            raise DataError(f"The paper's sampler has no step for {extras[0]}. {USE_AUTO}")
        ours = [site[:2] for site in self.definition.sites]
        for name, shape, *_ in latent_sites(self.definition.shipped, self.data):
            if (name, shape) not in ours and name != "effect_covariance":
                raise DataError(f"{who} needs the site '{name}', of shape {shape}. {USE_AUTO}")

    def gibbs(self, rng: np.random.Generator, **options: bool) -> Sampler:
        self._require_paper_sites("sampler='gibbs'")
        starts = functools.cache(lambda: scatter(*self.found, rng))
        require_paper(
            self.definition,
            gibbs.families(self.data),
            ["quantity"],
            (),
            lambda: constrain_each(self.found[0], starts()),
        )
        return gibbs.Gibbs(self.found[0], starts(), **options).on(self.data)

    def moves(self, wary: bool) -> dict[str, Move]:
        names = tuple(gibbs.families(self.data))
        sweep = functools.partial(gibbs.sweep, wary=wary)
        moves: dict[str, Move] = {n: ((n,), functools.partial(sweep, names=(n,))) for n in names}
        moves["scale"] = names, functools.partial(sweep, names=(), scale_move=True)
        moves["sweep"] = names, functools.partial(sweep, names=names, scale_move=True)
        return moves

    def gibbs_steps(self) -> dict[str, GibbsStep]:
        definition = self.definition
        who = "`gibbs_steps`"
        if self.beyond_the_paper():
            return {}
        if definition.edited:
            with concretely():
                self._require_paper_sites(who)
                require_likelihood(definition, ["quantity"], definition.probe(), who)
                require_likelihood(definition, ["quantity"], jax.device_put(self.start()), who)
        moves = self.moves(wary=definition.edited or isinstance(definition.priors, dict))
        return {
            name: gibbs.as_step(*move, definition.program, self.data)
            for name, move in moves.items()
        }
