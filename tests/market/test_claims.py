"""A table of edits: the claims that each keeps, its sampler, and its posterior."""

import functools
import runpy
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import small_models
from checks import assert_matches_plain_nuts, failed_claims, run
from market.markets import OF_QUESTIONS, TABLES, VALUES, changed_program, draws_at, model_with
from numpyro import handlers

import demandzoo as dz
from benchmarks.markets import markets
from demandzoo.cli.programs import program_in
from demandzoo.models.common.identities import SAME_GENERATION, SAME_LIKELIHOOD
from demandzoo.models.market import claims

pytestmark = pytest.mark.usefixtures("x64")
long = pytest.mark.long
RELEASED = Path(__file__).parents[1] / "released-0475cfc/programs/market.py"
MEAN = "[arrays.characteristics @ taste_mean"
COST = "arrays.costs @ cost_effect"
COST_PRIOR = "dist.Normal(typical.cost_centre, 3 * typical.cost_effect)"
COST_SD = '"cost_shock_sd", RootInverseGamma(0.25, 1e-4)'
PULL = 'numpyro.factor("pull", -20 * (price_taste - 2.3) ** 2)'
EFFECT = 'numpyro.sample("effect", dist.Normal(0.0, 0.2))'
# It is continuous, since neither sampler could cross a jump in the density.
IN_A_REGION = "jnp.maximum(demand_sd - 0.3, 0) * jnp.maximum(0.3 - cost_sd, 0)"
REGRESSIONS = "    # The two regressions"
TASTES = "    # Consumers' tastes."


class Edit(NamedTuple):
    changes: dict[str, str]
    only_priors: bool = False
    lost: frozenset[str] = frozenset()  # the questions' claims that fail at once
    lost_at_draws: frozenset[str] = frozenset()
    sampler: str = "independence"
    reference_draws: int = 600


EDITS = {
    "a copy": Edit({TASTES: TASTES}, only_priors=True),
    "a conjugate prior": Edit({COST_PRIOR: "dist.Normal(jnp.full(1, 0.3), 0.05)"}, True),
    "a non-conjugate prior": Edit({COST_SD: '"cost_shock_sd", dist.Uniform(0.02, 0.3)'}, True),
    "a hierarchical prior": Edit(
        {COST_PRIOR: 'dist.Normal(numpyro.sample("centre", dist.Normal(0.3, 0.1))[None], 0.1)'},
        only_priors=True,
    ),
    "a prior as a factor": Edit(
        {REGRESSIONS: f"    {PULL}\n{REGRESSIONS}"},
        only_priors=True,
    ),
    "a new term": Edit({COST: f"{COST} + {EFFECT} * arrays.characteristics[..., 0]"}),
    "a term that couples rows": Edit(
        {MEAN: f"{MEAN} - 0.5 * data.rows(arrays.characteristics).mean()"},
        lost=frozenset({"separable_markets", "independent_rows"}),
    ),
    "a term in one region": Edit(
        {MEAN: f"{MEAN} - 50 * {IN_A_REGION} * arrays.prices"},
        lost_at_draws=frozenset({"price_term_alone"}),
        sampler="nuts",  # no proposal fits a posterior with so sharp a kink
        reference_draws=2500,  # and plain NUTS crosses it slowly
    ),
}


@functools.cache
def model_of(name, markets=3, size=None, **options):
    """Small markets under firm priors, apart from those that the edits change."""
    base = small_models.market(markets, size, **options)
    priors = dict(base.definition.priors)
    for site, text in (("cost_effect", COST_PRIOR), ("cost_shock_sd", COST_SD)):
        if text in EDITS[name].changes:
            del priors[site]
    program = changed_program(EDITS[name].changes)
    return dz.Market(**base.tables, **base.options, priors=priors, program=program)


def lost_by(model):
    return {claim.name for claim in OF_QUESTIONS if not model.definition.claims.holds(claim)}


@pytest.mark.parametrize("name", EDITS)
def test_the_claims_that_an_edit_keeps(name):
    edit = EDITS[name]
    model = model_of(name)
    verdicts = model.definition.claims
    assert lost_by(model) == edit.lost
    assert verdicts.holds(claims.REGRESSIONS_COME_LAST)
    assert model.sampling.preferred()[0] == "independence"
    bases = {row["basis"] for row in verdicts.record()}
    assert ("numerical test" not in bases) == edit.only_priors
    assert ("_probe" not in vars(model.definition)) == edit.only_priors

    draws = draws_at(VALUES | {"price_taste": 2.0, "taste_mean": [1.5], "taste_sd": [0.2, 0.2]})
    verdicts.learn_from(draws)
    assert lost_by(model) == edit.lost | edit.lost_at_draws


@long
@pytest.mark.parametrize("name", EDITS)
def test_an_edits_posterior_is_that_of_plain_nuts(name):
    unasked = model_of.__wrapped__(name)  # the shared one records what other tests asked of it
    fit = dz.fit(unasked, checks=False, progress=False)
    assert fit.converged
    assert fit.run["sampler"]["name"] == EDITS[name].sampler
    assert not failed_claims(fit)
    assert_matches_plain_nuts(fit, draws=EDITS[name].reference_draws)
    assert lost_by(fit.model) == EDITS[name].lost | EDITS[name].lost_at_draws


@long
@pytest.mark.parametrize("name", ["a non-conjugate prior", "a hierarchical prior"])
def test_the_papers_sampler_follows_any_prior(name):
    model = model_of(name, 1, 40, nodes="latent", consumers=4)
    by_gibbs = dz.fit(model, sampler="gibbs", draws=2000, thin=5, checks=False, progress=False)
    assert_matches_plain_nuts(by_gibbs)


@long
def test_latent_nodes_follow_a_prior_of_their_own():
    base = small_models.market(1, 40, nodes="latent", consumers=4)
    priors = base.definition.priors | {"nodes": "Normal(0.3, 0.8)"}
    model = dz.Market(**base.tables, **base.options, priors=priors)
    with pytest.raises(dz.DataError, match="under their shipped prior"):
        model.kernel("gibbs")
    fit = dz.fit(model, checks=False, progress=False)
    assert fit.run["sampler"]["name"] in ("hmc", "nuts")
    assert_matches_plain_nuts(fit)


def test_the_papers_sampler_refuses_another_likelihood():
    """At arbitrary values costs are negative, and this edit would go unseen."""
    doubled = {"demand + implied.price_jacobian": "demand + 2 * implied.price_jacobian"}
    with pytest.raises(dz.DataError, match="'outcome' and 'shocks' is the shipped one"):
        model_with(doubled, sales=True).kernel("gibbs")


def test_a_fit_says_when_its_coordinates_are_lost():
    model = model_with({'numpyro.deterministic("implied", ': 'numpyro.deterministic("other", '})
    assert not model.definition.claims.holds(claims.REGRESSIONS_COME_LAST)
    (warning,) = model.definition.claims.lost_fast_paths()
    assert "went without coordinates" in warning


@long
def test_a_counterfactual_is_tested_at_its_own_prices():
    model = model_with({MEAN: f"{MEAN} - jnp.maximum(arrays.prices - 4.5, 0)"})
    assert not lost_by(model)
    model.economics.counterfactual(draws_at(VALUES), tax=0.1)
    with pytest.raises(dz.DataError, match="at the prices that this leads to"):
        model.economics.counterfactual(draws_at(VALUES), tax=3.0)


@long
def test_a_merger_is_tested_under_its_own_owners():
    """Firms with more than two products have lower costs, and there is none in the table."""
    range_size = "(arrays.firms * arrays.firms.sum(1, keepdims=True)).sum(2)"
    model = model_with({COST: f"{COST} - 0.2 * ({range_size} > 2)"})
    draws = draws_at(VALUES)
    model.economics.counterfactual(draws, merge="3,4")
    model.economics.counterfactual(draws, merge="1,2", markets=[2])
    for question in (model.economics.counterfactual, model.economics.offsetting_savings):
        with pytest.raises(dz.DataError, match="these new owners change no utility or cost"):
            question(draws, merge="1,2")
    now = model.scenario()
    with pytest.raises(dz.DataError, match="these new owners"):
        model.respond(VALUES, now._replace(ownership=1.0))


def test_a_handler_that_reads_names_is_not_upset_by_steps():
    def program(data):
        with handlers.block(hide_fn=lambda site: site["name"] == "nothing"):
            dz.Market.default_program(data)

    model = dz.Market(**TABLES, program=program)
    assert model.definition.claims.holds(claims.SAME_STEPS)


MOMENTS = {"estimator": "moments", "instruments": "w + sums"}
OPTIONS = {
    "logit": {},
    "sales": {"size": 50, "random": "x", "nodes": "latent", "correlated": True},
    "random": {"random": "0 + prices + x", "correlated_shocks": True, "conduct": 0.5},
    "student": {"shocks": "student", "conduct": "estimate"},
    "demographics": {"demographics": "income", "random": "0 + x"},
    "moments": MOMENTS | {"random": "0 + x", "conduct": 0.3},
    "nests": MOMENTS
    | {
        "nests": "firm_ids",
        "characteristics": "1",
        "absorb": "product_ids",
        "instruments": "w + x",
    },
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "sales" else long) for name in OPTIONS]
)
def test_the_released_program_is_the_same_computation(name):
    options = {"characteristics": "x", "consumers": 4} | OPTIONS[name]
    products = markets("bertrand", 4, 0)
    if size := options.pop("size", None):
        products = products.assign(sales=1, market_size=size)
    agents = pd.DataFrame({"market_ids": np.arange(8) // 2, "income": np.arange(8) + 20.0})
    model = dz.Market(products, agents, **options, program=runpy.run_path(RELEASED)["market"])
    for claim in (SAME_LIKELIHOOD, SAME_GENERATION, claims.SAME_STEPS, claims.SAME_NEW_STEPS):
        assert model.definition.claims.holds(claim), claim.name


def test_the_printed_program_is_found_among_its_parts(tmp_path):
    (tmp_path / "mine.py").write_text(run("source", "market").stdout, encoding="utf-8")
    assert program_in(str(tmp_path / "mine.py")).__name__ == "market"
