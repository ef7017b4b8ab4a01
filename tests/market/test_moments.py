"""Demand from instruments: against pyblp's estimates, with its checks and its refusals."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyblp
import pytest
from checks import Z, assert_same_posterior, edited, run
from market.markets import draws_at

import demandzoo as dz
from benchmarks.markets import ALPHA, OPTIONS, markets
from benchmarks.peers import NEVO, nevo, pyblp_nevo_results

long = pytest.mark.long
pyblp.options.verbose = False
CEREAL = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION)
MOMENTS = {"estimator": "moments", "characteristics": "x", "instruments": "w + differentiation"}


def assert_near_pyblp(fit, theirs):
    place = theirs.beta_labels.index("prices")
    ours, error = fit.summary().loc["taste_mean[price]"], theirs.beta_se[place].item()
    assert fit.converged
    assert abs(ours["mean"] + theirs.beta[place].item()) < error / 2
    expected = theirs.extract_diagonals(theirs.compute_elasticities()).mean()
    assert fit.own_elasticities(draws=100)["mean"].mean() == pytest.approx(expected, rel=0.05)
    return ours["sd"] / error


def test_cereal_logit_with_clusters_agrees_with_pyblp(tmp_path):
    """It has no firms, so it answers about demand alone."""
    table = CEREAL.drop(columns="firm_ids").assign(clustering_ids=CEREAL["market_ids"])
    options = {"estimator": "moments", "absorb": "product_ids,city_ids"}
    fit = dz.fit(dz.Market(table, **options, clusters="clustering_ids"))
    formula = pyblp.Formulation("0 + prices", absorb="C(product_ids) + C(city_ids)")
    clustered = {"W_type": "clustered", "se_type": "clustered", "center_moments": False}
    theirs = pyblp.Problem(formula, table).solve(**clustered)
    assert assert_near_pyblp(fit, theirs) == pytest.approx(1, abs=0.1)
    hansen = fit.checks().loc["overidentification", "figure"]
    small_sample = 2256 / (2256 - 1 - 24 - 47) * 94 / 93  # which pyblp leaves out
    assert hansen * small_sample == pytest.approx(theirs.objective.item(), rel=1e-6)

    fit.save(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "unrelated to the demand shocks" in page
    assert "could not be made" not in page
    saved = dz.load(tmp_path)
    dearer = saved.counterfactual(price_change=0.1, reprice="none", markets="C01Q1", draws=20)
    assert list(dearer.gains.index) == ["Consumers"]
    assert dearer.total.loc["consumer_surplus_change", "q97.5"] < 0
    for question, words in (
        (saved.markups, "who sets prices"),
        (saved.predict, "distribution for the shocks"),
        (lambda: saved.counterfactual(price_change=0.1), 'reprice="none"'),
        (lambda: dz.fit(saved.model, sampler="gibbs"), "paper's likelihood"),
    ):
        with pytest.raises(dz.DataError, match=words):
            question()


@long
def test_cereal_nested_logit_agrees_with_pyblp():
    table = CEREAL.assign(nesting_ids=CEREAL["mushy"])
    sizes = table.groupby(["market_ids", "nesting_ids"])["shares"].transform("size")
    table["demand_instruments20"] = sizes
    model = dz.Market(table, estimator="moments", characteristics="0", nests="nesting_ids")
    problem = pyblp.Problem(pyblp.Formulation("0 + prices"), table)
    fit = dz.fit(model)
    assert_near_pyblp(fit, problem.solve(rho=0.7, center_moments=False))
    assert_same_posterior(fit, dz.fit(model, sampler="nuts", checks=False))


@long
def test_nevos_full_specification_agrees_with_pyblp():
    fit = dz.fit(nevo())
    assert_near_pyblp(fit, pyblp_nevo_results())
    assert fit.summary().index.str.startswith("taste_shift").sum() == NEVO["interactions"].count(
        ":"
    )


@long
def test_the_cars_logit_agrees_with_pyblp_and_is_found_inelastic():
    cars, terms = pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION), "hpwt + air + mpd + space"
    fit = dz.fit(dz.Market(cars, estimator="moments", characteristics=terms))
    problem = pyblp.Problem(pyblp.Formulation(f"prices + {terms}"), cars)
    assert_near_pyblp(fit, problem.solve(center_moments=False))
    assert not fit.checks().loc[["inelastic demand", "costs"], "passed"].any()


@long
def test_a_merger_of_european_car_makers_from_the_command_line(public_data, tmp_path):
    terms = "horsepower + fuel + width + height + domestic + year + C(country)"
    words = ["--estimator", "moments", "--nests", "nesting_ids,domestic", "--instruments", "sums"]
    words += ["--absorb", "product_ids", "--characteristics", terms, "--out", tmp_path]
    assert run("fit", "market", public_data / "europe-cars/products.csv", *words).exit_code == 0
    table = dz.load(tmp_path).summary()
    table = table.loc[["taste_mean[price]", "nesting[domestic]", "nesting[nesting_ids]"]]
    assert ((table["mean"] - [0.098, 0.44, 0.30]).abs() < table["sd"] / 4).all()
    merger = run("counterfactual", tmp_path, "--merge", "15,26", "--markets", "DE1998")
    assert "the prices of firms 15, 26 change by +" in merger.stdout


@pytest.fixture(scope="module")
def cost_plus():
    return markets("cost-plus", 30, 0)


def assert_finds_alpha(fit):
    row = fit.summary().loc["taste_mean[price]"]
    assert fit.converged
    assert abs(row["mean"] - ALPHA) < Z * row["sd"]


def failed(fit):
    return fit.checks().query("passed == False")


@pytest.mark.long
def test_the_likelihood_fails_its_second_opinion_and_moments_mend_it():
    table = markets("eye on demand", 30, 0)
    wrong = dz.fit(dz.Market(table, **OPTIONS))
    assert 'estimator="moments"' in failed(wrong).loc["second opinion", "remedy"]
    mended = dz.fit(dz.Market(table, **MOMENTS))
    assert_finds_alpha(mended)
    assert mended.checks()["passed"].all()

    noise = np.random.default_rng(0).normal(size=(len(table), 2))
    weak = dz.fit(dz.Market(table.assign(w=noise[:, 0]), **MOMENTS), draws=100)
    assert "weak instruments" in failed(weak).index
    outside = 1 - table.groupby("market_ids")["shares"].transform("sum")
    shock = np.log(table["shares"] / outside) + ALPHA * table["prices"] - table["x"]
    invalid = table.assign(leaky=shock + 0.2 * noise[:, 1], other=noise[:, 0])
    disagreeing = dz.fit(dz.Market(invalid, **MOMENTS | {"instruments": "w + leaky + other"}))
    assert "overidentification" in failed(disagreeing).index
    mistyped = table.assign(prices=table["prices"].mask(table.index == 7, 150))
    assert (
        "7 in market 0"
        in failed(dz.fit(dz.Market(mistyped, **MOMENTS))).loc["influence", "meaning"]
    )


@long
def test_wrong_prices_are_named_and_student_shocks_withstand_them():
    table = markets("bertrand", 60, 0)
    cheapest = table["prices"].idxmin()
    table.loc[cheapest, "prices"] /= 2
    said = failed(dz.fit(dz.Market(table, **OPTIONS))).loc["influence"]
    assert f"{cheapest % 10} in market {cheapest // 10}" in said["meaning"]
    fit = dz.fit(dz.Market(table, **OPTIONS, shocks="student"))
    assert_finds_alpha(fit)


@long
@pytest.mark.parametrize(("kind", "conduct"), [("collusion", 1), ("bertrand", 0)])
def test_conduct_is_estimated(kind, conduct):
    fit = dz.fit(dz.Market(markets(kind, 200, 0, quality=2.5), **OPTIONS, conduct="estimate"))
    assert_finds_alpha(fit)
    row = fit.summary().loc["conduct"]
    assert abs(row["mean"] - conduct) < min(Z * row["sd"], 0.5)


@long
def test_nests_in_the_wrong_order_fail_the_sense_check(public_data):
    table = pd.read_csv(public_data / "europe-cars/products.csv")
    options = {"estimator": "moments", "instruments": "sums", "absorb": "product_ids"}
    terms = "horsepower + fuel + width + height + year + C(country)"
    fit = dz.fit(dz.Market(table, **options, characteristics=terms, nests="domestic,nesting_ids"))
    assert "Swap or drop `nests`" in failed(fit).loc["sense", "meaning"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"nests": "firm_ids"}, "likelihood takes no `nests`"),
        ({"absorb": "product_ids"}, "likelihood takes no `absorb`"),
        ({"price": "log"}, 'takes no price="log"'),
        ({"conduct": 2}, "from 0 .competition."),
        ({"demographics": "age"}, "Give `agents`"),
        ({"estimator": "moments"}, "Give `instruments`"),
        (MOMENTS | {"shocks": "student"}, 'needs estimator="likelihood"'),
        (MOMENTS | {"conduct": "estimate"}, "needs `supply_instruments`"),
        (MOMENTS | {"instruments": "log(prices)"}, "depends on the market's outcome"),
        (MOMENTS | {"nests": "product_ids"}, "holds more than one product"),
        (
            MOMENTS | {"characteristics": "firm_ids", "absorb": "product_ids"},
            "leaves no variation in",
        ),
        (MOMENTS | {"clusters": "firm_ids"}, "only 5 clusters"),
    ],
)
def test_options_that_cannot_work_are_refused(cost_plus, options, words):
    with pytest.raises(dz.DataError, match=words):
        dz.Market(cost_plus, **options)


def test_unused_columns_get_a_note_and_check_shows_the_outside_share(cost_plus, tmp_path):
    columns = ["nesting_ids", "clustering_ids", "demand_instruments0", "supply_instruments0"]
    cost_plus.assign(**dict.fromkeys(columns, 1)).to_csv(tmp_path / "p.csv", index=False)
    said = run("check", "market", tmp_path / "p.csv").stdout
    assert all(column.rstrip("0") in said for column in columns)
    outside = 1 - cost_plus.groupby("market_ids")["shares"].sum()
    assert f"Outside share: {100 * outside.min():.3g}% to" in said
    assert "still assumes Bertrand" in dz.Market(cost_plus, costs=None).warnings[0]


@pytest.mark.parametrize("options", [MOMENTS, {"conduct": 0.5}, {"shocks": "student"}])
def test_a_program_without_an_options_branch_is_refused(cost_plus, options):
    names = {}
    exec((Path(__file__).parents[1] / "released/programs/market.py").read_text("utf-8"), names)
    with pytest.raises(dz.DataError, match="would ignore"):
        dz.Market(cost_plus, **options, program=names["market"])


def test_an_edit_to_the_moments_reaches_the_elasticities(cost_plus, x64):
    term = "mean_utility - data.rows(arrays.characteristics @ taste_mean"
    program = edited(dz.Market, term, f"{term} - 0.2 * arrays.prices**2")
    economics = dz.Market(cost_plus, **MOMENTS, program=program).economics
    draws = draws_at({"price_taste": 1.0, "taste_mean": [0.0, 1.0]})
    prices, shares = cost_plus[["prices", "shares"]][:10].to_numpy().T
    ours = economics.own_elasticities(draws, [0])["mean"]
    np.testing.assert_allclose(ours, -(1 + 0.4 * prices) * prices * (1 - shares))
    for question in (economics.costs, lambda draws: economics.counterfactual(draws, tax=0.1)):
        with pytest.raises(dz.DataError, match="price term alone"):
            question(draws)
