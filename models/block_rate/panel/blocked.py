"""NUTS on the parameters given the standardised effects, and Metropolis on those effects."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.block_rate.effects import Latent, update_effects
from demandzoo.kernels.cores import compiled, with_static
from demandzoo.kernels.samplers.density import LogDensity, Position
from demandzoo.kernels.samplers.metropolis import metropolis
from demandzoo.kernels.samplers.modes import NO_START, Mode, climb, feasible, normal_root, slope_of
from demandzoo.kernels.samplers.nuts import Nuts
from demandzoo.kernels.samplers.transition import NutsState, nuts_step
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.answers.results import Draws
from demandzoo.models.block_rate.panel.coordinates import approximate, first_stand_in, refit
from demandzoo.models.block_rate.panel.data import EFFECT, Panel
from demandzoo.models.block_rate.panel.distribution import household_log_prob
from demandzoo.models.common.programs import Program, Trace, recorded, trace_at
from demandzoo.models.common.target import Target
from demandzoo.models.tables.errors import DataError


def redraw(
    key: PRNGKeyArray,
    program: Program,
    data: Panel,
    values: Values,
    stand_in: Values,
    held: Latent,
    passes: int,
) -> tuple[Latent, Latent, Array]:
    """New standardised effects given the parameters, the effects themselves, and the acceptance."""
    normal = approximate(trace_at(program, data, values)[EFFECT]["fn"], values, stand_in, data)

    def log_density(standard: Latent) -> Array:
        trace: Trace = trace_at(program, data, values | {EFFECT: normal.at(standard)})
        bills = data.by_household(trace["quantity"]["fn"].log_prob(data.quantity)).sum(1)
        return bills + household_log_prob(trace[EFFECT]["fn"], trace[EFFECT]["value"])

    held, rate = update_effects(key, log_density, held, passes)
    return held, normal.at(held), rate


@compiled
def _retuned(key: PRNGKeyArray, target: Target, position: Position) -> Values:
    trace, data, tuning = target.trace(position)[0], target.data, target.tuning
    values = recorded(trace)
    stand_in = jax.lax.fori_loop(
        0, 2, lambda _, old: refit(trace, values, old, data), tuning["stand_in"]
    )
    held = redraw(key, target.program, data, values, stand_in, tuning["held"], 4)[0]
    return tuning | {"stand_in": stand_in, "held": held}


def settle(
    target: Target, starts: list[np.ndarray], rng: np.random.Generator
) -> tuple[Target, Mode]:
    """Stochastic EM from each start. The best, by a bound on the marginal density, goes on."""

    def rounds(
        target: Target, position: np.ndarray, count: int
    ) -> tuple[float, Target, np.ndarray]:
        for _ in range(count):
            position, value = climb(slope_of(target), position, steps=12)
            bound = value + (target.tuning["held"] ** 2).sum() / 2
            tuning = _retuned(jax.random.key(rng.integers(2**31)), target, position)
            target = dataclasses.replace(target, tuning=jax.device_get(tuning))
        return bound, target, position

    usable = [
        found for start in starts if (found := feasible(slope_of(target), start, rng)) is not None
    ]
    if not usable:
        raise DataError(NO_START)
    _, target, position = max(
        (rounds(target, start, 3) for start in usable), key=lambda found: found[0]
    )
    _, target, position = rounds(target, position, 4)
    position, value = climb(slope_of(target), position, steps=60)
    return target, Mode(position, value, normal_root(slope_of(target), position))


class State(NamedTuple):
    inner: NutsState
    held: Latent
    acceptance: Array


@pytree
class Blocked(Nuts):
    name = "blocked-nuts"
    default_warmup = 200
    first_draws = 1600

    def _given(self, held: Latent) -> LogDensity:
        target = dataclasses.replace(self.target, tuning=self.target.tuning | {"held": held})
        return LogDensity(target, self.centre, self.root)

    def init(self, key: PRNGKeyArray, chain: Array) -> Any:
        return State(Nuts.init(self, key, chain), self.target.tuning["held"], jnp.zeros(()))

    def _jump(self, key: PRNGKeyArray, inner: NutsState, held: Latent) -> NutsState:
        """A long step along the trade between noise and heterogeneity.

        A small panel can have a mode at each end of it, and NUTS crosses slowly.
        """
        row = self.target.split(np.arange(len(self.root)))["heterogeneity_sd"].flat[0]
        along, metric = self.root[row], inner.tuning.inverse_mass_matrix
        way = metric * along if metric.ndim == 1 else metric @ along
        step_key, accept_key = jax.random.split(key)
        proposed = inner.point + 2 * jax.random.normal(step_key) * way / jnp.sqrt(way @ along)
        new, old = jax.lax.map(self._given(held), jnp.stack([proposed, inner.point]))
        return inner._replace(point=metropolis(accept_key, new - old, proposed, inner.point)[0])

    def step(self, key: PRNGKeyArray, state: Any, iteration: Array, warmup: int) -> Any:
        target, (nuts_key, key) = self.target, jax.random.split(key)
        names = [site.name for site in target.sites]
        jumping = len(target.data.free) <= 2000 and "heterogeneity_sd" in names

        def cycle(number: Array, state: State) -> State:
            jump_key, effect_key = jax.random.split(jax.random.fold_in(key, number))
            inner = self._jump(jump_key, state.inner, state.held) if jumping else state.inner
            values = self._given(state.held).constrain(inner.point)
            stand_in = target.tuning["stand_in"]
            held, _, rate = redraw(
                effect_key,
                target.program,
                target.data,
                values,
                stand_in,
                state.held,
                1 if jumping else 2,
            )
            return State(inner, held, rate)

        inner = nuts_step(
            nuts_key,
            self._given(state.held),
            state.inner,
            iteration,
            warmup,
            0.8,
            depth=4 if jumping else 7,
        )
        return jax.lax.fori_loop(0, 8 if jumping else 1, cycle, state._replace(inner=inner))

    def report(self, state: Any) -> tuple[Values, Values]:
        stats = state.inner.stats | {"effect_acceptance_rate": state.acceptance}
        return self._given(state.held).constrain(state.inner.point), stats


@with_static("program")
def _effects(
    program: Program, data: Panel, draws: Draws, stand_in: Values, key: PRNGKeyArray
) -> Array:
    # A mixture's components swap labels, so their means over draws describe no mixture at all.
    usual = {name: x.mean(0) if data.components is None else x[0] for name, x in draws.items()}
    trace = trace_at(program, data, usual)
    stand_in = jax.lax.fori_loop(0, 8, lambda _, old: refit(trace, usual, old, data), stand_in)

    def one(held: Latent, each: tuple[Array, PRNGKeyArray]) -> tuple[Latent, Latent]:
        values = {name: x[each[0]] for name, x in draws.items()}
        return redraw(each[1], program, data, values, stand_in, held, 4)[:2]

    order = jnp.maximum(jnp.arange(-20, len(next(iter(draws.values())))), 0)  # 20 to settle
    start = jnp.zeros((len(data.rows), len(data.loading)))
    return jax.lax.scan(one, start, (order, jax.random.split(key, len(order))))[1][20:]


def draw_effects(program: Program, data: Panel, draws: Draws, seed: int) -> Array:
    """Effects for each draw of the parameters, from a chain that carries on from draw to draw."""
    return _effects(program, data, draws, first_stand_in(data), jax.random.key(seed))
