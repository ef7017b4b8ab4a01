"""The long table."""

import numpy as np
import pandas as pd
import pytest
from checks import run

import demandzoo as dz
from demandzoo.models.kuhn_tucker.inputs.arguments import KuhnTuckerInputs

TABLE = pd.DataFrame(
    {
        "household": ["b", "b", "a", "a", "c", "c"],
        "good": ["lake", "park", "park", "lake", "lake", "park"],
        "quantity": [2.0, 0.0, 3.0, 0.0, 1.0, 4.0],
        "price": [5.0, 2.0, 3.0, 6.0, 4.0, 1.0],
        "budget": [100.0, 100.0, 50.0, 50.0, 80.0, 80.0],
        "size": [1, 2, 2, 1, 1, 2],
    }
)


def changed(row, **cells):
    table = TABLE.astype(object)
    for column, value in cells.items():
        table.loc[row, column] = value
    return table


def test_a_misspelt_good_is_named():
    table = dz.simulate("recreation", goods=3, households=50).purchases
    table.loc[table["quantity"].idxmax(), "good"] = "stie1"
    assert "a row for: stie1." in KuhnTuckerInputs(table).warnings[1]


def test_rows_are_placed_by_their_ids_and_a_missing_one_is_unavailable():
    inputs = KuhnTuckerInputs(TABLE.drop(index=3))
    assert list(inputs.households.table.index) == ["b", "a", "c"]
    assert inputs.data.quantity.tolist() == [[2, 0], [0, 3], [1, 4]]
    assert inputs.data.available.tolist() == [[True, True], [False, True], [True, True]]
    assert "1 pairs of household and good have no row" in inputs.warnings[0]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (changed(0, quantity=20), {}, r"'budget', row 0 .*spending is at or above its budget"),
        (changed(2, quantity=-1), {}, r"'quantity', row 2 \(-1\).*negative"),
        (changed(1, good="Lake"), {}, r"rows 0 .*, 1 .*has this good more than once"),
        (changed(3, price=None), {}, r"'price', row 3: the price is missing.*delete the row"),
        (changed(3, price=0), {}, "the price is not positive"),
        (changed(1, budget=90), {}, r"'budget', row 1 .*differs from the household's first row"),
        (changed(4, quantity=0), {"where": "household != 'b'"}, "nobody buys 'lake'"),
        (TABLE, {"covariates": "size"}, "size of `covariates` are collinear or constant"),
        (TABLE, {"covariates": "quantity"}, "reads 'quantity', the outcome"),
        (TABLE, {"weights": "size"}, "differs from the household's first row"),
        (TABLE, {"price": "cost"}, "there is no column 'cost'"),
        (TABLE, {"nodes": 31}, "needs no quadrature"),
        (TABLE, {"errors": "student"}, "Choose one of: gumbel, normal"),
    ],
)
def test_bad_input_is_named(table, options, message):
    with pytest.raises(dz.DataError, match=message):
        KuhnTuckerInputs(table, **options)


def test_there_may_be_200_goods():
    def with_goods(count):
        columns = {"good": np.arange(count), "quantity": 1, "price": 1, "budget": 500}
        return KuhnTuckerInputs(pd.DataFrame(columns | {"household": 1}))

    assert len(with_goods(200).goods) == 200
    with pytest.raises(dz.DataError, match="limit is 200 goods"):
        with_goods(201)


def test_a_table_of_purchases_alone_and_one_with_no_prices_get_warnings():
    bought = KuhnTuckerInputs(TABLE.query("quantity > 0"))
    assert "No row has a quantity of zero" in bought.warnings[0]
    hours = KuhnTuckerInputs(TABLE.drop(columns="price"))
    assert (hours.data.price == 1).all()
    assert "every price is one" in hours.warnings[0]


def test_the_command_line_names_the_line(tmp_path):
    changed(2, quantity=-1).to_csv(tmp_path / "trips.csv", index=False)
    result = run("check", "kuhn-tucker", tmp_path / "trips.csv")
    assert result.exit_code == 2
    assert "column 'quantity', line 4" in result.stderr
