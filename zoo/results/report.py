"""A fit's report.html. Each section is a function of the fit that returns pieces of HTML."""

import contextlib
import functools
import inspect
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING

import pandas as pd

from demandzoo.models.answers import pages
from demandzoo.models.answers.checks import is_alarm
from demandzoo.results import plots

if TYPE_CHECKING:
    from demandzoo.results.fit import Fit

# How many parameters get plots: the first few, and those that mix worst.
_FIRST = 4
_WORST = 2
_HOW_TO_READ_ESTIMATES = (
    "Each parameter lies between q2.5 and q97.5 with 95% probability, given the model. An r_hat "
    "near 1 and hundreds of effective draws (ess) mean that sampling error (mcse) is small. "
    "Inefficiency is the number of draws that one effective draw takes. A very small geweke_p "
    "suggests that the chains were still drifting."
)
_HOW_TO_READ_PREDICTIVE_CHECKS = (
    "Observed statistics, beside simulated ones. A p_value near 0 or 1 marks a statistic that the "
    "model fits poorly."
)
_PLOTS_OF_PARAMETERS = {
    "Prior against posterior": plots.prior_and_posterior,
    "Traces": plots.trace,
    "Ranks": plots.ranks,
}

Answer = Callable[[], tuple[str, pd.DataFrame]]
"""Works out the fit's main finding: in words, and as a table."""


def page_of(fit: "Fit") -> str:
    """The whole report. A model that is in no family has no answer and no plots of its own."""
    family_plots = fit._services.plots()
    answer = functools.cache(lambda: family_plots.answer(fit)) if family_plots else None
    with contextlib.suppress(Exception):  # the plot itself will say what went wrong
        plots.prepare_prior_draws(fit)
    parts = [*_opening(fit, answer), *_checks(fit), *_estimates(fit)]
    if family_plots and answer:
        parts += _findings(fit, family_plots, answer)
    parts += _parameter_plots(fit)
    if family_plots:
        parts += _predictive_checks(fit)
    parts += _data_and_run(fit)
    return pages.page(f"Demand estimates: {fit.run['model']} model", parts)


def _tried(part: Callable[[], str]) -> str:
    """The part and its warnings, or a note of why it failed: a report must not lose a run."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", UserWarning)
            text = part()
    except Exception as error:
        return pages.paragraph(f"This part could not be made: {str(error)[:300]}", "note failed")
    messages = dict.fromkeys(str(each.message) for each in caught)
    return text + pages.notices(line for line in messages if not is_alarm(line))  # they are on top


def _caption(plot: Callable[..., object]) -> str:
    return (inspect.getdoc(plot) or "").partition("\n")[0]


def _opening(fit: "Fit", answer: Answer | None) -> list[str]:
    """The verdict, the warnings and the answer, which comes first only if nothing is in doubt."""
    kind = fit._verdict.kind
    verdict = pages.paragraph(fit._verdict.text, f"{kind} verdict")
    notices = pages.notices(fit.warnings)
    if answer is None:
        return [verdict, notices]
    if kind == "bad":
        doubted = _tried(lambda: pages.paragraph(f"{pages.DOUBTFUL} {answer()[0]}", "note"))
        return [verdict, notices, doubted]
    headline = _tried(lambda: pages.paragraph(answer()[0], "answer"))
    return [verdict, headline, notices] if kind == "good" else [verdict, notices, headline]


def _checks(fit: "Fit") -> list[str]:
    if not fit.run["checks"]:
        return []
    return [pages.heading("Checks"), pages.check_list(fit.run["checks"])]


def _estimates(fit: "Fit") -> list[str]:
    note = pages.paragraph(_HOW_TO_READ_ESTIMATES, "note")
    return [pages.heading("Estimates"), note, pages.table(fit.summary())]


def _findings(fit: "Fit", family_plots: ModuleType, answer: Answer) -> list[str]:
    """The family's table, and its `PICTURES`, or those of them that its `shown` picks."""

    def picture(plot: Callable[..., object]) -> str:
        return _tried(lambda: pages.figure(functools.partial(plot, fit), _caption(plot)))

    def pictures() -> str:
        if hasattr(family_plots, "shown"):
            return pages.figures(map(picture, family_plots.shown(fit)))
        return pages.figures(map(picture, getattr(family_plots, "PICTURES", ())))

    table = _tried(lambda: pages.table(answer()[1]))
    return [pages.heading("What the model says"), table, _tried(pictures)]


def _parameter_plots(fit: "Fit") -> list[str]:
    summary = fit.summary()
    names = list(summary.index)
    which = ""
    if len(names) > _FIRST + _WORST:
        slowest = summary["ess_bulk"].fillna(0).nsmallest(_WORST).index
        names = list(dict.fromkeys([*names[:_FIRST], *slowest]))
        which = " These are the first parameters and the slowest to mix."

    def row(title: str, plot: Callable[..., object]) -> str:
        figures = (
            pages.figure(functools.partial(plot, fit, name), f"{title}: {name}", small=True)
            for name in names
        )
        return pages.figures(figures, small=True)

    parts = []
    for title, plot in _PLOTS_OF_PARAMETERS.items():
        note = pages.paragraph(_caption(plot) + which, "note")
        parts += [pages.heading(title), note, _tried(functools.partial(row, title, plot))]
    return parts


def _predictive_checks(fit: "Fit") -> list[str]:
    def table() -> str:
        if not fit.model.economics.generates_data:
            return ""
        return pages.table(fit.predictive_check(draws=pages.report_draws(fit.model.inputs.rows)))

    if not (shown := _tried(table)):
        return []
    note = pages.paragraph(_HOW_TO_READ_PREDICTIVE_CHECKS, "note")
    return [pages.heading("Predictive checks"), note, shown]


def _data_and_run(fit: "Fit") -> list[str]:
    record = fit.run
    sampler = record["sampler"]
    run = (
        f"Fit {fit._id}: {record['options']['chains']} chains of {sampler['draws']:,} draws from "
        f"the {sampler['name']} sampler, seed {record['seed']}, with demandzoo "
        f"{record['versions']['demandzoo']}. Priors: {record['priors']}."
    )
    description = _tried(lambda: pages.preformatted(fit.model.describe()))
    return [pages.heading("Data and run"), description, pages.paragraph(run, "note")]
