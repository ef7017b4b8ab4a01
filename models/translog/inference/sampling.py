"""Which sampler a translog gets, where it starts, and the paper's moves as separate steps."""

import contextlib
import dataclasses
import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.approximations.modes import Mode, constrain
from demandzoo.kernels.cores import numerics, with_static
from demandzoo.kernels.samplers.nuts import Nuts
from demandzoo.kernels.samplers.sampler import Plan, Sampler
from demandzoo.kernels.trees import Values
from demandzoo.models.common.inference.gibbs import (
    USE_AUTO,
    GibbsStep,
    log_prior_of,
    require_likelihood,
    require_paper,
)
from demandzoo.models.common.inference.sampling import Sampling
from demandzoo.models.common.programs import Program, unconstrain
from demandzoo.models.common.target import Target
from demandzoo.models.tables.errors import DataError
from demandzoo.models.translog.definition import TranslogDefinition
from demandzoo.models.translog.distribution import law_at
from demandzoo.models.translog.inference import coordinates
from demandzoo.models.translog.inference.gibbs import (
    COEFFICIENTS,
    FAMILIES,
    Gibbs,
    Moves,
    coefficients_in,
    gap_prior,
)
from demandzoo.models.translog.inference.nuts import NutsWithGaps, holding, settle
from demandzoo.models.translog.inputs.data import Survey, inelastic_goods

_BEYOND_DOUBT = 6  # standard errors by which a share rises with its own price
_USE_TOBIT = (
    "Do not use these results. The data contradict virtual prices, so more draws will not help. "
    'Fit again with corners="tobit".'
)


def _moves(program: Program, data: Survey, values: Values, key: PRNGKeyArray) -> Moves:
    log_prior = log_prior_of(program, data, ["shares"])
    law = law_at(program, data, values)
    return Moves(program, data, log_prior, law.gaps, law.next_weights(key, law.gaps))


@with_static("program")
def _curvature(program: Program, data: Survey, values: Values) -> Array:
    moves = _moves(program, data, values, jax.random.key(0))
    return moves.conditional(values).curvature(coefficients_in(values)[0])


class TranslogSampling(Sampling):
    definition: TranslogDefinition
    samplers: ClassVar[tuple[str, ...]] = ("gibbs", "nuts")

    @functools.cached_property
    def _can_redraw(self) -> bool:
        """Whether the gaps are drawn apart from NUTS. Saved chains depend on the answer."""
        definition = self.definition
        if not (definition.has_gap_density and definition.gaps_are_flat):
            return False
        law = definition.law if definition.edited else None
        return law is None or np.allclose(law.system.log_prices, definition.data.log_prices)

    def _require_paper_likelihood(self, who: str) -> None:
        """At any values of the sites that an edit adds."""
        if not self.definition.edited:
            return
        values = self.definition.probe()
        for name, value in coordinates.start(
            self.definition.data, np.random.default_rng(0)
        ).items():
            if name not in values or values[name].shape != value.shape:
                raise DataError(f"{who} cannot follow a change to the site '{name}'. {USE_AUTO}")
        require_likelihood(self.definition, ["shares"], values, who)

    def _has_paper_likelihood(self) -> bool:
        with contextlib.suppress(DataError):
            self._require_paper_likelihood("")
            return self._can_redraw
        return False

    @property
    def _holds_quantiles(self) -> bool:
        data = self.definition.data
        return data.student and data.linear and not data.tobit and self._has_paper_likelihood()

    def _is_contradicted(self, by: float = 3) -> bool:
        return bool(inelastic_goods(self.definition.data, list(self.definition.inputs.goods), by))

    def _settle(
        self, rng: np.random.Generator, spread: float, quantiles: bool = False
    ) -> tuple[Target, Mode]:
        """The posterior given the gaps, near a mode."""
        program = self.definition.program
        sites = self.definition.sites
        data = self.definition.data
        values = coordinates.start(data, rng, spread)
        real = {site.name for site in sites if site.support == "real"}
        definite = (
            "centred_beta" in real
            and self._has_paper_likelihood()
            and coordinates.must_be_definite(data)
        )
        place = coordinates.definite if definite else coordinates.plain
        held = values["gap"] * np.asarray(coordinates.shares_per_gap(values, data))[data.zeros.good]
        target = Target(program, sites, place, data, {}, hidden=("gap",))
        if quantiles:
            target = dataclasses.replace(target, tuning={"quantiles": jnp.ones(())})
            held = rng.uniform(0.2, 0.8, len(held))
        target = holding(target, held)
        free = unconstrain(program, data, values)
        if not definite:
            return settle(target, target.join(free), rng, self._can_redraw)
        slopes = values["centred_beta"]
        for _ in range(2):  # the second time, in the order that the first one found
            factors, order = coordinates.definite_start(slopes, data)
            tuning = target.tuning | {"order": jax.device_put(order)}
            target = dataclasses.replace(target, tuning=tuning)
            position = target.join(free | {"centred_beta": factors})
            target, mode = settle(target, position, rng, redrawing=True)
            free = target.split(jax.device_put(mode.position))
            slopes = np.asarray(constrain(target, mode.position)["centred_beta"])
        return target, mode

    def search(self, rng: np.random.Generator) -> tuple[Target, list[Mode]]:
        """All sites in one vector, with the log gaps last."""
        target, mode = self._settle(rng, 0.3)
        sites = tuple(sorted(self.definition.sites, key=lambda site: site.name == "gap"))
        tuning = {name: value for name, value in target.tuning.items() if name != "held"}
        whole = dataclasses.replace(target, sites=sites, tuning=tuning)
        position = np.append(mode.position, np.log(target.tuning["held"]))[: whole.size]
        return whole, [mode._replace(position=position)]

    def search_warnings(self) -> list[str]:
        return []

    def nuts(self, rng: np.random.Generator) -> Sampler:
        if self._can_redraw:
            # Data that contradict the model give it a mode for each ranking of the goods' effects.
            spreads = [1.5] * 4 if self._is_contradicted() else [0.3] * 2
            settled = [self._settle(rng, spread, self._holds_quantiles) for spread in spreads]
            return NutsWithGaps.around(settled, rng)
        target, [mode] = self.found
        return Nuts(target, mode.position, mode.root, np.zeros((1, len(mode.position))))

    def gibbs(self, rng: np.random.Generator, **options: bool) -> Gibbs:
        definition = self.definition
        data = self.definition.data
        starts = [coordinates.start(data, rng) for _ in range(8)]
        stacked = jax.tree.map(lambda *values: np.stack(values), *starts)
        families = {name: family for name, family in FAMILIES.items() if name in stacked}

        def points() -> Values:
            self._require_paper_likelihood("sampler='gibbs'")
            if not definition.gaps_are_flat:
                raise DataError(f"sampler='gibbs' needs a flat prior on 'gap'. {USE_AUTO}")
            moved = [name for name in COEFFICIENTS if name in stacked]
            return stacked | {name: rng.normal(stacked[name], 0.1) for name in moved}

        require_paper(
            definition, families, ["shares"], ["gap", *["error_freedom"] * data.student], points
        )
        target = dataclasses.replace(definition.plain_target(), hidden=("gap",))
        return Gibbs(target, stacked)

    def auto(self, rng: np.random.Generator) -> Plan:
        with contextlib.suppress(DataError):  # a program that Gibbs refuses goes to NUTS
            if self._is_contradicted(_BEYOND_DOUBT):  # NUTS would take far longer to fail
                return Plan(self.gibbs(rng), [], remedy=_USE_TOBIT)
            # With heavy tails, many gaps pin the coefficients, and Gibbs hardly moves.
            pinned = self._holds_quantiles and (self.definition.data.shares == 0).mean() > 0.25
            if not self._is_contradicted() and not pinned:
                return Plan(self.gibbs(rng), [], lambda: self.nuts(rng))
        return Plan(self.nuts(rng), [])

    def with_latents(self, sampler: Sampler) -> Sampler:
        assert isinstance(sampler, Gibbs | NutsWithGaps | Nuts)
        assert isinstance(sampler.target, Target)
        return dataclasses.replace(sampler, target=dataclasses.replace(sampler.target, hidden=()))

    def gibbs_steps(self) -> dict[str, GibbsStep]:
        """The gap step follows any edit to the system. After one, the others refuse when called."""
        definition = self.definition
        program = self.definition.program
        refusal = ""
        if not definition.has_gap_density:
            raise DataError(
                f"A Gibbs step cannot follow this change to the site 'shares'. {USE_AUTO}"
            )
        with numerics():
            try:
                self._require_paper_likelihood("This Gibbs step")
            except DataError as error:
                refusal = str(error)
            else:
                curvature = np.array(_curvature(program, definition.data, self.start()))

        def moves_at(key: PRNGKeyArray, values: Values) -> Moves:
            if refusal:
                raise DataError(refusal)
            return _moves(program, definition.data, values, jax.random.fold_in(key, 7))

        def gap(key: PRNGKeyArray, values: Values) -> Values:
            data = definition.data
            log_prior = None if definition.gaps_are_flat else gap_prior(program, data, values)
            return {"gap": law_at(program, data, values).next_gap(key, 1, log_prior)}

        def coefficients(key: PRNGKeyArray, values: Values) -> Values:
            moves = moves_at(key, values)
            keys = jax.random.split(key, 3)
            fixed = jnp.array(curvature.view())
            return moves.coefficients(keys, values, moves.conditional(values), fixed)[0]

        def covariance(key: PRNGKeyArray, values: Values) -> Values:
            return moves_at(key, values).covariance(key, values)

        joint = tuple(site.name for site in definition.sites if site.name in COEFFICIENTS)
        return {
            "gap": GibbsStep(("gap",), gap),
            "coefficients": GibbsStep(joint, coefficients),
            "centred_covariance": GibbsStep(("centred_covariance",), covariance),
        }
