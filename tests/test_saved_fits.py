"""Fits that release 0475cfc saved give the answers that it gave, and can be carried on."""

import runpy
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from checks import Z, draws_of

import demandzoo as dz

SAVED = Path(__file__).parent / "saved-0475cfc"
MAKER = runpy.run_path(str(SAVED / "make.py"))
SLOW_TO_EXTEND = ("mixture", "moments", "own-market", "panel")


def opened(name):
    return dz.load(SAVED / name, **MAKER["code_of"](name))


def released(name, answer):
    with np.load(SAVED / name / "answers.npz") as answers:
        return answers[answer]


@pytest.mark.parametrize("name", MAKER["FITS"])
def test_it_answers_as_it_did(name):
    found = MAKER["answer_of"](name, opened(name))
    np.testing.assert_allclose(found, released(name, "predict"), rtol=1e-6)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.long if name in SLOW_TO_EXTEND else ())
        for name in MAKER["FITS"]
        if name != "latent-tastes"  # its sampler is retired; see below
    ],
)
def test_it_is_extended_as_the_release_extended_it(name):
    fit = opened(name)
    if any(version(package) != fit.run["versions"][package] for package in ("jax", "numpyro")):
        pytest.skip("a run is carried on only under the versions that began it")
    longer = fit.extend(8, progress=False)
    np.testing.assert_allclose(longer.summary()["mean"], released(name, "extended"), rtol=1e-6)


@pytest.mark.long
def test_a_fit_by_the_retired_hmc_keeps_its_draws_and_goes_on_by_nuts():
    fit = opened("latent-tastes")
    if any(version(package) != fit.run["versions"][package] for package in ("jax", "numpyro")):
        pytest.skip("a run is carried on only under the versions that began it")
    longer = fit.extend(150, progress=False)
    assert (fit.run["sampler"]["name"], longer.run["sampler"]["name"]) == ("hmc", "nuts")
    for name, draws in draws_of(fit).items():
        assert draws_of(longer)[name].shape == (1, 150)
        np.testing.assert_array_equal(draws_of(longer)[name][:, :4], draws)
    stats = longer.idata.sample_stats
    assert not stats["diverging"].any()
    assert stats["acceptance_rate"].mean() > 0.8
    price = longer.summary().loc["taste_mean[price]"]
    assert abs(price["mean"] - 3) < Z * price["sd"]  # the design's truth
    assert price["ess_bulk"] > 15


def test_it_refuses_a_program_with_another_prior():
    unedited = runpy.run_path(str(MAKER["PROGRAMS"] / "block-rate.py"))["block_rate"]
    fit = dz.load(SAVED / "own-block-rate", program=unedited)
    with pytest.raises(dz.DataError, match="another program or other priors"):
        fit.predict(draws=4)
