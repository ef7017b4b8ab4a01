"""A market fit, in plain words and in pictures."""

from typing import Any

import numpy as np
import pandas as pd

from demandzoo.kernels.cores import numerics
from demandzoo.models.answers.drawing import BLUE, against, axes
from demandzoo.models.answers.pages import with_interval
from demandzoo.models.answers.results import stacked
from demandzoo.models.market import economics

_DRAWS = 100


def answer(fit: Any) -> tuple[str, pd.DataFrame]:
    with numerics():
        markets = list(fit.model._each(economics.describe, fit._draws(), None, _DRAWS))
    medians = {
        f"median {label}": np.median(
            np.hstack([found[name][:, : len(rows)] for _, rows, found in markets]), 1
        )
        for label, name in (("own-price elasticity", "own_elasticities"), ("markup", "markups"))
    }
    table = stacked(medians)
    sales = with_interval(table.iloc[0], lambda x: f"{x:+.2f}%")
    markup = with_interval(table.iloc[1], lambda x: f"{x:.0%}")
    return (
        f"For the median product, a 1% rise in price changes sales by {sales}, and the markup is "
        f"{markup} of price.",
        table,
    )


def markups(fit: Any, ax: Any = None) -> Any:
    """Each product's markup, (price − cost)/price, with its 95% interval."""
    table, products = fit.markups(draws=_DRAWS), fit.model._products
    prices = pd.Series(products.prices, products.index)[table.index]
    ax, few = axes(ax, "Price", "Markup"), len(table) < 60
    ax.vlines(prices, table["q2.5"], table["q97.5"], color=BLUE, alpha=0.6 if few else 0.12)
    ax.scatter(prices, table["mean"], s=18 if few else 4, color=BLUE)
    return ax


def shares(fit: Any, ax: Any = None) -> Any:
    """Shares, observed and predicted from prices and characteristics alone."""
    data, predicted = fit.model.data, fit.predict(draws=_DRAWS)
    observed = data.rows(
        data.shares if data.sales is None else data.sales / data.market_size[:, None]
    )
    ax = axes(ax, "Observed share", "Predicted, with 95% interval")
    against(ax, observed[observed > 0], predicted[observed > 0])
    if observed.max() > 20 * observed[observed > 0].min():
        ax.set(xscale="log", yscale="log")
    return ax


PICTURES = (markups, shares)
