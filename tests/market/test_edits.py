"""Answers for edited programs, against what those programs say of other prices and shares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from market.markets import OF_QUESTIONS, TABLES, VALUES, changed_program, draws_at, model_with

import demandzoo as dz
from demandzoo.models.common.programs import trace_at
from demandzoo.models.market.inputs.data import padded

pytestmark = pytest.mark.usefixtures("x64")
long = pytest.mark.long
TOP = "    if data.instruments is not None:\n        return"
SUPPLY = "implied_by(mean_utility, tastes, data)"
TASTES = "tastes_of(price_taste, root, nodes, data)"
MEAN = "[arrays.characteristics @ taste_mean"
COST = "arrays.costs @ cost_effect"
OBSERVED = "[mean_utility, implied.log_cost]"
FIRMS = "data.arrays.firms"


def replaced(arrays):
    return f"data._replace(arrays=data.arrays._replace({arrays}))"


def at_top(data):
    return {TOP: f"    data = {data}\n{TOP}"}


def priced_by(firms):
    return {SUPPLY: f"implied_by(mean_utility, tastes, {replaced(f'firms={firms}')})"}


CARTEL = priced_by(f"jnp.ones_like({FIRMS}[..., :1])")
PAIR = priced_by(f"{FIRMS} @ jnp.eye(4)[jnp.array([0, 0, 2, 3])]")
EDITS = {  # each with the questions that it must refuse
    "cartel": (CARTEL, ""),
    "cartel in the data": (at_top(replaced(f"firms={FIRMS}.sum(2, keepdims=True)")), ""),
    "two firms collude": (PAIR, ""),
    "partial conduct": (
        priced_by(f"jnp.concatenate([0.8 * {FIRMS}, 0.6 + 0 * {FIRMS}[..., :1]], 2)"),
        "",
    ),
    "price term": (at_top('data._replace(price_term="log-income")'), ""),
    "incomes": (at_top(replaced("income=data.arrays.income / 2")), ""),
    "tastes": ({TASTES: f"{TASTES}\n    tastes = tastes._replace(price=3 * tastes.price)"}, ""),
    "market effects": ({MEAN: f'{MEAN} + numpyro.sample("by", dist.Normal().expand([2, 1]))'}, ""),
    "smaller shares": ({"mean_utilities(data.shares": "mean_utilities(data.shares / 2"}, None),
    "price in the mean": ({MEAN: f"{MEAN} - 0.4 * arrays.prices**2"}, "counterfactual"),
    "prices rescaled": (at_top(replaced("prices=2 * data.arrays.prices")), "costs counterfactual"),
    "misinformed firms": (
        {SUPPLY: "implied_by(mean_utility, tastes._replace(price=2 * tastes.price), data)"},
        "counterfactual",
    ),
    "returns to scale": (
        {COST: f"{COST} + (0 if data.shares is None else data.shares)"},
        "counterfactual",
    ),
    "costs restated": (
        {SUPPLY: f"(x := {SUPPLY})._replace(log_cost=x.log_cost / 2)"},
        "counterfactual",
    ),
    "perfect competition": (
        {OBSERVED: "[mean_utility, jnp.log(data.rows(arrays.prices))]"},
        "costs counterfactual",
    ),
    "nests": (
        {OBSERVED: "[mean_utility - 0.3 * jnp.log(data.rows(data.shares)), implied.log_cost]"},
        "elasticities counterfactual",
    ),
}
QUICK = ("cartel", "price term")
BY = {"by": np.array([[0.5], [-0.5]])}


def shocks_of(model):
    """The program's own (ξ, η) and log costs, as a function of the rows' prices and shares."""
    data = model.data

    @jax.jit
    def at(prices, shares, firms):
        other = data._replace(
            shares=shares, arrays=data.arrays._replace(prices=prices, firms=firms)
        )
        trace = trace_at(model.program, other, VALUES | BY)
        site = trace["shocks"]
        return site["value"] - site["fn"].mean, trace["implied"]["value"].log_cost

    def shocks(prices, shares, firms=data.arrays.firms):
        shape = data.arrays.sold.shape
        rows = padded(prices, data.slots, shape, 1), padded(shares, data.slots, shape)
        return jax.device_get(at(*rows, firms))

    return shocks


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else long) for name in EDITS]
)
def test_an_edit_is_followed_or_refused(name):
    changes, refused = EDITS[name]
    model, draws = model_with(changes), draws_at(VALUES | BY)
    economics, shocks = model.economics, shocks_of(model)
    prices, shares = (TABLES["products"][column].to_numpy() for column in ("prices", "shares"))
    now, log_cost = shocks(prices, shares)

    def costs():
        np.testing.assert_allclose(economics.costs(draws)["mean"], np.exp(log_cost))
        np.testing.assert_allclose(economics.markups(draws)["mean"], 1 - np.exp(log_cost) / prices)

    def elasticities():
        """The shares that keep ξ as it is when a price moves."""
        steps = np.exp(1e-5 * np.eye(len(prices)))
        in_price = [shocks(prices * x, shares)[0] - shocks(prices / x, shares)[0] for x in steps]
        in_share = [shocks(prices, shares * x)[0] - shocks(prices, shares / x)[0] for x in steps]
        exact = -np.linalg.solve(np.array(in_share)[..., 0].T, np.array(in_price)[..., 0].T)
        ours = economics.elasticities(draws, markets=[2])["mean"]
        np.testing.assert_allclose(ours, exact[5:, 5:].ravel(), rtol=1e-6)
        np.testing.assert_allclose(economics.own_elasticities(draws)["mean"], np.diag(exact), 1e-6)

    def counterfactual():
        """Given the new market as its data, the program finds the same ξ, and costs 10% higher."""
        after = economics.counterfactual(draws, merge="3,4", cost_change=0.1).by_product["mean"]
        new_shares = after["share_after"].to_numpy() * (2 if refused is None else 1)
        merged = model.data.arrays.firms @ np.eye(4)[[0, 1, 2, 2]]
        new, _ = shocks(after["price_after"].to_numpy(), new_shares, merged)
        np.testing.assert_allclose(new, now + np.log([1, 1.1]), atol=1e-7)

    for question in (costs, elasticities, counterfactual):
        if question.__name__ in (refused or ""):
            with pytest.raises(dz.DataError, match=f"`{question.__name__}` needs a program"):
                question()
        else:
            question()


def test_a_merger_inside_a_cartel_changes_nothing():
    model, draws = model_with(CARTEL), draws_at(VALUES)
    result = model.economics.counterfactual(draws, merge="1,2")
    np.testing.assert_allclose(result.by_product.loc["price_change"], 0, atol=1e-9)
    np.testing.assert_allclose(result.by_market.loc["concentration_change"], 0, atol=1e-6)
    with pytest.raises(dz.DataError, match="`bertrand` the firms"):  # it generates as rivals
        model.economics.predict(draws, TABLES["products"].drop(columns="prices"))


@long
def test_a_merger_across_the_edge_of_a_cartel_is_refused():
    economics, draws = model_with(PAIR).economics, draws_at(VALUES)
    inside = economics.counterfactual(draws, merge="1,2").by_product.loc["price_change"]
    np.testing.assert_allclose(inside, 0, atol=1e-9)
    for change in ({"merge": "2,3"}, {"owners": "p1=9"}):
        with pytest.raises(dz.DataError, match="same partners"):
            economics.counterfactual(draws, **change)


@long
def test_each_market_is_predicted_with_its_own_effect():
    model = model_with(EDITS["market effects"][0])
    values = VALUES | {"demand_shock_sd": 1e-9}
    predicted = model.economics.predict(draws_at(values | BY))["mean"]
    plain = model_with({}).economics
    for market, effect in zip("12", BY["by"], strict=True):
        shifted = values | {"taste_mean": VALUES["taste_mean"] + [effect[0], 0]}
        np.testing.assert_allclose(
            predicted[market], plain.predict(draws_at(shifted))["mean"][market]
        )
    with pytest.raises(dz.DataError, match="a market alone"):
        model.economics.predict(draws_at(values | BY), TABLES["products"][5:])


STUDENT = "dist.MultivariateStudentT(4.0, means, shock_root)"
NORMAL = "dist.MultivariateNormal(means, scale_tril=shock_root, validate_args=False)"
GENERATED = 'mean_utility, log_cost = numpyro.sample("shocks", shocks).T'
LINEAR = {
    OBSERVED: "[mean_utility, jnp.exp(implied.log_cost)]",
    GENERATED: f"{GENERATED}\n        log_cost = jnp.log(log_cost)",
    "demand + implied.price_jacobian": "demand + implied.price_jacobian + implied.log_cost.sum()",
}


@pytest.mark.parametrize(
    ("changes", "sales", "lost"),
    [
        ({TOP: TOP}, True, ""),
        pytest.param({TOP: TOP}, False, "", marks=long),
        pytest.param({NORMAL: STUDENT}, False, "", marks=long),
        pytest.param(LINEAR, False, "shipped_density log_linear_costs", marks=long),
        pytest.param(
            {MEAN: f"{MEAN} - jnp.log(arrays.sold.sum(1, keepdims=True))"},
            False,
            "free_withdrawal",
            marks=long,
        ),
        pytest.param(
            {MEAN: f"{MEAN} - data.rows(arrays.characteristics).mean()"},
            False,
            "separable_markets independent_rows",
            marks=long,
        ),
        pytest.param(
            {"log_multinomial(implied.shares": "log_multinomial(implied.shares**2"},
            True,
            "logit_demand table_outcomes shipped_density",
            marks=long,
        ),
        pytest.param(
            {SUPPLY: f"__import__('jax').jit(implied_by){SUPPLY[10:]}"}, True, None, marks=long
        ),
    ],
)
def test_what_an_edit_has_kept(changes, sales, lost):
    verdicts = model_with(changes, sales).definition.claims
    failed = {claim.name for claim in OF_QUESTIONS if not verdicts.holds(claim)}
    assert failed == ({claim.name for claim in OF_QUESTIONS} if lost is None else set(lost.split()))


@long
def test_respond_follows_an_edit_from_inside_jit_and_in_single_precision():
    k = "(k := numpyro.sample('k', dist.Uniform()))"
    firms = f"jnp.concatenate([(1 - {k}) ** 0.5 * {FIRMS}, k**0.5 + 0 * {FIRMS}[..., :1]], 2)"
    with jax.enable_x64(False):
        model = dz.Market(
            **TABLES, **model_with({}).options, program=changed_program(priced_by(firms))
        )

        @jax.jit
        def rise(k):
            now = model.scenario()
            monopoly = now._replace(ownership=jnp.ones_like(now.ownership))
            prices = model.respond(VALUES | {"k": k}, monopoly)["prices"]
            return (prices - TABLES["products"]["prices"].to_numpy()).max()

        assert rise(0.0) > rise(0.5) > 1e-3 > abs(rise(1.0))
