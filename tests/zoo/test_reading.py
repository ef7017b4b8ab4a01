import io

import numpy as np
import pandas as pd
import pytest
from checks import run
from hypothesis import given, settings
from hypothesis import strategies as st

import demandzoo as dz
from demandzoo.models.answers.results import Groups
from demandzoo.models.tables import limits
from demandzoo.models.tables.files.rules import FirstRulesFrame
from demandzoo.models.tables.filters import filtered
from demandzoo.models.tables.ids import amounts_by
from demandzoo.models.tables.table import Table

pytestmark = pytest.mark.stack
CLEAN = pd.DataFrame(
    {
        "tariff": ["007", "012", "007", "012"],
        "quantity": [12.5, 1300.25, 8.0, 40.0],
        "income": [52000, 1200000, 800, 9100],
        "área útil": [0.125, 0.5, 0.25, 0.75],
        "period": ["2016-03-01", "2016-04-13", "2016-03-01", "2016-12-02"],
        "town": ["Añora", "Lugo", "Lugo", "Añora"],
    }
)
TARIFFS = pd.DataFrame(
    {"tariff": ["007", "007", "012"], "upper": [20, None, None], "price": [1, 2, 3]}
)
TEXT = CLEAN.to_csv(index=False)


def dressed(separator=",", **styles):
    columns = {name: CLEAN[name].map(style) for name, style in styles.items()}
    return CLEAN.assign(**columns).to_csv(index=False, sep=separator).encode()


def german(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


def dated(layout):
    return dressed(period=lambda text: pd.Timestamp(text).strftime(layout))


def workbook():
    file = io.BytesIO()
    CLEAN.assign(period=pd.to_datetime(CLEAN["period"])).to_excel(
        file, index=False, startrow=2, startcol=1
    )
    return file.getvalue()


SAVED = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": CLEAN.to_csv(index=False, sep="\t").encode("utf-16"),
    "UTF-16 unmarked": TEXT.encode("utf-16-le"),
    "code page": TEXT.encode("cp1252"),
    "old line ends": TEXT.replace("\n", "\r").encode(),
    "decimal commas": dressed(";", quantity=german, income=german, **{"área útil": german}),
    "thousands": dressed(quantity="{:,}".format, income="${:,}".format),
    "spaces and euros": dressed(income=lambda x: f"{x:,} €".replace(",", "\u00a0")),
    "per cent": dressed(**{"área útil": "{:.1%}".format}),
    "title and total": f"Water bills\nExported,2016\n\n{TEXT}Total,1360.75,,,,\n".encode(),
    "empty rows and columns": ("," + TEXT.replace("\n", ",,\n,,,,,,,,\n,")).encode(),
    "stray spaces": TEXT.replace(",", " , ").encode(),
    "declared separator": ("sep=|\n" + TEXT.replace(",", "|")).encode(),
    "day first": dated("%d.%m.%Y"),
    "month first": dated("%m/%d/%y"),
    "month names": dated("%d %b %Y"),
    "Excel": workbook(),
    "Parquet": CLEAN.to_parquet(),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_as_people_save_it_reads_as_the_clean_one(way, tmp_path):
    (tmp_path / "bills").write_bytes(SAVED[way])
    pd.testing.assert_frame_equal(dz.read(tmp_path / "bills"), CLEAN, check_dtype=False)


@pytest.mark.parametrize("title", ["", "Water bills,March\n", ",,Water bills\n"])
@pytest.mark.parametrize("labels", [1, 2])
@pytest.mark.parametrize("width", [1, 2, 5])
def test_unnamed_row_labels_do_not_hide_the_header(width, labels, title, tmp_path):
    clean = CLEAN.iloc[:, 1 : 1 + width]
    text = clean.set_index([np.arange(4)] * labels).to_csv()
    (tmp_path / "bills.csv").write_text(title * (width > 1) + text, encoding="utf-8")
    found = dz.read(tmp_path / "bills.csv").iloc[:, -width:]
    pd.testing.assert_frame_equal(found, clean, check_dtype=False)


def test_stata(tmp_path):
    clean = CLEAN.rename(columns={"área útil": "area"}).assign(area=[2.87, 0.1, 0.2, 0.3])
    clean.astype({"area": "float32"}).to_stata(
        tmp_path / "bills.dta", write_index=False, version=118
    )
    pd.testing.assert_frame_equal(
        dz.read(tmp_path / "bills.dta"), clean, check_dtype=False, check_exact=True
    )


@pytest.mark.parametrize("version", [114, 118])
def test_stata_codes_that_share_a_label_stay_apart(version, tmp_path):
    coded = pd.DataFrame({"town": [1, 2, 3, 9, None], "kind": [1, 1, 2, 2, 1], "text": [*"vwxyz"]})
    labels = {"town": {1: "Lugo", 2: "Vigo", 3: "Lugo"}, "kind": {1: "a", 2: "b", 3: "b"}}
    long_text = {"convert_strl": ["text"]} if version > 114 else {}
    coded.to_stata(
        tmp_path / "bills.dta", write_index=False, version=version, value_labels=labels, **long_text
    )
    table = dz.read(tmp_path / "bills.dta")
    assert list(table["town"].dropna()) == ["Lugo (1)", "Vigo", "Lugo (3)", 9]
    assert ["".join(table[name]) for name in ("kind", "text")] == ["aabba", "vwxyz"]
    [note] = table.attrs["notes"]
    assert "column 'town': codes that share a label are kept apart" in note


@pytest.mark.parametrize("one", [np.int64(1), np.uint8(1), np.float32(1), np.array(1.0), "1", 1])
def test_any_lone_number_is_an_amount_for_all(one):
    assert list(amounts_by(one, ["a", "b", "a"], "tax", [])) == [1, 1, 1]
    assert list(amounts_by({"b": one}, ["a", "b", "a"], "tax", [])) == [0, 1, 0]


@pytest.mark.parametrize("amount", [[0.1, 0.2], np.ones(2), np.float32("nan"), np.str_("x")])
def test_other_amounts_are_refused(amount):
    with pytest.raises(dz.DataError, match="`tax` is"):
        amounts_by(amount, ["a", "b"], "tax", [])


def test_where_keeps_the_first_rules_for_a_table_that_was_fitted_under_them():
    firms, notes = pd.DataFrame({"firm": ["Acme", "ACME", "Acme.", "Other"]}), []
    old = filtered(Table.open(FirstRulesFrame(firms), "products"), "firm == 'acme'", notes)
    assert list(old.places) == [0, 1]
    assert "apart in 1 rows" in notes[0]
    assert list(filtered(Table.open(firms, "products"), "firm == 'acme'", []).places) == [0, 1, 2]


def test_letter_case_and_names_with_spaces(tmp_path):
    options = {"covariates": "log(`área útil`) + town", "where": "town in ['lugo', 'Añora']"}
    messy = CLEAN.assign(town=["Añora", "Lugo", " LUGO", "añora"]).rename(
        columns=lambda x: f" {x.upper()}"
    )
    messy.to_csv(tmp_path / "bills.csv", index=False)
    one, other = (
        dz.BlockRate(each, TARIFFS, **options) for each in (CLEAN, tmp_path / "bills.csv")
    )
    np.testing.assert_array_equal(one.data.covariates, other.data.covariates)
    np.testing.assert_array_equal(one.data.log_income, other.data.log_income)
    assert "'LUGO' as 'Lugo'" in " ".join(other.warnings)


@pytest.mark.parametrize("blank", ["NA", "n/a", "#N/A", ".", "-", "NULL", "None", " "])
def test_missing_values(blank, tmp_path):
    (tmp_path / "tariffs.csv").write_text(f"upper,price\n20,1\n{blank},2\n")
    assert np.isnan(dz.read(tmp_path / "tariffs.csv")["upper"][1])


def test_ambiguous_cells_are_refused_until_an_option_settles_them(tmp_path):
    path, tariffs = tmp_path / "bills.csv", tmp_path / "tariffs.csv"
    path.write_text(
        'household,period,quantity,unused\n1,03/04/2016,"1,234","1,000"\n1,05/04/2016,7,2\n'
    )
    tariffs.write_text("upper,price\n,1\n")
    words = ["check", "block-rate-panel", path, "--tariffs", tariffs, "--serial", "ar1"]
    assert "the day could come first or second. Name the order: --dates" in run(*words).stderr
    refused = run(*words, "--dates", "mdy").stderr
    assert "line 2 (1,234): this could be 1234 or 1.234" in refused
    assert "unused" not in refused
    assert "Use runs from 7 to 1234" in run(*words, "--dates", "mdy", "--decimal", ".").stdout
    settled = dz.read(path, decimal=",", dates="dmy")
    assert list(settled.iloc[0, 1:3]) == ["2016-04-03", 1.234]


@pytest.mark.parametrize(
    "units",
    [
        ",m3,EUR,,,",
        "id,(kWh),[$/month],m²,date,name",
        "-,1000 gal,€ per year,%,-,-",
        ",m³",
        ",-,[-]",
    ],
)
@pytest.mark.parametrize("kind", ["csv", "xlsx", "row labels"])
def test_a_row_of_units_is_skipped_with_a_note(units, kind, tmp_path):
    header, *rows = TEXT.splitlines()
    lines, path = [header, units, *rows], tmp_path / "bills"
    if kind == "row labels":
        lines = [f"{label},{line}" for label, line in zip(["", "", *"1234"], lines, strict=True)]
    path.write_text("\n".join(lines), encoding="utf-8")
    if kind == "xlsx":
        file = io.BytesIO()
        pd.read_csv(path, dtype=str).to_excel(file, index=False)
        path.write_bytes(file.getvalue())
    found = dz.read(path)
    pd.testing.assert_frame_equal(found[list(CLEAN)], CLEAN, check_dtype=False)
    assert len(found.attrs["notes"]) == 1
    assert "line 2 holds units" in found.attrs["notes"][0]


@pytest.mark.parametrize(
    "first", ["a,4x,3000", "a,4x,3OOO", "a,m3,3000", "a,l,", "c,100 m3,", "a,m3,", "m3,n/a,n/a"]
)
def test_a_first_row_with_a_typo_is_not_taken_for_units(first, tmp_path):
    (tmp_path / "bills.csv").write_text(f"kind,quantity,income\n{first}\na,9,3500\nb,12,2800\n")
    with pytest.raises(dz.DataError, match="column 'quantity', line 2"):
        dz.BlockRate(tmp_path / "bills.csv", TARIFFS[2:])


def test_units_that_are_not_skipped_are_named_as_the_cause():
    bills = pd.DataFrame({"quantity": ["firkins", "4", "9"], "income": ["groats", "30", "35"]})
    with pytest.raises(dz.DataError, match="If row 0 is a row of units, delete it"):
        dz.BlockRate(bills, TARIFFS[2:])


@pytest.mark.parametrize("kind", [object, "str", "category"])
def test_a_last_full_stop_or_wide_letters_make_no_new_id(kind):
    firms = pd.Series(["Acme Inc", "Other", "Acme Inc.", "ＡＣＭＥ Inc．"], dtype=kind)
    table = Table.open(CLEAN.assign(firm=firms), "households")
    groups = Groups.of(table, "firm")
    assert list(groups.index[groups.codes]) == ["Acme Inc", "Other", "Acme Inc", "Acme Inc"]
    assert list(table.labels("firm")) == ["Acme Inc", "Other", "Acme Inc", "Acme Inc"]
    assert list(filtered(table, "firm == 'acme inc.'", []).places) == [0, 2, 3]
    model = dz.BlockRate(table.frame, TARIFFS, covariates="firm")
    assert model.data.covariates.tolist() == [[1, 1, 1, 1], [0, 1, 0, 0]]
    assert "'Acme Inc.' as 'Acme Inc'" in model.warnings[0]


def test_ids_that_really_differ_stay_apart():
    ids = ["1.0", "10", "1", ".1", "x²", "x2", "①", "a.b", "ab", "etc...", "etc..", "etc", "é", "e"]
    assert list(Table.open(pd.DataFrame({"id": ids}), "households").labels("id")) == ids


def test_limits_are_refused_at_once(monkeypatch):
    many = pd.DataFrame({"upper": [*range(1, 200), None], "price": range(1, 201)})
    with pytest.raises(dz.DataError, match="limit is 100 blocks"):
        dz.BlockRate(CLEAN, many)
    wide = pd.DataFrame({"quantity": np.arange(1.0, 5001), "id": np.arange(5000), "tariff": "012"})
    with pytest.raises(dz.DataError, match="terms in a formula"):
        dz.BlockRate(wide, TARIFFS, covariates="C(id)")
    with pytest.raises(dz.DataError, match="limit is 60 goods with free slopes"):
        dz.Translog(CLEAN, shares=[f"s{k}" for k in range(99)], prices=[f"p{k}" for k in range(99)])
    with pytest.raises(dz.DataError, match="products in a market"):
        dz.Market(wide.assign(market_ids=1, firm_ids=1, prices=1.0, shares=1e-6))
    with pytest.raises(dz.DataError, match="would need about"):
        dz.fit(dz.BlockRate(CLEAN, TARIFFS), draws=10**9)
    monkeypatch.setattr(limits, "memory", lambda: 1e6)
    with pytest.raises(dz.DataError, match="would need about"):
        dz.BlockRate(wide, TARIFFS)


PIECES = st.sampled_from(
    [
        *",;\t|\n\r\"' .-%$()€é\0",
        "1",
        "23",
        "456",
        "e9",
        "NA",
        "x",
        "03/04/2016",
        "Mar 2016 ",
        "inf",
    ]
)
CONTENT = st.one_of(
    st.binary(max_size=80),
    st.tuples(
        st.sampled_from(["", "a,b\n", "a;b\n"]), st.lists(PIECES, max_size=30).map("".join)
    ).map(lambda x: "".join(x).encode()),
    st.tuples(st.sampled_from(sorted(SAVED)), st.integers(0, 5000), st.binary(max_size=3)).map(
        lambda x: (
            SAVED[x[0]][: x[1] % len(SAVED[x[0]])]
            + x[2]
            + SAVED[x[0]][x[1] % len(SAVED[x[0]]) + 2 :]
        )
    ),
)


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(CONTENT, st.sampled_from([".csv", ".csv", ".dta"]))
def test_any_file_gives_a_table_or_a_data_error(tmp_path_factory, content, suffix):
    path = tmp_path_factory.getbasetemp() / f"any{suffix}"
    path.write_bytes(content)
    try:
        table = Table.open(path, "households")
    except dz.DataError:
        return
    for column in table.frame:
        assert (
            len(table.numbers(column))
            == len(table.labels(column))
            == len(table.dates(column))
            == len(table)
        )
