"""Whole fits on a GPU, against answers that a CPU made. They are skipped where JAX has no GPU."""

import jax
import numpy as np
import pytest

import demandzoo as dz
from demandzoo.benchmarks import catalogue

pytestmark = [
    pytest.mark.long,
    pytest.mark.skipif("jax.default_backend() != 'gpu'", reason="JAX has no GPU here"),
]
NAMES = list(dz.posteriors().index)
QUESTIONS = {
    "two-block": {"uniform_price": 1.0},
    "small-panel": {"uniform_price": 0.25},
    "three-sites": {"unit_tax": {"site1": 10}},
    "five-markets": {"merge": [1, 2]},
    "three-goods": {"tax": {"s1": 0.1}},
}


@pytest.mark.parametrize("name", NAMES)
def test_a_fit_agrees_with_the_reference(name, x64):
    target = dz.posterior(name)
    pinned = catalogue.read_json(name, catalogue.DESCRIPTION)["pinned_log_densities"]["tuned"]
    densities = jax.jit(jax.vmap(target.log_density))(target._arrays["pinned_tuned"])
    np.testing.assert_allclose(densities, pinned, rtol=1e-9)
    fit = dz.fit(target.model, checks=False, progress=False)
    score = target.score({site: x.to_numpy() for site, x in fit.idata.posterior.items()})
    assert score.passed, score.reasons


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_checked_fit_saves_and_answers_as_on_a_cpu(name, tmp_path, monkeypatch):
    fit = dz.fit(dz.posterior(name).model, progress=False)
    assert fit.converged
    fit.save(tmp_path / "fit")
    on_the_gpu = fit.counterfactual(**QUESTIONS[name]).total

    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    jax.clear_caches()
    with jax.default_device(jax.devices("cpu")[0]):
        on_a_cpu = dz.load(tmp_path / "fit").counterfactual(**QUESTIONS[name]).total
    jax.clear_caches()
    np.testing.assert_allclose(on_the_gpu["mean"], on_a_cpu["mean"], rtol=1e-6, atol=1e-9)
