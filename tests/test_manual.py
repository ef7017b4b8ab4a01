"""The manual's examples run, its links lead somewhere, and its API page is complete."""

import inspect
import re
from pathlib import Path

import jax
import pytest
import yaml

import demandzoo as dz
from demandzoo.fits import fit_class
from demandzoo.registry import FAMILIES, model_class

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
FIT_CLASSES = [fit_class(model_class(name)) for name in FAMILIES]
QUICK = ("adding-a-model.md", "priors.md")


def examples(name):
    return re.findall(r"```python\n(.*?)```", PAGES[name].read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name in QUICK else pytest.mark.long)
        for name in PAGES
        if examples(name)
    ],
)
def test_examples_run_and_converge(name, tmp_path, monkeypatch, request):
    if "dz.dataset(" in "".join(examples(name)):
        monkeypatch.setenv("DEMANDZOO_DATA", str(request.getfixturevalue("public_data").absolute()))
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    with jax.numpy_rank_promotion("allow"):  # as users have it; NumPyro's own samplers need it
        exec("\n".join(examples(name)), names)
    made = [value for value in names.values() if isinstance(value, dz.Fit)]
    assert bool(made) == ("= dz.fit(" in "".join(examples(name)))
    assert [fit.warnings for fit in made if not fit.converged] == []


def test_every_public_argument_is_explained():
    public = [getattr(dz, name) for name in dz.__all__ if name not in ("Fit", "DataError")]
    public = [each.__init__ if inspect.isclass(each) else each for each in public]
    for kind in FIT_CLASSES:
        public += [getattr(kind, name) for name in dir(kind) if not name.startswith("_")]
    for function in filter(inspect.isfunction, public):
        names = inspect.signature(function).parameters.keys() - {"self"}
        explained = re.findall(r"^ +(\w+): ", function.__doc__ or "", re.MULTILINE)
        assert names <= set(explained), function


def test_the_citation_has_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == dz.__version__


def test_every_work_that_the_manual_cites_is_in_the_bibliography():
    entries = PAGES["bibliography.md"].read_text(encoding="utf-8").splitlines()
    text = " ".join(" ".join(page.read_text(encoding="utf-8") for page in PAGES.values()).split())
    cited = re.findall(r"([A-Z][a-zö]+)(?: and others)?(?: \((\d{4})[,)]| (\d{4})\))", text)
    missing = {
        (name, one or other)
        for name, one, other in cited
        if not any(name in entry and (one or other) in entry for entry in entries)
    }
    assert missing == set()


def test_links_lead_to_files():
    for page in PAGES.values():
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / link).exists(), (page.name, link)


def test_the_api_page_lists_every_public_name_and_question():
    text = PAGES["api.md"].read_text(encoding="utf-8")
    assert [name for name in dz.__all__ if f"`dz.{name}`" not in text] == []
    for kind in FIT_CLASSES:
        public = [name for name in dir(kind) if not name.startswith("_")]
        assert [name for name in public if not re.search(rf"`{name}(\(\))?`", text)] == []
    model = dz.simulate("two-block", households=20).model
    assert [name for name in dir(model) if not re.search(rf"`{name}(\(\))?`", text)] == []
