"""What a merger case reports, at known parameters, against answers worked out in NumPy."""

import numpy as np
import pandas as pd
import pytest
from market.markets import OPTIONS, TABLES, VALUES, draws_at, model_with

import demandzoo as dz
from benchmarks import mergers, peers
from benchmarks.mergers import FIRM
from demandzoo.models.tables.ids import names_in, pairs_in

pytestmark = pytest.mark.usefixtures("x64")
CASE = mergers.one_market(0)
MODEL = CASE.model()
PRICES = CASE.products["prices"].to_numpy()
SHARES = CASE.products["shares"].to_numpy()
MERGED = np.maximum(FIRM, 2)


def ask(alpha=mergers.ALPHA, **change):
    values = {"price_taste": np.float64(alpha), "nesting": np.array([mergers.NESTING])}
    return MODEL.economics.counterfactual(draws_at(values), **change)


def assert_prices(result, costs, weights):
    expected = mergers.bertrand(CASE.quality, costs, weights)
    np.testing.assert_allclose(result.by_product.loc["price_after", "mean"], expected, rtol=1e-7)


def test_a_merger_has_its_screens_on_one_page(tmp_path):
    result = ask(merge=[1, 2])
    first, second = 100 * np.bincount(FIRM, SHARES)[1:3] / SHARES.sum()
    pro_forma = result.by_market.loc["concentration_change_pro_forma", "mean"].item()
    assert pro_forma == pytest.approx(2 * first * second)
    slopes = mergers.slopes_at(SHARES)
    partners = mergers.weights_of(MERGED) - mergers.weights_of(FIRM)
    diverted = -(partners * slopes) @ (PRICES - CASE.costs) / np.diag(slopes)
    np.testing.assert_allclose(result.guppi["mean"], (diverted / PRICES)[:4], rtol=1e-7)
    of_firm = 100 * (diverted * SHARES)[:2].sum() / (PRICES * SHARES)[:2].sum()
    assert result.by_firm.loc[("guppi_percent", "1"), "mean"] == pytest.approx(of_firm)
    result.save(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"HHI changes by +{pro_forma:,.0f} at today" in page
    assert "GUPPI" in page
    ask(tax=0.1).save(tmp_path)
    assert not (tmp_path / "guppi.csv").exists()


def test_efficiencies_are_savings_by_firm():
    weights = mergers.weights_of(MERGED)
    one = ask(merge=[1, 2], efficiencies="2=0.05")
    assert_prices(one, CASE.costs * (1 - 0.05 * (FIRM == 2)), weights)
    both = ask(merge=[1, 2], efficiencies=0.05)
    assert_prices(both, CASE.costs * (1 - 0.05 * (FIRM <= 2)), weights)
    for saving in (5, -0.05):
        with pytest.raises(dz.DataError, match="for a saving of 5%"):
            ask(efficiencies={1: saving})


def test_conduct_changes_after_the_merger_and_costs_do_not():
    result = ask(merge=[1, 2], conduct=0.4)
    assert_prices(result, CASE.costs, mergers.weights_of(MERGED, 0.4))
    assert "modified HHI" in result.basis
    with pytest.raises(dz.DataError, match="from 0"):
        ask(conduct="estimate")


@pytest.mark.parametrize("firm", [1, 2])
def test_a_product_given_to_either_merging_firm_stays_with_them(firm):
    assert_prices(ask(merge=[1, 2], owners={3: firm}), CASE.costs, mergers.weights_of(MERGED))


def test_a_divested_product_is_shown_apart_with_its_buyer_and_saves_nothing():
    result = ask(merge=[1, 2], owners={3: 6}, efficiencies=0.1)
    owners = np.where(np.arange(12) == 3, 6, MERGED)
    assert_prices(result, CASE.costs * (1 - 0.1 * (owners == 2)), mergers.weights_of(owners))
    rises = 100 * result.by_product.loc["price_change", "mean"].to_numpy() / PRICES
    by_firm = result.by_firm.loc["price_change_percent", "mean"]
    assert list(by_firm[["2", "2 to 6"]]) == pytest.approx(rises[2:4])
    assert "products that firm 6 buys from firm 2" in result.headline
    assert "Firm 2 to 6" in result.gains


def test_an_entrant_is_like_a_product_or_has_its_own_utility_and_cost():
    """A product that enters just as another leaves, and is its equal, changes no price."""
    new = {"market_ids": [0], "product_ids": ["new"], "firm_ids": [1]}
    own = {"nest": [0], "mean_utility": CASE.quality[:1], "cost": CASE.costs[:1]}
    for columns in ({"like": [0]}, own, {"like": [1]} | own):
        after = ask(add=pd.DataFrame(new | columns), remove=[0]).by_product.loc["price_after"]
        np.testing.assert_allclose(after["mean"][1:], np.roll(PRICES, -1), rtol=1e-7)
    for columns, words in (
        ({"nest": [0]}, "row 0: this needs a distribution for the shocks"),
        ({"like": [77]}, r"row 0 \(77\): its market has no such product"),
    ):
        with pytest.raises(dz.DataError, match=words):
            ask(add=pd.DataFrame(new | columns))


def test_an_entrant_with_other_characteristics_keeps_the_shocks_that_it_copies():
    ask = model_with({}).economics.counterfactual
    new = pd.DataFrame({"market_ids": [1], "product_ids": "new", "firm_ids": 1, "like": "p2"})
    entered = ask(draws_at(VALUES), add=new.assign(x=1.0), remove="p2", markets=[1])
    changed = ask(draws_at(VALUES), characteristics={"p2:x": 1.0}, markets=[1])
    np.testing.assert_allclose(entered.total, changed.total, atol=1e-9)


def test_a_saving_leaves_a_negative_cost_alone_and_no_saving_offsets_too_much():
    result = ask(alpha=0.2, merge=[1, 2], efficiencies=0.5)
    np.testing.assert_allclose(result.by_product, ask(alpha=0.2, merge=[1, 2]).by_product)
    assert any("is not positive" in line for line in result.warnings)
    for alpha in (0.2, 0.36):
        assert "No saving could" in ask(alpha=alpha, merge=[1, 2]).headline


def test_a_headline_with_no_equilibrium_says_so():
    result = ask(alpha=-1, merge=[1, 2])
    assert "no equilibrium was found" in result.headline
    assert "nan" not in result.headline
    assert not any("`random`" in line for line in result.warnings)


@pytest.mark.parametrize(
    "change",
    [
        {"cost_change": {"p2": -0.05}},
        {"owners": "p2=3"},
        {"remove": "p2"},
        {"prices": {"p2": 1.0}},
        {"tax": 0.1, "hold": ["p1", "p2"]},
    ],
)
def test_a_product_that_no_solved_market_sells_is_named(change):
    result = model_with({}).economics.counterfactual(draws_at(VALUES), **change, markets=[2])
    assert any("product p2, which is in none of the markets" in line for line in result.warnings)


def test_a_name_with_a_comma_goes_in_double_quotes():
    assert names_in('"Acme, Inc.", Beta') == ["Acme, Inc.", "Beta"]
    assert names_in('12",14", "big"') == ['12"', '14"', '"big"']
    assert names_in("") == [""]
    assert pairs_in('p1="Acme, Inc.","a,b"=2', "owners") == [("p1", "Acme, Inc."), ("a,b", "2")]
    products = CASE.products.assign(firm_ids=np.where(FIRM == 1, "Acme, Inc.", FIRM.astype(str)))
    model = dz.Market(products, estimator="moments", evidence=CASE.evidence[1:3])
    with pytest.raises(dz.DataError, match="double quotes round a name with a comma"):
        model.economics.counterfactual(draws_at({"price_taste": 1.0}), merge="Acme, Inc.,2")


def test_agents_that_surprise_get_a_note():
    agents = TABLES["agents"].assign(weights=0.15, age=40)
    notes = " ".join(dz.Market(TABLES["products"], agents).inputs.warnings)
    for words in ("add to 0.9", "changes this logit", "not used: age", '`price` is "log-income"'):
        assert words in notes
    assert not dz.Market(**TABLES, **OPTIONS).inputs.warnings


def test_the_car_specification_of_pyblp_needs_no_nodes_for_price():
    terms = peers.CAR_FORMULAS["random"]
    options = {"estimator": "moments", "price": "linear", "random": f"prices + {terms}"}
    by_income = {"demographics": "0 + I(1 / income)", "interactions": "price:I(1 / income)"}
    model = peers.cars(**options, **by_income)
    assert model.inputs.reader.names("random") == ["Intercept", *terms.split(" + ")]
    with pytest.raises(dz.DataError, match="whose sigma is zero"):
        peers.cars(**options)
