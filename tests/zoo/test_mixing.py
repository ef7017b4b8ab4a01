"""Our diagnostics against ArviZ's, and many short chains."""

import numpy as np
import pytest
import xarray as xr
from checks import Toy, assert_mean
from scipy.signal import lfilter

import demandzoo as dz
from demandzoo.results.arviz_data import arviz
from demandzoo.run.convergence import convergence, shortfalls, summarise


@pytest.mark.parametrize(("chains", "draws"), [(4, 600), (2, 51), (3, 8), (8, 4)])
def test_diagnostics_are_those_of_arviz(chains, draws):
    if not arviz().__version__.startswith("0."):
        pytest.skip("ArviZ 1 truncates the autocorrelations a little differently")
    noise = np.random.default_rng(0).normal(size=(chains, draws))
    series = {str(rho): lfilter([1], [1, -rho], noise) for rho in (-0.7, 0, 0.5, 0.99)}
    series |= {"ties": (3 * noise).round(), "apart": noise + np.arange(chains)[:, None]}
    ours = summarise(series)
    dataset = xr.Dataset({name: (("chain", "draw"), x) for name, x in series.items()})
    for column, theirs in (
        ("ess_bulk", arviz().ess(dataset)),
        ("ess_tail", arviz().ess(dataset, method="tail")),
        ("r_hat", arviz().rhat(dataset)),
        ("mcse", arviz().mcse(dataset)),
    ):
        np.testing.assert_allclose(ours[column], theirs.to_dataarray(), rtol=1e-8, err_msg=column)


@pytest.mark.parametrize(
    ("family", "drift", "passes"), [(0, 0, True), (0.4, 0, False), (0, 1, False)]
)
def test_nested_r_hat_sees_families_that_remember_their_starts(family, drift, passes):
    rng = np.random.default_rng(0)
    slow = rng.normal(size=(1024, 1)) + rng.normal(size=(1024, 20))  # plain R-hat is about 1.4
    slow += family * rng.normal(size=16)[np.arange(1024) % 16, None] + drift * np.linspace(0, 1, 20)
    assert (shortfalls(convergence({"x": slow}), {}) == []) == passes


@pytest.mark.parametrize("method", ["auto", pytest.param("vmap", marks=pytest.mark.long)])
def test_many_short_chains_share_a_warm_up_and_can_be_extended(method):
    fit = dz.fit(Toy(), sampler="nuts", chains=200, chain_method=method, checks=False)
    assert fit.converged
    assert fit.run["sampler"]["draws"] < 200
    draws = fit._parameters["x"]
    assert_mean(np.column_stack([draws[:, -1], draws[:, -1] ** 2]), [1.5, 3])  # of Gamma(3, 2)
    longer = fit.extend(draws.shape[1] + 4)._parameters["x"]
    np.testing.assert_array_equal(longer[:, :-4], draws)
