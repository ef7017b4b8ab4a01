"""A translog fit, in plain words and in pictures."""

from typing import TYPE_CHECKING, Protocol

import pandas as pd

from demandzoo.models.answers.drawing import axes, literal
from demandzoo.models.common.surveys.plots import DRAWS, SurveyFitted, elasticity_matrix, zeros
from demandzoo.models.common.surveys.plots import answer as answer

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class TranslogFitted(SurveyFitted, Protocol):
    def engel_curves(self, *, draws: int) -> pd.DataFrame: ...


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

    table = fit.engel_curves(draws=DRAWS // 2)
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


PICTURES = (elasticity_matrix, engel_curves, zeros)
