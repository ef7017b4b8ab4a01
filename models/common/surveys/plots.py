"""A fit of a survey, in plain words and in pictures."""

from typing import TYPE_CHECKING, Protocol

import numpy as np
import pandas as pd

from demandzoo.models.answers.drawing import against, axes, literal
from demandzoo.models.answers.pages import with_interval
from demandzoo.models.common.model import Fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DRAWS = 100
_MOST_LABELS = 40


class SurveyFitted(Fitted, Protocol):
    def elasticities(self, *, draws: int) -> pd.DataFrame: ...

    def predictive_check(self, *, draws: int) -> pd.DataFrame: ...


def answer(fit: SurveyFitted) -> tuple[str, pd.DataFrame]:
    """The own-price and budget elasticities, in a sentence or two and as a table."""
    table = fit.elasticities(draws=DRAWS).drop(columns="at").drop("hicksian")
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


def elasticity_matrix(fit: SurveyFitted, ax: "Axes | None" = None) -> "Axes":
    """Marshallian elasticities of total demand: the row's demand in the column's price.

    Args:
        fit: A translog or Kuhn–Tucker fit.
        ax: The axes to draw on. The default is a new figure.

    Examples:
        >>> dz.plots.elasticity_matrix(fit)
    """
    goods = fit.model.inputs.goods
    matrix = fit.elasticities(draws=DRAWS)["mean"]["marshallian"].to_numpy().reshape(len(goods), -1)
    ax = axes(ax, "Price of", "Demand for")
    reach = np.nanmax(np.abs(matrix))
    image = ax.imshow(matrix, cmap="RdBu", vmin=-reach, vmax=reach, aspect="auto")
    labelled = range(0, len(goods), 1 + len(goods) // _MOST_LABELS)
    size = min(9, 150 / len(labelled))
    labels = [literal(goods[place], 14) for place in labelled]
    ax.set_xticks(labelled, labels, rotation=40, ha="right", rotation_mode="anchor", fontsize=size)
    ax.set_yticks(labelled, labels, fontsize=size)
    if len(goods) > 8:
        ax.figure.colorbar(image, ax=ax)
        return ax
    for (row, column), value in np.ndenumerate(matrix):
        colour = "white" if abs(value) > 0.6 * reach else "black"
        ax.text(column, row, f"{value:.2f}", ha="center", va="center", fontsize=8, color=colour)
    return ax


def zeros(fit: SurveyFitted, ax: "Axes | None" = None) -> "Axes":
    """The share of households that buy none of each good, observed and predicted.

    Args:
        fit: A translog or Kuhn–Tucker fit.
        ax: The axes to draw on. The default is a new figure.

    Examples:
        >>> dz.plots.zeros(fit)
    """
    table = fit.predictive_check(draws=DRAWS).loc["zeros"]
    ax = axes(ax, "Observed rate of zeros", "Predicted, with 95% interval")
    against(ax, table["observed"], table)
    furthest = (table["mean"] - table["observed"]).abs().nlargest(_MOST_LABELS // 4).index
    for good, row in table.loc[furthest].iterrows():
        ax.annotate(
            literal(good, 14),
            (row["observed"], row["mean"]),
            (4, -9),
            textcoords="offset points",
            fontsize=8,
        )
    return ax
