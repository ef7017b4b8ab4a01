"""Which sampler a market model gets."""

import dataclasses
import functools
from typing import ClassVar

import numpy as np

from demandzoo.kernels.approximations.modes import Mode, constrain_each, find_modes, scatter
from demandzoo.kernels.samplers.independence import independence_or_nuts
from demandzoo.kernels.samplers.nuts import Nuts
from demandzoo.kernels.samplers.sampler import Plan, Sampler
from demandzoo.models.common.inference.gibbs import USE_AUTO, GibbsStep, added_sites, require_claim
from demandzoo.models.common.inference.sampling import Sampling
from demandzoo.models.common.target import Target
from demandzoo.models.market import claims
from demandzoo.models.market.definition import MarketDefinition
from demandzoo.models.market.inference import gibbs
from demandzoo.models.market.inference.nuts import NutsWithNodes, PathsWithNodes, WithNodes
from demandzoo.models.market.inference.steps import steps_of
from demandzoo.models.market.posterior import search
from demandzoo.models.tables.errors import Unsuitable, first_few


class MarketSampling(Sampling):
    definition: MarketDefinition
    samplers: ClassVar[tuple[str, ...]] = ("independence", "hmc", "nuts", "gibbs")

    @functools.cached_property
    def _target(self) -> Target:
        definition = self.definition
        data = definition.weighted(definition.padded)
        return search.target_of(definition.program, definition.sites, data)

    @functools.cached_property
    def given_nodes(self) -> tuple[Target, list[Mode]]:
        """The posterior and its modes, with any latent nodes held at their quasi-random values."""
        definition = self.definition
        # The coordinates are exact for any program, and a site that they cannot place gets
        # NumPyro's own. Asking puts that loss on the fit's record.
        definition.claims.holds(claims.REGRESSIONS_COME_LAST)
        target = self._target
        rng = np.random.default_rng(0)
        if target.data.has_moments:
            return target, find_modes(target, definition.first_step.modes, rng)
        if definition.inputs.moments:
            return target, find_modes(target, search.moment_starts(target), rng)
        return target, search.modes_of(target, definition.inputs.products.markets, rng)

    def untuned(self) -> Target:
        """Every site in one vector, with any latent nodes last."""
        target = self._target
        if not self.definition.data.latent_nodes:
            return target
        tuning = {name: value for name, value in target.tuning.items() if name != "nodes"}
        sites = tuple(
            s._replace(free_shape=s.shape) if s.name == "nodes" else s for s in target.sites
        )
        return dataclasses.replace(target, sites=sites, tuning=tuning)

    def search(self, rng: np.random.Generator) -> tuple[Target, list[Mode]]:
        target, modes = self.given_nodes
        if self.definition.data.latent_nodes:
            nodes = target.tuning["nodes"]
            modes = [mode._replace(position=np.append(mode.position, nodes)) for mode in modes]
        return self.untuned(), modes

    def preferred(self) -> list[str]:
        if search.fitted_coordinates(self._target) is None:
            return ["hmc", "nuts"]
        return ["independence", "nuts"]

    def independence(self, rng: np.random.Generator) -> Plan:
        target, modes = self.given_nodes
        fitted = search.fitted_coordinates(target)
        if fitted is None:
            raise Unsuitable(
                "sampler='independence' needs shares or large counts of sales, and fixed nodes. "
                f"{USE_AUTO}"
            )
        return independence_or_nuts(target, modes, rng, fitted)

    def hmc(self, rng: np.random.Generator) -> Plan:
        target, modes = self.given_nodes
        is_simple = len(modes) == 1 and len(modes[0].root) == target.size
        if not (self.definition.data.latent_nodes and is_simple):
            raise Unsuitable(
                f"sampler='hmc' needs latent nodes, few products and one mode. {USE_AUTO}"
            )
        nuts = self.nuts(rng)
        return Plan(PathsWithNodes(**vars(nuts)), [], lambda: nuts)

    def nuts(self, rng: np.random.Generator) -> Sampler:
        target, modes = self.given_nodes
        plain = Nuts.around(target, modes, rng)
        if not self.definition.data.latent_nodes:
            return plain
        return NutsWithNodes(target, plain.centre, plain.root, plain.starts)

    @property
    def _mean_tastes(self) -> list[str]:
        return [*self.definition.inputs.reader.names("characteristics"), "price"]

    def _taste_order(self) -> np.ndarray | None:
        """Each random taste's place among the means, or None if the paper's scheme cannot run."""
        definition = self.definition
        data = definition.data
        random = definition.inputs.reader.names("random")
        if not data.latent_nodes or data.correlated_shocks or set(self._mean_tastes) != set(random):
            return None
        if not definition.claims.holds(claims.NORMAL_NODES):
            return None
        return np.array([self._mean_tastes.index(name) for name in random])

    def _require_papers_likelihood(self, who: str) -> None:
        data = self.definition.as_read
        has_more = any(part is not None for part in (data.instruments, data.shifts, data.evidence))
        if has_more or data.student or data.conduct:
            raise Unsuitable(
                f"{who} is for the paper's likelihood: normal shocks, and no `demographics`, "
                f"`conduct` or `evidence`. {USE_AUTO}"
            )
        require_claim(self.definition, claims.PAPERS_LIKELIHOOD, who)

    def gibbs(self, rng: np.random.Generator, **options: bool) -> Sampler:
        definition = self.definition
        self._require_papers_likelihood("sampler='gibbs'")
        order = self._taste_order()
        if order is None:
            raise Unsuitable(
                "sampler='gibbs' is the paper's scheme. It needs sales counts, nodes=\"latent\" "
                "under their shipped prior, uncorrelated shocks, and `random` to list just these: "
                f"{first_few(self._mean_tastes, 20)}. {USE_AUTO}"
            )
        papers_sites = [*gibbs.parameters(definition.data), "nodes", "mean_utility"]
        added = added_sites(definition, papers_sites)
        target, modes = self.given_nodes
        starts = constrain_each(target, scatter(target, modes, rng))
        return gibbs.Gibbs(target, starts, order, added, definition.is_shipped)

    def gibbs_steps(self) -> dict[str, GibbsStep]:
        self._require_papers_likelihood("`gibbs_steps`")
        return steps_of(self.definition, self._taste_order())

    def with_latents(self, sampler: Sampler) -> Sampler:
        if not isinstance(sampler, WithNodes | gibbs.Gibbs):
            return sampler
        hidden = tuple(name for name in sampler.target.hidden if name != "nodes")
        return dataclasses.replace(
            sampler, target=dataclasses.replace(sampler.target, hidden=hidden)
        )

    def single_precision_serves(self) -> bool:
        """Inversion then stops at errors of 2e-4, and large counts lose their last digits."""
        size = self.definition.data.market_size
        return len(self.definition.data.slots) <= 500 and (size is None or size.sum() <= 20_000)
