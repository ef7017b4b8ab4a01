"""Whole fits that read a table, against fits and answers that use the program's own density."""

import numpy as np
import pytest
from checks import Z, assert_same_posterior

import demandzoo as dz
from benchmarks.histories import history
from demandzoo.models.block_rate.inference.sampling import BlockRateSampling
from demandzoo.models.block_rate.inference.table import costs
from demandzoo.models.block_rate.inference.table.posterior import Tabulated
from demandzoo.models.block_rate.panel import economics
from demandzoo.models.block_rate.panel.inference.sampling import PanelSampling

OPTIONS = {"covariates": "members", "rounding": 1}


def model_of(family, households, periods=6, away=0.0, **options):
    made = history(households, 0, periods=periods, away=away)
    return family(made.bills, made.tariffs, **OPTIONS, **options)


def claims_of(fit):
    return {each["claim"]: each["held"] for each in fit.run["claims"]}


@pytest.fixture
def tables_always_pay(monkeypatch):
    monkeypatch.setattr(costs, "LEAST_COST", 0)
    monkeypatch.setattr(costs, "table_cost", lambda data, integrating: 0)


def without_tables(monkeypatch):
    for sampling in (BlockRateSampling, PanelSampling):
        monkeypatch.setattr(sampling, "_tabulation", lambda *_, **__: None)


def test_a_table_is_for_many_bills_on_few_tariffs():
    def pays(model):
        return costs.table_pays(model.data, len(model.data.free), integrating=False)

    assert pays(model_of(dz.BlockRate, 8000))
    assert not pays(model_of(dz.BlockRate, 100))
    assert not pays(dz.simulate("tokyo", seed=0).model)


@pytest.mark.long
def test_a_table_that_fails_at_the_draws_gives_way_to_a_finer_one(tables_always_pay, monkeypatch):
    true_errors = Tabulated.errors_at
    spacings = []

    def failing_once(self, points):
        spacings.append(self.spacing)
        even_but_for_the_mode = np.append(np.full(len(points) - 1, 20.0), 0)
        return even_but_for_the_mode if len(spacings) == 2 else true_errors(self, points)

    monkeypatch.setattr(Tabulated, "errors_at", failing_once)
    model = model_of(dz.BlockRate, 100)
    fit = dz.fit(model, draws=200, chains=2, checks=False)
    assert spacings[-1] < 0.7 * spacings[0]
    assert claims_of(fit)["table_is_accurate"] is False
    assert claims_of(fit)["finer_table_is_accurate"] is True
    assert not isinstance(model.kernel()._sampler.target.target, Tabulated)


@pytest.mark.long
def test_bills_that_no_table_serves_get_their_own_density(tables_always_pay, monkeypatch):
    monkeypatch.setattr(Tabulated, "errors_at", lambda self, points: np.full(len(points), np.nan))
    fit = dz.fit(model_of(dz.BlockRate, 100), checks=False)
    assert fit.converged
    assert "a table of the bills' probabilities" in " ".join(fit.warnings)


@pytest.mark.long
@pytest.mark.parametrize(
    ("family", "households", "options"),
    [
        (dz.BlockRate, 1000, {"absorb": "town"}),
        (dz.BlockRatePanel, 200, {"absorb": "town,period"}),
        (dz.BlockRatePanel, 100, {"heterogeneity": "mixture", "components": 2, "away": 0.08}),
    ],
    ids=["cross-section", "panel", "panel with a mixture"],
)
def test_the_tabulated_posterior_is_the_exact_one(
    family, households, options, tables_always_pay, monkeypatch
):
    def fitted():
        return dz.fit(model_of(family, households, **options), draws=1000, checks=False)

    tabulated = fitted()
    assert any(held for name, held in claims_of(tabulated).items() if "table_is" in name)
    without_tables(monkeypatch)
    exact = fitted()
    assert "table_is_accurate" not in claims_of(exact)
    assert_same_posterior(tabulated, exact)


@pytest.mark.long
def test_a_tables_household_effects_and_likelihoods_are_the_direct_ones(monkeypatch, x64):
    model = model_of(dz.BlockRatePanel, 30, varying="members")
    values = {
        "price_elasticity": -0.35,
        "effect": [2.7, 0.12],
        "noise_sd": 0.15,
        "heterogeneity_sd": 0.25,
        "effect_covariance": [[0.1, 0.01], [0.01, 0.02]],
    }
    draws = {name: np.repeat([x], 1500, 0) for name, x in values.items()}
    one = {name: x[:1] for name, x in draws.items()}
    found = []
    for pays in (True, False):
        monkeypatch.setattr(economics, "lattice_is_slower", lambda data, pays=pays: pays)
        effects = model.economics.fitted_draws(draws, 1500, 0)["household_effect"]
        found.append((effects, model.economics.log_likelihood(one, 0)))
    (tabulated, by_table), (direct, by_points) = found
    np.testing.assert_allclose(by_table, by_points, atol=0.03)
    for power in (1, 2):
        gaps = tabulated**power - direct**power
        assert (np.abs(gaps.mean(0)) < (Z + 0.5) * gaps.std(0) / len(gaps) ** 0.5).all()
