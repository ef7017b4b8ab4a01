"""Which sampler a translog gets, and where it starts."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from demandzoo.kernels.approximations.modes import Mode, constrain
from demandzoo.kernels.samplers.nuts import Nuts
from demandzoo.kernels.samplers.sampler import Plan, Sampler
from demandzoo.models.common.inference.gibbs import USE_AUTO, GibbsStep, added_sites, require_claim
from demandzoo.models.common.inference.sampling import Sampling
from demandzoo.models.common.programs import unconstrain
from demandzoo.models.common.surveys.cluster_coordinates import with_effects_last
from demandzoo.models.common.target import Target
from demandzoo.models.tables.errors import Unsuitable
from demandzoo.models.translog.coherency import coherency_of
from demandzoo.models.translog.definition import TranslogDefinition
from demandzoo.models.translog.inference import coordinates
from demandzoo.models.translog.inference.claims import (
    DIRECT_GAPS,
    INVERSE_WISHART,
    NORMAL_COEFFICIENTS,
    SHIPPED_BETA,
    SHIPPED_MODEL,
    SHIPPED_SHIFTS,
)
from demandzoo.models.translog.inference.gibbs import Gibbs, KnownPriors
from demandzoo.models.translog.inference.nuts import NutsWithGaps, holding, settle
from demandzoo.models.translog.inference.steps import steps_of
from demandzoo.models.translog.inputs.suitability import (
    are_too_many_rare,
    inelastic_goods,
    rare_goods,
)

_LIKELY = 3  # standard errors by which a share rises with its own price
_BEYOND_DOUBT = 6
_USE_TOBIT = (
    "Do not use these results. The data contradict virtual prices, so more draws will not help. "
    'Fit again with corners="tobit".'
)
_USE_ONE_INDEX = (
    "Do not use these results. Free slopes are hard to sample where several goods are rarely "
    'bought, and more draws seldom help. Fit again with slopes="one-index".'
)


class TranslogSampling(Sampling):
    definition: TranslogDefinition
    samplers: ClassVar[tuple[str, ...]] = ("gibbs", "nuts")

    @property
    def _holds_quantiles(self) -> bool:
        """Whether NUTS holds each gap's quantile fixed between draws, in place of its size."""
        data = self.definition.data
        suits = data.student and data.linear and not data.tobit and data.structure.is_plain
        return suits and self.definition.claims.holds(*SHIPPED_MODEL, *DIRECT_GAPS)

    @property
    def _factors_beta(self) -> bool:
        """Whether NUTS works on a factorisation that keeps β negative definite."""
        supports = {site.name: site.support for site in self.definition.sites}
        return (
            supports.get("centred_beta") == "real"
            and self.definition.data.structure.slope_groups is None
            and coherency_of(self.definition.data).bounds_beta
            and self.definition.claims.holds(SHIPPED_BETA, *DIRECT_GAPS)
        )

    def _is_contradicted(self, least_z: float) -> bool:
        """Whether the data contradict virtual prices, by that many standard errors."""
        goods = list(self.definition.inputs.goods)
        return bool(inelastic_goods(self.definition.data, goods, least_z))

    def preferred(self) -> list[str]:
        hopeless = are_too_many_rare(self.definition.data) or self._is_contradicted(_BEYOND_DOUBT)
        if hopeless:  # NUTS would take far longer to fail
            return ["gibbs", "nuts"]
        # With heavy tails, many gaps pin the coefficients, and Gibbs hardly moves.
        pinned = (self.definition.data.shares == 0).mean() > 0.25 and self._holds_quantiles
        return ["nuts"] if pinned or self._is_contradicted(_LIKELY) else ["gibbs", "nuts"]

    def gibbs(self, rng: np.random.Generator, **options: bool) -> Plan:
        definition = self.definition
        starts = [coordinates.start(definition.data, rng) for _ in range(8)]
        for claim in (*SHIPPED_MODEL, *DIRECT_GAPS):
            require_claim(definition, claim)
        if definition.data.structure.loadings is not None:
            require_claim(definition, SHIPPED_SHIFTS)
            if definition.data.grid is not None:  # coherency would then depend on the shifts
                raise Unsuitable(
                    "sampler='gibbs' cannot join coherency=\"grid\" to `clusters` or "
                    f"`budget_instruments`. {USE_AUTO}"
                )
        priors = KnownPriors(
            shipped=definition.is_shipped,
            normal_coefficients=definition.claims.holds(NORMAL_COEFFICIENTS),
            inverse_wishart=definition.claims.holds(INVERSE_WISHART),
        )
        target = definition.on_padded(definition.plain_target())
        for start in starts:
            start["gap"] = np.resize(start["gap"], len(target.data.zeros.row))
        sampler = Gibbs(
            target=dataclasses.replace(target, hidden=("gap",)),
            starts=jax.tree.map(lambda *values: np.stack(values), *starts),
            added=added_sites(definition, known=starts[0]),
            priors=priors,
        )
        if self._is_contradicted(_BEYOND_DOUBT):
            return Plan(sampler, [], remedy=_USE_TOBIT)
        if are_too_many_rare(definition.data):
            return Plan(sampler, [])
        return Plan(sampler, [], fallback=lambda: self.nuts(rng))

    def plan(self, sampler: str, rng: np.random.Generator, **options: bool) -> Plan:
        plan = super().plan(sampler, rng, **options)
        data = self.definition.data
        if data.tobit or len(rare_goods(data)) < 3 or plan.remedy == _USE_TOBIT:
            return plan
        return plan._replace(remedy=_USE_ONE_INDEX)

    def nuts(self, rng: np.random.Generator) -> Sampler:
        if self.definition.claims.holds(*DIRECT_GAPS):
            # Data that contradict the model give it a mode for each ranking of the goods' effects.
            spreads = [1.5] * 4 if self._is_contradicted(_LIKELY) else [0.3] * 2
            settled = [self._settle(rng, spread, self._holds_quantiles) for spread in spreads]
            return NutsWithGaps.around(settled, rng)
        target, [mode] = self.found
        return Nuts(target, mode.position, mode.root, np.zeros((1, len(mode.position))))

    def _settle(
        self, rng: np.random.Generator, spread: float, quantiles: bool = False
    ) -> tuple[Target, Mode]:
        """The posterior given the gaps, and a mode of it, from a start with that `spread`."""
        program = self.definition.program
        data = self.definition.data
        values = coordinates.start(data, rng, spread)
        held = values["gap"] * np.asarray(coordinates.shares_per_gap(values, data))[data.zeros.good]
        target = dataclasses.replace(self.untuned(), sites=self.definition.sites, tuning={})
        target = with_effects_last(target)
        if quantiles:
            target = dataclasses.replace(target, tuning={"quantiles": jnp.ones(())})
            held = rng.uniform(0.2, 0.8, len(held))
        target = holding(target, held)
        free = unconstrain(program, data, values)
        if not self._factors_beta:
            return settle(
                target, target.join(free), rng, redrawing=self.definition.claims.holds(*DIRECT_GAPS)
            )
        slopes = values["centred_beta"]
        for _ in range(2):  # the second time, with the goods in the order that the first one found
            factors, order = coordinates.definite_start(slopes, data)
            tuning = target.tuning | {"order": jax.device_put(order)}
            target = dataclasses.replace(target, tuning=tuning)
            position = target.join(free | {"centred_beta": factors})
            target, mode = settle(target, position, rng, redrawing=True)
            free = target.split(jax.device_put(mode.position))
            slopes = np.asarray(constrain(target, mode.position)["centred_beta"])
        return target, mode

    def untuned(self) -> Target:
        """All sites in one vector, with the log gaps last."""
        definition = self.definition
        sites = tuple(sorted(definition.sites, key=lambda site: site.name == "gap"))
        place = coordinates.definite if self._factors_beta else coordinates.plain
        tuning = {"order": np.arange(len(definition.inputs.goods))} if self._factors_beta else {}
        target = Target(definition.program, sites, place, definition.data, {}, tuning, ("gap",))
        return with_effects_last(target)

    def search(self, rng: np.random.Generator) -> tuple[Target, list[Mode]]:
        target, mode = self._settle(rng, 0.3)
        tuning = {name: value for name, value in target.tuning.items() if name != "held"}
        with_gaps = dataclasses.replace(self.untuned(), tuning=tuning)
        position = np.append(mode.position, np.log(target.tuning["held"]))[: with_gaps.size]
        return with_gaps, [mode._replace(position=position)]

    def search_warnings(self) -> list[str]:
        return []

    def with_latents(self, sampler: Sampler) -> Sampler:
        assert isinstance(sampler, Gibbs | NutsWithGaps | Nuts)
        assert isinstance(sampler.target, Target)
        return dataclasses.replace(sampler, target=dataclasses.replace(sampler.target, hidden=()))

    def gibbs_steps(self) -> dict[str, GibbsStep]:
        return steps_of(self.definition, self.start)
