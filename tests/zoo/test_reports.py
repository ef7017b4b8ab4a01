"""Saved fits of format version 1 open whole, answer questions and give their reports."""

import html
import json
import math
import re
import shutil
import subprocess
from pathlib import Path

import matplotlib
import pandas as pd
import pytest

import demandzoo as dz
from demandzoo.models.answers import pages
from demandzoo.models.answers.checks import Check

matplotlib.use("Agg")
SAVED = Path(__file__).parents[1] / "saved-v1"
QUESTIONS = {
    "block-rate": ({"uniform_price": 1.0, "by": "kind"}, ["tariff", "cone"]),
    "block-rate-panel": ({"uniform_price": 3.0}, ["tariff"]),
    "translog": ({"tax": "meat=0.1"}, ["elasticity_matrix", "zeros"]),
    "market": ({"merge": "1,2"}, ["markups", "shares"]),
}


@pytest.mark.parametrize(
    "name", [pytest.param("block-rate", marks=pytest.mark.stack), *list(QUESTIONS)[1:]]
)
def test_a_saved_fit_opens_whole(name):
    fit, (change, pictures) = dz.load(SAVED / name), QUESTIONS[name]
    means = pd.Series({label: draws.mean() for label, draws in fit._parameters.items()})
    pd.testing.assert_series_equal(
        means, fit.summary()["mean"], check_names=False, check_index_type=False
    )
    pages = [fit.report(), fit.counterfactual(**change, draws=10).report()]
    for page in pages:
        assert "could not be made" not in page
        assert not re.search(r"<script|<img src=x|https?:", page)
    assert (
        pages[0].index("did not converge")
        < pages[0].index("95% interval")
        < pages[0].index("<table")
    )
    assert "Who gains and who loses" in pages[1]
    for picture in pictures:
        assert isinstance(getattr(dz.plots, picture)(fit), matplotlib.axes.Axes)
    assert "<table" in fit._repr_html_()
    assert "NOT CONVERGED" in repr(fit)


def test_opening_a_fit_runs_no_formula(tmp_path):
    shutil.copytree(SAVED / "block-rate", tmp_path / "fit")
    record = json.loads((tmp_path / "fit" / "run.json").read_text())
    record["options"]["covariates"] = f"I(open({str(tmp_path / 'ran')!r}, 'w'))"
    (tmp_path / "fit" / "run.json").write_text(json.dumps(record))
    with pytest.raises(dz.DataError, match="cannot be read"):
        dz.load(tmp_path / "fit").predict()
    assert not (tmp_path / "ran").exists()


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_the_page_fits_a_phone_and_keeps_labels_as_text(tmp_path):
    fit = dz.load(SAVED / "block-rate")
    page = fit.report() + fit.counterfactual(uniform_price=1.0, by="kind", draws=10).report()
    frame = f'<iframe width=375 srcdoc="{html.escape(page)}"></iframe>'
    probe = """<script>onload = () => {
        const d = frames[0].document, root = d.documentElement;
        document.body.textContent = JSON.stringify([root.scrollWidth <= root.clientWidth,
            [...d.images].every(i => i.naturalWidth > 0), d.body.innerText.includes('onerror')]);
    }</script>"""
    (tmp_path / "phone.html").write_text(frame + probe, encoding="utf-8")
    flags = [
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--disable-background-networking",
        "--dump-dom",
    ]
    words = ["chromium", *flags, f"--user-data-dir={tmp_path}", (tmp_path / "phone.html").as_uri()]
    assert (
        "[true,true,true]"
        in subprocess.run(words, capture_output=True, text=True, timeout=120).stdout
    )


def test_a_check_that_could_not_be_run_is_named_wherever_the_fit_is_used():
    fit = dz.load(SAVED / "block-rate")
    fit.run["converged"] = True
    fit.run["warnings"] = []
    fit.run["checks"] = [Check("bunching", None, math.nan, "It needs more bills.").row()]
    assert "could not be run: bunching" in fit.report()
    answer = fit.counterfactual(uniform_price=1.0, draws=10)
    compared = dz.compare({"a": fit, "b": fit}, draws=100)
    for text in (repr(answer), answer.report(), compared.loc["a", "warning"]):
        assert "could not be run on the fit: bunching" in text


def test_a_wide_table_is_cut_to_fit_a_printed_page_and_loses_no_cell():
    frame = pd.DataFrame([[f"cell {n}" for n in range(25)]], index=["label"])
    tables = pages.table(frame).split("</table>")[:-1]
    assert [table.count("<td>") for table in tables] == [9, 8, 8]
    assert all("label</th>" in table for table in tables)
    assert re.findall(r"cell (\d+)", "".join(tables)) == [str(n) for n in range(25)]
