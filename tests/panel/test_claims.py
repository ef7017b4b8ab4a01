"""An edited panel keeps the fastest sampler that is valid for it, and its posterior is right."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from checks import assert_matches_plain_nuts, assert_same_posterior, edited, failed_claims

import demandzoo as dz
from demandzoo.models.block_rate.panel import claims
from demandzoo.models.common.identities import SAME_LIKELIHOOD

PRIOR = "dist.Normal(0.0, 2.0)"
SHIFT = "data.shift(household_effect)"
NOISE = "        noise_sd,\n"
DRAW = 'numpyro.sample("household_effect", population)'
STUDENT = "dist.StudentT(5.0, 0, covariance[0, 0] ** 0.5).expand(population.shape()).to_event(2)"
INTEGRATED, BLOCKED, JOINT = "independence", "blocked-nuts", "nuts"

# Each edit, the fast path's claim that should fail, and the sampler that is then left.
EDITS = {
    "a copy": (("def ", "def "), None, INTEGRATED),
    "a conjugate prior": ((PRIOR, "dist.Normal(-0.4, 0.1)"), None, INTEGRATED),
    "a prior that is not conjugate": ((PRIOR, "dist.Laplace(-0.4, 0.1)"), None, INTEGRATED),
    "a hierarchical prior": (
        (PRIOR, 'dist.Normal(numpyro.sample("centre", dist.Normal(-0.4, 0.1)), 0.1)'),
        None,
        INTEGRATED,
    ),
    "a new term": (
        (SHIFT, f'{SHIFT} + numpyro.sample("bend", dist.Normal()) * data.covariates[1] ** 2'),
        None,
        INTEGRATED,
    ),
    "effects that are scaled": ((SHIFT, f"2 * {SHIFT}"), "effects_only_shift", BLOCKED),
    "Student effects": ((", population)", f", {STUDENT})"), "effects_only_shift", BLOCKED),
    "effects that are recorded": (
        (DRAW, f'{DRAW}; numpyro.deterministic("first", household_effect[0, 0])'),
        "effects_are_not_recorded",
        BLOCKED,
    ),
    "a factor on the effects": (
        (DRAW, f'{DRAW}; numpyro.factor("centred", -household_effect.sum() ** 2)'),
        "priors_ignore_effects",
        JOINT,
    ),
    "a term that couples rows": (
        (NOISE, "        noise_sd * jnp.exp(household_effect.mean()),\n"),
        "households_are_independent",
        JOINT,
    ),
    "a term that couples the last two households": (
        (SHIFT, f"{SHIFT} + (data.household == 11) * household_effect[10, 0]"),
        "households_are_independent",
        JOINT,
    ),
}
IN_ONE_REGION = (
    NOISE,
    "        noise_sd * jnp.exp(jnp.clip(0.35 - noise_sd, 0) * household_effect.mean()),\n",
)


def model_with(small, edit):
    priors = dict.fromkeys(("noise_sd", "heterogeneity_sd"), "Gamma(12, 30)")
    program = edited(dz.BlockRatePanel, *edit)
    return dz.BlockRatePanel(*small, covariates="z", priors=priors, program=program)


@pytest.mark.parametrize("name", EDITS)
def test_the_claims_that_hold(small, name, x64):
    edit, failing, _ = EDITS[name]
    model = model_with(small, edit)
    assert model.definition.is_integrable == (failing is None)
    record = model.definition.claims.record()
    lost = [row["claim"] for row in record if row["fast_path"] and not row["held"]]
    assert lost == ([failing] if failing else [])
    if "prior" in name or "copy" in name:
        assert {row["basis"] for row in record} == {"identity"}


@pytest.mark.long
@pytest.mark.parametrize("name", EDITS)
def test_the_posterior_is_that_of_plain_nuts(small, name):
    edit, failing, sampler = EDITS[name]
    fit = dz.fit(model_with(small, edit), checks=False)
    assert fit.converged
    assert fit.run["sampler"]["name"] == sampler
    assert any("slower" in line for line in fit.warnings) == bool(failing)
    assert_matches_plain_nuts(fit)


@pytest.mark.long
def test_a_term_that_acts_in_one_region_is_found_at_the_draws(small):
    model = model_with(small, IN_ONE_REGION)
    assert model.definition.claims.holds(*claims.SEPARABLE, claims.EFFECTS_ONLY_SHIFT)
    fit = dz.fit(model)
    assert fit.run["sampler"]["name"] == JOINT
    assert "households_are_independent" in failed_claims(fit)
    assert_matches_plain_nuts(fit)
    assert np.isfinite(fit.predict(draws=20)["mean"]).all()


@pytest.mark.parametrize(
    "options", [{}, {"serial": "ar1"}, {"effects": "fixed", "choice": "random"}]
)
def test_the_released_program_is_the_shipped_one(small, options):
    path = Path(__file__).parents[1] / "released-0475cfc" / "programs" / "block-rate-panel.py"
    program = runpy.run_path(str(path))["block_rate_panel"]
    model = dz.BlockRatePanel(*small, program=program, **options)
    assert model.definition.claims.holds(SAME_LIKELIHOOD, claims.SAME_EFFECT_PRIOR)


@pytest.mark.long
def test_gibbs_follows_priors_that_are_hierarchical_or_not_conjugate(small):
    model = model_with(small, EDITS["a hierarchical prior"][0])
    assert_same_posterior(dz.fit(model), dz.fit(model, sampler="gibbs", thin=10, draws=2000))
