"""`absorb` and `elasticity_by`: their inputs, their coordinates, and what a fit with them says."""

import runpy
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import small_models
from checks import Z, run

import demandzoo as dz
from benchmarks.histories import history
from demandzoo.kernels.cores import numerics
from demandzoo.models.block_rate.inference.search import with_standard_effects

MADE = history(250, 0, periods=8, rounded=False, summer_elasticity=-0.6, winter_elasticity=-0.2)
BILLS = MADE.bills
TARIFFS = MADE.tariffs
FAMILIES = (dz.BlockRate, dz.BlockRatePanel)
RELEASED = Path(__file__).parents[1] / "released-0475cfc" / "programs"


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"absorb": "twon"}, "no column 'twon'. Did you mean 'town'"),
        ({"absorb": "town:seasn"}, "no column 'seasn'"),
        ({"absorb": "town,"}, "Give names of columns"),
        ({"absorb": True}, "Give names of columns"),
        ({"absorb": "country"}, "every bill has the same 'country'"),
        ({"absorb": "household:period"}, "2,000 levels among 2,000 bills"),
        ({"absorb": "patchy"}, "row 3: the value is missing"),
        ({"elasticity_by": "seasn"}, "Did you mean 'season'"),
        ({"elasticity_by": ["season", "town"]}, "Give one column"),
        ({"elasticity_by": "household"}, "takes at most 50"),
        ({"perception": "mean"}, "`perception`.*marginal"),
    ],
)
def test_bad_options_are_refused(family, options, message):
    bills = BILLS.assign(country="one", patchy=BILLS["town"].mask(BILLS.index == 3))
    with pytest.raises(dz.DataError, match=message):
        family(bills, TARIFFS, **options)


def test_an_interaction_has_a_level_for_each_pair_that_occurs():
    bills = BILLS[(BILLS["town"] != "town 3") | (BILLS["season"] == "summer")]
    model = dz.BlockRate(bills, TARIFFS, absorb="town:season, period")
    pairs, periods = model.data.absorbed
    np.testing.assert_array_equal(pairs, pd.factorize(bills["town"] + bills["season"])[0])
    np.testing.assert_array_equal(periods, 23 + bills["period"])
    assert "Absorbed effects: 'town:season' (23 levels), 'period' (8 levels)." in model.describe()


def warnings_of(bills=BILLS, **options):
    tariffs = TARIFFS[TARIFFS["tariff"].isin(bills["tariff"])]
    return " ".join(dz.BlockRate(bills, tariffs, **options).inputs.warnings)


def test_covariates_that_the_effects_take_up_are_named():
    found = warnings_of(covariates="members + C(season)", absorb="period")
    assert "take up all the variation in C(season)" in found
    assert "members" not in found
    assert not warnings_of(covariates="members + C(season)", absorb="town")


def test_effects_that_leave_no_variation_in_tariffs_are_warned_of():
    one_town = BILLS[BILLS["town"] == "town 0"]
    assert "rests on the shape of the tariff alone" in warnings_of(one_town, absorb="period")
    assert "leave no variation in tariffs" in warnings_of(absorb="town:period")
    assert not warnings_of(one_town)
    assert not warnings_of(absorb="town,period")


def test_each_level_of_elasticity_by_gets_an_intercept_unless_it_has_one():
    def absorbed(**options):
        model = dz.BlockRate(BILLS, TARIFFS, elasticity_by="season", **options)
        return [factor.name for factor in model.inputs.absorbed]

    assert absorbed() == ["season"]
    assert absorbed(covariates="C(season)") == []
    assert absorbed(absorb="period") == ["period"]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "options", [{"absorb": "town"}, {"elasticity_by": "season"}, {"perception": "average"}]
)
def test_a_released_program_that_would_ignore_an_option_is_refused(family, options):
    program = runpy.run_path(str(RELEASED / f"{family.name}.py"))[family.name.replace("-", "_")]
    with pytest.raises(dz.DataError, match=f"(?s)`{next(iter(options))}`.*demandzoo source"):
        family(BILLS[:160], TARIFFS, program=program, **options)


def assert_jacobian_is_the_determinant(target):
    """The sum that the coordinates report is the log determinant, by automatic differentiation."""

    def values_and_log_jacobian(position):
        trace, log_jacobian = target.trace(position)
        sites = [site.name for site in target.sites]
        return jnp.concatenate([trace[name]["value"].ravel() for name in sites]), log_jacobian

    both = jax.jit(jax.jacfwd(values_and_log_jacobian, has_aux=True))
    for position in np.random.default_rng(0).normal(0, 0.5, (3, target.size)):
        slopes, log_jacobian = both(position)
        assert np.linalg.slogdet(slopes)[1] == pytest.approx(float(log_jacobian), abs=1e-8)


def test_the_coordinates_of_all_the_options_carry_their_jacobians():
    options = {"absorb": "town", "elasticity_by": "season", "perception": "estimate"}
    model = small_models.tariffs(40, groups="tariff", **options)
    with numerics():
        assert_jacobian_is_the_determinant(model.sampling.target())


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A fit with both options, from the command line. Each household gives it one bill."""
    folder = tmp_path_factory.mktemp("factors")
    made = history(
        3000, 0, periods=8, rounded=False, summer_elasticity=-0.6, winter_elasticity=-0.2
    )
    made.bills.groupby("household").sample(1, random_state=0).to_csv(folder / "b.csv", index=False)
    made.tariffs.to_csv(folder / "t.csv", index=False)
    words = "fit", "block-rate", folder / "b.csv", "--tariffs", folder / "t.csv", "--strict"
    words += "--covariates", "members", "--absorb", "period", "--elasticity-by", "season"
    result = run(*words, "--out", folder / "fit")
    assert result.exit_code == 0, result.output
    return folder / "fit"


@pytest.fixture(scope="module")
def fit(saved):
    return dz.load(saved)


def test_the_samplers_coordinates_for_absorbed_effects_carry_their_jacobian(fit):
    with numerics():
        assert_jacobian_is_the_determinant(with_standard_effects(*fit.model.sampling.found)[0])


def test_the_summary_has_each_level_and_no_absorbed_effect(saved, fit):
    table = pd.read_csv(saved / "summary.csv", index_col=0)
    np.testing.assert_allclose(table["mean"], fit.summary()["mean"])
    assert "price_elasticity" in table.index
    assert not table.index.str.contains("absorbed|level").any()
    for season, truth in (("summer", -0.6), ("winter", -0.2)):
        row = table.loc[f"price_elasticity[{season}]"]
        assert abs(row["mean"] - truth) < Z * row["sd"] < 0.3


def test_the_report_and_its_pictures_show_the_levels(saved, fit):
    page = (saved / "report.html").read_text()
    assert "for summer to" in page
    assert "could not be made" not in page
    legend = dz.plots.cone(fit).get_legend()
    assert {text.get_text() for text in legend.get_texts()} == {"summer", "winter"}


def test_only_the_fitted_column_has_elasticities_of_its_own(fit):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        within = fit.elasticities(by="season", draws=100).loc["price_within_block"]
    for season, row in within.iterrows():
        exact = fit.summary().loc[f"price_elasticity[{season}]", "mean"]
        assert abs(row["mean"] - exact) < Z * row["sd"] / 100**0.5
    with pytest.warns(UserWarning, match='by construction.*elasticity_by="season:members"'):
        fit.elasticities(by="members", draws=100)


def test_without_the_option_the_groups_are_equal_by_construction(awkward_fit):
    with pytest.warns(UserWarning, match='equal by construction.*elasticity_by="tariff"'):
        table = awkward_fit.elasticities(by="tariff")
    assert np.ptp(table.loc["price_within_block", "mean"]) < 1e-9
    assert len(table.attrs["warnings"]) == 1


@pytest.mark.parametrize(("column", "level"), [("period", 99), ("season", "spring")])
def test_a_level_that_was_not_fitted_cannot_be_predicted(fit, column, level):
    with pytest.raises(dz.DataError, match=f"the fit has no bills with this '{column}'"):
        fit.predict(fit.model.tables["households"][:5].assign(**{column: level}))


def test_other_rows_get_their_own_levels_effects(fit):
    bills = fit.model.tables["households"]
    whole = fit.predict(draws=20)["mean"]
    np.testing.assert_allclose(fit.predict(bills[:40:-500], draws=20)["mean"], whole[:40:-500])
