"""Checks of demand from instruments.

The shocks are taken as linear in the parameters about the mode, as a logit's are.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # its `stats` is slow to import, and loads on first use

from demandzoo.models.answers.checks import Check
from demandzoo.models.answers.results import Draws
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
from demandzoo.models.market.posterior.moments import shock_derivatives
from demandzoo.models.market.questions.descriptions import Descriptions
from demandzoo.models.market.questions.requirements import FOR_MARKUPS

_MANY = 0.05  # of the products
_FEWEST_CLUSTERS = 30


class _Linearised(NamedTuple):
    """The demand shocks as a regression, net of any absorbed effects."""

    shocks: np.ndarray
    terms: np.ndarray  # [row, parameter], with α first
    sites: np.ndarray  # each parameter's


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
        }
        if not self.inputs.reader.owned:
            del checks["costs"]
        return checks

    @functools.cached_property
    def _mode(self) -> Draws:
        return self.checks.sampling.start()

    @functools.cached_property
    def _linear(self) -> _Linearised:
        require_finite("α", self.alpha)
        definition = self.definition
        others = [site.name for site in definition.sites if site.name != "price_taste"]
        names = ("price_taste", *others)
        shocks, derivatives = shock_derivatives(
            definition.program, names, self._mode, definition.padded
        )
        sites = np.repeat(names, [derivatives[name].shape[1] for name in names])
        terms = -np.hstack([derivatives[name] for name in names])
        require_finite("the shocks", shocks, terms)
        within = self.inputs.regression.within
        return _Linearised(within(shocks), within(terms), sites)

    @functools.cached_property
    def _overview(self) -> Draws:
        draws = Descriptions(self.definition).overview(self.posterior)
        require_finite("elasticities and markups", *draws.values())
        return draws

    def weak_instruments(self) -> Check:
        name = "weak instruments"
        regression = self.inputs.regression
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
                " Below 10, estimates lean to least squares and their intervals are too narrow."
            )
            return Check(name, False, least, meaning, BETTER_INSTRUMENTS)
        clusters = regression.rows.clusters
        count = math.inf if clusters is None else len(np.unique(clusters))
        if count < max(_FEWEST_CLUSTERS, 3 * len(regression.rows.names)):
            meaning += f" But {count} clusters are few, so the intervals may be too narrow."
            return Check(name, True, least, meaning, caution=True)
        return Check(name, True, least, meaning)

    def overidentification(self) -> Check:
        name = "overidentification"
        shocks = self._linear.shocks
        terms = self._linear.terms
        regression = self.inputs.regression
        rows = regression.rows
        whole = regression.estimate(shocks, terms)
        if whole.spare < 1:
            return inconclusive(name, "There is no spare instrument to test the rest with.")
        chance = scipy.stats.chi2.sf(whole.hansen, whole.spare)
        meaning = (
            f"Hansen's J is {whole.hansen:.3g} on {whole.spare} degrees of freedom "
            f"(p = {chance:.2g})."
        )
        if chance > 0.01:
            return Check(name, True, whole.hansen, meaning)
        changes = {
            rows.names[k]: regression.estimate(shocks, terms, k).effects[0] - whole.effects[0]
            for k in range(rows.controls, len(rows.names))
        }
        worst = max(changes, key=lambda instrument: abs(changes[instrument]))
        meaning += (
            " So the instruments disagree, or the model leaves something out, and the intervals "
            f"understate the doubt. Leaving out one instrument moves α from {self.alpha:.3g} at "
            f"most to {self.alpha + changes[worst]:.3g}, without '{worst}'."
        )
        passed = not self.matters(changes[worst], float(self.alpha_draws.std()))
        remedy = (
            "Keep only `instruments` that you can defend, or add `absorb`, `nests` or `clusters`."
        )
        return Check(name, passed, whole.hansen, meaning, remedy, caution=passed)

    def influence(self) -> Check:
        if len(self.definition.as_read.slots) < ROWS_FOR_ONE_ODD:
            return TOO_FEW_ROWS
        shocks = self._linear.shocks
        terms = self._linear.terms
        regression = self.inputs.regression
        log_price = regression.within(np.log(self.inputs.products.prices))
        unexplained = log_price - regression.basis @ (regression.basis.T @ log_price)
        odd = odd_rows(np.column_stack([shocks, unexplained]))
        if not len(odd):
            return NO_ODD_ROW
        kept = np.setdiff1d(np.arange(len(shocks)), odd)
        fewer = regression.rows.take(kept).regression()
        rest = fewer.estimate(fewer.within(shocks[kept]), fewer.within(terms[kept]))
        without = self.alpha + rest.effects[0] - regression.estimate(shocks, terms).effects[0]
        remedy = "Check those rows, and correct them or leave them out with `where`."
        return self.influence_of(odd, without, rest.covariance[0, 0] ** 0.5, remedy)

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
        remedy = 'Try price="log", stronger `instruments`, or less `conduct`.'
        passed = sure <= _MANY
        return Check("costs", passed, likely, meaning, remedy, caution=passed)

    def _nesting_faults(self) -> list[str]:
        """The prior keeps nesting within its bounds, so this works out where the data put it."""
        if "nesting" not in self._mode:
            return []
        step = self.inputs.regression.estimate(self._linear.shocks, self._linear.terms)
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
