import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from checks import Z, assert_same_posterior, draws_of, edited

import demandzoo as dz
from demandzoo.run.convergence import summarise


def assert_reweighted(fit, base, weight):
    """The fit's mean equals the mean of the base fit's draws, weighted by the change of prior."""
    x = draws_of(base)["price_elasticity"]
    w = weight(x) / weight(x).mean()
    expected = (w * x).mean()
    error = summarise({"x": w * (x - expected)})["mcse"].item()
    row = fit.summary().loc["price_elasticity"]
    assert abs(row["mean"] - expected) < Z * np.hypot(error, row["mcse"])
    assert abs(row["mean"] - x.mean()) > 2 * Z * np.hypot(error, row["mcse"])


@pytest.mark.parametrize(
    "options",
    [{}, pytest.param({"sampler": "gibbs", "thin": 10, "draws": 2000}, marks=pytest.mark.long)],
    ids=str,
)
def test_a_swapped_prior_is_obeyed(awkward, awkward_fit, options):
    model = dz.BlockRate(
        *awkward, covariates="z", priors={"price_elasticity": dist.Normal(-0.2, 0.2)}
    )
    weight = lambda x: np.exp(x**2 / 8 - (x + 0.2) ** 2 / 0.08)  # noqa: E731
    assert_reweighted(dz.fit(model, **options), awkward_fit, weight)


@pytest.mark.long
def test_a_bounded_prior_is_obeyed(awkward, awkward_fit):
    model = dz.BlockRate(
        *awkward,
        covariates="z",
        program=edited(dz.BlockRate, "Normal(0.0, 2.0)", "Uniform(-.5, 0)"),
    )
    assert_reweighted(
        dz.fit(model), awkward_fit, lambda x: np.exp(x**2 / 8) * (abs(x + 0.25) < 0.25)
    )


@pytest.mark.long
def test_gibbs_follows_priors_that_are_hierarchical_or_not_conjugate(awkward):
    hierarchical = 'Normal(numpyro.sample("centre", dist.Normal(-0.3, 0.3)), 0.2)'
    program = edited(dz.BlockRate, "Normal(0.0, 2.0)", hierarchical)
    priors = {"noise_sd": dist.Gamma(6, 20), "income_elasticity": dist.Laplace(0, 0.1)}
    model = dz.BlockRate(*awkward, covariates="z", program=program, priors=priors)
    assert_same_posterior(dz.fit(model), dz.fit(model, sampler="gibbs", thin=10, draws=3000))


@pytest.mark.long
def test_gibbs_counts_a_users_factor_as_prior(awkward):
    line = "    conditional = price_and"
    factor = '    numpyro.factor("belief", -((price_elasticity + income_elasticity) / 0.1) ** 2)\n'
    model = dz.BlockRate(
        *awkward, covariates="z", program=edited(dz.BlockRate, line, factor + line)
    )
    assert_same_posterior(dz.fit(model), dz.fit(model, sampler="gibbs", thin=10, draws=3000))


@pytest.mark.parametrize(
    ("old", "new", "site"),
    [
        ("+= (effect @", "+= 2 * (effect @", "quantity"),
        ("        noise_sd,", "        noise_sd + 0.1,", "quantity"),
        ("obs=data.quantity", "obs=data.quantity * 2", "quantity"),
    ],
)
def test_gibbs_refuses_edits_that_it_cannot_follow(awkward, old, new, site):
    with pytest.raises(dz.DataError, match=f"'{site}'"):
        dz.BlockRate(*awkward, program=edited(dz.BlockRate, old, new)).kernel("gibbs")


@pytest.mark.long
def test_cone_coordinates_are_dropped_when_an_edit_moves_the_cone(awkward):
    flipped = edited(dz.BlockRate, "+= price_elasticity *", "-= price_elasticity *")
    fit = dz.fit(dz.BlockRate(*awkward, covariates="z", program=flipped))
    assert fit.summary().loc["price_elasticity", "q2.5"] > 0
    # Demand is still log-linear, with the opposite of that site as its elasticity.
    draws = fit._draws()
    shipped = dz.BlockRate(*awkward, covariates="z").economics
    mirrored = draws | {"price_elasticity": -draws["price_elasticity"]}
    with jax.enable_x64(True):
        expected = shipped.counterfactual(mirrored, uniform_price=1.0, draws=10).total
    found = fit.counterfactual(uniform_price=1.0, draws=10).total
    assert "compensating_variation" in found.index
    np.testing.assert_allclose(found["mean"], expected["mean"], rtol=1e-6)


def test_paper_priors_are_those_of_its_empirical_study(awkward, x64):
    model = dz.BlockRate(*awkward, covariates="z", priors="paper")
    given = {"noise_sd": 0.5, "heterogeneity_sd": 0.2}
    program = numpyro.handlers.seed(numpyro.handlers.substitute(model.program, given), 0)
    trace = numpyro.handlers.trace(program).get_trace(model.data)
    assert trace["price_elasticity"]["fn"].variance == pytest.approx(10 * 0.5**2)
    np.testing.assert_allclose(trace["effect"]["fn"].variance, [10 * 0.2**2] * 2)
    of_variance = dist.InverseGamma(0.1, 0.1).log_prob(0.3**2) + np.log(2 * 0.3)
    assert trace["noise_sd"]["fn"].log_prob(jax.numpy.array(0.3)) == pytest.approx(of_variance)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"price": dist.Normal()}, "The sites are: noise_sd, .*price_elasticity"),
        ({"effect": dist.Normal(np.zeros(3))}, "has shape"),
        ({"effect": "__import__('os')"}, "cannot be read"),
        ({"effect": "Normal(0, -1)"}, "cannot be read"),
        ({"effect": 3}, "Give a NumPyro distribution"),
        ("papers", "Choose one of"),
    ],
)
def test_bad_priors_are_refused(awkward, priors, message):
    with pytest.raises(dz.DataError, match=message):
        dz.BlockRate(*awkward, covariates="z", priors=priors)
