"""Pieces of HTML. Every piece escapes its text, and a page loads nothing from elsewhere."""

import base64
import io
import math
import warnings
from collections.abc import Callable, Iterable
from html import escape
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from demandzoo.kernels.layouts import padded_size
from demandzoo.models.answers.checks import UNMET, Row, is_alarm
from demandzoo.models.tables.errors import Routine

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_ROWS = 300
_MOST_COLUMNS = 12
DOUBTFUL = "For the record only, this is what the fit says."
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; margin: 0 auto;
       max-width: 62rem; padding: 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin: .5rem 0 } h2 { font-size: 1.2rem; margin: 2rem 0 .5rem }
.answer, .verdict { font-size: 1.15rem } li { margin: .3rem 0 }
.good, .bad, .warning { border-left: .3rem solid; padding: .5rem .8rem; margin: .6rem 0 }
.good { border-color: #1b7a4a; background: #eef8f1 }
.bad { border-color: #b3261e; background: #fdeeed }
.warning { border-color: #b26a00; background: #fff7e8 }
.scroll { overflow-x: auto; margin-bottom: 1rem }
pre { white-space: pre-wrap; font-size: .85rem }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .6rem; border-bottom: 1px solid #dde2e8; text-align: right;
         white-space: nowrap }
.label { text-align: left } tbody th { font-weight: normal }
thead th { white-space: normal; overflow-wrap: normal; vertical-align: bottom }
tr:has(+ tr > .label:first-child:empty) > * { border-bottom: 0 }
.figures { display: grid; gap: 1rem; margin-bottom: 1rem;
           grid-template-columns: repeat(auto-fill, minmax(min(100%, 24rem), 1fr)) }
.figures.small { grid-template-columns: repeat(auto-fill, minmax(min(100%, 17rem), 1fr)) }
figure { margin: 0; break-inside: avoid } img { width: 100%; height: auto }
figcaption, .note { font-size: .85rem; color: #4d5866 }
@media (max-width: 30rem) { table { font-size: .75rem } th, td { padding: .2rem .25rem }
                            .answer { font-size: 1.05rem } }
@media print { body { font-size: 10pt; max-width: none } .scroll { overflow: visible }
               th, td { padding: .1rem .3rem; font-size: 8pt; white-space: normal;
                        overflow-wrap: break-word }
               h2, h2 + .note { break-after: avoid } tr { break-inside: avoid }
               .figures { grid-template-columns: 1fr 1fr } }
"""


def page(title: str, parts: Iterable[str]) -> str:
    """A whole document, from pieces of HTML."""
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{escape(title)}</h1>\n" + "\n".join(parts) + "\n</body></html>\n"
    )


def report_draws(rows: int) -> int:
    """How many draws a report uses. Large data get fewer, to keep saving quick."""
    return min(max(400_000 // padded_size(max(rows, 1)), 30), 200)


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str, kind: str = "") -> str:
    """A paragraph. `kind` is its CSS class, such as "note" or "warning"."""
    return f'<p class="{kind}">{escape(text)}</p>'


def preformatted(text: str) -> str:
    return f"<pre>{escape(text)}</pre>"


def notices(warnings: Iterable[str]) -> str:
    """Warnings as HTML: those that spoil the answer, then the others, then routine notes."""

    def notice(line: str) -> str:
        if isinstance(line, Routine):
            return paragraph(line, "note")
        return paragraph(f"Warning: {line}", "bad" if is_alarm(line) else "warning")

    return "".join(map(notice, _most_serious_first(warnings)))


def notice_lines(warnings: Iterable[str]) -> list[str]:
    """Warnings as lines for a terminal, in the order of `notices`."""
    return [
        f"{'Note' if isinstance(line, Routine) else 'Warning'}: {line}"
        for line in _most_serious_first(warnings)
    ]


def among_notices(parts: list[str], warnings: list[str]) -> str:
    """An answer's `parts` as text, after the warnings that spoil it and before the others."""
    lines = notice_lines(warnings)
    alarms = sum(map(is_alarm, warnings))
    return "\n\n".join([*lines[:alarms], *parts, *lines[alarms:]])


def _most_serious_first(warnings: Iterable[str]) -> list[str]:
    return sorted(
        warnings,
        key=lambda line: (not is_alarm(line), line.startswith(UNMET), isinstance(line, Routine)),
    )


def check_list(rows: Iterable[Row]) -> str:
    def item(row: Row) -> str:
        word = "passed" if row["passed"] else "failed"
        if row["passed"] is None:
            word = "not run"
        head = f"{str(row['check']).capitalize()}: {word}."
        return f"<li><b>{escape(head)}</b> {escape(str(row['meaning']))}</li>"

    return f"<ul>{''.join(map(item, rows))}</ul>"


def plain(value: object) -> str:
    """A number for a reader: three or four digits, and no exponent unless it is tiny."""
    if not isinstance(value, float):
        return str(value)
    if not math.isfinite(value):
        return "–"
    if abs(value) < 1e-9:
        return "0"
    if abs(value) >= 1000:
        return f"{value:,.0f}"
    return f"{value:.4g}" if abs(value) >= 1 else f"{value:.3g}"


def with_interval(row: pd.Series, style: Callable[[float], str] = plain) -> str:
    return f"{style(row['mean'])} (95% interval {style(row['q2.5'])} to {style(row['q97.5'])})"


def table(frame: pd.DataFrame, grouped: bool = False) -> str:
    """A table of at most `MOST_ROWS` rows, with a note if there are more.

    If it is `grouped`, a first label is written once for the rows that share it. A table that is
    too wide for a printed page is cut into several, one below another.
    """
    pieces = max(math.ceil(frame.shape[1] / _MOST_COLUMNS), 1)
    text = "".join(
        _table(frame.iloc[:MOST_ROWS, columns], grouped)
        for columns in np.array_split(np.arange(frame.shape[1]), pieces)
    )
    if len(frame) > MOST_ROWS:
        text += paragraph(f"The first {MOST_ROWS} of {len(frame):,} rows.", "note")
    return text


def _table(frame: pd.DataFrame, grouped: bool) -> str:
    has_levels = frame.index.nlevels > 1

    def line(labels: Iterable[object], cells: Iterable[object], tag: str) -> str:
        left = "".join(f'<th class="label">{escape(str(label))}</th>' for label in labels)
        right = "".join(f"<{tag}>{escape(plain(cell))}</{tag}>" for cell in cells)
        return f"<tr>{left}{right}</tr>"

    head = line([name or "" for name in frame.index.names], frame.columns, "th")
    body = ""
    previous: object = None
    for label, *cells in frame.itertuples():
        first, *others = label if has_levels else [label]
        continues = grouped and has_levels and first == previous
        body += line(["" if continues else first, *others], cells, "td")
        previous = first
    return f'<div class="scroll"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'


def figure(draw: Callable[["Axes"], object], caption: str, small: bool = False) -> str:
    """A plot as an embedded PNG image.

    Args:
        draw: Draws the plot on the axes that it is given.
        caption: The text below the image, and its alternative text.
        small: Make one of a row of small plots, which have no text below them.
    """
    from matplotlib.figure import Figure  # slow to import, and not needed to fit

    canvas = Figure((3.6, 2.1) if small else (5.2, 3.7))
    image = io.BytesIO()
    if small:  # fitting a layout would draw it twice
        canvas.subplots_adjust(0.17, 0.21, 0.96, 0.88)
    else:
        canvas.set_layout_engine("constrained")
    draw(canvas.subplots())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|constrained_layout|Matplotlib currently")
        canvas.savefig(
            image,
            format="png",
            dpi=130,
            metadata={"Software": None},
            pil_kwargs={"compress_level": 3},
        )
    source = base64.b64encode(image.getvalue()).decode()
    text = escape(caption)
    below = "" if small else f"<figcaption>{text}</figcaption>"
    return f'<figure><img alt="{text}" src="data:image/png;base64,{source}">{below}</figure>'


def figures(parts: Iterable[str], small: bool = False) -> str:
    """A grid of figures."""
    kind = "figures small" if small else "figures"
    return f'<div class="{kind}">{"".join(parts)}</div>'
