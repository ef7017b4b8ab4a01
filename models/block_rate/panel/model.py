"""`dz.BlockRatePanel`."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from demandzoo.kernels.samplers.density import Posterior
from demandzoo.kernels.samplers.guided import guided
from demandzoo.kernels.samplers.independence import independence_or_nuts
from demandzoo.kernels.samplers.modes import Mode, constrain_each, find_modes, scatter
from demandzoo.kernels.samplers.sampler import Plan
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws, labelled, spaced
from demandzoo.models.block_rate.coordinates import BLUNT, group_guide
from demandzoo.models.block_rate.data import Households, distinct_places
from demandzoo.models.block_rate.distribution import BlockDemand
from demandzoo.models.block_rate.model import BlockRate
from demandzoo.models.block_rate.panel import coordinates, gibbs, lattice, quadrature
from demandzoo.models.block_rate.panel.blocked import Blocked, draw_effects, settle
from demandzoo.models.block_rate.panel.coordinates import EFFECT
from demandzoo.models.block_rate.panel.data import (
    Kind,
)
from demandzoo.models.block_rate.panel.distribution import normal_root
from demandzoo.models.block_rate.panel.inputs import BlockRatePanelInputs
from demandzoo.models.block_rate.panel.program import block_rate_panel
from demandzoo.models.block_rate.probes import BillProbes, residuals_at
from demandzoo.models.common.gibbs import (
    USE_AUTO,
    log_prior_of,
    refuse_other_sites,
    refuse_unless_conjugate,
)
from demandzoo.models.common.model import question
from demandzoo.models.common.priors import Prior, RootInverseGamma
from demandzoo.models.common.programs import Program, each_draw, log_joint, trace_at
from demandzoo.models.common.target import Target
from demandzoo.models.tables.errors import DataError

_MOST_EFFECTS = 40_000_000  # draws × effects in memory; a question uses fewer draws beyond it


def _population_effects(program: Program, values: Values, key: Any, data: Any) -> Any:
    return trace_at(program, data, values)[EFFECT]["fn"].sample(key)


jax.tree_util.register_dataclass(Kind)


class BlockRatePanel(BlockRatePanelInputs, BlockRate):
    """Block-rate demand with household effects (Miyawaki, Omori and Hibiki, the panel paper).

    This is `dz.BlockRate`, where each household has its own effects for the terms of `varying`.
    The paper's M1 is the default; `effects="fixed"` gives M2, `choice="random"` M3, and both M4.
    The priors are those of `dz.BlockRate`, with a weak inverse Wishart for the random effects.

    >>> import demandzoo as dz
    >>> tables = dz.simulate("utility-panel", seed=0)
    >>> model = dz.BlockRatePanel(tables.households, tables.tariffs, covariates="summer")
    """

    default_program = staticmethod(block_rate_panel)
    sampler_options: ClassVar = {}

    def parameters(self, draws: Values) -> dict[str, np.ndarray]:
        kept = {name: x for name, x in draws.items() if name not in ("effect_covariance", EFFECT)}
        return super().parameters(kept)

    def _paper_priors(self) -> Mapping[str, Prior]:
        size, priors = len(self._varying), dict(super()._paper_priors())
        priors |= dict.fromkeys(("noise_sd", "heterogeneity_sd"), RootInverseGamma(0.05, 0.05))
        if self._kind.fixed_effects and self._kind.serial:
            raise DataError(
                "The paper has no priors for fixed effects with AR(1). Leave `priors` out."
            )
        if self._kind.fixed_effects:
            priors[EFFECT] = priors["effect"]

        def wishart(earlier: Values) -> dist.Distribution:
            scale = 10 * earlier["heterogeneity_sd"] ** 2 * np.eye(size)
            return dist.InverseWishart(max(10.0, size + 1.0), scale)

        return priors | {"effect": dist.Normal(0.0, 10**0.5), "effect_covariance": wishart}

    @functools.cached_property
    def _separable(self) -> bool:
        """Whether the effects enter only through their own prior and the household's own bills."""
        if not self.edited and not (isinstance(self.priors, dict) and EFFECT in self.priors):
            return True
        values = self._probe()
        moved = values | {EFFECT: values[EFFECT].at[0].add(0.1)}
        one, other = self._trace(values), self._trace(moved)
        if (
            not isinstance(one.get("quantity", {}).get("fn"), BlockDemand)
            or normal_root(one[EFFECT]["fn"]) is None
        ):
            return False
        change = (
            other["quantity"]["fn"].demand.conditional[-1]
            - one["quantity"]["fn"].demand.conditional[-1]
        )
        rest = [log_joint(trace, ("quantity", EFFECT)) for trace in (one, other)]
        plain = one["quantity"]["scale"] is None and np.allclose(
            one["quantity"]["value"], self.data.quantity
        )
        return (
            plain and np.allclose(rest[0], rest[1]) and not change[self.data.household != 0].any()
        )

    def _target(self) -> Target:
        shape = len(self.data.rows), len(self.data.loading)
        if (EFFECT, shape) not in [site[:2] for site in self._sites]:
            raise DataError(
                f"An edited panel program must keep the site '{EFFECT}', of shape {shape}."
            )
        cone = self._log_linear and not self._kind.random_choice
        rest = [site for site in self._sites if site.name != EFFECT]
        held = next(site for site in self._sites if site.name == EFFECT)._replace(free_shape=(0,))
        tuning = {"bend": BLUNT["bend"] * min(1.0, 4 / len(self.data.free) ** 0.5)}
        tuning |= {"stand_in": coordinates.first_stand_in(self.data)}
        tuning |= group_guide(self.data, self.data.household)
        tuning["frame"] = coordinates.covariance_frame(self.data)
        tuning["held"] = np.random.default_rng(0).normal(size=shape)
        place = coordinates.in_cone if cone else coordinates.centred
        return Target(self.program, (*rest, held), place, self.data, {}, tuning, (EFFECT,))

    def _starts(self, target: Target, count: int) -> list[np.ndarray]:
        return [
            target.join(start) for start in itertools.islice(coordinates.starts(self.data), count)
        ]

    @functools.cached_property
    def _given_effects(self) -> tuple[Target, list[Mode]]:
        if not self._separable:
            raise DataError(
                f"In an edited panel program, '{EFFECT}' must be normal and independent across "
                "households, and may enter only its own household's 'quantity'. Run other programs "
                "with NumPyro's NUTS on `model.program`."
            )
        target, rng = self._target(), np.random.default_rng(0)
        target, mode = settle(
            target, self._starts(target, 3 if len(self.data.free) < 30_000 else 1), rng
        )
        return target, [mode]

    def _search(self, rng: np.random.Generator) -> tuple[Target, list[Mode]]:
        """Every site in one vector, with the standardised effects last."""
        target, [mode] = self._given_effects
        tuning = dict(target.tuning)
        held = tuning.pop("held")
        sites = (*target.sites[:-1], target.sites[-1]._replace(free_shape=held.shape))
        whole = dataclasses.replace(target, sites=sites, tuning=tuning)
        return whole, [mode._replace(position=np.append(mode.position, held))]

    def _search_warnings(self) -> list[str]:
        return []

    def _integrable(self) -> bool:
        own_priors = isinstance(self.priors, dict) and EFFECT in self.priors
        return not self.edited and not own_priors and bool(lattice.one_shift_each(self.data))

    def _suits_a_grid(self) -> bool:
        data = self.data
        return len(data.loading) == 1 and len(distinct_places(data)[0]) < len(data.free) / 15

    def _auto(self, rng: np.random.Generator) -> Plan:
        if self._integrable():
            target = self._target()
            starts = self._starts(target, 6 if self.data.components is None else 2)
            on_grid = quadrature.integrate(target, starts, rng) if self._suits_a_grid() else None
            found = on_grid or lattice.integrate(target, starts, rng)
            if found and (plan := self._without_effects(target, found[0], found[1], rng)):
                return plan._replace(warnings=self._rival_modes(*found))
        return Plan(Blocked.around(*self._given_effects, rng), [])

    def _without_effects(
        self,
        target: Target,
        integrated: lattice.Lattice | quadrature.Integrated,
        modes: list[Mode],
        rng: np.random.Generator,
    ) -> Plan | None:
        if self.data.components is None:
            return independence_or_nuts(integrated, modes, rng, target.size)
        target = coordinates.without_effects(target)
        residuals = pd.Series(residuals_at(target, modes[0])).where(self.data.quantity > 0)
        residuals -= residuals.groupby(self.data.household).transform("median")
        probes = BillProbes.of(target, residuals.to_numpy(), np.ones(self.rows), pinned=True)
        sampler = guided(integrated, probes, modes, rng)
        return Plan(sampler, []) if sampler else None

    def _heaviest_mode(self) -> tuple[Posterior, Mode]:
        if not self._integrable():
            return self._given_effects[0], self._given_effects[1][0]
        target, rng = self._target(), np.random.default_rng(0)
        starts = self._starts(target, 3 if self.data.components is None else 1)
        if self._suits_a_grid():
            grid = quadrature.Integrated.of(target)
            return grid, find_modes(grid, starts, rng)[0]
        found, modes = lattice.first_search(target, starts, rng)
        return found, modes[0]

    def _replicating_draws(self, posterior: Draws, draws: int) -> Draws:
        """Fresh random effects, since the fitted ones would absorb what a check looks for.

        Fixed effects have no population, and lagged use is tied to the household's own effects.
        """
        if self._kind.fixed_effects or self.options["lag"]:
            return self._fitted_draws(posterior, draws, 0)
        return spaced(posterior, draws)

    def _gibbs(self, rng: np.random.Generator, **options: Any) -> Any:
        if self._kind.serial:
            raise DataError(f"The paper's sampler has no step for 'autocorrelation'. {USE_AUTO}")
        self._refuse_beyond_the_paper()
        families = gibbs.families(self.data)
        refuse_other_sites(self._sites, [*families, EFFECT])
        self._refuse_other_likelihood()
        target, modes = self._given_effects
        everything = dataclasses.replace(target, hidden=("effect_sd",))
        starts = constrain_each(everything, scatter(target, modes, rng)[:8])
        if self.edited or isinstance(self.priors, dict):
            law = self._trace({name: x[0] for name, x in starts.items()})[EFFECT]["fn"]
            if np.any(law.mean):
                raise DataError(f"sampler='gibbs' needs '{EFFECT}' to have mean zero. {USE_AUTO}")
            refuse_unless_conjugate(
                log_prior_of(self.program, self.data, ["quantity"]), families, starts
            )
        return gibbs.Gibbs(
            target,
            jax.device_get(starts),
            self.priors == "paper" and not self._kind.fixed_effects and not self.edited,
        )

    def _draws_for(
        self, posterior: Draws, draws: int, seed: int, households: Households, data: Any
    ) -> Draws:
        """Known households get their own effects, and new ones the population's."""
        most = _MOST_EFFECTS // (len(self.data.rows) * len(self.data.loading))
        chosen = spaced(posterior, min(draws, max(most, 100)))
        if households.table is self._households.table:
            return chosen | {EFFECT: draw_effects(self.program, self.data, chosen, seed)}
        ids = pd.unique(households.table.labels(self.options["household"], "household"))
        known, size = self._ids.get_indexer(ids), len(self._varying)
        if self._kind.fixed_effects and (known < 0).any():
            raise DataError(
                'Fixed effects say nothing of new households. Fit with effects="random".'
            )
        latent = np.array(
            each_draw(_population_effects, self.program, chosen, jax.random.key(seed + 1), data)
        )
        if (known >= 0).any():
            own = np.asarray(draw_effects(self.program, self.data, chosen, seed))
            latent[:, known >= 0, :size] = own[:, known[known >= 0], :size]
        return chosen | {EFFECT: jax.device_put(latent)}

    @question
    def household_effects(
        self, posterior: Draws, *, draws: int = 400, seed: int = 0
    ) -> pd.DataFrame:
        """Each household's effects for the varying terms, drawn afresh given the parameters."""
        chosen, places = spaced(posterior, draws), self.data.varying
        own = np.asarray(draw_effects(self.program, self.data, chosen, seed))[..., : len(places)]
        terms = pd.Index(self._varying, name="covariate")
        return labelled(own + chosen["effect"][:, None, places], self._ids, terms)
