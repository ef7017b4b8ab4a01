"""The answer to a counterfactual: its tables, its files and its page."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from demandzoo.models.answers import pages
from demandzoo.models.answers.checks import is_alarm
from demandzoo.models.answers.drawing import BLUE, GREY, ORANGE, axes, literal
from demandzoo.models.answers.folders import replacing
from demandzoo.models.answers.origins import WARNINGS_FILE, Origin, record_origin, tell_fit
from demandzoo.models.answers.results import write_csv

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN = (
    "total",
    "by_good",
    "by_content",
    "by_firm",
    "by_market",
    "by_decile",
    "by_group",
    "bill_impacts",
    "by_block",
)
# A question gives these only at times, and an earlier question's would pass for its own.
_OPTIONAL = (
    "by_group",
    "by_decile",
    "by_content",
    "offsetting_savings",
    "guppi",
    "by_tariff_and_block",
    "class_targets",
    "if_average_price",
)
_SENTENCES = {
    "use_change": "Total use changes by",
    "revenue_change": "Revenue changes by",
    "profit_change": "Firms' profits change by",
    "consumer_surplus_change": "Consumer surplus changes by",
    "tax_revenue": "Tax revenue is",
    "compensating_variation": "To be as well off as before, households would need in all",
    "paid_by_sellers": "Sellers pay",
    "deadweight_loss": "The deadweight loss is",
}


def _page_name(folder: Path) -> str:
    """A fit's own page is report.html, if this is its folder."""
    return "counterfactual.html" if (folder / "run.json").exists() else "report.html"


def answer_files(folder: Path, tables: Iterable[str]) -> list[str]:
    """The files that saving an answer with these tables would write or delete.

    A name that has a suffix is that of a file already.
    """
    files = [name if Path(name).suffix else f"{name}.csv" for name in (*tables, *_OPTIONAL)]
    return [*files, WARNINGS_FILE, _page_name(folder)]


@dataclass(frozen=True, repr=False)
class Counterfactual:
    """What a change would do. Each of `tables` is also an attribute, as in `result.total`.

    `dz.draws` gives the posterior draws behind any of them.

    `failed_share` is the share of posterior draws in which the change breaks a condition of the
    model. `warnings` says which condition, and what was done with those draws. `gains` holds each
    party's mean gain, which is negative for a loss.
    """

    tables: dict[str, pd.DataFrame]
    warnings: list[str]
    failed_share: float
    gains: pd.Series
    headline: str = ""  # what it finds, in words
    basis: str = ""  # its units and assumptions
    origin: Origin | None = None  # the fit that it came from

    def __getattr__(self, name: str) -> pd.DataFrame:
        tables = vars(self).get("tables", {})
        if name not in tables:
            raise AttributeError(f"There is no table '{name}'. There are: {', '.join(tables)}.")
        return tables[name]

    def _shown(self) -> dict[str, pd.DataFrame]:
        """The tables that are short enough to print, by title."""
        return {name: table for name, table in self.tables.items() if name in _SHOWN}

    def __repr__(self) -> str:
        parts = [
            table.to_string(float_format=pages.plain, max_rows=80)
            for table in self._shown().values()
        ]
        words = " ".join([self.headline, self.basis]).strip()
        return pages.among_notices([words, *parts] if words else parts, self.warnings)

    def _repr_html_(self) -> str:
        return pages.notices(self.warnings) + "".join(map(pages.table, self._shown().values()))

    def report(self) -> str:
        """One self-contained HTML page, with who gains and who loses."""
        notices = pages.notices(self.warnings)
        if any(map(is_alarm, self.warnings)):
            parts = [notices, pages.paragraph(f"{pages.DOUBTFUL} {self._findings()}", "note")]
        else:
            parts = [pages.paragraph(self._findings(), "answer"), notices]
        if self.basis:
            parts.append(pages.paragraph(self.basis, "note"))
        parts += self._gainers_and_losers()
        for name, table in self._shown().items():
            title = [name.replace("_", " ").capitalize(), table.columns.name]
            parts += [pages.heading(", ".join(filter(None, title))), pages.table(table)]
        return self._page("What the change would do", parts)

    def _findings(self) -> str:
        """The headline, and a sentence for each total that is not zero."""
        total = self.tables["total"]
        sentences = [self.headline] if self.headline else []
        for name, words in _SENTENCES.items():
            if name in total.index and total.loc[name].any():
                sentences.append(f"{words} {pages.with_interval(total.loc[name])}.")
        return " ".join(sentences)

    def _gainers_and_losers(self) -> list[str]:
        gains = self.gains.dropna()
        tiny = 1e-9 * max(np.abs(gains).max(), 1e-3) if len(gains) else 0
        gainers = (gains > tiny).sum()
        losers = (gains < -tiny).sum()
        figure = pages.figure(lambda ax: gains_and_losses(self, ax), "Posterior means.")
        return [
            pages.heading("Who gains and who loses"),
            pages.paragraph(f"Gainers: {gainers:,} of {len(gains):,}. Losers: {losers:,}."),
            pages.figures([figure]),
        ]

    def _page(self, title: str, parts: list[str]) -> str:
        if self.origin is not None:
            parts = [*parts, pages.paragraph(f"From fit {self.origin.fit_id}.", "note")]
        return pages.page(title, parts)

    def _other_files(self) -> dict[str, bytes]:
        """What is saved besides the tables, the page and the warnings, by file name."""
        return {}

    def save(self, directory: str | os.PathLike[str]) -> None:
        """Write each table to NAME.csv, with report.html and warnings.txt.

        A design also writes the workbook design.xlsx.

        It refuses if that would replace or delete a file that demandzoo did not write.

        Args:
            directory: The folder, which is made if need be.

        Examples:
            >>> result.save("proposal")
        """
        folder = Path(directory)
        files = answer_files(folder, self.tables)
        with replacing(folder, removing=files) as staging:
            for name, table in self.tables.items():
                has_labels = name != "tariffs"  # which is read back as it is
                flat = table.reset_index(drop=not has_labels, allow_duplicates=True)
                if "ranked_on" in table.attrs:
                    flat["ranked_on"] = table.attrs["ranked_on"]
                write_csv(flat, staging / f"{name}.csv")
            for name, content in self._other_files().items():
                (staging / name).write_bytes(content)
            lines = "".join(f"{warning}\n" for warning in self.warnings)
            (staging / WARNINGS_FILE).write_text(lines, encoding="utf-8")
            (staging / _page_name(folder)).write_text(self.report(), encoding="utf-8")
            record_origin(staging.manifest, folder, self.origin)
        tell_fit(folder, self.origin)


def gains_and_losses(result: Counterfactual, ax: "Axes | None" = None) -> "Axes":
    """Who gains and who loses from a counterfactual.

    Args:
        result: A counterfactual or a design.
        ax: The axes to draw on. The default is a new figure.
    """
    gains = result.gains.dropna()
    if len(gains) <= 30:
        ax = axes(ax, str(gains.name))
        ordered = gains.sort_values()
        ax.barh(range(len(gains)), ordered, color=np.where(ordered < 0, ORANGE, BLUE))
        ax.set_yticks(
            range(len(gains)),
            map(literal, ordered.index),
            fontsize=min(10, 170 / max(len(gains), 1)),
        )
        ax.axvline(0, color=GREY, linewidth=1)
        return ax
    ax = axes(ax, "From the greatest loss to the greatest gain, %", str(gains.name))
    ordered = np.sort(gains)
    per_cent = np.linspace(0, 100, min(len(ordered), 1000))
    gain = np.percentile(ordered, per_cent)
    ax.fill_between(per_cent, np.minimum(gain, 0), color=ORANGE, linewidth=0, label="Lose")
    ax.fill_between(per_cent, np.maximum(gain, 0), color=BLUE, linewidth=0, label="Gain")
    ax.axhline(0, color=GREY, linewidth=1)
    ax.legend(frameon=False)
    return ax
