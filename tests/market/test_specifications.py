"""Nests, demographics, log prices and conduct, against pyblp or brute force."""

import jax
import numpy as np
import pandas as pd
import pyblp
import pytest
from checks import assert_mean
from market.markets import draws_at
from numpyro import handlers
from scipy.optimize import minimize
from small_models import market

import demandzoo as dz
from demandzoo.models.market.inputs.instruments import built_from

pytestmark = pytest.mark.usefixtures("x64")
pyblp.options.verbose = False
PRODUCTS = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION)[: 24 * 3]
AGENTS = pd.read_csv(pyblp.data.NEVO_AGENTS_LOCATION)[: 20 * 3]
FIRST = PRODUCTS["market_ids"][0]
long = pytest.mark.long


def same(ours, expected):
    np.testing.assert_allclose(ours["mean"], np.ravel(expected), rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize(
    ("nested", "random", "conduct"),
    [(True, False, 0.4), (True, True, 0), pytest.param(False, True, 0, marks=long)],
)
def test_elasticities_costs_and_mergers_agree_with_pyblp(nested, random, conduct):
    options = {"estimator": "moments", "absorb": "product_ids", "conduct": conduct}
    values, given = {"price_taste": 40.0}, {"beta": [-40.0]}
    formulas, rest, products = [pyblp.Formulation("0 + prices")], [], PRODUCTS
    if nested:
        options["nests"], values["nesting"], given["rho"] = "mushy", [0.6], 0.6
        products = PRODUCTS.assign(nesting_ids=PRODUCTS["mushy"])
    if random:
        options |= {"agents": AGENTS, "random": "0 + prices + sugar"}
        options |= {"demographics": "income + age", "interactions": "prices:income, sugar:age"}
        values |= {"taste_sd": [3.0, 0.05], "taste_shift": [4.0, -0.1]}
        formulas.append(pyblp.Formulation("0 + prices + sugar"))
        rest = [pyblp.Formulation("0 + income + age"), AGENTS]
        given |= {"sigma": np.diag([3, 0.05]), "pi": np.diag([4, -0.1])}
    problem = pyblp.Problem(formulas, products, *rest)
    theirs = problem.solve(**given, method="1s", optimization=pyblp.Optimization("return"))
    economics, draws = dz.Market(PRODUCTS, **options).economics, draws_at(values)

    def owners(firms):
        def weight(one, other):
            return 1 if one == other else conduct

        return pyblp.build_ownership(PRODUCTS.assign(firm_ids=firms), weight)

    costs = theirs.compute_costs(ownership=owners(PRODUCTS["firm_ids"]))
    same(economics.costs(draws), costs)
    same(economics.consumer_surplus(draws), theirs.compute_consumer_surpluses())
    same(economics.elasticities(draws, [FIRST]), theirs.compute_elasticities(market_id=FIRST))
    merged = owners(PRODUCTS["firm_ids"].replace(2, 1))
    prices = theirs.compute_prices(ownership=merged, costs=costs)
    result = economics.counterfactual(draws, merge=[1, 2])
    assert result.failed_share == 0
    same(result.by_product.loc["price_after"], prices)
    same(result.by_product.loc["share_after"], theirs.compute_shares(prices))
    same(result.by_product.loc["share_before"], PRODUCTS["shares"])
    saving = 1 - theirs.compute_costs(ownership=merged) / costs
    saving = np.where(costs > 0, saving, np.nan)[PRODUCTS["firm_ids"] <= 2]
    same(result.offsetting_savings, saving)


def test_built_instruments_agree_with_pyblp():
    cars = pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION)[:400]
    listed = dz.Market(cars, estimator="moments").inputs.products
    formula, terms = pyblp.Formulation("0 + hpwt"), {"hpwt": cars["hpwt"].to_numpy()}
    for kind, build, name in (
        ("differentiation", pyblp.build_differentiation_instruments, "others near in hpwt in the"),
        ("sums", pyblp.build_blp_instruments, "hpwt of others in the"),
    ):
        ours, theirs = built_from([kind], listed, terms, []), build(formula, cars)
        np.testing.assert_allclose(ours[f"{name} firm"], theirs[:, 0], atol=1e-9)
        np.testing.assert_allclose(ours[f"{name} market"], theirs.sum(1), atol=1e-9)


class Spending:
    """Two levels of nests under constant expenditure, written out for one market."""

    ALPHA, OUTER, INNER, SUGAR = 2.5, 0.3, 0.55, 0.04

    def __init__(self):
        self.table = table = PRODUCTS.assign(sweet=PRODUCTS["sugar"] > 8)
        self.first = first = table[:24]
        self.prices, shares = first["prices"].to_numpy(), first["shares"]
        nest = shares.groupby(first["mushy"]).transform("sum")
        subnest = shares.groupby([first["mushy"], first["sweet"]]).transform("sum")
        within = self.INNER * np.log(shares / subnest) + self.OUTER * np.log(subnest / nest)
        odds = np.log(shares / (1 - shares.sum()))
        self.quality = (odds - within + self.ALPHA * np.log(self.prices)).to_numpy()

    def quantities(self, prices, better=0):
        first, utility = self.first, self.quality + better - self.ALPHA * np.log(prices)
        part = pd.Series(np.exp(utility / (1 - self.INNER)))
        subnest = part.groupby([first["mushy"], first["sweet"]]).transform("sum")
        pull = part / subnest * subnest ** ((1 - self.INNER) / (1 - self.OUTER))
        nest = pull.groupby(first["mushy"]).transform("sum")
        weight = pull / nest * nest ** (1 - self.OUTER)
        return (weight / (1 + weight.sum())).to_numpy() / prices


@pytest.fixture(scope="module", params=[False, pytest.param(True, marks=long)])
def spending(request):
    """With agents who hardly differ, shares are inverted by iteration and not in closed form."""
    truth = Spending()
    values = {"price_taste": truth.ALPHA, "nesting": [truth.OUTER, truth.INNER]}
    values["taste_mean"] = [0, truth.SUGAR]
    options = {"estimator": "moments", "price": "log", "nests": "mushy,sweet"}
    if request.param:
        options, values["taste_sd"] = options | {"random": "0 + sugar", "consumers": 4}, [1e-12]
    model = dz.Market(truth.table, characteristics="sugar", **options)
    return truth, model.economics, draws_at(values)


def test_elasticities_of_quantity_under_two_levels_and_log_prices(spending):
    truth, economics, draws = spending
    moved = [
        np.log(
            truth.quantities(truth.prices * np.exp(x)) / truth.quantities(truth.prices / np.exp(x))
        )
        for x in 1e-5 * np.eye(24)
    ]
    ours = economics.elasticities(draws, [FIRST])["mean"]
    np.testing.assert_allclose(ours, np.transpose(moved).ravel() / 2e-5, atol=1e-6)


def test_merged_firms_cannot_do_better_than_their_new_prices(spending):
    truth, economics, draws = spending
    costs = economics.costs(draws, [FIRST])["mean"].to_numpy()
    result = economics.counterfactual(draws, merge=[1, 2], markets=[FIRST])
    new, own = result.by_product["mean"]["price_after"].to_numpy(), truth.first["firm_ids"] <= 2

    def loss(log_prices):
        prices = new.copy()
        prices[own] = np.exp(log_prices)
        return -((prices - costs) * truth.quantities(prices))[own].sum()

    best = minimize(loss, np.log(truth.prices[own]), method="BFGS", options={"gtol": 1e-9})
    assert loss(np.log(new[own])) <= best.fun + 1e-12
    assert result.by_product["mean"]["profit_after"].to_numpy()[own].sum() == pytest.approx(
        -best.fun
    )

    saving = economics.offsetting_savings(draws, [1, 2], [FIRST])["mean"].droplevel("market")
    offset = economics.counterfactual(
        draws, merge=[1, 2], cost_change=(-saving).to_dict(), markets=[FIRST]
    )
    np.testing.assert_allclose(offset.by_product["mean"]["price_change"], 0, atol=1e-9)


def test_prices_and_characteristics_are_set_and_nests_withdrawn(spending):
    truth, economics, draws = spending
    one, sugar, mushy = truth.first.loc[0, ["product_ids", "sugar", "mushy"]]
    is_one, own = np.arange(24) == 0, (truth.first["firm_ids"] == 1).to_numpy()

    def after(**change):
        table = economics.counterfactual(draws, markets=[FIRST], **change).by_product["mean"]
        return table["price_after"].to_numpy(), table["share_after"].to_numpy()

    prices, shares = after(price_change={one: 0.1}, reprice="none")
    np.testing.assert_allclose(prices, truth.prices * (1 + 0.1 * is_one))
    np.testing.assert_allclose(shares, truth.quantities(prices) * prices)
    for reprice, moving in (("own", own), ("all", own | True)):
        prices, _ = after(prices={one: 0.2}, reprice=reprice)
        assert prices[0] == 0.2
        np.testing.assert_array_equal(prices != truth.prices, moving)

    prices, shares = after(characteristics=f"{one}:sugar={sugar + 5}")
    assert prices[0] != truth.prices[0]
    np.testing.assert_allclose(shares, truth.quantities(prices, 5 * truth.SUGAR * is_one) * prices)

    gone = (truth.first["mushy"] == mushy).to_numpy()
    prices, shares = after(remove_nests=[mushy])
    prices = np.where(gone, 1, prices)
    np.testing.assert_allclose(shares, truth.quantities(prices, -60 * gone) * prices, atol=1e-12)


def test_each_product_has_a_student_shock_of_its_own():
    """Rows that shared one random scale would be large together."""
    model = market(1, shocks="student")
    program = handlers.substitute(model.program, {"shock_freedom": 2.0})
    law = handlers.trace(handlers.seed(program, 0)).get_trace(model.definition.blank)["shocks"][
        "fn"
    ]
    draws = jax.vmap(law.sample)(jax.random.split(jax.random.key(0), 4000))
    sizes = np.abs(draws - law.base_dist.loc[None])[..., 0]
    large = sizes > np.median(sizes)
    assert_mean(large[:, 0] == large[:, 1], 0.5)
