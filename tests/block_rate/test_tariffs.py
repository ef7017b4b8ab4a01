"""Nothing that changes a bill is dropped in silence."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import demandzoo as dz
from demandzoo.models.block_rate.tariffs.schedules import Terms, stack

BILLS = pd.DataFrame({"quantity": [4.0, 9, 12, 18], "income": [3000, 3500, 2800, 5200]})
BLOCKS = pd.DataFrame({"upper": [10, None], "price": [2.0, 3.0]})
FOR_USE = np.array([8, 18, 26, 44])
FLAT = pd.DataFrame({"upper": [None], "price": [2.5]})
RATES = "rate_structure:\n  RESIDENTIAL_SINGLE:\n    service: 15\n    bill: {}2.5 * usage_ccf\n"
POSTERIOR = {
    "price_elasticity": np.full(2, -0.4),
    "income_elasticity": np.full(2, 0.1),
    "effect": np.full((2, 1), 1.8),
    "noise_sd": np.full(2, 0.2),
    "heterogeneity_sd": np.full(2, 0.4),
}


def bills_of(model):
    return model.inputs.households.schedule.bill(model.data.quantity)


def about(word, warnings):
    return [warning for warning in warnings if word in warning]


def fixed_part(result):
    """Of each bill, under a price of 2.5 for all use."""
    means = result.by_household["mean"]
    return (means["bill_after"] - 2.5 * means["use_after"]).to_numpy()


@pytest.mark.parametrize(
    "header",
    [
        "Fixed charge",
        "fixed_charge",
        "FixedCharge",
        "Fixed-fee",
        "Standing charge (GBP)",
        "Fixed $",
    ],
)
def test_other_spellings_of_fixed_are_read_with_a_note(header):
    model = dz.BlockRate(BILLS, BLOCKS.assign(**{header: 15}))
    np.testing.assert_allclose(bills_of(model), 15 + FOR_USE)
    assert about(header, model.warnings) == [
        f"the tariffs table: read the column '{header}' as `fixed`."
    ]


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"comment": "x"}, "is not used. A bill comes from"),
        ({"sewer_rate": 1}, "looks as if it changes the bill"),
        ({"VAT": 0.2}, "looks as if it changes the bill"),
        ({"Fixed charge per day": 0.5}, "looks as if it changes the bill"),
        ({"Fixed charge": [15, 20]}, "looks as if it changes the bill"),
        ({"Fixed charge": "yes"}, "looks as if it changes the bill"),
        ({"Fixed charge": 15, "Fixed fee": 3}, "looks as if it changes the bill"),
        ({"Fixed": 15, "FIXED": 3}, "looks as if it changes the bill"),
        ({"valid_from": "2024-01-01"}, "whatever their dates"),
        ({"Effective date": "2024-01-01"}, "name it `valid_from`"),
    ],
)
def test_each_unused_column_is_named(columns, words):
    model = dz.BlockRate(BILLS, BLOCKS.assign(**columns))
    np.testing.assert_allclose(bills_of(model), FOR_USE)
    for header in columns:
        (note,) = about(f"'{header}' is not used", model.warnings)
        assert words in note


def test_fixed_itself_wins_over_another_spelling():
    model = dz.BlockRate(BILLS, BLOCKS.assign(fixed=5, fixed_charge=15))
    np.testing.assert_allclose(bills_of(model), 5 + FOR_USE)
    assert about("'fixed_charge' is not used", model.warnings)


def test_a_refusal_of_dated_tariffs_names_the_dates():
    dated = pd.concat([BLOCKS.assign(valid_from=day) for day in ("2024-01-01", "2024-07-01")])
    with pytest.raises(dz.DataError, match="several versions in 'valid_from'"):
        dz.BlockRate(BILLS, dated)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("upper,price,fixed,minimum\n10,2,0,12\n,3,0,12", [12, 18, 26, 44]),
        ("upper,price,Minimum bill\n10,2,29\n,3,", [29, 29, 29, 44]),
        ("upper,price,minimum\n10,2,20\n,3,20", [20, 20, 26, 44]),
        ("upper,price,fixed,minimum\n10,2,15,12\n,3,15,12", [23, 33, 41, 59]),
        ("upper,price,fixed,minimum\n10,2,-10,\n,3,-10,", [-2, 8, 16, 34]),
        ("upper,price,fixed,minimum\n5,0,1,7\n,2,1,7", [7, 9, 15, 27]),
        ("upper,price,minimum\n,2,20", [20, 20, 24, 36]),
        ("upper,price,fixed,minimum\n10,3,5,20\n,2,5,20", [20, 32, 39, 51]),
    ],
)
def test_minimum_bills(text, expected):
    model = dz.BlockRate(BILLS, pd.read_csv(io.StringIO(text)))
    np.testing.assert_allclose(bills_of(model), expected)


TENTHS = st.integers(1, 30).map(lambda count: count / 10)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(TENTHS, TENTHS), min_size=1, max_size=5), st.booleans(), st.data())
def test_a_folded_minimum_is_the_greater_of_it_and_the_bill(steps, free, data):
    price, upper = np.cumsum(steps, axis=0).T
    price, upper = (np.append(0, price), upper) if free else (price, upper[:-1])
    fixed = data.draw(st.integers(-3, 5))

    def plain_bill(use):
        return fixed + np.diff(np.minimum([0, *upper, np.inf], use)) @ price

    on_thresholds = [round(plain_bill(use), 6) for use in (0, *upper)]
    minimum = data.draw(st.integers(-5, 60) | st.sampled_from(on_thresholds))
    tariff, use = Terms(price, upper, fixed, minimum).tariff(), np.linspace(0, 30, 121)
    expected = [max(minimum, plain_bill(each)) for each in use]
    found = stack([tariff], np.zeros(len(use), int)).bill(use)
    np.testing.assert_allclose(found, expected, atol=1e-9)
    assert (np.diff(tariff.price) > 0).all()
    assert (np.diff([0, *tariff.upper]) > 1e-6).all()


def test_a_minimum_must_not_differ():
    with pytest.raises(dz.DataError, match=r"'minimum', rows 0 .* differs between blocks"):
        dz.BlockRate(BILLS, BLOCKS.assign(minimum=[0, 10]))


@pytest.mark.usefixtures("x64")
class TestQuestions:
    @pytest.fixture
    def model(self):
        return dz.BlockRate(BILLS, BLOCKS.assign(fixed=15, minimum=25, comment="x"))

    @pytest.mark.parametrize("blank", [{}, {"fixed": None, "minimum": None}])
    def test_a_proposal_without_charges_says_what_it_abolishes(self, model, blank):
        result = model.economics.counterfactual(POSTERIOR, FLAT.assign(**blank))
        np.testing.assert_allclose(fixed_part(result), 0, atol=1e-9)
        fixed, minimum = result.warnings[:2]
        assert "fixed charge of 15 is ABOLISHED for 4 bills. To keep it, put it in" in fixed
        assert "minimum bill of 25 is ABOLISHED for 4 bills. To keep it, put it in" in minimum

    def test_stated_charges_need_no_warning_and_other_columns_get_one(self, model):
        result = model.economics.counterfactual(
            POSTERIOR, FLAT.assign(fixed_fee=7, minimum=0, levy=1)
        )
        np.testing.assert_allclose(fixed_part(result), 7)
        assert not about("ABOLISHED", result.warnings) + about("comment", result.warnings)
        assert about("'levy' is not used", result.warnings)

    def test_only_replaced_tariffs_lose_their_charges(self):
        current = pd.concat(FLAT.assign(tariff=x, fixed=k) for k, x in enumerate("abcd"))
        model = dz.BlockRate(BILLS.assign(tariff=list("abcd")), current)
        proposal = pd.concat(FLAT.assign(tariff=x) for x in "abd")
        result = model.economics.counterfactual(POSTERIOR, proposal)
        np.testing.assert_allclose(fixed_part(result), [0, 0, 2, 0], atol=1e-9)
        assert "fixed charge of 1 to 3 is ABOLISHED for 2 bills" in result.warnings[0]

    @pytest.mark.parametrize(("fixed", "expected"), [(None, 15), (3, 3)])
    def test_a_uniform_price_keeps_the_real_fixed_charge(self, model, fixed, expected):
        result = model.economics.counterfactual(POSTERIOR, uniform_price=2.5, fixed=fixed)
        np.testing.assert_allclose(fixed_part(result), expected)
        assert "minimum bill of 25 is ABOLISHED for 4 bills" in result.warnings[0]

    def test_rate_files_on_either_side(self, model, tmp_path):
        (tmp_path / "now.owrs").write_text(RATES.format("service + "))
        (tmp_path / "new.owrs").write_text(RATES.format(""))
        from_file = dz.BlockRate(BILLS, tmp_path / "now.owrs")
        for fitted, proposal, remedy in (
            (from_file, FLAT, "the column `fixed`"),
            (model, tmp_path / "new.owrs", "the rate file's `bill`"),
        ):
            result = fitted.economics.counterfactual(POSTERIOR, proposal)
            np.testing.assert_allclose(fixed_part(result), 0, atol=1e-9)
            assert "fixed charge of 15 is ABOLISHED" in result.warnings[0]
            assert remedy in result.warnings[0]
        kept = from_file.economics.counterfactual(POSTERIOR, uniform_price=2.5)
        np.testing.assert_allclose(fixed_part(kept), 15)

    def test_predict_names_the_unused_columns_of_new_tariffs_only(self, model):
        fitted = model.economics.predict(POSTERIOR, BILLS)
        assert "warnings" not in fitted.attrs
        with pytest.warns(UserWarning, match="the tariffs table") as caught:
            again = model.economics.predict(
                POSTERIOR, tariffs=BLOCKS.assign(fixed=15, minimum=25, levy=1)
            )
        assert again.attrs["warnings"] == [str(each.message) for each in caught]
        assert about("'levy' is not used", again.attrs["warnings"])
        np.testing.assert_allclose(again["mean"], fitted["mean"])

    def test_groups_are_spelt_as_ids_are(self):
        model = dz.BlockRate(BILLS.assign(town=["St Ives", "Bath", "ST IVES.", "Bath"]), BLOCKS)
        result = model.economics.counterfactual(POSTERIOR, uniform_price=2.5, by="town")
        assert result.by_group["mean"]["use_before"].to_dict() == {"Bath": 27, "St Ives": 16}
        assert about("'ST IVES.' as 'St Ives'", result.warnings)
