"""Group effects. The tariffs are flat, so use is log-normal and every answer has a closed form."""

import numpy as np
import pandas as pd
import pytest
from checks import Z, edited
from scipy import stats

import demandzoo as dz
from demandzoo.kernels.cores import numerics
from demandzoo.models.block_rate.questions import predictions

DRAWS, GROUP_SD, SD = 4000, 0.4, np.hypot(0.1, 0.2)
TOWNS = pd.Series({"west": -0.5, "east": 0.1, "north": 0.9})  # in order of first appearance
TARIFFS = pd.DataFrame({"tariff": ["a", "b"], "upper": None, "price": [1.0, 2.0]})
BILLS = pd.DataFrame(
    {
        "town": ["west", "east", "north", "north", "east", "north"],
        "tariff": ["a", "b"] * 3,
        "quantity": [1.5, 2.0, 7.0, 4.0, 3.5, 5.0],
    }
)
CENTRED = 'numpyro.sample("group_effect", dist.Normal(0.0, group_sd))'


@pytest.fixture(autouse=True)
def float64():
    with numerics():
        yield


@pytest.fixture(scope="module")
def model():
    return dz.BlockRate(BILLS, TARIFFS, groups="town")


def posterior():
    values = {"price_elasticity": -0.5, "noise_sd": 0.1, "heterogeneity_sd": 0.2, "effect": [1.0]}
    values |= {"group_sd": GROUP_SD, "group_effect": TOWNS, "score": TOWNS / GROUP_SD}
    return {name: np.repeat(np.array(x)[None], DRAWS, 0) for name, x in values.items()}


def median_use(bills):
    price = bills["tariff"].map({"a": 1.0, "b": 2.0})
    return np.exp(1 + bills["town"].map(TOWNS).fillna(0)) * price**-0.5


def test_each_bill_gets_its_own_towns_effect(model, monkeypatch):
    monkeypatch.setattr(predictions, "_TILE_CELLS", 4 * 10)  # two tiles
    new = BILLS[:1:-1].drop(columns="quantity")
    for table, bills in ((None, BILLS), (new, new)):
        predicted = model.economics.predict(posterior(), table, draws=10)
        np.testing.assert_allclose(predicted["mean"], median_use(bills) * np.exp(SD**2 / 2))
        assert "warnings" not in predicted.attrs
    np.testing.assert_allclose(dz.draws(predicted).std(), predicted["sd"])

    pointwise = model.economics.pointwise(posterior(), 10, 0)
    exact = stats.lognorm.logpdf(BILLS["quantity"], SD, scale=median_use(BILLS))
    np.testing.assert_allclose(pointwise.at_mean, exact)
    assert pointwise.of == "each bill, given its group's effects"


@pytest.mark.parametrize("draw", [CENTRED, 'group_sd * numpyro.sample("score", dist.Normal())'])
def test_a_new_town_is_drawn_from_the_population(draw):
    program = edited(dz.BlockRate, CENTRED, draw)
    model = dz.BlockRate(BILLS, TARIFFS, groups="town", program=program)
    new = pd.DataFrame({"town": ["south", "east", "south", "coast"], "tariff": "a"})
    with pytest.warns(UserWarning, match="no bills whose 'town' is south, coast"):
        mean = model.economics.predict(posterior(), new, draws=DRAWS)["mean"]
    assert mean[1] == pytest.approx(np.exp(1 + TOWNS["east"] + SD**2 / 2))
    assert mean[0] == mean[2] != mean[3]
    population = stats.lognorm(GROUP_SD, scale=np.exp(1 + SD**2 / 2))
    assert (abs(mean[[0, 3]] - population.mean()) < Z * population.std() / DRAWS**0.5).all()


def test_another_spelling_is_not_a_new_town(model):
    with pytest.warns(UserWarning, match="'North.' as 'north'"):
        table = model.economics.predict(posterior(), BILLS.replace("north", "North."), draws=10)
    np.testing.assert_allclose(table["mean"], median_use(BILLS) * np.exp(SD**2 / 2))
    assert len(table.attrs["warnings"]) == 1


def test_a_program_with_a_set_number_of_towns_refuses_a_new_one():
    program = edited(dz.BlockRate, "len(data.group_size)", "3")
    model = dz.BlockRate(BILLS, TARIFFS, groups="town", program=program)
    with pytest.raises(dz.DataError, match="cannot predict for a group"):
        model.economics.predict(posterior(), BILLS.assign(town="south"))


def test_a_counterfactual_totals_each_towns_own_demand(model):
    dearer = TARIFFS.assign(price=1.21 * TARIFFS["price"])
    result = model.economics.counterfactual(
        posterior(), dearer, by="town", given_use=False, draws=DRAWS
    )
    median, price = median_use(BILLS), BILLS["tariff"].map({"a": 1.0, "b": 2.0})
    exact = {
        "use_after": median * np.exp(SD**2 / 2) / 1.1,
        "compensating_variation": median * np.exp(0.2**2 / 2) * price * 0.1 / 0.5,
    }
    for outcome, by_bill in exact.items():
        table = result.by_group.loc[outcome]
        gap = table["mean"] - by_bill.groupby(BILLS["town"]).sum()
        assert (abs(gap) < Z * table["sd"] / DRAWS**0.5).all(), outcome


def test_the_description_counts_the_groups(model):
    assert "Groups: 3 values of 'town', with 1 to 3 bills each." in model.describe()


@pytest.mark.parametrize(
    ("towns", "column", "message"),
    [
        (BILLS["town"], "twon", "no column 'twon'. Did you mean 'town'"),
        (BILLS["town"], ["town", "tariff"], "Give the name of one column"),
        (BILLS["town"], True, "Give the name of one column"),
        ("west", "town", "every bill has the same 'town'"),
        (range(6), "town", "every bill has its own 'town'"),
        (["a", "a", None, "b", "b", "b"], "town", "row 2: the value is missing"),
    ],
)
def test_bad_groups_are_refused(towns, column, message):
    with pytest.raises(dz.DataError, match=message):
        dz.BlockRate(BILLS.assign(town=towns), TARIFFS, groups=column)


def test_a_new_table_needs_the_groups_column(model):
    with pytest.raises(dz.DataError, match="no column 'town'"):
        model.economics.predict(posterior(), BILLS.drop(columns="town"))


def test_gibbs_and_a_program_without_the_branch_are_refused(model):
    with pytest.raises(dz.DataError, match="no step for `groups`"):
        dz.fit(model, sampler="gibbs")
    program = edited(dz.BlockRate, "if data.group is not None:", "if False:")
    with pytest.raises(dz.DataError, match="`groups` would do nothing"):
        dz.BlockRate(BILLS, TARIFFS, groups="town", program=program)
