"""What all the market's questions share: refusing a fit or a program that cannot answer."""

from demandzoo.models.common.claims import Claim
from demandzoo.models.common.economics import Economics
from demandzoo.models.market import claims
from demandzoo.models.market.definition import MarketDefinition
from demandzoo.models.market.questions.tabulating import Listing
from demandzoo.models.tables.errors import DataError

FOR_SURPLUS = (claims.additive_shocks, claims.price_term_alone)
FOR_COSTS = (claims.implied_costs, claims.table_prices)
FOR_MARKUPS = (claims.implied_costs, claims.proportional_prices)
FOR_EQUILIBRIUM = (
    claims.additive_shocks,
    *FOR_COSTS,
    claims.price_term_alone,
    claims.bertrand_pricing,
)
_OF_SHOCK_DISTRIBUTION = (claims.generates_demand, claims.shipped_density)


class Questions(Economics):
    definition: MarketDefinition

    def _require(self, question: str, *needs: Claim) -> None:
        """Refuse the named question unless the fit has what it needs, and these claims hold."""
        inputs = self.definition.inputs
        if claims.implied_costs in needs and not inputs.reader.owned:
            raise DataError(
                f"`{question}` needs to know who sets prices. Fit again with the column "
                f"'{inputs.options['firm_ids']}', or name another with `firm_ids`."
            )
        if inputs.moments and any(claim in _OF_SHOCK_DISTRIBUTION for claim in needs):
            raise DataError(
                f'`{question}` needs a distribution for the shocks, and estimator="moments" gives '
                "none. Ask `counterfactual` about the fitted products, or fit the likelihood."
            )
        if inputs.moments and claims.implied_costs in needs:
            needs += FOR_SURPLUS  # costs then come from demand, through its price term
        for claim in (claims.logit_demand, *needs):
            self.definition.claims.require(claim, f"`{question}`")

    def _holds(self, *needs: Claim) -> bool:
        return self.definition.claims.holds(*needs)

    @property
    def _fitted(self) -> Listing:
        return Listing(self.definition.inputs.products, self.definition.as_read)
