"""The search for posterior modes that starts every sampler."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.linalg.blas import dtrsv

from demandzoo.kernels.approximations.climbing import Positions, climb, evaluate
from demandzoo.kernels.cores import compiled
from demandzoo.kernels.errors import DataError
from demandzoo.kernels.memory import in_calls, map_some_rows
from demandzoo.kernels.posterior import Posterior
from demandzoo.kernels.trees import Values

_MOST_CONSTRAINED = 32  # positions in one call
_MOST_WHITENINGS = 6
_STRIDE = 5.0  # sds: the longest step of a climb from a rough guess
NO_START = (
    "No starting value has a positive posterior density. Check that the priors allow values that "
    "the model's own constraints allow."
)
COMPARABLE = np.log(100.0)
"""Modes are comparable when their masses are within this much, in logs."""


class Mode(NamedTuple):
    position: np.ndarray
    log_density: float
    root: np.ndarray  # Cholesky factor of the normal approximation's covariance, for the first
    # coordinates. Any others are latent variables, which are scaled already.

    @property
    def log_mass(self) -> float:
        return self.log_density + float(np.log(np.diag(self.root)).sum())

    def is_near(self, position: np.ndarray) -> bool:
        """Whether a position is within one sd of the mode, under its normal approximation."""
        gap = (position - self.position)[: len(self.root)]
        return math.hypot(*dtrsv(self.root, gap, lower=True)) < 1


def normal_root(
    target: Posterior, position: np.ndarray, size: int | None = None, step: float = 1e-5
) -> np.ndarray:
    """A root of the inverse Hessian, from differences of the gradient, made positive."""
    shifts = step * np.eye(size or len(position), len(position))
    _, log_densities, gradients = evaluate(target, np.vstack([position, position + shifts]))
    falls = gradients[0] - gradients[1:]
    if (is_beyond_a_wall := log_densities[1:] == -np.inf).any():
        behind = evaluate(target, position - shifts[is_beyond_a_wall])
        falls[is_beyond_a_wall] = behind.gradient - gradients[0]
    rows = np.nan_to_num(falls[:, :size] / step, posinf=0, neginf=0)
    curvature, axes = np.linalg.eigh((rows + rows.T) / 2)
    curvature = np.maximum(np.abs(curvature), max(0.01, 1e-13 * np.abs(curvature).max()))
    return np.linalg.cholesky((axes / curvature) @ axes.T)


def feasible(target: Posterior, guesses: Positions, rng: np.random.Generator) -> np.ndarray:
    """Each guess, or a point near it, where the density is positive. Some may have none."""
    positions = np.array(guesses, float)
    fails = evaluate(target, positions).log_density == -np.inf
    for place in np.flatnonzero(fails):
        for spreads in np.array_split(np.linspace(0, 3, 40)[1:], 5):
            normals = rng.normal(size=(len(spreads), positions.shape[1]))
            tries = positions[place] + spreads[:, None] * normals
            if len(usable := tries[evaluate(target, tries).log_density > -np.inf]):
                positions[place] = usable[0]
                fails[place] = False
                break
    if fails.all():
        raise DataError(NO_START)
    return positions[~fails]


def find_modes(
    target: Posterior,
    starts: Positions,
    rng: np.random.Generator,
    size: int | None = None,
    root: np.ndarray | None = None,
    least_gain: float = 1e-5,
) -> list[Mode]:
    """Climb from each start. The distinct modes come back with the heaviest first.

    `size` limits the normal approximation to the first coordinates. `root` and `least_gain` are as
    for `climb`.
    """
    summits = climb(target, feasible(target, starts, rng), root, least_gain=least_gain)
    modes: list[Mode] = []
    for place in np.argsort(-summits.log_density):
        position = summits.position[place]
        if not any(mode.is_near(position) for mode in modes):
            log_density = float(summits.log_density[place])
            modes.append(Mode(position, log_density, normal_root(target, position, size)))
    modes.sort(key=lambda mode: -mode.log_mass)
    distinct: list[Mode] = []
    for mode in modes:
        if not any(_on_one_peak(target, mode, other) for other in distinct):
            distinct.append(mode)
    return distinct


def mode_near(
    target: Posterior, guess: np.ndarray, rng: np.random.Generator, size: int | None = None
) -> Mode:
    """The mode above a rough guess, for coordinates whose scales differ by orders of magnitude.

    Each climb is whitened by the Hessian at the end of the last one. `size` is as for `find_modes`.
    """
    [position] = feasible(target, [guess], rng)
    mode = Mode(position, -np.inf, normal_root(target, position, size))
    for _ in range(_MOST_WHITENINGS):
        [position], [value], _ = climb(target, [position], _STRIDE * mode.root, least_gain=1e-4)
        if value - mode.log_density < 0.01:
            break
        mode = Mode(position, float(value), normal_root(target, position, size))
    return mode


def with_rivals(target: Posterior, mode: Mode, rng: np.random.Generator) -> list[Mode]:
    """This mode, and any other that a climb from far out in its tails reaches, heaviest first."""
    size = len(mode.root)
    far = mode.position.copy()
    far[:size] += _STRIDE * mode.root @ rng.normal(size=size)
    [position], [value], _ = climb(target, [far], _STRIDE * mode.root, least_gain=1e-4)
    if value == -np.inf or mode.is_near(position):
        return [mode]
    rival = mode_near(target, position, rng, size)
    modes = sorted([mode, rival], key=lambda each: -each.log_mass)
    return modes[:1] if _on_one_peak(target, mode, rival) else modes


def _on_one_peak(target: Posterior, one: Mode, other: Mode) -> bool:
    """Whether no valley lies between two points, as when a climb stalls on a ridge."""
    between = evaluate(target, np.linspace(one.position, other.position, 9)[1:-1])
    return between.log_density.min() > min(one.log_density, other.log_density) - 0.1


def comparable(modes: list[Mode]) -> list[Mode]:
    """The modes, given heaviest first, that have at least a hundredth of the heaviest's mass."""
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - COMPARABLE]


def within_reach(target: Posterior, modes: list[Mode], steps: Positions) -> np.ndarray:
    """A step from each mode, halved while it leads where the posterior never goes."""
    steps = np.array(steps)
    origins = np.array([mode.position for mode in modes])
    floors = np.array([mode.log_density for mode in modes]) - 10 - 3 * steps.shape[1]
    too_far = np.arange(len(steps))
    while len(too_far):
        reached = evaluate(target, (origins + steps)[too_far])
        too_far = too_far[reached.log_density < floors[too_far]]
        steps[too_far] /= 2
    return origins + steps


def scatter(target: Posterior, modes: list[Mode], rng: np.random.Generator) -> np.ndarray:
    """Overdispersed starts, dealt evenly among rival modes so that R-hat can see them."""
    dealt = list(itertools.islice(itertools.cycle(comparable(modes)), 16))
    steps = rng.normal(size=(len(dealt), len(modes[0].position)))
    for mode, step in zip(dealt, steps, strict=True):
        step[: len(mode.root)] = 1.5 * mode.root @ step[: len(mode.root)]
    return within_reach(target, dealt, steps)


@compiled
def constrain(target: Posterior, position: jax.Array) -> Values:
    return target.constrain(position)


@compiled
def _constrain_some(target: Posterior, positions: jax.Array, count: jax.Array) -> Values:
    return map_some_rows(target.constrain, positions, 0, count)


def constrain_each(target: Posterior, positions: Positions) -> dict[str, Any]:
    """The sites' values at each position, stacked on the host."""
    return in_calls(_constrain_some, target, np.array(positions), _MOST_CONSTRAINED)


def site_near(target: Posterior, mode: Mode, name: str) -> tuple[float, float]:
    """A scalar site's value at a mode, and its sd under the normal approximation."""
    steps = np.pad(1e-4 * mode.root.T, ((1, 0), (0, len(mode.position) - len(mode.root))))
    values = constrain_each(target, mode.position + steps)[name]
    return float(values[0]), float(np.linalg.norm(values[1:] - values[0]) / 1e-4)


def differing_in(target: Posterior, modes: list[Mode], name: str) -> list[Mode]:
    """The heaviest mode, and those that put a scalar site more than three sds from it."""
    (best, sd), *others = (site_near(target, mode, name) for mode in modes)
    far = [abs(value - best) > 3 * max(sd, other_sd) for value, other_sd in others]
    return [modes[0], *itertools.compress(modes[1:], far)]


def mode_warnings(target: Posterior, modes: list[Mode]) -> list[str]:
    """A warning that describes the modes, if several have comparable mass."""
    rivals = comparable(modes)
    if len(rivals) == 1:
        return []
    masses = np.exp([mode.log_mass - modes[0].log_mass for mode in rivals])
    described = []
    for mode, share in zip(rivals, masses / masses.sum(), strict=True):
        values = constrain(target, mode.position)
        scalars = ", ".join(f"{name} {float(v):.3g}" for name, v in values.items() if not v.ndim)
        described.append(f"about {share:.0%} near ({scalars})")
    return [
        f"The posterior has {len(rivals)} separate modes of comparable mass: "
        f"{'; '.join(described)}. A mean and an interval summarise it badly; look at the draws."
    ]
