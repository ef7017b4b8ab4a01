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

    def predictive_check(self, *, draws: int) -> pd.DataFrame: ...


def answer(fit: TranslogFitted) -> tuple[str, pd.DataFrame]:
    table = fit.elasticities(draws=_DRAWS).drop(columns="at").drop("hicksian")
    kind, good, other = map(table.index.get_level_values, range(3))
    table = (
        table[(good == other) | (kind == "budget")]
        .droplevel(2)
        .rename({"marshallian": "own price"}, level=0)
    )
    own = table.loc["own price"].sort_values("mean")
    most, least = (
        f"{own.index[i]}, by {with_interval(own.iloc[i], lambda x: f'{x:+.2f}%')}" for i in (0, -1)
    )
    return (
        f"A 1% rise in a good's own price changes total demand most for {most}, and least for "
        f"{least}.",
        table,
    )


def elasticity_matrix(fit: TranslogFitted, ax: "Axes | None" = None) -> "Axes":
    """Marshallian elasticities of total demand: the row's demand in the column's price."""
    goods = fit.model.options["goods"]
    matrix = (
        fit.elasticities(draws=_DRAWS)["mean"]["marshallian"].to_numpy().reshape(len(goods), -1)
    )
    ax, reach = axes(ax, "Price of", "Demand for"), np.nanmax(np.abs(matrix))
    image = ax.imshow(matrix, cmap="RdBu", vmin=-reach, vmax=reach, aspect="auto")
    size, labels = min(9, 150 / len(goods)), [literal(good, 14) for good in goods]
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
    """The share of households that buy none of each good, observed and predicted."""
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


PICTURES = (elasticity_matrix, zeros)
