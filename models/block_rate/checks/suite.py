"""Whether a block-rate model suits its bills. The answer at stake is the price elasticity."""

import functools
import math
from collections.abc import Callable, Iterator

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.approximations.modes import constrain
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.checks import Check, run_each
from demandzoo.models.answers.results import Draws, sites_of
from demandzoo.models.block_rate.checks import screens
from demandzoo.models.block_rate.definition import BlockRateDefinition
from demandzoo.models.block_rate.economics import BlockRateEconomics
from demandzoo.models.block_rate.heterogeneity import heterogeneity_of
from demandzoo.models.block_rate.inference.sampling import BlockRateSampling
from demandzoo.models.block_rate.inputs.data import BillData, with_fields
from demandzoo.models.block_rate.questions.replicated_bills import Replicates, draws_needed
from demandzoo.models.block_rate.readings import reading_distribution
from demandzoo.models.common.checking import Checks
from demandzoo.models.common.programs import Program, each_draw
from demandzoo.models.tables.errors import first_few

_MISFIT_SDS = 3.5  # replicated sds, beyond which the shape of use is looked into
_TOO_ELASTIC = -3.0
_MOST_COLUMNS = 8
_CONTROL = "Add the covariates that differ between tariffs, or set `groups`."


def _mean_price_elasticity(
    program: Program, values: Values, _: PRNGKeyArray, data: BillData
) -> Array:
    """The mean response of a bill's conditional log demand to its own log prices.

    Half of the bills' prices move up and half down, so a centre taken over all bills stays put.
    """
    signs = np.random.default_rng(0).permutation(len(data.free)) % 2 * 2.0 - 1

    def conditional(shift: Array) -> Array:
        moved = with_fields(data, log_price=data.log_price + shift * signs[None])
        return reading_distribution(program, moved, values).demand.conditional[-1]

    return (jax.jacfwd(conditional)(0.0) * signs).mean()


def _elasticity_in(definition: BlockRateDefinition, draws: Draws) -> np.ndarray:
    """The mean price elasticity within a block, in each of these draws."""
    if definition.has_one_elasticity:
        return np.asarray(draws["price_elasticity"])
    definition.require_demand()
    program = definition.program
    key = jax.random.key(0)
    return np.asarray(each_draw(_mean_price_elasticity, program, draws, key, definition.data))


def _modal_elasticity(sampling: BlockRateSampling) -> float:
    target, mode = sampling.heaviest_mode()
    at_mode = {name: np.asarray(x)[None] for name, x in constrain(target, mode.position).items()}
    return float(_elasticity_in(sampling.definition, at_mode)[0])


class BlockRateChecks(Checks):
    definition: BlockRateDefinition
    sampling: BlockRateSampling
    economics: BlockRateEconomics

    def run(self, posterior: Draws) -> list[Check]:
        return run_each(_PosteriorChecks(self, sites_of(posterior)).by_name())

    def sites_with_priors(self, posterior: Draws) -> list[str]:
        left_out = heterogeneity_of(self.definition.data).unchecked_priors
        return [name for name in super().sites_with_priors(posterior) if name not in left_out]


class _PosteriorChecks:
    """The checks of one posterior, which share their replicated bills."""

    def __init__(self, checks: BlockRateChecks, posterior: Draws) -> None:
        self.checks = checks
        self.posterior = posterior
        self.definition = checks.definition
        self.inputs = checks.definition.inputs
        self.remedies = heterogeneity_of(checks.definition.data).remedies

    def _refitted(self, definition: BlockRateDefinition) -> float:
        """The elasticity at the mode of another program, or on other bills."""
        return _modal_elasticity(type(self.checks.sampling)(definition))

    def by_name(self) -> dict[str, Callable[[], Check]]:
        return {
            "shape": lambda: self._shape,
            "second opinion": self.second_opinion,
            "groups": self.groups,
            "influence": self.influence,
            "sense": self.sense,
        }

    @functools.cached_property
    def _draws(self) -> Draws:
        return self.checks.economics.replicating_draws(
            self.posterior, draws_needed(self.definition.rows)
        )

    @functools.cached_property
    def _replicates(self) -> Replicates:
        return Replicates.of(self.definition, self._draws)

    @functools.cached_property
    def _answers(self) -> np.ndarray:
        """The elasticity behind each set of replicated bills."""
        return _elasticity_in(self.definition, self._draws)

    @functools.cached_property
    def _estimate(self) -> tuple[float, float]:
        """The posterior mean and sd of the price elasticity."""
        is_a_site = self.definition.has_one_elasticity
        draws = self.posterior["price_elasticity"] if is_a_site else self._answers
        return float(draws.mean()), float(draws.std())

    def _matters(self, change: float) -> bool:
        """Whether this change in the elasticity is large both statistically and in practice."""
        mean, sd = self._estimate
        return abs(change) > max(2 * sd, 0.05 * abs(mean), 0.01)

    @functools.cached_property
    def _shape(self) -> Check:
        """Does the model reproduce the distribution of use? If not, does that matter?"""
        replicates = self._replicates
        distance, feature = screens.misfit(replicates)
        if distance < _MISFIT_SDS:
            return Check("shape", True, distance, "The model reproduces the distribution of use.")
        far = f"{distance:.0f} sds"
        if distance == screens.FARTHEST:
            far += " or more"
        meaning = f"The model misses the {feature} of use, by {far}."
        count = self.remedies.components
        remedy = self.remedies.wrong_shape
        if (flexible := self.definition.with_mixture(count)) is None:
            meaning += " This program has no mixture, so whether that matters could not be checked."
            remedy = f"Copy the mixture from `demandzoo source {self.inputs.name}`."
            return Check("shape", None, distance, meaning, remedy, caution=True)
        mean, sd = self._estimate
        other = self._refitted(flexible)
        meaning += (
            f" With a mixture of {count} normals, the price elasticity within a block is about "
            f"{other:.2f}, against {mean:.2f} ± {sd:.2f} here."
        )
        if self._matters(other - mean):
            return Check("shape", False, distance, meaning, remedy)
        totals = replicates.use.sum(1)
        excess = np.median(totals[1:]) / totals[0] - 1
        if (
            replicates.household is None
            and abs(screens.distance(totals)) > 3
            and abs(excess) > 0.05
        ):
            meaning += f" Its predictions of total use are off by {excess:+.0%}."
            return Check("shape", False, distance, meaning, remedy)
        meaning += " The elasticity stands, but intervals for single bills may not."
        return Check("shape", True, distance, meaning, caution=True)

    def _after_shape(self, remedy: str) -> str:
        """The remedy, put second if the shape is wrong, since that fails other checks too."""
        if self._shape.passed is not False:
            return remedy
        return (
            f"Mend the shape first. If this check then still fails, {remedy[0].lower()}{remedy[1:]}"
        )

    def second_opinion(self) -> Check:
        """Do instrumental variables give the same slope on the real bills as on replicated ones?"""
        name = "second opinion"
        sd = self._estimate[1]
        slopes = screens.instrumented_slopes(self._replicates, self.definition.data)
        if slopes is None or slopes.reduced_form_sd > max(0.5, 4 * sd):
            warnings = (line for line in self.inputs.warnings if "functional form" in line)
            meaning = next(
                warnings,
                "The tariffs differ too little to settle the price elasticity, so it rests on "
                "functional form. Bills from other tariffs, or from before and after a change, "
                "would test it.",
            )
            return Check(name, True, math.nan, meaning, caution=True)
        observed = slopes.by_set[0]
        low, expected, high = np.quantile(slopes.by_set[1:], [0.16, 0.5, 0.84])
        meaning = (
            f"Comparing tariffs by instrumental variables gives a slope of {observed:.2f}. On "
            f"bills that the model generates, it gives {expected:.2f} ± {(high - low) / 2:.2f}."
        )
        gap = observed - expected
        if abs(gap) > 3 * (high - low) / 2 and self._matters(gap):
            return Check(name, False, observed, meaning, self._after_shape(_CONTROL))
        return Check(name, True, observed, meaning)

    def _groupings(self) -> Iterator[tuple[str, np.ndarray]]:
        """The table's columns that many bills share. Text comes first, and the tariff last."""
        households = self.inputs.households
        options = self.inputs.options
        frame = households.table.frame
        header = households.table.header
        left_out = {header(options.get(key)) for key in ("quantity", "groups", "household")}
        tariff = header(options["tariff"])
        names = sorted(
            (name for name in frame if name not in {*left_out, tariff}),
            key=lambda name: pd.api.types.is_numeric_dtype(frame[name]),
        )
        shared = [
            name for name in names if 1 < frame[name].astype(str).nunique() <= len(frame) / 10
        ]
        for name in shared[:_MOST_COLUMNS]:
            yield name, pd.factorize(frame[name].astype(str), use_na_sentinel=False)[0]
        codes = pd.factorize(households.tariff)[0]
        if 0 < codes.max() < len(frame) / 10 and (tariff is None or tariff not in left_out):
            yield tariff or "tariff", codes

    def groups(self) -> Check:
        """Do groups of bills differ in ways that make the posterior sd too small?"""
        sd = self._estimate[1]
        groupings = dict(self._groupings())
        if not groupings:
            return Check("groups", True, 1.0, "No column sorts the bills into groups to compare.")
        by_column = {
            name: screens.grouping(self._replicates, self._answers, codes)
            for name, codes in groupings.items()
        }
        clear = {
            name: x.extra_sd for name, x in by_column.items() if x.p_value < 0.01 / len(by_column)
        }
        if not clear:
            columns = first_few(f"'{name}'" for name in by_column)
            meaning = f"Use differs by {columns} no more than the model allows."
            return Check("groups", True, 1.0, meaning)
        name = max(clear, key=clear.__getitem__)
        robust = math.hypot(sd, clear[name])
        meaning = (
            f"The {groupings[name].max() + 1:,} groups of '{name}' differ in ways that the model "
            f"leaves out. Allowing for that, the sd of the price elasticity is about {robust:.2g}, "
            f"against {sd:.2g} here."
        )
        if not self._matters(2 * clear[name]):
            return Check("groups", True, robust / sd, meaning)
        remedy = f'Fit again with groups="{name}".'
        if name not in self.inputs.households.table:
            remedy = "Add a column for each bill's town or tariff, and name it in `groups`."
        elif self.inputs.options["groups"]:
            remedy = f"Add C({name}) to `covariates`, or give `groups` a column that joins the two."
        return Check("groups", False, robust / sd, meaning, self._after_shape(remedy))

    def influence(self) -> Check:
        """Does the elasticity rest on a few bills?"""
        rows = screens.outstanding_bills(self._replicates, self._answers)
        if not len(rows):
            return Check("influence", True, 0.0, "No few bills stand out from the rest.")
        mean, sd = self._estimate
        table = self.inputs.households.table
        without = self.definition.on(self.inputs.data_without(rows))
        change = self._refitted(without) - _modal_elasticity(self.checks.sampling)
        unit = table.unit if len(rows) == 1 else f"{table.unit}s"
        meaning = (
            f"Without {unit} {first_few(table.places[rows], 10)} of "
            f"{table.name}, the price elasticity within a block is about {mean + change:.2f}, "
            f"against {mean:.2f} ± {sd:.2f} here."
        )
        if not self._matters(change):
            return Check("influence", True, abs(change) / sd, meaning)
        remedy = (
            f"Correct those bills, or leave them out with `where`. {self.remedies.true_outliers}"
        )
        return Check("influence", False, abs(change) / sd, meaning, remedy.strip())

    def sense(self) -> Check:
        """Is the elasticity plausible, and does no prior hold a parameter back?"""
        priors = self.checks.sense(self.posterior)
        faults = [] if priors.passed else [priors.meaning]
        remedy = ""
        low, high = np.quantile(self._answers, [0.01, 0.99])
        estimate = f"The price elasticity is {self._estimate[0]:.2f}"
        if low > 0:
            faults.append(f"{estimate}: use rises with price.")
            remedy = _CONTROL
        if high < _TOO_ELASTIC:
            faults.append(f"{estimate}, which is far beyond any utility's demand.")
            remedy = self.remedies.too_elastic
        meaning = " ".join(faults) or f"{estimate}. {priors.meaning}"
        return Check("sense", not faults, priors.figure, meaning, remedy, priors.caution)
