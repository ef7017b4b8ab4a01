"""Statistics of a survey, beside those of the surveys that the fitted model generates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from demandzoo.models.tables.errors import DataError

UNLIKELY_Z = 4.0
"""In sds of the replicates. It is high because each check takes the worst of many goods."""
MATTERS = 0.1
"""A difference matters if it is this share of an elasticity, or of one if that is larger."""
_MOST_UNSOLVED = 0.2  # of the households in the replicates

Statistic = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""A function of the shares or quantities, and of a mask of the households that it may read."""
Place = tuple[int, ...]


class Comparison(NamedTuple):
    """A statistic of the survey, with its mean and sd in the replicates."""

    observed: np.ndarray
    expected: np.ndarray
    sd: np.ndarray

    @property
    def distance(self) -> np.ndarray:
        return np.abs(self.observed - self.expected) / self.sd

    def worst(self, matters: np.ndarray, least_z: float = UNLIKELY_Z) -> tuple[Place, bool]:
        """The entry that is furthest out, and whether it is out by `least_z` and by `matters`."""
        failing = (self.distance > least_z) & (np.abs(self.observed - self.expected) > matters)
        candidates = np.where(failing, self.distance, 0) if failing.any() else self.distance
        place = np.unravel_index(candidates.argmax(), candidates.shape)
        return tuple(map(int, place)), bool(failing.any())

    def worst_elasticity(self, least_z: float = UNLIKELY_Z) -> tuple[Place, bool]:
        return self.worst(MATTERS * np.maximum(np.abs(self.expected), 1), least_z)

    def at(self, place: Place) -> str:
        return (
            f"{self.observed[place]:.2f} in the survey, and at {self.expected[place]:.2f} ± "
            f"{self.sd[place]:.2f} in the model's replicates"
        )


class Replicates(NamedTuple):
    observed: np.ndarray  # [household, good]
    drawn: np.ndarray  # [replicate, household, good]: NaN for a household with no coherent choice
    remedy: str = ""  # for too many of those

    def least_z(self, chance: float) -> float:
        """The `distance` that a normal statistic exceeds with this chance, on one side.

        It is the end of a prediction interval, since the mean and sd come from few replicates.
        """
        count = len(self.drawn)
        return -stdtrit(count - 1, chance) * np.sqrt((count + 1) / (count - 1))

    def compare(self, statistic: Statistic) -> Comparison:
        """Each replicate is compared with the survey on the households that it could solve.

        So a missing choice counts neither for the model nor against it. If too many are missing, or
        the statistic is not finite, there is no comparison, and this raises a `DataError`.
        """
        solved = np.isfinite(self.drawn).all(2)
        if (unsolved := 1 - solved.mean()) > _MOST_UNSOLVED:
            raise DataError(
                f"{unsolved:.0%} of the households that the model generates have no coherent "
                f"choice. {self.remedy}".strip()
            )
        observed = statistic(self.observed, np.ones(len(self.observed), bool))
        differences = []
        for amounts, kept in zip(self.drawn, solved, strict=True):
            baseline = observed if kept.all() else statistic(self.observed, kept)
            differences.append(statistic(np.where(kept[:, None], amounts, 0), kept) - baseline)
        if not np.isfinite(differences).all():
            raise DataError("its statistic is not finite in the survey, or in some replicates")
        return Comparison(
            observed, observed + np.mean(differences, 0), np.std(differences, 0) + 1e-9
        )
