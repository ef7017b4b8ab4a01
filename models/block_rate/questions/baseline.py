"""The bills that a change of tariff is measured from: a rate study's test year."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from demandzoo.kernels.layouts import Schedule
from demandzoo.models.answers.checks import SUPERSEDED
from demandzoo.models.answers.results import Draws
from demandzoo.models.block_rate.definition import BlockRateDefinition
from demandzoo.models.block_rate.inputs.households import Households
from demandzoo.models.block_rate.questions.responses import Situation
from demandzoo.models.block_rate.tariffs.assignment import Assignment
from demandzoo.models.block_rate.tariffs.periods import day_text
from demandzoo.models.block_rate.tariffs.schedules import is_revised
from demandzoo.models.tables.errors import Routine, first_few
from demandzoo.models.tables.filters import picked_rows

_ABOUT_TIME = re.compile(r"(^|[ _])(year|date|period)$", re.IGNORECASE)
_FEWEST_BILLS = 20  # on a tariff, for its span of time to mean anything


class Proposal(NamedTuple):
    definition: BlockRateDefinition  # whose claims are about these bills, before and after
    after: Situation


class Versions(NamedTuple):
    """What the bills' dates say of their tariffs' versions."""

    in_force: Assignment  # whose book has no version that began after its tariff's last bill
    latest_change: float  # the first day of the last version that some bill precedes, or −∞
    next_change: float  # the first day of the first version that was left out, or ∞


@dataclass(frozen=True)
class Baseline:
    """Some bills, under the tariffs that count as today's."""

    definition: BlockRateDefinition
    households: Households
    situation: Situation
    draws: Callable[[Draws, int, int], Draws]  # from the posterior, a count and a seed
    notes: list[str]
    picked_by: str | None  # the user's `where`

    @property
    def has_readings(self) -> bool:
        return self.situation.data.quantity is not None

    def where(self, expression: str) -> "Baseline":
        """The bills that match. A panel's keep their places among its households."""
        now = self.households
        table = now.table.afresh()
        rows = np.flatnonzero(picked_rows(table, expression, "where"))

        def picked(by_bill: Any) -> Any:
            return None if by_bill is None else by_bill[..., rows]

        households = replace(
            now,
            table=table.take(rows),
            quantity=picked(now.quantity),
            income=picked(now.income),
            assignment=now.assignment.take(rows),
            schedule=Schedule(*map(picked, now.schedule)),
            covariates=picked(now.covariates),
            length=picked(now.length),
        )
        note = Routine(f"`where` kept {len(rows):,} of {len(table):,} bills.")
        return replace(
            self,
            households=households,
            situation=self.situation.take(rows),
            notes=[*self.notes, note],
        )

    def _under(self, schedule: Schedule) -> Situation:
        inputs = self.definition.inputs
        self.households.on(schedule, inputs.options["income"])  # which refuses incomes too small
        situation = self.situation.under(schedule)
        inputs.require_one_choice(situation.data.falls)
        return situation

    def moved_to(self, schedule: Schedule) -> "Baseline":
        """The same bills with these tariffs as today's. Their readings stay as they were billed."""
        as_billed = self.situation.data if self.has_readings else None
        return replace(
            self,
            households=replace(self.households, schedule=schedule),
            situation=self._under(schedule)._replace(as_billed=as_billed),
        )

    def proposal(self, schedule: Schedule, draws: Draws) -> Proposal:
        """These bills under other tariffs, unless the program cannot say what they would use."""
        after = self._under(schedule)
        definition = self.definition
        if self.households is not definition.inputs.households:
            first = {name: x[0] for name, x in draws.items()}
            definition = definition.for_prediction(self.situation.data, first)
        is_another_table = self.households.table is not definition.inputs.households.table
        definition = definition.with_proposal(after.data)
        definition.require_demand(other_prices=True, other_bills=is_another_table)
        return Proposal(definition, after)

    def versions(self) -> Versions:
        assignment = self.households.assignment
        last, days = assignment.periods[:2]
        if last is None:
            return Versions(assignment, -np.inf, np.inf)
        first = last if days is None else last - days + 1
        ends = pd.DataFrame({"first": first, "last": last}).groupby(assignment.ids)
        book = dict(assignment.book)
        changes = [-np.inf]
        later = [np.inf]
        for name, begins, finishes in ends.agg({"first": "min", "last": "max"}).itertuples():
            if not is_revised(book[name]):  # though its seasons may begin on different days
                continue
            later += [terms.start for terms in book[name] if terms.start > finishes]
            book[name] = [terms for terms in book[name] if terms.start <= finishes]
            changes += [terms.start for terms in book[name] if terms.start > begins]
        return Versions(assignment._replace(book=book), max(changes), min(later))

    def mixed_tariffs(self) -> list[str]:
        """Warnings that a change is measured from the mix of tariffs that billed these bills."""
        warnings = self.superseded(is_alarm=False)
        if np.isfinite(change := self.versions().latest_change):
            warnings.append(
                "These bills were billed under several versions of their tariffs, and the changes "
                "are measured from that mix. To measure from the latest version, use `where` to "
                f"pick the bills whose periods begin on or after {day_text(change)}."
            )
        return warnings

    def superseded(self, is_alarm: bool) -> list[str]:
        """A warning if some tariff's bills all come before those of another."""
        ids = self.households.tariff
        for source, times in _times(self.households, self.definition.inputs.options):
            if ended := _ended(ids, times):
                lead = SUPERSEDED if is_alarm else "These bills mix earlier and later tariffs"
                names = first_few((f"'{name}'" for name in ended), 3)
                return [
                    f"{lead}: by {source}, the bills on {names} end before others begin. The "
                    "changes are measured from all these bills, and not from the latest tariffs. "
                    "Pick the bills that are to count as today's with `where`."
                ]
        return []


def _times(households: Households, options: Mapping[str, Any]) -> Iterator[tuple[str, np.ndarray]]:
    """Each thing that may tell when the bills were, and the numbers that it orders them by."""
    if len(set(households.tariff)) < 2:
        return
    table = households.table.afresh()
    named = [options.get("date"), options.get("period")]
    for column in dict.fromkeys([*filter(None, named), *filter(_ABOUT_TIME.search, table.frame)]):
        times = pd.to_numeric(table[column], errors="coerce")
        if times.isna().all():
            times = (table.dates(column) - pd.Timestamp(0, tz="UTC")).dt.days
        if times.isna().all():  # labels such as 2024-Q1 sort as they should
            times = pd.Series(pd.factorize(table[column].astype(str), sort=True)[0])
        yield f"the column '{column}'", times.to_numpy(float, na_value=np.nan)
    codes, ids = pd.factorize(households.tariff)
    years = pd.Series(ids).str.extract(r"(?<!\d)((?:19|20)\d\d)(?!\d)")[0]
    yield "the years in their ids", years.to_numpy(float, na_value=np.nan)[codes]


def _ended(ids: np.ndarray, times: np.ndarray) -> list[str]:
    """The tariffs whose bills end before another's begin, but for a few at the changeover."""
    by_tariff = pd.Series(times).groupby(ids)
    spans = by_tariff.quantile([0.05, 0.5, 0.95]).unstack()[by_tariff.count() >= _FEWEST_BILLS]
    if len(spans) < 2:
        return []
    begins, middle, ends = spans.to_numpy().T
    latest = np.lexsort((middle, begins))[-1]
    has_ended = (ends <= begins[latest]) & (middle < begins[latest]) & (ends < middle[latest])
    return list(spans.index[has_ended])


def notes_on_readings(
    bills: Households, fitted: Households, options: Mapping[str, Any]
) -> list[str]:
    """Where another table's use comes from."""
    name = bills.table.name
    column = options["quantity"]
    if bills.quantity is None:
        return [Routine(f"There is no column '{column}' in {name}, so the model gives its use.")]
    note = (
        f"Today's use is the column '{column}' of {name}, whatever its other columns say. For the "
        "model to give the use, as for other weather, leave that column out."
    )
    assert fitted.quantity is not None
    is_copied = np.array_equal(bills.quantity, fitted.quantity)
    return [f"The readings are those of the fitted bills. {note}" if is_copied else Routine(note)]
