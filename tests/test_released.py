"""What users copied from a release keeps working. Never edit the files in the `released` folders.

They are each release's manual's examples, and the four programs that `demandzoo source` printed.
"""

import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density

import demandzoo as dz

TESTS = Path(__file__).parent
RELEASES = {"cfd45f9": TESTS / "released", "0475cfc": TESTS / "released-0475cfc"}
ON_PUBLIC_DATA = {"water": "santa-monica", "tax": "canada-spending"}
QUICK = ("adding-a-model", "priors")
DESIGNS = {
    "block-rate": ("two-block", {"households": 40}, {"uniform_price": 1.0}),
    "block-rate-panel": ("utility-panel", {"households": 8}, {"uniform_price": 3.0}),
    "translog": ("linear-1", {"households": 60}, {"tax": "s1=0.1"}),
    "market": ("many-markets", {"markets": 3}, {"tax": 0.1}),
}


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(
            path, id=f"{release}-{path.stem}", marks=() if path.stem in QUICK else pytest.mark.long
        )
        for release, folder in RELEASES.items()
        for path in sorted((folder / "examples").glob("*.py"))
    ],
)
def test_the_released_examples_run(path, tmp_path, monkeypatch, request):
    if folder := ON_PUBLIC_DATA.get(path.stem):
        (tmp_path / folder).symlink_to(request.getfixturevalue("public_data").absolute() / folder)
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow"):  # as users have it; NumPyro's own samplers need it
        names = runpy.run_path(str(path))
    results = [value for value in names.values() if isinstance(value, dz.Fit)]
    assert bool(results) == ("= dz.fit(" in path.read_text(encoding="utf-8"))
    assert [fit.warnings for fit in results if not fit.converged] == []


def with_released_program(release, name):
    design, sizes, _ = DESIGNS[name]
    made = dz.simulate(design, seed=0, **sizes)
    path = RELEASES[release] / "programs" / f"{name}.py"
    program = runpy.run_path(str(path))[name.replace("-", "_")]
    return made.model, made.family(**made.tables, **made.options, program=program)


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("name", DESIGNS)
def test_a_released_program_has_the_built_in_density(release, name, x64):
    built_in, copied = with_released_program(release, name)
    start = built_in.start()
    heights = [
        jax.jit(lambda model=model: log_density(model.program, (model.data,), {}, start)[0])()
        for model in (built_in, copied)
    ]
    assert np.isfinite(heights[0])
    np.testing.assert_allclose(*heights, rtol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("name", DESIGNS)
def test_a_released_program_is_fitted_and_answers(release, name):
    fit = dz.fit(with_released_program(release, name)[1], draws=50, warmup=50)
    assert np.isfinite(fit.counterfactual(**DESIGNS[name][2], draws=10).total["mean"]).all()
    assert "could not be made" not in fit.report()
