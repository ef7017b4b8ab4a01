"""A table of edits: the claims that each keeps, its sampler, and its posterior."""

import runpy
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
import pytest
from checks import assert_matches_plain_nuts, edited, failed_claims

import demandzoo as dz
from demandzoo.models.common.identities import SAME_GENERATION, SAME_LIKELIHOOD
from demandzoo.models.translog import claims
from demandzoo.models.translog.inference import coordinates
from demandzoo.models.translog.inference.claims import DIRECT_GAPS, SHIPPED_BETA, SHIPPED_MODEL

pytestmark = pytest.mark.usefixtures("x64")
long = pytest.mark.long
ROWS = 60
SLOPES = "dist.Normal(0.0, 1.0)"
INTERCEPT = (
    "intercept = with_taste_shifts(alpha[None] + data.demographics @ effect, data.structure)"
)
QUESTIONS = (
    claims.OBSERVES_SHARES,
    claims.DRAWS_MATCH_DENSITY,
    claims.GENERATES_SHARES,
    claims.DIFFERENTIABLE_DRAWS,
    claims.OWN_PRICES,
    claims.OTHER_HOUSEHOLDS,
    claims.BUDGET_MOVES,
    claims.PRICES_ACT_THROUGH_BETA,
    claims.SYMMETRIC_BETA,
)
ALL = (*SHIPPED_MODEL, SHIPPED_BETA, *DIRECT_GAPS, *QUESTIONS)


class Edit(NamedTuple):
    old: str
    new: str
    sampler: str
    fails: frozenset[str] = frozenset()


def plus(term, sampler="nuts", fails=()):
    """The intercept gains this term in the first good's share, at the cost of the second's."""
    new = f"{INTERCEPT} + ({term}) * jnp.array([[1.0, -1.0, 0.0]])"
    return Edit(INTERCEPT, new, sampler, frozenset(fails))


NEW_SLOPE = 'numpyro.sample("slope", dist.Normal(0.0, 0.2))'
PRIORS = {
    "copy": Edit(SLOPES, SLOPES, "gibbs"),
    "conjugate prior": Edit(SLOPES, "dist.Normal(0.1, 0.05)", "gibbs"),
    "non-conjugate prior": Edit(SLOPES, "dist.StudentT(3.0, 0.1, 0.03)", "gibbs"),
    "hierarchical prior": Edit(
        SLOPES, 'dist.Normal(0.0, numpyro.sample("spread", dist.HalfNormal(0.3)))', "gibbs"
    ),
    "prior as a factor": Edit(
        INTERCEPT,
        f'{INTERCEPT}; numpyro.factor("small", -10 * jnp.abs(jnp.log(covariance[0, 0] / 0.04)))',
        "gibbs",
    ),
}
LIKELIHOODS = {
    "new term": plus(f"{NEW_SLOPE} * jnp.sin(data.demographics)", fails=["shipped_shares"]),
    "coupled rows": plus(
        f"{NEW_SLOPE} * jnp.roll(data.log_prices[:, :1], 1, 0)",
        fails=["shipped_shares", "own_prices", "other_households", "prices_act_through_beta"],
    ),
    # The first trial values lie outside this region, and about half of the posterior inside it.
    "one region": plus("jnp.maximum(0.07 - jnp.abs(slopes[1] - 0.3), 0)", "gibbs"),
}
EDITS = PRIORS | LIKELIHOODS


@pytest.fixture
def model_with(three_goods):
    def build(edit=None, kind="linear", **options):
        made = three_goods(kind, ROWS)
        if edit is not None:
            options["program"] = edited(dz.Translog, edit.old, edit.new)
        return dz.Translog(made.households, **made.options | options)

    return build


def failing(model):
    return {claim.name for claim in ALL if not model.definition.claims.holds(claim)}


def chosen_sampler(model):
    return model.sampling.plan("auto", np.random.default_rng(0)).sampler.name


@pytest.mark.parametrize("name", PRIORS)
def test_an_edit_of_priors_keeps_every_claim_with_no_numerical_test(model_with, name):
    model = model_with(PRIORS[name])
    assert failing(model) == set()
    assert chosen_sampler(model) == "gibbs"
    priors = model.sampling.gibbs(np.random.default_rng(0)).sampler.priors
    assert priors.normal_coefficients == (name in ("copy", "prior as a factor"))
    assert priors.inverse_wishart == (name != "prior as a factor")
    assert {row["basis"] for row in model.definition.claims.record()} == {"identity"}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_an_edit_of_the_likelihood_loses_only_what_it_breaks(model_with, name, monkeypatch):
    edit = LIKELIHOODS[name]
    model = model_with(edit)
    assert failing(model) == edit.fails
    # Making NUTS ready is slow, and the long test below does it.
    monkeypatch.setattr(model.sampling, "nuts", lambda rng: SimpleNamespace(name="nuts"))
    assert chosen_sampler(model) == edit.sampler
    assert bool(model.definition.claims.lost_fast_paths()) == (edit.sampler == "nuts")


@long
@pytest.mark.parametrize("name", EDITS)
def test_the_posterior_is_that_of_plain_nuts(model_with, name):
    model = model_with(EDITS[name])
    fit = dz.fit(model, checks=False)
    assert fit.converged, fit.warnings
    slower = [warning for warning in fit.warnings if "slower than it could be" in warning]
    if name in PRIORS:
        assert fit.run["sampler"]["name"] == "gibbs"
        assert all(claim.startswith("conditional_prior") for claim in failed_claims(fit))
        assert not slower
    else:  # for "one region", that is found only at the draws
        assert fit.run["sampler"]["name"] == "nuts"
        assert "shipped_shares" in failed_claims(fit)
        assert ["the Gibbs sampler" in warning for warning in slower] == [True]
    # Plain NUTS mixes slowly against the boundary of coherency, and more so across a kink.
    reference_draws = 4000 if name == "one region" else 1000
    assert_matches_plain_nuts(fit, reference_draws, start_for(fit))


def start_for(fit):
    """The posterior means, with gaps of a likely size."""
    means = {name: x.mean(0) for name, x in fit._draws().items()}
    start = coordinates.start(fit.model.data, np.random.default_rng(0)) | means
    return {site.name: start[site.name] for site in fit.model.definition.sites}


def test_an_edit_that_could_make_any_slopes_coherent_loses_the_factored_coordinates(model_with):
    """It changes nothing where β is coherent, which is all that those coordinates reach."""
    line = "beta = symmetric(slopes, goods, data.linear)"
    folded = f"{line}; beta = jnp.where(jnp.diag(beta).min() > 0, -beta, beta)"
    assert model_with(LIKELIHOODS["new term"]).sampling._factors_beta
    assert not model_with(Edit(line, folded, "nuts")).sampling._factors_beta


def test_a_prior_on_the_gaps_loses_their_direct_draws(model_with):
    gaps = "else price_gaps(data)"
    factor = f'{gaps}; gap is None or numpyro.factor("far", -jnp.maximum(gap - 1e6, 0).sum())'
    for model in (
        model_with(Edit(gaps, factor, "nuts")),
        model_with(priors={"gap": dist.Exponential(4.0)}),
    ):
        assert failing(model) == {"flat_gaps"}


def test_rows_that_are_coupled_by_a_step_are_found(model_with):
    above_median = "data.log_prices[:, :1] > jnp.median(data.log_prices[:, 0])"
    model = model_with(plus(f"0.1 * ({above_median})"))
    assert not model.definition.claims.holds(claims.OWN_PRICES)


def test_a_question_is_tested_on_the_prices_that_it_asks_about(model_with):
    beyond = "jnp.maximum(data.log_prices[:, :1] - 6, 0)"  # no fitted or trial price is that high
    fitted = model_with().definition.blank
    dear = fitted._replace(log_prices=fitted.log_prices + np.array([8.0, 0, 0]))
    definition = model_with(plus(f"0.1 * {beyond}")).definition
    assert definition.has_utility(fitted)
    assert not definition.has_utility(dear)

    model = model_with(plus(f"0.1 * {beyond}.mean()"))
    model.definition.require_price_response(fitted)
    with pytest.raises(dz.DataError, match="own prices alone, also at the prices asked about"):
        model.economics.counterfactual({}, price_change={"s1": np.expm1(8.0)})


OPTIONS = {
    "linear": {},
    "nonlinear": {"form": "nonlinear"},
    "easi, Student": {"form": "easi", "errors": "student"},
    "tobit, no demographics": {"corners": "tobit", "coherency": "mean", "demographics": None},
}


@pytest.mark.parametrize("options", OPTIONS)
def test_the_released_program_is_still_the_shipped_model(model_with, options):
    path = Path(__file__).parents[1] / "released-0475cfc/programs/translog.py"
    model = model_with(program=runpy.run_path(str(path))["translog"], **OPTIONS[options])
    assert model.definition.claims.holds(SAME_LIKELIHOOD, SAME_GENERATION)


@long
@pytest.mark.parametrize("options", OPTIONS)
def test_the_shipped_program_passes_the_numerical_tests(model_with, options):
    definition = model_with(PRIORS["copy"], **OPTIONS[options]).definition
    assert [claim.name for claim in ALL if not claim.test(definition, definition.probe())] == []


@long
def test_a_copy_has_the_shipped_programs_draws(model_with, monkeypatch):
    """Only the shipped program's table is padded, which would give it other random numbers."""
    monkeypatch.setattr(type(model_with().definition), "pad", lambda self, data: None)
    settings = {"draws": 20, "warmup": 20, "chains": 1, "checks": False}
    shipped = dz.fit(model_with(), **settings).summary()["mean"]
    copied = dz.fit(model_with(PRIORS["copy"]), **settings).summary()["mean"]
    np.testing.assert_allclose(copied, shipped, rtol=1e-6)
