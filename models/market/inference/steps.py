"""The paper's moves on the program's own sites, for NumPyro's `HMCGibbs` and `Gibbs`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.samplers.metropolis import metropolis
from demandzoo.kernels.trees import Values
from demandzoo.models.common.inference.gibbs import GibbsStep, LogPrior, log_prior_of, update
from demandzoo.models.common.programs import trace_at
from demandzoo.models.market.definition import MarketDefinition
from demandzoo.models.market.inference import gibbs
from demandzoo.models.market.inference.nuts import rotated


def _draw(
    key: PRNGKeyArray, log_prior: LogPrior, values: Values, name: str, evidence: gibbs.Evidence
) -> Values:
    """The conjugate draw and then a random walk, since a prior of another kind can reject that."""
    draw_key, walk_key, length_key, accept_key = jax.random.split(key, 4)
    values = update(draw_key, log_prior, values, name, evidence)
    one, other = jax.vmap(evidence.sample)(jax.random.split(walk_key))
    old = values[name]
    new = old + (one - other) * 0.03 ** jax.random.uniform(length_key)
    log_ratio = log_prior(values | {name: new}) - log_prior(values)
    log_ratio += evidence.log_kernel(new) - evidence.log_kernel(old)
    return values | {name: metropolis(accept_key, log_ratio, new, old)[0]}


def steps_of(definition: MarketDefinition, order: np.ndarray | None) -> dict[str, GibbsStep]:
    """`order` is that of `gibbs.Scheme`, where the paper's whole scheme applies."""
    program = definition.program
    names = [site.name for site in definition.sites]
    draw = _draw if definition.edited or isinstance(definition.priors, dict) else update

    def conjugate(name: str, key: PRNGKeyArray, values: Values) -> Values:
        data = definition.data
        mean_utility, log_cost = trace_at(program, data, values)["shocks"]["value"].T
        shocks = mean_utility - gibbs.fitted(0, values, data)
        evidence = gibbs.regression(name, values, shocks, log_cost, data)
        return draw(key, log_prior_of(program, data, ["shocks", "outcome"]), values, name, evidence)

    def from_the_prior(name: str, key: PRNGKeyArray, values: Values) -> Values:
        """The paper's fresh draw, which many sales reject, and then a shorter move."""
        data = definition.data
        angle_key, key = jax.random.split(key)
        log_joint = log_prior_of(program, data, ())
        centre = jnp.zeros(())
        sd = jnp.ones(())
        if name == "mean_utility":
            centre = gibbs.fitted(0, values, data)
            sd = values["demand_shock_sd"]

        def move(
            old: tuple[Array, Array], turn: tuple[Array, Array]
        ) -> tuple[tuple[Array, Array], Array]:
            keys, angle = turn
            white, log_ratio = rotated(keys[0], (old[0] - centre) / sd, angle)
            new = centre + sd * white, log_joint(values | {name: centre + sd * white})
            return metropolis(keys[1], log_ratio + new[1] - old[1], new, old)

        angles = jnp.array([jnp.pi / 2, 0.003 ** jax.random.uniform(angle_key)])
        turns = jax.random.split(key, (2, 2)), angles
        return {name: jax.lax.scan(move, (values[name], log_joint(values)), turns)[0][0]}

    steps = {}
    sds = [] if "shock_corr" in names else ["demand_shock_sd", "cost_shock_sd"]
    for move, sites in (
        (conjugate, ["taste_mean", "cost_effect", *sds]),
        (from_the_prior, ["mean_utility", "nodes"]),
    ):
        for name in (name for name in sites if name in names):
            steps[name] = GibbsStep((name,), functools.partial(move, name))
    if order is not None:
        law = list(gibbs.families(definition.data))[:3]

        def demand(key: PRNGKeyArray, values: Values) -> Values:
            scheme = gibbs.Scheme(program, definition.data, order)
            return scheme.sites(*scheme.sweep(key, values, scheme.latent_of(values), law, draw)[:2])

        steps["demand"] = GibbsStep((*law, "nodes", "mean_utility"), demand)
    return steps
