"""Each household's effects given the parameters: draws of them, and the integral over them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its `stats` is slow to import, and loads on first use
from jaxtyping import Array, PRNGKeyArray
from scipy.special import logsumexp, ndtri

from demandzoo.kernels.block_rate.effects import Latent, Normal, update_effects
from demandzoo.kernels.cores import with_static
from demandzoo.kernels.memory import map_rows
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws
from demandzoo.models.block_rate.heterogeneity import heterogeneity_of
from demandzoo.models.block_rate.panel.distribution import household_log_prob
from demandzoo.models.block_rate.panel.inference.pseudo_observations import (
    PseudoObservations,
    approximate_posterior,
    initial_pseudo_observations,
    refit,
)
from demandzoo.models.block_rate.panel.inputs.data import EFFECT, Panel
from demandzoo.models.common.programs import Program, trace_at

_BURN_IN = 20  # updates of the effects at the first draw, which are not kept


def _household_density(
    program: Program, data: Panel, values: Values, pseudo: PseudoObservations
) -> tuple[Normal, Callable[[Latent], Array]]:
    """The approximate posterior, and each household's exact log density in standardised effects."""
    normal = approximate_posterior(
        trace_at(program, data, values)[EFFECT]["fn"], values, pseudo, data
    )

    def log_density(standard: Latent) -> Array:
        trace = trace_at(program, data, values | {EFFECT: normal.at(standard)})
        bills = data.by_household(trace["quantity"]["fn"].log_prob(data.quantity)).sum(1)
        return bills + household_log_prob(trace[EFFECT]["fn"], trace[EFFECT]["value"])

    return normal, log_density


class Redrawn(NamedTuple):
    standard: Latent  # the effects, standardised by their approximate posterior
    effects: Latent
    acceptance: Array


def redraw(
    key: PRNGKeyArray,
    program: Program,
    data: Panel,
    values: Values,
    pseudo: PseudoObservations,
    standard: Latent,
    passes: int,
) -> Redrawn:
    """Move the standardised effects by so many Metropolis passes, given the parameters."""
    normal, log_density = _household_density(program, data, values, pseudo)
    standard, rate = update_effects(key, log_density, standard, passes)
    return Redrawn(standard, normal.at(standard), rate)


def _refitted(
    program: Program, data: Panel, draws: Draws, pseudo: PseudoObservations
) -> PseudoObservations:
    """The pseudo-observations, fitted at a value of the parameters that is typical of the draws."""
    usual = heterogeneity_of(data).representative(draws)
    trace = trace_at(program, data, usual)
    return jax.lax.fori_loop(0, 8, lambda _, old: refit(trace, usual, old, data), pseudo)


@with_static("program")
def _effects(
    program: Program, data: Panel, draws: Draws, pseudo: PseudoObservations, key: PRNGKeyArray
) -> Array:
    pseudo = _refitted(program, data, draws, pseudo)

    def at_draw(standard: Latent, draw: tuple[Array, PRNGKeyArray]) -> tuple[Latent, Latent]:
        values = {name: x[draw[0]] for name, x in draws.items()}
        redrawn = redraw(draw[1], program, data, values, pseudo, standard, passes=4)
        return redrawn.standard, redrawn.effects

    order = jnp.maximum(jnp.arange(-_BURN_IN, len(next(iter(draws.values())))), 0)
    start = jnp.zeros((len(data.rows), len(data.loading)))
    return jax.lax.scan(at_draw, start, (order, jax.random.split(key, len(order))))[1][_BURN_IN:]


def draw_effects(program: Program, data: Panel, draws: Draws, seed: int) -> Array:
    """Effects for each draw of the parameters, from a chain that carries on from draw to draw."""
    return _effects(program, data, draws, initial_pseudo_observations(data), jax.random.key(seed))


def _quadrature_rule(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and log weights that integrate a standard normal exactly, and its like closely."""
    if size == 1:
        nodes = np.linspace(-6.4, 6.4, 33)[:, None]
        log_weight = np.zeros(33)
    else:  # Sobol points, under a wider normal
        white = ndtri(scipy.stats.qmc.Sobol(size, seed=0).random(256))
        nodes = white * (1 + 0.6 / size**0.5)
        log_weight = (white**2).sum(1) / 2
    return nodes, log_weight - logsumexp(log_weight + scipy.stats.norm.logpdf(nodes).sum(1))


@with_static("program")
def _integrals(program: Program, data: Panel, draws: Draws, pseudo: PseudoObservations) -> Array:
    pseudo = _refitted(program, data, draws, pseudo)
    nodes, log_weight = _quadrature_rule(len(data.loading))

    def at_draw(values: Values) -> Array:
        normal, log_density = _household_density(program, data, values, pseudo)
        log_densities = map_rows(
            lambda x: log_density(jnp.broadcast_to(x, normal.white.shape)), nodes
        )
        return jax.nn.logsumexp(log_densities + log_weight[:, None], 0) + normal.log_volume()

    return map_rows(at_draw, draws)


def integrate_effects(program: Program, data: Panel, draws: Draws) -> np.ndarray:
    """Each household's log likelihood in each draw, with its effects integrated out."""
    return np.asarray(_integrals(program, data, draws, initial_pseudo_observations(data)))
