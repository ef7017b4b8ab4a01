"""Checks of the evidence: do its rows agree with the rest, and is there enough of it?"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from demandzoo.models.answers.checks import Check
from demandzoo.models.common.checks.prior_tails import prior_cdfs
from demandzoo.models.market.checks.inspection import Inspection, inconclusive, require_finite
from demandzoo.models.tables.errors import DataError, first_few

_FALSE_ALARMS = 0.01  # of honest tables
_LEAST_SPARE = 0.1  # of a figure's precision. If the other data give less, its row is untested
_TIED = 0.9  # of the worst row's distance. Rows this close cannot be told apart
_AT_ITS_PRIOR = 0.6  # of the prior's mass, within the posterior's central 80%


class Conflict(NamedTuple):
    row: int
    distance: float  # in sds of the gap between the row's value and what the rest predict
    predicted: float


def conflicts(
    figures: np.ndarray, value: np.ndarray, sd: np.ndarray
) -> tuple[list[Conflict], float]:
    """The rows that conflict with the rest, and the largest distance, from [draw, row] figures.

    Each row is left out in turn, which a normal approximation of the posterior does in closed form.
    One wrong row drags others with it, so the worst is set aside before the rest are judged.
    """
    limit = -ndtri(_FALSE_ALARMS / (2 * len(value)))
    residuals = (value - figures.mean(0)) / sd
    covariance = np.eye(len(value)) - np.atleast_2d(np.cov((figures / sd).T))  # of those residuals
    found = dict[int, Conflict]()
    largest = 0.0
    for _ in value:
        spare = np.maximum(np.diag(covariance), _LEAST_SPARE)
        distances = np.abs(residuals) / np.sqrt(spare)
        distances[list(found)] = 0
        worst = distances.argmax()
        largest = max(largest, distances[worst])
        if distances[worst] < limit:
            break
        for row in np.flatnonzero(distances >= max(_TIED * distances[worst], limit)):
            predicted = value[row] - sd[row] * residuals[row] / spare[row]
            found[int(row)] = Conflict(int(row), distances[row], predicted)
        pull = covariance[:, worst] / spare[worst]
        residuals = residuals - pull * residuals[worst]
        covariance = covariance - np.outer(pull, covariance[worst])
    return list(found.values()), largest


class EvidenceInspection(Inspection):
    def by_name(self) -> dict[str, Callable[[], Check]]:
        if self.inputs.has_demand_equation:
            return {"evidence": self.agreement}
        return {"evidence": self.agreement, "identification": self.identification}

    def agreement(self) -> Check:
        name = "evidence"
        evidence = self.definition.as_read.evidence
        assert evidence is not None
        if "fitted_evidence" not in self.posterior:
            raise DataError("it needs the site 'fitted_evidence'")
        figures = self.posterior["fitted_evidence"]
        require_finite("the model's figures", figures)
        labels = self.inputs.evidence_labels
        found, largest = conflicts(figures, evidence.value, evidence.sd)
        if found:
            each = [
                f"the {labels[row]} is {evidence.value[row]:.3g}, where the other data imply about "
                f"{predicted:.3g} ({distance:.1f} standard deviations away)"
                for row, distance, predicted in found
            ]
            meaning = f"Some evidence conflicts with the other data: {'; '.join(each[:8])}."
            remedy = (
                "Check those figures and their `sd`. If they are right, the model is too rigid: "
                "try other `nests`, `random` or `conduct`, or another size for the market."
            )
            return Check(name, False, largest, meaning, remedy)
        is_untested = figures.var(0) > (1 - _LEAST_SPARE) * evidence.sd**2
        meaning = f"No row of evidence is more than {largest:.1f} sds from what the rest predict."
        if not is_untested.any():
            return Check(name, True, largest, meaning)
        untested = first_few(np.array(labels)[is_untested])
        meaning += f" But little else bears on the {untested}, so an error there would not show."
        return inconclusive(name, meaning, figure=largest)

    def _prior_mass_in_posterior(self) -> dict[str, float]:
        """For each parameter, the prior's mass between the posterior's 10% and 90% quantiles."""
        definition = self.definition
        names = tuple(site.name for site in definition.sites)
        ends = []
        for level in (0.1, 0.9):
            values = {name: np.quantile(self.posterior[name], level, 0) for name in names}
            ends.append(prior_cdfs(definition.program, names, definition.padded, values))
        masses = {name: np.asarray(ends[1][name] - ends[0][name])[None, None] for name in ends[0]}
        if "taste_covariance" in masses:  # its prior's distribution function is of the variances
            masses["taste_sd"] = masses.pop("taste_covariance")
        return {label: mass.item() for label, mass in self.inputs.parameters(masses).items()}

    def identification(self) -> Check:
        name = "identification"
        masses = self._prior_mass_in_posterior()
        largest = max(masses.values())
        if not (unknown := [label for label, mass in masses.items() if mass > _AT_ITS_PRIOR]):
            return Check(name, True, largest, "The evidence moves every parameter from its prior.")
        meaning = f"The evidence leaves {first_few(unknown)} close to the prior."
        if "taste_mean[price]" in unknown:
            meaning += " So it does not say how buyers respond to prices."
            return Check(name, False, largest, meaning, "Add a margin or an elasticity.")
        remedy = "Add a diversion ratio or a second choice, or see what other `priors` give."
        return inconclusive(name, meaning, remedy, largest)
