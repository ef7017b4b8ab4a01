"""The plots that every fit has: traces, ranks, and prior against posterior."""

from __future__ import annotations

import inspect
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from demandzoo.kernels.cores import compiled, numerics
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.drawing import BLUE, GREY, axes
from demandzoo.models.common.programs import Program, each_draw, recorded, trace_at
from demandzoo.models.tables.errors import one_of

if TYPE_CHECKING:
    from demandzoo.results.fit import Fit


_prior_draws = compiled(inspect.unwrap(each_draw), "work", "program", brief=True)


def _chains(fit: Fit, parameter: str) -> np.ndarray:
    found = fit._parameters
    one_of("parameter", parameter, list(found))
    return found[parameter]


def trace(fit: Fit, parameter: str, ax: Axes | None = None) -> Axes:
    """Up to eight chains' draws, in order. They should overlap, with no trend.

    Args:
        fit: Any fit.
        parameter: A row of the summary, such as "price_elasticity".
        ax: The axes to draw on. The default is a new figure.

    Examples:
        >>> dz.plots.trace(fit, "price_elasticity")
    """
    ax = axes(ax, "Draw", title=parameter)
    chains = _chains(fit, parameter)[:8]
    shown = np.arange(0, chains.shape[1], max(chains.shape[1] // 400, 1))
    ax.plot(shown, chains[:, shown].T, linewidth=0.5, alpha=0.7)
    return ax


def ranks(fit: Fit, parameter: str, ax: Axes | None = None) -> Axes:
    """Where each chain's draws rank among all draws. Each histogram should be flat.

    Args:
        fit: Any fit.
        parameter: A row of the summary, such as "price_elasticity".
        ax: The axes to draw on. The default is a new figure.

    Examples:
        >>> dz.plots.ranks(fit, "price_elasticity")
    """
    ax = axes(ax, "Rank, %", "Chain", parameter)
    chains = _chains(fit, parameter)
    ranked = pd.Series(chains.ravel()).rank().to_numpy().reshape(chains.shape)
    per_cents = 100 * ranked[:8] / chains.size
    counts = np.array([np.histogram(chain, 20, (0, 100))[0] for chain in per_cents])
    unit = 0.9 / max(counts.max(), 1)
    for number, row in enumerate(counts):
        ax.stairs(
            number + unit * row, np.linspace(0, 100, 21), baseline=number, fill=True, alpha=0.75
        )
        ax.hlines(number + unit * chains.shape[1] / 20, 0, 100, color="black", linewidth=0.5)
    ax.set_yticks(np.arange(len(counts)) + 0.4, map(str, range(len(counts))))
    return ax


def _from_prior(program: Program, like: Values, key: jax.Array, data: object) -> Values:
    """One draw from the prior of each site that `like` names."""
    values = recorded(trace_at(program, data, {}, key))
    return {name: values[name] for name in like if name in values}


def _prior_arguments(fit: Fit) -> tuple[object, ...]:
    """The arguments of `_prior_draws`. The zeros only say how many draws to make of each site."""
    like = dict.fromkeys(fit._groups["posterior"], np.zeros(4000))
    model = fit.model
    return _from_prior, model.program, like, jax.random.key(0), model.definition.padded_blank


def prepare_prior_draws(fit: Fit) -> None:
    """Start to compile the draws from the prior, while a report does other work."""
    with numerics():
        _prior_draws.ahead(*_prior_arguments(fit))


def prior_and_posterior(fit: Fit, parameter: str, ax: Axes | None = None) -> Axes:
    """The posterior, over the unconstrained prior. Where they match, the data are silent.

    Args:
        fit: Any fit.
        parameter: A row of the summary, such as "price_elasticity".
        ax: The axes to draw on. The default is a new figure.

    Examples:
        >>> dz.plots.prior_and_posterior(fit, "price_elasticity")
    """
    posterior = _chains(fit, parameter).ravel()
    model = fit.model
    if "_prior" not in vars(fit):
        with numerics():
            drawn = _prior_draws(*_prior_arguments(fit))
        with np.errstate(all="ignore"):
            vars(fit)["_prior"] = model.parameters(
                {name: np.asarray(x)[None] for name, x in drawn.items()}
            )
    ax = axes(ax, title=parameter)
    low, high = np.quantile(posterior, [0.002, 0.998])
    margin = 0.8 * (high - low) or 1
    for label, draws, colour, bins in (
        ("Prior", vars(fit)["_prior"].get(parameter), GREY, 16),
        ("Posterior", posterior, BLUE, 60),
    ):
        if draws is not None:
            counts, edges = np.histogram(draws, bins, (low - margin, high + margin))
            ax.stairs(
                counts / draws.size / np.diff(edges),
                edges,
                fill=True,
                color=colour,
                alpha=0.7,
                label=label,
            )
    ax.set_yticks([])
    ax.locator_params("x", nbins=5)
    ax.legend(frameon=False, fontsize=8)
    return ax
