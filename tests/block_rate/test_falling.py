"""Prices that fall, against households that try every use."""

from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import shapes
from checks import assert_mean, assert_recovers, assert_same_posterior, edited
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.test_util import check_grads
from shapes import SHAPES, TRUTH

import demandzoo as dz
from demandzoo.kernels.block_rate.demand import intended_use
from demandzoo.kernels.block_rate.welfare import compensating_variation
from demandzoo.models.block_rate.distribution import BlockDemand, Components
from demandzoo.models.block_rate.inputs.data import in_logs
from demandzoo.models.block_rate.tariffs.schedules import schedule_of

pytestmark = pytest.mark.usefixtures("x64")
long = pytest.mark.long
INCOME = 3000.0
WAVY = np.array([0, 5.0, 2.0, 6.0, 1.5]), np.array([3.0, 8, 14, 19]), 4.0


def schedule(tariff, count):
    price, upper, fixed = (jnp.repeat(jnp.asarray(x, float)[..., None], count, -1) for x in tariff)
    return schedule_of(price, upper, fixed)


def distribution(tariff, beta, count, taste=1.0, sds=(0.2, 0.5), **options):
    own = schedule(tariff, count)
    price, income, upper, free = in_logs(own, jnp.full(count, INCOME))
    falls = jnp.where(jnp.diff(own.price, axis=0) < 0, jnp.arange(len(upper))[:, None], -1)
    data = SimpleNamespace(
        log_price=price, log_income=income, log_upper=upper, free=free, falls=falls
    )
    conditional = beta[0] * price + beta[1] * income + taste
    return BlockDemand(conditional, upper, *sds, free=free, **options).choosing(data, *beta)


@jax.jit
def choices(before, after, tastes, beta):
    chosen = intended_use(distribution(before, beta, len(tastes), 0.0).demand, tastes)
    sides = (schedule(side, len(tastes)) for side in (before, after))
    return jnp.exp(chosen), compensating_variation(*sides, tastes, *beta, 0 * tastes + INCOME, True)


@st.composite
def tariffs(draw):
    price = draw(st.lists(st.floats(0.5, 6).map(lambda x: round(x, 1)), min_size=5, max_size=5))
    widths = draw(st.lists(st.integers(1, 12), min_size=4, max_size=4))
    price[0] *= draw(st.booleans())
    return np.array(price), np.cumsum(widths) * 1.0, float(draw(st.integers(0, 20)))


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(tariffs(), tariffs(), st.sampled_from([(-0.3, 0.1), (-0.7, 0.4), (-1.4, 0.2), (-0.5, 0.0)]))
def test_choices_and_welfare_are_the_best_of_all_uses(before, after, beta):
    tastes = np.linspace(1.2, 3.2, 12) - beta[1] * np.log(INCOME) - 0.5 * beta[0]
    use, loss = choices(before, after, tastes, beta)
    use, (on_grid, most) = np.asarray(use), shapes.best(before, INCOME, tastes, beta)
    ours = shapes.utility(use, INCOME - shapes.bill(*before, use), tastes, beta)
    assert (ours >= most - 1e-7).all()
    assert np.median(np.abs(np.log(use / on_grid))) < 0.005
    for place in (2, 8):
        expected = shapes.payment(before, after, INCOME, tastes[place], beta)
        assert loss[place] == pytest.approx(expected, abs=0.005)


MIXTURE = Components(jnp.log(np.array([0.7, 0.3])), np.array([0.2, -0.9]), np.array([0.3, 0.6]))


@pytest.mark.parametrize("mixture", [None, pytest.param(MIXTURE, marks=long)])
def test_the_density_integrates_to_one_and_matches_its_draws(mixture):
    use, whole = np.geomspace(0.01, 900, 4000), np.arange(600.0)

    @jax.jit
    def found(key):
        exact = distribution(WAVY, (-0.7, 0.3), len(use), mixture=mixture)
        rounded = distribution(WAVY, (-0.7, 0.3), len(whole), mixture=mixture, rounding=1.0)
        return exact.log_prob(use), rounded.log_prob(whole), exact.sample(key), exact.expected()[0]

    density, chances, drawn, mean = jax.device_get(found(jax.random.key(0)))
    for moment, expected in ((0, 1), (1, mean)):
        integral = np.trapezoid(np.exp(density) * use ** (moment + 1), np.log(use))
        assert integral == pytest.approx(expected, rel=1e-5)
    assert np.exp(chances).sum() == pytest.approx(1, abs=1e-5)
    ends = np.array([3, 8, 14, 19, 30])
    assert_mean(drawn[:, None] < ends + 0.5, np.exp(chances).cumsum()[ends])


@pytest.mark.parametrize("rounding", [None, pytest.param(1.0, marks=long)])
def test_the_gradient_moves_the_switches(rounding):
    use = np.array([1.0, 3, 6, 9, 14, 17, 22, 60])

    def log_density_at(beta, price, upper, sds):
        tariff = jnp.append(0, price), upper, 4.0
        return distribution(
            tariff, tuple(beta), len(use), 1.0, tuple(sds), rounding=rounding
        ).log_prob(use)

    point = np.array([-0.7, 0.3]), WAVY[0][1:], WAVY[1], np.array([0.2, 0.5])
    check_grads(jax.jit(log_density_at), point, 1, ["rev"], atol=2e-3, rtol=2e-3, eps=1e-5)


@pytest.fixture(scope="module")
def bills():
    return shapes.households(1200, 0)


@pytest.fixture(scope="module")
def fit(bills):
    return dz.fit(dz.BlockRate(bills, SHAPES))


def test_a_mix_of_shapes_is_recovered(fit):
    assert_recovers(fit, pd.Series(TRUTH))
    assert fit.run["checks_passed"]


def test_a_loss_lies_between_its_bounds_at_the_billed_use(fit, bills):
    flat = dz.BlockRate(bills, pd.DataFrame({"upper": [None], "price": 2.0}))
    posterior = {name: x[:1].repeat(2, 0) for name, x in fit._draws().items()}
    result = flat.economics.counterfactual(posterior, uniform_price=3.0).by_household["mean"]
    assert (result["compensating_variation"] >= result["use_after"]).all()  # Paasche's
    assert (result["compensating_variation"] <= result["use_before"]).all()  # Laspeyres's
    assert (result["compensating_variation_at_intended_use"] < result["use_after"]).any()


def test_respond_is_the_mean_of_the_counterfactual(fit):
    values, now = (
        {site.name: fit._draws()[site.name][0] for site in fit.model.definition.sites},
        fit.model.scenario(),
    )
    means = fit.model.respond(values, now._replace(price=now.price * [1, 1.3, 0.9]))
    proposal = pd.DataFrame(
        (name, upper if upper < 1e9 else None, price, fixed)
        for name, prices, uppers, fixed in zip(
            SHAPES["tariff"].unique(), *now._replace(price=now.price * [1, 1.3, 0.9]), strict=True
        )
        for price, upper in zip(prices[: (uppers < 1e9).sum() + 1], [*uppers, 1e30], strict=False)
    ).set_axis(SHAPES.columns[:4], axis=1)
    posterior = {name: np.repeat(x[None], 200, 0) for name, x in values.items()}
    total = fit.model.economics.counterfactual(posterior, proposal, given_use=False).total
    for ours, name in (
        (means["use"], "use_after"),
        (means["revenue"], "revenue_after"),
        (-means["surplus"], "compensating_variation"),
    ):
        assert abs(ours.sum() - total.loc[name, "mean"]) < 4 * total.loc[name, "sd"] / 200**0.5


def test_a_program_that_cannot_follow_is_refused(bills):
    names = {}
    exec((Path(__file__).parents[1] / "released/programs/block-rate.py").read_text("utf-8"), names)
    with pytest.raises(dz.DataError, match="`choosing` is called"):
        dz.BlockRate(bills, SHAPES, program=names["block_rate"])
    halved = edited(dz.BlockRate, "+= price_elasticity *", "+= 0.5 * price_elasticity *")
    with pytest.raises(dz.DataError, match="called with its elasticities"):
        dz.BlockRate(bills, SHAPES, program=halved)
    with pytest.raises(dz.DataError, match="no step for prices that fall"):
        dz.fit(dz.BlockRate(bills, SHAPES), sampler="gibbs")


@long
def test_auto_agrees_with_nuts(bills, fit):
    assert_same_posterior(fit, dz.fit(fit.model, sampler="nuts", checks=False))


@long
def test_a_mixture_with_empty_homes(bills):
    empty = bills.assign(quantity=bills["quantity"].mask(bills.index % 17 == 0, 0))
    fit = dz.fit(dz.BlockRate(empty, SHAPES, heterogeneity="mixture"), checks=False)
    assert_recovers(fit, pd.Series(TRUTH | {"zero_share": 1 / 17}))
    assert np.isfinite(fit.counterfactual(uniform_price=3).total).all(axis=None)


@long
def test_a_panel_in_whole_units():
    own = np.random.default_rng(5).normal(0, 0.3, 120)
    bills = shapes.households(480, 1, np.tile(own, 4)).round()
    bills = bills.assign(household=bills.index % 120, period=bills.index // 120)
    fit = dz.fit(dz.BlockRatePanel(bills, SHAPES, rounding=1), checks=False)
    assert_recovers(fit, pd.Series(TRUTH | {"effect_sd[Intercept]": 0.3}))
    assert np.isfinite(fit.counterfactual(uniform_price=3).total).all(axis=None)
