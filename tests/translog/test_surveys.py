"""Whole fits with Engel curves, weights and heavy tails, and the checks that ask for them."""

from pathlib import Path

import numpy as np
import pytest
from checks import assert_recovers, assert_same_posterior

import demandzoo as dz
from benchmarks import surveys

long = pytest.mark.long


def failed(fit):
    return fit.checks().query("passed == False")


@pytest.fixture(scope="module")
def made():
    return dz.simulate("easi", households=1500)


@pytest.fixture(scope="module")
def fit(made):
    weights = np.where(made.households["budget"] > 100, 3, 1)
    table = made.households.assign(count=weights)
    return dz.fit(dz.Translog(table, **made.options, weights="count"))


def test_easi_is_recovered_with_a_third_of_the_shares_zero(made, fit):
    assert (made.model.data.shares == 0).mean() > 0.3
    assert_recovers(fit, made.truth)
    assert fit.checks()["passed"].all()


def test_weights_count_in_totals_and_elasticities(fit):
    table, result = fit.model.tables["households"], fit.counterfactual(tax="s1=0.2", draws=4)
    losses = result.by_household["mean"]["compensating_variation"].to_numpy()
    totals, deciles = result.total["mean"], result.by_decile["mean"]
    assert totals["compensating_variation"] == pytest.approx(losses @ table["count"])
    share = losses @ table["count"] / (table["budget"] @ table["count"])
    assert totals["compensating_variation_share"] == pytest.approx(share)
    assert deciles["compensating_variation"].sum() == pytest.approx(losses @ table["count"])
    sizes = deciles["compensating_variation"] / deciles["mean_compensating_variation"]
    np.testing.assert_allclose(sizes, table["count"].sum() / 10, atol=6)
    shares = deciles["compensating_variation_share"]
    assert shares[1] > shares[10]  # s1 is a necessity

    # Two households, each simulated alike whatever its weight.
    pair = table.loc[[table["budget"].idxmin(), table["budget"].idxmax()]]
    poor, rich, mixed = (
        fit.elasticities(pair.assign(count=counts), draws=2)["mean"]["budget"].to_numpy()
        for counts in ([1, 1e-12], [1e-12, 1], [1e9, 1])
    )
    np.testing.assert_allclose(mixed, poor, rtol=1e-6)
    assert np.abs(poor - rich).max() > 0.1


def test_a_released_program_is_refused_for_easi(made):
    names = {}
    exec((Path(__file__).parents[1] / "released/programs/translog.py").read_text("utf-8"), names)
    with pytest.raises(dz.DataError, match="would ignore"):
        dz.Translog(made.households, **made.options, program=names["translog"])


def test_shares_in_single_precision_get_no_note(made):
    table = made.households.astype("float32")
    assert dz.Translog(table, **made.options).warnings == []


@long
def test_a_linear_fit_fails_the_engel_check_and_a_mistyped_price_is_named(made):
    linear = made.options | {"form": "linear"}
    assert (
        'form="easi"'
        in failed(dz.fit(dz.Translog(made.households, **linear))).loc["engel curves", "remedy"]
    )
    table = made.households.copy()
    row = table["s1"].idxmax()
    table.loc[row, "p1"] *= 1e6
    fit = dz.fit(dz.Translog(table, **linear | {"corners": "tobit"}))
    assert str(row) in failed(fit).loc["influence", "meaning"]


@long
def test_student_errors_are_recovered_and_gibbs_agrees_with_nuts():
    made = dz.simulate("easi", households=500, corners="tobit", freedom=4)
    fit = dz.fit(made.model, checks=False)
    assert_recovers(fit, made.truth)
    assert_same_posterior(fit, dz.fit(made.model, sampler="nuts", checks=False))
    assert "approximate" in " ".join(fit.counterfactual(tax="s1=0.1", draws=4).warnings)


@long
def test_gibbs_agrees_with_nuts_where_concavity_binds():
    """Prices are inverted, so that every share rises with its own price."""
    model = dz.simulate("easi", households=300, corners="tobit").model
    table = model.tables["households"]
    prices = table.filter(regex=r"^p\d")
    options = model.options | {"coherency": "mean"}
    model = dz.Translog(table.assign(**(prices**-0.3)), **options)
    fit = dz.fit(model, sampler="gibbs", checks=False)
    assert fit.converged
    assert fit.coherency()["rejected_share"] > 0.99
    assert_same_posterior(fit, dz.fit(model, sampler="nuts", checks=False))


@long
def test_canadian_budget_elasticities_and_personal_care(public_data):
    """They are those of a separate fit of the mode, with zeros treated as interior."""
    fit = dz.fit(surveys.canada_spending(form="easi"))
    assert fit.converged
    expected = [0.52, 1.39, 0.65, 1.08, 1.97, 1.61, 0.83, 1.71, 1.08]
    np.testing.assert_allclose(fit.elasticities(draws=50)["mean"]["budget"], expected, rtol=0.15)
    assert "slopes up for pers" in failed(fit).loc["sense", "meaning"]
    curved = dz.fit(surveys.canada_spending(form="easi", coherency="mean"), checks=False)
    assert curved.converged
    assert curved.run["sampler"]["name"] == "gibbs"
    matrix = curved.elasticities(draws=50)["mean"]["marshallian"].to_numpy().reshape(9, 9)
    assert (np.diag(matrix) < 0).all()


@long
def test_mexican_food_needs_easi_and_contradicts_virtual_prices(public_data):
    assert "engel curves" in failed(dz.fit(surveys.mexico_food(corners="tobit"))).index
    assert dz.fit(surveys.mexico_food(corners="tobit", form="easi"), checks=False).converged
    hopeless = dz.fit(surveys.mexico_food(), checks=False)
    assert not hopeless.converged
    assert 'corners="tobit"' in hopeless.warnings[0]


@long
def test_the_tobit_approximation_is_near_the_exact_loss(made, fit):
    """The survey has virtual prices, so that fit's compensating variation is exact."""
    tobit = dz.Translog(fit.model.tables["households"], **fit.model.options | {"corners": "tobit"})
    rough = dz.fit(tobit, checks=False)
    for change in ({"s1": 0.1}, {"s2": 0.5}):
        exact, approximate = (
            each.counterfactual(tax=change, draws=50).total.loc["compensating_variation"]
            for each in (fit, rough)
        )
        print(change, approximate["mean"] / exact["mean"] - 1, exact["sd"] / exact["mean"])
        assert abs(approximate["mean"] - exact["mean"]) < 4 * exact["sd"]


@long
@pytest.mark.usefixtures("public_data")
def test_virtual_prices_converge_on_two_kinds_of_recreation():
    people = "urban + ageindex + university"
    fit = dz.fit(surveys.recreation_translog(("beach", "camping"), demographics=people))
    assert fit.converged, fit.warnings
    assert fit.run["checks_passed"]
    assert (fit.summary().loc[["beta[beach,beach]", "beta[camping,camping]"], "q97.5"] < 0).all()
