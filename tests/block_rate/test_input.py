import numpy as np
import pandas as pd
import pytest

import demandzoo as dz


def changed(frame, row, column, value):
    frame = frame.astype({column: object})
    frame.loc[row, column] = value
    return frame


@pytest.mark.parametrize(
    ("table", "row", "column", "value", "message"),
    [
        (1, 9, "price", 0.0, r"row 9 \(0.0\): a block is free after .* 'four'"),
        (1, 10, "upper", 9.0, "open last block in tariff 'four'"),
        (1, 8, "upper", 0.6, "threshold repeats"),
        (1, 8, "fixed", 9.0, "fixed charge differs"),
        (1, 0, "price", 0.0, "every block is free"),
        (0, 3, "tariff", "five", r"row 3 \(five\): the tariff is unknown"),
        (0, 3, "quantity", -1.0, "row 3 .* negative"),
        (0, 3, "quantity", 0.0, 'zero has no logarithm. Set heterogeneity="mixture"'),
        (0, 3, "quantity", "lots", "not a finite number"),
        (0, 1, "income", 0.09, "not above the fixed charge or minimum bill"),
        (0, 5, "z", np.nan, "column 'z', row 5: the value is missing"),
        (0, 5, "z", "n.a.", "text among numbers"),
    ],
)
def test_a_bad_cell_is_named(awkward, table, row, column, value, message):
    tables = list(awkward)
    tables[table] = changed(tables[table], row, column, value)
    with pytest.raises(dz.DataError, match=message):
        dz.BlockRate(*tables, covariates="z")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantity": "quantty"}, "Did you mean 'quantity'"),
        ({"income": "wage"}, "no column 'wage'"),
        ({"covariates": "z + I(2 * z)"}, r"z, I\(2 \* z\) of `covariates` are collinear"),
        ({"covariates": "log(z)"}, "not finite"),
        ({"covariates": "0 + z"}, "no intercept"),
        ({"covariates": "quantity ~ z"}, "cannot be read"),
        ({"covariates": "I(open('x', 'w'))"}, "cannot be read"),
        ({"covariates": "I(z.to_csv('x'))"}, "cannot be read"),
        ({"where": "z.to_csv('x')"}, "cannot be read"),
        ({"where": "tariff == flat"}, "no column"),
        ({"where": "z > 99"}, "no row matches"),
        ({"rounding": 1}, "not a multiple"),
        ({"rounding": -1}, "meter's step"),
    ],
)
def test_a_bad_option_is_explained(awkward, options, message):
    with pytest.raises(dz.DataError, match=message):
        dz.BlockRate(*awkward, **options)


def test_all_problems_come_at_once_with_file_and_line(awkward, tmp_path):
    households = changed(changed(awkward[0], 3, "quantity", -1), 7, "tariff", None)
    households.to_csv(tmp_path / "h.csv", index=False)
    with pytest.raises(dz.DataError, match=r"h.csv, column 'quantity', line 5 ") as caught:
        dz.BlockRate(tmp_path / "h.csv", changed(awkward[1], 9, "price", 0.0), covariates="rooms")
    assert len(caught.value.problems) == 4


def test_changes_to_the_data_are_counted(awkward):
    model = dz.BlockRate(*awkward, where="tariff in ['equal', 'four'] & ~(z > 99)")
    assert model.warnings == [
        "`where` kept 20 rows and left out 20.",
        "Merged 1 tariff blocks into neighbours of equal price.",
    ]


def test_the_order_of_blocks_does_not_matter(awkward):
    one, other = (dz.BlockRate(awkward[0], each).data for each in (awkward[1], awkward[1][::-1]))
    np.testing.assert_array_equal(one.log_income, other.log_income)


def test_virtual_income_is_income_less_fixed_charge_plus_rebates(awkward):
    data, income = dz.BlockRate(*awkward).data, awkward[0]["income"][3]
    rebates = np.cumsum([0, 0.3 * 0.6, 0.6 * 1.2, 1.3 * 2.5])
    np.testing.assert_allclose(np.exp(data.log_income[:, 3]), income - 0.04 + rebates)


def test_tariffs_that_the_covariates_absorb_identify_by_functional_form(awkward):
    assert "functional form" in dz.BlockRate(*awkward, covariates="tariff").warnings[-1]


@pytest.mark.parametrize(
    ("upper", "price", "bills", "warns"),
    [
        ([10, 20], [1.01, 2.02, 3.03], 200, True),
        ([10.2, 20.4], [1, 2, 3], 200, True),
        ([10, 20, 5000], [1, 2, 3, 9], 200, True),  # nobody reaches the extra block
        ([10, 15, 20], [1, 2, 2.01, 3], 200, True),
        ([10, 20], [2, 4, 6], 5, True),
        ([10, 20], [2, 4, 6], 30, False),
        ([10, 20], [1.1, 2.2, 3.3], 200, False),
        ([7, 14], [1, 2, 3], 200, False),
    ],
)
def test_a_second_tariff_must_really_differ(upper, price, bills, warns):
    first = pd.DataFrame({"tariff": "a", "upper": [10, 20, None], "price": [1, 2, 3]})
    second = pd.DataFrame({"tariff": "b", "upper": [*upper, None], "price": price})
    use = np.random.default_rng(0).lognormal(2.6, 0.5, 400)
    households = pd.DataFrame({"quantity": use, "tariff": ["b"] * bills + ["a"] * (400 - bills)})
    model = dz.BlockRate(households, pd.concat([first, second], ignore_index=True))
    assert ("functional form" in " ".join(model.warnings)) == warns


@pytest.mark.parametrize(("other", "words"), [(1.0, "do not vary"), (1.01, "barely vary")])
def test_flat_prices_that_hardly_differ_are_noted(awkward, other, words):
    tariffs = pd.DataFrame({"tariff": ["a", "b"], "upper": None, "price": [1.0, other]})
    assert words in dz.BlockRate(awkward[0].assign(tariff=["a", "b"] * 20), tariffs).warnings[0]


@pytest.mark.parametrize("design", ["two-block", "tokyo", "tokyo-panel", "utility-panel"])
def test_the_simulated_designs_do_not_rest_on_functional_form(design):
    assert "functional form" not in " ".join(dz.simulate(design, seed=0).model.warnings)
