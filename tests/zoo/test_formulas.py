"""Formulas are interpreted: they give what formulaic gives, and their text never runs."""

import builtins
import contextlib
import json
import shutil
import sys
import warnings
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import demandzoo as dz
from demandzoo.models.tables.filters import filtered
from demandzoo.models.tables.formulas import Design
from demandzoo.models.tables.table import Table

RNG = np.random.default_rng(0)
FITTED = pd.DataFrame(
    {
        "x": RNG.uniform(1, 2, 24),
        "rooms": np.arange(24) % 3 + 1,
        "lot area": RNG.uniform(1, 9, 24),
        "a&b|c": RNG.uniform(1, 2, 24),
        "class": RNG.uniform(1, 2, 24),
        "kind": pd.Series(["flat", "house", "it's"] * 8, dtype=object),
    }
)
NEW = FITTED[3:9].reset_index(drop=True)
QUOTE_TRICK = r"""I(x + 0 * x * ('"\'`' == marker(1) == '`'))"""

numbers = st.recursive(
    st.sampled_from(["x", "rooms", "`lot area`", "`a&b|c`"]),
    lambda inner: st.one_of(
        st.builds("{}({})".format, st.sampled_from(["log1p", "np.log", "sqrt", "np.abs"]), inner),
        st.builds("({} {} {})".format, inner, st.sampled_from(["+", "*", "/"]), inner),
        st.builds(
            "({} {})".format, inner, st.sampled_from(["** 2", "+ 1/2", "* (x > 1.5) + 2"])
        ).map("({} + 1)".format),
    ),
    max_leaves=3,
)
factors = st.one_of(
    st.sampled_from(["x", "class", "`lot area`", "kind", "C(rooms)", "I(kind == 'flat')"]),
    st.sampled_from(["C(rooms, levels=[3, 1, 2])", "bs(x, df=4)", "poly(`lot area`, 2)"]),
    st.builds(
        "{}({})".format, st.sampled_from(["I", "center", "scale", "standardize"]), st.just("x")
    ),
    st.builds("I({})".format, numbers),
    st.builds("{{-{}}}".format, numbers),
)
formulas = st.recursive(
    factors,
    lambda inner: st.builds("{} {} {}".format, inner, st.sampled_from("+:*"), inner),
    max_leaves=3,
)

# Pieces that a parser could take for quoted text, a name or code, round a call that leaves a mark.
pieces = st.lists(
    st.sampled_from(
        [*"'\"`\\(){}[]~|&#,:.", " == ", " + ", "x", "'`'", "'\"\\'`'", "f'{", "}'", "marker(1)"]
    ),
    max_size=5,
).map("".join)
marked_calls = st.sampled_from(
    [
        "marker(1)",
        "x.pipe(marker)",
        "(lambda: marker(1))()",
        "[marker(1) for _ in x]",
        "Q(marker(1))",
    ]
)
frames = st.sampled_from(
    ["{}", "I({})", "center({})", "{{{}}}", "center({}) ~ x", "C(x, {})", "I(x * (x == {}))"]
)
hostile = st.builds(
    lambda frame, *parts: frame.format("".join(parts)), frames, pieces, marked_calls, pieces
)

_listeners: list[list[object]] = []


def _record_exec(event, arguments):
    """`eval` of text compiles it under no file's name, which tells it from an import."""
    if _listeners and event == "exec" and arguments[0].co_filename in ("", "<string>"):
        _listeners[-1].append(arguments[0])


sys.addaudithook(_record_exec)


@contextlib.contextmanager
def watching():
    """Gives a list of the code that is evaluated, and of the calls to a built-in `marker`."""
    ran = []
    _listeners.append(ran)
    builtins.marker = ran.append
    try:
        yield ran
    finally:
        del builtins.marker
        _listeners.pop()


def learn(text):
    return Design.learn(text, "covariates", Table.open(FITTED, "households"))


@pytest.fixture(scope="module", autouse=True)
def _imports_are_done():
    """Libraries define classes with `exec` when they are first used."""
    learn("bs(x, df=4) + poly(x, 2) + kind")
    dz.load(Path(__file__).parents[1] / "saved-v1/block-rate").model  # noqa: B018


def test_the_watch_sees_formulaic_evaluate():
    with watching() as ran, contextlib.suppress(Exception):
        formulaic.Formula("center(marker(1)) ~ x")
    assert 1 in ran
    assert len(ran) > 1


@settings(max_examples=60, deadline=None, derandomize=True)
@given(formulas)
def test_a_formula_gives_formulaics_matrix_and_evaluates_nothing(text):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        context = {name: getattr(np, name) for name in ("log1p", "sqrt")}
        expected = formulaic.Formula(text).get_model_matrix(FITTED, context=context)
    with watching() as ran:
        design, matrix = learn(text)
        for_new_rows = design.matrix(Table.open(NEW, "households"))
    assert not ran
    assert design.names == list(expected.columns)
    np.testing.assert_array_equal(matrix, expected.to_numpy(float))
    np.testing.assert_allclose(for_new_rows, matrix[3:9], atol=1e-12)


@settings(max_examples=600, deadline=None, derandomize=True)
@given(hostile)
@example(QUOTE_TRICK)
@example("center(marker(1)) ~ x")
@example("center(marker(1)) +~ x")
@example("center(marker(1)) `~` x")
@example("scale(x, _state=marker(1))")
def test_nothing_outside_the_allowed_names_is_called(text):
    with watching() as ran, contextlib.suppress(dz.DataError):
        learn(text)
    assert not ran


@settings(max_examples=200, deadline=None, derandomize=True)
@given(hostile)
def test_a_filter_calls_nothing(text):
    with watching() as ran, contextlib.suppress(dz.DataError):
        filtered(Table.open(FITTED, "households"), text, [])
    assert not ran


def test_a_transform_that_is_used_twice_keeps_both_centres():
    design, matrix = learn("I(center(`lot area`) * center(`lot area`))")
    np.testing.assert_array_equal(design.matrix(Table.open(NEW, "households")), matrix[3:9])


@pytest.mark.parametrize("formula", [QUOTE_TRICK, "center(marker(1)) ~ income"])
@pytest.mark.parametrize("table_rules", [1, 2])  # a fit under the first is read as it is opened
def test_a_saved_fit_runs_no_formula(formula, table_rules, tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "saved-v1/block-rate", tmp_path / "fit")
    path = tmp_path / "fit" / "run.json"
    record = json.loads(path.read_text())
    record["options"]["covariates"] = formula.replace("x", "income")
    path.write_text(json.dumps(record | {"table_rules": table_rules}))
    with watching() as ran, pytest.raises(dz.DataError, match="cannot be read"):
        dz.load(tmp_path / "fit").predict()
    assert not ran
