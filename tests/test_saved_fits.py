"""Fits that release 0475cfc saved give the answers that it gave, and can be carried on."""

import runpy
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest

import demandzoo as dz

SAVED = Path(__file__).parent / "saved-0475cfc"
MAKER = runpy.run_path(str(SAVED / "make.py"))
SLOW_TO_EXTEND = ("mixture", "latent-tastes", "moments", "own-market", "panel")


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
    ],
)
def test_it_is_extended_as_the_release_extended_it(name):
    fit = opened(name)
    if any(version(package) != fit.run["versions"][package] for package in ("jax", "numpyro")):
        pytest.skip("a run is carried on only under the versions that began it")
    longer = fit.extend(8, progress=False)
    np.testing.assert_allclose(longer.summary()["mean"], released(name, "extended"), rtol=1e-6)


def test_it_refuses_a_program_with_another_prior():
    unedited = runpy.run_path(str(MAKER["PROGRAMS"] / "block-rate.py"))["block_rate"]
    fit = dz.load(SAVED / "own-block-rate", program=unedited)
    with pytest.raises(dz.DataError, match="another program or other priors"):
        fit.predict(draws=4)


def test_it_is_extended_where_a_processor_rounds_the_data_otherwise():
    fit = opened("own-block-rate")
    if any(version(package) != fit.run["versions"][package] for package in ("jax", "numpyro")):
        pytest.skip("a run is carried on only under the versions that began it")
    log_price = fit.model.inputs.data.log_price
    log_price[:] = np.nextafter(log_price, np.inf)
    assert fit.extend(8, progress=False).run["sampler"]["draws"] == 8


def test_it_is_extended_by_new_chains_where_its_sampler_has_changed():
    """That is so for a large panel, which the release integrated on a grid."""
    fit = opened("panel")
    if any(version(package) != fit.run["versions"][package] for package in ("jax", "numpyro")):
        pytest.skip("a run is carried on only under the versions that began it")
    fit._saved.chains["state.41"] = np.zeros((3, 5, 7))
    longer = fit.extend(8, progress=False)
    before, after = (each._parameters["price_elasticity"] for each in (fit, longer))
    np.testing.assert_array_equal(after[:, :4], before)
    assert np.isfinite(after).all()
    assert after.shape == (1, 8)
    assert "new chains" in " ".join(longer.warnings)
