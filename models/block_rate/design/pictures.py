"""The pictures on a design's page: the old and new tariffs, and what happens to bills."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from demandzoo.models.answers import pages
from demandzoo.models.answers.amounts import Style
from demandzoo.models.answers.drawing import BLUE, GREY, ORANGE, axes, literal
from demandzoo.models.block_rate.design.board import IMPACT_NAMES
from demandzoo.models.block_rate.questions.totals import BANDS, FIXED

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DRAWN = 6  # tariffs
_LINES: dict[str, dict[str, Any]] = {
    "today": {"color": GREY, "linewidth": 2, "linestyle": "--"},
    "designed": {"color": BLUE, "linewidth": 2.5},
}


def _steps(tariff: pd.Series, top: float) -> tuple[np.ndarray, np.ndarray]:
    """The prices in one column of the comparison, and the blocks' edges up to `top`."""
    price = tariff[tariff.index.str.startswith("price")].to_numpy()
    return price, np.minimum([0, *tariff[tariff.index.str.startswith("top")], np.inf], top)


def _money_axis(ax: "Axes", currency: str) -> None:
    top = np.abs(ax.get_ylim()).max()
    style = Style(0, currency) if top >= 20 else Style.of_money(10 * top, currency)
    ax.yaxis.set_major_formatter(lambda value, _: literal(style(value)))


def _prices(ax: "Axes", tariff: pd.DataFrame, top: float, currency: str, title: str = "") -> None:
    axes(ax, "Use on one bill", "" if title else "Price of one more unit", title)
    fixed = Style.exact(tariff.loc[FIXED], 2, currency)
    for side, line in _LINES.items():
        label = literal(f"{side}: fixed charge {fixed(tariff.loc[FIXED, side])}", 44)
        ax.stairs(*_steps(tariff[side], top), baseline=None, label=label, **line)
    ax.set_ylim(0, ax.get_ylim()[1] * (1.45 if title else 1.25))  # with room for the legend
    ax.set_xlim(0, top)
    _money_axis(ax, currency)
    ax.legend(frameon=False, loc="upper left", fontsize=8 if title else 10, borderaxespad=0.1)


def _bills(ax: "Axes", tariff: pd.DataFrame, top: float, currency: str) -> None:
    axes(ax, "Use on one bill", "Bill")
    for side, line in _LINES.items():
        price, edges = _steps(tariff[side], top)
        bills = np.cumsum([tariff.loc[FIXED, side], *(price * np.diff(edges))])
        ax.plot(edges, bills, label=side, **line)
    ax.set_ylim(bottom=min(0, tariff.loc[FIXED].min()))
    ax.set_xlim(0, top)
    _money_axis(ax, currency)
    ax.legend(frameon=False, loc="upper left")


def _top(tariff: pd.DataFrame, large_use: float) -> float:
    """The end of the axis of use: past most bills, and past any threshold that is near them."""
    thresholds = tariff[tariff.index.str.startswith("top")].to_numpy()
    return max(large_use, 1.2 * thresholds[thresholds < 2 * large_use].max(initial=0)) or 1.0


def tariffs(comparison: pd.DataFrame, reach: pd.DataFrame, currency: str) -> str:
    """One tariff's prices and bills, or the prices of the tariffs that have the most bills."""
    if comparison.index.nlevels == 1:
        top = _top(comparison, reach["large use"].iloc[0])
        captions = {_prices: "The price in each block.", _bills: "The bill for each use."}
        return pages.figures(
            pages.figure(functools.partial(draw, tariff=comparison, top=top, currency=currency), x)
            for draw, x in captions.items()
        )
    figures = []
    largest = reach.nlargest(_MOST_DRAWN, "bills")
    for name, large_use in largest["large use"].items():
        tariff = comparison[comparison.index.get_level_values("tariff") == name].droplevel(0)
        top = _top(tariff, large_use)
        draw = functools.partial(_prices, tariff=tariff, top=top, currency=currency, title=name)
        figures.append(pages.figure(draw, f"Prices in {name}, today and as designed.", small=True))
    note = "The price of one more unit, in each block."
    if len(largest) < len(reach):
        share = largest["bills"].sum() / reach["bills"].sum()
        note += (
            f" These {len(largest)} of {len(reach):,} tariffs have {share:.0%} of the bills. "
            "A table of them all is at the end."
        )
    return pages.figures(figures, small=True) + pages.paragraph(note, "note")


def _bands(ax: "Axes", shares: pd.Series) -> None:
    axes(ax, "Share of bills")
    bands = list(BANDS)
    if shares.xs(bands[1], level="bill").max() < 0.5:
        del bands[1]  # few bills stay just the same
    places = np.arange(len(bands))
    sides = zip(IMPACT_NAMES.items(), (-0.2, 0.2), (GREY, BLUE), strict=True)
    for (name, words), offset, colour in sides:
        bars = ax.barh(places + offset, shares[name][bands], 0.38, color=colour, label=words)
        ax.bar_label(bars, fmt="%.0f%%", padding=3, fontsize=9)
    ax.set_yticks(places, bands)
    ax.invert_yaxis()
    ax.set_xlim(0, 1.12 * shares.max())
    ax.xaxis.set_major_formatter("{x:.0f}%")
    ax.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 1))


def _gains(ax: "Axes", gains: pd.Series, currency: str) -> None:
    axes(ax, "Bills, from the greatest loss to the greatest gain", "Gain")
    per_cent = np.linspace(1, 99, 400)
    gain = np.nanpercentile(gains, per_cent)
    ax.fill_between(per_cent, np.minimum(gain, 0), color=ORANGE, linewidth=0)
    ax.fill_between(per_cent, np.maximum(gain, 0), color=BLUE, linewidth=0)
    ax.axhline(0, color=GREY, linewidth=1)
    ax.xaxis.set_major_formatter("{x:.0f}%")
    _money_axis(ax, currency)


def impacts(bill_impacts: pd.DataFrame, gains: pd.Series, currency: str) -> str:
    caption = "Each bill's gain, counting the use forgone. The last 1% at each end is left out."
    return pages.figures(
        [
            pages.figure(lambda ax: _bands(ax, bill_impacts["mean"]), "How far bills move."),
            pages.figure(lambda ax: _gains(ax, gains, currency), caption),
        ]
    )
