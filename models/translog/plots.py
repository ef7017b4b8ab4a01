"""A translog fit, in plain words and in pictures."""

from typing import TYPE_CHECKING, Protocol

import numpy as np
import pandas as pd

from demandzoo.models.answers.drawing import against, axes, literal
from demandzoo.models.answers.pages import with_interval
from demandzoo.models.common.model import Fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS = 100


class TranslogFitted(Fitted, Protocol):
    def elasticities(self, *, draws: int) -> pd.DataFrame: ...

    def engel_curves(self, *, draws: int) -> pd.DataFrame: ...

    def predictive_check(self, *, draws: int) -> pd.DataFrame: ...


def answer(fit: TranslogFitted) -> tuple[str, pd.DataFrame]:
    """The own-price and budget elasticities, in a sentence or two and as a table."""
    table = fit.elasticities(draws=_DRAWS).drop(columns="at").drop("hicksian")
    kind, good, other = map(table.index.get_level_values, range(3))
    table = (
        table[(good == other) | (kind == "budget")]
        .droplevel(2)
        .rename({"marshallian": "own price"}, level=0)
    )
    own_price = table.loc["own price"].sort_values("mean")

    def response(place: int) -> str:
        size = with_interval(own_price.iloc[place], lambda x: f"{x:+.2f}%")
        return f"{own_price.index[place]}, by {size}"

    prices = (
        f"A 1% rise in a good's own price changes total demand most for {response(0)}, "
        f"and least for {response(-1)}."
    )
    budget = table.loc["budget", "mean"].sort_values()
    if np.allclose(budget, 1):
        return f"{prices} This form takes every budget elasticity to be one.", table
    ends = (f"{budget.iloc[i]:.2f} for {budget.index[i]}" for i in (0, -1))
    return f"{prices} Budget elasticities run from {' to '.join(ends)}.", table


def example(fit: TranslogFitted) -> tuple[str, dict[str, object]]:
    """A question for `demandzoo demo`, and the counterfactual's keywords."""
    good = fit.model.options["goods"][0]
    return f"What if {good} were taxed by 10%?", {"tax": {good: 0.1}}


def engel_curves(fit: TranslogFitted, ax: "Axes | None" = None) -> "Axes":
    """Budget shares by tenth of real spending: the model's as lines, and the data's as dots.

    Args:
        fit: A fit of this family.
        ax: The axes to draw on. The default is a new figure.

    Examples:
        >>> dz.plots.engel_curves(fit)
    """
    from matplotlib.ticker import LogLocator  # slow to import

    table = fit.engel_curves(draws=_DRAWS // 2)
    largest = table["observed"].groupby("good").mean().nlargest(10).index
    ax = axes(ax, "Real spending, relative to the typical household's", "Budget share")
    for good in largest:
        curve = table.xs(good, level="good")
        x = curve["relative_budget"]
        colour = ax.plot(x, curve["mean"], linewidth=1.2, label=literal(good, 14))[0].get_color()
        ax.fill_between(x, curve["q2.5"], curve["q97.5"], color=colour, alpha=0.2, linewidth=0)
        ax.scatter(x, curve["observed"], s=10, color=colour)
    ax.set(xscale="log", yscale="log")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    ax.legend(frameon=False, fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def elasticity_matrix(fit: TranslogFitted, ax: "Axes | None" = None) -> "Axes":
    """Marshallian elasticities of total demand: the row's demand in the column's price.

    Args:
        fit: A fit of this family.
        ax: The axes to draw on. The default is a new figure.

    Examples:
        >>> dz.plots.elasticity_matrix(fit)
    """
    goods = fit.model.options["goods"]
    matrix = (
        fit.elasticities(draws=_DRAWS)["mean"]["marshallian"].to_numpy().reshape(len(goods), -1)
    )
    ax = axes(ax, "Price of", "Demand for")
    reach = np.nanmax(np.abs(matrix))
    image = ax.imshow(matrix, cmap="RdBu", vmin=-reach, vmax=reach, aspect="auto")
    size = min(9, 150 / len(goods))
    labels = [literal(good, 14) for good in goods]
    ax.set_xticks(
        range(len(goods)), labels, rotation=40, ha="right", rotation_mode="anchor", fontsize=size
    )
    ax.set_yticks(range(len(goods)), labels, fontsize=size)
    if len(goods) > 8:
        ax.figure.colorbar(image, ax=ax)
        return ax
    for (row, column), value in np.ndenumerate(matrix):
        colour = "white" if abs(value) > 0.6 * reach else "black"
        ax.text(column, row, f"{value:.2f}", ha="center", va="center", fontsize=8, color=colour)
    return ax


def zeros(fit: TranslogFitted, ax: "Axes | None" = None) -> "Axes":
    """The share of households that buy none of each good, observed and predicted.

    Args:
        fit: A fit of this family.
        ax: The axes to draw on. The default is a new figure.

    Examples:
        >>> dz.plots.zeros(fit)
    """
    table = fit.predictive_check(draws=_DRAWS).loc["zeros"]
    ax = axes(ax, "Observed rate of zeros", "Predicted, with 95% interval")
    against(ax, table["observed"], table)
    for good, row in table.iterrows():
        ax.annotate(
            literal(good, 14),
            (row["observed"], row["mean"]),
            (4, -9),
            textcoords="offset points",
            fontsize=8,
        )
    return ax


PICTURES = (elasticity_matrix, engel_curves, zeros)
