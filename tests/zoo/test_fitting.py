"""`dz.fit` on small models whose posteriors are known."""

import subprocess
import sys

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from checks import Toy, Z, draws_of

import demandzoo as dz
from demandzoo.kernels.samplers import independence
from demandzoo.run import chains
from demandzoo.run.convergence import convergence, shortfalls, summarise

pytestmark = pytest.mark.stack


@pytest.mark.parametrize("sampler", ["auto", "nuts"])
def test_a_known_posterior(sampler):
    fit = dz.fit(Toy(), sampler=sampler)
    row = fit.summary().loc["x"]
    assert fit.converged
    assert abs(row["mean"] - 1.5) < Z * row["mcse"]


def test_a_seed_fixes_the_draws_however_the_work_is_divided(monkeypatch):
    first = draws_of(dz.fit(Toy(), seed=3, draws=200))["x"]
    monkeypatch.setattr(chains, "_PIECE_SECONDS", 1e-4)
    np.testing.assert_array_equal(draws_of(dz.fit(Toy(), seed=3, draws=200))["x"], first)
    np.testing.assert_allclose(
        draws_of(dz.fit(Toy(), seed=3, draws=200, chain_method="vmap"))["x"], first
    )
    assert not np.array_equal(draws_of(dz.fit(Toy(), seed=4, draws=200))["x"], first)
    assert not np.array_equal(first[0], first[1])


def test_rival_modes_are_reported_and_weighed():
    def two_modes(data):
        parts = dist.Normal(np.array([-0.8, 0.8]), 0.1)
        numpyro.sample("x", dist.MixtureSameFamily(dist.Categorical(np.array([0.3, 0.7])), parts))

    fit = dz.fit(Toy(two_modes))
    assert "2 separate modes of comparable mass" in fit.warnings[0]
    row = fit.summary().loc["x"]
    assert abs(row["mean"] - 0.32) < Z * row["mcse"]
    assert not dz.fit(Toy(two_modes), sampler="nuts", draws=500).converged


def test_a_thin_proposal_gives_way_to_nuts(monkeypatch):
    real = independence.fit_proposal

    def too_thin(*arguments):
        mixture, *rest = real(*arguments)
        thin = mixture._replace(root=mixture.root / 50, inverse_root=mixture.inverse_root * 50)
        return thin, *rest

    monkeypatch.setattr(independence, "fit_proposal", too_thin)
    fit = dz.fit(Toy())
    assert fit.run["sampler"]["name"] == "nuts"
    assert "gave way to nuts" in fit.warnings[0]
    assert fit.converged


def test_a_capped_run_says_that_it_has_not_converged():
    fit = dz.fit(Toy(), max_draws=20)
    assert not fit.converged
    assert fit.warnings[0].startswith("Not converged")


def test_a_run_that_keeps_diverging_stops_at_its_first_check():
    def cliff(data):
        x = numpyro.sample("x", dist.Normal())
        numpyro.factor("edge", jax.numpy.where(x < 0.5, 0.0, -1e6))

    fit = dz.fit(Toy(cliff), sampler="nuts")
    assert "diverged" in fit.warnings[0]
    assert fit.run["sampler"]["draws"] == 1000


def test_each_rule_of_convergence_can_fail():
    good = np.random.default_rng(0).normal(size=(4, 1000))

    def problems(draws, diverging=0.0):
        return " ".join(shortfalls(convergence({"x": draws}), {"diverging": np.array(diverging)}))

    assert not problems(good)
    assert not problems(good[:1])
    assert "R-hat" in problems(good + np.arange(4)[:, None])
    assert "effective draws" in problems(good[:, :50])
    assert "never moved" in problems(np.zeros((4, 1000)))
    assert "diverged" in problems(good, 0.005)


def test_inefficiency_and_geweke():
    shocks = np.random.default_rng(0).normal(size=(4, 50_000))
    series = shocks.copy()
    for t in range(1, 50_000):
        series[:, t] += 0.8 * series[:, t - 1]
    table = summarise({"ar": series, "drift": shocks + (np.arange(50_000) < 5000)})
    # Sokal's variance of the estimate, for a window of 50 lags.
    assert abs(table.loc["ar", "inefficiency"] - 9) < Z * 9 * np.sqrt(2 * 101 / series.size)
    assert table.loc["drift", "geweke_p"] < 1e-6 < table.loc["ar", "geweke_p"]


@pytest.mark.parametrize(
    "options", [{"chains": 0}, {"draws": 2.5}, {"sampler": "hmc"}, {"seed": -1}, {"drawz": 3}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(dz.DataError, match=next(iter(options))):
        dz.fit(Toy(), **options)


def test_fitting_leaves_the_precision_alone():
    assert draws_of(dz.fit(Toy(), draws=10))["x"].dtype == np.float64
    assert jax.numpy.zeros(1).dtype == np.float32


def test_imports_are_light_and_run_one_way():
    script = (
        "import sys, demandzoo.cli; assert 'jax' not in sys.modules\n"
        "import importlib, pkgutil, demandzoo.kernels as k\n"
        "before = set(sys.modules)\n"
        "for m in pkgutil.walk_packages(k.__path__, 'demandzoo.kernels.'):\n"
        "    importlib.import_module(m.name)\n"
        "new = set(sys.modules) - before\n"
        "print([m for m in new if m.startswith(('pandas', 'demandzoo.models'))])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_a_run_that_another_version_gave_to_nuts_is_carried_on_by_nuts(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(independence, "_MOST_COORDINATES", 0)
        short, whole = (dz.fit(Toy(), draws=draws) for draws in (20, 40))
    longer = short.extend(40)
    assert longer.run["sampler"]["name"] == "nuts"
    np.testing.assert_array_equal(longer.summary(), whole.summary())
