"""The questions that a market fit answers, as tables labelled by market and product."""

from typing import ClassVar

from demandzoo.models.market.questions.counterfactuals import Counterfactuals
from demandzoo.models.market.questions.descriptions import Descriptions
from demandzoo.models.market.questions.predictions import Predictions


class MarketEconomics(Descriptions, Predictions, Counterfactuals):
    saved_tables: ClassVar[dict[str, tuple[str, ...]]] = {
        "counterfactual": ("total", "by_market", "by_product", "by_firm")
    }
    questions: ClassVar[tuple[str, ...]] = (
        "predict",
        "predictive_check",
        "elasticities",
        "counterfactual",
        "own_elasticities",
        "diversion_ratios",
        "costs",
        "markups",
        "profits",
        "concentration",
        "consumer_surplus",
        "offsetting_savings",
    )
