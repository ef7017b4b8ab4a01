import jax
import numpy as np
import pytest

import demandzoo as dz

SHARES, PRICES = ["s1", "s2", "s3"], ["p1", "p2", "p3"]


@pytest.fixture
def made(three_goods):
    return three_goods("linear")


def test_every_way_of_giving_the_data_is_the_same_model(made):
    table, base = made.households, made.model.data
    spending = table.assign(**{s: table[s] * table["budget"] for s in SHARES}).drop(
        columns="budget"
    )
    logs = table.assign(**{name: np.log(table[name]) for name in [*PRICES, "budget"]})
    per_cent = dz.Translog(table.assign(**{s: table[s] * 100.5 for s in SHARES}), **made.options)
    assert "per cent" in per_cent.warnings[0]
    assert "Rescaled 120 rows" in per_cent.warnings[1]
    for model in (
        dz.Translog(spending, spending=SHARES, prices=PRICES),
        dz.Translog(logs, **made.options, log_prices=True),
        per_cent,
    ):
        np.testing.assert_allclose(model.data.shares, base.shares)
        np.testing.assert_allclose(model.data.log_prices, base.log_prices, atol=1e-12)


def test_a_missing_price_of_an_unbought_good_is_refused_or_filled(made):
    table = made.households.assign(region=["north", "south"] * 60)
    table.loc[table["s1"] == 0, "p1"] = np.nan
    with pytest.raises(dz.DataError, match=r"column 'p1', rows .* `fill_prices`"):
        dz.Translog(table, **made.options)
    model = dz.Translog(table, **made.options, fill_prices="region")
    assert f"Filled {(table['s1'] == 0).sum()} missing prices" in model.warnings[0]
    row = table["p1"].isna().idxmax()
    filled = (
        model.data.log_prices[row, 0]
        + model.data.typical.log_prices[0]
        + np.log(table["budget"][row])
    )
    assert filled == pytest.approx(np.log(table["p1"][row % 2 :: 2]).mean())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ("s1 = s1 + 0.2 * (index == 4)", {}, "row 4: the shares add to 1.2"),
        ("s1 = s1 - 2 * (index == 4)", {}, "negative"),
        ("p2 = -p2", {}, "set `log_prices`"),
        ("s2 = s2 + s1\ns1 = 0", {}, "nobody buys 's1'"),
        ("age = 1", {}, "collinear"),
        ("age = age", {"prices": "p1,p2"}, "2 of prices"),
        ("age = age", {"prices": "p1,p2,p4"}, "no column 'p4'"),
        ("age = age", {"corners": "tobit", "form": "nonlinear"}, "linear form"),
        ("age = age", {"spending": SHARES}, "not both"),
    ],
)
def test_bad_input_is_explained(made, change, options, message):
    with pytest.raises(dz.DataError, match=message):
        dz.Translog(made.households.eval(change), **(made.options | options))


def test_the_check_warns_of_inelastic_goods_and_of_constant_prices(made, three_goods):
    assert not made.model.warnings
    inelastic = three_goods("tobit", 1000)
    options = inelastic.options | {"corners": "virtual-prices"}
    assert "s1, s2, s3 rise" in dz.Translog(inelastic.households, **options).warnings[0]
    assert (
        "functional form"
        in dz.Translog(made.households.eval("p2 = 2 * p1"), **made.options).warnings[0]
    )


@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
def test_reported_parameters_give_the_same_shares_in_the_users_units(three_goods, kind, x64):
    made = three_goods(kind)
    table = made.households.eval("p1 = p1 * 3")
    model = dz.Translog(table, **made.options)
    trace = model.definition.trace(model.definition.probe())
    user = {name: np.asarray(trace[name]["value"]) for name in ("alpha", "beta", "effect")}
    x = np.log(table[PRICES].to_numpy() / table[["budget"]].to_numpy())
    theirs = user["alpha"] + x @ user["beta"] + table[["age"]].to_numpy() @ user["effect"].T
    ours = np.asarray(trace["shares"]["fn"].system.at_market_prices())
    np.testing.assert_allclose(*(each / each.sum(1, keepdims=True) for each in (ours, theirs)))
    assert user["alpha"].sum() == pytest.approx(1)


def test_new_shares_bring_their_own_zeros(made):
    data, other = made.model.data, made.households.copy()
    other[SHARES] = other[["s2", "s3", "s1"]].to_numpy()
    expected = dz.Translog(other, **made.options).data
    replaced = data._replace(shares=None)._replace(shares=other[SHARES].to_numpy())
    assert not np.array_equal(expected.zeros.good, data.zeros.good)
    jax.tree.map(np.testing.assert_array_equal, replaced.zeros, expected.zeros)
    with pytest.raises(dz.DataError, match="cannot be traced"):
        jax.jit(lambda shares: data._replace(shares=shares))(expected.shares)
    with pytest.raises(dz.DataError, match=r"has shape \(1, 120, 3\)"):
        data._replace(shares=expected.shares[None])


def test_two_goods_and_no_zeros_fit(made):
    table = made.households.query("0 < s1 < 1").eval("s2 = 1 - s1")
    fit = dz.fit(dz.Translog(table, shares="s1,s2", prices="p1,p2"))
    slope = np.polyfit(np.log(table["p1"] / table["p2"]), table["s1"], 1)[0]
    row = fit.summary().loc["beta[s1,s1]"]
    assert fit.converged
    assert abs(row["mean"] - slope) < 4 * row["mcse"] + abs(slope) * row["sd"] ** 2  # prior's pull
