"""Every answer follows an edited program, or says what it needs."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from checks import Z, edited
from numpyro.infer.util import log_density

import demandzoo as dz
from demandzoo.models.common.programs import trace_at
from demandzoo.models.translog.distribution import BudgetShares

pytestmark = pytest.mark.usefixtures("x64")
long = pytest.mark.long
ROWS, TILT = 40, np.array([[0.15, -0.05, -0.1]])
VALUES = {
    "centred_alpha": np.array([0.2, 0.3]),
    "centred_effect": np.array([[0.03, -0.02]]),
    "centred_beta": np.array([0.2, 0.3, 0.1]),
    "centred_covariance": np.array([[0.06, -0.02], [-0.02, 0.08]]),
    "slope": np.array(1.5),
}
DRAWS = {name: np.repeat(value[None], 30, axis=0) for name, value in VALUES.items()}
LAST_LINE = """BudgetShares(intercept, beta, covariance, data, gap, engel, freedom)
    numpyro.sample("shares", shares, obs=data.shares)"""


class Wider(BudgetShares):
    def errors_from(self, normal):
        return 2 * super().errors_from(normal)


class Blended(BudgetShares):
    def sample(self, key, sample_shape=()):
        return (super().sample(key, sample_shape) + 1 / 3) / 2


class Tempered(BudgetShares):
    def log_prob(self, value):
        return super().log_prob(value) / 2


def shifted(term):
    """The intercept gains a new coefficient times this function of the data."""

    def ending(intercept, beta, covariance, data, gap):
        slope = numpyro.sample("slope", dist.Normal())
        return BudgetShares(intercept + slope * term(data) * TILT, beta, covariance, data, gap)

    return ending


def with_prices(change):
    def ending(intercept, beta, covariance, data, gap):
        changed = data._replace(log_prices=change(data.log_prices))
        return BudgetShares(intercept, beta, covariance, changed, gap)

    return ending


def normal(intercept, beta, covariance, data, gap):
    return dist.Normal(intercept + data.log_prices @ beta, 0.1).to_event(1)


def skewed(intercept, beta, *rest):
    return BudgetShares(intercept, beta + np.array([[0, 1, -1], [-1, 0, 1], [1, -1, 0]]) / 8, *rest)


@pytest.fixture
def model_with(three_goods):
    """The model whose distribution of the shares is `ending`, called as BudgetShares is."""
    made = three_goods("linear", ROWS)

    def build(ending, observed="data.shares", **options):
        line = LAST_LINE.replace("BudgetShares", "ending").replace("data.shares", observed)
        line = line.replace(", engel, freedom", "")
        program = edited(dz.Translog, LAST_LINE, line)
        program.__globals__["ending"] = ending
        return dz.Translog(made.households, **made.options | options, program=program)

    return build


GROUP = (np.arange(ROWS) % 2)[:, None]
FOLLOWED = {
    "budget slope": shifted(lambda data: -data.log_prices.mean(1, keepdims=True)),
    "slopes by group": shifted(lambda data: GROUP * data.log_prices[:, 1:2]),
    "slopes by age": shifted(lambda data: (data.demographics > 0) * data.log_prices[:, 1:2]),
    "halved prices": with_prices(lambda x: x / 2),
    "asymmetric": skewed,
    "wider errors": Wider,
    "own sampler": Blended,
    "plain normal": normal,
}


@pytest.mark.parametrize(
    "edit", [e if e == "budget slope" else pytest.param(e, marks=long) for e in FOLLOWED]
)
def test_answers_match_a_simulation_of_the_edited_program(model_with, edit):
    model = model_with(FOLLOWED[edit])
    blank, budget = model.definition.blank, model.tables["households"]["budget"].to_numpy()

    @jax.jit
    def spending(shift):
        def one(key):
            data = blank._replace(log_prices=blank.log_prices + shift[None])
            return budget @ trace_at(model.program, data, VALUES, key)["shares"]["value"]

        return jax.vmap(one)(jax.random.split(jax.random.key(1), 3000))

    def assert_agrees(table, simulated, divisor):
        ratio = simulated.mean(0) / divisor.mean(0)
        noise = (simulated - ratio * divisor).std(0) / divisor.mean(0) / 3000**0.5
        error = np.hypot(noise, table["sd"] / 30**0.5)
        assert (abs(table["mean"] - ratio) < Z * error + 1e-6).all(), (table, ratio)

    def slope(way):
        return np.asarray(spending(1e-4 * way) - spending(-1e-4 * way)) / 2e-4

    second, now = np.eye(3)[1], np.asarray(spending(np.zeros(3)))
    table = model.economics.elasticities(DRAWS)
    assert_agrees(table.loc["marshallian"].xs("s2", level=1), slope(second) - now * second, now)
    assert_agrees(table.loc["budget"], now + slope(-np.ones(3)), now)

    result = model.economics.counterfactual(DRAWS, tax={"s2": 0.3}, given_shares=False)
    taxed = np.asarray(spending(np.log(1.3) * second))
    assert_agrees(
        result.by_good.loc["relative_quantity_change"] + [1, 0, 0, 0], taxed / 1.3**second, now
    )
    has_utility = edit == "wider errors"
    assert ("compensating_variation" in result.total.index) == has_utility
    assert any("no compensating variation" in note for note in result.warnings) != has_utility


def ask(model, question):
    economics, table = model.economics, model.tables["households"]
    if question == "respond":
        return model.respond(VALUES, model.scenario())
    if question == "other households":
        return economics.predict(DRAWS, table[::-1])
    if question == "gibbs":
        return model.kernel("gibbs")
    keywords = {"counterfactual": {"tax": "s1=0.1"}, "log_likelihood": {"seed": 0}}
    return getattr(economics, question)(DRAWS, **keywords.get(question, {}))


PRICES = ["elasticities", "counterfactual", "respond"]
DEMAND = [*PRICES, "predict", "predictive_check", "coherency", "virtual_prices"]
REFUSED = {
    "centred inside": (with_prices(lambda x: x - x.mean(0)[None]), PRICES, "own prices alone"),
    "scaled inside": (
        shifted(lambda data: data.demographics / data.demographics.max()),
        ["other households"],
        "mixes their rows",
    ),
    "groups of its own": (FOLLOWED["slopes by group"], ["other households"], "holds values"),
    "Stone index": (
        shifted(lambda data: (data.shares * data.log_prices).sum(1, keepdims=True)),
        DEMAND,
        "without reading `data.shares`",
    ),
    "density alone": (Tempered, DEMAND, "override `sample`, or the `errors_from`"),
    "another density": (Tempered, ["log_likelihood", "gibbs"], "BudgetShares itself|'shares'"),
    "budget slope": (FOLLOWED["budget slope"], ["virtual_prices"], "not a change of price"),
    "plain normal": (normal, ["coherency", "virtual_prices"], "BudgetShares"),
}


@pytest.mark.parametrize("edit", REFUSED)
def test_what_an_edit_removes_is_refused_by_name(model_with, edit):
    ending, questions, message = REFUSED[edit]
    model = model_with(ending)
    for question in questions:
        with pytest.raises(dz.DataError, match=message):
            ask(model, question)


def test_other_edits_that_no_answer_can_follow(model_with):
    with pytest.raises(dz.DataError, match=r"obs=data\.shares"):
        ask(model_with(normal, observed="100 * data.shares"), "predict")
    with pytest.raises(dz.DataError, match="one `beta`"):
        model_with(
            lambda intercept, beta, *rest: BudgetShares(intercept, jnp.stack([beta] * ROWS), *rest)
        )
    log_budget = np.log(model_with(normal).tables["households"][["budget"]].to_numpy())
    with pytest.raises(dz.DataError, match="its own copy of the budget"):
        ask(model_with(shifted(lambda data: log_budget)), "elasticities")


def test_a_budget_among_the_demographics_is_said_to_be_held_fixed(model_with):
    with pytest.warns(UserWarning, match="reads 'budget'. Those terms are held fixed"):
        model_with(BudgetShares, demographics="log(budget)").scenario()


@long
def test_an_edit_that_keeps_the_likelihood_keeps_every_answer(model_with, three_goods):
    copied, built_in = model_with(BudgetShares), three_goods("linear", ROWS).model
    for question in ("virtual_prices", "other households", "log_likelihood"):
        np.testing.assert_allclose(ask(copied, question), ask(built_in, question))
    np.testing.assert_allclose(*(ask(m, "counterfactual").total for m in (copied, built_in)))


@long
def test_a_prior_on_the_gaps_reaches_the_virtual_prices(three_goods):
    made = three_goods("linear", ROWS)
    model = dz.Translog(made.households, **made.options, priors={"gap": dist.Exponential(4.0)})
    draws = {name: np.repeat(x[:1], 400, axis=0) for name, x in DRAWS.items()}
    data, first = model.data, model.economics.virtual_prices(draws, draws=400).iloc[0]
    assert (data.shares[data.zeros.row[0]] == 0).sum() == 1

    @jax.vmap
    def log_posterior(z):
        gap = jnp.full(len(data.zeros.row), 0.1).at[0].set(z)
        return log_density(model.program, (data,), {}, VALUES | {"gap": gap})[0]

    grid = np.arange(0.001, 5, 0.002)
    expected = first["market_price"] * jax.nn.softmax(jax.jit(log_posterior)(grid)) @ np.exp(-grid)
    assert abs(first["mean"] - expected) < Z * first["sd"] / 400**0.5
    for question in ("gibbs", "log_likelihood"):
        with pytest.raises(dz.DataError, match="flat prior on 'gap'"):
            ask(model, question)
