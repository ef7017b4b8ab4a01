"""A saved fit keeps the reading of its tariffs that it was made under."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import demandzoo as dz
from demandzoo.results import saving

RELEASED = Path(__file__).parents[1] / "saved-v1" / "block-rate"
RATES = "rate_structure:\n  HOME:\n    winter_use: 7\n    bill: 3*winter_use + 2*usage_ccf\n"
OWRS = pd.DataFrame({"owrs": [RATES], "file": "city.owrs"})
SUMMER = pd.DataFrame({"months": "7-9", "upper": [10, None], "price": [2, 5]})
SEASONS = pd.DataFrame({"months": ["7-9", "10-6"], "upper": None, "price": [5, 2]})
BILLS = pd.DataFrame(
    {
        "quantity": [4.0, 12, 9, 25],
        "date": ["2024-06-14", "2024-07-16", "2024-06-20", "2024-08-19"],
        "winter_use": [5, 8, 9, 10],
    }
)
each_earlier = pytest.mark.parametrize("rules", [1, 2])


def loaded(folder, rules, tariffs, bills=BILLS):
    """A released fit's files, with these tables in place of its own."""
    saved = saving.read(RELEASED)
    options = {"options": {"date": "date"}, "model_options": ["date"], "priors": "default"}
    record = saved.record | options | {"table_rules": rules}
    tables = {"households": bills, "tariffs": tariffs}
    saving.write(folder, saved._replace(record=record, tables=tables))
    return dz.load(folder)


def total(fit, tariffs=None, bills=None):
    households = fit.model.inputs.others(bills, tariffs)
    return households.schedule.bill(np.array(BILLS["quantity"])).sum()


def outdated(fit):
    return [warning for warning in fit.warnings if "Fit again from the original" in warning]


@each_earlier
@pytest.mark.parametrize(
    ("tariffs", "released", "words"), [(OWRS, 184, "`winter_use`"), (SUMMER, 151, "'months'")]
)
def test_an_earlier_fit_bills_as_it_did(tmp_path, rules, tariffs, released, words):
    fit = loaded(tmp_path, rules, tariffs)
    assert total(fit) == total(fit, tariffs) == total(fit, bills=BILLS) == released
    assert [words in warning for warning in outdated(fit)] == [True]
    assert saving.describe_model(fit.model)["table_rules"] == rules


@each_earlier
def test_a_proposal_counts_what_the_fit_did_not_leave_out(tmp_path, rules):
    fit = loaded(tmp_path, rules, SUMMER.drop(columns="months"))
    assert not outdated(fit)
    assert total(fit, OWRS) == 196
    assert total(fit, SEASONS) == total(loaded(tmp_path, rules, SUMMER), SEASONS) == 211


def test_a_new_fit_keeps_its_seasons_and_its_columns(tmp_path):
    for tariffs, expected in ((OWRS, 196), (SEASONS, 211)):
        fit = loaded(tmp_path, 3, tariffs)
        assert total(fit) == expected
        assert not outdated(fit)
