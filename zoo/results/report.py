"""report.html."""

import contextlib
import functools
import inspect
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

from demandzoo.models.answers import pages
from demandzoo.results import plots

if TYPE_CHECKING:
    from demandzoo.results.fit import Fit

_FIRST, _WORST = 4, 2  # the parameters that get plots: the first few, and those that mix worst
_READING = (
    "Each parameter lies between q2.5 and q97.5 with 95% probability, given the model. An r_hat "
    "near 1 and hundreds of effective draws (ess) mean that sampling error (mcse) is small."
)


def _tried(part: Callable[[], str]) -> str:
    """A part that an edited program cannot give is named, since a report must not lose a run."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", UserWarning)
            text = part()
    except Exception as error:
        return pages.paragraph(f"This part could not be made: {str(error)[:300]}", "note failed")
    return text + pages.notices(dict.fromkeys(str(each.message) for each in caught))


def _caption(plot: Callable[..., object]) -> str:
    return (inspect.getdoc(plot) or "").partition("\n")[0]


def page_of(fit: "Fit") -> str:
    summary = fit.summary()
    record = fit.run
    own = fit._services.plots()
    answer = functools.cache(lambda: own.answer(fit) if own else ("", summary))
    with contextlib.suppress(Exception):  # the plot itself will say what went wrong
        plots.prepare_prior_draws(fit)
    kind, verdict = fit._verdict
    parts = [pages.paragraph(verdict, f"{kind} verdict"), pages.notices(fit.warnings)]
    if kind == "good":
        parts.insert(1, _tried(lambda: pages.paragraph(answer()[0], "answer")))
    elif kind == "warning":
        parts.append(_tried(lambda: pages.paragraph(answer()[0], "answer")))
    elif own:
        parts.append(_tried(lambda: pages.paragraph(f"{pages.DOUBTFUL} {answer()[0]}", "note")))
    if record["checks"]:
        parts += [pages.heading("Checks"), pages.check_list(record["checks"])]
    parts += [pages.heading("Estimates"), pages.paragraph(_READING, "note"), pages.table(summary)]

    def pictures() -> str:
        shown = own.shown(fit) if own and hasattr(own, "shown") else getattr(own, "PICTURES", ())
        return pages.figures(
            _tried(functools.partial(pages.figure, functools.partial(plot, fit), _caption(plot)))
            for plot in shown
        )

    if own:
        parts += [
            pages.heading("What the model says"),
            _tried(lambda: pages.table(answer()[1])),
            _tried(pictures),
        ]
    chosen = list(
        dict.fromkeys(
            [*summary.index[:_FIRST], *summary["ess_bulk"].fillna(0).nsmallest(_WORST).index]
        )
    )
    chosen = list(summary.index) if len(summary) <= _FIRST + _WORST else chosen
    for title, plot in (
        ("Prior against posterior", plots.prior_and_posterior),
        ("Traces", plots.trace),
        ("Ranks", plots.ranks),
    ):

        def row(plot: Callable[..., object] = plot, title: str = title) -> str:
            drawn = (
                pages.figure(functools.partial(plot, fit, name), f"{title}: {name}", True)
                for name in chosen
            )
            return pages.figures(drawn, small=True)

        which = " These are the first parameters and the slowest to mix." * (
            len(chosen) < len(summary)
        )
        parts += [
            pages.heading(title),
            pages.paragraph(_caption(plot) + which, "note"),
            _tried(row),
        ]
    if own and record["options"].get("estimator") != "moments":  # which generate no data
        note = "Observed statistics, beside simulated ones. A p_value near 0 or 1 is a misfit."
        parts += [pages.heading("Predictive checks"), pages.paragraph(note, "note")]
        parts.append(
            _tried(
                lambda: pages.table(
                    fit.predictive_check(draws=pages.report_draws(fit.model.inputs.rows))
                )
            )
        )

    sampler = record["sampler"]
    options = record["options"]
    run = (
        f"{options['chains']} chains of {sampler['draws']:,} draws from the {sampler['name']} "
        f"sampler, seed {record['seed']}, with demandzoo {record['versions']['demandzoo']}. "
        f"Priors: {record['priors']}."
    )
    parts += [
        pages.heading("Data and run"),
        _tried(lambda: pages.preformatted(fit.model.describe())),
    ]
    return pages.page(
        f"Demand estimates: {record['model']} model", [*parts, pages.paragraph(run, "note")]
    )
