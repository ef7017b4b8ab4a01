"""At the same parameters, on the car data of Berry, Levinsohn and Pakes, against pyblp."""

import numpy as np
import pandas as pd
import pyblp
import pytest
from checks import run

import demandzoo as dz
from demandzoo.models.common.programs import trace_at

pytestmark = pytest.mark.usefixtures("x64")
pyblp.options.verbose = False
TERMS = "hpwt + air + mpd + space"
SIGMA = np.array([3.612, 4.628, 1.818, 1.050, 2.056])


@pytest.mark.parametrize("price", ["over-income", "linear"])
def test_shares_elasticities_costs_and_mergers_agree(price):
    products = pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION).query("market_ids in (1971, 1990)")
    agents = pd.read_csv(pyblp.data.BLP_AGENTS_LOCATION).query("market_ids in (1971, 1990)")
    if price == "linear":  # with a random taste for price
        random, alpha, sigma = "prices + hpwt", 0.5, np.array([1.0, 0.08, 2.0])
        formulas = pyblp.Formulation("1 + prices"), pyblp.Formulation(random)
        problem = pyblp.Problem(formulas, products, agent_data=agents)
        given = {"sigma": np.diag(sigma), "beta": [np.nan, -alpha]}
    else:
        random, alpha, sigma = TERMS, 43.501, SIGMA
        formulas = pyblp.Formulation("1"), pyblp.Formulation(f"1 + prices + {TERMS}")
        problem = pyblp.Problem(formulas, products, pyblp.Formulation("0 + I(1 / income)"), agents)
        given = {"sigma": np.diag(np.insert(sigma, 1, 0)), "pi": np.c_[[0, -alpha, 0, 0, 0, 0]]}
    theirs = problem.solve(**given, method="1s", optimization=pyblp.Optimization("return"))

    # pyblp counts a common price term as part of mean utility.
    delta = theirs.delta.ravel() + (price == "linear") * alpha * products["prices"].to_numpy()
    model = dz.Market(products, agents, random=random, price=price)
    values = {"price_taste": alpha, "taste_sd": sigma, "taste_mean": [0.0], "cost_effect": [0.0]}
    values |= {"demand_shock_sd": 1.0, "cost_shock_sd": 1.0}
    draws = {name: np.array([value, value]) for name, value in values.items()}

    def same(ours, expected):
        np.testing.assert_allclose(ours["mean"], np.ravel(expected), rtol=1e-6, atol=1e-12)

    costs, merged = theirs.compute_costs(), products["firm_ids"].replace(18, 19).to_numpy()
    same(model.economics.costs(draws), costs)
    # The sampler's own path, which works through the markets in groups of similar size.
    trace = trace_at(model.program, model.data, {name: x[0] for name, x in draws.items()})
    np.testing.assert_allclose(trace["mean_utility"]["value"], delta, rtol=1e-6)
    positive = costs.ravel() > 0
    np.testing.assert_allclose(
        np.exp(trace["implied"]["value"].log_cost)[positive], costs.ravel()[positive], rtol=1e-6
    )
    same(model.economics.markups(draws), theirs.compute_markups(costs=costs))
    same(model.economics.profits(draws), theirs.compute_profits(costs=costs))
    same(model.economics.concentration(draws), theirs.compute_hhi())
    same(model.economics.consumer_surplus(draws), theirs.compute_consumer_surpluses())
    same(
        model.economics.own_elasticities(draws),
        theirs.extract_diagonals(theirs.compute_elasticities()),
    )
    same(model.economics.elasticities(draws, [1971]), theirs.compute_elasticities(market_id=1971))
    same(
        model.economics.diversion_ratios(draws, [1971]),
        theirs.compute_diversion_ratios(market_id=1971),
    )
    result = model.economics.counterfactual(draws, merge=[18, 19])
    prices = theirs.compute_prices(firm_ids=merged, costs=costs)
    assert result.failed_share == 0
    same(result.by_product.loc["price_after"], prices)
    same(result.by_product.loc["share_after"], theirs.compute_shares(prices))
    same(result.by_product.loc["share_before"], products["shares"])


@pytest.mark.long
def test_the_cars_fit_from_the_command_line(tmp_path):
    result = run(
        *(
            "fit",
            "market",
            pyblp.data.BLP_PRODUCTS_LOCATION,
            "--agents",
            pyblp.data.BLP_AGENTS_LOCATION,
        ),
        *(
            "--characteristics",
            TERMS,
            "--random",
            TERMS,
            "--price",
            "over-income",
            "--out",
            tmp_path,
        ),
        *("--costs", "log(hpwt) + air + log(mpg) + log(space) + trend"),
    )
    assert result.exit_code == 0, result.output
    assert run("counterfactual", tmp_path, "--merge", "16,18", "--markets", 1990).exit_code == 0
