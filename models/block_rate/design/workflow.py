"""`fit.design`: from a user's targets to a tariff, and to what it would do."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from demandzoo.kernels.cores import with_static
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws, Groups, sites_of
from demandzoo.models.block_rate import claims
from demandzoo.models.block_rate.design.levers import MOST_APART, Levers
from demandzoo.models.block_rate.design.outcome import Outcome, by_size, design_of
from demandzoo.models.block_rate.design.result import Design
from demandzoo.models.block_rate.design.search import Search
from demandzoo.models.block_rate.design.surrogate import (
    Sample,
    Surrogate,
    stratified_sample,
    surrogate_of,
)
from demandzoo.models.block_rate.design.targets import Caps, Grid, Request, class_names
from demandzoo.models.block_rate.design.trials import Trials, systematic_sample
from demandzoo.models.block_rate.inputs.data import BY_LEVEL, BillData
from demandzoo.models.block_rate.inputs.households import Households
from demandzoo.models.block_rate.questions import predictions
from demandzoo.models.block_rate.questions.baseline import Baseline
from demandzoo.models.block_rate.questions.predictions import NEEDS_UTILITY
from demandzoo.models.block_rate.questions.totals import evaluate, id_columns
from demandzoo.models.block_rate.readings import reading_distribution
from demandzoo.models.block_rate.tariffs.periods import day_text
from demandzoo.models.common.programs import Program
from demandzoo.models.tables.errors import DataError, Routine, first_few
from demandzoo.models.tables.filters import picked_rows

_SURROGATE_CELLS = 240  # bills × draws
_SURROGATE_DRAWS = 3
_NARROW = 0.05  # a response to price whose sd is under this share of it needs only one such draw
_TRIAL_BILLS = 20_000
_MOST_CELLS = 4_000_000  # bills × draws in the pass over all the bills


class _Use(NamedTuple):
    """Each bill's use today. Both are its reading, if it has one."""

    read: np.ndarray  # or else one that the model draws
    expected: np.ndarray


def _use(baseline: Baseline, draws: Draws, seed: int) -> _Use:
    if (readings := baseline.households.quantity) is not None:
        return _Use(readings, readings)
    middle = {name: x[len(x) // 2][None] for name, x in draws.items()}
    by_tile = predictions.tiles(
        predictions.predicted_use, baseline.definition, middle, seed, baseline.situation
    )
    drawn = [found for _, found in by_tile]
    return _Use(*(np.hstack([found[name][0] for found in drawn]) for name in ("use", "expected")))


def _response(draws: Draws) -> np.ndarray:
    """Each draw's response to price, as far as one site tells it."""
    site = draws.get(BY_LEVEL, draws.get("price_elasticity", next(iter(draws.values()))))
    return site.reshape(len(site), -1).mean(1)


def _spanning(draws: Draws, count: int) -> Draws:
    """At most so many draws, at even quantiles of the response to price and in that order."""
    ranked = np.argsort(_response(draws), kind="stable")
    count = min(count, len(ranked))
    chosen = ranked[((np.arange(count) + 0.5) / count * len(ranked)).astype(int)]
    return {name: x[chosen] for name, x in draws.items()}


def _caps(
    households: Households, request: Request, use: np.ndarray, bills: np.ndarray
) -> tuple[Caps, np.ndarray]:
    """The caps on bills, and which bills are protected. `bills` is what `use` costs today."""
    rise = np.full(len(bills), np.inf if request.max_rise is None else request.max_rise)
    protected = np.zeros(len(bills), bool)
    if request.protect is not None:
        protected = picked_rows(households.table.afresh(), request.protect, "protect")
        rise[protected] = np.minimum(rise[protected], request.protect_rise)
    rows = np.flatnonzero(np.isfinite(rise))
    most = bills[rows] + rise[rows] * np.abs(bills[rows])
    return Caps(rows, use[rows], most, np.abs(bills).mean()), protected


def _most_fixed(levers: Levers, households: Households, bills: np.ndarray) -> np.ndarray:
    """Each tariff's greatest fixed charge: five mean bills, or half of anyone's income if less."""
    most = np.full(len(levers.ids), 5 * np.abs(bills).mean())
    if households.income is not None:
        np.minimum.at(most, levers.which, households.income / levers.stretch / 2)
    return most


@with_static("program")
def _last_block_demand(program: Program, data: BillData, values: Values) -> Array:
    return reading_distribution(program, data, values).demand.conditional[-1]


def _surrogate(
    baseline: Baseline, levers: Levers, classes: np.ndarray, draws: Draws, probability: float | None
) -> Surrogate:
    definition = baseline.definition
    response = _response(draws)
    is_narrow = probability is None and response.std() < _NARROW * abs(response.mean())
    count = 1 if is_narrow else _SURROGATE_DRAWS
    few = _spanning(draws, count)
    sample = Sample.whole(classes)
    if definition.claims.holds(claims.OWN_ROW):
        middle = {name: x[len(x) // 2] for name, x in few.items()}
        level = _last_block_demand(definition.program, baseline.situation.data, middle)
        sample = stratified_sample(levers, classes, np.asarray(level), _SURROGATE_CELLS // count)
    return surrogate_of(definition.program, few, baseline.situation, sample, levers, probability)


def _notes(baseline: Baseline, levers: Levers, classes: Groups, caps: Caps) -> list[str]:
    assignment, latest_change, next_change = baseline.versions()
    notes = baseline.superseded(is_alarm=baseline.picked_by is None)
    if np.isfinite(latest_change):
        notes.append(
            f"Some of these bills precede a change of tariff, the last on {day_text(latest_change)}"
            ". Their use and bills today are what the model gives under the latest version, and "
            "not what was billed. To measure from bills as they were billed, pick the later ones "
            "with `where`."
        )
    if np.isfinite(next_change):
        notes.append(
            "Today's tariffs are the last that these bills were on. The version that begins on "
            f"{day_text(next_change)} is left out. To measure from it, give bills dated under it "
            "with `where` or `households`."
        )
    if len(levers.ids) > MOST_APART:
        is_split = len({season.tariff for season in levers.seasons.billed}) < len(levers.ids)
        what = "tariffs and seasons" if is_split else "tariffs"
        which = "they all" if classes.size == 1 else "those of a class"
        note = f"There are over {MOST_APART} {what}, so {which} change alike, block by block."
        notes.append(Routine(note))
    if (assignment.stated("minimum") > np.nan_to_num(assignment.stated("fixed"))).any():
        note = "The design writes a minimum bill as a fixed charge with a free first block."
        notes.append(Routine(note))
    if len(caps.rows) and not baseline.has_readings:
        notes.append(Routine("The caps hold for one reading a bill that the model has drawn."))
    return [*notes, *levers.seasons.notes(), *baseline.notes, *classes.notes]


def _require_revenue(classes: Groups, bills: np.ndarray) -> None:
    if (has_none := np.bincount(classes.codes, bills) <= 0).any():
        names = first_few(np.array(class_names(classes))[has_none])
        raise DataError(
            f"These bills bring in no revenue today, so it cannot change by a share: {names}. "
            "Pick other bills with `where`."
        )


def design(baseline: Baseline, request: Request, posterior: Draws, draws: int, seed: int) -> Design:
    """Search on one half of the posterior draws, and evaluate the result on the other."""
    definition = baseline.definition
    if not definition.claims.holds(claims.HAS_UTILITY):
        raise DataError(f"A design needs the loss to households, and {NEEDS_UTILITY}")
    options = definition.inputs.options
    households = baseline.households
    every = np.arange(len(households.table))
    spellings: list[str] = []
    groups = Groups.of(households.table, request.by)
    ids = id_columns(households.table, request.ids, options)
    classes = request.classes(households)
    targets = request.targets(classes, spellings)
    draws = min(draws, max(_MOST_CELLS // len(every), 50))

    def draws_from_half(half: int, count: int) -> Draws:
        in_half = {name: x[half::2] for name, x in sites_of(posterior).items()}
        return baseline.draws(_spanning(in_half, count), count, seed + half)

    searching = draws_from_half(0, draws if targets.probability is None else max(draws, 100))
    use = _use(baseline, searching, seed)
    versions = baseline.versions()
    billed = households.schedule.bill(use.read)
    levers = Levers.of(versions.in_force, list(request.vary), np.abs(billed).mean(), classes.codes)
    if not levers.size:
        raise DataError("The tariffs are flat, so they have no thresholds to vary. Vary prices.")
    today = levers.schedule(levers.today, every)
    bills = np.asarray(today.bill(use.read))
    if np.isfinite(versions.latest_change) or not np.allclose(bills, billed):
        baseline = baseline.moved_to(today)  # the targets are measured from what is shown
    _require_revenue(classes, bills)
    caps, protected = _caps(households, request, use.read, bills)
    fixed_range = request.least_fixed(levers, spellings), _most_fixed(levers, households, bills)
    grid = Grid(request.step, options["rounding"] or 1.0, *fixed_range)

    surrogate = _surrogate(baseline, levers, classes.codes, searching, targets.probability)
    count = _TRIAL_BILLS if definition.claims.holds(claims.OWN_ROW) else len(every)
    sample = systematic_sample(levers, classes.codes, use.expected, count)
    trials = Trials(baseline, levers, sample, searching, seed)
    if is_marginal := definition.data.perception is None:
        trials.prepare_for_average_price()

    def exact(entries: np.ndarray) -> np.ndarray:
        trial = trials.of(entries)
        revenue = trial.by_class.mean(0)
        if targets.probability is not None:
            revenue = np.quantile(trial.by_class, 1 - targets.probability, axis=0)
        return np.hstack([trial.use.mean(), trial.fixed_share.mean(), revenue])

    search, best = Search(surrogate, exact, levers, grid, targets, caps).from_today()
    entries = search.rounded(best)

    evaluating = draws_from_half(1, draws)
    definition, after = baseline.proposal(levers.schedule(entries, every), evaluating)
    if not definition.claims.holds(claims.HAS_UTILITY):
        raise DataError(
            f"A design needs the loss to households, and {NEEDS_UTILITY} The program has that near "
            "today's prices, but not at those that the targets call for. Ease the targets, or "
            "limit the rise with `max_rise`."
        )
    if groups.index is None:
        groups = by_size(households, use.expected, protected)
    pieces = levers.pieces(levers.today), levers.pieces(entries)
    found = evaluate(
        definition, evaluating, seed + 1, baseline, after, groups, ids, pieces, classes
    )
    notes = [*_notes(baseline, levers, classes, caps), *spellings, *groups.notes]
    found.result.warnings.extend(notes)
    outcome = Outcome(
        request=request,
        targets=targets,
        classes=classes,
        levers=levers,
        entries=entries,
        unmet=search.unmet,
        overshoots=search.overshoots,
        caps=caps,
        protected=protected,
        least_fixed=grid.least_fixed,
        if_average_price=trials.of(entries, average_price=True) if is_marginal else None,
    )
    return design_of(found, baseline, use.expected, outcome)
