"""The panel paper's samplers, Appendices A.2 and A.3, and their like for random choice."""

from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.block_rate import effects
from demandzoo.kernels.block_rate.conditionals import (
    Placed,
    draw_heterogeneity,
    heterogeneity_given_regime,
    pick_regime,
)
from demandzoo.kernels.block_rate.density import Row
from demandzoo.kernels.layouts import STATIC
from demandzoo.kernels.samplers.conjugate import Covariance, Gaussian, Scale
from demandzoo.kernels.samplers.sampler import Sampler, start_of
from demandzoo.kernels.trees import Values, pytree
from demandzoo.models.block_rate import gibbs as pooled
from demandzoo.models.block_rate.data import regressors
from demandzoo.models.block_rate.gibbs import Augmented
from demandzoo.models.block_rate.panel.data import EFFECT, Panel
from demandzoo.models.block_rate.panel.distribution import normal_root
from demandzoo.models.common.gibbs import LogPrior, log_prior_of, update
from demandzoo.models.common.programs import recorded, trace_at


def families(data: Panel) -> dict[str, Any]:
    return pooled.families(data) | (
        {} if data.kind.fixed_effects else {"effect_covariance": Covariance}
    )


def augment(key: PRNGKeyArray, law: Any, values: Values, log_use: Row, data: Panel) -> Augmented:
    """Step 5: each bill's regime and w*."""
    if data.kind.random_choice:
        regime_key, v_key = jax.random.split(key)
        regime = pick_regime(regime_key, *law.regimes(log_use)[1:])
        mean, sd = heterogeneity_given_regime(log_use, law.demand, regime)
        v = mean + sd * jax.random.normal(v_key, mean.shape)
    else:
        regime, v = draw_heterogeneity(key, log_use, law.demand)
    placed = Placed.at(regime, law.demand, list(regressors(data).values()))
    return Augmented(
        placed, values["effect"] @ data.covariates + data.shift(values[EFFECT]) + v, log_use
    )


def effects_given(law: Any, values: Values, latent: Augmented, data: Panel) -> effects.Normal:
    """Step 4b."""
    precision = jnp.ones_like(latent.taste) / values["heterogeneity_sd"] ** 2
    left = latent.taste - values["effect"] @ data.covariates
    return effects.posterior(
        normal_root(law), *map(data.by_household, (data.loading.T, precision, left))
    )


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


def evidence(name: str, values: Values, latent: Augmented, data: Panel) -> Any:
    """What w* and the readings say of one site. The program's prior has the effects' part."""
    if name == "effect_covariance":
        return Covariance(jnp.zeros(()), jnp.zeros_like(values[name]))
    if name == "effect":  # given δ_i, w* says nothing of the varying terms' means
        common = jnp.asarray(data.covariates).at[data.varying].set(0)
        left = latent.taste - data.shift(moved_to(values, name, 0 * values[name], data)[EFFECT])
        weighted = common / values["heterogeneity_sd"] ** 2
        return Gaussian(weighted @ left, weighted @ common.T)
    if name == "heterogeneity_sd":
        return Scale.of(
            latent.taste - values["effect"] @ data.covariates - data.shift(values[EFFECT])
        )
    found = pooled.evidence(name, values, latent, data)
    unbounded = data.kind.random_choice and name != "noise_sd"
    return found._replace(lower=-jnp.inf, upper=jnp.inf) if unbounded else found


def prior_for(
    name: str, log_prior: LogPrior, values: Values, data: Panel, relative: bool
) -> LogPrior:
    """The program's prior along the path of `moved_to`, with that path's Jacobian."""
    size = len(data.varying) * (name == "heterogeneity_sd" and relative)

    def along(trial: Values) -> Array:
        jacobian = size * (size + 1) * jnp.log(trial[name]) if size else 0
        return log_prior(moved_to(values, name, trial[name], data, relative)) + jacobian

    return along


@pytree
class Gibbs(Sampler):
    name = "gibbs"
    default_warmup = 3000

    target: Any
    starts: Values
    relative: bool = field(metadata=STATIC)

    def init(self, key: PRNGKeyArray, chain: Array) -> tuple[Values, Row]:
        values = start_of(chain, self.starts)
        return values, pooled.first_log_use(self.target.data)

    def step(
        self, key: PRNGKeyArray, state: tuple[Values, Row], iteration: Array, warmup: int
    ) -> tuple[Values, Row]:
        (values, log_use), program, data = state, self.target.program, self.target.data
        log_prior, keys = log_prior_of(program, data, ["quantity"]), iter(jax.random.split(key, 10))
        trace = trace_at(program, data, values)
        latent = augment(next(keys), trace["quantity"]["fn"], values, log_use, data)
        latent = pooled.redraw_log_use(next(keys), values, latent, data)
        normal = effects_given(trace[EFFECT]["fn"], values, latent, data)
        values = values | {EFFECT: normal.at(jax.random.normal(next(keys), normal.white.shape))}
        for name in families(data):
            prior = prior_for(name, log_prior, values, data, self.relative)
            new = update(next(keys), prior, values, name, evidence(name, values, latent, data))
            values = moved_to(values, name, new[name], data, self.relative)
        return values, latent.log_use

    def report(self, state: tuple[Values, Row]) -> tuple[Values, Values]:
        return recorded(trace_at(self.target.program, self.target.data, state[0]), [EFFECT]), {}
