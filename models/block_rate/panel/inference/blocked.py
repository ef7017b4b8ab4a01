"""NUTS on the parameters given the standardised effects, and Metropolis on those effects."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.approximations.climbing import climb
from demandzoo.kernels.approximations.modes import Mode, feasible, normal_root
from demandzoo.kernels.block_rate.effects import Latent
from demandzoo.kernels.cores import compiled
from demandzoo.kernels.posterior import LogDensity, Position
from demandzoo.kernels.samplers.held import HeldNuts, Paths
from demandzoo.kernels.samplers.metropolis import metropolis
from demandzoo.kernels.samplers.nuts import Nuts
from demandzoo.kernels.samplers.sampler import start_of
from demandzoo.kernels.samplers.transition import NutsState
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.block_rate.inference.coordinates import with_tuning
from demandzoo.models.block_rate.panel.inference.households import redraw
from demandzoo.models.block_rate.panel.inference.pseudo_observations import (
    PseudoObservations,
    pseudo_observations_in,
    refit,
)
from demandzoo.models.common.programs import recorded
from demandzoo.models.common.target import Target


@compiled
def _retuned(
    key: PRNGKeyArray, target: Target, position: Position
) -> tuple[PseudoObservations, Latent]:
    """The E-step: refit the pseudo-observations at these parameters, and draw the effects."""
    trace = target.trace(position)[0]
    data = target.data
    tuning = target.tuning
    values = recorded(trace)
    pseudo = jax.lax.fori_loop(
        0, 2, lambda _, old: refit(trace, values, old, data), pseudo_observations_in(tuning)
    )
    return pseudo, redraw(key, target.program, data, values, pseudo, tuning["held"], 4).standard


class _Progress(NamedTuple):
    """How far stochastic EM has got from one start."""

    bound: float  # an estimate of the lower bound on the log marginal density
    target: Target  # with the effects held at their latest draw
    position: np.ndarray


def stochastic_em(
    target: Target, starts: list[np.ndarray], rng: np.random.Generator
) -> tuple[Target, Mode]:
    """The target with plausible effects held, and the parameters' mode given those effects.

    Each start gets a few iterations, and the one with the highest bound gets more.
    """

    def iterate(target: Target, position: np.ndarray, count: int) -> _Progress:
        for _ in range(count):
            [position], [value], _ = climb(target, [position], steps=12)
            bound = value + float((target.tuning["held"] ** 2).sum()) / 2
            key = jax.random.key(rng.integers(2**31))
            pseudo, held = jax.device_get(_retuned(key, target, position))
            target = with_tuning(target, stand_in=pseudo, held=held)
        return _Progress(bound, target, position)

    usable = feasible(target, starts, rng)
    best = max((iterate(target, start, 3) for start in usable), key=lambda run: run.bound)
    best = iterate(best.target, best.position, 4)
    [position], [value], _ = climb(best.target, [best.position], steps=60)
    return best.target, Mode(position, float(value), normal_root(best.target, position))


class Effects(NamedTuple):
    standard: Latent
    acceptance: Array


@pytree
class Blocked(HeldNuts[Effects]):
    name = "blocked-nuts"
    default_warmup = 200
    first_draws = 1600

    target: Target
    centre: np.ndarray
    root: np.ndarray
    starts: np.ndarray  # [start, coordinate], whitened

    @classmethod
    def around(cls, target: Target, modes: list[Mode], rng: np.random.Generator) -> Self:
        nuts = Nuts.around(target, modes, rng)
        return cls(target, nuts.centre, nuts.root, nuts.starts)

    @property
    def _jumping(self) -> bool:
        """Whether the panel is small enough to need `_jump`, and has the site that it moves."""
        names = [site.name for site in self.target.sites]
        return len(self.target.data.free) <= 2000 and "heterogeneity_sd" in names

    @property
    def paths(self) -> Paths:
        return Paths(accept=0.8, depth=4 if self._jumping else 7)

    def first(self, chain: Array) -> tuple[Position, Effects]:
        held = Effects(self.target.tuning["held"], jnp.zeros(()))
        return jnp.asarray(start_of(chain, self.starts)), held

    def given(self, held: Effects) -> LogDensity:
        return LogDensity(with_tuning(self.target, held=held.standard), self.centre, self.root)

    def statistics(self, held: Effects) -> Values:
        return {"effect_acceptance_rate": held.acceptance}

    def _jump(self, key: PRNGKeyArray, inner: NutsState, held: Effects) -> NutsState:
        """A long random-walk Metropolis step in the ratio of heterogeneity to noise.

        A small panel can have a mode at each end of that ratio, and NUTS crosses slowly.
        """
        row = self.target.split(np.arange(len(self.root)))["heterogeneity_sd"].flat[0]
        along = self.root[row]
        metric = inner.tuning.inverse_mass_matrix
        direction = metric * along if metric.ndim == 1 else metric @ along
        step_key, accept_key = jax.random.split(key)
        proposed = inner.point + 2 * jax.random.normal(step_key) * direction / jnp.sqrt(
            direction @ along
        )
        new, old = jax.lax.map(self.given(held), jnp.stack([proposed, inner.point]))
        return inner._replace(point=metropolis(accept_key, new - old, proposed, inner.point)[0])

    def redraw(
        self, key: PRNGKeyArray, inner: NutsState, held: Effects, iteration: Array, warmup: int
    ) -> tuple[NutsState, Effects]:
        target = self.target
        cycles = 8 if self._jumping else 1
        passes = 1 if self._jumping else 2
        pseudo = pseudo_observations_in(target.tuning)

        def cycle(number: Array, state: tuple[NutsState, Effects]) -> tuple[NutsState, Effects]:
            inner, held = state
            keys = jax.random.split(jax.random.fold_in(key, number))
            inner = self._jump(keys[0], inner, held) if self._jumping else inner
            values = self.given(held).constrain(inner.point)
            standard, _, rate = redraw(
                keys[1], target.program, target.data, values, pseudo, held.standard, passes
            )
            return inner, Effects(standard, rate)

        return jax.lax.fori_loop(0, cycles, cycle, (inner, held))
