"""A benchmark's results as a page, with plots."""

import functools
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from demandzoo.models.answers import pages

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^vP"
_HEADINGS = {
    "passed": "Passed",
    "ess": "ESS",
    "seconds": "Seconds",
    "ess_per_second": "ESS a second",
    "whole_seconds": "Whole process, s",
    "worst_z": "Worst z",
}
_METHOD = (
    "A run passes if its chains have converged, and each mean and second moment agrees with the "
    "reference. ESS is the smallest bulk effective sample size of any parameter. Seconds include "
    "the search for a start and the warm-up, and leave out compilation. The whole process runs "
    "from starting Python to the last draw, with no compilation cache. Each row is a single run."
)


def _labels(results: pd.DataFrame) -> pd.Series:
    """Each row's sampler, with its coordinates if it was given any."""
    return results["sampler"] + (", " + results["coordinates"].astype("string")).fillna("")


def _as_text(label: str) -> str:
    """Matplotlib reads dollars as mathematics, and leaves a leading underscore out of a legend."""
    return " " + label.replace("$", r"\$")


def _by_posterior(results: pd.DataFrame, column: str, axis_label: str, ax: "Axes") -> None:
    names = list(results["posterior"].unique())
    for number, (label, own) in enumerate(results.groupby("label", sort=False)):
        own = own[own[column] > 0]
        places = [names.index(name) for name in own["posterior"]]
        colour = f"C{number}"
        style = {"marker": _MARKERS[number % len(_MARKERS)], "color": colour, "linestyle": ""}
        for passed, face in ((True, colour), (False, "none")):
            rows = own["passed"].to_numpy() == passed
            x = own[column].to_numpy(float)[rows]
            name = _as_text(str(label)) if passed else None
            ax.plot(x, np.array(places)[rows], markerfacecolor=face, label=name, **style)  # type: ignore[arg-type]
    ax.set_yticks(range(len(names)), names, fontsize=8)
    ax.set(xscale="log", xlabel=axis_label, ylim=(len(names) - 0.5, -0.5))
    ax.grid(color="#e4e7ea")
    ax.figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=8)


def _by_chains(results: pd.DataFrame, ax: "Axes") -> None:
    for number, (name, own) in enumerate(results.groupby("posterior", sort=False)):
        own = own.sort_values("chains")
        marker = _MARKERS[number // 10 % len(_MARKERS)]
        ax.plot(own["chains"], own["ms_per_draw"], marker=marker, label=name)
    ax.set(xscale="log", yscale="log", xlabel="Chains", ylabel="Milliseconds a draw")
    counts = np.unique(results["chains"])
    ax.set_xticks(counts, [f"{count:,}" for count in counts])
    ax.set_xticks([], minor=True)
    ax.grid(color="#e4e7ea")
    ax.figure.legend(loc="outside right upper", frameon=False, fontsize=7)


def _figures(results: pd.DataFrame) -> list[str]:
    figures = []
    measures = {"ess_per_second": "Effective draws a second", "whole_seconds": "Whole process, s"}
    for chains, own in results.groupby("chains"):
        for column, name in measures.items():
            if (own[column] > 0).any():
                caption = f"{name}, with {chains:,} chains. A hollow mark did not pass."
                draw = functools.partial(_by_posterior, own, column, name)
                figures.append(pages.figure(draw, caption))
    for label, own in results[results["ms_per_draw"] > 0].groupby("label", sort=False):
        if own["chains"].nunique() > 1:
            caption = f"The cost of one draw after warm-up, under {label}."
            figures.append(pages.figure(functools.partial(_by_chains, own), caption))
    return figures


def report(results: pd.DataFrame, machine: dict[str, str]) -> str:
    """The text of report.html, from the table of results.csv."""
    results = results.assign(label=_labels(results))
    keys = {"posterior": "Posterior", "label": "Sampler", "chains": "Chains"}
    shown = results.set_index(list(keys)).rename_axis(list(keys.values()))
    table = shown[list(_HEADINGS)].assign(passed=np.where(shown["passed"], "yes", "no"))
    failures = [
        pages.paragraph(f"{name}, {label}, {chains:,} chains: {reason}", "warning")
        for (name, label, chains), reason in shown.loc[~shown["passed"], "reason"].items()
    ]
    parts = [
        pages.paragraph(f"{results['passed'].sum()} of {len(results)} runs passed. {_METHOD}"),
        pages.figures(_figures(results)),
        pages.heading("Results"),
        pages.table(table.rename(columns=_HEADINGS), grouped=True),
        *([pages.heading("Why runs did not pass"), *failures] if failures else []),
        pages.heading("The machine"),
        pages.preformatted("\n".join(f"{name}: {value}" for name, value in machine.items())),
    ]
    return pages.page("Samplers on the demandzoo posteriors", parts)
