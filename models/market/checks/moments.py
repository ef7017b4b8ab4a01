"""Checks of demand, and of any supply, from instruments."""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy  # its `stats` is slow to import, and loads on first use

from demandzoo.models.answers.checks import Check
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.checks.influence import NAME as GROUP_INFLUENCE
from demandzoo.models.market import claims
from demandzoo.models.market.checks.inspection import (
    BETTER_INSTRUMENTS,
    NO_ODD_ROW,
    ROWS_FOR_ONE_ODD,
    TOO_FEW_ROWS,
    WEAK,
    Inspection,
    inconclusive,
    odd_rows,
    require_finite,
)
from demandzoo.models.market.checks.linearised import Equation, System, equations_at
from demandzoo.models.market.inputs.regression import Estimate, Regression
from demandzoo.models.market.questions.descriptions import Descriptions
from demandzoo.models.market.questions.requirements import FOR_MARKUPS

_MANY = 0.05  # of the products
_FEWEST_CLUSTERS = 30


def _shares_of_products(is_beyond: np.ndarray) -> tuple[float, float]:
    """From [draw, product], the shares that are probably, and almost surely, beyond a bound."""
    chance = is_beyond.mean(0)
    return float((chance > 0.5).mean()), float((chance > 0.95).mean())


class MomentsInspection(Inspection):
    def by_name(self) -> dict[str, Callable[[], Check]]:
        checks = {
            "weak instruments": self.weak_instruments,
            "overidentification": self.overidentification,
            "influence": self.influence,
            "inelastic demand": self.inelastic_demand,
            "costs": self.costs,
            "sense": self.sense,
            GROUP_INFLUENCE: self.group_influence,
        }
        if not self.inputs.reader.owned:
            del checks["costs"]
        if not self.inputs.has_demand_equation:
            for name in ("weak instruments", "overidentification", "influence", GROUP_INFLUENCE):
                del checks[name]
        if self.inputs.has_cost_equation:
            checks["supply instruments"] = self.supply_instruments
            checks["supply moments"] = self.supply_moments
        return checks

    @functools.cached_property
    def _mode(self) -> Draws:
        return self.checks.sampling.start()

    @functools.cached_property
    def _equations(self) -> list[Equation]:
        require_finite("α", self.alpha)
        return equations_at(self._mode, self.definition)

    @property
    def _linear(self) -> Equation:
        return self._equations[0]

    def _system_of(self, equations: list[Equation], regressions: list[Regression]) -> System:
        system = System.of(equations, regressions)
        if (evidence := self.definition.as_read.evidence) is None:
            return system
        return system.with_evidence(evidence, self.posterior, self._mode, self._linear.sites)

    @functools.cached_property
    def _system(self) -> System:
        return self._system_of(self._equations, self.inputs.regressions)

    def _estimate_on(self, rows: np.ndarray) -> Estimate:
        """The step from the mode that these rows ask for, weighted as in two-step GMM."""
        regressions = [each.rows.take(rows).regression() for each in self.inputs.regressions]
        pairs = zip(self._equations, regressions, strict=True)
        equations = [equation.on_rows(rows, each) for equation, each in pairs]
        first = self._system_of(equations, regressions)
        step = first.estimate().effects
        second = self._system_of([equation.after(step) for equation in equations], regressions)
        return first._replace(covariance=second.covariance).estimate()

    def _moved(self, change: float) -> str:
        """Where α would go. Far from the mode, only the direction of a change can be trusted."""
        if abs(change) > abs(self.alpha):
            return f"far {'up' if change > 0 else 'down'} from {self.alpha:.3g}"
        return f"from {self.alpha:.3g} to {self.alpha + change:.3g}"

    @functools.cached_property
    def _overview(self) -> Draws:
        draws = Descriptions(self.definition).overview(self.posterior)
        require_finite("elasticities and markups", *draws.values())
        return draws

    def weak_instruments(self) -> Check:
        name = "weak instruments"
        regression = self.inputs.regressions[0]
        endogenous = self._linear.terms[:, np.isin(self._linear.sites, ["price_taste", "nesting"])]
        labels = ["price", *self.inputs.reader.nests.endogenous_terms]
        strengths = [
            regression.strength(term, np.delete(endogenous, number, 1))
            for number, term in enumerate(endogenous.T)
        ]
        each = ", ".join(f"{f:.3g} for {x}" for x, f in zip(labels, strengths, strict=True))
        meaning = f"The first-stage F is {each}."
        least = float(np.min(strengths))
        if not least >= WEAK:
            meaning += (
                " Below 10, estimates are biased towards least squares and their intervals are too "
                "narrow."
            )
            return Check(name, False, least, meaning, BETTER_INSTRUMENTS)
        clusters = regression.rows.clusters
        count = math.inf if clusters is None else len(np.unique(clusters))
        if count < max(_FEWEST_CLUSTERS, 3 * len(regression.rows.names)):
            meaning += f" But there are only {count} clusters, so the intervals may be too narrow."
            return Check(name, True, least, meaning, caution=True)
        return Check(name, True, least, meaning)

    def overidentification(self) -> Check:
        name = "overidentification"
        shocks = self._linear.shocks
        terms = self._linear.terms
        regression = self.inputs.regressions[0]
        rows = regression.rows
        whole = regression.estimate(shocks, terms)
        if whole.spare < 1:
            return inconclusive(
                name, "Demand is exactly identified, so the instruments cannot be tested."
            )
        chance = scipy.stats.chi2.sf(whole.hansen, whole.spare)
        meaning = (
            f"Hansen's J is {whole.hansen:.3g} on {whole.spare} degrees of freedom "
            f"(p = {chance:.2g})."
        )
        if chance > 0.01:
            return Check(name, True, whole.hansen, meaning)
        fitted = self._system.estimate().effects[0]
        directions = np.linalg.inv(regression.triangle).T  # of each instrument, in the basis
        changes = {
            rows.names[k]: self._system.estimate(directions[:, [k]]).effects[0] - fitted
            for k in range(rows.controls, len(rows.names))
        }
        worst = max(changes, key=lambda instrument: abs(changes[instrument]))
        meaning += (
            " So the instruments disagree, or the model leaves something out, and the intervals "
            f"understate the uncertainty. The instrument that matters most is '{worst}': leaving "
            f"it out moves the price sensitivity α {self._moved(changes[worst])}."
        )
        passed = not self.matters(changes[worst], float(self.alpha_draws.std()))
        remedy = (
            "Keep only `instruments` that you can defend, or add `absorb`, `nests` or `clusters`."
        )
        return Check(name, passed, whole.hansen, meaning, remedy, caution=passed)

    def supply_instruments(self) -> Check:
        """Their first stage is for the change in log cost that other conduct or another α gives."""
        name = "supply instruments"
        _, terms, sites = self._equations[1]
        estimates_conduct = "conduct" in sites
        term = terms[:, list(sites).index("conduct") if estimates_conduct else 0]
        strength = self.inputs.regressions[1].strength(term, terms[:, :0])
        require_finite("the first-stage F", strength)
        what = "the markups that conduct adds" if estimates_conduct else "markups"
        meaning = f"The first-stage F of the supply instruments is {strength:.3g}, for {what}."
        if strength >= WEAK:
            return Check(name, True, strength, meaning)
        remedy = (
            "Give `supply_instruments` that move markups: demand shifters, or counts of rivals."
        )
        if estimates_conduct:
            meaning += " Below 10, they cannot tell conduct from costs."
            return Check(name, False, strength, meaning, remedy)
        return inconclusive(name, f"{meaning} Below 10, they add little.", remedy, strength)

    def supply_moments(self) -> Check:
        """Whether they agree with demand's, by the rise that they cause in Hansen's J."""
        name = "supply moments"
        first, count = (each.basis.shape[1] for each in self.inputs.regressions)
        both = self._system.estimate()
        demand = self._system.estimate(np.eye(first + count)[:, first:])
        if (spare := both.spare - demand.spare) < 1:
            return inconclusive(
                name,
                "The supply side is exactly identified, so the pricing assumption cannot be "
                "tested.",
            )
        rise = both.hansen - demand.hansen
        chance = scipy.stats.chi2.sf(rise, spare)
        meaning = (
            f"The supply moments raise Hansen's J by {rise:.3g} on {spare} degrees of freedom "
            f"(p = {chance:.2g})."
        )
        if chance > 0.01:
            return Check(name, True, rise, meaning)
        change = demand.effects[0] - both.effects[0]
        meaning += (
            f" This casts doubt on {self.inputs.pricing}, `costs` or `supply_instruments`. Leaving "
            f"those moments out moves the price sensitivity α {self._moved(change)}."
        )
        passed = not self.matters(change, demand.covariance[0, 0] ** 0.5)
        remedy = 'Try conduct="estimate" or other `costs`, or leave out `supply_instruments`.'
        return Check(name, passed, rise, meaning, remedy, caution=passed)

    def influence(self) -> Check:
        if len(self.definition.as_read.slots) < ROWS_FOR_ONE_ODD:
            return TOO_FEW_ROWS
        regression = self.inputs.regressions[0]
        log_price = regression.within(np.log(self.inputs.products.prices))
        unexplained = log_price - regression.basis @ (regression.basis.T @ log_price)
        odd = odd_rows(np.column_stack([unexplained, *(each.shocks for each in self._equations)]))
        if not len(odd):
            return NO_ODD_ROW
        remedy = "Check those rows, and correct them or leave them out with `where`."
        return self.influence_of(odd, *self._alpha_without(odd), remedy)

    def _alpha_without(self, rows: np.ndarray) -> tuple[float, float]:
        """With its standard error.

        The same step on all rows is taken off, since priors and weights alone would give one. But
        if those rows have made the instruments weak, that step is only noise.
        """
        every_row = np.arange(len(self._linear.shocks))
        rest = self._estimate_on(np.setdiff1d(every_row, rows))
        start = float(self._mode["price_taste"])
        if self.weak_instruments().passed:
            start = self.alpha - self._estimate_on(every_row).effects[0]
        return start + rest.effects[0], rest.covariance[0, 0] ** 0.5

    def group_influence(self) -> Check:
        shocks, terms, _ = self._linear
        regression = self.inputs.regressions[0]
        explained = regression.basis.T @ terms
        lengths = np.maximum(np.linalg.norm(explained, axis=0), 1e-300)
        weights = regression.basis @ np.linalg.pinv(explained / lengths, rcond=1e-9)[0]
        residuals = regression.first_step(shocks, terms)
        return self.influence_of_markets(
            weights[None], residuals[None], lambda rows, _: self._alpha_without(rows)
        )

    def inelastic_demand(self) -> Check:
        likely, sure = _shares_of_products(self._overview["own_elasticities"] > -1)
        meaning = f"Demand is inelastic for {likely:.1%} of products."
        if likely <= _MANY:
            return Check("inelastic demand", True, likely, meaning)
        meaning += (
            " No firm that sets its own price would leave it there, so α is probably too small."
        )
        remedy = 'Try stronger `instruments`, `nests`, or price="log".'
        passed = sure <= _MANY or not self.inputs.reader.owned
        return Check("inelastic demand", passed, likely, meaning, remedy, caution=passed)

    def costs(self) -> Check:
        for claim in (*FOR_MARKUPS, claims.price_term_alone):
            self.definition.claims.require(claim, "It")
        likely, sure = _shares_of_products(self._overview["markups"] >= 1)
        meaning = f"Under {self.inputs.pricing}, {likely:.1%} of marginal costs are not positive."
        if not sure and likely < _MANY / 5:
            return Check("costs", True, likely, meaning)
        meaning += " Markups, and the effects of a merger, are overstated for those products."
        remedy = 'Try price="log", stronger `instruments`, or a lower `conduct`.'
        passed = sure <= _MANY
        return Check("costs", passed, likely, meaning, remedy, caution=passed)

    def _nesting_faults(self) -> list[str]:
        """The prior keeps nesting within its bounds, so this works out where the data put it."""
        if not self.inputs.regressions or "nesting" not in self._mode:
            return []
        step = self._estimate_on(np.arange(len(self._linear.shocks)))
        is_nesting = self._linear.sites == "nesting"
        estimate = self._mode["nesting"] + step.effects[is_nesting]
        return self.inputs.reader.nests.faults(estimate, step.covariance[is_nesting][:, is_nesting])

    def sense(self) -> Check:
        priors = self.checks.sense(self.posterior)
        faults = [] if priors.passed else [priors.meaning]
        upward = (np.median(self._overview["own_elasticities"], 1) >= 0).mean()
        if upward > 0.025:
            faults.append(f"Demand slopes up with probability {upward:.0%}. {BETTER_INSTRUMENTS}")
        faults += self._nesting_faults()
        if faults:
            return Check("sense", False, priors.figure, " ".join(faults))
        return priors._replace(meaning=f"Demand slopes down. {priors.meaning}")
