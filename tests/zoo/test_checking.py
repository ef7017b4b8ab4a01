"""No check passes that was not made."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from checks import Toy
from scipy import stats

import demandzoo as dz
from demandzoo.cli.commands import FAILED_CHECK, _status
from demandzoo.models.answers.checks import Check, run_each


def checks_under(prior):
    return Toy(lambda data: numpyro.sample("x", prior)).checks


@pytest.mark.parametrize(
    ("prior", "value", "tail"),
    [
        (dz.RootInverseGamma(2.0, 0.1), 0.08, stats.invgamma(2, scale=0.1).cdf(0.08**2)),
        (dist.Normal().expand([2]).to_event(1), [0.0, 5.0], 2 * stats.norm.sf(5)),
        (
            dist.MultivariateNormal(np.zeros(2), np.array([[1, 1.0], [1, 4]])),
            [0.0, -10.0],
            2 * stats.norm.sf(5),
        ),
        (
            dist.InverseWishart(5.0, np.eye(2)),
            np.diag([0.3, 0.03]),
            2 * stats.invgamma(2, scale=0.5).cdf(0.03),
        ),
        (dist.Dirichlet(np.full(3, 9.0)), [0.01, 0.49, 0.5], 3 * stats.beta(9, 18).cdf(0.01)),
        (dist.LKJ(2, 50.0), [[1, 0.9], [0.9, 1]], 0.0),  # which is simulated
    ],
)
def test_a_prior_that_holds_any_entry_back_is_found(prior, value, tail, x64):
    check = checks_under(prior).sense({"x": np.array([value, value])})
    assert not check.passed
    assert check.figure == pytest.approx(tail, rel=1e-6, abs=1e-15)


def test_a_prior_that_cannot_be_judged_is_named(x64):
    class DensityOnly(dist.Distribution):
        support = dist.constraints.real

        def log_prob(self, value):
            return -(value**4)

    check = checks_under(DensityOnly()).sense({"x": np.zeros(2)})
    assert check.caution
    assert "The priors of x could not be compared" in check.meaning


def test_a_check_that_raised_has_not_passed(monkeypatch):
    model = Toy()
    both = {"fine": lambda: Check("fine", True, 0.0, "Fine."), "broken": lambda: 1 / 0}
    monkeypatch.setattr(model.checks, "run", lambda posterior: run_each(both))
    fit = dz.fit(model)
    assert fit.run["checks_passed"] is None
    assert "these checks could not be run: broken" in repr(fit)
    assert _status(fit, strict=True) == FAILED_CHECK
