"""The panel paper's samplers, Appendices A.2 and A.3, and their like for random choice."""

from dataclasses import field

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import Distribution

from demandzoo.kernels.block_rate import effects
from demandzoo.kernels.block_rate.conditionals import (
    RegimeTerms,
    draw_heterogeneity,
    heterogeneity_given_regime,
    pick_regime,
)
from demandzoo.kernels.block_rate.demand import Row
from demandzoo.kernels.layouts import STATIC
from demandzoo.kernels.samplers.conjugate import Covariance, Gaussian, Interval, Scale
from demandzoo.kernels.samplers.sampler import Sampler, start_of
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.block_rate.inference import gibbs as pooled
from demandzoo.models.block_rate.inference.gibbs import Augmented
from demandzoo.models.block_rate.inputs.data import regressors
from demandzoo.models.block_rate.panel.distribution import normal_root
from demandzoo.models.block_rate.panel.inputs.data import EFFECT, Panel
from demandzoo.models.common.inference.gibbs import Evidence, Family, LogPrior, log_prior_of, update
from demandzoo.models.common.programs import Program, recorded, trace_at
from demandzoo.models.common.target import Target


def families(data: Panel) -> dict[str, Family]:
    """Each parameter's conjugate family, in the order of the paper's steps."""
    return pooled.families(data) | (
        {} if data.kind.fixed_effects else {"effect_covariance": Covariance}
    )


def augment(
    key: PRNGKeyArray, readings: Distribution, values: Values, log_use: Row, data: Panel
) -> Augmented:
    """Step 5: each bill's regime and w*."""
    if data.kind.random_choice:
        regime_key, v_key = jax.random.split(key)
        regime = pick_regime(regime_key, *readings.regimes(log_use)[1:])
        mean, sd = heterogeneity_given_regime(log_use, readings.demand, regime)
        v = mean + sd * jax.random.normal(v_key, mean.shape)
    else:
        regime, v = draw_heterogeneity(key, log_use, readings.demand)
    regime_terms = RegimeTerms.at(regime, readings.demand, regressors(data).values())
    return Augmented(
        regime_terms, values["effect"] @ data.covariates + data.shift(values[EFFECT]) + v, log_use
    )


def effects_given(
    prior: Distribution, values: Values, latent: Augmented, data: Panel
) -> effects.Normal:
    """Step 4b: the normal conditional of each household's effects."""
    precision = jnp.ones_like(latent.taste) / values["heterogeneity_sd"] ** 2
    residuals = latent.taste - values["effect"] @ data.covariates
    by_household = [
        data.by_household(data.loading.T),
        *map(data.by_household, (precision, residuals)),
    ]
    return effects.posterior(normal_root(prior), *by_household)


def moved_to(
    values: Values, name: str, value: Array, data: Panel, relative: bool = False
) -> Values:
    """Change one site, holding still what the paper's step holds still.

    Mean effects move under each household's own δ_i. With `relative`, the effects' covariance is
    σ_v²·Σ_δ as in the paper, and σ_v moves with Σ_δ held.
    """
    moved = values | {name: value}
    if name == "effect":
        moved[EFFECT] = values[EFFECT] + (values[name] - value)[data.varying][None]
    if name == "heterogeneity_sd" and relative:
        moved["effect_covariance"] = values["effect_covariance"] * (value / values[name]) ** 2
    return moved


def evidence(name: str, values: Values, latent: Augmented, data: Panel) -> Evidence:
    """What w* and the readings say of one site. The program's prior has the effects' part."""
    if name == "effect_covariance":
        return Covariance(jnp.zeros(()), jnp.zeros_like(values[name]))
    if name == "effect":  # given δ_i, w* says nothing of the varying terms' means
        common = jnp.asarray(data.covariates).at[data.varying].set(0)
        residuals = latent.taste - data.shift(
            moved_to(values, name, 0 * values[name], data)[EFFECT]
        )
        weighted = common / values["heterogeneity_sd"] ** 2
        return Gaussian(weighted @ residuals, weighted @ common.T)
    if name == "heterogeneity_sd":
        return Scale.of(
            latent.taste - values["effect"] @ data.covariates - data.shift(values[EFFECT])
        )
    likelihood = pooled.evidence(name, values, latent, data)
    if data.kind.random_choice and isinstance(likelihood, Interval):
        return likelihood._replace(lower=-jnp.inf, upper=jnp.inf)
    return likelihood


def prior_for(
    name: str, log_prior: LogPrior, values: Values, data: Panel, relative: bool
) -> LogPrior:
    """The program's prior along the path of `moved_to`, with that path's Jacobian."""
    size = len(data.varying) if name == "heterogeneity_sd" and relative else 0

    def along(trial: Values) -> Array:
        jacobian = size * (size + 1) * jnp.log(trial[name]) if size else 0
        return log_prior(moved_to(values, name, trial[name], data, relative)) + jacobian

    return along


def _draw_effects(
    key: PRNGKeyArray, log_prior: LogPrior, values: Values, latent: Augmented, data: Panel
) -> Values:
    """Step 4b under any prior, which is read from the program as for any other site."""
    loading = data.by_household(data.loading.T) / values["heterogeneity_sd"]
    residuals = (latent.taste - values["effect"] @ data.covariates) / values["heterogeneity_sd"]
    likelihood = effects.Quadratic(
        (loading * data.by_household(residuals)[..., None]).sum(1), loading.mT @ loading
    )
    return update(key, log_prior, values, EFFECT, likelihood, conjugate=True)


def sweep(
    key: PRNGKeyArray,
    program: Program,
    data: Panel,
    values: Values,
    log_use: Row,
    names: tuple[str, ...],
    conjugate: bool = True,
    relative: bool = False,
) -> tuple[Values, Row]:
    """Draw each bill's regime and w*, and then these sites in turn.

    `conjugate` says that their priors are known to be conjugate. `relative` is as in `moved_to`.
    """
    log_prior = log_prior_of(program, data, ["quantity"])
    keys = iter(jax.random.split(key, 10))
    trace = trace_at(program, data, values)
    latent = augment(next(keys), trace["quantity"]["fn"], values, log_use, data)
    latent = pooled.redraw_log_use(next(keys), values, latent, data)
    for name, site_key in zip(names, keys, strict=False):
        if name == EFFECT and not conjugate:
            values = _draw_effects(site_key, log_prior, values, latent, data)
        elif name == EFFECT:
            normal = effects_given(trace[EFFECT]["fn"], values, latent, data)
            values = values | {EFFECT: normal.at(jax.random.normal(site_key, normal.white.shape))}
        elif name == "effect" and EFFECT not in names:  # the households' own effects move with it
            shared = latent._replace(taste=latent.taste - data.shift(values[EFFECT]))
            likelihood = pooled.evidence(name, values, shared, data)
            values = update(site_key, log_prior, values, name, likelihood, conjugate)
        else:
            prior = prior_for(name, log_prior, values, data, relative)
            likelihood = evidence(name, values, latent, data)
            new = update(site_key, prior, values, name, likelihood, conjugate)
            values = moved_to(values, name, new[name], data, relative)
    return values, latent.log_use


@pytree
class Gibbs(Sampler):
    name = "gibbs"
    default_warmup = 3000

    target: Target
    starts: Values
    relative: bool = field(metadata=STATIC)
    conjugate: bool = field(default=True, metadata=STATIC)

    def init(self, key: PRNGKeyArray, chain: Array) -> tuple[Values, Row]:
        values = start_of(chain, self.starts)
        return values, pooled.first_log_use(self.target.data)

    def step(
        self, key: PRNGKeyArray, state: tuple[Values, Row], iteration: Array, warmup: int
    ) -> tuple[Values, Row]:
        program = self.target.program
        data = self.target.data
        names = (EFFECT, *families(data))
        values, log_use = sweep(key, program, data, *state, names, self.conjugate, self.relative)
        return pooled.with_added_sites_moved(key, self.target, values, names), log_use

    def report(self, state: tuple[Values, Row]) -> tuple[Values, Values]:
        trace = trace_at(self.target.program, self.target.data, state[0])
        return recorded(trace, self.target.hidden), {}
