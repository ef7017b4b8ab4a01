"""`dz.Market`."""

from demandzoo.models.common.model import Model, Parts, reading
from demandzoo.models.market.checks.suite import MarketChecks
from demandzoo.models.market.definition import MarketDefinition
from demandzoo.models.market.inference.sampling import MarketSampling
from demandzoo.models.market.inputs.arguments import MarketInputs
from demandzoo.models.market.program import market
from demandzoo.models.market.questions.over_draws import MarketEconomics


class Market(Model):
    """Random-coefficient logit demand with Bertrand supply (Yonetani and others 2010).

    Consumer i's utility from product j is a price term + x_j'β_i + ξ_j + a logit error, where β_i
    is normal about `taste_mean`. Firms set Bertrand prices, with log cost = z_j'`cost_effect` +
    η_j. The shocks ξ and η are normal. The default priors are weak, and follow the tables' scales.

    >>> import demandzoo as dz
    >>> tables = dz.simulate("many-markets", seed=0)
    >>> model = dz.Market(
    ...     tables.products, tables.agents, characteristics="x1 + x2", costs="x1 + w"
    ... )
    """

    name = "market"
    outcomes = ("shares", "sales")
    default_program = staticmethod(market)
    parts = Parts(market, MarketDefinition, MarketSampling, MarketEconomics, MarketChecks)
    __init__ = reading(MarketInputs)
