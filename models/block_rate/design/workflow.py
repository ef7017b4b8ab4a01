"""`fit.design`: from a user's targets to a tariff, and to what it would do."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array

from demandzoo.kernels.cores import with_static
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws, Groups
from demandzoo.models.block_rate import claims
from demandzoo.models.block_rate.definition import BlockRateDefinition
from demandzoo.models.block_rate.design.levers import MOST_APART, Levers
from demandzoo.models.block_rate.design.result import Design, Outcome, by_size, design_of
from demandzoo.models.block_rate.design.search import Search
from demandzoo.models.block_rate.design.surrogate import stratified_sample, surrogate_of
from demandzoo.models.block_rate.design.targets import Caps, Grid, Request
from demandzoo.models.block_rate.inputs.data import BillData, falls_in
from demandzoo.models.block_rate.inputs.households import Households
from demandzoo.models.block_rate.questions import changes
from demandzoo.models.block_rate.questions.predictions import NEEDS_UTILITY
from demandzoo.models.block_rate.questions.responses import Situation
from demandzoo.models.block_rate.readings import reading_distribution
from demandzoo.models.common.programs import Program
from demandzoo.models.tables.errors import DataError, Routine

_SURROGATE_BILLS = 48
_SURROGATE_DRAWS = 3
_MOST_CELLS = 4_000_000  # bills × draws in a pass over all the bills


def _caps(households: Households, request: Request, bills: np.ndarray) -> tuple[Caps, np.ndarray]:
    """The caps on bills, and which bills are protected. `bills` is what each comes to today."""
    rise = np.full(len(bills), np.inf if request.max_rise is None else request.max_rise)
    protected = np.zeros(len(bills), bool)
    if request.protect is not None:
        protected = households.table.afresh().matching(request.protect, "protect")
        rise[protected] = np.minimum(rise[protected], request.protect_rise)
    rows = np.flatnonzero(np.isfinite(rise))
    assert households.quantity is not None
    most = bills[rows] + rise[rows] * np.abs(bills[rows])
    return Caps(rows, households.quantity[rows], most, np.abs(bills).mean()), protected


def _most_fixed(levers: Levers, households: Households, bills: np.ndarray) -> np.ndarray:
    """Each tariff's greatest fixed charge: five mean bills, or half of anyone's income if less."""
    most = np.full(len(levers.ids), 5 * np.abs(bills).mean())
    if households.income is not None:
        np.minimum.at(most, levers.which, households.income / levers.stretch / 2)
    return most


@with_static("program")
def _last_block_demand(program: Program, data: BillData, values: Values) -> Array:
    return reading_distribution(program, data, values).demand.conditional[-1]


def _notes(households: Households, levers: Levers) -> list[str]:
    assignment = households.assignment
    notes = list[str]()
    if len(levers.ids) > MOST_APART:
        note = f"There are over {MOST_APART} tariffs, so they all change alike, block by block."
        notes.append(Routine(note))
    if (assignment.stated("minimum") > np.nan_to_num(assignment.stated("fixed"))).any():
        note = "The design writes a minimum bill as a fixed charge with a free first block."
        notes.append(Routine(note))
    if any(len(versions) > 1 for versions in assignment.book.values()):
        notes.append(
            "The changes are measured from the bills as they were billed, under several versions "
            "of the tariff. To measure from the latest alone, fit only its bills."
        )
    return notes


def design(
    definition: BlockRateDefinition,
    draws_from_half: Callable[[int, int], Draws],
    situation: Callable[[Households], Situation],
    request: Request,
    by: str | None,
    draws: int,
    seed: int,
) -> Design:
    """Search on one half of the posterior draws, and evaluate the result on the other.

    `draws_from_half(half, count)` gives draws from half 0 or 1. `situation` gives the arrays of
    some households.
    """
    if not definition.claims.holds(claims.HAS_UTILITY):
        raise DataError(f"A design needs the loss to households, and {NEEDS_UTILITY}")
    request = request.checked()
    inputs = definition.inputs
    households = inputs.households
    targets = request.targets
    assert households.quantity is not None
    groups = Groups.of(households.table, by)
    now = situation(households)
    every = np.arange(definition.rows)
    bills = np.asarray(households.schedule.bill(households.quantity))
    levers = Levers.of(households.assignment, list(request.vary), np.abs(bills).mean())
    if not levers.size:
        raise DataError("The tariffs are flat, so they have no thresholds to vary. Vary prices.")
    caps, protected = _caps(households, request, bills)
    draws = min(draws, max(_MOST_CELLS // definition.rows, 50))
    searching = draws_from_half(0, draws if targets.probability is None else max(draws, 100))

    def facing(entries: np.ndarray) -> Situation:
        schedule = levers.schedule(entries, every)
        after = now.facing(schedule, now.income)
        return after.with_falls(falls_in(np.asarray(levers.schedule(levers.today, every).price)))

    def exact(entries: np.ndarray) -> np.ndarray:
        use, revenue = changes.relative_changes(definition, searching, seed, now, facing(entries))
        if targets.probability is None:
            return np.array([use.mean(), revenue.mean()])
        return np.array([use.mean(), np.quantile(revenue, 1 - targets.probability)])

    # The few draws span the posterior of the response to price.
    responses = searching.get("price_elasticity", next(iter(searching.values())))
    ranked = np.argsort(responses.reshape(len(responses), -1).mean(1))
    few = ranked[((np.arange(_SURROGATE_DRAWS) + 0.5) / _SURROGATE_DRAWS * len(ranked)).astype(int)]
    few_draws = {name: x[few] for name, x in searching.items()}
    sample = every, np.ones(len(every))
    if definition.claims.holds(claims.OWN_ROW):
        middle = {name: x[_SURROGATE_DRAWS // 2] for name, x in few_draws.items()}
        sample = stratified_sample(
            levers,
            np.asarray(_last_block_demand(definition.program, now.data, middle)),
            _SURROGATE_BILLS,
        )
    surrogate = surrogate_of(
        definition.program, few_draws, now, sample, levers, targets.probability
    )
    unit = inputs.options["rounding"] or 1.0
    grid = Grid(request.step, unit, _most_fixed(levers, households, bills))
    search = Search(surrogate, exact, levers, grid, targets, caps)
    entries = search.rounded(search.solved(np.zeros(levers.size)))

    after = situation(households.on(levers.schedule(entries, every), inputs.options["income"]))
    definition = definition.with_proposal(after.data)
    definition.require_demand(other_prices=True)
    if not definition.claims.holds(claims.HAS_UTILITY):
        raise DataError(
            f"A design needs the loss to households, and {NEEDS_UTILITY} The program has that near "
            "today's prices, but not at those that the targets call for. Ease the targets, or "
            "limit the rise with `max_rise`."
        )
    if by is None:
        groups = by_size(households, protected)
    result, totals = changes.counterfactual(
        definition,
        draws_from_half(1, draws),
        seed + 1,
        (now, after),
        households.table.index,
        groups,
    )
    result.warnings.extend([*_notes(households, levers), *groups.notes])
    room = caps.room(levers, entries, np.arange(len(caps.rows)))
    outcome = Outcome(
        search.unmet, search.overshoots, totals, caps, room, protected, list(request.vary)
    )
    return design_of(result, households, levers, entries, targets, outcome)
