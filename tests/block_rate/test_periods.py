"""Dates, lengths of periods, and several rate files."""

import io

import numpy as np
import pandas as pd
import pytest
from checks import assert_recovers, run

import demandzoo as dz

DATED = pd.read_csv(
    io.StringIO(
        "valid_from,upper,price,fixed,per_days\n2024-07-01,10,2.4,15,30\n2024-07-01,,3.6,15,30\n"
        "2024-01-01,10,2,15,30\n2024-01-01,,3,15,30"
    )
)
BILLS = pd.DataFrame(
    {
        "quantity": [18.0, 18, 18, 17],
        "date": ["2024-03-31", "2024-05-30", "2024-09-30", "2024-07-10"],
        "days": [30, 60, 30, 30],
    }
)
OPTIONS = {"date": "date", "days": "days"}
POSTERIOR = {
    "price_elasticity": np.full(2, -0.4),
    "effect": np.full((2, 1), 3.0),
    "noise_sd": np.full(2, 0.2),
    "heterogeneity_sd": np.full(2, 0.4),
}


def bills_of(*tables, **options):
    model = dz.BlockRate(*tables, **options)
    return model.inputs.households.schedule.bill(model.data.quantity)


def test_each_bill_gets_its_version_and_its_length():
    spanning = (20 * 56 + 10 * 64.2) / 30
    np.testing.assert_allclose(bills_of(BILLS, DATED, **OPTIONS), [59, 66, 67.8, spanning])
    np.testing.assert_allclose(bills_of(BILLS, DATED, date="date"), [59, 59, 67.8, 64.2])
    late = BILLS.assign(date=pd.to_datetime(BILLS["date"] + " 23:30:00-08:00"))
    np.testing.assert_allclose(bills_of(late, DATED, **OPTIONS)[3], spanning)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({}, {}, "last day with `date`"),
        ({"date": "2024-01-15"}, OPTIONS, "begins before its tariff's first date, 2024-01-01"),
        ({"date": "March"}, OPTIONS, "not a day's date"),
        ({"date": 2024}, OPTIONS, "not a day's date"),
        ({"date": "2024-13"}, OPTIONS, "not a day's date"),
        ({"date": "03/04/2024"}, OPTIONS, "dmy"),
        ({"days": 0}, OPTIONS, "the period is not positive"),
        ({"days": None}, OPTIONS, "missing"),
        ({"quantity": [18, 18, 18, -3]}, OPTIONS, 'correction.* where="quantity >= 0"'),
    ],
)
def test_what_cannot_be_billed_is_refused(change, options, words):
    with pytest.raises(dz.DataError, match=words):
        dz.BlockRate(BILLS.assign(**change), DATED, **options)


@pytest.mark.parametrize("change", [{"fixed": [5, 25]}, {"kind": "All-units"}, {"all_units": True}])
def test_all_units_pricing_is_refused_by_name(change):
    with pytest.raises(dz.DataError, match="all-units pricing"):
        dz.BlockRate(BILLS, pd.DataFrame({"upper": [10, None], "price": [2, 3]} | change))


def test_twice_the_days_is_twice_the_use_and_a_proposal_is_prorated(x64):
    bills = BILLS[:2].assign(income=400, quantity=[18, 36])
    economics = dz.BlockRate(bills, DATED, **OPTIONS).economics
    posterior = POSTERIOR | {"income_elasticity": np.full(2, 0.3)}
    short, long = economics.predict(posterior)["mean"]
    assert long == pytest.approx(2 * short)
    result = economics.counterfactual(posterior, DATED[2:].drop(columns=["per_days", "valid_from"]))
    np.testing.assert_allclose(result.by_household["mean"]["bill_change"], 0, atol=1e-9)
    assert "taken to be for 30 days" in result.warnings[0]
    means = economics.counterfactual(posterior, uniform_price=2, fixed=5).by_household["mean"]
    np.testing.assert_allclose(means["bill_after"] - 2 * means["use_after"], [5, 10])


@pytest.mark.long
def test_bills_of_uneven_length_are_recovered_and_saved(tmp_path):
    rng = np.random.default_rng(0)
    days, later = rng.choice([28, 31, 59, 62], 1500), rng.random(1500) < 0.5
    wanted = 3 - 0.4 * np.log(np.outer(1 + 0.2 * later, [2, 3])) + rng.normal(0, 0.4, (1500, 1))
    use = np.minimum(np.exp(wanted), [10, np.inf]).max(1) * days / 30 * rng.lognormal(0, 0.15, 1500)
    bills = pd.DataFrame({"quantity": use, "days": days})
    bills["date"] = np.where(later, "2024-11-01", "2024-05-01")
    fit = dz.fit(dz.BlockRate(bills, DATED, **OPTIONS))
    truth = {"price_elasticity": -0.4, "effect[Intercept]": 3, "noise_sd": 0.15}
    assert_recovers(fit, pd.Series(truth | {"heterogeneity_sd": 0.4}))
    assert fit.run["checks_passed"]
    fit.save(tmp_path)
    design = dz.load(tmp_path).design(use=-0.05)
    assert design.met
    assert (design.tariffs["per_days"] == 30).all()


@pytest.fixture
def files(tmp_path):
    for name, utility, date, price in (
        ("old", "North", "2024-01-01", 2),
        ("new", "North", "07/01/2024", 3),
        ("other", "South", "2020-01-01", 5),
    ):
        (tmp_path / f"{name}.owrs").write_text(
            f"metadata: {{utility_name: {utility}, effective_date: {date}}}\n"
            f"rate_structure:\n  RESIDENTIAL_SINGLE:\n    bill: {price} * usage_ccf\n"
        )
    return [tmp_path / f"{name}.owrs" for name in ("new", "old", "other")]


def test_rate_files_are_chosen_by_date_and_by_a_column(files, tmp_path):
    def prices(bills, chosen, **options):
        return bills_of(bills, chosen, **options) / bills["quantity"]

    np.testing.assert_allclose(prices(BILLS, files[:2], **OPTIONS), [2, 2, 3, 7 / 3])
    named = BILLS.assign(tariff=["North", "south", "North", "South"])
    np.testing.assert_allclose(prices(named, files, **OPTIONS), [2, 5, 3, 5])
    np.testing.assert_allclose(prices(BILLS.assign(tariff=["old", "new"] * 2), files), [2, 3, 2, 3])
    for bills, chosen, words in (
        (BILLS, files, "several utilities"),
        (named, files, "Choose by their effective dates"),
        (named.replace("south", "East"), files, "names no rate file or utility"),
    ):
        with pytest.raises(dz.DataError, match=words):
            dz.BlockRate(bills, chosen)
    BILLS.to_csv(tmp_path / "bills.csv", index=False)
    for words in ([f"{files[0]},{files[1]}"], [files[0], "--tariffs", files[1]]):
        done = run(
            "check", "block-rate", tmp_path / "bills.csv", "--date", "date", "--tariffs", *words
        )
        assert "add up to 177.00" in done.output
