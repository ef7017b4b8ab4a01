"""Designs of seasonal tariffs, given to the households that were simulated."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import demandzoo as dz
from demandzoo.models.block_rate.design.levers import Levers
from demandzoo.models.block_rate.tariffs.months import read_months

TODAY = pd.read_csv(
    io.StringIO(
        "months,upper,price,fixed,per_days\n"
        "6-9,20,2,25,30\n6-9,,4,25,30\n10-5,12,1.5,20,30\n10-5,,2.5,20,30"
    )
)
FALLING = TODAY.assign(price=[2, 4, 2.5, 1.8])
ELASTICITY = -0.4
OPTIONS = {"date": "date", "days": "days"}


class Town:
    """Bills of 60 days that end on any day of the year, so that a third span two seasons."""

    def __init__(self, tariffs, count):
        rng = np.random.default_rng(0)
        last = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 366, count), "D")
        self.months = np.array([(last - pd.Timedelta(days=back)).month for back in range(60)])
        self.taste = rng.normal(3, 0.5, count)
        self.noise = rng.lognormal(0, 0.1, count)
        self.bills = pd.DataFrame({"quantity": self.use(tariffs), "date": last, "days": 60})
        self.model = dz.BlockRate(self.bills, tariffs, **OPTIONS)
        slopes = rng.normal(ELASTICITY, 0.02, 200)
        self.posterior = {
            "price_elasticity": slopes,
            "effect": 3 - 0.9 * (slopes[:, None] - ELASTICITY),
            "noise_sd": np.full(200, 0.1),
            "heterogeneity_sd": np.full(200, 0.5),
        }

    def by_block(self, tariffs, use):
        """For each row of the tariffs: its share of each bill's days, and the use in its block."""
        for months, blocks in tariffs.groupby("months", sort=False):
            share = np.isin(self.months, list(read_months(months))).mean(0)
            lower = 0
            for block in blocks.fillna({"upper": np.inf}).itertuples():
                yield block, share, np.clip(use, lower, 2 * block.upper) - lower
                lower = 2 * block.upper

    def bill(self, tariffs, use):
        return sum(
            share * (block.price * inside + 2 * block.fixed * (block.upper == np.inf))
            for block, share, inside in self.by_block(tariffs, use)
        )

    def use(self, tariffs):
        """The use with the most surplus, on a fine grid."""
        grid = np.geomspace(4, 300, 1500)[:, None]
        power = 1 + 1 / ELASTICITY
        worth = (2 * np.exp(self.taste)) ** (-1 / ELASTICITY) * grid**power / power
        return grid[(worth - self.bill(tariffs, grid)).argmax(0), 0] * self.noise


@pytest.mark.parametrize("today", [TODAY, pytest.param(FALLING, marks=pytest.mark.long)])
def test_a_seasonal_design_meets_its_targets_and_reads_back(today, tmp_path, x64):
    town = Town(today, 1500)
    economics = town.model.economics
    vary = "prices,thresholds,fixed"
    design = economics.design(town.posterior, use=-0.08, max_rise=0.15, vary=vary)
    assert design.met
    design.save(tmp_path)
    tariffs = pd.read_csv(tmp_path / "tariffs.csv")
    assert list(tariffs["months"].unique()) == ["Jun-Sep", "Oct-May"]

    old = town.bills["quantity"].to_numpy()
    new = town.use(tariffs)
    paid = town.bill(today, old)
    true = {"use": new.sum() / old.sum(), "revenue": town.bill(tariffs, new).sum() / paid.sum()}
    for name, ratio in true.items():
        row = design.targets.loc[name]
        assert row["q2.5"] < 100 * (ratio - 1) < row["q97.5"]
    assert (town.bill(tariffs, old) <= 1.15 * paid + 1e-6).all()
    again = dz.BlockRate(town.bills, tmp_path / "tariffs.csv", **OPTIONS).inputs.households
    np.testing.assert_allclose(again.schedule.bill(old), town.bill(tariffs, old))

    sales = [(share * inside).sum() for _, share, inside in town.by_block(today, old)]
    expected = [0, sales[0] + sales[2], sales[1] + sales[3]]
    change = economics.counterfactual(town.posterior, tmp_path / "tariffs.csv", draws=20)
    for result in (design, change):
        np.testing.assert_allclose(result.by_block.loc["use_before", "mean"], expected)


def levers_of(model):
    assignment = model.inputs.households.assignment
    return Levers.of(assignment, ["prices"], 50.0, np.zeros(len(assignment.ids), int))


def test_levers_bill_as_the_tariffs_do_over_any_span():
    rng = np.random.default_rng(1)
    tariffs = pd.read_csv(
        io.StringIO(
            "tariff,months,upper,price,fixed,minimum,per_days\n"
            "a,Jul,5,2,3,9,30\na,Jul,9,4,3,9,30\na,Jul,,6,3,9,30\na,Aug-Nov,,3,1,7,30\n"
            "a,Dec-Jun,10,3,4,0,60\na,Dec-Jun,,2,4,0,60\nb,,7,1,2,0,\nb,,,5,2,0,"
        )
    )
    last = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 366, 300), "D")
    bills = pd.DataFrame({"date": last, "days": rng.choice([30, 61, 365], 300)})
    bills = bills.assign(quantity=rng.lognormal(2.5, 1.2, 300), tariff=rng.choice([*"aab"], 300))
    model = dz.BlockRate(bills, tariffs, **OPTIONS)
    levers = levers_of(model)
    use = model.data.quantity
    billed = model.inputs.households.schedule.bill(use)
    schedule = levers.schedule(levers.today, np.arange(300))
    np.testing.assert_allclose(schedule.bill(use), billed)
    assert (schedule.price[1:] > 0).all()
    again = dz.BlockRate(bills, levers.table(levers.today, named=True), **OPTIONS)
    np.testing.assert_allclose(again.inputs.households.schedule.bill(use), billed)


def test_a_season_with_no_bills_is_kept_as_it_is():
    bills = pd.DataFrame({"quantity": [5.0, 30], "date": "2024-03-31"})
    levers = levers_of(dz.BlockRate(bills, TODAY, date="date"))
    table = levers.table(2 * levers.today, named=True)
    assert list(table["months"]) == ["Oct-May"] * 2 + ["Jun-Sep"] * 2
    assert list(table["price"]) == [3, 5, 2, 4]
    assert "has a day in 'Jun-Sep'" in levers.seasons.notes()[0]


def test_a_record_that_differs_with_the_length_of_a_bill_is_refused(tmp_path):
    record = {"name": "Home", "energyratestructure": [[{"rate": 2}]], "fixedmonthlycharge": 9}
    (tmp_path / "rates.json").write_text(json.dumps(record))
    bills = pd.DataFrame({"quantity": [5.0, 30, 9], "days": [30, 32, 61]})
    assert levers_of(dz.BlockRate(bills[:2], tmp_path / "rates.json", days="days")).ids == ["Home"]
    with pytest.raises(dz.DataError, match=r"'Home' has monthly amounts.*`where`"):
        levers_of(dz.BlockRate(bills, tmp_path / "rates.json", days="days"))


@pytest.mark.long
def test_a_seasonal_fit_is_saved_and_designs_again(tmp_path):
    town = Town(TODAY, 1500)
    dz.fit(town.model, progress=False).save(tmp_path)
    fit = dz.load(tmp_path)
    elasticity = fit.summary().loc["price_elasticity"]
    assert abs(elasticity["mean"] - ELASTICITY) < 4 * elasticity["sd"]
    design = fit.design(use=-0.05, min_fixed=22)
    assert design.met
    assert design.tariffs["fixed"].min() >= 22
    assert design.tariffs["months"].nunique() == 2
