"""A survey check is either made in full or reported as not made."""

import jax
import numpy as np
import pytest

import demandzoo as dz
from demandzoo.models.common.surveys.checks.replicates import Replicates
from demandzoo.models.translog.inference import coordinates

SURVEY_CHECKS = ["engel curves", "second opinion", "zeros", "heavy tails", "influence"]


def rate_of_zeros(shares, kept):
    return (shares[kept] == 0).mean(0)


def test_a_sound_survey_exceeds_the_threshold_as_often_as_it_is_meant_to():
    """Each column is a trial. Student's quantile alone would be exceeded 30% too often."""
    trials, chance = 400_000, 0.01
    surveys = np.random.default_rng(0).normal(size=(21, 1, trials))
    replicates = Replicates(surveys[0], surveys[1:])
    found = replicates.compare(lambda amounts, kept: amounts[0])
    rate = ((found.observed - found.expected) / found.sd > replicates.least_z(chance)).mean()
    assert abs(rate - chance) < 4 * np.sqrt(chance / trials)


def test_missing_choices_do_not_pull_a_statistic_towards_the_survey():
    rng = np.random.default_rng(0)
    observed = (rng.uniform(size=(2000, 1)) > 0.5) * 1.0
    drawn = (rng.uniform(size=(60, 2000, 1)) > 0.1) * 1.0
    drawn[rng.uniform(size=drawn.shape) < 0.15] = np.nan
    comparison = Replicates(observed, drawn).compare(rate_of_zeros)
    # Filling in the observed shares would give 0.16.
    assert abs(comparison.expected - 0.1) < 4 * comparison.sd / 60**0.5


def test_a_statistic_that_is_not_finite_is_no_comparison():
    replicates = Replicates(np.ones((5, 1)), np.ones((3, 5, 1)))
    with pytest.raises(dz.DataError, match="not finite"):
        replicates.compare(lambda shares, kept: np.array([np.nan]))


def posterior_at_start(model):
    start = coordinates.start(model.data, np.random.default_rng(0))
    return {name: np.stack([x] * 30) for name, x in start.items() if name != "gap"}


def results(model):
    return {check.name: check for check in model.checks.run(posterior_at_start(model))}


def test_no_survey_check_passes_if_the_model_generates_no_choices(three_goods, monkeypatch, x64):
    model = three_goods("linear").model
    missing = np.full((30, *model.data.shares.shape), np.nan)
    monkeypatch.setattr(model.economics, "replicated", lambda *_: missing)
    found = results(model)
    for name in SURVEY_CHECKS:
        assert found[name].passed is None
        assert "100% of the households" in found[name].meaning


def test_demand_is_not_said_to_slope_down_where_it_is_unknown(three_goods, monkeypatch, x64):
    model = three_goods("tobit").model
    monkeypatch.setattr(model.economics, "replicated", lambda *_: model.data.shares[None])
    monkeypatch.setattr(model.economics, "own_price_draws", lambda _: np.full((30, 3), np.nan))
    assert results(model)["sense"].passed is None


def test_only_the_shipped_prior_on_the_degrees_of_freedom_is_excused(three_goods, x64):
    made = three_goods("linear")
    for priors, is_checked in ((None, False), ({"error_freedom": "Gamma(400, 10)"}, True)):
        model = dz.Translog(made.households, **made.options, errors="student", priors=priors)
        sites = model.checks.sites_with_priors(posterior_at_start(model))
        assert ("error_freedom" in sites) == is_checked
        assert "centred_covariance" in sites


@pytest.mark.long
@pytest.mark.parametrize("design", ["linear-1", "nonlinear-3", "many-goods", "easi"])
def test_the_priors_raise_no_alarm_on_the_shipped_designs(design):
    fit = dz.fit(dz.simulate(design, households=1500).model, draws=100, chains=1, checks=False)
    with jax.enable_x64(True):
        check = fit.model.checks.sense(fit._draws())
    assert check.passed, check.meaning
    assert not check.caution, check.meaning
