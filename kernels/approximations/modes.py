"""The search for posterior modes that starts every sampler."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg.blas import dtrsv

from demandzoo.kernels.cores import compiled
from demandzoo.kernels.errors import DataError
from demandzoo.kernels.posterior import Posterior

ValueAndGradient = Callable[[np.ndarray], tuple[float, np.ndarray]]
_MEMORY = 20  # steps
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


@compiled
def _value_and_gradient(target: Posterior, position: jax.Array) -> jax.Array:
    return jax.numpy.append(*jax.value_and_grad(target.log_density)(position))


def value_and_gradient_of(target: Posterior) -> ValueAndGradient:
    """The log density and its gradient, on the host. Any point that fails has density zero."""
    target = jax.device_put(target)

    def value_and_gradient(position: np.ndarray) -> tuple[float, np.ndarray]:
        both = np.asarray(_value_and_gradient(target, position))
        return float(both[0]) if math.isfinite(both.sum()) else -np.inf, both[1:]

    return value_and_gradient


def _lbfgs_step(gradient: np.ndarray, memory: deque[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The L-BFGS step, from the last steps and how far the gradient fell over each.

    This is the compact form of Byrd, Nocedal and Schnabel (1994), which takes few calls.
    """
    if not memory:
        return gradient / max(1.0, math.sqrt(gradient @ gradient))
    steps, gradient_falls = (np.array(each) for each in zip(*memory, strict=True))
    products = steps @ gradient_falls.T  # only its upper triangle is read
    scale = products[-1, -1] / (gradient_falls[-1] @ gradient_falls[-1])
    along = dtrsv(products, steps @ gradient)
    rest = scale * (gradient - along @ gradient_falls)
    return (
        rest
        + dtrsv(products, products.diagonal() * along - gradient_falls @ rest, trans=True) @ steps
    )


def climb(
    value_and_gradient: ValueAndGradient,
    position: np.ndarray,
    known: Iterable[Mode] = (),
    steps: int = 400,
    least_gain: float = 1e-5,
) -> tuple[np.ndarray, float]:
    """Maximise a log density by L-BFGS. Returns the position and the log density there.

    The line search steps back from points of zero density, where SciPy's L-BFGS-B gives up. That
    stopped short from two of six starts on the design `many-markets`, once by 39 in log density.

    Args:
        value_and_gradient: The log density and its gradient at a position.
        position: Where to start. The density there must be positive.
        known: Modes that have been found already. The search ends on coming near one.
        steps: The most steps to take.
        least_gain: The search ends after three steps in a row that each gain less.
    """
    value, gradient = value_and_gradient(position)
    memory: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
    stalled = 0
    for _ in range(steps):
        step = _lbfgs_step(gradient, memory)
        if not step @ gradient > 0:
            step = gradient
            memory.clear()
        step = step / max(1.0, np.abs(step).max())
        for _ in range(25):
            new_value, new_gradient = value_and_gradient(position + step)
            if new_value >= value + 1e-4 * (step @ gradient):
                break
            step = step / 3
        else:
            break
        if abs(step @ (gradient - new_gradient)) > 0:
            memory.append((step, gradient - new_gradient))
        stalled = stalled + 1 if new_value - value < least_gain else 0
        position = position + step
        value = new_value
        gradient = new_gradient
        if stalled == 3 or any(mode.is_near(position) for mode in known):
            break
    return position, value


def _climb_whitened(
    value_and_gradient: ValueAndGradient, start: np.ndarray, root: np.ndarray, least_gain: float
) -> tuple[np.ndarray, float]:
    def whitened(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = value_and_gradient(start + root @ point)
        return value, gradient @ root

    point, value = climb(whitened, np.zeros(len(start)), least_gain=least_gain)
    return start + root @ point, value


def normal_root(
    value_and_gradient: ValueAndGradient,
    position: np.ndarray,
    size: int | None = None,
    step: float = 1e-5,
) -> np.ndarray:
    """A root of the inverse Hessian, from differences of the gradient, made positive."""
    _, gradient = value_and_gradient(position)
    rows = []
    for shift in step * np.eye(size or len(position), len(position)):
        value, moved = value_and_gradient(position + shift)
        if value == -np.inf:  # the mode is against a wall
            moved = 2 * gradient - value_and_gradient(position - shift)[1]
        rows.append(np.nan_to_num((gradient - moved)[:size] / step, posinf=0, neginf=0))
    curvature, axes = np.linalg.eigh((np.array(rows) + np.array(rows).T) / 2)
    curvature = np.maximum(np.abs(curvature), max(0.01, 1e-13 * np.abs(curvature).max()))
    return np.linalg.cholesky((axes / curvature) @ axes.T)


def feasible(
    value_and_gradient: ValueAndGradient, start: np.ndarray, rng: np.random.Generator
) -> np.ndarray | None:
    """The start, or a point near it, where the density is positive."""
    for spread in np.linspace(0, 3, 40):
        position = start + spread * rng.normal(size=len(start))
        if value_and_gradient(position)[0] > -np.inf:
            return position
    return None


def find_modes(
    target: Posterior,
    starts: Iterable[np.ndarray],
    rng: np.random.Generator,
    size: int | None = None,
    root: np.ndarray | None = None,
    least_gain: float = 1e-5,
) -> list[Mode]:
    """Climb from each start. The distinct modes come back with the heaviest first.

    `size` limits the normal approximation to the first coordinates. `root`, a guess at the
    approximation's shape, shortens the climb. `least_gain` is as for `climb`.
    """
    value_and_gradient = value_and_gradient_of(target)
    modes: list[Mode] = []
    for guess in starts:
        if (start := feasible(value_and_gradient, guess, rng)) is None:
            continue
        position, value = (
            climb(value_and_gradient, start, modes, least_gain=least_gain)
            if root is None
            else _climb_whitened(value_and_gradient, start, root, least_gain)
        )
        if not any(mode.is_near(position) for mode in modes):
            modes.append(Mode(position, value, normal_root(value_and_gradient, position, size)))
    if not modes:
        raise DataError(NO_START)
    modes.sort(key=lambda mode: -mode.log_mass)
    distinct: list[Mode] = []
    for mode in modes:
        if not any(_on_one_peak(value_and_gradient, mode, other) for other in distinct):
            distinct.append(mode)
    return distinct


def mode_near(target: Posterior, guess: np.ndarray, rng: np.random.Generator) -> Mode:
    """The mode above a rough guess, for coordinates whose scales differ by orders of magnitude.

    Each climb is whitened by the Hessian at the end of the last one.
    """
    value_and_gradient = value_and_gradient_of(target)
    if (position := feasible(value_and_gradient, guess, rng)) is None:
        raise DataError(NO_START)
    value, _ = value_and_gradient(position)
    mode = Mode(position, value, normal_root(value_and_gradient, position))
    for _ in range(_MOST_WHITENINGS):
        position, value = _climb_whitened(
            value_and_gradient, mode.position, _STRIDE * mode.root, least_gain=1e-4
        )
        if value - mode.log_density < 0.01:
            break
        mode = Mode(position, value, normal_root(value_and_gradient, position))
    return mode


def with_rivals(target: Posterior, mode: Mode, rng: np.random.Generator) -> list[Mode]:
    """This mode, and any other that a climb from far out in its tails reaches, heaviest first."""
    value_and_gradient = value_and_gradient_of(target)
    far = mode.position + _STRIDE * mode.root @ rng.normal(size=len(mode.position))
    if value_and_gradient(far)[0] == -np.inf:
        return [mode]
    position, _ = _climb_whitened(value_and_gradient, far, _STRIDE * mode.root, least_gain=1e-4)
    if mode.is_near(position):
        return [mode]
    rival = mode_near(target, position, rng)
    modes = sorted([mode, rival], key=lambda each: -each.log_mass)
    return modes[:1] if _on_one_peak(value_and_gradient, mode, rival) else modes


def _on_one_peak(value_and_gradient: ValueAndGradient, one: Mode, other: Mode) -> bool:
    """Whether no valley lies between two points, as when a climb stalls on a ridge."""
    between = np.linspace(one.position, other.position, 9)[1:-1]
    return (
        min(value_and_gradient(point)[0] for point in between)
        > min(one.log_density, other.log_density) - 0.1
    )


def comparable(modes: list[Mode]) -> list[Mode]:
    """The modes, given heaviest first, that have at least a hundredth of the heaviest's mass."""
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - COMPARABLE]


def within_reach(value_and_gradient: ValueAndGradient, mode: Mode, step: np.ndarray) -> np.ndarray:
    """A step from a mode, halved while it leads where the posterior never goes."""
    while value_and_gradient(mode.position + step)[0] < mode.log_density - 10 - 3 * len(step):
        step = step / 2
    return mode.position + step


def scatter(target: Posterior, modes: list[Mode], rng: np.random.Generator) -> np.ndarray:
    """Overdispersed starts, dealt evenly among rival modes so that R-hat can see them."""
    value_and_gradient = value_and_gradient_of(target)
    rivals = comparable(modes)
    positions = []
    for index in range(16):
        mode = rivals[index % len(rivals)]
        step = rng.normal(size=len(mode.position))
        step[: len(mode.root)] = 1.5 * mode.root @ step[: len(mode.root)]
        positions.append(within_reach(value_and_gradient, mode, step))
    return np.array(positions)


@compiled
def constrain(target: Posterior, position: jax.Array) -> dict[str, jax.Array]:
    return target.constrain(position)


@compiled
def constrain_each(target: Posterior, positions: jax.Array) -> dict[str, jax.Array]:
    return jax.lax.map(target.constrain, positions)


def site_near(target: Posterior, mode: Mode, name: str) -> tuple[float, float]:
    """A scalar site's value at a mode, and its sd under the normal approximation."""
    steps = np.pad(1e-4 * mode.root.T, ((1, 0), (0, len(mode.position) - len(mode.root))))
    value, *moved = (float(constrain(target, mode.position + step)[name]) for step in steps)
    return value, float(np.linalg.norm(np.subtract(moved, value)) / 1e-4)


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
