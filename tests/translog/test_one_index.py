"""One-index slopes: the density, demand and welfare, and a fit's answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from checks import assert_matches_plain_nuts, assert_mean, assert_recovers, edited
from scipy import stats
from scipy.optimize import brentq, minimize
from scipy.special import logsumexp

import demandzoo as dz
from demandzoo.kernels.corners.censored import Rule
from demandzoo.kernels.corners.shocks import SHOCKS
from demandzoo.kernels.translog import one_index
from demandzoo.kernels.translog.choice import choose
from demandzoo.kernels.translog.density import Engel

SLOPE = np.array([0.5, 0.3, 0.8])
SCALE = np.array([0.3, 0.25, 0.4])
SYSTEMATIC = np.array([0.4, 0.1, 0.5])


def faces_of_the_simplex():
    """Points on its corners, edges and inside, with weights that integrate over each."""
    u, weight = np.polynomial.legendre.leggauss(40)
    u, weight = (u + 1) / 2, weight / 2
    edge = np.column_stack([u, 1 - u, 0 * u])
    first, second = (x.ravel() for x in np.meshgrid(u, u))
    inside = np.column_stack([first, second * (1 - first), (1 - second) * (1 - first)])
    points = np.vstack([np.eye(3), *(np.roll(edge, k, 1) for k in range(3)), inside])
    inner = np.outer(weight, weight).ravel() * (1 - first)
    return points, np.concatenate([np.ones(3), np.tile(weight, 3), inner])


@pytest.mark.parametrize(("errors", "nodes"), [("normal", None), ("student", 201)])
def test_the_density_is_that_of_the_papers_virtual_prices(x64, errors, nodes):
    """The choices come from the pivoting that free slopes use."""
    rng = np.random.default_rng(0)
    size = (100_000, 3)
    latent = SYSTEMATIC + SCALE * (rng.normal(size=size) if not nodes else rng.standard_t(2, size))
    market = latent + np.outer(1 - latent.sum(1), SLOPE / SLOPE.sum())
    beta = one_index.slope_matrix(jnp.array(SLOPE))
    simulated = np.asarray(jax.jit(choose, static_argnums=2)(market, beta, False).shares)
    np.testing.assert_allclose(
        jax.jit(one_index.solve)(latent, SLOPE[None]).shares, simulated, atol=1e-8
    )

    points, weights = faces_of_the_simplex()
    density = jax.jit(one_index.log_density, static_argnums=0)
    given = points, SYSTEMATIC[None], SLOPE[None], SCALE[None]
    mass = weights * np.exp(density(Rule(SHOCKS[errors], nodes), *given))
    assert mass.sum() == pytest.approx(1, abs=5e-4)
    regime, simulated_regime = ((x > 0) @ [1, 2, 4] for x in (points, simulated))
    assert_mean(simulated_regime[:, None] == np.arange(1, 8), np.bincount(regime, mass)[1:])
    assert_mean(simulated**2, mass @ points**2)
    by_default = weights * np.exp(density(Rule(SHOCKS[errors]), *given))
    assert np.abs(by_default - mass).sum() < 0.01


@pytest.mark.parametrize("errors", ["normal", "student"])
def test_the_gradient_is_that_of_the_density(x64, errors):
    shares = faces_of_the_simplex()[0][::97]

    @jax.jit
    def total(arguments):
        return one_index.log_density(Rule(SHOCKS[errors], 301), shares, *arguments[:, None]).sum()

    at = np.stack([SYSTEMATIC, SLOPE, SCALE])
    steps = 1e-6 * np.eye(9).reshape(9, 3, 3)
    differences = [(total(at + step) - total(at - step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(jax.jit(jax.grad(total))(at).ravel(), differences, rtol=1e-3)


def on_a_fine_grid(family, shares, systematic, slope, scale):
    """The log density of one household's shares, from SciPy's densities."""
    index, step = np.linspace(-150, 150, 300_001, retstep=True)
    z = (shares - systematic - slope * index[:, None]) / scale
    terms = np.where(shares > 0, family.logpdf(z) - np.log(scale), family.logcdf(z))
    return logsumexp(terms.sum(1)) + np.log(step * slope[shares > 0].sum())


def test_a_huge_purchase_does_not_draw_the_nodes_from_the_main_peak(x64):
    """Least squares starts at the middling purchase, where the integrand has a small peak."""
    shares = np.array([0.001, 0.001, 0.002, 0.07, 0.42, 0.506])
    slope = np.array([0.01, 0.01, 0.01, 0.01, 0.01, 20.0])
    given = shares, np.array([0, 0, 0, 0, 0, 0.5]), slope, 0.4 * slope
    found = one_index.log_density(Rule(SHOCKS["student"]), *(x[None] for x in given))
    assert found[0] == pytest.approx(on_a_fine_grid(stats.t(2), *given), abs=1e-3)


@pytest.mark.parametrize("appeal", [-0.2, -0.1, 0.0, 0.1])
def test_the_gradient_holds_where_a_steep_good_is_not_bought(x64, appeal):
    """Its F is a step between two nodes, so they miss its score."""
    shares = np.array([0.0, 0.4, 0.6])
    rest = SLOPE, SCALE * [0.05, 1, 1]

    def density(systematic):
        given = shares, systematic, *rest
        return one_index.log_density(Rule(SHOCKS["normal"]), *(x[None] for x in given))[0]

    at = np.array([appeal, 0.1, 0.5])
    moved = at + np.array([1e-4, 0, 0])
    ahead, behind = (on_a_fine_grid(stats.norm, shares, x, *rest) for x in (moved, at))
    assert jax.grad(density)(at)[0] == pytest.approx((ahead - behind) / 1e-4, rel=0.2)


def numerical_cost(latent, slope, log_prices):
    """Translog log cost, at the virtual prices that are no higher than these, and the shares."""
    alpha = latent + (1 - latent.sum()) * slope / slope.sum()
    beta = np.outer(slope, slope) / slope.sum() - np.diag(slope)
    found = minimize(
        lambda x: (-(alpha @ x + x @ beta @ x / 2), -(alpha + beta @ x)),
        log_prices,
        jac=True,
        bounds=[(None, x) for x in log_prices],
        options={"ftol": 1e-16, "gtol": 1e-12},
    )
    return -found.fun, alpha + beta @ found.x


@pytest.mark.parametrize("curved", [False, True])
def test_demand_and_welfare_are_those_of_a_numerical_optimum(x64, curved):
    rng = np.random.default_rng(0)
    for _ in range(6):
        slope = rng.uniform(0.2, 0.8, 5)
        latent = rng.normal(0.2, 0.4, 5)
        shift = rng.normal(0, 0.4, 5)
        engel = curved * np.array([0.1, -0.05, 0.08, -0.1, -0.03])

        def rise(y, slope=slope, latent=latent, shift=shift, engel=engel):
            new, shares = numerical_cost(latent + engel * y, slope, shift)
            return new - numerical_cost(latent + engel * y, slope, 0 * shift)[0], shares

        affordable = brentq(lambda y, rise=rise: y + rise(y)[0] - 0.3, -3, 3)
        curves = Engel(engel[None], 1.0) if curved else None
        household = one_index.Consumers(latent[None], slope[None], curves, np.array([0.3]))
        shares = jax.jit(one_index.Consumers.shares)(household, shift[None])
        np.testing.assert_allclose(shares[0], rise(affordable)[1], atol=1e-5)
        needed = jax.jit(one_index.Consumers.log_compensation)(household, shift[None])
        assert needed[0] == pytest.approx(rise(0.3)[0], abs=1e-8)


@pytest.fixture(scope="module")
def survey():
    made = dz.simulate("one-index", goods=4, households=400)
    rng = np.random.default_rng(0)
    table = made.households.assign(weight=rng.uniform(1, 3, 400), size=rng.integers(1, 5, 400))
    options = {"form": "easi", "degree": 1, "weights": "weight", "demographics": "size"}
    return table, made.options | options


@pytest.fixture(scope="module")
def fit(survey):
    return dz.fit(dz.Translog(survey[0], **survey[1]), progress=False)


def test_a_fit_of_the_model_converges_and_passes_its_checks(fit):
    assert fit.converged
    assert fit.checks()["passed"].all()
    assert {"complements", "integration"} <= set(fit.checks().index)
    draws = fit._draws()
    np.testing.assert_allclose(draws["alpha"].sum(1), 1)
    np.testing.assert_allclose(draws["beta"].sum(1), 0, atol=1e-12)
    assert fit.coherency()["not_globally_coherent"] == 0
    assert len(fit.engel_curves(groups=2, draws=2)) == 8


def test_a_counterfactual_starts_from_the_survey(fit, survey):
    table = survey[0]
    spent = table.eval("weight * budget * s2").sum()
    result = fit.counterfactual(tax={"s2": 1e-6}, draws=2)
    before = result.by_good.loc["share_before", "mean"]["s2"]
    assert before == pytest.approx(spent / table.eval("weight * budget").sum())
    money = result.total.loc[["tax_revenue", "compensating_variation"], "mean"]
    np.testing.assert_allclose(money, 1e-6 * spent, rtol=1e-4)


def test_a_household_starts_to_buy_at_its_virtual_price(fit, x64):
    values = {name: x[0] for name, x in fit._draws().items()}
    shares = fit.model.definition.trace(values)["shares"]["fn"]
    observed = jnp.asarray(fit.model.data.shares)

    @jax.jit
    def at_virtual_prices(fraction):
        gaps = shares.draw_gaps(jax.random.key(0), observed)
        return shares.consumers(jax.random.key(0), observed).shares(-fraction * gaps)

    np.testing.assert_allclose(at_virtual_prices(1.0), observed, atol=1e-9)
    assert ((at_virtual_prices(1.001) > 0) & (observed == 0)).any(1)[(observed == 0).any(1)].all()
    table = fit.virtual_prices(draws=2)
    assert len(table) == (observed == 0).sum()
    assert (table["mean"] < table["market_price"]).all()


def test_elasticities_are_the_derivatives_of_respond(fit, survey, x64):
    values = {name: x[0] for name, x in fit._draws().items()}
    now = fit.model.scenario()
    counted = survey[0]["weight"].to_numpy()[:, None] * np.exp(now.log_prices)

    def log_totals(shift):
        asked = (now.log_prices + shift[None, :4], now.log_budget + shift[4])
        return jnp.log((counted * fit.model.respond(values, asked)["quantities"]).sum(0))

    derivatives = jax.jit(jax.jacfwd(log_totals))(np.zeros(5))
    table = fit.model.economics.elasticities({k: np.stack([x] * 30) for k, x in values.items()})
    for kind, expected in (("marshallian", derivatives[:, :4]), ("budget", derivatives[:, 4])):
        found = table.loc[kind]
        assert (np.abs(found["mean"] - expected.ravel()) < 4 * found["sd"] / 5**0.5).all()


def test_an_edit_in_which_prices_shift_tastes_is_followed_without_welfare(fit, survey, x64):
    old = '    with numpyro.plate("household", len(intercept)):'
    program = edited(dz.Translog, old, f"    intercept += slope[None] * data.log_prices\n{old}")
    options = survey[1] | {"form": "linear", "degree": None}
    model = dz.Translog(survey[0], **options, program=program)
    draws = {name: x[:2] for name, x in fit._draws().items()}
    result = model.economics.counterfactual(draws, tax={"s1": 0.5})
    np.testing.assert_allclose(result.by_good.loc["share_change", "mean"], 0, atol=1e-9)
    assert "compensating_variation" not in result.total.index


def test_a_program_that_would_ignore_the_option_is_refused(survey):
    program = edited(dz.Translog, "if data.one_index is not None:", "if False:")
    with pytest.raises(dz.DataError, match='would ignore slopes="one-index"'):
        dz.Translog(survey[0], **survey[1], program=program)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"form": "nonlinear", "degree": None}, 'use form="easi"'),
        ({"corners": "tobit"}, "Leave `corners` out"),
        ({"priors": "paper"}, "no priors for"),
        ({"slopes": "free", "nodes": 31}, "needs no quadrature"),
    ],
)
def test_options_that_do_not_suit_it_are_refused(survey, options, message):
    with pytest.raises(dz.DataError, match=message):
        dz.Translog(survey[0], **survey[1] | options)


def test_there_may_be_200_goods():
    made = dz.simulate("one-index", goods=200, households=1500)
    assert made.model.data.shares.shape == (1500, 200)
    with pytest.raises(dz.DataError, match='slopes="one-index"'):
        dz.Translog(made.households, **made.options | {"slopes": "free"})


def as_wide_table(trips):
    price, quantity = (
        trips.pivot(index="household", columns="good", values=x) for x in ("price", "quantity")
    )
    spending = price * quantity
    spending["rest"] = trips.groupby("household")["budget"].first() - spending.sum(axis=1)
    prices = price.assign(rest=1.0).add_prefix("price_")
    return spending.join(prices), {"spending": list(spending), "prices": list(prices)}


@pytest.mark.long
def test_compare_prefers_the_model_that_made_the_quantities():
    trips = dz.simulate("recreation", goods=4, households=800).purchases
    table, columns = as_wide_table(trips)
    models = {
        "translog": dz.Translog(table, **columns, slopes="one-index", errors="student"),
        "kuhn-tucker": dz.KuhnTucker(trips),
    }
    fits = {name: dz.fit(model, checks=False, progress=False) for name, model in models.items()}
    table = dz.compare(fits, draws=200)
    assert table.index[0] == "kuhn-tucker"
    assert table.loc["translog", "elpd_diff"] > 3 * table.loc["translog", "diff_se"]
    assert set(table["likelihood"]) == {"each household's quantities"}
    own = fits["kuhn-tucker"].to_arviz(log_likelihood=True).log_likelihood["quantity"]
    mean_deviance = table.loc["kuhn-tucker", ["deviance_at_mean", "p_dic"]].sum()
    deviances = -2 * own.sum("household")
    assert abs(mean_deviance - deviances.mean()) < 4 * deviances.std() / 100**0.5


@pytest.mark.long
@pytest.mark.parametrize("errors", ["normal", "student"])
def test_25_goods_with_three_quarters_zeros_are_recovered(errors):
    made = dz.simulate("one-index", errors=errors)
    assert (made.model.data.shares == 0).mean() > 0.72
    fit = dz.fit(made.model, progress=False)
    assert_recovers(fit, made.truth)
    failed = fit.checks().query("not passed")["meaning"]
    if errors == "normal":
        # A false alarm: at the true values, this one of the survey's 600 pairs is four sds out by
        # chance. The threshold's rate of alarms has its own test.
        failed = failed[~failed.str.startswith("s21 and s6 look like complements")]
    assert failed.empty, failed


@pytest.mark.long
def test_the_default_sampler_agrees_with_plain_nuts(fit):
    assert_matches_plain_nuts(fit)


@pytest.mark.long
def test_complements_are_caught():
    """The paper's design has them: beta[s2,s5] is −0.11."""
    made = dz.simulate("linear-3")
    fit = dz.fit(dz.Translog(made.households, **made.options, slopes="one-index"), progress=False)
    check = fit.checks().loc["complements"]
    assert not check["passed"]
    assert check["meaning"].startswith(("s2 and s5", "s5 and s2"))


@pytest.mark.long
def test_a_hopeless_fit_of_free_slopes_stops_early_and_names_the_option(public_data):
    trips = pd.read_csv(public_data / "canada-recreation" / "trips.csv")
    names = {"id": "household", "alt": "good", "quant": "quantity", "income": "budget"}
    table, columns = as_wide_table(trips.rename(columns=names))
    model = dz.Translog(table, **columns, errors="student")
    assert 'Use slopes="one-index"' in model.warnings[0]
    fit = dz.fit(model, checks=False, progress=False)
    assert not fit.converged
    assert 'slopes="one-index"' in fit.warnings[0]
    assert (fit.run["sampler"]["name"], fit.run["sampler"]["draws"]) == ("gibbs", 1000)
