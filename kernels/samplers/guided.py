"""Hamiltonian paths on an emulator of the likelihood, accepted or not by the exact density.

Any force gives a reversible path that preserves volume, so a poor emulator costs time and never
accuracy. A draw takes one pass over the data, however many gradients it needs. Short pilot chains
teach the emulator and tune the paths; after them nothing adapts. Half of the pilots are tempered,
since a chain sticks wherever the emulator is too low, and that is where no pilot went.
"""

import dataclasses
import functools
from dataclasses import field
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.approximations.emulator import Emulator, Visits, train
from demandzoo.kernels.approximations.modes import Mode, comparable
from demandzoo.kernels.cores import across_cores, compiled
from demandzoo.kernels.errors import DataError
from demandzoo.kernels.layouts import STATIC
from demandzoo.kernels.posterior import Position
from demandzoo.kernels.samplers.hamiltonian import Proposal, propose
from demandzoo.kernels.samplers.metropolis import metropolis
from demandzoo.kernels.samplers.sampler import Sampler, start_of
from demandzoo.kernels.trees import Values, pytree

_TEMPERATURES = (1.0, 2.0, 1.0, 2.5)  # of the pilots
_PILOTS = len(_TEMPERATURES)
_ROUND = 30
_LEAST_ROUNDS = 5
_MOST_ROUNDS = 12
_KEPT_UNITS = 4000  # whose log likelihoods are kept for training
_GOOD = 0.65  # an acceptance rate at which the pilots stop
_USABLE = 0.15  # one below which the sampler is not offered
_REFINED = 0.06  # the share of paths that may need finer steps
_STARTS = 16


class ByUnit(Protocol):
    """A posterior whose likelihood is a sum over units, such as bills or households.

    The paths move the first coordinates. Any others are nearly standard normal. Those that are
    parameters come next, and get a Crank–Nicolson step. The rest are the scores of an unbiased
    estimate, and are proposed afresh.
    """

    @property
    def size(self) -> int: ...

    @property
    def unit_counts(self) -> np.ndarray: ...

    def by_unit(self, position: Position) -> tuple[Array, Array]:
        """The log density, and each unit's log likelihood."""

    def constrain(self, parameters: Position) -> Values: ...


class Probes(Protocol):
    """The cheap part of a posterior."""

    @property
    def feature_counts(self) -> np.ndarray: ...

    @property
    def parameters(self) -> int:
        """How many coordinates a draw needs."""

    def at(self, parameters: Position) -> tuple[Array, Array]:
        """The log prior in these coordinates, and the features."""


class State(NamedTuple):
    point: Position
    log_density: Array
    stats: Values


@pytree
class Guided(Sampler):
    name = "guided"
    default_warmup = 50
    first_draws = 1600

    target: ByUnit
    probes: Probes
    emulator: Emulator
    root: np.ndarray  # of the paths' metric
    step_size: float
    steps: float
    starts: np.ndarray  # [start, coordinate], of those that the paths move
    parameters: int = field(metadata=STATIC)  # how many coordinates a draw needs

    def on(self, data: object) -> Self:
        raise DataError(
            "This kernel has learnt the shape of the likelihood of `model.data`, and takes no "
            'other. For other data, build another model, or use model.kernel("nuts").'
        )

    def path(
        self, key: PRNGKeyArray, start: Position, temperature: Array | float = 1.0
    ) -> Proposal:
        """Its point is in the target's coordinates, and its gradient in the metric's."""

        def emulated(shift: Position) -> Array:
            log_prior, features = self.probes.at(start + self.root @ shift)
            return (log_prior + self.emulator(features)) / temperature

        size = self.step_size * temperature**0.5
        found = propose(key, emulated, jnp.zeros_like(start), size, self.steps)
        return found._replace(point=start + self.root @ found.point)

    def init(self, key: PRNGKeyArray, chain: Array) -> State:
        stats = {"acceptance_rate": jnp.zeros(()), "n_steps": jnp.array(0)}
        nothing = jnp.array(-jnp.inf)  # a start of no weight gives way to the first move
        point = jnp.pad(start_of(chain, self.starts), (0, self.parameters - len(self.root)))
        return State(point, nothing, stats | {"diverging": jnp.array(False)})

    def step(self, key: PRNGKeyArray, state: State, iteration: Array, warmup: int) -> State:
        path_key, score_key, accept_key = jax.random.split(key, 3)
        found = self.path(path_key, state.point[: len(self.root)])
        scores = jax.random.normal(score_key, (self.target.size - len(self.root),))
        others = state.point[len(self.root) :]
        turn = min(0.6, 3 / max(len(others), 1) ** 0.5)
        moved = (1 - turn**2) ** 0.5 * others + turn * scores[: len(others)]
        scores = scores.at[: len(others)].set(moved)
        log_density = _exact(self.target, found.point, scores)[0]
        log_ratio = log_density - state.log_density + found.log_ratio
        point = jnp.concatenate([found.point, scores])[: self.parameters]
        kept, chance = metropolis(accept_key, log_ratio, (point, log_density), state[:2])
        stats = {"acceptance_rate": chance, "n_steps": found.steps, "diverging": found.diverging}
        return State(*kept, stats)

    def report(self, state: State) -> tuple[Values, Values]:
        return self.target.constrain(state.point), state.stats | {"lp": state.log_density}


def _exact(target: ByUnit, parameters: Position, scores: Array) -> tuple[Array, Array]:
    """The proposal of the scores keeps a standard normal, so that density is left out."""
    log_density, by_unit = target.by_unit(jnp.concatenate([parameters, scores]))
    return log_density + scores @ scores / 2, by_unit


@compiled
def _visit(
    target: ByUnit, probes: Probes, point: Position, scores: Array, units: Array
) -> tuple[Array, ...]:
    log_density, by_unit = _exact(target, point, scores)
    return log_density, *probes.at(point), by_unit[units]


_path = compiled(Guided.path)


class _Round(NamedTuple):
    """What one pilot chain found."""

    visits: list[Visits]
    points: list[np.ndarray]
    gradients: list[np.ndarray]
    acceptance: float
    refined: float


class _Trainer:
    """Short chains whose proposals teach the emulator that guides them."""

    def __init__(self, target: ByUnit, probes: Probes, size: int, rng: np.random.Generator) -> None:
        self.target, self.probes = jax.device_put((target, probes))
        self.size = size
        self.held = probes.parameters - size
        self.rng = rng
        counts = target.unit_counts
        self.units = np.sort(rng.permutation(len(counts))[:_KEPT_UNITS])
        self.unit_counts = counts[self.units] * counts.sum() / counts[self.units].sum()
        self.feature_counts = probes.feature_counts
        self.visits: list[Visits] = []

    def visit(self, point: np.ndarray, rng: np.random.Generator) -> Visits:
        scores = rng.normal(size=self.target.size - self.size)
        scores[: self.held] = 0  # parameters that the paths do not move would only add noise
        return Visits(*jax.device_get(_visit(self.target, self.probes, point, scores, self.units)))

    def around(self, mode: Mode, count: int) -> list[Visits]:
        """Draws from the normal approximation, pulled in where it is far too wide."""
        centre = mode.position[: self.size]
        top = self.visit(centre, self.rng).log_density

        def one(rng: np.random.Generator) -> Visits:
            step = 0.7 * mode.root @ rng.normal(size=self.size)
            for _ in range(6):
                found = self.visit(centre + step, rng)
                drop = np.nan_to_num(top - found.log_density, nan=1e9)
                if drop < 2 * self.size:
                    break
                step *= max((self.size / drop) ** 0.35, 0.2)
            return found

        return across_cores(one, self.rng.spawn(count))

    def emulator(self) -> Emulator:
        visits = Visits(*map(np.array, zip(*self.visits, strict=True)))
        return train(visits, self.size, self.unit_counts, self.feature_counts)

    def run(self, sampler: Guided, start: tuple[np.ndarray, float, np.random.Generator]) -> _Round:
        point, temperature, rng = start
        placed = jax.device_put(sampler)
        log_density = self.visit(point, rng).log_density
        visits = []
        points = []
        gradients = []
        chances = []
        refined = []
        for _ in range(_ROUND):
            found = jax.device_get(
                _path(placed, jax.random.key(rng.integers(2**31)), point, temperature)
            )
            chance = 0.0
            if not found.diverging:
                visits.append(self.visit(found.point, rng))
                gradients.append(np.linalg.solve(sampler.root.T, found.gradient))
                gain = (visits[-1].log_density - log_density) / temperature + found.log_ratio
                chance = np.exp(min(np.nan_to_num(gain, nan=-np.inf), 0))
            if rng.random() < chance:
                point = found.point
                log_density = visits[-1].log_density
            points.append(point)
            chances.append(chance)
            refined.append(found.refined)
        return _Round(visits, points, gradients, float(np.mean(chances)), float(np.mean(refined)))


def _covariance(rows: np.ndarray) -> np.ndarray:
    """Few rows for each column would give a near-singular one, so it is shrunk to the identity."""
    spare = 0.5 * rows.shape[1]
    scatter = rows.T @ rows
    return (scatter + spare * np.diag(np.diag(scatter) / len(rows) + 1e-3)) / (len(rows) + spare)


def _untempered(rounds: list[_Round]) -> list[_Round]:
    return [each for each, heat in zip(rounds, _TEMPERATURES, strict=True) if heat == 1]


def _retuned(sampler: Guided, history: list[list[_Round]], step_range: tuple[int, int]) -> Guided:
    """The metric is midway between the points' covariance and the inverse of the gradients'.

    The step is set by all the pilots, since the tempered ones reach the stiff regions first.
    """
    rounds = [each for of_pilots in history for each in _untempered(of_pilots)]
    recent = _untempered(history[-1])
    points = np.concatenate([each.points for each in rounds])
    gradients = [gradient for each in rounds for gradient in each.gradients]
    starts = np.stack([each.points for each in recent], 1)[::-3].reshape(-1, len(sampler.root))
    starts = starts[:_STARTS]
    refined = np.mean([each.refined for each in history[-1]])
    if len(gradients) < _ROUND:
        return dataclasses.replace(sampler, step_size=sampler.step_size / 4, starts=starts)
    spread = _covariance(np.linalg.solve(sampler.root, (points - points.mean(0)).T).T)
    stiffness = _covariance(np.array(gradients) @ sampler.root)
    squares, axes = scipy.linalg.eigh(stiffness, np.linalg.inv(spread))
    scales = squares**0.25  # both the spread and the stiffness along each axis, in the new metric
    before = np.linalg.eigvalsh(stiffness).max() ** 0.5
    change = np.clip(((_REFINED + 0.03) / (refined + 0.03)) ** 0.25, 0.6, 1.3)
    size = min(change * sampler.step_size * before, 1.0) / scales.max()
    steps = np.clip(1.5 * np.sort(scales)[-2:].mean() / size, *step_range)
    return dataclasses.replace(
        sampler, root=sampler.root @ axes / scales, step_size=size, steps=steps, starts=starts
    )


def guided(
    target: ByUnit,
    probes: Probes,
    modes: list[Mode],
    step_range: tuple[int, int],
    rng: np.random.Generator,
) -> Guided | None:
    """The sampler, or None if no emulator was accurate enough to be of use.

    The paths move the coordinates that the modes' normal approximations cover. `step_range` has the
    least and the most steps that a path is planned to take.
    """
    size = len(modes[0].root)
    rivals = comparable(modes)[:_PILOTS]
    trainer = _Trainer(target, probes, size, rng)
    for mode in rivals:
        trainer.visits += trainer.around(mode, (100 + len(trainer.feature_counts)) // len(rivals))
    starts = np.resize([mode.position[:size] for mode in rivals], (_STARTS, size))
    tuning = modes[0].root, np.float64(0.1), np.float64(20), starts
    sampler = Guided(target, probes, trainer.emulator(), *tuning, probes.parameters)
    _path(jax.device_put(sampler), jax.random.key(0), starts[0], 1.0)  # compile before the threads
    history: list[list[_Round]] = []
    points = list(starts[:_PILOTS])
    for number in range(1, _MOST_ROUNDS + 1):
        pilots = zip(points, _TEMPERATURES, rng.spawn(_PILOTS), strict=True)
        rounds = across_cores(functools.partial(trainer.run, sampler), pilots)
        points = [each.points[-1] for each in rounds]
        trainer.visits += [visit for each in rounds for visit in each.visits]
        history.append(rounds)
        sampler = _retuned(sampler, history[number // 3 :], step_range)
        sampler = dataclasses.replace(sampler, emulator=trainer.emulator())
        acceptance = np.mean([x.acceptance for recent in history[-2:] for x in _untempered(recent)])
        if number >= _LEAST_ROUNDS and acceptance > _GOOD:
            break
    return sampler if acceptance > _USABLE else None
