"""The posterior against the truth, plain NUTS and rmdcev, and the checks on data that break it."""

import jax
import numpy as np
import pandas as pd
import pytest
from checks import assert_matches_plain_nuts, assert_recovers
from scipy.optimize import minimize

import demandzoo as dz
from demandzoo.models.kuhn_tucker.distribution import Quantities

COLUMNS = {"household": "id", "good": "alt", "quantity": "quant", "budget": "income"}


@pytest.mark.long
@pytest.mark.parametrize(
    ("design", "sizes"),
    [
        ("recreation", {"goods": 25, "households": 3000}),
        ("recreation", {"goods": 25, "households": 3000, "errors": "normal", "scales": "by-good"}),
        ("time-use", {}),
    ],
)
def test_true_values_are_recovered(design, sizes):
    made = dz.simulate(design, **sizes)
    if sizes:
        assert (made.purchases["quantity"] == 0).mean() > 0.72
    fit = dz.fit(made.model, progress=False)
    assert_recovers(fit, made.truth)
    assert fit.checks()["passed"].all()


@pytest.mark.long
@pytest.mark.parametrize("errors", ["gumbel", "normal"])
def test_the_default_sampler_agrees_with_plain_nuts(errors):
    made = dz.simulate("recreation", goods=3, households=300, errors=errors)
    assert_matches_plain_nuts(dz.fit(made.model, checks=False, progress=False))


@pytest.mark.parametrize(
    ("first_appeal_is_zero", "published"), [(True, -2628.01), (False, -2653.24)]
)
def test_the_greatest_log_likelihood_is_rmdcevs(public_data, x64, first_appeal_is_zero, published):
    """The values are from rmdcev's own tests. The second has a logarithmic outside good."""
    trips = public_data / "canada-recreation" / "trips.csv"
    data = dz.KuhnTucker(trips, where="id <= 100", **COLUMNS).data

    @jax.jit
    @jax.value_and_grad
    def loss(free):
        appeal, log_satiation, (curvature, log_scale) = free[:17], free[17:34], free[34:]
        curvature = jax.nn.sigmoid(curvature) * first_appeal_is_zero
        appeal = appeal.at[0].multiply(not first_appeal_is_zero)
        satiation, scale = jax.numpy.exp(log_satiation), jax.numpy.exp(log_scale)
        return -Quantities(appeal, satiation, curvature, scale, data).log_prob(data.quantity).sum()

    start = np.concatenate([np.full(17, -7.0 * (not first_appeal_is_zero)), np.ones(17), [0, 0]])
    found = minimize(lambda x: tuple(map(np.asarray, loss(x))), start, jac=True, method="BFGS")
    assert -found.fun == pytest.approx(published, abs=0.005)


def failed_checks(table, **options):
    checks = dz.fit(dz.KuhnTucker(table, **options), progress=False).checks()
    return checks.loc[~checks["passed"]]


@pytest.mark.long
def test_a_response_to_prices_that_the_scale_does_not_give_is_caught():
    """Recorded prices vary half as much as those that were faced. Other spending is as it was."""
    table = dz.simulate("recreation", households=3000).purchases
    typical = table.groupby("good")["price"].transform("median")
    recorded = np.sqrt(table["price"] * typical)
    dearer = ((recorded - table["price"]) * table["quantity"]).groupby(table["household"])
    table = table.assign(price=recorded, budget=table["budget"] + dearer.transform("sum"))
    assert "second opinion" in failed_checks(table, covariates="quality + urban").index


@pytest.mark.long
def test_complements_are_caught():
    table = dz.simulate("recreation", households=3000).purchases
    price = table.pivot(index="household", columns="good", values="price")
    # Recorded so, a visit to the first site also costs a part of the second's price.
    recorded = price.assign(site1=price["site1"] * price["site2"].median() / price["site2"])
    table["price"] = recorded.to_numpy().ravel()
    meaning = failed_checks(table, covariates="quality + urban").loc["complements", "meaning"]
    assert "site1 and site2 look like complements" in meaning


def test_the_total_and_who_takes_part_are_compared(fit):
    """At a posterior that makes every good too appealing."""
    draws = fit._draws()
    with jax.enable_x64(True):
        found = fit.model.checks.run(draws | {"centred_appeal": draws["centred_appeal"] + 0.7})
    passed = pd.Series({check.name: check.passed for check in found})
    assert not passed[["participation", "total quantity"]].any()
