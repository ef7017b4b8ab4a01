"""What a translog posterior can warn of."""

from demandzoo.models.answers.results import Draws
from demandzoo.models.common.checking import Checks


class TranslogChecks(Checks):
    def remarks(self, posterior: Draws) -> list[str]:
        mean_prices = self.definition.data.typical.log_prices
        if "beta" not in posterior or posterior["beta"].shape[1:] != mean_prices.shape * 2:
            return []
        total = 1 + posterior["beta"].sum(2) @ mean_prices  # the user's D
        if self.definition.data.linear or 0 < total.max() <= 5 * total.min():
            return []
        return [
            "The non-linear form fixes its scale where each price equals the budget, far "
            "from these data. So alpha, beta and error_sd share a poorly known factor. "
            "Elasticities do not. To avoid it, divide each price/budget by its mean."
        ]
