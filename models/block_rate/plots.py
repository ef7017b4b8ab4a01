"""A block-rate fit, in plain words and in pictures."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from demandzoo.kernels.cores import numerics
from demandzoo.models.answers.drawing import BLUE, GREY, ORANGE, axes, literal
from demandzoo.models.answers.pages import report_draws, with_interval
from demandzoo.models.answers.results import sites_of
from demandzoo.models.block_rate.inputs.data import BY_LEVEL
from demandzoo.models.block_rate.questions.replicated_bills import Replicates, draws_needed
from demandzoo.models.common.model import Fitted
from demandzoo.models.tables.errors import DataError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COLOURS = 10


def answer(fit: Fitted) -> tuple[str, pd.DataFrame]:
    """The report's headline, and the table of elasticities behind it."""
    with numerics():
        draws = report_draws(fit.model.inputs.rows)
        table = fit.model.economics.elasticities(fit._draws(), draws=draws)
    change = with_interval(table.loc["all_prices"], lambda x: f"{x:+.2f}%")
    text = f"A 1% rise in all prices would change total use by {change}."
    # The summary has every draw, but an edit may have made its sites something else.
    from_summary = fit.model.definition.has_one_elasticity
    for kind in ("price", "income"):
        if from_summary and f"{kind}_within_block" in table.index:
            table.loc[f"{kind}_within_block"] = fit.summary().loc[f"{kind}_elasticity"]
    within = with_interval(table.loc["price_within_block"], lambda x: f"{x:.2f}")
    by = fit.model.inputs.elasticity_factor
    if by is None:
        return f"{text} Within a block, the price elasticity is {within}.", table
    text += f" Within a block, the price elasticity averages {within}."
    rows = fit.summary().reindex([f"price_elasticity[{level}]" for level in by.levels])
    if rows["mean"].notna().all():
        means = rows["mean"].set_axis(by.levels)
        text += (
            f" By '{by.name}', it runs from {means.min():.2f} for {means.idxmin()} to "
            f"{means.max():.2f} for {means.idxmax()}."
        )
    return text, table


def example(fit: Fitted) -> tuple[str, dict[str, object]]:
    """A question for `demandzoo demo`, and the counterfactual's keywords."""
    tariffs = fit.model.tables["tariffs"]
    return "What if every price rose by 10%?", {
        "tariffs": tariffs.assign(price=1.1 * tariffs["price"])
    }


def fitted_use(fit: Fitted, ax: "Axes | None" = None) -> "Axes":
    """The distribution of use, and the band of 90% of the model's replicates. They should agree.

    Args:
        fit: A fit of this family.
        ax: The axes to draw on. The default is a new figure.

    Examples:
        >>> dz.plots.fitted_use(fit)
    """
    model = fit.model
    step = fit.model.data.rounding
    with numerics():
        sites = sites_of(fit._draws())
        draws = model.economics.replicating_draws(sites, draws_needed(model.inputs.rows))
        use = Replicates.of(model.definition, draws).use
    least, most = np.quantile(use[:6][use[:6] > 0], [0.0005, 0.9995])
    edges = np.geomspace(least, most, 41)
    if step is not None:
        edges = step * (np.unique(np.round(np.append(edges / step, edges[-1] / step + 1))) - 0.5)
    share = 100 * np.array([np.histogram(each, edges)[0] for each in use]) / model.inputs.rows
    density = share / np.diff(np.log2(edges))
    low, middle, high = np.quantile(density[1:], [0.05, 0.5, 0.95], axis=0)
    ax = axes(ax, "Use (log scale)", "Bills, % for each doubling of use")
    observed_label = "Observed"
    fitted_label = "Fitted"
    if (use == 0).any():
        observed_label += f", with {(use[0] == 0).mean():.1%} zeros"
        fitted_label += f", with {(use[1:] == 0).mean():.1%} zeros"
    ax.stairs(density[0], edges, fill=True, color=GREY, alpha=0.55, label=observed_label)
    ax.stairs(high, edges, baseline=low, fill=True, color=BLUE, alpha=0.3)
    ax.stairs(middle, edges, baseline=None, color=BLUE, label=fitted_label)
    ax.set(xscale="log", ylim=(0, 1.25 * max(density[0].max(), high.max())))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.legend(frameon=False, loc="upper left")
    return ax


def tariff(fit: Fitted, ax: "Axes | None" = None) -> "Axes":
    """The commonest tariffs, over the histogram of use up to its 99th percentile.

    Args:
        fit: A fit of this family.
        ax: The axes to draw on. The default is a new figure.

    Examples:
        >>> dz.plots.tariff(fit)
    """
    households = fit.model.inputs.households
    step = fit.model.data.rounding
    ax = axes(ax, "Use", "Bills")
    top = np.quantile(households.quantity, 0.99)
    width = top / 40 if step is None else step * np.ceil(top / 40 / step)
    ax.hist(
        households.quantity,
        list(np.arange(0, top + width, width) - (step or 0) / 2),
        color=GREY,
        alpha=0.55,
    )
    prices = ax.twinx()
    for place in pd.Series(households.assignment.which).value_counts().index[:6]:
        price, upper, _ = households.assignment.billed[place]
        prices.stairs(
            price[: (upper < top).sum() + 1],
            [0, *upper[upper < top], top],
            baseline=None,
            color=ORANGE,
            linewidth=1.6,
        )
    prices.set_ylim(bottom=0)
    prices.set_ylabel("Price of one more unit", color=ORANGE)
    prices.spines["top"].set_visible(False)
    return ax


def _price_elasticities(fit: Fitted, common: np.ndarray) -> dict[str, np.ndarray]:
    """The draws that separability confines: each level's, or else the one elasticity's."""
    by = fit.model.inputs.elasticity_factor
    by_level = fit._draws().get(BY_LEVEL)
    if by is None or by_level is None or by_level.shape[1:] != (len(by.levels),):
        return {"": common}
    return dict(zip(by.levels, by_level.T, strict=True))


def cone(fit: Fitted, ax: "Axes | None" = None) -> "Axes":
    """Draws of the elasticities. Separability rules out the shaded values.

    Under `elasticity_by`, each level's draws have their own colour.

    Args:
        fit: A fit of this family.
        ax: The axes to draw on. The default is a new figure.

    Examples:
        >>> dz.plots.cone(fit)
    """
    draws = fit._draws()
    data = fit.model.data
    price = draws.get("price_elasticity")
    income = draws.get("income_elasticity")
    if price is None or price.ndim != 1 or (income is not None and income.ndim != 1):
        raise DataError("This picture needs the site 'price_elasticity', and scalar elasticities.")
    with numerics():
        keeps_to_cone = fit.model.sampling.keeps_to_cone
    ax = axes(ax, "Price elasticity", "Draws" if income is None else "Income elasticity")
    by_level = _price_elasticities(fit, price)
    for place, (level, of_level) in enumerate(by_level.items()):
        colour = (BLUE, ORANGE)[place] if len(by_level) <= 2 else f"C{place}"
        if income is None:
            opacity = 1.0 if len(by_level) == 1 else 0.6
            ax.hist(of_level, 40, color=colour, alpha=opacity, label=literal(level))
        else:
            every = max(len(price) * len(by_level) // 2000, 1)
            points = of_level[::every], income[::every]
            ax.scatter(*points, s=5, alpha=0.3, color=colour, linewidth=0, label=literal(level))
    if 1 < len(by_level) <= _MOST_COLOURS:
        ax.legend(frameon=False, markerscale=3)
    if income is not None:
        ax.update_datalim([(0, 0)])
        ax.autoscale_view()
    left, right = ax.get_xlim()
    low, high = ax.get_ylim()
    right = max(right, -0.1 * left)
    if data.cone is not None and keeps_to_cone:
        income_levels = np.union1d([low, high], [0])
        wall = np.min(-data.cone[:, None] * income_levels, axis=0)
        ax.fill_betweenx(
            income_levels, wall, np.maximum(wall, right), color=GREY, alpha=0.3, linewidth=0
        )
    ax.set(xlim=(left, right), ylim=(low, high))
    return ax


PICTURES = (fitted_use, tariff, cone)
