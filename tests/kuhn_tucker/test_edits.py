"""An edited program keeps each answer that it can give rightly, and refuses the others."""

import numpy as np
import pandas as pd
import pytest
from checks import edited

import demandzoo as dz

pytestmark = pytest.mark.usefixtures("x64")
TASTE = "jnp.atleast_2d(appeal) + data.covariates @ effect"


@pytest.fixture(scope="module")
def draws(fit):
    return {name: x[:2] for name, x in fit._draws().items()}


def with_edit(trips, old, new):
    program = edited(dz.KuhnTucker, old, new)
    return dz.KuhnTucker(trips, covariates="quality + urban", weights="weight", program=program)


def test_a_new_prior_changes_no_answer(fit, trips, draws):
    model = with_edit(trips, "by_good(0.0), 5.0)", "by_good(0.0), 1.0)")
    pd.testing.assert_frame_equal(
        model.economics.counterfactual(draws, close="site1").total,
        fit.model.economics.counterfactual(draws, close="site1").total,
    )
    assert {row["basis"] for row in model.definition.claims.record()} == {"identity"}


def test_answers_follow_an_edit_of_tastes(fit, trips, draws):
    model = with_edit(trips, TASTE, TASTE.replace("effect", "(0 * effect)"))
    change = model.economics.counterfactual(draws, covariate_change={"quality": 1})
    assert change.total.loc["compensating_variation", "mean"] == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(
    ("old", "new", "question", "message"),
    [
        (TASTE, f"{TASTE} + 0.1 * jnp.log(data.price)", "elasticities", "read no price"),
        ("scale, data)", "scale, data._replace(price=2 * data.price))", "elasticities", "itself"),
        ("obs=data.quantity", "obs=2 * data.quantity", "predict", "obs=data.quantity"),
        (TASTE, f"{TASTE} + 0.1 * (data.quantity > 0)", "predict", "without reading"),
        (TASTE, f"{TASTE} - (data.covariates @ effect).mean()", "counterfactual", "its own row"),
        (
            "(taste, satiation,",
            "(taste, satiation[None] * jnp.exp(data.covariates[..., 0]),",
            "counterfactual",
            "only the `taste`",
        ),
    ],
)
def test_an_edit_that_defeats_a_question_is_refused(trips, draws, old, new, question, message):
    economics = with_edit(trips, old, new).economics
    keywords = {"covariate_change": {"quality": 1}} if question == "counterfactual" else {}
    with pytest.raises(dz.DataError, match=message):
        getattr(economics, question)(draws, **keywords)


def test_a_scale_for_each_good_in_an_edit_is_not_taken_for_a_common_one(trips, draws):
    values = {name: x[:1] for name, x in draws.items()}
    edit = with_edit(trips, "curvature, scale, data)", "curvature, scale * jnp.arange(1, 5), data)")
    by_good = dz.KuhnTucker(trips, covariates="quality + urban", scales="by-good")
    scales = {"error_scale": values["error_scale"][:, None] * np.arange(1, 5)}
    np.testing.assert_allclose(
        edit.economics.log_likelihood(values, 0),
        by_good.economics.log_likelihood(values | scales, 0),
    )
