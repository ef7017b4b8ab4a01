"""Tariffs with a column `months`."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
from checks import run

import demandzoo as dz
from demandzoo.models.block_rate.tariffs.months import months_text, read_months

SEASONS = "months,upper,price\n7-9,10,2\n7-9,,5\n10-6,,2\n"
BILLS = pd.DataFrame(
    {"quantity": [4.0, 12, 9, 25], "date": ["2024-06-14", "2024-07-16", "2024-06-20", "2024-08-19"]}
)
POSTERIOR = {
    "price_elasticity": np.full(2, -0.4),
    "effect": np.full((2, 1), 3.0),
    "noise_sd": np.full(2, 0.2),
    "heterogeneity_sd": np.full(2, 0.4),
}


def table(text):
    return pd.read_csv(io.StringIO(text))


def model_of(tariffs, bills=BILLS, **options):
    return dz.BlockRate(bills, table(tariffs), **{"date": "date"} | options)


def bills_of(model):
    return model.inputs.households.schedule.bill(model.data.quantity)


def test_check_adds_up_the_seasons(tmp_path):
    BILLS.to_csv(tmp_path / "bills.csv", index=False)
    (tmp_path / "seasons.csv").write_text(SEASONS)
    words = ["--tariffs", tmp_path / "seasons.csv", "--date", "date"]
    assert "add up to 151.00" in run("check", "block-rate", tmp_path / "bills.csv", *words).output


@pytest.mark.parametrize(
    ("text", "months"),
    [
        ("6-9", {6, 7, 8, 9}),
        ("'06 – 09", {6, 7, 8, 9}),
        ("Nov-Mar", {11, 12, 1, 2, 3}),
        ("june through SEPT.", {6, 7, 8, 9}),
        ("October to January", {10, 11, 12, 1}),
        ("6,7,8", {6, 7, 8}),
        ("10/11/12", {10, 11, 12}),
        ("[6, 7, 8]", {6, 7, 8}),
        ("Jun/Jul and Aug", {6, 7, 8}),
        ("1-3; 12", {1, 2, 3, 12}),
        ("May", {5}),
        ("4-3", set(range(1, 13))),
        ("All year", set(range(1, 13))),
    ],
)
def test_months_as_people_write_them(text, months):
    assert read_months(text) == months


def test_any_months_are_written_so_that_they_read_back():
    for bits in range(1, 2**12):
        months = {month for month in range(1, 13) if bits >> (month - 1) & 1}
        assert read_months(months_text(months)) == months


def test_months_may_be_lists_in_a_data_frame():
    tariffs = table(SEASONS).assign(months=[[7, 8, 9], range(7, 10), (*range(1, 7), 10, 11, 12)])
    assert bills_of(dz.BlockRate(BILLS, tariffs, date="date")).sum() == 151


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("7-9", "9-Jul", "looks like a date"),
        ("7-9", "Jul-09", "looks like a date"),
        ("7-9", "7/9/2024", "looks like a date"),
        ("7-9", "45482", "looks like a date"),
        ("7-9", "7.8", "a decimal number"),
        ("7-9", "summer", r"rows 0 \(summer\), 1 \(summer\): these are not months"),
        ("7-9", "7-13", "not months"),
        ("7-9", "0-9", "not months"),
        ("7-9", "Jul 15-Sep 15", "not months"),
        ("7-9", "6-10", "two seasons share Jun, Oct"),
        ("7-9,,", ",,", "row 1: the months are missing"),
        ("10-6", "10-5", r"row\(s\) 0, 2: .* does not cover: Jun"),
        ("10-6,,2\n", "", "does not cover: Oct-Jun"),
        ("7-9,,5\n", "", "not exactly one open last block"),
        ("months", "Season", "name it `months`"),
        ("price\n7-9,10,2", "price,fixed\n7-9,10,2,8", "'fixed', row 2: this season has no value"),
    ],
)
def test_doubtful_seasons_are_refused(old, new, message):
    with pytest.raises(dz.DataError, match=message):
        model_of(SEASONS.replace(old, new))


def test_a_workbook_that_turned_the_months_into_dates_is_refused(tmp_path):
    months = [datetime.date(2024, 7, 9)] * 2 + [datetime.date(2024, 10, 6)]
    table(SEASONS).assign(months=months).to_excel(tmp_path / "seasons.xlsx", index=False)
    with pytest.raises(dz.DataError, match=r"looks like a date.*by name"):
        dz.BlockRate(BILLS, tmp_path / "seasons.xlsx", date="date")


def test_seasons_need_dates():
    with pytest.raises(dz.DataError, match=r"differ by month.*`date`"):
        model_of(SEASONS, date=None)


def test_a_month_that_no_bill_needs_may_be_missing():
    model = model_of(SEASONS.replace("10-6", "11-6"))
    assert bills_of(model).sum() == 151
    assert "no season covers Oct." in " ".join(model.warnings)


@pytest.mark.parametrize(("months", "options"), [("2", {}), ("7-9", {"date": None})])
def test_a_column_that_cannot_be_seasons_is_set_aside_with_a_note(months, options):
    model = model_of(f"months,upper,price\n{months},10,2\n{months},,5", **options)
    assert list(bills_of(model)) == [8, 30, 18, 95]
    assert "'months' is not used" in " ".join(model.warnings)


def test_a_tariff_with_no_seasons_may_stand_beside_one_with_them():
    tariffs = "tariff,months,upper,price,Fixed charge\na,7-9,,5,1\na,10-6,,2,3\nb,,,4,0"
    model = model_of(tariffs, BILLS.assign(tariff=list("aabb")))
    assert list(bills_of(model)) == [11, 61, 36, 100]


REVISED = (
    "valid_from,months,upper,price,fixed,minimum,per_days\n"
    ",Jun-Sep,10,2,6,0,30\n,Jun-Sep,,5,6,0,30\n,Oct-May,,1.5,3,20,30\n"
    "2024-07-15,Jun-Sep,8,3,6,0,30\n2024-07-15,Jun-Sep,,7,6,0,30\n"
    "2025-01-10,May-Oct,,4,9,0,30\n2025-01-10,Nov-Apr,,2.5,3,0,30\n"
)


def bill_for_a_day(day, use):
    """Under `REVISED`, for a use that is given for 30 days."""
    if day >= pd.Timestamp("2025-01-10"):
        return (9 + 4 * use if 5 <= day.month <= 10 else 3 + 2.5 * use) / 30
    if not 6 <= day.month <= 9:
        return max(20, 3 + 1.5 * use) / 30
    if day >= pd.Timestamp("2024-07-15"):
        return (6 + 3 * use + 4 * max(use - 8, 0)) / 30
    return (6 + 2 * use + 3 * max(use - 10, 0)) / 30


def test_bills_that_span_seasons_and_versions_match_a_sum_over_their_days():
    rng = np.random.default_rng(0)
    last = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 730, 200), "D")
    days = rng.choice([1, 28, 31, 62, 91, 400], 200)
    bills = pd.DataFrame({"quantity": days * rng.uniform(0.1, 1, 200), "date": last, "days": days})
    expected = [
        sum(
            bill_for_a_day(day, 30 * use / length) for day in pd.date_range(end=end, periods=length)
        )
        for use, end, length in bills.itertuples(index=False)
    ]
    model = model_of(REVISED, bills, days="days")
    np.testing.assert_allclose(bills_of(model), expected, rtol=1e-9)
    assert "keep their earlier prices: Oct-May from 2024-07-15" in " ".join(model.warnings)


def test_a_bill_before_its_season_begins_is_refused():
    tariffs = table(SEASONS).assign(valid_from=["2024-01-01", "2024-01-01", "2024-10-01"])
    with pytest.raises(dz.DataError, match=r"0, 2: the period begins .* 2024-10-01 for Oct-Jun"):
        dz.BlockRate(BILLS, tariffs, date="date")


def test_questions_treat_seasons_as_they_do_a_tariff_for_each(x64):
    by_id = BILLS.assign(tariff=["10-6", "7-9"] * 2)
    proposal = "months,upper,price,fixed\n7-9,8,3,1\n7-9,,6,1\n10-6,,1,2\n"
    seasonal = model_of(SEASONS)
    plain = model_of(SEASONS.replace("months", "tariff"), by_id, date=None)
    later = table(proposal).assign(valid_from=["2030-07-01", "2030-07-01", "2030-10-01"])
    renamed = table(proposal.replace("months", "tariff"))
    found = seasonal.economics.counterfactual(POSTERIOR, later).by_household
    pd.testing.assert_frame_equal(
        found, plain.economics.counterfactual(POSTERIOR, renamed).by_household
    )
    pd.testing.assert_frame_equal(
        seasonal.economics.predict(POSTERIOR, BILLS[1:], table(proposal)),
        plain.economics.predict(POSTERIOR, by_id[1:], renamed),
    )
    np.testing.assert_array_equal(seasonal.scenario().price, [[2, 5], [2, 2]])
    np.testing.assert_array_equal(seasonal.inputs.households.assignment.which, [1, 0, 1, 0])


def test_a_uniform_price_keeps_the_fixed_charge_of_each_season(x64):
    bills = BILLS.assign(days=30, date=["2024-03-31", "2024-06-10", "2024-06-30", "2024-10-10"])
    economics = model_of(REVISED, bills, days="days").economics
    means = economics.counterfactual(POSTERIOR, uniform_price=2).by_household["mean"]
    np.testing.assert_allclose(means["bill_after"] - 2 * means["use_after"], [3, 4, 6, 5])
