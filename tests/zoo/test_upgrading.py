"""Fits that demandzoo 0.1.0 saved give the answers that it gave, and can be carried on."""

import json
import shutil
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import demandzoo as dz
from demandzoo.results import saving
from demandzoo.run import checkpoints

PLAIN = Path(__file__).parents[1] / "saved-v1"
AWKWARD = Path(__file__).parents[1] / "saved-v1-tables"
IN_TARIFFS = [
    "tariffs table, column 'tariff'",
    "households table, column 'tariff'",
    "'Fixed charge'",
    "'minimum'",
]
DIFFERENCES = {
    "block-rate": [*IN_TARIFFS, "`where`", "'north' from 'North'"],
    "block-rate-panel": [*IN_TARIFFS, "'h1.' from 'h1', 'ｈ1' from 'h1'"],
    "translog": ["'St.' from 'St'"],
    "market": ["'Acme Inc.' from 'Acme Inc'"],
}
each_family = pytest.mark.parametrize("family", DIFFERENCES)


def outdated(warnings):
    return [warning for warning in warnings if "0.1.0. Fit again" in warning]


def released(family, answer):
    with np.load(AWKWARD / family / "answers.npz") as answers:
        return answers[answer]


def digest(fit):
    return checkpoints.identity_of(fit.model, fit.run)["the data"]


def saved_again(fit, folder):
    """Through a save, without the time that a report takes."""
    fit._report = ""
    fit.save(folder)
    return dz.load(folder)


def edited(folder, **changes):
    shutil.copytree(PLAIN / "translog", folder, dirs_exist_ok=True)
    record = json.loads((folder / "run.json").read_text(encoding="utf-8"))
    (folder / "run.json").write_text(json.dumps(record | changes), encoding="utf-8")
    return folder


@each_family
def test_a_released_fit_predicts_as_it_did(family):
    found = dz.load(AWKWARD / family).predict(draws=4).select_dtypes("number")
    np.testing.assert_allclose(found, released(family, "predict"), rtol=1e-6)


@each_family
def test_each_difference_gets_one_warning_even_after_another_save(family, tmp_path):
    fit = dz.load(AWKWARD / family)
    found = outdated(fit.warnings)
    assert len(found) == len(DIFFERENCES[family])
    for words in DIFFERENCES[family]:
        assert any(words in warning for warning in found), words
    again = saved_again(fit, tmp_path / "fit")
    assert again.warnings == fit.warnings
    assert digest(again) == digest(fit)


@each_family
def test_tables_that_read_alike_get_no_warning(family):
    record = json.loads((PLAIN / family / "run.json").read_text(encoding="utf-8"))
    assert dz.load(PLAIN / family).warnings == record["warnings"]


@each_family
def test_a_released_fit_is_extended_as_the_release_extended_it(family, tmp_path):
    fit = dz.load(AWKWARD / family)
    if any(version(name) != fit.run["versions"][name] for name in ("jax", "numpyro")):
        pytest.skip("a run is carried on only under the versions that began it")
    longer = fit.extend(8, progress=False)
    np.testing.assert_allclose(longer.summary()["mean"], released(family, "extended"), rtol=1e-6)
    again = saved_again(longer, tmp_path / "fit")
    assert digest(again) == digest(fit)
    assert sorted(outdated(again.warnings)) == sorted(outdated(fit.warnings))


def test_a_new_fit_of_the_same_tables_is_under_the_current_rules(tmp_path):
    old = dz.load(AWKWARD / "translog").model
    model = dz.Translog(old.tables["households"].copy(), **old.options)
    fit = dz.fit(model, chains=1, draws=4, warmup=4, progress=False)
    again = saved_again(fit, tmp_path / "fit")
    assert (again.run["format_version"], again.run["table_rules"]) == (1, 3)
    assert again.model.inputs.axes["effect"]["demographic"] == ["town[T.Ur]"]
    assert not outdated(again.warnings)


def test_one_model_never_mixes_the_rules():
    old = dz.load(AWKWARD / "block-rate").model
    model = dz.BlockRate(old.tables["households"], old.tables["tariffs"].copy(), **old.options)
    assert saving.describe_model(model)["table_rules"] == 1
    assert model.describe() == old.describe()


def test_a_proposal_leaves_out_the_charges_that_the_fit_did():
    fit = dz.load(AWKWARD / "block-rate")
    with pytest.warns(UserWarning, match="0.1.0") as caught:
        found = fit.predict(tariffs=fit.model.tables["tariffs"].copy(), draws=4)
    np.testing.assert_allclose(found, released("block-rate", "predict"), rtol=1e-6)
    assert sum("the bills leave out" in str(each.message) for each in caught) == 2


@pytest.mark.parametrize(
    ("folder", "column"), [(PLAIN, "minimum"), (PLAIN, "Fixed charge"), (AWKWARD, "fixed")]
)
def test_a_proposal_counts_any_other_charge(folder, column):
    proposal = pd.DataFrame({"upper": [None], "price": 2.0, column: 0.5})
    households = dz.load(folder / "block-rate").model.inputs.others(None, proposal)
    np.testing.assert_array_equal(households.schedule.intercept[0], 0.5)


def test_a_minimum_that_changes_no_bill_gets_no_warning(tmp_path):
    files = saving.read(AWKWARD / "block-rate")
    tariffs = files.tables["tariffs"].drop(columns="Fixed charge").assign(fixed=9.0)
    saving.write(tmp_path, files._replace(tables=files.tables | {"tariffs": tariffs}))
    found = outdated(dz.load(tmp_path).warnings)
    assert found
    assert not any("minimum" in warning for warning in found)


def test_new_ids_and_groups_are_kept_apart_with_a_warning():
    fit = dz.load(AWKWARD / "market")
    products = fit.model.tables["products"].replace("Zed", "Zed.")
    with pytest.warns(UserWarning, match="0.1.0") as caught:
        fit.predict(products, draws=4)
    assert any("'Zed.' from 'Zed'" in str(each.message) for each in caught)
    with pytest.warns(UserWarning, match="'north' from 'North'"):
        found = dz.load(AWKWARD / "block-rate").elasticities(by="zone", draws=4)
    assert {"North", "north"} <= set(found.index.get_level_values("zone"))


@pytest.fixture(scope="module")
def progress():
    return checkpoints.of_finished(saving.read(PLAIN / "block-rate"))


DEFAULTS = {"`heterogeneity`": "normal", "`components`": None, "`groups`": None, "`checks`": True}


@pytest.mark.parametrize("finished", [False, True])
@pytest.mark.parametrize(
    "change", [{"`heterogeneity`": "mixture"}, {"`components`": 3}, {"`groups`": "town"}]
)
def test_only_a_real_change_of_a_new_option_stops_a_run(progress, change, finished):
    progress = progress._replace(finished=finished)
    checkpoints.require_same(progress, progress.identity | DEFAULTS)
    with pytest.raises(dz.DataError, match=f"changed: {next(iter(change))}\\."):
        checkpoints.require_same(progress, progress.identity | DEFAULTS | change)


def test_checks_may_differ_between_runs(progress):
    checked = progress._replace(identity=progress.identity | DEFAULTS)
    checkpoints.require_same(checked, checked.identity | {"`checks`": False})


def test_a_later_demandzoo_carries_on_but_a_later_jax_does_not(progress):
    def under(**versions):
        key = "the package versions"
        return progress.identity | {key: progress.identity[key] | versions}

    checkpoints.require_same(progress, under(demandzoo="0.2.0"))
    with pytest.raises(dz.DataError, match="the package versions"):
        checkpoints.require_same(progress, under(jax="99"))


def test_a_released_checkpoint_goes_once_its_run_is_saved(progress, tmp_path):
    np.savez(tmp_path / checkpoints.FILE, **progress.packed(with_reports=True))
    finished = progress._replace(identity=progress.identity | DEFAULTS)
    checkpoints.discard(tmp_path, finished.packed(with_reports=False))
    assert not (tmp_path / checkpoints.FILE).exists()


def test_keys_that_the_release_did_not_write_get_defaults(tmp_path):
    keys = ("checks", "checks_passed", "notes")
    assert [dz.load(PLAIN / "translog").run[key] for key in keys] == [[], None, []]
    run = dz.load(edited(tmp_path, checks=[{}], checks_passed=False, notes=["a"])).run
    assert [run[key] for key in keys] == [[{}], False, ["a"]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"checks": None}, "is damaged"),
        ({"checks_passed": "yes"}, "is damaged"),
        ({"notes": "a"}, "is damaged"),
        ({"table_rules": "1"}, "is damaged"),
        ({"table_rules": 0}, "is damaged"),
        ({"table_rules": 4}, "Upgrade demandzoo"),
    ],
)
def test_wrong_values_for_those_keys_are_refused(change, message, tmp_path):
    with pytest.raises(dz.DataError, match=message):
        dz.load(edited(tmp_path, **change))
