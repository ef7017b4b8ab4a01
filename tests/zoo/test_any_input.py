"""Whatever a reader is given, it returns the right value or raises a DataError."""

import contextlib
import datetime
import json
import operator

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import demandzoo as dz
from demandzoo.models.tables.filters import filtered
from demandzoo.models.tables.formulas import Design
from demandzoo.models.tables.table import Table
from demandzoo.registry import inputs_class

seeded = settings(max_examples=150, derandomize=True, deadline=None, database=None)
X = np.array([1.0, 2, 3, 5, 8, 13])
Y = np.array([4.0, 1, 3, 9, 2, 7])
TOWNS = np.array(["a", "b", "a", "c", "b", "a"])
DAYS = np.array(
    ["2023-12-31", "2024-01-02", "2024-02-01", "2024-02-13", "2024-11-05", "2025-01-01"]
)
FRAME = pd.DataFrame({"x": X, "y": Y, "town": TOWNS, "day": DAYS})
COMPARISONS = {"<": operator.lt, "<=": operator.le, "==": operator.eq, "!=": operator.ne}
ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul}


def soup(*pieces):
    return st.lists(st.sampled_from(pieces), max_size=9).map("".join)


@pytest.fixture(scope="module")
def column_of(tmp_path_factory):
    """The table of a file with these cells in its column `cell`."""
    path = tmp_path_factory.mktemp("cells") / "table.csv"

    def read(cells):
        pd.DataFrame({"row": range(len(cells)), "cell": cells}).to_csv(path, index=False)
        return Table.open(path, "households")

    return read


def assert_right_or_refused(table, found, expected):
    if not table.problems:
        np.testing.assert_allclose(found, expected, rtol=1e-12)


NUMBER_STYLES = [
    "{:.2f}".format,
    "{:,.2f}".format,
    "${:,.2f}".format,
    "{:.6e}".format,
    lambda x: f"{x:,.2f} €".translate(str.maketrans(",.", ".,")),
    lambda x: f"{x:,.2f}".replace(",", "'"),
    lambda x: f"({-x:,.2f})" if x < 0 else f"$ {x:,.2f}" if x else "$ -",
    lambda x: f"{100 * x:.0f}%",
]


@seeded
@given(
    st.lists(st.integers(-(10**6), 10**6), min_size=1, max_size=5), st.sampled_from(NUMBER_STYLES)
)
def test_numbers(column_of, cents, style):
    values = np.array(cents) / 100
    table = column_of(list(map(style, values)))
    np.testing.assert_allclose(table.numbers("cell"), values, rtol=1e-12)


DATE_STYLES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d%b%Y", "%B %d, %Y", "%d-%b-%y"]
DATE_STYLES += ["%Y%m%d", "%Y/%m/%d 23:59", "%Y-%m-%dT23:30:00-08:00", "%d%b%Y:07:00:00", "serial"]
DATES = st.dates(datetime.date(1995, 1, 1), datetime.date(2060, 1, 1))


@seeded
@given(st.lists(DATES, min_size=1, max_size=4), st.sampled_from(DATE_STYLES))
def test_dates(column_of, dates, style):
    days = [(date - datetime.date(1970, 1, 1)).days for date in dates]
    cells = [x + 25_569 for x in days] if style == "serial" else [x.strftime(style) for x in dates]
    table = column_of(cells)
    assert_right_or_refused(table, table.day_numbers("cell", ends=True), days)
    may_be_in_doubt = style[:2] in ("%d", "%m") and "%m" in style
    assert not table.problems or (may_be_in_doubt and all(date.day <= 12 for date in dates))


@seeded
@given(
    st.lists(soup(*"019-/.:T ,$#", "2024", "9999", "mar", "31", "12", "e9"), min_size=1, max_size=3)
)
def test_any_cells(column_of, cells):
    with contextlib.suppress(dz.DataError):
        table = column_of(cells)
        for read in (table.numbers, table.day_numbers):
            table.problems.clear()
            assert np.isfinite(read("cell")).all() or table.problems


def joined(operators):
    def join(parts):
        (left, one), sign, (right, other) = parts
        return f"({left} {sign} {right})", operators[sign](one, other)

    return lambda inner: st.tuples(inner, st.sampled_from(list(operators)), inner).map(join)


COLUMNS = [("x", X), ("`y`", Y), ("log(x)", np.log(X)), ("(y / 2)", Y / 2), ("(x ** 2)", X**2)]
SUMS = st.recursive(st.sampled_from(COLUMNS), joined(ARITHMETIC), max_leaves=5)


@seeded
@given(SUMS)
def test_formulas(term):
    _, matrix = Design.learn(f"0 + I({term[0]})", "covariates", Table.open(FRAME, "households"))
    np.testing.assert_allclose(matrix[:, 0], term[1], atol=1e-9)


@seeded
@given(
    soup(
        *"xy+-*:/()^,~|`'1029. ", "town", "C(", "bs(", "poly(", "log(", "I(", "**", "df=", "[", "]"
    )
)
def test_any_formula(text):
    with contextlib.suppress(dz.DataError):
        _, matrix = Design.learn(text, "covariates", Table.open(FRAME, "households"))
        assert len(matrix) == len(FRAME)
        assert np.isfinite(matrix).all()


def comparison(parts):
    (name, values, written, constant), sign = parts
    return f"{name} {sign} {written}", COMPARISONS[sign](values, constant)


CONSTANTS = [
    ("x", X, "3", 3),
    ("x", X, "'5'", 5),
    ("x + y", X + Y, "6", 6),
    ("town", TOWNS, "'B'", "b"),
]
CONSTANTS += [
    ("day", DAYS, x, "2024-02-13") for x in ("'13/02/2024'", "'Feb 13, 2024'", "'13feb2024'")
]
TESTS = st.tuples(st.sampled_from(CONSTANTS), st.sampled_from(list(COMPARISONS))).map(comparison)
LOGIC = {"and": operator.and_, "&": operator.and_, "or": operator.or_, "|": operator.or_}


@seeded
@given(st.recursive(TESTS, joined(LOGIC), max_leaves=4))
def test_conditions(condition):
    text, expected = condition
    table = Table.open(FRAME, "households")
    if expected.any():
        assert list(filtered(table, text, []).places) == list(np.flatnonzero(expected))
    else:
        with pytest.raises(dz.DataError, match="no row matches"):
            filtered(table, text, [])


@seeded
@given(
    st.sampled_from(["x", "town", "day", "3", "not x"]),
    st.sampled_from([" < ", " == ", " in ", " not in ", " "]),
    soup(
        *"x3-+[](),.' ",
        "day",
        "'a'",
        "2024",
        "'2024-13'",
        "'1/2/24'",
        "None",
        "True",
        "1e999",
        "1j",
    ),
)
def test_any_condition(left, sign, right):
    with contextlib.suppress(dz.DataError):
        assert len(filtered(Table.open(FRAME, "households"), left + sign + right, [])) > 0


BLOCKS = st.lists(st.tuples(st.integers(2, 20), st.integers(1, 300)), min_size=1, max_size=4)
JUNK = st.sampled_from([None, "x", -1, 0, [], {}, [[]], "1/0", "usage_ccf*usage_ccf", 1e400, True])


def owrs(ends, prices, fixed):
    single = {"service_charge": fixed, "commodity_charge": "Tiered", "tier_prices": prices}
    single |= {"tier_starts": [0, *(end + 1 for end in ends[:-1])]}
    single |= {"bill": "service_charge+commodity_charge"}
    return {"metadata": {"utility_name": "a"}, "rate_structure": {"RESIDENTIAL_SINGLE": single}}


def urdb(ends, prices, fixed):
    tiers = [{"max": end, "rate": price} for end, price in zip(ends, prices, strict=True)]
    del tiers[-1]["max"]
    hours = [[0] * 24] * 12
    record = {"energyratestructure": [tiers], "fixedchargefirstmeter": fixed, "name": "a"}
    record |= {"energyweekdayschedule": hours, "energyweekendschedule": hours}
    return {"items": [record | {"fixedchargeunits": "$/month"}]}


def bills_under(record, kind, folder):
    path = folder.getbasetemp() / ("rates.owrs" if kind is owrs else "rates.json")
    path.write_text(json.dumps(record), encoding="utf-8")
    households = inputs_class("block-rate")(pd.DataFrame({"quantity": 5 * X}), path).households
    return households.schedule.bill(5 * X)


@seeded
@given(BLOCKS, st.integers(0, 50), st.sampled_from([owrs, urdb]))
def test_rate_files(tmp_path_factory, blocks, fixed, kind):
    ends = np.cumsum([width for width, _ in blocks]).tolist()
    prices = [cents / 100 for _, cents in blocks]
    in_block = np.diff(np.minimum(5 * X[:, None], [0, *ends[:-1], np.inf]))
    found = bills_under(kind(ends, prices, fixed), kind, tmp_path_factory)
    np.testing.assert_allclose(found, fixed + in_block @ prices)


@settings(seeded, max_examples=400)
@given(st.sampled_from([owrs, urdb]), st.lists(st.integers(0, 9), min_size=1, max_size=6), JUNK)
def test_any_rate_file(tmp_path_factory, kind, path, junk):
    record = node = json.loads(json.dumps(kind([10, 30], [1.0, 2.0], 5)))
    for step in [0, 0][: 2 * (kind is urdb)] + path:
        if isinstance(node, dict | list) and node:
            parent = node
            key = list(node)[-1 - step % len(node)] if isinstance(node, dict) else step % len(node)
            node = node[key]
    parent[key] = junk
    with contextlib.suppress(dz.DataError):
        assert np.isfinite(bills_under(record, kind, tmp_path_factory)).all()
