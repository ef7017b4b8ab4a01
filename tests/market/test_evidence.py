"""Margins, diversion and figures from surveys, against answers worked out in NumPy."""

import numpy as np
import pandas as pd
import pytest
from checks import Z, assert_same_posterior, run
from market.markets import OPTIONS, SIZES, TABLES, VALUES, changed_program
from scipy.optimize import fsolve

import demandzoo as dz
from benchmarks import mergers
from demandzoo.models.common.programs import log_joint, trace_at
from demandzoo.models.market.checks.evidence import conflicts

long = pytest.mark.long
CASE = mergers.one_market(0)
COLUMNS = ["kind", "products", "other", "value", "sd"]
ROWS = pd.DataFrame(
    [
        ("share", "product_ids == 'p2'", "income > 10", 0.1, 0.05),
        ("margin", "firm_ids == 1", None, 0.3, 0.05),
        ("diversion", "firm_ids == 1", "firm_ids in (2, 3)", 0.2, 0.05),
        ("second_choice", "firm_ids == 1", "outside", 0.7, 0.05),
        ("elasticity", "market_ids == 2", None, -2, 0.5),
        ("buyer_mean", "x > 0", "income", 10, 0.5),
        ("Second choice", "firm_ids == 1", "firm_ids == 2", 0.1, 0.05),
        ("diversion", "firm_ids == 4", "outside", 0.7, 0.05),
    ],
    columns=COLUMNS,
)


def by_hand(model):
    """ROWS' figures, from finite differences of a mixed logit."""
    table = TABLES["products"]
    market = table["market_ids"].to_numpy() - 1
    firm = table["firm_ids"].to_numpy()
    prices = table["prices"].to_numpy()
    income = model.data.arrays.income[market].T
    liking = VALUES["taste_sd"] * model.data.arrays.nodes[market, :, 0].T * table["x"].to_numpy()
    together = np.equal.outer(market, market)

    def buyers(delta, prices, sold=1):
        odds = sold * np.exp(delta + liking - VALUES["price_taste"] * prices / income)
        return odds / (1 + odds @ together) * SIZES.to_numpy() / 6

    sales = (table["shares"] * SIZES).to_numpy()
    delta = fsolve(lambda x: np.log(buyers(x, prices).sum(0) / sales), np.ones(9), xtol=1e-13)

    def response(chosen):
        up, down = (buyers(delta, prices * np.exp(h * chosen)).sum(0) for h in (1e-5, -1e-5))
        return (up - down) / 2e-5

    own = firm == 1
    slopes = np.array([response(one) for one in np.eye(9)]) / prices[:, None]
    markups = -np.linalg.solve(slopes * np.equal.outer(firm, firm), sales)
    gained = buyers(delta, prices, ~own).sum(0) - sales
    bought = buyers(delta, prices)
    rich = income[:, 1] > 10
    liked = table["x"].to_numpy() > 0
    return [
        bought[rich, 1].sum() / (100 * rich.mean()),
        markups * sales @ own / (prices * sales @ own),
        -response(own) @ np.isin(firm, (2, 3)) / (response(own) @ own),
        -gained.sum() / (sales @ own),
        response(market == 1) @ (market == 1) / (sales @ (market == 1)),
        (bought * income).sum(0) @ liked / (sales @ liked),
        gained @ (firm == 2) / (sales @ own),
        response(firm == 4).sum() / (response(firm == 4) @ (firm == 4)),
    ]


@pytest.mark.parametrize("estimator", ["likelihood", "moments"])
def test_every_kind_of_figure_is_pooled_by_size_and_enters_the_density(estimator, x64):
    products = TABLES["products"].assign(market_size=SIZES)
    options = OPTIONS | {"estimator": estimator}
    model = dz.Market(products, TABLES["agents"], **options, evidence=ROWS)
    trace = trace_at(model.program, model.data, VALUES)
    expected = by_hand(model)
    np.testing.assert_allclose(trace["fitted_evidence"]["value"], expected, rtol=1e-6)
    without = log_joint({name: site for name, site in trace.items() if name != "evidence"})
    errors = ((ROWS["value"] - expected) / ROWS["sd"]) ** 2 + np.log(2 * np.pi * ROWS["sd"] ** 2)
    assert log_joint(trace) - without == pytest.approx(-errors.sum() / 2, rel=1e-5)


def test_a_row_about_one_market_of_several_reads_that_market(x64):
    model = dz.Market(**TABLES, **OPTIONS, evidence=ROWS.iloc[[4]])
    figure = trace_at(model.program, model.data, VALUES)["fitted_evidence"]["value"]
    assert figure.item() == pytest.approx(by_hand(model)[4], rel=1e-6)


@pytest.fixture(scope="module")
def case_fit():
    return dz.fit(CASE.model())


def test_one_market_has_the_posterior_that_quadrature_gives(case_fit):
    alphas = np.linspace(0.02, 3, 150)
    nestings = np.linspace(0.005, 0.995, 100)
    figures = np.array(
        [[mergers.figures_at(CASE.products, a, n) for n in nestings] for a in alphas]
    )
    errors = (figures - CASE.evidence["value"].to_numpy()) / CASE.evidence["sd"].to_numpy()
    prior = (alphas[:, None] / (10 * case_fit.model.data.typical.price_taste)) ** 2
    mass = np.exp(-((errors**2).sum(-1) + prior) / 2)
    expected = [alphas @ mass.sum(1) / mass.sum(), nestings @ mass.sum(0) / mass.sum()]
    summary = case_fit.summary()
    assert case_fit.converged
    assert list(summary.index) == ["taste_mean[price]", "nesting[nest]"]
    assert ((summary["mean"] - expected).abs() < Z * summary["mcse"]).all()
    assert case_fit.checks()["passed"].all()


def test_a_saved_case_answers_for_its_merger(case_fit, tmp_path):
    case_fit.save(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "rests on the evidence alone" in page
    assert "could not be made" not in page
    saved = dz.load(tmp_path)
    rise = saved.counterfactual(merge=[1, 2]).by_firm.loc["price_change_percent", "1"]
    assert abs(rise["mean"] - CASE.price_rise) < Z * rise["sd"] < CASE.price_rise
    with pytest.raises(dz.DataError, match="evidence alone does not give"):
        saved.counterfactual(characteristics={"0:nest": 1})


@long
def test_evidence_is_checked_against_instruments():
    table = mergers.with_conduct(0, seed=0, count=30)
    options = {key: mergers.SUPPLY[key] for key in ("estimator", "characteristics", "nests")}
    options["instruments"] = "w + sums + I(x**2)"
    margin = mergers.figures_at(table[:12], mergers.ALPHA, mergers.NESTING)[0]
    row = ("margin", "firm_ids == 1 and market_ids == 0", None)
    fits = [
        dz.fit(
            dz.Market(table, **options, evidence=pd.DataFrame([(*row, x, 0.01)], columns=COLUMNS))
        )
        for x in (margin, 2 * margin)
    ]
    assert fits[0].checks()["passed"].all()
    assert not fits[1].checks().loc["evidence", "passed"]
    assert fits[1].checks()["passed"].notna().all()


def test_a_wrong_margin_is_named():
    wrong = CASE.evidence.assign(value=CASE.evidence["value"] + [0, 0.2, 0, 0])
    check = dz.fit(CASE.model(evidence=wrong)).checks().loc["evidence"]
    assert not check["passed"]
    assert [row for row in range(4) if f"on row {row}" in check["meaning"]] == [1]


def test_a_conflict_is_measured_as_if_the_row_were_left_out():
    """Five measurements of one normal mean, under a flat prior."""
    value = np.array([0.1, -0.2, 6.0, 0.3, -0.1])
    normals = np.random.default_rng(0).normal(size=(1000, 1))
    draws = value.mean() + (normals - normals.mean()) / normals.std(ddof=1) / 5**0.5
    (found,), _ = conflicts(np.tile(draws, 5), value, np.ones(5))
    assert found == pytest.approx((2, 5.975 / 1.25**0.5, 0.025))


@long
def test_what_the_evidence_leaves_at_its_prior_is_named():
    check = dz.fit(CASE.model(evidence=CASE.evidence[3:])).checks().loc["identification"]
    assert not check["passed"]
    assert "leaves taste_mean[price] close" in check["meaning"]
    fit = dz.fit(CASE.model(evidence=CASE.evidence[:1]))
    assert fit.converged
    assert "leaves nesting[nest] close" in fit.checks().loc["identification", "meaning"]


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("markup,all,,0.3,0.1", r"'kind', line 3 \(markup\): this is not a known kind"),
        ("margin,firm_ids == 9,,0.3,0.1", "'products', line 3 .*no row matches"),
        ("margin,,,0.3,0.1", "'products', line 3: it picks no product"),
        ("margin,brand == 1,,0.3,0.1", "'products', line 3 .*'brand', which is no column"),
        ("margin,all,,0.3,0", r"'sd', line 3 .*not positive"),
        ("margin,all,,0.3,", "'sd', line 3: the value is missing"),
        ("margin,all,,35,2", "'value', line 3 .*0.35 for 35%"),
        ("elasticity,all,,2,1", "'value', line 3 .*a negative number"),
        ("margin,all,outside,0.3,0.1", "'other', line 3 .*Leave it empty"),
        ("diversion,firm_ids == 1,,0.3,0.1", "'other', line 3: diversion needs this"),
        ("diversion,firm_ids == 1,all,0.3,0.1", "'other', line 3 .*some of `products` too"),
        ("diversion,market_ids == 1,market_ids == 2,0.3,0.1", "'other', line 3 .*no market that"),
        ("buyer_mean,all,age,40,1", "'other', line 3 .*no column 'age'"),
        ("share,market_ids == 1,market_ids == 2,0.1,1", "'other', line 3 .*no such agent"),
    ],
)
def test_a_bad_row_is_refused_by_its_line(row, words, tmp_path):
    path = tmp_path / "evidence.csv"
    path.write_text(f"{','.join(COLUMNS)}\nmargin,all,,0.3,0.1\n{row}\n", encoding="utf-8")
    with pytest.raises(dz.DataError, match=words):
        dz.Market(**TABLES, **OPTIONS, evidence=path)


def test_what_would_ignore_the_evidence_is_refused():
    deaf = changed_program({"    weigh_evidence(mean_utility, tastes, data)\n": ""})
    with pytest.raises(dz.DataError, match="would ignore `evidence`"):
        CASE.model(program=deaf)
    with pytest.raises(dz.DataError, match="needs a margin"):
        CASE.model(evidence=CASE.evidence[3:], conduct="estimate")
    with pytest.raises(dz.DataError, match="`conduct` or `evidence`"):
        dz.fit(dz.Market(**TABLES, **OPTIONS, evidence=ROWS), sampler="gibbs")


def test_the_command_line_describes_the_evidence(tmp_path):
    CASE.products.to_csv(tmp_path / "products.csv", index=False)
    CASE.evidence.to_csv(tmp_path / "evidence.csv", index=False)
    options = ["--estimator", "moments", "--evidence", tmp_path / "evidence.csv"]
    said = run("check", "market", tmp_path / "products.csv", *options)
    assert "Evidence: margin (3), diversion (1)." in said.output


@long
def test_evidence_under_the_likelihood_has_one_posterior_for_two_samplers():
    made = dz.simulate("many-markets", markets=4)
    row = pd.DataFrame([("margin", "all", None, 0.33, 0.02)], columns=COLUMNS)
    model = dz.Market(**made.tables, **made.options, evidence=row)
    fit = dz.fit(model)
    assert fit.run["sampler"]["name"] == "independence"
    assert fit.checks()["passed"].notna().all()
    assert_same_posterior(fit, dz.fit(model, sampler="nuts", seed=1, checks=False))


@long
def test_intervals_for_a_merger_cover():
    covered = []
    alarms = 0
    for seed in range(40):
        case = mergers.one_market(seed)
        fit = dz.fit(case.model(), seed=seed, progress=False)
        assert fit.converged
        alarms += not fit.checks()["passed"].all()
        rise = fit.counterfactual(merge=[1, 2]).by_firm.loc["price_change_percent", "1"]
        covered.append(rise["q2.5"] < case.price_rise < rise["q97.5"])
    print(f"{sum(covered)} of 40 covered, with {alarms} alarms")
    assert np.mean(covered) >= 0.85
    assert alarms <= 4
