"""Whether a market model suits its data."""

from demandzoo.models.answers.checks import Check, run_each
from demandzoo.models.answers.results import Draws, sites_of
from demandzoo.models.common.checks.base import Checks
from demandzoo.models.market.checks.evidence import EvidenceInspection
from demandzoo.models.market.checks.likelihood import LikelihoodInspection
from demandzoo.models.market.checks.moments import MomentsInspection
from demandzoo.models.market.definition import MarketDefinition


class MarketChecks(Checks):
    definition: MarketDefinition

    def run(self, posterior: Draws) -> list[Check]:
        kind = MomentsInspection if self.definition.inputs.moments else LikelihoodInspection
        checks = kind(self, self.definition, sites_of(posterior)).by_name()
        if self.definition.as_read.evidence is not None:
            checks |= EvidenceInspection(self, self.definition, sites_of(posterior)).by_name()
        return run_each(checks)

    def sites_with_priors(self, posterior: Draws) -> list[str]:
        """Tails as heavy as they can be, and no collusion at all, are findings and not faults."""
        names = super().sites_with_priors(posterior)
        return [name for name in names if name not in ("conduct", "shock_freedom")]

    def remarks(self, posterior: Draws) -> list[str]:
        data = self.definition.as_read
        if not self.definition.inputs.has_demand_equation:
            return []
        if len(data.slots) >= 3 * (len(data.on_price) + 1) + data.arrays.characteristics.shape[2]:
            return []
        return [
            f"{len(data.slots)} products say little about how tastes vary or how large the shocks "
            "are, so those posteriors are close to their priors. Try other priors to see how much."
        ]
