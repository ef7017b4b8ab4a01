"""A designed tariff, with its page and its workbook for the board."""

import functools
from dataclasses import dataclass, field

import pandas as pd

from demandzoo.models.answers import pages
from demandzoo.models.answers.checks import UNMET, is_alarm
from demandzoo.models.answers.counterfactual import Counterfactual
from demandzoo.models.answers.workbooks import workbook
from demandzoo.models.block_rate.design import board, pictures
from demandzoo.models.block_rate.design.levers import MOST_APART
from demandzoo.models.tables.errors import Routine

WORKBOOK = "design.xlsx"
_TITLE = "A tariff for the targets"


@dataclass(frozen=True, repr=False)
class Design(Counterfactual):
    """A counterfactual of the tariff that was chosen.

    `tariffs` is that tariff, as a table that `counterfactual` reads. `targets` has each target
    beside its outcome, `comparison` has the old and new tariffs, and `typical_bills` has small,
    middling and large users'. `met` says whether the targets could be met. With a target for each
    class, `class_targets` has those. From a fit in which households follow the marginal price,
    `if_average_price` has the changes in use and revenue if they follow the average price.
    """

    _currency: str = ""
    _scope: str = ""  # which bills it is for
    _reach: pd.DataFrame = field(default_factory=pd.DataFrame)  # "bills", "large use" by tariff

    @property
    def met(self) -> bool:
        return not any(line.startswith(UNMET) for line in self.warnings)

    def _shown(self) -> dict[str, pd.DataFrame]:
        return board.tables_for(self.tables, self._currency)

    def __repr__(self) -> str:
        parts = [
            f"{title}\n{table.map(str).to_string(max_rows=80, index_names=False)}"
            for title, table in self._shown().items()
            if title != board.TARIFF_BLOCKS
        ]
        return pages.among_notices([self.headline, *parts, self.basis], self.warnings)

    def _lead(self) -> str:
        """The headline, which says so if the fit behind it is in doubt."""
        doubted = any(is_alarm(line) and not line.startswith(UNMET) for line in self.warnings)
        return f"{pages.DOUBTFUL} {self.headline}" if doubted else self.headline

    def report(self) -> str:
        """One self-contained HTML page for the board."""
        shown = self._shown()
        table = functools.partial(pages.table, grouped=True)
        lead = self._lead()
        parts = [
            pages.notices(filter(is_alarm, self.warnings)),
            pages.paragraph(lead, "answer" if lead == self.headline else "note"),
            pages.paragraph(self._scope, "note"),
            pages.heading("The tariffs, today and as designed"),
            pictures.tariffs(self.tables["comparison"], self._reach, self._currency),
        ]
        tariffs = shown.pop(board.TARIFFS)
        is_short = len(self._reach) <= MOST_APART  # a long table would bury the bills
        if is_short:
            parts.append(table(tariffs))
        parts += [
            pages.heading(board.IMPACTS),
            pages.paragraph(board.impacts_in_words(self.tables["bill_impacts"])),
            pictures.impacts(self.tables["bill_impacts"], self.gains, self._currency),
            table(shown.pop(board.IMPACTS)),
            pages.heading(board.TYPICAL),
            table(shown.pop(board.TYPICAL)),
        ]
        cautions = [x for x in self.warnings if not is_alarm(x) and not isinstance(x, Routine)]
        if cautions:
            parts += [pages.heading("Cautions"), pages.notices(cautions)]
        if not is_short:
            shown.pop(board.TARIFF_BLOCKS, None)
            shown["Every tariff"] = tariffs
        for title, each in shown.items():
            parts += [pages.heading(title), table(each)]
            if title in board.EXPLANATIONS:
                parts.append(pages.paragraph(board.EXPLANATIONS[title], "note"))
        parts.append(pages.paragraph(self.basis, "note"))
        parts.append(pages.notices(x for x in self.warnings if isinstance(x, Routine)))
        return self._page(_TITLE, parts)

    def _other_files(self) -> dict[str, bytes]:
        words = [self._lead(), self._scope, *pages.notice_lines(self.warnings), self.basis]
        if self.origin is not None:
            words.append(f"From fit {self.origin.fit_id}.")
        return {WORKBOOK: workbook(_TITLE, words, self._shown())}
