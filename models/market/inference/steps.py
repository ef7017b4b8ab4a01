"""The paper's moves on the program's own sites, for NumPyro's `HMCGibbs` and `Gibbs`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.samplers.metropolis import metropolis
from demandzoo.kernels.trees import Values
from demandzoo.models.common.inference.gibbs import GibbsStep, log_prior_of, update
from demandzoo.models.common.programs import trace_at
from demandzoo.models.market.definition import MarketDefinition
from demandzoo.models.market.inference import gibbs
from demandzoo.models.market.inference.nuts import rotated
from demandzoo.models.market.posterior.coordinates import COST, DEMAND

_State = tuple[Array, Array]  # a site's value, and the log density there


def _regression_move(
    definition: MarketDefinition, name: str, key: PRNGKeyArray, values: Values
) -> Values:
    """Draw one site of the two regressions from its full conditional."""
    program = definition.program
    data = definition.data
    mean_utility, log_cost = trace_at(program, data, values)["shocks"]["value"].T
    shocks = mean_utility - gibbs.fitted(DEMAND, values, data)
    evidence = gibbs.regression_evidence(name, values, shocks, log_cost, data)
    log_prior = log_prior_of(program, data, ["shocks", "outcome"])
    return update(key, log_prior, values, name, evidence, conjugate=definition.is_shipped)


def _latent_move(
    definition: MarketDefinition, name: str, key: PRNGKeyArray, values: Values
) -> Values:
    """The paper's proposal from the prior, which many sales reject, and then a shorter move."""
    data = definition.data
    angle_key, key = jax.random.split(key)
    log_joint = log_prior_of(definition.program, data, ())
    centre = jnp.zeros(())
    sd = jnp.ones(())
    if name == "mean_utility":
        centre = gibbs.fitted(DEMAND, values, data)
        sd = values[DEMAND.sd]

    def move(old: _State, turn: tuple[PRNGKeyArray, Array]) -> tuple[_State, Array]:
        keys, angle = turn
        current, current_log_density = old
        standard, log_hastings = rotated(keys[0], (current - centre) / sd, angle)
        proposal = centre + sd * standard
        log_density = log_joint(values | {name: proposal})
        log_ratio = log_hastings + log_density - current_log_density
        return metropolis(keys[1], log_ratio, (proposal, log_density), old)

    angles = jnp.array([jnp.pi / 2, 0.003 ** jax.random.uniform(angle_key)])
    turns = jax.random.split(key, (2, 2)), angles
    (moved, _), _ = jax.lax.scan(move, (values[name], log_joint(values)), turns)
    return {name: moved}


def _demand_move(
    definition: MarketDefinition, order: np.ndarray, key: PRNGKeyArray, values: Values
) -> Values:
    """MCMC1 to MCMC8: the shocks, the tastes, and the tastes' mean and spread."""
    scheme = gibbs.Scheme(definition.program, definition.data, order)
    names = gibbs.taste_parameters(definition.data)
    state = scheme.sweep(key, values, scheme.latent_of(values), names, definition.is_shipped)
    return scheme.sites(state.parameters, state.latent)


def steps_of(definition: MarketDefinition, order: np.ndarray | None) -> dict[str, GibbsStep]:
    """The moves that suit this model. `order` is that of `gibbs.Scheme`, if that applies."""
    names = [site.name for site in definition.sites]
    moves = dict.fromkeys((DEMAND.effect, COST.effect), _regression_move)
    if "shock_corr" not in names:
        moves |= dict.fromkeys((DEMAND.sd, COST.sd), _regression_move)
    moves |= dict.fromkeys(("mean_utility", "nodes"), _latent_move)
    steps = {
        name: GibbsStep((name,), functools.partial(move, definition, name))
        for name, move in moves.items()
        if name in names
    }
    if order is not None:
        sites = (*gibbs.taste_parameters(definition.data), "nodes", "mean_utility")
        steps["demand"] = GibbsStep(sites, functools.partial(_demand_move, definition, order))
    return steps
