"""Each question follows an edited program, or refuses and says what it needs.

The reference is NumPyro's own simulation of the program, on data read from changed tables.
"""

import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
from checks import Z, assert_mean, edited
from numpyro import handlers

import demandzoo as dz
from demandzoo.models.block_rate import claims
from demandzoo.models.block_rate.distribution import BlockDemand
from demandzoo.models.block_rate.questions import predictions

pytestmark, long = pytest.mark.usefixtures("x64"), pytest.mark.long
VALUES = {"price_elasticity": -0.7, "income_elasticity": 0.05, "effect": np.array([0.1, 0.2])}
VALUES |= {"noise_sd": 0.25, "heterogeneity_sd": 0.3}
PRICE, READINGS = "price_elasticity * data.log_price", '"quantity", demand, obs=data.quantity'
COVARIATES = "(effect @ data.covariates)"


class Leaky(BlockDemand):
    """A fifth of the meters read three times the use."""

    def log_prob(self, value):
        tripled = super().log_prob(value / 3) + np.log(0.2 / 3)
        return jax.numpy.logaddexp(super().log_prob(value) + np.log(0.8), tripled)

    def sample(self, key, sample_shape=()):
        use = super().sample(key, sample_shape)
        return use * (1 + 2 * jax.random.bernoulli(jax.random.fold_in(key, 9), 0.2, use.shape))


class DensityOnly(BlockDemand):
    def log_prob(self, value):
        return super().log_prob(value / 2) - np.log(2)


def model_with(tables, edit):
    """`edit` is a pair of old and new text, or a subclass of the distribution."""
    subclass = isinstance(edit, type)
    program = edited(dz.BlockRate, *(("def", "def") if subclass else edit))
    if subclass:
        program.__globals__["BlockDemand"] = edit
    return dz.BlockRate(*tables, covariates="z", program=program)


def posterior(draws=2):
    return {name: np.repeat(np.array(x)[None], draws, 0) for name, x in VALUES.items()}


def simulated(model, households, tariffs, draws=20_000):
    """Readings as [draw, bill], from the same random numbers whatever the tables."""
    data = dz.BlockRate(households, tariffs, covariates="z").data
    data = data._replace(quantity=None, typical=model.data.typical)

    def one(key):
        program = handlers.seed(handlers.substitute(model.program, VALUES), key)
        return handlers.trace(program).get_trace(data)["quantity"]["value"]

    return np.asarray(jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(1), draws)))


def dearer(tariffs, factor):
    return tariffs.assign(price=factor * tariffs["price"])


FOLLOWED = {
    "halved": (PRICE, f"0.5 * {PRICE}"),
    "quadratic": (PRICE, f"{PRICE} - 0.1 * data.log_price**2"),
    "by covariate": (PRICE, f"{PRICE} * jnp.exp(0.3 * data.covariates[1:])"),
    "centred on a constant": (
        PRICE,
        "price_elasticity * (data.log_price - data.typical.log_price)",
    ),
    "centred covariate": (
        COVARIATES,
        "(effect[1] * (data.covariates[1] - data.covariates[1].mean()))",
    ),
    "an array of its own": (COVARIATES, "(effect @ data.covariates + jnp.linspace(0, 1, 40))"),
    "homes empty when dear": (
        "zero_share=tastes.zero_share",
        "zero_share=0.5 / (1 + jnp.exp(-2 * data.log_price[-1]))",
    ),
    "subclassed noise": Leaky,
}
QUICK = ("quadratic",)


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=long) for n in FOLLOWED]
)
def test_answers_match_simulation_of_the_edited_program(awkward, name, monkeypatch):
    monkeypatch.setattr(predictions, "_TILE_CELLS", 300 * 25)  # two tiles, where the edit allows
    (households, tariffs), model = awkward, model_with(awkward, FOLLOWED[name])
    questions, draws = model.economics, posterior(300)
    now, lower, higher = (simulated(model, households, dearer(tariffs, f)) for f in (1, 0.98, 1.02))
    # The subclass's mean is itself simulated, from 64 readings a draw.
    error = np.sqrt(1 / len(now) + (name == "subclassed noise") / (300 * 64))
    assert (abs(questions.predict(draws)["mean"] - now.mean(0)) < Z * error * now.std(0)).all()

    slopes = (higher - lower).sum(1) / np.log(1.02 / 0.98)
    elasticity = questions.elasticities(draws).loc["all_prices", "mean"]
    gaps = slopes - elasticity * now.sum(1)
    assert abs(gaps.mean()) < Z * error * gaps.std()

    total = questions.counterfactual(draws, dearer(tariffs, 1.5), given_use=False).total
    after = simulated(model, households, dearer(tariffs, 1.5)).sum(1)
    row = total.loc["use_after"]
    assert abs(row["mean"] - after.mean()) < Z * after.std() * np.sqrt(1 / 300 + 1 / len(after))
    log_linear = name not in ("quadratic", "homes empty when dear", "subclassed noise")
    assert ("compensating_variation" in total.index) == log_linear


@long
def test_a_halved_price_term_answers_as_half_the_elasticity_does(awkward):
    halved, plain = model_with(awkward, FOLLOWED["halved"]), dz.BlockRate(*awkward, covariates="z")
    half = posterior() | {"price_elasticity": np.full(2, -0.35)}
    table = halved.economics.elasticities(posterior())
    assert table.loc["price_within_block", "mean"] == pytest.approx(-0.35)
    pd.testing.assert_frame_equal(table, plain.economics.elasticities(half))
    pd.testing.assert_frame_equal(
        halved.economics.counterfactual(posterior(), uniform_price=1.2).total,
        plain.economics.counterfactual(half, uniform_price=1.2).total,
    )


def test_the_slope_within_a_block_is_that_of_the_readings_block(awkward):
    model = model_with(awkward, FOLLOWED["quadratic"])
    table = model.economics.elasticities(posterior(), by="z").loc["price_within_block", "mean"]
    four = awkward[0].query("tariff == 'four'")
    price = np.array([0.3, 0.6, 1.2, 2.5])[np.searchsorted([0.6, 1.2, 2.5], four["quantity"])]
    np.testing.assert_allclose(table[four["z"].to_numpy()], -0.7 - 0.2 * np.log(price))


def questions_of(model, awkward):
    ask, draws = model.economics, posterior()
    return {
        "predict": lambda: ask.predict(draws),
        "check": lambda: ask.predictive_check(draws),
        "other bills": lambda: ask.predict(draws, awkward[0][:5]),
        "other tariffs": lambda: ask.predict(draws, tariffs=dearer(awkward[1], 2)),
        "elasticities": lambda: ask.elasticities(draws),
        "counterfactual": lambda: ask.counterfactual(draws, uniform_price=1),
        "respond": lambda: model.respond(VALUES, model.scenario()),
    }


PRICED = ("other tariffs", "elasticities", "counterfactual", "respond")
ALL = ("predict", "check", "other bills", *PRICED)
STUDENT = '"quantity", dist.StudentT(4.0, conditional[-1], noise_sd), obs='


@pytest.mark.parametrize(
    ("edit", "refused", "message"),
    [
        (
            (PRICE, "price_elasticity * (data.log_price - data.log_price.mean())"),
            PRICED,
            "constant",
        ),
        ((PRICE, "price_elasticity * (data.log_price - data.log_price.min())"), PRICED, "constant"),
        (FOLLOWED["centred covariate"], ["other bills"], "its own row of the table"),
        (FOLLOWED["an array of its own"], ["other bills"], "its own row of the table"),
        ((READINGS, f"{STUDENT}data.quantity"), ["predict", *PRICED], "is a `BlockDemand`"),
        ((READINGS, f"{STUDENT}jnp.log(data.quantity)"), ALL, "observes `data.quantity` as it is"),
        ((COVARIATES, "(effect[0] + 0.1 * data.quantity)"), ALL, "does not read it"),
        (('"quantity", demand', '"use", demand'), ALL, "no site 'quantity'"),
        (DensityOnly, ALL, "Give it a `sample`"),
        (Leaky, ["counterfactual"], "given_use=False"),
        (FOLLOWED["homes empty when dear"], ["counterfactual"], "given_use=False"),
        ((PRICE, f"{PRICE} - 0.1 * jnp.arange(4)[:, None]"), ["counterfactual"], "as many blocks"),
    ],
)
def test_what_cannot_be_followed_is_refused(awkward, edit, refused, message):
    questions = questions_of(model_with(awkward, edit), awkward)
    for name in refused:
        with pytest.raises(dz.DataError, match=message):
            questions[name]()


HIGH = "jnp.clip(data.log_price - 3, 0)"  # zero at the fitted prices, and at somewhat dearer ones


def has_welfare(model, **proposal):
    total = model.economics.counterfactual(posterior(), **proposal).total
    return "compensating_variation" in total.index


@long
def test_welfare_is_tested_at_the_proposed_prices(awkward):
    """At a price of 100 demand is log-linear too, but along another line."""
    model = model_with(awkward, (PRICE, f"{PRICE} - 0.5 * {HIGH}"))
    assert not has_welfare(model, uniform_price=100)
    assert has_welfare(model, uniform_price=2)
    assert model.definition.claims.holds(claims.HAS_UTILITY)


@pytest.mark.parametrize(
    ("edit", "predicts", "message"),
    [
        ((PRICE, f"{PRICE} - {HIGH}.mean()"), False, "prices or incomes of other bills"),
        (("zero_share=tastes.zero_share", f"zero_share=0.01 + {HIGH}[0] / 9"), True, "given_use"),
    ],
)
def test_other_claims_are_tested_at_the_proposed_prices(awkward, edit, predicts, message):
    ask = model_with(awkward, edit).economics
    high = pd.DataFrame({"upper": [np.nan], "price": [100.0]})
    with pytest.raises(dz.DataError, match=message):
        ask.counterfactual(posterior(), high)
    if not predicts:
        with pytest.raises(dz.DataError, match=message):
            ask.predict(posterior(), tariffs=high)

        unused = pd.concat([awkward[1], high.assign(tariff="high")])
        ask = model_with((awkward[0], unused), edit).economics
        with pytest.raises(dz.DataError, match="its own row"):
            ask.predict(posterior(), awkward[0][:6].assign(tariff=["high", "flat"] * 3))


def test_a_proposal_is_tested_at_the_posterior_draws(awkward):
    near_the_draws = "(abs(price_elasticity + 0.7) < 0.01)"
    model = model_with(awkward, (PRICE, f"{PRICE} - {near_the_draws} * {HIGH}"))
    proposed = model.data._replace(log_price=model.data.log_price + 5)
    assert model.definition.with_proposal(proposed).claims.holds(claims.HAS_UTILITY)
    model.definition.claims.learn_from(posterior())
    assert not model.definition.with_proposal(proposed).claims.holds(claims.HAS_UTILITY)
    assert model.definition.claims.holds(claims.HAS_UTILITY)


def test_the_shipped_likelihood_is_not_tested_again(awkward):
    definition = model_with(awkward, ("Normal(0.0, 2.0)", "Normal(-1.0, 1.0)")).definition
    assert definition.with_proposal(definition.data) is definition
    assert definition.for_prediction(definition.blank, VALUES) is definition


@long
def test_a_design_is_refused_where_its_prices_have_no_utility():
    bills = dz.simulate("utility-panel", seed=0, households=10)
    beyond_today = "jnp.clip(data.log_price - 2.6, 0)"
    program = edited(dz.BlockRate, PRICE, f"{PRICE} - 0.5 * {beyond_today}")
    model = dz.BlockRate(*bills.tables.values(), program=program)
    values = {"price_elasticity": -0.5, "effect": [3.4], "noise_sd": 0.1, "heterogeneity_sd": 0.5}
    draws = {name: np.repeat(np.array(x)[None], 20, 0) for name, x in values.items()}
    with pytest.raises(dz.DataError, match="not at those that the targets call for"):
        model.economics.design(draws, use=-0.6, revenue=1.0, draws=10)


@long
def test_a_plain_distribution_still_has_its_likelihood_and_its_replicates(awkward):
    model = model_with(awkward, (READINGS, f"{STUDENT}jnp.log(data.quantity)"))
    data, logs = model.data, np.log(awkward[0]["quantity"].to_numpy())
    centre = -0.7 * data.log_price[-1] + 0.05 * data.log_income[-1] + [0.1, 0.2] @ data.covariates
    np.testing.assert_allclose(model.economics.observed().values, logs)
    exact = numpyro.distributions.StudentT(4.0, centre, 0.25).log_prob(logs)
    np.testing.assert_allclose(model.economics.log_likelihood(posterior(), 0)[1], exact)
    assert_mean(model.economics.replicated(posterior(2000), 0), centre)


def test_respond_follows_a_subclass_inside_jit_and_has_no_surplus_for_it(awkward):
    model = model_with(awkward, Leaky)
    with pytest.warns(UserWarning, match="`surplus` is NaN"):
        outcomes = jax.jit(model.respond)(VALUES, model.scenario())
    use = simulated(model, *awkward)
    bills = np.array([model.inputs.households.schedule.bill(row) for row in use])
    for name, draws in (("use", use), ("revenue", bills)):
        error = draws.std(0) * np.sqrt(1 / 1024 + 1 / len(draws))
        assert (abs(outcomes[name] - draws.mean(0)) < Z * error).all()
    assert np.isnan(outcomes["surplus"]).all()
