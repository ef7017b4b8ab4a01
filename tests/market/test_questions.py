import numpy as np
import pandas as pd
import pytest
from checks import Z
from market.markets import OPTIONS, SIZES, TABLES, VALUES, draws_at, model_with

import demandzoo as dz

FEW = {"markets": [1], "draws": 20}


def test_no_change_returns_the_observed_prices(many_fit):
    table = many_fit.counterfactual(tax=0.0, **FEW).by_product
    np.testing.assert_allclose(table.loc[["price_change", "share_change"]], 0, atol=1e-9)


def test_a_merger_raises_prices_and_held_prices_stay(many, many_fit):
    first = many.products.query("market_ids == 1").set_index("product_ids")
    firms, held = first["firm_ids"].unique()[:2], first.index[0]
    result = many_fit.counterfactual(merge=firms, hold=[held], **FEW)
    rise = result.by_product.loc["price_change", "1"]["q2.5"]
    assert rise[held] == 0
    assert (rise.drop(held) > 0).all()
    assert result.total.loc["consumer_surplus_change", "q97.5"] < 0
    for table in (result.total, result.by_firm, many_fit.markups(**FEW)):
        np.testing.assert_allclose(dz.draws(table).mean(), table["mean"], atol=1e-12)
    owners = dict.fromkeys(first.index[first["firm_ids"].isin(firms)], "new")
    same = many_fit.counterfactual(owners=owners, hold=[held], **FEW)
    pd.testing.assert_frame_equal(same.by_product, result.by_product, atol=1e-9)


def test_a_tax_rate_is_a_cost_change_that_sellers_do_not_keep(many_fit):
    taxed, dearer = (
        many_fit.counterfactual(**{k: 0.2}, **FEW) for k in ("tax_rate", "cost_change")
    )
    np.testing.assert_allclose(
        taxed.by_product.loc["price_after"], dearer.by_product.loc["price_after"], atol=1e-9
    )
    profits = [each.by_market.loc["profit_after", "mean"].item() for each in (taxed, dearer)]
    assert profits[1] == pytest.approx(1.2 * profits[0])
    assert taxed.total.loc["tax_revenue", "mean"] > 0 == dearer.total.loc["tax_revenue", "mean"]


def test_products_enter_and_leave(many, many_fit):
    old = many.products.iloc[:1]
    new = old.drop(columns=["prices", "shares"]).assign(product_ids="new", firm_ids=99)
    entry = many_fit.counterfactual(add=new, **FEW)
    assert entry.by_product.loc[("share_before", "1", "new"), "mean"] == 0
    assert entry.by_product.loc[("share_after", "1", "new"), "q2.5"] > 0
    assert entry.total.loc["consumer_surplus_change", "q2.5"] > 0
    gone = many_fit.counterfactual(remove=old["product_ids"], **FEW)
    assert gone.by_product.loc[("share_after", "1", old["product_ids"].item()), "mean"] == 0
    assert gone.total.loc["consumer_surplus_change", "q97.5"] < 0


def test_draws_without_an_equilibrium_are_counted(many_fit, x64):
    draws = {name: x[:4].copy() for name, x in many_fit._draws().items()}
    draws["price_taste"][0] = -5  # profit then rises without limit
    result = many_fit.model.economics.counterfactual(draws, tax=0.1, markets=[1])
    assert result.failed_share == 0.25
    assert "1 of 4 draws are left out" in result.warnings[0]


@pytest.mark.long
def test_a_saved_fit_predicts_new_markets(many_fit, tmp_path):
    many_fit.save(tmp_path)
    new = dz.simulate("many-markets", seed=1, markets=20)
    tables = [
        table.assign(market_ids=table["market_ids"] + 100) for table in (new.products, new.agents)
    ]
    shuffled = tables[0].sample(frac=1, random_state=0)
    predicted = dz.load(tmp_path).predict(shuffled, tables[1], draws=400)
    priced = many_fit.predict(shuffled.drop(columns="prices"), tables[1], draws=400)
    for column, low, high in (
        ("shares", predicted["q2.5"], predicted["q97.5"]),
        ("prices", priced["price_q2.5"], priced["price_q97.5"]),
    ):
        inside = shuffled[column].between(low.to_numpy(), high.to_numpy())
        assert abs(inside.mean() - 0.95) < Z * np.sqrt(0.95 * 0.05 / len(inside))
    with pytest.raises(dz.DataError, match="needs incomes for market 1"):
        many_fit.predict(shuffled)
    assert 0.3 < many_fit.predictive_check(draws=50)["p_value"].mean() < 0.7


@pytest.mark.parametrize(
    "options", [{}, {"merge": "1"}, {"merge": "1,77"}, {"tax": "zz=1"}, {"tax": 1, "markets": "0"}]
)
def test_bad_scenarios_are_refused(many_fit, options):
    with pytest.raises(dz.DataError):
        many_fit.counterfactual(**options)


@pytest.mark.parametrize(
    ("products", "agents", "options", "message"),
    [
        ("shares = shares + 0.2 * (market_ids == 3)", None, {}, "add to one or more in market 3"),
        ("shares = shares * (index != 0)", None, {}, "not positive in market 1. Give `sales`"),
        ("firm_ids = firm_ids.where(market_ids != 2)", None, {}, "firm id is missing in market 2"),
        (None, "market_ids = market_ids + 99 * (market_ids == 5)", {}, "no agents in market 5"),
        (
            "prices = prices + 900 * (index == 0)",
            None,
            {"price": "log-income"},
            "afford the product in market 1",
        ),
        (
            None,
            "weights = 1 / 64 / (1 + 99 * (market_ids == 4))",
            {},
            "inversion fails in market 4",
        ),
        (None, None, {"firm_ids": "owner"}, "no column 'owner'"),
        (None, None, {"characteristics": "x1 + log(prices)"}, "depends on the market's outcome"),
        (None, None, {"random": "x1"}, "no column 'nodes1'"),
        (None, None, {"nodes": "latent"}, "needs `sales`"),
    ],
)
def test_bad_input_names_the_market(many, products, agents, options, message):
    tables = [
        table.eval(change) if change else table
        for table, change in ((many.products, products), (many.agents, agents))
    ]
    with pytest.raises(dz.DataError, match=message):
        dz.Market(*tables, **many.options | options)


@pytest.mark.parametrize(
    "kind", ["shares", "shares and sizes", pytest.param("sales", marks=pytest.mark.long)]
)
def test_totals_and_gains_weigh_markets_by_their_size(kind, x64):
    model, draws = model_with({}, kind == "sales"), draws_at(VALUES)
    weights = {"shares": [0.5, 0.5], "shares and sizes": [0.25, 0.75], "sales": [100, 300]}[kind]
    if kind == "shares and sizes":
        model = dz.Market(TABLES["products"].assign(market_size=SIZES), TABLES["agents"], **OPTIONS)
    if kind == "sales":
        draws |= draws_at({"mean_utility": np.linspace(2, 3, 9)})
    result = model.economics.counterfactual(draws, tax=0.1)
    total, gains = result.total["mean"], result.gains
    for name in total.index:
        assert total[name] == pytest.approx(result.by_market["mean"][name] @ np.array(weights))
    assert gains["Consumers"] == pytest.approx(total["consumer_surplus_change"])
    assert gains.drop("Consumers").sum() == pytest.approx(total["profit_change"])
    assert ("each potential consumer" in gains.name) == (kind != "sales")


@pytest.mark.parametrize("shift", [0, 10])
def test_a_markets_prediction_does_not_depend_on_its_place_in_the_table(shift, x64):
    products, agents = (t.assign(market_ids=t["market_ids"] + shift) for t in TABLES.values())
    predict, draws = model_with({}).economics.predict, draws_at(VALUES, 4)
    both, second = predict(draws, products, agents), predict(draws, products[5:], agents)
    pd.testing.assert_frame_equal(second, both[5:])


@pytest.mark.filterwarnings("error::pandas.errors.PerformanceWarning")
def test_wide_tables_raise_no_performance_warning(x64):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(132, 110))).add_prefix("x")
    terms = " + ".join(table.columns)
    table = table.assign(market_ids=np.arange(132) // 12, firm_ids=np.arange(132) % 3)
    model = dz.Market(table.assign(prices=rng.uniform(2, 3, 132), shares=0.02), costs=terms)
    values = VALUES | {"price_taste": 2.0, "taste_mean": np.ones(1), "cost_effect": np.zeros(111)}
    assert model.economics.counterfactual(draws_at(values), tax=0.1).failed_share == 0
