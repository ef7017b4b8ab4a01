"""Each household's effects given the parameters: draws of them, and the integral over them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its `stats` is slow to import, and loads on first use
from jaxtyping import Array, PRNGKeyArray
from scipy.special import logsumexp, ndtri

from demandzoo.kernels.block_rate.effects import Latent, Normal, update_effects
from demandzoo.kernels.cores import with_static
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws
from demandzoo.models.block_rate.heterogeneity import heterogeneity_of
from demandzoo.models.block_rate.panel.distribution import household_log_prob
from demandzoo.models.block_rate.panel.inference.pseudo_observations import (
    StandIn,
    approximate,
    first_stand_in,
    refit,
)
from demandzoo.models.block_rate.panel.inputs.data import EFFECT, Panel
from demandzoo.models.common.programs import Program, trace_at


def _household_density(
    program: Program, data: Panel, values: Values, stand_in: StandIn
) -> tuple[Normal, Callable[[Latent], Array]]:
    """What standardises the effects, and the log density of each household's effects and bills."""
    normal = approximate(trace_at(program, data, values)[EFFECT]["fn"], values, stand_in, data)

    def log_density(standard: Latent) -> Array:
        trace = trace_at(program, data, values | {EFFECT: normal.at(standard)})
        bills = data.by_household(trace["quantity"]["fn"].log_prob(data.quantity)).sum(1)
        return bills + household_log_prob(trace[EFFECT]["fn"], trace[EFFECT]["value"])

    return normal, log_density


def redraw(
    key: PRNGKeyArray,
    program: Program,
    data: Panel,
    values: Values,
    stand_in: StandIn,
    held: Latent,
    passes: int,
) -> tuple[Latent, Latent, Array]:
    """New standardised effects given the parameters, the effects themselves, and the acceptance."""
    normal, log_density = _household_density(program, data, values, stand_in)
    held, rate = update_effects(key, log_density, held, passes)
    return held, normal.at(held), rate


def _refitted(program: Program, data: Panel, draws: Draws, stand_in: StandIn) -> StandIn:
    usual = heterogeneity_of(data).representative(draws)
    trace = trace_at(program, data, usual)
    return jax.lax.fori_loop(0, 8, lambda _, old: refit(trace, usual, old, data), stand_in)


@with_static("program")
def _effects(
    program: Program, data: Panel, draws: Draws, stand_in: StandIn, key: PRNGKeyArray
) -> Array:
    stand_in = _refitted(program, data, draws, stand_in)

    def one(held: Latent, draw: tuple[Array, PRNGKeyArray]) -> tuple[Latent, Latent]:
        values = {name: x[draw[0]] for name, x in draws.items()}
        return redraw(draw[1], program, data, values, stand_in, held, 4)[:2]

    order = jnp.maximum(jnp.arange(-20, len(next(iter(draws.values())))), 0)  # 20 to settle
    start = jnp.zeros((len(data.rows), len(data.loading)))
    return jax.lax.scan(one, start, (order, jax.random.split(key, len(order))))[1][20:]


def draw_effects(program: Program, data: Panel, draws: Draws, seed: int) -> Array:
    """Effects for each draw of the parameters, from a chain that carries on from draw to draw."""
    return _effects(program, data, draws, first_stand_in(data), jax.random.key(seed))


def _rule(size: int) -> tuple[np.ndarray, np.ndarray]:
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
def _integrals(program: Program, data: Panel, draws: Draws, stand_in: StandIn) -> Array:
    stand_in = _refitted(program, data, draws, stand_in)
    nodes, log_weight = _rule(len(data.loading))

    def one(values: Values) -> Array:
        normal, log_density = _household_density(program, data, values, stand_in)
        heights = jax.lax.map(lambda x: log_density(jnp.broadcast_to(x, normal.white.shape)), nodes)
        return jax.nn.logsumexp(heights + log_weight[:, None], 0) + normal.log_volume()

    return jax.lax.map(one, draws)


def integrate_effects(program: Program, data: Panel, draws: Draws) -> np.ndarray:
    """Each household's log likelihood in each draw, with its effects integrated out."""
    return np.asarray(_integrals(program, data, draws, first_stand_in(data)))
