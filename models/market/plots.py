"""A market fit, in plain words and in pictures."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from demandzoo.kernels.cores import numerics
from demandzoo.models.answers.drawing import BLUE, GREY, against, axes, literal
from demandzoo.models.answers.pages import report_draws, with_interval
from demandzoo.models.answers.results import intervals, sites_of, stacked
from demandzoo.models.common.model import Fitted
from demandzoo.models.tables.errors import DataError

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
        assumed = "This rests on the evidence alone, and on the form of demand."
        if sources := " and ".join(each.rows.source for each in inputs.regressions):
            shocks = "demand and cost shocks" if inputs.has_cost_equation else "demand shocks"
            assumed = (
                f"This assumes that the instruments ({sources}) are unrelated to the {shocks}."
            )
        has_margins = inputs.data.evidence is not None and "margin" in inputs.data.evidence.kinds
        if inputs.has_cost_equation or has_margins:
            assumed += f" It also assumes {inputs.pricing}."
        elif "markups" in found:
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
    if not fit.model.inputs.has_demand_equation:
        raise DataError("This fit has no instruments, so it has no first stage. Plot `evidence`.")
    regression = fit.model.inputs.equations.instrumented([]).regression()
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


def evidence(fit: Fitted, ax: "Axes | None" = None) -> "Axes":
    """The model's figure for each row of evidence, about the measured one, in units of its sd.

    Args:
        fit: A fit of this family, with `evidence`.
        ax: The axes to draw on. The default is a new figure.

    Examples:
        >>> dz.plots.evidence(fit)
    """
    inputs = fit.model.inputs
    measured = inputs.data.evidence
    if measured is None or "fitted_evidence" not in fit._draws():
        raise DataError("This fit has no `evidence` to plot.")
    gaps = intervals((fit._draws()["fitted_evidence"] - measured.value) / measured.sd)
    ax = axes(ax, "Fitted minus measured, in standard errors (95% interval)")
    places = -np.arange(len(gaps))
    ax.axvspan(-2, 2, color=GREY, alpha=0.15, linewidth=0)
    ax.axvline(0, color=GREY, linewidth=1)
    ax.hlines(places, gaps["q2.5"], gaps["q97.5"], color=BLUE)
    ax.scatter(gaps["mean"], places, s=18, color=BLUE)
    labels = map(literal, inputs.evidence_labels)
    ax.set_yticks(places, labels, fontsize=min(10, 170 / len(gaps)))
    return ax


PICTURES = (markups, shares, first_stage, evidence)


def shown(fit: Fitted) -> "Sequence[Callable[..., Axes]]":
    """Those of `PICTURES` that suit this fit's report."""
    inputs = fit.model.inputs
    suits = {
        markups: inputs.reader.owned,
        shares: not inputs.moments,
        first_stage: bool(inputs.regressions),
        evidence: inputs.data.evidence is not None,
    }
    return [picture for picture in PICTURES if suits[picture]]
