"""A market fit, in plain words and in pictures."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from demandzoo.kernels.cores import numerics
from demandzoo.models.answers.drawing import BLUE, GREY, against, axes
from demandzoo.models.answers.pages import report_draws, with_interval
from demandzoo.models.answers.results import sites_of, stacked
from demandzoo.models.common.model import Fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS = 100


def answer(fit: Fitted) -> tuple[str, pd.DataFrame]:
    """The report's headline, and the table behind it."""
    labels = {"own_elasticities": "median own-price elasticity", "markups": "median markup"}
    with numerics():
        found = fit.model.economics.overview(sites_of(fit._draws()))
    table = stacked({labels[name]: np.median(draws, 1) for name, draws in found.items()})
    sales = with_interval(table.iloc[0], lambda x: f"{x:+.2f}%")
    inputs = fit.model.inputs
    headline = f"For the median product, a 1% rise in price changes sales by {sales}"
    if "markups" in found:
        headline += (
            f", and the markup is {with_interval(table.iloc[1], lambda x: f'{x:.0%}')} of price"
        )
    if inputs.moments:
        assumed = f"This assumes that the instruments ({inputs.regression.rows.source}) are "
        assumed += "unrelated to the demand shocks."
        if "markups" in found:
            assumed += f" The markup also assumes {inputs.pricing}."
    else:
        assumed = f"Both assume {inputs.pricing}, and {inputs.options['shocks']} shocks."
    return f"{headline}. {assumed}", table


def first_stage(fit: Fitted, ax: "Axes | None" = None) -> "Axes":
    """Prices against the part that the instruments explain, both net of the controls.

    Args:
        fit: A fit of this family.
        ax: The axes to draw on. The default is a new figure.

    Examples:
        >>> dz.plots.first_stage(fit)
    """
    regression = fit.model.inputs.instrumented([]).regression()
    prices = regression.within(fit.model.inputs.products.prices)
    count = regression.rows.controls
    controls = regression.basis[:, :count]
    outside = regression.basis[:, count:]
    explained = outside @ (outside.T @ prices)
    left = prices - controls @ (controls.T @ prices)
    ax = axes(ax, "What the instruments predict", "Price, net of the controls")
    ax.scatter(explained, left, s=18 if len(left) < 60 else 4, color=BLUE, alpha=0.4, linewidths=0)
    ax.axline((0, 0), slope=1, color=GREY, linewidth=1, linestyle="--")
    return ax


def example(_: Fitted) -> tuple[str, dict[str, object]]:
    """A question for `demandzoo demo`, and the counterfactual's keywords."""
    return "What if firms 1 and 2 merged, in market 1?", {"merge": [1, 2], "markets": [1]}


def markups(fit: Fitted, ax: "Axes | None" = None) -> "Axes":
    """Each product's markup, (price − cost)/price, with its 95% interval.

    Args:
        fit: A fit of this family.
        ax: The axes to draw on. The default is a new figure.

    Examples:
        >>> dz.plots.markups(fit)
    """
    with numerics():
        draws = min(report_draws(len(fit.model.inputs.products.prices)), _DRAWS)
        table = fit.model.economics.markups(sites_of(fit._draws()), draws=draws)
    products = fit.model.inputs.products
    prices = pd.Series(products.prices, products.index)[table.index]
    ax = axes(ax, "Price", "Markup")
    few = len(table) < 60
    ax.vlines(prices, table["q2.5"], table["q97.5"], color=BLUE, alpha=0.6 if few else 0.12)
    ax.scatter(prices, table["mean"], s=18 if few else 4, color=BLUE)
    return ax


def shares(fit: Fitted, ax: "Axes | None" = None) -> "Axes":
    """Shares, observed and predicted from prices and characteristics alone.

    Args:
        fit: A fit of this family.
        ax: The axes to draw on. The default is a new figure.

    Examples:
        >>> dz.plots.shares(fit)
    """
    with numerics():
        predicted = fit.model.economics.predict(fit._draws(), draws=_DRAWS)
    observed = fit.model.data.rows(fit.model.data.observed_shares)
    ax = axes(ax, "Observed share", "Predicted, with 95% interval")
    against(ax, observed[observed > 0], predicted[observed > 0])
    if observed.max() > 20 * observed[observed > 0].min():
        ax.set(xscale="log", yscale="log")
    return ax


PICTURES = (markups, shares, first_stage)


def shown(fit: Fitted) -> "Sequence[Callable[..., Axes]]":
    """Those of `PICTURES` that suit this fit's report."""
    if not fit.model.inputs.moments:
        return markups, shares
    return (markups, first_stage) if fit.model.inputs.reader.owned else (first_stage,)
