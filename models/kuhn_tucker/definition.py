"""The Kuhn–Tucker program, and the refusals of questions that an edit defeats."""

from demandzoo.models.common.padding import Padded, counts_for, repeated
from demandzoo.models.common.surveys.definition import SurveyDefinition
from demandzoo.models.kuhn_tucker import claims
from demandzoo.models.kuhn_tucker.inputs.arguments import KuhnTuckerInputs
from demandzoo.models.kuhn_tucker.inputs.data import Purchases


class KuhnTuckerDefinition(SurveyDefinition[Purchases]):
    inputs: KuhnTuckerInputs
    slope_sites = ("satiation",)

    def pad(self, data: Purchases) -> Padded:
        count = len(data.budget)
        counts = dict.fromkeys(("quantity", *data.structure.row_sites), counts_for(count))
        return Padded(data.take(repeated(count)), counts)

    def require_generating(self) -> None:
        for claim in (
            claims.OBSERVES_QUANTITIES,
            claims.DRAWS_MATCH_DENSITY,
            claims.GENERATES_QUANTITIES,
        ):
            self.claims.require(claim, "This answer")

    def require_other_households(self, asked: Purchases) -> None:
        self.require_generating()
        self.claims.require(claims.ROWS_ARE_SEPARATE, "An answer for other households")

    def require_derivatives(self) -> None:
        self.require_generating()
        self.claims.require(claims.MAXIMISES_UTILITY, "A response to prices or to a policy")

    def require_covariate_response(self) -> None:
        for claim in (claims.COVARIATES_SHIFT_TASTE, claims.ROWS_ARE_SEPARATE):
            self.claims.require(claim, "A change of covariates")
