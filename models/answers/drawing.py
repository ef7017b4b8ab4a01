"""What the plots share."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE = "#2166ac"
ORANGE = "#c75b12"
GREY = "#8a94a0"


def axes(ax: "Axes | None", x: str = "", y: str = "", title: str = "") -> "Axes":
    """The given axes, or new ones, labelled."""
    if ax is None:
        import matplotlib.pyplot as plt  # slow to import, and picks a backend

        ax = plt.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel=literal(x, 70), ylabel=literal(y, 70))
    ax.set_title(literal(title, 44), fontsize=10)
    return ax


def literal(label: object, most: int = 22) -> str:
    """A user's label, shortened, and never taken for mathematics."""
    text = str(label)
    return (text if len(text) <= most else f"{text[: most - 1]}…").replace("$", r"\$")


def against(ax: "Axes", observed: np.ndarray, predicted: pd.DataFrame) -> None:
    """Plot predictions with their 95% intervals, against what was observed."""
    few = len(predicted) < 60
    ax.vlines(
        observed, predicted["q2.5"], predicted["q97.5"], color=BLUE, alpha=0.6 if few else 0.12
    )
    ax.scatter(observed, predicted["mean"], s=18 if few else 4, color=BLUE)
    ends = [
        min(np.min(observed), predicted["mean"].min()),
        max(np.max(observed), predicted["q97.5"].max()),
    ]
    ax.plot(ends, ends, color=GREY, linewidth=1, linestyle="--")
