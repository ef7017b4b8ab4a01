"""The checks that compare tariffs: of confounding, of equal elasticities and of perception.

They compare slopes with each other, so they do not need the posterior to be the bills' own. The
quick tests fit nothing: they give draws about the true parameters, or about a biased elasticity.
"""

import numpy as np
import pandas as pd
import pytest
from checks import Z

import demandzoo as dz
from benchmarks.bills import ELASTICITY
from benchmarks.histories import history
from demandzoo.kernels.cores import numerics
from demandzoo.models.answers.checks import Check, run_each
from demandzoo.models.block_rate.checks import suite
from demandzoo.models.block_rate.checks.regression import HouseholdEffects, Regressions

COVARIATES = "members + C(season)"
COMPARING = ("second opinion", "groups", "confounding", "equal elasticities", "perceived price")
HOUSEHOLDS = 1000
BIASED = -0.7


def tables(**faults):
    made = history(HOUSEHOLDS, 1, periods=8, rounded=False, **faults)
    return made.bills, made.tariffs


def checked(bills, tariffs, family=dz.BlockRatePanel, elasticity=ELASTICITY, sd=0.01, **options):
    covariates = COVARIATES if bills["season"].nunique() > 1 else "members"
    model = family(bills, tariffs, covariates=covariates, **options)
    values = {
        "noise_sd": 0.15,
        "heterogeneity_sd": 0.25 if family is dz.BlockRatePanel else np.hypot(0.25, 0.4),
        "effect_covariance": [[0.4**2]],
        "absorbed_effect": np.zeros(np.shape(model.data.absorbed_share)),
    }
    names = model.inputs.design.names
    intercept = 2.8 if len(names) == 3 else 2.6  # winter's, if there are no summer bills
    intercept += (ELASTICITY - elasticity) * model.data.typical.log_price
    values["effect"] = [{"I": intercept, "m": 0.12, "C": -0.2}[name[0]] for name in names]
    sites = {site.name for site in model.definition.sites}
    draws = {name: np.repeat(np.array(x)[None], 200, 0) for name, x in values.items()}
    draws["price_elasticity"] = np.random.default_rng(0).normal(elasticity, sd, 200)
    posterior = {name: x for name, x in draws.items() if name in sites}
    with numerics():
        checks = suite._PosteriorChecks(model.checks, posterior).by_name()
        found = suite._pointing_to_causes(run_each({name: checks[name] for name in COMPARING}))
    assert None not in [check.passed for check in found], found
    return {check.name: check for check in found}


def failed(checks):
    return {name for name, check in checks.items() if not check.passed}


def test_regressions_agree_with_dense_generalised_least_squares():
    rng = np.random.default_rng(0)
    household = rng.integers(15, size=90)
    town = household % 4
    period = rng.integers(3, size=90)
    x, *outcomes = rng.normal(size=(3, 90))
    effects = HouseholdEffects(household, 2.0, 90)
    regressions = Regressions(effects, effects.whiten(np.array(outcomes)))
    given = [
        regressions.numbers(np.ones((1, 90))),
        regressions.dummies(np.array([town, 4 + period])),
    ]
    added = regressions.addition(regressions.numbers(x[None]), given)

    root = np.linalg.cholesky(np.eye(90) + 2.0 * (household[:, None] == household))
    design = np.linalg.solve(root, np.column_stack([x, np.eye(4)[town], np.eye(3)[period, 1:]]))
    whitened = np.linalg.solve(root, np.transpose(outcomes))
    slopes, squares = np.linalg.lstsq(design, whitened)[:2]
    without = np.linalg.lstsq(design[:, 1:], whitened)[1]
    np.testing.assert_allclose(added.moments[0] / added.information.item(), slopes[0])
    np.testing.assert_allclose(added.scores[0] ** 2, without - squares)
    left = regressions.residuals(x, given)
    assert left @ left == pytest.approx(np.linalg.lstsq(design[:, 1:], design[:, 0])[1][0])
    assert not len(regressions.addition(regressions.dummies(town[None] // 2), given).scores)


def test_sound_bills_pass_even_with_columns_that_are_worked_out_from_use():
    bills, tariffs = tables()
    bills = bills.assign(
        tier=np.digitize(bills["quantity"], [10, 20]), large=bills["quantity"] > 40
    )
    checks = checked(bills, tariffs)
    comparing = [checks[name] for name in COMPARING[2:]]
    assert all(check.passed and not check.caution for check in comparing), comparing
    assert "'town' and 'period'" in checks["confounding"].meaning


@pytest.mark.parametrize(
    ("faults", "columns"),
    [
        ({"dear_towns_use_more": 0.15}, "town"),
        ({"drought": 0.15}, "period"),
        ({"dear_towns_use_more": 0.1, "drought": 0.3}, "town,period"),
    ],
)
def test_confounding_names_the_columns_to_absorb_and_never_groups(faults, columns):
    checks = checked(*tables(**faults), elasticity=BIASED)
    assert "confounding" in failed(checks) <= {"confounding", "groups", "second opinion"}
    assert {checks[name].remedy for name in failed(checks)} <= {checks["confounding"].remedy}
    named = checks["confounding"].remedy.split('absorb="')[1].split('"')[0]
    assert set(columns.split(",")) <= set(named.split(",")) <= {"town", "period"}


def test_repeated_cross_sections_are_compared_whatever_their_columns_are_called():
    made = history(3000, 1, periods=8, rounded=False, dear_towns_use_more=0.2, drought=0.4)
    bills = made.bills.groupby("household").sample(1, random_state=0)
    bills = bills.rename(columns={"town": "district", "period": "BillMonth"})
    check = checked(bills, made.tariffs, dz.BlockRate, elasticity=BIASED)["confounding"]
    assert check.remedy == 'Fit again with absorb="district,BillMonth".'


def test_confounding_that_leaves_the_answer_as_it_is_only_cautions():
    check = checked(*tables(dear_towns_use_more=0.1, drought=0.3), sd=0.05)["confounding"]
    assert check.passed
    assert check.warning.endswith('Fit again with absorb="town,period".')


def test_the_remedy_keeps_what_is_absorbed_already():
    checks = checked(*tables(drought=0.3), elasticity=BIASED, absorb="town")
    assert checks["confounding"].remedy == 'Fit again with absorb="town,period".'


def test_one_utility_is_told_that_no_comparison_can_settle_its_price_change():
    made = history(3000, 1, periods=8, rounded=False, drought=0.3)
    bills = made.bills[made.bills["town"] == "town 0"]
    checks = checked(bills, made.tariffs[made.tariffs["tariff"].isin(bills["tariff"])])
    assert checks["confounding"].caution
    assert "cannot tell the price change from whatever else" in checks["confounding"].warning
    assert checks["second opinion"].remedy.startswith("No option can mend this")
    assert not any("absorb" in x.remedy or "elasticity_by" in x.remedy for x in checks.values())


def test_a_rise_in_every_town_at_once_leaves_two_answers():
    bills, tariffs = tables(dear_towns_use_more=0.2)
    old = tariffs[tariffs["tariff"].str.endswith("old")]
    new = old.assign(tariff=old["tariff"].str.replace("old", "new"), price=1.3 * old["price"])
    bills = bills.assign(tariff=bills["town"] + np.where(bills["period"] < 4, " old", " new"))
    remedy = checked(bills, pd.concat([old, new]), elasticity=BIASED)["confounding"].remedy
    assert 'absorb="town"' in remedy
    assert 'absorb="period"' in remedy
    assert remedy.endswith("report both.")


def test_seasons_with_their_own_elasticities_are_named():
    checks = checked(*tables(summer_elasticity=-0.6, winter_elasticity=-0.2))
    check = checks["equal elasticities"]
    assert check.remedy == 'Fit again with elasticity_by="season".'
    assert "more elastic where 'season' is 'summer'" in check.meaning
    assert check.figure == pytest.approx(0.4, abs=Z * 0.03)


def test_towns_that_differ_at_random_are_not_taken_for_behaviour():
    bills, tariffs = tables()
    town = pd.factorize(bills["town"])[0]
    effect = np.random.default_rng(0).normal(0, 0.2, 12)[town]
    checks = checked(
        bills.assign(quantity=bills["quantity"] * np.exp(effect), coast=town % 2), tariffs
    )
    assert failed(checks)
    assert not failed(checks) & {"equal elasticities", "perceived price"}


def test_households_that_follow_the_average_price_are_named():
    made = history(24_000, 1, periods=1, rounded=False, average_price_weight=1)
    checks = checked(made.bills, made.tariffs, dz.BlockRate)
    assert "perceived price" in failed(checks)
    assert {checks[name].remedy for name in failed(checks)} == {
        'Fit again with perception="estimate".'
    }
    assert checks["perceived price"].figure == pytest.approx(1, abs=Z * 0.25)


def test_a_wrong_shape_comes_after_confounding_and_before_groups():
    shape = Check("shape", False, 9, "", "Fit a mixture.")
    groups = Check("groups", False, 9, "", "Set groups.")
    confounding = Check("confounding", False, 9, "", "Absorb.")
    assert [x.remedy for x in suite._pointing_to_causes([shape, groups, confounding])] == [
        "Absorb. If this check then still fails, fit a mixture.",
        "Absorb.",
        "Absorb.",
    ]
    assert suite._pointing_to_causes([shape, groups])[1].remedy.startswith(
        "Deal with the failed shape check first"
    )


@pytest.mark.long
def test_a_confounded_panel_fails_and_its_remedy_mends_it():
    made = history(300, 0, periods=8, rounded=False, dear_towns_use_more=0.1, drought=0.4)
    plain, absorbing = (
        dz.fit(dz.BlockRatePanel(made.bills, made.tariffs, covariates=COVARIATES, absorb=absorb))
        for absorb in (None, "town,period")
    )
    assert plain.summary().loc["price_elasticity", "q97.5"] < 1.5 * ELASTICITY
    assert plain.checks().loc["confounding", "remedy"] == 'Fit again with absorb="town,period".'
    assert absorbing.converged
    assert absorbing.run["checks_passed"]
    row = absorbing.summary().loc["price_elasticity"]
    assert abs(row["mean"] - ELASTICITY) < Z * row["sd"]
