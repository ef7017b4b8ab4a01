"""A market fit, in plain words and in pictures."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from demandzoo.kernels.cores import numerics
from demandzoo.models.answers.drawing import BLUE, against, axes
from demandzoo.models.answers.pages import with_interval
from demandzoo.models.answers.results import stacked
from demandzoo.models.common.model import Fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS = 100


def answer(fit: Fitted) -> tuple[str, pd.DataFrame]:
    labels = {"own_elasticities": "median own-price elasticity", "markups": "median markup"}
    with numerics():
        markets = list(fit.model.economics.described(fit._draws(), list(labels), None, _DRAWS))
    medians = {}
    for name, label in labels.items():
        medians[label] = np.median(np.hstack([market.draws[name] for market in markets]), 1)
    table = stacked(medians)
    sales = with_interval(table.iloc[0], lambda x: f"{x:+.2f}%")
    markup = with_interval(table.iloc[1], lambda x: f"{x:.0%}")
    return (
        f"For the median product, a 1% rise in price changes sales by {sales}, and the markup is "
        f"{markup} of price.",
        table,
    )


def markups(fit: Fitted, ax: "Axes | None" = None) -> "Axes":
    """Each product's markup, (price − cost)/price, with its 95% interval."""
    with numerics():
        table = fit.model.economics.markups(fit._draws(), draws=_DRAWS)
    products = fit.model.inputs.products
    prices = pd.Series(products.prices, products.index)[table.index]
    ax, few = axes(ax, "Price", "Markup"), len(table) < 60
    ax.vlines(prices, table["q2.5"], table["q97.5"], color=BLUE, alpha=0.6 if few else 0.12)
    ax.scatter(prices, table["mean"], s=18 if few else 4, color=BLUE)
    return ax


def shares(fit: Fitted, ax: "Axes | None" = None) -> "Axes":
    """Shares, observed and predicted from prices and characteristics alone."""
    with numerics():
        predicted = fit.model.economics.predict(fit._draws(), draws=_DRAWS)
    observed = fit.model.data.rows(fit.model.data.observed_shares)
    ax = axes(ax, "Observed share", "Predicted, with 95% interval")
    against(ax, observed[observed > 0], predicted[observed > 0])
    if observed.max() > 20 * observed[observed > 0].min():
        ax.set(xscale="log", yscale="log")
    return ax


PICTURES = (markups, shares)
