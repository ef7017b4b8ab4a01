"""`fit.design`: from a user's targets to a tariff, and to what it would do."""

import numbers
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from demandzoo.kernels.cores import with_static
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws, Groups
from demandzoo.models.block_rate import claims
from demandzoo.models.block_rate.definition import BlockRateDefinition
from demandzoo.models.block_rate.design import board
from demandzoo.models.block_rate.design.board import Design
from demandzoo.models.block_rate.design.levers import MOST_APART, PARTS, Levers
from demandzoo.models.block_rate.design.optimising import (
    Caps,
    Grid,
    Search,
    Targets,
    sample_of,
    smooth_outcomes,
)
from demandzoo.models.block_rate.inputs.data import BillData, Households, falls_in
from demandzoo.models.block_rate.questions import changes
from demandzoo.models.block_rate.questions.predictions import NEEDS_UTILITY
from demandzoo.models.block_rate.responses import Situation, law
from demandzoo.models.common.programs import Program
from demandzoo.models.tables.errors import DataError, Routine, one_of
from demandzoo.models.tables.ids import Names, names_in

_SMOOTH_BILLS = 48
_SMOOTH_DRAWS = 3
_MOST_CELLS = 4_000_000  # bills × draws in a pass over all the bills


class Brief(NamedTuple):
    """What the user asked for."""

    targets: Targets
    vary: Names
    max_rise: float | None
    protect: str | None
    protect_rise: float
    step: float

    def checked(self) -> "Brief":
        use, revenue, probability = self.targets
        share = "Give a fraction, such as -0.08 for a fall of 8%."
        rules: list[tuple[str, float | None, float, float, str]] = [("use", use, -1, 1, share)]
        rules += [("revenue", revenue, -1, 3, share)]
        rise = "Give a fraction, such as 0.15 for a rise of 15%."
        rules += [("max_rise", self.max_rise, -1, 10, rise)] * (self.max_rise is not None)
        rules += [("protect_rise", self.protect_rise, -1, 10, rise)]
        rules += [("step", self.step, 0, np.inf, "Give the least coin, such as 0.01.")]
        if probability is not None:
            rules += [("probability", probability, 0, 1, "Give one between 0 and 1, such as 0.9.")]
        for name, value, low, high, remedy in rules:
            if not isinstance(value, numbers.Real) or not low < float(value) < high:
                raise DataError(f"`{name}` is {value!r}. {remedy}")
        if self.protect_rise and self.protect is None:
            raise DataError('`protect_rise` needs `protect`, such as "quantity <= 10".')
        for part in names_in(self.vary) or [""]:
            one_of("vary", part, PARTS)
        return self._replace(vary=names_in(self.vary))


def _caps(households: Households, brief: Brief, bills: np.ndarray) -> tuple[Caps, np.ndarray]:
    """Also which bills are protected."""
    rise = np.full(len(bills), np.inf if brief.max_rise is None else brief.max_rise)
    protected = np.zeros(len(bills), bool)
    if brief.protect is not None:
        protected = households.table.afresh().matching(brief.protect, "protect")
        rise[protected] = np.minimum(rise[protected], brief.protect_rise)
    rows = np.flatnonzero(np.isfinite(rise))
    assert households.quantity is not None
    most = bills[rows] + rise[rows] * np.abs(bills[rows])
    return Caps(rows, households.quantity[rows], most, np.abs(bills).mean()), protected


def _most_fixed(levers: Levers, households: Households, bills: np.ndarray) -> np.ndarray:
    """Five times the mean bill, and no more than half of anyone's income."""
    most = np.full(len(levers.ids), 5 * np.abs(bills).mean())
    if households.income is not None:
        np.minimum.at(most, levers.which, households.income / levers.stretch / 2)
    return most


@with_static("program")
def _level(program: Program, data: BillData, values: Values) -> Array:
    return law(program, data, values).demand.conditional[-1]


def _notes(households: Households, levers: Levers) -> list[str]:
    assignment = households.assignment
    notes = list[str]()
    if len(levers.ids) > MOST_APART:
        said = f"There are over {MOST_APART} tariffs, so they all change alike, block by block."
        notes.append(Routine(said))
    if (assignment.stated("minimum") > np.nan_to_num(assignment.stated("fixed"))).any():
        said = "The design writes a minimum bill as a fixed charge with a free first block."
        notes.append(Routine(said))
    if any(len(versions) > 1 for versions in assignment.book.values()):
        notes.append(
            "The changes are measured from the bills as they were billed, under several versions "
            "of the tariff. To measure from the latest alone, fit only its bills."
        )
    return notes


def design(
    definition: BlockRateDefinition,
    drawn: Callable[[int, int], Draws],
    situation: Callable[[Households], Situation],
    brief: Brief,
    by: str | None,
    draws: int,
    seed: int,
) -> Design:
    """`drawn(half, count)` gives draws from one half of the posterior, 0 or 1."""
    if not definition.claims.holds(claims.HAS_UTILITY):
        raise DataError(f"A design needs the loss to households, and {NEEDS_UTILITY}")
    brief = brief.checked()
    inputs = definition.inputs
    households = inputs.households
    targets = brief.targets
    assert households.quantity is not None
    groups = Groups.of(households.table, by)
    now = situation(households)
    every = np.arange(definition.rows)
    bills = np.asarray(households.schedule.bill(households.quantity))
    levers = Levers.of(households.assignment, list(brief.vary), np.abs(bills).mean())
    if not levers.size:
        raise DataError("The tariffs are flat, so they have no thresholds to vary. Vary prices.")
    caps, protected = _caps(households, brief, bills)
    draws = min(draws, max(_MOST_CELLS // definition.rows, 50))
    searching = drawn(0, draws if targets.probability is None else max(draws, 100))

    def facing(entries: np.ndarray) -> Situation:
        schedule = levers.schedule(entries, every)
        after = now.facing(schedule, now.income)
        return after.falling_at(falls_in(np.asarray(levers.schedule(levers.today, every).price)))

    def exact(entries: np.ndarray) -> np.ndarray:
        use, revenue = changes.relative_changes(definition, searching, seed, now, facing(entries))
        if targets.probability is None:
            return np.array([use.mean(), revenue.mean()])
        return np.array([use.mean(), np.quantile(revenue, 1 - targets.probability)])

    # The few draws span the posterior of the response to price.
    slopes = searching.get("price_elasticity", next(iter(searching.values())))
    ranked = np.argsort(slopes.reshape(len(slopes), -1).mean(1))
    few = ranked[((np.arange(_SMOOTH_DRAWS) + 0.5) / _SMOOTH_DRAWS * len(ranked)).astype(int)]
    few_draws = {name: x[few] for name, x in searching.items()}
    sample = every, np.ones(len(every))
    if definition.claims.holds(claims.OWN_ROW):
        middle = {name: x[_SMOOTH_DRAWS // 2] for name, x in few_draws.items()}
        sample = sample_of(
            levers, np.asarray(_level(definition.program, now.data, middle)), _SMOOTH_BILLS
        )
    smooth = smooth_outcomes(
        definition.program, few_draws, now, sample, levers, targets.probability
    )
    unit = inputs.options["rounding"] or 1.0
    grid = Grid(brief.step, unit, _most_fixed(levers, households, bills))
    search = Search(smooth, exact, levers, grid, targets, caps)
    entries = search.rounded(search.solved(np.zeros(levers.size)))

    after = households.on(levers.schedule(entries, every), inputs.options["income"])
    if by is None:
        groups = board.by_size(households, protected)
    result, totals = changes.counterfactual(
        definition,
        drawn(1, draws),
        seed + 1,
        (now, situation(after)),
        households.table.index,
        groups,
    )
    result.warnings.extend([*_notes(households, levers), *groups.notes])
    room = caps.room(levers, entries, np.arange(len(caps.rows)))
    outcome = board.Outcome(
        search.unmet, search.overshoots, totals, caps, room, protected, list(brief.vary)
    )
    return board.design_of(result, households, levers, entries, targets, outcome)
