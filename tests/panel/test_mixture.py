"""A panel's questions under a mixture and groups, against sums over a grid."""

import functools

import numpy as np
import pandas as pd
import pytest
from checks import Z, edited
from scipy import stats

import demandzoo as dz
from demandzoo.kernels.cores import numerics

DRAWS, ELASTICITY, INTERCEPT, NOISE_SD, ZERO_SHARE = 4000, -0.5, 1.8, 0.1, 0.08
EFFECT_SD, GROUP_SD, TOWNS = 0.5, 0.3, pd.Series({"west": -0.2, "east": 0.3})
WEIGHT, MEAN, SD = np.array([[0.1, 0.6, 0.3], [-1.8, 0.05, 0.5], [0.6, 0.2, 0.3]])  # mean zero
UPPER, PRICE = np.array([4.0, 7.0, np.inf]), np.array([1.0, 1.6, 2.5])
TARIFF = pd.DataFrame({"upper": [4, 7, None], "price": PRICE})
USE = {"steady": [4, 5, 4], "away": [9, 1, 11], "empty": [0, 0, 0], "torn": [1, 14], "back": [0, 7]}
BILLS = pd.DataFrame(
    [(name, *bill) for name, uses in USE.items() for bill in enumerate(uses)],
    columns=["household", "period", "quantity"],
).assign(town=["west"] * 6 + ["east"] * 7)

# The grid's axes are the household's effect, and a bill's whole taste for use.
EFFECTS, TASTES = np.linspace(-3, 3, 301), np.linspace(-9, 7, 3201)
either_meter = pytest.mark.parametrize("rounding", [None, 1])


@pytest.fixture(autouse=True)
def float64():
    with numerics():
        yield


@functools.cache
def model_of(rounding):
    options = {"heterogeneity": "mixture", "components": 3, "groups": "town", "rounding": rounding}
    return dz.BlockRatePanel(BILLS, TARIFF, **options)


def truth():
    """Every draw is the truth, with its components in an order of its own."""
    order = np.random.default_rng(0).permuted(np.tile(np.arange(3), (DRAWS, 1)), axis=1)
    values = {"price_elasticity": ELASTICITY, "noise_sd": NOISE_SD, "zero_share": ZERO_SHARE}
    values |= {"heterogeneity_sd": np.sqrt(WEIGHT @ (MEAN**2 + SD**2)), "effect": [INTERCEPT]}
    values |= {"effect_covariance": [[EFFECT_SD**2]], "group_sd": GROUP_SD, "group_effect": TOWNS}
    draws = {name: np.repeat(np.array(x)[None], DRAWS, 0) for name, x in values.items()}
    components = {"component_weight": WEIGHT, "component_mean": MEAN, "component_sd": SD}
    return draws | {name: x[order] for name, x in components.items()}


def intended(price):
    return np.minimum(np.exp(INTERCEPT + TASTES[:, None]) * price**ELASTICITY, UPPER).max(1)


@functools.cache
def taste_given_effect(town):
    v = TASTES[None] - EFFECTS[:, None] - TOWNS[town]
    return stats.norm.pdf(v[..., None], MEAN, SD) @ WEIGHT * (TASTES[1] - TASTES[0])


def chance_given_taste(reading, rounding):
    use = stats.lognorm(NOISE_SD, scale=intended(PRICE))
    occupied = use.cdf(reading + 0.5) - use.cdf(reading - 0.5) if rounding else use.pdf(reading)
    return (1 - ZERO_SHARE) * occupied + ZERO_SHARE * (reading == 0)


@functools.cache
def effect_posterior(household, rounding):
    weight = stats.norm.pdf(EFFECTS, 0, EFFECT_SD)
    for bill in BILLS[BILLS["household"] == household].itertuples():
        weight *= taste_given_effect(bill.town) @ chance_given_taste(bill.quantity, rounding)
    return weight / weight.sum()


def assert_near(table, exact):
    """Four Metropolis passes between draws leave well over half of them effective."""
    z = (table["mean"] - exact) / (table["sd"] / np.sqrt(DRAWS / 2) + 1e-12)
    assert (np.abs(z) < Z).all(), z


@either_meter
def test_household_effects_follow_their_posterior(rounding):
    table = model_of(rounding).economics.household_effects(truth(), draws=DRAWS)
    weights = np.array([effect_posterior(name, rounding) for name in USE])
    mean = weights @ EFFECTS
    assert_near(table, INTERCEPT + mean)
    squares = (EFFECTS[None] - mean[:, None]) ** 2
    variance = (weights * squares).sum(1)
    error = np.sqrt(((weights * squares**2).sum(1) - variance**2) / (DRAWS / 2))
    assert (abs(table["sd"] ** 2 - variance) < Z * error).all()


def mean_use(effect_weight, town, price=PRICE):
    occupied = effect_weight @ taste_given_effect(town) @ intended(price)
    return (1 - ZERO_SHARE) * occupied * np.exp(NOISE_SD**2 / 2)


def test_predictions_for_known_and_new_households_and_towns():
    new = pd.DataFrame({"household": ["away", "new", "newer"], "town": ["west", "east", "south"]})
    with pytest.warns(UserWarning, match="no bills whose 'town' is south"):
        table = model_of(None).economics.predict(truth(), new.assign(period=9), draws=DRAWS)
    prior = stats.norm.pdf(EFFECTS, 0, EFFECT_SD)
    with_town = stats.norm.pdf(EFFECTS + TOWNS["west"], 0, np.hypot(EFFECT_SD, GROUP_SD))
    exact = [
        mean_use(effect_posterior("away", None), "west"),
        mean_use(prior / prior.sum(), "east"),
        mean_use(with_town / with_town.sum(), "west"),
    ]
    assert_near(table, exact)


def test_elasticities_are_averaged_over_each_households_effect():
    table = (
        model_of(None)
        .economics.elasticities(truth(), by="household", draws=DRAWS)
        .loc["all_prices"]
    )
    exact = {}
    for name, town in BILLS.groupby("household")["town"].first().items():
        lower, higher = (
            taste_given_effect(town) @ intended(PRICE * np.exp(step)) for step in (-0.01, 0.01)
        )
        exact[name] = effect_posterior(name, None) @ np.log(higher / lower) / 0.02
    assert_near(table, pd.Series(exact))


@either_meter
def test_a_counterfactual_given_use_averages_over_effects_and_tastes(rounding):
    result = model_of(rounding).economics.counterfactual(
        truth(), uniform_price=2, fixed=1, draws=DRAWS
    )
    before, after = intended(PRICE), intended(np.full(3, 2.0))

    def worth(use):
        return use * (use / np.exp(INTERCEPT + TASTES)) ** (1 / ELASTICITY) / (1 + 1 / ELASTICITY)

    paid = np.clip(before[:, None] - [0, 4, 7], 0, [4, 3, np.inf]) @ PRICE
    loss = worth(before) - paid - (worth(after) - 2 * after)  # beyond the new fixed charge
    for bill in BILLS.itertuples():
        chance, tastes = chance_given_taste(bill.quantity, rounding), taste_given_effect(bill.town)
        taste = effect_posterior(bill.household, rounding) / (tastes @ chance) @ tastes
        empty = ZERO_SHARE * (bill.quantity == 0)
        weight = np.append(taste * (chance - empty), taste.sum() * empty)  # an empty home is last
        outcomes = {
            "use_after": np.append(bill.quantity * after / before, 0),
            "compensating_variation_at_intended_use": 1 + np.append(loss, 0),
        }
        for name, values in outcomes.items():
            exact = weight @ values
            sd = np.sqrt(weight @ (values - exact) ** 2)
            assert_near(
                {"mean": result.by_household.loc[(name, bill.Index), "mean"], "sd": sd}, exact
            )


def test_the_likelihood_to_compare_is_the_posterior_mean_density():
    pointwise, exact = model_of(None).economics.pointwise(truth(), DRAWS, 0), []
    for bill in BILLS.itertuples():
        chance = taste_given_effect(bill.town) @ chance_given_taste(bill.quantity, None)
        exact.append(effect_posterior(bill.household, None) @ chance)
    assert_near({"mean": np.exp(pointwise.at_mean), "sd": np.exp(pointwise.draws).std(0)}, exact)
    assert pointwise.of == "each bill, given its household's and group's effects"


def test_gibbs_and_a_program_without_the_branch_are_refused():
    with pytest.raises(dz.DataError, match="no step for `heterogeneity`"):
        dz.fit(model_of(None), sampler="gibbs")
    program = edited(dz.BlockRatePanel, "if data.components is None", "if True")
    with pytest.raises(dz.DataError, match="`heterogeneity` would do nothing"):
        dz.BlockRatePanel(BILLS, TARIFF, heterogeneity="mixture", program=program)
