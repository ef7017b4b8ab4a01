"""A posterior whose likelihood is read from a table: its modes, and the test of its accuracy."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from demandzoo.kernels.approximations.modes import (
    Mode,
    comparable,
    constrain,
    find_modes,
    within_reach,
)
from demandzoo.kernels.cores import across_cores, with_static
from demandzoo.kernels.posterior import Position
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.answers.results import Draws
from demandzoo.models.block_rate.inference.search import (
    relabelled,
    with_narrow_bend,
    with_other_answers,
)
from demandzoo.models.block_rate.inference.table.likelihood import Likelihood
from demandzoo.models.block_rate.inputs.data import BillData, take_rows
from demandzoo.models.common.claims import Claim, Claims, telling_draws
from demandzoo.models.common.programs import Program, Trace, log_joint, recorded, trace_at
from demandzoo.models.common.target import Target
from demandzoo.models.tables.errors import DataError

TOLERANCE = 0.1
"""The most that the error in the log likelihood may vary over the posterior, as an sd.

A posterior mean then moves by at most this many posterior sds, and by far less unless the error
follows that very parameter.
"""
_LEAST_GAIN = 5e-3  # of a step towards a mode. Spare components leave long, flat ridges
_FOR_CLIMBING = 1.3  # the steps of a table that only has to find the modes, over the usual ones
_FOR_A_PEAK = 1.6  # and of one for a check, which needs the elasticity to a fraction of its sd
_SEARCH_BILLS = 8000  # on which the modes are first found
_POINTS = 6  # about the modes, at which a table is planned and first tested
_REACH = 3.0  # posterior sds
_ORDINARY_DRAWS = 8  # at which it is tested again
_EXTREME_DRAWS = 6
_MOST_AT_EXTREMES = 1.0  # how far the error there may be from its mean at the ordinary draws
_MOST_ENTRIES = 30_000_000


def _accuracy(name: str, fast_path: str = "") -> Claim:
    statement = "the table of the bills' probabilities agrees with the program's own density"
    return Claim(name, statement, lambda definition, values: None, fast_path)


_FINEST = _accuracy("finest_table_is_accurate", "a table of the bills' probabilities")
_FINENESS = {
    _accuracy("table_is_accurate"): 1.0,
    _accuracy("finer_table_is_accurate"): 0.6,
    _FINEST: 0.36,
}
"""The tables that are tried in turn, and their steps as shares of the usual ones."""


@pytree
class Tabulated:
    """A `Target` whose priors are the program's. Its hidden sites are integrated out."""

    inner: Target
    likelihood: Likelihood

    @property
    def size(self) -> int:
        return self.inner.size

    @property
    def unit_counts(self) -> np.ndarray:
        return np.ones(self.likelihood.units)

    @property
    def spacing(self) -> float:
        return float(self.likelihood.table.spacing)

    def _terms(self, position: Position) -> tuple[Array, Array, Trace]:
        inner = self.inner
        trace, total = inner.trace(position)
        units = self.likelihood.by_unit(inner.program, inner.data, trace)
        total += log_joint(trace, without=("quantity", *inner.hidden)) + units.sum()
        return jnp.where(jnp.isnan(total), -jnp.inf, total), units, trace

    def by_unit(self, position: Position) -> tuple[Array, Array]:
        return self._terms(position)[:2]

    def evaluate(self, position: Position) -> tuple[Array, Values]:
        total, _, trace = self._terms(position)
        return total, recorded(trace, self.inner.hidden)

    def log_density(self, position: Position) -> Array:
        return self._terms(position)[0]

    def constrain(self, position: Position) -> Values:
        return self.inner.constrain(position)

    def on(self, data: object) -> Target:
        """The table is for the fitted bills alone, so others get the program's own density."""
        if self.inner.hidden:
            raise DataError("This table is for the bills of `model.data`, and takes no other data.")
        return self.inner.on(data)

    def values_at(self, positions: Sequence[np.ndarray]) -> list[Values]:
        """The values of all the sites, the hidden ones too."""
        whole = jax.device_put(dataclasses.replace(self.inner, hidden=()))
        return [jax.device_get(constrain(whole, position)) for position in positions]

    def errors_at(self, points: Sequence[Values | Draws]) -> np.ndarray:
        """The error in the log likelihood at each of these values. It may be NaN."""
        inner = self.inner
        likelihood, data = jax.device_put((self.likelihood, inner.data))
        hidden = {
            site.name: np.zeros(site.shape) for site in inner.sites if site.name in inner.hidden
        }
        names = [site.name for site in inner.sites]
        whole = [{name: {**hidden, **each}[name] for name in names} for each in points]
        error = _error.ready(likelihood, data, whole[0], program=inner.program)
        return np.array(across_cores(lambda x: error(likelihood, data, x), whole))


@with_static("program")
def _error(likelihood: Likelihood, data: BillData, values: Values, *, program: Program) -> Array:
    return likelihood.error(program, data, trace_at(program, data, values))


class Found(NamedTuple):
    posterior: Tabulated
    modes: list[Mode]
    claim: Claim | None = None  # that this table is accurate

    def failed_at(self, draws: Draws, claims: Claims) -> list[str]:
        """Test the table at some of these draws. Returns the name of its claim, if that fails.

        Evenly spaced draws give the error's sd. The extreme draws stand for little of the
        posterior, and get a bound of their own. So does the mode, since an error that drew every
        chain away from it would look even.
        """
        assert self.claim is not None
        posterior = self.posterior
        count = len(next(iter(draws.values())))
        rows = np.linspace(0, count - 1, _ORDINARY_DRAWS).astype(int)
        ordinary = [{name: x[row] for name, x in draws.items()} for row in rows]
        extreme = telling_draws(posterior.inner.sites, draws, ordinary=0)[:_EXTREME_DRAWS]
        at_mode = posterior.values_at([self.modes[0].position])
        usual, rare = np.split(posterior.errors_at([*ordinary, *extreme, *at_mode]), [len(rows)])
        is_even = usual.std(ddof=1) < TOLERANCE
        held = bool(is_even and np.abs(rare - usual.mean()).max() < _MOST_AT_EXTREMES)
        claims.observe(self.claim, held)
        return [] if held else [self.claim.name]


def _towards_small_sds(posterior: Tabulated, mode: Mode) -> list[np.ndarray]:
    """The steps that lower each sd fastest, for their length under the normal approximation."""
    at_mode, *moved = posterior.values_at([mode.position, *(mode.position + 1e-4 * mode.root.T)])
    steps = []
    for name in ("noise_sd", "heterogeneity_sd"):
        rises = np.array([np.sum(each.get(name, 0) - at_mode.get(name, 0)) for each in moved])
        if rises.any():
            steps.append(-_REACH * mode.root @ rises / np.linalg.norm(rises))
    return steps


def _points(found: Found, rng: np.random.Generator) -> list[Values]:
    """The sites' values at the modes that matter, and at points about them.

    The sds set a table's resolution, so some points are as low in those as a draw is likely to be.
    """
    posterior, modes, _ = found
    rivals = comparable(modes)
    steps = [(modes[0], step) for step in _towards_small_sds(posterior, modes[0])]
    for number in range(_POINTS - len(steps)):
        mode = rivals[number % len(rivals)]
        steps.append((mode, mode.root @ rng.normal(size=len(mode.root))))
    positions = within_reach(posterior, [mode for mode, _ in steps], [step for _, step in steps])
    return posterior.values_at([*(mode.position for mode in rivals), *positions])


class Tabulation(NamedTuple):
    """One way to tabulate a posterior."""

    target: Target
    kind: type[Likelihood]
    unit: np.ndarray  # each bill's

    def _sample(self, rng: np.random.Generator) -> Target:
        """The target on the bills of some of the units, if there are many."""
        share = _SEARCH_BILLS / len(self.unit)
        if share > 0.7:
            return self.target
        chosen = rng.random(self.unit.max() + 1) < share
        return self.target.on(take_rows(self.target.data, np.flatnonzero(chosen[self.unit])))

    def rough(self, starts: Sequence[np.ndarray], rng: np.random.Generator) -> Found:
        """The modes under a coarse table, on a sample of the units."""
        sample = self._sample(rng)
        posterior = Tabulated(sample, self.kind.anywhere(sample.data))
        modes = find_modes(posterior, starts, rng, least_gain=_LEAST_GAIN)
        modes = relabelled(sample, modes, posterior, _LEAST_GAIN)
        modes = with_other_answers(sample, comparable(modes))
        share = len(sample.data.free) / len(self.unit)
        return Found(*with_narrow_bend(posterior, modes, share**0.5, _LEAST_GAIN))

    def _planned(self, found: Found, points: list[Values], fineness: float) -> Tabulated | None:
        """The posterior of all the bills under a table for these points, unless it is too large."""
        target = dataclasses.replace(self.target, tuning=found.posterior.inner.tuning)
        likelihood = self.kind.around(target.program, target.data, points, fineness)
        return Tabulated(target, likelihood) if likelihood.table.entries < _MOST_ENTRIES else None

    def refined(self, found: Found, rng: np.random.Generator) -> Found | None:
        """The modes on all the bills, under a table that is just fine enough to find them."""
        if (posterior := self._planned(found, _points(found, rng), _FOR_CLIMBING)) is None:
            return None
        starts = [mode.position for mode in comparable(found.modes)]
        root = found.modes[0].root
        return Found(posterior, find_modes(posterior, starts, rng, None, root, _LEAST_GAIN))

    def peak(self, starts: Sequence[np.ndarray], rng: np.random.Generator) -> Found:
        """Roughly the heaviest mode on all the bills. Its normal approximation is a sample's."""
        rough = self.rough(starts, rng)
        best = rough.modes[0]
        posterior = self._planned(rough, _points(rough._replace(modes=[best]), rng), _FOR_A_PEAK)
        if posterior is None:
            return rough
        [top] = find_modes(posterior, [best.position], rng, 1, best.root, 10 * _LEAST_GAIN)
        return Found(posterior, [top._replace(root=best.root)])

    def accurate(
        self, starts: Sequence[np.ndarray], claims: Claims, rng: np.random.Generator
    ) -> Found | None:
        """The coarsest table that is accurate about the modes, and has not failed at the draws."""
        left = {claim: x for claim, x in _FINENESS.items() if not claims.is_ruled_out(claim)}
        found = self.refined(self.rough(starts, rng), rng) if left else None
        for claim, fineness in left.items():
            if found is None:
                break
            points = _points(found, rng)
            posterior = self._planned(found, points, fineness)
            if posterior and posterior.spacing < found.posterior.spacing / 3:
                # The search has pressed an sd against the least that its table could resolve.
                found = self.refined(found, rng) or found
                points = _points(found, rng)
                posterior = self._planned(found, points, fineness)
            if posterior and posterior.errors_at(points).std(ddof=1) < TOLERANCE:
                return Found(posterior, found.modes, claim)
        claims.observe(_FINEST, held=False)
        return None
