"""Designed tariffs, given to the households that were simulated."""

import itertools

import numpy as np
import pandas as pd
import pytest
import shapes
from checks import run

import demandzoo as dz

long = pytest.mark.long
TODAY = np.array([2.0, 3.0]), np.array([15.0]), 25.0
TARIFF = pd.DataFrame({"upper": [15, None], "price": TODAY[0], "fixed": TODAY[2]})
ELASTICITY = -0.4


def use_of(tariff, taste, noise):
    price, upper, _ = tariff
    wanted = np.exp(taste)[:, None] * price**ELASTICITY
    return np.minimum(wanted, np.append(upper, np.inf)).max(1) * noise


@pytest.fixture(scope="module")
def town():
    """A true posterior, so that the tests see the design and not the estimate."""
    rng = np.random.default_rng(0)
    taste, noise = rng.normal(3, 0.5, 3000), rng.lognormal(0, 0.1, 3000)
    model = dz.BlockRate(pd.DataFrame({"quantity": use_of(TODAY, taste, noise)}), TARIFF)
    slopes = rng.normal(ELASTICITY, 0.02, 400)
    posterior = {"price_elasticity": slopes, "effect": 3 - 0.9 * (slopes[:, None] - ELASTICITY)}
    posterior |= {"noise_sd": 0 * slopes + 0.1, "heterogeneity_sd": 0 * slopes + 0.5}
    return model, posterior, taste, noise


def changes(tariff, taste, noise):
    """Of use and of revenue, and the mean loss of surplus, by the area under demand."""
    old, new = use_of(TODAY, taste, noise), use_of(tariff, taste, noise)
    paid, due = shapes.bill(*TODAY, old), shapes.bill(*tariff, new)
    power = 1 + 1 / ELASTICITY
    intended = [use_of(side, taste, 1) for side in (TODAY, tariff)]
    worth = [np.exp(-taste / ELASTICITY) * use**power / power for use in intended]
    loss = (
        worth[0] - worth[1] + shapes.bill(*tariff, intended[1]) - shapes.bill(*TODAY, intended[0])
    )
    return new.sum() / old.sum() - 1, due.sum() / paid.sum() - 1, loss.mean()


def as_tariff(table):
    return table["price"].to_numpy(), table["upper"].to_numpy()[:-1], table["fixed"].iloc[0]


def test_a_design_meets_its_targets_and_no_point_of_a_grid_beats_it(town, x64):
    model, posterior, *truth = town
    result = model.economics.design(posterior, use=-0.08, revenue=0.0, max_rise=0.12)
    price, _, fixed = tariff = as_tariff(result.tariffs)
    assert result.met
    assert price[0] <= price[1]
    np.testing.assert_allclose(
        np.append(price, fixed) * 100 % 1 * (1 - np.append(price, fixed) * 100 % 1), 0, atol=1e-6
    )
    use, revenue, loss = changes(tariff, *truth)
    for name, found in (("use", use), ("revenue", revenue)):
        row = result.targets.loc[name]
        assert row["q2.5"] < 100 * found < row["q97.5"]
        assert row["mean"] == pytest.approx(row["target"], abs=0.1)
    old = model.data.quantity
    assert (shapes.bill(*tariff, old) <= 1.12 * shapes.bill(*TODAY, old)).all()

    complying = []
    for prices in itertools.product(np.arange(2, 3.6, 0.02), np.arange(3, 3.8, 0.02)):
        free = np.array(prices), TODAY[1], 0.0
        cut, shortfall, lost = changes(free, *truth)
        charge = (revenue - shortfall) * shapes.bill(*TODAY, old).mean()
        capped = (shapes.bill(*free, old) + charge <= 1.12 * shapes.bill(*TODAY, old)).all()
        if cut <= use and capped and charge >= 0 and prices[0] <= prices[1]:
            complying.append(lost + charge)
    assert len(complying) > 10
    assert loss < min(complying) + 0.01  # of a mean bill of 58


def test_revenue_with_a_probability_and_a_protected_group(town, x64):
    model, posterior, *_ = town
    result = model.economics.design(
        posterior,
        use=-0.05,
        probability=0.9,
        protect="quantity <= 10",
        protect_rise=0.0,
        vary="prices,fixed,thresholds",
    )
    assert result.met
    assert result.targets.loc["revenue", "chance_of_missing"] == pytest.approx(
        0.1, abs=4 * (2 * 0.09 / 200) ** 0.5
    )
    tariff, small = as_tariff(result.tariffs), model.data.quantity[model.data.quantity <= 10]
    assert (shapes.bill(*tariff, small) <= shapes.bill(*TODAY, small)).all()
    assert tariff[1][0].is_integer()
    assert result.by_group.loc[("compensating_variation", "protected"), "mean"] < 1e-9


def test_rounding_does_not_bring_back_a_few_cents_of_fixed_charge(town, x64):
    """At so deep a cut, the prices alone bring in today's revenue."""
    result = town[0].economics.design(town[1], use=-0.24)
    assert result.met
    assert as_tariff(result.tariffs)[2] == 0


@long
def test_targets_that_cannot_be_met_say_what_binds(town, x64):
    model, posterior, *truth = town
    result = model.economics.design(posterior, use=-0.4, max_rise=0.05)
    assert not result.met
    assert "use cannot change by -40.0%" in result.warnings[0]
    assert "`max_rise`" in result.warnings[0]
    assert changes(as_tariff(result.tariffs), *truth)[0] < -0.03
    assert (
        "revenue cannot be held down"
        in model.economics.design(posterior, use=-0.3, vary="prices").warnings[0]
    )
    assert (
        "revenue cannot change"
        in model.economics.design(posterior, revenue=0.3, max_rise=0.1).warnings[0]
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"use": -8}, "such as -0.08"),
        ({"vary": "tiers"}, "Choose one of: prices, thresholds, fixed"),
        ({"probability": 90}, "between 0 and 1"),
        ({"protect": "poor == 1"}, "`protect` names 'poor'"),
        ({"protect_rise": 0.1}, "needs `protect`"),
    ],
)
def test_a_brief_that_cannot_be_read_is_refused(town, options, words, x64):
    with pytest.raises(dz.DataError, match=words):
        town[0].economics.design(town[1], **options)


@long
@pytest.mark.parametrize("design", ["tokyo", "two-block", "utility-panel", "shapes"])
def test_the_command_writes_tariffs_that_a_counterfactual_reads(design, tmp_path):
    made = None if design == "shapes" else dz.simulate(design)
    model = made.model if made else dz.BlockRate(shapes.households(800, 0), shapes.SHAPES)
    dz.fit(model, checks=False).save(tmp_path)
    revenue = 5 if design == "two-block" else 0  # it has no fixed charge to give back
    done = run("design", tmp_path, "--use", -0.05, "--revenue", revenue / 100, "--step", 0.001)
    assert done.exit_code == 0, done.output
    again = dz.load(tmp_path).counterfactual(tmp_path / "design" / "tariffs.csv").total
    assert again.loc["use_change_percent", "mean"] < -4.5
    assert again.loc["revenue_change_percent", "mean"] == pytest.approx(revenue, abs=0.5)
    assert "Typical bills" in (tmp_path / "design" / "report.html").read_text("utf-8")
