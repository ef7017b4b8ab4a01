"""An edited program keeps each fast path that is valid for it, and its posterior is right."""

import runpy
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest
from checks import assert_matches_plain_nuts, edited, failed_claims

import demandzoo as dz
from demandzoo.models.block_rate import claims
from demandzoo.models.common.identities import SAME_GENERATION, SAME_LIKELIHOOD

PRIOR = "dist.Normal(0.0, 2.0)"
TERM = "conditional += (effect @ data.covariates)[None]"
AVERAGE = "data.covariates[1].mean() * effect[1]"


def with_term(term):
    return TERM, f"{TERM} + {term}"


# Each edit, and the claims that should fail. All the others that a fit needs should hold.
EDITS = {
    "a copy": (("def ", "def "), set()),
    "a conjugate prior": ((PRIOR, "dist.Normal(-0.4, 0.05)"), set()),
    "a prior that is not conjugate": ((PRIOR, "dist.Laplace(-0.4, 0.05)"), set()),
    "a hierarchical prior": (
        (PRIOR, 'dist.Normal(numpyro.sample("centre", dist.Normal(-0.4, 0.1)), 0.1)'),
        set(),
    ),
    "a prior written as a factor": (
        (TERM, f'{TERM}; numpyro.factor("belief", -50 * (price_elasticity + 0.4) ** 2)'),
        set(),
    ),
    "a prior that counts the bills": (
        (PRIOR, "dist.Normal(-0.4, len(data.free) ** -0.5)"),
        {"priors_ignore_rows"},
    ),
    "a new term": (
        with_term('numpyro.sample("bend", dist.Normal()) * data.covariates[1:] ** 2'),
        {"same_likelihood"},
    ),
    "a term that couples rows": (with_term(AVERAGE), {"same_likelihood", "own_row"}),
}
IN_ONE_REGION = with_term(f"(jnp.abs(heterogeneity_sd - 0.2) < 0.19) * {AVERAGE}")


def model_with(edit, **options):
    made = dz.simulate("two-block", seed=0, households=150)
    program = edited(dz.BlockRate, *edit)
    return dz.BlockRate(**made.tables, **made.options, program=program, **options)


@pytest.mark.parametrize("name", EDITS)
def test_the_claims_that_hold(name, x64):
    edit, failing = EDITS[name]
    model = model_with(edit)
    target = model.sampling.target()
    record = model.definition.claims.record()
    assert {row["claim"] for row in record if not row["held"]} == failing
    is_padded = len(target.data.free) > 150
    assert is_padded == (failing <= {"same_likelihood"})
    if "same_likelihood" not in failing:
        assert {row["basis"] for row in record} == {"identity"}


@pytest.mark.long
@pytest.mark.parametrize("name", EDITS)
def test_the_posterior_is_that_of_plain_nuts(name):
    edit, failing = EDITS[name]
    fit = dz.fit(model_with(edit), checks=False)
    assert fit.converged
    assert fit.run["sampler"]["name"] == "independence"
    assert failed_claims(fit) == failing
    assert any("slower" in line for line in fit.warnings) == bool(failing - {"same_likelihood"})
    assert_matches_plain_nuts(fit, draws=5000)


@pytest.mark.long
def test_a_term_that_acts_in_one_region_is_found_at_the_draws(tmp_path):
    model = model_with(IN_ONE_REGION)
    assert model.definition.claims.holds(claims.OWN_ROW)
    fit = dz.fit(model, checks=False)
    assert failed_claims(fit) == {"same_likelihood", "own_row"}
    assert_matches_plain_nuts(fit, draws=5000)

    fit._report = ""
    fit.save(tmp_path)
    again = dz.load(tmp_path, program=model.definition.function)
    longer = again.extend(fit.run["sampler"]["draws"] + 10)
    assert "own_row" in failed_claims(longer)
    with pytest.raises(dz.DataError, match="its own row"):
        dz.load(tmp_path, program=model.definition.function).predict(model.tables["households"])


def test_a_claim_is_tested_again_at_posterior_draws():
    definition = model_with(IN_ONE_REGION).definition
    assert definition.takes_any_rows
    draws = {site.name: np.full((50, *site.shape), -0.5) for site in definition.sites}
    draws |= {"noise_sd": np.ones(50), "heterogeneity_sd": np.where(np.arange(50) == 7, 0.3, 0.5)}
    assert definition.claims.learn_from(draws) == [claims.OWN_ROW]
    assert not definition.takes_any_rows


def test_identity_sees_one_part_in_ten_thousand_and_a_swapped_site():
    for edit in (
        ("price_elasticity * data.log_price", "1.0001 * price_elasticity * data.log_price"),
        ("terms(data, price_elasticity,", 'terms(data, numpyro.sample("other", dist.Normal()),'),
    ):
        assert not model_with(edit).definition.claims.holds(SAME_LIKELIHOOD)


@pytest.mark.parametrize("options", [{}, {"heterogeneity": "mixture", "groups": "tariff"}])
def test_the_released_program_is_the_shipped_one(awkward, options):
    path = Path(__file__).parents[1] / "released-0475cfc" / "programs" / "block-rate.py"
    model = dz.BlockRate(*awkward, program=runpy.run_path(str(path))["block_rate"], **options)
    assert model.definition.claims.holds(SAME_LIKELIHOOD, SAME_GENERATION)


def test_a_definition_carries_no_verdict_to_other_data(awkward):
    program = edited(dz.BlockRate, "group_effects(data)\n", "group_effects(data).mean()\n")
    grouped = dz.BlockRate(*awkward, groups="tariff", program=program).definition
    assert not grouped.claims.holds(claims.OWN_ROW)
    ungrouped = grouped.on(grouped.data._replace(group=None))
    assert ungrouped.claims.holds(claims.OWN_ROW)
    assert "group_effect" not in ungrouped.probe()


def test_centred_prices_leave_every_check_running():
    centred = "price_elasticity * (data.log_price - data.log_price.mean())"
    fit = dz.fit(model_with(("price_elasticity * data.log_price", centred)))
    assert fit.checks()["passed"].all(skipna=False)
    assert fit.run["checks_passed"] is True
    reported = float(fit.checks().loc["sense", "meaning"].split()[4].rstrip("."))
    site = fit.summary().loc["price_elasticity"]
    assert abs(reported - site["mean"]) < site["sd"] / 2
    assert any("its own row" in line for line in fit.warnings)


def test_a_sampler_that_does_not_suit_is_refused_by_name(awkward):
    model = dz.BlockRate(*awkward, priors={"noise_sd": dist.HalfNormal(1)})
    with pytest.raises(dz.DataError, match="sampler='guided' is for"):
        dz.fit(model, sampler="guided")
    with pytest.raises(dz.DataError, match="auto, independence, guided, nuts, gibbs"):
        dz.fit(model, sampler="hmc")
