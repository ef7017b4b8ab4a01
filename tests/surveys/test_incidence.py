"""Who pays, against sums by hand and against households whose errors are known."""

import functools
import json

import jax
import numpy as np
import pandas as pd
import pytest
import structured
from checks import Z, run
from scipy.optimize import minimize

import demandzoo as dz
from benchmarks.villages import BETA, GOODS, shares_of, villages

TAX = {"s2": 0.2}
DRAWS = 60


@pytest.fixture(scope="module")
def made():
    return villages("villages", 800, 0)


@pytest.fixture(scope="module")
def ask(village_fit):
    return functools.partial(village_fit("villages").counterfactual, draws=DRAWS)


def means(table):
    return table["mean"].unstack(0) if table.index.nlevels > 1 else table["mean"]


def test_before_is_the_survey_and_those_who_buy_none_lose_nothing(made, ask):
    result = ask(tax=TAX)
    table = made.table
    spending = table["weight"] * table["budget"]
    by_good = means(result.by_good).loc[GOODS]
    np.testing.assert_allclose(by_good["share_before"], np.average(table[GOODS], 0, spending))
    units = spending @ (table["s1"] / table["p1"])
    assert by_good.loc["s1", "quantity_before"] == pytest.approx(units)
    losses = result.by_household.loc["compensating_variation"]
    assert (table["s2"] == 0).sum() > 50
    np.testing.assert_allclose(losses[table["s2"] == 0], 0, atol=1e-9)
    afresh = ask(tax=TAX, given_shares=False).by_household.loc["compensating_variation", "mean"]
    assert afresh[table["s2"] == 0].mean() > 0.7 * afresh.mean()


def true_tobit_response(made, shift):
    """Spending after the shift in log prices, and the loss, by the trapezoid rule."""
    budget = made.table["budget"].to_numpy()
    path = [shares_of(made.latent + t * shift @ BETA) @ shift for t in np.linspace(0, 1, 50)]
    loss = budget * np.expm1(np.trapezoid(path, dx=1 / 49, axis=0))
    return budget[:, None] * shares_of(made.latent + shift @ BETA), loss


def test_each_households_loss_is_its_true_one_under_tobit_corners(made, ask):
    _, truth = true_tobit_response(made, np.log([1, 1.2, 1, 1]))
    found = ask(tax=TAX).by_household.loc["compensating_variation"]
    buys = made.table["s2"] > 0
    assert (np.abs(found["mean"] - truth) < Z * found["sd"])[buys].all()
    assert np.corrcoef(found["mean"], truth)[0, 1] > 0.999


def test_revenue_under_informative_weights_is_the_true_one(village_fit):
    made = villages("heavy buyers oversampled", 800, 0)
    spending, _ = true_tobit_response(made, np.log([1.2, 1, 1, 1]))
    truth = made.table["weight"] @ spending[:, 0] / 6
    fit = village_fit("heavy buyers oversampled")
    given, afresh = (
        fit.counterfactual(tax={"s1": 0.2}, given_shares=x, draws=DRAWS).total.loc["tax_revenue"]
        for x in (True, False)
    )
    assert abs(given["mean"] - truth) < 2 * given["sd"]
    assert afresh["mean"] > 1.15 * truth
    assert "The cause is the weights" in fit.checks().loc["mean shares", "remedy"]


def true_log_cost(numerators, beta, log_prices):
    """The translog's cost at the best virtual prices, which are no higher than the market's."""

    def minus_cost(virtual):
        return -(numerators @ virtual + virtual @ beta @ virtual / 2)

    bounds = [(None, price) for price in log_prices]
    return -minimize(minus_cost, log_prices, bounds=bounds, tol=1e-14).fun


def test_losses_under_virtual_prices_are_those_of_households_with_known_errors():
    """A subsidy draws in households that bought none, so their unobserved errors matter."""
    draw = structured.Draw(600, 600)
    errors = 0.25 * draw.rng.normal(size=(600, 3))
    market = structured.ALPHA + draw.log_prices @ structured.BETA + errors - errors.mean(1)[:, None]
    with jax.enable_x64(True):
        shares = np.asarray(structured.choose(market, structured.BETA, False).shares)
    fit = dz.fit(structured._translog(draw, shares), chains=2, draws=500, checks=False)
    result = fit.counterfactual(tax={"a": -0.3})
    shift = np.log([0.7, 1, 1])
    rises = [
        true_log_cost(row, structured.BETA, shift) - true_log_cost(row, structured.BETA, 0 * shift)
        for row in market
    ]
    truths = {
        "compensating_variation": draw.budget * np.expm1(rises),
        "equivalent_variation": -draw.budget * np.expm1(-np.array(rises)),
    }
    buys = shares[:, 0] > 0
    for name, truth in truths.items():
        found = result.by_household.loc[name]
        assert (np.abs(found["mean"] - truth) < Z * found["sd"])[buys].all()
        covered = ((found["q2.5"] - 1e-6 < truth) & (truth < found["q97.5"] + 1e-6))[~buys]
        assert covered.mean() > 0.95 - Z * np.sqrt(0.95 * 0.05 / len(covered))
        total = result.total.loc[name]
        assert abs(total["mean"] - truth.sum()) < Z * total["sd"]


def assert_balances_at_a_loss(result):
    total = dz.draws(result.total)
    np.testing.assert_allclose(total["rebate"], total["tax_revenue"], rtol=1e-8)
    np.testing.assert_allclose(total["deadweight_loss"], total["equivalent_variation"], rtol=1e-6)
    assert (total["deadweight_loss"] > 0).all()


def test_a_rebate_balances_the_budget(made, ask):
    result = ask(tax=TAX, rebate=True)
    assert_balances_at_a_loss(result)
    each = means(result.by_household)
    assert np.ptp(each["rebate"]) < 1e-9
    assert (each["compensating_variation"] + each["rebate"])[
        made.table["s2"] == 0
    ].abs().max() < 1e-9
    by_income = means(ask(tax=TAX, rebate=True, rebate_by="income").by_household)["rebate"]
    assert np.ptp(by_income / made.table["income"]) < 1e-12


@pytest.mark.parametrize(
    "family",
    [functools.partial(structured.one_index, form="easi", degree=1), structured.kuhn_tucker],
    ids=["one-index", "kuhn-tucker"],
)
def test_a_small_tax_has_harbergers_triangle_and_its_rebate_balances(family):
    model = family(200, 200, **dict.fromkeys(structured.OPTIONS))
    with jax.enable_x64(True):
        posterior = {name: np.stack([x, x]) for name, x in model.start().items()}
        ask = functools.partial(model.economics.counterfactual, posterior, rebate=True)
        assert_balances_at_a_loss(ask(tax={"a": 0.2}))
        small = ask(tax={"a": 0.001})
    # With the revenue returned, the fall in demand is nearly the compensated one.
    total = means(small.total)
    fall = -means(small.by_good).loc["a", "relative_quantity_change"]
    spent = model.inputs.shares[:, 0] @ np.exp(model.inputs.households.log_budget)
    assert total["tax_revenue"] == pytest.approx(0.001 * spent, rel=0.01)
    assert total["deadweight_loss"] == pytest.approx(0.001 * spent * fall / 2, rel=0.25)


def test_a_change_to_an_existing_tax_and_its_pass_through(made, ask):
    table = made.table
    existing = {"s1": 0.1, "s2": 0.25}
    result = ask(tax={"s2": 0.5}, existing_tax=existing, pass_through=0.6)
    same_price = ask(price_change={"s2": 0.6 * (1.5 / 1.25 - 1)})
    total = means(result.total)
    assert total["compensating_variation"] == pytest.approx(
        means(same_price.total)["compensating_variation"]
    )
    shares = means(result.by_good)
    budget = table["weight"] @ table["budget"]
    before, after = (budget * shares[f"share_{when}"] for when in ("before", "after"))
    revenue = (after["s1"] - before["s1"]) / 11 + after["s2"] / 3 - before["s2"] / 5
    assert total["tax_revenue"] == pytest.approx(revenue)
    assert total["paid_by_sellers"] == pytest.approx(after["s2"] / 1.12 * (1 / 1.25 - 1.12 / 1.5))
    unchanged = ask(unit_tax={"s1": 0.1}, existing_unit_tax={"s1": 0.1}, existing_tax=existing)
    np.testing.assert_allclose(unchanged.total, 0, atol=1e-8)


def test_contents_follow_physical_quantities(made, ask, tmp_path):
    content = {"sugar": {"s1": 2, "s2": 5}, "carbon": {"s3": 1}}
    result = ask(unit_tax={"s2": 0.1}, content=content)
    by_good = means(result.by_good)
    change = 2 * by_good.loc["s1", "quantity_change"] + 5 * by_good.loc["s2", "quantity_change"]
    assert means(result.by_content).loc["sugar", "change"] == pytest.approx(change)
    assert means(result.by_decile)["change_in[sugar]"].sum() == pytest.approx(change)
    assert means(result.total)["tax_revenue"] == pytest.approx(
        0.1 * by_good.loc["s2", "quantity_after"]
    )
    pd.DataFrame(content).fillna(0).to_csv(tmp_path / "content.csv", index_label="good")
    from_file = ask(unit_tax={"s2": 0.1}, content=tmp_path / "content.csv")
    pd.testing.assert_frame_equal(from_file.by_content, result.by_content)


def test_deciles_are_of_real_spending_and_say_so(made, tmp_path):
    """Half of the households are surveyed after all prices and budgets have risen tenfold."""
    table = made.table.assign(size=1 + made.table.index % 4)
    later = table.index % 2 == 0
    table.loc[later, ["p1", "p2", "p3", "p4", "budget"]] *= 10
    fit = dz.fit(dz.Translog(table, **made.options), chains=2, draws=500, checks=False)

    def poorest(ranked, **options):
        result = fit.counterfactual(tax=TAX, draws=DRAWS, **options)
        order = ranked.sort_values().index
        weights = table["weight"][order]
        rows = order[(weights.cumsum() - weights / 2) < weights.sum() / 10]
        budget = np.average(table["budget"][rows], weights=table["weight"][rows])
        assert means(result.by_decile).loc[1, "mean_budget"] == pytest.approx(budget)
        return result

    log_prices = np.log(table[["p1", "p2", "p3", "p4"]])
    real = table["budget"] / np.exp(log_prices @ np.average(table[GOODS], 0, table["weight"]))
    assert "ranked on real spending" in repr(poorest(real).by_decile)
    poorest(real / table["size"], equivalence_scale="size")
    result = poorest(
        table["income"] / table["size"] ** 0.5, rank_by="income", equivalence_scale="sqrt(size)"
    )
    result.save(tmp_path)
    assert set(pd.read_csv(tmp_path / "by_decile.csv")["ranked_on"]) == {"income over sqrt(size)"}
    assert "ranked on income over sqrt(size)" in result.report()
    assert "`rebate_by`" in fit.counterfactual(tax=TAX, rebate=True, draws=DRAWS).warnings[1]


def test_a_change_in_demographics_moves_shares_by_its_effect(made):
    fit = dz.fit(made.model(demographics="income"), chains=2, draws=500, checks=False)
    result = fit.counterfactual(
        demographic_change={"income": 10}, demographic_where="means == 'poor'"
    )
    effect = fit.summary()["mean"].filter(like="effect").to_numpy()
    table = made.table
    rows = (table["means"] == "poor").to_numpy()
    moved = shares_of(made.latent + 10 * np.outer(rows, effect)) - table[GOODS]
    by_hand = np.average(moved, 0, table["weight"] * table["budget"])
    found = result.by_good.loc["share_change"]
    assert (np.abs(found["mean"] - by_hand) < Z * found["sd"] / 200**0.5).all()
    assert "compensating_variation" not in result.total.index


def test_answers_carry_their_draws(village_fit, ask, tmp_path):
    result = ask(tax=TAX)
    deciles = result.by_decile.loc["compensating_variation_share"]
    gap = dz.draws(deciles.loc[1]) - dz.draws(deciles.loc[10])
    assert gap.mean() == pytest.approx(deciles.loc[1, "mean"] - deciles.loc[10, "mean"])
    assert gap.std() < np.hypot(*deciles.loc[[1, 10], "sd"])
    other = dz.draws(ask(tax=TAX, draws=DRAWS + 1).total)
    assert (other["tax_revenue"] - dz.draws(result.total)["tax_revenue"]).isna().all()
    with pytest.raises(dz.DataError, match="no draws"):
        dz.draws(100 * deciles)
    assert len(json.dumps(result.total.attrs)) < 50  # as pandas writes them to Parquet

    table = village_fit("villages").elasticities(by=["means", "village"], draws=10)
    assert table.index.names == ["elasticity", "means", "village", "good", "with_respect_to"]
    np.testing.assert_allclose(dz.draws(table).mean(), table["mean"], atol=1e-12)
    matrix = dz.as_matrix(table.loc[("marshallian", "rich", 3)])
    cell = table.loc[("marshallian", "rich", 3, "s1", "s2")]
    assert matrix.shape == (4, 4)
    assert matrix.loc["s1", "s2"] == f"{cell['mean']:z.2f} ({cell['sd']:.2f})"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"price_change": TAX, "rebate": True}, "returns what a `tax`"),
        ({"tax": TAX, "rebate": 0.5}, "Give True"),
        ({"tax": TAX, "rebate_by": "income"}, "Give both"),
        ({"tax": TAX, "pass_through": 80}, "such as 0.8 for 80%"),
        ({"price_change": TAX, "pass_through": 0.5}, "is for a `tax`"),
        ({"tax": TAX, "existing_unit_tax": {"s1": 50}}, "more than some households' price of s1"),
        ({"tax": TAX, "rank_by": "incme"}, "Did you mean 'income'"),
        ({"tax": TAX, "equivalence_scale": "village"}, "not positive"),
        ({"tax": TAX, "content": {"sugar": {"s9": 1}}}, "'s9', which is unknown"),
        ({"demographic_change": {"age": 1}}, "no `demographics`"),
    ],
)
def test_a_policy_that_makes_no_sense_is_refused(ask, options, message):
    with pytest.raises(dz.DataError, match=message):
        ask(**options)


def test_the_command_line_takes_a_whole_policy(village_fit, ask, tmp_path):
    village_fit("villages").save(tmp_path)
    words = ["--tax", "s2=20", "--rebate", "--pass-through", "0.8", "--content", "s2=3"]
    done = run("counterfactual", tmp_path, *words, "--rank-by", "income", "--draws", DRAWS)
    assert "Did you mean 0.2, for 20%?" in done.output
    saved = pd.read_csv(tmp_path / "counterfactual" / "total.csv", index_col=0)
    same = ask(tax=pd.Series({"s2": 20}), rebate=True, pass_through=0.8, content={"s2": 3})
    np.testing.assert_allclose(saved, same.total)


def test_prices_are_filled_from_the_finest_group_that_has_one():
    table = pd.DataFrame(
        {
            "region": ["n", "n", "n", "n", "s", "s", "w"],
            "village": [1, 1, 2, 3, 1, 1, 1],
            "a": [0.5, 0, 0.5, 0, 0.5, 0, 0],
            "pa": [2, None, 8, None, 32, None, None],
            "pb": 1.0,
        }
    ).assign(b=lambda x: 1 - x["a"])

    def filled(by):
        model = dz.Translog(table, shares="a,b", prices="pa,pb", fill_prices=by)
        return np.exp(model.inputs.households.log_prices[table["a"] == 0, 0])

    np.testing.assert_allclose(filled("village,region,all"), [2, 4, 32, 8])
    np.testing.assert_allclose(filled("all"), 8)
    with pytest.raises(dz.DataError, match="nobody with the same 'region' has a price"):
        filled(["village", "region"])


@pytest.mark.parametrize(("form", "degree"), [("aids", 1), ("QUAIDS", 2)])
def test_another_form_points_to_the_nearest(made, form, degree):
    with pytest.raises(dz.DataError, match=f'form="easi" with degree={degree}'):
        made.model(form=form)
