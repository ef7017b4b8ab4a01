"""Carrying on, under NUTS, the chains that releases up to 0475cfc ran with their sampler "hmc".

Both samplers leave the same posterior unchanged, in the same coordinates. So the saved draws stay,
and NUTS goes on from the last of them with the scales that the old warm-up found.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

_STEP_RATIO = 0.5  # NUTS aims to accept 95% of its steps, where "hmc" aimed at 80%


class _OldState(NamedTuple):
    """The arrays of one group of chains, in the order in which they were saved."""

    point: np.ndarray
    log_step: np.ndarray
    moments: np.ndarray  # over part of warm-up, each coordinate's count, sum and sum of squares
    acceptance_rate: np.ndarray
    diverging: np.ndarray
    energy: np.ndarray
    lp: np.ndarray
    n_steps: np.ndarray
    step_size: np.ndarray
    nodes: np.ndarray
    log_angle: np.ndarray
    nodes_acceptance: np.ndarray

    @property
    def variances(self) -> np.ndarray:
        """Each coordinate's variance in warm-up, shrunk towards one."""
        count, total, squares = np.moveaxis(self.moments, -2, 0)
        return (squares - total**2 / np.maximum(count, 1) + 10) / (count + 10)


def _as_nuts(old: _OldState, dense: bool) -> dict[str, np.ndarray]:
    """The arrays of a NUTS state that differ from those of an unstarted one, by their paths."""

    def matrix(diagonal: np.ndarray) -> np.ndarray:
        return diagonal[..., None] * np.eye(diagonal.shape[-1]) if dense else diagonal

    return {
        "[0].point": old.point,
        "[0].tuning.step_size": np.asarray(_STEP_RATIO * np.exp(old.log_step)),
        "[0].tuning.inverse_mass_matrix": matrix(old.variances),
        "[0].tuning.mass_matrix_sqrt": matrix(old.variances**-0.5),
        "[0].tuning.mass_matrix_sqrt_inv": matrix(old.variances**0.5),
        "[1].nodes": old.nodes,
        "[1].log_angle": old.log_angle,
    }


def from_short_paths(
    saved: Mapping[str, np.ndarray], unstarted: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray] | None:
    """A snapshot of `NutsWithNodes` from one of "hmc", or None if `saved` is not one of those."""
    numbers = sorted(int(name[6:]) for name in saved if name.startswith("state."))
    arrays = [saved[f"state.{number}"] for number in numbers]
    sampler_names = [name for name in unstarted if name.startswith("sampler.")]
    groups = sum(name.endswith("[0].point") for name in unstarted)
    size = len(_OldState._fields)
    if len(arrays) != len(sampler_names) + groups * size:
        return None
    snapshot = dict(unstarted) | dict(zip(sampler_names, arrays, strict=False))
    for group in range(groups):
        old = _OldState(*arrays[len(sampler_names) + group * size :][:size])
        prefix = f"states[{group}]"
        dense = unstarted[f"{prefix}[0].tuning.inverse_mass_matrix"].ndim > old.point.ndim
        snapshot |= {prefix + path: array for path, array in _as_nuts(old, dense).items()}
    return snapshot
