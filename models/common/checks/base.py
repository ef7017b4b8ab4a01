"""Whether a model suits its data: the base of each family's checks."""

import numpy as np

from demandzoo.models.answers.checks import Check, run_each
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.checks.prior_tails import prior_cdfs
from demandzoo.models.common.economics import Economics
from demandzoo.models.common.inference.sampling import Sampling
from demandzoo.models.tables.errors import first_few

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

    def sites_with_priors(self, posterior: Draws) -> list[str]:
        """The sites whose priors are compared with the posterior: by default, all that it keeps."""
        return [site.name for site in self.definition.sites if site.name in posterior]

    def prior_tails(self, posterior: Draws) -> dict[str, float]:
        """For each site, the prior's mass beyond the posterior mean of its most extreme entry.

        It is multiplied by the number of entries (Bonferroni), since some of many will be far out.
        """
        definition = self.definition
        means = {site.name: np.ones(site.shape) for site in definition.padded_sites}
        means |= {name: posterior[name].mean(0) for name in means if name in posterior}
        names = tuple(self.sites_with_priors(posterior))
        tails = {}
        for name, cdf in prior_cdfs(definition.program, names, definition.padded, means).items():
            below = np.asarray(cdf)
            least = np.minimum(below, 1 - below).min(initial=0.5)
            tails[name] = float(np.minimum(least * max(below.size, 1), 0.5))
        return tails

    def held_back(self, posterior: Draws) -> list[str]:
        """A warning for each prior that holds its site back."""
        warnings = []
        for name, tail in self.prior_tails(posterior).items():
            if tail > _FAR_TAIL:
                continue
            draws = posterior[name]
            what = f"{name}, near {draws.mean():.3g}," if draws.ndim == 1 else f"an entry of {name}"
            warnings.append(
                f"The posterior of {what} lies far in the tail of its prior, so the prior is "
                "restraining the estimate. Check that the model suits these data, or widen that "
                "prior."
            )
        return warnings

    def sense(self, posterior: Draws) -> Check:
        """Whether the data and the priors conflict."""
        tails = self.prior_tails(posterior)
        least = min(tails.values(), default=0.5)
        if faults := self.held_back(posterior):
            return Check("sense", False, least, " ".join(faults))
        if unknown := [name for name in self.sites_with_priors(posterior) if name not in tails]:
            meaning = (
                f"The priors of {first_few(unknown)} could not be compared with the posterior. No "
                "other prior conflicts with the data."
            )
            return Check("sense", True, least, meaning, caution=True)
        return Check("sense", True, least, "No prior conflicts with the data.")
