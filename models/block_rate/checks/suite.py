"""Whether a block-rate model suits its bills. The answer at stake is the price elasticity."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from demandzoo.models.answers.checks import Check, run_each
from demandzoo.models.answers.results import Draws, sites_of
from demandzoo.models.block_rate.checks import behaviour, confounding, statistics
from demandzoo.models.block_rate.checks.columns import Column, shared_columns
from demandzoo.models.block_rate.checks.comparisons import Comparisons
from demandzoo.models.block_rate.checks.estimate import Estimate, elasticity_in, modal_elasticity
from demandzoo.models.block_rate.checks.influence import Influence
from demandzoo.models.block_rate.definition import BlockRateDefinition
from demandzoo.models.block_rate.economics import BlockRateEconomics
from demandzoo.models.block_rate.heterogeneity import heterogeneity_of
from demandzoo.models.block_rate.inference.sampling import BlockRateSampling
from demandzoo.models.block_rate.questions.replicated_bills import Replicates, draws_needed
from demandzoo.models.common.checks import influence
from demandzoo.models.common.checks.base import Checks
from demandzoo.models.tables.errors import first_few

_MISFIT_SDS = 3.5  # replicated sds, beyond which the shape of use is looked into
_TOO_ELASTIC = -3.0
_MOST_COLUMNS = 8
_SYMPTOMS = ("second opinion", "groups", influence.NAME)
_CONTROL = "Add the covariates that differ between tariffs, or set `groups`."
_NO_REMEDY = (
    "No option can mend this, since the data cannot tell the change in prices from whatever else "
    "happened then. Add bills from places whose prices changed at other times."
)


def _pointing_to_causes(checks: list[Check]) -> list[Check]:
    """One fault fails several checks. Those that see only its symptoms get the cause's remedy."""
    failed = {check.name: check for check in checks if check.passed is False}
    first = next((x for x in checks if x.name == confounding.NAME and x.remedy), None)
    causes = [failed[x] for x in (behaviour.ELASTICITIES, behaviour.PERCEPTION) if x in failed]

    def remedy(check: Check) -> str:
        later = f"If this check then still fails, {check.remedy[:1].lower()}{check.remedy[1:]}"
        is_symptom = check.name in _SYMPTOMS or check.remedy == _CONTROL
        if first is not None and is_symptom:
            return first.remedy
        if first is not None and check.name in ("shape", "sense"):
            return f"{first.remedy} {later}"
        if causes and is_symptom:
            return causes[0].remedy
        if "shape" in failed and check.name in _SYMPTOMS:
            return f"Deal with the failed shape check first. {later}"
        return check.remedy

    return [x._replace(remedy=remedy(x)) if x.name in failed and x.remedy else x for x in checks]


class BlockRateChecks(Checks):
    definition: BlockRateDefinition
    sampling: BlockRateSampling
    economics: BlockRateEconomics

    def run(self, posterior: Draws) -> list[Check]:
        checks = _PosteriorChecks(self, sites_of(posterior))
        return _pointing_to_causes(run_each(checks.by_name()))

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
        return modal_elasticity(type(self.checks.sampling)(definition))

    @functools.cached_property
    def _at_mode(self) -> float:
        return modal_elasticity(self.checks.sampling)

    def by_name(self) -> dict[str, Callable[[], Check]]:
        return {
            "shape": self.shape,
            "second opinion": self.second_opinion,
            "groups": self.groups,
            "influence": lambda: self._influence.of_bills(self.remedies.true_outliers),
            "sense": self.sense,
            confounding.NAME: lambda: self._confounding.check,
            behaviour.ELASTICITIES: lambda: self._of_behaviour(behaviour.equal_elasticities),
            behaviour.PERCEPTION: lambda: self._of_behaviour(behaviour.perceived_price),
            influence.NAME: lambda: self._influence.of_groups(),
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
        return elasticity_in(self.definition, self._draws)

    @functools.cached_property
    def _estimate(self) -> Estimate:
        is_a_site = self.definition.has_one_elasticity
        draws = self.posterior["price_elasticity"] if is_a_site else self._answers
        return Estimate(float(draws.mean()), float(draws.std()))

    @functools.cached_property
    def _columns(self) -> list[Column]:
        return shared_columns(self.inputs)

    @functools.cached_property
    def _tariff_codes(self) -> np.ndarray:
        return pd.factorize(self.inputs.households.tariff)[0]

    @functools.cached_property
    def _comparisons(self) -> Comparisons:
        data = self.definition.data
        return Comparisons(self._replicates, self._answers, data, self._tariff_codes, self._columns)

    @functools.cached_property
    def _confounding(self) -> confounding.Confounding:
        return confounding.confounding(self._comparisons, self._estimate, self.inputs)

    def _of_behaviour(self, check: Callable[..., Check]) -> Check:
        return check(self._comparisons, self._estimate, self.inputs, self._confounding.needed)

    def _control(self) -> str:
        """The remedy for tariffs whose bills differ in more than their prices."""
        return _CONTROL if self._confounding.time is None else _NO_REMEDY

    def shape(self) -> Check:
        """Does the model reproduce the distribution of use? If not, does that matter?"""
        replicates = self._replicates
        distance, feature = statistics.misfit(replicates)
        if distance < _MISFIT_SDS:
            return Check("shape", True, distance, "The model reproduces the distribution of use.")
        far = f"{distance:.0f} standard deviations"
        if distance == statistics.FARTHEST:
            far += " or more"
        meaning = f"The model misses the {feature}, by {far}."
        count = self.remedies.components
        remedy = self.remedies.wrong_shape
        if (flexible := self.definition.with_mixture(count)) is None:
            meaning += " This program has no mixture, so whether that matters could not be checked."
            remedy = f"Copy the mixture from `demandzoo source {self.inputs.name}`."
            return Check("shape", None, distance, meaning, remedy, caution=True)
        other = self._refitted(flexible)
        meaning += (
            f" With a mixture of {count} normals, the price elasticity within a block is "
            f"{self._estimate.against(other)}."
        )
        if self._estimate.matters(other - self._estimate.mean):
            return Check("shape", False, distance, meaning, remedy)
        totals = replicates.use.sum(1)
        excess = np.median(totals[1:]) / totals[0] - 1
        if (
            replicates.household is None
            and abs(statistics.distance(totals)) > 3
            and abs(excess) > 0.05
        ):
            meaning += f" Its predictions of total use are off by {excess:+.0%}."
            return Check("shape", False, distance, meaning, remedy)
        meaning += (
            " The elasticity is little affected, but intervals for single bills may be wrong."
        )
        return Check("shape", True, distance, meaning, caution=True)

    def second_opinion(self) -> Check:
        """Do instrumental variables give the same slope on the real bills as on replicated ones?"""
        name = "second opinion"
        sd = self._estimate.sd
        slopes = statistics.instrumented_slopes(self._replicates, self.definition.data)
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
        if abs(gap) > 3 * (high - low) / 2 and self._estimate.matters(gap):
            return Check(name, False, observed, meaning, self._control())
        return Check(name, True, observed, meaning)

    def _groupings(self) -> Iterator[tuple[str, np.ndarray]]:
        """The table's columns that many bills share. Text comes first, and the tariff last."""
        table = self.inputs.households.table
        grouped = table.header(self.inputs.options["groups"])
        tariff = table.header(self.inputs.options["tariff"])
        others = [column for column in self._columns if column.name not in (grouped, tariff)]
        for column in others[:_MOST_COLUMNS]:
            yield column.name, column.codes
        codes = self._tariff_codes
        has_effects = {grouped, *(table.header(factor.name) for factor in self.inputs.absorbed)}
        if 0 < codes.max() < len(table) / 10 and (tariff is None or tariff not in has_effects):
            yield tariff or "tariff", codes

    def groups(self) -> Check:
        """Do groups of bills differ in ways that make the posterior sd too small?"""
        sd = self._estimate.sd
        groupings = dict(self._groupings())
        if not groupings:
            return Check("groups", True, 1.0, "No column sorts the bills into groups to compare.")
        by_column = {
            name: statistics.grouping(self._replicates, self._answers, codes)
            for name, codes in groupings.items()
        }
        clear = {
            name: x.extra_sd for name, x in by_column.items() if x.p_value < 0.01 / len(by_column)
        }
        if not clear:
            columns = first_few(f"'{name}'" for name in by_column)
            meaning = f"Differences in use by {columns} are no larger than the model allows."
            return Check("groups", True, 1.0, meaning)
        name = max(clear, key=clear.__getitem__)
        robust = math.hypot(sd, clear[name])
        meaning = (
            f"The {groupings[name].max() + 1:,} groups of '{name}' differ in ways that the model "
            "leaves out. Allowing for that, the standard deviation of the price elasticity is "
            f"about {robust:.2g}, against {sd:.2g} here."
        )
        if not self._estimate.matters(2 * clear[name]):
            return Check("groups", True, robust / sd, meaning)
        remedy = f'Fit again with groups="{name}".'
        time = self._confounding.time
        if time is not None and groupings[name] is self._tariff_codes:
            remedy = _NO_REMEDY
        elif name not in self.inputs.households.table:
            remedy = "Add a column for each bill's town or tariff, and name it in `groups`."
        elif self.inputs.options["groups"]:
            remedy = (
                f"Add C({name}) to `covariates`, or give `groups` a column that combines both "
                "groupings."
            )
        elif time is not None and time.name == name:
            remedy += (
                " That allows for temporary shocks, such as weather, but not for a lasting change "
                "that came with the new prices."
            )
        return Check("groups", False, robust / sd, meaning, remedy)

    @property
    def _influence(self) -> Influence:
        def change_without(rows: np.ndarray) -> float:
            without = self.definition.on(self.inputs.data_without(rows))
            return self._refitted(without) - self._at_mode

        return Influence(
            self.inputs, self._replicates, self._answers, self._estimate, change_without
        )

    def sense(self) -> Check:
        """Is the elasticity plausible, and does no prior hold a parameter back?"""
        priors = self.checks.sense(self.posterior)
        faults = [] if priors.passed else [priors.meaning]
        remedy = ""
        low, high = np.quantile(self._answers, [0.01, 0.99])
        estimate = f"The price elasticity is {self._estimate.mean:.2f}"
        if low > 0:
            faults.append(f"{estimate}: use rises with price.")
            remedy = self._control()
        if high < _TOO_ELASTIC:
            faults.append(f"{estimate}, which is implausibly elastic for a utility's customers.")
            remedy = self.remedies.too_elastic
        meaning = " ".join(faults) or f"{estimate}. {priors.meaning}"
        return Check("sense", not faults, priors.figure, meaning, remedy, priors.caution)
