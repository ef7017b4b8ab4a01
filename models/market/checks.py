"""What a market fit says of its own footing."""

from demandzoo.models.answers.results import Draws
from demandzoo.models.common.checking import Checks
from demandzoo.models.market.definition import MarketDefinition


class MarketChecks(Checks):
    definition: MarketDefinition

    def remarks(self, posterior: Draws) -> list[str]:
        data = self.definition.data
        if len(data.slots) >= 3 * (len(data.on_price) + 1) + data.arrays.characteristics.shape[2]:
            return []
        return [
            f"{len(data.slots)} products say little about how tastes vary or how large the shocks "
            "are, so those posteriors are close to their priors. Try other priors to see how much."
        ]
