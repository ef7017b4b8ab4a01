"""Records of the Utility Rate Database. All are made up."""

import json

import numpy as np
import pandas as pd
import pytest
from checks import run
from hypothesis import given, settings
from hypothesis import strategies as st

import demandzoo as dz

SCHEDULE = [[int(month in (7, 8, 9))] * 24 for month in range(1, 13)]
FLAT = [{"rate": 1.9, "adj": 0.1}]
TIERED = [{"rate": 1.9, "adj": 0.1, "max": 10, "unit": "kWh"}, {"rate": 5, "unit": "kWh"}]
DAILY = [{"rate": 2, "max": 0.2, "unit": "kWh daily"}, {"rate": 5}]
RECORD = {
    "name": "Made-up residential",
    "fixedchargefirstmeter": 12,
    "fixedchargeunits": "$/month",
    "energyratestructure": [FLAT, TIERED],
    "energyweekdayschedule": SCHEDULE,
    "energyweekendschedule": SCHEDULE,
}
BILLS = pd.DataFrame(
    {
        "quantity": [4.0, 12, 9, 25],
        "date": ["2024-06-14", "2024-07-31", "2024-06-20", "2024-08-31"],
        "days": [30, 31, 33, 60],
    }
)


@pytest.fixture
def model_of(tmp_path):
    def build(*changes, bills=BILLS, **options):
        path = tmp_path / "rates.json"
        path.write_text(json.dumps({"items": [RECORD | change for change in changes]}, indent=1))
        return dz.BlockRate(bills, path, **{"date": "date"} | options)

    return build


def bills_of(model):
    return model.inputs.households.schedule.bill(model.data.quantity)


@pytest.mark.parametrize("content", [{"items": [RECORD]}, [RECORD], RECORD])
def test_check_adds_up_a_seasonal_record(tmp_path, content):
    BILLS.to_csv(tmp_path / "bills.csv", index=False)
    (tmp_path / "rates.json").write_text(json.dumps(content))
    words = ["--tariffs", tmp_path / "rates.json", "--date", "date"]
    assert "add up to 199.00" in run("check", "block-rate", tmp_path / "bills.csv", *words).output


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"fixedchargefirstmeter": "144", "fixedchargeunits": "$/year"}, [20, 42, 30, 107]),
        ({"fixedchargefirstmeter": None, "fixedmonthlycharge": 2}, [10, 32, 20, 97]),
        ({"mincharge": 31, "minchargeunits": "$/month"}, [31, 42, 31, 107]),
        ({"minmonthlycharge": 31}, [31, 42, 31, 107]),
        ({"mincharge": 140, "minchargeunits": "$/year"}, [20, 42, 30, 107]),
        ({"fueladjustmentsmonthly": [0] * 5 + [1, 0, -1] + [0] * 4}, [24, 42, 39, 82]),
        ({"flatdemandstructure": [[{"rate": 0}]]}, [20, 42, 30, 107]),
        (
            {"energyratestructure": [FLAT, TIERED, [{"rate": 2}]]}
            | {"energyweekendschedule": [[2 - hour for hour in row] for row in SCHEDULE]},
            [20, 42, 30, 107],
        ),
    ],
)
def test_each_charge(model_of, change, expected):
    np.testing.assert_allclose(bills_of(model_of(change)), expected)


PER_DAY = {"fixedchargefirstmeter": 1, "fixedchargeunits": "$/day"}


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, [20, 42, 30, 24 + 40 + 25]),
        (PER_DAY, [38, 61, 51, 60 + 40 + 25]),
        ({"energyratestructure": [FLAT, DAILY]}, [20, 12 + 12.4 + 29, 30, 24 + 24 + 65]),
        ({"energyratestructure": [FLAT, DAILY]} | PER_DAY, [38, 31 + 12.4 + 29, 51, 60 + 24 + 65]),
    ],
)
def test_daily_amounts_grow_by_the_day_and_monthly_ones_by_the_month(model_of, change, expected):
    model = model_of(change, days="days")
    np.testing.assert_allclose(bills_of(model), expected)
    assert "not prorated" not in " ".join(model.warnings)


def test_a_bill_of_half_a_month_and_one_that_spans_two_seasons(model_of):
    bills = BILLS[:2].assign(days=[365.25 / 24, 30], date=["2024-06-14", "2024-07-10"])
    found = bills_of(model_of({}, bills=bills, days="days"))
    np.testing.assert_allclose(found, [6 + 8, 12 + (2 * 24 + 30) / 3])


def tiers(*summer):
    return {"energyratestructure": [FLAT, list(summer)]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"energyweekendschedule": [[0] * 24] * 12}, "time-of-use prices.* in Jul-Sep"),
        ({"energyweekdayschedule": [[0] * 23 + [1]] * 12}, "time-of-use prices"),
        ({"demandratestructure": [[{"rate": 4}]]}, "demand charge, `demandratestructure`"),
        ({"flatdemandstructure": [[{"rate": 0, "adj": 1}]]}, "`flatdemandstructure`"),
        ({"coincidentratestructure": [[{"rate": 4}]]}, "`coincidentratestructure`"),
        ({"demandreactivepowercharge": 0.3}, "reactive power"),
        (tiers({"rate": 1, "max": 9, "unit": "kWh/kW"}, {"rate": 2}), "`unit` is 'kWh/kW'"),
        ({"mincharge": 300, "minchargeunits": "$/year"}, "yearly minimum, `mincharge`"),
        ({"annualmincharge": 300}, "yearly minimum, `annualmincharge`"),
        (PER_DAY, r"in \$/day.*`days`"),
        (tiers(*DAILY), "kWh daily.*`days`"),
        (tiers({"rate": 1}, {"rate": 2}), "needs a `max`"),
        (tiers({"rate": 1, "max": 9}, {"rate": 2, "max": 5}), "needs a `max`"),
        (tiers({"rate": 1, "max": 9}, {"rate": 0}), "a later tier is free"),
        (tiers({"rate": 1, "adj": -2}), "in Jul a price is negative"),
        (tiers({"rate": None, "adj": 1}), "no `rate`"),
        (tiers({"rate": "1,5"}), "`rate` is '1,5'"),
        (tiers({"rate": float("nan")}), "`rate` is 'NaN'"),
        (tiers({"rate": 1, "rider": 2}), "a tier has `rider`"),
        ({"fixedchargeunits": "$/kW"}, "`fixedchargeunits`"),
        ({"fixedmonthlycharge": 3}, "differ"),
        ({"energyweekdayschedule": [[2] * 24] * 12}, "from 0 to 1"),
        ({"energyweekendschedule": None}, "`energyweekendschedule` must have"),
        ({"fueladjustmentsmonthly": [1]}, "12 numbers"),
        ({"energyratestructure": None}, "no `energyratestructure`"),
        ({"energyRateStrux": [{}]}, "bulk download"),
    ],
)
def test_what_use_alone_cannot_bill_is_refused_by_name(model_of, change, message):
    with pytest.raises(dz.DataError, match=rf"record 1 \(Made-up residential\): .*{message}"):
        model_of(change)


@pytest.mark.parametrize(
    ("change", "note"),
    [
        ({"energyattrs": [{"Rider": "0.01"}]}, "leave out `energyattrs`"),
        ({"enddate": 1719792000}, "2 bills end before its `startdate` or after its `enddate`"),
        (tiers({"rate": 1, "max": 20}), "the last tier ends at 20"),
    ],
)
def test_what_is_set_aside_is_noted(model_of, change, note):
    assert note in " ".join(model_of(change).warnings)


def test_records_are_chosen_by_name_by_label_and_by_date(model_of):
    old = {"label": "a1", "startdate": "1704067200"}
    new = {"label": "a2", "startdate": 1722470400, "fixedchargefirstmeter": 13}  # 2024-08-01
    other = {"label": "b", "name": "Large power", "demandratestructure": [[{"rate": 9}]]}
    named = BILLS.assign(tariff="made-up residential")
    assert list(bills_of(model_of(new, old))) == [20, 42, 30, 108]
    assert list(bills_of(model_of(other, new, old, bills=named))) == [20, 42, 30, 108]
    labelled = BILLS.assign(tariff=["a2", "a1"] * 2)
    assert list(bills_of(model_of(old, new, other, bills=labelled))) == [21, 42, 31, 107]
    for records, bills, message in (
        ((old, other), BILLS, "any of these rates"),
        ((old, old), BILLS, "its own `startdate`"),
        ((old, new), BILLS.assign(date="2023-12-31"), "before its tariff's first date, 2024-01-01"),
        ((old, new), labelled.replace("a1", "c"), "no record's `label` or `name`"),
    ):
        with pytest.raises(dz.DataError, match=message):
            model_of(*records, bills=bills)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"// a comment\n{json.dumps(RECORD)}", "line 1: this is not valid JSON"),
        ('{"items": []}', "there is no record"),
        ('{"mincharge": 1, "mincharge": 2}', "appears twice"),
        ('{"items": ' + "[" * 100_000, "too deep"),
    ],
    ids=["comment", "empty", "repeated key", "deep"],
)
def test_a_file_with_no_readable_record_is_refused(tmp_path, text, message):
    (tmp_path / "rates.json").write_text(text)
    with pytest.raises(dz.DataError, match=message):
        dz.BlockRate(BILLS, tmp_path / "rates.json")


def test_only_seasons_need_dates(model_of):
    assert list(bills_of(model_of({"energyratestructure": [FLAT] * 2}, date=None))) == [
        20,
        36,
        30,
        62,
    ]
    with pytest.raises(dz.DataError, match=r"differ by month.*`date`"):
        model_of({}, date=None)


JSON = st.recursive(
    st.sampled_from([None, True, -1, 0, 1, 1e300, 10**400, "", "7", "x", "$/day", "2024-13-45"]),
    lambda parts: (
        st.lists(parts, max_size=3)
        | st.dictionaries(st.sampled_from(["rate", "max", "unit"]), parts)
    ),
    max_leaves=5,
)
FIELDS = [*RECORD, "startdate", "mincharge", "flatdemandstructure", "fueladjustmentsmonthly"]


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(FIELDS), JSON)
def test_any_record_gives_bills_or_a_data_error(tmp_path_factory, field, value):
    path = tmp_path_factory.getbasetemp() / "any.json"
    path.write_text(json.dumps(RECORD | {field: value}))
    try:
        assert np.isfinite(bills_of(dz.BlockRate(BILLS, path, date="date", days="days"))).all()
    except dz.DataError:
        return
