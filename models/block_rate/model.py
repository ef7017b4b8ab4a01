"""`dz.BlockRate`."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.cores import numerics
from demandzoo.kernels.samplers.density import Posterior
from demandzoo.kernels.samplers.guided import guided
from demandzoo.kernels.samplers.modes import (
    Mode,
    constrain,
    constrain_each,
    differing_in,
    find_modes,
    mode_warnings,
    scatter,
    slope_of,
)
from demandzoo.kernels.samplers.nuts import Nuts
from demandzoo.kernels.samplers.sampler import Plan, Sampler
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.checks import Check, run_each
from demandzoo.models.answers.results import Draws, spaced
from demandzoo.models.block_rate import coordinates, gibbs
from demandzoo.models.block_rate.checks import BillChecks
from demandzoo.models.block_rate.data import (
    Bills,
    distinct_places,
    log_reading,
    regressors,
    take_rows,
)
from demandzoo.models.block_rate.distribution import BlockDemand
from demandzoo.models.block_rate.economics import law
from demandzoo.models.block_rate.probes import PROBES, BillProbes, ByBill, residuals_at
from demandzoo.models.block_rate.program import block_rate
from demandzoo.models.block_rate.questions import Questions
from demandzoo.models.common.gibbs import (
    USE_AUTO,
    log_prior_of,
    refuse_other_sites,
    refuse_unless_conjugate,
    same_site,
)
from demandzoo.models.common.inputs import Priors, Program
from demandzoo.models.common.priors import Prior, RootInverseGamma
from demandzoo.models.common.programs import each_draw, latent_sites, trace_at
from demandzoo.models.common.target import Target
from demandzoo.models.tables.errors import DataError
from demandzoo.models.tables.table import Source

_SAMPLE = 15_000
_FEW_BILLS = 150  # up to here, the exact gradient is about as cheap as an emulated one
_OPTIONS = {"heterogeneity": "components", "groups": "group"}  # and their fields of the data


def _price_slope(program: Program, values: Values, _: PRNGKeyArray, data: Bills) -> Array:
    """The program's mean response of conditional log demand to log price."""

    def level(shift: Array) -> Array:
        reading = law(program, data._replace(log_price=data.log_price + shift), values)
        if not isinstance(reading, BlockDemand):
            raise DataError("It needs the site 'quantity' to be a `BlockDemand`.")
        return reading.demand.conditional[-1].mean()

    return jax.grad(level)(0.0)


class BlockRate(Questions):
    """Demand under increasing block rates (Miyawaki, Omori and Hibiki 2010).

    In block k, with price P_k and virtual income Q_k, conditional log demand is

        m_k = price_elasticity·log P_k + income_elasticity·log Q_k + effect'z,

    and log use is max_k min(m_k + v, log upper_k) + u, where v is normal with `heterogeneity_sd`
    and u with `noise_sd`. By default the elasticities have N(0, 2²) and N(0, 1) priors, cut to
    the cone where m_k falls with k. The other priors follow the scale of the data.

    >>> import demandzoo as dz
    >>> tables = dz.simulate("two-block", seed=0)
    >>> model = dz.BlockRate(tables.households, tables.tariffs, covariates="z")
    """

    outcomes = ("quantity",)
    default_program: ClassVar[Any] = staticmethod(block_rate)
    sampler_options: ClassVar = {"scale_move": (True, "Use the paper's scale move, under gibbs.")}

    def _open(
        self, households: Source, tariffs: Source, priors: Priors, program: Program | None
    ) -> None:
        super()._open(households, tariffs, priors, program)
        for option, field in _OPTIONS.items():
            data = self.data
            if getattr(data, field) is not None and not self._reads(data, field):
                raise DataError(
                    f"The program `{self.program_name}` does not read `data.{field}`, so "
                    f"`{option}` would do nothing. Copy that branch from `demandzoo source "
                    f"{self.name}`, or leave the option out."
                )

    def _reads(self, data: Bills, field: str) -> bool:
        """Whether the program has other sites when this field is left out."""
        if not self.edited:
            return True
        without = data._make(None if name == field else x for name, x in data._asdict().items())
        with numerics():
            sites = latent_sites(self.program, data)
            try:
                return latent_sites(self.program, without) != sites
            except (TypeError, ValueError, AttributeError):  # it cannot do without
                return True

    def parameters(self, draws: Values) -> dict[str, np.ndarray]:
        """A component's label means nothing, so its sites are left out, like each group's."""
        left_out = (*coordinates.MIXTURE, "group_effect")
        return super().parameters({name: x for name, x in draws.items() if name not in left_out})

    def _data_with(self, drawn: Values, rng: np.random.Generator) -> Any:
        use, step = drawn["quantity"], self.data.rounding
        ordinary = np.abs(log_reading(use, step) - self.data.typical.log_quantity).max() < 12
        return super()._data_with(drawn, rng) if ordinary and np.ptp(use) > 0 else None

    def _paper_priors(self) -> Mapping[str, Prior]:
        def normal_given(sd: str) -> Callable[[Values], dist.Normal]:
            return lambda earlier: dist.Normal(0.0, 10**0.5 * earlier[sd])

        return {
            **dict.fromkeys(("noise_sd", "heterogeneity_sd"), RootInverseGamma(0.1, 0.1)),
            **dict.fromkeys(("price_elasticity", "income_elasticity"), normal_given("noise_sd")),
            "effect": normal_given("heterogeneity_sd"),
        }

    @functools.cached_property
    def _log_linear(self) -> bool:
        """Whether an edited program still has the paper's response to price and income."""
        if not self.edited:
            return True
        values, x = self._probe(), regressors(self.data)
        reading = self._trace(values).get("quantity", {}).get("fn")
        if type(reading) is not BlockDemand or any(np.shape(values.get(n, [])) for n in x):
            return False
        steps = np.diff(reading.demand.conditional - sum(values[n] * x[n] for n in x), axis=0)
        # A flat tariff has no steps, so also move every price and income together.
        moved = self.data._replace(
            **{f"log_{n.removesuffix('_elasticity')}": x[n] + 0.1 for n in x}
        )
        shift = law(self.program, moved, values).demand.conditional - reading.demand.conditional
        return np.allclose(steps[:, ~self.data.free], 0) and np.allclose(
            shift[-1], 0.1 * sum(values[n] for n in x)
        )

    def _target(self) -> Target:
        place = coordinates.in_cone if self._log_linear else coordinates.centred
        tuning = coordinates.BLUNT | coordinates.group_guide(self.data, np.arange(self.rows))
        whole = Target(self.program, self._sites, place, self.data, {}, tuning)
        firsts, places = distinct_places(self.data)
        rows, counts = take_rows(self.data, firsts), np.bincount(places) * 1.0
        if len(counts) > 0.8 * self.rows or self.rows < 500:
            return whole
        short = dataclasses.replace(whole, data=rows, counts={"quantity": counts})
        if self.edited:  # an edit may tell identical rows apart
            if not self._log_linear or latent_sites(self.program, rows) != self._sites:
                return whole
            point = np.random.default_rng(0).uniform(-0.5, 0.5, whole.size)
            one, other = (slope_of(each)(point)[0] for each in (whole, short))
            return short if abs(one - other) < 1e-10 * abs(one) else whole
        return short

    def _search(self, rng: np.random.Generator) -> tuple[Target, list[Mode]]:
        target = self._target()
        starts = list(map(target.join, coordinates.starts(self.data)))
        if len(target.data.free) > 3 * _SAMPLE and not target.counts and not self.edited:
            rows = rng.choice(self.rows, _SAMPLE, replace=False)  # find the modes on a sample first
            sample = dataclasses.replace(target, data=take_rows(self.data, rows))
            sample, rough = coordinates.sharpened(
                sample, coordinates.in_order(sample, find_modes(sample, starts, rng))
            )
            bend = sample.tuning["bend"] * (_SAMPLE / self.rows) ** 0.5
            target = coordinates.bent(target, bend)
            return target, find_modes(
                target, [mode.position for mode in rough], rng, root=rough[0].root
            )
        modes = coordinates.in_order(target, find_modes(target, starts, rng))
        return coordinates.sharpened(target, modes)

    def _rival_modes(self, target: Posterior, modes: list[Mode]) -> list[str]:
        """A mixture's spare components have many modes. They matter if the answer differs."""
        scalars = [site.name for site in self._sites if not site.shape]
        if self.data.components is not None and "price_elasticity" in scalars:
            modes = differing_in(target, modes, "price_elasticity")
        return mode_warnings(target, modes)

    def _search_warnings(self) -> list[str]:
        return self._rival_modes(*self._found)

    def _can_be_guided(self) -> bool:
        """Whether there is a mixture, on many bills, whose program also runs on a few of them."""
        if self.data.components is None or self.rows <= _FEW_BILLS:
            return False
        if not self.edited:
            return True
        reading = self._trace(self._probe()).get("quantity", {}).get("fn")
        if any(getattr(reading, part, None) is None for part in ("mixture", "zero_share")):
            return False
        try:
            return (
                latent_sites(self.program, take_rows(self.data, np.arange(PROBES))) == self._sites
            )
        except (TypeError, ValueError):  # it holds an array of its own, with a row for each bill
            return False

    def _auto(self, rng: np.random.Generator) -> Plan:
        if self.data.components is None:
            return super()._auto(rng)
        target, modes = self._found
        if self._can_be_guided():
            by_bill = ByBill(target)
            probes = BillProbes.of(target, residuals_at(target, modes[0]), by_bill.unit_counts)
            if sampler := guided(by_bill, probes, modes, rng):
                return Plan(sampler, [])
        return Plan(self._nuts(rng), [])

    def _nuts(self, rng: np.random.Generator) -> Sampler:
        sampler = Nuts.around(*self._found, rng)
        return (
            sampler if self.data.components is None else dataclasses.replace(sampler, accept=0.97)
        )

    def check(self, posterior: Draws) -> list[Check]:
        sites = {name: x for name, x in posterior.items() if not name.startswith("sample_stats.")}
        return run_each(BillChecks(self, sites).all())

    def _prior_tails(self, posterior: Draws) -> dict[str, float]:
        """Bills with no zero are no fault, and the prior of a mixture's sd depends on labels."""
        left_out = () if self.data.components is None else ("zero_share", "heterogeneity_sd")
        return {k: x for k, x in super()._prior_tails(posterior).items() if k not in left_out}

    def _replicating_draws(self, posterior: Draws, draws: int) -> Draws:
        return spaced(posterior, draws)

    def _elasticity_in(self, draws: Draws) -> np.ndarray:
        if not self.edited:
            return np.asarray(draws["price_elasticity"])
        return np.asarray(
            each_draw(_price_slope, self.program, draws, jax.random.key(0), self.data)
        )

    def _heaviest_mode(self) -> tuple[Posterior, Mode]:
        """A check needs no sampler, so it can do with a shorter search."""
        if "_found" in vars(self) or self.rows > 3 * _SAMPLE:
            return self._found[0], self._found[1][0]
        target, count = self._target(), 4 if self.data.components is None else 2
        starts = map(target.join, itertools.islice(coordinates.starts(self.data), count))
        return target, find_modes(target, starts, np.random.default_rng(0))[0]

    def _modal_elasticity(self) -> float:
        target, mode = self._heaviest_mode()
        values = constrain(target, mode.position)
        return float(self._elasticity_in({name: x[None] for name, x in values.items()})[0])

    def _on(self, data: Bills, program: Program | None = None) -> Self:
        """This model on other data, or under the built-in `program`."""
        other = self._replica(data)
        if program is not None:
            other.program, other.edited, other.priors = program, False, None
            for name in ("_log_linear", "_separable"):
                vars(other).pop(name, None)
        other._sites = latent_sites(other.program, data)
        return other

    def _with_mixture(self, components: int) -> Self:
        """An edited program that has no mixture gives way to the built-in one."""
        data = self.data._replace(components=np.ones(components))
        own = self._reads(data, "components")
        return self._on(data, None if own else type(self).default_program)

    def _without(self, rows: np.ndarray) -> Self:
        kept, households = np.delete(np.arange(self.rows), rows), self._households
        bills = take_rows(Bills(*(getattr(self.data, name) for name in Bills._fields)), kept)
        fewer = dataclasses.replace(households, table=households.table.afresh().take(kept))
        return self._on(self._arrays(fewer, bills))

    def _refuse_beyond_the_paper(self) -> None:
        for option, field in _OPTIONS.items():
            if getattr(self.data, field) is not None:
                raise DataError(f"The paper's sampler has no step for `{option}`. {USE_AUTO}")

    def _refuse_other_likelihood(self) -> None:
        if self.edited:
            values, built_in = self._probe(), type(self).default_program
            mine, paper = (
                trace_at(f, self.data, values).get("quantity") for f in (self.program, built_in)
            )
            if not mine or not paper or not same_site(mine, paper):
                raise DataError(
                    f"sampler='gibbs' cannot follow a change to the site 'quantity'. {USE_AUTO}"
                )

    def _gibbs(self, rng: np.random.Generator, **options: Any) -> Any:
        self._refuse_beyond_the_paper()
        families = gibbs.families(self.data)
        refuse_other_sites(self._sites, families)
        self._refuse_other_likelihood()
        target, modes = self._found
        starts = scatter(target, modes, rng)
        if self.edited or self.priors:
            log_prior = log_prior_of(self.program, self.data, ["quantity"])
            points = constrain_each(target, starts)
            refuse_unless_conjugate(log_prior, families, points)
        return gibbs.Gibbs(target, starts, **options).on(self.data)
