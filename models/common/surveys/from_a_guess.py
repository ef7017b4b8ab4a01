"""Sampling for a model of a survey that has no gaps, and can guess where its mode is."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from demandzoo.kernels.approximations.modes import Mode, comparable, mode_near, with_rivals
from demandzoo.kernels.samplers.hmc import Hmc
from demandzoo.kernels.samplers.nuts import Nuts
from demandzoo.kernels.samplers.sampler import Plan
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.inference.gibbs import USE_AUTO
from demandzoo.models.common.inference.sampling import Sampling
from demandzoo.models.common.programs import unconstrain
from demandzoo.models.common.surveys import cluster_coordinates as clustered
from demandzoo.models.common.target import Target
from demandzoo.models.tables.errors import Unsuitable


class FromAGuess(Sampling):
    """Nothing here rests on a claim, so it serves any edit of the program."""

    samplers: ClassVar[tuple[str, ...]] = ("independence", "hmc", "nuts")

    def guess(self) -> Draws:
        """Rough values of the shipped program's sites. Other sites start at zero, unconstrained."""
        raise NotImplementedError

    def untuned(self) -> Target:
        target = self.definition.on_padded(super().untuned())
        if not clustered.has_clusters(target):
            return target
        return clustered.with_effects_last(replace(target, coordinates=clustered.place_effects))

    def search(self, rng: np.random.Generator) -> tuple[Target, list[Mode]]:
        target = self.untuned()
        guess = self.guess() | target.data.structure.guess()
        position = target.join(unconstrain(target.program, target.data, guess))
        size = None
        if clustered.has_clusters(target):
            size = clustered.parameter_count(target)
            target, position = clustered.tuned(
                target, position, lambda under, start: mode_near(under, start, rng, size).position
            )
        return target, with_rivals(target, mode_near(target, position, rng, size), rng)

    def preferred(self) -> list[str]:
        return ["hmc", "nuts"]

    def hmc(self, rng: np.random.Generator) -> Plan:
        target, modes = self.found
        if len(comparable(modes)) > 1:
            raise Unsuitable(f"sampler='hmc' needs one mode, and there are several. {USE_AUTO}")
        hmc = Hmc.around(target, modes, rng)
        return Plan(hmc, [], lambda: Nuts(hmc.target, hmc.centre, hmc.root, hmc.starts))
