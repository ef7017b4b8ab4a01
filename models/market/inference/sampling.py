"""Which sampler a market model gets."""

import dataclasses
import functools
from typing import ClassVar

import jax
import numpy as np

from demandzoo.kernels.approximations.modes import Mode, constrain_each, find_modes, scatter
from demandzoo.kernels.cores import numerics
from demandzoo.kernels.samplers.independence import independence_or_nuts
from demandzoo.kernels.samplers.nuts import Nuts
from demandzoo.kernels.samplers.sampler import Plan, Sampler
from demandzoo.models.common.inference.gibbs import (
    USE_AUTO,
    GibbsStep,
    require_likelihood,
    require_paper,
)
from demandzoo.models.common.inference.sampling import Sampling
from demandzoo.models.common.target import Target
from demandzoo.models.market.definition import MarketDefinition
from demandzoo.models.market.inference import gibbs, search
from demandzoo.models.market.inference.nuts import NutsWithNodes, PathsWithNodes, WithNodes
from demandzoo.models.market.inference.steps import steps_of
from demandzoo.models.tables.errors import DataError, first_few


class MarketSampling(Sampling):
    definition: MarketDefinition
    samplers: ClassVar[tuple[str, ...]] = ("independence", "hmc", "nuts", "gibbs")

    @functools.cached_property
    def given_nodes(self) -> tuple[Target, list[Mode]]:
        """The posterior and its modes, with any latent nodes held at their quasi-random values."""
        definition = self.definition
        markets = self.definition.inputs.products.markets
        target = search.target_of(definition.program, definition.sites, definition.data)
        rng = np.random.default_rng(0)
        if definition.inputs.moments:
            return target, find_modes(target, definition.first_step[1], rng)
        return target, search.modes_of(target, markets, rng)

    def search(self, rng: np.random.Generator) -> tuple[Target, list[Mode]]:
        """Every site in one vector, with any latent nodes last."""
        target, modes = self.given_nodes
        if not self.definition.data.latent_nodes:
            return target, modes
        tuning = dict(target.tuning)
        nodes = np.ravel(tuning.pop("nodes"))
        sites = tuple(
            s._replace(free_shape=s.shape) if s.name == "nodes" else s for s in target.sites
        )
        whole = dataclasses.replace(target, sites=sites, tuning=tuning)
        return whole, [mode._replace(position=np.append(mode.position, nodes)) for mode in modes]

    def nuts(self, rng: np.random.Generator) -> Sampler:
        target, modes = self.given_nodes
        plain = Nuts.around(target, modes, rng)
        if not self.definition.data.latent_nodes:
            return plain
        return NutsWithNodes(target, plain.centre, plain.root, plain.starts)

    def auto(self, rng: np.random.Generator) -> Plan:
        target, modes = self.given_nodes
        if (head := search.fitted_coordinates(target)) is None:
            nuts = self.nuts(rng)
            if isinstance(nuts, WithNodes) and len(nuts.root) == target.size and len(modes) == 1:
                return Plan(PathsWithNodes(**vars(nuts)), [], lambda: nuts)
            return Plan(nuts, [])
        return independence_or_nuts(target, modes, rng, head)

    @property
    def _means(self) -> list[str]:
        return [*self.definition.inputs.reader.names("characteristics"), "price"]

    def _order(self) -> np.ndarray | None:
        """That of `gibbs.Scheme`, or None where the paper's scheme does not apply."""
        data = self.definition.data
        priors = self.definition.priors
        random = self.definition.inputs.reader.names("random")
        normal = data.latent_nodes and not (isinstance(priors, dict) and "nodes" in priors)
        if not normal or data.correlated_shocks or set(self._means) != set(random):
            return None
        return np.array([self._means.index(name) for name in random])

    def _require_papers_model(self, who: str) -> None:
        data = self.definition.as_read
        if data.instruments is not None or data.shifts is not None or data.student or data.conduct:
            raise DataError(
                f"{who} is for the paper's likelihood: normal shocks, and no `demographics` or "
                f"`conduct`. {USE_AUTO}"
            )

    def gibbs(self, rng: np.random.Generator, **options: bool) -> Sampler:
        self._require_papers_model("sampler='gibbs'")
        if (order := self._order()) is None:
            raise DataError(
                "sampler='gibbs' is the paper's scheme. It needs sales counts, nodes=\"latent\" "
                "under their own prior, uncorrelated shocks, and `random` to list just these: "
                f"{first_few(self._means, 20)}. {USE_AUTO}"
            )
        target, modes = self.given_nodes
        data = self.definition.data
        positions = scatter(target, modes, rng)
        starts = jax.device_get(constrain_each(target, positions))
        nodes = np.broadcast_to(data.arrays.nodes, (len(positions), *data.arrays.nodes.shape))
        families = gibbs.families(data)
        latent = ("nodes", "mean_utility")
        require_paper(
            self.definition, families, gibbs.LIKELIHOOD, latent, lambda: starts | {"nodes": nodes}
        )
        return gibbs.Gibbs(target, starts, order)

    def gibbs_steps(self) -> dict[str, GibbsStep]:
        definition = self.definition
        self._require_papers_model("`gibbs_steps`")
        if definition.edited:
            likelihood = gibbs.LIKELIHOOD[not definition.data.latent_nodes :]
            with numerics():
                # A site of the user's own may have no effect at its mode, so it is put elsewhere.
                paper = [*gibbs.families(definition.data), "nodes", "mean_utility"]
                start = {name: x for name, x in self.start().items() if name in paper}
                values = definition.probe() | jax.device_put(start)
                require_likelihood(definition, likelihood, values, "`gibbs_steps`")
        return steps_of(definition, self._order())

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
