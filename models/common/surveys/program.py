"""The parts of a NumPyro program that every model of a survey has."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from demandzoo.models.common.priors import RootInverseGamma
from demandzoo.models.common.surveys.inputs.structure import BudgetEquation, Membership, Structure


def with_taste_shifts(taste: Array, structure: Structure) -> Array:
    """`clusters` and `budget_instruments` each add a term to each household's tastes."""
    if structure.loadings is None:
        return taste
    loadings = jnp.asarray(structure.loadings)
    if structure.clusters is not None:
        taste += cluster_effects(structure.clusters, loadings)
    if structure.budget_equation is not None:
        prior = dist.Normal(0.0, 3.0).expand([len(loadings)]).to_event(1)
        effect = numpyro.sample("centred_residual_effect", prior) @ loadings
        numpyro.deterministic("residual_effect", effect)
        taste += jnp.outer(budget_residual(structure.budget_equation), effect)
    return taste


def cluster_effects(clusters: Membership, loadings: Array) -> Array:
    """The households of a cluster share normal effects. `loadings` turns those into tastes."""
    effects = len(loadings)
    sd = numpyro.sample(
        "centred_cluster_sd", dist.LogNormal(-1.5, 1.0).expand([effects]).to_event(1)
    )
    numpyro.deterministic("cluster_sd", jnp.sqrt(sd**2 @ loadings**2))
    prior = dist.Normal(0.0, jnp.tile(sd, (len(clusters.sizes), 1))).to_event(2)
    return (numpyro.sample("centred_cluster_effect", prior) @ loadings)[clusters.codes]


def budget_residual(equation: BudgetEquation) -> Array:
    """The part of the log budget that its instruments do not explain (Blundell and Robin 1999)."""
    terms = equation.regressors.shape[1]
    effect = numpyro.sample("centred_budget_effect", dist.Normal().expand([terms]).to_event(1))
    sd = numpyro.sample("budget_sd", RootInverseGamma(0.5, 1e-3))
    instruments = len(equation.instrument_sd)
    numpyro.deterministic("budget_effect", effect[:instruments] / equation.instrument_sd)
    fitted = equation.regressors @ effect
    numpyro.sample("log_budget", dist.Normal(fitted, sd).to_event(1), obs=equation.log_budget)
    return equation.log_budget - fitted
