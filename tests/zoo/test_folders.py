"""No save replaces or deletes a file of the user's, and a refit marks old answers as out of date.

`output-0475cfc` holds what that release's command line wrote, less the pages' pictures.
"""

import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest
from checks import run

import demandzoo as dz
from demandzoo.cli import commands
from demandzoo.models.answers.folders import MANIFEST, current, replacing
from demandzoo.models.answers.recognising import looks_like_ours
from demandzoo.results import report

RELEASED = Path(__file__).parent / "output-0475cfc"
RELEASED_FILES = sorted(x.relative_to(RELEASED).as_posix() for x in RELEASED.rglob("*.*"))
MINE = "upper,price\n10.0,2.0\n,3.0\n"
CHANGE = ("--uniform-price", 1.5, "--draws", 20)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def _short_reports(monkeypatch):
    """A fit's plots take seconds, and no test here looks at them."""
    title = "Demand estimates: block-rate model"
    monkeypatch.setattr(report, "page_of", lambda fit: report.pages.page(title, [fit._id]))


@pytest.fixture
def released(tmp_path):
    """A copy of the released output, with the times of writing that git does not keep."""
    folder = Path(shutil.copytree(RELEASED, tmp_path / "released"))
    for path in folder.rglob("*"):
        os.utime(path, (1e9, 1e9))
    return folder


def another_fit():
    fit = dz.load(RELEASED / "fit")
    fit._groups["posterior"]["noise_sd"] *= 1.01
    return fit


def ask(fit, **options):
    return fit.counterfactual(uniform_price=1.5, draws=20, **options)


def is_marked(folder, page="report.html"):
    marks = ["Out of date" in (folder / name).read_text("utf-8") for name in (page, "warnings.txt")]
    assert marks[0] == marks[1]
    return marks[0]


@pytest.mark.parametrize(
    ("words", "name"),
    [
        *((("fit", "block-rate", "x.csv", "--tariffs", "y.csv"), x) for x in commands.saving.FILES),
        (("fit", "block-rate", "x.csv", "--tariffs", "y.csv"), "checkpoint.npz"),
        (("fit", "block-rate", "x.csv", "--tariffs", "y.csv"), MANIFEST),
        (("fit", "block-rate", "x.csv", "--tariffs", "y.csv"), ".demandzoo-commit"),
        (("simulate", "two-block", "--households", 30), "tariffs.csv"),
        (("design", RELEASED / "fit"), "tariffs.csv"),
        (("counterfactual", RELEASED / "fit", *CHANGE), "by_group.csv"),
        (("counterfactual", RELEASED / "fit", *CHANGE), "warnings.txt"),
        (("replicate", "market"), "market-2.csv"),
        (("demo",), "summary.csv"),
        (("demo",), "counterfactual/total.csv"),
    ],
)
def test_a_command_refuses_before_its_work(words, name, tmp_path, monkeypatch):
    for work in ("fit_many", "replication"):
        monkeypatch.setattr(commands, work, None)
    monkeypatch.setattr(dz.Fit, "_ask", None)
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text(MINE)
    before = contents(tmp_path)
    result = run(*words, "--out", tmp_path)
    assert result.exit_code == 2
    assert f"{tmp_path / name} is in the way" in result.stderr
    assert not result.stdout
    assert contents(tmp_path) == before


def test_python_saves_refuse_too(tmp_path):
    fit = dz.load(RELEASED / "fit")
    for name in ("report.html", "checkpoint.npz", "notes.txt"):
        (tmp_path / name).write_text(MINE)
    before = contents(tmp_path)
    for save in (
        lambda: fit.save(tmp_path),
        lambda: fit.report(tmp_path / "notes.txt"),
        lambda: ask(fit).save(tmp_path),
        lambda: dz.fit(fit.model, checkpoint=tmp_path),
    ):
        with pytest.raises(dz.DataError, match="is in the way"):
            save()
    assert run("compare", "a", "b", "--out", tmp_path / "notes.txt").stderr.count("in the way")
    assert contents(tmp_path) == before


def test_other_files_and_hidden_names_are_left_alone(tmp_path):
    names = ["tariffs.csv", ".commit/total.csv", ".staging-1/x", ".checkpoint.npz.partial"]
    for name in names:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(MINE)
    before = contents(tmp_path)
    fit = dz.load(RELEASED / "fit")
    fit.save(tmp_path)
    ask(fit).save(tmp_path)
    assert before.items() <= contents(tmp_path).items()
    assert (tmp_path / "total.csv").read_text() != MINE


def test_our_files_are_replaced_after_a_move_but_not_after_an_edit(tmp_path):
    fit = dz.load(RELEASED / "fit")
    ask(fit, by="tariff").save(tmp_path / "first")
    folder = (tmp_path / "first").rename(tmp_path / "moved")
    ask(fit).save(folder)
    assert not (folder / "by_group.csv").exists()
    table = (folder / "by_household.csv").read_text()
    (folder / "by_household.csv").write_text(table.replace("use_before,0,", "use_before,77,"))
    before = contents(folder)
    with pytest.raises(dz.DataError, match=r"by_household\.csv is in the way"):
        ask(fit).save(folder)
    assert contents(folder) == before


def test_a_link_is_the_users(tmp_path):
    dz.load(RELEASED / "fit").report(tmp_path / "page.html")
    (tmp_path / "link.html").symlink_to(tmp_path / "page.html")
    with pytest.raises(dz.DataError, match="in the way"):
        another_fit().report(tmp_path / "link.html")


@pytest.mark.parametrize("name", RELEASED_FILES)
def test_a_released_file_is_ours_until_it_is_changed(name, released):
    path = released / name
    assert looks_like_ours(path)
    if path.suffix not in (".npz", ".nc"):
        path.write_text(path.read_text("utf-8") + "checked by me\n", "utf-8")
        assert not looks_like_ours(path)
    path.write_text(MINE)
    assert not looks_like_ours(path)


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("fit/design/tariffs.csv", "price"),
        ("fit/counterfactual/by_group.csv", "mean"),
        ("simulated/tariffs.csv", "price"),
        ("simulated/households.csv", "quantity"),
    ],
)
def test_a_released_table_with_other_numbers_is_the_users(name, column, released):
    table = pd.read_csv(released / name)
    table.assign(**{column: 2 * table[column]}).to_csv(released / name, index=False)
    assert not looks_like_ours(released / name)


def test_saving_over_a_release_works(released):
    assert (
        run("simulate", "tokyo", "--households", 30, "--out", released / "simulated").exit_code == 0
    )
    assert len(pd.read_csv(released / "simulated/households.csv")) == 30
    assert run("counterfactual", released / "fit", *CHANGE).exit_code == 3
    assert not (released / "fit/counterfactual/by_group.csv").exists()
    another_fit().save(released / "fit")
    assert dz.load(released / "fit")._id == another_fit()._id


@pytest.mark.long
def test_a_design_replaces_a_released_one_and_writes_what_was_declared(released):
    folder = released / "fit/design"
    result = run("design", released / "fit", "--use", -0.1, "--draws", 20)
    assert "Saved to" in result.stdout
    written = set(json.loads((folder / MANIFEST).read_text())["files"])
    assert "tariffs.csv" in written
    assert written <= set(commands._answer_files("block-rate", "design", folder))


def test_a_refit_marks_released_answers_and_keeps_their_tables(released):
    fit = released / "fit"
    tables = {path: path.read_bytes() for path in fit.glob("*/*.csv")}
    dz.load(fit).save(fit)
    assert not is_marked(fit / "design")
    for _ in range(2):
        another_fit().save(fit)
    for name in ("design", "counterfactual"):
        assert is_marked(fit / name)
        assert (fit / name / "warnings.txt").read_text().count("Out of date") == 1
    assert tables.items() <= contents(fit).items()
    ask(dz.load(fit)).save(fit / "counterfactual")
    assert not is_marked(fit / "counterfactual")


def test_a_refit_marks_its_own_answers_wherever_they_are(tmp_path):
    project = tmp_path / "project"
    fit = dz.load(RELEASED / "fit")
    fit.save(project / "fit")
    answer = ask(fit)
    for name in ("fit", "fit/inside", "board/outside"):
        answer.save(project / name)
    ask(another_fit()).save(project / "fit/of another")
    assert fit._id in (project / "board/outside/report.html").read_text("utf-8")

    another_fit().save(shutil.copytree(project / "fit", project / "copy"))
    assert is_marked(project / "copy/inside")
    assert not is_marked(project / "board/outside")

    project = project.rename(tmp_path / "moved")
    another_fit().save(project / "fit")
    assert is_marked(project / "fit", "counterfactual.html")
    assert is_marked(project / "fit/inside")
    assert is_marked(project / "board/outside")
    assert not is_marked(project / "fit/of another")


def test_an_edited_page_is_not_marked_and_the_user_is_told(tmp_path):
    fit = dz.load(RELEASED / "fit")
    fit.save(tmp_path)
    ask(fit).save(tmp_path / "answer")
    page = tmp_path / "answer/report.html"
    edited = page.read_text("utf-8").replace("Total", "Sum")
    page.write_text(edited, "utf-8")
    with pytest.warns(UserWarning, match=r"you have edited report\.html"):
        another_fit().save(tmp_path)
    assert page.read_text("utf-8") == edited
    assert (tmp_path / "answer/warnings.txt").read_text().startswith("Out of date")


def write(folder, text, names=("a.txt", "b.txt")):
    with replacing(folder) as staging:
        for name in names:
            (staging / name).write_text(text)


def test_an_interrupted_save_is_finished_unless_the_user_has_edited_since(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    write(tmp_path, "first")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(Path, "replace", interrupt)
        write(tmp_path, "second")
    assert current(tmp_path, "a.txt").read_text() == "second"
    (tmp_path / "b.txt").write_text(MINE)
    with pytest.raises(dz.DataError, match=r"b\.txt is in the way"):
        write(tmp_path, "third", ["c.txt"])
    (tmp_path / "b.txt").rename(tmp_path / "mine.txt")
    write(tmp_path, "third", ["a.txt"])
    found = {path.name: path.read_text() for path in tmp_path.iterdir() if path.name != MANIFEST}
    assert found == {"a.txt": "third", "b.txt": "second", "mine.txt": MINE}


def test_saves_to_one_folder_take_turns(tmp_path):
    names = [f"{number}.txt" for number in range(12)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda name: write(tmp_path, "text", [name]), names))
    assert set(json.loads((tmp_path / MANIFEST).read_text())["files"]) == set(names)
