"""Whether a model suits its data: the base of each family's checks."""

import numpy as np

from demandzoo.models.answers.checks import Check, run_each
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.economics import Economics
from demandzoo.models.common.inference.sampling import Sampling
from demandzoo.models.common.programs import prior_cdfs

_FAR_TAIL = 1e-4


class Checks:
    def __init__(self, sampling: Sampling, economics: Economics) -> None:
        self.definition = sampling.definition
        self.sampling = sampling
        self.economics = economics

    def run(self, posterior: Draws) -> list[Check]:
        """A family adds its own checks to this one."""
        return run_each({"sense": lambda: self.sense(posterior)})

    def remarks(self, posterior: Draws) -> list[str]:
        """Warnings that only the posterior can give, and that are no check's business."""
        return []

    def prior_tails(self, posterior: Draws) -> dict[str, float]:
        """For each scalar site, the prior's mass beyond the posterior mean."""
        means = {}
        for name, shape, *_ in self.definition.sites:
            means[name] = posterior[name].mean(0) if name in posterior else np.ones(shape)
        cdfs = prior_cdfs(self.definition.program, self.definition.padded, means)
        return {name: min(float(below), 1 - float(below)) for name, below in cdfs.items()}

    def held_back(self, posterior: Draws) -> list[str]:
        """A warning for each prior that holds its site back."""
        return [
            f"The posterior of {name}, near {posterior[name].mean():.3g}, lies far in the tail of "
            "its prior, which holds it back. Doubt the model for these data, or widen that prior."
            for name, tail in self.prior_tails(posterior).items()
            if not tail > _FAR_TAIL
        ]

    def sense(self, posterior: Draws) -> Check:
        tail = min(self.prior_tails(posterior).values(), default=0.5)
        faults = " ".join(self.held_back(posterior))
        return Check("sense", not faults, tail, faults or "No prior holds its parameter back.")
