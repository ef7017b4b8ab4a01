"""Each family's kind of fit, which has the family's questions as its own methods."""

import inspect
from collections.abc import Callable
from typing import Concatenate, ParamSpec, TypeVar

from demandzoo.models.answers.results import Draws
from demandzoo.models.block_rate.panel.questions import PanelEconomics
from demandzoo.models.block_rate.questions import BlockRateEconomics
from demandzoo.models.common.economics import Economics
from demandzoo.models.common.model import Model
from demandzoo.models.market.questions import MarketEconomics
from demandzoo.models.translog.questions import TranslogEconomics
from demandzoo.result import Fit

P = ParamSpec("P")
Answer = TypeVar("Answer")
Own = TypeVar("Own", bound=Economics)


def _asks(
    question: Callable[Concatenate[Own, Draws, P], Answer],
) -> Callable[Concatenate[Fit, P], Answer]:
    """The question, with its help and its arguments, put to a fit's own posterior."""

    def ask(self: Fit, /, *args: P.args, **keywords: P.kwargs) -> Answer:
        return self._ask(question.__name__, *args, **keywords)

    ask.__name__ = ask.__qualname__ = question.__name__
    ask.__doc__, signature = question.__doc__, inspect.signature(question)
    owner, _, *arguments = signature.parameters.values()
    vars(ask)["__signature__"] = signature.replace(parameters=[owner, *arguments])
    return ask


class BlockRateFit(Fit):
    """A fit of `dz.BlockRate`."""

    predict = _asks(BlockRateEconomics.predict)
    predictive_check = _asks(BlockRateEconomics.predictive_check)
    elasticities = _asks(BlockRateEconomics.elasticities)
    counterfactual = _asks(BlockRateEconomics.counterfactual)
    design = _asks(BlockRateEconomics.design)


class PanelFit(BlockRateFit):
    """A fit of `dz.BlockRatePanel`."""

    household_effects = _asks(PanelEconomics.household_effects)


class TranslogFit(Fit):
    """A fit of `dz.Translog`."""

    predict = _asks(TranslogEconomics.predict)
    predictive_check = _asks(TranslogEconomics.predictive_check)
    elasticities = _asks(TranslogEconomics.elasticities)
    counterfactual = _asks(TranslogEconomics.counterfactual)
    virtual_prices = _asks(TranslogEconomics.virtual_prices)
    coherency = _asks(TranslogEconomics.coherency)
    engel_curves = _asks(TranslogEconomics.engel_curves)


class MarketFit(Fit):
    """A fit of `dz.Market`."""

    predict = _asks(MarketEconomics.predict)
    predictive_check = _asks(MarketEconomics.predictive_check)
    elasticities = _asks(MarketEconomics.elasticities)
    counterfactual = _asks(MarketEconomics.counterfactual)
    own_elasticities = _asks(MarketEconomics.own_elasticities)
    diversion_ratios = _asks(MarketEconomics.diversion_ratios)
    costs = _asks(MarketEconomics.costs)
    markups = _asks(MarketEconomics.markups)
    profits = _asks(MarketEconomics.profits)
    concentration = _asks(MarketEconomics.concentration)
    consumer_surplus = _asks(MarketEconomics.consumer_surplus)
    offsetting_savings = _asks(MarketEconomics.offsetting_savings)


_FITS: dict[type[Economics], type[Fit]] = {
    BlockRateEconomics: BlockRateFit,
    PanelEconomics: PanelFit,
    TranslogEconomics: TranslogFit,
    MarketEconomics: MarketFit,
}


def fit_class(family: type[Model]) -> type[Fit]:
    return _FITS.get(family.parts.economics, Fit)
