"""A mixture's questions, asked of made-up draws and answered by a plain simulation."""

import functools
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from checks import Z, assert_mean, edited

import demandzoo as dz
from demandzoo.kernels.cores import numerics

BILLS, DRAWS, ELASTICITY, INTERCEPT, NOISE_SD, ZERO_SHARE = 1000, 200, -0.5, 1.8, 0.1, 0.08
WEIGHT, MEAN, SD = np.array([[0.1, 0.6, 0.3], [-1.8, 0.05, 0.5], [0.6, 0.2, 0.3]])  # mean zero
NOW = {"upper": [4.0, 7.0, np.inf], "price": [1.0, 1.6, 2.5], "fixed": 3.0}
PROPOSED = {"upper": [3.0, 9.0, np.inf], "price": [1.5, 2.0, 4.0], "fixed": 4.0}
either_meter = pytest.mark.parametrize("rounding", [None, 1])


@pytest.fixture(autouse=True)
def float64():
    with numerics():
        yield


def table_of(tariff):
    return pd.DataFrame(tariff).replace(np.inf, np.nan)


def bill(tariff, use):
    ends = np.array([0, *tariff["upper"]])
    return tariff["fixed"] + np.clip(use[:, None] - ends[:-1], 0, np.diff(ends)) @ tariff["price"]


def simulate(tariff, count, seed=0):
    """Each home's use and consumer surplus. One seed gives the same homes under any tariff."""
    rng = np.random.default_rng(seed)
    kind = rng.choice(3, count, p=WEIGHT)
    taste = np.exp(INTERCEPT + rng.normal(MEAN[kind], SD[kind]))
    noise, occupied = rng.lognormal(0, NOISE_SD, count), rng.random(count) > ZERO_SHARE
    wanted = taste[:, None] * np.array(tariff["price"]) ** ELASTICITY
    intended = np.minimum(wanted, tariff["upper"]).max(1)
    worth = intended * (intended / taste) ** (1 / ELASTICITY) / (1 + 1 / ELASTICITY)
    return occupied * intended * noise, occupied * worth - bill(tariff, occupied * intended)


def read(use, rounding):
    return use if rounding is None else use.round()


@functools.cache
def model_of(rounding):
    households = pd.DataFrame({"quantity": read(simulate(NOW, BILLS)[0], rounding)})
    options = {"heterogeneity": "mixture", "components": 3, "rounding": rounding}
    return dz.BlockRate(households, table_of(NOW), **options)


def truth():
    """Every draw is the truth, with its components in an order of its own."""
    order = np.random.default_rng(0).permuted(np.tile(np.arange(3), (DRAWS, 1)), axis=1)
    scalars = {"price_elasticity": ELASTICITY, "noise_sd": NOISE_SD, "zero_share": ZERO_SHARE}
    scalars["heterogeneity_sd"] = np.sqrt(WEIGHT @ (MEAN**2 + SD**2))
    return {name: np.full(DRAWS, value) for name, value in scalars.items()} | {
        "effect": np.full((DRAWS, 1), INTERCEPT),
        "component_weight": WEIGHT[order],
        "component_mean": MEAN[order],
        "component_sd": SD[order],
    }


def test_predictions_match_a_simulation():
    table, use = model_of(1).economics.predict(truth()), simulate(NOW, 400_000, 1)[0]
    assert_mean(use, table["mean"][0])
    variances, squares = table["sd"] ** 2, (use.round() - use.round().mean()) ** 2
    assert abs(variances.mean() - squares.mean()) < Z * np.hypot(
        variances.sem(), pd.Series(squares).sem()
    )
    assert table["q2.5"].median() == 0


def test_elasticity_matches_a_simulated_rise_in_prices():
    table = model_of(1).economics.elasticities(truth(), draws=2)["mean"]
    lower, higher = (
        simulate(NOW | {"price": np.exp(step) * np.array(NOW["price"])}, 400_000, 1)[0]
        for step in (-1e-3, 1e-3)
    )
    assert_mean((higher - lower) / 2e-3 - table["all_prices"] * (higher + lower) / 2, 0)
    assert table["price_within_block"] == ELASTICITY


def changes(count, seed, rounding):
    """What the proposal does to each home. Its reading moves in proportion to its use."""
    (use, surplus), (new_use, new_surplus) = (simulate(t, count, seed) for t in (NOW, PROPOSED))
    before = read(use, rounding)
    after = before * np.divide(new_use, use, out=np.ones(count), where=use > 0)
    return {
        "use_change": after - before,
        "revenue_change": bill(PROPOSED, after) - bill(NOW, before),
        "compensating_variation_at_intended_use": surplus - new_surplus,
    }


def test_a_counterfactual_for_the_population_matches_a_simulation():
    result = model_of(1).economics.counterfactual(truth(), table_of(PROPOSED), given_use=False)
    for outcome, change in changes(400_000, 1, None).items():
        mean, sd = result.total.loc[outcome, ["mean", "sd"]]
        error = np.hypot(sd / DRAWS**0.5, BILLS * pd.Series(change).sem())
        assert abs(mean - BILLS * change.mean()) < Z * error, outcome


@either_meter
def test_a_counterfactual_given_use_covers_what_these_homes_would_do(rounding):
    model = model_of(rounding)
    result = model.economics.counterfactual(truth(), table_of(PROPOSED))
    for outcome, change in changes(BILLS, 0, rounding).items():
        mean, sd = result.total.loc[outcome, ["mean", "sd"]]
        assert abs(mean - change.sum()) < Z * sd * (1 + 1 / DRAWS) ** 0.5, outcome
    assert result.warnings == []

    # An empty home loses the rise in the fixed charge. One that rounds to zero loses more.
    use, surplus = simulate(NOW, 400_000, 1)
    loss = (surplus - simulate(PROPOSED, 400_000, 1)[1])[read(use, rounding) == 0]
    zeros = result.by_household["mean"].unstack(0)[model.data.quantity == 0]
    ours = zeros["compensating_variation_at_intended_use"]
    assert abs(ours.mean() - loss.mean()) < Z * np.hypot(ours.sem(), pd.Series(loss).sem()) + 1e-9
    assert (zeros["use_after"] == 0).all()
    np.testing.assert_allclose(zeros["compensating_variation"], PROPOSED["fixed"] - NOW["fixed"])


def test_the_predictive_check_counts_zeros_apart():
    def statistics(readings):
        y = np.log(readings[readings > 0])
        return [y.mean(), y.std(ddof=1), (readings == 0).mean()]

    model = model_of(None)
    table = model.economics.predictive_check(truth()).loc[["mean", "sd", "share_of_zeros"]]
    np.testing.assert_allclose(table["observed"], statistics(model.data.quantity))
    readings = simulate(NOW, DRAWS * BILLS, 1)[0].reshape(DRAWS, BILLS)
    plain = pd.DataFrame(map(statistics, readings), columns=table.index)
    error = np.hypot(table["sd"] / DRAWS**0.5, plain.sem())
    assert (abs(table["mean"] - plain.mean()) < Z * error).all()


def test_swapped_labels_do_not_count_as_parameters_in_a_comparison(monkeypatch):
    monkeypatch.setattr("demandzoo.comparing.Fit", SimpleNamespace)
    use = simulate(NOW, 400)[0]
    tables, posterior = (pd.DataFrame({"quantity": use[use > 0]}), table_of(NOW)), truth()
    posterior["effect"] += np.random.default_rng(0).normal(0, 0.015, (DRAWS, 1))
    models = {
        "normal": dz.BlockRate(*tables),
        "mixture": dz.BlockRate(*tables, heterogeneity="mixture", components=3),
    }
    run = {"checks_passed": True, "checks": []}
    fits = {
        name: SimpleNamespace(model=model, converged=True, run=run, _draws=lambda: posterior)
        for name, model in models.items()
    }
    table = dz.compare(fits)
    assert list(table.index) == ["mixture", "normal"]
    assert list(table["dic_rank"]) == [1, 2]
    assert 0 < table.loc["mixture", "p_dic"] < 1  # one parameter varies, by less than it might


def test_the_description_names_the_mixture(awkward):
    assert "mixture" not in dz.BlockRate(*awkward).describe()
    assert "a mixture of 4 normals" in dz.BlockRate(*awkward, heterogeneity="mixture").describe()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"heterogeneity": "skewed"}, "Choose one of: normal, mixture"),
        ({"components": 3}, 'needs heterogeneity="mixture"'),
        *(({"heterogeneity": "mixture", "components": x}, "whole number") for x in (0, 2.5, True)),
        ({"heterogeneity": "mixture", "components": 13}, "12 or fewer"),
    ],
)
def test_bad_options_are_refused(awkward, options, message):
    with pytest.raises(dz.DataError, match=message):
        dz.BlockRate(*awkward, **options)


def test_zeros_and_one_other_reading_are_refused(awkward):
    with pytest.raises(dz.DataError, match="all readings but zeros are the same"):
        dz.BlockRate(awkward[0].assign(quantity=[0, 1] * 20), awkward[1], heterogeneity="mixture")


def test_gibbs_and_a_program_without_the_branch_are_refused(awkward):
    with pytest.raises(dz.DataError, match="no step for `heterogeneity`"):
        dz.fit(dz.BlockRate(*awkward, heterogeneity="mixture"), sampler="gibbs")
    program = edited(dz.BlockRate, "if data.components is None", "if True")
    with pytest.raises(dz.DataError, match="`heterogeneity` would do nothing"):
        dz.BlockRate(*awkward, heterogeneity="mixture", program=program)
