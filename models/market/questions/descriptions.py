"""Questions about the fitted markets as they are: elasticities, costs, profits and surplus."""

from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd

from demandzoo.models.answers.draws import Parts
from demandzoo.models.answers.pages import report_draws
from demandzoo.models.answers.results import (
    Draws,
    intervals,
    labelled,
    spaced,
    with_notes,
)
from demandzoo.models.market import claims
from demandzoo.models.market.questions import one_draw
from demandzoo.models.market.questions.requirements import (
    FOR_COSTS,
    FOR_MARKUPS,
    FOR_SURPLUS,
    Questions,
)
from demandzoo.models.market.questions.tabulating import (
    Answer,
    in_each_market,
    liking_prices_note,
)
from demandzoo.models.tables.errors import DataError
from demandzoo.models.tables.ids import Names

_MOST_PAIRS = 60_000_000  # draws × products², at once
_NEEDS = {
    "costs": FOR_COSTS,
    "markups": FOR_MARKUPS,
    "profits": FOR_COSTS,
    "concentration": (claims.implied_costs,),
    "consumer_surplus": FOR_SURPLUS,
}


def _diversion_ratios(elasticities: np.ndarray, quantities: np.ndarray) -> np.ndarray:
    """[draw, from, to]. As in pyblp, the diagonal is the diversion to the outside good."""
    gains = (elasticities * quantities[..., None]).swapaxes(1, 2)
    ratios = -gains / np.diagonal(gains, 0, 1, 2)[..., None]
    identity = np.eye(ratios.shape[1])
    return ratios - (ratios.sum(2, keepdims=True) * identity - identity)


class Descriptions(Questions):
    def _elasticities(self, question: str) -> one_draw.Elasticities:
        """The closed form where it holds, and otherwise derivatives through the program."""
        self._require(question, claims.additive_shocks)
        if self._holds(claims.price_term_alone):
            return jax.tree_util.Partial(one_draw.by_price_term)
        self._require(question, claims.separable_markets)
        return jax.tree_util.Partial(one_draw.by_program)

    def described(
        self, posterior: Draws, names: list[str], markets: Names | None, draws: int
    ) -> Iterator[Answer]:
        """Each market's draws behind the named tables."""
        elasticities: one_draw.Elasticities = jax.tree_util.Partial(one_draw.by_price_term)
        for name in names:
            if name == "own_elasticities":
                elasticities = self._elasticities(name)
            else:
                self._require(name, *_NEEDS[name])
        chosen = spaced(posterior, draws)
        work = one_draw.describe
        return in_each_market(self.definition, work, chosen, self._fitted, markets, 0, elasticities)

    def overview(self, posterior: Draws) -> Draws:
        """Own elasticities and, where they are known, markups, as [draw, product]."""
        inputs = self.definition.inputs
        names = ["own_elasticities"]
        needs = (*FOR_MARKUPS, claims.price_term_alone) if inputs.moments else FOR_MARKUPS
        if inputs.reader.owned and self._holds(*needs):
            names.append("markups")
        draws = min(report_draws(len(self.definition.as_read.slots)), 100)
        markets = list(self.described(posterior, names, None, draws))
        return {name: np.hstack([market.draws[name] for market in markets]) for name in names}

    def _table(
        self, name: str, posterior: Draws, markets: Names | None, draws: int
    ) -> pd.DataFrame:
        parts = Parts()
        liking_prices = []
        for market in self.described(posterior, [name], markets, draws):
            values = market.draws[name]
            parts.append(intervals(values, market.index if values.ndim == 1 else market.products))
            liking_prices.append(market.draws["liking_prices"].mean())
        notes = liking_prices_note(liking_prices, self.definition.as_read)
        return with_notes(parts.joined(), notes if name == "consumer_surplus" else [])

    def costs(
        self, posterior: Draws, markets: Names | None = None, *, draws: int = 400
    ) -> pd.DataFrame:
        """Each product's marginal cost.

        Args:
            markets: The ids of the markets to report. The default is all.
            draws: How many posterior draws to use.

        Examples:
            >>> fit.costs(markets=[1990])
        """
        return self._table("costs", posterior, markets, draws)

    def markups(
        self, posterior: Draws, markets: Names | None = None, *, draws: int = 400
    ) -> pd.DataFrame:
        """Each product's (price − cost)/price.

        Args:
            markets: The ids of the markets to report. The default is all.
            draws: How many posterior draws to use.

        Examples:
            >>> fit.markups(markets=[1990])
        """
        return self._table("markups", posterior, markets, draws)

    def profits(
        self, posterior: Draws, markets: Names | None = None, *, draws: int = 400
    ) -> pd.DataFrame:
        """Each product's variable profit for each potential consumer.

        Args:
            markets: The ids of the markets to report. The default is all.
            draws: How many posterior draws to use.

        Examples:
            >>> fit.profits(markets=[1990])
        """
        return self._table("profits", posterior, markets, draws)

    def own_elasticities(
        self, posterior: Draws, markets: Names | None = None, *, draws: int = 400
    ) -> pd.DataFrame:
        """Each product's own-price elasticity.

        Args:
            markets: The ids of the markets to report. The default is all.
            draws: How many posterior draws to use.

        Examples:
            >>> fit.own_elasticities(markets=[1990])
        """
        return self._table("own_elasticities", posterior, markets, draws)

    def concentration(
        self, posterior: Draws, markets: Names | None = None, *, draws: int = 400
    ) -> pd.DataFrame:
        """Each market's HHI, out of 10,000.

        Args:
            markets: The ids of the markets to report. The default is all.
            draws: How many posterior draws to use.

        Examples:
            >>> fit.concentration(markets=[1990])
        """
        return self._table("concentration", posterior, markets, draws)

    def consumer_surplus(
        self, posterior: Draws, markets: Names | None = None, *, draws: int = 400
    ) -> pd.DataFrame:
        """Surplus for each potential consumer.

        Args:
            markets: The ids of the markets to report. The default is all.
            draws: How many posterior draws to use.

        Examples:
            >>> fit.consumer_surplus(markets=[1990])
        """
        return self._table("consumer_surplus", posterior, markets, draws)

    def _pairs(
        self, question: str, posterior: Draws, markets: Names | None, draws: int
    ) -> pd.DataFrame:
        elasticities = self._elasticities(question)
        chosen = spaced(posterior, draws)
        count, width = self.definition.as_read.arrays.sold.shape
        at_once = 1 if self._holds(claims.separable_markets) else count
        if len(next(iter(chosen.values()))) * at_once * width**2 > _MOST_PAIRS:
            raise DataError(
                "There are too many pairs of products for that many draws. Lower `draws`."
            )
        parts = Parts()
        work = one_draw.substitution
        for market in in_each_market(
            self.definition, work, chosen, self._fitted, markets, 0, elasticities
        ):
            pairs = market.draws["elasticities"]
            ids = market.products.get_level_values("product")
            other = "with_respect_to" if question == "elasticities" else "to"
            if question == "diversion_ratios":
                pairs = _diversion_ratios(pairs, market.draws["quantities"])
            parts.append(labelled(pairs, market.index, ids, ids.rename(other)))
        return parts.joined()

    def elasticities(
        self, posterior: Draws, markets: Names | None = None, *, draws: int = 200
    ) -> pd.DataFrame:
        """The elasticity of each product's sales in each price of its market.

        Args:
            markets: The ids of the markets to report. The default is all.
            draws: How many posterior draws to use.

        Examples:
            >>> fit.elasticities(markets=[1990])
        """
        return self._pairs("elasticities", posterior, markets, draws)

    def diversion_ratios(
        self, posterior: Draws, markets: Names | None = None, *, draws: int = 200
    ) -> pd.DataFrame:
        """Where a product's lost sales go. From a product to itself means to the outside good.

        Args:
            markets: The ids of the markets to report. The default is all.
            draws: How many posterior draws to use.

        Examples:
            >>> fit.diversion_ratios(markets=[1990])
        """
        return self._pairs("diversion_ratios", posterior, markets, draws)
